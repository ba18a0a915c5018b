"""Variants of the Matérn process whose spectrum is zero or infinite at zero frequency.

They are the examples of Lilly et al. (2017), Appendix C, which show that diffusiveness and memory
vary independently. All are processes of time, with `w = lengthscale * omega`.
"""

import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxcov.core.parameters import REAL, Interval, checked, parameter, with_parameters
from jaxcov.kernels.base import guarded
from jaxcov.kernels.families.matern import SMOOTHNESS_RANGE, Damped, matern_profile, matern_taylor
from jaxcov.kernels.families.oscillatory import Spinning
from jaxcov.kernels.radial import Profile, Radial, Stationary
from jaxcov.kernels.spectral import Spectral
from jaxcov.numerics.tiles import PairFunction
from jaxcov.special.gamma import log_gamma, log_gamma_ratio

_MEMORY_RANGE = Interval(0.0, 0.5, "[)")


class _Damped(Damped):
    """The family's members are processes of time."""

    max_dim = 1


class SubdiffusiveMatern(_Damped, Radial):
    """The kernel with spectrum `w^2 (1 + w^2 / (2 nu))^-(nu + 3/2)`: a Matérn's derivative.

    Its memory is short and its diffusivity zero, so particles with this velocity stay near their
    start. `nu`, from 0.05 to 1000, is the smoothness.

    >>> round(float(SubdiffusiveMatern(nu=0.5).covariance(2.0)), 6)  # (1 - h) exp(-h)
    -0.135335
    """

    tail_exponent = math.inf

    @classmethod
    def from_damping(cls, sigma: Any, alpha: Any, damping: Any) -> Self:
        """The process with spectrum proportional to `omega^2 / (omega^2 + damping^2)^alpha`."""
        return cls(**_scales(sigma, damping, "alpha - 3/2", checked("alpha", alpha) - 1.5))

    @property
    def alpha(self) -> Float[Array, ""]:
        """The exponent of `from_damping`."""
        return self.nu + 1.5

    def log_radial_spectrum(self, w: Array, dim: int) -> Array:
        return _log_density(w, -1.0, self.nu, 2 * self.nu)

    def prepare_correlation(self, size: int) -> Profile:
        # Partial fractions give (2 nu + 1) M(nu) - 2 nu M(nu + 1), at the same damping. That
        # cancels for large nu, where the recurrence of Bessel functions turns it into
        # M(nu) - nu r^2 M(nu - 1) / (nu - 1).
        nu, is_large = self.nu, self.nu > 2
        order = jnp.where(is_large, nu - 1, nu + 1)
        own, other = matern_profile(nu, size), matern_profile(order, size)

        def profile(square: Array) -> tuple[Array, Array]:
            stretched = square * (nu / order)
            (a, a_drop), (b, b_drop) = own(square), other(stretched)
            dip = jnp.where(b > 0, stretched, 0) * b
            return (
                a + jnp.where(is_large, -dip, 2 * nu * (a - b)),
                a_drop + jnp.where(is_large, dip, 2 * nu * (a_drop - b_drop)),
            )

        return profile

    def series_at_zero(self) -> tuple[Array, Array]:
        second, fourth = matern_taylor(self.nu)
        return 3 * second, 5 * fourth


