"""Starts that differ from an optimum in one term, one parameter or one frequency.

A fit that is right in all but one respect is the best place from which to try that respect again.
In particular, restarting a term that has vanished adds it to a model whose other terms are fitted.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from jaxcov.inference.mle.design import Design, unique
from jaxcov.inference.mle.starts import Values, shifted
from jaxcov.inference.optimise.multistart import Start

# The levels at which a term restarts, and its variance as a fraction of what suits that level.
_TERM_LEVELS, _TERM_SIZES = np.linspace(0, 1.2, 7), (0.05, 0.5)
# The levels to which one length moves. The last makes its input irrelevant.
_LENGTH_LEVELS = (0.2, 0.6, 1.0, 2.0)
# Factors on all the lengths and on the noise: shorter lengths explain some of the noise, and longer
# ones leave more to it.
_NOISE_TRADES = ((0.3, 0.03), (0.6, 0.1), (3.0, 10.0))
# A multiple of a period fits as well, and a fraction of it fits one harmonic.
_FREQUENCY_RATIOS = (*(1 / k for k in range(2, 9)), 2 / 3, 3 / 2, 2, 3)
# The side lobes of a peak, in Fourier frequencies. Those of its harmonics lie closer than its own.
_SIDE_LOBES = (-1, -0.5, -0.25, 0.25, 0.5, 1)
# A noise that has run to zero restarts from this share of the data's variance.
_LEAST_NOISE = 1e-4


def neighbours(design: Design, flat: np.ndarray) -> list[Start]:
    """The neighbours of an optimum at these flat parameters."""
    moves = _term_moves, _swaps, _length_moves, _shape_moves, _noise_moves, _frequency_moves
    return unique([start for move in moves for start in move(design, design.named(flat))])


def _term_moves(design: Design, at: Values) -> Iterator[Start]:
    terms = range(len(design.starts.terms))
    for term, level, size in itertools.product(
        terms if len(terms) > 1 else (), _TERM_LEVELS, _TERM_SIZES
    ):
        group = "term", term, round(2 * level / _TERM_LEVELS[-1])  # Short, middling or long.
        yield design.start(_restarted(design, at, term, level, size), group)


def _swaps(design: Design, at: Values) -> Iterator[Start]:
    """Two terms exchange their lengths and variances, but keep their families and shapes."""
    for one, other in itertools.combinations(range(len(design.starts.terms)), 2):
        values, lengths = dict(at), (design.starts.in_term(t, design.decays) for t in (one, other))
        for a, b in zip(*lengths, strict=False):
            if at[a].shape == at[b].shape:
                values[a], values[b] = at[b], at[a]
        for term, source in ((one, other), (other, one)):
            values = _with_share(design, values, term, _share(design, at, source))
        yield design.start(values, ("swap", one, other))


def _length_moves(design: Design, at: Values) -> Iterator[Start]:
    for name, level in itertools.product(design.decays, _LENGTH_LEVELS):
        for entry in np.ndindex(at[name].shape):
            moved = np.array(at[name])
            moved[entry] = design.starts.length_at(name, level)[entry]
            if _differ(moved, at[name]):
                yield design.start(at | {name: moved}, (name, entry, moved.sum() > at[name].sum()))


def _shape_moves(design: Design, at: Values) -> Iterator[Start]:
    starts = design.starts
    # The given shape is an origin too, since the fitted one may have run far towards a limit.
    for name, origin, change in itertools.product(
        starts.shapes, (at, starts.given), (-2, -1, 1, 2)
    ):
        moved = shifted(starts.parameters[name], origin[name], change)
        if _differ(moved, at[name]):
            yield design.start(at | {name: moved}, (name, moved.sum() > at[name].sum()))
    for name, turn in itertools.product(starts.angles, (1, 2, 3)):
        yield design.start(at | {name: at[name] + turn * math.pi / 4}, (name, turn))


def _noise_moves(design: Design, at: Values) -> Iterator[Start]:
    lengths = [n for n in design.decays if design.starts.parameters[n].declaration.unit == "length"]
    for stretch, factor in _NOISE_TRADES if design.has_noise else ():
        values = at | {name: at[name] * stretch for name in lengths}
        share = min(factor * max(_share(design, at, None), _LEAST_NOISE), 0.5)
        yield design.start(_with_share(design, values, None, share), ("noise", stretch > 1))


def _frequency_moves(design: Design, at: Values) -> Iterator[Start]:
    for oscillator in design.oscillators:
        now, term = oscillator.frequency_at(at), design.starts.term_of(oscillator.name)
        fourier = 2 * math.pi / design.frequencies.periodograms(oscillator)[0].extent
        # A longer period needs a narrower shape to hold the same harmonics.
        related = [(now * ratio, math.log(ratio)) for ratio in _FREQUENCY_RATIOS]
        related += [(now + lobe * fourier, 0.0) for lobe in _SIDE_LOBES]
        for frequency, change in related:
            if frequency * now > 0 and abs(frequency) <= design.frequencies.highest(oscillator):
                values = oscillator.tuned(at, frequency)
                values = design.reshaped(values, oscillator, change if oscillator.always else 0.0)
                yield design.start(values, (oscillator.key, frequency), oscillator)
        others = [each for each in design.oscillators if each.always and each.key != oscillator.key]
        explained = [each.frequency_at(at) for each in others]
        hidden = design.frequencies.peaks(oscillator, explained) if explained else []
        # At a wrong frequency the term has usually vanished or lost its coherence, so it restarts.
        trials = [*hidden, *design.frequencies.candidates(oscillator)]
        for frequency, level in itertools.product(trials, (0.6, 1.0)):
            values = oscillator.tuned(_restarted(design, at, term, level, 0.2), frequency)
            yield design.start(values, (oscillator.key, frequency), oscillator)


def _restarted(design: Design, at: Values, term: int | None, level: float, size: float) -> Values:
    """`at` with one term's given shape, its lengths at a level, and a variance to suit that."""
    starts = design.starts
    shapes = [name for name in starts.in_term(term, starts.shapes) if name not in design.periods]
    values = at | {name: starts.given[name] for name in shapes}
    values |= {name: starts.length_at(name, level) for name in starts.in_term(term, design.decays)}
    if term is None or len(starts.terms) == 1:
        return values
    # The variance that suits a level runs from the noise's at 0 to the data's at 1.
    noise = np.clip(_share(design, at, None), _LEAST_NOISE, 1) if design.has_noise else 0.01
    values = _with_share(design, values, term, size * noise ** max(1 - level, 0))
    # A short term takes over some of what the noise explained.
    return _with_share(design, values, None, noise * (1 - size)) if level < 0.3 else values


def _differ(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether any entries differ by a factor of 2. Closer ones would lie in the same basin."""
    return bool(np.any(np.abs(one - other) > np.maximum(np.abs(one), np.abs(other)) / 2))


def _share(design: Design, values: Values, term: int | None) -> float:
    """The share of the data's variance that a term, or for None the noise, has."""
    whole = _with_share(design, values, term, 1.0)
    ratios = {n: np.abs(values[n]).sum() / np.abs(whole[n]).sum() for n in _scales(design, term)}
    return float(np.mean([ratio ** (1 / design.starts.power(n)) for n, ratio in ratios.items()]))


def _with_share(design: Design, values: Values, term: int | None, share: float) -> Values:
    shares = [share] * len(design.starts.terms)
    sized = design.starts.with_shares(values, shares, share, design.variances)
    return values | {name: sized[name] for name in _scales(design, term)}


def _scales(design: Design, term: int | None) -> list[str]:
    """The variances and amplitudes of a term, or for None of the noise."""
    return ["noise"] * design.has_noise if term is None else design.starts.terms[term][0]
