"""Maximum likelihood, for one data set or for many of one shape."""

import dataclasses
import functools
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxcov.core.inputs import as_count, as_numbers, is_traced
from jaxcov.core.names import ByName
from jaxcov.inference.mle.problem import Objective, Problem, evaluate, unpack
from jaxcov.inference.mle.result import Fit, failed_fit, summarise
from jaxcov.inference.optimise.minimise import Evaluation, Minima, Plan, run, run_together
from jaxcov.inference.report import format_table, progress_bar
from jaxcov.numerics.sharding import as_mesh, map_sharded
from jaxcov.numerics.xla.batches import safe_vmap
from jaxcov.numerics.xla.compilation import quick_jit
from jaxcov.processes.inputs import Observations, observe, with_solver
from jaxcov.processes.process import Process, spec_of
from jaxcov.processes.specification import Specification
from jaxcov.solvers.dense import Dense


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
    spec, data = observe_some(spec_of(gp), y)
    values = in_best_precision(data.values)
    fixed = list(fixed) if isinstance(fixed, Iterator) else fixed
    problem = Problem(spec, data.gaps, fixed, bounds, method, max_iterations)
    shaped = values.reshape(data.batch_shape + gp.event_shape)
    with progress_bar(progress, desc="fit", unit=" evaluations") as bar:
        result = summarise(gp, shaped, problem, _solve(problem, values, bar))
        spec = spec_of(result.model)
        better = spec.solver.adapted(spec.covariance) if np.isfinite(result.aic) else None
        if better is None:
            return result
        problem = Problem(
            with_solver(spec, better), data.gaps, fixed, bounds, method, max_iterations
        )
        found = _solve(problem, values, bar, from_given=True)
        found = found._replace(evaluations=found.evaluations + result.evaluations)
        return summarise(gp, shaped, problem, found)


def check_concrete(caller: str, gp: Process, y: Any) -> None:
    """Refuse what is not a process, and calls from inside a JAX transformation."""
    if not isinstance(gp, Process):
        raise TypeError(f"gp must be a process such as GaussianProcess(kernel, X), got {gp!r}.")
    if is_traced((gp, y)):
        raise TypeError(
            f"{caller} steers its search from Python, so it cannot run under jit, vmap or grad; "
            "use fit_many for a batch, or differentiate gp.log_prob in a loop of your own."
        )


def observe_some(spec: Specification, y: Any) -> tuple[Specification, Observations]:
    """Check concrete data, of which something must have been observed."""
    values = as_numbers("y", y, allow_complex=True)
    if values.size and np.isnan(values).all():
        raise ValueError("y holds no observed value: every entry is NaN.")
    return observe(spec, values)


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


def _solve(problem: Problem, values: np.ndarray, bar: Any, from_given: bool = False) -> Minima:
    """Search, by way of the solver's cheap pilot if it has one and that finds a clear optimum."""
    spec, spent = problem.spec, 0

    def carry_out(spec: Specification, plan: Plan) -> Minima:
        nonlocal spent
        # Moved to the device once. Arrays that a solver has already placed stay where they are.
        arguments, best = jax.tree.map(jnp.asarray, (spec, values)), np.inf

        def objective(flat: np.ndarray) -> Evaluation:
            nonlocal best
            result = unpack(evaluate(problem.objective, *arguments, flat))
            best = min(best, result.value)
            bar.set_postfix_str(f"log-likelihood {-best:.4f}", refresh=False)
            bar.update()
            return result

        found = run(plan, objective)
        spent += found.evaluations
        return found._replace(evaluations=spent)

    def is_clear(found: Minima) -> bool:
        return found.optima[0].is_clear and bool(np.isfinite(found.optima[0].covariance).all())

    if problem.free and (pilot := spec.solver.pilot()):
        solver, share = pilot
        cheap = eqx.tree_at(lambda spec: spec.solver, spec, solver)
        found = carry_out(cheap, problem.plan(values, from_given=from_given))
        if is_clear(found):
            flat = found.coordinates.values(found.optima[0].point.position)
            fitted = problem.objective.spec_at(spec, flat)
            if not from_given and spec.solver.adapted(fitted.covariance) is not None:
                return found  # `fit` is about to start again from here with that solver.
            found = carry_out(spec, problem.plan_from_pilot(values, found, share))
            if is_clear(found):
                return found
    return carry_out(spec, problem.plan(values, from_given=from_given))


