"""How good Laplace's approximation is for given data, by importance sampling."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxcov.core.inputs import as_count, is_traced
from jaxcov.core.promotion import standard_promotion
from jaxcov.inference.bayes.importance import LARGEST_PARETO_K, WeightedSample, pareto_smoothed
from jaxcov.inference.bayes.posterior import Posterior
from jaxcov.inference.mle.result import Fit
from jaxcov.processes.latent.conditioned import LatentConditioned, log_importance_ratios

# With fewer draws the tail of the weights is too short to fit.
_FEWEST_DRAWS = 100
# Weights this even leave nothing to correct, and their tail is mostly rounding error.
_EVEN = 0.99


class LaplaceCheck(NamedTuple):
    """The result of `check_laplace`. For replicates, the first two are those of the worst."""

    pareto_k: float
    """The shape of the weights' tail. Above 0.7 the other numbers are not to be trusted."""
    ess: float
    """The effective number of draws: all of them, if the approximation is exact."""
    correction: float
    """The estimate of the true log-likelihood less Laplace's."""
    correction_error: float
    """Its Monte Carlo standard error."""

    @property
    def is_reliable(self) -> bool:
        """Whether the approximation is close enough to the true posterior to be corrected."""
        return self.pareto_k <= LARGEST_PARETO_K

    def __repr__(self) -> str:
        verdict = (
            "The weights are even enough to trust these figures."
            if self.is_reliable
            else "The weights are too uneven to trust these figures: the approximation is far from "
            "the joint posterior of the field, though it may be good at each site."
        )
        return (
            f"Pareto k {self.pareto_k:.2f}, {self.ess:.0f} effective draws, log-likelihood off by "
            f"{self.correction:+.3f} +- {self.correction_error:.3f}\n{verdict}"
        )


@standard_promotion
def check_laplace(key: PRNGKeyArray, source: Any, num_draws: int = 2000) -> LaplaceCheck:
    """Weigh draws of the field from Laplace's approximation against its true posterior.

    Even weights show a good approximation (Yao, Vehtari, Simpson & Gelman 2018), and their mean
    corrects the likelihood. The errors of all sites add up, so with thousands of weakly observed
    sites the weights are uneven even if the estimates are good.

    Args:
        key: A JAX random key.
        source: A fit of a `LatentProcess`, a posterior (at its medians), or `gp.condition(y)`.
        num_draws: The number of draws of the field, at least 100.

    >>> import jax, jaxcov as jc
    >>> gp = jc.LatentProcess(jc.kernels.Exponential(), [0.0, 1.0], jc.likelihoods.Poisson())
    >>> check_laplace(jax.random.key(0), gp.condition([200, 300])).is_reliable
    True
    """
    num_draws = as_count("num_draws", num_draws, _FEWEST_DRAWS)
    if isinstance(source, Fit | Posterior):
        source = source.conditioned if isinstance(source, Fit) else source.model.condition(source.y)
    if not isinstance(source, LatentConditioned) or is_traced((key, source)):
        raise TypeError(
            "source must be a fit, a posterior or gp.condition(y) of a LatentProcess, outside jit; "
            f"got {type(source).__name__}."
        )
    each = np.asarray(log_importance_ratios(source, key, num_draws), float)
    shapes, sizes, corrections, errors = zip(*map(_of_replicate, each), strict=True)
    return LaplaceCheck(max(shapes), min(sizes), sum(corrections), math.hypot(*errors))


def _of_replicate(log_ratios: np.ndarray) -> LaplaceCheck:
    # NaN is where a draw's density overflowed to zero.
    sample = WeightedSample(
        log_ratios[:, None], np.nan_to_num(log_ratios, nan=-np.inf, neginf=-np.inf)
    )
    smoothed, shape = pareto_smoothed(sample.log_ratios)
    if sample.ess > _EVEN * len(log_ratios):
        shape = shape if shape < LARGEST_PARETO_K else 0.0
    else:
        sample = sample._replace(log_ratios=smoothed)
    return LaplaceCheck(shape, sample.ess, sample.log_integral, sample.log_integral_error)
