"""Power series, and the elementary functions that need one near zero."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import chebyshev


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


def chebyshev_to_powers(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Matrices from values at `chebpts1(count)` to a Chebyshev series, and on to a power series.

    Apply them in turn, so that the large entries of the second meet only small coefficients.
    """
    to_series = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(count), count - 1))
    to_powers = np.zeros((count, count))
    for degree, unit in enumerate(np.eye(count)):
        to_powers[: degree + 1, degree] = chebyshev.cheb2poly(unit)
    return to_series, to_powers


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


def fast_expm1(x: Array) -> Array:
    """`exp(x) - 1` to ten roundings. XLA's own goes through `tanh`, at twice the cost."""
    near = jnp.abs(x) < _EXPREL_RADIUS
    return jnp.where(near, x * power_series(_EXPREL_SERIES, jnp.where(near, x, 0)), jnp.exp(x) - 1)
