"""Matrices of a function of two points, filled a group of tiles at a time.

The backward pass recomputes each group, and reads the cotangent tile by tile.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jaxcov.core.promotion import custom_jvp, jit
from jaxcov.numerics.xla.blocked import STEP_ENTRIES, even_block, recomputed
from jaxcov.numerics.xla.fusion import unfused, unshared_zeros
from jaxcov.numerics.xla.platform import on_cpu

PairFunction = Callable[[Float[Array, "*#shape d"], Float[Array, "*#shape d"]], Array]
"""Maps broadcastable points to a number per pair, or to a trailing `(m, m)` block per pair."""

# With more coordinates than this, their differences dominate a tile's memory, so groups shrink.
_FEW_COORDINATES = 4
# On a CPU a tile of this side is transposed within the cache.
_CPU_SIDE = 128
# An accelerator fills a cross-covariance of this many entries at once, as for a step of kriging.
_MOST_UNTILED = 2**29


def _tile_side(entries: int) -> int:
    # An accelerator needs few, large tiles: of 32 MB each, or else a 36th of the matrix.
    return _CPU_SIDE if on_cpu() else max(2048, math.isqrt(entries) // 6 + 1)


def cross_matrix(
    function: PairFunction, left: Float[Array, "n d"], right: Float[Array, "k d"]
) -> Inexact[Array, "rows columns"]:
    """`function` at all pairs of a left and a right point."""
    if len(left) * len(right) <= ((2 * _CPU_SIDE) ** 2 if on_cpu() else _MOST_UNTILED):
        return _tile(function, left, right)
    side = _tile_side(len(left) * len(right))
    width = even_block(len(right), max(side, side**2 // len(left)))
    height = even_block(len(left), max(side, side**2 // width))
    corners = np.mgrid[: len(left) : height, : len(right) : width]
    return _assemble(function, left, right, (height, width), np.reshape(corners, (2, -1)), False)


def hermitian_matrix(function: PairFunction, points: Float[Array, "n d"]) -> Inexact[Array, "r r"]:
    """`function` at all pairs of points, computed on the lower triangle of tiles and mirrored.

    Tiles on the diagonal are computed whole, so there the result is Hermitian only to rounding.
    """
    side = _tile_side(len(points) ** 2)
    if len(points) <= 2 * side:
        return _tile(function, points, points)
    size = even_block(len(points), side)
    corners = size * np.array(np.tril_indices(math.ceil(len(points) / size)))
    return _assemble(function, points, points, (size, size), corners, True)


def _tile(function: PairFunction, left: Array, right: Array) -> Array:
    """A matrix for each pair of point sets `(..., n, d)` and `(..., k, d)`."""
    values = function(left[..., :, None, :], right[..., None, :, :])
    if values.ndim == left.ndim:
        return values
    *batch, rows, _, outputs, _ = values.shape
    return values.swapaxes(-3, -2).reshape(*batch, rows * outputs, -1)


class _Place(NamedTuple):
    """Where tiles go, in points or in rows and columns."""

    start: Int[Array, "*tiles 2"]
    skip: Int[Array, "*tiles 2"]
    """How many leading rows and columns overlap an earlier tile, and must not count twice."""


def _assemble(
    function: PairFunction,
    left: Array,
    right: Array,
    shape: tuple[int, int],
    corners: np.ndarray,
    mirror: bool,
) -> Array:
    @jit
    def tiles_of(rows: Array, columns: Array) -> Array:
        sets = (
            jnp.moveaxis(flat.reshape(left.shape[1], -1, count), 0, -1)
            for flat, count in zip((rows, columns), shape, strict=True)
        )
        return _tile(function, *sets)

    def points_at(starts: Array) -> tuple[Array, ...]:
        """The points of some tiles, flat so that XLA keeps each coordinate contiguous."""
        return tuple(
            points.T[:, starts[:, i, None] + np.arange(shape[i], dtype=np.int32)].ravel()
            for i, points in enumerate((left, right))
        )

    entries = math.prod(shape) * math.ceil(left.shape[1] / _FEW_COORDINATES)
    groups = _grouped(corners.T, (len(left), len(right)), shape, max(STEP_ENTRIES // entries, 1))
    tile_type = tiles_of.eval_shape(*jax.eval_shape(points_at, groups.start[0]))
    outputs = tile_type.shape[1] // shape[0]

    @recomputed
    def tiles_at(starts: Array) -> Array:
        return tiles_of(*unfused(starts[0, 0], points_at(starts)))

    def write_group(matrix: Array, group: _Place) -> tuple[Array, None]:
        placed = tiles_at(group.start), _Place(group.start * outputs, group.skip * outputs)
        return lax.scan(lambda matrix, one: (_write(mirror, matrix, *one), None), matrix, placed)

    blank = unshared_zeros((len(left) * outputs, len(right) * outputs), tile_type)
    return lax.scan(write_group, blank, groups)[0]


def _grouped(
    corners: np.ndarray, size: tuple[int, int], shape: tuple[int, int], most: int
) -> _Place:
    """The tiles in equal groups, padded with copies of the last tile that are wholly skipped."""
    group = even_block(len(corners), most)
    corners = np.vstack([corners, np.tile(size, (-len(corners) % group, 1))]).reshape(-1, group, 2)
    # The last tile of a row or column is shifted back to fit, and so overlaps its neighbour.
    start = np.minimum(corners, np.subtract(size, shape))
    return _Place(jnp.asarray(start, jnp.int32), jnp.asarray(corners - start, jnp.int32))


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def _write(mirror: bool, matrix: Array, tile: Array, place: _Place) -> Array:
    """Write a tile, and perhaps its mirror image, where the matrix is blank or already has it."""
    for window, start in _windows(mirror, tile, place.start):
        matrix = lax.dynamic_update_slice(matrix, window, start, allow_negative_indices=False)
    return matrix


@_write.defjvp
def _write_jvp(mirror: bool, primals: tuple[Any, ...], steps: tuple[Any, ...]) -> tuple[Any, Any]:
    # Use scatter-add, whose transpose is a slice. The transpose of an overwrite would copy the
    # whole cotangent once per tile.
    (matrix_step, tile_step, _), (start, skip) = steps, primals[2]
    rows, columns = (jnp.arange(size) >= skip[i] for i, size in enumerate(tile_step.shape))
    share = jnp.where(mirror & (start[0] == start[1]), 0.5, 1.0).astype(tile_step.dtype)
    own = tile_step * (share * rows[:, None]) * columns
    whole = lax.ScatterDimensionNumbers((0, 1), (), (0, 1))
    for window, corner in _windows(mirror, own, start):
        matrix_step = lax.scatter_add(
            matrix_step, corner, window, whole, unique_indices=True, mode="clip"
        )
    return _write(mirror, *primals), matrix_step


def _windows(mirror: bool, tile: Array, start: Array) -> list[tuple[Array, Array]]:
    return [(tile, start), (tile.conj().T, start[::-1])] if mirror else [(tile, start)]
