"""Vecchia's sparse precision matrix `Q = B' T B` of a latent field, and systems with `Q + W`.

Row `i` of `B` is the error of predicting site `i` from its neighbours, and `T` holds the errors'
precisions. `Q + W` has no sparse factor. But its incomplete Cholesky factor `C`, with the pattern
of `B`, leaves `M = inv(C') (Q + W) inv(C)` near the identity (Schäfer, Katzfuss & Owhadi 2021).

The methods are jitted so that each is traced once, though a likelihood's gradient calls them a
dozen times.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from jaxcov.core.promotion import custom_jvp, jit
from jaxcov.numerics import linalg
from jaxcov.numerics.xla.blocked import recomputed
from jaxcov.numerics.xla.compilation import long_running
from jaxcov.numerics.xla.fusion import unfused
from jaxcov.solvers.base import Covariance
from jaxcov.solvers.vecchia import conditionals, likelihood
from jaxcov.solvers.vecchia.matrices import Matrices, take
from jaxcov.solvers.vecchia.schedule import Schedule
from jaxcov.solvers.vecchia.search import NO_SITE
from jaxcov.solvers.vecchia.solver import Vecchia

Columns = Float[Array, "slots k"]

# Smooth kernels have large weights of both signs. Dropping some of their products can then make
# the factorisation break down, as it did for a Matérn kernel of smoothness 5/2 when ten times this
# sum of squares was allowed. With this one, the condition number of `M` stayed below 10.
_MOST_DROPPED = 0.02
_FACTORS = "vecchia_factors"
# Up to this many numbers (256 MB), the gradient keeps the sets' factors rather than recompute them.
_MOST_NUMBERS_KEPT = 2**25


class Precision(NamedTuple):
    """The weights of each slot's neighbours, and the precision of the error that they leave."""

    schedule: Schedule
    weights: Float[Array, "steps m c"]
    precisions: Float[Array, "steps c"]

    @classmethod
    def of(cls, solver: Vecchia, schedule: Schedule, covariance: Covariance) -> "Precision":
        no_columns = jnp.zeros((covariance.size, 0), covariance.points.dtype)
        blocks, count = solver._layout.blocks, schedule.parents.shape[1]
        fits = blocks.sets.size * blocks.sets.shape[2] <= _MOST_NUMBERS_KEPT
        arguments = blocks, solver.mesh, covariance, None, no_columns
        rows = likelihood._map_sets(_last_rows, *arguments, [_FACTORS] if fits else [])
        rows = jnp.pad(rows.reshape(-1, rows.shape[2]), ((0, 0), (1, 0)))[:, -count - 1 :]
        empty = jnp.zeros((1, 1, count + 1), rows.dtype).at[..., -1].set(1)
        rows = jnp.where(schedule.sets[..., None] == NO_SITE, empty, take(rows, schedule.sets)).mT
        return cls(schedule, -rows[:, :-1] / rows[:, -1:], rows[:, -1])

    @jit
    def times(self, values: Columns) -> Columns:
        """`Q @ values`."""
        parents = self.schedule.parents
        errors = self.precisions.reshape(-1, 1) * _errors(self.weights, parents, values)
        return _add(errors, parents, -self.weights[..., None] * _by_step(parents, errors)[:, None])

    def colour(self, white: Columns) -> Columns:
        """Draws with precision `Q`, from white noise."""
        scales = lax.rsqrt(self.precisions)
        return Factor(self, jnp.zeros_like(scales), self.weights, scales).colour(white)

    def tempered(self) -> Float[Array, "steps m c"]:
        """The weights, moved towards positive ones of the same sum where much would be dropped."""
        squares, size = self.weights**2, self.precisions.size * (self.weights.shape[1] + 1)

        def dropped(step: tuple[Array, Array]) -> Array:
            squares, pairs = step
            return jnp.sum(jnp.where(pairs == size, _pair_products(squares, squares), 0), axis=0)

        lost = lax.map(recomputed(dropped), (squares, self.schedule.pairs))[:, None]
        total = squares.sum(axis=1, keepdims=True) + jnp.finfo(squares.dtype).eps
        positive = squares / total * self.weights.sum(axis=1, keepdims=True)
        return self.weights + lost / (lost + _MOST_DROPPED) * (positive - self.weights)

    @long_running
    def factor(self, tempered: Array, added: Float[Array, " slots"]) -> "Factor":
        """The incomplete factor of `Q + diag(added)`.

        Sites are eliminated from last to first. A table holds what the data and the sites that
        have gone add to `Q`: for each site, the entries with its neighbours and with itself. It is
        read by a gather, since the derivative of a slice would copy the whole table at every step.
        """
        count = self.weights.shape[1]

        @recomputed
        def updates(row: Array, weights: Array, precision: Array) -> Array:
            cross, own = row[:-1], jnp.maximum(row[-1:], 0)
            pull = own * weights + cross
            damped = weights - pull / (precision[None] + own)
            return _pair_products(pull, damped) + _pair_products(weights, cross)

        def read(table: Array, slots: Array) -> Array:
            entries = np.arange(count + 1, dtype=np.int32)[:, None]
            return take(table, slots[None] * (count + 1) + entries)

        def eliminate(table: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
            slots, pairs, weights, precision = step
            row = recomputed(read)(table, slots)
            changes = unfused(slots[0], updates(row, weights, precision))
            return recomputed(_add)(table, pairs, changes), row

        table = jnp.pad(added[:, None], ((0, 0), (count, 0))).ravel()
        steps = _slots(self), self.schedule.pairs, tempered, self.precisions
        rows = lax.scan(eliminate, table, steps, reverse=True)[1]
        cross, own = rows[:, :-1], jnp.maximum(rows[:, -1:], 0)
        pivots = self.precisions[:, None] + own
        weights = self.weights - (own * self.weights + cross) / pivots
        return Factor(self, added.reshape(self.precisions.shape), weights, lax.rsqrt(pivots[:, 0]))


class Factor(NamedTuple):
    """`C`, as the weights of each slot's neighbours given the data, and the errors' sizes."""

    prior: Precision
    added: Float[Array, "steps c"]
    weights: Float[Array, "steps m c"]
    scales: Float[Array, "steps c"]

    def log_determinant(self) -> Float[Array, ""]:
        """`log det(C' C) - log det Q`."""
        return -jnp.sum(jnp.log(self.scales**2 * self.prior.precisions))

    @jit
    def colour(self, white: Columns) -> Columns:
        """`inv(C) @ white`."""
        sources = self.scales.reshape(-1, 1) * white
        return _solve(self.weights, self.prior.schedule.parents, sources)

    @jit
    def whiten(self, columns: Columns) -> Columns:
        """`inv(C') @ columns`."""
        return jax.linear_transpose(self.colour, columns)(columns)[0]

    @jit
    def preconditioned(self, columns: Columns) -> Columns:
        """`M @ columns`."""
        values = self.colour(columns)
        return self.whiten(self.prior.times(values) + self.added.reshape(-1, 1) * values)


def _errors(weights: Array, parents: Array, values: Columns) -> Columns:
    """`B @ values`, for the `B` of these weights."""
    predicted = jnp.sum(weights[..., None] * take(values, parents), axis=1)
    return values - predicted.reshape(values.shape)


def _solve(weights: Array, parents: Array, sources: Columns) -> Columns:
    """The inverse of `_errors`. Differentiating the loops would copy all values at every step."""
    steps, _, width = parents.shape

    def own(values: Columns, step: Array) -> Columns:
        return lax.dynamic_slice_in_dim(values, step * width, width, allow_negative_indices=False)

    def forward(step: Array, values: Columns) -> Columns:
        inherited = jnp.sum(_at(weights, step)[..., None] * take(values, _at(parents, step)), 0)
        return lax.dynamic_update_slice_in_dim(
            values, own(values, step) + inherited, step * width, 0, allow_negative_indices=False
        )

    def backward(done: Array, sums: Columns) -> Columns:
        step = steps - 1 - done
        return _add(sums, _at(parents, step), _at(weights, step)[..., None] * own(sums, step)[None])

    return lax.custom_linear_solve(
        functools.partial(_errors, weights, parents),
        sources,
        lambda _, x: lax.fori_loop(0, steps, forward, x),
        lambda _, x: lax.fori_loop(0, steps, backward, x),
    )


def _last_rows(matrices: Matrices, _: Array) -> Float[Array, "b k"]:
    """The last row of each matrix's inverse."""
    # The factor is kept as its transpose, which is how LAPACK has stored it.
    upper = checkpoint_name(linalg.cholesky(lax.stop_gradient(matrices.square)).mT, _FACTORS)
    return _last_of_inverse(upper.mT, matrices.packed)[..., 0]


@custom_jvp
def _last_of_inverse(factor: Array, packed: Array) -> Float[Array, "b k 1"]:
    return _solve_sets(factor, packed, conditionals._last_columns(1, factor))


@_last_of_inverse.defjvp
def _last_of_inverse_jvp(primals: tuple[Array, Array], steps: Any) -> tuple[Array, Array]:
    # This is the solve's own rule, with a name on the solution, so that a gradient can keep it.
    column = checkpoint_name(_last_of_inverse(*primals), _FACTORS)
    return column, -_solve_sets(*primals, conditionals._times_packed(column.mT, steps[1]).mT)


def _solve_sets(factor: Array, packed: Array, columns: Array) -> Float[Array, "b k 1"]:
    """A solve that is differentiable in the `packed` matrices, given their constant `factor`."""
    return lax.custom_linear_solve(
        lambda x: conditionals._times_packed(x.mT, packed).mT,
        columns,
        lambda _, x: linalg.solve(factor, x),
        symmetric=True,
    )


def _pair_products(one: Float[Array, "m c"], other: Float[Array, "m c"]) -> Float[Array, "pairs c"]:
    """`one[rows] * other[columns]` at `folded_pairs`, without gathers, which do not vectorise."""
    half, other = len(one) // 2, jnp.pad(other, ((0, 1), (0, 0)))[None]
    direct = np.tri(half, len(one) + 1, dtype=bool)[..., None]
    products = jnp.where(direct, one[:half, None] * other, one[::-1][:half, None] * other[:, ::-1])
    return products.reshape(-1, one.shape[1])


def _slots(prior: Precision) -> Array:
    return jnp.arange(prior.precisions.size, dtype=jnp.int32).reshape(prior.precisions.shape)


def _by_step(parents: Array, columns: Columns) -> Float[Array, "steps c k"]:
    return columns.reshape(len(parents), parents.shape[2], columns.shape[1])


def _at(array: Array, step: Array) -> Array:
    return lax.dynamic_index_in_dim(array, step, keepdims=False, allow_negative_indices=False)


def _add(array: Array, indices: Array, values: Array) -> Array:
    return array.at[indices].add(values, mode="drop", wrap_negative_indices=False)
