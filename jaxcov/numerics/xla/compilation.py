"""Quicker compilation for the programs that a first call has to wait for.

XLA compiles every program from nothing, so a kernel's table, which is two thirds of a likelihood's
code and depends on no shape, would be compiled again for fitting, conditioning and predicting, and
for every size of data. `quick_jit` cuts such `shared` parts out of a program and compiles them
once. It also compiles the `stages` side by side, and spends no more on optimising each than running
it can repay.

Delete this file when plain `jax.jit` meets the cold rows of `benchmarks/jobs.py`.
"""

import concurrent.futures
import contextlib
import functools
import gc
import math
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxcov.core.inputs import is_traced
from jaxcov.core.promotion import jit
from jaxcov.numerics.xla.platform import on_cpu, targeting
from jaxcov.numerics.xla.stages import LONG, SHARED, Kind, Stage, Stages, bind

# Optimising an operation takes about as long as running it, unoptimised, on this many numbers.
_REPAYS_OPTIMISING = 1e6
# From this many numbers an operation on, a program runs for longer than it takes to compile.
_REPAYS_EVERYTHING = 3e8
# XLA's newer code generator scatters four times as fast, which repays it after this many updates.
_REPAYS_NEWER_GENERATOR = 3e9
# About how many steps conjugate gradients take.
_SOLVER_ITERATIONS = 5
# How often a compilation is used: for a likelihood or a table, and for a prediction or a draw.
_MANY_CALLS, FEW_CALLS = 1000, 20
# Programs that have not been used for longest are dropped, which bounds their memory.
_MOST_PROGRAMS = 256
# A program seldom has more stages than this that take long to compile.
_MOST_COMPILERS = 4

_Runner = Callable[..., Sequence[Any]]
# By the name of a part: the ranks of its arguments and results, and the NumPy function for it.
_on_host: dict[str, tuple[Sequence[int], _Runner]] = {}


def shared(function: Callable[..., Any], static_argnums: Any = ()) -> Callable[..., Any]:
    """`jax.jit`, for a part that `quick_jit` compiles once for all the programs that call it."""
    name = SHARED + function.__name__.lstrip("_")
    return jit(_named(name, function), static_argnums=static_argnums)


def long_running(function: Callable[..., Any], static_argnums: Any = ()) -> Callable[..., Any]:
    """`shared`, for a part that is slow enough for the loops round it to run in Python."""
    name = LONG + function.__name__.lstrip("_")
    return jit(_named(name, function), static_argnums=static_argnums)


def with_host_version(function: Callable[..., Any], host: _Runner, ranks: Sequence[int]) -> Any:
    """`shared`, for a part in place of which `quick_jit` calls `host` on NumPy arrays.

    `ranks` are those of its arguments and then its results, which any transformation would change.
    """
    part = shared(function)
    _on_host[part.__name__] = ranks, host
    return part


class quick_jit:
    """`jax.jit` for a function of positional arguments, with a shorter wait on a CPU.

    `calls` is about how often one compilation is used. Under a transformation this is plain `jit`.
    """

    def __init__(
        self, function: Callable[..., Any], static_argnums: Any = (), calls: int = _MANY_CALLS
    ) -> None:
        self._static = (static_argnums,) if isinstance(static_argnums, int) else static_argnums
        self._plain, self._calls = jit(function, static_argnums=static_argnums), calls
        functools.update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        if is_under_trace(arguments) or not on_cpu():
            return self._plain(*arguments)
        program, tree, leaves = self._program(arguments)
        return jax.tree.unflatten(tree, program(*leaves))

    def of_last(self, *arguments: Any) -> Callable[[Any], Any]:
        """The function of its last argument, an array like this one, with little overhead a call.

        The other arguments must be concrete. They are moved to the device once.
        """
        if not on_cpu():
            held = [
                x if i in self._static else as_jax_arrays(x) for i, x in enumerate(arguments[:-1])
            ]
            return functools.partial(self._plain, *held)
        program, tree, leaves = self._program(arguments)
        held = as_jax_arrays(leaves[:-1])
        return lambda last: jax.tree.unflatten(tree, program(*held, last))

    def _program(self, arguments: tuple[Any, ...]) -> tuple["_Program", Any, list[Any]]:
        with _without_collections(), targeting("cpu"):
            traced = self._plain.trace(*arguments)
            program = _program_of(traced.jaxpr, traced.fun_name, self._calls)
        leaves = jax.tree.leaves([x for i, x in enumerate(arguments) if i not in self._static])
        return program, traced.out_tree, leaves


def unoptimised_jit(function: Callable[..., Any]) -> Any:
    """`jax.jit` for a function of a few concrete numbers, whose time is all overhead."""
    return jit(function, compiler_options=_options(0))


def is_under_trace(arguments: Any) -> bool:
    """Whether a call would be traced. Inside `jit` it is, even with concrete arguments."""
    return is_traced((arguments, jax.device_put(0.0)))


