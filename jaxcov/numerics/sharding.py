"""Spreading independent rows of work over the devices of a mesh."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import AxisType, Mesh, PartitionSpec
from jaxtyping import PyTree

from jaxcov.core.messages import brief


def as_mesh(mesh: Any) -> Mesh | None:
    """`mesh` with automatic axes, so that the code round it needs no sharding annotations."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh) or mesh.empty:
        raise TypeError(
            "mesh must be None or a jax.sharding.Mesh, such as "
            f'jax.make_mesh((jax.device_count(),), ("devices",)); got {brief(mesh)}.'
        )
    return Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))


def map_sharded(
    function: Callable[..., PyTree], rows: PyTree, mesh: Mesh | None, *shared: PyTree
) -> PyTree:
    """`function(rows, *shared)`, with each device of `mesh` taking a share of the rows.

    `function` must treat the entries of the leading axis independently, and keep that axis in its
    results. `shared` and the results are replicated on every device, so that every host can read
    them. Pass arrays in `shared` rather than closing over them: JAX cannot index a closed-over
    array that has been on a mesh. Call this under `jit`; all hosts must pass the same values.
    """
    mesh = as_mesh(mesh)
    if mesh is None:
        return function(rows, *shared)
    current = jax.sharding.get_abstract_mesh()
    if current.shape_tuple == mesh.shape_tuple:  # Under `jax.set_mesh` the axis types must match.
        mesh = Mesh(mesh.devices, mesh.axis_names, current.axis_types)
    count, axes = len(jax.tree.leaves(rows)[0]), mesh.axis_names
    share = math.ceil(count / mesh.size)

    def on_device(rows: PyTree, shared: PyTree) -> PyTree:
        # The last shards are padded with the last row, which is valid input for any function.
        own = jnp.minimum(lax.axis_index(axes) * share + jnp.arange(share), count - 1)
        results = function(jax.tree.map(lambda leaf: jnp.asarray(leaf)[own], rows), *shared)
        return jax.tree.map(lambda leaf: leaf[:count], lax.all_gather(results, axes, tiled=True))

    # With `check_vma` off, loops inside `function` need not declare which values vary by device.
    whole = PartitionSpec()
    mapped = jax.shard_map(on_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return mapped(rows, shared)
