"""The Matérn family with a learnable smoothness, and its two elementary members."""

import math
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcov.core.parameters import Interval, checked, parameter
from jaxcov.kernels.markov import MarkovModel, matern_model
from jaxcov.kernels.radial import Profile, Radial, Stationary, mark_tested, with_series
from jaxcov.numerics.elementary import fast_log
from jaxcov.numerics.table import evaluator
from jaxcov.special.elementary import UNDERFLOW, gamma_fractions
from jaxcov.special.gamma import log_gamma_ratio
from jaxcov.special.matern import from_logit, matern_logit

SMOOTHNESS_RANGE = Interval(0.05, 1e3, "[]")
SLOPE_RANGE = Interval(SMOOTHNESS_RANGE.lower + 0.5, SMOOTHNESS_RANGE.upper + 0.5, "[]")

# In u = log r^2. At u = 20 the correlation has underflowed for every smoothness, whereas a rough
# field still varies at the smallest distance that a float can hold.
_LIMITS = (-math.inf, 20.0)


class Damped(Stationary):
    """A kernel with a smoothness `nu`, whose spectrum bends at `w^2 = 2 nu` as Matérn's does."""

    nu: Float[Array, ""] = parameter(SMOOTHNESS_RANGE, 1.5)

    @property
    def sigma(self) -> Float[Array, ""]:
        """The standard deviation."""
        return self.variance**0.5

    @property
    def alpha(self) -> Float[Array, ""]:
        """The spectral slope of `from_damping`, `nu + 1/2`."""
        return self.nu + 0.5

    @property
    def damping(self) -> Float[Array, "*d"]:
        """The damping rate of `from_damping`, `sqrt(2 nu) / lengthscale`."""
        return (2 * self.nu) ** 0.5 / self.lengthscale

    @property
    def smoothness_index(self) -> Array:
        return self.nu


class Matern(Damped, Radial):
    """`2^(1 - nu) / Gamma(nu) * x^nu K_nu(x)` with `x = sqrt(2 nu) r`, as in scikit-learn.

    The smoothness `nu`, from 0.05 to 1000, is learnable like any other parameter: the field has
    `ceil(nu) - 1` derivatives. Valid in any dimension `d`, where the spectrum is proportional to
    `(1 + w^2 / (2 nu))^-(nu + d/2)`. See Stein (1999), Interpolation of Spatial Data.

    >>> round(float(Matern(nu=1.5).covariance(1.0)), 12)
    0.483357724597
    >>> round(float(Matern.from_range(variance=1.0, range=2.0, nu=0.5).covariance(2.0)), 6)
    0.367879
    """

    tabulated: ClassVar[bool] = True
    tail_exponent = math.inf
    gaussian_mixture = True
    _tabulates_complement: ClassVar[bool] = True

    @classmethod
    def from_range(cls, variance: Any, range: Any, nu: Any) -> Self:
        """The kernel with `x = h / range`, as in gstat."""
        nu = checked("nu", nu, SMOOTHNESS_RANGE)
        return cls(variance=variance, lengthscale=(2 * nu) ** 0.5 * checked("range", range), nu=nu)

    @classmethod
    def from_damping(cls, sigma: Any, alpha: Any, damping: Any) -> Self:
        """The process of Lilly et al. (2017), with spectrum `A^2 / (omega^2 + damping^2)^alpha`.

        `sigma` is the standard deviation, and the slope `alpha` is `nu + 1/2`.
        """
        nu = checked("alpha", alpha, SLOPE_RANGE) - 0.5
        lengthscale = (2 * nu) ** 0.5 / checked("damping", damping)
        return cls(variance=checked("sigma", sigma) ** 2, lengthscale=lengthscale, nu=nu)

    @property
    def range(self) -> Float[Array, "*d"]:
        """The range of `from_range`."""
        return self.lengthscale / (2 * self.nu) ** 0.5

    def log_radial_spectrum(self, w: Array, dim: int) -> Array:
        return matern_log_spectrum(self.nu, w, dim)

    def prepare_correlation(self, size: int) -> Profile:
        return matern_profile(self.nu, size)

    def series_at_zero(self) -> tuple[Array, Array]:
        return matern_taylor(self.nu)


