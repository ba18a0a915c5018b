"""Euclidean distances, written to be fast and to have the right derivatives at zero."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Float

# Up to here an explicit sum over coordinates fuses into one loop, which a reduction does not.
_UNROLLED_COORDINATES = 8


def squared_distance(
    x1: Float[Array, "*#shape d"], x2: Float[Array, "*#shape d"], lengthscale: Array | float = 1.0
) -> Float[Array, "*shape"]:
    """The squared Euclidean distance in units of `lengthscale`, one number or one per axis."""
    weight = 1 / jnp.square(lengthscale)
    if x1.shape[-1] > _UNROLLED_COORDINATES:
        return jnp.sum(jnp.square(x1 - x2) * weight, axis=-1)
    squares = [jnp.square(x1[..., axis] - x2[..., axis]) for axis in range(x1.shape[-1])]
    if weight.ndim == 0:
        return functools.reduce(jnp.add, squares) * weight
    return functools.reduce(jnp.add, (square * weight[i] for i, square in enumerate(squares)))


def norm(vectors: Float[Array, "*shape d"]) -> Float[Array, "*shape"]:
    """Euclidean length. At zero it is the first coordinate, so even functions of it stay smooth."""
    square = jnp.sum(jnp.square(vectors), axis=-1)
    return jnp.where(square > 0, safe_sqrt(square), vectors[..., 0])


def safe_sqrt(x: Array) -> Array:
    """The square root of the positive part of `x`, with a slope of zero where that is zero."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)
