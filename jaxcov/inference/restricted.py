"""A prior restricted to the valid range of its parameter."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.transforms import Transform

from jaxcov.core.inputs import is_traced
from jaxcov.inference.unconstrained import larger

# Enough to draw from a range that holds a thousandth of the prior, but for one time in 20000.
_MOST_REJECTIONS = 10_000


class Restricted(Distribution):
    """`prior` between two limits, of which None is open. It has `log_mass` between them."""

    # One field, because NumPyro orders several by hash, which differs between processes.
    pytree_data_fields = ("parts",)

    def __init__(self, prior: Distribution, lower: Any, upper: Any, log_mass: Any) -> None:
        self.parts = (prior, lower, upper, log_mass)
        super().__init__(prior.batch_shape, prior.event_shape)

    @classmethod
    def of(cls, prior: Distribution, lower: Any, upper: Any) -> "Restricted":
        """Normalised if the prior has a distribution function, which matters in a hierarchy."""
        own_lower, own_upper = bounds_of(prior) or (None, None)
        try:
            # At the prior's own limits the answer is known, and the gradient often NaN.
            below = 0.0 if _same(lower, own_lower) else prior.cdf(lower)
            within = (1.0 if _same(upper, own_upper) else prior.cdf(upper)) - below
        except (NotImplementedError, ImportError):
            return cls(prior, lower, upper, 0.0)
        # Far in the upper tail the difference rounds to zero, and the density is left as it is.
        return cls(prior, lower, upper, jnp.log(jnp.where(within > 0, within, 1.0)))

    def above(self, floor: Any) -> "Restricted":
        """The same density, cut off below another parameter's value."""
        prior, lower, upper, log_mass = self.parts
        return Restricted(prior, larger(lower, floor), upper, log_mass)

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


def bounds_of(prior: Distribution) -> tuple[Any, Any] | None:
    """The limits of a prior's support, with None for an open side; None if it is not a box."""
    support: Any = prior.support
    while type(support) is constraints.independent:
        support = support.base_constraint
    if support is constraints.real_vector or support is constraints.real_matrix:
        return None, None
    if support.event_dim:
        return None
    lower, upper = (getattr(support, side, None) for side in ("lower_bound", "upper_bound"))
    return _if_finite(lower), _if_finite(upper)


def is_builtin(prior: Any) -> bool:
    """Whether a prior is made of NumPyro's own parts. A user's class may not be a sound pytree."""
    if isinstance(prior, tuple | list):
        return all(map(is_builtin, prior))
    if not isinstance(prior, Distribution | Transform):
        return True
    own = type(prior).__module__.partition(".")[0] in ("numpyro", "jaxcov")
    return own and all(is_builtin(part) for name, part in vars(prior).items() if name != "_inv")


def _if_finite(bound: Any) -> Any:
    return bound if bound is not None and (is_traced(bound) or np.isfinite(bound).any()) else None


def _same(limit: Any, own: Any) -> bool:
    if limit is None or own is None or is_traced((limit, own)):
        return limit is own
    return bool(np.all(np.asarray(limit) == np.asarray(own)))
