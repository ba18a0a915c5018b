"""Maximum likelihood, for one data set or for many."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, cast

import jax
import numpy as np
from jax.sharding import Mesh

from jaxcov.core.inputs import as_count, as_numbers, is_traced
from jaxcov.core.messages import brief, warn
from jaxcov.core.names import ByName
from jaxcov.core.parameters import named_parameters
from jaxcov.core.promotion import standard_promotion
from jaxcov.inference.mle.approximation import warn_of_approximation
from jaxcov.inference.mle.batches import (
    Task,
    default_batch_size,
    interleaved,
    solve_pausing,
    solve_together,
)
from jaxcov.inference.mle.problem import Problem
from jaxcov.inference.mle.result import Fit, failed_fit, summarise
from jaxcov.inference.mle.search import Stage, solve
from jaxcov.inference.optimise.minimise import Evaluation
from jaxcov.inference.report import format_table, progress_bar
from jaxcov.numerics.sharding import as_mesh
from jaxcov.numerics.xla.threads import blas_threads_for
from jaxcov.processes.inputs import Observations, observe, warn_of_offset
from jaxcov.processes.padding import common_sizes
from jaxcov.processes.process import Process, spec_of
from jaxcov.processes.specification import Specification


@standard_promotion
def fit(
    gp: Process,
    y: Any,
    fixed: Iterable[str] | str = (),
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    method: str = "ml",
    *,
    max_iterations: int = 500,
    progress: bool | None = None,
    starts: str | int = "auto",
) -> Fit:
    """Maximise the likelihood of `y` over the parameters of `gp`, by L-BFGS with exact gradients.

    The search is global. It starts from the values in `gp` and from others that span the scales,
    noise levels and periods of the data, so defaults do in any units. Of the variances in a product
    of kernels only one is fitted.

    Args:
        gp: The process. It is not changed.
        y: The data. Leading axes hold independent replicates; NaN is "not observed".
        fixed: The names of parameters that keep their values.
        bounds: `(lower, upper)` by name, with None for an open side.
        method: `"ml"`, or `"reml"` to integrate out the trend's coefficients.
        max_iterations: The most L-BFGS iterations from one start.
        progress: Whether to show a progress bar. By default it appears after five seconds.
        starts: `"auto"` suits the effort to the model and the size of the data. `"given"` is one
            local search from the values in `gp`. A number asks for that many searches, that one
            included; from 3 on, variations of the best optimum are tried as well.

    >>> import jaxcov as jc
    >>> y = jc.datasets.irish_wind_anomalies("RPT")[:200]
    >>> result = fit(jc.GaussianProcess(jc.kernels.Exponential(), jc.Grid(200)), y)
    >>> result.message, list(result.params)
    ('Converged.', ['kernel.variance', 'kernel.lengthscale'])
    """
    check_concrete("fit", gp, y)
    spec, data = observe_some(spec_of(gp), y)
    values = in_best_precision(data.values)
    problem = Problem.of(spec, data.gaps, fixed, bounds, method, max_iterations, starts)
    with progress_bar(progress, desc="fit", unit=" evaluations") as bar:
        highest: dict[str, float] = {}

        def show(stage: Stage, flat: np.ndarray, result: Evaluation) -> Evaluation:
            highest[stage.label] = max(highest.get(stage.label, -np.inf), -result.value)
            bar.set_postfix_str(f"{stage.label} {highest[stage.label]:.4f}", refresh=False)
            bar.update()
            return result

        solution = solve(problem, values, show)
    result = summarise(gp, values.reshape(data.batch_shape + gp.event_shape), problem, solution)
    warn_of_approximation([result.approximation_error])
    return result


def check_concrete(caller: str, gp: Process, y: Any) -> None:
    """Refuse what is not a process, and calls from inside a JAX transformation."""
    if not isinstance(gp, Process):
        raise TypeError(
            f"gp must be a process such as GaussianProcess(kernel, X), got {brief(gp)}."
        )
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
    spec, data = observe(spec, values)
    warn_of_offset(spec, np.asarray(data.values))
    return spec, data


def in_best_precision(values: Any) -> np.ndarray:
    """The data in float64 if JAX allows it; else in float32, with a warning the first time."""
    dtype = jax.dtypes.canonicalize_dtype(np.promote_types(values.dtype, float))
    if np.finfo(dtype).bits < 64:
        _warn_of_float32()
    return np.asarray(values, dtype)


@functools.cache
def _warn_of_float32() -> None:
    warn(
        "Fitting in float32, where estimates have few digits and smooth kernels turn singular. "
        'For float64, call jax.config.update("jax_enable_x64", True) at start-up. A TPU '
        "has float32 only.",
    )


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

    def intervals(self, level: float = 0.95) -> ByName:
        """The confidence intervals of `Fit.intervals`, likewise."""
        return jax.tree.map(lambda *ends: np.stack(ends), *(fit.intervals(level) for fit in self))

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


@standard_promotion
def fit_many(
    gp: Process | Sequence[Process],
    ys: Any,
    fixed: Iterable[str] | str = (),
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    method: str = "ml",
    *,
    max_iterations: int = 500,
    progress: bool | None = None,
    mesh: Mesh | None = None,
    batch_size: int | None = None,
    starts: str | int = "auto",
) -> Fits:
    """Fit `gp` to each of `ys` separately, with as few compilations as possible.

    Each series gets the search and the status that `fit` would give it. One that cannot be used,
    such as one holding an infinity, is marked as not converged and spoils no other.

    Args:
        gp: One process for all the series, whose likelihoods are then vectorised. Or a list with
            a process for each, which may differ in their sites, lengths and known values.
        ys: The series, along the first axis or in a list.
        fixed: As for `fit`.
        bounds: As for `fit`.
        method: As for `fit`.
        max_iterations: As for `fit`.
        progress: As for `fit`.
        mesh: Devices over which to spread each batch. It needs one process for all the series.
        batch_size: How many series of one process to evaluate together; by default up to 32 a
            device.
        starts: As for `fit`.
    """
    mesh, fixed = as_mesh(mesh), list(fixed) if isinstance(fixed, Iterator) else fixed
    batch_size = None if batch_size is None else as_count("batch_size", batch_size)
    pose = functools.partial(
        Problem.of,
        fixed=fixed,
        bounds=bounds,
        method=method,
        max_iterations=max_iterations,
        starts=starts,
    )
    if isinstance(gp, list | tuple):
        series = _one_for_each(gp, ys, mesh)
        results = _fit_in_turn(gp, series, pose)
    else:
        series = _stacked(cast(Process, gp), ys)
        results = _fit_together(cast(Process, gp), series, pose, batch_size, mesh)
    fits: dict[int, Fit] = {}
    with progress_bar(progress, desc="fit_many", unit=" series", total=len(series)) as bar:
        for index, result in results:
            fits[index] = result
            bar.update()
    warn_of_approximation([fit.approximation_error for fit in fits.values()])
    return Fits(tuple(fits[index] for index in range(len(series))))


_Pose = Callable[[Specification, str], Problem]


def _stacked(gp: Process, ys: Any) -> Any:
    """The checked series of one process."""
    check_concrete("fit_many", gp, ys)
    if isinstance(ys, list | tuple) and len({np.shape(y) for y in ys}) > 1:
        raise ValueError(
            f"ys holds series of different shapes, but gp has the shape {gp.event_shape}; pass a "
            "list of processes, one for each series."
        )
    ys, event = np.asarray(as_numbers("ys", ys, allow_complex=True)), gp.event_shape
    if ys.ndim <= len(event) or ys.shape[-len(event) :] != event or ys.size == 0:
        raise ValueError(f"ys must have shape (series, *{event}), got {ys.shape}.")
    return ys


def _fit_together(
    gp: Process, ys: np.ndarray, pose: _Pose, batch_size: int | None, mesh: Mesh | None
) -> Iterator[tuple[int, Fit]]:
    complete = pose(spec_of(gp), "none")
    # Series with gaps may need a slower solver, which the others should not pay for.
    groups: dict[str, list[int]] = {}
    for index, y in enumerate(ys):
        try:
            groups.setdefault(observe_some(spec_of(gp), y)[1].gaps, []).append(index)
        except ValueError as error:
            yield index, failed_fit(gp, y, complete, str(error))
    for gaps, members in groups.items():
        spec, data = observe(spec_of(gp), ys[members])
        problem = complete if gaps == "none" else pose(spec, gaps)
        values = in_best_precision(data.values).reshape(len(members), -1, spec.covariance.size)
        width = min(batch_size or default_batch_size(spec, values[0].size, mesh), len(members))
        with blas_threads_for(spec.field_size):
            for index, solution in solve_together(problem, values, width, mesh):
                y = values[index].reshape(ys.shape[1:])
                yield members[index], summarise(gp, y, problem, solution)


def _one_for_each(gps: Sequence[Process], ys: Any, mesh: Mesh | None) -> Any:
    """The checked series of processes that have the same parameters."""
    if mesh is not None:
        raise ValueError("mesh needs one process for all the series, but gp is a list; omit mesh.")
    ys = list(ys) if isinstance(ys, Iterable) else [ys]
    if not gps or len(ys) != len(gps):
        raise ValueError(
            f"gp holds {len(gps)} processes and ys holds {len(ys)} series; give one or more of "
            "each, and as many of one as of the other."
        )

    def shapes(gp: Process) -> dict[str, tuple[int, ...]]:
        return {name: np.shape(p.value) for name, p in named_parameters(spec_of(gp)).items()}

    series = []
    for index, (gp, y) in enumerate(zip(gps, ys, strict=True)):
        check_concrete("fit_many", gp, y)
        if shapes(gp) != shapes(gps[0]):
            raise ValueError(
                f"gp[{index}] has the parameters {shapes(gp)}, but gp[0] has {shapes(gps[0])}; "
                "give every series the same model, or call fit for each."
            )
        series.append(as_numbers(f"ys[{index}]", y, allow_complex=True))
        if series[-1].shape[-len(gp.event_shape) :] != gp.event_shape:
            raise ValueError(
                f"ys[{index}] has shape {series[-1].shape}, but gp[{index}] has shape "
                f"{gp.event_shape}; give the series in the order of their processes."
            )
    return series


def _fit_in_turn(gps: Sequence[Process], ys: Any, pose: _Pose) -> Iterator[tuple[int, Fit]]:
    def task(gp: Process, y: np.ndarray, size: int | None) -> Task[Fit]:
        try:
            spec, data = observe_some(spec_of(gp), y)
        except ValueError as error:
            return failed_fit(gp, y, pose(spec_of(gp), "none"), str(error))
        problem, values = pose(spec, data.gaps), in_best_precision(data.values)
        size = None if spec.solver.forms_matrix else size  # Gaps may have changed the solver.
        solution = yield from solve_pausing(problem, values, size)
        return summarise(gp, values.reshape(y.shape), problem, solution)

    specs = [spec_of(gp) for gp in gps]
    with blas_threads_for(max(spec.field_size for spec in specs)):
        yield from interleaved(map(task, gps, ys, common_sizes(specs)))
