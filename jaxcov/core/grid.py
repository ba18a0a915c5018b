"""Regular grids of points."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxcov.core.messages import brief


class Arrangement:
    """Points on which data have a `shape` of their own, rather than a row each."""

    @property
    def points(self) -> Any:
        """All points, in the order of `data.ravel()`."""
        raise NotImplementedError


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, init=False)
class Grid(Arrangement):
    """Evenly spaced points. Data on a grid have its shape; axis `i` is coordinate `i`.

    Args:
        shape: The number of points, or one number per axis.
        spacing: The positive step, or one per axis.
        origin: The first point.

    >>> Grid((2, 3), spacing=0.5).points[:4].tolist()
    [[0.0, 0.0], [0.0, 0.5], [0.0, 1.0], [0.5, 0.0]]
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    origin: tuple[float, ...]

    def __init__(self, shape: Any, spacing: Any = 1.0, origin: Any = 0.0) -> None:
        counts = np.atleast_1d(shape)
        if counts.ndim != 1 or counts.dtype.kind not in "iu" or (counts < 1).any():
            raise ValueError(
                f"shape must be a positive integer, or one per axis; got {brief(shape)}."
            )
        object.__setattr__(self, "shape", tuple(counts.tolist()))
        object.__setattr__(self, "spacing", _per_axis("spacing", spacing, len(counts)))
        object.__setattr__(self, "origin", _per_axis("origin", origin, len(counts)))
        if min(self.spacing) <= 0:
            raise ValueError(f"spacing must be positive, got {brief(spacing)}.")

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of points."""
        return math.prod(self.shape)

    @property
    def axes(self) -> tuple[Float[np.ndarray, " n"], ...]:
        """The coordinates along each axis."""
        return tuple(
            start + step * np.arange(count)
            for count, step, start in zip(self.shape, self.spacing, self.origin, strict=True)
        )

    @property
    def points(self) -> Float[np.ndarray, "size ndim"]:
        """All points, in the order of `data.ravel()`."""
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1).reshape(-1, self.ndim)


def zero_index(grid: Grid) -> tuple[int, ...] | None:
    """The index of coordinate zero on the grid's unbounded lattice, if it lies on that."""
    steps = -np.divide(grid.origin, grid.spacing)
    whole = np.round(steps)
    return tuple(int(n) for n in whole) if np.allclose(steps, whole, 1e-14, 0) else None


def _per_axis(name: str, value: Any, ndim: int) -> tuple[float, ...]:
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} must be concrete, got a traced value; build the Grid outside jit.")
    values = np.asarray(value)
    if values.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number in your chosen unit, got {brief(value)}.")
    if values.shape not in ((), (ndim,)) or not np.isfinite(values).all():
        raise ValueError(f"{name} must be a finite number, or {ndim} of them; got {brief(value)}.")
    return tuple(np.broadcast_to(values.astype(float), (ndim,)).tolist())
