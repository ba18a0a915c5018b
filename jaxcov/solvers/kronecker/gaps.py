"""Solving with the observed rows of a Kronecker matrix.

With `P = inv(K)` and `G` the missing rows, the inverse of the observed part of `K` is
`P - P[:, G] inv(P[G, G]) P[G, :]`, and its determinant is `det K * det P[G, G]`.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int, PyTree

from jaxcov.core.promotion import jit, standard_promotion
from jaxcov.numerics import linalg
from jaxcov.numerics.kronecker import KroneckerMatrix, Rows, squared
from jaxcov.numerics.xla.blocked import even_block, map_blocks, recomputed
from jaxcov.numerics.xla.predicates import all_in_batch
from jaxcov.solvers.factorised import Factorisation, as_columns
from jaxcov.solvers.types import Data, Singularity, Terms, masked

Capacities = tuple[int, ...]
"""Increasing numbers of gaps, for each of which there is compiled code."""


class Gaps(NamedTuple):
    """The missing rows, padded to some capacity, and the Cholesky factor of `P[G, G]`."""

    rows: Int[Array, " c"]
    is_gap: Bool[Array, " c"]
    factor: Inexact[Array, "c c"]

    @classmethod
    def of(cls, matrix: KroneckerMatrix, observed: Bool[Array, " n"], capacity: int) -> "Gaps":
        """The first `capacity` gaps."""
        count, basis = jnp.sum(~observed), Rows(matrix.bases)
        dtype = np.result_type(*(each.dtype for each in matrix.bases))
        if capacity == 0:
            return cls(jnp.zeros(0, int), jnp.zeros(0, bool), jnp.zeros((0, 0), dtype))
        (rows,), is_gap = jnp.nonzero(~observed, size=capacity), jnp.arange(capacity) < count

        def of_inverse(part: Array) -> Array:
            solved = matrix.divide(basis[part].adjoint())
            is_few = capacity <= len(matrix.bases[0])
            return (basis[rows] @ solved if is_few else (basis @ solved)[rows]).T

        def unless_padding(part: tuple[Array, Array]) -> Array:
            return _unless(~part[1][0], of_inverse, part[0])

        block = map_blocks(unless_padding, (rows, is_gap), basis.part).T
        block = masked(block, is_gap) + jnp.diag(~is_gap).astype(dtype)
        return cls(rows, is_gap, linalg.cholesky(block))

    def resized(self, capacity: int) -> "Gaps":
        """The same gaps with more or less padding."""
        rows, is_gap, factor = self.rows[:capacity], self.is_gap[:capacity], self.factor
        extra, size = capacity - len(rows), len(rows)
        factor = jnp.eye(capacity, dtype=factor.dtype).at[:size, :size].set(factor[:size, :size])
        return Gaps(jnp.pad(rows, (0, extra)), jnp.pad(is_gap, (0, extra)), factor)

    def whitened(self, columns: Inexact[Array, "n k"]) -> Inexact[Array, "c k"]:
        """`inv(factor) @ columns[G]`."""
        return linalg.whiten(self.factor, jnp.where(self.is_gap[:, None], columns[self.rows], 0))

    def spread(self, values: Inexact[Array, "c k"], size: int) -> Inexact[Array, "n k"]:
        """Columns with `values` at the gaps, and zero elsewhere."""
        values = jnp.where(self.is_gap[:, None], values, 0)
        return jnp.zeros((size, values.shape[1]), values.dtype).at[self.rows].add(values)


def terms(matrix: KroneckerMatrix, data: Data, capacities: Capacities) -> Terms:
    """The terms of the likelihood: those of complete data that are zero at the gaps, corrected."""
    columns, p, observed = matrix.to_basis(data.columns), data.design.shape[1], data.observed
    solved = matrix.divide(columns)
    complete = Terms.of(data.count, matrix.log_determinant(), columns, solved, p)
    if observed is None:
        return complete

    def correction(capacity: int) -> Terms:
        if capacity == 0:
            return jax.tree.map(jnp.zeros_like, complete)
        gaps = Gaps.of(matrix, observed, capacity)
        left = gaps.whitened(Rows(matrix.bases) @ solved)
        return Terms.of(0 * complete.count, linalg.log_determinant(gaps.factor), -left, left, p)

    found = jax.tree.map(jnp.add, complete, _at_capacity(correction, observed, capacities))
    return found._replace(log_determinant=found.log_determinant + _overflow(observed, capacities))


class KroneckerFactorisation(Factorisation):
    """A Kronecker matrix, with the rows and columns of the identity where nothing was observed."""

    matrix: KroneckerMatrix
    observed: Bool[Array, " n"] | None
    gaps: Gaps | None
    capacities: Capacities = eqx.field(static=True)

    def __init__(
        self, matrix: KroneckerMatrix, observed: Bool[Array, " n"] | None, capacities: Capacities
    ) -> None:
        def gaps(capacity: int) -> Gaps:
            return Gaps.of(matrix, observed, capacity).resized(capacities[-1])  # type: ignore[arg-type]

        self.matrix, self.observed, self.capacities = matrix, observed, capacities
        self.gaps = None if observed is None else _at_capacity(gaps, observed, capacities)

    def log_determinant(self) -> Float[Array, ""]:
        complete = self.matrix.log_determinant()
        if self.gaps is None or self.observed is None:
            return complete
        correction = linalg.log_determinant(self.gaps.factor)
        return complete + correction + _overflow(self.observed, self.capacities)

    @standard_promotion
    def solve(self, columns: Array) -> Array:
        given = as_columns(columns, Rows(self.matrix.bases).shape[0])
        if self.observed is None:
            return self._inverse_times(given).reshape(np.shape(columns))
        seen = self.observed[:, None]
        complete = self._inverse_times(jnp.where(seen, given, 0))

        def correction(gaps: Gaps) -> Array:
            values = linalg.solve_adjoint(gaps.factor, gaps.whitened(complete))
            return self._inverse_times(gaps.spread(values, len(given)))

        solved = self._corrected(complete, correction)
        return jnp.where(seen, solved, given).reshape(np.shape(columns))

    @standard_promotion
    def inverse_diagonal(self) -> Float[Array, " n"]:
        return masked(self._quadratic_forms(Rows(self.matrix.bases)), self.observed, 1)

    def explained(self, cross: Rows) -> Float[Array, " m"]:
        """The variances that the observed rows explain, from the covariances with them."""
        pairs = zip(cross.matrices, self.matrix.bases, strict=True)
        return self._quadratic_forms(Rows([linalg.matmul(*pair) for pair in pairs], cross.paired))

    def _singularity(self) -> Singularity:
        resolution = self.matrix.resolution()
        return Singularity(resolution, resolution)

    def _inverse_times(self, columns: Array) -> Array:
        return Rows(self.matrix.bases) @ self.matrix.divide(self.matrix.to_basis(columns))

    def _quadratic_forms(self, rows: Rows) -> Float[Array, " m"]:
        complete = self.matrix.quadratic_forms(rows)

        def squares(values: Array, gaps: Gaps) -> Array:
            columns = self.matrix.to_basis(gaps.spread(values.T, rows.shape[1]))
            return jnp.sum(squared(rows @ self.matrix.divide(columns)), axis=1)

        def correction(gaps: Gaps) -> Array:
            count, part = len(gaps.rows), even_block(len(gaps.rows), rows.part)
            inverse = linalg.whiten(gaps.factor, jnp.eye(count, dtype=gaps.factor.dtype)).conj()
            parts = jnp.pad(inverse, ((0, -count % part), (0, 0))).reshape(-1, part, count)

            def add(total: Array, each: tuple[Array, Array]) -> tuple[Array, None]:
                return total + _unless(~each[1], lambda x: squares(x, gaps), each[0]), None

            return lax.scan(
                recomputed(add), jnp.zeros_like(complete), (parts, gaps.is_gap[::part])
            )[0]

        return self._corrected(complete, correction)

    def _corrected(self, complete: Array, correction: Callable[[Gaps], Array]) -> Array:
        if (gaps := self.gaps) is None or self.observed is None:
            return complete

        def at(capacity: int) -> Array:
            return complete - correction(gaps.resized(capacity)) if capacity else complete

        corrected = _at_capacity(at, self.observed, self.capacities)
        return corrected + _overflow(self.observed, self.capacities)


def _at_capacity(
    function: Callable[[int], PyTree], observed: Bool[Array, " n"], capacities: Capacities
) -> PyTree:
    """`function` of the least capacity that holds the gaps, or else of the greatest."""
    if len(capacities) == 1:
        return function(capacities[0])
    count = jnp.sum(~observed)
    index = sum((~all_in_batch(count <= each)).astype(int) for each in capacities[:-1])
    # A branch would save its intermediates for the gradient even when it is not taken.
    return lax.switch(index, [recomputed(functools.partial(function, each)) for each in capacities])


def _overflow(observed: Bool[Array, " n"], capacities: Capacities) -> Float[Array, ""]:
    """Zero, or NaN if no capacity holds the gaps."""
    return jnp.where(jnp.sum(~observed) > capacities[-1], math.nan, 0.0)


def _unless(is_padding: Bool[Array, ""], function: Callable[[Array], Array], part: Array) -> Array:
    """`function(part)`, or zeros at no cost."""
    function = jit(function)  # It is then traced once for both uses.
    result = jax.eval_shape(function, part)
    return lax.cond(all_in_batch(is_padding), lambda _: jnp.zeros_like(result), function, part)
