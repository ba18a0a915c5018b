"""The velocities at which to start a field that drifts, read from the data.

The likelihood has a slope towards the true velocity only if the pattern moves by less than its
lengthscale in a time step. Beyond that, a search has to begin near it.
"""

import numpy as np
from scipy.ndimage import gaussian_filter

# Pairs of sites in one estimate. They put a correlation in a cell to about 0.05.
_PAIRS = 2**17
# How many time steps pairs may be apart. Longer lags resolve slower velocities.
_REACHES = (2, 8, 32)
# The most cells along an axis of displacement, and in all.
_MOST_SIDE, _MOST_CELLS = 65, 2**15
# More replicates and outputs than this add nothing to an estimate but time.
_MOST_COLUMNS = 16


def typical_speed(points: np.ndarray) -> float:
    """The speed that covers a length between the sites' spacing and extent in one time step."""
    times, dim = np.unique(points[:, -1]), points.shape[1] - 1
    # If sites seldom share a time, they count as if they filled a cube.
    steps = len(times) if 2 * len(times) <= len(points) else len(points) ** (1 / (dim + 1))
    length = (np.ptp(points[:, :-1], axis=0).max() or 1) * (steps / len(points)) ** (0.5 / dim)
    return float(length * steps / (np.ptp(times) or 1))


def drifts(points: np.ndarray, residuals: np.ndarray) -> list[np.ndarray]:
    """The velocities along which residuals `(replicates, sites, outputs)` are most alike."""
    order, random = np.argsort(points[:, -1], kind="stable"), np.random.default_rng(0)
    values = np.nan_to_num(residuals[:_MOST_COLUMNS]).swapaxes(0, 1).reshape(len(points), -1)
    values = values / np.maximum(np.abs(values).max(axis=0), np.finfo(float).tiny)
    at_a_time = max(len(points) // len(np.unique(points[:, -1])), 4)
    extents, found = np.ptp(points[:, :-1], axis=0), []
    side = min(int(_MOST_CELLS ** (1 / len(extents))) | 1, _MOST_SIDE)
    for reach in _REACHES:
        start = random.integers(len(points), size=_PAIRS)
        end = start + random.integers(1, reach * at_a_time, size=_PAIRS)
        first, second = order[start[end < len(points)]], order[end[end < len(points)]]
        lags = points[second] - points[first]
        first, second, lags = (x[lags[:, -1] > 0] for x in (first, second, lags))
        if not len(lags):
            continue
        # Each pair votes for the velocity that carries its first site to its second.
        fastest = np.where(extents > 0, extents, 1) / np.median(lags[:, -1])
        products = np.sum((values[first] * values[second].conj()).real, axis=1)
        votes = lags[:, :-1] / lags[:, -1:] / fastest
        sums, counts = (
            gaussian_filter(np.histogramdd(votes, side, [(-1, 1)] * len(extents), weights=x)[0], 1)
            for x in (products, None)
        )
        # Shrinking the means keeps a cell with few pairs from winning by chance.
        best = np.argmax(sums / (counts + counts.mean() / 2 + 1))
        cell = np.array(np.unravel_index(best, sums.shape))
        found.append(((2 * cell + 1) / side - 1) * fastest * (extents > 0))
    return found
