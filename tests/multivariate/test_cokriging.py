"""Processes with several outputs against gstat and plain NumPy."""

import json
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import jaxcov as jc
from jaxcov.kernels import Exponential, Spherical, White
from jaxcov.kernels import multivariate as mv

GSTAT = Path(__file__).parents[1] / "reference" / "gstat"
KEY = jax.random.key(0)


@pytest.mark.parametrize("design", ["hetero", "iso"])
def test_jura_cokriging_matches_gstat(design):
    model = json.loads((GSTAT / "models.json").read_text())["jura_lmc"]
    expected = np.genfromtxt(GSTAT / "jura_cokrige.csv", delimiter=",", names=True)
    parts = White(), Spherical(lengthscale=model["range1"]), Spherical(lengthscale=model["range2"])
    kernel = sum(mv.Coregionalized(part, model[f"B{i}"]) for i, part in enumerate(parts))
    tables = jc.datasets.jura(), jc.datasets.jura_validation()
    X, y = (
        np.vstack([np.column_stack([table[name] for name in names]) for table in tables])
        for names in (("Xloc", "Yloc"), model["variables"])
    )
    y[259:, : 1 if design == "hetero" else 3] = np.nan
    mean, variance = jc.GaussianProcess(kernel, X, trend="constant").condition(y).predict(X[259:])
    assert_allclose(mean[:, 0], expected[f"{design}_mean"], rtol=1e-9)
    assert_allclose(variance[:, 0], expected[f"{design}_var"], rtol=1e-9)


def test_gaps_noise_trends_and_replicates_match_the_kriging_equations():
    random, matrix, noise = np.random.default_rng(1), [[2.0, -0.9], [-0.9, 1.0]], [0.1, 0.3]
    sites, y = random.uniform(0, 4, 9), random.normal(size=(2, 7, 2))
    y[:, 1, 0] = y[:, 4, 1] = np.nan
    covariance = np.kron(np.exp(-abs(sites[:, None] - sites)), matrix) + np.diag(noise * 9)
    design = np.kron(np.column_stack([np.ones(9), sites]), np.eye(2))
    values = y.reshape(2, -1)
    seen, new = np.flatnonzero(~np.isnan(values[0])), np.arange(14, 18)

    def system(rows):
        F = design[rows]
        return np.block([[covariance[np.ix_(rows, rows)], F], [F.T, np.zeros((4, 4))]])

    def krige(rows, targets):
        right = np.vstack([covariance[np.ix_(rows, targets)], design[targets].T])
        weights = np.linalg.solve(system(rows), right)
        errors = covariance[np.ix_(targets, targets)] - right.T @ weights
        return values[:, rows] @ weights[:-4], errors

    kernel = mv.Coregionalized(Exponential(), matrix)
    gp = jc.GaussianProcess(kernel, sites[:7], noise=noise, trend="linear")
    quadratic = np.sum(values[:, seen] @ np.linalg.inv(system(seen))[:-4, :-4] * values[:, seen], 1)
    constant = np.linalg.slogdet(system(seen))[1] + 8 * np.log(2 * np.pi)
    assert_allclose(gp.log_prob(y), -(quadratic + constant) / 2, rtol=1e-11)

    given, (means, errors) = gp.condition(y), krige(seen, new)
    mean, variance = given.predict(sites[7:], include_noise=True)
    assert_allclose(mean.reshape(2, 4), means, rtol=1e-10)
    assert_allclose(variance[1].ravel(), np.diag(errors), rtol=1e-10)
    draws = np.reshape(given.sample(KEY, sites[7:], 20_000, include_noise=True)[:, 1], (-1, 4))
    white = np.linalg.solve(
        np.linalg.cholesky(errors), (np.asarray(draws) - np.asarray(means[1])).T
    )
    assert_allclose(white @ white.T / 20_000, np.eye(4), atol=0.04)

    mean, variance = (np.reshape(result, (2, -1)) for result in given.leave_one_out())
    assert (np.isnan(mean) == np.isnan(values)).all()
    for row in seen:
        means, errors = krige(seen[seen != row], [row])
        assert_allclose([mean[:, row], variance[:, row]], [means[:, 0], [errors.item()] * 2], 1e-9)


def test_fit_recovers_a_negative_cross_correlation_in_any_units():
    X, matrix = np.linspace(0, 6, 15), np.array([[2.0, -0.9], [-0.9, 1.0]])
    truth = jc.GaussianProcess(mv.Coregionalized(Exponential(), matrix), X, noise=[0.2, 0.1])
    y = np.array(truth.sample(KEY, 150))
    y[:, ::3, 0] = np.nan
    fits = []
    for length, units in ((1.0, np.ones(2)), (1e6, np.array([1e-6, 1e6]))):
        kernel = mv.Coregionalized(Exponential(), np.eye(2))
        fit = jc.fit(
            jc.GaussianProcess(kernel, X * length, [1.0, 1.0], trend="constant"), y * units
        )
        assert fit.converged, fit.message
        found = fit.model.kernel.matrix / np.outer(units, units)
        fits.append([*found.ravel(), fit.params["lengthscale"] / length])
    assert_allclose(fits[0], fits[1], rtol=1e-4)
    # Each replicate has means of its own, whose estimation shrinks the variances and the range.
    assert_allclose(fits[0][1] / np.sqrt(fits[0][0] * fits[0][3]), -0.9 / np.sqrt(2), atol=0.1)


def test_fit_and_nuts_agree_on_a_conditionally_negative_matrix():
    X = np.linspace(0, 6, 8)
    theta = mv.conditionally_negative_from_factor([0.5, 0.5], [1.5])
    truth = mv.ReciprocalCosh(mv.PowerVariogram(), theta, scales=[1.0, -2.0])
    y = np.array(jc.GaussianProcess(truth, X).sample(KEY, 100))
    y[:, 2, 1] = np.nan
    start = mv.ReciprocalCosh(mv.PowerVariogram(), 1.5 - np.eye(2))
    fit = jc.fit(jc.GaussianProcess(start, X), y, fixed=["diagonal", "power"])
    assert fit.converged, fit.message
    assert abs(abs(fit.params["factor"][0]) - 1.5) < 3 * fit.stderr["factor"][0] < 1
    assert_allclose(np.prod(fit.params["scales"]), -2, rtol=0.2)

    priors = {"factor": dist.HalfNormal(3.0), "scales": dist.Normal(0.0, 3.0)}
    options = {"num_warmup": 100, "num_samples": 150, "num_chains": 1}
    posterior = jc.sample_posterior(KEY, fit.model, y, priors, **options)
    difference = posterior.samples["factor"].mean() - abs(fit.params["factor"][0])
    assert abs(difference) < fit.stderr["factor"][0]
