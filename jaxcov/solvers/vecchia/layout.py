"""The conditioning sets of all sites, packed in blocks of nearby sites.

The sets of a block overlap, so the kernel is evaluated only once for each distinct pair in it.
"""

import hashlib
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcov.solvers.vecchia import greedy, search
from jaxcov.solvers.vecchia.search import NO_SITE

# A block's matrices take 1 MB with 30 neighbours, which stays in cache, and 4 MB at most.
_BLOCK_SITES = 128
_BLOCK_ENTRIES = 2**19
# Shared pairs are stored in a triangular matrix over all the sites of a block. In many dimensions
# sets overlap little; past this multiple of the sets' own entries, each set is evaluated by itself.
_SPARSEST_TRIANGLE = 4
# Lengths are rounded up to this many binary digits, so that similar data sets share a compilation.
_DIGITS, _COARSE_DIGITS = 4, 3
# Layouts are cached up to this total size, besides the latest.
_CACHE_BYTES = 2**28


class Blocks(NamedTuple):
    """Conditioning sets by block. A block gives its sites local indices, in the global order."""

    sites: Int[Array, "blocks local"]
    """The row of `X` for each local index, or `NO_SITE`."""
    sets: Int[Array, "blocks rows k"]
    """Each set's neighbours and then its own site, as increasing local indices."""
    pairs: Int[Array, "blocks 2 pairs"] | None
    """The distinct pairs within sets, later site first; padded with `(0, 1)`."""
    active: Bool[Array, " blocks"]
    """Which blocks enter the likelihood: all, except in a pilot fit."""


class Layout(NamedTuple):
    """An ordering of the sites, and each one's neighbours among those before it."""

    order: Int[Array, " n"]
    blocks: Blocks


_cache: dict[tuple, Layout] = {}


def layout_of(
    points: Float[np.ndarray, "n d"],
    observed: Bool[np.ndarray, " n"],
    neighbors: int,
    ordering: str,
    seed: int,
    field: greedy.Field | None = None,
) -> Layout:
    """The layout, with the sites that were not observed last, where no observed one needs them.

    Neighbours are the nearest of `points`, or are chosen from the covariance of a `field`.
    Recent layouts are cached, because a NumPyro model rebuilds its process on every trace.
    """
    leaves, structure = jax.tree.flatten((points, observed, field and (field.guide, field.axes)))
    digest = hashlib.sha256(b"".join(np.asarray(leaf).tobytes() for leaf in leaves)).digest()
    key = (digest, structure, points.shape, neighbors, ordering, seed)
    layout = _cache.pop(key, None)
    while sum(leaf.nbytes for leaf in jax.tree.leaves([*_cache.values()])) > _CACHE_BYTES:
        del _cache[next(iter(_cache))]
    if layout is None:
        nearest = neighbors if field is None else greedy.NEAREST * neighbors
        order, sets = _ordered_sets(points, observed, nearest, ordering, seed)
        if field is not None:
            sets = greedy.neighbours(field.at(order), sets, min(neighbors, sets.shape[1]), seed)
        with jax.ensure_compile_time_eval():
            layout = jax.device_put(Layout(order, _blocks(points[order], order, sets)))  # type: ignore[arg-type]
    _cache[key] = layout
    return layout


def padded_layout(layout: Layout, size: int) -> Layout:
    """A concrete layout for `size` sites, of which the new ones have no set, in coarser shapes."""
    order, (sites, sets, pairs, active) = jax.tree.map(np.asarray, layout)
    local, width = sites.shape[1], sets.shape[2]
    rows = rows_per_block(width)

    def grown(array: np.ndarray, shape: tuple[int, ...], filler: Any) -> Any:
        larger = np.full((math.ceil(size / rows), *shape), filler, array.dtype)
        larger[tuple(map(slice, array.shape))] = array
        return larger

    if pairs is not None:
        pairs = grown(pairs, (2, _rounded_up(pairs.shape[2], _COARSE_DIGITS)), [[0], [1]])
    # A new set has absent sites of its own, so its matrix is the identity.
    sites = grown(sites, (_rounded_up(local + width, _COARSE_DIGITS),), NO_SITE)
    sets, active = grown(sets, (rows, width), local + np.arange(width)), grown(active, (), False)
    order = np.append(order, np.arange(len(order), size, dtype=order.dtype))
    return Layout(order, Blocks(sites, sets, pairs, active))  # type: ignore[arg-type]


def owners(layout: Layout) -> Int[np.ndarray, "blocks rows"]:
    """The own site of each set of a concrete layout, or `NO_SITE`."""
    local, sets = np.asarray(layout.blocks.sites), np.asarray(layout.blocks.sets)
    return np.take_along_axis(local, sets[..., -1].astype(int), axis=1)


def sets_of(layout: Layout, sites: Int[np.ndarray, " b"]) -> Int[np.ndarray, "b k"]:
    """The neighbours of some sites of a concrete layout, and then each itself, as rows of `X`."""
    local, sets = np.asarray(layout.blocks.sites), np.asarray(layout.blocks.sets)
    places = np.empty(len(layout.order) + 1, int)  # The last entry takes the rows of padding.
    places[owners(layout).ravel()] = np.arange(sets.shape[0] * sets.shape[1])
    blocks, rows = np.divmod(places[sites], sets.shape[1])
    return local[blocks[:, None], sets[blocks, rows]]


