"""Quicker compilation for the programs that a first call has to wait for.

XLA compiles every program from nothing, so a kernel's table, which is two thirds of a likelihood's
code and depends on no shape, would be compiled again for fitting, conditioning and predicting, and
for every size of data. `quick_jit` cuts such `shared` parts out of a program and compiles them
once. It also spends no more on optimising a program than running it can repay.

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
from jax.extend import core

from jaxcov.core.inputs import is_traced
from jaxcov.core.promotion import jit
from jaxcov.numerics.xla.platform import on_cpu, targeting

_SHARED = "shared_"
# Primitives that only call a function, with the parameter that holds it.
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
# Optimising an operation takes about as long as running it, unoptimised, on this many numbers.
_REPAYS_OPTIMISING = 1e6
# From this many numbers an operation on, a program runs for longer than it takes to compile.
_REPAYS_EVERYTHING = 3e8
# How often a compilation is used: for a likelihood or a table, and for a prediction or a draw.
_MANY_CALLS, FEW_CALLS = 1000, 20
# Programs that have not been used for longest are dropped, which bounds their memory.
_MOST_PROGRAMS = 256


def shared(function: Callable[..., Any], static_argnums: Any = ()) -> Callable[..., Any]:
    """`jax.jit`, for a part that `quick_jit` compiles once for all the programs that call it."""
    name = _SHARED + function.__name__.lstrip("_")
    return jit(_named(name, function), static_argnums=static_argnums)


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
    """A traced function, run as three steps: the inputs of its shared parts, those, the rest."""

    def __init__(self, jaxpr: Any, name: str, calls: int) -> None:
        equations = list(_shared_parts(jaxpr))

        def inputs(*leaves: Any) -> list[Sequence[Any]]:
            found: list[Sequence[Any]] = []

            def record(equation: Any, values: Sequence[Any]) -> Sequence[Any]:
                found.append(values)
                if len(found) == len(equations):
                    raise StopIteration
                return _bind(equation, values)

            with contextlib.suppress(StopIteration):
                _evaluate(jaxpr, leaves, record)
            return found

        def rest(results: Sequence[Sequence[Any]], *leaves: Any) -> Sequence[Any]:
            remaining = iter(results)
            return _evaluate(jaxpr, leaves, lambda *_: next(remaining))

        self._parts = [_part_of(_ByFunction(equation), calls) for equation in equations]
        self._inputs = unoptimised_jit(_named(f"{name}_inputs", inputs))
        self._rest = jit(_named(name, rest), compiler_options=_options_for(jaxpr, calls, equations))
        self._equations, self._is_compiled = equations, not equations

    def __call__(self, *leaves: Any) -> Sequence[Any]:
        if not self._is_compiled:
            self._compile(leaves)
        inputs = self._inputs(*leaves) if self._parts else []
        # A table holds NaN where it misses its tolerance, which matters only if that is looked up.
        with jax.debug_nans(False), jax.debug_infs(False):
            results = [part(*values) for part, values in zip(self._parts, inputs, strict=True)]
        return self._rest(results, *leaves)

    def _compile(self, leaves: Sequence[Any]) -> None:
        """Compile the shared parts on a second thread, while this one prepares the rest."""
        with _without_collections(), concurrent.futures.ThreadPoolExecutor(1) as pool:
            for part, equation in zip(self._parts, self._equations, strict=True):
                pool.submit(part.lower(*_types(equation.invars)).compile)  # A failure will recur.
            self._inputs.lower(*leaves).compile()
            self._rest.lower([_types(each.outvars) for each in self._equations], *leaves).compile()
        self._is_compiled = True


_program_of = functools.lru_cache(_MOST_PROGRAMS)(_Program)


class _ByFunction:
    """A call of a traced function, equal to any other call of the same one."""

    def __init__(self, equation: Any) -> None:
        self.equation, self.jaxpr = equation, equation.params["jaxpr"]

    def __hash__(self) -> int:
        return id(self.jaxpr)

    def __eq__(self, other: Any) -> bool:
        return self.jaxpr is other.jaxpr


@functools.lru_cache(_MOST_PROGRAMS)
def _part_of(call: _ByFunction, calls: int) -> Any:
    function = _named(call.equation.params["name"], lambda *values: _bind(call.equation, values))
    return jit(function, compiler_options=_options_for(call.jaxpr, calls))


def _is_shared(equation: Any) -> bool:
    return equation.primitive.name == "jit" and equation.params["name"].startswith(_SHARED)


def _shared_parts(jaxpr: Any) -> Iterator[Any]:
    """The calls of shared functions, in order. Those in a loop or a branch have to stay there."""
    for equation in jaxpr.eqns:
        if _is_shared(equation):
            yield equation
        elif callee := _callee(equation):
            yield from _shared_parts(callee)


def _callee(equation: Any) -> Any:
    return equation.params.get(_CALLS.get(equation.primitive.name))


def _evaluate(jaxpr: Any, arguments: Sequence[Any], on_shared: Callable[..., Any]) -> list[Any]:
    """Run a traced function, but leave each of its `_shared_parts` to `on_shared`."""
    known = dict(zip(jaxpr.jaxpr.constvars, jaxpr.consts, strict=True))
    known.update(zip(jaxpr.jaxpr.invars, arguments, strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [x.val if isinstance(x, core.Literal) else known[x] for x in variables]

    for equation in jaxpr.eqns:
        values, callee = read(equation.invars), _callee(equation)
        if _is_shared(equation):
            results = on_shared(equation, values)
        elif callee and (equation.primitive.name != "jit" or any(_shared_parts(callee))):
            # No derivative will be taken, so a custom rule would only cost another trace.
            results = _evaluate(callee, values, on_shared)
        else:
            results = _bind(equation, values)
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.jaxpr.outvars)


def _bind(equation: Any, values: Sequence[Any]) -> Sequence[Any]:
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*values, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def _work(jaxpr: Any, apart: Sequence[Any]) -> tuple[int, float]:
    """The number of operations other than those `apart`, and of the numbers that they compute."""
    operations, numbers = 0, 0.0
    for equation in jaxpr.eqns:
        if any(equation is other for other in apart):
            continue
        inner = [_work(callee, apart) for callee in core.jaxprs_in_params(equation.params)]
        own = sum(math.prod(getattr(x.aval, "shape", ())) for x in equation.outvars)
        # A loop of unknown length may run for any time.
        steps = {"scan": equation.params.get("length"), "while": math.inf}
        for count, size in inner or [(1, own)]:
            operations += count
            numbers += steps.get(equation.primitive.name, 1) * max(size, 1)
    return operations, numbers


def _options_for(jaxpr: Any, calls: int, apart: Sequence[Any] = ()) -> dict[str, Any]:
    operations, numbers = _work(jaxpr, apart)
    load = calls * numbers / max(operations, 1)
    return _options(0 if load < _REPAYS_OPTIMISING else 1 if load < _REPAYS_EVERYTHING else None)


def _options(level: int | None) -> dict[str, Any]:
    """XLA's options for a level of optimisation, where None is its default."""
    # XLA refuses an option that it does not know, so only tested versions get any.
    version, options = jax.__version_info__[:2], dict[str, Any]()
    if version == (0, 10):  # The older code generator takes 0.6 times as long.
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


def _types(variables: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
    avals = (variable.aval for variable in variables)
    return [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in avals]


def as_jax_arrays(tree: Any) -> Any:
    """`tree` with JAX arrays for leaves. Those that a solver has placed stay where they are."""
    return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), tree)
