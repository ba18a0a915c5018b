"""Evaluation in blocks that stay in cache, for values and for gradients.

Each block is recomputed in the backward pass, so reverse mode stores no intermediate of the
size of the whole result.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, PyTree

PairFunction = Callable[[Float[Array, "*#shape d"], Float[Array, "*#shape d"]], Array]
"""Maps broadcastable points to a number per pair, or to a trailing `(m, m)` block per pair."""


def _tile_side() -> int:
    # On a CPU the dozen intermediates of a tile fit in a 2 MB cache. An accelerator needs long
    # loops to fill it.
    return 128 if jax.default_backend() == "cpu" else 2048


def cross_matrix(
    function: PairFunction, left: Float[Array, "n d"], right: Float[Array, "k d"]
) -> Inexact[Array, "rows columns"]:
    """`function` at all pairs of a left and a right point."""
    side = _tile_side()
    if len(left) * len(right) <= (2 * side) ** 2:
        return _tile(function, left, right)
    width = _even_block(len(right), max(side, side**2 // len(left)))
    height = _even_block(len(left), max(side, side**2 // width))
    corners = np.mgrid[: len(left) : height, : len(right) : width]
    return _assemble(function, left, right, (height, width), np.reshape(corners, (2, -1)), False)


def hermitian_matrix(function: PairFunction, points: Float[Array, "n d"]) -> Inexact[Array, "r r"]:
    """`function` at all pairs of points, computed on one triangle and mirrored."""
    side = _tile_side()
    if len(points) <= 2 * side:
        return _tile(function, points, points)
    size = _even_block(len(points), side)
    corners = size * np.array(np.tril_indices(math.ceil(len(points) / size)))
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
    # The last tile of a row or column moves back to fit, and leaves the overlap to its neighbour.
    last = np.array([len(left) - shape[0], len(right) - shape[1]], np.int32)

    @jax.jit
    def tile_at(corner: Array) -> Array:
        start = jnp.minimum(corner, last)
        rows = lax.dynamic_slice_in_dim(left, start[0], shape[0])
        tile = _tile(function, rows, lax.dynamic_slice_in_dim(right, start[1], shape[1]))
        skip = (corner - start) * (tile.shape[0] // shape[0])
        own = (jnp.arange(tile.shape[0]) >= skip[0])[:, None] & (
            jnp.arange(tile.shape[1]) >= skip[1]
        )
        halved = mirror & (corner[0] == corner[1])
        return jnp.where(own, jnp.where(halved, tile / 2, tile), 0)

    corners = corners.astype(np.int32)
    tile_type = tile_at.eval_shape(corners[:, 0])
    outputs = tile_type.shape[0] // shape[0]

    # Each step places the tile of the step before. Passing it on forces XLA to store it, where it
    # would otherwise compute it once for each placement, in a loop that does not vectorise.
    def step(state: tuple[Array, Array, Array], corner: Array) -> tuple[Any, None]:
        return (place(*state), jax.checkpoint(tile_at, prevent_cse=False)(corner), corner), None

    def place(matrix: Array, tile: Array, corner: Array) -> Array:
        start = jnp.minimum(corner, last) * outputs
        matrix = _add_window(matrix, tile, start)
        return _add_window(matrix, tile.conj().T, start[::-1]) if mirror else matrix

    empty = jnp.zeros((len(left) * outputs, len(right) * outputs), tile_type.dtype)
    return place(*lax.scan(step, (empty, jnp.zeros_like(tile_type), last), corners.T)[0])


def _add_window(matrix: Array, tile: Array, start: Array) -> Array:
    # Adding transposes to a read. Overwriting would copy the whole cotangent for every tile.
    window = lax.ScatterDimensionNumbers((0, 1), (), (0, 1))
    return lax.scatter_add(matrix, start, tile, window, unique_indices=True, mode="clip")
