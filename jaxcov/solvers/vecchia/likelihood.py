"""Vecchia's product of conditionals, a block at a time: its terms, its precision and its draws."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Inexact, Int, PRNGKeyArray, PyTree

from jaxcov.core.promotion import jit
from jaxcov.kernels.base import Kernel
from jaxcov.kernels.structure import unwrapped
from jaxcov.numerics.linalg import matmul
from jaxcov.numerics.sharding import map_sharded
from jaxcov.numerics.xla.blocked import map_blocks
from jaxcov.numerics.xla.placement import varying_like
from jaxcov.numerics.xla.platform import on_cpu
from jaxcov.solvers.base import Covariance, Data, Terms, white_noise
from jaxcov.solvers.vecchia import conditionals
from jaxcov.solvers.vecchia.layout import Blocks, Layout
from jaxcov.solvers.vecchia.matrices import (
    Matrices,
    Members,
    separate_matrices,
    shared_matrices,
    take,
)
from jaxcov.solvers.vecchia.search import NO_SITE
from jaxcov.solvers.vecchia.substitution import substitute

# Keeping one solution for each column saves the gradient a second factorisation, up to this many
# numbers (1 GB): enough for a million sites with 30 neighbours and a constant trend.
_MOST_NUMBERS_KEPT = 2**27


def terms(blocks: Blocks, mesh: Mesh | None, covariance: Covariance, data: Data) -> Terms:
    """The terms of the likelihood under the approximation."""
    outputs, p = covariance.kernel.outputs or 1, data.design.shape[1]

    def of_block(matrices: Matrices, columns: Array) -> Terms:
        errors, log_determinants = conditionals.innovations(outputs, matrices, columns)
        errors, total = errors.reshape(-1, errors.shape[2]), log_determinants.sum()
        return Terms.of(jnp.zeros_like(total), total, errors, errors, p)

    columns = data.columns
    numbers = blocks.sets.size * outputs * (outputs + columns.shape[1])
    share = numbers if mesh is None else numbers // mesh.size
    kept = [conditionals.SOLUTIONS] if share <= _MOST_NUMBERS_KEPT else []
    parts = _map_sets(of_block, blocks, mesh, covariance, data.observed, columns, kept)
    own = jax.vmap(take)(blocks.sites, blocks.sets[..., -1].astype(jnp.int32))
    counted = ((own != NO_SITE) & blocks.active[:, None])[..., None]
    if data.observed is not None:
        counted &= take(data.observed.reshape(-1, outputs), own)
    count = jnp.broadcast_to(counted, (*own.shape, outputs)).sum().astype(parts.count.dtype)
    return jax.tree.map(lambda part: part.sum(axis=0), parts)._replace(count=count)


def precision(
    blocks: Blocks, mesh: Mesh | None, covariance: Covariance, data: Data
) -> tuple[Inexact[Array, "n c"], Float[Array, " n"]]:
    """The approximation's `inv(K) [F Y]`, and the diagonal of its `inv(K)`."""
    outputs, sites = covariance.kernel.outputs or 1, len(covariance.points)

    def of_block(matrices: Matrices, columns: Array) -> Array:
        filters = conditionals.error_filters(outputs, matrices.square)
        solved = matmul(filters, matmul(filters.conj().mT, columns))
        squares = jnp.sum(filters * filters.conj(), axis=2, keepdims=True)
        return jnp.concatenate([solved, squares], axis=2)

    def add(total: Array, block: tuple[Array, Array]) -> tuple[Array, None]:
        members, part = block
        part = part.reshape(*members.shape, *total.shape[1:])
        return total.at[members].add(part, mode="drop", wrap_negative_indices=False), None

    parts = _map_sets(of_block, blocks, mesh, covariance, data.observed, data.columns)
    empty = varying_like(jnp.zeros((sites, outputs, parts.shape[-1]), parts.dtype), parts)
    updates = _members(blocks), parts
    total, _ = lax.scan(add, empty, updates) if on_cpu() else add(empty, updates)
    total = total.reshape(covariance.size, -1)
    return total[:, :-1], total[:, -1].real


def sample(
    key: PRNGKeyArray, layout: Layout, mesh: Mesh | None, covariance: Covariance, draws: int
) -> Inexact[Array, "n draws"]:
    """Draw each site in turn, given its neighbours."""
    outputs, sites = covariance.kernel.outputs or 1, len(covariance.points)

    def of_block(matrices: Matrices, _: Array) -> tuple[Array, Array]:
        conditional = conditionals.regression(outputs, matrices.square)
        return conditional.weights, conditional.root

    no_columns = jnp.zeros((covariance.size, 0), covariance.points.dtype)
    parts = _map_sets(of_block, layout.blocks, mesh, covariance, None, no_columns)
    members, (weights, roots) = jax.tree.map(_rows, (_members(layout.blocks), parts))
    rows, positions = _inverse(members[:, -1], sites)[layout.order], _inverse(layout.order, sites)
    sources = matmul(roots[rows], white_noise(key, (sites, outputs, draws), covariance))
    values = substitute(weights[rows], take(positions, members[rows, :-1]), sources)
    return values[positions].reshape(covariance.size, draws)