class HalfIntegerMatern(Radial):
    """`Matern` with a fixed `nu`, at which it is elementary, and Markov on a line."""

    nu: ClassVar[float]
    gaussian_mixture = True
    tail_exponent = math.inf

    @property
    def smoothness_index(self) -> float:
        return self.nu

    def log_radial_spectrum(self, w: Array, dim: int) -> Array:
        constant = math.lgamma(self.nu + dim / 2) - math.lgamma(self.nu)
        constant += dim / 2 * math.log(2 * math.pi / self.nu)
        return constant - (self.nu + dim / 2) * jnp.log1p(w * w / (2 * self.nu))

    def markov_model(self) -> MarkovModel:
        return matern_model(int(self.nu), self.variance, self.lengthscale)

    def _argument(self, r: Array) -> Array:
        return jnp.minimum(math.sqrt(2 * self.nu) * abs(jnp.asarray(r)), UNDERFLOW)


class Matern32(HalfIntegerMatern):
    """`(1 + x) exp(-x)` with `x = sqrt(3) r`: `Matern` at `nu = 3/2`. Valid in any dimension.

    >>> round(float(Matern32().covariance(1.0)), 12)
    0.483357724597
    """

    nu: ClassVar[float] = 1.5

    def correlation(self, r: Array) -> Array:
        x = self._argument(r)
        return (1 + x) * jnp.exp(-x)

    def correlation_complement(self, r: Array) -> Array:
        return gamma_fractions(2, self._argument(r))[-1]

    def series_at_zero(self) -> tuple[float, float]:
        return -3 / 2, math.inf


class Matern52(HalfIntegerMatern):
    """`(1 + x + x^2 / 3) exp(-x)` with `x = sqrt(5) r`: `Matern` at `nu = 5/2`. Any dimension.

    >>> round(float(Matern52().covariance(1.0)), 12)
    0.523994108832
    """

    nu: ClassVar[float] = 2.5

    def correlation(self, r: Array) -> Array:
        x = self._argument(r)
        return (1 + x + x * x / 3) * jnp.exp(-x)

    def correlation_complement(self, r: Array) -> Array:
        _, second, third = gamma_fractions(3, self._argument(r))
        return (second + 2 * third) / 3

    def series_at_zero(self) -> tuple[float, float]:
        return -5 / 6, 25 / 24


mark_tested(Matern32, Matern52)


def matern_profile(nu: Array, size: int) -> Profile:
    """The correlation at positive distances, from a table of its logit against `log r^2`."""
    logit = evaluator(matern_logit, nu, size, nu.dtype, _LIMITS)
    return lambda square: from_logit(logit(fast_log(square)))


def whole_matern_profile(nu: Array, size: int) -> Profile:
    """`matern_profile`, extended to zero distance."""
    return with_series(matern_profile(nu, size), matern_taylor(nu), nu.dtype)


def matern_taylor(nu: Array) -> tuple[Array, Array]:
    """The coefficients of `r^2` and `r^4` at zero, infinite where the field is too rough."""
    first = nu / jnp.where(nu > 1, nu - 1, 1)
    second = first * nu / jnp.where(nu > 2, nu - 2, 1)
    return jnp.where(nu > 1, -first / 2, -jnp.inf), jnp.where(nu > 2, second / 8, jnp.inf)


def matern_log_spectrum(nu: Array, w: Array, dim: int) -> Array:
    """The log spectrum for unit variance and lengthscale."""
    half = dim / 2
    constant = half * jnp.log(2 * math.pi / nu) + log_gamma_ratio(nu, jnp.full_like(nu, half))
    return constant - (nu + half) * jnp.log1p(w * w / (2 * nu))
