"""The spectrum estimated from unevenly sampled data."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcov.core.inputs import as_count, as_finite, as_points, is_traced, refuse_entries
from jaxcov.core.memory import require_bytes
from jaxcov.core.messages import brief
from jaxcov.core.parameters import checked
from jaxcov.core.promotion import jit, standard_promotion
from jaxcov.empirical.records import anomalies, as_series
from jaxcov.empirical.spectra import Spectrum
from jaxcov.numerics.nonuniform import fourier_sums

# A step this many times the median is a break in the record. Of random times one in a million is.
_BREAK = 20
# Clustered times resolve very short periods. The default frequencies stop at this many Fourier
# frequencies for each time, or at the second number if that is more.
_MOST_PER_TIME, _MOST_FOURIER = 2, 2**18
# Bytes for each frequency of each replicate, in the grids of the FFT and the results.
_BYTES = 160


@standard_promotion
def lomb_scargle(
    t: Any,
    y: Any,
    omega: Any = None,
    *,
    known_noise: Any = None,
    spacing: Any = None,
    oversampling: int = 4,
    demean: bool = True,
) -> Spectrum:
    """The periodogram of Lomb (1976) and Scargle (1982), scaled as a spectral density.

    It is `spacing` times half the sum of squares that a sinusoid explains, or all of it for complex
    data. For even times it equals `periodogram` at the Fourier frequencies. Uneven times spread a
    share of the variance over all frequencies, as a floor under a steep spectrum.

    Args:
        t: Concrete times, in any order and with any ties.
        y: Real or complex values along the last axis. NaN is a gap.
        omega: Angular frequencies. By default they are evenly spaced up to `pi / spacing`, and
            signed for complex data. Even ones take O(N log N) time, and others O(N) each.
        known_noise: The variance of each value. Its inverse weights the least squares.
        spacing: The time that a sample stands for. By default it is the mean step, without the
            breaks, such as those between seasons, that are over 20 times the median.
        oversampling: The number of default frequencies to each `2 pi / duration`.
        demean: Whether to remove each record's weighted mean first.

    >>> t = np.random.default_rng(0).uniform(0, 100, 200)
    >>> omega, density = lomb_scargle(t, np.sin(2 * t))
    >>> round(float(omega[density.argmax()]), 1)
    2.0
    """
    values, times = as_series("y", y, 1.0)[0], _as_times(t)
    if values.shape[-1] != len(times):
        raise ValueError(
            f"y has shape {values.shape}, but t has {len(times)} times; put any replicates on "
            "leading axes."
        )
    step = _typical_step(times) if spacing is None else float(checked("spacing", spacing))
    is_complex, shape = np.iscomplexobj(values), values.shape[:-1]
    if omega is None:
        count = as_count("oversampling", oversampling)
        omega = _frequencies(times, step, count, is_complex, math.prod(shape))
    else:
        omega = _as_frequencies(omega)
    values, seen = (x.reshape(-1, len(times)) for x in anomalies(values, 1, demean))
    dtype = values.real.dtype
    weights = seen * _as_weights(known_noise, times).astype(dtype)[None]
    weighted, weights, counts = _weighted(values, weights, demean)
    sums = fourier_sums(times, weighted, omega)
    window = None if is_complex else fourier_sums(times, weights, 2 * omega)
    density = _power(sums, window, counts * step)
    return Spectrum(jnp.asarray(omega, dtype), density.reshape(*shape, len(omega)))


@jit(static_argnums=2)
def _weighted(values: Array, weights: Array, demean: bool) -> tuple[Array, Array, Array]:
    """The values times weights that add up to 1, those weights, and how many are not zero."""
    counts = jnp.sum(weights > 0, axis=1, keepdims=True, dtype=weights.dtype)
    weights = weights / weights.sum(axis=1, keepdims=True)
    mean = jnp.sum(weights * values, axis=1, keepdims=True) if demean else 0
    return weights * (values - mean), weights, counts


@jit
def _power(sums: Array, window: Array | None, duration: Array) -> Array:
    """The density, from the sums of the data, and of the weights at twice the frequency."""
    if window is None:
        return duration * (sums * sums.conj()).real
    # This turn of the phase makes the cosine and the sine orthogonal.
    turned, size = sums * jnp.exp(-0.5j * jnp.angle(window)), jnp.abs(window)
    cosine = turned.real**2 / (1 + size)
    # Where the sine vanishes at all times, as at the Nyquist frequency, the cosine counts for both.
    has_sine = 1 - size > jnp.finfo(size.dtype).eps ** 0.5
    sine = jnp.where(has_sine, turned.imag**2 / jnp.where(has_sine, 1 - size, 1), cosine)
    return duration * (cosine + sine)


def _as_times(t: Any) -> np.ndarray:
    """The times in float64, from the first."""
    points = as_points("t", t)
    if is_traced(points):
        raise TypeError("t must be concrete, got a traced value; close over the times.")
    if points.shape[1] > 1 or not np.ptp(points):
        raise ValueError(f"t must hold at least two distinct times, as (N,); got {brief(points)}.")
    return np.asarray(points[:, 0], float) - float(points.min())


def _typical_step(times: np.ndarray) -> float:
    steps = np.diff(np.unique(times))
    return float(steps[steps <= _BREAK * np.median(steps)].mean() * (len(steps) + 1) / len(times))


def _frequencies(
    times: np.ndarray, step: float, oversampling: int, signed: bool, replicates: int
) -> np.ndarray:
    # Tied times share a step, and resolve no higher frequency.
    step *= len(times) / len(np.unique(times))
    duration = times.max() + step
    fourier = min(duration / (2 * step), max(_MOST_PER_TIME * len(times), _MOST_FOURIER))
    last = int(oversampling * fourier + 1e-6)  # The Nyquist frequency survives rounding.
    needed = _BYTES * replicates * (1 + signed) * last
    require_bytes("lomb_scargle", needed, "lower oversampling, or take fewer replicates at a time")
    return np.arange(-last * signed, last + 1) * (2 * math.pi / (oversampling * duration))


def _as_frequencies(omega: Any) -> np.ndarray:
    array = as_finite("omega", omega)
    if is_traced(array) or array.ndim != 1 or array.size == 0:
        raise ValueError(f"omega must be a concrete 1-D array of frequencies, got {brief(array)}.")
    return np.asarray(array, float)


def _as_weights(known_noise: Any, times: np.ndarray) -> Any:
    if known_noise is None:
        return np.ones_like(times)
    variances = as_finite("known_noise", known_noise)
    if variances.shape != times.shape:
        raise ValueError(f"known_noise must have shape {times.shape}, got {variances.shape}.")
    if isinstance(variances, np.ndarray):
        refuse_entries("known_noise", variances, variances <= 0, "be positive", "it is a variance")
    return variances.min() / variances
