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
from scipy.special import expit

from jaxcov.core.parameters import Interval, Parameter

# Below this fraction of the data's variance a noise moves linearly, so that it can reach zero.
_LINEAR_BELOW = 1e-3
# A start keeps this far, in t, from a fold, where the gradient in z vanishes.
_START_MARGIN = 0.05


class Axis(NamedTuple):
    """The logit and the fold of one number."""

    lower: float
    upper: float
    """The limits of `x`, closed unless they are the logit's `a` or `b`."""
    a: float
    b: float
    unit: float

    @classmethod
    def of(
        cls, valid: Interval, bounds: tuple[float, float], unit: float, is_variance: bool
    ) -> "Axis":
        a, b = valid.lower, math.inf if valid.includes_upper else valid.upper
        if valid.includes_lower:
            a = 0.0 if a > 0 else a - unit * (_LINEAR_BELOW if is_variance else 1)
        return cls(max(valid.lower, bounds[0]), min(valid.upper, bounds[1]), a, b, unit)

    def logit(self, x: float) -> float:
        if x <= self.a or x >= self.b:
            return -math.inf if x <= self.a else math.inf
        if math.isinf(self.a) and math.isinf(self.b):
            return x / self.unit
        left = math.log(x - self.a) if math.isfinite(self.a) else 0.0
        return left - (math.log(self.b - x) if math.isfinite(self.b) else 0.0)

    def from_logit(self, t: float) -> tuple[float, float]:
        """`x` and its slope in `t`."""
        if math.isinf(self.a) and math.isinf(self.b):
            return t * self.unit, self.unit
        if math.isfinite(self.a) and math.isfinite(self.b):
            width = self.b - self.a
            return self.a + width * expit(t), width * expit(t) * expit(-t)
        gap = math.exp(min(t if math.isinf(self.b) else -t, 700))  # exp(710) overflows.
        return self.a + gap if math.isinf(self.b) else self.b - gap, gap

    def value(self, z: float) -> tuple[float, float]:
        """`x` and its slope in `z`."""
        low, high = self.logit(self.lower), self.logit(self.upper)
        if math.isfinite(low) and math.isfinite(high):
            half = (high - low) / 2
            t, slope = low + half * (1 + math.sin(z / half)), math.cos(z / half)
        elif math.isfinite(low) or math.isfinite(high):
            edge, sign = (low, 1) if math.isfinite(low) else (high, -1)
            t, slope = edge + sign * z * z / (1 + math.hypot(1, z)), sign * z / math.hypot(1, z)
        else:
            t, slope = z, 1.0
        x, stretch = self.from_logit(t)
        x = self.lower if t <= low else self.upper if t >= high else x
        return min(max(x, self.lower), self.upper), stretch * slope

    def position(self, x: float, margin: float = _START_MARGIN) -> float:
        """The `z` of `x`, moved at least `margin` inside any closed limit."""
        low, high = self.logit(self.lower), self.logit(self.upper)
        margin = min(margin, (high - low) / 10)
        t = min(max(self.logit(x), low + margin), high - margin)
        t = t if math.isfinite(t) else min(max(0.0, low + margin), high - margin)
        if math.isfinite(low) and math.isfinite(high):
            half = (high - low) / 2
            return half * math.asin(min(max((t - low) / half - 1, -1), 1))
        gap = min(t - low, high - t)
        return math.sqrt(gap * (gap + 2)) if math.isfinite(gap) else t

    def nearest_limit(self, z: float) -> tuple[float, float]:
        """The nearer closed limit and its distance in `t`, which is infinite if there is none."""
        t = self.logit(self.value(z)[0])
        below, above = t - self.logit(self.lower), self.logit(self.upper) - t
        return (self.lower, below) if below <= above else (self.upper, above)


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """The free parameters as one vector.

    Where one parameter must be at least another, its axis holds the excess, and `floors` maps its
    index to that of the other.
    """

    shapes: dict[str, tuple[int, ...]]
    axes: list[Axis]
    floors: dict[int, int]

    @classmethod
    def of(
        cls,
        parameters: Mapping[str, Parameter],
        free: list[str],
        bounds: Mapping[str, tuple[Any, Any]],
        units: Mapping[str, Any],
    ) -> "Coordinates":
        """`units` holds the natural size of each parameter that has a unit."""
        limits = {name: list(bounds.get(name, (-np.inf, np.inf))) for name in free}
        excesses: dict[str, str] = {}
        for name, (value, declaration) in parameters.items():
            if declaration.at_least:
                floor = name[: name.rfind(".") + 1] + declaration.at_least
                if name in free and floor in free:
                    excesses |= {} if name in bounds else {name: floor}
                elif name in free:
                    limits[name][0] = np.maximum(limits[name][0], parameters[floor].value)
                elif floor in free:
                    limits[floor][1] = np.minimum(limits[floor][1], np.min(value))
        shapes = {name: np.shape(parameters[name].value) for name in free}
        axes: list[Axis] = []
        indices = {}
        for name, shape in shapes.items():
            declaration = parameters[name].declaration
            valid = Interval(0.0, ends="[)") if name in excesses else declaration.range
            indices[name] = len(axes) + np.arange(math.prod(shape))
            columns = (
                np.broadcast_to(v, shape).flat for v in (*limits[name], units.get(name, 1.0))
            )
            for low, high, unit in zip(*columns, strict=True):
                axis = Axis.of(
                    valid, (float(low), float(high)), unit, declaration.unit == "variance"
                )
                if not axis.lower < axis.upper:
                    raise ValueError(
                        f"The bounds ({low:g}, {high:g}) leave {name} no room in its range "
                        f"{valid}; widen them, or put it in fixed."
                    )
                axes.append(axis)
        floors = {
            int(index): int(floor)
            for name, other in excesses.items()
            for index, floor in np.broadcast(indices[name], indices[other])
        }
        return cls(shapes, axes, floors)

    @classmethod
    def unbounded(cls, size: int) -> "Coordinates":
        """Coordinates that are the parameters themselves."""
        return cls({"x": (size,)}, [Axis(-math.inf, math.inf, -math.inf, math.inf, 1.0)] * size, {})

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
        values = np.array([axis.value(z)[0] for axis, z in zip(self.axes, position, strict=True)])
        for index, floor in self.floors.items():
            values[index] += values[floor]
        return values

    def pull_back(self, position: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """A gradient in the parameters, or a stack of them, as one in the coordinates."""
        gradient = np.array(gradient, float)
        for index, floor in self.floors.items():
            gradient[..., floor] += gradient[..., index]
        return gradient * [axis.value(z)[1] for axis, z in zip(self.axes, position, strict=True)]

    def position(self, values: np.ndarray) -> np.ndarray:
        """The coordinates of flat parameters, moved inside their limits."""
        values = np.array(values, float)
        for index, floor in self.floors.items():
            values[index] -= values[floor]
        return np.array([axis.position(x) for axis, x in zip(self.axes, values, strict=True)])


def flatten(values: Mapping[str, Any]) -> np.ndarray:
    """Named arrays as one vector."""
    return np.array([x for value in values.values() for x in np.ravel(value)], float)


def unflatten(shapes: Mapping[str, tuple[int, ...]], flat: Any) -> dict[str, Any]:
    """A flat vector as named arrays."""
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()], dtype=int)
    return {
        name: flat[end - math.prod(shape) : end].reshape(shape)
        for (name, shape), end in zip(shapes.items(), ends, strict=True)
    }
