"""Evaluation in blocks that stay in cache, for values and for gradients.

Each block is recomputed in the backward pass, so reverse mode stores no intermediate of the
size of the whole result. XLA does not tile a loop in this way by itself. Delete the blocking when
the memory tests in `tests/solvers/test_exact.py` pass without it, and no benchmark is slower.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxcov.numerics.xla.fusion import unfused
from jaxcov.numerics.xla.platform import block_size, on_cpu

recomputed = functools.partial(jax.checkpoint, prevent_cse=False)
# Enough entries for a loop to repay waking a second thread, and few enough to stay in cache.
STEP_ENTRIES = 2**17
# Fewer elements than this take less time to compute than a loop's overhead.
_FEW_ELEMENTS = 4096
# Elements are laid out in rows of this length, which fill a whole number of vector registers.
_LINE = 64


def map_blocks(function: Callable[[PyTree], PyTree], rows: PyTree, size: int) -> PyTree:
    """Apply `function`, which treats its rows independently, to a block of rows at a time.

    A block has at most `size` rows on a CPU, and more on an accelerator.
    """
    count = len(jax.tree.leaves(rows)[0])
    size = block_size(count, size)
    if count <= size:
        return function(rows)
    size = even_block(count, size)
    blocks = math.ceil(count / size)

    def split(leaf: Array) -> Array:
        # Padding repeats the last row, which is valid input whatever the function.
        padding = [(0, blocks * size - count)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode="edge").reshape(blocks, size, *leaf.shape[1:])

    def block(numbered: tuple[Array, PyTree]) -> PyTree:
        number, rows = numbered
        return unfused(number, function(unfused(number, rows)))

    results = lax.map(recomputed(block), (jnp.arange(blocks), jax.tree.map(split, rows)))
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:count], results)


def map_elements(function: Callable[..., Array], *arrays: Float[Array, " n"]) -> Float[Array, " n"]:
    """Apply an elementwise `function` in blocks that XLA can both vectorise and share out."""
    count = len(arrays[0])
    if count <= _FEW_ELEMENTS:
        return function(*arrays)
    if not on_cpu():
        return map_blocks(lambda block: function(*block), arrays, STEP_ENTRIES)
    # Threads share out the first axis, and a loop over an uneven share does not vectorise.
    lines = [jnp.pad(x, (0, -count % _LINE), mode="edge").reshape(-1, _LINE) for x in arrays]
    # With at least two blocks, the padding is not fused with the function.
    size = min(STEP_ENTRIES // _LINE, len(lines[0]) - 1)
    return map_blocks(lambda block: function(*block), lines, size).ravel()[:count]


def even_block(count: int, largest: int) -> int:
    """The block size, at most `largest`, that divides `count` most evenly in the fewest blocks."""
    return math.ceil(count / math.ceil(count / largest))
