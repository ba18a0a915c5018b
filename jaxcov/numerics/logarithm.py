"""A logarithm that vectorises."""

import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcov.numerics.power_series import power_series

# The [n/n] Pade approximant of log(1 + f) errs by 0.087^(2n) for sqrt(1/2) < 1 + f < sqrt(2).
_DEGREE = 8
_DENOMINATOR = [
    Fraction(math.comb(_DEGREE, k) ** 2, math.comb(2 * _DEGREE, k)) for k in range(_DEGREE + 1)
]
_NUMERATOR_OVER_F = [
    sum(_DENOMINATOR[k - j] * Fraction((-1) ** j, j + 1) for j in range(k + 1))
    for k in range(_DEGREE)
]


@jax.custom_jvp
def fast_log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`log(x)` to a few units in the last place, for positive, normal, finite `x` only.

    XLA's float64 logarithm calls the C library once per element on a CPU, which stops the loop
    round it from vectorising and costs more than a whole table look-up.
    """
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    mantissa_bits = jnp.finfo(x.dtype).nmant
    bias = jnp.finfo(x.dtype).maxexp - 1
    exponent = jnp.minimum((bits - int(np.sqrt(0.5).view(np.int64))) >> mantissa_bits, bias)
    # Scaling `x`, instead of editing its bits, keeps the derivative where JAX drops the rule
    # below, as it does for second derivatives inside a scan. The 2 keeps the factor normal.
    f = x * lax.bitcast_convert_type((bias + 1 - exponent) << mantissa_bits, x.dtype) / 2 - 1
    top = f * power_series(tuple(map(float, _NUMERATOR_OVER_F)), f)
    bottom = power_series(tuple(map(float, _DENOMINATOR)), f)
    # Ending on the division makes XLA store the result, where it would otherwise recompute the
    # polynomials for each use.
    return (exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) * bottom + top) / bottom


fast_log.defjvps(lambda step, _, x: step / x)


def fast_log1p(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`log(1 + x)` by `fast_log`; the second term restores what the sum rounds off."""
    rounded = jnp.maximum(1 + x, 0)  # Stops the compiler from cancelling the 1 below.
    return fast_log(rounded) + (x - (rounded - 1)) / rounded
