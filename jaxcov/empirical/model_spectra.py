"""A kernel's spectrum as sampled data show it, to compare with estimates."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcov.core.grid import Grid
from jaxcov.core.inputs import as_finite, is_traced, working_dtype
from jaxcov.core.messages import brief
from jaxcov.core.parameters import NON_NEGATIVE, checked, with_dtype
from jaxcov.core.promotion import jit, standard_promotion
from jaxcov.empirical.spectra import Spectrum, as_spectrum
from jaxcov.kernels.base import Kernel, check_kernel, require, total
from jaxcov.kernels.on_grid import differenced_covariance, split_nugget
from jaxcov.kernels.structure import spins
from jaxcov.numerics.fourier import blurred_spectrum, overlap_of
from jaxcov.numerics.tapers import as_taper, check_taper, taper_weights, window_overlap
from jaxcov.numerics.xla.blocked import map_blocks

# The partial sums end at these aliases on each side. From one to the next n + 1/2 triples, so the
# remainders of a power-law tail form a geometric sequence, which Aitken's method sums exactly.
_STAGES = (13, 40, 121, 364, 1093)
# The most by which the last two extrapolations may differ, relative to the result.
_TOLERANCE = 1e-3
_FREQUENCIES_AT_ONCE = 64


@standard_promotion
def aliased_spectrum(
    kernel: Kernel, omega: Any, spacing: Any = 1.0, noise: Any = 0.0
) -> Float[Array, "..."]:
    """The spectrum of a series sampled every `spacing`: `S` summed over `omega + 2 pi m / spacing`.

    Noise of variance `noise`, like a `White` term, adds `noise * spacing`. About a thousand aliases
    a side are summed and the rest extrapolated. If that does not settle, as for a lengthscale far
    below the spacing, concrete input raises an error and traced input gives NaN.

    >>> from jaxcov.kernels import Exponential
    >>> round(float(aliased_spectrum(Exponential(), 0.0)), 8)  # coth(1/2)
    2.16395341
    """
    _check_scalar(kernel, 1)
    frequencies = as_finite("omega", omega)
    dtype = working_dtype(frequencies)
    if isinstance(spacing, Grid):
        if spacing.ndim > 1:
            raise ValueError(f"spacing must be 1-D, got {spacing}; use expected_periodogram.")
        spacing = spacing.spacing[0]
    scalars = checked("spacing", spacing), checked("noise", noise, NON_NEGATIVE)
    step, noise = (jnp.asarray(value, dtype).reshape(()) for value in scalars)
    density = _aliased(kernel, frequencies.astype(dtype).ravel(), step, noise)
    if not is_traced(density) and np.isnan(density).any():
        raise ValueError(
            f"At spacing {spacing} the aliases of {kernel!r} do not settle; "
            "use expected_periodogram."
        )
    return density.reshape(frequencies.shape)


@standard_promotion
def expected_periodogram(
    kernel: Kernel, grid: Grid, taper: Any = None, noise: Any = 0.0, complex_valued: bool = False
) -> Spectrum:
    """The mean of `periodogram(y, grid, taper, demean=False)`, with aliasing and leakage.

    This is what the debiased Whittle likelihood compares the data with. For a record with gaps,
    pass a `taper` that is zero in them.

    >>> from jaxcov.kernels import Exponential
    >>> [round(float(x), 6) for x in expected_periodogram(Exponential(), Grid(4)).density]
    [1.712048, 0.864665, 0.558623]
    """
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a Grid, got {brief(grid)}.")
    _check_scalar(kernel, grid.ndim)
    require(kernel, kernel.stationary, "A periodogram", "stationary", "use that of its increments")
    name, weights = as_taper(taper)
    check_taper(name, weights, grid.shape)
    nugget = jnp.asarray(checked("noise", noise, NON_NEGATIVE), float).reshape(1)
    density = _expected(kernel, grid, name, weights, nugget)
    return as_spectrum(density, grid, bool(complex_valued) or kernel.complex_valued)


def _check_scalar(kernel: Any, dim: int) -> None:
    check_kernel(kernel, scalar=True)
    kernel.check_points(np.zeros((1, dim)))


@jit(static_argnums=2)
def _expected(kernel: Kernel, grid: Grid, name: Any, weights: Any, nugget: Array) -> Array:
    if weights is None:
        overlap = window_overlap(name, grid.shape, nugget.dtype)
    else:
        overlap = overlap_of(taper_weights(name, weights, grid.shape, nugget.dtype)[None])
    lags = differenced_covariance(kernel, grid, (0,) * grid.ndim, nugget)
    return blurred_spectrum(lags, overlap, half=False)[0, 0] * math.prod(grid.spacing)


@jit
def _aliased(kernel: Kernel, omega: Array, step: Array, noise: Array) -> Array:
    terms, nugget = split_nugget(with_dtype(kernel, omega.dtype))
    period, shifts = 2 * math.pi / step, np.arange(-_STAGES[-1], _STAGES[-1] + 1)
    stage = np.searchsorted(_STAGES, np.abs(shifts))[:, None] == np.arange(len(_STAGES))

    def summed(term: Kernel, omega: Array) -> Array:
        # The aliases are centred on the peak, which a spin may have moved past many of them.
        centre = jnp.reshape(sum(spins(term)[:1]), ())
        nearest = omega - period * jnp.round((omega - centre) / period)
        aliases = nearest[:, None] + period * shifts.astype(omega.dtype)
        density = term.spectral_density(aliases.reshape(-1, 1)).reshape(*aliases.shape, 1)
        return _extrapolated(jnp.sum(jnp.where(stage, density, 0), axis=1))

    def block(omega: Array) -> Array:
        return total([jnp.zeros_like(omega), *(w * summed(term, omega) for w, term in terms)])

    return map_blocks(block, omega, _FREQUENCIES_AT_ONCE) + (noise + nugget) * step


def _extrapolated(stages: Float[Array, "n stages"]) -> Float[Array, " n"]:
    """The sum of the stages and of all that would follow, by Aitken's method."""
    first, later = stages[:, 0], stages[:, 1:]
    # Stages below the rounding of the sum, or a numerical transform's error, are only noise.
    negligible = jnp.abs(later) <= jnp.finfo(later.dtype).eps ** 0.6 * first[:, None]
    ratio = later[:, 1:] / jnp.where(negligible[:, :-1], 1, later[:, :-1])
    ratio = jnp.where(negligible[:, 1:], 0, ratio)
    rest = later[:, 1:] * ratio / jnp.where(ratio < 1, 1 - ratio, 1)
    *_, coarse, fine = (jnp.cumsum(later, axis=1)[:, 1:] + rest).T
    settled = (ratio[:, -1] < 1) & (jnp.abs(fine - coarse) <= _TOLERANCE * (first + fine))
    return jnp.where(settled, first + fine, jnp.nan)
