"""Argument checks and a differentiation rule for elementwise functions."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxcov.core.promotion import custom_jvp


def as_floats(**named: Any) -> tuple[Array, ...]:
    """Convert real arguments to one floating dtype, and check that they broadcast.

    The shapes are kept, so a caller can tell one order from an order per element.
    """
    arrays = {  # Objects of pandas and xarray have `to_numpy`.
        name: jnp.asarray(value.to_numpy() if hasattr(value, "to_numpy") else value)
        for name, value in named.items()
    }
    for name, array in arrays.items():
        if jnp.iscomplexobj(array):
            raise TypeError(f"{name} must be real, got dtype {array.dtype}; pass its real part.")
    try:
        jnp.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise ValueError(f"The shapes do not broadcast: {shapes}.") from None
    dtype = jnp.result_type(float, *arrays.values())
    if jnp.finfo(dtype).bits < 32:
        dtype = jnp.dtype("float32")
    return tuple(array.astype(dtype) for array in arrays.values())


def pointwise_derivatives(function: Callable[..., Any]) -> Callable[..., Any]:
    """Differentiate an elementwise function through its forward-mode partial derivatives.

    Reverse mode then stores one array per argument instead of every intermediate of a series or
    a quadrature, and loops of unknown length become differentiable. The rule is itself
    differentiable. `function` takes broadcastable arrays and returns an array or a tuple of them.
    """
    wrapped = custom_jvp(function)

    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        value, total = None, None
        for index, tangent in enumerate(tangents):
            if not isinstance(tangent, SymbolicZero):
                value, slope = _partial_derivative(function, primals, index)
                term = jax.tree.map(functools.partial(jnp.multiply, tangent), slope)
                total = term if total is None else jax.tree.map(jnp.add, total, term)
        return value, total

    wrapped.defjvp(rule, symbolic_zeros=True)
    return functools.wraps(function)(wrapped)


def _partial_derivative(
    function: Callable[..., Any], arguments: tuple[Array, ...], index: int
) -> tuple[Any, Any]:
    def along(argument: Array) -> Any:
        return function(*arguments[:index], argument, *arguments[index + 1 :])

    return jax.jvp(along, (arguments[index],), (jnp.ones_like(arguments[index]),))
