"""Barriers that stop XLA from fusing or merging operations."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from jaxcov.numerics.xla.platform import on_cpu

_IS_AFTER_0_10 = jax.__version_info__ >= (0, 11)


def stored(x: Array) -> Array:
    """Return `x` unchanged, but make XLA store it instead of recomputing it for each use.

    JAX 0.10 fuses across `optimization_barrier` on a CPU, but does not duplicate a division, so
    there we divide by a 1 that it cannot fold. JAX 0.12 does the opposite.
    Delete it when the Gram matrix's gradient is as fast without it: 41 ms with, 57 ms without.
    """
    if _IS_AFTER_0_10:
        return lax.optimization_barrier(x)
    return x / jax.lax.stop_gradient(jnp.where(jnp.isnan(x), x, 1))


def division_stored(x: Array) -> Array:
    """`stored`, for the result of a division, which JAX 0.10 stores by itself."""
    return lax.optimization_barrier(x) if _IS_AFTER_0_10 else x


def unfused(index: Int[Array, ""], values: PyTree) -> PyTree:
    """Return `values` unchanged, through a `cond` on a loop's `index`, which is never negative.

    XLA fuses nothing across a `cond`. Arithmetic that it fuses with the slicing or the writing of
    a block neither vectorises nor gets a second thread. Delete it when the Gram matrix is as fast
    without it: 15 ms with, 18 ms without.
    """
    if not on_cpu():  # There a branch makes the device wait for its host.
        return values
    if _IS_AFTER_0_10:
        # XLA mistakes the loop for a small one, and runs it on one thread, unless it holds a sort.
        index = lax.sort(jnp.stack([index, index + 1]))[0]
    return lax.cond(index >= 0, lambda: values, lambda: jax.tree.map(jnp.zeros_like, values))


def unshared_zeros(shape: tuple[int, ...], like: Any) -> Array:
    """An array of `-0.0`, which XLA does not merge with other zeros of this shape.

    If it merged them with zeros that LAPACK wants column-major, it would have to transpose them.
    Delete it when plain zeros add no matrix copy to the HLO of `Dense`'s gradient: today, one.
    """
    return jnp.full_like(like, -0.0, shape=shape)
