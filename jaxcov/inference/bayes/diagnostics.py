"""Whether a sampler's draws can be trusted, in numbers and in words."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy  # It loads scipy.stats, half a second's work, on first use.
from jaxtyping import Float, Int
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri

from jaxcov.inference.bayes.importance import LARGEST_PARETO_K

# Past these a posterior mean is in doubt by about a tenth of a standard deviation or more.
_LARGEST_R_HAT, _FEWEST_EFFECTIVE = 1.05, 100
# A fitted proposal puts a few per cent of its draws far from the posterior. If more than this share
# fail, the posterior itself reaches the parameters at which they do.
_MOST_FAILED = 0.1
_MOST_NAMED = 5


class Mixing(NamedTuple):
    """How well chains have mixed, for each entry of a parameter."""

    r_hat: np.ndarray
    ess: np.ndarray


def mixing(draws: Float[np.ndarray, "chains draws *shape"]) -> Mixing:
    """Split R-hat and the effective sample size of normalised ranks (Vehtari et al. 2021).

    Both are NaN for chains that are too short, or that never moved.
    """
    half, shape = draws.shape[1] // 2, draws.shape[2:]
    if half < 2:
        return Mixing(np.full(shape, np.nan), np.full(shape, np.nan))
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    scores, count = _normal_scores(np.concatenate(halves)).reshape(halves.shape), half * len(halves)
    with np.errstate(invalid="ignore", divide="ignore"):
        # As in that paper, the size is capped, because it is unstable for antithetic chains.
        effective = count / np.maximum(count / effective_sample_size(scores), 1 / np.log10(count))
        return Mixing(np.asarray(gelman_rubin(scores))[()], np.asarray(effective)[()])


def resampled_ess(draws: Float[np.ndarray, "n *shape"], sources: Int[np.ndarray, " n"]) -> Any:
    """The effective sample size of normalised ranks, for draws that repeat independent `sources`.

    It is their variance over that of their mean (Owen 2013, equation 9.9), and at most `n`. A few
    sources that hold all the weight have no spread to show that, so their number is a limit too.
    """
    squares, repeats = _normal_scores(draws) ** 2, np.bincount(sources)
    with np.errstate(invalid="ignore"):
        effective = len(draws) * squares.sum(axis=0) / np.tensordot(repeats[sources], squares, 1)
    return np.fmin(effective, np.count_nonzero(repeats))[()]


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """The normal quantiles of the ranks along the first axis, by Blom's formula."""
    return ndtri((scipy.stats.rankdata(draws, axis=0) - 3 / 8) / (len(draws) + 1 / 4))


def chain_problems(
    r_hat: Mapping[str, Any], effective: Mapping[str, Any], fields: Mapping[str, Any], depth: int
) -> Iterator[str]:
    """A sentence or two on each sign of trouble in NUTS, with its remedy."""
    total, divergent = fields["diverging"].size, int(fields["diverging"].sum())
    if divergent:
        yield (
            f"{divergent} of {total} draws followed a divergence: the sampler could not enter part "
            "of the posterior, so the results may be biased. Raise target_accept_prob or narrow "
            "the priors; if the kernel is smooth and has no noise, add some."
        )
    if apart := _listed({n: np.max(v) for n, v in r_hat.items() if not np.max(v) < _LARGEST_R_HAT}):
        yield (
            f"The chains have not converged to one distribution: R-hat should be below "
            f"{_LARGEST_R_HAT}, and is {apart}. Raise num_warmup and num_samples, or look for "
            "several modes."
        )
    yield from _too_few(effective)
    cut_short = int(np.sum(fields["num_steps"] >= 2**depth - 1))
    if cut_short > total / 10:
        yield (
            f"{cut_short} of {total} trajectories were cut short at max_tree_depth, so the sampler "
            "moves slowly. Parameters that trade off against each other cause this; fix one."
        )


def missed_modes(weights: Sequence[float], share: float, values: Mapping[str, Any]) -> str:
    """The warning for modes of these weights, the heaviest at `values`, with a `share` of draws."""
    entries = {
        f"{name}{list(index)}" if index else name: value[index]
        for name, value in values.items()
        for index in np.ndindex(value.shape)
    }
    which = "another mode" if len(weights) == 1 else f"{len(weights)} other modes"
    heaviest = "it" if len(weights) == 1 else "the heaviest"
    return (
        f"The chains missed {which}, with about {sum(weights):.0%} of the posterior but "
        f"{share:.0%} of the draws; {heaviest} is at {_listed(entries)}. "
        "method='importance' weighs all modes. A mirror image (like terms exchanged, a sign "
        "reversed) changes no prediction, and priors that tell the two apart remove it."
    )


def weight_problems(pareto_k: float, effective: Mapping[str, Any], failed: float) -> Iterator[str]:
    """Likewise for importance sampling, of whose draws the share `failed` had no likelihood."""
    if not pareto_k <= LARGEST_PARETO_K:
        yield (
            f"The importance weights have too heavy a tail: Pareto k should be at most "
            f"{LARGEST_PARETO_K}, and is {pareto_k:.2f}. Do not trust the draws, their effective "
            "size or log_evidence. Use method='nuts', narrow the priors, or fix some parameters."
        )
    if failed > _MOST_FAILED:
        yield (
            f"The likelihood could not be computed at {failed:.0%} of the proposed parameters, "
            "which got no weight, so the results may be biased. The covariance matrix is singular "
            "there: add noise, or narrow the priors."
        )
    yield from _too_few(effective)


def _too_few(effective: Mapping[str, Any]) -> Iterator[str]:
    if few := {n: np.min(v) for n, v in effective.items() if not np.min(v) >= _FEWEST_EFFECTIVE}:
        yield (
            f"The effective sample size should be at least {_FEWEST_EFFECTIVE}, and is "
            f"{_listed(few)}: means and intervals are rough. Raise num_samples."
        )


def _listed(values: Mapping[str, float]) -> str:
    entries = [f"{value:.3g} for {name}" for name, value in values.items()]
    return ", ".join(entries[:_MOST_NAMED] + ["..."] * (len(entries) > _MOST_NAMED))
