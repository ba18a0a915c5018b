"""Ordering points and finding their neighbours, on the host, with k-d trees.

Sets of neighbours are rows of indices, padded with `NO_SITE`.
"""

import functools
import math
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import cKDTree

from jaxcov.core.order import inverse, lexical_order

NO_SITE = -1

# Each round of the ordering looks at this many points for each one already placed, and at no
# fewer than the smallest pool. An isolated point outside it is placed later than it should be.
_POOL_FACTOR = 4
_SMALLEST_POOL = 4096
# A candidate is checked against this many nearest candidates: six surround a point in a plane.
_CHECKED_NEIGHBOURS = 6
# Entries in the answer to one query of a tree: 1 MB with their distances, which stays in cache.
_QUERY_ENTRIES = 2**16
# Below this many entries, starting threads costs more than the query.
_THREADED_ENTRIES = 2**14
# Beyond this many, threads that run NumPy mostly wait for Python's lock.
_MOST_THREADS = 8


class Nearest(NamedTuple):
    """The result of querying a tree, nearest first."""

    distances: Float[np.ndarray, "n count"]
    indices: Int[np.ndarray, "n count"]


def random_order(points: Float[np.ndarray, "n d"], seed: int) -> Int[np.ndarray, " n"]:
    """A random order that does not depend on the order in which the points were given."""
    return lexical_order(points)[np.random.default_rng(seed).permutation(len(points))]


