"""Barriers to XLA's loop fusion."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree


def stored(x: Array) -> Array:
    """`x`, computed in a loop of its own: XLA never repeats a division for each use.

    On a CPU it does fuse across `optimization_barrier`.
    """
    return x / jax.lax.stop_gradient(jnp.where(jnp.isnan(x), x, 1))


def unfused(index: Int[Array, ""], values: PyTree) -> PyTree:
    """`values`, passed through a branch on a loop's `index`, which is never negative.

    XLA fuses nothing across a branch. Arithmetic that it fuses with the slicing or the writing of
    a block neither vectorises nor gets a second thread.
    """
    return lax.cond(index >= 0, lambda: values, lambda: jax.tree.map(jnp.zeros_like, values))


def unshared_zeros(shape: tuple[int, ...], like: Any) -> Array:
    """Zeros that XLA does not merge with other zeros of this shape, because they are `-0.0`."""
    return jnp.full_like(like, -0.0, shape=shape)
