"""Vecchia's approximation of a latent field, for Laplace's approximation on large maps.

The field itself is approximated, without noise (Kündig & Sigrist 2025, Iterative methods for
Vecchia-Laplace approximations for latent Gaussian process models). Systems with its posterior
precision are solved by conjugate gradients. The log-determinant is that of the preconditioner,
corrected by Lanczos quadrature with fixed probes.
"""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcov.core.inputs import AnyArray, is_traced
from jaxcov.core.memory import require_memory
from jaxcov.core.repeats import Repeats, repeats_of
from jaxcov.kernels.base import Kernel
from jaxcov.numerics import krylov
from jaxcov.numerics.linalg import matmul
from jaxcov.numerics.xla.compilation import long_running
from jaxcov.solvers.base import Covariance, Data, Predictor, Solver, Terms
from jaxcov.solvers.latent.base import Columns, Field, Inverse, LatentSolver, Prior, Tolerances
from jaxcov.solvers.vecchia.precision import Factor, Precision
from jaxcov.solvers.vecchia.prediction import VecchiaPredictor
from jaxcov.solvers.vecchia.schedule import COLOURS, Schedule, schedule_of
from jaxcov.solvers.vecchia.solver import Vecchia

# A smooth field's neighbours would be singular, so its variance gets a relative nugget of `eps` to
# this power: 4e-10 in float64, which is well above the error of a kernel's table.
_NUGGET_POWER = 0.6
# The relative residuals of Newton's steps and of draws. Derivatives get `eps` to the power below.
_STEP_TOLERANCE, _DRAW_TOLERANCE, _PRECISE_POWER = 3e-3, 1e-2, 0.45
# That of a pilot's derivatives, whose optimum is wanted only to a tenth of a standard error.
_PILOT_TOLERANCE = 1e-4
# A factorisation costs as much as eight iterations, so it is kept until an entry of `W` changes by
# this share, or the entries do by a fifth of that on average.
_STALE = 0.5
# Posterior draws are solved for this many at a time, which bounds the memory of the iterations.
_COLUMNS_AT_ONCE = 32


class VecchiaLatent(LatentSolver):
    """A `Vecchia` solver on the distinct sites, with the schedule of its triangular systems."""

    inner: Vecchia
    schedule: Schedule | None = None

    exact: ClassVar[bool] = False

    @classmethod
    def of(cls, solver: Vecchia, covariance: Covariance) -> "VecchiaLatent":
        """From a solver that was built on all the process's sites, or on the distinct ones."""
        if covariance.kernel.outputs is not None:
            raise ValueError(
                f"Vecchia needs a scalar kernel for a latent field, got {covariance.kernel!r}; use "
                "the Dense solver."
            )
        if is_traced(solver):
            raise TypeError(
                "A latent field orders Vecchia's sites on the host, so solver must be concrete; "
                "close over it, or build the process outside jit and pass that in."
            )
        repeats = repeats_of(covariance.points)
        if repeats is None or len(repeats.first) != len(solver._points):
            solver._check_sites(covariance)
            repeats = repeats or repeats_of(solver._points)
            solver = solver if repeats is None else _on_distinct_sites(solver, repeats)
        return cls(solver, repeats)

    def prepared(self, covariance: Covariance) -> Solver:
        return self._with(self.inner.prepared(self.distinct(covariance)))

    def adapted(self, covariance: Covariance) -> Solver | None:
        better = self.inner.adapted(self.distinct(covariance))
        return better and self._with(better)

    def neutral(self, covariance: Covariance) -> Solver | None:
        neutral = self.inner.neutral(self.distinct(covariance))
        return neutral and self._with(neutral)

    def for_observed(self, observed: Bool[AnyArray, " sites"]) -> Solver:
        if is_traced(self):
            return self
        return self._with(self.inner.for_observed(self.distinct_observed(observed)))

    def rows(self, covariance: Covariance) -> Array:
        assert self.schedule is not None
        slots, rows = jnp.asarray(self.schedule.slots), self.distinct_rows(covariance)
        return slots if rows is None else slots[rows]

    def prior(self, covariance: Covariance) -> "_VecchiaPrior":
        assert self.schedule is not None
        covariance = with_nugget(self.distinct(covariance))
        *weights, tempered = _weights(self.inner, self.schedule, covariance)
        precision = Precision(self.schedule, *weights)
        return _VecchiaPrior(self.inner, covariance, precision, tempered, self.rough > 0)

    def sample(self, key: PRNGKeyArray, covariance: Covariance, draws: int) -> Array:
        prior = self.prior(covariance)
        white = jax.random.normal(key, (prior.size, draws), covariance.dtype)
        return prior.precision.colour(white)[self.rows(covariance)]

    def _with(self, inner: Any) -> "VecchiaLatent":
        if inner is self.inner and self.schedule is not None:
            return self
        schedule = schedule_of(inner._layout, np.asarray(inner._points), inner.seed)
        return dataclasses.replace(self, inner=inner, schedule=schedule)


