"""Evaluation in blocks that stay in cache, for values and for gradients.

Each block is recomputed in the backward pass, so reverse mode stores no intermediate of the
size of the whole result.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, PyTree

PairFunction = Callable[[Float[Array, "*#shape d"], Float[Array, "*#shape d"]], Array]
"""Maps broadcastable points to a number per pair, or to a trailing `(m, m)` block per pair."""

# The dozen intermediates of a 128 x 128 tile fit in a 2 MB cache.
_TILE = 128


def cross_matrix(
    function: PairFunction, left: Float[Array, "n d"], right: Float[Array, "k d"]
) -> Inexact[Array, "rows columns"]:
    """`function` at all pairs of a left and a right point."""
    if len(left) * len(right) <= (2 * _TILE) ** 2:
        return _tile(function, left, right)
    width = _even_block(len(right), max(_TILE, _TILE**2 // len(left)))
    height = _even_block(len(left), max(_TILE, _TILE**2 // width))
    corners = np.meshgrid(_starts(len(left), height), _starts(len(right), width), indexing="ij")
    return _assemble(function, left, right, (height, width), np.reshape(corners, (2, -1)), False)


def hermitian_matrix(function: PairFunction, points: Float[Array, "n d"]) -> Inexact[Array, "r r"]:
    """`function` at all pairs of points, computed on one triangle and mirrored."""
    if len(points) <= 2 * _TILE:
        return _tile(function, points, points)
    size = _even_block(len(points), _TILE)
    starts = _starts(len(points), size)
    corners = starts[np.array(np.tril_indices(len(starts)))]
    return _assemble(function, points, points, (size, size), corners, True)


def map_blocks(function: Callable[[PyTree], PyTree], rows: PyTree, size: int) -> PyTree:
    """Apply `function`, which treats its rows independently, to at most `size` rows at a time."""
    count = len(jax.tree.leaves(rows)[0])
    if count <= size:
        return function(rows)
    size = _even_block(count, size)
    blocks = math.ceil(count / size)

    def split(leaf: Array) -> Array:
        # Padding repeats the last row, which is valid input whatever the function.
        padding = [(0, blocks * size - count)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode="edge").reshape(blocks, size, *leaf.shape[1:])

    results = lax.map(jax.checkpoint(function, prevent_cse=False), jax.tree.map(split, rows))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


def _even_block(count: int, largest: int) -> int:
    return math.ceil(count / math.ceil(count / largest))


def _starts(count: int, size: int) -> np.ndarray:
    """Block offsets. The last block overlaps its neighbour, so that none needs padding."""
    return np.minimum(np.arange(0, count, size), count - size).astype(np.int32)


def _tile(function: PairFunction, left: Array, right: Array) -> Array:
    values = function(left[:, None], right[None])
    if values.ndim == 2:
        return values
    return values.transpose(0, 2, 1, 3).reshape(len(left) * values.shape[2], -1)


def _assemble(
    function: PairFunction,
    left: Array,
    right: Array,
    shape: tuple[int, int],
    corners: np.ndarray,
    mirror: bool,
) -> Array:
    @jax.jit
    def tile_at(corner: Array) -> Array:
        rows = lax.dynamic_slice_in_dim(left, corner[0], shape[0])
        return _tile(function, rows, lax.dynamic_slice_in_dim(right, corner[1], shape[1]))

    tile_type = tile_at.eval_shape(corners[:, 0])
    outputs = tile_type.shape[0] // shape[0]

    def place(matrix: Array, corner: Array) -> tuple[Array, None]:
        # Without the barrier XLA computes the tile once for each of its two uses.
        tile = lax.optimization_barrier(jax.checkpoint(tile_at, prevent_cse=False)(corner))
        row, column = corner * outputs
        if mirror:
            matrix = lax.dynamic_update_slice(matrix, tile.conj().T, (column, row))
        return lax.dynamic_update_slice(matrix, tile, (row, column)), None

    empty = jnp.zeros((len(left) * outputs, len(right) * outputs), tile_type.dtype)
    return lax.scan(place, empty, corners.T)[0]
