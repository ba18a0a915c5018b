"""The stages of a search on one data set, which `fit`, `fit_many` and the posterior share.

Small data need one stage. On large data the global search runs on a cheaper likelihood, a solver's
pilot or a subset of the sites, and only its best optima are followed on the real one. A solver that
can adapt itself to the fitted covariance adds a stage each time that it does.
"""

from collections.abc import Callable, Generator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcov.core.transforms import flatten, unflatten
from jaxcov.inference.mle.problem import Objective, Problem, compiled, unpack
from jaxcov.inference.mle.strategy import Strategy
from jaxcov.inference.mle.surrogates import pilot_of
from jaxcov.inference.optimise.lbfgs import drive
from jaxcov.inference.optimise.minimise import Evaluation, Minima, Plan, run
from jaxcov.inference.optimise.optimum import Settings
from jaxcov.numerics.xla.threads import blas_threads_for
from jaxcov.processes.inputs import with_solver
from jaxcov.processes.specification import Specification


class Stage(NamedTuple):
    """A plan, and the likelihood on which to carry it out."""

    plan: Plan
    spec: Specification
    values: np.ndarray
    label: str = "log-likelihood"
    """What a progress bar calls the objective."""


class Solution(NamedTuple):
    """The end of the search on one data set."""

    spec: Specification
    """The model, with the solver of the last stage."""
    found: Minima


Stages = Generator[Stage, Minima, Solution]


def stages(problem: Problem, values: np.ndarray, guesses: Sequence[np.ndarray] = ()) -> Stages:
    """Yields each stage for flattened replicates, and is sent its result."""
    spent = 0

    def stage(*arguments: Any) -> Generator[Stage, Minima, Minima]:
        nonlocal spent
        found = yield Stage(*arguments)
        spent += found.evaluations
        return found._replace(evaluations=spent)

    def adapted(spec: Specification, found: Minima) -> Specification | None:
        fitted = problem.objective.spec_at(spec, found.values[0])
        is_usable = np.isfinite(found.optima[0].point.value)
        solver = fitted.solver.adapted(fitted.covariance) if is_usable else None
        return None if solver is None else with_solver(fitted, solver)

    settings = Settings.of(values.dtype, int(np.sum(~np.isnan(values))), problem.iterations)
    given, tuned = problem.starts.given, problem.for_data(values)
    spread, degeneracy = tuned.starts.spread(values), problem.spec.degeneracy(values)
    strategy = Strategy(tuned, given, *spread, settings, guesses, degeneracy=degeneracy)
    spec, seen = problem.spec, ~np.isnan(values)

    def on(spec: Specification) -> Strategy:
        return strategy.scoring(spec, seen.sum() / seen.any(axis=0).sum()) if pilot else strategy

    if pilot := None if strategy.degeneracy else problem.pilot:
        found = yield from stage(
            on(pilot.spec).everywhere(is_rough=True), pilot.spec, values, _PILOT
        )
    elif strategy.needs_subset:
        cheap = problem.subset.spec, values[:, problem.subset.rows], _SUBSET
        found = yield from stage(strategy.everywhere(is_subset=True), *cheap)
        found = yield from stage(strategy.after(found), spec, values)
    else:
        found = yield from stage(strategy.everywhere(), spec, values)
    for _ in range(problem.adaptations):
        if (better := adapted(spec, found)) is None:
            break
        spec, pilot = better, pilot_of(better)
        cheapest = (pilot.spec, values, _PILOT) if pilot else (spec, values)
        found = yield from stage(on(cheapest[0]).near(found, is_rough=bool(pilot)), *cheapest)
    if pilot and (pilot.share == 1 or _is_clear(found)):
        refined = yield from stage(on(spec).near(found, pilot.share), spec, values)
        found = _trusted(problem, values, found, refined)
    elif pilot:  # The pilot may have too few data to determine a parameter.
        found = yield from stage(on(spec).after(found), spec, values)
    return Solution(spec, found)


_PILOT, _SUBSET = "log-likelihood of a pilot", "log-likelihood of a subset"


def _trusted(problem: Problem, values: np.ndarray, rough: Minima, found: Minima) -> Minima:
    """The optima without those that have a caveat, if the pilot's best led to one that has none."""

    def is_sound(flat: np.ndarray) -> bool:
        return not problem.objective.spec_at(problem.spec, flat).caveat(values)

    sound = [one for one, flat in zip(found.optima, found.values, strict=True) if is_sound(flat)]
    # A refinement of the pilot's best is about as high as that, or higher.
    is_reached = sound and sound[0].point.value < rough.optima[0].point.value + 1
    return found._replace(optima=sound) if is_reached and is_sound(rough.values[0]) else found


def _is_clear(found: Minima) -> bool:
    return found.optima[0].is_clear and bool(np.isfinite(found.optima[0].covariance).all())


def solve(
    problem: Problem,
    values: np.ndarray,
    adjust: Callable[[Stage, np.ndarray, Evaluation], Evaluation],
    guesses: Sequence[np.ndarray] = (),
) -> Solution:
    """Go through the stages. `adjust` sees every evaluation, and may add a term to it."""

    def carry_out(stage: Stage) -> Minima:
        at = compiled(problem, stage.spec, stage.values)
        with blas_threads_for(stage.spec.field_size):
            return run(stage.plan, lambda flat: adjust(stage, flat, unpack(at(flat))))

    return drive(stages(problem, values, guesses), carry_out)


class PenalisedMode(NamedTuple):
    """A local maximum of the log-likelihood plus a log-prior."""

    params: dict[str, np.ndarray]
    log_density: float


def find_modes(
    objective: Objective,
    spec: Specification,
    values: np.ndarray,
    log_prior: Callable[[np.ndarray], tuple[Any, Any]],
    *,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    guesses: Sequence[Mapping[str, Any]] = (),
    starts: str | int = "auto",
    max_iterations: int = 100,
) -> list[PenalisedMode]:
    """The global search of `fit` with a log-prior added: all the modes found, highest first.

    Mirror images, as from swapping two like terms, count as modes of their own, but not all of them
    need be found. The list is empty if the density is zero at every start. A solver's pilot is used
    for screening, but the solver is never adapted, so the densities are those of `spec`.

    Args:
        objective: Names the free parameters, in the model's order. Its compilation is shared.
        spec: The model. Its values are the start that always gets a search.
        values: The flattened replicates.
        log_prior: Gives the value and the gradient at flat parameters, in the order of
            `objective.shapes`; outside the support, anything that is not finite. For the modes in
            other coordinates, include the logarithm of their Jacobian.
        bounds: The `(lower, upper)` of each prior that has a narrower support than its parameter's
            range, with infinities for open sides. Starts are moved inside, and searches stay there.
        guesses: More starts by name, such as the priors' means. Those with NaN are ignored.
        starts: As for `fit`.
        max_iterations: As for `fit`.
    """
    shapes = dict(objective.shapes)
    problem = Problem(spec, objective, dict(bounds or {}), max_iterations, starts, has_prior=True)

    def add_prior(stage: Stage, flat: np.ndarray, result: Evaluation) -> Evaluation:
        value, slope = log_prior(flat)
        return result._replace(
            value=result.value - float(value), gradient=result.gradient - np.asarray(slope)
        )

    extra = [flatten(shapes, guess) for guess in guesses]
    found = solve(problem, values, add_prior, [x for x in extra if np.isfinite(x).all()]).found
    return [
        PenalisedMode(unflatten(shapes, flat), -optimum.point.value)
        for flat, optimum in zip(found.values, found.optima, strict=True)
        if np.isfinite(optimum.point.value)
    ]
