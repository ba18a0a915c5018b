"""The error variance of block kriging from the data near each block."""

import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from jaxcov.numerics.sharding import map_sharded
from jaxcov.numerics.xla.batches import safe_vmap
from jaxcov.numerics.xla.blocked import map_blocks
from jaxcov.solvers.base import Covariance, Data
from jaxcov.solvers.dense import Dense

# A block is wider than a point, so it is conditioned on this many times as many sites.
_WIDENING = 2
# Entries in the matrices factorised at once: 16 MB in float64.
_ENTRIES = 2**21


def block_variances(
    covariance: Covariance,
    observed: Bool[Array, "sites outputs"],
    neighbors: Int[Array, "m k width"],
    points: Float[Array, "m k d"],
    weights: Float[Array, "m k"],
    mesh: Mesh | None,
) -> Float[Array, " rows"]:
    """Simple kriging's variance for each block, given the nearest of its points' neighbours.

    Each point's `neighbors` are rows of the sites, nearest first, or negative for none. Leaving
    out the other sites can only raise the variance.
    """
    return map_sharded(_variances, (neighbors, points, weights), mesh, covariance, observed).ravel()


def _variances(blocks: tuple[Array, ...], covariance: Covariance, observed: Array) -> Array:
    neighbors = blocks[0]
    size = min(len(observed), neighbors.shape[2] * min(neighbors.shape[1], _WIDENING))
    noise = jnp.broadcast_to(covariance.noise, observed.shape)

    def variance(neighbors: Array, points: Array, weights: Array) -> Float[Array, " outputs"]:
        rows, valid = _first_distinct(neighbors.T.ravel(), size)
        seen = (observed[rows] & valid[:, None]).ravel()
        local = Covariance(
            covariance.kernel, covariance.points[rows], noise[rows], None, covariance.complex_valued
        )
        zeros = jnp.zeros((local.size, 1), local.dtype)
        predictor = Dense().predictor(local, Data(zeros[:, :0], zeros, seen))
        _, variances = predictor.predict_blocks(points[None], weights[None])
        return variances

    at_once = max(_ENTRIES // (size * observed.shape[1]) ** 2, 1)
    return map_blocks(lambda part: safe_vmap(variance)(*part), blocks, at_once)


def _first_distinct(rows: Int[Array, " n"], size: int) -> tuple[Array, Array]:
    """`size` rows, and a mask that is false for padding: the first distinct non-negative ones."""
    order = jnp.argsort(rows, stable=True)
    fresh = jnp.diff(rows[order], prepend=-1) > 0
    chosen = jnp.argsort(jnp.where(fresh, order, len(rows)))[:size]
    return jnp.maximum(rows[order[chosen]], 0), fresh[chosen]
