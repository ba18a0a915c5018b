"""Processes at the sample sites of hand-written NumPyro models."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, log_likelihood
from numpyro.infer.autoguide import AutoDelta
from numpyro.infer.util import log_density
from scipy import optimize, stats

import jaxcov as jc
from jaxcov.kernels import Exponential

X = np.arange(5.0)
Y = np.random.default_rng(0).normal(size=(3, 3, 5))
LENGTHSCALES = np.array([0.5, 1.0, 3.0])
KEY = jax.random.key(0)


def matrix(lengthscale, variance=1.0):
    return variance * np.exp(-np.abs(X[:, None] - X) / lengthscale) + 0.1 * np.eye(5)


def expected(y, lengthscale, variance=1.0):
    seen = ~np.isnan(y)
    covariance = matrix(lengthscale, variance)[np.ix_(seen, seen)]
    return stats.multivariate_normal(cov=covariance).logpdf(y[seen])


def process(lengthscale, sites=X):
    return jc.GaussianProcess(Exponential(lengthscale=lengthscale), sites, noise=0.1)


@pytest.mark.parametrize("sites", [X, jc.Grid(5)])
def test_a_stack_from_vmap_broadcasts_against_data_with_gaps(sites):
    stack = jax.vmap(lambda lengthscale: process(lengthscale, sites))(LENGTHSCALES)
    y = Y.copy()
    y[0, 1, 2] = np.nan
    want = [[expected(y[i, j], LENGTHSCALES[j]) for j in range(3)] for i in range(3)]
    np.testing.assert_allclose(stack.log_prob(y), want, rtol=1e-12)
    np.testing.assert_allclose(
        stack.log_prob(Y[0, 0]), [expected(Y[0, 0], x) for x in LENGTHSCALES]
    )
    np.testing.assert_allclose(stack.variance, np.full((3, 5), 1.1))
    with pytest.raises(ValueError, match="do not broadcast"):
        stack.log_prob(Y[0, :2])
    with pytest.raises(ValueError, match=r"jax\.vmap"):
        stack.condition(Y[0])


def by_vmap():
    with numpyro.plate("series", 3):
        lengthscale = numpyro.sample("kernel.lengthscale", dist.LogNormal())
        return jax.vmap(process)(lengthscale)


def by_name():
    with numpyro.plate("series", 3):
        return jc.sample_parameters(process(1.0), {"lengthscale": dist.LogNormal()})


@pytest.mark.parametrize("build", [by_vmap, by_name])
def test_each_member_of_a_plate_has_its_own_parameters(build):
    def model(y=None):
        gp = build()
        with numpyro.plate("series", 3), numpyro.plate("years", 3, dim=-2):
            numpyro.sample("y", gp, obs=y)

    draws = {"kernel.lengthscale": np.tile(LENGTHSCALES, (2000, 1))}
    found = log_likelihood(model, {name: x[:1] for name, x in draws.items()}, Y)["y"][0]
    want = [[expected(Y[i, j], LENGTHSCALES[j]) for j in range(3)] for i in range(3)]
    np.testing.assert_allclose(found, want, rtol=1e-12)
    y = np.asarray(Predictive(model, draws)(KEY)["y"])
    assert y.shape == (2000, 3, 3, 5)
    for j, lengthscale in enumerate(LENGTHSCALES):
        # Four standard errors of a covariance from 6000 draws.
        np.testing.assert_allclose(
            np.cov(y[:, :, j].reshape(-1, 5).T), matrix(lengthscale), atol=0.08
        )


def test_a_stack_of_kernels_is_not_mistaken_for_one_lengthscale_an_axis():
    with numpyro.handlers.seed(rng_seed=0), numpyro.plate("series", 2):
        kernels = jc.sample_parameters(Exponential(), {"lengthscale": dist.LogNormal()})
    with pytest.raises(ValueError, match="stack of kernels"):
        jc.GaussianProcess(kernels, np.eye(2))


@pytest.mark.parametrize("replicated", [False, True])
def test_scan_over_processes(replicated):
    y = Y if replicated else Y[:, 0]

    def step(_, inputs):
        lengthscale, y = inputs
        if replicated:
            with numpyro.plate("replicates", 3):
                numpyro.sample("y", process(lengthscale), obs=y)
        else:
            numpyro.sample("y", process(lengthscale), obs=y)
        return None, None

    found, _ = log_density(lambda: scan(step, None, (LENGTHSCALES, y)), (), {}, {})
    rows = y.reshape(3, -1, 5)
    want = sum(expected(row, LENGTHSCALES[t]) for t in range(3) for row in rows[t])
    np.testing.assert_allclose(found, want, rtol=1e-12)


@pytest.mark.parametrize(
    "build",
    [
        lambda kernel: jc.GaussianProcess(kernel, jc.Grid((2, 2)), complex_valued=True),
        lambda kernel: jc.GaussianProcess(kernel, X, solver=jc.solvers.Vecchia(X, neighbors=2)),
        lambda kernel: jc.StudentTProcess(kernel, X, df=5.0),
    ],
    ids=["complex", "Vecchia", "Student"],
)
def test_predictive_and_log_likelihood_for_other_processes(build):
    def model(y=None):
        with numpyro.plate("series", 2):
            gp = jc.sample_parameters(build(Exponential()), {"variance": dist.LogNormal()})
            numpyro.sample("y", gp, obs=y)

    draws = Predictive(model, num_samples=2, parallel=True)(KEY)
    y, variances = draws.pop("y")[0], draws["kernel.variance"]
    found = log_likelihood(model, draws, y, parallel=True)["y"]
    want = [
        [build(Exponential(variance=v)).log_prob(y[j]) for j, v in enumerate(row)]
        for row in variances
    ]
    np.testing.assert_allclose(found, want, rtol=1e-10)


@pytest.mark.usefixtures("standard_promotion")
def test_a_latent_site_under_vectorised_chains_has_the_kriging_posterior():
    def model():
        field = numpyro.sample("field", process(2.0))
        numpyro.sample("y", dist.Normal(field, 0.5).to_event(), obs=Y[0, 0])

    options = {"num_chains": 2, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(NUTS(model), num_warmup=200, num_samples=1000, **options)
    mcmc.run(KEY)
    gain = matrix(2.0) @ np.linalg.inv(matrix(2.0) + 0.25 * np.eye(5))
    fields = mcmc.get_samples()["field"]
    np.testing.assert_allclose(fields.mean(axis=0), gain @ Y[0, 0], atol=0.05)
    np.testing.assert_allclose(np.cov(fields.T), 0.25 * gain, atol=0.03)


@pytest.mark.usefixtures("standard_promotion")
def test_svi_with_optax_finds_the_mode():
    def model():
        gp = jc.sample_parameters(process(1.0), {"lengthscale": dist.Gamma(3.0, 2.0)})
        with numpyro.plate("replicates", 3):
            numpyro.sample("y", gp, obs=jnp.asarray(Y[0]))

    def loss(x):
        return -stats.gamma(3, scale=0.5).logpdf(x) - sum(expected(y, x) for y in Y[0])

    guide = AutoDelta(model)
    result = SVI(model, guide, optax.adam(0.05), Trace_ELBO()).run(KEY, 400, progress_bar=False)
    want = optimize.minimize_scalar(loss, bounds=(0.05, 10)).x
    np.testing.assert_allclose(guide.median(result.params)["kernel.lengthscale"], want, rtol=1e-4)


PARALLEL = """
import numpyro
numpyro.set_host_device_count(2)
import jax, numpy as np, numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS
import jaxcov as jc

def model(y):
    variance = numpyro.sample("variance", dist.InverseGamma(3.0, 2.0))
    kernel = jc.kernels.Exponential(variance=variance)
    numpyro.sample("y", jc.GaussianProcess(kernel, jc.Grid(20, spacing=50.0)), obs=y)

mcmc = MCMC(NUTS(model), num_warmup=200, num_samples=1000, num_chains=2, progress_bar=False)
mcmc.run(jax.random.key(0), np.ones(20))
print(mcmc.chain_method, *mcmc.get_samples(True)["variance"].mean(axis=1))
"""


def test_parallel_chains_in_float32():
    run = subprocess.run([sys.executable, "-c", PARALLEL], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    method, *means = run.stdout.split()
    assert method == "parallel"
    # The sites are independent, so the posterior is inverse gamma (13, 12), whose mean is 1.
    np.testing.assert_allclose(np.array(means, float), [1, 1], atol=0.06)
