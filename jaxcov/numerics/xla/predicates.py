"""Predicates that keep a `cond` a branch under `vmap`, which would otherwise run both sides."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool


def all_in_batch(predicate: Bool[Array, ""], largest: float = math.inf) -> Bool[Array, ""]:
    """Whether `predicate` holds for every member of the enclosing `vmap`s.

    With more than `largest` members it is the constant True, so that XLA drops the other branch.
    """

    @jax.custom_batching.custom_vmap
    def reduced(predicate: Array) -> Array:
        return predicate

    @reduced.def_vmap
    def _over_batch(size: int, batched: list[bool], predicate: Array) -> tuple[Array, bool]:
        if size > largest:
            return jnp.asarray(True), False
        return all_in_batch(predicate.all(), largest / max(size, 1)), False

    return reduced(predicate)
