"""Mixtures of multivariate Student-t densities, the proposals of importance sampling.

They live on the host, in float64: they have few dimensions, and their shapes change as they adapt.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import gammaln, logsumexp, softmax

# In unconstrained coordinates most posteriors have exponential tails, so any Student-t bounds the
# weights. With 5 degrees of freedom it loses only a third of the efficiency on a Gaussian target.
_DF = 5.0
# No component gets less than this share of the draws, so that each region goes on being explored.
_LEAST_SHARE = 0.01
# The fit restarts from the previous one in each round, so a few steps of EM are enough.
_EM_STEPS = 4


def effective_size(weights: np.ndarray) -> np.ndarray:
    """Kish's effective sample size `sum(w)^2 / sum(w^2)` along the last axis; 0 without weight."""
    shares = weights / np.maximum(weights.sum(axis=-1, keepdims=True), np.finfo(float).tiny)
    return shares.sum(axis=-1) / np.maximum(np.sum(shares**2, axis=-1), np.finfo(float).tiny)


class Mixture(NamedTuple):
    """Student-t components with these shares, centres and scale matrices."""

    shares: Float[np.ndarray, " k"]
    centres: Float[np.ndarray, "k d"]
    scales: Float[np.ndarray, "k d d"]

    def log_joint(self, positions: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "k n"]:
        """The logarithm of each component's share times its density."""
        size, factors = positions.shape[1], np.linalg.cholesky(self.scales)
        white = (positions - self.centres[:, None]) @ np.linalg.inv(factors).swapaxes(1, 2)
        constant = gammaln((_DF + size) / 2) - gammaln(_DF / 2) - size / 2 * np.log(_DF * np.pi)
        heights = np.log(self.shares) + constant - np.log(factors.diagonal(0, 1, 2)).sum(axis=1)
        squares = np.einsum("knd,knd->kn", white, white)
        return heights[:, None] - (_DF + size) / 2 * np.log1p(squares / _DF)

    def log_density(self, positions: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " n"]:
        """The normalised log-density."""
        return logsumexp(self.log_joint(positions), axis=0)

    def sample(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "count d"]:
        """Independent draws."""
        chosen = rng.choice(len(self.shares), count, p=self.shares)
        white = rng.normal(size=(count, self.centres.shape[1]))
        white /= np.sqrt(rng.chisquare(_DF, (count, 1)) / _DF)
        factors = np.linalg.cholesky(self.scales)
        return self.centres[chosen] + np.einsum("nij,nj->ni", factors[chosen], white)

    def extended(self, centre: Float[np.ndarray, " d"]) -> "Mixture":
        """With one more component at `centre`, shaped like the one that is densest there."""
        nearest, count = self.log_joint(centre[None]).argmax(), len(self.shares)
        return Mixture(
            np.append(self.shares * count, 1) / (count + 1),
            np.concatenate([self.centres, centre[None]]),
            np.concatenate([self.scales, self.scales[nearest, None]]),
        )

    def refitted(self, positions: np.ndarray, weights: np.ndarray) -> "Mixture":
        """Closer to a weighted sample, by expectation-maximisation (Cappé et al. 2008).

        Each scale matrix is set to the covariance of its points, which leaves the component a
        little wider than they are. The present components count as `d + 2` points each, so one
        with few points of its own changes little, and stays positive definite.
        """
        mixture, prior_count = self, positions.shape[1] + 2
        for _ in range(_EM_STEPS):
            owned = softmax(mixture.log_joint(positions), axis=0) * weights
            totals, counts = owned.sum(axis=1), effective_size(owned)
            kept = prior_count / (counts + prior_count)
            owned *= ((1 - kept) / np.maximum(totals, np.finfo(float).tiny))[:, None]
            centres = kept[:, None] * self.centres + owned @ positions
            deviations = positions - centres[:, None]
            scatter = (owned[..., None] * deviations).swapaxes(1, 2) @ deviations
            shares = np.maximum(totals / totals.sum(), _LEAST_SHARE)
            scales = kept[:, None, None] * self.scales + scatter
            mixture = Mixture(shares / shares.sum(), centres, scales)
        return mixture
