"""Hristopulos's spectrum of correlation scales, from the integral range to the microscale."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcov.core.parameters import Interval, checked, dtype_of
from jaxcov.core.promotion import jit, standard_promotion
from jaxcov.kernels.base import Kernel, along, is_white_noise, total, typical_length
from jaxcov.kernels.radial import known_spectral_moment, known_spectral_peaks
from jaxcov.kernels.structure import (
    as_radial,
    checked_dim,
    has_accurate_variogram,
    has_spectrum_formula,
    unrotated,
    variance_of,
    walk,
)
from jaxcov.numerics.quadrature import integrate
from jaxcov.properties.common import finished, prepared
from jaxcov.properties.exponents import smoothness_index
from jaxcov.properties.ranges import covariance_integral
from jaxcov.special.gamma import log_gamma
from jaxcov.special.hankel import radial_moment
from jaxcov.special.radial_wave import log_sphere_area

_ALPHA_RANGE = Interval(0.0, 1.0, "[]")


@standard_promotion
def correlation_spectrum(kernel: Kernel, alpha: Any, dim: int | None = None) -> Float[Array, "*m"]:
    """The length `(sup |w|^(2 alpha) S(w) / integral of |w|^(2 alpha) S(w))^(1 / dim)`.

    This is Hristopulos's eq. 19, for one or many `0 <= alpha <= 1`: the correlation length of the
    field's derivative of order `alpha`. It is 0 if the field is too rough to have that derivative,
    and inf if the weighted spectrum has a pole. At `alpha = 0`, for a spectrum that peaks at zero,
    it is the integral range over `2 pi`. `dim` is by default the kernel's own, or else 1.

    >>> from jaxcov import kernels
    >>> round(float(correlation_spectrum(kernels.Spartan(rigidity=5.0, dim=2), 0.3)), 10)
    0.3583386194
    """
    kernel = prepared(kernel, "The correlation spectrum", stationary=True)
    dim = checked_dim(kernel, dim)
    alpha = jnp.asarray(checked("alpha", alpha, _ALPHA_RANGE), dtype_of(kernel))
    nu = smoothness_index(kernel)
    failure = "The spectrum is too rough or oscillates too much to be integrated numerically"
    return finished(kernel, _scales(kernel, alpha, nu, dim), failure)


@standard_promotion
def smoothness_microscale(kernel: Kernel, dim: int | None = None) -> Float[Array, ""]:
    """The length below which the field looks smooth: `correlation_spectrum` at `alpha = 1`."""
    return correlation_spectrum(kernel, 1.0, dim)


@jit(static_argnums=3)
def _scales(kernel: Any, alphas: Array, nu: Array, dim: int) -> Array:
    # Neither a factor nor a rotation changes the ratio.
    if len(terms := kernel.additive_terms()) == 1:
        kernel = unrotated(terms[0][1])
    lengths = None
    if as_radial(kernel) and not kernel.isotropic:
        lengths = kernel.lengthscale
        kernel = eqx.tree_at(lambda k: k.lengthscale, kernel, jnp.ones((), lengths.dtype))
    if dim > 1 and not kernel.isotropic:
        raise ValueError(
            "The correlation spectrum needs an isotropic kernel, or a single family with one "
            f"lengthscale per axis; got a {type(kernel).__name__} that is neither."
        )
    exists = (alphas.ravel() < nu) | (alphas.ravel() == 0)
    safe = jnp.where(exists, alphas.ravel(), 0)
    moments = jax.lax.map(jax.checkpoint(lambda alpha: _spectral_moment(kernel, alpha, dim)), safe)
    volumes = _weighted_peak(kernel, safe, dim) / jnp.where(exists, moments, 1)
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


def _spectral_moment(kernel: Kernel, alpha: Array, dim: int) -> Array:
    """The integral of `|w|^(2 alpha) S(w) / (2 pi)^dim`, if isotropic with `nu > alpha`."""
    return total(weight * _moment_of_term(k, alpha, dim) for weight, k in kernel.additive_terms())


def _moment_of_term(kernel: Kernel, alpha: Array, dim: int) -> Array:
    if is_white_noise(kernel):
        return variance_of(kernel, dim)
    if (radial := as_radial(kernel)) is None or not has_spectrum_formula(radial, dim):
        return _from_variogram(kernel, alpha, dim)
    if (moment := known_spectral_moment(radial, alpha)) is None:
        edge = radial.max_wavenumber
        moment = radial_moment(
            lambda w: radial.radial_spectrum(w, dim),
            dim + 2 * alpha,
            alpha.dtype,
            edge,
            _REFINEMENT,
        )
        moment *= math.exp(log_sphere_area(dim) - dim * math.log(2 * math.pi))
    return radial.variance / radial.lengthscale.reshape(()) ** (2 * alpha) * moment


def _from_variogram(kernel: Any, alpha: Array, dim: int) -> Array:
    """The fractional Laplacian at zero, as the integral of the variogram over `r^(1 + 2 alpha)`.

    A numerical spectrum is noise in the far tail, on which a moment depends.
    """
    dtype, length = alpha.dtype, typical_length(kernel)
    info, variance = jnp.finfo(dtype), variance_of(kernel, dim)
    variogram = along(kernel, length * np.eye(dim, dtype=dtype)[0], variogram=True)

    def integrand(v: Array) -> Array:
        return variogram(jnp.exp(v)) * jnp.exp(-2 * alpha * v)

    # A variogram that is computed as a difference is followed only while it has digits left.
    floor = variance * float(info.eps) ** (1.5 if has_accurate_variogram(kernel) else 0.55)
    reach = 0.15 * math.log(info.max)
    grid = jnp.linspace(-reach, reach, 512, dtype=dtype)
    low = grid[jnp.argmax(jax.lax.stop_gradient(variogram(jnp.exp(grid)) > floor))]
    body = integrate(integrand, jnp.linspace(low, reach, 129, dtype=dtype))

    # Beyond the ends the variogram is a power and a constant. The factor 1 / Gamma(-alpha) is
    # shared out so that its zeros at 0 and 1 cancel the poles of these two parts.
    first, last = integrand(jnp.stack([low, jnp.asarray(reach, dtype)]))
    nu = kernel.smoothness_index
    share = jnp.where(nu < 1, (1 - alpha) / (jnp.where((nu < 1) & (nu > 0), nu, 2) - alpha), 1)
    parts_sum = alpha * share * first + (1 - alpha) * (2 * alpha * body + last)
    log_factor = alpha * math.log(4) + log_gamma(dim / 2 + alpha) - log_gamma(2 - alpha)
    return jnp.exp(log_factor - math.lgamma(dim / 2)) * parts_sum / length ** (2 * alpha)


# The search starts with steps of 2% over 16 decades, and each zoom narrows them 16 times.
_GRID, _ZOOM_POINTS, _ZOOMS = 2048, 33, 7


def _weighted_peak(kernel: Any, alphas: Float[Array, " m"], dim: int) -> Float[Array, " m"]:
    """The supremum of `|w|^(2 alpha) S(w)` for each `alpha`, for an isotropic kernel."""
    own = as_radial(kernel) and has_spectrum_formula(kernel, dim)
    if own and (w := known_spectral_peaks(kernel, alphas)) is not None:
        density = kernel.radial_spectrum(w.ravel(), dim).reshape(w.shape)
        power = jnp.where(w == 0, 1, w / kernel.lengthscale) ** (2 * alphas)
        heights = jnp.where((w == 0) & (alphas > 0), 0, power * density)
        return kernel.variance * kernel.lengthscale**dim * heights.max(axis=0)
    at_zero = jnp.where(alphas == 0, covariance_integral(kernel, dim), 0)
    signs = (1, -1) if kernel.complex_valued else (1,)
    searched = jnp.max(jnp.stack([_search(kernel, alphas, dim, sign) for sign in signs]), axis=0)
    return jnp.where(at_zero >= searched, at_zero, searched)


def _density(kernel: Kernel, w: Array, dim: int) -> Array:
    """The spectrum along the first axis, to which a nugget adds nothing at any one wavenumber."""
    omega = w.reshape(-1, 1) * np.eye(1, dim, dtype=w.dtype)
    terms = [(weight, k) for weight, k in kernel.additive_terms() if not is_white_noise(k)]
    densities = (weight * k.spectral_density(omega).real.reshape(w.shape) for weight, k in terms)
    return sum(densities, jnp.zeros_like(w))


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
        jnp.log(edge * length / jnp.min(radial.lengthscale)) - 64 * eps
        for _, part in walk(kernel)
        if (radial := as_radial(part)) and (edge := radial.max_wavenumber) is not None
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
