"""Powers and logarithms for code that runs once for every pair of points."""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxcov.core.promotion import standard_promotion
from jaxcov.numerics import elementary

# `exp(-x)` is zero from here on, and a small power of this number does not overflow in float32.
UNDERFLOW = 800.0
# For x < 1 the first omitted term of the incomplete gamma function's series is below 1 / 19!.
_GAMMA_TERMS = 18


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


@standard_promotion
def fast_log1p(x: Any) -> Array:
    """`log(1 + x)` for finite `x > -1`, to a few roundings. It vectorises on a CPU.

    >>> float(fast_log1p(1e-20))
    1e-20
    """
    x = jnp.asarray(x) * 1.0
    return jnp.where(x > -1, elementary.fast_log1p(x), jnp.nan)


def gamma_fractions(order: int, x: Array) -> list[Array]:
    """The regularised lower incomplete gamma functions `P(1, x)` to `P(order, x)`, for `x >= 0`.

    `P(n, x)` is `exp(-x)` times the exponential series from its term `x^n / n!` on, so the highest
    order gives all the others by additions, and none cancels at small `x`.
    """
    x = jnp.minimum(x, UNDERFLOW)
    terms = [jnp.exp(-x)]
    for n in range(1, order + 1):
        terms.append(terms[-1] * x * (1 / n))
    series = tuple(1 / math.perm(order + k, k) for k in range(_GAMMA_TERMS))
    near = terms.pop() * elementary.power_series(series, jnp.where(x < 1, x, 0))
    fractions = [jnp.where(x < 1, near, 1 - sum(terms))]
    for term in terms[:0:-1]:
        fractions.append(fractions[-1] + term)
    return fractions[::-1]
