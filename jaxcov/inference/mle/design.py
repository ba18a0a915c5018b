"""The starts of a global search on one data set: an initial design, and an optimum's neighbours.

A covariance model has several optima because the data's variation can be shared out in several
ways: between the noise and a short lengthscale, between the terms of a sum, between a period and
its multiples. So the design varies exactly these, relative to the scales of the data. A length is
given as a level, from 0 at the spacing of the sites to 1 at half their extent.
"""

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxcov.core.transforms import flatten, unflatten
from jaxcov.inference.mle.oscillators import Oscillator, shifted
from jaxcov.inference.mle.periodogram import Periodogram
from jaxcov.inference.mle.starts import Starts, Values
from jaxcov.inference.optimise.multistart import Start

# The noise's shares of the data's variance. A long lengthscale with much noise and a short one with
# little are often separate optima.
_NOISE_SHARES = (0.3, 0.03, 0.003)
# Terms of a sum start this far apart in level, since equal terms would stay equal.
_STAGGER = 0.35
# At most this many peaks of the periodogram are tried.
_MOST_PEAKS = 10

Tuning = tuple[Oscillator, float]
"""An oscillator and its angular frequency."""


class Design:
    """Proposes starts for a model with these oscillators, given the data less their trend."""

    def __init__(
        self,
        starts: Starts,
        oscillators: Sequence[Oscillator],
        residuals: np.ndarray,
        variances: np.ndarray,
    ) -> None:
        self.starts, self.oscillators, self.variances = starts, oscillators, variances
        periods = {oscillator.name for oscillator in oscillators if oscillator.always}
        self.decays = [name for name in starts.geometry if name not in periods]
        self.has_noise = "noise" in starts.given
        self._residuals = residuals
        self._periodograms: dict[bytes, Periodogram] = {}
        self._random = np.random.default_rng(0)  # Seeded, so that a fit can be repeated.

    @property
    def complexity(self) -> int:
        """Roughly in how many independent ways the optima can differ. One length alone gives 1."""
        lengths = sum(min(self.starts.given[name].size, 3) for name in self.decays)
        periods = len({(each.name, each.entry) for each in self.oscillators})
        return lengths + 2 * periods + len(self.starts.angles) + max(len(self.starts.terms) - 1, 0)

    def initial(self, size: int) -> list[Start]:
        """A grid over scales and frequencies, and `size` random starts. 0 gives a coarser grid."""
        found = [*self.by_scale(coarse=size == 0), *self._by_frequency()]
        found += [self._drawn() for _ in range(size)]
        return _unique([start for each in found for start in self._with_signs(each)])

    def neighbours(self, flat: np.ndarray) -> list[Start]:
        """Starts that differ from an optimum in one term, one parameter or one frequency."""
        at = self.named(flat)
        moves = (self._term_moves, self._swaps, self._parameter_moves, self._frequency_moves)
        return _unique([start for move in moves for start in move(at)])

    def is_alias(self, flat: np.ndarray) -> bool:
        """Whether a frequency is beyond what the sites resolve."""
        at = self.named(flat)
        return any(
            each.always and abs(each.frequency_at(at)) > 1.01 * self._highest(each)
            for each in self.oscillators
        )

    def start(self, values: Values, group: Hashable = None, tuned: Any = None) -> Start:
        """Named values as a start, which records how narrow the basin of each period is."""
        widths = {name: np.full(value.shape, np.inf) for name, value in values.items()}
        for each in self.oscillators:
            if each.always or each is tuned:
                # The phase at the far end of the record must stay within about half a cycle.
                extent = np.ptp(each.times, axis=0).max() or 1.0
                change, frequency = 3 / extent, each.frequency_at(values)
                value, power = values[each.name][each.entry], each.powers[each.name]
                width = abs(power * value * change / frequency) if frequency else change
                widths[each.name][each.entry] = width
        return Start(flatten(self.starts.given, values), group, flatten(self.starts.given, widths))

    # The initial design.

    def by_scale(self, coarse: bool) -> Iterator[Start]:
        """A grid over the noise, the lengths, the order of the terms and the angles."""
        places = {name: self.starts.geometry[name].term for name in self.decays}
        middle = np.mean(list(places.values()) or [0])
        for noise, level, order, angle in itertools.product(
            (_NOISE_SHARES[: 3 - coarse] if self.has_noise else _NOISE_SHARES[1:2]),
            np.linspace(0, 1, 5 - coarse),
            (1, -1),
            np.arange(4) * math.pi / 4 if self.starts.angles else [0.0],
        ):
            if coarse and level == 1 and noise < _NOISE_SHARES[0]:
                continue  # So smooth a field with so little noise is seldom near any optimum.
            levels: dict[str, Any] = {
                name: level + order * _STAGGER * (place - middle) for name, place in places.items()
            }
            for name in levels if self.starts.angles else ():
                # An angle has no gradient while the lengthscales of the axes are equal.
                shape = self.starts.given[name].shape
                levels[name] += np.linspace(0.2, -0.2, math.prod(shape)).reshape(shape)
            turned = {name: self.starts.given[name] + angle for name in self.starts.angles}
            values = self._assemble(levels, noise, turned, self._strongest())
            yield self.start(values, noise if coarse else (noise, level < 0.4, angle))

    def _by_frequency(self) -> Iterator[Start]:
        """Each oscillator at each likely frequency, coherent over the record or over part of it."""
        for oscillator in self.oscillators:
            term = self.starts.term_of(oscillator.name)
            is_envelope = {n: self.starts.term_of(n) in (term, None) for n in self.decays}
            for frequency in self._frequencies(oscillator):
                tunings = self._strongest((oscillator, frequency))
                # The envelope is tied to the period, so that it spans at least a few cycles.
                for (envelope, other), noise, change in (
                    ((1.1, 0.7), 0.03, 0.0),
                    ((1.1, 0.7), 0.2, -0.9),
                    ((0.7, 0.4), 0.1, 0.0),
                ):
                    levels = {n: envelope if is_envelope[n] else other for n in self.decays}
                    values = self._assemble(levels, noise, {}, tunings)
                    values |= self._reshaped(values, oscillator, change)
                    yield self.start(values, (oscillator.name, frequency), oscillator)

    def _drawn(self) -> Start:
        random, given = self._random, self.starts.given
        levels = {
            name: random.uniform(-0.1, 1.2)
            + 0.3 * random.normal(size=given[name].shape) * (given[name].size > 1)
            for name in self.decays
        }
        others = {
            name: random.uniform(0, math.pi, given[name].shape) for name in self.starts.angles
        }
        for name in self.starts.shapes:
            change = 1.2 * random.normal(size=given[name].shape)
            others[name] = shifted(self.starts.parameters[name], given[name], change)
        tunings = [
            (each, random.choice(self._frequencies(each)))
            for each in self.oscillators
            if each.always
        ]
        noise = random.choice(_NOISE_SHARES)
        is_short = np.mean([np.mean(level) for level in levels.values()] or np.zeros(1)) < 0.4
        return self.start(self._assemble(levels, noise, others, tunings), (noise, is_short, 0.0))

    def _assemble(
        self, levels: Mapping[str, Any], noise: float, others: Values, tunings: Sequence[Tuning]
    ) -> Values:
        values = self.starts.given | others
        values |= {name: self.starts.length_at(name, level) for name, level in levels.items()}
        for oscillator, frequency in tunings:
            values = oscillator.tuned(values, frequency)
        # Most data vary more at long scales, so the shares run from the noise's up to the whole.
        weights = []
        for term in range(len(self.starts.terms)):
            own = [np.mean(levels[name]) for name in self._in_term(term, list(levels))]
            weights.append(noise ** (0.7 * (1 - np.clip(np.mean(own or [0.7]), 0, 1))))
        shares = np.array(weights) / (sum(weights) or 1) * (1 - noise * self.has_noise)
        return self.starts.with_shares(values, shares.tolist(), noise, self.variances)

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
            signs = _signs(self._residuals, self.variances)
            if any(np.ptp(np.sign(values[name]) * signs) for name in signed):
                values |= {name: np.abs(values[name]) * signs for name in signed}
                yield start._replace(values=flatten(values, values))

    # Frequencies.

    def _periodograms_of(self, oscillator: Oscillator) -> list[Periodogram]:
        keys = [times.tobytes() for times in oscillator.times.T]
        for key, times in zip(keys, oscillator.times.T, strict=True):
            if key not in self._periodograms:
                self._periodograms[key] = Periodogram(times, self._residuals)
        return [self._periodograms[key] for key in keys]

    def _highest(self, oscillator: Oscillator) -> float:
        return max(each.highest for each in self._periodograms_of(oscillator))

    def _frequencies(self, oscillator: Oscillator) -> list[float]:
        """The peaks, the model's own frequency, subharmonics, and a period beyond the record."""
        periodograms = self._periodograms_of(oscillator)
        peaks = [
            p for row in itertools.zip_longest(*(e.peaks for e in periodograms)) for p in row if p
        ]
        found = [*peaks[:_MOST_PEAKS], oscillator.frequency_at(self.starts.given)]
        found += [peak / k for peak in peaks[:2] for k in (2, 3)]
        found += [math.pi / periodograms[0].extent]
        if self.starts.parameters[oscillator.name].declaration.range.lower >= 0:
            found = [abs(frequency) for frequency in found]
        return (
            periodograms[0].resolved([frequency for frequency in found if frequency]) or found[-1:]
        )

    def _strongest(self, *chosen: Tuning) -> list[Tuning]:
        """The `chosen` tunings, and the strongest unused peak for each other period."""
        tunings = list(chosen)
        for each in self.oscillators:
            if each.always and all(
                (each.name, each.entry) != (o.name, o.entry) for o, _ in tunings
            ):
                frequencies = self._frequencies(each)
                unused = [f for f in frequencies if all(f != used for _, used in tunings)]
                tunings.append((each, (unused or frequencies)[0]))
        return tunings

    def _reshaped(self, values: Values, oscillator: Oscillator, change: float) -> Values:
        """The shape parameters beside a period, shifted. That varies the weight of harmonics."""
        part = oscillator.name.rpartition(".")[0]
        return {
            name: shifted(self.starts.parameters[name], values[name], change)
            for name in self.starts.shapes
            if name.rpartition(".")[0] == part and name != oscillator.name
        }

    # The neighbours of an optimum.

    def _term_moves(self, at: Values) -> Iterator[Start]:
        """Each term started afresh at each scale, while the others stay as they were fitted."""
        for term in range(len(self.starts.terms)) if len(self.starts.terms) > 1 else ():
            for level, boost in itertools.product(np.linspace(0, 1.2, 7), (0.05, 0.5)):
                values = self._restarted(at, term, level, boost)
                yield self.start(values, ("term", term, round(level / 0.6)))

    def _restarted(self, at: Values, term: int | None, level: float, boost: float) -> Values:
        """A term with its given shape, its lengths at a level, and a variance to suit that."""
        periods = [each.name for each in self.oscillators if each.always]
        shapes = [name for name in self._in_term(term, self.starts.shapes) if name not in periods]
        values = at | {name: self.starts.given[name] for name in shapes}
        values |= {n: self.starts.length_at(n, level) for n in self._in_term(term, self.decays)}
        if term is None or len(self.starts.terms) == 1:
            return values
        noise = np.clip(self._share(at, None), 1e-4, 1) if self.has_noise else 1e-2
        values = self._with_share(values, term, boost * noise ** max(1 - level, 0))
        # A short term takes over some of what the noise explained.
        return self._with_share(values, None, noise * (1 - boost)) if level < 0.3 else values

    def _swaps(self, at: Values) -> Iterator[Start]:
        """Two terms exchange their lengths and variances, or their lengths alone."""
        for one, other in itertools.combinations(range(len(self.starts.terms)), 2):
            values = dict(at)
            for a, b in zip(*(self._in_term(t, self.decays) for t in (one, other)), strict=False):
                if at[a].shape == at[b].shape:
                    values[a], values[b] = at[b], at[a]
            values = self._with_share(values, one, self._share(at, other))
            yield self.start(self._with_share(values, other, self._share(at, one)), (one, other))

    def _parameter_moves(self, at: Values) -> Iterator[Start]:
        for name in self.decays:
            for index in np.ndindex(at[name].shape):
                trials = [
                    self.starts.length_at(name, level)[index] for level in (0.2, 0.6, 1.0, 2.0)
                ]
                for trial in trials:
                    if abs(math.log(trial / at[name][index])) > 0.7:  # Else it is the same basin.
                        moved = np.array(at[name])
                        moved[index] = trial
                        yield self.start(
                            at | {name: moved}, (name, index, bool(trial > at[name][index]))
                        )
        for name, change in itertools.product(self.starts.shapes, (-2.0, -1.0, 1.0, 2.0)):
            for origin in (at, self.starts.given):
                moved = shifted(self.starts.parameters[name], origin[name], change)
                if np.abs(moved - at[name]).max() > np.abs(at[name]).max() / 2:
                    yield self.start(at | {name: moved}, (name, np.sum(moved) > np.sum(at[name])))
        for name, turn in itertools.product(self.starts.angles, (1, 2, 3)):
            yield self.start(at | {name: at[name] + turn * math.pi / 4}, (name, turn))
        for factor, boost in ((0.3, 0.03), (0.6, 0.1), (3.0, 10.0)) if self.has_noise else ():
            # Shorter lengths explain some of the noise, and longer ones leave more to it.
            lengths = [
                n for n in self.decays if self.starts.parameters[n].declaration.unit == "length"
            ]
            values = at | {name: at[name] * factor for name in lengths}
            share = np.clip(boost * self._share(at, None), 1e-4 * boost, 0.5)
            yield self.start(self._with_share(values, None, share), ("noise", factor > 1))

    def _frequency_moves(self, at: Values) -> Iterator[Start]:
        for oscillator in self.oscillators:
            now, term = oscillator.frequency_at(at), self.starts.term_of(oscillator.name)
            periodogram = self._periodograms_of(oscillator)[0]
            fringe = 2 * math.pi / periodogram.extent
            # Multiples of a period fit as well, with a narrower shape to hold the harmonics.
            related = [
                (now * ratio, math.log(ratio))
                for ratio in (1 / 4, 1 / 3, 1 / 2, 2 / 3, 3 / 2, 2, 3)
            ]
            related += [(now + k * fringe, 0.0) for k in (-1, -0.5, -0.25, 0.25, 0.5, 1)]
            for frequency, change in related:
                if frequency and frequency * now >= 0 and abs(frequency) <= periodogram.highest:
                    values = oscillator.tuned(at, frequency)
                    if oscillator.always:
                        values |= self._reshaped(at, oscillator, change)
                    yield self.start(values, (oscillator.name, frequency), oscillator)
            for frequency, level in itertools.product(self._frequencies(oscillator), (0.6, 1.0)):
                values = oscillator.tuned(self._restarted(at, term, level, 0.2), frequency)
                yield self.start(values, (oscillator.name, frequency), oscillator)

    def _in_term(self, term: int | None, names: list[str]) -> list[str]:
        return [name for name in names if self.starts.term_of(name) == term]

    def _scale_names(self, term: int | None) -> list[str]:
        """The variances and amplitudes of a term, or for None of the noise."""
        return ["noise"] * self.has_noise if term is None else self.starts.terms[term][0]

    def _share(self, values: Values, term: int | None) -> float:
        """The share of the data's variance that a term, or for None the noise, has."""
        whole = self.starts.with_shares(values, [1.0] * len(self.starts.terms), 1.0, self.variances)
        ratios = [
            (np.abs(values[name]).sum() / np.abs(whole[name]).sum())
            ** (1 / self.starts.power(name))
            for name in self._scale_names(term)
        ]
        return float(np.mean(ratios))

    def _with_share(self, values: Values, term: int | None, share: float) -> Values:
        shares = [share] * len(self.starts.terms)
        sized = self.starts.with_shares(values, shares, share, self.variances)
        return values | {name: sized[name] for name in self._scale_names(term)}

    def named(self, flat: np.ndarray) -> Values:
        """Flat parameters by name."""
        return unflatten({name: value.shape for name, value in self.starts.given.items()}, flat)


def _unique(starts: list[Start]) -> list[Start]:
    """The starts without exact repeats, of which the first is kept."""
    return list({start.values.tobytes(): start for start in reversed(starts)}.values())[::-1]


def _signs(residuals: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The sign of each output in the data's first principal component."""
    standard = np.nan_to_num(residuals.real).reshape(-1, len(variances)) / np.sqrt(variances)
    loadings = np.linalg.eigh(standard.T @ standard)[1][:, -1]
    return np.where(loadings * loadings[0] < 0, -1.0, 1.0)
