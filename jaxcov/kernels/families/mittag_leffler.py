"""The Mittag-Leffler family."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcov.core.parameters import Interval, parameter
from jaxcov.kernels.radial import Profile, Radial
from jaxcov.numerics.elementary import fast_log
from jaxcov.special.gamma import log_gamma_ratio
from jaxcov.special.mittag_leffler import mittag_leffler_profile


class MittagLeffler(Radial):
    """`Gamma(beta) E_{alpha,beta}(-r^power)`. Valid in any dimension.

    It needs `0 < alpha <= 1`, `beta >= alpha` and `0 < power <= 2`. `power` sets the roughness.
    The tail is `r^-power` for `beta > alpha` and `r^(-2 power)` for `beta = alpha < 1`, and
    `alpha = beta = 1` gives `exp(-r^power)`. See Ma, "Mittag-Leffler vector random fields with
    Mittag-Leffler direct and cross covariance functions".

    >>> round(float(MittagLeffler(alpha=0.5, beta=1.0, power=1.0).covariance(2.0)), 6)
    0.255396
    """

    alpha: Float[Array, ""] = parameter(Interval(0.0, 1.0, "(]"), 0.5)
    beta: Float[Array, ""] = parameter(default=1.0, at_least="alpha")
    power: Float[Array, ""] = parameter(Interval(0.0, 2.0, "(]"), 1.0)

    gaussian_mixture = True

    def prepare_correlation(self, size: int) -> Profile:
        profile = mittag_leffler_profile(self.alpha, self.beta, size)
        return lambda square: profile(jnp.exp(self.power / 2 * fast_log(square)))

    def series_at_zero(self) -> tuple[Array, Array]:
        second, fourth = jnp.exp(
            -log_gamma_ratio(self.beta, jnp.stack([self.alpha, 2 * self.alpha]))
        )
        smooth = self.power == 2
        return jnp.where(smooth, -second, -jnp.inf), jnp.where(smooth, fourth, jnp.inf)

    @property
    def smoothness_index(self) -> Array:
        return jnp.where(self.power == 2, jnp.inf, self.power / 2)

    @property
    def tail_exponent(self) -> Array:
        faster = jnp.where(self.alpha == 1, jnp.inf, 2 * self.power)
        return jnp.where(self.beta == self.alpha, faster, self.power)
