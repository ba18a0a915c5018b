"""Adaptive importance sampling of an unnormalised density of a few unconstrained coordinates.

A mixture proposal is refitted in rounds to all the draws so far, each weighted against the
proposals of all rounds together (adaptive multiple importance sampling: Cornuet et al. 2012). Each
round also adds a component where the proposal is most lacking (Raftery & Bao 2010).

Those pooled weights would give too low an integral and too good a diagnosis, because the draws
shaped the proposals that they are weighed against. So the result weighs each draw against its own
round's proposal alone, and leaves out the early rounds.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import exprel, logsumexp, softmax

from jaxcov.inference.bayes.mixture import Mixture, effective_size

LogDensity = Callable[[Float[np.ndarray, "n d"]], Float[np.ndarray, " n"]]
"""An unnormalised log-density, which is NaN wherever it cannot be computed."""

# The number of draws needed grows exponentially with the dimension. Beyond this it is hopeless.
MOST_COORDINATES = 20
# Above this Pareto shape, importance sampling converges too slowly to use (Vehtari et al. 2024).
LARGEST_PARETO_K = 0.7
# A round of adaptation has this many draws for each coordinate, and two more.
_ROUND_DRAWS = 40
# In fewer rounds the proposal may not yet have followed a curved ridge to its end, and nothing in
# the weights would show it.
_FEWEST_ROUNDS = 10
# Later rounds add this fraction to the draws, so that refitting stays cheap beside them.
_GROWTH = 1 / 6
# The share of the draws, from the start, that serves only to adapt the proposal.
_BURN_IN = 0.4
# Sampling gives up after this many draws for each effective one wanted, or this many rounds' worth.
_MOST_PER_EFFECTIVE, _MOST_ROUNDS = 15, 40
# More components than this, beyond one a mode, have too few draws each to be fitted.
_MOST_ADDED = 8
# The proposal is fitted to the target raised to the power `1 - _TEMPERING / sqrt(d)`, but at least
# 1/2. That costs about a third of the efficiency in any dimension `d`, and covers the thin ends of
# ridges: on a Matérn-like posterior it brought Pareto k from 0.75 to 0.3.
_TEMPERING = 0.9


class WeightedSample(NamedTuple):
    """Positions with their importance ratios: the target's density over the proposal's."""

    positions: Float[np.ndarray, "n d"]
    log_ratios: Float[np.ndarray, " n"]

    @property
    def weights(self) -> Float[np.ndarray, " n"]:
        """The ratios, scaled to sum to 1."""
        return softmax(self.log_ratios)

    @property
    def ess(self) -> float:
        """The effective sample size."""
        return float(effective_size(self.weights)) if np.isfinite(self.log_ratios).any() else 0.0

    @property
    def log_integral(self) -> float:
        """The estimated logarithm of the target's integral."""
        return float(logsumexp(self.log_ratios) - math.log(len(self.log_ratios)))

    @property
    def log_integral_error(self) -> float:
        """Its standard error, by the delta method."""
        return math.sqrt(max(1 / self.ess - 1 / len(self.log_ratios), 0))

    def resampled(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """The indices of equally weighted draws, by systematic resampling, in random order."""
        cumulative = np.cumsum(self.weights)
        levels = (rng.uniform() + np.arange(count)) / count * cumulative[-1]
        return rng.permutation(np.searchsorted(cumulative, levels))


class Adaptation:
    """A proposal that is being fitted to a density, and the draws of all its rounds."""

    def __init__(self, rng: np.random.Generator, log_density: LogDensity, start: Mixture) -> None:
        size = start.centres.shape[1]
        self.rng, self.log_density, self.proposal = rng, log_density, start
        self.round_size = _ROUND_DRAWS * (size + 2)
        self.positions, self.log_targets = np.zeros((0, size)), np.zeros(0)
        self._power = max(1 - _TEMPERING / math.sqrt(size), 0.5)
        self._most_components = len(start.shares) + _MOST_ADDED
        self._rounds: list[tuple[Mixture, int]] = []
        # At each position: the log-density of the proposal that drew it, and the logarithm of the
        # sum over rounds of the number of draws times the proposal's density.
        self._log_own, self._log_intensities = np.zeros(0), np.zeros(0)

    @property
    def count(self) -> int:
        """The number of draws so far."""
        return len(self.positions)

    def pooled(self, power: float = 1.0) -> WeightedSample:
        """All draws, weighted for a power of the target against the mixture of all proposals."""
        log_proposal = self._log_intensities - math.log(max(self.count, 1))
        return WeightedSample(self.positions, _or_zero(power * self.log_targets - log_proposal))

    def since(self, first: int) -> WeightedSample:
        """The draws from the `first` on, each weighted against the proposal that drew it."""
        log_ratios = _or_zero(self.log_targets - self._log_own)
        return WeightedSample(self.positions[first:], log_ratios[first:])

    def peaks(self) -> list[np.ndarray]:
        """For each component of the proposal, the densest of the draws that belong to it."""
        owners, heights = (
            self.proposal.log_joint(self.positions).argmax(axis=0),
            _or_zero(self.log_targets),
        )
        owned = (np.where(owners == owner, heights, -np.inf) for owner in np.unique(owners))
        return [self.positions[each.argmax()] for each in owned if np.isfinite(each.max())]

    def advance(self) -> None:
        """Run one round: fit the proposal to any draws so far, and draw from it."""
        self._refit()
        count = max(self.round_size, int(_GROWTH * self.count))
        positions = self.proposal.sample(self.rng, count)
        self._rounds.append((self.proposal, count))
        earlier = math.log(count) + self.proposal.log_density(self.positions)
        fresh = [math.log(n) + proposal.log_density(positions) for proposal, n in self._rounds]
        self._log_intensities = np.append(
            np.logaddexp(self._log_intensities, earlier), logsumexp(fresh, axis=0)
        )
        self._log_own = np.append(self._log_own, fresh[-1] - math.log(count))
        self.positions = np.concatenate([self.positions, positions])
        self.log_targets = np.append(self.log_targets, self.log_density(positions))

    def _refit(self) -> None:
        usable = np.isfinite(self.log_targets)
        if not usable.any():
            return
        positions, log_ratios = (array[usable] for array in self.pooled(self._power))
        # While a few draws hold all the weight, the ratios are flattened until an eighth of a round
        # counts, which gives a fit between the proposal and the target (Koblents & Míguez 2015).
        while effective_size(softmax(log_ratios)) < min(self.round_size, len(positions)) / 8:
            log_ratios = 0.8 * log_ratios
        if len(self.proposal.shares) < self._most_components:
            lack = self._power * self.log_targets[usable] - self.proposal.log_density(positions)
            self.proposal = self.proposal.extended(positions[lack.argmax()])
        self.proposal = self.proposal.refitted(positions, softmax(log_ratios))


def _or_zero(log_ratios: np.ndarray) -> np.ndarray:
    """No weight where the density could not be computed."""
    return np.where(np.isnan(log_ratios), -np.inf, log_ratios)


class Estimate(NamedTuple):
    """The result of `importance_sample`."""

    sample: WeightedSample
    """The draws after the burn-in, with Pareto-smoothed ratios."""
    pareto_k: float
    failed: float
    """The share of them at which the density could not be computed."""


def importance_sample(
    rng: np.random.Generator, log_density: LogDensity, start: Mixture, wanted: int
) -> Estimate:
    """Adapt the proposal `start` until the weights are sound, and worth `wanted` draws."""
    adaptation = Adaptation(rng, log_density, start)
    most = max(_MOST_PER_EFFECTIVE * wanted, _MOST_ROUNDS * adaptation.round_size)
    while adaptation.count < _FEWEST_ROUNDS * adaptation.round_size:
        adaptation.advance()
    while True:
        first = int(_BURN_IN * adaptation.count)
        sample = adaptation.since(first)
        log_ratios, pareto_k = pareto_smoothed(sample.log_ratios)
        if (sample.ess >= wanted and pareto_k <= LARGEST_PARETO_K) or adaptation.count >= most:
            failed = float(np.isnan(adaptation.log_targets[first:]).mean())
            return Estimate(sample._replace(log_ratios=log_ratios), pareto_k, failed)
        adaptation.advance()


def pareto_smoothed(log_ratios: np.ndarray) -> tuple[np.ndarray, float]:
    """Replace the largest ratios by quantiles of a generalized Pareto distribution fitted to them.

    The second result is the fitted shape `k`, which says how heavy their tail is: ratios have
    `1 / k` finite moments. See Vehtari, Simpson, Gelman, Yao & Gabry (2024).
    """
    count, order = len(log_ratios), np.argsort(log_ratios)
    length = math.ceil(min(count / 5, 3 * math.sqrt(count)))
    tail, largest = order[-length:], log_ratios.max()
    if np.isinf(log_ratios[order[-length - 1]]):
        return log_ratios, math.inf
    threshold = np.exp(log_ratios[order[-length - 1]] - largest)
    excesses = np.exp(log_ratios[tail] - largest) - threshold
    if not excesses[length // 4] > np.finfo(float).eps:  # A few ratios dwarf the rest of the tail.
        return log_ratios, math.inf
    shape, scale = _fit_pareto(excesses)
    exponential = -np.log1p(-(np.arange(length) + 0.5) / length)
    quantiles = threshold + scale * exponential * exprel(shape * exponential)
    log_ratios = log_ratios.copy()
    log_ratios[tail] = largest + np.log(np.minimum(quantiles, 1))
    return log_ratios, shape


def _fit_pareto(excesses: np.ndarray) -> tuple[float, float]:
    """The shape and scale for sorted values, by the method of Zhang & Stephens (2009)."""
    count = len(excesses)
    nodes = 30 + math.isqrt(count)
    spread = 1 - np.sqrt(nodes / (np.arange(nodes) + 0.5))
    rates = 1 / excesses[-1] + spread / (3 * excesses[int(count / 4 + 0.5) - 1])
    shapes = np.log1p(-rates[:, None] * excesses).mean(axis=1)
    rate = softmax(count * (np.log(-rates / shapes) - shapes - 1)) @ rates
    shape = np.log1p(-rate * excesses).mean()
    # Vehtari et al. shrink the shape towards 0.5, with the weight of ten values.
    return float((count * shape + 5) / (count + 10)), float(-shape / rate)
