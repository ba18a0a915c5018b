"""Evaluation in blocks that stay in cache, for values and for gradients.

Each block is recomputed in the backward pass, so reverse mode stores no intermediate of the
size of the whole result.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, PyTree

PairFunction = Callable[[Float[Array, "*#shape d"], Float[Array, "*#shape d"]], Array]
"""Maps broadcastable points to a number per pair, or to a trailing `(m, m)` block per pair."""

_recomputed = functools.partial(jax.checkpoint, prevent_cse=False)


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

    results = lax.map(_recomputed(function), jax.tree.map(split, rows))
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
    def masked_tile(rows: Array, columns: Array, skip: Array, weight: Array) -> Array:
        tile = _tile(function, rows.T, columns.T)
        outputs = tile.shape[0] // shape[0]
        own_rows, own_columns = (jnp.arange(tile.shape[i]) >= skip[i] * outputs for i in (0, 1))
        return jnp.where(own_rows[:, None] & own_columns, weight * tile, 0)

    def operands(corner: Array) -> tuple[Array, ...]:
        """The points with each coordinate contiguous, the overlap, and a diagonal tile's half."""
        start = jnp.minimum(corner, last)
        return (
            lax.dynamic_slice_in_dim(left, start[0], shape[0]).T,
            lax.dynamic_slice_in_dim(right, start[1], shape[1]).T,
            corner - start,
            jnp.where(mirror & (corner[0] == corner[1]), 0.5, 1.0).astype(left.dtype),
        )

    corners = corners.astype(np.int32)
    tile_type = masked_tile.eval_shape(*jax.eval_shape(operands, corners[:, 0]))
    outputs = tile_type.shape[0] // shape[0]

    @_recomputed
    def tile_at(corner: Array) -> Array:
        # Always true. XLA fuses nothing across a branch, and a loop that also slices the points or
        # places the tile does not vectorise.
        return lax.cond(
            corner[0] >= 0,
            _recomputed(masked_tile),
            lambda *_: jnp.zeros_like(tile_type),
            *operands(corner),
        )

    def place(matrix: Array, corner: Array) -> tuple[Array, None]:
        tile, start = tile_at(corner), jnp.minimum(corner, last) * outputs
        matrix = _add_window(matrix, tile, start)
        return _add_window(matrix, tile.conj().T, start[::-1]) if mirror else matrix, None

    empty = jnp.zeros((len(left) * outputs, len(right) * outputs), tile_type.dtype)
    return lax.scan(place, empty, jnp.asarray(corners.T))[0]


def _add_window(matrix: Array, tile: Array, start: Array) -> Array:
    # Adding transposes to a read. Overwriting would copy the whole cotangent for every tile.
    window = lax.ScatterDimensionNumbers((0, 1), (), (0, 1))
    return lax.scatter_add(matrix, start, tile, window, unique_indices=True, mode="clip")
