"""Finding an optimum from one start, and judging it by its curvature."""

import math
from typing import NamedTuple

import numpy as np

from jaxcov.inference.optimise.coordinates import Coordinates
from jaxcov.inference.optimise.lbfgs import Point, Search, descend, line_search

# Each round after the first restarts L-BFGS from the measured curvature.
_ROUNDS = 4
# Coordinates are logarithms, so a standard error of 100 means that the data say nothing.
_FLAT_CURVATURE = 1e-4
# Beyond this standard error the curvature is checked against the objective itself.
_GENTLE = 3.0
# The curvature is first measured after this many steps, if there are few enough coordinates.
_FIRST_STEPS, _MOST_FOR_EARLY_CURVATURE = 4, 12
# A parameter this close to a closed limit, relatively, is tried at the limit.
_NEAR_LIMIT = 1e-3


class Settings(NamedTuple):
    """Tolerances, which depend on the precision and on the size of the problem."""

    iterations: int
    target: float
    """The further gain in log-likelihood at which the search stops."""
    acceptable: float
    """The largest further gain that still counts as converged."""
    rounding: float
    """The relative rounding error of the log-likelihood."""
    num_values: int
    step: float
    """The step of the differences of the gradient that give the curvature."""
    central: bool
    collinear: float
    """The least eigenvalue of the unit-diagonal Hessian that such differences resolve."""

    @classmethod
    def of(cls, dtype: np.dtype, count: int, iterations: int) -> "Settings":
        # A gain g puts the estimate sqrt(2 g) standard errors from the optimum.
        rounding = 16 * float(np.finfo(dtype).eps)
        if np.finfo(dtype).bits < 64:
            return cls(iterations, 1e-5, 2e-2, rounding / 8, count, 1e-2, True, 1e-5)
        if count > 10_000:  # Evaluations are dear, and the likelihood is nearly quadratic.
            return cls(iterations, 1e-7, 1e-4, rounding, count, 1e-6, False, 1e-7)
        return cls(iterations, 1e-9, 1e-5, rounding, count, 1e-4, True, 1e-8)

    def noise(self, point: Point) -> float:
        """The rounding error of the objective."""
        return self.rounding * (abs(point.value) + self.num_values)


class Optimum(NamedTuple):
    """Where a search ended."""

    point: Point
    covariance: np.ndarray
    """The inverse Hessian in the coordinates; zero in those at a limit or flat."""
    at_limit: list[int]
    flat: list[int]
    failure: str | None
    """Why this is no stationary point, if it is none."""


# The Hessian of more coordinates than this, as in a neural network, costs more than the fit.
MOST_COORDINATES_FOR_CURVATURE = 200


def optimise(
    point: Point, coordinates: Coordinates, settings: Settings, basis: np.ndarray | None = None
) -> Search[Optimum]:
    """Descend from `point` until the curvature confirms a minimum, or shows that there is none."""
    size, left = len(point.position), settings.iterations
    unknown = np.zeros((size, size))
    if size == 0:
        return Optimum(point, unknown, [], [], None)
    if basis is None and size <= _MOST_FOR_EARLY_CURVATURE and left > _FIRST_STEPS:
        # L-BFGS scales its steps to the steepest direction, and then takes a dozen iterations to
        # find the length of a ridge. One gradient per coordinate measures it.
        point, used = yield from descend(
            point, _FIRST_STEPS, settings.target, settings.noise(point)
        )
        hessian = yield from difference_hessian(point, [], settings._replace(central=False))
        left -= used
        if np.isfinite(hessian).all():
            basis = _Landscape.of(hessian, [], settings).basis
            basis = basis / np.maximum(np.linalg.norm(basis, axis=0), 1)
    for round_ in range(_ROUNDS):
        before = point.value
        point, used = yield from descend(point, left, settings.target, settings.noise(point), basis)
        left -= used
        exhausted = f"the search used all {settings.iterations} iterations; raise max_iterations"
        if size > MOST_COORDINATES_FOR_CURVATURE:
            steep = np.abs(point.gradient).max() > math.sqrt(settings.acceptable)
            failure = exhausted if left <= 0 else _STALLED if steep else None
            return Optimum(point, unknown + np.nan, [], [], failure)
        point, at_limit = yield from _settle_on_limits(point, coordinates, settings)
        hessian = yield from difference_hessian(point, at_limit, settings)
        if not np.isfinite(hessian).all():
            return Optimum(point, unknown + np.nan, at_limit, [], _SINGULAR)
        shape = _Landscape.of(hessian, at_limit, settings)
        gain = np.sum((point.gradient @ shape.basis) ** 2) / 2
        if gain < settings.acceptable and shape.downhill is None:
            # One Newton step takes the last digits, which the line search cannot see.
            polished = yield point.position - shape.covariance @ point.gradient
            if polished.value <= point.value + settings.noise(point):
                point = polished
            ridges = yield from _ridges(point, shape.basis)
            return Optimum(point, shape.covariance, at_limit, sorted({*shape.flat, *ridges}), None)
        if left <= 0 or (round_ > 0 and before - point.value < settings.acceptable):
            break
        if shape.downhill is not None:
            away = shape.downhill * (-1 if point.gradient @ shape.downhill > 0 else 1)
            _, point = yield from line_search(point, away, 0.0)
        basis = np.concatenate([shape.basis, np.eye(size)[:, at_limit]], axis=1)
    failure = exhausted if left <= 0 else _STALLED
    return Optimum(point, unknown + np.nan, at_limit, shape.flat, failure)


