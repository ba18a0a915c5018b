"""The limits of free parameters, and the maps between their ranges and the real line.

A limit is a number or an array, and may be traced. None stands for a side without a limit, so that
`jit` knows which map applies.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from scipy.special import expit

from jaxcov.core.inputs import is_traced
from jaxcov.core.parameters import (
    Parameter,
    _all_conditions,
    named_parameters,
    parts,
    with_parameters,
)


class Limits(NamedTuple):
    """The least and greatest value of a parameter."""

    lower: Any = None
    upper: Any = None

    @classmethod
    def of(cls, lower: Any, upper: Any) -> "Limits":
        """From ends that may also be infinite."""
        finite = [
            end is not None and (is_traced(end) or np.isfinite(end).any()) for end in (lower, upper)
        ]
        return cls(lower if finite[0] else None, upper if finite[1] else None)

    def within(self, lower: Any = None, upper: Any = None) -> "Limits":
        """The intersection with other limits. Concrete limits stay concrete, even under `jit`."""
        return Limits(
            _tighter("maximum", self.lower, lower), _tighter("minimum", self.upper, upper)
        )

    def with_infinities(self) -> tuple[Any, Any]:
        """Both ends as numbers."""
        lower, upper = self
        return -math.inf if lower is None else lower, math.inf if upper is None else upper

    def to_real(self, value: Any) -> Any:
        """`log(value - lower) - log(upper - value)`, without the term of an absent limit.

        A value on a limit maps to an infinity. Without any limit the map is the identity.
        """
        lower, upper = self
        if lower is None and upper is None:
            return value
        log = _numpy_for(value, *self).log
        with np.errstate(divide="ignore"):
            above = 0 if lower is None else log(value - lower)
            return above - (0 if upper is None else log(upper - value))

    def from_real(self, raw: Any) -> Any:
        """The inverse of `to_real`."""
        (lower, upper), xp = self, _numpy_for(raw, *self)
        if upper is None:
            return raw if lower is None else lower + xp.exp(raw)
        if lower is None:
            return upper - xp.exp(-raw)
        # The value is measured from the nearer limit, so that rounding cannot cross that limit.
        width, sigmoid = upper - lower, expit if xp is np else jax.nn.sigmoid
        return xp.where(raw < 0, lower + width * sigmoid(raw), upper - width * sigmoid(-raw))

    def slope(self, raw: Any) -> Any:
        """The derivative of `from_real`, for concrete values."""
        lower, upper = self
        if upper is None:
            return np.ones_like(raw) if lower is None else np.exp(raw)
        return np.exp(-raw) if lower is None else (upper - lower) * expit(raw) * expit(-raw)


def limits_of(
    parameters: Mapping[str, Parameter],
    free: Collection[str],
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
) -> dict[str, Limits]:
    """The limits of each free parameter that hold whatever the values of the other free ones.

    They combine the declared range, any `bounds`, and what `at_least` implies: a parameter is at
    least its floor if that is fixed, and a floor is at most what the parameter above it can be.
    See `free_floors` for the constraints that remain between two free parameters.
    """
    found = {}
    for name, (value, declaration) in parameters.items():
        if name in free:
            own = Limits.of(declaration.range.lower, declaration.range.upper)
            found[name] = own.within(*Limits.of(*(bounds or {}).get(name, Limits())))
        else:
            found[name] = Limits(value, value)
    # A floor is declared before the parameter above it, so upper limits pass down in reverse.
    for name, floor in reversed(free_floors(parameters, parameters).items()):
        if floor not in free:
            found[name] = found[name].within(lower=parameters[floor].value)
        elif (upper := found[name].upper) is not None:
            is_shared = np.ndim(upper) > np.ndim(parameters[floor].value)
            found[floor] = found[floor].within(upper=upper.min() if is_shared else upper)
    return {name: found[name] for name in parameters if name in free}


def free_floors(parameters: Mapping[str, Parameter], free: Collection[str]) -> dict[str, str]:
    """For each free parameter that is declared `at_least` another free one, the other's name."""
    floors = {
        name: name[: name.rfind(".") + 1] + declaration.at_least
        for name, (_, declaration) in parameters.items()
        if declaration.at_least and name in free
    }
    return {name: floor for name, floor in floors.items() if floor in free}


def are_jointly_constrained(model: PyTree, free: Collection[str]) -> bool:
    """Whether a constraint of `model`, other than a declared range, involves a free parameter."""
    involved: list[bool] = []

    def trace(values: dict[str, Any]) -> None:
        # Only what depends on the free parameters is traced here.
        with jax.ensure_compile_time_eval():
            for part in parts(with_parameters(model, values)):
                involved.extend(is_traced(holds) for holds, _ in _all_conditions(part))

    jax.eval_shape(trace, {n: p.value for n, p in named_parameters(model).items() if n in free})
    return any(involved)


def flatten(names: Iterable[str], values: Mapping[str, Any]) -> np.ndarray:
    """The named concrete arrays as one float64 vector."""
    return np.concatenate([np.zeros(0), *(np.ravel(values[name]) for name in names)], dtype=float)


def unflatten(shapes: Mapping[str, tuple[int, ...]], flat: Any) -> dict[str, Any]:
    """The last axis of `flat` as named arrays: the inverse of `flatten`."""
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()], dtype=int)
    return {
        name: flat[..., end - math.prod(shape) : end].reshape(flat.shape[:-1] + shape)
        for (name, shape), end in zip(shapes.items(), ends, strict=True)
    }


def floor_indices(
    shapes: Mapping[str, tuple[int, ...]], floors: Mapping[str, str]
) -> tuple[tuple[int, int], ...]:
    """`free_floors` for a flat vector: pairs of an entry's index and the index of its floor."""
    indices = unflatten(shapes, np.arange(sum(map(math.prod, shapes.values()))))
    pairs = (np.broadcast(indices[name], indices[floor]) for name, floor in floors.items())
    return tuple((int(index), int(floor)) for pair in pairs for index, floor in pair)


def shift_by_floors(flat: Any, pairs: Iterable[tuple[int, int]], sign: int) -> Any:
    """Turn values into excesses over their floors (`sign=-1`), or excesses into values (`+1`)."""
    for index, floor in sorted(pairs, reverse=sign < 0):  # A floor may have a floor of its own.
        is_entry = np.arange(len(flat)) == index
        flat = _numpy_for(flat).where(is_entry, flat + sign * flat[floor], flat)
    return flat


def _tighter(extreme: str, one: Any, other: Any) -> Any:
    if one is None or other is None:
        return other if one is None else one
    return getattr(jnp if is_traced((one, other)) else np, extreme)(one, other)


def _numpy_for(*values: Any) -> Any:
    return jnp if any(isinstance(value, jax.Array) for value in values) else np
