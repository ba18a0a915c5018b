"""Global search: screen many starts, race short descents, and follow the distinct best.

One evaluation ranks each start. The best of each group then descend side by side, and the worse
half is dropped after every round (successive halving; Jamieson & Talwalkar 2016). The survivors
are followed to convergence. Starts that differ from the best optimum in one respect go through the
same steps, for as long as that finds a better one (iterated local search).
"""

import collections
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcov.inference.optimise.coordinates import Axis, Coordinates
from jaxcov.inference.optimise.lbfgs import Point, Search, descend, score
from jaxcov.inference.optimise.optimum import Optimum, Settings, optimise

# Two optima are the same if they agree this well in value, and in every coordinate.
SAME_VALUE, _SAME_POSITION = 0.01, 0.1
# A descent within this distance of a known optimum is tested for lying in its basin.
_NEARBY = 0.5
# The first step of a short descent changes no parameter by more than about a factor of 2.
_FIRST_STEP = 0.7
# A search is abandoned if ten times its recent progress would leave it this far above the best.
_HOPELESS = 5.0
# Enough to reach the floor of a valley, from which a straight line shows any ridge.
_FRUGAL_EVALUATIONS = 4


class Start(NamedTuple):
    """Flat parameters from which to search."""

    values: np.ndarray
    group: Hashable = None
    """Starts that probably share a basin. The best of every group precedes the second of any."""
    widths: np.ndarray | float = np.inf
    """The width of the basin in each parameter where it is narrow, as for a period; else inf."""


class Effort(NamedTuple):
    """How much to search, besides the one search from the first start."""

    searches: int
    """How many starts are followed to convergence."""
    contenders: int
    """How many get a short descent, by which those are chosen."""
    rounds: int = 0
    """The most times that the neighbours of the best optimum are tried."""
    is_frugal: bool = False
    """Whether to drop the contenders that probably, but not surely, lead to the best optimum."""


class Hints(NamedTuple):
    """What is known of the objective. The functions take flat parameters."""

    rescale: Callable[[np.ndarray, float], np.ndarray] | None = None
    """Multiplies the covariance by a `Point.scale`."""
    neighbours: Callable[[np.ndarray], Sequence[Start]] = lambda values: ()
    """Starts that differ from an optimum in one respect."""
    is_alias: Callable[[np.ndarray], bool] = lambda values: False
    """Whether an optimum should give way to any other of the same value."""
    mirror_images: bool = True
    """Whether to follow neighbours of equal value, such as those that swap two like terms."""
    predicts_gain: bool = True
    """Whether `rescale` gains `Point.scale_gain`, as it does for a Gaussian likelihood only."""


