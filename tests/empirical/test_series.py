"""Spectra, autocovariances and trajectories against SciPy and closed forms."""

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.signal
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

import jaxcov as jc
from jaxcov import empirical
from jaxcov.kernels import Exponential, FractionalGaussianNoise, FrequencyShifted, White

RNG = np.random.default_rng(0)
REAL = 5 + RNG.normal(size=(2, 200))
COMPLEX = REAL + 1j * RNG.normal(size=(2, 200))
TWO_SIDED = {"fs": 4.0, "return_onesided": False}


def check_spectrum(found, frequencies, density, y):
    if np.iscomplexobj(y):
        order = np.argsort(frequencies)
    else:
        frequencies, order = np.abs(frequencies), np.arange(len(frequencies) // 2 + 1)
    np.testing.assert_allclose(found.omega, 2 * np.pi * frequencies[order], rtol=1e-13)
    np.testing.assert_allclose(found.density, density[..., order], rtol=1e-10, atol=1e-20)


@pytest.mark.parametrize("y", [REAL, COMPLEX], ids=["real", "rotary"])
def test_estimates_match_scipy(y):
    window = scipy.signal.windows.tukey(200, 0.3)
    expected = scipy.signal.periodogram(y, window=window, **TWO_SIDED)
    check_spectrum(empirical.periodogram(y, 0.25, ("tukey", 0.3)), *expected, y)

    window, centred = scipy.signal.windows.hann(50), y - y.mean(axis=1, keepdims=True)
    expected = scipy.signal.welch(centred, window=window, detrend=False, **TWO_SIDED)
    check_spectrum(empirical.welch(y, 0.25, segment=50), *expected, y)

    windows = scipy.signal.windows.dpss(200, 3, 5)
    each = [scipy.signal.periodogram(y, window=window, **TWO_SIDED) for window in windows]
    mean = np.mean([density for _, density in each], axis=0)
    check_spectrum(empirical.multitaper(y, 0.25, 3), each[0][0], mean, y)


@given(st.floats(1e-3, 1e3), st.sets(st.integers(0, 29), max_size=20))
def test_a_periodogram_integrates_to_the_variance_of_what_was_observed(step, gaps):
    y = REAL[0, :30].copy()
    y[list(gaps)] = np.nan
    found = empirical.periodogram(y.reshape(5, 6), jc.Grid((5, 6), (step, 2.0)))
    np.testing.assert_allclose(found.density.mean() / (2 * step), np.nanvar(y), rtol=1e-12)
    np.testing.assert_array_equal(found.omega[2, 3], [0, 0])


def test_adaptive_weights_follow_a_steep_spectrum():
    y = scipy.signal.lfilter([1.0], np.poly([0.9] * 3), RNG.normal(size=(40, 1500)))[:, 500:]
    omega, adaptive = empirical.multitaper(y, adaptive=True)
    truth = np.abs(1 - 0.9 * np.exp(1j * np.asarray(omega))) ** -6
    assert 0.9 < np.mean((np.asarray(adaptive) / truth)[:, 300:]) < 1.1
    assert np.mean((np.asarray(empirical.multitaper(y).density) / truth)[:, 300:]) > 10


def test_autocovariance_with_gaps_matches_sums_over_pairs():
    y = COMPLEX[0, :30].copy()
    y[[4, 29]] = np.nan
    centred = y - np.nanmean(y)
    products = [centred[lag:] * centred[: 30 - lag].conj() for lag in range(29)]
    lag, biased = empirical.autocovariance(y, 0.5, 28)
    np.testing.assert_allclose(lag, 0.5 * np.arange(29))
    np.testing.assert_allclose(biased, [np.nansum(p) / 28 for p in products], atol=1e-14)
    unbiased = jax.jit(lambda y: empirical.autocovariance(y, unbiased=True).covariance)(y)
    np.testing.assert_allclose(unbiased, [*map(np.nanmean, products), np.nan], atol=1e-13)


@pytest.mark.parametrize("spin", [0.0, 2.0, 1e4])
def test_aliased_exponential_is_an_autoregression(spin):
    omega, decay = np.linspace(-9, 9, 7), np.exp(-0.5 / 1.3)
    expected = 0.5 * (1 - decay**2) / np.abs(1 - decay * np.exp(0.5j * (omega - spin))) ** 2
    kernel = FrequencyShifted(Exponential(lengthscale=1.3), spin) + White(variance=0.2)
    found = empirical.aliased_spectrum(kernel, omega, 0.5, noise=0.4)
    np.testing.assert_allclose(found, expected + 0.3, rtol=1e-8)


@pytest.mark.parametrize("hurst", [0.05, 0.8])
def test_aliased_fractional_noise_is_a_hurwitz_sum(hurst):
    omega, power = np.array([0.01, 1.0, 3.0]), 2 * hurst + 1
    cycles = omega / (2 * np.pi)
    sums = scipy.special.zeta(power, cycles) + scipy.special.zeta(power, 1 - cycles)
    level = scipy.special.gamma(power) * np.sin(np.pi * hurst) / (2 * np.pi) ** power
    found = empirical.aliased_spectrum(FractionalGaussianNoise(hurst=hurst), omega)
    np.testing.assert_allclose(found, level * 4 * np.sin(omega / 2) ** 2 * sums, rtol=1e-4)


def test_aliases_that_do_not_settle_are_refused():
    with pytest.raises(ValueError, match="do not settle"):
        empirical.aliased_spectrum(Exponential(lengthscale=1e-4), [1.0])


def test_expected_periodogram():
    found = empirical.expected_periodogram(jc.kernels.Matern(nu=0.5), jc.Grid(4))
    np.testing.assert_allclose(
        found.density, [1.712047979178, 0.864664716763, 0.558622587296], 1e-11
    )
    grid, taper = jc.Grid(9, 0.5), np.array([1, 2, 3, 0, 0, 3, 2, 1, 1.0])
    lag = grid.axes[0][:, None] - grid.axes[0]
    columns = np.linalg.cholesky(np.exp(-np.abs(lag) + 2j * lag) + 0.1 * np.eye(9)).T
    mean = empirical.periodogram(columns, grid, taper, demean=False).density.sum(axis=0)
    found = empirical.expected_periodogram(FrequencyShifted(Exponential(), 2.0), grid, taper, 0.1)
    np.testing.assert_allclose(found.density, mean, rtol=1e-12)


def test_particles_on_circles():
    t, rates = 0.001 * np.arange(3000), np.array([[2.0], [-1.0]])
    z = 3 * np.exp(1j * rates * t)
    expected = scipy.integrate.cumulative_trapezoid(z, t, initial=0)
    np.testing.assert_allclose(empirical.trajectory(z, 0.001), expected, atol=1e-12)
    squares = 18 * (1 - np.cos(rates * t)) / rates**2
    np.testing.assert_allclose(empirical.dispersion(z, 0.001), squares.mean(0), atol=2e-5)
    slopes = 18 * np.sin(rates * t) / rates
    np.testing.assert_allclose(empirical.diffusivity(z, 0.001), slopes.mean(0) / 4, atol=1e-5)
    z[0, 10] = np.nan
    np.testing.assert_allclose(empirical.spin(z, 0.001), np.sin(0.001 * rates[:, 0]) / 0.001)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: empirical.periodogram(np.ones((9, 1))), ValueError, "last axis"),
        (lambda: empirical.periodogram(REAL, -1.0), ValueError, "spacing"),
        (lambda: empirical.periodogram(REAL, jc.Grid(7)), ValueError, "grid has shape"),
        (lambda: empirical.periodogram([np.nan] * 3), ValueError, "no observed"),
        (lambda: empirical.welch(REAL, segment=201), ValueError, "segment"),
        (lambda: empirical.welch(REAL, overlap=1.0), ValueError, "overlap"),
        (lambda: empirical.multitaper(REAL, tapers=9), ValueError, "tapers"),
        (lambda: empirical.autocovariance(REAL, max_lag=200), ValueError, "max_lag"),
        (lambda: empirical.trajectory([1j, np.nan]), ValueError, "gap"),
        (lambda: empirical.spin(REAL), TypeError, "complex"),
    ],
)
def test_bad_arguments_are_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()
