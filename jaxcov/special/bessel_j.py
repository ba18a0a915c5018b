"""The Bessel function of the first kind."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcov.core.promotion import jit, standard_promotion
from jaxcov.numerics.elementwise import as_floats, pointwise_derivatives
from jaxcov.special.gamma import log_gamma

# From this argument on, this many terms of Hankel's expansion leave 4e-18 for orders below 2.
_HANKEL_START = 25.0
_HANKEL_TERMS = 20

# Near its first zero the result of `_backward` is about exp(-0.3 nu), which must not underflow.
_MAX_ORDER = {32: 200.0, 64: 1000.0}


@standard_promotion
def jv(nu: Any, x: Any) -> Array:
    """The Bessel function of the first kind, `J_nu(x)`, differentiable in both arguments.

    Below `x = max(25, nu)` it is Miller's backward recurrence, normalised by Neumann's series
    (DLMF 10.23.15). Above, it is Hankel's expansion (DLMF 10.17.3) and the forward recurrence.

    Args:
        nu: The order: above -1 or a negative integer, and of size at most 1000 (200 in float32).
            Other orders raise `ValueError`, or give NaN when traced.
        x: The argument. As in SciPy, a negative one gives NaN unless the order is an integer.
            The derivative in `nu` is NaN where either argument is reflected, that is at negative
            `x` and at negative integer orders.

    Examples:
        >>> print(f"{jv(0, 50.0):.12f}")
        0.055812327669
    """
    order, argument = as_floats(nu=nu, x=x)
    if not isinstance(nu, jax.core.Tracer):
        given, limit = np.asarray(nu, dtype=float), _max_order(order)
        bad = (np.abs(given) > limit) | ((given <= -1) & (given != np.round(given)))
        if bad.any():
            raise ValueError(
                f"nu must lie in (-1, {limit:g}] or be an integer down to -{limit:g}, "
                f"got {given[bad].flat[0]:g}."
            )
    return _jv(order, argument)


def _max_order(nu: Array) -> float:
    return _MAX_ORDER[jnp.finfo(nu.dtype).bits]


@jit
def _jv(nu: Array, x: Array) -> Array:
    reflected = (nu <= -1) & (nu == jnp.round(nu))
    value = _jv_right_half(jnp.where(reflected, -nu, nu), jnp.where(x < 0, -x, x))
    odd = (reflected != (x < 0)) & (nu % 2 == 1)
    return jnp.where(odd, -value, value) * _integer_only(nu, reflected | (x < 0))


def _integer_only(nu: Array, where: Array) -> Array:
    """1, except that in `where` it is NaN off the integers and has no derivative on them."""
    offset = jnp.where(where, nu - jnp.round(nu), 1)
    return 1 + 0 * jnp.sqrt(jnp.where(where, -jnp.abs(offset), 1))


@pointwise_derivatives
def _jv_right_half(nu: Array, x: Array) -> Array:
    valid = (nu > -1) & (nu <= _max_order(nu))
    order = jnp.where(valid, nu, 0)
    far = x > jnp.maximum(order, _HANKEL_START)
    near_x, finite_far = jnp.where(far, 1, x), far & jnp.isfinite(x)
    far_value = _forward(order, jnp.where(finite_far, x, order + _HANKEL_START + 1), finite_far)
    normalised = jnp.where(valid, _backward(order, near_x), jnp.nan)
    # Dividing x by nu / e keeps (x / 2)^nu from overflowing at large orders.
    scale = jax.lax.stop_gradient(jnp.maximum(nu / math.e, 1))
    half = near_x / (2 * scale)
    # At x = 0 the derivatives of x^nu are 0 * inf for nu = 0 and 1, so those are written out.
    linear = (x == 0) & ((nu == 0) | (nu == 1))
    power = jnp.where(linear, jnp.where(nu == 0, 1, half), jnp.where(linear, 1, half) ** nu)
    factor = power * jnp.exp(nu * jnp.log(scale) - log_gamma(nu + 1))
    return jnp.where(far & valid, far_value, factor * normalised)


def _backward(nu: Array, x: Array) -> Array:
    """`Gamma(nu + 1) (2 / x)^nu J_nu(x)`, by a form of Miller's recurrence that is finite at 0."""
    q = x * x / 4
    # Past the turning point at order x, J falls below rounding error within 12 x^(1/3) orders.
    largest = jax.lax.stop_gradient(jnp.max(jnp.where(jnp.isnan(x), 0, x), initial=0))
    pairs = (largest / 2 + 6 * jnp.cbrt(largest) + 4).astype(int)

    def step(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        value, above, total = state
        k = (pairs - 1 - i).astype(x.dtype)
        order = nu + 2 * k
        odd = value - q / ((order + 2) * (order + 3)) * above
        even = odd - q / ((order + 1) * (order + 2)) * value
        # The ratio of Neumann's coefficients; its first factor is nu / nu at k = 0.
        ratio = jnp.where(k == 0, 1, (nu + k) / jnp.where(k == 0, 1, order))
        return even, odd, even + q * (ratio / ((k + 1) * (order + 1))) * total

    ones = jnp.ones_like(nu + x)
    value, _, total = jax.lax.fori_loop(0, pairs, step, (ones, ones, ones))
    return value / total


def _forward(nu: Array, x: Array, wanted: Array) -> Array:
    """`J_nu(x)` for `x > max(25, nu)` where it is wanted, and 0 elsewhere."""
    steps = jnp.maximum(jnp.floor(nu), 0)
    base = nu - steps

    def step(k: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        value, above = pair
        following = 2 * (base + k.astype(x.dtype) + 1) / x * above - value
        return jnp.where(k < steps, above, value), jnp.where(k < steps, following, above)

    orders = jnp.stack([base, base + 1]).reshape((2,) + (1,) * (x.ndim - nu.ndim) + nu.shape)
    count = jnp.max(jnp.where(wanted, steps, 0), initial=0).astype(int)
    value, _ = jax.lax.fori_loop(0, count, step, tuple(_hankel_expansion(orders, x)))
    return jnp.where(wanted, value, 0)


def _hankel_expansion(nu: Array, x: Array) -> Array:
    def step(pair: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        ratio = (4 * nu * nu - (2 * k - 1) ** 2) / (8 * k) / x
        return (1 - ratio * pair[1], ratio * pair[0]), None

    ones = jnp.ones_like(nu + x)
    terms = jnp.arange(_HANKEL_TERMS, 0, -1, dtype=x.dtype)
    (p, q), _ = jax.lax.scan(step, (ones, 0 * ones), terms)
    # Subtracting the phase from a large x would round away its digits.
    phase = (nu / 2 + 0.25) * math.pi
    cos, sin = jnp.cos(phase), jnp.sin(phase)
    wave = (p * cos + q * sin) * jnp.cos(x) + (p * sin - q * cos) * jnp.sin(x)
    return math.sqrt(2 / math.pi) * jax.lax.rsqrt(x) * wave
