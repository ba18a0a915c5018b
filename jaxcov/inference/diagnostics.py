"""Whether chains can be trusted, in numbers and in words."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import scipy  # It loads scipy.stats, half a second's work, on first use.
from jaxtyping import Float
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri

# Past these a posterior mean is in doubt by about a tenth of a standard deviation or more.
_LARGEST_R_HAT, _FEWEST_EFFECTIVE = 1.05, 100
_MOST_NAMED = 5


def mixing(draws: Float[np.ndarray, "chains draws *shape"]) -> tuple[np.ndarray, np.ndarray]:
    """Split R-hat and the effective sample size of normalised ranks (Vehtari et al. 2021).

    Both are NaN for chains that are too short, or that never moved.
    """
    half, shape = draws.shape[1] // 2, draws.shape[2:]
    if half < 2:
        return np.full(shape, np.nan), np.full(shape, np.nan)
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    ranks = scipy.stats.rankdata(halves.reshape(-1, *shape), axis=0).reshape(halves.shape)
    count = half * len(halves)
    scores = ndtri((ranks - 3 / 8) / (count + 1 / 4))
    with np.errstate(invalid="ignore", divide="ignore"):
        # The cap is that paper's: the estimate is unstable for antithetic chains.
        effective = count / np.maximum(count / effective_sample_size(scores), 1 / np.log10(count))
        return np.asarray(gelman_rubin(scores))[()], np.asarray(effective)[()]


def problems(
    r_hat: Mapping[str, Any], effective: Mapping[str, Any], fields: Mapping[str, Any], depth: int
) -> Iterator[str]:
    """A sentence or two on each sign of trouble, with its remedy."""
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
    few = {n: np.min(v) for n, v in effective.items() if not np.min(v) >= _FEWEST_EFFECTIVE}
    if few:
        yield (
            f"The effective sample size should be at least {_FEWEST_EFFECTIVE}, and is "
            f"{_listed(few)}: means and intervals are rough. Raise num_samples."
        )
    cut_short = int(np.sum(fields["num_steps"] >= 2**depth - 1))
    if cut_short > total / 10:
        yield (
            f"{cut_short} of {total} trajectories were cut short at max_tree_depth, so the sampler "
            "moves slowly. Parameters that trade off against each other cause this; fix one."
        )


def _listed(values: Mapping[str, float]) -> str:
    entries = [f"{value:.3g} for {name}" for name, value in values.items()]
    return ", ".join(entries[:_MOST_NAMED] + ["..."] * (len(entries) > _MOST_NAMED))
