"""A linear trend on the sphere does not depend on how a place is spelt."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcov as jc
from jaxcov.kernels import Exponential, OnAxes, OnSphere, White

RNG = np.random.default_rng(0)
KERNEL = OnSphere(Exponential(lengthscale=900.0))
PATCH, NEW = RNG.uniform(-10, 10, (24, 2)), np.array([[-5.0, 1.0], [7.0, -3.0]])
Y = 0.3 * PATCH[:, 0] + RNG.normal(size=24)


def respelt(points, column=0):
    turns = np.resize([1, 0, -1, 0, 2], len(points))
    return points + 360 * np.outer(turns, np.arange(points.shape[1]) == column)


def with_ones(points):
    return np.column_stack([np.ones(len(points)), points])


def results(kernel, X, new, trend="linear", new_trend=None):
    gp = jc.GaussianProcess(kernel, X, noise=0.1, trend=trend)
    return gp.log_prob(Y), *gp.condition(Y).predict(new, new_trend)


@pytest.mark.parametrize("meridian", [0.0, 180.0, 250.0])
def test_the_trend_is_linear_across_any_meridian(meridian):
    expected = np.hstack(results(KERNEL, PATCH, NEW, with_ones(PATCH), with_ones(NEW)))
    X, new = (respelt(points + np.array([meridian, 0])) for points in (PATCH, NEW))
    assert_allclose(np.hstack(results(KERNEL, X, new)), expected, atol=1e-10)
    assert_allclose(np.hstack(traced(KERNEL, X, new)), expected, atol=1e-10)
    residuals = Y - with_ones(PATCH) @ np.linalg.lstsq(with_ones(PATCH), Y)[0]
    assert_allclose(
        jc.empirical.variogram(X, Y, [0, 500, 1500], sphere=True, trend="linear").gamma,
        jc.empirical.variogram(PATCH, residuals, [0, 500, 1500], sphere=True).gamma,
    )


traced = jax.jit(results)


def test_a_sphere_inside_other_kernels():
    kernel = 2 * OnAxes(KERNEL + White(variance=0.1), (2, 1)) * OnAxes(Exponential(), 0)
    X, new = (np.column_stack([400 * np.sin(p[:, 0]), p[:, ::-1]]) for p in (PATCH, NEW))
    assert_allclose(
        np.hstack(results(kernel, respelt(X, 2), respelt(new, 2))),
        np.hstack(results(kernel, X, new, with_ones(X), with_ones(new))),
        atol=1e-10,
    )


def test_a_global_grid_and_the_poles():
    X = jc.Grid((6, 4), (60, 40), (-180, -60)).points
    new, other = np.array([[180.0, 0], [10, 90]]), np.array([[-180.0, 0], [75, 90]])
    expected = np.hstack(results(KERNEL, X, new))
    assert_allclose(np.hstack(results(KERNEL, respelt(X), other)), expected, atol=1e-10)
