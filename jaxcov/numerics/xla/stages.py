"""A traced function, cut into stages at its shared parts.

A part is a call that is compiled by itself, once for all the programs that make it. The operations
between parts form stages of their own. A loop or a branch round a long part is run from Python, so
that the part is not compiled again inside it.
"""

import enum
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from jax.extend import core

# The names of the functions that are parts begin with these.
SHARED, LONG = "shared_", "shared_long_"
# Primitives that only call a function. No derivative will be taken, so their rules can be dropped.
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


class Kind(enum.Enum):
    """What a stage holds."""

    OPERATIONS = enum.auto()
    PART = enum.auto()
    WHILE = enum.auto()
    COND = enum.auto()


class Step(NamedTuple):
    """An equation, with the numbers of the values that it reads and writes."""

    equation: Any
    inputs: list[int]
    outputs: list[int]


class Stage(NamedTuple):
    """Steps that are compiled together, with the values that enter and leave."""

    kind: Kind
    steps: list[Step]
    inputs: list[int]
    outputs: list[int]


class Stages:
    """The `stages` of a closed jaxpr, in order. Its arguments are the first of the values."""

    def __init__(self, jaxpr: Any) -> None:
        self.types: list[Any] = []
        self.constants: dict[int, Any] = {}
        self._steps: list[Step] = []
        self.outputs = self._flatten(jaxpr, [self._new(x) for x in jaxpr.jaxpr.invars])
        self.stages = list(self._cut(_live(self._steps, self.outputs)))

    def run(self, stage: Stage, arguments: Sequence[Any]) -> list[Any]:
        """The outputs of a stage of operations."""
        known = self.constants | dict(zip(stage.inputs, arguments, strict=True))
        for equation, inputs, outputs in stage.steps:
            known.update(zip(outputs, bind(equation, [known[i] for i in inputs]), strict=True))
        return [known[i] for i in stage.outputs]

    def _new(self, variable: Any, *constant: Any) -> int:
        self.constants.update((len(self.types), value) for value in constant)
        self.types.append(variable.aval)
        return len(self.types) - 1

    def _flatten(self, jaxpr: Any, arguments: Sequence[int]) -> list[int]:
        variables = jaxpr.jaxpr.constvars
        known = dict(zip(variables, map(self._new, variables, jaxpr.consts), strict=True))
        known.update(zip(jaxpr.jaxpr.invars, arguments, strict=True))

        def read(variables: Sequence[Any]) -> list[int]:
            return [self._new(x, x.val) if type(x) is core.Literal else known[x] for x in variables]

        for equation in jaxpr.eqns:
            inputs = read(equation.invars)
            if call := _call_to_open(equation, inputs):
                outputs = self._flatten(*call)
            else:
                outputs = [self._new(x) for x in equation.outvars]
                self._steps.append(Step(equation, inputs, outputs))
            known.update(zip(equation.outvars, outputs, strict=True))
        return read(jaxpr.jaxpr.outvars)

    def _cut(self, steps: list[Step]) -> Iterator[Stage]:
        """Parts run as early as they can, and operations as late, which gives the fewest stages."""
        kinds, depths = [_kind_of(step.equation) for step in steps], [0] * len(self.types)
        for step, kind in zip(steps, kinds, strict=True):
            depth = max((depths[i] for i in step.inputs), default=0) + (kind is not Kind.OPERATIONS)
            for i in step.outputs:
                depths[i] = depth
        # Operations have the even places, and the parts between them the odd ones.
        last = 2 * max(depths, default=0)
        first_use, places = dict.fromkeys(self.outputs, last), []
        for step, kind in zip(steps[::-1], kinds[::-1], strict=True):
            place = min(first_use.get(i, last) for i in step.outputs or [-1]) // 2 * 2
            places.append(place if kind is Kind.OPERATIONS else 2 * depths[step.outputs[0]] - 1)
            first_use.update({i: min(first_use.get(i, last), places[-1]) for i in step.inputs})
        placed = list(zip(steps, kinds, places[::-1], strict=True))
        for place in range(0, last + 1, 2):
            own = [step for step, _, at in placed if at == place]
            parts = [Stage(kind, [step], *step[1:]) for step, kind, at in placed if at == place + 1]
            later = {*self.outputs, *(i for s, _, at in placed if at > place for i in s.inputs)}
            written = [i for step in own for i in step.outputs]
            inputs = {i for step in own for i in step.inputs} - {*written, *self.constants}
            # A constant that is handed on passes through a stage, which gives it the right type.
            handed = self.outputs if place == last else [i for part in parts for i in part.inputs]
            outputs = [i for i in written if i in later] + sorted(self.constants.keys() & handed)
            if own or outputs:
                yield Stage(Kind.OPERATIONS, own, sorted(inputs), outputs)
            yield from parts


def bind(equation: Any, values: Sequence[Any]) -> Sequence[Any]:
    """The results of an equation."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*values, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def _live(steps: list[Step], outputs: list[int]) -> list[Step]:
    needed, kept = set(outputs), []
    for step in reversed(steps):
        if step.equation.effects or not needed.isdisjoint(step.outputs):
            needed.update(step.inputs)
            kept.append(step)
    return kept[::-1]


def _call_to_open(equation: Any, inputs: list[int]) -> tuple[Any, list[int]] | None:
    """The function that an equation calls, and its arguments, if its equations take its place."""
    name = equation.primitive.name
    if name == "custom_linear_solve":
        # Its operands are the constants of each of its four functions, and the right-hand side.
        ends = list(itertools.accumulate(equation.params["const_lengths"]))
        return equation.params["jaxprs"].solve, inputs[ends[1] : ends[2]] + inputs[ends[3] :]
    callee = equation.params.get(_CALLS.get(name))
    if name == "jit" and (_is_part(equation, SHARED) or not _has_part(callee, SHARED)):
        return None
    return callee and (callee, inputs)


def _kind_of(equation: Any) -> Kind:
    if _is_part(equation, SHARED):
        return Kind.PART
    kind = {"while": Kind.WHILE, "cond": Kind.COND}.get(equation.primitive.name)
    return kind if kind and _holds_part(equation, LONG) else Kind.OPERATIONS


def _is_part(equation: Any, prefix: str) -> bool:
    return equation.primitive.name == "jit" and equation.params["name"].startswith(prefix)


def _has_part(jaxpr: Any, prefix: str) -> bool:
    return any(_is_part(each, prefix) or _holds_part(each, prefix) for each in jaxpr.eqns)


def _holds_part(equation: Any, prefix: str) -> bool:
    """Whether there is a part within an equation that could be taken out."""
    name, params = equation.primitive.name, equation.params
    if name == "while" and params["cond_jaxpr"].out_avals[0].shape:
        return False  # Under `vmap` each member of the batch has a condition of its own.
    if name in ("while", "cond"):
        bodies = params["branches"] if name == "cond" else [params["body_jaxpr"]]
        return any(_has_part(body, LONG) for body in bodies)
    if name == "custom_linear_solve":
        return _has_part(params["jaxprs"].solve, prefix)
    return name in _CALLS and _has_part(params[_CALLS[name]], prefix)
