"""Where data are observed."""

import dataclasses
import itertools
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcov.core.grid import Arrangement, Grid
from jaxcov.core.inputs import AnyArray, as_points, far_centre, is_traced, rank
from jaxcov.core.memory import require_memory
from jaxcov.core.parameters import HashableModule, known

Axes = tuple[tuple[int, int], ...]
"""For each axis of the data on a product of point sets: its length, and its coordinates' number."""


class ProductGrid(HashableModule, Arrangement):
    """Every combination of a point from each factor, such as stations times days.

    A point has the coordinates of each factor in turn. Data have an axis for each factor, or for a
    `Grid` all its axes. Put NaN in them where a combination was not observed.

    Args:
        factors: Two or more, each `(N,)`, `(N, d)`, a `Grid` or a `ProductGrid`. Time goes last.

    >>> X = ProductGrid([[0.0, 0.0], [5.0, 1.0]], Grid(3))
    >>> X.shape, X.points[2:4].tolist()
    ((2, 3), [[0.0, 0.0, 2.0], [5.0, 1.0, 0.0]])
    """

    factors: tuple[Grid | Float[AnyArray, "n d"], ...] = known()

    def __init__(self, *factors: Any) -> None:
        if len(factors) < 2:
            raise ValueError(
                f"ProductGrid needs two or more factors, got {len(factors)}; pass them one by one, "
                "as in ProductGrid(stations, days)."
            )
        self.factors = tuple(
            part if isinstance(part, Grid) else as_points(f"factors[{index}]", part)
            for index, factor in enumerate(factors)
            for part in (factor.factors if isinstance(factor, ProductGrid) else [factor])
        )

    @property
    def axes(self) -> tuple[Float[AnyArray, "n d"], ...]:
        """The points along each axis of the data."""
        return tuple(
            points
            for factor in self.factors
            for points in (
                [x[:, None] for x in factor.axes] if isinstance(factor, Grid) else [factor]
            )
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one value per point."""
        return tuple(map(len, self.axes))

    @property
    def size(self) -> int:
        """The number of points."""
        return math.prod(self.shape)

    @property
    def points(self) -> Float[AnyArray, "size d"]:
        """All points, in the order of `data.ravel()`."""
        axes, shape, xp = self.axes, self.shape, jnp if is_traced(self) else np
        # A Grid has no precision of its own.
        dtypes = [factor.dtype for factor in self.factors if not isinstance(factor, Grid)]
        dtype, dim = np.result_type(*dtypes or [np.dtype(float)]), sum(x.shape[1] for x in axes)
        require_memory("A ProductGrid", (self.size, dim), dtype, 2, "take it in parts")
        columns = []
        for axis, points in enumerate(axes):
            others = [other for other in range(len(axes)) if other != axis]
            spread = xp.expand_dims(xp.asarray(points, dtype), others)
            columns.append(xp.broadcast_to(spread, (*shape, points.shape[1])))
        return xp.concatenate(columns, axis=-1).reshape(-1, dim)

    def __repr__(self) -> str:
        shown = (f if isinstance(f, Grid) else f"<points {f.shape}>" for f in self.factors)
        return f"ProductGrid({', '.join(map(str, shown))})"


class Sites(eqx.Module):
    """Points relative to an origin, so that float32 resolves map coordinates and timestamps.

    The origin is kept as a float32 number plus a remainder, which survives a cast to float32.
    """

    points: Float[Array, "n d"]
    origin_parts: Float[Array, "2 d"]
    grid: Grid | None = eqx.field(static=True)
    product: Axes | None = eqx.field(static=True, default=None)
    """How the points are laid out, if they are those of a `ProductGrid`."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"product": None} | state)

    @classmethod
    def of(cls, X: Any, *, centre: bool, extents: float = 1) -> "Sites":
        """The sites of `X`, moved to the origin if `centre` and they lie `extents` from it."""
        points = as_points("X", X)
        origin = far_centre(points, extents) if centre else np.zeros(points.shape[1])
        shifted = (points - origin).astype(points.dtype) if origin.any() else points
        product = tuple(x.shape for x in X.axes) if isinstance(X, ProductGrid) else None
        return cls(shifted, _split(origin), X if isinstance(X, Grid) else None, product)  # type: ignore[arg-type]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one scalar value per site."""
        if self.product is not None:
            return tuple(count for count, _ in self.product)
        return (self.points.shape[-2],) if self.grid is None else self.grid.shape

    @property
    def as_given(self) -> Grid | ProductGrid | Float[Array, "*stack n d"]:
        """The sites in the user's coordinates and layout. A stack of products gives its points."""
        if self.grid is not None:
            return self.grid
        points = self.points + self.origin_parts.sum(axis=-2, keepdims=True)
        if self.product is None or points.ndim > 2:
            return points
        lines = axis_lines(points, self.shape)
        ends = itertools.pairwise(np.cumsum([0, *(dim for _, dim in self.product)]))
        return ProductGrid(*(line[:, a:b] for line, (a, b) in zip(lines, ends, strict=True)))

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
    return X.shape if isinstance(X, Grid | ProductGrid) else (len(points),)[: rank(X)]


def axis_lines(points: Any, shape: tuple[int, ...]) -> list[Any]:
    """For each axis of a product, its points `(n, d)` with every other axis at its first."""
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    return [points[: count * step : step] for count, step in zip(shape, strides, strict=True)]


def as_regular_grid(X: Any, user: str) -> Grid:
    """`X` as a `Grid`, if it is one, or evenly spaced, increasing numbers, or their product."""
    if isinstance(X, Grid):
        return X
    if isinstance(X, ProductGrid):
        grids = [as_regular_grid(factor, user) for factor in X.factors]
        return Grid(
            *(sum(parts, ()) for parts in zip(*map(dataclasses.astuple, grids), strict=True))
        )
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
