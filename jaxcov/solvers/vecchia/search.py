"""Ordering points and finding their neighbours, on the host, with k-d trees.

Sets of neighbours are rows of indices, padded with `NO_SITE`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import cKDTree

NO_SITE = -1

# Each round of the ordering looks at this many points for each one already placed, and at no
# fewer than the smallest pool. An isolated point outside it is placed later than it should be.
_POOL_FACTOR = 4
_SMALLEST_POOL = 4096
# A candidate is checked against this many nearest candidates: six surround a point in a plane.
_CHECKED_NEIGHBOURS = 6
# Entries in the answer to one query of a tree: 16 MB with their distances.
_QUERY_ENTRIES = 2**20
# Below this many entries, starting threads costs more than the query.
_THREADED_ENTRIES = 2**14


class Nearest(NamedTuple):
    """The result of querying a tree, nearest first."""

    distances: Float[np.ndarray, "n count"]
    indices: Int[np.ndarray, "n count"]


def random_order(points: Float[np.ndarray, "n d"], seed: int) -> Int[np.ndarray, " n"]:
    """A random order that does not depend on the order in which the points were given."""
    return np.lexsort(points.T)[np.random.default_rng(seed).permutation(len(points))]


def maxmin_order(
    points: Float[np.ndarray, "n d"], seed: int, distance: Float[np.ndarray, " n"] | None = None
) -> Int[np.ndarray, " n"]:
    """An order in which each point is nearly the farthest from all before it (Guinness 2018).

    Each round takes the points of a random pool that are farthest from those already ordered, and
    appends the well-separated ones. The order grows geometrically, so there are O(log n) rounds.
    `distance` is each point's distance from any other points that precede all of these.
    """
    remaining = random_order(points, seed)
    if distance is None:
        central = np.argmin(np.square(points[remaining] - points.mean(axis=0)).sum(axis=1))
        order, remaining = remaining[[central]], np.delete(remaining, central)
        distance = np.linalg.norm(points - points[order], axis=1)
    else:
        order, distance = remaining[:0], distance.copy()
    pool, latest = remaining[:0], order
    while len(order) < len(points):
        room = max(_POOL_FACTOR * len(order), _SMALLEST_POOL) - len(pool)
        fresh, remaining = remaining[:room], remaining[room:]
        for queries, placed in ((pool, latest), (fresh, order)):
            if len(queries) and len(placed):
                found = query(tree_of(points[placed]), points[queries], 1).distances[:, 0]
                distance[queries] = np.minimum(distance[queries], found)
        pool = np.concatenate([pool, fresh])
        # More candidates would include points much closer to the ordered ones than the farthest is.
        candidates = min(len(order) // 2, len(pool) // 4) + 1
        farthest = np.argsort(-distance[pool], kind="stable")[:candidates]
        chosen = farthest[_well_separated(points[pool[farthest]], distance[pool[farthest]])]
        latest, pool = pool[chosen], np.delete(pool, chosen)
        order = np.concatenate([order, latest])
    return order


def nearest_earlier(points: Float[np.ndarray, "n d"], count: int) -> Int[np.ndarray, "n count"]:
    """For each point, the `count` nearest among those before it, nearest first."""
    sets = np.full((len(points), count), NO_SITE, np.int32)
    start = 1
    while start < len(points) and count:
        # Two thirds of this tree's points precede every query point, so asking for 1.5 times
        # `count` usually finds enough earlier ones. The rest are asked again, for twice as many.
        stop = min(max(start * 3 // 2, 2 * count), len(points))
        tree = tree_of(points[:stop])
        queries, asked = tree.indices[tree.indices >= start], count * 3 // 2 + 1
        while len(queries):
            incomplete = []
            for part in chunks(queries, asked):
                found = query(tree, points[part], asked).indices
                sets[part] = first_where(found < part[:, None], found, count)
                incomplete.append(part[sets[part, np.minimum(part, count) - 1] == NO_SITE])
            queries, asked = np.concatenate(incomplete), 2 * asked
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


def query(tree: cKDTree, points: np.ndarray, count: int) -> Nearest:
    """Each point's `count` nearest in the tree, or all of them if there are fewer."""
    count = min(count, tree.n)
    workers = -1 if len(points) * count > _THREADED_ENTRIES else 1
    distances, indices = tree.query(points, count, workers=workers)
    return Nearest(distances.reshape(-1, count), indices.reshape(-1, count))


def chunks(rows: np.ndarray, width: int) -> Iterator[np.ndarray]:
    """`rows` in pieces small enough to hold `width` entries for each."""
    size = max(_QUERY_ENTRIES // width, 1)
    return (rows[start : start + size] for start in range(0, len(rows), size))


def first_where(wanted: np.ndarray, found: np.ndarray, count: int) -> Int[np.ndarray, "n count"]:
    """The first `count` entries of each row of `found` that are `wanted`."""
    ranks = np.cumsum(wanted, axis=1)
    kept = wanted & (ranks <= count)
    result = np.full((len(found), count), NO_SITE, np.int32)
    result[np.arange(count) < ranks[:, -1:]] = found[kept]
    return result


def _well_separated(points: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Which candidates, sorted by falling `distance`, have no earlier one within that distance."""
    apart, nearest = query(tree_of(points), points, _CHECKED_NEIGHBOURS + 1)
    ahead = nearest < np.arange(len(points))[:, None]
    return ~np.any(ahead & (apart < distance[:, None]), axis=1)