@long_running
def _weights(solver: Vecchia, schedule: Schedule, covariance: Covariance) -> tuple[Array, ...]:
    precision = Precision.of(solver, schedule, covariance)
    return precision.weights, precision.precisions, precision.tempered()


def _on_distinct_sites(solver: Vecchia, repeats: Repeats) -> Vecchia:
    options = {
        name: getattr(solver, name)
        for name in ("neighbors", "ordering", "seed", "mesh", "selection")
    }
    return Vecchia(np.asarray(solver._points)[repeats.first], **options)


def with_nugget(covariance: Covariance) -> Covariance:
    """The covariance with the least noise that keeps a set of neighbours from being singular."""
    variance = covariance.kernel.diag(covariance.points).mean()
    nugget = float(jnp.finfo(variance.dtype).eps) ** _NUGGET_POWER * variance
    return dataclasses.replace(covariance, noise=nugget.reshape(1, 1))


class _VecchiaPrior(Prior):
    """The coordinates are the field's own values, by slot."""

    solver: Vecchia
    covariance: Covariance
    precision: Precision
    tempered: Array
    pilot: Bool[AnyArray, ""]

    @property
    def size(self) -> int:
        return self.precision.precisions.size

    @property
    def tolerances(self) -> Tolerances:
        # Two more of Newton's steps follow, each of which squares the error.
        return Tolerances(jnp.where(self.pilot, 1.0, 1e-3), 1e-3)

    def field(self, x: Columns) -> Field:
        return Field(x, self.precision.times(x))

    def preconditioner(self, precisions: Array | None, last: Any = None) -> tuple[Array, ...]:
        if precisions is None:
            scales = self.precision.precisions
            return jnp.full_like(scales, -1), self.precision.weights, scales
        change, allowed = jnp.abs(precisions - last[0].ravel()), _STALE * last[0].ravel()
        is_close = jnp.all(change <= allowed) & (change.sum() <= allowed.sum() / 5)

        def fresh() -> tuple[Array, ...]:
            return self.precision.factor(self.tempered, precisions)[1:]

        return lax.cond(is_close, lambda: last, fresh)

    def inverse(self, precisions: Array, preconditioner: Any, precise: bool) -> Inverse:
        added, weights, scales = preconditioner
        factor = Factor(self.precision, precisions.reshape(added.shape), weights, scales)
        finest = float(jnp.finfo(precisions.dtype).eps) ** _PRECISE_POWER
        tolerance = jnp.where(self.pilot, _PILOT_TOLERANCE, finest) if precise else _STEP_TOLERANCE
        limit = jnp.asarray(tolerance, scales.dtype)

        def solve(columns: Columns) -> Columns:
            # A step and an intercept go in turn, so that all solves share one compilation.
            parts = jnp.split(columns, 2, axis=1) if columns.shape[1] == 2 else [columns]
            return jnp.hstack([_solved(factor, x, limit) if x.size else x for x in parts])

        def transposable(columns: Columns) -> Columns:
            def times(x: Columns) -> Columns:
                return self.precision.times(x) + precisions[:, None] * x

            return lax.custom_linear_solve(times, columns, lambda _, x: solve(x), symmetric=True)

        return transposable if precise else solve

    def log_determinant(self, precisions: Array) -> Array:
        factor = self.precision.factor(self.tempered, precisions)
        probes = jnp.asarray(self.precision.schedule.signs, precisions.dtype)
        zero = jnp.zeros((), precisions.dtype)
        rest = lax.cond(self.pilot, lambda: zero, lambda: _remainder(factor, probes))
        return factor.log_determinant() + rest

    def predictor(self, precisions: Array, field: Field) -> Predictor:
        columns = field.values[self.precision.schedule.slots]
        kriging: Any = self.solver.predictor(self.covariance, Data(columns[:, :0], columns, None))
        return _LatentPredictor(
            kriging.terms, kriging, self.precision.factor(self.tempered, precisions)
        )


@long_running
def _solved(factor: Factor, columns: Columns, tolerance: Array) -> Columns:
    """`inv(Q + W) @ columns`, to a relative residual."""
    white = factor.whiten(columns)
    return factor.colour(krylov.conjugate_gradients(factor.preconditioned, white, tolerance))


@long_running
def _remainder(factor: Factor, probes: Columns) -> Array:
    return krylov.log_determinant(factor.preconditioned, probes)


def _in_parts(columns: Columns) -> Float[Array, "parts n k"]:
    padded = jnp.pad(columns, ((0, 0), (0, -columns.shape[1] % _COLUMNS_AT_ONCE)))
    return padded.reshape(len(columns), -1, _COLUMNS_AT_ONCE).swapaxes(0, 1)


