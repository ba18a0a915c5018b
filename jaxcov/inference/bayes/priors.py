"""Priors by name, as NumPyro sample sites restricted to the ranges of their parameters."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array
from numpyro.distributions import (
    Delta,
    Distribution,
    ImproperUniform,
    Independent,
    MaskedDistribution,
)
from numpyro.distributions.transforms import Transform

from jaxcov.core.inputs import as_numbers, is_traced
from jaxcov.core.names import resolve_keys
from jaxcov.core.parameters import Parameter, check_value
from jaxcov.core.promotion import standard_promotion
from jaxcov.core.transforms import Limits, free_floors, limits_of
from jaxcov.inference.bayes.restricted import (
    Restricted,
    RestrictedSite,
    entrywise_support,
    same_limit,
    support_of,
)
from jaxcov.inference.unconstrained import parameters_of, with_values
from jaxcov.processes.process import Process


def is_improper(prior: Any) -> bool:
    """Whether a prior says that it is flat over all its support, or is built on one that does."""
    inner = prior.parts[0] if isinstance(prior, Restricted) else getattr(prior, "base_dist", None)
    is_flat = isinstance(prior, ImproperUniform | MaskedDistribution)
    return is_flat or (inner is not None and is_improper(inner))


def is_unbounded(prior: Distribution) -> bool:
    """Whether each entry ranges over the whole real line."""
    return entrywise_support(prior) is not None and all(end is None for end in support_of(prior))


def is_builtin(prior: Any) -> bool:
    """Whether a prior is made of NumPyro's own parts. A user's class may not be a sound pytree."""
    if isinstance(prior, tuple | list):
        return all(map(is_builtin, prior))
    if not isinstance(prior, Distribution | Transform):
        return True
    own = type(prior).__module__.partition(".")[0] in ("numpyro", "jaxcov")
    return own and all(is_builtin(part) for name, part in vars(prior).items() if name != "_inv")


Tree = TypeVar("Tree")


@standard_promotion
def sample_parameters(model: Tree, priors: Mapping[str, Any]) -> Tree:
    """Inside a NumPyro model: a kernel or process with its parameters drawn from named priors.

    Each prior becomes a sample site that has the parameter's full name, and is restricted to the
    parameter's range. Use `numpyro.handlers.scope` to keep the sites of two kernels apart. Inside
    a plate a process becomes a batch of processes, and a kernel a stack for `jax.vmap`.

    Args:
        model: A kernel, a process, or a pytree that holds kernels.
        priors: By full name or unique ending, a NumPyro distribution, or else a value such as one
            shared with another kernel. Other parameters keep their values.

    >>> from jaxcov.kernels import Exponential
    >>> priors = {"lengthscale": numpyro.distributions.LogNormal(), "variance": 2.0}
    >>> with numpyro.handlers.substitute(data={"lengthscale": 0.5}):
    ...     sample_parameters(Exponential(), priors)
    Exponential(variance=2, lengthscale=0.5)
    """
    parameters = parameters_of(model)
    shapes = {name: np.shape(parameter.value) for name, parameter in parameters.items()}
    random, values = {}, {}
    for name, prior in resolve_keys(priors, list(parameters), "priors").items():
        if isinstance(prior, Distribution):
            random[name] = prior
            continue
        label, declaration = f"priors[{name!r}]", parameters[name].declaration
        check_value(label, prior, declaration._replace(ndim=None))
        value = as_numbers(label, prior)
        shape = _leading_shape(label, value.shape, shapes[name]) + shapes[name]
        values[name] = (jnp if is_traced(value) else np).broadcast_to(value, shape)
        parameters[name] = Parameter(values[name], declaration)
    values |= Priors.of(parameters, random, RestrictedSite).realise(numpyro.sample)
    leading = {name: np.shape(v)[: np.ndim(v) - len(shapes[name])] for name, v in values.items()}
    batch = np.broadcast_shapes(*leading.values())
    if batch:
        model = jax.tree.map(lambda leaf: _stacked(leaf, batch), model)
        values = {name: jnp.broadcast_to(v, batch + shapes[name]) for name, v in values.items()}
    return with_values(model, values)


class Priors(eqx.Module):
    """Priors that have the shapes and ranges of their parameters, in the parameters' order."""

    distributions: tuple[Any, ...]
    names: tuple[str, ...] = eqx.field(static=True)
    floors: tuple[str, ...] = eqx.field(static=True)
    """For each, the name of an earlier one that it must not fall below, or an empty string."""
    ranks: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        parameters: Mapping[str, Parameter],
        priors: Mapping[str, Any],
        kind: type[Restricted] = Restricted,
    ) -> "Priors":
        """From priors by full name. Those that reach beyond a range become of this `kind`."""
        names = tuple(name for name in parameters if name in priors)
        priors = {name: _shaped(name, priors[name], parameters[name]) for name in names}
        floors = free_floors(parameters, names)
        supports = {name: support_of(prior) for name, prior in priors.items()}
        distributions = []
        for name in names:
            others = {other: ends for other, ends in supports.items() if other != name}
            limits = limits_of(parameters, names, others)[name]
            prior = _restricted(name, priors[name], limits, kind, always=name in floors)
            distributions.append(prior if is_builtin(prior) else _Constant(prior))
        ranks = tuple(np.ndim(parameters[name].value) for name in names)
        return cls(tuple(distributions), names, tuple(floors.get(n, "") for n in names), ranks)

    @property
    def by_name(self) -> dict[str, Distribution]:
        """Each prior, before any floor."""
        priors = (p.value if isinstance(p, _Constant) else p for p in self.distributions)
        return dict(zip(self.names, priors, strict=True))

    def realise(self, choose: Callable[[str, Distribution], Any]) -> dict[str, Array]:
        """The values that `choose(name, prior)` gives, with each prior cut off at its floor."""
        values: dict[str, Array] = {}
        priors: Any = self.by_name.items()
        for (name, prior), floor, rank in zip(priors, self.floors, self.ranks, strict=True):
            prior = prior.above(values[floor]) if floor else prior
            values[name] = choose(name, prior.to_event(rank - prior.event_dim))
        return values


