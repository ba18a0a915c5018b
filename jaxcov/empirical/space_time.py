"""The empirical variogram by distance and time lag."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcov.core.inputs import as_count, as_numbers, as_observations, as_points, is_traced
from jaxcov.core.messages import brief
from jaxcov.core.promotion import standard_promotion
from jaxcov.core.sites import Sites, layout
from jaxcov.empirical.pairs import Sector
from jaxcov.empirical.variograms import as_sector, bin_edges, less_trend, on_sphere

# The pairs kept for each bin. A model's mean over them is within a tenth of its spread in the bin.
_KEPT_PAIRS = 128
# Pairs of stations taken at once, which keeps the work arrays near 100 MB.
_PART = 2**20


class SpaceTimeVariogram(eqx.Module):
    """Semivariances by time lag and distance. It unpacks as `lag, time_lag, gamma, count`.

    Each has a row per time bin. The first column is for pairs at one place, and the others are for
    the bins of distance. An empty bin has count 0, and NaN elsewhere.

    Attributes:
        lag: The mean distance of the pairs in each bin.
        time_lag: Their mean time lag.
        gamma: The semivariance.
        count: The number of unordered pairs of values behind it.
        edges: The limits of the bins of distance, `(lower, upper]`.
        time_edges: The limits of the time bins, likewise.
        pairs: Up to 128 random pairs of sites from each bin, over which to average a model.
        weights: The share of each of those in its bin's average.
    """

    lag: Float[np.ndarray, "times bins+1"]
    time_lag: Float[np.ndarray, "times bins+1"]
    gamma: Float[np.ndarray, "times bins+1"]
    count: Int[np.ndarray, "times bins+1"]
    edges: Float[np.ndarray, " bins+1"]
    time_edges: Float[np.ndarray, " times+1"]
    pairs: Float[np.ndarray, "times bins+1 k 2 d"]
    weights: Float[np.ndarray, "times bins+1 k"]

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.lag, self.time_lag, self.gamma, self.count))

    def __repr__(self) -> str:
        names = ("lag", "time_lag", "gamma", "count")
        rows = (f"{name}={value}" for name, value in zip(names, self, strict=True))
        return "SpaceTimeVariogram(\n" + ",\n".join(rows) + ")"


@standard_promotion
def space_time_variogram(
    X: Any,
    y: Any,
    bins: Any = 10,
    time_bins: Any = 4,
    *,
    max_lag: Any = None,
    trend: Any = None,
    direction: Any = None,
    tolerance: Any = math.pi / 8,
    sphere: bool = False,
    radius: Any = 6371.0,
    max_pairs: float = 1e9,
) -> SpaceTimeVariogram:
    """Half the mean squared difference of the pairs of values in each bin of distance and time lag.

    It is computed by NumPy in float64, outside `jit`.

    Args:
        X: The sites, with time as the last coordinate. A `ProductGrid` is much the fastest.
        y: A value per site. Leading axes hold replicates, which are pooled. NaN is left out.
        bins: The bins of distance, as for `variogram`.
        time_bins: The edges of bins `(lower, upper]`, or a number `n` for bins centred on 0 to
            `n - 1` time steps. If sites seldom share a time, those span a third of the record.
        max_lag: The greatest distance, as for `variogram`.
        trend: Use the least-squares residuals from this trend, given as to `GaussianProcess`.
        direction: Keep the pairs whose later site lies this way from the earlier one: a vector in
            space, or in the plane an angle. Opposite directions differ if the field drifts.
        tolerance: The largest angle, in radians, between a pair and `direction`.
        sphere: Whether space is longitude and latitude in degrees. Distances are then chords.
        radius: The sphere's radius: the Earth's in kilometres by default.
        max_pairs: More pairs than this are refused. On a `ProductGrid` they are pairs of stations.

    >>> import jaxcov as jc
    >>> X, y = jc.ProductGrid([0.0, 5.0], jc.Grid(3)), [[0, 1, 3], [2, 1, 1]]
    >>> space_time_variogram(X, y, bins=[0, 10], time_bins=2).gamma.round(3).tolist()
    [[nan, 1.333], [0.75, 0.75]]
    """
    points, values = as_points("X", X), as_observations("y", y, allow_complex=True)
    if is_traced((points, values, bins, time_bins, max_lag, trend, direction, tolerance, radius)):
        raise TypeError("space_time_variogram needs concrete input; call it outside jit.")
    shape = layout(X, points)
    if points.shape[1] < 2 or values.shape[-len(shape) :] != shape or np.isnan(values).all():
        raise ValueError(
            f"X needs coordinates in space and then time, and y a value at each site; got "
            f"{points.shape[1]} coordinate(s), sites of shape {shape}, y of shape {values.shape}."
        )
    if sphere and direction is not None:
        raise ValueError("direction is not defined with sphere=True; project X to a plane first.")
    if not max_pairs > 0:
        raise ValueError(f"max_pairs must be positive, got {brief(max_pairs)}.")
    sector = as_sector(direction, tolerance, None, points.shape[1] - 1)
    columns: Any = values.reshape(-1, len(points)).T.astype(np.promote_types(values.dtype, float))
    if trend is not None:
        columns = less_trend(trend, points, shape, sphere, columns)
    sites = Sites.of(X, centre=False)
    is_product = sites.grid is not None or (sites.product is not None and sites.product[-1][1] == 1)
    rounding = 4 * float(np.finfo(points.dtype).eps)
    points = np.asarray(points, float)
    stations = points[:: shape[-1] if is_product else 1, :-1]
    times = points[: shape[-1] if is_product else None, -1]
    with jax.enable_x64(True):
        places = np.asarray(on_sphere(stations, radius)) if sphere else stations
    edges = np.asarray(bin_edges(bins, max_lag, places))
    time_edges = _time_edges(time_bins, times, len(points))
    # A lag within rounding of an edge counts as on it.
    slack, limits = rounding * np.abs(places).max(), time_edges + rounding * np.abs(times).max()
    totals = _Totals(stations, places, edges, slack, len(limits) - 1, sector)
    visit = _station_pairs if is_product else _site_pairs
    for pairs in visit(times, columns - np.nanmean(columns), limits, max_pairs):
        totals.add(pairs)
    return totals.result(time_edges)


class _Pairs(NamedTuple):
    """Pairs of places, each with its totals over some pairs of times in one time bin."""

    first: np.ndarray
    second: np.ndarray
    """The place of the later value."""
    row: np.ndarray
    """The time bin."""
    time: np.ndarray
    """A time of the earlier value."""
    time_lag: np.ndarray
    squares: np.ndarray
    number: np.ndarray


def _time_edges(time_bins: Any, times: np.ndarray, sites: int) -> np.ndarray:
    if np.ndim(time_bins) == 0:
        count, gaps = as_count("time_bins", time_bins), np.diff(np.unique(times))
        if not gaps.size:
            raise ValueError("All the sites in X have one time; use variogram.")
        step = np.median(gaps) if 2 * len(gaps) < sites else gaps.sum() / (3 * count)
        return step * (np.arange(count + 1) - 0.5)
    edges = np.asarray(as_numbers("time_bins", time_bins), float)
    if edges.ndim > 1 or len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise ValueError(
            f"time_bins must be a count, or two or more increasing edges; got {brief(time_bins)}."
        )
    return edges


def _check_pairs(pairs: float, max_pairs: float) -> None:
    if pairs > max_pairs:
        raise ValueError(
            f"The variogram would visit {pairs:.3g} pairs, over max_pairs={max_pairs:.3g}; use a "
            "ProductGrid, fewer sites or shorter time_bins, or raise max_pairs."
        )


def _later(times: np.ndarray, reach: float, most: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The earlier and later indices of all distinct pairs within `reach` in time, in parts."""
    order = np.argsort(times, kind="stable")
    followers = np.searchsorted(times[order], times[order] + reach, "right")
    followers -= np.arange(1, len(times) + 1)
    _check_pairs(followers.sum(), most)
    for offset in range(1, followers.max() + 1):
        rank = np.flatnonzero(followers >= offset)
        yield order[rank], order[rank + offset]


