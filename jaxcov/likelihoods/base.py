"""The base class of likelihoods, and what follows from a likelihood's density."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpyro.distributions import Distribution

from jaxcov.core.inputs import AnyArray
from jaxcov.core.parameters import Parametrised
from jaxcov.core.promotion import jit, standard_promotion

# The trapezoidal rule for a standard normal density. Its error for the logistic function of a
# variable with standard deviation s is exp(-2 pi^2 / (s * spacing)), or 1e-7 at s = 10.
_NODES = np.linspace(-10, 10, 161)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
# A density's peak is sought up to sinh(40) = 1e17, which serves an identity link in any units, and
# is found to about four digits.
_FARTHEST, _BISECTIONS = 40.0, 20


class Likelihood(Parametrised):
    """The distribution of an observation given its linear predictor `eta`.

    A subclass defines `distribution`, whose log-density must be concave in `eta` and smooth. Its
    fields are parameters, as those of a kernel are. A field declared with `known()` is data: one
    number, or one for each observation. Every method acts elementwise.

    >>> import numpyro.distributions as dist
    >>> class Waiting(Likelihood):
    ...     def distribution(self, eta):
    ...         return dist.Exponential(rate=jnp.exp(-eta))
    >>> float(Waiting().log_prob(2.0, 0.0))
    -2.0
    """

    @abc.abstractmethod
    def distribution(self, eta: Array) -> Distribution:
        """The NumPyro distribution of the observations. Its support must not depend on `eta`."""

    @standard_promotion
    def log_prob(self, y: Any, eta: Any) -> Array:
        """The log-density of `y`. Override it if the distribution's own loses digits."""
        # NumPyro writes densities of logits with abs, which gives wrong derivatives at exactly 0.
        eta = jnp.asarray(eta) * 1.0
        eta += jnp.where(eta == 0, float(jnp.finfo(eta.dtype).tiny) ** 0.5, 0)
        return jnp.asarray(self.distribution(eta).log_prob(y))

    def allows(self, y: AnyArray) -> Bool[AnyArray, "..."]:
        """Whether each value can occur."""
        return self.distribution(jnp.zeros_like(y)).support(y)  # type: ignore[misc]

    @property
    def requirement(self) -> str:
        """What `allows` asks, in words that follow "y must"."""
        return f"lie in the support of {type(self.distribution(jnp.zeros(()))).__name__}"

    @jit  # NumPyro would warn of a concrete NaN, which here is a gap.
    def link(self, y: AnyArray) -> AnyArray:
        """A rough, finite value of `eta` for each observation alone, from which searches start."""
        slope, curvature = derivatives(self, y, jnp.zeros_like(y))
        peak = _peak(self, y, jnp.sign(slope))
        # Without a peak, as for a count of zero, a damped Newton step goes a little way uphill.
        return jnp.where(jnp.isnan(peak), jnp.arcsinh(slope / (curvature + 0.25)), peak)

    @standard_promotion
    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The mean and variance of an observation whose `eta` is normal with these moments."""
        etas, weights = normal_quadrature(mean, variance)
        given = self.distribution(etas)
        expected = jnp.sum(weights * given.mean, axis=0)
        return expected, jnp.sum(weights * (given.variance + (given.mean - expected) ** 2), axis=0)


class Derivatives(NamedTuple):
    """The first derivative of a log-density in `eta`, and minus its second."""

    slope: Array
    curvature: Array


def slopes(likelihood: Likelihood, y: AnyArray, eta: Array) -> Array:
    """The derivative of each log-density in its `eta`."""
    return jax.jvp(lambda eta: likelihood.log_prob(y, eta), (eta,), (jnp.ones_like(eta),))[1]


def derivatives(likelihood: Likelihood, y: AnyArray, eta: Array) -> Derivatives:
    """The slope and the curvature of each log-density."""
    slope, change = jax.jvp(lambda eta: slopes(likelihood, y, eta), (eta,), (jnp.ones_like(eta),))
    return Derivatives(slope, -change)


def _peak(likelihood: Likelihood, y: AnyArray, uphill: Array) -> Array:
    """Where each density is highest, by bisection; NaN if it rises for ever `uphill` from zero."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = sum(bracket) / 2
        # Far out a slope overflows to NaN or vanishes, and both count as past the peak.
        rises = uphill * slopes(likelihood, y, uphill * jnp.sinh(middle)) > 0
        return jnp.where(rises, middle, bracket[0]), jnp.where(rises, bracket[1], middle)

    start = jnp.zeros_like(uphill), jnp.full_like(uphill, _FARTHEST)
    eta = uphill * jnp.sinh(jax.lax.fori_loop(0, _BISECTIONS, halve, start)[1])
    # Rounding can also turn a slope that has all but vanished, but then the density stays level.
    height, beyond = (likelihood.log_prob(y, x) for x in (eta, 2 * eta + uphill))
    is_level = height - beyond < jnp.finfo(eta.dtype).eps ** 0.5 * (1 + jnp.abs(height))
    return jnp.where((uphill * slopes(likelihood, y, eta) < 0) & ~is_level, eta, jnp.nan)


def normal_quadrature(mean: Array, variance: Array) -> tuple[Float[Array, "k ..."], Array]:
    """Nodes and weights, on a new first axis, for expectations under normal distributions."""
    nodes, weights = (
        jnp.asarray(x, mean.dtype).reshape(-1, *[1] * mean.ndim) for x in (_NODES, _WEIGHTS)
    )
    return mean[None] + jnp.sqrt(variance)[None] * nodes, weights


def known_fields(likelihood: Likelihood) -> dict[str, Any]:
    """The data that a likelihood holds, such as numbers of trials, by name."""
    names = [field.name for field in dataclasses.fields(likelihood) if field.metadata.get("known")]
    return {name: getattr(likelihood, name) for name in names}


def with_fields(likelihood: Likelihood, values: Mapping[str, Any]) -> Likelihood:
    """A copy with these fields replaced, unchecked."""
    if not values:
        return likelihood
    return eqx.tree_at(
        lambda own: [getattr(own, n) for n in values], likelihood, [*values.values()]
    )
