"""Where data are observed."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxcov.core.grid import Grid
from jaxcov.core.inputs import AnyArray, as_points, far_centre, rank


class Sites(eqx.Module):
    """Points relative to an origin, so that float32 resolves map coordinates and timestamps.

    The origin is kept as a float32 number plus a remainder, which survives a cast to float32.
    """

    points: Float[Array, "n d"]
    origin_parts: Float[Array, "2 d"]
    grid: Grid | None = eqx.field(static=True)

    @classmethod
    def of(cls, X: Any, *, centre: bool, extents: float = 1) -> "Sites":
        """The sites of `X`, moved to the origin if `centre` and they lie `extents` from it."""
        points = as_points("X", X)
        origin = far_centre(points, extents) if centre else np.zeros(points.shape[1])
        shifted = (points - origin).astype(points.dtype) if origin.any() else points
        return cls(shifted, _split(origin), X if isinstance(X, Grid) else None)  # type: ignore[arg-type]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one scalar value per site."""
        return (self.points.shape[-2],) if self.grid is None else self.grid.shape

    @property
    def origin(self) -> Float[Array, " d"]:
        """What was subtracted from the user's coordinates."""
        return self.origin_parts.sum(axis=0)

    def relative(self, points: AnyArray) -> AnyArray:
        """Other points, of the same dimension, relative to the origin."""
        high, low = self.origin_parts
        if isinstance(points, np.ndarray) and not isinstance(high, np.ndarray):
            own_high, own_low = _split(points)
            return (own_high - high) + (own_low - low)
        return (points - high) - low


def layout(X: Any, points: AnyArray) -> tuple[int, ...]:
    """The shape of one value per point of `X`: a grid's shape, `(N,)`, or `()` for one number."""
    return X.shape if isinstance(X, Grid) else (len(points),)[: rank(X)]


def as_regular_grid(X: Any, user: str) -> Grid:
    """`X` as a `Grid`, if it is one or holds evenly spaced, increasing numbers."""
    if isinstance(X, Grid):
        return X
    points = as_points("X", X)
    if not isinstance(points, np.ndarray) or points.shape[1] > 1:
        raise ValueError(f"{user} needs X as a Grid, got an array of shape {points.shape}.")
    x = points[:, 0].astype(float)
    step = (x[-1] - x[0]) / (len(x) - 1) if len(x) > 1 else 1.0
    # Allow the rounding error that arange, linspace or a change of unit leaves in the coordinates.
    slack = min(8 * np.finfo(points.dtype).eps * np.abs(x).max(), abs(step) / 100)
    if step <= 0 or np.abs(x - x[0] - step * np.arange(len(x))).max() > slack:
        steps = np.diff(x)
        raise ValueError(
            f"{user} needs evenly spaced, increasing sites, but X is irregular, with steps from "
            f"{steps.min():.17g} to {steps.max():.17g}; pass a Grid, or use the Dense solver."
        )
    return Grid(len(x), step, x[0])


def _split(values: np.ndarray) -> np.ndarray:
    """The nearest float32 numbers, stacked on the remainders."""
    high = values.astype(np.float32).astype(float)
    return np.stack([high, values - high])
