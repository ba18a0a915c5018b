"""Priors by name, as NumPyro sample sites restricted to the ranges of their parameters."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import lax
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import (
    Delta,
    Distribution,
    ExpandedDistribution,
    ImproperUniform,
    Independent,
    MaskedDistribution,
    constraints,
)
from numpyro.distributions.transforms import Transform

from jaxcov.core.inputs import as_numbers, is_traced
from jaxcov.core.names import resolve_keys
from jaxcov.core.parameters import Parameter, check_value
from jaxcov.core.transforms import Limits, free_floors, limits_of
from jaxcov.inference.unconstrained import parameters_of, with_values
from jaxcov.processes.process import Process

# If the range holds a thousandth of the prior, this many rejections happen once in 20,000 draws.
_MOST_REJECTIONS = 10_000


class Restricted(Distribution):
    """`prior` truncated to two limits (None for an open side), between which it has `log_mass`."""

    # One field, because NumPyro orders several by their hashes, which differ between processes.
    pytree_data_fields = ("parts",)

    def __init__(self, prior: Distribution, lower: Any, upper: Any, log_mass: Any) -> None:
        self.parts = (prior, lower, upper, log_mass)
        super().__init__(prior.batch_shape, prior.event_shape)

    @classmethod
    def of(cls, prior: Distribution, lower: Any, upper: Any) -> "Restricted":
        """Normalised if the prior has a distribution function, which matters in a hierarchy."""
        mass = _mass_between(prior, lower, upper)
        # Far in the upper tail the mass rounds to zero, and the density is left as it is.
        return cls(
            prior, lower, upper, 0.0 if mass is None else jnp.log(jnp.where(mass > 0, mass, 1))
        )

    @property
    def is_normalised(self) -> bool:
        """Whether `log_mass` is known, to at least three digits."""
        prior, lower, upper, _ = self.parts
        mass = _mass_between(prior, lower, upper)
        return mass is not None and bool(np.all(mass > 1e3 * jnp.finfo(jnp.result_type(float)).eps))

    def above(self, floor: Any) -> "Restricted":
        """The same density, cut off below another parameter's value."""
        prior, lower, upper, log_mass = self.parts
        return Restricted(prior, *Limits(lower, upper).within(floor), log_mass)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        _, lower, upper, _ = self.parts
        if upper is None:
            box = constraints.real if lower is None else constraints.greater_than_eq(lower)
        elif lower is None:
            box = constraints.less_than_eq(upper)
        else:
            box = constraints.interval(lower, upper)
        return constraints.independent(box, self.event_dim) if self.event_dim else box

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        prior, _, _, log_mass = self.parts
        return jnp.where(self.support(value), prior.log_prob(value) - log_mass, -jnp.inf)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws by rejection; NaN if the range holds almost none of the prior."""

        def accepted(values: Array) -> Array:
            inside = jnp.asarray(self.support(values))
            return inside.reshape(inside.shape + (1,) * self.event_dim) & jnp.isfinite(values)

        def redraw(state: tuple[int, PRNGKeyArray, Array]) -> tuple[int, PRNGKeyArray, Array]:
            count, key, values = state
            key, draw_key = jax.random.split(key)
            fresh = lax.stop_gradient(self.parts[0].sample(draw_key, sample_shape))
            return count + 1, key, jnp.where(accepted(values), values, fresh)

        _, _, values = lax.while_loop(
            lambda state: (state[0] < _MOST_REJECTIONS) & ~accepted(state[2]).all(),
            redraw,
            (0, key, jnp.full(self.shape(sample_shape), jnp.inf, float)),
        )
        return jnp.where(accepted(values), values, jnp.nan)


def _mass_between(prior: Distribution, lower: Any, upper: Any) -> Any:
    """The probability of each entry's limits; None if the prior has no distribution function."""
    own = support_of(prior)
    prior = prior.base_dist if isinstance(prior, ExpandedDistribution) else prior
    try:
        # At the prior's own limits the answer is known, and the gradient often NaN.
        below = 0.0 if _same(lower, own.lower) else prior.cdf(lower)
        return (1.0 if _same(upper, own.upper) else prior.cdf(upper)) - below
    except (NotImplementedError, ImportError):
        return None


def is_improper(prior: Any) -> bool:
    """Whether a prior says that it is flat over all its support, or is built on one that does."""
    inner = prior.parts[0] if isinstance(prior, Restricted) else getattr(prior, "base_dist", None)
    is_flat = isinstance(prior, ImproperUniform | MaskedDistribution)
    return is_flat or (inner is not None and is_improper(inner))


def support_of(prior: Distribution) -> Limits:
    """The limits of each entry under a prior. One whose support is not a box is given none."""
    support = _entrywise_support(prior)
    return Limits.of(getattr(support, "lower_bound", None), getattr(support, "upper_bound", None))


def is_unbounded(prior: Distribution) -> bool:
    """Whether each entry ranges over the whole real line."""
    return _entrywise_support(prior) is not None and all(end is None for end in support_of(prior))


def _entrywise_support(prior: Distribution) -> constraints.Constraint | None:
    """The constraint on each entry; None if they are constrained jointly, as on a simplex."""
    support: Any = prior.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return None if support.event_dim else support


def is_builtin(prior: Any) -> bool:
    """Whether a prior is made of NumPyro's own parts. A user's class may not be a sound pytree."""
    if isinstance(prior, tuple | list):
        return all(map(is_builtin, prior))
    if not isinstance(prior, Distribution | Transform):
        return True
    own = type(prior).__module__.partition(".")[0] in ("numpyro", "jaxcov")
    return own and all(is_builtin(part) for name, part in vars(prior).items() if name != "_inv")


def _same(limit: Any, own: Any) -> bool:
    if limit is None or own is None or is_traced((limit, own)):
        return limit is own
    return bool(np.all(np.asarray(limit) == np.asarray(own)))


Tree = TypeVar("Tree")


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
    values |= Priors.of(parameters, random).realise(numpyro.sample)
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
    def of(cls, parameters: Mapping[str, Parameter], priors: Mapping[str, Any]) -> "Priors":
        """From priors by full name."""
        names = tuple(name for name in parameters if name in priors)
        priors = {name: _shaped(name, priors[name], parameters[name]) for name in names}
        floors = free_floors(parameters, names)
        supports = {name: support_of(prior) for name, prior in priors.items()}
        distributions = []
        for name in names:
            others = {other: ends for other, ends in supports.items() if other != name}
            limits = limits_of(parameters, names, others)[name]
            prior = _restricted(name, priors[name], limits, always=name in floors)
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


def _restricted(name: str, prior: Distribution, limits: Limits, always: bool) -> Distribution:
    """`prior` itself if its support lies within the limits, else its restriction to them."""
    if _entrywise_support(prior) is None:  # The likelihood is zero wherever it leaves the range.
        return prior
    own = support_of(prior)
    lower, upper = both = limits.within(*own)
    if not is_traced(both) and not np.all(np.less(*both.with_infinities())):
        shown = ["({}, {})".format(*ends.with_infinities()) for ends in (own, limits)]
        raise ValueError(
            f"priors[{name!r}] lies in {shown[0]}, but {name} must lie in {shown[1]}; choose a "
            "prior that overlaps that range."
        )
    is_within = not is_traced(both) and all(map(_same, both, own))
    return prior if is_within and not always else Restricted.of(prior, lower, upper)


def _stacked(leaf: Any, batch: tuple[int, ...]) -> Any:
    return jnp.broadcast_to(leaf, batch + np.shape(leaf)) if eqx.is_array_like(leaf) else leaf
