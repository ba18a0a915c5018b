"""Kriging from any exact factorisation."""

from typing import Protocol

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, PRNGKeyArray

from jaxcov.numerics.blocked import cross_matrix, map_blocks
from jaxcov.numerics.cholesky import matmul, square_root
from jaxcov.solvers.base import Covariance, Data, Predictor, Terms, white_noise

# Entries in the cross-covariance of one block of new sites: 32 MB in float64.
_BLOCK_ENTRIES = 2**22


class Factorisation(Protocol):
    """A factorised positive definite matrix `K`."""

    def log_determinant(self) -> Float[Array, ""]: ...

    def solve(self, columns: Inexact[Array, "n k"]) -> Inexact[Array, "n k"]: ...

    def halves(self, columns: Inexact[Array, "n k"]) -> tuple[Array, Array]:
        """Two matrices with `left' right = columns' inv(K) columns`."""

    def inverse_diagonal(self) -> Float[Array, " n"]: ...


class ExactPredictor(Predictor):
    """Kriging with all the data, in memory linear in the number of new sites."""

    covariance: Covariance
    factorisation: Factorisation
    observed: Bool[Array, " n"] | None
    weights: Inexact[Array, "n p+r"]
    terms: Terms

    def __init__(self, covariance: Covariance, factorisation: Factorisation, data: Data) -> None:
        self.covariance, self.factorisation = covariance, factorisation
        self.observed = data.observed
        self.weights = factorisation.solve(data.columns)
        log_determinant, p = factorisation.log_determinant(), data.design.shape[1]
        self.terms = Terms.of(data.count, log_determinant, data.columns, self.weights, p)

    def predict(self, points: Float[Array, "m d"]) -> tuple[Array, Array]:
        kernel, sites = self.covariance.kernel, self.covariance.points
        pairs = kernel.pairwise(len(sites) * len(points), sites.dtype)

        def block(points: Array) -> tuple[Array, Array]:
            cross = self._observed_rows(cross_matrix(pairs, sites, points))
            left, right = self.factorisation.halves(cross)
            means = matmul(cross.conj().T, self.weights)
            explained = jnp.sum((left.conj() * right).real, axis=0)
            return means.reshape(len(points), -1), explained.reshape(len(points), -1)

        per_site = self.covariance.size * (kernel.outputs or 1)
        means, explained = map_blocks(block, points, max(_BLOCK_ENTRIES // per_site, 1))
        return means.reshape(explained.size, -1), kernel.diag(points) - explained.ravel()

    def sample(self, key: PRNGKeyArray, points: Array, draws: int) -> tuple[Array, Array]:
        kernel = self.covariance.kernel
        cross, prior = self._observed_rows(kernel(self.covariance.points, points)), kernel(points)
        left, right = self.factorisation.halves(cross)
        explained = matmul(left.conj().T, right)
        root = square_root(prior - (explained + explained.conj().T) / 2, jnp.abs(prior).max())
        errors = matmul(root, white_noise(key, (len(root), draws), self.covariance))
        return matmul(cross.conj().T, self.weights), errors

    def precision(self) -> tuple[Inexact[Array, "n p+r"], Float[Array, " n"]]:
        return self.weights, self.factorisation.inverse_diagonal()

    def _observed_rows(self, cross: Array) -> Array:
        return cross if self.observed is None else jnp.where(self.observed[:, None], cross, 0)
