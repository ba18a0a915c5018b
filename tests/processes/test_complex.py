"""Proper complex data through the exact solvers, against NumPy."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.optimize

import jaxcov as jc
from jaxcov.kernels import Exponential, FrequencyShifted

GRID = jc.Grid(60, 0.5)
TIMES = GRID.axes[0]
TRUTH = np.array([2.0, 1.5, -1.2, 0.1])
SOLVERS = {"dense": jc.solvers.Dense(), "toeplitz": jc.solvers.Toeplitz()}


def covariance(left, right, variance, lengthscale, spin, noise=0.0):
    lag = left[:, None] - right
    return variance * np.exp(1j * spin * lag - np.abs(lag) / lengthscale) + noise * (lag == 0)


def log_density(parameters, z):
    matrix = covariance(TIMES, TIMES, *parameters)
    return -np.linalg.slogdet(np.pi * matrix)[1] - (z.conj() @ np.linalg.solve(matrix, z)).real


def process(parameters, solver=None, **options):
    variance, lengthscale, spin, noise = parameters
    kernel = FrequencyShifted(Exponential(variance=variance, lengthscale=lengthscale), spin)
    return jc.GaussianProcess(kernel, GRID, noise=noise, solver=solver, **options)


MATRIX = covariance(TIMES, TIMES, *TRUTH)
Z = np.linalg.cholesky(MATRIX) @ np.random.default_rng(0).normal(size=(60, 2)) @ [1, 1j] / 2**0.5


@pytest.mark.parametrize("solver", SOLVERS)
def test_likelihood_and_gradient(solver):
    function = jax.value_and_grad(lambda p: process(p, SOLVERS[solver]).log_prob(Z))
    value, gradient = jax.jit(function)(TRUTH)
    slopes = [log_density(TRUTH + h, Z) - log_density(TRUTH - h, Z) for h in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(value, log_density(TRUTH, Z), rtol=1e-12)
    np.testing.assert_allclose(gradient, np.array(slopes) / 2e-6, rtol=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_ordinary_kriging(solver):
    new, z, inverse = np.array([3.3, 31.0]), Z + 2 - 1j, np.linalg.inv(MATRIX)
    cross, information = covariance(new, TIMES, *TRUTH[:3]), inverse.sum().real
    level = (inverse @ z).sum() / information
    explained = np.diag(cross @ inverse @ cross.conj().T).real
    unknown_level = np.abs(1 - (cross @ inverse).sum(axis=1)) ** 2 / information
    mean, variance = process(TRUTH, SOLVERS[solver], trend="constant").condition(z).predict(new)
    np.testing.assert_allclose(mean, level + cross @ inverse @ (z - level), rtol=1e-10)
    np.testing.assert_allclose(variance, 2 - explained + unknown_level, rtol=1e-10)


def test_draws_are_proper():
    draws = np.asarray(process(TRUTH).sample(jax.random.key(0), (10_000,)))
    np.testing.assert_allclose(draws.T @ draws.conj() / 10_000, MATRIX, atol=0.1)
    np.testing.assert_allclose(draws.T @ draws / 10_000, 0, atol=0.12)


def test_fit_finds_the_spin_from_a_default_start():
    best = scipy.optimize.minimize(lambda p: -log_density([*p, 0.1], Z), TRUTH[:3], tol=1e-9)
    fit = jc.fit(process([1.0, 1.0, 0.0, 0.1]), Z, fixed=["noise"])
    found = [fit.params[name] for name in ("variance", "lengthscale", "spin")]
    np.testing.assert_allclose(found, best.x, rtol=1e-3)
    np.testing.assert_allclose(fit.log_likelihood, -best.fun, rtol=1e-8)


def test_nuts_matches_the_posterior_by_quadrature():
    spins = np.linspace(-3, 1, 201)
    weights = np.exp([log_density([2.0, 1.5, spin, 0.1], Z) - spin**2 / 8 for spin in spins])
    mean = np.average(spins, weights=weights)
    deviation = np.average((spins - mean) ** 2, weights=weights) ** 0.5
    priors = {"spin": dist.Normal(0.0, 2.0)}
    options = {"num_warmup": 200, "num_samples": 1000, "num_chains": 1}
    post = jc.sample_posterior(jax.random.key(0), process(TRUTH), Z, priors, **options)
    samples = np.asarray(post.samples["spin"])
    assert abs(samples.mean() - mean) < 0.2 * deviation
    assert abs(samples.std() / deviation - 1) < 0.15
