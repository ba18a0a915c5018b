"""Differences of `log Gamma` between complex points, and the elementary functions they need.

XLA's own complex quotients, logarithms and exponentials guard against infinities one element at
a time, and cost several times as much as these.
"""

import functools

import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxcov.core.promotion import custom_jvp
from jaxcov.numerics.elementary import cos_sin, fast_log, power_series
from jaxcov.special.gamma import PAIR_OFFSETS, SHIFT, STIRLING_SERIES, outer_pair

# log(1 + x) / x. Inside this radius the first omitted term is 1e-17.
_LOG_RADIUS = 0.01
_LOG_SERIES = tuple((-1) ** k / (k + 1) for k in range(8))
_DIGAMMA_SERIES = tuple((2 * k + 1) * c for k, c in enumerate(STIRLING_SERIES))


@custom_jvp
def log_gamma_step(base: Array, step: Array) -> Array:
    """A logarithm of `Gamma(base + step) / Gamma(base)`, with an error that vanishes with `step`.

    Either may be complex. Both points must lie well off the negative axis, on one side of it.
    """
    shifted = base + SHIFT
    before, after = _inverse(shifted), _inverse(shifted + step)
    # Horner's rule for Stirling's series at one end, and for its divided difference.
    value, quotient = jnp.full_like(before, STIRLING_SERIES[-1]), jnp.zeros_like(after)
    for coefficient in STIRLING_SERIES[-2::-1]:
        value, quotient = value * before**2 + coefficient, quotient * after**2 + value
    series = -step * before * after * (value + after * (before + after) * quotient)
    growth = _log_near_one((shifted + step) * before, step * before)
    stirling = (shifted + step - 0.5) * growth + step * (_log(shifted) - 1)

    outer, moved = outer_pair(base), outer_pair(base + step)
    rise = step * (2 * base + step + (SHIFT - 1))
    # `product` is the ratio of the two rising factorials; `excess` is `product - 1`, uncancelled.
    product, excess = jnp.ones_like(outer), jnp.zeros_like(rise)
    for offset in PAIR_OFFSETS:
        share = product * _inverse(outer + offset)
        product, excess = share * (moved + offset), excess + share * rise
    return stirling + series - _log_near_one(product, excess)


@functools.partial(log_gamma_step.defjvp, symbolic_zeros=True)
def _log_gamma_step_jvp(primals: tuple[Array, Array], steps: tuple[Array, Array]) -> tuple:
    (base, step), (base_change, step_change) = primals, steps
    slope = _digamma(base + step)
    change = jnp.zeros_like(slope)
    if not isinstance(step_change, SymbolicZero):
        change += slope * step_change
    if not isinstance(base_change, SymbolicZero):
        change += (slope - _digamma(base)) * base_change
    return log_gamma_step(base, step), change


def complex_exp(z: Array) -> Array:
    """`exp(z)`."""
    size, (cos, sin) = jnp.exp(z.real), cos_sin(z.imag)
    return lax.complex(size * cos, size * sin)


def complex_expm1(z: Array) -> Array:
    """`exp(z) - 1`, to full relative accuracy near zero."""
    growth, (cos, sin) = jnp.expm1(z.real), cos_sin(z.imag / 2)
    twice = 2 * (growth + 1) * sin
    return lax.complex(growth - twice * sin, twice * cos)


def _digamma(z: Array) -> Array:
    inverse, outer = _inverse(z + SHIFT), outer_pair(z)
    series = inverse * (0.5 + inverse * power_series(_DIGAMMA_SERIES, inverse * inverse))
    poles = (2 * z + (SHIFT - 1)) * sum(_inverse(outer + offset) for offset in PAIR_OFFSETS)
    return _log(z + SHIFT) - series - poles


def _size(z: Array) -> Array:
    """A number near `|z|`, by which to scale it so that its square stays in range."""
    return lax.stop_gradient(abs(z.real) + abs(z.imag))


def _inverse(z: Array) -> Array:
    if not jnp.iscomplexobj(z):
        return 1 / z
    x, y = z.real / _size(z), z.imag / _size(z)
    square = x * z.real + y * z.imag
    return lax.complex(x / square, -y / square)


def _log(z: Array) -> Array:
    if not jnp.iscomplexobj(z):
        return jnp.log(z)
    x, y = z.real / _size(z), z.imag / _size(z)
    return lax.complex(fast_log(_size(z) * jnp.sqrt(x * x + y * y)), jnp.arctan2(y, x))


def _log_near_one(z: Array, excess: Array) -> Array:
    """`log(z)`, given also `excess = z - 1` to full relative accuracy."""
    near = _size(excess) < _LOG_RADIUS
    small = jnp.where(near, excess, 0)
    return jnp.where(near, small * power_series(_LOG_SERIES, small), _log(z))
