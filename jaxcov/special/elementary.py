"""Powers and logarithms for code that runs once for every pair of points."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxcov.numerics import elementary


def fast_power(base: Any, exponent: Any) -> Array:
    """`base^exponent` for `base >= 0` and `exponent > 0`, in a form that vectorises on a CPU.

    The relative error is a few roundings times `|exponent log(base)|`. An infinite slope at zero
    is given as a large number, so that a kernel's gradient at coinciding points stays zero.

    >>> fast_power(jnp.array([0.0, 4.0]), 0.5).round(12).tolist()
    [0.0, 2.0]
    """
    base = jnp.asarray(base) * 1.0
    regular, huge = (base > 0) & (base < jnp.inf), float(jnp.finfo(base.dtype).eps) ** -2
    slope = jnp.where(exponent < 1, huge, jnp.where(exponent == 1, 1, 0)).astype(base.dtype)
    at_ends = jnp.where(base == 0, slope * jnp.where(base == 0, base, 0), _inf_or_nan(base))
    away = jnp.exp(exponent * elementary.fast_log(jnp.where(regular, base, 1)))
    return jnp.where(regular, away, at_ends)


def fast_log1p(x: Any) -> Array:
    """`log(1 + x)` for `x > -1`, to a few roundings, in a form that vectorises on a CPU.

    >>> float(fast_log1p(1e-20))
    1e-20
    """
    x = jnp.asarray(x) * 1.0
    regular = (x > -1) & (x < jnp.inf)
    return jnp.where(regular, elementary.fast_log1p(jnp.where(regular, x, 0)), _inf_or_nan(x))


def _inf_or_nan(x: Array) -> Array:
    return jnp.where(x > 0, jnp.inf, jnp.nan)
