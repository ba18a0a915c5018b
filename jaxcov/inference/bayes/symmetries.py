"""Changes of the parameters that leave the likelihood as it is.

Like terms of a sum can be exchanged, some signs are arbitrary, and an ellipse turned by a right
angle with its axes exchanged is the same ellipse. A search for the maximum has no need of such
mirror images, but each holds posterior mass, and so counts towards the evidence. Candidates come
from the parameters' declarations, and are kept if the likelihood confirms them.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxcov.core.parameters import REAL, Parameter
from jaxcov.core.transforms import unflatten

# Every pattern of signs is tried for up to this many signed numbers: 255 evaluations. That covers
# the scales and correlations of three outputs. With more, each parameter is negated as a whole.
_MOST_SIGNS = 8


class Symmetry(NamedTuple):
    """The map `signs * flat[sources] + shifts` of flat parameters."""

    sources: np.ndarray
    signs: np.ndarray | float = 1.0
    shifts: np.ndarray | float = 0.0

    def __call__(self, flat: np.ndarray) -> np.ndarray:
        return self.signs * flat[self.sources] + self.shifts


def symmetries(
    free: Mapping[str, Parameter],
    flat: np.ndarray,
    log_likelihood: Callable[[np.ndarray], float],
    tolerance: float,
) -> list[Symmetry]:
    """The candidates that change the log-likelihood at `flat` by no more than `tolerance`."""
    same = np.arange(len(flat))
    indices = unflatten({name: np.shape(value) for name, (value, _) in free.items()}, same)
    candidates = [
        *_exchanges(indices, same),
        *_negations([indices[n].ravel() for n in free if free[n].declaration.range == REAL], same),
        *_quarter_turns(free, indices, same),
    ]
    height = log_likelihood(flat) if candidates else math.nan
    return [each for each in candidates if abs(log_likelihood(each(flat)) - height) <= tolerance]


def _exchanges(indices: Mapping[str, np.ndarray], same: np.ndarray) -> Iterator[Symmetry]:
    """Exchanges of two parts of the model whose free parameters have the same names and shapes."""
    paths = dict.fromkeys(n.rsplit(".", k)[0] for n in indices for k in range(1, n.count(".") + 1))
    parts = [
        {n.removeprefix(path): i for n, i in indices.items() if n.startswith(f"{path}.")}
        for path in paths
    ]
    for one, other in itertools.combinations(parts, 2):
        if one.keys() == other.keys() and all(one[n].shape == other[n].shape for n in one):
            sources = same.copy()
            for name in one:
                sources[one[name]], sources[other[name]] = other[name], one[name]
            yield Symmetry(sources)


def _negations(signed: list[np.ndarray], same: np.ndarray) -> Iterator[Symmetry]:
    entries = [entry for group in signed for entry in group]
    subsets = (c for n in range(len(entries)) for c in itertools.combinations(entries, n + 1))
    for negated in subsets if len(entries) <= _MOST_SIGNS else signed:
        yield Symmetry(same, np.where(np.isin(same, negated), -1.0, 1.0))


def _quarter_turns(
    free: Mapping[str, Parameter], indices: Mapping[str, np.ndarray], same: np.ndarray
) -> Iterator[Symmetry]:
    """Turns of an angle by a right angle, with the first two axes' lengths exchanged beneath it."""
    for angle in (name for name in free if free[name].declaration.unit == "angle"):
        sources, prefix = same.copy(), angle[: angle.rfind(".") + 1]
        for name, entries in indices.items():
            is_length = free[name].declaration.unit == "length" and name.startswith(prefix)
            if is_length and entries.ndim == 1:
                sources[entries[:2]] = entries[:2][::-1]
        for turn in (math.pi / 2, -math.pi / 2):
            yield Symmetry(sources, shifts=turn * np.isin(same, indices[angle]))
