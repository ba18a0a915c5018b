"""A mean that is a function of position, whose arrays are parameters of the process."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PyTree

from jaxcov.core.inputs import AnyArray, as_finite
from jaxcov.core.parameters import shown_as
from jaxcov.core.promotion import jit
from jaxcov.kernels.function import PointFunction
from jaxcov.numerics.xla.buckets import padded_points, trimmed
from jaxcov.numerics.xla.compilation import is_under_trace


class MeanFunction(PointFunction):  # type: ignore[misc]
    """A callable or Equinox module of one point `(d,)`, which gives one value or one per output.

    Its arrays and Python floats are parameters, as those of a kernel are.
    """

    weights: PyTree = shown_as("")

    def __init__(self, function: Any) -> None:
        super().__init__(jax.tree.map(_as_parameter, function))

    @property
    def has_parameters(self) -> bool:
        """Whether the function holds any array. Otherwise its values at the sites are known."""
        return bool(jax.tree.leaves(self.weights))

    def __call__(self, points: Float[Array, "n d"]) -> Inexact[Array, "n #outputs"]:  # type: ignore[override]
        function = self.function
        return jax.vmap(lambda point: jnp.ravel(jnp.asarray(function(point))))(points)

    def checked(self, points: AnyArray, outputs: int | None, complex_valued: bool) -> AnyArray:
        """The values at points in the user's coordinates, refused unless they suit the process."""
        larger: Any = points if is_under_trace((self, points)) else padded_points(points)
        try:
            # A function without parameters may close over traced values, so it cannot be cached.
            values = (_compiled if self.has_parameters else type(self).__call__)(self, larger)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                f"mean must be a function of one point of shape ({points.shape[1]},) that JAX can "
                f"trace, got {self.function!r:.100}; write it with jax.numpy, and jnp.where for if."
            ) from error
        if values.shape[1] not in (1, outputs):
            wanted = "one number" if outputs is None else f"one number or {outputs}"
            raise ValueError(
                f"mean must give {wanted} for one point of shape ({points.shape[1]},), but gave "
                f"{values.shape[1]}."
            )
        return as_finite("mean(X)", trimmed(values, (len(points),)), allow_complex=complex_valued)

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)


def _as_parameter(leaf: Any) -> Any:
    return np.asarray(leaf) if isinstance(leaf, float) else leaf


_compiled = jit(MeanFunction.__call__)
