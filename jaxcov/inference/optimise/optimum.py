"""Finding an optimum from one start, and judging it by its curvature."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxcov.inference.optimise.coordinates import Coordinates
from jaxcov.inference.optimise.lbfgs import Point, Search, descend, line_search, score

# Each round after the first restarts L-BFGS from the measured curvature.
_ROUNDS = 4
# Coordinates are logarithms, so a standard error of 100 means that the data say nothing.
_FLAT_CURVATURE = 1e-4
# A direction whose standard error exceeds this is tested for flatness on the objective itself.
_WEAKLY_DETERMINED = 3.0
# The curvature is first measured after this many steps, if there are few enough coordinates.
_FIRST_STEPS, _MOST_FOR_EARLY_CURVATURE = 4, 12
# A parameter this close to a closed limit, relatively, is tried at the limit.
_NEAR_LIMIT = 1e-3
# An expensive objective is not evaluated after a last Newton step shorter than this. The step may
# be longer if another objective will refine the optimum.
_TRUSTED, _TRUSTED_IF_ROUGH = 1e-3, 2e-2
# Beyond this many values an evaluation is expensive, and the likelihood is nearly quadratic.
_LARGE = 10_000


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
    information: Callable[[np.ndarray], np.ndarray | None] | None = None
    """The expected curvature at a position, for an objective where that is cheap to find."""
    is_rough: bool = False
    """Whether another objective will refine the optimum, so that its curvature may be expected."""

    @classmethod
    def of(cls, dtype: np.dtype, num_values: int, iterations: int) -> "Settings":
        # A gain g puts the estimate sqrt(2 g) standard errors from the optimum.
        rounding = 16 * float(np.finfo(dtype).eps)
        if np.finfo(dtype).bits < 64:
            return cls(iterations, 1e-5, 2e-2, rounding / 8, num_values, 1e-2, True, 1e-5)
        if num_values > _LARGE:
            return cls(iterations, 1e-5, 1e-4, rounding, num_values, 1e-6, False, 1e-7)
        return cls(iterations, 1e-9, 1e-5, rounding, num_values, 1e-4, True, 1e-8)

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
    inert: Sequence[int] = ()
    """The flat coordinates that have no effect even alone, rather than trading off with others."""

    @classmethod
    def failed(cls, point: Point, reason: str | None) -> "Optimum":
        """A point at which the curvature is unknown."""
        return cls(point, np.full((len(point.position),) * 2, np.nan), [], [], reason)

    @property
    def is_clear(self) -> bool:
        """Whether this is an isolated minimum."""
        return not (self.failure or self.flat)


# The Hessian of more coordinates than this, as in a neural network, costs more than the fit.
MOST_COORDINATES_FOR_CURVATURE = 200


def optimise(
    point: Point, coordinates: Coordinates, settings: Settings, basis: np.ndarray | None = None
) -> Search[Optimum]:
    """Descend from `point` until the curvature confirms a minimum, or shows that there is none."""
    size, left = len(point.position), settings.iterations
    if size == 0:
        return Optimum(point, np.zeros((0, 0)), [], [], None)
    if settings.information:
        tolerances = settings.target, settings.noise(point)
        point, used, scored = yield from score(point, settings.information, left, *tolerances)
        basis, left = basis if scored is None else scored, left - used
    if basis is None and size <= _MOST_FOR_EARLY_CURVATURE and left > _FIRST_STEPS:
        # L-BFGS scales its steps to the steepest direction, and then takes a dozen iterations to
        # find the length of a ridge. A Hessian, at one gradient a coordinate, preconditions it.
        point, used = yield from descend(
            point, _FIRST_STEPS, settings.target, settings.noise(point)
        )
        hessian = yield from difference_hessian(point, [], settings._replace(central=False))
        left -= used
        if np.isfinite(hessian).all():
            basis = _Quadratic.of(hessian, [], settings).basis
            basis = basis / np.maximum(np.linalg.norm(basis, axis=0), 1)
    for round_ in range(_ROUNDS):
        before = point.value
        point, used = yield from descend(point, left, settings.target, settings.noise(point), basis)
        left -= used
        exhausted = f"the search used all {settings.iterations} iterations; raise max_iterations"
        if size > MOST_COORDINATES_FOR_CURVATURE:
            steep = np.abs(point.gradient).max() > math.sqrt(settings.acceptable)
            failure = exhausted if left <= 0 else _STALLED if steep else None
            return Optimum.failed(point, failure)
        point, at_limit = yield from _settle_on_limits(point, coordinates, settings)
        hessian = yield from _curvature(point, at_limit, settings)
        if not np.isfinite(hessian).all():
            return Optimum.failed(point, _SINGULAR)._replace(at_limit=at_limit)
        quadratic = _Quadratic.of(hessian, at_limit, settings)
        gain = np.sum((point.gradient @ quadratic.basis) ** 2) / 2
        if gain < settings.acceptable and quadratic.downhill is None:
            # One Newton step takes the last digits, which the line search cannot see.
            polished = point._replace(
                position=point.position - quadratic.covariance @ point.gradient
            )
            is_costly = settings.information or settings.num_values > _LARGE
            length = np.abs(polished.position - point.position).max()
            if is_costly and length < (_TRUSTED_IF_ROUGH if settings.is_rough else _TRUSTED):
                polished = polished._replace(value=point.value - gain, gradient=0 * point.gradient)
            else:
                polished = yield polished.position
            if polished.value <= point.value + settings.noise(point):
                point = polished
            unidentified = yield from _unidentified(point, quadratic.basis)
            flat = sorted({*quadratic.flat, *unidentified})
            inert = [index for index in flat if abs(hessian[index, index]) < 10 * _FLAT_CURVATURE]
            return Optimum(point, quadratic.covariance, at_limit, flat, None, inert)
        if left <= 0 or (round_ > 0 and before - point.value < settings.acceptable):
            break
        if quadratic.downhill is not None:
            away = quadratic.downhill * (-1 if point.gradient @ quadratic.downhill > 0 else 1)
            _, point = yield from line_search(point, away, 0.0)
        basis = np.concatenate([quadratic.basis, np.eye(size)[:, at_limit]], axis=1)
    failure = exhausted if left <= 0 else _STALLED
    return Optimum.failed(point, failure)._replace(at_limit=at_limit, flat=quadratic.flat)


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


def _unidentified(point: Point, basis: np.ndarray) -> Search[list[int]]:
    """The coordinates along a low-curvature direction where a unit step does not raise the value.

    Far along a ridge the matrix is ill conditioned, and the gradient's rounding mimics curvature.
    """
    found = []
    for column in basis.T:
        if (length := np.linalg.norm(column)) > _WEAKLY_DETERMINED:
            step = column / length
            ahead, behind = (yield point.position + step), (yield point.position - step)
            if min(ahead.value, behind.value) < point.value + _FLAT_CURVATURE / 4:
                found += np.flatnonzero(np.abs(step) > 0.01).tolist()
    return found


def _curvature(point: Point, held: list[int], settings: Settings) -> Search[np.ndarray]:
    if settings.is_rough and settings.information:
        expected = settings.information(point.position)
        if expected is not None:
            return expected
    return (yield from difference_hessian(point, held, settings))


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


class _Quadratic(NamedTuple):
    """What the eigenvectors of a Hessian say about the neighbourhood of a point."""

    basis: np.ndarray
    """Columns along which the absolute curvature is at most 1."""
    covariance: np.ndarray
    flat: list[int]
    downhill: np.ndarray | None
    """A direction of clearly negative curvature, if there is one."""

    @classmethod
    def of(cls, hessian: np.ndarray, held: list[int], settings: Settings) -> "_Quadratic":
        moving = np.delete(np.eye(len(hessian)), held, axis=1)
        hessian = moving.T @ hessian @ moving
        # Steep coordinates are scaled down, so that their errors do not swamp the others.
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
