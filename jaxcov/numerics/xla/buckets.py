"""Rounding sizes up, so that eager calls of nearly the same size share one compilation.

XLA compiles for exact shapes, and so does every eager `jax.numpy` operation, even a slice. So
arrays are padded and trimmed by NumPy. Delete this file when XLA can compile for dynamic shapes.
"""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int

from jaxcov.core.inputs import is_traced

# Rows whose length is a multiple of a large power of two compete for the same lines of the cache,
# so sizes stop one vector register short of that.
_SHORT_BY = 8
# Padding may add this many covariances to a small call, which take a millisecond or two.
SPARE_ENTRIES = 2**16


def bucket(count: int, step: float) -> int:
    """`count`, rounded up to one of a set of sizes that are between `step / 2` and `step` apart."""
    step = 2 ** max(math.floor(math.log2(step)), 0)
    short = _SHORT_BY if step >= 4 * _SHORT_BY else 0
    return math.ceil((count + short) / step) * step - short


def filler(count: int, size: int) -> Int[np.ndarray, " size"]:
    """Indices that pad `count` rows to `size` by repeating the last, which is valid input."""
    return np.minimum(np.arange(size), count - 1)


def padded_rows(rows: Any, size: int) -> np.ndarray:
    """Concrete rows, with the last one repeated until there are `size`."""
    return np.asarray(rows)[filler(len(rows), size)]


def padded_points(points: Any, partners: int = 1) -> np.ndarray:
    """Concrete points that are each paired with some `partners`, padded to one of a few sizes."""
    step = max(min(SPARE_ENTRIES / partners, 64), len(points) / 16)
    return padded_rows(points, bucket(len(points), step))


def trimmed(array: Array, sizes: tuple[int, ...], shape: tuple[int, ...] | None = None) -> Array:
    """The first `sizes` entries along the leading axes of `array`, in a new `shape` if given."""
    kept = sizes + array.shape[len(sizes) :]
    index, shape = tuple(map(slice, sizes)), kept if shape is None else shape
    if kept == array.shape == shape:
        return array
    if is_traced(array) or len(array.devices()) > 1:
        return array[index].reshape(shape)
    device = array.sharding if array.committed else None
    return jax.device_put(np.asarray(array)[index].reshape(shape), device)
