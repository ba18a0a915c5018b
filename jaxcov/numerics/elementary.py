"""Elementary functions and power series, written so that XLA vectorises them on a CPU."""

import functools
import math
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from jaxcov.core.promotion import custom_jvp, jit
from jaxcov.numerics.xla.fusion import division_stored
from jaxcov.numerics.xla.platform import by_platform


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def power_series(coefficients: tuple[float, ...], x: Array) -> Array:
    """The sum of `coefficients[k] * x**k`.

    The derivative is also evaluated by Horner's rule, in half the operations that automatic
    differentiation would trace.
    """
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in np.array(coefficients[-2::-1], total.dtype):
        total = lax.add(lax.mul(total, x), coefficient)  # It is traced faster than `*` and `+`.
    return total


@power_series.defjvp
def _power_series_jvp(
    coefficients: tuple[float, ...], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    slopes = tuple(k * c for k, c in enumerate(coefficients))[1:] or (0.0,)
    return power_series(coefficients, *primals), power_series(slopes, *primals) * tangents[0]


def chebyshev_to_powers(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Matrices from values at `chebpts1(count)` to a Chebyshev series, and on to a power series.

    Apply them in turn. Their product is ill-conditioned, whereas the large entries of the second
    multiply only the small, high-order Chebyshev coefficients.
    """
    to_series = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(count), count - 1))
    to_powers = np.zeros((count, count))
    for degree, unit in enumerate(np.eye(count)):
        to_powers[: degree + 1, degree] = chebyshev.cheb2poly(unit)
    return to_series, to_powers


# The second derivative of expm1(x) / x has an error of eps / x**2, so it loses two digits at this
# radius. Inside it we use the Taylor series, whose first omitted term is 2e-21.
_EXPREL_RADIUS = 0.1
_EXPREL_SERIES = tuple(1 / math.factorial(k + 1) for k in range(11))


def exprel(x: Array) -> Array:
    """`(exp(x) - 1) / x`, with accurate derivatives through zero."""
    near = jnp.abs(x) < _EXPREL_RADIUS
    away = jnp.where(near, 1, x)
    series = power_series(_EXPREL_SERIES, jnp.where(near, x, 0))
    return jnp.where(near, series, jnp.expm1(away) / away)


def safe_sqrt(x: Array) -> Array:
    """`sqrt(x)` for positive `x`. Elsewhere it is zero, and so is its derivative."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def fast_expm1(x: Array) -> Array:
    """`exp(x) - 1` to ten units in the last place. XLA's uses `tanh`, at twice the cost."""
    near = jnp.abs(x) < _EXPREL_RADIUS
    return jnp.where(near, x * power_series(_EXPREL_SERIES, jnp.where(near, x, 0)), jnp.exp(x) - 1)


# The [n/n] Pade approximant of log(1 + f) errs by 0.087^(2n) for sqrt(1/2) < 1 + f < sqrt(2).
_DEGREE = 8
_DENOMINATOR = [
    Fraction(math.comb(_DEGREE, k) ** 2, math.comb(2 * _DEGREE, k)) for k in range(_DEGREE + 1)
]
_NUMERATOR_OVER_F = [
    sum(_DENOMINATOR[k - j] * Fraction((-1) ** j, j + 1) for j in range(k + 1))
    for k in range(_DEGREE)
]


@custom_jvp
def fast_log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`log(x)` to a few units in the last place, for positive, normal, finite `x` only.

    XLA's float64 logarithm calls the C library once per element on a CPU, which stops the loop
    round it from vectorising and costs more than a whole table look-up.
    """
    if x.dtype != jnp.float64:
        return jnp.log(x)
    return division_stored(_float64_log(x))


@jit
def _float64_log(x: Array) -> Array:
    # An accelerator's own logarithm is fast, and a TPU's compiler refuses float64 bit casts.
    return by_platform(x, cpu=_log_from_bits, default=lax.log)


def _log_from_bits(x: Array) -> Array:
    bits = lax.bitcast_convert_type(x, jnp.int64)
    mantissa_bits = jnp.finfo(x.dtype).nmant
    bias = jnp.finfo(x.dtype).maxexp - 1
    exponent = jnp.minimum((bits - int(np.sqrt(0.5).view(np.int64))) >> mantissa_bits, bias)
    # Multiplying by 2^-exponent, unlike editing the bits of `x`, is differentiable. That matters
    # for second derivatives inside a scan, where JAX drops the custom JVP. The factor is made twice
    # as large and then halved, so that it is never subnormal.
    f = x * lax.bitcast_convert_type((bias + 1 - exponent) << mantissa_bits, x.dtype) / 2 - 1
    top = f * power_series(tuple(map(float, _NUMERATOR_OVER_F)), f)
    bottom = power_series(tuple(map(float, _DENOMINATOR)), f)
    # XLA does not duplicate a division when fusing, so the result is computed only once.
    return (exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) * bottom + top) / bottom


fast_log.defjvps(lambda step, _, x: step / x)


def fast_log1p(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`log(1 + x)` by `fast_log`; the second term corrects the rounding error of `1 + x`."""
    rounded = jnp.maximum(1 + x, 0)  # Stops the compiler from cancelling the 1 below.
    return fast_log(rounded) + (x - (rounded - 1)) / rounded


# On [-pi/2, pi/2] the first omitted Taylor term is below 2e-17.
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(11))
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(11))


@custom_jvp
def cos_sin(x: Array) -> tuple[Array, Array]:
    """`cos(x)` and `sin(x)`, with an absolute error like that of rounding `x` itself.

    On CPUs XLA calls the C library once per element for these, which costs more than all the
    rest of an oscillating kernel. The library's exact argument reduction would gain nothing,
    because the phase is a product that has already been rounded.
    """
    half_turns = jnp.round(x * (1 / math.pi))
    # The clip, just above pi / 2, acts only where `x` is so large that floats are over pi apart.
    angle = jnp.clip(x - half_turns * math.pi, -1.6, 1.6)
    sign = 1 - 2 * (half_turns - 2 * jnp.floor(half_turns * 0.5))
    square = angle * angle
    return sign * power_series(_COSINE, square), sign * angle * power_series(_SINE, square)


@cos_sin.defjvp
def _cos_sin_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    cos, sin = cos_sin(*primals)
    return (cos, sin), (-sin * tangents[0], cos * tangents[0])
