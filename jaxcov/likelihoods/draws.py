"""Draws of observations, which stay right for counts of any size."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray

from jaxcov.likelihoods.base import Likelihood

# JAX draws Poisson counts in float32, so their variance is 30% too high at a rate of 1e10. From
# this rate on, a normal draw corrected for skewness has the right probabilities to about 1e-6.
_LARGE_RATE = 1e4


def observations(key: PRNGKeyArray, likelihood: Likelihood, eta: Array) -> Array:
    """A draw for each linear predictor, and NaN where that is not finite."""
    finite = jnp.isfinite(eta)
    given = likelihood.distribution(jnp.where(finite, eta, 0))
    if type(given) in (dist.GammaPoisson, dist.NegativeBinomial2):
        rate_key, key = jax.random.split(key)
        draws = _poisson(key, dist.Gamma(given.concentration, given.rate).sample(rate_key))  # type: ignore[attr-defined]
    else:
        draws = _poisson(key, given.rate) if type(given) is dist.Poisson else given.sample(key)
    return jnp.where(finite, jnp.asarray(draws, eta.dtype), jnp.nan)


def _poisson(key: PRNGKeyArray, rate: Array) -> Array:
    is_large = rate > _LARGE_RATE
    normal = jax.random.normal(jax.random.fold_in(key, 1), rate.shape, rate.dtype)
    large = jnp.round(rate + jnp.sqrt(rate) * normal + (normal**2 - 1) / 6)
    small = jax.random.poisson(key, jnp.where(is_large, 1, rate))
    return jnp.where(is_large, large, small.astype(rate.dtype))
