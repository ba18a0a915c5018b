"""Barriers to XLA's loop fusion."""

import jax
import jax.numpy as jnp
from jaxtyping import Array


def stored(x: Array) -> Array:
    """`x`, computed in a loop of its own: XLA never repeats a division for each use.

    On a CPU it does fuse across `optimization_barrier`.
    """
    return x / jax.lax.stop_gradient(jnp.where(jnp.isnan(x), x, 1))
