"""The first starts of a global search on one data set.

A covariance model has several optima because the data's variation can be shared out in several
ways: between the noise and a short lengthscale, between the terms of a sum, between a period and
its multiples. So the design varies exactly these, relative to the scales of the data. A length is
given as a level, from 0 at the spacing of the sites to 1 at half their extent.
"""

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcov.core.transforms import flatten, unflatten
from jaxcov.inference.mle.frequencies import Frequencies
from jaxcov.inference.mle.oscillators import Oscillator
from jaxcov.inference.mle.starts import Starts, Values, shifted
from jaxcov.inference.mle.velocities import drifts
from jaxcov.inference.optimise.multistart import Start

# The noise's shares of the data's variance. A long lengthscale with much noise and a short one with
# little are often separate optima.
_NOISE_SHARES = (0.3, 0.03, 0.003)
# Starts below this level are grouped apart from the longer ones, so that some of each are raced.
_SHORT = 0.4
# The level of a term that has no length, such as a purely periodic one.
_USUAL_LEVEL = 0.7
# The levels of terms, and of axes under a rotation, start this far apart: equal ones stay equal.
_STAGGER = 0.35
# The standard deviation of a random start's shape parameters, in their logarithm or logit.
_SHAPE_SPREAD = 1.2


class _Cycle(NamedTuple):
    """The other parameters of a start whose frequency comes from the periodogram."""

    envelope: float
    """The level of the lengths in the oscillating term."""
    others: float
    """The level of the other lengths."""
    noise: float
    reshape: float
    """The change in the logarithm of its shape parameters, which weigh the harmonics."""


# A clean cycle and a noisy one of another shape, both coherent throughout, and one that drifts.
_CYCLES = _Cycle(1.1, 0.7, 0.03, 0.0), _Cycle(1.1, 0.7, 0.2, -0.9), _Cycle(0.7, 0.4, 0.1, 0.0)

Tuning = tuple[Oscillator, float]
"""An oscillator and its angular frequency."""


