"""Effective samples per second, beside tinygp in a NumPyro model."""

import time

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import jaxcov as jc
from benchmarks.harness import Row, Timing
from jaxcov.inference.bayes.posterior import mixing

SITES, WARMUP, DRAWS = 300, 300, 600
PRIORS = {
    "variance": dist.LogNormal(),
    "lengthscale": dist.LogNormal(),
    "noise": dist.LogNormal(-2.0),
}


def problem():
    X = np.random.default_rng(0).uniform(0, 10, (SITES, 2))
    gp = jc.GaussianProcess(jc.kernels.Matern(nu=1.5), X, noise=0.1)
    return X, gp, np.asarray(gp.sample(jax.random.key(0)))


def run_tinygp(X, y):
    import tinygp

    def model():
        variance, lengthscale, noise = (numpyro.sample(*item) for item in PRIORS.items())
        distance = tinygp.kernels.distance.L2Distance()
        kernel = variance * tinygp.kernels.Matern32(lengthscale, distance=distance)
        numpyro.factor("y", tinygp.GaussianProcess(kernel, X, diag=noise).log_probability(y))

    # A dense mass matrix is NumPyro's better setting here: variance and lengthscale trade off.
    mcmc = MCMC(
        NUTS(model, dense_mass=True), num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False
    )
    mcmc.run(jax.random.key(1))
    return mcmc.get_samples()


def run_ours(gp, y, priors):
    return jc.sample_posterior(
        jax.random.key(1), gp, y, priors, WARMUP, DRAWS, 1, progress=False
    ).samples


def per_hundred(run):
    """The seconds, all told, for 100 effective samples of the slowest parameter."""
    start = time.perf_counter()
    draws = {name.rpartition(".")[2]: np.asarray(values) for name, values in run().items()}
    seconds = time.perf_counter() - start
    effective = min(mixing(values[None]).ess for values in draws.values())
    return Timing(100 * seconds / effective, result=draws)


def check_same_posterior(ours, theirs):
    for name in PRIORS:
        one, other = np.log(ours[name]), np.log(theirs[name])
        variance = sum(x.var() / mixing(x[None]).ess for x in (one, other))
        assert abs(one.mean() - other.mean()) < 4 * np.sqrt(variance), name


def effective_samples():
    X, gp, y = problem()
    theirs = per_hundred(lambda: run_tinygp(X, y))
    fixed = per_hundred(lambda: run_ours(gp, y, PRIORS))
    check_same_posterior(fixed.result, theirs.result)
    free = per_hundred(lambda: run_ours(gp, y, PRIORS | {"nu": dist.LogNormal(np.log(1.5), 0.5)}))
    for state, ours in (("fixed", fixed), ("free", free)):
        yield Row(
            f"NUTS, N = {SITES}, `nu` {state}: 100 effective samples, with warm-up and compilation",
            ours,
            "tinygp and NumPyro, `nu` fixed",
            theirs,
            note=f"{100 / ours.seconds:.1f} a second against {100 / theirs.seconds:.1f}",
        )


CASES = [effective_samples]