def _map_sets(
    function: Callable[[Matrices, Array], PyTree],
    blocks: Blocks,
    mesh: Mesh | None,
    covariance: Covariance,
    observed: Bool[Array, " n"] | None,
    columns: Inexact[Array, "n c"],
    kept: Sequence[str] = (),
) -> PyTree:
    """`function(matrices, columns)` on the sets of each block, stacked.

    The backward pass recomputes all but the values named in `kept`.
    """
    kernel, points = unwrapped(covariance.kernel, covariance.points)
    outputs, noise = kernel.outputs or 1, covariance.noise

    def local(array: Array) -> Array:
        return take(array.reshape(len(points), outputs, *array.shape[1:]), blocks.sites)

    # A block that is not active has no site present, so it adds nothing even if it is computed.
    present = (blocks.sites != NO_SITE) & blocks.active[:, None]
    present = jnp.broadcast_to(present[..., None], (*blocks.sites.shape, outputs))
    if observed is not None:
        present &= local(observed)
    # Gather before the loop. Inside it, each block's cotangent would be as large as all the data.
    gathered = (
        take(points, blocks.sites),
        present,
        jnp.where(present[..., None], local(columns), 0),
        take(noise, blocks.sites) if len(noise) > 1 else None,
    )

    rows = (blocks.active, (blocks.sets, blocks.pairs), gathered)
    return map_sharded(
        functools.partial(_map_on_device, function, kept), rows, mesh, kernel, noise[:1]
    )


def _map_on_device(
    function: Callable[[Matrices, Array], PyTree],
    kept: Sequence[str],
    rows: tuple,
    kernel: Kernel,
    noise: Array,
) -> PyTree:
    """`_map_sets` on one device's blocks."""
    _, (sets, _), (points, *_) = rows
    pairwise = kernel.pairwise(sets.size * sets.shape[2], points.dtype)

    @jit
    def of_block(sets: Array, transposed: Array, pairs: Array | None, local: tuple) -> PyTree:
        points, present, columns, site_noise = local
        sites = Members(points, noise if site_noise is None else site_noise, present)
        if pairs is None:
            matrices = separate_matrices(pairwise, sites.at(transposed))
        else:
            matrices = shared_matrices(pairwise, sites, sets, transposed, pairs)
        shape = (*matrices.square.shape[:2], columns.shape[2])
        return function(matrices, take(columns, sets).reshape(shape))

    def skipped(*arguments: Any) -> PyTree:
        return jax.tree.map(jnp.zeros_like, of_block.eval_shape(*arguments))

    def recomputed(function: Callable) -> Callable:
        policy = jax.checkpoint_policies.save_only_these_names(*kept)
        return jax.checkpoint(function, prevent_cse=False, policy=policy)

    def arguments(block: tuple) -> tuple:
        sets, pairs = jax.tree.map(lambda array: array.astype(jnp.int32), block[1])
        return sets, sets.T, pairs, block[2]

    if not on_cpu():  # Many blocks a step, and no branch that would make the device wait.
        return map_blocks(jax.vmap(lambda block: of_block(*arguments(block))), rows, 1)

    # Besides skipping inactive blocks, the `cond` makes XLA store its operands, and stops JAX from
    # hoisting constant arrays out of the loop. Without it the inner loops run a quarter slower.
    @recomputed
    def step(block: tuple) -> PyTree:
        return lax.cond(block[0], recomputed(of_block), skipped, *arguments(block))

    return lax.map(step, rows)


def all_sets(blocks: Blocks) -> Int[Array, "sets k"]:
    """Each set's neighbours and then its own site, as rows of `X` or `NO_SITE`, block by block."""
    return _rows(_members(blocks))


def _members(blocks: Blocks) -> Array:
    """The sets, as rows of `X`."""
    return jax.vmap(take)(blocks.sites, blocks.sets.astype(jnp.int32))


def _rows(stacked: Array) -> Array:
    return stacked.reshape(stacked.shape[0] * stacked.shape[1], *stacked.shape[2:])


def _inverse(indices: Array, size: int) -> Array:
    """The inverse permutation: the position in `indices` of each number below `size`."""
    positions = jnp.arange(len(indices), dtype=jnp.int32)
    return jnp.zeros(size, jnp.int32).at[indices].set(positions, wrap_negative_indices=False)