class Design:
    """Proposes starts for a model with these oscillators, given the variance of each output."""

    def __init__(
        self, oscillators: Sequence[Oscillator], frequencies: Frequencies, variances: np.ndarray
    ) -> None:
        self.oscillators, self.frequencies, self.variances = oscillators, frequencies, variances
        self.starts: Starts = frequencies.starts
        self.periods = {oscillator.name for oscillator in oscillators if oscillator.always}
        self.decays = [name for name in self.starts.geometry if name not in self.periods]
        """The lengths and rates over which correlation decays."""
        self.has_noise = "noise" in self.starts.given

    @property
    def complexity(self) -> int:
        """Roughly in how many independent ways the optima can differ. One length alone gives 1."""
        lengths = sum(min(self.starts.given[name].size, 3) for name in self.decays)
        periods = len({each.key for each in self.oscillators})
        return lengths + 2 * periods + len(self.starts.angles) + max(len(self.starts.terms) - 1, 0)

    def initial(self, size: int) -> list[Start]:
        """A grid over scales and frequencies, and `size` random starts. 0 gives a coarser grid."""
        random = np.random.default_rng(0)  # Seeded, so that a fit can be repeated.
        found = [*self.by_scale(coarse=size == 0), *self._by_frequency()]
        found += [self._drawn(random) for _ in range(size)]
        found += self._drifting(found)
        return unique([start for each in found for start in self._with_signs(each)])

    def by_scale(self, coarse: bool) -> list[Start]:
        """A grid over the noise, the lengths, the order of the terms and the angles."""
        starts, found = self.starts, []
        places = {name: starts.geometry[name].term for name in self.decays}
        middle = np.mean(list(places.values()) or [0])
        for noise, level, order, angle in itertools.product(
            _NOISE_SHARES[: 2 if coarse else 3] if self.has_noise else _NOISE_SHARES[1:2],
            np.linspace(0, 1, 4 if coarse else 5),
            (1, -1) if len(set(places.values())) > 1 else (1,),
            np.arange(4) * math.pi / 4 if starts.angles else [0.0],
        ):
            if coarse and level == 1 and noise < _NOISE_SHARES[0]:
                continue  # So smooth a field with so little noise is seldom near any optimum.
            levels = {n: level + order * _STAGGER * (place - middle) for n, place in places.items()}
            for name in levels if starts.angles else ():
                offsets = _STAGGER * np.linspace(0.5, -0.5, starts.given[name].size)
                levels[name] += offsets.reshape(starts.given[name].shape)
            turned = {name: starts.given[name] + angle for name in starts.angles}
            values = self._assemble(levels, noise, turned, self._strongest())
            found.append(self.start(values, noise if coarse else (noise, level < _SHORT, angle)))
        return unique(found)

    def start(self, values: Values, group: Hashable = None, tuned: Any = None) -> Start:
        """Named values as a start, which records how narrow the basin of each period is.

        `tuned` is an oscillator that these values make oscillate, though others might not.
        """
        widths = {name: np.full(value.shape, np.inf) for name, value in values.items()}
        for each in self.oscillators:
            if each.always or each is tuned:
                # The phase at the far end of the record must stay within half a cycle.
                change = math.pi / (np.ptp(each.times, axis=0).max() or 1.0)
                value, frequency = values[each.name][each.entry], each.frequency_at(values)
                slope = each.powers[each.name] * value / frequency if frequency else 1.0
                widths[each.name][each.entry] = abs(slope) * change or np.inf
        return Start(flatten(self.starts.given, values), group, flatten(self.starts.given, widths))

    def named(self, flat: np.ndarray) -> Values:
        """Flat parameters by name."""
        return unflatten({name: value.shape for name, value in self.starts.given.items()}, flat)

    def is_alias(self, flat: np.ndarray) -> bool:
        """Whether a frequency is beyond what the sites resolve, by more than its error."""
        return any(
            abs(each.frequency_at(self.named(flat))) > 1.01 * self.frequencies.highest(each)
            for each in self.oscillators
            if each.always
        )

    def reshaped(self, values: Values, oscillator: Oscillator, change: float) -> Values:
        """`values` with the shape parameters beside a period shifted, to weigh harmonics anew."""
        part = oscillator.name.rpartition(".")[0]
        return values | {
            name: shifted(self.starts.parameters[name], values[name], change)
            for name in self.starts.shapes
            if name.rpartition(".")[0] == part and name != oscillator.name
        }

    def _by_frequency(self) -> Iterator[Start]:
        for oscillator in self.oscillators:
            own = self.starts.term_of(oscillator.name)
            for frequency, cycle in itertools.product(
                self.frequencies.candidates(oscillator), _CYCLES
            ):
                levels = {
                    name: cycle.envelope
                    if self.starts.term_of(name) in (own, None)
                    else cycle.others
                    for name in self.decays
                }
                tunings = self._strongest((oscillator, frequency))
                values = self._assemble(levels, cycle.noise, {}, tunings)
                values = self.reshaped(values, oscillator, cycle.reshape)
                yield self.start(values, (oscillator.key, frequency), oscillator)

    def _drawn(self, random: np.random.Generator) -> Start:
        starts, levels, others = self.starts, {}, {}
        for name in self.decays:
            shape = starts.given[name].shape
            by_axis = _STAGGER * random.normal(size=shape) if shape else 0.0
            levels[name] = random.uniform(-0.1, 1.2) + by_axis  # A little beyond the grid.
        for name in starts.angles:
            others[name] = random.uniform(0, math.pi, starts.given[name].shape)
        for name in starts.shapes:
            change = _SHAPE_SPREAD * random.normal(size=starts.given[name].shape)
            others[name] = shifted(starts.parameters[name], starts.given[name], change)
        always = [each for each in self.oscillators if each.always]
        tunings = [(each, random.choice(self.frequencies.candidates(each))) for each in always]
        noise = random.choice(_NOISE_SHARES)
        group = noise, _mean_level(list(levels.values())) < _SHORT, 0.0
        return self.start(self._assemble(levels, noise, others, tunings), group)

    def _assemble(
        self, levels: Mapping[str, Any], noise: float, others: Values, tunings: Sequence[Tuning]
    ) -> Values:
        values = self.starts.given | others
        values |= {name: self.starts.length_at(name, level) for name, level in levels.items()}
        for oscillator, frequency in tunings:
            values = oscillator.tuned(values, frequency)
        # Most data vary more at long scales, so the terms' shares rise with their levels, from
        # somewhat above the noise's.
        by_term = [
            _mean_level([levels[name] for name in self.starts.in_term(term, levels)])
            for term in range(len(self.starts.terms))
        ]
        weights = noise ** (0.7 * (1 - np.clip(by_term, 0, 1)))
        shares = weights / weights.sum() * (1 - noise * self.has_noise)
        return self.starts.with_shares(values, shares.tolist(), noise, self.variances)

    def _strongest(self, *chosen: Tuning) -> list[Tuning]:
        """The `chosen` tunings, and the strongest unused peak for each other period."""
        tunings = list(chosen)
        for each in self.oscillators:
            if each.always and all(each.key != other.key for other, _ in tunings):
                candidates = self.frequencies.candidates(each)
                unused = [f for f in candidates if all(f != used for _, used in tunings)]
                tunings.append((each, (unused or candidates)[0]))
        return tunings

    def _drifting(self, starts: list[Start]) -> list[Start]:
        """Copies of the starts at each of the velocities that the data show."""
        given, residuals = self.starts.given, self.frequencies.residuals
        found = {
            name: [v.reshape(given[name].shape) for v in drifts(points, residuals)]
            for name, points in self.starts.velocities.items()
            if given[name].size == points.shape[1] - 1
        }
        return [
            start._replace(values=flatten(given, self.named(start.values) | {name: velocity}))
            for name, velocities in found.items()
            for velocity, start in itertools.product(velocities, starts)
        ]

    def _with_signs(self, start: Start) -> Iterator[Start]:
        """A search cannot take an output's scale through zero, so the data's signs are tried."""
        yield start
        values = self.named(start.values)
        signed = [
            name
            for name in self.starts.scales
            if self.starts.power(name) < 1 and values[name].shape == self.variances.shape != (1,)
        ]
        if signed:
            signs = _signs(self.frequencies.residuals, self.variances)
            if any(np.ptp(np.sign(values[name]) * signs) for name in signed):
                values |= {name: np.abs(values[name]) * signs for name in signed}
                yield start._replace(values=flatten(values, values))


def unique(starts: list[Start]) -> list[Start]:
    """The starts without exact repeats, of which the first is kept."""
    return list({start.values.tobytes(): start for start in reversed(starts)}.values())[::-1]


def _mean_level(levels: list[Any]) -> float:
    return float(np.mean([np.mean(level) for level in levels])) if levels else _USUAL_LEVEL


def _signs(residuals: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The sign of each output in the data's first principal component."""
    standard = np.nan_to_num(residuals.real).reshape(-1, len(variances)) / np.sqrt(variances)
    loadings = np.linalg.eigh(standard.T @ standard)[1][:, -1]
    return np.where(loadings * loadings[0] < 0, -1.0, 1.0)
