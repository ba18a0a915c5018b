"""A likelihood with its gradients at each solver's usual size, and at ten times that."""

import jax
import numpy as np

import jaxcov as jc
from benchmarks.harness import Row, time_jax


def likelihood(name, X, solver, shape):
    def log_likelihood(kernel, y):
        return jc.GaussianProcess(kernel, X, noise=0.1, solver=solver).log_prob(y)

    y = np.random.default_rng(1).normal(size=shape)
    timing = time_jax(jax.value_and_grad(log_likelihood), jc.kernels.Matern(nu=1.3), y, repeats=2)
    assert np.isfinite(timing.result[0])
    return Row(f"`{name}` likelihood and gradients, N = {y.size:,}", timing)


def dense():
    for size in (1000, 10_000):
        X = np.random.default_rng(0).uniform(0, 10, (size, 2))
        yield likelihood("Dense", X, jc.solvers.Dense(), size)


def toeplitz():
    for size in (2190, 21_900):
        yield likelihood("Toeplitz", jc.Grid(size), jc.solvers.Toeplitz(), size)


def whittle():
    for size in (100_000, 1_000_000):
        yield likelihood("Whittle", jc.Grid(size), jc.solvers.Whittle(), size)


CASES = [dense, toeplitz, whittle]
