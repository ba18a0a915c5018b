"""The Markov families against their definitions, and their state models against their kernels."""

import jax
import mpmath
import numpy as np
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxcov import kernels as K
from jaxcov import properties

LAGS = np.array([0, 1e-6, 1e-3, 0.1, 0.45, 0.6, 3.0, 40.0])


@jax.jit
def model_of(kernel):
    model = kernel.markov_model()
    return model.covariance, *model.evolve(LAGS), kernel.covariance(LAGS), kernel.variogram(LAGS)


def check_against_equation(kernel, last_row):
    """The kernel of `x' = F x + noise`, where `F` shifts the derivatives and has this last row."""
    stationary, transitions, added, covariance, variogram = map(np.asarray, model_of(kernel))
    size = len(last_row)
    drift = np.vstack([np.eye(size, k=1)[:-1], last_row])
    forcing = drift @ stationary + stationary @ drift.T
    assert_allclose(forcing.ravel()[:-1], 0, atol=1e-14)  # Noise enters the last derivative only.
    with mpmath.workdps(60):
        # Rounding P would swamp what a short step adds, so it is the nearest simple fraction.
        exact = mpmath.matrix(np.round(3 * stationary).tolist()) / 3
        for index, lag in enumerate(LAGS):
            step = mpmath.expm(mpmath.matrix(drift.tolist()) * lag)
            noise = np.array((exact - step * exact * step.T).tolist(), float)
            assert_allclose(transitions[index], np.array(step.tolist(), float), atol=1e-13)
            scale = np.sqrt(np.outer(np.diag(noise), np.diag(noise)))
            assert np.all(abs(added[index] - noise) <= 1e-9 * scale)
            assert covariance[index] == pytest.approx(float((step * exact)[0, 0]), abs=1e-13)
            assert variogram[index] == pytest.approx(float(1 - (step * exact)[0, 0]), 1e-10, 0)


@given(st.sampled_from([0.5, 0.5 + 1e-9, 0.5 - 1e-9, 1e6]) | st.floats(-3, 3).map(np.exp))
def test_the_oscillator_solves_its_equation(quality):
    kernel = K.DampedOscillator(period=2 * np.pi, quality=quality)
    check_against_equation(kernel, [-1, -1 / quality])


@pytest.mark.parametrize(
    ("kernel", "last_row"),
    [
        (K.Exponential(), [-1]),
        (K.Matern32(lengthscale=3**0.5), [-1, -2]),
        (K.Matern52(lengthscale=5**0.5), [-1, -3, -3]),
        (K.Spartan(rigidity=7.0, dim=1), [-1, -3]),
    ],
    ids=repr,
)
def test_a_family_solves_its_equation(kernel, last_row):
    check_against_equation(kernel, last_row)


@pytest.mark.parametrize(("family", "nu"), [(K.Matern32, 1.5), (K.Matern52, 2.5)])
def test_the_elementary_materns_are_bessel_functions(family, nu):
    x = np.sqrt(2 * nu) * LAGS[1:] / 2
    expected = 2 ** (1 - nu) / scipy.special.gamma(nu) * x**nu * scipy.special.kv(nu, x)
    assert_allclose(model_of(family(lengthscale=2.0))[3][1:], expected, rtol=1e-13)


def test_a_redefined_covariance_loses_its_model():
    class Tapered(K.Matern32):
        def correlation(self, r):
            return super().correlation(r) / (1 + r**2)

    assert Tapered().markov_model() is None


def test_a_cosine_shares_a_spectrum_between_two_frequencies():
    kernel, omega = K.Exponential(variance=3.0) * K.Cosine(period=0.01), np.array([0.0, 628.0])
    expected = sum(3 / (1 + (omega + sign * 200 * np.pi) ** 2) for sign in (1, -1))
    assert_allclose(kernel.spectral_density(omega), expected, rtol=1e-12)
    assert properties.integral_range(kernel) == pytest.approx(expected[0] / 3)
    assert properties.integral_range(K.Cosine()) == 0


def test_features_of_cosines_take_both_signs():
    x = np.array([0.0, 0.4, 1.1])
    features = properties.fourier_features(jax.random.key(0), K.Cosine() * K.Cosine(), x, 4000)
    assert_allclose(features @ features.T, np.cos(2 * np.pi * (x[:, None] - x)) ** 2, atol=0.05)
