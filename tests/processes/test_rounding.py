"""Rounding error passes neither for the rank of a trend nor for certainty."""

import warnings

import jax
import numpy as np
import pytest

import jaxcov as jc
from jaxcov.kernels import Exponential, Matern, SquaredExponential
from jaxcov.solvers import Vecchia

S = np.random.default_rng(0).uniform(0, 100, 30)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("origin", [(0, 0), (5e5, 6.1e6)])
def test_sites_on_a_line_do_not_determine_a_plane(origin, dtype):
    line = (np.column_stack([S, 0.7 * S]) + origin).astype(dtype)
    matrix = np.column_stack([np.ones(30, dtype), line])
    for trend in "linear", matrix:
        with pytest.raises(ValueError, match="determine only 2"):
            jc.GaussianProcess(Exponential(), line, trend=trend)
        with pytest.raises(ValueError, match="determine only 2"):
            jc.empirical.variogram(line, S, trend=trend)
    line[:10, 1] += 50
    gp = jc.GaussianProcess(Exponential(), line, trend="linear")
    with pytest.raises(ValueError, match="observed values of y determine only 2"):
        gp.log_prob(np.where(np.arange(30) < 10, np.nan, S))


def test_a_group_without_observations_has_no_coefficient():
    groups = np.column_stack([S < 50, np.ones(30), S])
    with pytest.raises(ValueError, match="determine only 2"):
        jc.GaussianProcess(Exponential(), S, trend=groups).log_prob(np.where(S < 50, np.nan, S))


def test_a_tenth_of_a_second_of_timestamps_determines_a_slope():
    gp = jc.GaussianProcess(Exponential(lengthscale=0.01), 1.7e9 + 1e-3 * S, trend="linear")
    slope = gp.condition(3 * (gp.X[:, 0] - 1.7e9)).coefficients[1]
    assert slope == pytest.approx(3)


@pytest.mark.parametrize("solver", [lambda x: None, Vecchia], ids=["dense", "vecchia"])
def test_nearly_coincident_sites(solver):
    def predict(gap, run=lambda function: function):
        x = np.array([0, 0.7, 1, 1 + gap, 2.1, 3])
        gp = jc.GaussianProcess(Matern(nu=2.5), x, solver=solver(x))
        return run(lambda y: gp.condition(y).predict(1.5))(np.sin(x))

    # From mpmath at 50 digits.
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(predict(1e-5), [0.9962386, 0.0415148], atol=2e-6)
    for gap in 1e-8, 3e-8, 5e-8:
        with pytest.raises(ValueError, match="singular"):
            predict(gap)
    assert np.isnan(predict(3e-8, jax.jit)).all()


@pytest.mark.parametrize("X", [jc.Grid(30), np.arange(30.0)], ids=["toeplitz", "dense"])
def test_a_tiny_eigenvalue_behind_large_pivots_warns(X):
    kernel = SquaredExponential(lengthscale=2.9)
    matrix = np.exp(-0.5 * (np.subtract.outer(np.arange(30), np.arange(30)) / 2.9) ** 2)
    assert np.linalg.cond(matrix) > 1e14
    assert np.diag(np.linalg.cholesky(matrix)).min() ** 2 > 1e-9
    for noise in None, 1e-15:
        with pytest.warns(RuntimeWarning, match="nearly singular"):
            jc.GaussianProcess(kernel, X, noise).condition(np.sin(S)).predict(0.5)
    with warnings.catch_warnings(action="error"):
        jc.GaussianProcess(kernel, X, noise=1e-10).condition(np.sin(S)).predict(0.5)
