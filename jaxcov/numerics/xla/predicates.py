"""Predicates that keep a `cond` a branch under `vmap`, which would otherwise run both sides."""

import jax
from jaxtyping import Array, Bool


@jax.custom_batching.custom_vmap
def all_in_batch(predicate: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether `predicate` holds for every member of the enclosing `vmap`s."""
    return predicate


@all_in_batch.def_vmap
def _over_batch(size: int, batched: list[bool], predicate: Array) -> tuple[Array, bool]:
    return all_in_batch(predicate.all()), False
