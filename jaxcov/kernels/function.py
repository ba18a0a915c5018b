"""Users' functions of position as parts of a kernel."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxcov.core.messages import brief
from jaxcov.numerics.xla.fusion import stored


class PointFunction(eqx.Module):
    """A callable or Equinox module of one point `(d,)`, whose arrays are fitted with the kernel.

    Splitting off the rest, such as activation functions, lets the kernel pass through `jax.jit`.
    """

    weights: PyTree
    _rest: tuple[Any, ...] = eqx.field(static=True, repr=False)

    def __init__(self, function: Any) -> None:
        self.weights, rest = eqx.partition(function, eqx.is_array)
        self._rest = tuple(jax.tree.leaves(rest, _is_none))

    def __setstate__(self, state: dict[str, Any]) -> None:
        rest = state["_rest"]
        if "_structure" in state:  # Release c4a2f40 kept the places of the weights in a treedef.
            rest = tuple(_with_gaps(state["_structure"], iter(rest)))
        vars(self).update(weights=state["weights"], _rest=rest)

    @property
    def function(self) -> Any:
        """The user's callable, with the current weights."""
        structure: Any = jax.tree.structure(self.weights, _is_none)
        return eqx.combine(self.weights, structure.unflatten(self._rest))

    def __call__(self, points: Float[Array, "*shape d"]) -> Float[Array, "*shape e"]:
        """The function at each point, as a vector."""
        function = self.function
        values = jax.vmap(lambda point: jnp.ravel(jnp.asarray(function(point), points.dtype)))(
            points.reshape(-1, points.shape[-1])
        )
        # Without `stored`, XLA would call the function for every pair rather than every point.
        return stored(values.reshape(*points.shape[:-1], -1))


def point_function(name: str) -> Any:
    """Declare a field that holds a `PointFunction`, given as any callable."""

    def convert(function: Any) -> PointFunction:
        if not callable(function):
            raise TypeError(f"{name} must be a function of one point, got {brief(function)}.")
        return function if isinstance(function, PointFunction) else PointFunction(function)

    return eqx.field(converter=convert)


def _is_none(node: Any) -> bool:
    return node is None


def _with_gaps(structure: Any, leaves: Iterator[Any]) -> Iterator[Any]:
    """The leaves of a treedef in order, with None wherever it holds None."""
    if (node := structure.node_data()) is None or node[0] is type(None):
        yield next(leaves) if node is None else None
    for child in structure.children():
        yield from _with_gaps(child, leaves)
