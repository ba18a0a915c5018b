"""Spectra estimated from evenly sampled data."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcov.core.grid import Grid
from jaxcov.core.inputs import as_count
from jaxcov.core.parameters import Interval, checked
from jaxcov.core.promotion import jit, standard_promotion
from jaxcov.empirical.records import anomalies, as_record, as_series
from jaxcov.numerics.fourier import fourier, frequency_axes
from jaxcov.numerics.tapers import as_taper, check_taper, taper_weights

# Thomson's adaptive weights converge in a few iterations, or in tens where leakage dominates.
_ADAPTIVE_PASSES = 100


class Spectrum(NamedTuple):
    """A spectral density, in the convention of `Kernel.spectral_density`.

    Attributes:
        omega: Increasing angular frequencies: from zero for a real series, and signed for a
            complex one, where positive means anticlockwise. On a grid of `d` axes they are
            vectors of shape `(*shape, d)`.
        density: The two-sided density, after any leading axes of the data. Its integral over all
            frequencies, negative ones included, is `(2 pi)^d` times the variance.
    """

    omega: Float[Array, "..."]
    density: Float[Array, "..."]


@standard_promotion
def periodogram(y: Any, spacing: Any = 1.0, taper: Any = None, *, demean: bool = True) -> Spectrum:
    """`spacing * |DFT(w y)|^2`, for a taper `w` with unit sum of squares.

    Args:
        y: Real or complex samples along the last axis. NaN is a gap, where `w` is zero.
        spacing: The step between samples, or the `Grid` of the last axes of `y`.
        taper: None, a window of `scipy.signal.get_window` such as `("dpss", 4)`, or an array.
        demean: Whether to remove each record's mean first.

    >>> periodogram([1.0, -1.0, 1.0, -1.0], spacing=0.5).density.tolist()
    [0.0, 0.0, 2.0]
    """
    values, grid = as_record("y", y, spacing)
    values, seen = anomalies(values, grid.ndim, demean)
    power, _ = _power(values, seen * _weights(taper, grid.shape, values), grid)
    return as_spectrum(power, grid, jnp.iscomplexobj(values))


@standard_promotion
def welch(
    y: Any,
    spacing: Any = 1.0,
    segment: int | None = None,
    overlap: float = 0.5,
    taper: Any = "hann",
    *,
    demean: bool = True,
) -> Spectrum:
    """The mean periodogram of overlapping segments of a series (Welch 1967).

    `segment` is their length in samples, by default 256 or the whole series, and `overlap` the part
    that neighbours share. Each counts by how much of it was observed. The rest is as in
    `periodogram`; the mean removed is that of the whole series.

    >>> welch(np.sin(np.arange(1000.0)), segment=100).density.shape
    (51,)
    """
    values, grid = as_series("y", y, spacing)
    length = min(256, grid.size) if segment is None else as_count("segment", segment, 2)
    if length > grid.size:
        raise ValueError(f"segment must be at most the {grid.size} samples of y, got {segment}.")
    hop = length - int(length * float(checked("overlap", overlap, Interval(0.0, 1.0, "[)"))))
    index = np.arange(0, grid.size - length + 1, hop)[:, None] + np.arange(length)
    values, seen = (array[..., index] for array in anomalies(values, 1, demean))
    piece = Grid(length, grid.spacing)
    power, energy = _power(values, seen * _weights(taper, piece.shape, values), piece)
    mean = jnp.sum(jnp.where(energy > 0, power, 0) * energy, axis=-2) / jnp.sum(energy, axis=-2)
    return as_spectrum(mean, piece, jnp.iscomplexobj(values))


@standard_promotion
def multitaper(
    y: Any,
    spacing: Any = 1.0,
    time_bandwidth: float = 4.0,
    tapers: int | None = None,
    *,
    adaptive: bool = False,
    demean: bool = True,
) -> Spectrum:
    """The mean periodogram of a series under orthogonal Slepian tapers (Thomson 1982).

    It smooths over `time_bandwidth` Fourier frequencies each way, with by default
    `2 time_bandwidth - 1` tapers. If `adaptive`, the leakier tapers count less where the spectrum
    is low, as a steep spectrum needs. The rest is as in `periodogram`.

    >>> rotary = multitaper(np.exp(-1j * np.arange(200.0)), time_bandwidth=1.0)
    >>> round(float(rotary.omega[rotary.density.argmax()]), 1)
    -1.0
    """
    from scipy.signal.windows import dpss  # Importing it takes most of a second.

    values, grid = as_series("y", y, spacing)
    width = float(checked("time_bandwidth", time_bandwidth, Interval(0.0, grid.size / 2)))
    count = max(int(2 * width) - 1, 1) if tapers is None else as_count("tapers", tapers)
    if count > max(2 * width, 1):
        raise ValueError(f"tapers must be at most 2 time_bandwidth = {2 * width:g}, got {tapers}.")
    windows, concentration = dpss(grid.size, width, count, return_ratios=True)
    values, seen = (array[..., None, :] for array in anomalies(values, 1, demean))
    dtype = values.real.dtype
    power, _ = _power(values, seen * windows.astype(dtype), grid)
    if adaptive:
        level = grid.spacing[0] * jnp.mean(jnp.abs(values) ** 2, -1, where=seen, keepdims=True)
        density = _adaptive_mean(power, level, np.minimum(concentration, 1).astype(dtype)[:, None])
    else:
        density = power.mean(axis=-2)
    return as_spectrum(density, grid, jnp.iscomplexobj(values))


def as_spectrum(density: Array, grid: Grid, complex_valued: bool) -> Spectrum:
    """A `Spectrum` from the density at every frequency, in the order of an FFT."""
    if grid.ndim == 1 and not complex_valued:
        (omega,) = frequency_axes(grid.shape, grid.spacing, half=True)
        return Spectrum(jnp.asarray(omega, density.dtype), density[..., : len(omega)])
    axes = np.broadcast_arrays(*map(np.fft.fftshift, frequency_axes(grid.shape, grid.spacing)))
    omega = axes[0] if grid.ndim == 1 else np.stack(axes, axis=-1)
    shifted = jnp.fft.fftshift(density, tuple(range(-grid.ndim, 0)))
    return Spectrum(jnp.asarray(omega, density.dtype), shifted)


def _weights(taper: Any, shape: tuple[int, ...], like: Array) -> Array:
    name, weights = as_taper(taper)
    check_taper(name, weights, shape)
    return taper_weights(name, weights, shape, like.real.dtype)


@jit
def _power(values: Array, weights: Array, grid: Grid) -> tuple[Array, Array]:
    """The periodogram, NaN if nothing was observed, and the weights' sum of squares."""
    energy = jnp.sum(weights * weights, tuple(range(-grid.ndim, 0)), keepdims=True)
    waves = fourier(weights * values, grid.shape)
    power = (waves * waves.conj()).real * math.prod(grid.spacing) / jnp.where(energy > 0, energy, 1)
    return jnp.where(energy > 0, power, jnp.nan), energy


@jit
def _adaptive_mean(power: Array, level: Array, concentration: Array) -> Array:
    """The weights of Thomson (1982); `level` is white noise of the same variance."""

    def refine(_: int, density: Array) -> Array:
        blurred = concentration * density + (1 - concentration) * level
        gain = jnp.where(density > 0, density / jnp.where(density > 0, blurred, 1), 1)
        weights = concentration * gain**2
        return jnp.sum(weights * power, -2, keepdims=True) / jnp.sum(weights, -2, keepdims=True)

    start = power[..., :2, :].mean(axis=-2, keepdims=True)
    return jax.lax.fori_loop(0, _ADAPTIVE_PASSES, refine, start)[..., 0, :]
