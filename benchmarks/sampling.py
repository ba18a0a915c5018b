"""The cost of an effective sample: beside tinygp in a NumPyro model, and in gradients."""

import time

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import jaxcov as jc
from benchmarks.harness import Row, Timing, check_agreement, time_jax, time_once
from jaxcov.inference.bayes.diagnostics import mixing

SITES, WARMUP, DRAWS = 300, 300, 600
PRIORS = {
    "variance": dist.LogNormal(),
    "lengthscale": dist.LogNormal(),
    "noise": dist.LogNormal(-2.0),
}


# The model of `examples/irish_wind.py`, in which `nu` and `alpha` lie on a curved ridge.
WIND_PRIORS = {
    "variance": dist.LogNormal(-1.0),
    "lengthscale": dist.LogNormal(),
    "nu": dist.LogNormal(),
    "alpha": dist.Uniform(0.2, 1.0),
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


def gradients_per_draw(label, **options):
    """A whole call on the wind model, in gradients for each effective draw; and its posterior."""
    y = jc.datasets.irish_wind_anomalies("RPT")

    def process(kernel):
        return jc.GaussianProcess(kernel, jc.Grid(len(y)))

    kernel, key = jc.kernels.GeneralizedWhittleMatern(nu=1.0, alpha=0.7, dim=1), jax.random.key(0)
    run = time_once(
        lambda: jc.sample_posterior(key, process(kernel), y, WIND_PRIORS, progress=False, **options)
    )
    effective = min(run.result.ess.values())
    gradient = time_jax(jax.value_and_grad(lambda k: process(k).log_prob(y)), kernel).seconds
    row = Row(
        f"{label}, wind, N = {len(y)}: 100 effective samples, with compilation",
        Timing(100 * run.seconds / effective),
        note=f"the time of {run.seconds / effective / gradient:.0f} gradients an effective draw",
    )
    return row, run.result


def wind(draws=400):
    by_nuts, chain = gradients_per_draw("NUTS", num_warmup=200, num_samples=draws, num_chains=1)
    by_importance, weighted = gradients_per_draw("Importance sampling", method="importance")
    # Whether a trajectory on this curved ridge diverges turns on rounding. So the row says how many
    # did, and the chain must agree with the other sampler within four standard errors.
    assert weighted.warnings == ()
    assert all("divergence" in warning for warning in chain.warnings)
    for name in chain.ess:
        one, other = (np.log(post.samples[name]) for post in (chain, weighted))
        error = other.std() * (1 / chain.ess[name] + 1 / weighted.ess[name]) ** 0.5
        check_agreement(one.mean(), other.mean(), 0, atol=4 * error)
    diverged = np.sum(chain.mcmc.get_extra_fields()["diverging"])
    yield by_nuts._replace(note=f"{by_nuts.note}; {diverged} of {draws} draws diverged")
    yield by_importance


CASES = [effective_samples, wind]
