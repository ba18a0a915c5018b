"""A prior that is truncated to the range of its parameter."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import Distribution, ExpandedDistribution, biject_to, constraints
from numpyro.distributions.transforms import ComposeTransform, Transform

from jaxcov.core.inputs import is_traced
from jaxcov.core.transforms import Limits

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
        return type(self)(prior, *Limits(lower, upper).within(floor), log_mass)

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
        """Draws by rejection; NaN if the range holds almost none of the prior.

        They have the derivatives of draws by inversion (Figurnov, Mohamed & Mnih 2018).
        """
        prior, lower, upper, _ = self.parts

        def accepted(values: Array) -> Array:
            inside = jnp.asarray(self.support(values))
            return inside.reshape(inside.shape + (1,) * self.event_dim) & jnp.isfinite(values)

        def redraw(state: tuple[int, PRNGKeyArray, Array]) -> tuple[int, PRNGKeyArray, Array]:
            count, key, values = state
            key, draw_key = jax.random.split(key)
            fresh = lax.stop_gradient(prior.sample(draw_key, sample_shape))
            return count + 1, key, jnp.where(accepted(values), values, fresh)

        key, first_key = jax.random.split(key)
        first = jnp.asarray(prior.sample(first_key, sample_shape), float)
        _, _, values = lax.while_loop(
            lambda state: (state[0] < _MOST_REJECTIONS) & ~accepted(state[2]).all(),
            redraw,
            (1, key, lax.stop_gradient(first)),
        )
        if not is_traced(self.parts):
            moving = values
        elif (mass := _mass_between(prior, lower, upper)) is None:
            # Without a distribution function, the few draws that replace others have no derivative.
            moving = jnp.where(accepted(first), first, values)
        else:
            quantile = _mass_between(prior, lower, values) / mass
            density = lax.stop_gradient(jnp.exp(prior.log_prob(values)) / mass)
            step = (quantile - lax.stop_gradient(quantile)) / density
            moving = values - jnp.where(jnp.isfinite(step), step, 0)
        return jnp.where(accepted(values), moving, jnp.nan)

    @property
    def has_rsample(self) -> bool:
        return self.parts[0].has_rsample


class RestrictedSite(Restricted):
    """A `Restricted` for a user's NumPyro model, which keeps the unconstrained scale of its prior.

    NumPyro starts a site between -2 and 2 on that scale. By the logit of a wide range, such as
    that of `nu`, those would all be values in the hundreds.
    """

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        prior, lower, upper, _ = self.parts
        own = support_of(prior)
        if lower is None or upper is None or own.upper is not None:
            return super().support
        box = _Narrowed(lower, upper, None if same_limit(lower, own.lower) else lower, own.lower)
        return constraints.independent(box, self.event_dim) if self.event_dim else box


class _Narrowed(constraints.interval):  # type: ignore[valid-type,misc]
    """An interval within the real line, or within the half-line above `origin`.

    `floor` is the lower bound, or None if that is the origin itself.
    """

    def __init__(self, lower_bound: Any, upper_bound: Any, floor: Any, origin: Any) -> None:
        super().__init__(lower_bound, upper_bound)
        self.floor, self.origin = floor, origin

    def tree_flatten(self) -> tuple[tuple, tuple]:
        names = "lower_bound", "upper_bound", "floor", "origin"
        return tuple(getattr(self, name) for name in names), (names, {})


@biject_to.register(_Narrowed)
def _onto_narrowed(box: _Narrowed) -> Transform:
    outer = constraints.real if box.origin is None else constraints.greater_than(box.origin)
    onto = biject_to(outer)
    lower = None if box.floor is None else onto.inv(box.floor)
    return ComposeTransform([_SoftClip(lower, onto.inv(box.upper_bound)), onto])


class _SoftClip(Transform):
    """`x + softplus(lower - x) - softplus(x - upper)`: close to `x` well inside the limits."""

    sign = 1

    def __init__(self, lower: Any, upper: Any) -> None:
        self.lower, self.upper = lower, upper

    @property
    def codomain(self) -> constraints.Constraint:  # type: ignore[override]
        if self.lower is None:
            return constraints.less_than(self.upper)
        return constraints.interval(self.lower, self.upper)

    def __call__(self, x: Any) -> Array:
        from_above = self.upper - jax.nn.softplus(self.upper - x)
        if self.lower is None:
            return from_above
        # The value is measured from the nearer limit, so that rounding cannot cross that limit.
        from_below = self.lower + jax.nn.softplus(x - self.lower) - jax.nn.softplus(x - self.upper)
        is_low = 2 * x < self.lower + self.upper
        return jnp.where(is_low, from_below, from_above + jax.nn.softplus(self.lower - x))

    def _inverse(self, y: Any) -> Array:
        x = y - jnp.log(-jnp.expm1(y - self.upper))
        return x if self.lower is None else x + jnp.log(-jnp.expm1(self.lower - y))

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        value = -jax.nn.softplus(x - self.upper)
        if self.lower is None:
            return value
        width = jnp.log(-jnp.expm1(self.lower - self.upper))
        return value - jax.nn.softplus(self.lower - x) + width

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.lower, self.upper), (("lower", "upper"), {})

    def eq(self, other: object, static: bool = False) -> bool:
        return self is other


def _mass_between(prior: Distribution, lower: Any, upper: Any) -> Any:
    """The probability of each entry's limits; None if the prior has no distribution function."""
    own = support_of(prior)
    prior = prior.base_dist if isinstance(prior, ExpandedDistribution) else prior
    try:
        # At the prior's own limits the answer is known, and the gradient often NaN.
        below = 0.0 if same_limit(lower, own.lower) else prior.cdf(lower)
        return (1.0 if same_limit(upper, own.upper) else prior.cdf(upper)) - below
    except (NotImplementedError, ImportError):
        return None


def support_of(prior: Distribution) -> Limits:
    """The limits of each entry under a prior. One whose support is not a box is given none."""
    support = entrywise_support(prior)
    return Limits.of(getattr(support, "lower_bound", None), getattr(support, "upper_bound", None))


def entrywise_support(prior: Distribution) -> constraints.Constraint | None:
    """The constraint on each entry; None if they are constrained jointly, as on a simplex."""
    support: Any = prior.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return None if support.event_dim else support


def same_limit(limit: Any, own: Any) -> bool:
    """Whether two limits, which may be None or traced, are known to be equal."""
    if limit is None or own is None or is_traced((limit, own)):
        return limit is own
    return bool(np.all(np.asarray(limit) == np.asarray(own)))