def padded_width(members: int) -> int:
    """A set's padded size. Rows that fill whole vector registers are gathered five times faster."""
    return math.ceil(members / 8) * 8


def rows_per_block(width: int) -> int:
    """How many sets of `width` members to factorise at a time."""
    return max(min(_BLOCK_SITES, _BLOCK_ENTRIES // width**2), 1)


def _ordered_sets(
    points: np.ndarray, observed: np.ndarray, neighbors: int, ordering: str, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The order, and the neighbours of each position in it as earlier positions."""
    count = min(neighbors, len(points) - 1)
    arrange = search.maxmin_order if ordering == "maxmin" else search.random_order
    order, rest = np.flatnonzero(observed), np.flatnonzero(~observed)
    order = order[arrange(points[order], seed)]
    sets = search.nearest_earlier(points[order], count)
    if len(rest):
        distance = search.query(search.tree_of(points[order]), points[rest], 1).distances[:, 0]
        rest = rest[search.maxmin_order(points[rest], seed, distance)]
        sets = np.concatenate([sets, search.nearest_given(points[order], points[rest], count)])
    return np.concatenate([order, rest]).astype(np.int32), sets


def _blocks(points: np.ndarray, order: np.ndarray, neighbours: np.ndarray) -> Blocks:
    """Pack sets of positions in the order. `points` are in that order."""
    width = padded_width(neighbours.shape[1] + 1)
    count = math.ceil(len(points) / rows_per_block(width))
    rows, groups = math.ceil(len(points) / count), clusters(points, count)
    sets = np.zeros((count, rows, width), np.uint16)
    # Each padding slot of a set gets a distinct index, so that its row is that of the identity.
    empty = np.arange(-width, 0, dtype=np.int32)

    def fill(block: int) -> np.ndarray:
        own, positions = groups[block], np.full((rows, width), NO_SITE, np.int32)
        members = np.sort(np.column_stack([neighbours[own], own]), axis=1)
        positions[: len(own), -members.shape[1] :] = members
        distinct, sets[block] = np.unique(
            np.where(positions < 0, empty, positions), return_inverse=True
        )
        return np.where(distinct < 0, NO_SITE, order[np.maximum(distinct, 0)])

    distinct = search.threaded(fill, range(count))
    sites = np.full((count, _rounded_up(max(map(len, distinct)))), NO_SITE, np.int32)
    for target, own in zip(sites, distinct, strict=True):
        target[: len(own)] = own
    shared = sites.shape[1] ** 2 / 2 <= _SPARSEST_TRIANGLE * rows * width**2
    pairs = _distinct_pairs(sets, sites.shape[1]) if shared else None
    return Blocks(sites, sets, pairs, np.ones(count, bool))  # type: ignore[arg-type]


def clusters(points: np.ndarray, count: int) -> list[np.ndarray]:
    """`count` compact groups of equal size, by halving along the widest axis."""
    edges = np.arange(count + 1) * len(points) // count
    members, axes, spans = np.arange(len(points), dtype=np.int32), points.T.copy(), [(0, count)]
    for first, last in spans:
        if last - first > 1:
            middle, span = (first + last) // 2, slice(edges[first], edges[last])
            widest = axes[np.argmax(np.ptp(axes[:, span], axis=1)), span]
            halves = np.argpartition(widest, edges[middle] - edges[first])
            members[span], axes[:, span] = members[span][halves], axes[:, span].take(halves, axis=1)
            spans += [(first, middle), (middle, last)]
    return np.split(members, edges[1:-1])


def _distinct_pairs(sets: np.ndarray, size: int) -> np.ndarray:
    later, earlier = np.tril_indices(sets.shape[2])
    triangle = np.array(np.tril_indices(size), np.uint16)

    def marked(block: np.ndarray) -> tuple[np.ndarray, int]:
        members, used = block.T.astype(np.intp, "C"), np.zeros(triangle.shape[1], bool)
        entries = (members * (members + 1) >> 1).take(later, axis=0)
        entries += members.take(earlier, axis=0)
        used[entries.ravel()] = True
        # As bits they take a fifth of the memory of a list, until the longest list is known.
        return np.packbits(used), int(np.count_nonzero(used))

    marks, counts = zip(*search.threaded(marked, sets), strict=True)
    pairs = np.empty((len(sets), 2, _rounded_up(max(counts))), np.uint16)

    def write(block: int) -> None:
        used = np.flatnonzero(np.unpackbits(marks[block]).view(bool))
        pairs[block, :, : len(used)] = triangle.take(used, axis=1)
        pairs[block, :, len(used) :] = [[0], [1]]

    search.threaded(write, range(len(sets)))
    return pairs


def _rounded_up(length: int, digits: int = _DIGITS) -> int:
    step = 2 ** max(length.bit_length() - digits, 0)
    return math.ceil(length / step) * step
