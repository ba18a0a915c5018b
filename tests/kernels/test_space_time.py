"""Gneiting's and the advected kernels: their formulas, their validity, and fits from defaults."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import gamma, kv

import jaxcov as jc
from jaxcov import kernels as K

POINTS = np.random.default_rng(0).uniform(-2, 2, (30, 3))


def matern(r, nu):
    x = np.sqrt(2 * nu) * np.where(r > 0, r, 1)
    return np.where(r > 0, 2 ** (1 - nu) / gamma(nu) * x**nu * kv(nu, x), 1)


def distances(points):
    return np.linalg.norm(points[:, None] - points, axis=-1)


def gneiting(space, h, u, duration=1.0, power=1.0, interaction=0.5, decay=0.5, dim=2):
    psi = 1 + (u / duration) ** power
    return space(h / psi ** (interaction / 2)) / psi ** (decay + interaction * dim / 2)


@given(st.floats(0.2, 5), st.floats(0.1, 2), st.floats(0, 1), st.floats(0, 2))
def test_gneiting_follows_its_formula_and_is_positive_definite(nu, power, interaction, decay):
    kernel = K.Gneiting(K.Matern(variance=2.0, nu=nu), 0.7, power, interaction, decay)
    lags = distances(POINTS[:, :2]), distances(POINTS[:, 2:])
    expected = gneiting(lambda h: 2 * matern(h, nu), *lags, 0.7, power, interaction, decay)
    assert_allclose(kernel(POINTS), expected, rtol=1e-11)
    assert np.linalg.eigvalsh(expected).min() > 0


def test_gneiting_on_the_sphere_takes_chords_in_three_dimensions():
    sites = POINTS * [90, 45, 1]
    east, north = np.deg2rad(sites[:, :2]).T
    unit = np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    kernel = K.Gneiting(K.OnSphere(K.Exponential(lengthscale=6371.0) + K.White()))
    lags = distances(unit), distances(sites[:, 2:])
    expected = gneiting(lambda h: np.exp(-h) + (h == 0), *lags, dim=3)
    assert_allclose(kernel(sites), expected, rtol=1e-11)
    conditioned = jc.GaussianProcess(kernel, sites, trend="linear").condition(sites[:, 1] ** 2)
    mean, _ = conditioned.predict([[-5.0, 10.0, 0.5], [355.0, 10.0, 0.5]])
    assert mean[0] == pytest.approx(mean[1])


def test_a_small_variogram_keeps_its_digits():
    found = K.Gneiting(K.Exponential()).variogram([[1e-20, 0, 0], [0, 0, 1e-20]])
    assert_allclose(found, [1e-20, 1e-20], rtol=1e-12)


class Tapered(K.Matern):
    def correlation(self, r):
        return super().correlation(r) * np.float64(1) / (1 + r**4)


def test_only_scale_mixtures_of_gaussians_are_taken():
    mixtures = [
        K.PoweredExponential() * K.RationalQuadratic() + 2 * K.GeneralizedCauchy(),
        K.Rotated(K.MittagLeffler(lengthscale=[1.0, 2.0])) + K.Shkarofsky() + K.Constant(),
        K.GeneralizedWhittleMatern(dim=2) + K.Spartan(rigidity=3.0, dim=2),
        K.multivariate.Coregionalized(K.SquaredExponential(), np.eye(2)),
    ]
    for space in mixtures:
        K.Gneiting(space).check_points(POINTS)
    others = [
        K.Spherical(),
        K.Wendland(order=1, dim=2),
        K.Periodic(),
        K.Spartan(rigidity=1.0, dim=2),
        K.Spartan(rigidity=3.0, dim=2, cutoff=2.0),
        K.FractionalBrownian(),
        K.OscillatoryMatern(),
        K.Matern() + K.Linear(),
        K.OnSphere(K.Spherical()),
        Tapered(),
    ]
    for space in others:
        with pytest.raises(ValueError, match="scale mixture of Gaussians"):
            K.Gneiting(space)
    traced = jax.jit(lambda r: K.Gneiting(K.Spartan(rigidity=r, dim=2))(POINTS[:2]))
    assert np.isnan(traced(1.0)).all()
    assert np.isfinite(traced(2.5)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: K.Gneiting(K.Matern(), dim=1)(POINTS), "dim=2"),
        (lambda: K.Gneiting(K.Matern())(POINTS[:, 0]), "space and then a time"),
        (lambda: K.Gneiting(K.OnSphere(K.Matern()), dim=2), "dim=3"),
        (lambda: K.Gneiting(K.OnSphere(K.Matern()) + K.Matern()), "single OnSphere"),
        (lambda: K.Gneiting(K.OnSphere(K.Matern()))(100 * POINTS), "latitude"),
        (lambda: K.Advected(K.Matern(), 1.0)(POINTS), "velocity has 1"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_an_advected_field_is_the_kernel_in_a_moving_frame():
    moving = POINTS - POINTS[:, 2:] * [1.5, -0.5, 0]
    assert_allclose(K.Advected(K.Exponential(), [1.5, -0.5])(POINTS), np.exp(-distances(moving)))


def test_a_fast_drift_is_found_from_rest_in_any_units():
    # The pattern moves by five lengthscales in a step, so the likelihood is flat at rest.
    rng, units = np.random.default_rng(1), np.array([3e4, 900.0])
    points = jc.ProductGrid(rng.uniform(0, 30, 25), np.arange(8)).points
    moving = (points - points[:, 1:] * [-7.5, 0]) / [1.5, 6]
    y = np.linalg.cholesky(np.exp(-distances(moving)) + 0.05 * np.eye(200)) @ rng.normal(
        size=(200, 4)
    )
    kernel = K.Advected(K.Exponential(lengthscale=[1.0, 1.0]), 0.0)
    fit = jc.fit(jc.GaussianProcess(kernel, points * units, noise=0.1), 100 * y.T)
    assert fit.params["velocity"] * units[1] / units[0] == pytest.approx(-7.5, abs=0.1)
