"""Simulation-based calibration of `sample_posterior` (Talts et al. 2018).

Parameters are drawn from the prior and data from the model, both with SciPy. If the sampler is
right, the rank of each true value among its posterior draws is uniform. The rank of the likelihood
is there to catch a sampler that ignores the data, which would pass the others (Modrák et al. 2023).

python -m benchmarks.calibration
"""

import argparse
import warnings

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import special, stats

import jaxcov as jc
from jaxcov.inference.report import format_table

SITES, NOISE, SPREAD = 25, 0.01, 0.6
MEDIANS = {"variance": 1.0, "lengthscale": 1.5, "nu": 1.0}
# The chain is long enough for NUTS to draw its pilot sample.
WARMUP, DRAWS, THINNING, BINS = 100, 19, 8, 10


def scipy_model(lags, variance, lengthscale, nu):
    x = np.sqrt(2 * nu) * np.where(lags > 0, lags, 1) / lengthscale
    correlation = 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)
    return stats.multivariate_normal(
        cov=np.where(lags > 0, variance * correlation, variance + NOISE)
    )


def ranks_of_one_run(seed, gp, lags, method):
    """The ranks of the parameters and the likelihood, and the divergences or Pareto k."""
    rng = np.random.default_rng(seed)
    # These priors have less than 1e-6 of their mass outside the range of nu.
    truth = [median * rng.lognormal(0, SPREAD) for median in MEDIANS.values()]
    y = scipy_model(lags, *truth).rvs(random_state=rng)
    priors = {name: dist.LogNormal(np.log(median), SPREAD) for name, median in MEDIANS.items()}
    key, lengths = jax.random.key(seed), (WARMUP, DRAWS * THINNING, 1)
    with warnings.catch_warnings(action="ignore"):  # The chains are short on purpose.
        post = jc.sample_posterior(key, gp, y, priors, *lengths, progress=False, method=method)
    draws = np.column_stack([post.samples[name][::THINNING] for name in MEDIANS])
    values = np.array([[*row, scipy_model(lags, *row).logpdf(y)] for row in [truth, *draws]])
    check = post.mcmc.get_extra_fields()["diverging"].sum() if method == "nuts" else post.pareto_k
    return (values[1:] < values[0]).sum(axis=0), check


def calibrate(method, runs):
    X = np.random.default_rng(0).uniform(0, 10, SITES)
    gp, lags = jc.GaussianProcess(jc.kernels.Matern(), X, noise=NOISE), np.abs(X[:, None] - X)
    results = [ranks_of_one_run(seed, gp, lags, method) for seed in range(1, runs + 1)]
    ranks, checks = map(np.array, zip(*results, strict=True))
    rows = [(f"{method}: rank of", "counts, lowest tenth to highest", "chi-square p")]
    for name, column in zip([*MEDIANS, "likelihood"], ranks.T, strict=True):
        counts = np.bincount(column * BINS // (DRAWS + 1), minlength=BINS)
        rows.append((name, " ".join(map(str, counts)), f"{stats.chisquare(counts).pvalue:.2f}"))
    print(format_table(rows))
    if method == "nuts":
        print(f"{runs} runs; {checks.sum()} of {runs * DRAWS * THINNING} transitions diverged\n")
    else:
        print(f"{runs} runs; the largest Pareto k was {checks.max():.2f}\n")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--methods", nargs="+", default=["nuts", "importance"])
    arguments = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    for method in arguments.methods:
        calibrate(method, arguments.runs)


if __name__ == "__main__":
    main()
