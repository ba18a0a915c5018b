"""Distances over which a field stays correlated."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, Float

from jaxcov.core.inputs import as_finite, is_traced
from jaxcov.core.messages import brief
from jaxcov.core.parameters import Declaration, Interval, check_value, dtype_of
from jaxcov.core.promotion import jit, standard_promotion
from jaxcov.kernels.base import (
    Kernel,
    along,
    declared_dim,
    is_white_noise,
    support_of,
    total,
    typical_length,
)
from jaxcov.kernels.geometry import rotate
from jaxcov.kernels.structure import (
    as_radial,
    checked_dim,
    cosine_frequency,
    factors,
    has_spectrum,
    has_spectrum_formula,
    is_constant,
    is_periodic,
    is_separable,
    principal_angle,
    states_tail,
    unrotated,
    variance_of,
)
from jaxcov.numerics.linalg import matmul
from jaxcov.numerics.table import MANY
from jaxcov.properties.common import finished, prepared
from jaxcov.special.hankel import radial_moment, with_slow_tail
from jaxcov.special.radial_wave import sphere_area

UNRESOLVED = "The covariance is too rough or oscillates for too long to be integrated numerically"
# The quadrature's refinement, which resolves a hundred oscillations within one decay length.
_REFINEMENT = 256
# Each of many rays gets fewer nodes, which are enough for a few oscillations.
_RAY_REFINEMENT = 8
# By dimension: the longitudes of two rules that must agree. With axes in a ratio q, the trapezoid
# rule's error falls like exp(-2 count / q), so these serve ratios up to about 40 and 5.
_DIRECTIONS = {2: (256, 384), 3: (32, 48)}
# The distance, in lengthscales, at which a smooth window ends each of four estimates of an
# integral. The first two, marked -1, have no window.
_WINDOWS = (-1.0, -1.0, 200.0, 300.0)


@standard_promotion
def integral_range(kernel: Kernel, dim: int | None = None) -> Float[Array, ""]:
    """The `dim`-th root of the integral of the correlation, `(S(0) / C(0))^(1 / dim)`.

    This is Hristopulos's eq. 17 in its first form, so in one dimension the integral runs over
    both signs of the lag. It is inf if the integral diverges. `dim` is by default the kernel's
    own, or else 1.

    >>> from jaxcov import kernels
    >>> round(float(integral_range(kernels.Exponential(lengthscale=3.0))), 12)
    6.0
    """
    kernel = prepared(kernel, "The integral range", stationary=True)
    dim = checked_dim(kernel, dim)
    volume = covariance_integral(kernel, dim) / variance_of(kernel, dim)
    return finished(kernel, volume ** (1 / dim), UNRESOLVED)


@standard_promotion
def practical_range(kernel: Kernel, level: Any = 0.05, direction: Any = None) -> Float[Array, "*d"]:
    """The distance at which the correlation first falls to `level`; inf if it never does.

    At the default level the variogram has reached 95% of its sill, nugget included. For a complex
    kernel the modulus is used. An anisotropic kernel has one range per axis (the turned axes, if
    all its anisotropic parts are `Rotated` alike), unless the vector `direction` is given.

    >>> from jaxcov import kernels
    >>> round(float(practical_range(kernels.Exponential())), 6)
    2.995732
    """
    kernel = prepared(kernel, "The practical range", stationary=True)
    check_value("level", level, Declaration(Interval(0.0, 1.0), ndim=(0,)))
    if direction is None:
        dim, angle = checked_dim(kernel, None), principal_angle(kernel)
        directions: Any = np.eye(dim, dtype=dtype_of(kernel))
        if angle is not None:
            directions = rotate(directions, -angle)
        if unrotated(kernel).isotropic or dim == 1:
            directions = directions[0]
    else:
        direction = as_finite("direction", direction)
        if direction.ndim != 1 or not (is_traced(direction) or direction.any()):
            raise ValueError(f"direction must be one non-zero vector, got {brief(direction)}.")
        checked_dim(kernel, len(direction))
        directions = direction / jnp.linalg.norm(direction)
    value = _crossings(kernel, jnp.asarray(level, dtype_of(kernel)), jnp.atleast_2d(directions))
    return finished(kernel, value.reshape(directions.shape[:-1]), "The covariance is not finite")


@jit(static_argnums=1)
def covariance_integral(kernel: Kernel, dim: int) -> Array:
    """The spectrum at zero, also for kernels that have no spectral density."""
    return total(
        weight * _unless_false_pole(term, dim, _integral(unrotated(term), dim))
        for weight, term in kernel.additive_terms()
    )


def _unless_false_pole(kernel: Kernel, dim: int, integral: Array) -> Array:
    """NaN for an integral that seems infinite, although its tail is stated to be a light one."""
    parts = factors(kernel)
    if not kernel.isotropic or not all(map(states_tail, parts)) or any(map(is_periodic, parts)):
        return integral
    is_light = total(part.tail_exponent for part in parts) > dim
    return jnp.where(jnp.isinf(integral) & is_light, jnp.nan, integral)


def _integral(kernel: Kernel, dim: int) -> Array:
    """`covariance_integral` of a single term."""
    dtype, radial = dtype_of(kernel), as_radial(kernel)
    if is_white_noise(kernel) or cosine_frequency(kernel) is not None:
        return jnp.zeros((), dtype)
    if all(is_constant(k) or is_periodic(k) for k in factors(kernel)):
        return jnp.asarray(math.inf, dtype)
    if radial is not None:
        exact = has_spectrum_formula(radial, declared_dim(radial) or dim)
    else:
        exact = has_spectrum(kernel) and (len(factors(kernel)) == 1 or is_separable(kernel, dim))
    if exact:
        return kernel.spectral_density(np.zeros((1, dim), dtype))[0].real
    if radial is not None:
        lengths, support = jnp.broadcast_to(radial.lengthscale, (dim,)), radial.correlation_support
        covariance = along(kernel, lengths * np.eye(dim, dtype=dtype)[0])
        return jnp.prod(lengths) * _radial_integral(kernel, covariance, dim, support)
    if dim > 1 and not kernel.isotropic:
        return _anisotropic_integral(kernel, dim)
    length, radius = typical_length(kernel), support_of(kernel)
    covariance = along(kernel, length * np.eye(dim, dtype=dtype)[0])
    support = None if radius is None else radius / length
    return length**dim * _radial_integral(kernel, covariance, dim, support)


def _anisotropic_integral(kernel: Kernel, dim: int) -> Array:
    """The mean of the radial integrals over directions, after making the kernel about round."""
    if dim > 3:
        raise ValueError(
            f"The covariance of the anisotropic {kernel!r} can be integrated in at most three "
            f"dimensions, got dim = {dim}; write it as a product of OnAxes factors."
        )
    dtype = dtype_of(kernel)
    # Any linear change of variables is exact, so this one needs no derivatives.
    jacobian = jax.jacfwd(lambda x: kernel.metric_coordinates(x[None])[0])(jnp.zeros(dim, dtype))
    metric = jax.lax.stop_gradient(matmul(jacobian.T, jacobian))
    stretch = jnp.linalg.inv(jnp.linalg.cholesky(metric))
    pairs = kernel.pairwise(MANY, dtype)

    def along_ray(direction: Array) -> Array:
        ray = matmul(direction[None], stretch)[0]
        return _radial_integral(
            kernel, lambda r: pairs(r[..., None] * ray, 0 * ray), dim, None, _RAY_REFINEMENT
        )

    def mean_over_directions(count: int) -> Array:
        directions, weights = (x.astype(dtype) for x in _half_sphere_rule(dim, count))
        return jnp.sum(weights * jax.lax.map(jax.checkpoint(along_ray), directions))

    coarse, fine = (mean_over_directions(count) for count in _DIRECTIONS[dim])
    agree = jnp.isclose(coarse, fine, rtol=float(jnp.finfo(dtype).eps) ** 0.35, atol=0)
    return jnp.where(agree, fine * jnp.prod(jnp.diagonal(stretch)), jnp.nan)


def _half_sphere_rule(dim: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Directions and weights that average an even function: trapezoid times Gauss-Legendre."""
    longitude = math.pi * (np.arange(count) + 0.5) / count
    height, weights = np.polynomial.legendre.leggauss(count if dim == 3 else 1)
    ring = np.sqrt(1 - height**2)[:, None]
    columns = np.broadcast_arrays(
        ring * np.cos(longitude), ring * np.sin(longitude), height[:, None]
    )
    return np.stack(columns[:dim], -1).reshape(-1, dim), np.repeat(weights / (2 * count), count)