class SuperdiffusiveMatern(_Damped, Radial):
    """The kernel with spectrum `|w|^(-2 beta) (1 + w^2 / (2 nu))^-(nu + 1/2 - beta)`.

    For `0 < beta < 1/2` its covariance falls like `h^-(1 - 2 beta)`, so its memory is long and its
    diffusivity infinite; `beta = 0` gives `Matern`. `nu`, from 0.05 to 1000, is the smoothness.
    `FrequencyShifted` moves the singularity off zero, which leaves long memory with a finite
    diffusivity.

    >>> float(SuperdiffusiveMatern(nu=0.5, beta=0.25).spectral_density(0.0))
    inf
    """

    beta: Float[Array, ""] = parameter(_MEMORY_RANGE, 0.25)

    @classmethod
    def from_damping(cls, sigma: Any, alpha: Any, damping: Any, beta: Any) -> Self:
        """The process with spectrum like `|omega|^(-2 beta) / (omega^2 + damping^2)^alpha`."""
        nu = checked("alpha", alpha) + checked("beta", beta, _MEMORY_RANGE) - 0.5
        return cls(**_scales(sigma, damping, "alpha + beta - 1/2", nu), beta=beta)

    @property
    def alpha(self) -> Float[Array, ""]:
        """The exponent of `from_damping`."""
        return self.nu + 0.5 - self.beta

    @property
    def tail_exponent(self) -> Float[Array, ""]:
        """The `mu` of `C(h) ~ |h|^-mu`."""
        return _tail_exponent(self.beta)

    def log_radial_spectrum(self, w: Array, dim: int) -> Array:
        return _log_density(w, self.beta, self.nu, 2 * self.nu)

    def prepare_correlation(self, size: int) -> Profile:
        return _power_matern(self.beta, self.alpha, 2 * self.nu, dim=1).prepare_correlation(size)

    def series_at_zero(self) -> tuple[Array, Array]:
        return _taylor(self.beta, self.nu, 2 * self.nu, dim=1)


class OscillatorySubdiffusiveMatern(Spinning, _Damped):
    """The complex kernel with spectrum `w^2 |v|^(-2 beta) (1 + v^2 / (2 nu))^-(nu + 3/2 - beta)`.

    Here `v = lengthscale * (omega - spin)`. The spectrum is zero at zero and, for
    `0 < beta < 1/2`, infinite at `spin`: the process is subdiffusive and has long memory. `nu`,
    from 0.05 to 1000, is the smoothness.

    >>> float(OscillatorySubdiffusiveMatern(spin=2.0).spectral_density(0.0))
    0.0
    """

    beta: Float[Array, ""] = parameter(_MEMORY_RANGE, 0.25)
    spin: Float[Array, ""] = parameter(REAL, 1.0, unit="frequency")

    @classmethod
    def from_damping(cls, sigma: Any, alpha: Any, damping: Any, beta: Any, spin: Any) -> Self:
        """The process with spectrum like `omega^2 |u|^(-2 beta) / (u^2 + damping^2)^alpha`.

        Here `u = omega - spin`.
        """
        nu = checked("alpha", alpha) + checked("beta", beta, _MEMORY_RANGE) - 1.5
        return cls(**_scales(sigma, damping, "alpha + beta - 3/2", nu), beta=beta, spin=spin)

    @property
    def alpha(self) -> Float[Array, ""]:
        """The exponent of `from_damping`."""
        return self.nu + 1.5 - self.beta

    @property
    def tail_exponent(self) -> Float[Array, ""]:
        """The `mu` of `|C(h)| ~ |h|^-mu`."""
        return _tail_exponent(self.beta) + 2 * (self.spin == 0)

    @property
    def envelope(self) -> Stationary:
        return with_parameters(_Envelope(), vars(self))


class _Envelope(_Damped):
    """`OscillatorySubdiffusiveMatern` moved back by its spin: `(v + s)^2` times an even `S(v)`."""

    beta: Float[Array, ""] = parameter(_MEMORY_RANGE, 0.25)
    spin: Float[Array, ""] = parameter(REAL, 1.0)

    complex_valued = True

    def _spin_and_moment(self) -> tuple[Array, Array]:
        """The scaled spin `s`, and the mean of `v^2` under the spectrum `S`."""
        return self.spin * self.lengthscale.reshape(()), 1 - 2 * self.beta

    @guarded
    def pairwise(self, size: int, dtype: DTypeLike) -> PairFunction:
        # The even terms s^2 S and v^2 S are spectra themselves. The sine transform of the odd
        # term 2 s v S is r times the radial transform of S in three dimensions.
        (s, spread), alpha = self._spin_and_moment(), self.nu + 1.5 - self.beta
        plain, steep, odd = (
            _power_matern(self.beta - order, alpha, 2 * self.nu, dim)._profile(size)
            for order, dim in ((0, 1), (1, 1), (0, 3))
        )

        def covariance(x1: Array, x2: Array) -> Array:
            r = (x1[..., 0] - x2[..., 0]) / self.lengthscale.reshape(())
            even = s * s * plain(r * r)[0] + spread * steep(r * r)[0]
            value = jax.lax.complex(even, 2 * s * spread * r * odd(r * r)[0])
            return self.variance / (s * s + spread) * value

        return covariance

    def log_vector_spectrum(self, omega: Float[Array, "m 1"]) -> Array:
        (s, spread), length = self._spin_and_moment(), self.lengthscale.reshape(())
        w = (omega[:, 0] + self.spin) * length
        level = jnp.log(self.variance * length / (s * s + spread))
        away = jnp.log(jnp.where(w == 0, 1, w * w)) + level
        even = _log_density(omega[:, 0] * length, self.beta, self.nu + 1, 2 * self.nu)
        return jnp.where(w == 0, -jnp.inf, away + even)


