"""L-BFGS as a coroutine: it yields each position, and is sent the objective there.

The caller owns the compiled objective. So one compilation serves line searches and curvature,
Ctrl-C works between evaluations, and many searches can share each vectorised call.
"""

from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeVar

import numpy as np
import optax

from jaxcov.numerics.xla.compilation import unoptimised_jit

Result = TypeVar("Result")


class Point(NamedTuple):
    """The objective at a position. An invalid position has an infinite value."""

    position: np.ndarray
    value: float
    gradient: np.ndarray
    scale: float = 1.0
    """The factor on the whole covariance that would suit the data best."""
    scale_gain: float = 0.0
    """How much that factor would lower the value."""


Search = Generator[np.ndarray, Point, Result]

# More pairs than a covariance model has parameters, so that this is nearly full BFGS.
_LBFGS = optax.scale_by_lbfgs(memory_size=20)
# Coordinates are logarithms. Longer steps land on the plateaus of a vanishing lengthscale or noise.
_LONGEST_STEP = 2.0
# A parameter that has changed by a factor of exp(40) in one descent is diverging.
_DIVERGENCE = 40.0
# The usual Wolfe constants (Nocedal & Wright 2006, section 3.1).
_DECREASE, _CURVATURE = 1e-4, 0.9
# The most trials in a line search. Each at least halves the bracket, and most cut it tenfold.
_TRIALS = 12
# Scoring that has not converged in this many steps is left to L-BFGS.
_SCORING_STEPS = 15
# The information changes by less than its sampling error over a step this short.
_SAME_INFORMATION = 0.1
# What is added to the information, relative to the gradient.
_DAMPING = 1e-3


def drive(search: Generator[Any, Any, Result], objective: Callable[[Any], Any]) -> Result:
    """Run one search to its end, answering each position that it yields with `objective`."""
    try:
        position = next(search)
        while True:
            position = search.send(objective(position))
    except StopIteration as stop:
        return stop.value


def descend(
    point: Point, iterations: int, tolerance: float, noise: float, basis: np.ndarray | None = None
) -> Search[tuple[Point, int]]:
    """Minimise from a finite `point`; gives the last point and the number of iterations.

    Args:
        point: The start.
        iterations: The most to take.
        tolerance: The predicted further decrease at which to stop.
        noise: The rounding error of the objective.
        basis: Columns along which the curvature is about 1, if they are known.
    """
    start, state, stalls = point.position, None, 0
    travelled = np.zeros(len(start) if basis is None else basis.shape[1])
    for iteration in range(iterations):
        gradient = point.gradient if basis is None else point.gradient @ basis
        fresh = state is None
        scaled, state = _update(gradient, _initial(travelled) if fresh else state, travelled)
        step = -gradient if fresh and basis is not None else -np.asarray(scaled, float)
        direction = step if basis is None else basis @ step
        slope = gradient @ step
        if fresh and not slope < 0:
            return point, iteration
        if 0 <= -slope / 2 < tolerance and (basis is not None or not fresh):
            return point, iteration
        length, new = (yield from line_search(point, direction, noise)) if slope < 0 else (0, point)
        if not (new.gradient - point.gradient) @ direction > 0:
            state = None  # The BFGS update needs positive curvature, so restart.
        stalls = stalls + 1 if point.value - new.value <= noise else 0
        point, travelled = new, travelled + length * step
        diverged = np.abs(point.position - start).max() > _DIVERGENCE
        if (fresh and length == 0) or stalls == 3 or diverged:
            return point, iteration + 1
    return point, iterations


def score(
    point: Point,
    information: Callable[[np.ndarray], np.ndarray | None],
    iterations: int,
    tolerance: float,
    noise: float,
) -> Search[tuple[Point, int, np.ndarray | None]]:
    """Fisher scoring while it gains quickly, with the arguments and results of `descend`.

    It follows a curved ridge in a third of the steps of L-BFGS. The last result is a `basis`.
    """
    basis, last, measured_at = None, np.inf, np.full(len(point.position), np.inf)
    for iteration in range(min(iterations, _SCORING_STEPS)):
        if np.abs(point.position - measured_at).max() > _SAME_INFORMATION:
            matrix, measured_at = information(point.position), point.position
        if matrix is None:
            return point, iteration, basis
        # The damping keeps a direction without information from taking over the step.
        damping = _DAMPING * (10 + np.abs(point.gradient).max())
        values, vectors = np.linalg.eigh(matrix)
        basis = vectors / np.sqrt(np.abs(values) + damping)
        direction = -basis @ (point.gradient @ basis)
        gain = -point.gradient @ direction / 2
        # Near the optimum scoring is slow if the information is not the curvature, as at a limit.
        if gain < tolerance or last / 4 < gain < 1:
            return point, iteration, basis
        (length, point), last = (yield from line_search(point, direction, noise)), gain
        if length == 0:
            break
    return point, iteration + 1, basis


def line_search(start: Point, direction: np.ndarray, noise: float) -> Search[tuple[float, Point]]:
    """A step that meets the weak Wolfe conditions, or failing that the best one found."""
    slope, longest = start.gradient @ direction, _LONGEST_STEP / np.abs(direction).max()
    low, best, high, high_value = 0.0, start, np.inf, np.inf
    length = min(1.0, longest)
    for _ in range(_TRIALS):
        trial = yield start.position + length * direction
        trial_slope = trial.gradient @ direction
        decreased = trial.value <= start.value + _DECREASE * length * slope
        # Where rounding hides the decrease, the slopes still show it (Hager & Zhang 2005).
        hidden = trial.value <= start.value + noise and trial_slope <= -_CURVATURE * slope
        if decreased or hidden:
            low, best = length, trial
            if trial_slope >= _CURVATURE * slope or length >= longest:
                break
        else:
            high, high_value = length, trial.value
        if np.isinf(high):
            length = min(4 * length, longest)
        elif low > 0 and np.isinf(high_value):
            break  # Bisecting towards the edge of an invalid region gains little.
        else:
            # The minimum of the parabola through both ends, kept away from either.
            drop = -(best.gradient @ direction) * (high - low)
            vertex = drop / (2 * max(high_value - best.value + drop, np.finfo(float).tiny))
            length = low + (high - low) * min(max(vertex, 0.1), 0.5)
    return low, best


_initial: Any = unoptimised_jit(_LBFGS.init)
_update: Any = unoptimised_jit(_LBFGS.update)
