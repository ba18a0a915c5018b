"""Loops over many tiny steps, compiled for a CPU as one function.

XLA's runtime dispatches each operation in a loop's body separately, unless the body touches less
than a kilobyte. A call that bears the mark which XLA gives such loops is compiled whole, whatever
its size. Delete this file when `lax.scan` is as fast: a filter with 8 states takes 0.24
microseconds a step with the mark, and 1.9 without.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from jaxcov.core.promotion import custom_jvp, jit
from jaxcov.numerics.linalg import matmul
from jaxcov.numerics.xla.fusion import stored
from jaxcov.numerics.xla.platform import on_cpu

# A marked call cannot reach the library to which XLA hands any matrix product with a side of 8, and
# any sum of 4,096 numbers. Products of arrays of this size, written as sums, stay well below that.
_MOST_ENTRIES = 144
_MOST_PRODUCTS = round(_MOST_ENTRIES**1.5)


def small_matmul(left: Array, right: Array) -> Array:
    """The product of two matrices, in the form that a step of `small_scan` must use."""
    if left.size * right.shape[1] <= _MOST_PRODUCTS:
        return jnp.sum(left[:, :, None] * right[None], axis=1)
    is_square = right.shape[1] >= len(right) // 2 and on_cpu()
    return (_row_major_matmul if is_square else matmul)(left, right)


@custom_jvp
def _row_major_matmul(left: Array, right: Array) -> Array:
    """A product whose transpose, like itself, has a left factor that is stored by rows.

    XLA gives other products to a routine that takes 21 microseconds in place of 7 at a side of 64.
    """
    return matmul(left, right)


@functools.partial(_row_major_matmul.defjvp, symbolic_zeros=True)
def _row_major_jvp(primals: tuple[Array, Array], changes: tuple[Any, Any]) -> tuple[Array, Array]:
    (left, right), terms = primals, []
    if not isinstance(changes[0], SymbolicZero):
        terms.append(matmul(changes[0], right))
    if not isinstance(changes[1], SymbolicZero):
        terms.append(jnp.tensordot(stored(left.T), changes[1], (0, 0), precision="highest"))
    return matmul(left, right), functools.reduce(jnp.add, terms)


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

    traced, shapes = jax.make_jaxpr(plain, return_shape=True)(carry, inputs)
    results = _loop.bind(*jax.tree.leaves((carry, inputs)), jaxpr=traced)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _run_marked(*leaves: Array, jaxpr: Any) -> Any:
    return _marked(core.jaxpr_as_fun(jaxpr), *leaves)


def _plain_jvp(primals: Any, tangents: Any, *, jaxpr: Any) -> Any:
    tangents = [ad.instantiate_zeros(x) for x in tangents]
    return jax.jvp(core.jaxpr_as_fun(jaxpr), list(primals), tangents)


def _one_by_one(leaves: Any, axes: Any, *, jaxpr: Any) -> Any:
    size = next(x.shape[axis] for x, axis in zip(leaves, axes, strict=True) if axis is not None)
    spread = [
        jnp.broadcast_to(x, (size, *jnp.shape(x))) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(leaves, axes, strict=True)
    ]
    results = lax.map(lambda own: _loop.bind(*own, jaxpr=jaxpr), spread)
    return results, [0] * len(results)


# A primitive keeps its derivative inside a `scan`, where JAX drops the rule of a `custom_jvp`.
_loop = core.Primitive("small_scan")
_loop.multiple_results = True
_loop.def_impl(_run_marked)
_loop.def_abstract_eval(lambda *_, jaxpr: jaxpr.out_avals)
mlir.register_lowering(_loop, mlir.lower_fun(_run_marked, multiple_results=True))
ad.primitive_jvps[_loop] = _plain_jvp
batching.primitive_batchers[_loop] = _one_by_one


def _marked(function: Callable, *arguments: PyTree) -> Any:
    """`function(*arguments)`, as a marked call.

    XLA aborts if such a call ends up with a parameter that it does not read. So empty arrays stay
    outside, a barrier keeps constants from being moved in, and one entry of each array comes back.
    """
    leaves, tree = jax.tree.flatten(arguments)
    shapes = [(x.shape, x.dtype) for x in leaves]

    def unmarked(*arrays: Array) -> Any:
        with set_xla_metadata(xla_cpu_small_call="false", inlineable="true"):
            given = iter(arrays)
            every = [next(given) if math.prod(own[0]) else jnp.zeros(*own) for own in shapes]
            return function(*jax.tree.unflatten(tree, every)), [x[(0,) * x.ndim] for x in arrays]

    arrays = lax.optimization_barrier([x for x in leaves if x.size])
    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        return jit(unmarked)(*arrays)[0]
