"""The usual likelihoods of generalised linear models, with logit and log links.

The log-densities are written as in Loader (2000), Fast and accurate computation of binomial
probabilities, so that no large terms cancel when counts or shapes are large.
"""

import abc
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.nn import log_sigmoid
from jaxtyping import Array, Float

from jaxcov.core.inputs import AnyArray, as_observations, refuse_entries
from jaxcov.core.parameters import known, parameter
from jaxcov.core.promotion import standard_promotion
from jaxcov.likelihoods.base import Likelihood
from jaxcov.numerics.design import namespace
from jaxcov.special.gamma import stirling_remainder

_COUNT = "be a count: a whole number of at least 0"


class Bernoulli(Likelihood):
    """Labels 0 and 1, with `P(y = 1) = 1 / (1 + exp(-eta))`.

    >>> round(float(Bernoulli().log_prob(1.0, 0.0)), 6)
    -0.693147
    """

    requirement = "be 0 or 1"

    def distribution(self, eta: Array) -> dist.Distribution:
        return dist.BernoulliLogits(eta)

    @standard_promotion
    def log_prob(self, y: Any, eta: Any) -> Array:
        return log_sigmoid((2 * y - 1) * eta)

    def allows(self, y: AnyArray) -> AnyArray:
        return (y == 0) | (y == 1)

    def link(self, y: AnyArray) -> AnyArray:
        return _empirical_logit(y, 1)


class Binomial(Likelihood):
    """The successes in `trials` attempts, each of probability `1 / (1 + exp(-eta))`.

    Args:
        trials: One whole number, or one for each observation. NaN counts as no trials.

    >>> round(float(Binomial(4).log_prob(2.0, 0.0)), 6)
    -0.980829
    """

    trials: Float[AnyArray, "..."] = known()

    requirement = "be a number of successes: a whole number from 0 to trials"

    def __init__(self, trials: Any) -> None:
        trials = as_observations("trials", trials)
        trials = namespace(trials).where(trials == trials, trials, 0)
        if isinstance(trials, np.ndarray):
            refuse_entries("trials", trials, ~_is_count(trials), _COUNT, "correct it")
        self.trials = trials

    def distribution(self, eta: Array) -> dist.Distribution:
        return dist.BinomialLogits(eta, jnp.asarray(self.trials).astype(int))

    @standard_promotion
    def log_prob(self, y: Any, eta: Any) -> Array:
        failures = self.trials - y
        ways = -_log_beta(y + 1, failures + 1) - jnp.log1p(self.trials)
        return ways + y * log_sigmoid(eta) + failures * log_sigmoid(-eta)

    def allows(self, y: AnyArray) -> AnyArray:
        return _is_count(y) & _is_count(self.trials - y)

    def link(self, y: AnyArray) -> AnyArray:
        return _empirical_logit(y, self.trials)


class _LogLink(Likelihood):
    """A likelihood of mean `exp(eta)`, whose variance is quadratic in its mean."""

    requirement = _COUNT

    @abc.abstractmethod
    def _variance(self, mean: Array, square: Array) -> Array:
        """The expected variance, given the expectations of the mean and of its square."""

    def allows(self, y: AnyArray) -> AnyArray:
        return _is_count(y)

    def link(self, y: AnyArray) -> AnyArray:
        return namespace(y).log(y + 0.5 * (y == 0).astype(y.dtype))

    @standard_promotion
    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        expected = jnp.exp(mean + variance / 2)
        spread = expected**2 * jnp.expm1(variance)
        return expected, spread + self._variance(expected, spread + expected**2)


class Poisson(_LogLink):
    """Counts with mean and variance `exp(eta)`. An exposure enters as the offset `log(exposure)`.

    >>> round(float(Poisson().log_prob(2.0, 0.0)), 6)
    -1.693147
    """

    def distribution(self, eta: Array) -> dist.Distribution:
        return dist.Poisson(jnp.exp(eta))

    @standard_promotion
    def log_prob(self, y: Any, eta: Any) -> Array:
        count = jnp.where(y > 0, y, 1)
        peak = -jnp.log(2 * math.pi * count) / 2 - stirling_remainder(count)
        excess = eta - jnp.log(count)
        return jnp.where(y > 0, peak - count * (jnp.expm1(excess) - excess), -jnp.exp(eta))

    def _variance(self, mean: Array, square: Array) -> Array:
        return mean


class NegativeBinomial(_LogLink):
    """Overdispersed counts with mean `m = exp(eta)` and variance `m + m^2 / shape`.

    Args:
        shape: Positive. The limit of a large one is `Poisson`.

    >>> round(float(NegativeBinomial(shape=1.0).log_prob(2.0, 0.0)), 6)
    -2.079442
    """

    shape: Float[Array, ""] = parameter(default=1.0, kw_only=False)

    def distribution(self, eta: Array) -> dist.Distribution:
        return dist.NegativeBinomial2(jnp.exp(eta), self.shape)

    @standard_promotion
    def log_prob(self, y: Any, eta: Any) -> Array:
        logit = eta - jnp.log(self.shape)
        ways = -_log_beta(y + 1, self.shape) - jnp.log(y + self.shape)
        return ways + y * log_sigmoid(logit) + self.shape * log_sigmoid(-logit)

    def _variance(self, mean: Array, square: Array) -> Array:
        return mean + square / self.shape


class Gamma(_LogLink):
    """Positive, skewed data with mean `m = exp(eta)` and variance `m^2 / shape`.

    Args:
        shape: Positive. At 1 the distribution is exponential.

    >>> round(float(Gamma(shape=1.0).log_prob(2.0, 0.0)), 6)
    -2.0
    """

    shape: Float[Array, ""] = parameter(default=1.0, kw_only=False)

    requirement = "be positive"

    def distribution(self, eta: Array) -> dist.Distribution:
        return dist.Gamma(self.shape, self.shape * jnp.exp(-eta))

    @standard_promotion
    def log_prob(self, y: Any, eta: Any) -> Array:
        peak = jnp.log(self.shape / (2 * math.pi)) / 2 - stirling_remainder(self.shape)
        excess = jnp.log(y) - eta
        return peak - jnp.log(y) - self.shape * (jnp.expm1(excess) - excess)

    def allows(self, y: AnyArray) -> AnyArray:
        return y > 0

    def _variance(self, mean: Array, square: Array) -> Array:
        return square / self.shape


def _is_count(y: AnyArray) -> AnyArray:
    return (y >= 0) & (y == y.round())


def _empirical_logit(successes: AnyArray, trials: Any) -> AnyArray:
    odds = (successes + 0.5) / (trials - successes + 0.5)
    return namespace(odds).log(odds)


def _log_beta(a: Array, b: Array) -> Array:
    leading = -a * jnp.log1p(b / a) - b * jnp.log1p(a / b)
    remainder = stirling_remainder(a) + stirling_remainder(b) - stirling_remainder(a + b)
    return leading + jnp.log(2 * math.pi * (1 / a + 1 / b)) / 2 + remainder
