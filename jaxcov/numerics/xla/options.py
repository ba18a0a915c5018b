"""XLA's options for a program: no more optimisation than running it can repay."""

import math
import os
from collections.abc import Sequence
from typing import Any

import jax
from jax.extend import core

# Optimising an operation takes about as long as running it, unoptimised, on this many numbers.
_REPAYS_OPTIMISING = 1e6
# From this many numbers an operation on, a program runs for longer than it takes to compile.
_REPAYS_EVERYTHING = 3e8
# XLA's newer code generator scatters four times as fast, which repays it after this many updates.
_REPAYS_NEWER_GENERATOR = 3e9
# About how many steps conjugate gradients take.
_SOLVER_ITERATIONS = 5


def options_for(equations: Sequence[Any], calls: int) -> dict[str, Any]:
    """The options for equations that will run about `calls` times."""
    operations, numbers, scattered = _work(equations)
    if calls * scattered >= _REPAYS_NEWER_GENERATOR:
        return options_at(1, scatters=True)
    load = calls * numbers / max(operations, 1)
    return options_at(0 if load < _REPAYS_OPTIMISING else 1 if load < _REPAYS_EVERYTHING else None)


def options_at(level: int | None, scatters: bool = False) -> dict[str, Any]:
    """The options for a level of optimisation, where None is XLA's default."""
    # XLA refuses an option that it does not know, so only tested versions get any.
    version, options = jax.__version_info__[:2], dict[str, Any]()
    if version == (0, 10) and not scatters:  # The older code generator takes 0.6 times as long.
        options["xla_cpu_use_fusion_emitters"] = False
    if level is not None and version <= (0, 12):
        options["xla_backend_optimization_level"] = level
        options["xla_cpu_parallel_codegen_split_count"] = 2
    # What the user has chosen stays in force.
    return {k: v for k, v in options.items() if k not in os.environ.get("XLA_FLAGS", "")}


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
