"""A fit to binary data on a large map, beside GPBoost."""

import numpy as np
from scipy.special import expit

import jaxcov as jc
from benchmarks.harness import Row, check_agreement, time_once

NEIGHBORS = 20


def simulated(size, waves=4000):
    """Labels whose log-odds are an exponential field of lengthscale 0.1."""
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(size, 2))
    # Its frequencies have a Cauchy distribution.
    omega = rng.normal(size=(2, waves)) / np.abs(rng.normal(size=waves)) / 0.1
    phase = rng.uniform(0, 2 * np.pi, waves)
    field = [np.cos(part @ omega + phase).sum(axis=1) for part in np.array_split(X, size // 100)]
    eta = np.concatenate(field) * np.sqrt(2 / waves)
    return X, rng.binomial(1, expit(eta)).astype(float)


def fitted(X, y, trend):
    """The fit, once its table, which has the trend's coefficients, is ready to print."""
    kernel, solver = jc.kernels.Exponential(), jc.solvers.Vecchia(X, NEIGHBORS)
    gp = jc.LatentProcess(kernel, X, jc.likelihoods.Bernoulli(), trend=trend, solver=solver)
    fit = jc.fit(gp, y, progress=False)
    assert "Converged" in str(fit)
    return fit


def beside_gpboost(trend, size=20_000):
    X, y = simulated(size)
    ours = time_once(lambda: fitted(X, y, trend))

    import gpboost

    def theirs():
        model = gpboost.GPModel(
            gp_coords=X,
            cov_function="exponential",
            likelihood="bernoulli_logit",
            gp_approx="vecchia",
            num_neighbors=NEIGHBORS,
        )
        model.fit(y, X=np.ones((size, 1)) if trend else None)
        return np.ravel(model.get_cov_pars())

    peer = time_once(theirs)._replace(megabytes=None)
    estimates = np.array([ours.result.params[name] for name in ("variance", "lengthscale")])
    check_agreement(estimates, peer.result, rtol=0.15)
    model = "an intercept" if trend else "no trend"
    work = f"Vecchia-Laplace fit, {size:,} binary values, {model}, with search and compilation"
    note = f"estimates within {np.abs(estimates / peer.result - 1).max():.0%}"
    return Row(work, ours, "GPBoost", peer, note=note)


def without_trend():
    yield beside_gpboost(None)


def with_intercept():
    yield beside_gpboost("constant")


def growth(size=200_000):
    X, y = simulated(size, waves=1000)
    ours = time_once(lambda: fitted(X, y, "constant"))
    assert ours.megabytes < 8000
    yield Row(f"Vecchia-Laplace fit, {size:,} binary values, an intercept", ours)


CASES = [without_trend, with_intercept, growth]