def _site_pairs(
    times: np.ndarray, values: np.ndarray, limits: np.ndarray, max_pairs: float
) -> Iterator[_Pairs]:
    for first, second in _later(times, limits[-1], max_pairs):
        lag, squares = times[second] - times[first], np.abs(values[second] - values[first]) ** 2
        totals = np.nansum(squares, axis=1), np.sum(~np.isnan(squares), axis=1)
        yield _Pairs(first, second, np.searchsorted(limits, lag) - 1, times[first], lag, *totals)


def _station_pairs(
    times: np.ndarray, values: np.ndarray, limits: np.ndarray, max_pairs: float
) -> Iterator[_Pairs]:
    """On a product, the sums over time for all pairs of stations are products of matrices."""
    values = values.reshape(-1, len(times), values.shape[1])
    seen, values, count = 1.0 * ~np.isnan(values), np.nan_to_num(values), len(values)
    _check_pairs(count**2 * (len(limits) - 1), max_pairs)
    every = np.arange(len(times))
    for before, after in [(every, every), *_later(times, limits[-1], max_pairs)]:
        lags = times[after] - times[before]
        rows = np.searchsorted(limits, lags) - 1
        for row in np.unique(rows[rows >= 0]):
            chosen = rows == row
            a, has_a, b, has_b = (
                x[:, when[chosen]].reshape(count, -1)
                for when in (before, after)
                for x in (values, seen)
            )
            lag = np.repeat(lags[chosen], values.shape[2])
            for part in np.array_split(np.arange(count), math.ceil(count**2 / _PART)):
                number = has_a[part] @ has_b.T
                squares = np.abs(a[part]) ** 2 @ has_b.T + has_a[part] @ np.abs(b.T) ** 2
                squares -= 2 * (a[part] @ b.conj().T).real
                is_new = part[:, None] < np.arange(count) if before is after else True
                i, j = np.nonzero((number > 0) & is_new)
                mean_lag = ((has_a[part] * lag) @ has_b.T)[i, j] / number[i, j]
                shared = np.full(len(i), row), np.full(len(i), times[before[chosen][0]])
                yield _Pairs(part[i], j, *shared, mean_lag, squares[i, j].clip(0), number[i, j])


