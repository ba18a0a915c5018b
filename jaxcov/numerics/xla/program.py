"""Running a traced function as its `stages`, which are compiled side by side."""

import concurrent.futures
import contextlib
import functools
import gc
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxcov.core.promotion import jit
from jaxcov.numerics.xla.options import options_for
from jaxcov.numerics.xla.stages import Kind, Stage, Stages, bind

# Programs that have not been used for longest are dropped, which bounds their memory.
_MOST_PROGRAMS = 256
# A program seldom has more stages than this that take long to compile.
_MOST_COMPILERS = 4

Runner = Callable[..., Sequence[Any]]
# By the name of a part: the ranks of its arguments and results, and the NumPy function for it.
host_versions: dict[str, tuple[Sequence[int], Runner]] = {}


class Program:
    """A traced function, run a stage at a time."""

    def __init__(self, jaxpr: Any, name: str, calls: int) -> None:
        self._plan, self._name, self._calls = Stages(jaxpr), name, calls
        self._inner: list[Program] = []
        self._units: list[tuple[_Unit, list[int]]] = []
        self._runners = [self._runner(stage) for stage in self._plan.stages]
        self._is_started = False
        # A value is let go after the last stage that reads it.
        last = {i: at for at, stage in enumerate(self._plan.stages) for i in stage.inputs}
        self._spent = [
            {i for i in stage.inputs if last[i] == at}.difference(self._plan.outputs)
            for at, stage in enumerate(self._plan.stages)
        ]

    def __call__(self, *leaves: Any) -> Sequence[Any]:
        if not self._is_started:
            with without_collections():
                self._start(leaves)
        values, stages = dict(enumerate(leaves)), self._plan.stages

        def run(at: int) -> None:
            results = self._runners[at](*(values[i] for i in stages[at].inputs))
            for i in self._spent[at]:
                del values[i]
            values.update(zip(stages[at].outputs, results, strict=True))

        # A table holds NaN where it misses its tolerance, which matters only if that is looked up.
        with jax.debug_nans(False), jax.debug_infs(False):
            for at in range(len(stages) - 1):
                run(at)
        if stages:
            run(len(stages) - 1)
        return as_jax_arrays([values[i] for i in self._plan.outputs])

    def _start(self, leaves: Sequence[Any] = ()) -> None:
        """Have other threads compile each stage, while this one prepares the next."""
        types = self._plan.types
        for unit, inputs in self._units:
            unit.start([leaves[i] if i < len(leaves) else _shaped(types[i]) for i in inputs])
        for program in self._inner:
            program._start()
        self._is_started = True

    def _runner(self, stage: Stage) -> Runner:
        if stage.kind is Kind.OPERATIONS:
            options = options_for([step.equation for step in stage.steps], self._calls)
            run = functools.partial(self._plan.run, stage)
            unit = _Unit(named(self._name, lambda *values: run(values)), options)
        else:
            equation = stage.steps[0].equation
            if stage.kind is not Kind.PART:
                return (self._loop if stage.kind is Kind.WHILE else self._branch)(equation.params)
            ranks, host = host_versions.get(equation.params["name"], ((), None))
            own_ranks = [self._plan.types[i].ndim for i in stage.inputs + stage.outputs]
            if host and own_ranks == list(ranks):
                return lambda *values: host(*map(np.asarray, values))
            unit = _part_of(_ByFunction(equation), self._calls)
        self._units.append((unit, stage.inputs))
        return unit

    def _nested(self, jaxpr: Any) -> "Program":
        self._inner.append(program_of(jaxpr, self._name, self._calls))
        return self._inner[-1]

    def _loop(self, params: dict[str, Any]) -> Runner:
        goes_on, body = self._nested(params["cond_jaxpr"]), self._nested(params["body_jaxpr"])
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def run(*values: Any) -> Sequence[Any]:
            state: Sequence[Any] = values[second:]
            while goes_on(*values[:first], *state)[0]:
                state = body(*values[first:second], *state)
            return state

        return run

    def _branch(self, params: dict[str, Any]) -> Runner:
        branches = [self._nested(branch) for branch in params["branches"]]
        return lambda index, *values: branches[int(index)](*values)


program_of = functools.lru_cache(_MOST_PROGRAMS)(Program)


class _Unit:
    """A stage, which is compiled on another thread."""

    def __init__(self, function: Runner, options: dict[str, Any]) -> None:
        self._function = jit(function, compiler_options=options)
        self._compilation: concurrent.futures.Future[Any] | None = None

    def start(self, arguments: Sequence[Any]) -> None:
        if self._compilation is None:
            lowered = self._function.lower(*arguments)
            self._compilation = _compilers().submit(lambda: bool(lowered.compile()))

    def __call__(self, *values: Any) -> Sequence[Any]:
        # What is still in the queue is compiled here instead, and any failure recurs here.
        if self._compilation is not None and not self._compilation.cancel():
            self._compilation.exception()
        return self._function(*values)


@functools.cache
def _compilers() -> concurrent.futures.Executor:
    return concurrent.futures.ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_COMPILERS))


class _ByFunction:
    """A call of a traced function, equal to any other call of the same one."""

    def __init__(self, equation: Any) -> None:
        self.equation, self.jaxpr = equation, equation.params["jaxpr"]

    def __hash__(self) -> int:
        return id(self.jaxpr)

    def __eq__(self, other: Any) -> bool:
        return self.jaxpr is other.jaxpr


@functools.lru_cache(_MOST_PROGRAMS)
def _part_of(call: _ByFunction, calls: int) -> _Unit:
    name = call.equation.params["name"]
    options = options_for(call.jaxpr.eqns, calls)
    return _Unit(named(name, lambda *values: bind(call.equation, values)), options)


@contextlib.contextmanager
def without_collections() -> Iterator[None]:
    """Pause the garbage collector, which takes a fifth of the time of tracing and frees little."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def named(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, under the name by which its compiled program is known."""
    function.__name__ = function.__qualname__ = name
    return function


def _shaped(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def as_jax_arrays(tree: Any) -> Any:
    """`tree` with JAX arrays for leaves. Those that a solver has placed stay where they are."""
    return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), tree)
