"""An order in which Vecchia's triangular systems can be solved many sites at a time.

Each site gets a slot in the first step that follows those of all its neighbours and has room. The
slots that stay empty act as independent variables, which nothing observes.
"""

import math
import weakref
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.sparse import csr_array

from jaxcov.core.memory import require_bytes
from jaxcov.solvers.vecchia import search
from jaxcov.solvers.vecchia.layout import Layout
from jaxcov.solvers.vecchia.search import NO_SITE

# Chains of neighbours are about a dozen times as long as a set is large. Twice as many steps as
# that leave a sixth of the slots empty.
_STEPS_PER_NEIGHBOUR = 25
# The bytes that a likelihood's gradient takes for each pair of a site's neighbours.
_BYTES_PER_PAIR = 80
# Only the error of an incomplete factorisation is probed at random, so a few probes are enough.
_PROBES = 4
COLOURS = 256
"""The number of probes from which posterior variances are estimated."""
# The first sites of the order influence all others, so they each get a colour of their own.
_OWN_COLOURS = 64

_cache: dict[tuple[int, int], "Schedule"] = {}


class Schedule(NamedTuple):
    """The sites in `steps` rows of `c` slots, each with an even number `m` of neighbours."""

    slots: Int[Array, " n"]
    """The slot of each site."""
    sets: Int[Array, "steps c"]
    """Each slot's set among those of all blocks, or `NO_SITE`."""
    parents: Int[Array, "steps m c"]
    """The slots of its neighbours. A missing neighbour is the slot itself, with no weight."""
    pairs: Int[Array, "steps pairs c"]
    """For each pair of `folded_pairs`, its entry in a table `(slots, m + 1)` that holds each site's
    neighbours and then itself. It is past the end if neither is a neighbour of the other."""
    signs: Float[Array, "slots probes"]
    colours: Int[Array, " slots"]
    """Sites of one colour are far apart, relative to the distances of their neighbours."""


def folded_pairs(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of a lower triangle, folded into the shape `(count / 2, count + 1)`."""
    rows, columns = np.indices((count // 2, count + 1))
    direct = columns <= rows
    return np.where(direct, rows, count - 1 - rows), np.where(direct, columns, count - columns)


def schedule_of(layout: Layout, points: Float[np.ndarray, "n d"], seed: int) -> Schedule:
    """The schedule, which is kept for as long as the layout is."""
    key = id(layout.order), seed
    if key not in _cache:
        with jax.ensure_compile_time_eval():
            _cache[key] = jax.device_put(_schedule(jax.device_get(layout), points, seed))
        weakref.finalize(layout.order, _cache.pop, key)
    return _cache[key]


def _schedule(layout: Layout, points: np.ndarray, seed: int) -> Schedule:
    order, blocks = np.asarray(layout.order), layout.blocks
    members = np.asarray(blocks.sites)[np.arange(len(blocks.sites))[:, None, None], blocks.sets]
    members = members.reshape(-1, members.shape[2])
    used = np.flatnonzero(members[:, -1] != NO_SITE)
    positions = np.append(np.argsort(order), NO_SITE)  # The index `NO_SITE` reads the last entry.
    sets = used[np.argsort(positions[members[used, -1]])]
    count = 2 * math.ceil(max(np.sum(members != NO_SITE, axis=1).max() - 1, 1) / 2)
    advice = "use fewer neighbors"
    require_bytes("A latent Vecchia field", len(order) * count**2 / 2 * _BYTES_PER_PAIR, advice)
    padded = np.pad(members[sets, :-1], ((0, 0), (1, 0)), constant_values=NO_SITE)
    neighbours = positions[padded[:, -count:]]
    width = max(len(order) // (_STEPS_PER_NEIGHBOUR * count), 1)
    slots = _slots(neighbours, width)
    size = (slots.max() // width + 1) * width

    def by_slot(values: np.ndarray, empty: int | np.ndarray) -> np.ndarray:
        table = np.full((size, *values.shape[1:]), empty, np.int32)
        table[slots] = values
        return table

    def by_step(table: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(table.reshape(-1, width, table.shape[1]).swapaxes(1, 2))

    parents = np.where(neighbours == NO_SITE, slots[:, None], slots[neighbours])
    parents = by_slot(parents, np.arange(size)[:, None])
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], (size, _PROBES))
    return Schedule(
        slots[positions[:-1]],  # type: ignore[arg-type]
        by_slot(sets, NO_SITE).reshape(-1, width),  # type: ignore[arg-type]
        by_step(parents),  # type: ignore[arg-type]
        by_step(_pairs(parents)),  # type: ignore[arg-type]
        signs,  # type: ignore[arg-type]
        by_slot(_colours(points[order]), 0),  # type: ignore[arg-type]
    )


def _slots(neighbours: np.ndarray, width: int) -> np.ndarray:
    """The slot of each position in the order."""
    steps, filled, slots = [-1] * (len(neighbours) + 1), [0] * (len(neighbours) + 1), []
    # A full step points to a later one, and a search shortens the path that it has followed.
    later = list(range(len(filled)))
    for position, row in enumerate(neighbours.tolist()):
        step = max(map(steps.__getitem__, row)) + 1
        while later[step] != step:
            later[step] = later[later[step]]
            step = later[step]
        steps[position] = step
        slots.append(step * width + filled[step])
        filled[step] += 1
        later[step] += filled[step] == width
    return np.array(slots, np.int32)


def _pairs(parents: np.ndarray) -> np.ndarray:
    size, count = parents.shape
    own = np.arange(size, dtype=np.int32)[:, None]
    columns, entries = np.hstack([parents, own]), np.arange(size * (count + 1), dtype=np.int32)
    present = np.hstack([parents != own, np.ones((size, 1), bool)])
    # Entries are stored as their distance from the end, so that an absent one lies past it.
    places = np.nonzero(present)[0], columns[present]
    table = csr_array((len(entries) - entries[present.ravel()], places), (size, size))
    later, earlier = (x.ravel() for x in folded_pairs(count))
    found = (
        table[part[:, later].ravel(), part[:, earlier].ravel()].reshape(len(part), -1)
        for part in search.chunks(parents, len(later))
    )
    return len(entries) - np.concatenate(list(found))


def _colours(points: np.ndarray) -> np.ndarray:
    """Each band of the order, four times as long as the last, cycles through colours of its own."""
    colours, edges = np.arange(len(points)), [_OWN_COLOURS]
    while COLOURS < len(points) > edges[-1]:
        edges.append(4 * edges[-1])
    share = (COLOURS - _OWN_COLOURS) // max(len(edges) - 1, 1)
    for band, start in enumerate(edges[:-1]):
        along_tree = search.tree_of(points[start : 4 * start]).indices
        colours[start + along_tree] = (
            _OWN_COLOURS + band * share + np.arange(len(along_tree)) % share
        )
    return colours
