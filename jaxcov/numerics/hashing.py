"""Modules that `jax.jit` accepts as functions."""

import equinox as eqx
import jax
import numpy as np


class HashableModule(eqx.Module):
    """A module that holds arrays yet can be hashed, as `jax.jit(module.method)` requires."""

    def __hash__(self) -> int:
        # JAX arrays may be traced, or on another host, so they count by identity.
        return hash(
            tuple(
                id(leaf) if isinstance(leaf, jax.Array) else np.asarray(leaf).tobytes()
                for leaf in jax.tree.leaves(self)
            )
        )
