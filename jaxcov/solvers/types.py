"""What a process passes to its solver, and what it gets back."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Inexact, PRNGKeyArray

from jaxcov.core.grid import Grid
from jaxcov.core.inputs import AnyArray
from jaxcov.core.promotion import standard_promotion
from jaxcov.core.sites import Axes
from jaxcov.kernels.base import Kernel
from jaxcov.numerics.linalg import matmul


class Covariance(eqx.Module):
    """The matrix `K = kernel(points) + diag(noise)`, unevaluated. Its rows run site by site.

    `noise` has shape `(1, 1)`, `(1, outputs)` or `(sites, outputs)`, with one output for a scalar
    kernel. `grid` is the layout of the points, if they have one. On a `ProductGrid`, `product`
    holds the length of each axis and the number of its coordinates.
    """

    kernel: Kernel
    points: Float[Array, "sites d"]
    noise: Float[Array, "#sites #outputs"]
    grid: Grid | None = eqx.field(static=True)
    complex_valued: bool = eqx.field(static=True)
    product: Axes | None = eqx.field(static=True, default=None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"product": None} | state)

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.points) * (self.kernel.outputs or 1)

    @property
    def dtype(self) -> DTypeLike:
        """The type of the process's values."""
        real = self.points.dtype
        return np.promote_types(real, np.complex64) if self.complex_valued else real

    @property
    def noise_by_row(self) -> Float[Array, " n"]:
        """The noise variance of each row."""
        return jnp.broadcast_to(self.noise, (len(self.points), self.kernel.outputs or 1)).ravel()

    @standard_promotion
    def matrix(self, observed: Bool[Array, " n"] | None = None) -> Inexact[Array, "n n"]:
        """`K`, with the rows and columns of the identity where nothing was `observed`.

        Those add nothing to the log-determinant, and leave the other rows of a solution alone.
        """
        return with_noise(self.kernel(self.points), self.noise_by_row, observed)


class Data(NamedTuple):
    """Right-hand sides for `K`: a trend's design matrix `F`, and replicates `Y` of the data.

    Rows that are not `observed` hold zeros, and must be left out of `K`. None means all are.
    """

    design: Inexact[Array, "n p"]
    values: Inexact[Array, "n r"]
    observed: Bool[Array, " n"] | None

    @property
    def columns(self) -> Inexact[Array, "n p+r"]:
        """`F` and `Y` side by side."""
        return jnp.concatenate([self.design, self.values], axis=1)

    @property
    def count(self) -> Float[Array, ""]:  # type: ignore[override]
        """The number of observed rows."""
        rows = len(self.values) if self.observed is None else jnp.sum(self.observed)
        return jnp.asarray(rows, self.values.real.dtype)


class Trial(NamedTuple):
    """A concrete covariance, and the data less their mean and trend, with NaN for gaps."""

    covariance: Covariance
    residuals: Inexact[np.ndarray, "n r"]


class Terms(NamedTuple):
    """All that a likelihood needs of `K`, exactly or approximately."""

    count: Float[Array, ""]  # type: ignore[assignment]
    """The number of observations that the other terms account for."""
    log_determinant: Float[Array, ""]
    information: Inexact[Array, "p p"]
    """`F' inv(K) F`"""
    cross: Inexact[Array, "p r"]
    """`F' inv(K) Y`"""
    quadratic: Float[Array, " r"]
    """The diagonal of `Y' inv(K) Y`."""

    @classmethod
    def of(cls, count: Array, log_determinant: Array, left: Array, right: Array, p: int) -> "Terms":
        """The terms from any two matrices with `left' right = [F Y]' inv(K) [F Y]`."""
        products = matmul(left[:, :p].conj().T, right)
        quadratic = jnp.sum((left[:, p:].conj() * right[:, p:]).real, axis=0)
        return cls(count, log_determinant, products[:, :p], products[:, p:], quadratic)


class Singularity(NamedTuple):
    """How near to singular `K` is. Both numbers are 1 for a diagonal matrix, and 0 at worst."""

    pivot: Float[Array, ""]
    """The smallest share of a row's variance that the earlier rows leave unexplained."""
    resolution: Float[Array, ""]
    """Rounding `K` by `eps` changes some such variance by about `eps / resolution` of itself."""


