"""How often 95% posterior intervals under a tapered Whittle likelihood hold the true value.

The series are first-order autoregressions drawn with SciPy, whose kernel is `Exponential`. The
priors are wide, and not centred on the truth. Every series has the same shape, so all share one
compilation.

python -m benchmarks.posterior_coverage
"""

import argparse
import contextlib
import warnings
from unittest import mock

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import linalg

import jaxcov as jc
from jaxcov.inference.bayes import sample
from jaxcov.inference.report import format_table

LENGTH, TRUTH = 512, {"variance": 2.0, "lengthscale": 3.0}
PRIORS = dict.fromkeys(TRUTH, dist.LogNormal(0.0, 3.0))
# The method, and whether the adjustment is left on.
CASES = {
    "importance": ("importance", True),
    "nuts": ("nuts", True),
    "unadjusted": ("importance", False),
}


def coverage(case, runs):
    """The percentage of runs in which each parameter's central interval holds its true value."""
    method, adjust = CASES[case]
    covariances = TRUTH["variance"] * np.exp(-np.arange(LENGTH) / TRUTH["lengthscale"])
    factor = linalg.cholesky(linalg.toeplitz(covariances), lower=True)
    solver = jc.solvers.Whittle(taper="hann")
    gp = jc.GaussianProcess(jc.kernels.Exponential(), jc.Grid(LENGTH), solver=solver)
    switched_off = mock.patch.object(sample, "needs_adjustment", return_value=False)
    covered = []
    with contextlib.nullcontext() if adjust else switched_off:
        for seed in range(runs):
            y, key = factor @ np.random.default_rng(seed).normal(size=LENGTH), jax.random.key(seed)
            post = jc.sample_posterior(key, gp, y, PRIORS, 100, 500, 1, method=method)
            ranks = np.array([np.mean(post.samples[name] < TRUTH[name]) for name in TRUTH])
            covered.append(np.abs(ranks - 0.5) < 0.475)
    return 100 * np.mean(covered, axis=0)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    arguments = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    rows = [("", *TRUTH)]
    with warnings.catch_warnings(action="ignore"):
        for case in arguments.cases:
            rows.append((case, *(f"{part:.1f}%" for part in coverage(case, arguments.runs))))
    print(format_table(rows))
    error = 100 * np.sqrt(0.95 * 0.05 / arguments.runs)
    print(f"{arguments.runs} series of {LENGTH} values; the standard error is {error:.1f} points")


if __name__ == "__main__":
    main()