@jax.tree_util.register_static
class _Constant:
    """Holds a prior as static data, so `jit` does not flatten it but compiles anew for each."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _shaped(name: str, prior: Any, parameter: Parameter) -> Distribution:
    """A continuous prior whose last axes are the parameter's."""
    label, shape = f"priors[{name!r}]", np.shape(parameter.value)
    is_density = isinstance(prior, Distribution) and not isinstance(prior, Delta | Process)
    if not is_density or prior.support.is_discrete:
        raise TypeError(
            f"{label} must be a continuous NumPyro distribution such as LogNormal(0, 1), got "
            f"{prior!r}; to hold a parameter fixed, leave it out."
        )
    while isinstance(prior, Independent):
        prior = prior.base_dist
    whole = _leading_shape(label, prior.shape(), shape) + shape
    if prior.event_dim and prior.event_shape != shape[-prior.event_dim :]:
        raise ValueError(f"{label} has events of shape {prior.event_shape}; {name} has {shape}.")
    return prior.expand(whole[: len(whole) - prior.event_dim])


def _leading_shape(label: str, given: tuple[int, ...], shape: tuple[int, ...]) -> tuple[int, ...]:
    """The axes of `given` before those that broadcast to the parameter's `shape`."""
    if any(size not in (1, own) for size, own in zip(given[::-1], shape[::-1], strict=False)):
        raise ValueError(f"{label} has shape {given}, but the parameter has shape {shape}.")
    return given[: max(len(given) - len(shape), 0)]


def _restricted(
    name: str, prior: Distribution, limits: Limits, kind: type[Restricted], always: bool
) -> Distribution:
    """`prior` itself if its support lies within the limits, else its restriction to them."""
    if entrywise_support(prior) is None:  # The likelihood is zero wherever it leaves the range.
        return prior
    own = support_of(prior)
    lower, upper = both = limits.within(*own)
    if not is_traced(both) and not np.all(np.less(*both.with_infinities())):
        shown = ["({}, {})".format(*ends.with_infinities()) for ends in (own, limits)]
        raise ValueError(
            f"priors[{name!r}] lies in {shown[0]}, but {name} must lie in {shown[1]}; choose a "
            "prior that overlaps that range."
        )
    is_within = not is_traced(both) and all(map(same_limit, both, own))
    return prior if is_within and not always else kind.of(prior, lower, upper)


def _stacked(leaf: Any, batch: tuple[int, ...]) -> Any:
    return jnp.broadcast_to(leaf, batch + np.shape(leaf)) if eqx.is_array_like(leaf) else leaf
