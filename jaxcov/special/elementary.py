"""Powers and logarithms for code that runs once for every pair of points."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxcov.numerics import elementary


def fast_power(base: Any, exponent: Any) -> Array:
    """`base^exponent` for finite `base >= 0` and `exponent > 0`. It vectorises on a CPU.

    The relative error is a few roundings times `|exponent log(base)|`. An infinite slope at zero
    is given as a large number, so that a kernel's gradient at coinciding points stays zero.

    >>> fast_power(jnp.array([0.0, 4.0]), 0.5).round(12).tolist()
    [0.0, 2.0]
    """
    base = jnp.asarray(base) * 1.0
    positive, huge = base > 0, float(jnp.finfo(base.dtype).eps) ** -2
    slope = jnp.where(exponent < 1, huge, jnp.where(exponent == 1, 1, 0)).astype(base.dtype)
    away = jnp.exp(exponent * elementary.fast_log(jnp.where(positive, base, 1)))
    return jnp.where(positive, away, jnp.where(base < 0, jnp.nan, slope * base))


def fast_log1p(x: Any) -> Array:
    """`log(1 + x)` for finite `x > -1`, to a few roundings. It vectorises on a CPU.

    >>> float(fast_log1p(1e-20))
    1e-20
    """
    x = jnp.asarray(x) * 1.0
    return jnp.where(x > -1, elementary.fast_log1p(x), jnp.nan)
