"""The familiar radial families with elementary formulas and unbounded support.

But for one Markov model they use public names only, so any can be copied to start a new family.
"""

import math

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from jaxcov.core.parameters import Interval, parameter
from jaxcov.kernels.markov import MarkovModel, matern_model
from jaxcov.kernels.radial import Radial, mark_tested
from jaxcov.special import fast_log1p, fast_power, log_kv


class Exponential(Radial):
    """`exp(-r)`: the Matérn kernel at `nu = 1/2`. Valid in any dimension.

    >>> round(float(Exponential(lengthscale=2.0).covariance(2.0)), 6)
    0.367879
    """

    smoothness_index = 0.5
    tail_exponent = math.inf
    gaussian_mixture = True

    def correlation(self, r: Array) -> Array:
        return jnp.exp(-abs(jnp.asarray(r)))

    def correlation_complement(self, r: Array) -> Array:
        return -jnp.expm1(-r)

    def series_at_zero(self) -> tuple[float]:
        return (-math.inf,)

    def log_radial_spectrum(self, w: Array, dim: int) -> Array:
        half = (dim + 1) / 2
        constant = dim * math.log(2) + (half - 1) * math.log(math.pi) + math.lgamma(half)
        return constant - half * jnp.log1p(w * w)

    def markov_model(self) -> MarkovModel:
        return matern_model(0, self.variance, self.lengthscale)


class SquaredExponential(Radial):
    """`exp(-r^2 / 2)`: the Matérn kernel as `nu` grows. Valid in any dimension."""

    smoothness_index = math.inf
    tail_exponent = math.inf
    gaussian_mixture = True

    def correlation(self, r: Array) -> Array:
        return jnp.exp(-(jnp.asarray(r) ** 2) / 2)

    def correlation_complement(self, r: Array) -> Array:
        return -jnp.expm1(-(r**2) / 2)

    def series_at_zero(self) -> tuple[float, float]:
        return -1 / 2, 1 / 8

    def log_radial_spectrum(self, w: Array, dim: int) -> Array:
        return (dim * math.log(2 * math.pi) - w * w) / 2


class PoweredExponential(Radial):
    """`exp(-r^power)`, `0 < power <= 2`. Valid in any dimension."""

    power: Float[Array, ""] = parameter(Interval(0.0, 2.0, "(]"), 1.0)

    tail_exponent = math.inf
    gaussian_mixture = True

    def correlation(self, r: Array) -> Array:
        return jnp.exp(-fast_power(jnp.asarray(r) ** 2, self.power / 2))

    def correlation_complement(self, r: Array) -> Array:
        return -jnp.expm1(-fast_power(r**2, self.power / 2))

    def series_at_zero(self) -> tuple[Array, Array]:
        smooth = self.power == 2
        return jnp.where(smooth, -1.0, -jnp.inf), jnp.where(smooth, 1 / 2, jnp.inf)

    @property
    def smoothness_index(self) -> Array:
        return jnp.where(self.power == 2, jnp.inf, self.power / 2)


class RationalQuadratic(Radial):
    """`(1 + r^2 / (2 alpha))^-alpha`, `alpha > 0`, as in scikit-learn. Valid in any dimension."""

    alpha: Float[Array, ""] = parameter(default=1.0)

    smoothness_index = math.inf
    gaussian_mixture = True

    def correlation(self, r: Array) -> Array:
        return jnp.exp(self._log_correlation(r))

    def correlation_complement(self, r: Array) -> Array:
        return -jnp.expm1(self._log_correlation(r))

    def _log_correlation(self, r: Array) -> Array:
        return -self.alpha * fast_log1p(jnp.asarray(r) ** 2 / (2 * self.alpha))

    def series_at_zero(self) -> tuple[float, Array]:
        return -1 / 2, (1 + 1 / self.alpha) / 8

    def log_radial_spectrum(self, w: Array, dim: int) -> Array:
        # The Fourier dual of the Matérn kernel. At zero it is finite only for a positive order.
        order, x = self.alpha - dim / 2, jnp.sqrt(2 * self.alpha) * jnp.where(w == 0, 1, w)
        at_zero = jnp.where(order > 0, gammaln(jnp.where(order > 0, order, 1)), jnp.inf)
        away = math.log(2) + order * jnp.log(x / 2) + log_kv(order, x)
        constant = dim / 2 * jnp.log(2 * math.pi * self.alpha) - gammaln(self.alpha)
        return constant + jnp.where(w == 0, at_zero, away)

    @property
    def tail_exponent(self) -> Array:
        return 2 * self.alpha


class GeneralizedCauchy(Radial):
    """`(1 + r^power)^(-decay / power)`, `0 < power <= 2`, `decay > 0`. Valid in any dimension.

    `power` sets the roughness and `decay` the tail `r^-decay`, each on its own
    (Gneiting & Schlather 2004).
    """

    power: Float[Array, ""] = parameter(Interval(0.0, 2.0, "(]"), 1.0)
    decay: Float[Array, ""] = parameter(default=2.0)

    gaussian_mixture = True

    def correlation(self, r: Array) -> Array:
        return jnp.exp(self._log_correlation(r))

    def correlation_complement(self, r: Array) -> Array:
        return -jnp.expm1(self._log_correlation(r))

    def _log_correlation(self, r: Array) -> Array:
        powered = fast_power(jnp.asarray(r) ** 2, self.power / 2)
        return -self.decay / self.power * fast_log1p(powered)

    def series_at_zero(self) -> tuple[Array, Array]:
        smooth, fourth = self.power == 2, self.decay * (self.decay + 2) / 8
        return jnp.where(smooth, -self.decay / 2, -jnp.inf), jnp.where(smooth, fourth, jnp.inf)

    @property
    def smoothness_index(self) -> Array:
        return jnp.where(self.power == 2, jnp.inf, self.power / 2)

    @property
    def tail_exponent(self) -> Array:
        return self.decay


mark_tested(
    Exponential, SquaredExponential, PoweredExponential, RationalQuadratic, GeneralizedCauchy
)
