"""Parameters as unconstrained arrays, for an optimiser of one's own."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxcov.core.names import ByName, held_names, resolve_keys
from jaxcov.core.parameters import Parameter, named_parameters, with_parameters
from jaxcov.core.promotion import standard_promotion
from jaxcov.core.transforms import free_floors, limits_of
from jaxcov.processes.process import Process, spec_of, with_spec

Tree = TypeVar("Tree")

# A value on a closed limit would map to infinity, so it gets this coordinate instead: exp(-16) is
# the resolution of float32.
_AT_LIMIT = 16.0


@standard_promotion
def unconstrain(model: PyTree, fixed: Iterable[str] | str = ()) -> dict[str, Array]:
    """The parameters of a kernel, a process or a pytree that holds them, on the whole real line.

    A range with one limit is mapped by a logarithm and one with two by a logit. Arrays that
    declare no range, such as a network's weights, stay as they are. A value exactly on a closed
    limit moves inside by 1e-7 (of the range, if that is finite), where it still has a gradient.

    The result is a plain dict, unless the names are dotted paths. Then it also accepts their
    endings, and `dict(raw)` is what matches a plain dict of labels or masks for optax.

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
    floors, raw = free_floors(parameters, values), ByName()
    for name, limits in limits_of(parameters, values).items():
        value = jnp.asarray(values[name]) * 1.0
        real = limits.within(values[floors[name]] if name in floors else None).to_real(value)
        real = jnp.where(jnp.isinf(real), jnp.sign(real) * _AT_LIMIT, real)
        raw[name] = jnp.asarray(real, value.dtype)  # Not weakly typed, so that jit traces once.
    # Only a plain dict matches a plain dict of optax's labels, and only a dotted name has endings.
    return raw if any("." in name for name in raw) else dict(raw)


@standard_promotion
def constrain(model: Tree, raw: Mapping[str, Any]) -> Tree:
    """`model` with the parameters in `raw` set: the inverse of `unconstrain`.

    Any real values give a model in range, `beta >= alpha` included.
    """
    parameters = parameters_of(model)
    raw = resolve_keys(raw, list(parameters), "raw")
    values: dict[str, Array] = {}
    floors = free_floors(parameters, raw)
    for name, limits in limits_of(parameters, raw).items():
        value, shape = jnp.asarray(raw[name]) * 1.0, np.shape(parameters[name].value)
        if value.shape != shape:
            raise ValueError(
                f"raw[{name!r}] must have shape {shape}, got {value.shape}; "
                "use jax.vmap for a batch."
            )
        floor = values[floors[name]] if name in floors else None
        values[name] = limits.within(floor).from_real(value).astype(value.dtype)
    return with_values(model, values)


def parameters_of(model: PyTree) -> dict[str, Parameter]:
    """`named_parameters`, also for processes anywhere in `model`."""
    return named_parameters(_with_specs(model))


def with_values(model: Tree, values: Mapping[str, Any]) -> Tree:
    """`with_parameters`, also for processes anywhere in `model`."""
    return jax.tree.map(
        lambda old, new: with_spec(old, new) if _is_process(old) else new,
        model,
        with_parameters(_with_specs(model), values),
        is_leaf=_is_process,
    )


def _with_specs(model: PyTree) -> PyTree:
    """`model` with each process replaced by its specification, which tells parameters from data."""
    return jax.tree.map(lambda x: spec_of(x) if _is_process(x) else x, model, is_leaf=_is_process)


def _is_process(node: Any) -> bool:
    return isinstance(node, Process)