_SINGULAR = (
    "the search reached parameters at which the covariance matrix is numerically singular or "
    "invalid; add noise, or bound the parameters"
)
_STALLED = (
    "the search stalled where the gradient is not zero. The covariance matrix may be nearly "
    "singular; add noise, or fix or bound a parameter"
)


def _settle_on_limits(
    point: Point, coordinates: Coordinates, settings: Settings
) -> Search[tuple[Point, list[int]]]:
    """Move each parameter near a closed limit onto it, if that is no worse than just inside."""
    at_limit = []
    for index, axis in enumerate(coordinates.axes):
        limit, distance = axis.nearest_limit(point.position[index])
        if distance < _NEAR_LIMIT:
            on, inside = point.position.copy(), point.position.copy()
            on[index], inside[index] = axis.position(limit, 0), axis.position(limit, _NEAR_LIMIT)
            settled, released = (yield on), (yield inside)
            slack = settings.noise(point) + settings.target
            if settled.value <= min(point.value, released.value) + slack:
                point = settled
                at_limit.append(index)
            elif released.value < point.value:
                point = released
    return point, at_limit


def _ridges(point: Point, basis: np.ndarray) -> Search[list[int]]:
    """The coordinates of gentle directions in which a long step shows no rise.

    Far along a ridge the matrix is ill conditioned, and the gradient's rounding mimics curvature.
    """
    found = []
    for column in basis.T:
        if (length := np.linalg.norm(column)) > _GENTLE:
            step = column / length
            ahead, behind = (yield point.position + step), (yield point.position - step)
            if min(ahead.value, behind.value) < point.value + _FLAT_CURVATURE / 4:
                found += np.flatnonzero(np.abs(step) > 0.01).tolist()
    return found


def difference_hessian(point: Point, held: list[int], settings: Settings) -> Search[np.ndarray]:
    """Differences of the exact gradient, which need no second compilation."""
    hessian = np.zeros((len(point.position),) * 2)
    for index, step in enumerate(settings.step * np.eye(len(hessian))):
        if index not in held:
            ahead = yield point.position + step
            behind = (yield point.position - step) if settings.central else point
            span = (ahead.position - behind.position)[index]
            valid = np.isfinite(ahead.value) and np.isfinite(behind.value)
            hessian[index] = (ahead.gradient - behind.gradient) / span if valid else np.nan
    return (hessian + hessian.T) / 2


class _Landscape(NamedTuple):
    basis: np.ndarray
    """Columns along which the absolute curvature is at most 1."""
    covariance: np.ndarray
    flat: list[int]
    downhill: np.ndarray | None
    """A direction of clearly negative curvature, if there is one."""

    @classmethod
    def of(cls, hessian: np.ndarray, held: list[int], settings: Settings) -> "_Landscape":
        moving = np.delete(np.eye(len(hessian)), held, axis=1)
        hessian = moving.T @ hessian @ moving
        # Steep coordinates are scaled down, so that their errors do not swamp the gentle ones.
        scale = np.maximum(np.abs(np.diag(hessian)), 1) ** -0.5
        values, vectors = np.linalg.eigh(hessian * scale * scale[:, None])
        directions = moving @ (vectors * scale[:, None])
        lengths = np.linalg.norm(directions, axis=0)
        floor = np.maximum(_FLAT_CURVATURE * lengths**2, settings.collinear)
        basis = directions / np.sqrt(np.maximum(np.abs(values), floor))
        level = values < floor
        # A coordinate takes part in a flat direction if it makes up a hundredth of its length.
        flat = np.linalg.norm(directions[:, level] / lengths[level], axis=1) > 0.01
        negative = values < -100 * floor
        downhill = directions[:, 0] / lengths[0] if negative[:1].any() else None
        return cls(
            basis, basis[:, ~level] @ basis[:, ~level].T, np.flatnonzero(flat).tolist(), downhill
        )
