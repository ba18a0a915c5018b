"""A logarithm that vectorises."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

# The series below runs in z^2 <= 0.0295, so 10 terms reach 2e-17.
_TERMS = 10


@jax.custom_jvp
def fast_log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`log(x)` to two units in the last place, for positive, normal, finite `x` only.

    XLA's float64 logarithm calls the C library once per element on a CPU, which stops the loop
    round it from vectorising and costs more than a whole table look-up.
    """
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    mantissa_bits = jnp.finfo(x.dtype).nmant
    exponent = (bits - int(np.sqrt(0.5).view(np.int64))) >> mantissa_bits
    mantissa = lax.bitcast_convert_type(bits - (exponent << mantissa_bits), x.dtype)
    z = (mantissa - 1) / (mantissa + 1)  # log(mantissa) = 2 artanh(z)
    series = jnp.zeros_like(z)
    for k in reversed(range(_TERMS)):
        series = series * (z * z) + 2 / (2 * k + 1)
    return exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + z * series


fast_log.defjvps(lambda step, _, x: step / x)
