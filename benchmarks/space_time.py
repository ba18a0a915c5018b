"""Stations times days: the Kronecker solver, and Gneiting's kernel."""

import jax
import numpy as np
from scipy.spatial.distance import cdist

import jaxcov as jc
from benchmarks.harness import Compiled, Row, check_agreement, compile_jax, in_turns
from jaxcov.kernels import Exponential, Gneiting, Matern, OnAxes


def by_numpy(parameters, distances, lags, y):
    """The same likelihood and gradient, from two eigendecompositions and the fewest products."""
    variance, length, duration, noise = parameters
    space, time = variance * np.exp(-distances / length), np.exp(-lags / duration)
    (a, U), (b, V) = np.linalg.eigh(space), np.linalg.eigh(time)
    eigenvalues = np.outer(a, b) + noise
    rotated = U.T @ y @ V
    solved = rotated / eigenvalues
    value = -np.sum(np.log(2 * np.pi * eigenvalues) + rotated * solved) / 2
    left, right = U @ solved, solved @ V.T
    by_space = space * ((left * b) @ left.T - (U * (b / eigenvalues).sum(1)) @ U.T) / 2
    by_time = time * ((right.T * a) @ right - (V * (a @ (1 / eigenvalues))) @ V.T) / 2
    return value, [
        by_space.sum() / variance,
        np.vdot(by_space, distances) / length**2,
        np.vdot(by_time, lags) / duration**2,
        np.sum(solved**2 - 1 / eigenvalues) / 2,
    ]


@jax.value_and_grad
def by_jaxcov(parameters, X, y):
    variance, length, duration, noise = parameters
    space = OnAxes(Exponential(variance=variance, lengthscale=length), (0, 1))
    kernel = space * OnAxes(Exponential(lengthscale=duration), 2)
    return jc.GaussianProcess(kernel, X, noise=noise).log_prob(y)


def kronecker():
    rng = np.random.default_rng(0)
    stations, days = rng.uniform(0, 1000, (500, 2)), np.arange(2000.0)
    parameters, y = np.array([2.0, 300.0, 4.0, 0.3]), rng.normal(size=(500, 2000))
    distances, lags = cdist(stations, stations), np.abs(days[:, None] - days)
    works = (
        compile_jax(by_jaxcov, parameters, jc.ProductGrid(stations, days), y),
        Compiled(lambda: by_numpy(parameters, distances, lags, y)),
    )
    # A call takes seconds, so there are fewer turns than `in_turns` would give.
    turns = [[work.timed(seconds=0, repeats=1) for work in works] for _ in range(3)]
    ours, theirs = (min(each, key=lambda t: t.seconds) for each in zip(*turns, strict=True))
    check_agreement(np.hstack(ours.result), np.hstack(theirs.result), 1e-8)
    work = "Kronecker likelihood and gradients, 500 stations x 2000 days"
    yield Row(work, ours, "NumPy's two `eigh` and products", theirs)


def gneiting():
    X = np.random.default_rng(0).uniform(0, 10, (2000, 3))
    kernels = Gneiting(Matern(nu=1.3)), Matern(nu=1.3)
    ours, theirs = in_turns(*(compile_jax(lambda k, X: k(X), k, X) for k in kernels), turns=3)
    yield Row("`Gneiting(Matern(nu=1.3))`", ours, "our `Matern`", theirs)


CASES = [kronecker, gneiting]
