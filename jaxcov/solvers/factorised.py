"""Kriging from any exact factorisation."""

from collections.abc import Callable
from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Inexact, PRNGKeyArray, PyTree

from jaxcov.core.memory import require_memory
from jaxcov.numerics.linalg import matmul, square_root
from jaxcov.numerics.sharding import map_sharded
from jaxcov.numerics.tiles import cross_matrix
from jaxcov.numerics.xla.blocked import map_blocks
from jaxcov.solvers.base import Covariance, Data, Predictor, Terms, white_noise

# Entries in the cross-covariance of the new sites taken at once: 32 MB in float64.
_PART_ENTRIES = 2**22
# A joint draw holds three matrices, and two more as workspace if it needs eigenvectors.
DRAW_COPIES = 5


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
    memory_limit: float | None = eqx.field(static=True)

    def __init__(
        self,
        covariance: Covariance,
        factorisation: Factorisation,
        data: Data,
        memory_limit: float | None = None,
    ) -> None:
        self.covariance, self.factorisation = covariance, factorisation
        self.observed, self.memory_limit = data.observed, memory_limit
        self.weights = factorisation.solve(data.columns)
        log_determinant, p = factorisation.log_determinant(), data.design.shape[1]
        self.terms = Terms.of(data.count, log_determinant, data.columns, self.weights, p)

    def predict(self, points: Float[Array, "m d"], mesh: Mesh | None = None) -> tuple[Array, Array]:
        return _by_row(*map_sharded(lambda share, own: own._at_points(share), points, mesh, self))

    def predict_blocks(
        self, points: Float[Array, "m k d"], weights: Float[Array, "m k"], mesh: Mesh | None = None
    ) -> tuple[Array, Array]:
        blocks = (points, weights)
        return _by_row(*map_sharded(lambda share, own: own._at_blocks(*share), blocks, mesh, self))

    def sample(self, key: PRNGKeyArray, points: Array, draws: int) -> tuple[Array, Array]:
        kernel = self.covariance.kernel
        rows = len(points) * (kernel.outputs or 1)
        require_memory(
            "A joint conditional draw",
            (max(rows, self.covariance.size), rows),
            self.covariance.dtype,
            DRAW_COPIES,
            "draw at fewer sites, or use solver=Vecchia(X)",
            self.memory_limit,
        )
        cross, prior = self._observed_rows(kernel(self.covariance.points, points)), kernel(points)
        left, right = self.factorisation.halves(cross)
        explained = matmul(left.conj().T, right)
        root = square_root(prior - (explained + explained.conj().T) / 2, jnp.abs(prior).max())
        errors = matmul(root, white_noise(key, (len(root), draws), self.covariance))
        return matmul(cross.conj().T, self.weights), errors

    def precision(self) -> tuple[Inexact[Array, "n p+r"], Float[Array, " n"]]:
        return self.weights, self.factorisation.inverse_diagonal()

    def _at_points(self, points: Float[Array, "m d"]) -> tuple[Array, Array]:
        kernel, sites = self.covariance.kernel, self.covariance.points
        pairs = kernel.pairwise(len(sites) * len(points), sites.dtype)
        means, explained = self._krige(lambda part: cross_matrix(pairs, sites, part), points)
        return means, kernel.diag(points).reshape(explained.shape) - explained

    def _at_blocks(
        self, points: Float[Array, "m k d"], weights: Float[Array, "m k"]
    ) -> tuple[Array, Array]:
        kernel, sites = self.covariance.kernel, self.covariance.points
        pairs = kernel.pairwise((len(sites) + weights.shape[1]) * weights.size, sites.dtype)

        def with_sites(point: Array) -> Float[Array, "m n outputs"]:
            cross = cross_matrix(pairs, sites, point)
            return cross.reshape(len(cross), len(point), -1).swapaxes(0, 1)

        def cross(blocks: tuple[Array, Array]) -> Array:
            return _average(with_sites, *blocks).swapaxes(0, 1).reshape(self.covariance.size, -1)

        def variance(blocks: tuple[Array, Array]) -> Array:
            def with_block(point: Array) -> Float[Array, "m outputs"]:
                values = pairs(blocks[0], point[:, None]).real
                own = values[..., None] if values.ndim == 2 else values.diagonal(0, 2, 3)
                return jnp.sum(own * blocks[1][..., None], axis=1)

            return _average(with_block, *blocks)

        means, explained = self._krige(cross, (points, weights))
        return means, _in_parts(variance, (points, weights), weights.shape[1]) - explained

    def _krige(self, cross_at: Callable[[PyTree], Array], targets: PyTree) -> tuple[Array, Array]:
        """Each target's predictions and the variances they explain, from its cross-covariance."""
        outputs = self.covariance.kernel.outputs or 1

        def part(targets: PyTree) -> tuple[Array, Array]:
            cross = self._observed_rows(cross_at(targets))
            left, right = self.factorisation.halves(cross)
            means = matmul(cross.conj().T, self.weights)
            explained = jnp.sum((left.conj() * right).real, axis=0)
            return means.reshape(-1, outputs * means.shape[1]), explained.reshape(-1, outputs)

        return _in_parts(part, targets, self.covariance.size * outputs)

    def _observed_rows(self, cross: Array) -> Array:
        return cross if self.observed is None else jnp.where(self.observed[:, None], cross, 0)


def _by_row(means: Array, variances: Float[Array, "m outputs"]) -> tuple[Array, Array]:
    return means.reshape(variances.size, -1), variances.ravel()


def _in_parts(function: Callable, targets: PyTree, entries: int) -> PyTree:
    """`function` of targets that take `entries` numbers each, a bounded number at a time."""
    return map_blocks(function, targets, max(_PART_ENTRIES // entries, 1))


def _average(
    function: Callable[[Array], Array], points: Float[Array, "m k d"], weights: Float[Array, "m k"]
) -> Array:
    """Each block's weighted sum of `function`, in memory that does not grow with its points."""

    def add(total: Array, point: tuple[Array, Array]) -> tuple[Array, None]:
        return total + jax.vmap(jnp.multiply)(point[1], function(point[0])), None

    zero = jnp.zeros_like(jax.eval_shape(function, points[:, 0]))
    return lax.scan(add, zero, (points.swapaxes(0, 1), weights.T))[0]
