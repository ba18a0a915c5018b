"""The frequencies at which data probably oscillate, whether the times are even or not."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
import scipy.fft
from scipy.ndimage import median_filter
from scipy.special import fdtrc

# Frequencies per Fourier frequency `2 pi / extent`, so that no peak falls between two.
_OVERSAMPLING = 4
# The times are rounded to this many bins in the shortest period: a phase error of at most pi / 8.
_BINS_PER_PERIOD = 8
# At most this many Fourier frequencies, or one a time if that is more, bound the FFT's size.
_MOST_FREQUENCIES = 2**13
# The powers of at most this many replicates and outputs are added up.
_MOST_SERIES = 8
# Polynomials of these degrees are removed in turn, since a slow background leaks over weak lines.
_DEGREES = (1, 6, 20)
# A periodic signal is sought in the sum of the powers of so many harmonics: more for sharp pulses.
_HARMONICS = (4, 10)
# Each way of ranking the peaks contributes this many.
_RANKS = 3
# The background is the running median of this many Fourier frequencies: far more than a line fills.
_NEIGHBOURHOOD = 31
# Fewer distinct times than this show no period.
_FEWEST_TIMES = 8


class Periodogram:
    """The periodogram of Lomb (1976) and Scargle (1982), by FFT as in Press & Rybicki (1989).

    Args:
        times: One coordinate of the sites, in any order and with any repeats.
        residuals: Real or complex data `(replicates, sites, outputs)`, with NaN for gaps.
    """

    def __init__(self, times: np.ndarray, residuals: np.ndarray) -> None:
        columns = np.moveaxis(residuals[:_MOST_SERIES], 1, -1).reshape(-1, len(times))
        self.series = [
            ((times - times.min())[seen], column[seen].astype(np.result_type(column, float)))
            for column in columns[:_MOST_SERIES]
            if len(np.unique(times[seen := ~np.isnan(column)])) >= _FEWEST_TIMES
        ]
        self.extent = float(np.ptp(times)) or 1.0
        distinct = np.unique(times)
        self.is_even = bool(self.series) and np.ptp(np.diff(distinct)) < 1e-3 * self.extent / len(
            distinct
        )
        self.highest = _highest_frequency(distinct, self.is_even) if self.series else math.inf
        """The highest angular frequency that the times can tell from a lower one."""
        self.signed = np.iscomplexobj(residuals)

    def peaks(
        self, lowest: float = 0.0, highest: float = math.inf, known: Sequence[float] = ()
    ) -> list[float]:
        """Angular frequencies whose size is within these limits, the most likely first.

        They are signed if the data are complex. Sinusoids of the `known` frequencies are removed.
        """
        if not self.series:
            return []
        maxima, rankings = functools.partial(_maxima, lowest=lowest, highest=highest), []
        for degree in _DEGREES:
            omega, power = self._power(self._detrended(degree, known))
            # Removing the highest peaks removes their side lobes and aliases, which hide others.
            successive = maxima(omega, power)[:1]
            for _ in range(_RANKS - 1 if successive else 0):
                successive += maxima(*self._power(self._detrended(degree, [*successive, *known])))[
                    :1
                ]
            rankings += [successive, maxima(omega, power)]
        # A weak line on a red background stands out only against its neighbourhood.
        background = median_filter(power[::_OVERSAMPLING], _NEIGHBOURHOOD, mode="reflect")
        background = np.repeat(background, _OVERSAMPLING)[: len(power)]
        contrast = power / np.maximum(background, np.finfo(float).eps * (power.max() or 1))
        # The fundamental of a train of pulses may be weaker than its harmonics.
        overtones = [
            np.interp(k * omega, omega, contrast, 0, 0) for k in range(1, max(_HARMONICS) + 1)
        ]
        sums = np.cumsum(np.log1p(overtones), axis=0)
        rankings += [maxima(omega, contrast), *(maxima(omega, sums[k - 1]) for k in _HARMONICS)]
        by_rank = itertools.zip_longest(*rankings)
        return self.resolved([peak for row in by_rank for peak in row if peak])

    def resolved(self, frequencies: list[float]) -> list[float]:
        """The frequencies, without aliases and without those that repeat an earlier one."""
        kept: list[float] = []
        for new in frequencies:
            # Half a Fourier frequency is well inside one peak; long periods count by their ratio.
            width = min(math.pi / self.extent, abs(new) / 5)
            if abs(new) <= self.highest and all(abs(new - old) > width for old in kept):
                kept.append(new)
        return kept

    def rise_p_value(self) -> float:
        """Roughly the chance of so clear a peak, if the spectrum never rises with frequency.

        Bands of 1, 4 and 16 Fourier frequencies are compared with the frequencies below them by
        F-tests, with a Bonferroni factor that grows with the position of the band.
        """
        if not self.series:
            return 1.0
        omega, power = self._power(self._detrended(1))
        power = power[omega > 0] + (power[omega < 0][::-1] if self.signed else 0)
        totals = np.concatenate([[0], np.cumsum(power)[_OVERSAMPLING - 1 :: _OVERSAMPLING]])
        least = 1.0
        for width in (1, 4, 16):
            first = np.arange(3, len(totals) - width)
            # The frequency next to the band is left out, because a line leaks into it.
            count = first - 1 - first // 3
            below = (totals[first - 1] - totals[first // 3]) / count
            band = (totals[first + width] - totals[first]) / width
            ratio = band / np.maximum(below, np.finfo(float).eps * totals[-1] + 1e-300)
            least = np.min(fdtrc(2 * width, 2 * count, ratio) * (first / width + 1), initial=least)
        return float(least)

    def _detrended(self, degree: int, frequencies: Sequence[float] = ()) -> list[np.ndarray]:
        """Each series at unit variance, less a polynomial and sinusoids of these frequencies.

        Both are limited so as to leave about half of the degrees of freedom.
        """
        found = []
        for times, values in self.series:
            most = len(np.unique(times)) // 6
            trend = np.polynomial.legendre.legvander(2 * times / self.extent - 1, min(degree, most))
            waves = np.exp(1j * np.outer(times, frequencies[:most]))
            basis = np.hstack([trend, waves] if self.signed else [trend, waves.real, waves.imag])
            rest = values - basis @ np.linalg.lstsq(basis, values)[0]
            found.append(rest / (np.std(rest) or 1))
        return found

    def _power(self, series: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Increasing frequencies, and the sum of squares that a sinusoid of each explains."""
        step, size, index = self._grid
        power = np.zeros(len(index))
        for number, ((times, _), values) in enumerate(zip(self.series, series, strict=True)):
            z, count = _binned_transform(times / step, values, size, index), len(times)
            if self.signed:
                power += np.abs(z) ** 2 / count
                continue
            # Sine and cosine are not orthogonal at uneven times. The window at twice the
            # frequency corrects for that; it is shrunk a little, for where they are collinear.
            window = 0.95 * self._windows[number]
            explained = np.abs(z) ** 2 - (z**2 * window.conj()).real
            power += 2 * explained / (count * (1 - np.abs(window) ** 2))
        return 2 * math.pi * index / (size * step), power

    @functools.cached_property
    def _grid(self) -> tuple[float, int, np.ndarray]:
        """The width of a bin, the number of bins, and the indices of the frequencies."""
        per_period = 2 if self.is_even else _BINS_PER_PERIOD  # Even times need no rounding.
        step = 2 * math.pi / self.highest / per_period
        size = scipy.fft.next_fast_len(int(_OVERSAMPLING * (self.extent / step + 1)))
        top = size // per_period
        return step, size, np.arange(-top if self.signed else 1, top + 1)

    @functools.cached_property
    def _windows(self) -> list[np.ndarray]:
        """The spectral window of each series, at twice each frequency."""
        step, size, index = self._grid
        return [
            _binned_transform(times / step, np.full(len(times), 1 / len(times)), size, 2 * index)
            for times, _ in self.series
        ]


