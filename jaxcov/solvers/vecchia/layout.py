"""The conditioning sets of all sites, packed in blocks of nearby sites.

The sets of a block overlap, so the kernel is evaluated only once for each distinct pair in it.
"""

import hashlib
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcov.solvers.vecchia import search
from jaxcov.solvers.vecchia.search import NO_SITE

# A block's matrices take 1 MB with 30 neighbours, which stays in cache, and 4 MB at most.
_BLOCK_SITES = 128
_BLOCK_ENTRIES = 2**19
# Shared pairs are stored in a triangular matrix over all the sites of a block. In many dimensions
# sets overlap little; past this multiple of the sets' own entries, each set is evaluated by itself.
_SPARSEST_TRIANGLE = 4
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
) -> Layout:
    """The layout, with the sites that were not observed last, where no observed one needs them.

    Recent layouts are cached, because a NumPyro model rebuilds its process on every trace.
    """
    digest = hashlib.sha256(points.tobytes() + observed.tobytes()).digest()
    key = (digest, points.shape, neighbors, ordering, seed)
    layout = _cache.pop(key, None)
    while sum(leaf.nbytes for leaf in jax.tree.leaves([*_cache.values()])) > _CACHE_BYTES:
        del _cache[next(iter(_cache))]
    if layout is None:
        order, sets = _ordered_sets(points, observed, neighbors, ordering, seed)
        with jax.ensure_compile_time_eval():
            layout = jax.device_put(Layout(order, _blocks(points[order], order, sets)))  # type: ignore[arg-type]
    _cache[key] = layout
    return layout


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
    rows = math.ceil(len(points) / count)
    sets, sites = np.zeros((count, rows, width), np.uint16), []
    # Each padding slot of a set gets a distinct index, so that its row is that of the identity.
    empty = np.arange(-width, 0)
    for block, own in zip(sets, _clusters(points, count), strict=True):
        positions = np.full(block.shape, NO_SITE)
        members = np.sort(np.column_stack([neighbours[own], own]), axis=1)
        positions[: len(own), -members.shape[1] :] = members
        distinct, block[:] = np.unique(
            np.where(positions < 0, empty, positions), return_inverse=True
        )
        sites.append(np.where(distinct < 0, NO_SITE, order[np.maximum(distinct, 0)]))
    padded = _padded(sites, NO_SITE)
    shared = padded.shape[1] ** 2 / 2 <= _SPARSEST_TRIANGLE * rows * width**2
    pairs = _distinct_pairs(sets, padded.shape[1]) if shared else None
    return Blocks(padded, sets, pairs, np.ones(count, bool))  # type: ignore[arg-type]


def _clusters(points: np.ndarray, count: int) -> list[np.ndarray]:
    """`count` compact groups of equal size, by halving along the widest axis."""
    edges = np.arange(count + 1) * len(points) // count
    members, spans = np.arange(len(points)), [(0, count)]
    for first, last in spans:
        if last - first > 1:
            middle, own = (first + last) // 2, members[edges[first] : edges[last]]
            axes = np.ascontiguousarray(points[own].T)
            widest = axes[np.argmax(np.ptp(axes, axis=1))]
            own[:] = own[np.argpartition(widest, edges[middle] - edges[first])]
            spans += [(first, middle), (middle, last)]
    return np.split(members, edges[1:-1])


def _distinct_pairs(sets: np.ndarray, size: int) -> np.ndarray:
    later, earlier = np.tril_indices(sets.shape[2])
    pairs = []
    for block in sets:
        members, used = block.T.astype(np.intp, "C"), np.zeros(size * size, bool)
        used[(members * size)[later] + members[earlier]] = True
        pairs.append(np.array(np.divmod(np.flatnonzero(used), size), np.uint16))
    return _padded(pairs, np.array([[0], [1]]))


def _padded(rows: list[np.ndarray], filler: int | np.ndarray) -> np.ndarray:
    """Stack arrays whose last axes differ in length."""
    longest = max(row.shape[-1] for row in rows)
    # Rounding up to four binary digits lets similar data sets share a compilation.
    step = 2 ** max(longest.bit_length() - 4, 0)
    shape = (len(rows), *rows[0].shape[:-1], math.ceil(longest / step) * step)
    stacked = np.full(shape, filler, rows[0].dtype)
    for target, row in zip(stacked, rows, strict=True):
        target[..., : row.shape[-1]] = row
    return stacked
