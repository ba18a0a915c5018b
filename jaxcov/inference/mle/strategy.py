"""How much to search, and from where, for one model and one data set."""

import copy
import functools
from collections.abc import Sequence

import numpy as np

from jaxcov.inference.mle.design import Design
from jaxcov.inference.mle.frequencies import Frequencies
from jaxcov.inference.mle.neighbours import neighbours
from jaxcov.inference.mle.oscillators import Oscillator, declared
from jaxcov.inference.mle.periodogram import Periodogram
from jaxcov.inference.mle.problem import Problem
from jaxcov.inference.mle.starts import Values
from jaxcov.inference.mle.surrogates import SUBSET_ROWS
from jaxcov.inference.optimise.lbfgs import Search
from jaxcov.inference.optimise.minimise import Minima, Plan, in_parameters, minimise
from jaxcov.inference.optimise.multistart import (
    NO_START,
    SAME_VALUE,
    Effort,
    Hints,
    Multistart,
    Start,
)
from jaxcov.inference.optimise.optimum import Optimum, Settings, optimise
from jaxcov.processes.specification import Specification

# Up to this many rows, hundreds of evaluations take about as long as compiling one.
_SMALL = 600
# The same for the solvers that are faster than cubic, when the model needs a thorough search.
_SMALL_IF_STRUCTURED = 4000
# Beyond this many rows the data separate the terms of a sum well, and the best start seldom fails.
_LARGE = 10_000
# With more parameters, as in a neural network, each search takes hundreds of evaluations.
_MANY_PARAMETERS = 40
# The test for a spectral peak reads no more of a record than this, to stay cheap beside the fit.
_MOST_TIMES_TESTED = 2**16
# The optima of a cheaper likelihood that are followed on the real one are within this of the best.
_MARGIN = 10.0
# The optimum of such a likelihood is needed only to this many log units.
_ROUGH = 0.05
# The information costs an evaluation of the kernel for each parameter, and pays up to this many.
_MOST_FOR_SCORING = 12