class Multistart:
    """The state of a global search: the optima that it has found so far."""

    def __init__(self, coordinates: Coordinates, settings: Settings, hints: Hints) -> None:
        self.coordinates, self.settings, self.hints = coordinates, settings, hints
        self.optima: list[Optimum] = []
        # The first round of a race. L-BFGS needs longer to show its promise in more dimensions.
        self._budget = 5 + min(len(coordinates.axes) // 2, 15)

    def search(self, starts: Sequence[Start], effort: Effort) -> Search[list[Optimum]]:
        """The distinct optima, best first. The first start always gets a plain local search."""
        own = yield self.coordinates.position(starts[0].values)
        if np.isfinite(own.value):
            descent = yield from self._descent(starts[0], own)
            if (descent.steps < 1).any():  # Steps of the usual length would leave a narrow basin.
                yield from descent.advance(2 * self._budget, self._is_known)
            yield from self._follow(descent.point)
        yield from self._explore(starts[1:], effort)
        fewer = effort._replace(searches=(effort.searches + 1) // 2)
        for _ in range(effort.rounds if self.optima else 0):
            best = self._best()
            neighbours = self.hints.neighbours(self.coordinates.values(best.position))
            tie = None if self.hints.mirror_images else best.value
            yield from self._explore(neighbours, fewer, tie)
            if self._best().value > best.value - SAME_VALUE:
                break
        optima = self.distinct() or [Optimum.failed(own, NO_START)]
        kept = optima[:1]
        for optimum in optima[1:]:
            # A search can stop on a plateau whose slope towards the best optimum is tiny.
            on_plateau = optimum.flat and not (
                yield from _has_barrier(optimum.point, kept[0].point)
            )
            kept += [] if on_plateau else [optimum]
        return kept

    def distinct(self) -> list[Optimum]:
        """The optima without repeats, best first."""

        def rank(optimum: Optimum) -> float:
            # Ties go to a clear optimum that is no alias, and then to the first start's.
            is_alias = self.hints.is_alias(self.coordinates.values(optimum.point.position))
            handicap = 2 * (not optimum.is_clear) + 2 * is_alias + (optimum is not self.optima[0])
            return optimum.point.value + handicap * self.settings.acceptable / 2

        kept: list[Optimum] = []
        for new in sorted(self.optima, key=rank):
            if not any(
                abs(new.point.value - old.point.value) < SAME_VALUE
                and self._distance(new.point, old.point, new.flat + old.flat) < _SAME_POSITION
                for old in kept
            ):
                kept.append(new)
        return kept

    def _best(self) -> Point:
        return min((optimum.point for optimum in self.optima), key=lambda point: point.value)

    def _explore(
        self, starts: Sequence[Start], effort: Effort, tie: float | None = None
    ) -> Search[None]:
        """Screen, race and follow. Starts whose value is `tie` are passed over."""
        screened = []
        for start in starts if effort.searches else ():
            point = yield self.coordinates.position(start.values)
            is_tie = tie is not None and abs(point.value - tie) < self.settings.acceptable
            if np.isfinite(point.value) and not is_tie:
                screened.append((start, point))
        with_gain = self.hints.rescale is not None and self.hints.predicts_gain
        screened.sort(key=lambda s: s[1].value - (s[1].scale_gain if with_gain else 0))
        seen: collections.Counter[Hashable] = collections.Counter()
        places = []
        for start, _ in screened:
            places.append(seen[start.group])
            seen[start.group] += 1
        descents = []
        for index in np.argsort(places, kind="stable")[: effort.contenders]:
            descents.append((yield from self._descent(*screened[index])))
        if effort.is_frugal and self.optima:
            descents = yield from self._in_other_basins(descents)
        budget = self._budget
        while len(descents) > effort.searches:
            for descent in descents:
                yield from descent.advance(budget, self._is_known)
            survivors = max(effort.searches, len(descents) // 2)
            descents, budget = self._apart(descents)[:survivors], budget * 3 // 2
        for descent in descents:
            yield from self._follow(descent.point)

    def _descent(self, start: Start, point: Point) -> Search["_Descent"]:
        """A descent from a start, after giving that the overall variance that suits the data."""
        if self.hints.rescale and point.scale_gain > SAME_VALUE:
            moved = yield self.coordinates.position(self.hints.rescale(start.values, point.scale))
            point = moved if moved.value < point.value else point
        slopes = np.abs(list(map(Axis.slope, self.coordinates.axes, point.position)))
        return _Descent(point, 1 / np.maximum(slopes / start.widths, 1), self.settings)

    def _apart(self, descents: list["_Descent"]) -> list["_Descent"]:
        """The descents, best first, without those that have met a better one or a known optimum."""
        kept: list[_Descent] = []
        for new in sorted(descents, key=lambda descent: descent.point.value):
            gaps = (np.abs(new.point.position - old.point.position) / new.steps for old in kept)
            if not (self._is_known(new.point) or any(gap.max() < _NEARBY / 2 for gap in gaps)):
                kept.append(new)
        return kept

    def _follow(self, point: Point) -> Search[None]:
        """Search to convergence, unless that leads to a known optimum or is hopeless."""
        search, reply = optimise(point, self.coordinates, self.settings), None
        lowest = earlier = point.value
        # A search spends a few evaluations a coordinate on its Hessians, without any progress.
        window, count = 20 + 4 * len(point.position), 0
        if self._is_known(point):
            return
        while True:
            try:
                position = search.send(reply)  # type: ignore[arg-type]
            except StopIteration as stop:
                self.optima.append(stop.value)
                return
            reply, count = (yield position), count + 1
            if reply.value < lowest and self._is_known(reply):
                return
            lowest = min(lowest, reply.value)
            if count % window == 0 and self.optima:
                if lowest - 10 * (earlier - lowest) > self._best().value + _HOPELESS:
                    return
                earlier = lowest

    def _is_known(self, point: Point) -> bool:
        """Whether a descent from here would only find one of the optima again."""
        for optimum in self.optima:
            excess, offset = (
                point.value - optimum.point.value,
                point.position - optimum.point.position,
            )
            if optimum.failure or excess < 0:
                continue
            if excess < SAME_VALUE and self._distance(point, optimum.point, optimum.flat) < _NEARBY:
                return True
            if optimum.is_clear and np.abs(offset).max(initial=0) < _NEARBY:
                # In a quadratic basin both the slope here and the curvature there give the excess.
                by_curvature = offset @ np.linalg.lstsq(optimum.covariance, offset)[0] / 2
                by_slope = offset @ point.gradient / 2
                if excess / 2 < by_slope < 2 * excess and by_curvature < 2 * excess:
                    return True
        return False

    def _in_other_basins(self, descents: list["_Descent"]) -> Search[list["_Descent"]]:
        """The descents that a few evaluations each do not place in the best optimum's basin."""
        best = min(self.optima, key=lambda optimum: optimum.point.value)
        if not best.is_clear:
            return descents
        kept = []
        for descent in descents:
            yield from descent.advance(_FRUGAL_EVALUATIONS, self._is_known)
            if not (
                self._is_known(descent.point) or (yield from _descends(descent.point, best.point))
            ):
                kept.append(descent)
        return kept

    def _distance(self, one: Point, other: Point, ignored: list[int]) -> float:
        """The largest difference in any coordinate, once the folds are undone."""
        pairs = zip(self.coordinates.axes, one.position, other.position, strict=True)
        gaps = [abs(axis.fold(here)[0] - axis.fold(there)[0]) for axis, here, there in pairs]
        return np.delete(gaps, ignored).max(initial=0)


def _descends(start: Point, end: Point) -> Search[bool]:
    """The hill-valley test (Ursem 1999): whether the line between two points is all downhill."""
    last, line = start, end.position - start.position
    for fraction in (1 / 3, 2 / 3) if start.value > end.value else ():
        inner = yield start.position + fraction * line
        if not (end.value < inner.value < last.value and inner.gradient @ line < 0):
            return False
        last = inner
    return start.value > end.value


def _has_barrier(start: Point, end: Point) -> Search[bool]:
    """Whether the line between two points rises above its start.

    The trials crowd towards the end, since a start on a plateau may be arbitrarily far away.
    """
    for fraction in (0.25, 0.5, 0.75, 0.9):
        inner = yield start.position + fraction * (end.position - start.position)
        if inner.value > start.value + SAME_VALUE:
            return True
    return False


NO_START = (
    "the likelihood is not finite at any start, because the covariance matrix is singular or not "
    "positive definite; add noise, or start from a rougher kernel"
)


class _Descent:
    """An L-BFGS descent that can be paused. `point` is the lowest that it has seen.

    `steps` holds the relative size of a step in each coordinate.
    """

    def __init__(self, point: Point, steps: np.ndarray, settings: Settings) -> None:
        self.point, self.steps = point, steps
        steepest = max(np.abs(steps * point.gradient).max(initial=0), _FIRST_STEP)
        basis = np.diag(steps) * np.sqrt(_FIRST_STEP / steepest)
        tolerance, noise = settings.acceptable, settings.noise(point)
        self._search: Search[Any] = descend(point, settings.iterations, tolerance, noise, basis)
        if settings.information:
            self._search = score(point, settings.information, settings.iterations, tolerance, noise)
        self._reply: Point | None = None

    def advance(self, evaluations: int, is_known: Callable[[Point], bool]) -> Search[None]:
        for _ in range(evaluations):
            try:
                position = self._search.send(self._reply)  # type: ignore[arg-type]
            except StopIteration:
                return
            self._reply = reply = yield position
            if reply.value < self.point.value:
                self.point = reply
                if is_known(reply):
                    return
