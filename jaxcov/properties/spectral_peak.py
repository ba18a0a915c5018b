"""The highest point of a spectrum weighted by a power of the wavenumber."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcov import kernels
from jaxcov.core.parameters import parts
from jaxcov.kernels.base import Kernel
from jaxcov.properties.common import band_edge, typical_length
from jaxcov.properties.ranges import covariance_integral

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