def maxmin_order(
    points: Float[np.ndarray, "n d"], seed: int, distance: Float[np.ndarray, " n"] | None = None
) -> Int[np.ndarray, " n"]:
    """An order in which each point is nearly the farthest from all before it (Guinness 2018).

    Each round takes the points of a random pool that are farthest from those already ordered, and
    appends the well-separated ones. The order grows geometrically, so there are O(log n) rounds.
    `distance` is each point's distance from any other points that precede all of these.
    """
    # Points are renumbered along a tree's leaves, so that sorted queries find their data in cache.
    rows, middle = tree_of(points).indices, points.mean(axis=0)
    remaining = inverse(rows)[random_order(points, seed)]
    points, rank = points[rows], inverse(remaining)
    if distance is None:
        central = np.argmin(np.square(points - middle).sum(axis=1)[remaining])
        order, remaining = remaining[[central]], np.delete(remaining, central)
        distance = np.linalg.norm(points - points[order], axis=1)
    else:
        order, distance = remaining[:0], distance[rows]
    pool, latest = remaining[:0], order
    while len(order) < len(points):
        room = max(_POOL_FACTOR * len(order), _SMALLEST_POOL) - len(pool)
        fresh, remaining = np.sort(remaining[:room]), remaining[room:]
        for queries, placed in ((pool, latest), (fresh, order)):
            if len(queries) and len(placed):
                tree = tree_of(points.take(np.sort(placed), axis=0))
                known = distance[queries]
                found = query(tree, points.take(queries, axis=0), 1, known.max()).distances[:, 0]
                distance[queries] = np.minimum(known, found)
        pool = np.sort(np.concatenate([pool, fresh])) if len(fresh) else pool
        # More candidates would include points much closer to the ordered ones than the farthest is.
        candidates, apart = min(len(order) // 2, len(pool) // 4) + 1, distance[pool]
        farthest = np.flatnonzero(apart >= np.partition(apart, -candidates)[-candidates])
        farthest = farthest[np.lexsort((rank[pool[farthest]], -apart[farthest]))[:candidates]]
        chosen = farthest[_well_separated(points[pool[farthest]], apart[farthest])]
        latest, pool = pool[chosen], np.delete(pool, chosen)
        order = np.concatenate([order, latest])
    return rows[order]


def nearest_earlier(
    points: Float[np.ndarray, "n d"], count: int, wanted: Int[np.ndarray, " m"] | None = None
) -> Int[np.ndarray, "m count"]:
    """For each point, or each `wanted` one, the `count` nearest before it, nearest first."""
    wanted = np.arange(len(points)) if wanted is None else wanted
    sets, slots = np.full((len(wanted), count), NO_SITE, np.int32), np.full(len(points), NO_SITE)
    slots[wanted] = np.arange(len(wanted))

    def incomplete(tree: cKDTree, asked: int, part: np.ndarray) -> np.ndarray:
        found = query(tree, points[part], asked, in_threads=False).indices
        sets[slots[part]] = earlier = first_where(found < part[:, None], found, count)
        return part[earlier[np.arange(len(part)), np.minimum(part, count) - 1] == NO_SITE]

    start = 1
    while start < len(points) and count:
        # Two thirds of this tree's points precede every query point, so asking for 1.5 times
        # `count` usually finds enough earlier ones. The rest are asked again, for twice as many.
        stop = min(max(start * 3 // 2, 2 * count), len(points))
        tree, asked = tree_of(points[:stop]), count * 3 // 2 + 1
        queries = tree.indices[(tree.indices >= start) & (slots[tree.indices] != NO_SITE)]
        while len(queries):
            again = threaded(functools.partial(incomplete, tree, asked), chunks(queries, asked))
            queries, asked = np.concatenate(again), 2 * asked
        start = stop
    return sets


def nearest_given(
    given: Float[np.ndarray, "g d"], points: Float[np.ndarray, "n d"], count: int
) -> Int[np.ndarray, "n count"]:
    """Like `nearest_earlier` for points that follow `given`, with indices into both together."""
    tree, sets = tree_of(given), nearest_earlier(points, count)
    for part in chunks(np.arange(len(points)), count * points.shape[1]):
        distances, found = query(tree, points[part], count)
        own = np.linalg.norm(points[sets[part]] - points[part, None], axis=2)
        distances = np.hstack([distances, np.where(sets[part] == NO_SITE, np.inf, own)])
        found = np.hstack(
            [found, np.where(sets[part] == NO_SITE, NO_SITE, sets[part] + len(given))]
        )
        sets[part] = np.take_along_axis(found, np.argsort(distances, axis=1)[:, :count], axis=1)
    return sets


def tree_of(points: Float[np.ndarray, "n d"]) -> cKDTree:
    """A k-d tree split at midpoints, which builds twice as fast as a balanced one."""
    return cKDTree(points, balanced_tree=False, compact_nodes=False)


def query(
    tree: cKDTree, points: np.ndarray, count: int, reach: float = np.inf, in_threads: bool = True
) -> Nearest:
    """Each point's `count` nearest in the tree, or all of them if there are fewer.

    Those beyond `reach` are not found, and have an infinite distance.
    """
    count = min(count, tree.n)
    workers = -1 if in_threads and len(points) * count > _THREADED_ENTRIES else 1
    distances, indices = tree.query(points, count, distance_upper_bound=reach, workers=workers)
    return Nearest(distances.reshape(-1, count), indices.reshape(-1, count))


def chunks(rows: np.ndarray, width: int) -> Iterator[np.ndarray]:
    """`rows` in pieces small enough to hold `width` entries for each."""
    size = max(_QUERY_ENTRIES // width, 1)
    return (rows[start : start + size] for start in range(0, len(rows), size))


def threaded(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """`function` of each item, on several threads."""
    items, threads = list(items), min(os.cpu_count() or 1, _MOST_THREADS)
    if len(items) < 2:
        return list(map(function, items))
    # A few runs of items for each thread even out their loads, with little to hand over.
    size = math.ceil(len(items) / (8 * threads))
    runs = [items[start : start + size] for start in range(0, len(items), size)]
    with ThreadPoolExecutor(threads) as pool:
        return [x for done in pool.map(lambda run: [*map(function, run)], runs) for x in done]


def first_where(wanted: np.ndarray, found: np.ndarray, count: int) -> Int[np.ndarray, "n count"]:
    """The first `count` entries of each row of `found` that are `wanted`."""
    ranks = np.cumsum(wanted, axis=1, dtype=np.int32)
    kept = wanted & (ranks <= count)
    result = np.full((len(found), count), NO_SITE, np.int32)
    result[np.arange(count) < ranks[:, -1:]] = found[kept]
    return result


def _well_separated(points: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Which candidates, sorted by falling `distance`, have no earlier one within that distance."""
    tree = tree_of(points)
    own = tree.indices
    apart, nearest = query(tree, points[own], _CHECKED_NEIGHBOURS + 1)
    crowded = np.any((nearest < own[:, None]) & (apart < distance[own, None]), axis=1)
    return ~crowded[inverse(own)]
