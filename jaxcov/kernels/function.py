"""Users' functions of position as parts of a kernel."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxcov.numerics.xla.fusion import stored


class PointFunction(eqx.Module):
    """A callable or Equinox module of one point `(d,)`, whose arrays are fitted with the kernel.

    Splitting off the rest, such as activation functions, lets the kernel pass through `jax.jit`.
    """

    weights: PyTree
    _rest: tuple[Any, ...] = eqx.field(static=True, repr=False)
    _structure: Any = eqx.field(static=True, repr=False)

    def __init__(self, function: Any) -> None:
        self.weights, rest = eqx.partition(function, eqx.is_array)
        leaves, self._structure = jax.tree.flatten(rest)
        self._rest = tuple(leaves)

    @property
    def function(self) -> Any:
        """The user's callable, with the current weights."""
        return eqx.combine(self.weights, self._structure.unflatten(self._rest))

    def __call__(self, points: Float[Array, "*shape d"]) -> Float[Array, "*shape e"]:
        """The function at each point, as a vector."""
        function = self.function
        values = jax.vmap(lambda point: jnp.ravel(jnp.asarray(function(point), points.dtype)))(
            points.reshape(-1, points.shape[-1])
        )
        # Storing keeps the function at once per point, out of a kernel's loop over pairs.
        return stored(values.reshape(*points.shape[:-1], -1))


def point_function(name: str) -> Any:
    """Declare a field that holds a `PointFunction`, given as any callable."""

    def convert(function: Any) -> PointFunction:
        if not callable(function):
            raise TypeError(f"{name} must be a function of one point, got {function!r}.")
        return function if isinstance(function, PointFunction) else PointFunction(function)

    return eqx.field(converter=convert)