# Series evaluated together on one device: enough to spread the cost of a call, and few enough
# that little is spent on padding while the last slow searches finish.
_MOST_SERIES = 32
# Numbers in the data, or for a dense solver the matrices, of one device's batch: 32 MB in float64.
_BATCH_ENTRIES = 2**22


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fits(Sequence[Fit]):
    """The result of `fit_many`: a sequence of `Fit`s, whose attributes it also gives stacked."""

    _fits: tuple[Fit, ...]

    def __len__(self) -> int:
        return len(self._fits)

    def __getitem__(self, index: Any) -> Any:
        return Fits(self._fits[index]) if isinstance(index, slice) else self._fits[index]

    @property
    def params(self) -> ByName:
        """Each parameter, with a leading axis of series. A series that cannot be used has NaN."""
        return jax.tree.map(lambda *values: np.stack(values), *(fit.params for fit in self))

    @property
    def stderr(self) -> ByName:
        """The standard errors, likewise."""
        return jax.tree.map(lambda *values: np.stack(values), *(fit.stderr for fit in self))

    @property
    def log_likelihood(self) -> np.ndarray:
        """Each maximum."""
        return np.array([fit.log_likelihood for fit in self])

    @property
    def aic(self) -> np.ndarray:
        """Each fit's AIC."""
        return np.array([fit.aic for fit in self])

    @property
    def converged(self) -> np.ndarray:
        """Whether each fit converged."""
        return np.array([fit.converged for fit in self], bool)

    @property
    def message(self) -> list[str]:
        """What happened to each."""
        return [fit.message for fit in self]

    def __repr__(self) -> str:
        good = self.converged
        title = f"{len(self)} fits, of which {good.sum()} converged"
        if not good.any():
            return title
        rows = [
            (name, *(f"{q:.6g}" for q in np.percentile(values[good], [25, 50, 75])))
            for name, values in self.params.items()
            if values.ndim == 1
        ]
        return f"{title}\n{format_table([('parameter', '25%', 'median', '75%'), *rows])}"


def fit_many(
    gp: Process,
    ys: Any,
    fixed: Iterable[str] | str = (),
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    method: str = "ml",
    *,
    max_iterations: int = 500,
    progress: bool | None = None,
    mesh: Mesh | None = None,
    batch_size: int | None = None,
) -> Fits:
    """Fit `gp` to each of `ys` separately, through one compiled, vectorised likelihood.

    Each series gets the search and the status that `fit` would give it. One that cannot be used,
    such as one holding an infinity, is marked as not converged and spoils no other.

    Args:
        gp: The process.
        ys: The series, along the first axis.
        fixed: As for `fit`.
        bounds: As for `fit`.
        method: As for `fit`.
        max_iterations: As for `fit`.
        progress: As for `fit`.
        mesh: Devices over which to spread each batch.
        batch_size: How many series to evaluate together; by default up to 32 a device.
    """
    check_concrete("fit_many", gp, ys)
    ys, event = np.asarray(as_numbers("ys", ys, allow_complex=True)), gp.event_shape
    if ys.ndim <= len(event) or ys.shape[-len(event) :] != event or ys.size == 0:
        raise ValueError(f"ys must have shape (series, *{event}), got {ys.shape}.")
    mesh, fixed = as_mesh(mesh), list(fixed) if isinstance(fixed, Iterator) else fixed
    batch_size = None if batch_size is None else as_count("batch_size", batch_size)
    pose = functools.partial(
        Problem, fixed=fixed, bounds=bounds, method=method, max_iterations=max_iterations
    )
    complete = pose(spec_of(gp), "none")
    fits: dict[int, Fit] = {}
    # Series with gaps may need a slower solver, which the others should not pay for.
    groups: dict[str, list[int]] = {}
    for index, y in enumerate(ys):
        try:
            groups.setdefault(observe_some(spec_of(gp), y)[1].gaps, []).append(index)
        except ValueError as error:
            fits[index] = failed_fit(gp, y, complete, str(error))
    with progress_bar(progress, desc="fit_many", unit=" series", total=len(ys) - len(fits)) as bar:
        for gaps, members in groups.items():
            spec, data = observe(spec_of(gp), ys[members])
            problem = complete if gaps == "none" else pose(spec, gaps)
            values = in_best_precision(data.values).reshape(len(members), -1, spec.covariance.size)
            width = min(batch_size or _batch_size(spec, values[0].size, mesh), len(members))
            for index, found in _solve_many(problem, values, width, mesh):
                y = values[index].reshape(ys.shape[1:])
                fits[members[index]] = summarise(gp, y, problem, found)
                bar.update()
    return Fits(tuple(fits[index] for index in range(len(ys))))


def _batch_size(spec: Specification, values: int, mesh: Mesh | None) -> int:
    entries = values + (spec.covariance.size**2 if isinstance(spec.solver, Dense) else 0)
    return min(max(_BATCH_ENTRIES // entries, 1), _MOST_SERIES) * (mesh.size if mesh else 1)


def _solve_many(
    problem: Problem, values: np.ndarray, width: int, mesh: Mesh | None
) -> Iterator[tuple[int, Minima]]:
    """Search on each series, `width` of them at a time."""
    spec = jax.tree.map(jnp.asarray, problem.spec) if mesh is None else problem.spec

    def objective(indices: list[int], rows: np.ndarray) -> Iterator[Evaluation]:
        results = _evaluate_each(problem.objective, mesh, spec, (values[indices], rows))
        return map(unpack, np.asarray(results))

    return run_together(map(problem.plan, values), objective, width)


@functools.partial(quick_jit, static_argnums=(0, 1))
def _evaluate_each(
    objective: Objective, mesh: Mesh | None, spec: Specification, rows: tuple[Array, Array]
) -> Array:
    def each(rows: tuple[Array, Array], spec: Specification) -> Array:
        vmap = jax.vmap if mesh is None else safe_vmap
        return vmap(functools.partial(Objective.__call__, objective, spec))(*rows)

    return map_sharded(each, rows, mesh, spec)
