"""Kernels with a variance and a lengthscale."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcov.core.inputs import AnyArray
from jaxcov.core.parameters import parameter
from jaxcov.kernels.base import Kernel, total

# Up to here an explicit sum over coordinates fuses into one loop, which a reduction does not.
_UNROLLED_COORDINATES = 8


class Stationary(Kernel):
    """`variance` times a correlation of the lag over `lengthscale`, which may be one per axis."""

    variance: Float[Array, ""] = parameter(default=1.0, unit="variance")
    lengthscale: Float[Array, "*d"] = parameter(default=1.0, unit="length", ndim=(0, 1))

    @property
    def stationary(self) -> bool:
        return True

    @property
    def max_dim(self) -> int | None:
        """The highest dimension in which the kernel is positive definite; None for any."""
        return getattr(self, "dim", None)

    @property
    def _default_dim(self) -> int | None:
        return len(self.lengthscale) if jnp.ndim(self.lengthscale) else super()._default_dim

    def check_points(self, points: AnyArray) -> None:
        name, dim = type(self).__name__, points.shape[1]
        if self.max_dim is not None and dim > self.max_dim:
            fix = f"build it with dim={dim}" if hasattr(self, "dim") else "choose another kernel"
            raise ValueError(
                f"This {name} is valid up to dimension {self.max_dim}, but the points have "
                f"dimension {dim} (shape {points.shape}); {fix}."
            )
        if jnp.shape(self.lengthscale) not in ((), (dim,)):
            raise ValueError(
                f"{name}: lengthscale has {len(self.lengthscale)} entries, but the points have "
                f"dimension {dim} (shape {points.shape}); give one lengthscale, or one per axis."
            )

    def metric_coordinates(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        return points / self.lengthscale


def squared_distance(
    x1: Float[Array, "*#shape d"], x2: Float[Array, "*#shape d"], lengthscale: Array | float = 1.0
) -> Float[Array, "*shape"]:
    """The squared Euclidean distance in units of `lengthscale`, one number or one per axis."""
    weight = 1 / jnp.square(lengthscale)
    if x1.shape[-1] > _UNROLLED_COORDINATES:
        return jnp.sum(jnp.square(x1 - x2) * weight, axis=-1)
    squares = [jnp.square(x1[..., axis] - x2[..., axis]) for axis in range(x1.shape[-1])]
    if weight.ndim == 0:
        return total(squares) * weight
    return total(square * weight[axis] for axis, square in enumerate(squares))


def norm(vectors: Float[Array, "*shape d"]) -> Float[Array, "*shape"]:
    """Euclidean length. At zero it is the first coordinate, so even functions of it stay smooth."""
    square = jnp.sum(jnp.square(vectors), axis=-1)
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), vectors[..., 0])
