"""Unconstrained coordinates for an optimiser, in which closed limits can be reached.

Two maps lead from a parameter `x` to its coordinate `z`. A logit `t = log(x - a) - log(b - x)`
sends open limits to infinity and removes the unit. MINUIT's transformation, `t = sin z` or
`t = sqrt(1 + z^2)` suitably scaled (James 1994), then folds the line at each closed limit, which
becomes an ordinary stationary point. Under a logit alone an optimiser would never reach it.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcov.core.parameters import NON_NEGATIVE, Interval, Parameter
from jaxcov.core.transforms import Limits, floor_indices, free_floors, limits_of, shift_by_floors

# Below this fraction of the data's variance a noise moves linearly, so that it can reach zero.
_LINEAR_BELOW = 1e-3
# A start keeps this far, in t, from a fold, where the gradient in z vanishes.
_START_MARGIN = 0.05


class Axis(NamedTuple):
    """The logit and the fold of one number."""

    lower: float
    upper: float
    """The limits of `x`, which are closed unless they are the logit's."""
    logit: Limits
    """The limits `a` and `b` of the logit, which acts on `x / unit`."""
    unit: float
    low: float = -math.inf
    high: float = math.inf
    """The limits of `t`, which are finite where those of `x` are closed."""

    @classmethod
    def of(
        cls, valid: Interval, bounds: tuple[float, float], unit: float, is_variance: bool
    ) -> "Axis":
        a, b = valid.lower, math.inf if valid.includes_upper else valid.upper
        if valid.includes_lower:
            a = 0.0 if a > 0 else a - unit * (_LINEAR_BELOW if is_variance else 1)
        lower, upper = max(valid.lower, bounds[0]), min(valid.upper, bounds[1])
        axis = cls(lower, upper, Limits.of(a / unit, b / unit), unit)
        return axis._replace(low=axis.to_real(lower), high=axis.to_real(upper))

    def to_real(self, x: float) -> float:
        """The `t` of `x`, or of the limit that `x` lies beyond."""
        return float(self.logit.to_real(min(max(x, self.lower), self.upper) / self.unit))

    def fold(self, z: float) -> tuple[float, float]:
        """`t` and its slope in `z`."""
        low, high = self.low, self.high
        if math.isfinite(low) and math.isfinite(high):
            half = (high - low) / 2
            return low + half * (1 + math.sin(z / half)), math.cos(z / half)
        if math.isfinite(low) or math.isfinite(high):
            edge, sign = (low, 1) if math.isfinite(low) else (high, -1)
            return edge + sign * z * z / (1 + math.hypot(1, z)), sign * z / math.hypot(1, z)
        return z, 1.0

    def value(self, z: float) -> float:
        """The `x` of `z`. A closed limit is met exactly."""
        t = self.fold(z)[0]
        if not self.low < t < self.high:
            return self.lower if t <= self.low else self.upper
        return min(max(self.unit * float(self.logit.from_real(t)), self.lower), self.upper)

    def slope(self, z: float) -> float:
        """The derivative of `value`."""
        t, slope = self.fold(z)
        return self.unit * float(self.logit.slope(t)) * slope

    def position(self, x: float, margin: float = _START_MARGIN) -> float:
        """The `z` of `x`, moved at least `margin` inside any closed limit."""
        low, high = self.low, self.high
        margin = min(margin, (high - low) / 10)
        t = min(max(self.to_real(x), low + margin), high - margin)
        t = t if math.isfinite(t) else min(max(0.0, low + margin), high - margin)
        if math.isfinite(low) and math.isfinite(high):
            half = (high - low) / 2
            return half * math.asin(min(max((t - low) / half - 1, -1), 1))
        gap = min(t - low, high - t)
        return math.sqrt(gap * (gap + 2)) if math.isfinite(gap) else t

    def nearest_limit(self, z: float) -> tuple[float, float]:
        """The nearer closed limit and its distance in `t`, which is infinite if there is none."""
        t = self.fold(z)[0]
        below, above = t - self.low, self.high - t
        return (self.lower, below) if below <= above else (self.upper, above)


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """The free parameters as one vector.

    Where one parameter must be at least another, its axis holds the excess, and `floors` pairs its
    index with that of the other.
    """

    shapes: dict[str, tuple[int, ...]]
    axes: list[Axis]
    floors: tuple[tuple[int, int], ...] = ()

    @classmethod
    def of(
        cls,
        parameters: Mapping[str, Parameter],
        free: list[str],
        bounds: Mapping[str, tuple[Any, Any]],
        units: Mapping[str, Any],
    ) -> "Coordinates":
        """`units` holds the natural size of each parameter that has a unit."""
        # Bounds apply to a parameter itself, so a bounded one cannot be held as an excess.
        floors = {n: floor for n, floor in free_floors(parameters, free).items() if n not in bounds}
        limits = limits_of(parameters, free, bounds) | dict.fromkeys(floors, Limits())
        shapes = {name: np.shape(parameters[name].value) for name in free}
        axes = []
        for name, shape in shapes.items():
            declaration = parameters[name].declaration
            valid = NON_NEGATIVE if name in floors else declaration.range
            columns = (*limits[name].with_infinities(), units.get(name, 1.0))
            entries = (np.broadcast_to(column, shape).ravel().tolist() for column in columns)
            for low, high, unit in zip(*entries, strict=True):
                if not low < high:
                    raise ValueError(
                        f"The bounds leave {name} no room in its range {valid}: it would have to "
                        f"lie between {low:g} and {high:g}. Widen them, or put it in fixed."
                    )
                axes.append(Axis.of(valid, (low, high), unit, declaration.unit == "variance"))
        return cls(shapes, axes, floor_indices(shapes, floors))

    @classmethod
    def unbounded(cls, size: int) -> "Coordinates":
        """Coordinates that are the parameters themselves."""
        return cls({"x": (size,)}, [Axis(-math.inf, math.inf, Limits(), 1.0)] * size)

    @property
    def labels(self) -> list[str]:
        """A name for each coordinate."""
        return [
            f"{name}{list(index)}" if index else name
            for name, shape in self.shapes.items()
            for index in np.ndindex(shape)
        ]

    def values(self, position: np.ndarray) -> np.ndarray:
        """The flat parameters at a position."""
        values = np.array(list(map(Axis.value, self.axes, position)))
        return shift_by_floors(values, self.floors, 1)

    def pull_back(self, position: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """A gradient in the parameters, or a stack of them, as one in the coordinates."""
        gradient = np.array(gradient, float)
        for index, floor in reversed(self.floors):
            gradient[..., floor] += gradient[..., index]
        return gradient * list(map(Axis.slope, self.axes, position))

    def position(self, values: np.ndarray) -> np.ndarray:
        """The coordinates of flat parameters, moved inside their limits."""
        return np.array(
            list(map(Axis.position, self.axes, shift_by_floors(values, self.floors, -1)))
        )
