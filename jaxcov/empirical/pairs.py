"""Sums over pairs of sites by distance, a tile at a time."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact
from scipy.spatial import KDTree

from jaxcov.core.inputs import AnyArray
from jaxcov.core.promotion import jit
from jaxcov.numerics.design import namespace
from jaxcov.numerics.elementary import safe_sqrt

# Sites in a tile. The arrays for two tiles stay in cache, and distant tiles are skipped.
_TILE = 128
# Up to this many bin edges, comparing with each one vectorises and beats a binary search.
_FEW_EDGES = 64


class Sector(NamedTuple):
    """The lags within an angle of a line, and within a distance of it."""

    direction: Float[Array, " d"]
    tolerance: Float[Array, ""]
    bandwidth: Float[Array, ""] | float

    def holds(self, lags: Sequence[Any], slack: Any) -> Any:
        """Whether each lag, given by its components, is within `slack` of the sector."""
        xp, axes = namespace(*lags), list(zip(lags, self.direction, strict=True))
        along = sum(lag * unit for lag, unit in axes)
        across = _norm([lag - along * unit for lag, unit in axes])
        outside = across * xp.cos(self.tolerance) - abs(along) * xp.sin(self.tolerance)
        return (outside <= slack) & (across <= self.bandwidth + slack)


class Sums(NamedTuple):
    """Totals in each bin, for each pair of outputs in the upper triangle."""

    pairs: Float[AnyArray, "bins entries"]
    distance: Float[AnyArray, "bins entries"]
    increments: Float[AnyArray, "bins entries"]


def binned_sums(
    points: Float[AnyArray, "n d"],
    values: Inexact[AnyArray, "n m"],
    edges: Float[AnyArray, " bins+1"],
    slack: float | Array,
    sector: Sector | None,
    robust: bool,
    max_pairs: float,
) -> Sums:
    """Sum products of increments, or if `robust` their fourth roots, over each unordered pair.

    A pair within `slack` of a bin's upper edge, or of the sector, counts as inside.
    """
    count, size = len(points), min(len(points), _TILE)
    concrete = isinstance(points, np.ndarray)
    order = KDTree(points, _TILE // 4).indices if concrete else np.arange(count)
    tiles = np.pad(order, (0, -count % size), mode="edge").reshape(-1, size)
    padding = np.arange(tiles.size).reshape(*tiles.shape, 1) >= count
    if concrete and isinstance(edges, np.ndarray):
        near = _near_tiles(points[tiles], float(edges[-1] + slack), max_pairs)  # type: ignore[arg-type]
    else:
        near = _near_tiles(np.zeros((*tiles.shape, 1)), math.inf, max_pairs)
    return _sums(points[tiles], values[tiles], padding, near, edges, slack, sector, robust)


def _near_tiles(tiles: np.ndarray, reach: float, max_pairs: float) -> np.ndarray:
    """The pairs of tiles whose bounding boxes come within `reach`."""
    low, high = tiles.min(axis=1), tiles.max(axis=1)
    found, pairs = [], 0.0
    for first in range(len(tiles)):
        gaps = np.maximum(low[first:] - high[first], low[first] - high[first:]).clip(0)
        second = first + np.flatnonzero(np.einsum("ij,ij->i", gaps, gaps) <= reach**2)
        found.append(np.stack([np.full_like(second, first), second], axis=1))
        pairs += (len(second) - 0.5) * tiles.shape[1] ** 2
        if pairs > max_pairs:
            raise ValueError(
                f"The variogram would visit more than max_pairs={max_pairs:.3g} pairs of sites; "
                "use a random subset of them or a shorter max_lag, or raise max_pairs."
            )
    return np.concatenate(found).astype(np.int32)


@jit(static_argnames="robust")
def _sums(
    points: Float[Array, "tiles size d"],
    values: Inexact[Array, "tiles size m"],
    padding: Array,
    near: Array,
    edges: Array,
    slack: Array,
    sector: Sector | None,
    robust: bool,
) -> Sums:
    size, limits = points.shape[1], edges + slack
    seen = jnp.moveaxis(~jnp.isnan(values) & ~padding, -1, 0)
    values = jnp.where(seen, jnp.moveaxis(values, -1, 0), 0)
    # The first and the last slot collect the pairs that fall in no bin.
    slots = jnp.zeros(len(edges) + 1, points.dtype)

    def tiles(a: Array, b: Array) -> Float[Array, "entries 3 slots"]:
        lags = [x[a][:, None] - x[b] for x in jnp.moveaxis(points, -1, 0)]
        distance = _norm(lags)
        counted = (a < b) | (jnp.arange(size)[:, None] < jnp.arange(size))
        if sector is not None:
            counted &= sector.holds(lags, slack)
        index = jnp.where(counted, _slot(limits, distance), 0)

        def entry(outputs: Array) -> Float[Array, "3 slots"]:
            i, j = outputs
            both = seen[i, a] & seen[j, a], seen[i, b] & seen[j, b]
            own = jnp.where(both[0][:, None] & both[1], index, 0).ravel()
            first, second = (values[k, a][:, None] - values[k, b] for k in (i, j))
            products = (first * second.conj()).real
            increments = safe_sqrt(safe_sqrt(products)) if robust else products
            terms = jnp.ones_like(distance), distance, increments
            return jnp.stack(
                [slots.at[own].add(x.ravel(), mode="promise_in_bounds") for x in terms]
            )

        return lax.map(entry, entries)

    def add(total: Array, pair: Array) -> tuple[Array, None]:
        return total + jax.checkpoint(tiles, prevent_cse=False)(*pair), None

    entries = np.transpose(np.triu_indices(len(values)))
    total, _ = lax.scan(add, jnp.tile(slots, (len(entries), 3, 1)), near)
    return Sums(*total[..., 1:-1].transpose(1, 2, 0))


def _slot(limits: Array, distance: Array) -> Array:
    """How many limits lie below each distance."""
    if len(limits) > _FEW_EDGES:
        return jnp.searchsorted(limits, distance)
    return jnp.sum(distance > limits[:, None, None], axis=0, dtype=jnp.int32)


def _norm(components: list[Any]) -> Any:
    square = sum(x * x for x in components)
    return np.sqrt(square) if isinstance(square, np.ndarray) else safe_sqrt(jnp.asarray(square))