class _Totals:
    """Sums for each bin, and a uniform sample of its pairs: those with the lowest random keys."""

    def __init__(
        self,
        stations: np.ndarray,
        places: np.ndarray,
        edges: np.ndarray,
        slack: float,
        rows: int,
        sector: Sector | None,
    ) -> None:
        self.stations, self.places, self.edges = stations, places, edges
        self.slack, self.sector, self.shape = slack, sector, (rows, len(edges))
        self.sums = np.zeros((4, math.prod(self.shape)))
        self.random = np.random.default_rng(0)
        self.keys = np.full((math.prod(self.shape), _KEPT_PAIRS), np.inf)
        self.kept = np.zeros((*self.keys.shape, len(_Pairs._fields)))

    def add(self, pairs: _Pairs) -> None:
        lags = self.places[pairs.second] - self.places[pairs.first]
        distance = np.linalg.norm(lags, axis=1)
        column = np.searchsorted(self.edges + self.slack, distance)
        inside = (column > 0) & (column < len(self.edges))
        if self.sector is not None:
            ahead = (lags @ np.asarray(self.sector.direction) >= 0) | (pairs.time_lag == 0)
            inside &= ahead & self.sector.holds(lags.T, self.slack)
        together = distance <= self.slack
        used = (inside | together) & (pairs.row >= 0) & (pairs.row < self.shape[0])
        used &= pairs.number > 0
        cell = (pairs.row * self.shape[1] + np.where(together, 0, column))[used]
        terms = pairs.number * distance, pairs.number * pairs.time_lag, pairs.squares / 2
        self.sums += [np.bincount(cell, x[used], len(self.keys)) for x in (*terms, pairs.number)]
        keys = self.random.random(len(cell))
        enters = keys < self.keys[cell, -1]
        cell, keys = cell[enters], keys[enters]
        entries = np.stack([x[used][enters] for x in pairs], axis=1)
        for each in np.unique(cell):
            merged = np.append(self.keys[each], keys[cell == each])
            lowest = np.argsort(merged)[:_KEPT_PAIRS]
            self.keys[each] = merged[lowest]
            self.kept[each] = np.vstack([self.kept[each], entries[cell == each]])[lowest]

    def result(self, time_edges: np.ndarray) -> SpaceTimeVariogram:
        *sums, count = self.sums.reshape(-1, *self.shape)
        lag, time_lag, gamma = (x / np.where(count > 0, count, np.nan) for x in sums)
        kept = _Pairs(*np.moveaxis(self.kept.reshape(*self.shape, _KEPT_PAIRS, -1), -1, 0))
        ends = (kept.first, kept.time), (kept.second, kept.time + kept.time_lag)
        sites = [np.append(self.stations[i.astype(int)], t[..., None], axis=-1) for i, t in ends]
        weights = kept.number / np.maximum(kept.number.sum(axis=-1, keepdims=True), 1)
        return SpaceTimeVariogram(
            lag,
            time_lag,
            gamma,
            count.astype(int),
            self.edges,
            time_edges,
            np.stack(sites, -2),
            weights,
        )
