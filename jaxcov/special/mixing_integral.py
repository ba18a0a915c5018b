"""The integral behind the density of the Mittag-Leffler random field.

Let `U` have the Laplace transform `Gamma(beta) E_{alpha,beta}(-x)`, and so the moments
`M(t) = Gamma(1 + t) Gamma(beta) / Gamma(beta + alpha t)`. The mean of `U^-k exp(-y / U)` is
`1 / (2 pi i)` times the integral of `Gamma(s) y^-s M(s - k)` up a line to the right of its poles.

The residue of `M` at -1 vanishes as `beta` nears `alpha`, and the integral then cancels. So `M` is
split into two positive parts that keep their poles: `(beta - alpha) / beta` times
`Gamma(1 + t) Gamma(beta + 1) / Gamma(beta + 1 + alpha t)`, and `alpha / beta` times the same with
`Gamma(2 + t)`. Each is integrated through its own saddle point.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcov.core.promotion import custom_jvp, jit
from jaxcov.numerics.mellin import trapezoid_rule
from jaxcov.numerics.xla.blocked import map_blocks
from jaxcov.special.complex_gamma import complex_exp, complex_expm1, log_gamma_step
from jaxcov.special.gamma import log_gamma

# By bits of precision: the nodes on the upper half of a contour.
_NODES = {32: 48, 64: 112}
# The integrand decays in all directions between the vertical and 45 degrees to its left. Halfway,
# the trapezoid rule on a hyperbola converges fastest.
_TILT = math.pi / 8
_BISECTIONS = 40
# The least logarithm of the distance from a saddle to a pole, which is about 1 / |log y| or more.
_LOG_LEAST_CLEARANCE = -8.0
# Closer than this / sqrt(|k| + 1) to the Gaussian case, alpha = beta = 1, that case's integrand is
# subtracted and integrated in closed form.
_NEARLY_GAUSSIAN = 0.02
# Integrals handled at once: their intermediates stay in cache.
_BLOCK = 32


@jit
def log_mixing_integral(
    alpha: Float[Array, ""], beta: Float[Array, ""], k: Array, log_y: Array
) -> Array:
    """`log E[U^-k exp(-y / U)]` for any real, fixed `k`, `0 < alpha <= 1` and `beta >= alpha`."""
    k, log_y = jnp.broadcast_arrays(lax.stop_gradient(k), log_y)
    return _in_blocks(alpha, beta, k.reshape(-1, 1), log_y.reshape(-1, 1)).reshape(k.shape)


@custom_jvp
def _in_blocks(alpha: Array, beta: Array, k: Array, log_y: Array) -> Array:
    return map_blocks(lambda rows: _log_integral(alpha, beta, *rows), (k, log_y), _BLOCK)


@_in_blocks.defjvp
def _in_blocks_jvp(primals: tuple[Array, ...], steps: tuple[Array, ...]) -> tuple[Array, Array]:
    # Three forward derivatives in one pass compile in half the time of a backward pass.
    alpha, beta, k, log_y = primals

    def with_slopes(rows: tuple[Array, Array]) -> tuple[Array, Array]:
        def moved(shifts: Array) -> tuple[Array, Array]:
            value = _log_integral(alpha + shifts[0], beta + shifts[1], rows[0], rows[1] + shifts[2])
            return value, value

        return jax.jacfwd(moved, has_aux=True)(jnp.zeros(3, log_y.dtype))

    slopes, value = map_blocks(with_slopes, (k, log_y), _BLOCK)
    return value, slopes[:, 0] * steps[0] + slopes[:, 1] * steps[1] + slopes[:, 2] * steps[3][:, 0]


def _log_integral(
    alpha: Array, beta: Array, k: Float[Array, "n 1"], log_y: Float[Array, "n 1"]
) -> Float[Array, " n"]:
    dtype = log_y.dtype
    first = np.array([1, 2], dtype)  # Each part of M has a factor Gamma(first + t).
    clearance, width = _saddle(*lax.stop_gradient((alpha, beta, k, log_y)), first)
    pole = jnp.maximum(k - first, 0)
    vertex = pole + clearance
    # The contour is a hyperbola that leans left; `step` holds its nodes relative to the vertex.
    size, height = 2 * width[..., None], (10 * jnp.sqrt(vertex) + 40)[..., None]
    span, count = jnp.log1p(2 * height / size), _NODES[jnp.finfo(dtype).bits]
    step, weights = trapezoid_rule(0, size, -math.sin(_TILT), math.cos(_TILT), span, count)

    z = (clearance + jnp.maximum(first - k, 0))[..., None] + step  # first + t
    # The gap is beta + 1 + alpha t - z, written to vanish exactly in the Gaussian part.
    gap = (beta - alpha) + (1 - alpha) * (first[:, None] - 1 - z) + (2 - first[:, None])
    log_kernel = log_gamma_step(vertex[..., None], step) - step * log_y[..., None]
    log_moment = log_gamma_step(np.array(2, dtype), beta - 1) - log_gamma_step(z, gap)

    # Close to the Gaussian case the second part is nearly 1, whose integral is exp(-y).
    level = lax.stop_gradient(log_moment[..., 0].real)
    distance = (1 - alpha) + (beta - alpha)
    close = distance * jnp.sqrt(abs(k) + 1) < _NEARLY_GAUSSIAN
    subtract = close & (first == 2) & (abs(level) < 1)
    level = jnp.where(subtract, 0, level)
    less_one = complex_expm1(jnp.where(subtract[..., None], log_moment, 0))
    whole = complex_exp(
        log_kernel + jnp.where(subtract[..., None], 0, log_moment - level[..., None])
    )
    sums = (weights * whole * jnp.where(subtract[..., None], less_one, 1)).real.sum(axis=-1)

    log_sizes = log_gamma(vertex) - vertex * log_y + level
    gaussian = subtract[:, 1:]
    log_sizes = jnp.hstack([log_sizes, -jnp.exp(jnp.where(gaussian, log_y, 0))])
    amounts = jnp.hstack([sums * jnp.stack([beta - alpha, alpha]), jnp.where(gaussian, alpha, 0)])
    return _log_sum(amounts, log_sizes) - jnp.log(beta)


def _log_sum(amounts: Array, log_sizes: Array) -> Array:
    """`log(sum(amounts * exp(log_sizes)))`, where an amount of zero may have a huge size."""
    present = amounts != 0
    log_terms = jnp.log(jnp.where(present, abs(amounts), 1)) + log_sizes
    top = lax.stop_gradient(jnp.where(present, log_terms, -jnp.inf).max(axis=1))
    # Only derivatives across the edge of the parameters' range meet this limit.
    limit = math.log(jnp.finfo(amounts.dtype).max) / 4
    excess = log_sizes - top[:, None]
    sizes = jnp.exp(jnp.where(present | (excess < limit), excess, limit))
    return top + jnp.log(jnp.sum(amounts * sizes, axis=1))


def _saddle(
    alpha: Array, beta: Array, k: Array, log_y: Array, first: np.ndarray
) -> tuple[Array, Array]:
    """The distance from the rightmost pole to the saddle point, and the saddle's width.

    The integrand is first divided by that distance, to keep the contour off a pole of tiny residue.
    """

    def arguments(clearance: Array) -> tuple[Array, Array, Array]:
        z = clearance + jnp.maximum(first - k, 0)
        return clearance + jnp.maximum(k - first, 0), z, (beta + 1 - alpha * first) + alpha * z

    def digamma(x: Array) -> Array:
        return jnp.log(x + 0.5) - 1 / x  # Close enough: any contour gives the same integral.

    def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        low, span = state
        clearance = jnp.exp(low + span / 2)
        s, z, lower = arguments(clearance)
        slope = digamma(s) + digamma(z) - alpha * digamma(lower) - log_y - 1 / clearance
        return jnp.where(slope < 0, low + span / 2, low), span / 2

    # The slope is positive once the clearance is a few times y / E U, or |k|.
    highest = jnp.maximum(log_y + jnp.log1p(beta), jnp.log(abs(k) + 8)) + 2
    low = jnp.full((len(k), len(first)), _LOG_LEAST_CLEARANCE, log_y.dtype)
    clearance = jnp.exp(lax.fori_loop(0, _BISECTIONS, halve, (low, highest - low))[0])
    s, z, lower = arguments(clearance)
    curvature = (1 + 1 / s) / s + (1 + 1 / z) / z - alpha**2 * (1 + 1 / lower) / lower
    return clearance, lax.rsqrt(curvature + clearance**-2)