def _radial_integral(
    kernel: Kernel,
    covariance: Callable[[Array], Array],
    dim: int,
    support: Any,
    refinement: int = _REFINEMENT,
) -> Array:
    """The integral over `dim` dimensions of a function of the distance, on a scale near 1."""
    dtype = dtype_of(kernel)
    variance, eps = variance_of(kernel, dim), float(jnp.finfo(dtype).eps)

    def integrate(stretch: Array, reach: Array) -> Array:
        def windowed(r: Array) -> Array:
            window = jnp.where(reach > 0, erfc(12 * (r * stretch / jnp.abs(reach) - 1)) / 2, 1)
            return covariance(r * stretch).real * window

        edge = None if support is None else support / stretch
        return stretch**dim * radial_moment(windowed, dim, dtype, edge, refinement)

    # Each estimate is made twice, on different nodes, and believed if the two agree. A tail that
    # oscillates for ever defeats the first pair, but a smooth window cuts it off harmlessly.
    stretches = jnp.array([1, 0.7, 1, 0.7], dtype)
    estimates = jax.vmap(integrate)(stretches, jnp.array(_WINDOWS, dtype))
    first, second = sphere_area(dim) * estimates.reshape(2, 2).T
    agree = jnp.isclose(first, second, rtol=eps**0.35, atol=eps**0.6 * variance)
    integral = jnp.where(agree[0], first[0], jnp.where(agree[1], first[1], jnp.nan))
    if support is None:
        integral = with_slow_tail(integral, lambda r: covariance(r).real, dim)
    # Lobes that cancel exactly leave rounding error, of either sign.
    cancels = jnp.abs(integral) < eps**0.7 * variance
    return jnp.where(cancels, 0, integral)


@jit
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
