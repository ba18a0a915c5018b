"""Maximum likelihood."""

import functools
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxcov.core.inputs import as_numbers, is_traced
from jaxcov.inference.lbfgs import drive
from jaxcov.inference.problem import Outcome, Plan, Problem, evaluate
from jaxcov.inference.report import progress_bar
from jaxcov.inference.result import Fit, summarise
from jaxcov.processes.inputs import Observations, observe, with_solver
from jaxcov.processes.model import Model
from jaxcov.processes.process import Process


def fit(
    gp: Process,
    y: Any,
    fixed: Iterable[str] | str = (),
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    method: str = "ml",
    *,
    max_iterations: int = 500,
    progress: bool | None = None,
) -> Fit:
    """Maximise the likelihood of `y` over the parameters of `gp`, by L-BFGS with exact gradients.

    The values in `gp` compete with starts scaled to the data, so defaults do in any units. Of the
    variances in a product of kernels only one is fitted.

    Args:
        gp: The process. It is not changed.
        y: The data. Leading axes hold independent replicates; NaN is "not observed".
        fixed: The names of parameters that keep their values.
        bounds: `(lower, upper)` by name, with None for an open side.
        method: `"ml"`, or `"reml"` to integrate out the trend's coefficients.
        max_iterations: The most L-BFGS iterations from one start.
        progress: Whether to show a progress bar. By default it appears after five seconds.

    >>> import jaxcov as jc
    >>> y = jc.datasets.irish_wind_anomalies("RPT")[:200]
    >>> result = fit(jc.GaussianProcess(jc.kernels.Exponential(), jc.Grid(200)), y)
    >>> result.message, list(result.params)
    ('Converged.', ['kernel.variance', 'kernel.lengthscale'])
    """
    check_concrete("fit", gp, y)
    model, data = observe_some(gp._model, y)
    values = in_best_precision(data.values)
    fixed = list(fixed) if isinstance(fixed, Iterator) else fixed
    problem = Problem(model, data.gaps, fixed, bounds, method, max_iterations)
    shaped = values.reshape(data.batch_shape + gp.event_shape)
    with progress_bar(progress, desc="fit", unit=" evaluations") as bar:
        result = summarise(gp, shaped, problem, _solve(problem, values, bar))
        model = result.model._model
        better = model.solver.adapted(model.covariance) if np.isfinite(result.aic) else None
        if better is None:
            return result
        problem = Problem(
            with_solver(model, better), data.gaps, fixed, bounds, method, max_iterations
        )
        outcome = _solve(problem, values, bar, from_given=True)
        outcome = outcome._replace(evaluations=outcome.evaluations + result.evaluations)
        return summarise(gp, shaped, problem, outcome)


def check_concrete(caller: str, gp: Process, y: Any) -> None:
    """Refuse what is not a process, and calls from inside a JAX transformation."""
    if not isinstance(gp, Process):
        raise TypeError(f"gp must be a process such as GaussianProcess(kernel, X), got {gp!r}.")
    if is_traced((gp, y)):
        raise TypeError(
            f"{caller} steers its search from Python, so it cannot run under jit, vmap or grad; "
            "use fit_many for a batch, or differentiate gp.log_prob in a loop of your own."
        )


def observe_some(model: Model, y: Any) -> tuple[Model, Observations]:
    """Check concrete data, of which something must have been observed."""
    values = as_numbers("y", y, allow_complex=True)
    if values.size and np.isnan(values).all():
        raise ValueError("y holds no observed value: every entry is NaN.")
    return observe(model, values)


def in_best_precision(values: Any) -> np.ndarray:
    """The data in float64 if JAX allows it; else in float32, with a warning the first time."""
    dtype = jax.dtypes.canonicalize_dtype(np.promote_types(values.dtype, float))
    if np.finfo(dtype).bits < 64:
        _warn_of_float32()
    return np.asarray(values, dtype)


@functools.cache
def _warn_of_float32() -> None:
    warnings.warn(
        "Fitting in float32, where estimates have few digits and smooth kernels turn singular. "
        'For float64, call jax.config.update("jax_enable_x64", True) at start-up.',
        stacklevel=4,
    )


def _solve(problem: Problem, values: np.ndarray, bar: Any, from_given: bool = False) -> Outcome:
    """Search, by way of the solver's cheap pilot if it has one and that finds a clear optimum."""
    model, spent = problem.model, 0

    def run(model: Model, plan: Plan) -> Outcome:
        nonlocal spent
        outcome = _run(problem, model, plan, values, bar)
        spent += outcome.evaluations
        return outcome._replace(evaluations=spent)

    def is_clear(outcome: Outcome) -> bool:
        optimum = outcome.optimum
        return not (optimum.failure or optimum.flat) and bool(np.isfinite(optimum.covariance).all())

    if problem.free and (pilot := model.solver.pilot()):
        cheap = eqx.tree_at(lambda model: model.solver, model, pilot[0])
        outcome = run(cheap, problem.plan(values, from_given=from_given))
        if is_clear(outcome):
            flat = outcome.coordinates.values(outcome.optimum.point.position)[0]
            fitted = problem.objective.model_at(model, flat)
            if not from_given and model.solver.adapted(fitted.covariance) is not None:
                return outcome  # `fit` is about to start again from here with that solver.
            outcome = run(model, problem.plan_from_pilot(values, outcome, pilot[1]))
            if is_clear(outcome):
                return outcome
    return run(model, problem.plan(values, from_given=from_given))


def _run(problem: Problem, model: Model, plan: Plan, values: np.ndarray, bar: Any) -> Outcome:
    # Moved to the device once. Arrays that a solver has already placed stay where they are.
    model, on_device = jax.tree.map(jax.numpy.asarray, (model, values))
    best = np.inf

    def probe(flat: np.ndarray) -> np.ndarray:
        nonlocal best
        with np.errstate(over="ignore"), jax.debug_nans(False):  # Trial points may be invalid.
            result = np.asarray(evaluate(problem.objective, model, on_device, flat))
        best = min(best, result[0])
        bar.set_postfix_str(f"log-likelihood {-best:.4f}", refresh=False)
        bar.update()
        return result

    return drive(plan, probe)
