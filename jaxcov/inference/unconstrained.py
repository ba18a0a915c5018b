"""Parameters as unconstrained arrays, for an optimiser of one's own."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxcov.core.inputs import is_traced
from jaxcov.core.names import ByName, held_names, resolve_keys
from jaxcov.core.parameters import Parameter, named_parameters, with_parameters
from jaxcov.processes.process import Process, spec_of, with_spec

Tree = TypeVar("Tree")

# A closed limit lies at infinity. This stands in for it: exp(-16) is float32's resolution.
_AT_LIMIT = 16.0


def unconstrain(model: PyTree, fixed: Iterable[str] | str = ()) -> ByName:
    """The parameters of a kernel, a process or a pytree that holds kernels, on the whole real line.

    A range with one limit is mapped by a logarithm and one with two by a logit. Arrays that
    declare no range, such as a network's weights, stay as they are. A value exactly on a closed
    limit moves inside by 1e-7 (of the range, if that is finite), where it still has a gradient.

    Args:
        model: What holds the parameters.
        fixed: Names to leave out, so that `constrain` keeps their values.

    >>> from jaxcov.kernels import Exponential
    >>> kernel = Exponential(lengthscale=2.0)
    >>> raw = unconstrain(kernel, fixed="variance")
    >>> list(raw), round(float(raw["lengthscale"]), 4)
    (['lengthscale'], 0.6931)
    >>> constrain(kernel, {"lengthscale": 0.0})
    Exponential(variance=1, lengthscale=1)
    """
    parameters = parameters_of(model)
    held = held_names(fixed, list(parameters))
    values = {name: p.value for name, p in parameters.items() if name not in held}
    raw = ByName()
    for name, value in values.items():
        value = jnp.asarray(value) * 1.0
        lower, upper = limits(parameters, name, values)
        if (floor := floor_of(parameters, name)) in values:
            lower = larger(lower, values[floor])
        if lower is not None or upper is not None:
            above = 0 if lower is None else jnp.log(value - lower)
            below = 0 if upper is None else jnp.log(upper - value)
            logit = jnp.asarray(above - below, value.dtype)
            value = jnp.where(jnp.isinf(logit), jnp.sign(logit) * _AT_LIMIT, logit)
        raw[name] = jnp.asarray(value, value.dtype)  # Not weakly typed, so that jit traces once.
    return raw


def constrain(model: Tree, raw: Mapping[str, Any]) -> Tree:
    """`model` with the parameters in `raw` set: the inverse of `unconstrain`.

    Any real values give a model in range, `beta >= alpha` included.
    """
    parameters = parameters_of(model)
    raw = resolve_keys(raw, list(parameters), "raw")
    values: dict[str, Array] = {}
    for name in filter(raw.__contains__, parameters):
        value, shape = jnp.asarray(raw[name]) * 1.0, np.shape(parameters[name].value)
        if value.shape != shape:
            raise ValueError(
                f"raw[{name!r}] must have shape {shape}, got {value.shape}; "
                "use jax.vmap for a batch."
            )
        lower, upper = limits(parameters, name, raw)
        if (floor := floor_of(parameters, name)) in values:
            lower = larger(lower, values[floor])
        values[name] = _between(value, lower, upper).astype(value.dtype)
    return with_values(model, values)


def parameters_of(model: PyTree) -> dict[str, Parameter]:
    """`named_parameters`, for a process too."""
    return named_parameters(spec_of(model) if isinstance(model, Process) else model)


def with_values(model: Tree, values: Mapping[str, Any]) -> Tree:
    """`with_parameters`, for a process too."""
    if isinstance(model, Process):
        return with_spec(model, with_parameters(spec_of(model), values))
    return with_parameters(model, values)


def floor_of(parameters: Mapping[str, Parameter], name: str) -> str:
    """The full name of the parameter that `name` must not fall below; empty if there is none."""
    floor = parameters[name].declaration.at_least
    return name[: name.rfind(".") + 1] + floor if floor else ""


def limits(
    parameters: Mapping[str, Parameter], name: str, free: Collection[str]
) -> tuple[Any, Any]:
    """The limits of a parameter given those that are not `free`; None for an open side."""
    valid = parameters[name].declaration.range
    lower, upper = (end if math.isfinite(end) else None for end in (valid.lower, valid.upper))
    floor = floor_of(parameters, name)
    if floor and floor not in free:
        lower = larger(lower, parameters[floor].value)
    for other, (value, _) in parameters.items():
        if floor_of(parameters, other) == name:
            upper = smaller(upper, limits(parameters, other, free)[1] if other in free else value)
    return lower, upper


def larger(one: Any, other: Any) -> Any:
    """The larger of two lower limits, either of which may be None. Concrete ones stay concrete."""
    if one is None or other is None:
        return other if one is None else one
    return (jnp if is_traced((one, other)) else np).maximum(one, other)


def smaller(one: Any, other: Any) -> Any:
    """Likewise the smaller of two upper limits."""
    if one is None or other is None:
        return other if one is None else one
    return (jnp if is_traced((one, other)) else np).minimum(one, other)


def _between(raw: Array, lower: Any, upper: Any) -> Array:
    if upper is None:
        return raw if lower is None else lower + jnp.exp(raw)
    if lower is None:
        return upper - jnp.exp(-raw)
    # Measured from the nearer limit, so that rounding cannot cross it.
    width = upper - lower
    return jnp.where(
        raw < 0, lower + width * jax.nn.sigmoid(raw), upper - width * jax.nn.sigmoid(-raw)
    )
