"""The exact solver for evenly sampled series."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcov.core.inputs import AnyArray
from jaxcov.core.promotion import standard_promotion
from jaxcov.numerics.levinson import ToeplitzMatrix
from jaxcov.solvers.base import Covariance, Solver
from jaxcov.solvers.factorised import Factorisation, as_columns
from jaxcov.solvers.types import Singularity


class Toeplitz(Solver):
    """Durbin's recursion: O(N^2) time and O(N) memory, gradient included.

    It needs a stationary scalar kernel on a 1-D grid, one noise variance and no missing values.

    Args:
        max_size: The longest series that it factorises; the default takes about a minute.
    """

    max_size: float = eqx.field(static=True, default=200_000)

    needs_grid: ClassVar[bool] = True
    handles_missing: ClassVar[bool] = False
    prefers_embedding: ClassVar[bool] = True

    @staticmethod
    def obstacle(covariance: Covariance) -> str | None:
        """Why the covariance is not a Toeplitz matrix, or None if it is one."""
        if covariance.grid is None or covariance.grid.ndim > 1:
            return f"sites on a 1-D Grid, got {covariance.grid or 'scattered points'}"
        if not covariance.kernel.stationary or covariance.kernel.outputs is not None:
            return f"a stationary scalar kernel, got {covariance.kernel!r}"
        if covariance.noise.size > 1:
            return "one noise variance, got one per site"
        return None

    def prepared(self, covariance: Covariance) -> Solver:
        if obstacle := self.obstacle(covariance):
            raise ValueError(f"The Toeplitz solver needs {obstacle}; use solver=Dense().")
        return self

    @standard_promotion
    def factorise(
        self, covariance: Covariance, observed: Bool[Array, " n"] | None = None
    ) -> Factorisation:
        Toeplitz.prepared(self, covariance)  # A user may call this method without a process.
        if observed is not None:
            raise ValueError("The Toeplitz solver needs observed=None; use Dense() for gaps.")
        assert covariance.grid is not None
        if covariance.size > self.max_size:
            raise ValueError(
                f"The Toeplitz solver takes O(N^2) time, and N = {covariance.size:,} is over its "
                f"limit of {self.max_size:,}; use solver=Whittle() or Vecchia(X), or raise the "
                "limit with Toeplitz(max_size=...)."
            )
        return _Factorisation(_column(covariance, covariance.grid.spacing[0]))

    def padded(self, covariance: Covariance) -> Solver | None:
        # A subclass would lose its own methods.
        if type(self) is not Toeplitz or covariance.grid is None or covariance.size > self.max_size:
            return None
        return PaddedToeplitz(np.asarray(covariance.grid.spacing[0]))


class PaddedToeplitz(Solver):
    """`Toeplitz` for a series that is `observed` up to some point. Its grid is not compiled in."""

    spacing: Float[AnyArray, ""]

    @standard_promotion
    def factorise(
        self, covariance: Covariance, observed: Bool[Array, " n"] | None = None
    ) -> Factorisation:
        size = None if observed is None else jnp.sum(observed).astype(covariance.points.dtype)
        return _Factorisation(_column(covariance, self.spacing), size)


def _column(covariance: Covariance, spacing: Any) -> Array:
    lags = spacing * jnp.arange(covariance.size, dtype=covariance.points.dtype)
    return covariance.kernel.covariance(lags).at[0].add(covariance.noise[0, 0])


class _Factorisation(ToeplitzMatrix, Factorisation):
    def __init__(self, column: Array, size: Array | None = None) -> None:
        super().__init__(column, size)

    @standard_promotion
    def solve(self, columns: Array) -> Array:
        return super().solve(as_columns(columns, len(self.column))).reshape(np.shape(columns))

    def _singularity(self) -> Singularity:
        filter_, variance = self.prediction_error_filter()
        pivot = variance / self.column[0].real
        return Singularity(pivot, pivot / jnp.sum((filter_ * filter_.conj()).real))
