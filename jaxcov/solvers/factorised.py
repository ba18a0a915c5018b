"""Factorisations, and the kriging and draws that follow from any of them."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Inexact, PRNGKeyArray, PyTree

from jaxcov.core.inputs import as_numbers
from jaxcov.core.memory import require_memory
from jaxcov.kernels.base import Kernel
from jaxcov.numerics.linalg import matmul, square_root
from jaxcov.numerics.sharding import map_sharded
from jaxcov.numerics.tiles import cross_matrix
from jaxcov.numerics.xla.blocked import map_blocks
from jaxcov.solvers.types import Covariance, Data, Predictor, Singularity, Terms, white_noise

# Entries in the cross-covariance of the new sites taken at once: 32 MB in float64.
_PART_ENTRIES = 2**22
# A joint draw holds three matrices, and two more as workspace if it needs eigenvectors.
_JOINT_COPIES, _DRAW_COPIES = 3, 5


class Factorisation(eqx.Module):
    """A factorised positive definite matrix `K`. A subclass defines the first two methods."""

    @abc.abstractmethod
    def solve(self, columns: Inexact[Array, "n k"]) -> Inexact[Array, "n k"]:
        """`inv(K) @ columns`. The columns may be complex although `K` is real."""

    @abc.abstractmethod
    def log_determinant(self) -> Float[Array, ""]:
        """`log det K`, or NaN if `K` is not positive definite."""

    def quadratic_factors(self, columns: Inexact[Array, "n k"]) -> tuple[Array, Array]:
        """Two matrices with `left' right = columns' inv(K) columns`, for kriging variances."""
        return columns, self.solve(columns)

    def inverse_diagonal(self) -> Float[Array, " n"] | None:
        """The diagonal of `inv(K)`. Given None, leave-one-out finds it by a solve for each row."""
        return None

    def _singularity(self) -> Singularity | None:
        return None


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
        if not isinstance(factorisation, Factorisation):
            raise TypeError(
                f"factorise must return a Factorisation, got {type(factorisation).__name__}; "
                "subclass jaxcov.solvers.Factorisation."
            )
        self.covariance, self.factorisation = covariance, factorisation
        self.observed, self.memory_limit = data.observed, memory_limit
        self.weights = factorisation.solve(data.columns)
        log_determinant, p = factorisation.log_determinant(), data.design.shape[1]
        self.terms = Terms.of(data.count, log_determinant, data.columns, self.weights, p)

    def singularity(self) -> Singularity | None:
        return self.factorisation._singularity()

    def predict(self, points: Float[Array, "m d"], mesh: Mesh | None = None) -> tuple[Array, Array]:
        return _by_row(*map_sharded(lambda share, own: own._at_points(share), points, mesh, self))

    def predict_blocks(
        self, points: Float[Array, "m k d"], weights: Float[Array, "m k"], mesh: Mesh | None = None
    ) -> tuple[Array, Array]:
        blocks = (points, weights)
        return _by_row(*map_sharded(lambda share, own: own._at_blocks(*share), blocks, mesh, self))

    def of_term(self, kernel: Kernel, positions: tuple[int, ...]) -> Predictor:
        # Once the data are factorised, the kernel serves the new sites alone.
        return eqx.tree_at(lambda own: own.covariance.kernel, self, kernel)

    def predict_jointly(self, points: Float[Array, "m d"]) -> tuple[Array, Array]:
        means, prior, explained = self._jointly(points, "A joint prediction", _JOINT_COPIES)
        return means, prior - explained

    def sample(self, key: PRNGKeyArray, points: Array, draws: int) -> tuple[Array, Array]:
        means, prior, explained = self._jointly(points, "A joint conditional draw", _DRAW_COPIES)
        root = square_root(prior - explained, jnp.abs(prior).max())
        return means, matmul(root, white_noise(key, (len(root), draws), self.covariance))

    def _jointly(self, points: Array, task: str, copies: int) -> tuple[Array, Array, Array]:
        """The predictions, the prior covariance, and the part of it that the data explain."""
        kernel = self.covariance.kernel
        rows = len(points) * (kernel.outputs or 1)
        require_memory(
            task,
            (max(rows, self.covariance.size), rows),
            self.covariance.dtype,
            copies,
            "take fewer sites, or use solver=Vecchia(X)",
            self.memory_limit,
        )
        cross, prior = self._observed_rows(kernel(self.covariance.points, points)), kernel(points)
        left, right = self.factorisation.quadratic_factors(cross)
        explained = matmul(left.conj().T, right)
        return matmul(cross.conj().T, self.weights), prior, (explained + explained.conj().T) / 2

    def precision(self) -> tuple[Inexact[Array, "n p+r"], Float[Array, " n"]]:
        rows, diagonal = jnp.arange(self.covariance.size), self.factorisation.inverse_diagonal()

        def by_solving(part: Array) -> Array:
            units = (rows[:, None] == part).astype(self.covariance.dtype)
            return self._quadratic_forms(units)

        return self.weights, _in_parts(
            by_solving, rows, len(rows)
        ) if diagonal is None else diagonal

    def _at_points(self, points: Float[Array, "m d"]) -> tuple[Array, Array]:
        kernel, sites = self.covariance.kernel, self.covariance.points
        pairs = kernel.pairwise(len(sites) * len(points), sites.dtype)
        means, explained = self._krige(lambda part: cross_matrix(pairs, sites, part), points)
        # This shares the table, where `kernel.diag` would compile the kernel's formula again.
        distinct = points[:1] if kernel.stationary else points
        own = pairs(distinct, distinct).real
        return means, (own[:, None] if own.ndim == 1 else own.diagonal(0, 1, 2)) - explained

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
            members, shares = blocks

            def with_block(point: Array) -> Float[Array, "m outputs"]:
                values = pairs(members, point[:, None]).real
                own = values[..., None] if values.ndim == 2 else values.diagonal(0, 2, 3)
                return jnp.sum(own * shares[..., None], axis=1)

            return _average(with_block, *blocks)

        means, explained = self._krige(cross, (points, weights))
        return means, _in_parts(variance, (points, weights), weights.shape[1]) - explained

    def _krige(self, cross_at: Callable[[PyTree], Array], targets: PyTree) -> tuple[Array, Array]:
        """Each target's predictions and the variances they explain, from its cross-covariance."""
        outputs = self.covariance.kernel.outputs or 1

        def part(targets: PyTree) -> tuple[Array, Array]:
            cross = self._observed_rows(cross_at(targets))
            means, explained = matmul(cross.conj().T, self.weights), self._quadratic_forms(cross)
            return means.reshape(-1, outputs * means.shape[1]), explained.reshape(-1, outputs)

        return _in_parts(part, targets, self.covariance.size * outputs)

    def _quadratic_forms(self, columns: Inexact[Array, "n k"]) -> Float[Array, " k"]:
        left, right = self.factorisation.quadratic_factors(columns)
        return jnp.sum((left.conj() * right).real, axis=0)

    def _observed_rows(self, cross: Array) -> Array:
        return cross if self.observed is None else jnp.where(self.observed[:, None], cross, 0)


def dense_draws(
    key: PRNGKeyArray, covariance: Covariance, draws: int, memory_limit: float | None = None
) -> Inexact[Array, "n draws"]:
    """Draws from a square root of the whole matrix, which may be singular."""
    advice, shape = "draw with jaxcov.simulate, or use solver=Vecchia(X)", (covariance.size,) * 2
    require_memory("An exact draw", shape, covariance.dtype, _DRAW_COPIES, advice, memory_limit)
    matrix = covariance.matrix()
    root = square_root(matrix, jnp.diagonal(matrix).real.max())
    return matmul(root, white_noise(key, (covariance.size, draws), covariance))


def as_columns(columns: Any, size: int) -> Inexact[Array, "n k"]:
    """A user's right-hand side of `solve`, which may be one vector."""
    columns = jnp.asarray(as_numbers("columns", columns, allow_complex=True))
    if columns.ndim not in (1, 2) or len(columns) != size:
        raise ValueError(f"columns must have shape ({size},) or ({size}, k), got {columns.shape}.")
    return columns if columns.ndim == 2 else columns[:, None]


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
