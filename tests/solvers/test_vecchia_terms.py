"""One term of a sum, and full covariances, from Vecchia against the kriging equations in NumPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcov as jc
from jaxcov.kernels import Exponential, FrequencyShifted, SquaredExponential
from jaxcov.kernels.multivariate import Coregionalized
from jaxcov.solvers import Vecchia
from jaxcov.solvers.vecchia import parts, prediction

SLOW = SquaredExponential(variance=2.0, lengthscale=0.4)
FAST = Exponential(lengthscale=0.03)
NEW = np.random.default_rng(1).uniform(0.3, 0.5, (12, 2))


def problem(kernel, X, neighbors):
    """The conditioned process, and a function that kriges any part of it exactly."""
    rng = np.random.default_rng(2)
    matrix = np.asarray(kernel(X)) + 0.1 * np.eye(len(X) * (kernel.outputs or 1))
    white = rng.normal(size=(len(matrix), 2)) @ ([1, 1j] if kernel.complex_valued else [1, 0])
    y = np.linalg.cholesky(matrix) @ white
    y[::17] = np.nan
    seen = ~np.isnan(y)

    def kriging(part, new):
        cross = np.asarray(part(X, new))[seen]
        weights = np.linalg.solve(matrix[np.ix_(seen, seen)], cross).conj().T
        return weights @ y[seen], np.asarray(part(new)) - weights @ cross

    gp = jc.GaussianProcess(kernel, X, 0.1, solver=Vecchia(X, neighbors))
    return gp.condition(y.reshape(gp.event_shape)), kriging


def assert_close_and_honest(found, expected, share):
    (mean, covariance), (exact_mean, exact) = found, expected
    spread = np.sqrt(np.diag(exact).real)
    mean, exact_mean, covariance, exact, spread = map(
        np.asarray, (mean, exact_mean, covariance, exact, spread)
    )
    assert np.abs((mean.ravel() - exact_mean) / spread).max() < 4 * share
    assert np.abs((covariance - exact) / np.outer(spread, spread)).max() < share


def test_all_neighbours_give_the_kriging_equations():
    X = np.random.default_rng(0).uniform(size=(9, 2))
    given, kriging = problem(SLOW + FAST, X, 8)
    for term, part in ((None, SLOW + FAST), (0, SLOW)):
        found = given.predict(NEW, term=term, full_cov=True)
        for ours, expected in zip(found, kriging(part, NEW), strict=True):
            assert_allclose(ours, expected, atol=1e-10)


def test_terms_of_many_data_are_close_to_the_exact_ones(monkeypatch):
    monkeypatch.setattr(prediction, "_MOST_FOR_EXACT_TERMS", 0)
    monkeypatch.setattr(parts, "_MOST_KNOTS", 48)
    X = np.random.default_rng(0).uniform(size=(1200, 2))
    given, kriging = problem(SLOW + FAST, X, 15)
    for term, part in ((None, SLOW + FAST), (1, FAST), (0, SLOW)):
        mean, covariance = given.predict(NEW, term=term, full_cov=True)
        assert_close_and_honest((mean, covariance), kriging(part, NEW), 0.05)
    assert_allclose(given.predict(NEW, term=0), (mean, np.diag(covariance)), rtol=1e-9)
    draws = given.sample(jax.random.key(0), NEW, 10_000, term=0)
    assert_close_and_honest((draws.mean(axis=0), np.cov(draws.T)), (mean, covariance), 0.06)
    block = given.predict(np.zeros((1, 2)), term=0, block=NEW)
    assert_allclose(np.ravel(block), [mean.mean(), covariance.mean()], rtol=1e-9)


@pytest.mark.parametrize(
    "wrap",
    [lambda k: FrequencyShifted(k, 7.0), lambda k: Coregionalized(k, [[2.0, -1.0], [-1.0, 1.0]])],
    ids=["complex", "vector"],
)
def test_terms_of_complex_and_vector_fields(wrap, monkeypatch):
    monkeypatch.setattr(prediction, "_MOST_FOR_EXACT_TERMS", 0)
    monkeypatch.setattr(parts, "_MOST_KNOTS", 32)
    given, kriging = problem(wrap(SLOW + FAST), np.random.default_rng(0).uniform(size=(150, 1)), 15)
    found = given.predict(NEW[:, :1], term=0, full_cov=True)
    assert_close_and_honest(found, kriging(wrap(SLOW), NEW[:, :1]), 0.05)
