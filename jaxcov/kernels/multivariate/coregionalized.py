"""One scalar kernel shared by several outputs."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from jaxcov.core.moved import renaming
from jaxcov.core.parameters import known
from jaxcov.core.promotion import standard_promotion
from jaxcov.kernels.base import Kernel, Multiple, check_kernel
from jaxcov.kernels.multivariate.base import VectorKernel, cross_spectra
from jaxcov.kernels.multivariate.matrices import (
    Correlation,
    as_square,
    detached,
    or_none,
    perturbed,
    split_covariance,
)


class Coregionalized(VectorKernel, Multiple):
    """`matrix[i, j] * kernel(x1, x2)`. A sum of these is the linear model of coregionalisation.

    `matrix` is positive semi-definite, and may be singular. It is fitted as `scales`, the roots of
    its diagonal, and `correlation`; `fit` holds the variance of `kernel`, which repeats them.
    See Goovaerts (1997), Geostatistics for Natural Resources Evaluation.

    >>> from jaxcov.kernels import Exponential
    >>> Coregionalized(Exponential(), [[4.0, -1.0], [-1.0, 1.0]]).covariance(0.0).round(6).tolist()
    [[4.0, -1.0], [-1.0, 1.0]]
    """

    kernel: Kernel = eqx.field(kw_only=True)
    perturbation: Float[Array, "m m"] | None = known(repr=False)

    __setstate__ = renaming(carrier="perturbation")

    @standard_promotion
    def __init__(self, kernel: Kernel, matrix: Any) -> None:
        self.kernel = check_kernel(kernel, scalar=True)
        values, self.perturbation = detached(as_square("matrix", matrix))
        scales, coordinates = split_covariance("matrix", values)
        self.scales = scales  # type: ignore[assignment]
        self.correlation = Correlation(coordinates=or_none(coordinates), perturbation=None)

    @property
    @standard_promotion
    def matrix(self) -> Float[Array, "m m"]:
        """The coregionalisation matrix."""
        return perturbed(self._coregionalisation(), self.perturbation)

    def vector_spectrum(self, omega: Array) -> Array:
        return cross_spectra(self.matrix, self.kernel.spectral_density(omega)[:, None, None])

    def _times(self, values: Array) -> Array:
        return values[..., None, None] * self.matrix