class Strategy:
    """The plans for a problem, given the data less their trend and the variance of each output."""

    def __init__(
        self,
        problem: Problem,
        given: Values,
        residuals: np.ndarray,
        variances: np.ndarray,
        settings: Settings,
        guesses: Sequence[np.ndarray] = (),
        is_likelihood: bool = True,
        degeneracy: str | None = None,
    ) -> None:
        starts, self.problem, self.settings = problem.starts, problem, settings
        if problem.spec.observes_field and starts.scales and not variances.any():
            degeneracy = _CONSTANT
        self.degeneracy = None if problem.has_prior else degeneracy
        """Why there is nothing to search for, if that is so."""
        variances = np.where(variances > 0, variances, 1.0)
        self.coordinates = problem.coordinates(variances)
        self.rows = problem.spec.field_size
        self.guesses = [Start(guess, "guess") for guess in guesses]
        frequencies = Frequencies(starts, problem.bounds, residuals)
        self.design = Design(list(declared(starts)), frequencies, variances)
        # Taken before any probing, so that this search is the same whatever else is asked for.
        self.given = self.design.start(given)
        if problem.searches != 1 and self._may_oscillate(residuals):
            self.design = Design(self._oscillators(), frequencies, variances)
        self.hints = Hints(
            starts.rescaled if starts.scalable and is_likelihood else None,
            functools.partial(neighbours, self.design),
            self.design.is_alias,
            mirror_images=problem.has_prior,
            predicts_gain=problem.spec.is_gaussian,
        )

    def scoring(self, spec: Specification, replicates: float) -> "Strategy":
        """The strategy with Fisher scoring on a model of so many complete replicates, if it can."""

        def information(position: np.ndarray) -> np.ndarray | None:
            steps = np.eye(len(position) + 1, len(position), -1) * self.settings.step
            flats = map(self.coordinates.values, position + steps)
            moved = [self.problem.objective.spec_at(spec, x).anchored_covariance() for x in flats]
            found = spec.solver.information(moved)
            if found is None or not np.isfinite(found).all():
                return None
            return replicates * found / self.settings.step**2

        is_plain = spec.is_gaussian and spec.observes_field and not spec.has_fitted_mean
        if not is_plain or self.problem.has_prior or not 0 < self.problem.size <= _MOST_FOR_SCORING:
            return self
        strategy = copy.copy(self)
        strategy.settings = self.settings._replace(information=information)
        return strategy

    def everywhere(self, *, is_subset: bool = False, is_rough: bool = False) -> Plan:
        """The global search. It `is_rough` if another likelihood will refine its optima."""
        if self.degeneracy:
            position = self.coordinates.position(self.given.values)
            return in_parameters(_give_up(position, self.degeneracy), self.coordinates)
        effort, size = self._effort(SUBSET_ROWS if is_subset else self.rows)
        starts = []
        if effort.searches and self.problem.free:
            starts += [*self.guesses, *self.design.initial(size)]
            if any(each.always for each in self.design.oscillators):
                # This one also takes short steps in a period that only probing has revealed.
                starts.append(self.design.start(self.problem.starts.given, "given"))
        return self._minimise(starts, effort, is_rough or is_subset)

    def after(self, cheap: Minima) -> Plan:
        """A small search from the optima of a cheaper likelihood, and a coarse grid of scales."""
        if self.degeneracy or self.problem.searches == 1:
            return self.everywhere()
        starts = [self.design.start(self.design.named(x), i) for i, x in enumerate(cheap.values)]
        starts += [start._replace(group="grid") for start in self.design.by_scale(coarse=True)]
        searches = 1 + self._is_multimodal
        return self._minimise(starts, Effort(searches, 2 * searches + 1, is_frugal=searches == 1))

    def near(self, cheap: Minima, share: float | None = None, is_rough: bool = False) -> Plan:
        """Local searches from the best optima of a similar likelihood.

        If that weighed a `share` of the data, its curvature is scaled up to precondition them.
        """
        settings, lowest = self._settings(is_rough), cheap.optima[0].point.value

        def search() -> Search[list[Optimum]]:
            state, last = Multistart(self.coordinates, settings, self.hints), -np.inf
            for optimum in cheap.optima:
                # An optimum of the same height as the last is its mirror image.
                if last + SAME_VALUE < optimum.point.value <= lowest + _MARGIN:
                    point, last = (yield optimum.point.position), optimum.point.value
                    if np.isfinite(point.value):
                        basis = _basis(optimum, share)
                        state.optima += [
                            (yield from optimise(point, self.coordinates, settings, basis))
                        ]
            return state.distinct() or [Optimum.failed(point, NO_START)]

        return in_parameters(search(), self.coordinates)

    def _minimise(self, others: list[Start], effort: Effort, is_rough: bool = False) -> Plan:
        starts, settings = [self.given, *others], self._settings(is_rough)
        return minimise(starts, settings, self.coordinates, effort=effort, hints=self.hints)

    def _settings(self, is_rough: bool) -> Settings:
        acceptable = max(self.settings.acceptable, _ROUGH)
        return (
            self.settings._replace(target=_ROUGH / 10, acceptable=acceptable, is_rough=True)
            if is_rough
            else self.settings
        )

    @property
    def needs_subset(self) -> bool:
        """Whether screening on a subset of the sites repays the compilation that it needs."""
        is_costly = self.problem.spec.solver.forms_matrix and self.rows > 2 * SUBSET_ROWS
        return is_costly and self._is_multimodal and self.problem.searches != 1

    @property
    def _is_multimodal(self) -> bool:
        """Whether even plenty of data leave optima far apart: with periods, or several terms."""
        terms = {self.problem.starts.term_of(name) for name in self.design.decays}
        return bool(self.design.oscillators) or len(terms) > 1

    def _effort(self, rows: int) -> tuple[Effort, int]:
        """The effort, and the number of random starts to add to the grid.

        The numbers suffice for the problems of `benchmarks/optima.py`.
        """
        complexity, asked = self.design.complexity, self.problem.searches
        if asked is not None:
            others = asked - 1
            return Effort(others, 4 * others, rounds=min(others // 2, 5)), 12 * others
        if self.problem.size > _MANY_PARAMETERS:
            return Effort(1, 2, is_frugal=True), 0
        is_dense = self.problem.spec.solver.forms_matrix
        is_small = rows <= (2 * SUBSET_ROWS if is_dense else _SMALL_IF_STRUCTURED)
        if complexity > 1 and (rows <= _SMALL or (is_small and self._is_multimodal)):
            return Effort(3, min(6 + 2 * complexity, 20), rounds=5), min(8 * complexity, 64)
        if rows <= _SMALL:
            return Effort(2, 4), 4 * len(self.problem.starts.shapes) + 1
        if self.design.oscillators or (self._is_multimodal and rows <= _LARGE):
            return Effort(2, 6, rounds=1), 0
        return Effort(1, 1 + self.design.has_noise, is_frugal=True), 0

    def _may_oscillate(self, residuals: np.ndarray) -> bool:
        """Whether to probe the covariance, which costs a compilation for each part.

        A kernel with a single length is probed only if the data's spectrum has a peak.
        """
        starts = self.problem.starts
        if self.design.complexity != 1 or not self.design.decays:
            return True
        times = starts.geometry[self.design.decays[0]].points
        if times.shape[1] > 1:
            return False
        # Plenty of data show any peak that matters clearly, so they get a stricter level.
        level = 0.02 if self.rows <= _SMALL else 1e-4
        first = np.argsort(times[:, 0])[:_MOST_TIMES_TESTED]
        return Periodogram(times[first, 0], residuals[:, first]).rise_p_value() < level

    def _oscillators(self) -> list[Oscillator]:
        """Those that probing finds, and the declared ones of which it knows nothing better."""
        probed = self.problem.probed_oscillators
        names = {each.name for each in probed}
        return [each for each in self.design.oscillators if each.name not in names] + probed


def _basis(optimum: Optimum, share: float | None) -> np.ndarray | None:
    if share is None or not (optimum.is_clear and np.isfinite(optimum.covariance).all()):
        return None
    variances, axes = np.linalg.eigh(share * optimum.covariance)
    at_limit = np.eye(len(axes))[:, optimum.at_limit]
    return np.concatenate([axes * np.sqrt(np.maximum(variances, 0)), at_limit], axis=1)


_CONSTANT = (
    "they do not vary round the mean or trend (constant data, or no more values than "
    "coefficients), so the likelihood grows without limit as the variance runs to 0"
)


def _give_up(position: np.ndarray, reason: str) -> Search[list[Optimum]]:
    return [Optimum.failed((yield position), f"the data are degenerate: {reason}")]
