"""Batched linear algebra that does not deadlock on a CPU.

In jaxlib 0.10 a batched LAPACK call hands its work to XLA's thread pool and waits, on a thread of
that same pool. With as many calls at once as threads, none is left to do the work: that takes a
call on each CPU device, or two independent calls on two cores. A call on one matrix, or on a small
enough batch, runs on the calling thread.

Delete this file when `tests/solvers/test_few_threads.py` passes on the oldest supported JAX with
`_is_affected` returning False, as it does on 0.12.1. Keep `one_after`, by which `folded_inverse`
also limits its memory.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxcov.numerics.xla.platform import on_cpu

# From this many operations on, jaxlib hands a batch to the pool.
_SHARED_FROM = 200_000


def in_small_batches(function: Callable[..., Array], cost: int, *matrices: Array) -> Array:
    """`function(*matrices)`, which takes `cost` operations for each entry of their leading axes."""
    batch = matrices[0].shape[:-2]
    count = math.prod(batch)
    if count == 1 or count * cost < _SHARED_FROM or not _is_affected():
        return function(*matrices)
    # The size must divide the batch, since a remainder would be a second, concurrent call.
    most = max((_SHARED_FROM - 1) // cost, 1)
    size = next(size for size in range(most, 0, -1) if count % size == 0)
    # LAPACK's matrices are column-major, so their transposes pass through the loop without a copy.
    parts = [matrix.mT.reshape(-1, size, *matrix.mT.shape[-2:]) for matrix in matrices]
    results = lax.map(lambda part: function(*(matrix.mT for matrix in part)).mT, parts)
    return results.reshape(*batch, *results.shape[2:]).mT


def devices_share_threads() -> bool:
    """Whether even one batched call at a time on each device could deadlock."""
    return _is_affected() and jax.local_device_count() > 1


def safe_vmap(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`jax.vmap` for a function that factorises matrices; on several CPU devices, a loop."""
    if not devices_share_threads():
        return jax.vmap(function)
    return lambda *rows: lax.map(lambda row: function(*row), rows)


def one_after(values: Array) -> Array:
    """The number 1, with a data dependency on `values`, so that what uses it runs after them."""
    return _one_after(lax.stop_gradient(values))


@jax.custom_batching.custom_vmap
def _one_after(values: Array) -> Array:
    first = values[(slice(1),) * values.ndim]
    return jnp.fmin(1, 1 + jnp.abs(first).sum())


@_one_after.def_vmap
def _one_for_all(size: int, batched: list[bool], values: Array) -> tuple[Array, bool]:
    # The result stays unbatched; otherwise vmap would repeat the work that depends on it.
    return _one_after(values), False


def _is_affected() -> bool:
    return on_cpu() and jax.__version_info__[:2] == (0, 10)
