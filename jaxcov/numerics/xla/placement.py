"""Giving a constant the type of a sharded array, where JAX does not promote it by itself.

Outside a user's mesh these functions do nothing. Delete one when `tests/solvers/test_sharding.py`
passes without it on the oldest supported JAX.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array


def varying_like(array: Array, other: Array) -> Array:
    """`array`, marked as differing between the devices of a `shard_map` wherever `other` does.

    A loop's carry, the branches of a `cond` and both sides of a linear solve must agree in this.
    """
    if not jax.typeof(other).sharding.mesh.manual_axes:
        return array
    axes = jax.typeof(other).manual_axis_type.varying - jax.typeof(array).manual_axis_type.varying
    return jax.lax.pcast(array, tuple(axes), to="varying") if axes else array


def on_arguments_mesh(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, run as if under `jax.set_mesh` if a traced argument is on a mesh.

    Otherwise `vmap` along a sharded axis fails at the first constant in a loop or a solve.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        traced = (x for x in jax.tree.leaves(arguments) if isinstance(x, jax.core.Tracer))
        meshes = (jax.typeof(x).sharding.mesh for x in traced)
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        if mesh is None or not jax.sharding.get_abstract_mesh().empty:
            return function(*arguments)
        with jax.sharding.use_abstract_mesh(mesh):
            return function(*arguments)

    return call
