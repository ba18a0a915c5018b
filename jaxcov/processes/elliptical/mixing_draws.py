"""Draws of the Mittag-Leffler field's mixing variable `U`, a priori and given data."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcov.core.promotion import custom_jvp
from jaxcov.special.gamma import log_gamma_ratio
from jaxcov.special.mixing_integral import log_mixing_integral

# A rule for the distribution function of Kanter's angle, whose density is smooth.
_QUADRATURE = np.polynomial.legendre.leggauss(48)

# By bits of precision: the shape of the gamma variable that smooths the law of U given data. It
# multiplies the kurtosis of a predictive draw by 1 + 1 / shape, and leaves its variance alone.
_SMOOTHING = {32: 2e3, 64: 2e4}
# Cells of that law's table. They crowd towards both ends, where its narrow features lie.
_CELLS = 1024
# The table leaves out a probability of at most exp(-16) = 1e-7 on each side, by Chernoff's bound
# at the best of these powers of U.
_LOG_TAIL = 16.0
_POWERS = 2.0 ** np.arange(-2, 10.5, 0.5)


def draw_log_mixing(key: PRNGKeyArray, alpha: Array, beta: Array, shape: tuple[int, ...]) -> Array:
    """Exact draws of `log U`, differentiable in `alpha` and `beta`.

    `U = w(phi) G^(1 - alpha) B^alpha`, with `G ~ Gamma(2 - alpha)`, `B ~ Beta(alpha, beta - alpha)`
    and a density of `phi` proportional to `w`: Kanter's (1975) form of a stable variable, biased
    by size, times a beta variable.
    """
    angle_key, gamma_key = jax.random.split(key)
    angle = _reparameterised(alpha, _draw_angle(angle_key, lax.stop_gradient(alpha), shape))
    gap = beta - alpha
    orders = jnp.stack([2 - alpha, alpha, jnp.where(gap > 0, gap, 1)])
    logs = jax.random.loggamma(gamma_key, orders, (*shape, 3), alpha.dtype)
    log_beta = jnp.where(gap > 0, -jax.nn.softplus(logs[..., 2] - logs[..., 1]), 0)
    return _log_kanter(alpha, angle) + (1 - alpha) * logs[..., 0] + alpha * log_beta


def draw_log_mixing_given(
    key: PRNGKeyArray,
    alpha: Array,
    beta: Array,
    k: Float[Array, " r"],
    log_y: Float[Array, " r"],
    draws: int,
) -> Float[Array, "draws r"]:
    """Draws of `log U` under the weight `U^-k exp(-y / U)`, by inverting a table of its law.

    That law may be close to an atom, and has no closed-form density. Its product with a narrow
    gamma variable of mean 1 has a smooth one, given by the same integral as the field's density.
    """
    dtype = log_y.dtype
    smoothing = jnp.asarray(_SMOOTHING[jnp.finfo(dtype).bits], dtype)
    powers = np.outer([-1, 1], _POWERS).astype(dtype)
    fractions = np.sin(np.linspace(0, np.pi / 2, _CELLS + 1, dtype=dtype)) ** 2

    def replicate(row: tuple[Array, Array, Array]) -> Array:
        k, log_y, uniform = row
        integrals = log_mixing_integral(alpha, beta, k - np.append(powers, dtype.type(0)), log_y)
        cumulants = integrals[:-1].reshape(powers.shape) - integrals[-1]
        cumulants += log_gamma_ratio(smoothing, jnp.asarray(powers)) - powers * jnp.log(smoothing)
        below, above = lax.stop_gradient(((cumulants + _LOG_TAIL) / abs(powers)).min(axis=1))
        x = (below + above) * fractions - below
        shifted = jnp.logaddexp(log_y, jnp.log(smoothing) + x)
        density = jax.nn.softmax(
            smoothing * x + log_mixing_integral(alpha, beta, k + smoothing, shifted)
        )
        masses = (density[1:] + density[:-1]) * jnp.diff(x)
        cumulative = jnp.cumsum(jnp.pad(masses, (1, 0)))
        return jnp.interp(uniform, cumulative / cumulative[-1], x)

    return lax.map(replicate, (k, log_y, jax.random.uniform(key, (len(k), draws), dtype))).T


def _log_kanter(alpha: Array, angle: Array) -> Array:
    """The logarithm of `w = sin(phi) / (sin(alpha phi)^alpha sin((1 - alpha) phi)^(1 - alpha))`."""
    rest = jnp.where(alpha < 1, 1 - alpha, 1)
    return (
        jnp.log(jnp.sin(angle))
        - alpha * jnp.log(jnp.sin(alpha * angle))
        - (1 - alpha) * jnp.log(jnp.sin(rest * angle))
    )


def _draw_angle(key: PRNGKeyArray, alpha: Array, shape: tuple[int, ...]) -> Array:
    """Rejection from a uniform angle, which succeeds at least 2 / pi of the time."""
    eps = float(jnp.finfo(alpha.dtype).eps)
    log_peak = _log_kanter(alpha, jnp.asarray(eps, alpha.dtype))

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, angle, pending = state
        key, fresh = jax.random.split(key)
        position, height = jax.random.uniform(fresh, (2, *shape), alpha.dtype, eps, 1 - eps)
        angle = jnp.where(pending, math.pi * position, angle)
        # An invalid alpha gives NaN, which compares as accepted, so the loop always ends.
        return key, angle, pending & (jnp.log(height) > _log_kanter(alpha, angle) - log_peak)

    start = key, jnp.ones(shape, alpha.dtype), jnp.ones(shape, bool)
    return lax.while_loop(lambda state: state[2].any(), attempt, start)[1]


@custom_jvp
def _reparameterised(alpha: Array, angle: Array) -> Array:
    """`angle`, with the implicit reparameterisation gradient, which holds its quantile fixed."""
    return angle


@_reparameterised.defjvp
def _reparameterised_jvp(
    primals: tuple[Array, Array], steps: tuple[Array, Array]
) -> tuple[Array, Array]:
    alpha, angle = primals[0], _reparameterised(*primals)
    nodes, weights = (np.asarray(array, alpha.dtype) for array in _QUADRATURE)

    def integral(alpha: Array, end: Array) -> Array:
        values = jnp.exp(_log_kanter(alpha, end[..., None] * (1 + nodes) / 2))
        return end / 2 * jnp.sum(weights * values, axis=-1)

    whole = jnp.asarray(math.pi, alpha.dtype)
    shift = jax.jacfwd(lambda a: integral(a, angle) / integral(a, whole))(alpha)
    density = jnp.exp(_log_kanter(alpha, angle)) / integral(alpha, whole)
    return angle, -shift / density * steps[0]
