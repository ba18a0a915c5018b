"""Quicker compilation for the programs that a first call has to wait for.

XLA compiles every program from nothing, so a kernel's table, which is two thirds of a likelihood's
code and depends on no shape, would be compiled again for fitting, conditioning and predicting, and
for every size of data. `quick_jit` cuts such `shared` parts out of a program and compiles them
once. `stages.py` does the cutting, `program.py` the running, and `options.py` the optimising.

Delete all four when plain `jax.jit` meets the cold rows of `benchmarks/jobs.py`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax

from jaxcov.core.inputs import is_traced
from jaxcov.core.promotion import jit
from jaxcov.numerics.xla.options import options_at
from jaxcov.numerics.xla.platform import on_cpu, targeting
from jaxcov.numerics.xla.program import (
    Program,
    Runner,
    as_jax_arrays,
    host_versions,
    named,
    program_of,
    without_collections,
)
from jaxcov.numerics.xla.stages import LONG, SHARED

# How often a compilation is used: for a likelihood or a table, and for a prediction or a draw.
_MANY_CALLS, FEW_CALLS = 1000, 20


def shared(function: Callable[..., Any], static_argnums: Any = ()) -> Callable[..., Any]:
    """`jax.jit`, for a part that `quick_jit` compiles once for all the programs that call it."""
    name = SHARED + function.__name__.lstrip("_")
    return jit(named(name, function), static_argnums=static_argnums)


def long_running(function: Callable[..., Any], static_argnums: Any = ()) -> Callable[..., Any]:
    """`shared`, for a part that is slow enough for the loops round it to run in Python."""
    name = LONG + function.__name__.lstrip("_")
    return jit(named(name, function), static_argnums=static_argnums)


def with_host_version(function: Callable[..., Any], host: Runner, ranks: Sequence[int]) -> Any:
    """`shared`, for a part in place of which `quick_jit` calls `host` on NumPy arrays.

    `ranks` are those of its arguments and then its results, which any transformation would change.
    """
    part = shared(function)
    host_versions[part.__name__] = ranks, host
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

    def _program(self, arguments: tuple[Any, ...]) -> tuple[Program, Any, list[Any]]:
        with without_collections(), targeting("cpu"):
            traced = self._plain.trace(*arguments)
            program = program_of(traced.jaxpr, traced.fun_name, self._calls)
        leaves = jax.tree.leaves([x for i, x in enumerate(arguments) if i not in self._static])
        return program, traced.out_tree, leaves


def unoptimised_jit(function: Callable[..., Any]) -> Any:
    """`jax.jit` for a function of a few concrete numbers, whose time is all overhead."""
    return jit(function, compiler_options=options_at(0))


def is_under_trace(arguments: Any) -> bool:
    """Whether a call would be traced. Inside `jit` it is, even with concrete arguments."""
    return is_traced((arguments, jax.device_put(0.0)))
