"""Measuring the exponent of a tail, for kernels that do not declare it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcov.special.hankel import radial_fourier_transform

_STEP = 0.25  # The spacing in log x of the points at which the function is probed.
# A tail counts as faster than any power if its exponent exceeds the first number, or grows with
# x at least like x to the second, as the local exponent of an exponential does.
_STEEPEST, _STEEPENING = 60.0, 0.6
# The relative change of the slope from probe to probe below which it has settled.
_SETTLED = 0.01
# What rounding error can add to the slope of a numerical transform at its last trusted probe.
_NOISE_IN_SLOPE = 2e-3


def decay_exponent(
    function: Callable[[Array], Array],
    dtype: np.dtype,
    noise: Callable[[Array], Array] | None = None,
    samples: int = 512,
) -> Array:
    """The `p` of `|function(x)| ~ x^-p` as `x` grows: inf if it falls faster, NaN if unclear.

    Args:
        noise: The size below which the function's values are not to be trusted.
        samples: The number of points whose largest value stands for an oscillating function.
    """
    info = jnp.finfo(dtype)
    x = np.exp(np.arange(-2, -0.75 * np.log(info.eps), _STEP)).astype(dtype)
    # The offsets are unevenly spaced so that they cannot alias with an oscillation.
    offsets = (1 + 1e-3 * np.linspace(0, 1, samples) ** 1.5).astype(dtype)
    values = jnp.abs(function(jnp.asarray(np.outer(x, offsets)))).max(axis=1)
    floor = jnp.full_like(values, info.tiny / info.eps) if noise is None else noise(jnp.asarray(x))
    trusted = values > floor
    last = len(x) - 1 - jnp.argmax(trusted[::-1])
    # A slowly decaying tail is measured over long baselines, which also average out oscillations.
    gap = jnp.maximum((last - 20) // 8, 1)
    picked = values[jnp.maximum(last - gap * jnp.arange(3), 0)]
    logs = jnp.log(jnp.maximum(picked, info.tiny))
    slope, before = jnp.diff(logs) / (gap.astype(dtype) * _STEP)
    change = jax.lax.stop_gradient(jnp.abs(slope - before))
    fast = (slope > _STEEPEST) | (slope > before * np.exp(_STEEPENING * _STEP)) & (slope > 4)
    # A function that drops from well above the noise to nothing has bounded support.
    fast |= (last < len(x) - 1) & (values[last] > jnp.exp(2 * _STEP * _STEEPEST) * floor[last])
    # An exponent within its error of a multiple of 1/2 is rounded to it, since such values are
    # common and mark the boundaries of differentiability and of long memory.
    offset = jax.lax.stop_gradient(jnp.round(2 * slope) / 2 - slope)
    doubt = 3 * change + (100 * info.eps if noise is None else _NOISE_IN_SLOPE)
    slope += jnp.where(jnp.abs(offset) < doubt, offset, 0)
    settled = change < _SETTLED * jnp.abs(slope) + 100 * info.eps
    exponent = jnp.where(fast, jnp.inf, jnp.where(settled, slope, jnp.nan))
    return jnp.where(trusted.any(), exponent, jnp.nan)


def transform_decay_exponent(
    function: Callable[[Array], Array],
    dim: int,
    dtype: np.dtype,
    support: Array | float | None = None,
    refinement: int = 1,
) -> Array:
    """The `decay_exponent` of a radial function's Fourier transform."""
    level = float(jnp.finfo(dtype).eps) ** 0.7

    def noise(x: Array) -> Array:
        # The transform's rounding error scales with the integral over the first few periods.
        return level * jnp.maximum(jnp.abs(function(1 / x)), jnp.abs(function(4 / x))) / x**dim

    return decay_exponent(
        lambda x: radial_fourier_transform(function, x, dim, support, refinement=refinement),
        dtype,
        noise,
        samples=1 if support is None else 64,
    )


def smoothness_of_covariance(covariance: Callable[[Array], Array], dtype: np.dtype) -> Array:
    """The `nu` for which the spectrum of a covariance on a line falls like `w^-(2 nu + 1)`."""

    def attempt(stretch: Array) -> Array:
        def tapered(r: Array) -> Array:
            return covariance(r / stretch).real * jnp.exp(-jnp.where(stretch > 1, r * r, 0))

        return (transform_decay_exponent(tapered, 1, dtype) - 1) / 2

    # A Gaussian taper hides kinks and ringing beyond the origin and keeps the smoothness, but it
    # costs digits, so it is the second choice.
    plain, local = jax.vmap(attempt)(jnp.array([1, 8], dtype))
    return jnp.where(jnp.isnan(plain), local, plain)