def smallest_pivot(dtype: DTypeLike) -> float:
    """Relative pivots below this are mostly rounding error: 37 `eps` in float64, 5 in float32."""
    return float(jnp.finfo(dtype).eps) ** 0.9


class Predictor(eqx.Module):
    """Simple kriging of every column of some `Data`. The process adds the mean and the trend."""

    terms: eqx.AbstractVar[Terms]

    searches: ClassVar[bool] = False
    """Whether `prepared` chooses among the sites. It then sees no padding, and `padded` follows."""

    def prepared(self, points: AnyArray, solver: Any, covariance: Covariance) -> "Predictor":
        """The predictor, set up outside `jit` for these new points: NumPy arrays if concrete.

        `solver` and `covariance` are the process's own, which stay concrete when data are traced.
        """
        return self

    def padded(self, count: int) -> "Predictor":
        """A prepared predictor that `searches`, for its new points and copies, `count` in all."""
        return self

    def singularity(self) -> Singularity | None:
        """How far rounding can spoil predictions, if that is known."""
        return None

    @abc.abstractmethod
    def predict(self, points: Float[Array, "m d"], mesh: Mesh | None = None) -> tuple[Array, Array]:
        """Each column's prediction `(rows, p + r)`, and the error variance `(rows,)`."""

    def predict_jointly(self, points: Float[Array, "m d"]) -> tuple[Array, Array]:
        """The predictions of `predict`, and the covariance of their errors `(rows, rows)`."""
        raise ValueError(
            "This solver gives no full covariance; estimate it from the draws of sample, or use "
            "the Dense solver."
        )

    def of_term(self, kernel: Kernel, positions: tuple[int, ...]) -> "Predictor":
        """The predictor of one part of a sum of fields, from the same data. It runs outside `jit`.

        `kernel` is the part's covariance, which is also its covariance with the data. `positions`
        are those of its terms in the outermost sum.
        """
        raise ValueError("This solver cannot predict one term of a sum; use the Dense solver.")

    def predict_blocks(
        self, points: Float[Array, "m k d"], weights: Float[Array, "m k"], mesh: Mesh | None = None
    ) -> tuple[Array, Array]:
        """Like `predict`, for the weighted average over each row of points."""
        raise ValueError(
            "This solver has no block kriging; take the mean and variance of draws from "
            "sample(..., block=), or use the Dense solver."
        )

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, points: Array, draws: int) -> tuple[Array, Array]:
        """The predictions of `predict`, and joint draws of their error `(rows, draws)`."""

    @abc.abstractmethod
    def precision(self) -> tuple[Inexact[Array, "n p+r"], Float[Array, " n"]]:
        """`inv(K) [F Y]` and the diagonal of `inv(K)`, for leave-one-out."""


def with_noise(gram: Array, noise: Array, observed: Array | None) -> Inexact[Array, "n n"]:
    """`Covariance.matrix`, from the kernel's Gram matrix and the noise of each row."""
    gram, noise = masked(gram, observed), masked(noise, observed, 1)
    return jnp.where(jnp.eye(len(gram), dtype=bool), gram + noise, gram)


def masked(array: Array, observed: Array | None, fill: int = 0) -> Array:
    """A vector or a square matrix, with `fill` in the rows and columns that were not observed."""
    if observed is None:
        return array
    return jnp.where(observed if array.ndim == 1 else observed[:, None] & observed, array, fill)


def block_averages(weights: Float[Array, "m k"], columns: Array) -> Array:
    """From a row per point and output to a row per block and output."""
    averages = jnp.sum(columns.reshape(*weights.shape, -1) * weights[..., None], axis=1)
    return averages.reshape(len(columns) // weights.shape[1], -1)


def white_noise(key: PRNGKeyArray, shape: tuple[int, ...], covariance: Covariance) -> Array:
    """Independent unit-variance Gaussians: proper complex ones if the process is complex."""
    return jax.random.normal(key, shape, covariance.dtype)
