"""Lim & Teo's generalization of the Matérn family, with a power-law tail."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcov.core.inputs import as_count
from jaxcov.core.parameters import Interval, checked, dimension, parameter
from jaxcov.kernels.families.matern import SMOOTHNESS_RANGE
from jaxcov.kernels.radial import Profile, Radial
from jaxcov.numerics.elementary import fast_log
from jaxcov.numerics.table import evaluator
from jaxcov.numerics.xla.blocked import map_blocks
from jaxcov.numerics.xla.fusion import stored
from jaxcov.special.gamma import log_gamma, log_gamma_ratio
from jaxcov.special.whittle_matern import (
    HIGHEST_TABULATED_DIM,
    envelope,
    enveloped_form,
    taylor_coefficients,
)

_ALPHA_RANGE = Interval(0.1, 1.0, "[]")
# Without a table, each distance is a sum over 96 quadrature nodes. This many distances at a time
# fit in a CPU's cache.
_BLOCK = 2048


class GeneralizedWhittleMatern(Radial):
    """The kernel with spectrum `(1 + w^(2 alpha) / (2 nu))^-gamma`, `gamma = (nu + dim/2) / alpha`.

    Here `w` is `lengthscale` times the wavenumber. `nu`, from 0.05 to 1000, is the smoothness, as
    in `Matern`. `alpha`, from 0.1 to 1, sets the tail: the covariance falls as
    `r^-(dim + 2 alpha)`, except at `alpha = 1`, where the kernel is `Matern`. Valid up to
    dimension `dim`. Above `dim = 8` it is not tabulated, and about a hundred times slower.
    See Lim & Teo (2009), J. Phys. A 42, 105202.

    >>> kernel = GeneralizedWhittleMatern.from_spde(alpha=0.7, gamma=2.5, lam=1.5, dim=2)
    >>> round(float(kernel.covariance(1.0)), 12), round(float(kernel.nu), 12)
    (0.007775852233, 0.75)
    """

    nu: Float[Array, ""] = parameter(SMOOTHNESS_RANGE, 1.5)
    alpha: Float[Array, ""] = parameter(_ALPHA_RANGE, 0.7)
    dim: int = dimension()

    tabulated: ClassVar[bool] = True
    gaussian_mixture = True  # Its spectrum is completely monotone in w^2.

    @classmethod
    def from_spde(cls, alpha: Any, gamma: Any, lam: Any, dim: int, amplitude: Any = 1.0) -> Self:
        """The solution of `((-Laplacian)^alpha + lam^2)^(gamma/2) Y = amplitude * white noise`.

        Its spectrum is `amplitude^2 / (|omega|^(2 alpha) + lam^2)^gamma` (Lim & Teo's eq. 12).
        """
        alpha, gamma = checked("alpha", alpha, _ALPHA_RANGE), checked("gamma", gamma)
        dim, log_lam = as_count("dim", dim), jnp.log(checked("lam", lam))
        nu = checked("alpha * gamma - dim / 2", alpha * gamma - dim / 2, SMOOTHNESS_RANGE)
        log_lengthscale = (jnp.log(2 * nu) / 2 - log_lam) / alpha
        log_peak = 2 * (jnp.log(checked("amplitude", amplitude)) - gamma * log_lam)
        variance = jnp.exp(log_peak - dim * log_lengthscale - _log_peak(nu, alpha, dim))
        lengthscale = jnp.exp(log_lengthscale)
        return cls(variance=variance, lengthscale=lengthscale, nu=nu, alpha=alpha, dim=dim)

    @property
    def gamma(self) -> Float[Array, ""]:
        """The exponent of the spectrum, as in `from_spde`."""
        return (self.nu + self.dim / 2) / self.alpha

    @property
    def lam(self) -> Float[Array, "*d"]:
        """The `lam` of `from_spde`."""
        return (2 * self.nu) ** 0.5 / self.lengthscale**self.alpha

    @property
    def amplitude(self) -> Float[Array, ""]:
        """The `amplitude` of `from_spde`; several lengthscales enter by their geometric mean."""
        log_volume = self.dim * jnp.mean(jnp.log(self.lengthscale))
        log_peak = jnp.log(self.variance) + log_volume + _log_peak(self.nu, self.alpha, self.dim)
        return jnp.exp(log_peak / 2 + self.gamma * jnp.mean(jnp.log(self.lam)))

    @property
    def smoothness_index(self) -> Array:
        return self.nu

    @property
    def tail_exponent(self) -> Array:
        return jnp.where(self.alpha == 1, jnp.inf, self.dim + 2 * self.alpha)

    def log_radial_spectrum(self, w: Array, dim: int) -> Array:
        if dim < self.dim:
            return jnp.log(self._numerical_spectrum(w, dim))
        square = w * w
        # At zero the power has a second derivative only if alpha is 1.
        at_zero = jnp.where(self.alpha == 1, square, 0)
        power = jnp.where(w == 0, at_zero, jnp.abs(jnp.where(w == 0, 1, w)) ** (2 * self.alpha))
        return _log_peak(self.nu, self.alpha, dim) - self.gamma * jnp.log1p(power / (2 * self.nu))

    def radial_spectrum(self, w: Array, dim: int) -> Array:
        if dim < self.dim:
            return self._numerical_spectrum(w, dim)
        return jnp.exp(GeneralizedWhittleMatern.log_radial_spectrum(self, w, dim))

    def prepare_correlation(self, size: int) -> Profile:
        dim, shape = self.dim, (self.nu, self.alpha)
        bound = envelope(*shape, dim)

        def integral(shape: tuple[Array, Array], v: Array) -> Array:
            return enveloped_form(*shape, dim, v)

        def untabulated(v: Array) -> Array:
            return map_blocks(partial(integral, shape), v.ravel(), _BLOCK).reshape(v.shape)

        form: Callable[[Array], Array] = untabulated
        if dim <= HIGHEST_TABULATED_DIM:
            form = evaluator(integral, shape, size, self.nu.dtype)

        def profile(square: Array) -> tuple[Array, Array]:
            v = stored(fast_log(square) - bound.centre)
            return bound.restore(form(v), v)

        return profile

    def series_at_zero(self) -> tuple[Array, Array]:
        return taylor_coefficients(self.nu, self.alpha, self.dim)


def _log_peak(nu: Array, alpha: Array, dim: int) -> Array:
    """The log spectrum at zero for unit variance and lengthscale: one over a beta integral."""
    half = dim / (2 * alpha)
    constant = dim / 2 * math.log(4 * math.pi) + math.lgamma(dim / 2)
    beta = log_gamma(half) - log_gamma_ratio(nu / alpha, half)
    return constant + jnp.log(alpha) - half * jnp.log(2 * nu) - beta
