"""How often 95% intervals under a tapered Whittle likelihood hold the true value.

For posteriors the series are first-order autoregressions drawn with SciPy, whose kernel is
`Exponential`. The priors are wide, and not centred on the truth. Every series has the same shape,
so all share one compilation. With `--fits`, it counts confidence intervals instead, on smooth
complex Matérn series whose variance is poorly determined.

python -m benchmarks.coverage [--fits]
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


def confidence_coverage(runs):
    """Table rows of the percentage of fits whose intervals, of two kinds, hold the true values."""
    truth, length = jc.kernels.Matern.from_damping(1.0, alpha=4.0, damping=0.1), 1095
    x = 0.1 * np.arange(length)  # At this half-integer order the kernel has a closed form.
    covariances = (1 + x + 0.4 * x**2 + x**3 / 15) * np.exp(-x)
    white = np.random.default_rng(0).normal(size=(runs, length, 2)) @ [1, 1j] / np.sqrt(2)
    series = white @ linalg.cholesky(linalg.toeplitz(covariances))
    solver = jc.solvers.Whittle(taper=("dpss", 10), band=(-1.5, 1.5))
    gp = jc.GaussianProcess(
        jc.kernels.Matern(), jc.Grid(length), solver=solver, complex_valued=True
    )
    fits = jc.fit_many(gp, series, starts="given")
    rows, intervals = [("", "fit.intervals()", "estimate +- 1.96 stderr")], fits.intervals()
    for name in ("variance", "lengthscale", "nu"):
        value, (low, high) = getattr(truth, name), intervals[name].T
        symmetric = np.abs(fits.params[name] - value) < 1.96 * fits.stderr[name]
        rows.append(
            (name, *(f"{np.mean(x):.1%}" for x in ((low < value) & (value < high), symmetric)))
        )
    return rows


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--fits", action="store_true")
    arguments = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    if arguments.fits:
        print(format_table(confidence_coverage(arguments.runs)))
        return
    rows = [("", *TRUTH)]
    with warnings.catch_warnings(action="ignore"):
        for case in arguments.cases:
            rows.append((case, *(f"{part:.1f}%" for part in coverage(case, arguments.runs))))
    print(format_table(rows))
    error = 100 * np.sqrt(0.95 * 0.05 / arguments.runs)
    print(f"{arguments.runs} series of {LENGTH} values; the standard error is {error:.1f} points")


if __name__ == "__main__":
    main()
