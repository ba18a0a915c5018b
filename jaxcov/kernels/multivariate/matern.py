"""The parsimonious multivariate Matérn model."""

from typing import Any, Self

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxcov.core.parameters import checked, dimension, parameter
from jaxcov.core.promotion import standard_promotion
from jaxcov.kernels.distance import squared_distance
from jaxcov.kernels.families.matern import SMOOTHNESS_RANGE, Matern, whole_matern_profile
from jaxcov.kernels.multivariate.base import (
    OnLengthscale,
    as_parameter,
    lower_triangle,
    per_entry,
    symmetric,
)
from jaxcov.kernels.radial import Profile
from jaxcov.numerics.tiles import PairFunction
from jaxcov.special.gamma import log_gamma_ratio


class ParsimoniousMatern(OnLengthscale):
    """Matérn covariances of one range, with smoothness `(nu[i] + nu[j]) / 2` in entry `i, j`.

    Their argument is `sqrt(2 mean(nu)) r`, so equal smoothnesses give a multiple of `Matern`.
    `scales` are the standard deviations, with either sign. Collocated outputs have the correlation
    `correlation[i, j] w_ij / sqrt(w_ii w_jj)`, with `w = Gamma(nu) / Gamma(nu + dim/2)`, which is
    valid up to dimension `dim` for any correlation matrix; the default is the identity. See
    Gneiting, Kleiber & Schlather (2010), Matérn cross-covariance functions for multivariate
    random fields.

    >>> kernel = ParsimoniousMatern([0.5, 1.5], dim=2, correlation=[[1, 1], [1, 1]])
    >>> round(float(kernel.covariance(0.0)[0, 1]), 6)
    0.866025
    """

    nu: Float[Array, " m"] = parameter(SMOOTHNESS_RANGE, ndim=1)
    dim: int = dimension()

    @standard_promotion
    def __init__(
        self,
        nu: Any,
        *,
        dim: int,
        lengthscale: Any = 1.0,
        scales: Any = None,
        correlation: Any = None,
    ) -> None:
        self.nu = as_parameter("nu", nu, SMOOTHNESS_RANGE, (1,))
        self.dim, self.lengthscale = dim, lengthscale
        identity = np.eye(len(self.nu))
        self._set_outputs(len(self.nu), scales, identity if correlation is None else correlation)

    @classmethod
    def from_range(cls, nu: Any, range: Any, *, dim: int, **outputs: Any) -> Self:
        """The kernel with argument `h / range`. `outputs`: `scales`, `correlation`."""
        nu = as_parameter("nu", nu, SMOOTHNESS_RANGE, (1,))
        lengthscale = (2 * nu.mean()) ** 0.5 * checked("range", range)
        return cls(nu, dim=dim, lengthscale=lengthscale, **outputs)

    @property
    def range(self) -> Float[Array, "*d"]:
        """The range of `from_range`."""
        return self.lengthscale / (2 * self.nu.mean()) ** 0.5

    @property
    def _orders(self) -> Float[Array, "m m"]:
        return (self.nu[:, None] + self.nu) / 2

    def _separation(self, size: int, dtype: DTypeLike) -> PairFunction:
        return lambda x1, x2: squared_distance(x1, x2, self.lengthscale)

    def _log_weights(self) -> Array:
        return -log_gamma_ratio(self._orders, self.dim / 2)  # type: ignore[arg-type]

    def _profiles(self, size: int) -> Profile:
        def set_up(nu: Array) -> Profile:
            profile = whole_matern_profile(nu, size)
            stretch = self.nu.mean() / nu
            return lambda square: profile(stretch * square)

        return per_entry(set_up, lower_triangle(self._orders))

    def vector_spectrum(self, omega: Array) -> Array:
        def spectrum(nu: Array) -> Array:
            return Matern.from_range(1.0, self.range, nu).spectral_density(omega)

        spectra = jax.vmap(spectrum)(lower_triangle(self._orders))
        return self._sills() * symmetric(spectra, self.outputs)
