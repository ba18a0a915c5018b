"""The familiar radial families with elementary formulas and unbounded support."""

import math

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from jaxcov.core.parameters import Interval, parameter
from jaxcov.kernels.radial import Profile, Radial
from jaxcov.numerics.elementary import fast_log, fast_log1p
from jaxcov.special.bessel_k import log_kv

POWER_RANGE = Interval(0.0, 2.0, "(]")


class Exponential(Radial):
    """`exp(-r)`: the Matérn kernel at `nu = 1/2`. Valid in any dimension.

    >>> round(float(Exponential(lengthscale=2.0).covariance(2.0)), 6)
    0.367879
    """

    def _profile(self, size: int) -> Profile:
        return lambda square: _decay(jnp.sqrt(square))

    def _taylor(self) -> tuple[float]:
        return (-math.inf,)

    def log_radial_spectrum(self, w: Array, dim: int) -> Array:
        half = (dim + 1) / 2
        constant = dim * math.log(2) + (half - 1) * math.log(math.pi) + math.lgamma(half)
        return constant - half * jnp.log1p(w * w)


class SquaredExponential(Radial):
    """`exp(-r^2 / 2)`: the Matérn kernel as `nu` grows. Valid in any dimension."""

    def _profile(self, size: int) -> Profile:
        return lambda square: _decay(square / 2)

    def _taylor(self) -> tuple[float, float]:
        return -1 / 2, 1 / 8

    def log_radial_spectrum(self, w: Array, dim: int) -> Array:
        return (dim * math.log(2 * math.pi) - w * w) / 2


class PoweredExponential(Radial):
    """`exp(-r^power)`, `0 < power <= 2`. Valid in any dimension."""

    power: Float[Array, ""] = parameter(POWER_RANGE, 1.0)

    def _profile(self, size: int) -> Profile:
        return lambda square: _decay(_powered(square, self.power))

    def _taylor(self) -> tuple[Array, Array]:
        return _if_smooth(self.power, -1.0, 1 / 2)


class RationalQuadratic(Radial):
    """`(1 + r^2 / (2 alpha))^-alpha`, `alpha > 0`, as in scikit-learn. Valid in any dimension."""

    alpha: Float[Array, ""] = parameter(default=1.0)

    def _profile(self, size: int) -> Profile:
        return lambda square: _decay(self.alpha * fast_log1p(square / (2 * self.alpha)))

    def _taylor(self) -> tuple[float, Array]:
        return -1 / 2, (1 + 1 / self.alpha) / 8

    def log_radial_spectrum(self, w: Array, dim: int) -> Array:
        # The Fourier dual of the Matérn kernel. At zero it is finite only for a positive order.
        order, x = self.alpha - dim / 2, jnp.sqrt(2 * self.alpha) * jnp.where(w == 0, 1, w)
        at_zero = jnp.where(order > 0, gammaln(jnp.where(order > 0, order, 1)), jnp.inf)
        away = math.log(2) + order * jnp.log(x / 2) + log_kv(order, x)
        constant = dim / 2 * jnp.log(2 * math.pi * self.alpha) - gammaln(self.alpha)
        return constant + jnp.where(w == 0, at_zero, away)


class GeneralizedCauchy(Radial):
    """`(1 + r^power)^(-decay / power)`, `0 < power <= 2`, `decay > 0`. Valid in any dimension.

    `power` sets the roughness and `decay` the tail `r^-decay`, each on its own
    (Gneiting & Schlather 2004).
    """

    power: Float[Array, ""] = parameter(POWER_RANGE, 1.0)
    decay: Float[Array, ""] = parameter(default=2.0)

    def _profile(self, size: int) -> Profile:
        exponent = self.decay / self.power
        return lambda square: _decay(exponent * fast_log1p(_powered(square, self.power)))

    def _taylor(self) -> tuple[Array, Array]:
        return _if_smooth(self.power, -self.decay / 2, self.decay * (self.decay + 2) / 8)


def _decay(exponent: Array) -> tuple[Array, Array]:
    return jnp.exp(-exponent), -jnp.expm1(-exponent)


def _powered(square: Array, power: Array) -> Array:
    return jnp.exp(power / 2 * fast_log(square))


def _if_smooth(power: Array, second: Array | float, fourth: Array | float) -> tuple[Array, Array]:
    return jnp.where(power == 2, second, -jnp.inf), jnp.where(power == 2, fourth, jnp.inf)
