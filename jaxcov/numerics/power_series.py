"""Power series, and the elementary functions that need one near zero."""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def power_series(coefficients: tuple[float, ...], x: Array) -> Array:
    """The sum of `coefficients[k] * x**k`.

    Its derivative is another Horner chain, which traces to half the graph of the product rule.
    """
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


@power_series.defjvp
def _power_series_jvp(
    coefficients: tuple[float, ...], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    slopes = tuple(k * c for k, c in enumerate(coefficients))[1:] or (0.0,)
    return power_series(coefficients, *primals), power_series(slopes, *primals) * tangents[0]


# The quotient's second derivative loses eps / x**2, two digits at this radius; inside it the
# first omitted Taylor term is 2e-21.
_EXPREL_RADIUS = 0.1
_EXPREL_SERIES = tuple(1 / math.factorial(k + 1) for k in range(11))


def exprel(x: Array) -> Array:
    """`(exp(x) - 1) / x`, with accurate derivatives through zero."""
    near = jnp.abs(x) < _EXPREL_RADIUS
    away = jnp.where(near, 1, x)
    series = power_series(_EXPREL_SERIES, jnp.where(near, x, 0))
    return jnp.where(near, series, jnp.expm1(away) / away)
