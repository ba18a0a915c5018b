"""Minimising any objective from many starts.

`minimise` is a coroutine: it yields the parameters at which it needs the objective. `run` answers
one such coroutine, and `run_together` answers many with one vectorised call a step.

>>> def double_well(x):
...     return Evaluation((x[0] ** 2 - 1) ** 2 + x[0] / 4, 4 * x * (x**2 - 1) + 1 / 4)
>>> settings = Settings.of(np.dtype(float), num_values=1, iterations=100)
>>> found = run(minimise([np.array([x]) for x in (2.0, 0.5, -2.0)], settings), double_well)
>>> [round(float(optimum.point.position[0]), 2) for optimum in found.optima]
[-1.03, 0.97]
"""

import itertools
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxcov.inference.optimise.coordinates import Coordinates
from jaxcov.inference.optimise.lbfgs import Point, Search, drive
from jaxcov.inference.optimise.optimum import LARGE, Optimum, Settings, optimise

# Two searches found the same optimum if they agree this well in value and in every coordinate.
_SAME_VALUE, _SAME_POSITION = 0.05, 0.1
NO_START = (
    "the likelihood is not finite at any start, because the covariance matrix is singular or not "
    "positive definite; add noise, or start from a rougher kernel"
)


class Evaluation(NamedTuple):
    """An objective's value and gradient in the parameters. They are not finite where it fails.

    The tolerances suit an objective in the units of a log-density. `Point` has the other fields.
    """

    value: float
    gradient: np.ndarray
    scale: float = 1.0
    scale_gain: float = 0.0


class Minima(NamedTuple):
    """The result of `minimise`."""

    optima: list[Optimum]
    """The distinct optima, best first. If no start is valid, one failure of infinite value."""
    coordinates: Coordinates
    evaluations: int


Plan = Generator[np.ndarray, Evaluation, Minima]
"""Yields flat parameters, and is sent the objective there."""


def minimise(
    starts: Sequence[np.ndarray],
    settings: Settings,
    coordinates: Coordinates | None = None,
    *,
    searches: int | None = None,
    rescale: Callable[[np.ndarray, float], np.ndarray] | None = None,
) -> Plan:
    """Evaluate every start, search from the best of them, and collect the distinct optima.

    Args:
        starts: Flat parameters. The first is the user's own, which may hold knowledge, so it is
            followed whenever more than one search is asked for.
        settings: The tolerances.
        coordinates: The parameters' ranges. By default they are unbounded and of order one, and
            an optimum's position is then the parameters themselves.
        searches: How many of the best starts to follow; by default all.
        rescale: Multiplies the covariance of a start by an `Evaluation.scale`.
    """
    coordinates = coordinates or Coordinates.unbounded(len(starts[0]))

    def search() -> Search[list[Optimum]]:
        points = []
        for start in starts:
            points.append((yield coordinates.position(start)))
        scores = [point.value - (point.scale_gain if rescale else 0) for point in points]
        ranked = [int(i) for i in np.argsort(scores, kind="stable") if np.isfinite(scores[i])]
        # A single search that finds no clear optimum gets a second try, unless the data are large.
        chosen = ranked[:2] if searches == 1 else ranked[:searches]
        chosen += [0] * (searches != 1 and 0 in ranked and 0 not in chosen)
        optima = []
        for index in chosen:
            point = points[index]
            if rescale:
                moved = yield coordinates.position(rescale(starts[index], point.scale))
                point = moved if moved.value < point.value else point
            optima.append((yield from optimise(point, coordinates, settings)))
            if searches == 1 and (optima[-1].is_clear or settings.num_values > LARGE):
                break
        return distinct(optima, coordinates, settings) or [Optimum.failed(points[0], NO_START)]

    return in_parameters(search(), coordinates)


def distinct(optima: list[Optimum], coordinates: Coordinates, settings: Settings) -> list[Optimum]:
    """The optima without repeats, best first. Of two with the same value a clear one is better."""

    def same(one: Optimum, other: Optimum) -> bool:
        # A fold gives each value of a parameter several coordinates, so these are recomputed.
        here, there = (
            coordinates.position(coordinates.values(o.point.position)) for o in (one, other)
        )
        apart = np.delete(np.abs(here - there), one.flat + other.flat).max(initial=0)
        return abs(one.point.value - other.point.value) < _SAME_VALUE and apart < _SAME_POSITION

    kept: list[Optimum] = []
    for new in sorted(optima, key=lambda o: o.point.value + settings.acceptable * (not o.is_clear)):
        if not any(same(new, old) for old in kept):
            kept.append(new)
    return kept


def in_parameters(search: Search[list[Optimum]], coordinates: Coordinates) -> Plan:
    """Translate between a search's coordinates and the objective's parameters."""
    position, evaluations = next(search), 0
    while True:
        value, gradient, scale, gain = yield coordinates.values(position)
        evaluations += 1
        if np.isfinite(value) and np.isfinite(gradient).all():
            gradient = coordinates.pull_back(position, gradient)
            point = Point(position, float(value), gradient, scale, gain)
        else:
            point = Point(position, np.inf, np.zeros_like(position))
        try:
            position = search.send(point)
        except StopIteration as stop:
            return Minima(stop.value, coordinates, evaluations)


def run(plan: Plan, objective: Callable[[np.ndarray], Evaluation]) -> Minima:
    """Carry out one plan."""
    with np.errstate(over="ignore"), jax.debug_nans(False):  # Trial points may be invalid.
        return drive(plan, objective)


def run_together(
    plans: Iterable[Plan],
    objective: Callable[[list[int], np.ndarray], Iterable[Evaluation]],
    width: int,
) -> Iterator[tuple[int, Minima]]:
    """Keep `width` plans going, and give each one's index and result as it ends.

    `objective` takes the indices of `width` plans, and a row of parameters for each.
    """
    waiting = ((index, plan, next(plan)) for index, plan in enumerate(plans))
    active = list(itertools.islice(waiting, width))
    while active:
        # The last plan is repeated to fill the batch, so that the shapes never change.
        indices, _, rows = zip(*active, *active[-1:] * (width - len(active)), strict=True)
        with np.errstate(over="ignore"), jax.debug_nans(False):  # Trial points may be invalid.
            results = objective(list(indices), np.stack(rows))
        going = []
        for (index, plan, _), result in zip(active, results, strict=False):
            try:
                going.append((index, plan, plan.send(result)))
            except StopIteration as stop:
                yield index, stop.value
        active = going + list(itertools.islice(waiting, width - len(going)))
