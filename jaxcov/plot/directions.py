"""Comparing like with like when a variogram depends on the direction of the lag.

An empirical variogram pools the pairs in a sector round a direction. If the axes have different
units, as kilometres and days do, most of those pairs may be nothing like that direction. The model
says how far that is so, and the data's values play no part in choosing the pairs.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxcov.core.messages import warn
from jaxcov.empirical.pairs import Sector
from jaxcov.empirical.variograms import Variogram, bin_edges
from jaxcov.kernels.base import Kernel
from jaxcov.plot.subject import Curve

# The bins and the sector of `empirical.variogram`, by default.
_BINS, _TOLERANCE = 15, math.pi / 8
# A sector is kept whole if the model's mean over its pairs is this near the curve, on average.
_TOLERATED_BIAS = 0.15
# The scatter of a bin with fewer pairs is over 25%, which hides any such bias.
_ENOUGH_PAIRS = 30
# In any other sector each pair must be this near, which leaves a far smaller bias.
_TOLERATED_DIFFERENCE = 0.1
# With more pairs of sites than this, a sample is taken: all pairs of 2,000 sites.
_MOST_PAIRS = 2**21
# The pairs of a bin over which a model is averaged, to 3% of their spread.
_AVERAGED_PAIRS = 1024


class Binned(NamedTuple):
    """The mean distance and the semivariance in each bin that holds pairs."""

    lag: np.ndarray
    gamma: np.ndarray


class Gauge(NamedTuple):
    """A model, by which to judge whether two lags are alike for a pair of its outputs."""

    kernel: Kernel
    noise: np.ndarray
    outputs: tuple[int, int]

    def semivariance(self, lags: np.ndarray, first: int, second: int) -> np.ndarray:
        """One entry of the model's variogram, with its nugget."""
        values = np.asarray(self.kernel.variogram(lags))
        values = values[:, first, second] if self.kernel.outputs else values
        return values + self.noise[first] * (first == second)

    def difference(self, lags: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far the variogram at each lag is from that at the same distance along `unit`.

        It is given relative to the variogram, and to the smaller of that and the covariance.
        """
        straight, found = np.linalg.norm(lags, axis=1, keepdims=True) * unit, []
        for i in set(self.outputs):
            own, drawn = (self.semivariance(x, i, i) for x in (lags, straight))
            scale = drawn = np.maximum(drawn, np.finfo(drawn.dtype).tiny)
            if self.kernel.stationary:
                # Near the sill all lags look alike, unless the remaining covariance is compared.
                sill = np.asarray(self.kernel.diag(0 * lags[:1]))[i] + self.noise[i]
                scale = np.minimum(drawn, np.abs(sill - drawn) + _TOLERATED_DIFFERENCE * sill)
            found.append(np.abs(own - drawn) / [drawn, scale])
        return tuple(np.max(found, axis=0))


def along(
    gauge: Gauge, points: np.ndarray, values: np.ndarray, unit: np.ndarray, reach: float | None
) -> Binned | None:
    """The variogram of replicates `(r, n, 1 or 2)` from pairs that are like the direction `unit`.

    It is None if the usual sector holds few others.
    """
    usual = bin_edges(_BINS, reach, points)
    first, second = _candidates(points, lined_up=True)
    lags = points[second] - points[first]
    distance = np.linalg.norm(lags, axis=1)
    near = (distance > 0) & (distance <= usual[-1])
    near &= Sector(unit, _TOLERANCE, math.inf).holds(lags.T, 0)  # type: ignore[arg-type]
    if not near.any():
        return None
    bias, difference = gauge.difference(lags[near], unit)
    # A sample favours pairs that are lined up, so it does not show the bias of the whole sector.
    is_complete = math.comb(len(points), 2) <= _MOST_PAIRS
    is_resolved = reach is not None or usual[-1] <= np.ptp(points @ unit)
    if is_complete and is_resolved and _is_small(bias, np.searchsorted(usual, distance[near])):
        return None
    alike = np.flatnonzero(near)[difference <= _TOLERATED_DIFFERENCE]
    if reach is None:  # The axes across the direction may be much the longest.
        alike = alike[distance[alike] <= np.ptp(points @ unit) / 2]
    edges = np.linspace(0, reach or distance[alike].max(initial=0), _BINS + 1)
    sums, bins = np.zeros((3, _BINS + 1)), np.searchsorted(edges, distance[alike])
    for replicate in values:
        steps = replicate[second[alike]] - replicate[first[alike]]
        halves = (steps[:, 0] * steps[:, -1].conj()).real / 2
        seen = ~np.isnan(halves)
        terms = None, distance[alike][seen], halves[seen]
        sums += [np.bincount(bins[seen], x, _BINS + 1) for x in terms]
    if not sums[0].any():
        warn(
            f"No pair of sites lies along {unit.round(3).tolist()} as the model measures it, so no "
            "data are drawn; choose another direction, or pass an estimate from jaxcov.empirical.",
        )
    count, *totals = sums[:, sums[0] > 0]
    return Binned(*(total / count for total in totals))


def over_bins(
    gauge: Gauge, points: np.ndarray | None, found: Variogram, unit: np.ndarray, reach: float | None
) -> tuple[np.ndarray, Curve] | None:
    """The lags of a user's variogram and the model's means over its pairs, if a curve misleads."""
    if points is None or found.radius is not None:
        if found.direction is None:
            warn(
                f"The variogram pools all directions, but the model is drawn along "
                f"{unit.round(3).tolist()}; compute it with direction=, or plot a process.",
            )
        return None
    first, second = _candidates(points, lined_up=False)
    lags = points[second] - points[first]
    if found.direction is not None:
        limits = (
            (_TOLERANCE, math.inf)
            if found.tolerance is None
            else (found.tolerance, found.bandwidth)
        )
        lags = lags[Sector(np.asarray(found.direction), *limits).holds(lags.T, 0)]  # type: ignore[arg-type]
    bins = np.searchsorted(found.edges, np.linalg.norm(lags, axis=1)) - 1
    shown = [i for i in np.flatnonzero(found.lag <= (reach or np.inf)) if np.any(bins == i)]
    if not shown:
        return None
    members = [lags[bins == i][:_AVERAGED_PAIRS] for i in shown]
    lags, ends = np.concatenate(members), np.cumsum([len(each) for each in members])[:-1]
    if _is_small(gauge.difference(lags, unit)[0], np.searchsorted(ends, range(len(lags)), "right")):
        return None

    def bin_means(kernel: Kernel, noise: np.ndarray) -> np.ndarray:
        values = Gauge(kernel, noise, gauge.outputs).semivariance(lags, *gauge.outputs)
        return np.array([part.mean() for part in np.split(values, ends)])

    return np.asarray(found.lag)[shown], bin_means


def _is_small(bias: np.ndarray, bins: np.ndarray) -> bool:
    """Whether the mean bias is tolerable over all pairs, and in each bin that has enough."""
    counts = np.bincount(bins)
    means = np.bincount(bins, bias)[counts >= _ENOUGH_PAIRS] / counts[counts >= _ENOUGH_PAIRS]
    return bool(means.max(initial=bias.mean()) <= _TOLERATED_BIAS)


def _candidates(points: np.ndarray, lined_up: bool) -> tuple[np.ndarray, np.ndarray]:
    """The two ends of every pair of sites in random order, or of a sample of the pairs.

    If `lined_up`, a sample favours pairs that share coordinates, such as a day or a station.
    """
    (count, dim), random = points.shape, np.random.default_rng(0)
    if math.comb(count, 2) <= _MOST_PAIRS:
        first, second = random.permutation(np.transpose(np.triu_indices(count, 1))).T
    elif not lined_up:
        first, second = random.integers(count, size=(2, _MOST_PAIRS))
    else:
        # Each axis in turn runs fastest. Distances in such an order are drawn at every scale.
        orders = np.array([np.lexsort(np.roll(points.T, -axis, axis=0)) for axis in range(dim)])
        order, start = (random.integers(size, size=_MOST_PAIRS) for size in (dim, count))
        end = (start + count ** random.random(_MOST_PAIRS)).astype(int) % count
        ends = np.sort([orders[order, start], orders[order, end]], axis=0)
        first, second = np.divmod(np.unique(ends[0] * count + ends[1]), count)
    return first, second
