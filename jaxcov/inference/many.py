"""Maximum likelihood for many series of one shape."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxcov.core.inputs import as_count, as_numbers
from jaxcov.core.names import ByName
from jaxcov.inference.mle import check_concrete, in_best_precision, observe_some
from jaxcov.inference.problem import Objective, Outcome, Problem
from jaxcov.inference.report import format_table, progress_bar
from jaxcov.inference.result import Fit, failed_fit, summarise
from jaxcov.numerics.sharding import as_mesh, map_sharded
from jaxcov.numerics.xla.batches import safe_vmap
from jaxcov.numerics.xla.compilation import quick_jit
from jaxcov.processes.inputs import observe
from jaxcov.processes.model import Model
from jaxcov.processes.process import Process
from jaxcov.solvers.dense import Dense

# Series evaluated together on one device: enough to spread the cost of a call, and few enough
# that the last slow searches do not drag a large, idle batch along.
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
    complete = pose(gp._model, "none")
    fits: dict[int, Fit] = {}
    # Series with gaps may need a slower solver, which the others should not pay for.
    groups: dict[str, list[int]] = {}
    for index, y in enumerate(ys):
        try:
            groups.setdefault(observe_some(gp._model, y)[1].gaps, []).append(index)
        except ValueError as error:
            fits[index] = failed_fit(gp, y, complete, str(error))
    with progress_bar(progress, desc="fit_many", unit=" series", total=len(ys) - len(fits)) as bar:
        for gaps, members in groups.items():
            model, data = observe(gp._model, ys[members])
            problem = complete if gaps == "none" else pose(model, gaps)
            values = in_best_precision(data.values).reshape(len(members), -1, model.covariance.size)
            width = min(batch_size or _batch_size(model, values[0].size, mesh), len(members))
            for index, outcome in _run(problem, values, width, mesh):
                y = values[index].reshape(ys.shape[1:])
                fits[members[index]] = summarise(gp, y, problem, outcome)
                bar.update()
    return Fits(tuple(fits[index] for index in range(len(ys))))


def _batch_size(model: Model, values: int, mesh: Mesh | None) -> int:
    entries = values + (model.covariance.size**2 if isinstance(model.solver, Dense) else 0)
    return min(max(_BATCH_ENTRIES // entries, 1), _MOST_SERIES) * (mesh.size if mesh else 1)


def _run(
    problem: Problem, values: np.ndarray, width: int, mesh: Mesh | None
) -> Iterator[tuple[int, Outcome]]:
    """Keep `width` searches going, and start the next as each ends."""
    model = jax.tree.map(jnp.asarray, problem.model) if mesh is None else problem.model
    plans = ((index, problem.plan(series)) for index, series in enumerate(values))
    waiting = ((index, plan, next(plan)) for index, plan in plans)
    active = list(itertools.islice(waiting, width))
    while active:
        padded = active + active[-1:] * (width - len(active))
        rows = values[[index for index, _, _ in padded]], np.stack([flat for _, _, flat in padded])
        with np.errstate(over="ignore"), jax.debug_nans(False):  # Trial points may be invalid.
            results = np.asarray(_evaluate_each(problem.objective, mesh, model, rows))
        going = []
        for (index, plan, _), result in zip(active, results, strict=False):
            try:
                going.append((index, plan, plan.send(result)))
            except StopIteration as stop:
                yield index, stop.value
        active = going + list(itertools.islice(waiting, width - len(going)))


@functools.partial(quick_jit, static_argnums=(0, 1))
def _evaluate_each(
    objective: Objective, mesh: Mesh | None, model: Model, rows: tuple[Array, Array]
) -> Array:
    def each(rows: tuple[Array, Array], model: Model) -> Array:
        vmap = jax.vmap if mesh is None else safe_vmap
        return vmap(functools.partial(Objective.__call__, objective, model))(*rows)

    return map_sharded(each, rows, mesh, model)