class _LatentPredictor(Predictor):
    """Kriges the field's mode, and adds what kriging makes of the field's own uncertainty."""

    terms: Terms
    kriging: VecchiaPredictor
    factor: Factor
    term: Kernel | None = None

    def of_term(self, kernel: Kernel, positions: tuple[int, ...]) -> Predictor:
        return dataclasses.replace(self, term=kernel)

    def prepared(self, points: AnyArray, solver: Any, covariance: Covariance) -> Predictor:
        kriging: Any = self.kriging
        if self.term is not None:
            kriging = dataclasses.replace(kriging, term=self.term)
        return dataclasses.replace(self, kriging=kriging.prepared(points, solver, covariance))

    def predict(self, points: Float[Array, "m d"], mesh: Mesh | None = None) -> tuple[Array, Array]:
        kriged, variances = self._kriging(self._probes()).predict(points, mesh)
        means, roots = self._split(kriged)
        return means, variances + jnp.sum(roots**2, axis=1)

    def predict_blocks(
        self, points: Float[Array, "m k d"], weights: Float[Array, "m k"], mesh: Mesh | None = None
    ) -> tuple[Array, Array]:
        kriged, variances = self._kriging(self._probes()).predict_blocks(points, weights, mesh)
        means, roots = self._split(kriged)
        return means, variances + jnp.sum(roots**2, axis=1)

    def predict_jointly(self, points: Float[Array, "m d"]) -> tuple[Array, Array]:
        kriged, covariance = self._kriging(self._probes()).predict_jointly(points)
        means, roots = self._split(kriged)
        return means, covariance + matmul(roots, roots.T)

    def sample(self, key: PRNGKeyArray, points: Array, draws: int) -> tuple[Array, Array]:
        (own_key, new_key), scales = jax.random.split(key), self.factor.scales
        shape = max(scales.size, len(points)), draws
        require_memory("A joint conditional draw", shape, scales.dtype, 5, "take fewer at a time")
        white = jax.random.normal(own_key, (scales.size, draws), scales.dtype)
        kriged, errors = self._kriging(white).sample(new_key, points, draws)
        means, inherited = self._split(kriged)
        return means, errors + inherited

    def precision(self) -> tuple[Array, Array]:
        # For the noise inv(W), the inverse of the covariance is W inv(Q + W) Q.
        prior, slots = self.factor.prior, self.factor.prior.schedule.slots

        def by_slot(columns: Columns) -> Columns:
            empty = jnp.zeros((self.factor.scales.size, columns.shape[1]), columns.dtype)
            return empty.at[slots].set(columns)

        def products(white: Columns) -> Array:
            deviations = by_slot(self._deviations(white))
            return jnp.sum(deviations * prior.times(deviations), axis=1)

        shares = lax.map(products, _in_parts(self._probes())).sum(axis=0)
        weights = prior.times(by_slot(self.kriging.data.values))
        return weights[slots], (self.factor.added.ravel() * shares)[slots]

    def _probes(self) -> Columns:
        """Columns `Z` for which `Z Z'` is the identity, but for signs between distant sites."""
        schedule, dtype = self.factor.prior.schedule, self.factor.scales.dtype
        colours = jax.nn.one_hot(schedule.colours, min(len(schedule.slots), COLOURS), dtype=dtype)
        return colours * jnp.asarray(schedule.signs[:, :1], dtype)

    def _kriging(self, white: Columns) -> Predictor:
        """The predictor of the field's columns, and of the deviations that white noise gives."""
        deviations = lax.map(self._deviations, _in_parts(white)).swapaxes(0, 1)
        deviations = deviations.reshape(len(deviations), -1)[:, : white.shape[1]]
        data = self.kriging.data._replace(values=jnp.hstack([self.kriging.data.values, deviations]))
        kriging = dataclasses.replace(self.kriging, data=data)
        return kriging if self.term is None else kriging.of_term(self.term, ())

    def _deviations(self, white: Columns) -> Float[Array, "n k"]:
        """A square root of the posterior covariance, times these columns."""

        def shifted(columns: Columns) -> Columns:
            return columns + 3 * self.factor.preconditioned(columns)

        def solve(operator: krylov.Operator, columns: Columns) -> Columns:
            return krylov.conjugate_gradients(operator, columns, _DRAW_TOLERANCE)

        # Padé's approximant (3 + M) / (1 + 3 M) of the inverse square root is off by 1% at M = 2.
        root = (white + 8 * lax.custom_linear_solve(shifted, white, solve, symmetric=True)) / 3
        return self.factor.colour(root)[self.factor.prior.schedule.slots]

    def _split(self, kriged: Array) -> tuple[Array, Array]:
        count = self.kriging.data.values.shape[1]
        return kriged[:, :count], kriged[:, count:]
