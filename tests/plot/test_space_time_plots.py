"""Variograms of models that depend on direction show the model and the data for like pairs."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxcov as jc
from jaxcov import kernels as K

RNG = np.random.default_rng(0)
STATIONS = RNG.uniform(0, 900, (30, 2))
SPACE = np.exp(-np.linalg.norm(STATIONS[:, None] - STATIONS, axis=-1) / 1500)
KERNEL = K.OnAxes(K.Exponential(lengthscale=1500.0), (0, 1)) * K.OnAxes(K.Exponential(), 2)


def network(days, replicates):
    """Stations times days, and values with the covariance of `KERNEL` plus noise of 0.01."""
    time = np.exp(-abs(np.arange(days)[:, None] - np.arange(days)))
    white = RNG.normal(size=(2, replicates, len(STATIONS), days))
    field = np.linalg.cholesky(SPACE) @ white[0] @ np.linalg.cholesky(time).T
    return jc.ProductGrid(STATIONS, jc.Grid(days)), field + 0.1 * white[1]


def drawn(*arguments, **options):
    ax = jc.plot.variogram(*arguments, ax=Figure().subplots(), **options)
    return [line.get_xydata().T for line in ax.lines]


@pytest.mark.parametrize("days", [20, 100], ids=["all pairs", "sampled pairs"])
@pytest.mark.parametrize("axis", [0, 2])
def test_the_points_follow_the_curve_of_the_true_model(days, axis):
    X, y = network(days, 2000 // days)
    gp = jc.GaussianProcess(KERNEL, X.points, noise=0.01)
    _, (lag, gamma) = drawn(gp, y.reshape(len(y), -1), direction=np.eye(3)[axis])
    assert len(lag) >= 8
    assert_allclose(gamma, 1.01 - np.exp(-lag / [1500, None, 1][axis]), rtol=0.25)


@pytest.mark.parametrize("direction", [None, [1, 0, 0]])
def test_a_given_variogram_that_mixes_days_meets_the_model_for_those_pairs(direction):
    X, y = network(20, 1)
    found = jc.empirical.variogram(X, y[0], 4, direction=direction)
    (lag, model), _ = drawn(jc.GaussianProcess(KERNEL, X.points, noise=0.01), found)
    assert_allclose(lag, found.lag)
    assert np.all(model > 0.75)  # On the same day it stays below 0.25.
    if direction is None:
        with pytest.warns(UserWarning, match="pools all directions"):
            drawn(KERNEL, found)


def test_a_product_grid_gets_a_curve_for_each_time_lag():
    X, y = network(20, 100)
    lines = drawn(jc.GaussianProcess(KERNEL, X, noise=0.01), y)
    assert len(lines) == 8
    for days, ((lag, model), (_, gamma)) in enumerate(zip(lines[::2], lines[1::2], strict=True)):
        assert_allclose(model, 1.01 - np.exp(-lag / 1500 - days), rtol=0.03)
        assert_allclose(gamma, model, rtol=0.15)
    alone = drawn(jc.empirical.space_time_variogram(X, y))
    assert_allclose(alone[3], lines[7])
