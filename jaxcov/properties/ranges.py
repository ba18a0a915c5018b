"""Distances over which a field stays correlated."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, Float

from jaxcov import kernels
from jaxcov.core.inputs import as_finite, is_traced
from jaxcov.core.parameters import Declaration, Interval, check_value
from jaxcov.kernels.base import Kernel, total
from jaxcov.properties.common import (
    along,
    checked_dim,
    dtype_of,
    finished,
    has_spectrum_formula,
    prepared,
    typical_length,
    variance_of,
)
from jaxcov.special.hankel import radial_moment
from jaxcov.special.radial_wave import sphere_area

UNRESOLVED = "The covariance is too rough or oscillates for too long to be integrated numerically"
# Enough for a hundred oscillations within one decay length.
_REFINEMENT = 256
# Where each of four estimates of an integral is cut off, in lengthscales; -1 for nowhere.
_WINDOWS = (-1.0, -1.0, 200.0, 300.0)


def integral_range(kernel: Kernel, dim: int | None = None) -> Float[Array, ""]:
    """The `dim`-th root of the integral of the correlation, `(S(0) / C(0))^(1 / dim)`.

    This is Hristopulos's eq. 17 in its first form, so in one dimension the integral runs over
    both signs of the lag. It is inf if the integral diverges. `dim` is by default the kernel's
    own, or else 1.

    >>> round(float(integral_range(kernels.Exponential(lengthscale=3.0))), 12)
    6.0
    """
    kernel = prepared(kernel, "The integral range", stationary=True)
    dim = checked_dim(kernel, dim)
    volume = covariance_integral(kernel, dim) / variance_of(kernel, dim)
    return finished(kernel, volume ** (1 / dim), UNRESOLVED)


def practical_range(kernel: Kernel, level: Any = 0.05, direction: Any = None) -> Float[Array, "*d"]:
    """The distance at which the correlation first falls to `level`; inf if it never does.

    At the default level the variogram has reached 95% of its sill, nugget included. For a complex
    kernel the modulus is used. An anisotropic kernel has one range per axis (its own axes if it
    is `Rotated`), unless the vector `direction` is given.

    >>> round(float(practical_range(kernels.Exponential())), 6)
    2.995732
    """
    kernel = prepared(kernel, "The practical range", stationary=True)
    check_value("level", level, Declaration(Interval(0.0, 1.0), ndim=(0,)))
    if direction is None:
        own = kernel.kernel if isinstance(kernel, kernels.Rotated) else kernel
        dim = checked_dim(own, None)
        directions = np.eye(dim)[0] if own.isotropic or dim == 1 else np.eye(dim)
    else:
        own, direction = kernel, as_finite("direction", direction)
        if direction.ndim != 1 or not (is_traced(direction) or direction.any()):
            raise ValueError(f"direction must be one non-zero vector, got {direction!r}.")
        checked_dim(kernel, len(direction))
        directions = direction / jnp.linalg.norm(direction)
    value = _crossings(own, jnp.asarray(level, dtype_of(kernel)), jnp.atleast_2d(directions))
    return finished(kernel, value.reshape(directions.shape[:-1]), "The covariance is not finite")


@jax.jit(static_argnums=1)
def covariance_integral(kernel: Any, dim: int) -> Array:
    """The spectrum at zero, also for kernels that have no spectral density."""
    dtype = dtype_of(kernel)
    if isinstance(kernel, kernels.White | kernels.Constant | kernels.Periodic):
        return jnp.asarray(0.0 if isinstance(kernel, kernels.White) else math.inf, dtype)
    if isinstance(kernel, kernels.Sum):
        return total(covariance_integral(term, dim) for term in kernel.terms)
    if isinstance(kernel, kernels.Scaled):
        return kernel.factor * covariance_integral(kernel.kernel, dim)
    if isinstance(kernel, kernels.Rotated):
        return covariance_integral(kernel.kernel, dim)
    inherited = type(kernel)._spectrum is Kernel._spectrum
    if isinstance(kernel, kernels.Radial):
        transformed = not has_spectrum_formula(kernel, getattr(kernel, "dim", dim))
    else:
        transformed = inherited or isinstance(kernel, kernels.Product)
    if not transformed or not (dim == 1 or kernel.isotropic or isinstance(kernel, kernels.Radial)):
        return kernel.spectral_density(np.zeros((1, dim), dtype))[0].real
    return _numerical_integral(kernel, dim)


def _numerical_integral(kernel: Any, dim: int) -> Array:
    dtype, axis = dtype_of(kernel), np.eye(dim)[0]
    if isinstance(kernel, kernels.Radial):
        lengths, support = jnp.broadcast_to(kernel.lengthscale, (dim,)), kernel._support
    else:
        lengths, support = jnp.full(dim, typical_length(kernel)), None
    covariance = along(kernel, lengths[0] * axis.astype(dtype))
    variance, eps = variance_of(kernel, dim), float(jnp.finfo(dtype).eps)

    def integrate(stretch: Array, reach: Array) -> Array:
        def windowed(r: Array) -> Array:
            window = jnp.where(reach > 0, erfc(12 * (r * stretch / jnp.abs(reach) - 1)) / 2, 1)
            return covariance(r * stretch).real * window

        edge = None if support is None else support / stretch
        return stretch**dim * radial_moment(windowed, dim, dtype, edge, _REFINEMENT)

    # Each estimate is made twice, on different nodes, and believed if the two agree. A tail that
    # oscillates for ever defeats the first pair, but a smooth window cuts it off harmlessly.
    stretches = jnp.array([1, 0.7, 1, 0.7], dtype)
    estimates = jax.vmap(integrate)(stretches, jnp.array(_WINDOWS, dtype))
    first, second = sphere_area(dim) * estimates.reshape(2, 2).T
    agree = jnp.isclose(first, second, rtol=eps**0.35, atol=eps**0.6 * variance)
    integral = jnp.where(agree[0], first[0], jnp.where(agree[1], first[1], jnp.nan))
    # Lobes that cancel exactly leave rounding error, of either sign.
    cancels = jnp.abs(integral) < eps**0.7 * variance
    return jnp.prod(lengths) * jnp.where(cancels, 0, integral)


@jax.jit
def _crossings(kernel: Kernel, level: Array, directions: Array) -> Array:
    return jax.vmap(lambda direction: _crossing(kernel, level, direction))(directions)


def _crossing(kernel: Kernel, level: Array, direction: Array) -> Array:
    dtype, length = level.dtype, typical_length(kernel)
    covariance, target = along(kernel, direction), level * variance_of(kernel, len(direction))

    def excess(log_r: Array) -> Array:
        value = covariance(length * jnp.exp(log_r))
        return (jnp.abs(value) if kernel.complex_valued else value) - target

    def bracket(grid: Array) -> tuple[Array, Array]:
        below = jax.lax.stop_gradient(excess(grid)) <= 0
        first = jnp.where(below.any(), jnp.argmax(below), len(grid) - 1)
        return jnp.stack([grid[jnp.maximum(first - 1, 0)], grid[first]]), below

    # Steps of half a percent near the lengthscale, widening to where squares would overflow.
    reach = math.asinh(0.25 * math.log(jnp.finfo(dtype).max) / 4)
    ends, below = bracket(4 * jnp.sinh(jnp.linspace(-reach, reach, 8192, dtype=dtype)))
    ends = jax.lax.fori_loop(0, 4, lambda _, e: bracket(jnp.linspace(e[0], e[1], 256))[0], ends)
    found = below.any() & ~below[0]

    # Newton's method from the root itself supplies derivatives; two steps are exact to third order.
    def newton(log_r: Array) -> Array:
        value, slope = jax.jvp(excess, (log_r,), (jnp.ones_like(log_r),))
        usable = found & (slope < 0)
        return log_r - jnp.where(usable, value, 0) / jnp.where(usable, slope, 1)

    root = newton(newton(jnp.where(found, ends[1:], 0)))[0]
    missing = jnp.where(jnp.isnan(excess(ends)).any(), jnp.nan, jnp.where(below[0], 0, jnp.inf))
    return jnp.where(found, length * jnp.exp(root), missing)
