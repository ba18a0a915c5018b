"""One scalar kernel shared by several outputs."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from jaxcov.core.parameters import known
from jaxcov.kernels.algebra import Combination
from jaxcov.kernels.base import Kernel
from jaxcov.kernels.multivariate.base import VectorKernel, check_scalar
from jaxcov.kernels.multivariate.matrices import (
    Correlation,
    as_square,
    carried,
    detached,
    or_none,
    split_covariance,
)
from jaxcov.numerics.tiles import PairFunction


class Coregionalized(VectorKernel, Combination):
    """`matrix[i, j] * kernel(x1, x2)`. A sum of these is the linear model of coregionalisation.

    `matrix` is positive semi-definite, and may be singular. It is fitted as `scales`, the roots of
    its diagonal, and `correlation`; `fit` holds the variance of `kernel`, which repeats them.
    See Goovaerts (1997), Geostatistics for Natural Resources Evaluation.

    >>> from jaxcov.kernels import Exponential
    >>> Coregionalized(Exponential(), [[4.0, -1.0], [-1.0, 1.0]]).covariance(0.0).round(6).tolist()
    [[4.0, -1.0], [-1.0, 1.0]]
    """

    kernel: Kernel = eqx.field(kw_only=True)
    carrier: Float[Array, "m m"] | None = known(repr=False)

    def __init__(self, kernel: Kernel, matrix: Any) -> None:
        self.kernel = check_scalar("kernel", kernel)
        values, self.carrier = detached(as_square("matrix", matrix))
        scales, coordinates = split_covariance("matrix", values)
        self.scales = scales  # type: ignore[assignment]
        self.correlation = Correlation(coordinates=or_none(coordinates), carrier=None)

    @property
    def matrix(self) -> Float[Array, "m m"]:
        """The coregionalisation matrix."""
        return carried(self._coregionalisation(), self.carrier)

    @property
    def _members(self) -> tuple[Kernel, ...]:
        return (self.kernel,)

    def _pairwise(self, size: int) -> PairFunction:
        return self._times_matrix(self.kernel._pairwise(size))

    def _pairwise_variogram(self, size: int) -> PairFunction:
        return self._times_matrix(self.kernel._pairwise_variogram(size))

    def _spectrum(self, omega: Array) -> Array:
        return self._times_matrix(self.kernel._spectrum)(omega)

    def _times_matrix(self, function: Any) -> Any:
        matrix = self.matrix
        return lambda *points: function(*points)[..., None, None] * matrix
