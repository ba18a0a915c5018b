"""What Vecchia fits report of their own error, beside their distance from the exact fits.

Both are the largest over the parameters, in standard errors. Only the first model is the one that
made the data.

python -m benchmarks.approximation
"""

import argparse
import sys
import warnings

import jax
import numpy as np

import jaxcov as jc
from jaxcov.inference.report import format_table
from jaxcov.kernels import Exponential, OnAxes, Periodic, SquaredExponential, White

STATIONS, DAYS = 40, 40


def problems(rng):
    """The sites, the kernel that makes the data and the one that is fitted, by name."""
    plane, hours = rng.uniform(size=(STATIONS * DAYS, 2)), np.arange(STATIONS * DAYS) * 1.0
    network = np.column_stack([plane[:STATIONS].repeat(DAYS, axis=0), hours % DAYS])
    separable = OnAxes(Exponential(), (0, 1)) * OnAxes(Exponential(lengthscale=3.0), 2)
    scales = SquaredExponential(lengthscale=0.1) + Exponential(variance=0.1, lengthscale=0.01)
    cycle = Periodic.from_period(24.0) + Exponential(lengthscale=10.0)
    return {
        "right model": (plane, Exponential(lengthscale=0.2), Exponential()),
        "two scales": (plane, scales, Exponential()),
        "a cycle left out": (hours, cycle, Exponential()),
        "stations' levels": (network, separable + OnAxes(White(variance=0.1), (0, 1)), separable),
    }


def compared(X, truth, kernel, rng, sizes):
    """For each number of neighbours, the true error and the reported one."""
    y = np.linalg.cholesky(truth(X) + 0.2 * np.eye(len(X))) @ rng.normal(size=len(X))
    fits = [
        jc.fit(jc.GaussianProcess(kernel, X, 1.0, solver=jc.solvers.Vecchia(X, size)), y)
        for size in sizes
    ]
    start = fits[-1].model
    exact = jc.GaussianProcess(start.kernel, X, start.noise, solver=jc.solvers.Dense())
    exact = jc.fit(exact, y, starts="given").params
    for fit in fits:
        true = [abs(exact[name] - fit.params[name]) / error for name, error in fit.stderr.items()]
        yield np.nanmax(true), np.nanmax(list(fit.approximation_error.values()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1)
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "The approximation|y ")
    sizes, found = (4, 30), {}
    for seed in range(parser.parse_args().runs):
        rng = np.random.default_rng(seed)
        for name, problem in problems(rng).items():
            for size, errors in zip(sizes, compared(*problem, rng, sizes), strict=True):
                found.setdefault((name, str(size)), []).append(errors)
                print(name, size, *np.round(errors, 2), file=sys.stderr)
    rows = [
        (*case, *(", ".join(f"{x:.2f}" for x in column) for column in np.transpose(errors)))
        for case, errors in found.items()
    ]
    print(format_table([("data", "neighbors", "true", "reported"), *rows]))


if __name__ == "__main__":
    main()
