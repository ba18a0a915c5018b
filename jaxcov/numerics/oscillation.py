"""Sines and cosines that vectorise."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcov.numerics.power_series import power_series

# On [-pi/2, pi/2] the first omitted Taylor term is below 2e-17.
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(11))
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(11))


@jax.custom_jvp
def cos_sin(x: Array) -> tuple[Array, Array]:
    """`cos(x)` and `sin(x)`, with an absolute error like that of rounding `x` itself.

    On CPUs XLA calls the C library once per element for these, which costs more than all the
    rest of an oscillating kernel. A phase that is itself a rounded product has no digits for
    the library's exact argument reduction to save.
    """
    half_turns = jnp.round(x * (1 / math.pi))
    # The bound only acts once the spacing of floats exceeds a half turn.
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