class _Program:
    """A traced function, run a stage at a time."""

    def __init__(self, jaxpr: Any, name: str, calls: int) -> None:
        self._plan, self._name, self._calls = Stages(jaxpr), name, calls
        self._inner: list[_Program] = []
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
            with _without_collections():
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

    def _runner(self, stage: Stage) -> _Runner:
        if stage.kind is Kind.OPERATIONS:
            options = _options_for([step.equation for step in stage.steps], self._calls)
            run = functools.partial(self._plan.run, stage)
            unit = _Unit(_named(self._name, lambda *values: run(values)), options)
        else:
            equation = stage.steps[0].equation
            if stage.kind is not Kind.PART:
                return (self._loop if stage.kind is Kind.WHILE else self._branch)(equation.params)
            ranks, host = _on_host.get(equation.params["name"], ((), None))
            own_ranks = [self._plan.types[i].ndim for i in stage.inputs + stage.outputs]
            if host and own_ranks == list(ranks):
                return lambda *values: host(*map(np.asarray, values))
            unit = _part_of(_ByFunction(equation), self._calls)
        self._units.append((unit, stage.inputs))
        return unit

    def _nested(self, jaxpr: Any) -> "_Program":
        self._inner.append(_program_of(jaxpr, self._name, self._calls))
        return self._inner[-1]

    def _loop(self, params: dict[str, Any]) -> _Runner:
        goes_on, body = self._nested(params["cond_jaxpr"]), self._nested(params["body_jaxpr"])
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def run(*values: Any) -> Sequence[Any]:
            state: Sequence[Any] = values[second:]
            while goes_on(*values[:first], *state)[0]:
                state = body(*values[first:second], *state)
            return state

        return run

    def _branch(self, params: dict[str, Any]) -> _Runner:
        branches = [self._nested(branch) for branch in params["branches"]]
        return lambda index, *values: branches[int(index)](*values)


_program_of = functools.lru_cache(_MOST_PROGRAMS)(_Program)


class _Unit:
    """A stage, which is compiled on another thread."""

    def __init__(self, function: _Runner, options: dict[str, Any]) -> None:
        self._function = jit(function, compiler_options=options)
        self._compilation: concurrent.futures.Future[Any] | None = None

    def start(self, arguments: Sequence[Any]) -> None:
        if self._compilation is None:
            lowered = self._function.lower(*arguments)
            self._compilation = _compilers(os.getpid()).submit(lambda: bool(lowered.compile()))

    def __call__(self, *values: Any) -> Sequence[Any]:
        # What is still in the queue is compiled here instead, and any failure recurs here.
        if self._compilation is not None and not self._compilation.cancel():
            self._compilation.exception()
        return self._function(*values)


@functools.cache
def _compilers(process: int) -> concurrent.futures.Executor:
    """The threads that compile. A forked `process` does not inherit its parent's."""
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
    options = _options_for(call.jaxpr.eqns, calls)
    return _Unit(_named(name, lambda *values: bind(call.equation, values)), options)


def _work(equations: Sequence[Any]) -> tuple[int, float, float]:
    """The number of operations, of the numbers that they compute, and of the scattered ones."""
    operations, numbers, scattered = 0, 0.0, 0.0
    for equation in equations:
        name = equation.primitive.name
        inner = [_work(callee.eqns) for callee in core.jaxprs_in_params(equation.params)]
        own = sum(math.prod(getattr(x.aval, "shape", ())) for x in equation.outvars)
        if name == "scatter-add":
            scattered += math.prod(equation.invars[1].aval.shape[:-1])
        steps = equation.params["length"] if name == "scan" else 1
        for count, size, updates in inner or [(1, own, 0)]:
            operations += count
            # A loop of unknown length may run for any time, but one that scatters is a short one.
            numbers += math.inf if name == "while" else steps * max(size, 1)
            scattered += (_SOLVER_ITERATIONS if name == "while" else steps) * updates
    return operations, numbers, scattered


def _options_for(equations: Sequence[Any], calls: int) -> dict[str, Any]:
    operations, numbers, scattered = _work(equations)
    if calls * scattered >= _REPAYS_NEWER_GENERATOR:
        return _options(1, scatters=True)
    load = calls * numbers / max(operations, 1)
    return _options(0 if load < _REPAYS_OPTIMISING else 1 if load < _REPAYS_EVERYTHING else None)


def _options(level: int | None, scatters: bool = False) -> dict[str, Any]:
    """XLA's options for a level of optimisation, where None is its default."""
    # XLA refuses an option that it does not know, so only tested versions get any.
    version, options = jax.__version_info__[:2], dict[str, Any]()
    if version == (0, 10) and not scatters:  # The older code generator takes 0.6 times as long.
        options["xla_cpu_use_fusion_emitters"] = False
    if level is not None and version <= (0, 12):
        options["xla_backend_optimization_level"] = level
        options["xla_cpu_parallel_codegen_split_count"] = 2
    # What the user has chosen stays in force.
    return {k: v for k, v in options.items() if k not in os.environ.get("XLA_FLAGS", "")}


@contextlib.contextmanager
def _without_collections() -> Iterator[None]:
    """Pause the garbage collector, which takes a fifth of the time of tracing and frees little."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _named(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    function.__name__ = function.__qualname__ = name
    return function


def _shaped(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def as_jax_arrays(tree: Any) -> Any:
    """`tree` with JAX arrays for leaves. Those that a solver has placed stay where they are."""
    return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), tree)
