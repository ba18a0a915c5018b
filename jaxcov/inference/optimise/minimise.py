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
from jaxcov.inference.optimise.multistart import Effort, Hints, Multistart, Start
from jaxcov.inference.optimise.optimum import Optimum, Settings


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

    @property
    def values(self) -> list[np.ndarray]:
        """The flat parameters at each optimum."""
        return [self.coordinates.values(optimum.point.position) for optimum in self.optima]


Plan = Generator[np.ndarray, Evaluation, Minima]
"""Yields flat parameters, and is sent the objective there."""


def minimise(
    starts: Sequence[np.ndarray | Start],
    settings: Settings,
    coordinates: Coordinates | None = None,
    *,
    searches: int | None = None,
    effort: Effort | None = None,
    hints: Hints | None = None,
) -> Plan:
    """Search from the first start and from the best of the others, and collect the optima.

    Args:
        starts: Flat parameters. The first is the user's own, which may hold knowledge.
        settings: The tolerances.
        coordinates: The parameters' ranges. By default they are unbounded and of order one, and
            an optimum's position is then the parameters themselves.
        searches: How many of the other starts to follow, by their values alone; by default all.
        effort: In place of `searches`, for a choice by short descents and for further rounds.
        hints: What else is known of the objective.
    """
    checked = [start if isinstance(start, Start) else Start(start) for start in starts]
    coordinates = coordinates or Coordinates.unbounded(len(checked[0].values))
    count = len(starts) if searches is None else searches
    state = Multistart(coordinates, settings, hints or Hints())
    return in_parameters(state.search(checked, effort or Effort(count, count)), coordinates)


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
