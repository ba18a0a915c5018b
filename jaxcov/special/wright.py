"""Wright's function on the negative axis, which gives the law behind the Mittag-Leffler function.

`W(x)`, the sum of `(-x)^k / (k! Gamma(b - alpha k))`, is `1 / (2 pi i)` times the integral of
`exp(s - x s^alpha) s^-b` round the negative axis (DLMF 10.46). The series cancels at large `x`. The
integral does not, on a hyperbola through its saddle point.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcov.core.promotion import jit
from jaxcov.numerics.mellin import trapezoid_rule
from jaxcov.numerics.xla.blocked import map_blocks
from jaxcov.special.gamma import log_gamma

# By bits of precision: the nodes on the upper half of the contour.
_NODES = {32: 48, 64: 104}
# The integrand decays in all directions between the vertical and 45 degrees to its left. Halfway,
# the trapezoid rule on a hyperbola converges fastest.
_TILT = math.pi / 8
# The contour's length in widths of the saddle, over which the slowest integrand falls by exp(-40).
_LENGTH = 256.0
_BISECTIONS = 64
# Integrals handled at once: their intermediates stay in cache.
_BLOCK = 256


@jit
def log_wright(alpha: Array, b: Array, x: Array) -> Array:
    """`log W(x)` for `0 < alpha <= 1`, `b >= 0` and `x >= 0`, but not `alpha = 1` with `b = 0`."""
    arrays = jnp.broadcast_arrays(alpha, b, x)
    columns = tuple(array.reshape(-1, 1) for array in arrays)
    return map_blocks(lambda rows: _log_integral(*rows), columns, _BLOCK).reshape(arrays[0].shape)


def _log_integral(alpha: Array, b: Array, x: Float[Array, "n 1"]) -> Float[Array, "n 1"]:
    info = jnp.finfo(x.dtype)
    log_vertex, exists = _saddle(*lax.stop_gradient((alpha, b, x)))
    x = jnp.where(exists, x, 0)
    vertex, pull = jnp.exp(log_vertex), x * jnp.exp(alpha * log_vertex)
    level = -vertex * (x * jnp.exp((alpha - 1) * log_vertex) - 1) + (1 - b) * log_vertex
    curvature = alpha * (1 - alpha) * pull + b + 1
    # Beyond this curvature the exponent loses more to rounding than Laplace's method omits.
    is_sharp = curvature > float(info.eps) ** -0.5
    size = lax.stop_gradient(2 * lax.rsqrt(curvature))
    span = jnp.asarray(math.log(_LENGTH), x.dtype)
    step, weights = trapezoid_rule(
        0, size, -math.sin(_TILT), math.cos(_TILT), span, _NODES[info.bits]
    )
    step = jnp.where(is_sharp, 0, step)
    log_ratio = jnp.log1p(step)  # The nodes are at s = vertex (1 + step).

    # With b and x small the integral nearly vanishes, but its integrand does not. So the integrand
    # of alpha = 1 is subtracted, whose integral is (1 - x)^(b - 1) / Gamma(b).
    subtract = (b < 1) & (x < 0.5)
    x_low, b_low, log_low = (jnp.where(subtract, value, 0) for value in (x, b, log_vertex))
    s = jnp.exp(log_low) * (1 + step)
    excess = -x_low * s * jnp.expm1((alpha - 1) * (log_low + log_ratio))
    less = jnp.exp((1 - x_low) * s + (1 - b_low) * log_low - b_low * log_ratio) * jnp.expm1(excess)
    closed = b_low * jnp.exp((b_low - 1) * jnp.log1p(-x_low) - log_gamma(b_low + 1))

    whole = jnp.exp(vertex * step - pull * jnp.expm1(alpha * log_ratio) - b * log_ratio)
    sums = (weights * jnp.where(subtract, less, whole)).real.sum(axis=1, keepdims=True)
    sums = jnp.where(is_sharp, lax.rsqrt(2 * math.pi * curvature), sums)
    sums += jnp.where(subtract, closed, 0)
    exists &= sums != 0
    value = jnp.log(jnp.where(exists, sums, 1)) + jnp.where(subtract, 0, level)
    return jnp.where(exists, value, -jnp.inf)


def _saddle(alpha: Array, b: Array, x: Array) -> tuple[Array, Array]:
    """The log of the saddle point, and whether floats can hold it. If not, `W` is zero.

    The integrand is first divided by `s`, to keep the contour off a weak branch point.
    """

    def is_beyond(log_s: Array) -> Array:
        return alpha * x * jnp.exp((alpha - 1) * log_s) + (b + 1) * jnp.exp(-log_s) < 1

    def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        low, span = state
        return jnp.where(is_beyond(low + span / 2), low, low + span / 2), span / 2

    highest = jnp.full_like(x, 0.9 * math.log(jnp.finfo(x.dtype).max))
    exists = is_beyond(highest)
    found = lax.fori_loop(0, _BISECTIONS, halve, (jnp.zeros_like(x), highest))[0]
    return jnp.where(exists, found, jnp.log1p(b) + 1), exists