class _PowerMatern(Spectral):
    """The spectrum `w^(-2 beta) (1 + w^2 / bend)^-alpha`, for its numerical transform."""

    beta: Float[Array, ""] = parameter(REAL, 0.0)
    alpha: Float[Array, ""] = parameter(default=2.0)
    bend: Float[Array, ""] = parameter(default=1.0)

    def spectrum(self, w: Array) -> Array:
        return jnp.exp(-2 * self.beta * jnp.log(w) - self.alpha * jnp.log1p(w * w / self.bend))

    @property
    def _power_at_zero(self) -> Array:
        return -2 * self.beta

    def series_at_zero(self) -> tuple[Array, Array]:
        return _taylor(self.beta, self.alpha + self.beta - self.dim / 2, self.bend, self.dim)


def _power_matern(beta: Array, alpha: Array, bend: Array, dim: int) -> _PowerMatern:
    # Built abstractly, so that no check runs on values that are only placeholders.
    shape = eqx.filter_eval_shape(lambda one: _PowerMatern(variance=one, dim=dim), jnp.ones(()))
    unit = jnp.ones_like(alpha)
    values = {"variance": unit, "lengthscale": unit, "beta": beta, "alpha": alpha, "bend": bend}
    return with_parameters(shape, values)


def _taylor(beta: Array, nu: Array, bend: Array, dim: int) -> tuple[Array, Array]:
    """The coefficients of `r^2` and `r^4`, from the moments of the beta-prime `w^2 / bend`."""
    low = dim / 2 - beta
    second = bend * low / jnp.where(nu > 1, nu - 1, 1)
    fourth = second * bend * (low + 1) / jnp.where(nu > 2, nu - 2, 1)
    return (
        jnp.where(nu > 1, -second / (2 * dim), -jnp.inf),
        jnp.where(nu > 2, fourth / (8 * dim * (dim + 2)), jnp.inf),
    )


def _log_density(w: Array, beta: Array | float, nu: Array, bend: Array) -> Array:
    """The log of `|w|^(-2 beta) (1 + w^2 / bend)^(beta - nu - 1/2)`, scaled to unit variance."""
    low, square = jnp.asarray(0.5 - beta, w.dtype), w * w / bend
    level = math.log(2 * math.pi) - jnp.log(bend) / 2 + log_gamma_ratio(nu, low) - log_gamma(low)
    at_zero = jnp.where(beta == 0, 0, jnp.where(beta > 0, jnp.inf, -jnp.inf))
    power = jnp.where(w == 0, at_zero, -beta * jnp.log(jnp.where(w == 0, 1, square)))
    return level + power - (nu + low) * jnp.log1p(square)


def _tail_exponent(beta: Array) -> Array:
    return jnp.where(beta == 0, jnp.inf, 1 - 2 * beta)


def _scales(sigma: Any, damping: Any, formula: str, nu: Any) -> dict[str, Any]:
    nu = checked(formula, nu, SMOOTHNESS_RANGE)
    lengthscale = (2 * nu) ** 0.5 / checked("damping", damping)
    return {"variance": checked("sigma", sigma) ** 2, "lengthscale": lengthscale, "nu": nu}
