"""Loops over many tiny steps, compiled for a CPU as one function.

XLA's runtime dispatches each operation in a loop's body separately, unless the body touches less
than a kilobyte. A call that bears the mark which XLA gives such loops is compiled whole, whatever
its size. Delete this file when `lax.scan` is as fast: the likelihood of `Matern52` with its
gradient, at 100,000 points, takes 0.2 microseconds a point with the mark and 1.5 without.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, PyTree

from jaxcov.numerics.linalg import matmul
from jaxcov.numerics.xla.platform import on_cpu

# A marked call cannot reach the library to which XLA hands any matrix product with a side of 8, and
# any sum of 4,096 numbers. Products of arrays of this size, written as sums, stay well below that.
_MOST_ENTRIES = 144
_MOST_PRODUCTS = round(_MOST_ENTRIES**1.5)


def small_matmul(left: Array, right: Array) -> Array:
    """The product of two matrices, in the form that a step of `small_scan` must use."""
    if left.size * right.shape[1] > _MOST_PRODUCTS:
        return matmul(left, right)
    return jnp.sum(left[:, :, None] * right[None], axis=1)


def small_scan(step: Callable, carry: PyTree, inputs: PyTree, reverse: bool = False) -> Any:
    """`lax.scan` of a `step` that closes over no traced value, and whose arrays are all small.

    Derivatives take the ordinary loop, and `vmap` runs one marked loop after another, because
    either could make the arrays large.
    """

    def plain(carry: PyTree, inputs: PyTree) -> Any:
        return lax.scan(step, carry, inputs, reverse=reverse)

    sizes = [x.size for x in jax.tree.leaves(carry)]
    sizes += [math.prod(x.shape[1:]) for x in jax.tree.leaves(inputs)]
    # The mark is no documented interface, so only tested versions get it.
    if max(sizes) > _MOST_ENTRIES or not on_cpu() or jax.__version_info__[:2] != (0, 10):
        return plain(carry, inputs)

    def unmarked(*arguments: PyTree) -> Any:
        with set_xla_metadata(xla_cpu_small_call="false", inlineable="true"):
            return plain(*arguments)

    @jax.custom_batching.custom_vmap
    def marked(carry: PyTree, inputs: PyTree) -> Any:
        with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
            return jax.jit(unmarked)(carry, inputs)

    @marked.def_vmap
    def one_by_one(size: int, batched: list[PyTree], *arguments: PyTree) -> tuple[Any, Any]:
        def spread(x: Any, is_batched: bool) -> Any:
            return x if is_batched else jnp.broadcast_to(x, (size, *x.shape))

        results = lax.map(lambda own: marked(*own), jax.tree.map(spread, arguments, (*batched,)))
        return results, jax.tree.map(lambda _: True, results)

    loop = jax.custom_jvp(lambda carry, inputs: marked(carry, inputs))
    loop.defjvp(lambda primals, tangents: jax.jvp(plain, primals, tangents))
    return loop(carry, inputs)
