"""A Vecchia fit's estimate of its own error, against exact likelihoods in NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import cho_factor, cho_solve

import jaxcov as jc
from jaxcov.kernels import Exponential, FrequencyShifted
from jaxcov.kernels.multivariate import Coregionalized
from jaxcov.solvers import Trial, Vecchia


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
