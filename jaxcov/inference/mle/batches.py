"""Searching for many series at once: vectorised if they share a process, or else interleaved."""

import collections
import functools
import itertools
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxcov.inference.mle.problem import Objective, Problem, compiled, unpack
from jaxcov.inference.mle.search import Solution, Stage, stages
from jaxcov.inference.optimise.minimise import Evaluation, Minima, run_together
from jaxcov.numerics.sharding import map_sharded
from jaxcov.numerics.xla.batches import safe_vmap
from jaxcov.numerics.xla.compilation import quick_jit
from jaxcov.numerics.xla.program import as_jax_arrays
from jaxcov.processes.specification import Specification

Result = TypeVar("Result")
Task = Generator[None, None, Result]
"""A computation that pauses wherever it would have to wait for a device."""

# While Python steers one search, the device evaluates the likelihoods of the others.
_INTERLEAVED = 3
# Series evaluated together on one device: enough to spread the cost of a call, and few enough
# that little is spent on padding while the last slow searches finish.
_MOST_SERIES = 32
# Numbers in the data, or for a dense solver the matrices, of one device's batch: 32 MB in float64.
_BATCH_ENTRIES = 2**22


def default_batch_size(spec: Specification, values: int, mesh: Mesh | None) -> int:
    """How many series of this many values to evaluate together."""
    entries = values + (spec.covariance.size**2 if spec.solver.forms_matrix else 0)
    return min(max(_BATCH_ENTRIES // entries, 1), _MOST_SERIES) * (mesh.size if mesh else 1)


def solve_together(
    problem: Problem, values: np.ndarray, width: int, mesh: Mesh | None
) -> Iterator[tuple[int, Solution]]:
    """Take every series through its stages. Stages on the same likelihood share their batches."""
    searches = [stages(problem, series) for series in values]
    waiting = {index: next(search) for index, search in enumerate(searches)}
    while waiting:
        first = next(iter(waiting.values()))
        batch = {i: stage for i, stage in waiting.items() if stage.spec is first.spec}
        # A solver that was adapted to one series serves that series alone.
        size = width if first.spec is problem.spec or len(batch) > 1 else 1
        for index, found in _run_batch(problem.objective, batch, size, mesh):
            try:
                waiting[index] = searches[index].send(found)
            except StopIteration as stop:
                del waiting[index]
                yield index, stop.value


def _run_batch(
    objective: Objective, batch: dict[int, Stage], width: int, mesh: Mesh | None
) -> Iterator[tuple[int, Minima]]:
    indices, members = list(batch), list(batch.values())
    spec = as_jax_arrays(members[0].spec) if mesh is None else members[0].spec

    def evaluations(places: list[int], rows: np.ndarray) -> Iterator[Evaluation]:
        values = np.stack([members[place].values for place in places])
        return map(unpack, np.asarray(_evaluate_each(objective, mesh, spec, (values, rows))))

    for place, found in run_together((stage.plan for stage in members), evaluations, width):
        yield indices[place], found


@functools.partial(quick_jit, static_argnums=(0, 1))
def _evaluate_each(
    objective: Objective, mesh: Mesh | None, spec: Specification, rows: tuple[Array, Array]
) -> Array:
    def each(rows: tuple[Array, Array], spec: Specification) -> Array:
        vmap = jax.vmap if mesh is None else safe_vmap
        return vmap(functools.partial(Objective.__call__, objective, spec))(*rows)

    return map_sharded(each, rows, mesh, spec)


def solve_pausing(problem: Problem, values: np.ndarray, size: int | None) -> Task[Solution]:
    """Take one series through its stages, padded to `size` sites if that is not None."""

    def carry_out(stage: Stage) -> Task[Minima]:
        at = compiled(problem, stage.spec, stage.values, size)

        def evaluation(flat: np.ndarray) -> Task[Evaluation]:
            result = at(flat)
            if not stage.spec.solver.forms_matrix:  # Several matrices might not fit in memory.
                yield
            return unpack(result)

        return _answered(stage.plan, evaluation)

    return _answered(stages(problem, values), carry_out)


def _answered(search: Generator[Any, Any, Result], answer: Callable[[Any], Task]) -> Task[Result]:
    """`drive`, for answers that may pause."""
    try:
        request = next(search)
        while True:
            request = search.send((yield from answer(request)))
    except StopIteration as stop:
        return stop.value


def interleaved(tasks: Iterable[Task[Result]]) -> Iterator[tuple[int, Result]]:
    """Keep a few tasks going, and give each one's index and result as it ends."""
    waiting = enumerate(tasks)
    active = collections.deque(itertools.islice(waiting, _INTERLEAVED))
    while active:
        index, task = active.popleft()
        try:
            with np.errstate(over="ignore"), jax.debug_nans(False):  # Trial points may be invalid.
                next(task)
            active.append((index, task))
        except StopIteration as stop:
            active.extend(itertools.islice(waiting, 1))
            yield index, stop.value
