"""A Vecchia fit's estimate of its own error, against exact likelihoods in NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import jaxcov as jc
from jaxcov.kernels import Exponential, FrequencyShifted
from jaxcov.kernels.multivariate import Coregionalized
from jaxcov.solvers import Trial, Vecchia
from jaxcov.solvers.vecchia import check


def log_density(matrix, y):
    """Without its constant, for real or proper complex values with gaps."""
    seen = ~np.isnan(y)
    factor = cho_factor(matrix[np.ix_(seen, seen)])
    quadratic = np.vdot(y[seen], cho_solve(factor, y[seen])).real
    return -(1 + np.iscomplexobj(y)) * (np.log(np.diag(factor[0]).real).sum() + quadratic / 2)


@pytest.mark.parametrize(
    ("wrap", "gaps"),
    [
        (lambda k: k, "separate"),
        (lambda k: FrequencyShifted(k, 4.0), "none"),
        (lambda k: Coregionalized(k, [[2.0, -1.0], [-1.0, 1.0]]), "shared"),
    ],
    ids=["scalar", "complex", "vector"],
)
def test_few_sites_are_checked_against_the_exact_likelihood(wrap, gaps):
    rng = np.random.default_rng(0)
    X, kernels = rng.uniform(size=(40, 1)), [wrap(Exponential(lengthscale=x)) for x in (0.3, 0.5)]
    solver, size = Vecchia(X, 2), 40 * (kernels[0].outputs or 1)
    y = rng.normal(size=(2, size, 2)) @ ([1, 1j] if kernels[0].complex_valued else [1, 0])
    if gaps != "none":
        y[0, 4], y[1, 4 if gaps == "shared" else 9] = np.nan, np.nan
    trials, gains = [], []
    for kernel, noise, mean in zip(kernels, (0.5, 0.7), (0.0, 0.4), strict=True):
        gp = jc.GaussianProcess(kernel, X, noise, mean=mean, solver=solver)
        matrix = np.asarray(kernel(X)) + noise * np.eye(size)
        exact = sum(log_density(matrix, each - mean) for each in y)
        gains.append(exact - gp.log_prob(y.reshape(2, *gp.event_shape)).sum())
        trials.append(Trial(gp.covariance, y.T - mean))
    # So large a response is not settled by a part of the replicates.
    found = solver.approximation_error(trials, np.array([[1e3]]))
    assert_allclose(found, 1e3 * abs(gains[1] - gains[0]), rtol=1e-7)


@pytest.mark.parametrize(
    "wrap",
    [lambda k: FrequencyShifted(k, 4.0), lambda k: Coregionalized(k, [[2.0, -1.0], [-1.0, 1.0]])],
    ids=["complex", "vector"],
)
def test_all_neighbours_give_the_exact_information(wrap):
    X, step = np.random.default_rng(0).uniform(size=(6, 1)), 1e-6
    solver, moves = Vecchia(X, 5), step * np.eye(3, 2, -1)
    covariances = [
        jc.GaussianProcess(wrap(Exponential(lengthscale=scale)), X, noise).covariance
        for scale, noise in moves + 0.3
    ]
    first, *others = (np.asarray(each.matrix()) for each in covariances)
    slopes = [np.linalg.solve(first, other - first) for other in others]
    expected = np.einsum("aij,bji->ab", slopes, slopes).real / (2 - np.iscomplexobj(first))
    # A sample of 120 weights each of the six sites to within a twentieth.
    assert_allclose(solver.information(covariances), expected, atol=0.05 * expected.max())


def test_a_fit_warns_when_it_is_far_from_the_exact_one(monkeypatch):
    # These few sites then make two bands and several windows.
    monkeypatch.setattr(check, "_FIRST_BAND", 100)
    monkeypatch.setattr(check, "_OWN_VALUES", 200)
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.uniform(size=(20, 2)).repeat(30, axis=0), np.arange(600) % 30 / 3])
    distance, unit = cdist(X, X), np.eye(600)
    # Each station has a level of its own, which the fitted kernel does not describe.
    y = np.linalg.cholesky(np.exp(-distance) + 0.1 * unit) @ rng.normal(size=600)
    y += 5 + rng.normal(size=20).repeat(30)

    def loss(logs):
        matrix = np.exp(logs[0] - distance / np.exp(logs[1])) + np.exp(logs[2]) * unit
        weights = cho_solve(cho_factor(matrix), np.ones(600))
        return -log_density(matrix, y - weights @ y / weights.sum())

    def fitted(neighbors):
        solver = Vecchia(X, neighbors)
        return jc.fit(jc.GaussianProcess(Exponential(), X, 1.0, 0.0, "constant", solver), y)

    with pytest.warns(UserWarning, match="too coarse.*standard errors.*Raise neighbors"):
        fit = fitted(3)
    estimates, errors, found = (
        np.array(list(x.values())) for x in (fit.params, fit.stderr, fit.approximation_error)
    )
    true = np.abs(np.exp(minimize(loss, np.log(estimates), tol=0.1).x) - estimates) / errors
    assert 1 < true.max() / 2 < found.max() < 2 * true.max()
    assert f"by about {found.max():.2g} standard errors" in repr(fit)
