"""Stacks of processes, whose every leaf has leading axes, as `vmap` and `scan` return them."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcov.core.parameters import named_parameters
from jaxcov.kernels.base import Kernel
from jaxcov.processes.arguments import observe
from jaxcov.processes.model import Model


def stack_shape(model: Model) -> tuple[int, ...]:
    """The leading axes of the model's leaves: none for a single process."""
    return model.sites.points.shape[:-2]


def refuse_stack(kernel: Kernel) -> None:
    """Refuse a stack of kernels, whose parameters would broadcast against the points."""
    for name, (value, declaration) in named_parameters(kernel).items():
        if declaration.ndim and np.ndim(value) not in declaration.ndim:
            raise ValueError(
                f"kernel is a stack of kernels: its {name} has shape {np.shape(value)}. Use it "
                "under jax.vmap, or in a plate give sample_parameters the whole process."
            )


def map_stack(function: Callable[..., Array], model: Model, *arguments: Array) -> Array:
    """`function` of each process in a stack, and of its part of the arguments."""
    for _ in stack_shape(model):
        function = jax.vmap(function)
    return function(model, *arguments)


def stack_log_prob(model: Model, y: Any) -> Float[Array, "*batch"]:
    """The log-density of `y`, whose leading axes broadcast against the stack's."""
    stack = stack_shape(model)
    first, data = observe(jax.tree.map(lambda leaf: leaf[(0,) * len(stack)], model), y)
    if type(first.solver) is not type(model.solver):  # Gaps have made the default give way.
        model = eqx.tree_at(lambda model: model.solver, model, first.solver)
    try:
        batch = np.broadcast_shapes(stack, data.batch_shape)
    except ValueError:
        raise ValueError(
            f"y has leading axes {data.batch_shape}, which do not broadcast against this stack of "
            f"{stack} processes."
        ) from None
    values = data.values.reshape(*data.batch_shape, -1)
    return _log_prob(model, jnp.broadcast_to(values, batch + values.shape[-1:]), data.gaps)


@jax.jit(static_argnums=2)
def _log_prob(model: Model, values: Array, gaps: str) -> Array:
    # Along axes where the process stays the same, the data are replicates of one factorisation.
    batch = values.shape[:-1]
    own = stack_shape(model)
    padded = (1,) * (len(batch) - len(own)) + own
    varying = [axis for axis, size in enumerate(padded) if size > 1]
    order = varying + [axis for axis in range(len(batch)) if axis not in varying]
    values = values.transpose(*order, -1).reshape(*own, -1, values.shape[-1])
    result = map_stack(lambda one, values: one.likelihood(values, gaps, True).value, model, values)
    return result.reshape([batch[axis] for axis in order]).transpose(np.argsort(order))


def stack_draws(draw: Callable[..., Array], key: Array, model: Model, count: int) -> Array:
    """`draw(key, model, count)` for each process of a stack, with the draws on the first axis."""
    stack = stack_shape(model)
    if not stack:
        return draw(key, model, count)
    keys = jax.random.split(key, math.prod(stack))
    keys = keys.reshape(stack + keys.shape[1:])
    return jnp.moveaxis(map_stack(lambda one, key: draw(key, one, count), model, keys), -2, 0)