def _binned_transform(
    positions: np.ndarray, values: np.ndarray, size: int, index: np.ndarray
) -> np.ndarray:
    """Entries of the Fourier transform of `size` bins, with each value in its nearest bin."""
    binned, index = np.zeros(size, values.dtype), index % size
    np.add.at(binned, np.rint(positions).astype(int), values)
    if np.iscomplexobj(values):
        return scipy.fft.fft(binned)[index]
    half = scipy.fft.rfft(binned)[np.minimum(index, size - index)]
    return np.where(2 * index > size, half.conj(), half)


def _maxima(omega: np.ndarray, power: np.ndarray, lowest: float, highest: float) -> list[float]:
    """The highest local maxima in a band, each at the vertex of a parabola through three points."""
    left, middle, right, size = power[:-2], power[1:-1], power[2:], np.abs(omega[1:-1])
    found = np.flatnonzero(
        (middle > left) & (middle >= right) & (lowest <= size) & (size <= highest)
    )
    found = found[np.argsort(-middle[found])[:_RANKS]]
    shift = (right - left)[found] / (2 * (2 * middle - left - right)[found])
    return (omega[found + 1] + shift * (omega[1] - omega[0])).tolist()


def _highest_frequency(times: np.ndarray, is_even: bool) -> float:
    """The Nyquist frequency of sorted, distinct times, or what takes its place if they are uneven.

    Uneven times resolve periods shorter than their typical gap. The limit is half the first
    frequency at which the spectral window returns to nearly 1 (VanderPlas 2018, section 4.1).
    """
    gaps, extent = np.diff(times), times[-1] - times[0]
    typical = math.pi / np.median(gaps)
    if is_even:
        return math.pi * len(gaps) / extent
    most = 2 * math.pi * max(_MOST_FREQUENCIES, len(times)) / extent
    highest = min(max(4 * typical, math.pi / np.quantile(gaps, 0.1)), most)

    def returns(fineness: int, oversampling: int, level: float) -> np.ndarray | None:
        """The frequencies at which the window exceeds a level; None if that takes too long."""
        step = 2 * math.pi / highest / (fineness * _BINS_PER_PERIOD)
        size = scipy.fft.next_fast_len(oversampling * int(extent / step + 2), real=True)
        if size > 2**24:
            return None
        index = np.arange(int(2 * highest * size * step / (2 * math.pi)) + 1)
        window = _binned_transform((times - times[0]) / step, np.ones(len(times)), size, index)
        omega = 2 * math.pi * index / (size * step)
        return omega[(np.abs(window) > level * len(times)) & (omega > typical)]

    # Coarse bins blur a phase by at most 3 pi / 8, so most times show at little cost that they have
    # no alias. The others need a window that is accurate to 1% up to twice the highest frequency.
    aliases = returns(1, _OVERSAMPLING, 0.3)
    if aliases is not None and aliases.size:
        aliases = returns(4, 2 * _OVERSAMPLING, 0.95)
    return min(typical, most) if aliases is None else float(np.min(aliases / 2, initial=highest))
