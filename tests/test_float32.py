"""A user's first session, in JAX's default float32, against SciPy in float64.

`make test-newest` runs this file without `conftest.py`, so that no setting of JAX is ever changed.
"""

import contextlib

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, special, stats

import jaxcov as jc

GRID, NEW, NOISE = jc.Grid(80), np.array([3.5, 81.0]), 0.2
SITES = np.arange(80.0)

pytestmark = pytest.mark.filterwarnings("ignore:Fitting in float32|.*(R-hat|ffective)")


@pytest.fixture(autouse=True)
def _default_precision():
    with jax.enable_x64(False) if jax.config.jax_enable_x64 else contextlib.nullcontext():
        yield


def matern(lengthscale, nu, left=SITES):
    x = np.sqrt(2 * nu) * np.maximum(abs(left[:, None] - SITES), 1e-12) / lengthscale
    return 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)


def covariance(lengthscale, nu):
    return matern(lengthscale, nu) + NOISE * np.eye(len(SITES))


Y = np.linalg.cholesky(covariance(4.0, 1.3)) @ np.random.default_rng(0).normal(size=len(SITES))


def log_likelihood(lengthscale, nu=1.3):
    return stats.multivariate_normal(cov=covariance(lengthscale, nu)).logpdf(Y)


def process(lengthscale=4.0, nu=1.3, solver=None):
    kernel = jc.kernels.Matern(lengthscale=lengthscale, nu=nu)
    return jc.GaussianProcess(kernel, GRID, NOISE, solver=solver)


def test_a_tabulated_gram_matrix():
    gram = process().kernel(SITES)
    assert gram.dtype == np.float32
    np.testing.assert_allclose(gram, matern(4.0, 1.3), atol=1e-5)


@pytest.mark.parametrize("solver", [jc.solvers.Dense, jc.solvers.Toeplitz])
def test_the_likelihood_and_its_gradient(solver):
    at = np.array([3.0, 0.8])
    value, gradient = jax.jit(jax.value_and_grad(lambda p: process(*p, solver()).log_prob(Y)))(at)
    assert value.dtype == np.float32
    assert value == pytest.approx(log_likelihood(*at), rel=1e-5)
    expected = optimize.approx_fprime(at, lambda p: log_likelihood(*p), 1e-6)
    np.testing.assert_allclose(gradient, expected, rtol=1e-3)


def test_a_fit_and_its_predictions():
    fit = jc.fit(process(lengthscale=1.0), Y, fixed=["variance", "nu", "noise"])
    best = optimize.minimize_scalar(lambda scale: -log_likelihood(scale), bounds=(1, 20))
    assert fit.converged
    assert fit.params["lengthscale"] == pytest.approx(best.x, rel=0.01)

    lengthscale = float(fit.params["lengthscale"])
    cross = matern(lengthscale, 1.3, NEW)
    weights = np.linalg.solve(covariance(lengthscale, 1.3), cross.T).T
    mean, variance = fit.predict(NEW)
    np.testing.assert_allclose(mean, weights @ Y, atol=1e-4)
    np.testing.assert_allclose(variance, 1 - np.sum(weights * cross, axis=1), atol=1e-4)


def test_a_posterior():
    # The posterior of the log lengthscale, whose prior is standard normal, on a grid.
    logs = np.linspace(0, 3, 61)
    mass = special.softmax([log_likelihood(np.exp(x)) - x**2 / 2 for x in logs])
    mean = mass @ logs
    sd = np.sqrt(mass @ (logs - mean) ** 2)
    priors = {"lengthscale": dist.LogNormal()}
    posterior = jc.sample_posterior(jax.random.key(0), process(), Y, priors, 100, 300, 1)
    draws = np.log(posterior.samples["lengthscale"])
    # About four standard errors each, at an effective sample size of 100.
    assert np.mean(draws) == pytest.approx(mean, abs=0.4 * sd)
    assert np.std(draws) == pytest.approx(sd, rel=0.3)
