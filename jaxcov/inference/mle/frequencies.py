"""The frequencies at which to start each oscillator of a model, given one data set."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxcov.inference.mle.oscillators import Oscillator
from jaxcov.inference.mle.periodogram import Periodogram
from jaxcov.inference.mle.starts import Starts

# At most this many peaks of the periodogram are tried.
_MOST_PEAKS = 10
# A fitted cycle is removed with this many harmonics, which can each outrank a weaker cycle.
_REMOVED_HARMONICS = 8


class Frequencies:
    """Candidates from the periodograms of the data less their trend, computed when first needed."""

    def __init__(
        self, starts: Starts, bounds: Mapping[str, tuple[Any, Any]], residuals: np.ndarray
    ) -> None:
        self.starts, self.bounds, self.residuals = starts, bounds, residuals
        self._periodograms: dict[tuple[str, tuple[int, ...]], list[Periodogram]] = {}
        self._candidates: dict[int, list[float]] = {}

    def periodograms(self, oscillator: Oscillator) -> list[Periodogram]:
        """One for each coordinate along which it oscillates."""
        if oscillator.key not in self._periodograms:
            found = [Periodogram(times, self.residuals) for times in oscillator.times.T]
            self._periodograms[oscillator.key] = found
        return self._periodograms[oscillator.key]

    def highest(self, oscillator: Oscillator) -> float:
        """The frequency above which there are only aliases."""
        return max(each.highest for each in self.periodograms(oscillator))

    def peaks(self, oscillator: Oscillator, explained: Sequence[float] = ()) -> list[float]:
        """The peaks within its bounds, once cycles of the `explained` frequencies are removed."""
        known = [k * frequency for k in range(1, _REMOVED_HARMONICS + 1) for frequency in explained]
        ranked = (
            each.peaks(*self._band(oscillator), known) for each in self.periodograms(oscillator)
        )
        is_signed = self.starts.parameters[oscillator.name].declaration.range.lower < 0
        found = [peak for row in itertools.zip_longest(*ranked) for peak in row if peak]
        return [peak if is_signed else abs(peak) for peak in found[:_MOST_PEAKS]]

    def candidates(self, oscillator: Oscillator) -> list[float]:
        """The peaks, the model's own frequency, subharmonics, and a period beyond the record."""
        if id(oscillator) not in self._candidates:
            periodograms, peaks = self.periodograms(oscillator), self.peaks(oscillator)
            found = [*peaks, oscillator.frequency_at(self.starts.given)]
            found += [peak / harmonic for peak in peaks[:2] for harmonic in (2, 3)]
            found += [math.pi / periodograms[0].extent]
            finest = max(periodograms, key=lambda each: each.highest)
            self._candidates[id(oscillator)] = (
                finest.resolved([f for f in found if f]) or found[-1:]
            )
        return self._candidates[id(oscillator)]

    def _band(self, oscillator: Oscillator) -> tuple[float, float]:
        """The least and greatest absolute frequency that the range and the bounds allow."""
        value, declaration = self.starts.parameters[oscillator.name]
        valid = declaration.range
        lower, upper = (
            np.clip(np.broadcast_to(end, np.shape(value)), valid.lower, valid.upper)[
                oscillator.entry
            ]
            for end in self.bounds.get(oscillator.name, (-np.inf, np.inf))
        )
        sizes = (0.0, max(-lower, upper)) if lower < 0 < upper else (lower, upper)
        ends = [abs(oscillator.frequency_of(size)) for size in sizes]
        return min(ends), max(ends)
