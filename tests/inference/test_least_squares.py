"""Variogram fitting against SciPy's least squares, and on variograms whose model is known."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import jaxcov as jc
from jaxcov.kernels import Exponential, OnSphere, Periodic, Rotated, Spherical
from jaxcov.kernels.multivariate import Coregionalized

SOIL = jc.datasets.meuse()
SITES, LOG_ZINC = np.c_[SOIL["x"], SOIL["y"]], np.log(SOIL["zinc"])


@pytest.fixture(scope="module")
def meuse():
    return jc.empirical.variogram(SITES, LOG_ZINC)


def scipy_fit(variogram, weight):
    lag, gamma, count = variogram

    def residuals(x):
        r = np.minimum(lag / x[1], 1)
        model = x[2] + x[0] * (1.5 * r - 0.5 * r**3)
        return np.sqrt(weight(lag, count, model)) * (gamma - model)

    start = [0.6, 900, 0.05]
    return least_squares(residuals, start, "3-point", x_scale=start, ftol=1e-15, gtol=1e-15)


@pytest.mark.parametrize(
    ("weights", "weight"),
    [
        ("gstat", lambda lag, count, model: count / lag**2),
        ("cressie", lambda lag, count, model: count / model**2),
        ("count", lambda lag, count, model: count),
        ("equal", lambda lag, count, model: 1),
        (np.arange(15.0, 0, -1), lambda lag, count, model: np.arange(15.0, 0, -1)),
    ],
)
def test_each_weighting_matches_scipy(meuse, weights, weight):
    found, expected = (
        jc.fit_variogram(Spherical(), meuse, weights=weights),
        scipy_fit(meuse, weight),
    )
    assert found.message == "Converged."
    assert_allclose(list(found.params.values()), expected.x, rtol=1e-6)
    assert_allclose(found.residual, 2 * expected.cost, rtol=1e-10)


@pytest.mark.parametrize(("length", "size"), [(1e6, 1e-6), (1e-6, 1e6)])
def test_units_do_not_matter(meuse, length, size):
    found = jc.fit_variogram(Spherical(), jc.empirical.variogram(SITES * length, LOG_ZINC * size))
    expected = np.array(list(jc.fit_variogram(Spherical(), meuse).params.values()))
    assert_allclose(list(found.params.values()), expected * [size**2, length, size**2], rtol=1e-7)


def test_fixed_values_bounds_and_limits(meuse):
    found = jc.fit_variogram(Spherical(), meuse, 0.1, "noise", {"lengthscale": (None, 700)})
    assert (found.noise, found.kernel.lengthscale) == (0.1, 700)
    assert found.message == "Converged: kernel.lengthscale ran to its limit, 700."


def test_a_term_that_vanishes_is_a_sound_answer(meuse):
    found = jc.fit_variogram(Exponential() + jc.kernels.White(), meuse, noise=None)
    assert found.message == "Converged: kernel.terms.1.variance ran to its limit, 0."


def test_a_variogram_without_a_sill_is_reported(meuse):
    found = jc.fit_variogram(Spherical(), dataclasses.replace(meuse, gamma=meuse.lag))
    assert not found.converged
    assert "lengthscale" in found.message


def test_an_anisotropy_is_recovered():
    variograms = []
    for angle in np.arange(4) * np.pi / 4:
        found = jc.empirical.variogram(SITES, LOG_ZINC, direction=angle)
        r = found.lag * np.hypot(np.cos(angle - 1) / 900, np.sin(angle - 1) / 200)
        variograms.append(dataclasses.replace(found, gamma=0.1 - 2 * np.expm1(-r)))
    found = jc.fit_variogram(Rotated(Exponential(lengthscale=[1, 1])), variograms)
    axes = np.array([[np.cos(1), np.sin(1)], [-np.sin(1), np.cos(1)]]) * [[900], [200]]
    assert_allclose(found.kernel.covariance(axes), 2 / np.e, rtol=1e-6)


def test_a_period_is_found(meuse):
    gamma = 1 - np.exp(-2 * np.sin(np.pi * meuse.lag / 610) ** 2)
    on_a_line = dataclasses.replace(meuse, gamma=gamma, direction=np.ones(1))
    found = jc.fit_variogram(Periodic(), on_a_line, noise=None)
    assert_allclose(list(found.params.values()), [1, 610, 1], rtol=1e-6)


def test_a_model_on_the_sphere_is_recovered():
    found = jc.empirical.variogram(SITES % 90, LOG_ZINC, sphere=True)
    found = dataclasses.replace(found, gamma=-np.expm1(-found.lag / 800))
    fitted = jc.fit_variogram(OnSphere(Exponential()), found, noise=None)
    assert_allclose(list(fitted.params.values()), [1, 800], rtol=1e-6)


def test_a_coregionalisation_in_mixed_units_is_recovered():
    y = np.c_[LOG_ZINC, np.where(np.arange(155) % 3, LOG_ZINC, np.nan)]
    found, matrix = jc.empirical.variogram(SITES, y), np.array([[1e-4, -3.0], [-3.0, 4e5]])
    gamma = np.diag([2e-5, 1e4]) - matrix * np.expm1(-found.entry_lag / 300)
    kernel = Coregionalized(Exponential(), np.eye(2))
    fitted = jc.fit_variogram(kernel, dataclasses.replace(found, gamma=gamma))
    assert fitted.converged
    assert_allclose(fitted.kernel.covariance(300.0), matrix / np.e, rtol=1e-6)
    assert_allclose(fitted.noise, [2e-5, 1e4], rtol=1e-5)


@pytest.mark.filterwarnings("ignore:Fitting in float32")
def test_float32(meuse, float32):
    found = jc.fit_variogram(Spherical(), meuse)
    expected = scipy_fit(meuse, lambda lag, count, model: count / lag**2)
    assert found.converged
    assert_allclose(list(found.params.values()), expected.x, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"kernel": "Sph"}, "kernel must be"),
        ({"kernel": Exponential(lengthscale=[1, 2])}, "direction="),
        ({"kernel": jc.kernels.Linear()}, "no function of the lag"),
        ({"kernel": OnSphere(Exponential())}, "sphere=True"),
        ({"kernel": Coregionalized(Exponential(), np.eye(2))}, "2 output"),
        ({"variogram": [[1.0], [2.0]]}, "empirical.variogram"),
        ({"weights": "ols"}, "cressie"),
        ({"weights": [1, 2]}, r"\(15,\)"),
        ({"weights": np.arange(15) < 2}, "2 value"),
        ({"weights": np.zeros(15)}, "empty"),
        ({"fixed": "nugget"}, "noise"),
    ],
)
def test_bad_input_is_named(meuse, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        jc.fit_variogram(**{"kernel": Spherical(), "variogram": meuse} | options)
