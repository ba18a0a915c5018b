"""Hristopulos's spectrum of correlation scales, from the integral range to the microscale."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcov import kernels
from jaxcov.core.parameters import Interval, checked, parts
from jaxcov.kernels.base import Kernel, total
from jaxcov.kernels.families.spartan.bessel_lommel import band_moment
from jaxcov.kernels.families.spartan.closed_forms import fractional_mass
from jaxcov.numerics.quadrature import integrate
from jaxcov.properties.common import (
    along,
    band_edge,
    checked_dim,
    dtype_of,
    finished,
    has_spectrum_formula,
    prepared,
    typical_length,
    variance_of,
)
from jaxcov.properties.exponents import UNCLEAR_SMOOTHNESS, smoothness
from jaxcov.properties.ranges import covariance_integral
from jaxcov.special.gamma import log_gamma
from jaxcov.special.hankel import radial_moment
from jaxcov.special.radial_wave import log_sphere_area

_ALPHA_RANGE = Interval(0.0, 1.0, "[]")


def correlation_spectrum(kernel: Kernel, alpha: Any, dim: int | None = None) -> Float[Array, "*m"]:
    """The length `(sup |w|^(2 alpha) S(w) / integral of |w|^(2 alpha) S(w))^(1 / dim)`.

    This is Hristopulos's eq. 19, for one or many `0 <= alpha <= 1`: the correlation length of the
    field's derivative of order `alpha`. It is 0 if the field is too rough to have that derivative,
    and inf if the weighted spectrum has a pole. At `alpha = 0`, for a spectrum that peaks at zero,
    it is the integral range over `2 pi`. `dim` is by default the kernel's own, or else 1.

    >>> round(float(correlation_spectrum(kernels.Spartan(rigidity=5.0, dim=2), 0.3)), 10)
    0.3583386194
    """
    kernel = prepared(kernel, "The correlation spectrum", stationary=True)
    dim = checked_dim(kernel, dim)
    alpha = jnp.asarray(checked("alpha", alpha, _ALPHA_RANGE), dtype_of(kernel))
    nu = finished(kernel, smoothness(kernel), UNCLEAR_SMOOTHNESS)
    failure = "The spectrum is too rough or oscillates too much to be integrated numerically"
    return finished(kernel, _scales(kernel, alpha, nu, dim), failure)


def smoothness_microscale(kernel: Kernel, dim: int | None = None) -> Float[Array, ""]:
    """The length below which the field looks smooth: `correlation_spectrum` at `alpha = 1`."""
    return correlation_spectrum(kernel, 1.0, dim)


@jax.jit(static_argnums=3)
def _scales(kernel: Any, alphas: Array, nu: Array, dim: int) -> Array:
    # Neither a factor nor a rotation changes the ratio.
    while isinstance(kernel, kernels.Scaled | kernels.Rotated):
        kernel = kernel.kernel
    lengths = None
    if isinstance(kernel, kernels.Radial) and not kernel.isotropic:
        lengths = kernel.lengthscale
        kernel = eqx.tree_at(lambda k: k.lengthscale, kernel, jnp.ones((), lengths.dtype))
    if dim > 1 and not kernel.isotropic:
        raise ValueError(
            "The correlation spectrum needs an isotropic kernel, or a single family with one "
            f"lengthscale per axis; got a {type(kernel).__name__} that is neither."
        )
    exists = (alphas.ravel() < nu) | (alphas.ravel() == 0)
    safe = jnp.where(exists, alphas.ravel(), 0)
    moments = jax.lax.map(jax.checkpoint(lambda alpha: spectral_moment(kernel, alpha, dim)), safe)
    volumes = weighted_peak(kernel, safe, dim) / jnp.where(exists, moments, 1)
    if lengths is not None:
        volumes *= jax.vmap(lambda alpha: _anisotropy(lengths, alpha))(safe)
    scales = jnp.where(exists, jnp.where(exists, volumes, 1) ** (1 / dim) / (2 * math.pi), 0)
    known = _ALPHA_RANGE.contains(alphas) & ~jnp.isnan(nu)
    return jnp.where(known, scales.reshape(alphas.shape), jnp.nan)


def _anisotropy(lengths: Array, alpha: Array) -> Array:
    """The factor by which per-axis lengthscales multiply the `dim`-th power of the scale.

    The supremum lies along the shortest axis. The integral gains the mean of `Q^alpha` over
    directions, for the quadratic form `Q`; by homogeneity a Gaussian vector serves, for which
    `Q^alpha` is a Mellin transform of the second derivative of the Laplace transform.
    """

    def mean_power(weights: Array) -> Array:
        def curvature(t: Array) -> Array:
            factors = 1 / (1 + 2 * t[:, None] * weights)
            slopes = weights * factors
            spread = slopes.sum(axis=1) ** 2 + 2 * jnp.sum(slopes**2, axis=1)
            return jnp.exp(jnp.log(factors).sum(axis=1) / 2) * spread

        return radial_moment(curvature, 2 - alpha, lengths.dtype)

    weights = (lengths.min() / lengths) ** 2
    return jnp.prod(lengths) * mean_power(jnp.ones_like(weights)) / mean_power(weights)


# Resolves a spectral peak whose width is half a percent of its wavenumber.
_REFINEMENT = 64


def spectral_moment(kernel: Any, alpha: Array, dim: int) -> Array:
    """The integral of `|w|^(2 alpha) S(w) / (2 pi)^dim`, if isotropic with `nu > alpha`."""
    if isinstance(kernel, kernels.Sum):
        return total(spectral_moment(term, alpha, dim) for term in kernel.terms)
    if isinstance(kernel, kernels.Scaled):
        return kernel.factor * spectral_moment(kernel.kernel, alpha, dim)
    if isinstance(kernel, kernels.White):
        return kernel.variance
    if not has_spectrum_formula(kernel, dim):
        return _from_variogram(kernel, alpha, dim)
    scale = kernel.variance / kernel.lengthscale.reshape(()) ** (2 * alpha)
    power = dim + 2 * alpha
    if type(kernel) is kernels.BesselLommel:
        moment, mass = (band_moment(kernel.rigidity, kernel.cutoff, p) for p in (power, dim))
        return scale * kernel.cutoff ** (2 * alpha) * moment / mass
    if type(kernel) is kernels.Spartan and kernel.cutoff is None:
        moment, mass = fractional_mass(kernel.rigidity, jnp.stack([power, dim + 0 * power]))
        return scale * moment / mass
    moment = radial_moment(
        lambda w: kernel.radial_spectrum(w, dim), power, alpha.dtype, band_edge(kernel), _REFINEMENT
    )
    return scale * math.exp(log_sphere_area(dim) - dim * math.log(2 * math.pi)) * moment


def _from_variogram(kernel: Any, alpha: Array, dim: int) -> Array:
    """The fractional Laplacian at zero, as the integral of the variogram over `r^(1 + 2 alpha)`.

    A numerical spectrum is noise in the far tail, on which a moment depends.
    """
    dtype, length = alpha.dtype, typical_length(kernel)
    info, variance = jnp.finfo(dtype), variance_of(kernel, dim)
    variogram = along(kernel, length * np.eye(dim, dtype=dtype)[0], variogram=True)

    def integrand(v: Array) -> Array:
        return variogram(jnp.exp(v)) * jnp.exp(-2 * alpha * v)

    # A user's variogram is a difference, so it is followed only while it has digits left.
    built_in = all(type(part).__module__.startswith("jaxcov.") for part in parts(kernel))
    floor = variance * float(info.eps) ** (1.5 if built_in else 0.55)
    reach = 0.15 * math.log(info.max)
    grid = jnp.linspace(-reach, reach, 512, dtype=dtype)
    low = grid[jnp.argmax(jax.lax.stop_gradient(variogram(jnp.exp(grid)) > floor))]
    body = integrate(integrand, jnp.linspace(low, reach, 129, dtype=dtype))

    # Beyond the ends the variogram is a power and a constant. The factor 1 / Gamma(-alpha) is
    # shared out so that its zeros at 0 and 1 cancel the poles of these two parts.
    first, last = integrand(jnp.stack([low, jnp.asarray(reach, dtype)]))
    nu = smoothness(kernel)
    share = jnp.where(nu < 1, (1 - alpha) / (jnp.where((nu < 1) & (nu > 0), nu, 2) - alpha), 1)
    parts_sum = alpha * share * first + (1 - alpha) * (2 * alpha * body + last)
    log_factor = alpha * math.log(4) + log_gamma(dim / 2 + alpha) - log_gamma(2 - alpha)
    return jnp.exp(log_factor - math.lgamma(dim / 2)) * parts_sum / length ** (2 * alpha)


# The search starts with steps of 2% over 16 decades, and each zoom narrows them 16 times.
_GRID, _ZOOM_POINTS, _ZOOMS = 2048, 33, 7


def weighted_peak(kernel: Any, alphas: Float[Array, " m"], dim: int) -> Float[Array, " m"]:
    """The supremum of `|w|^(2 alpha) S(w)` for each `alpha`, for an isotropic kernel."""
    if type(kernel) in (kernels.Spartan, kernels.BesselLommel) and kernel.dim == dim:
        w = _turning_points(kernel, alphas)
        density = kernel.radial_spectrum(w.ravel(), dim).reshape(w.shape)
        power = jnp.where(w == 0, 1, w / kernel.lengthscale) ** (2 * alphas)
        heights = jnp.where((w == 0) & (alphas > 0), 0, power * density)
        return kernel.variance * kernel.lengthscale**dim * heights.max(axis=0)
    at_zero = jnp.where(alphas == 0, covariance_integral(kernel, dim), 0)
    signs = (1, -1) if kernel.complex_valued else (1,)
    searched = jnp.max(jnp.stack([_search(kernel, alphas, dim, sign) for sign in signs]), axis=0)
    return jnp.where(at_zero >= searched, at_zero, searched)


def _turning_points(kernel: Any, alpha: Array) -> Array:
    """Where the supremum can lie, in wavenumber times lengthscale (eqs. 22 and 24c)."""
    eta, edge = kernel.rigidity, kernel.cutoff
    if isinstance(kernel, kernels.Spartan):
        # The positive root of (2 - alpha) s^2 + eta (1 - alpha) s - alpha, without cancellation.
        linear = eta * (1 - alpha)
        root = _root(linear**2 + 4 * alpha * (2 - alpha))
        by_product = 2 * alpha / jnp.where(linear > 0, root + linear, 1)
        w = _root(jnp.where(linear > 0, by_product, (root - linear) / (2 * (2 - alpha))))
        return (w if edge is None else jnp.minimum(w, edge))[None]
    linear = eta * (1 + alpha)
    root = _root(linear**2 - 4 * alpha * (alpha + 2))
    w = _root(2 * alpha / jnp.where(linear < 0, root - linear, jnp.inf))
    return jnp.stack([jnp.minimum(w, edge), jnp.broadcast_to(edge, w.shape)])


def _root(x: Array) -> Array:
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def _density(kernel: Kernel, w: Array, dim: int) -> Array:
    """The spectrum along the first axis, to which a nugget adds nothing at any one wavenumber."""
    if isinstance(kernel, kernels.White):
        return jnp.zeros_like(w)
    if isinstance(kernel, kernels.Scaled):
        return kernel.factor * _density(kernel.kernel, w, dim)
    if isinstance(kernel, kernels.Sum):
        return sum((_density(term, w, dim) for term in kernel.terms), jnp.zeros_like(w))
    omega = w.reshape(-1, 1) * np.eye(1, dim, dtype=w.dtype)
    return kernel.spectral_density(omega).real.reshape(w.shape)


def _search(kernel: Kernel, alphas: Array, dim: int, sign: int) -> Array:
    dtype, length = alphas.dtype, typical_length(kernel)
    eps = float(jnp.finfo(dtype).eps)

    def height(k: Kernel, alpha: Array, v: Array) -> Array:
        w = jnp.exp(v) / length
        return w ** (2 * alpha[:, None]) * _density(k, sign * w, dim)

    fixed = jax.lax.stop_gradient((kernel, alphas))
    reach = -0.5 * math.log(eps)
    coarse = height(*fixed, jnp.linspace(-reach, reach, _GRID, dtype=dtype)[None])
    best, step = jnp.argmax(coarse, axis=1), 2 * reach / (_GRID - 1)
    offsets = jnp.linspace(-1, 1, _ZOOM_POINTS, dtype=dtype)

    def zoom(v: Array, width: Array) -> tuple[Array, None]:
        return v + width * offsets[
            jnp.argmax(height(*fixed, v[:, None] + width * offsets), 1)
        ], None

    widths = jnp.asarray(step * (2 / (_ZOOM_POINTS - 1)) ** np.arange(_ZOOMS), dtype)
    v = jax.lax.scan(zoom, best.astype(dtype) * step - reach, widths)[0]

    # The vertex of a parabola moves with the parameters, as second derivatives require. The end
    # of a band, where the spectrum may be highest, moves with them too.
    edges = [
        jnp.log(edge * length / jnp.min(part.lengthscale)) - 64 * eps
        for part in parts(kernel)
        if isinstance(part, kernels.Radial) and (edge := band_edge(part)) is not None
    ]
    columns = [v - eps**0.25, v, v + eps**0.25, *(jnp.broadcast_to(e, v.shape) for e in edges)]
    left, middle, right, *at_edges = height(kernel, alphas, jnp.stack(columns, axis=1)).T
    bend = 2 * middle - left - right
    curved = (bend > 1e3 * eps * middle) & (bend < 0.1 * middle) & (jnp.abs(right - left) < bend)
    peak = middle + jnp.where(curved, (right - left) ** 2 / (8 * jnp.where(curved, bend, 1)), 0)
    for value in at_edges:
        peak = jnp.where(value >= peak * (1 - eps**0.5), value, peak)
    spike = jnp.maximum(left, right) < 0.9 * middle
    rising_to_zero = (best == 0) & (coarse[:, 0] > coarse[:, _GRID // 16] * (1 + 1e-2))
    return jnp.where(spike | (rising_to_zero & (alphas > 0)), jnp.inf, peak)
