"""The Lomb-Scargle periodogram against SciPy, the FFT and a known spectrum."""

import jax
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose

from jaxcov.empirical import lomb_scargle

RNG = np.random.default_rng(0)
TIMES = RNG.uniform(0, 50, 120)
VALUES = np.sin(2 * TIMES) + RNG.normal(size=120)


@pytest.mark.parametrize("is_complex", [False, True])
def test_even_times_give_the_periodogram(is_complex):
    y = VALUES + 1j * TIMES if is_complex else VALUES
    omega, density = lomb_scargle(7 + 0.5 * np.arange(120), y, oversampling=1)
    index = np.arange(-60 * is_complex, 61)
    assert_allclose(omega, 2 * np.pi * index / 60)
    expected = 0.5 / 120 * abs(np.fft.fft(y - y.mean())[index]) ** 2
    assert_allclose(density, expected, rtol=0, atol=1e-9 * expected.max())


@pytest.mark.parametrize("omega", [np.linspace(0.3, 40, 61), np.geomspace(0.3, 40, 61)])
def test_weights_and_gaps_match_scipy_at_julian_dates(omega):
    t, variances = 2.4e6 + TIMES, 1 + TIMES
    y = np.where(np.arange(120) == 3, np.nan, VALUES)
    density = lomb_scargle(t, y, omega, known_noise=variances, spacing=0.4).density
    t, y, weights = (np.delete(x, 3) for x in (t - 2.4e6, y, 1 / variances))
    y = y - np.average(y, weights=weights)
    assert_allclose(density, 0.4 * scipy.signal.lombscargle(t, y, omega, weights=weights), 1e-7)


def test_seasonal_breaks_leave_the_level_of_the_spectrum(float32):
    t = 0.1 * np.arange(4000) + 1e4 * (np.arange(4000) // 1000)
    decay = np.exp(-0.1)
    y = scipy.signal.lfilter([(1 - decay**2) ** 0.5], [1, -decay], RNG.normal(size=(8, 4000)))
    omega, density = lomb_scargle(t, y, np.linspace(0.5, 5, 500))
    assert density.dtype == np.float32
    assert np.mean(np.asarray(density) * (1 + np.square(np.asarray(omega))) / 2) == pytest.approx(
        1, abs=0.08
    )


def test_the_values_may_be_traced():
    def total(y):
        return lomb_scargle(TIMES, y, oversampling=1).density.sum()

    value, slope = jax.jit(jax.value_and_grad(total))(VALUES)
    assert slope @ VALUES == pytest.approx(2 * value)  # It is a quadratic form.


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((TIMES, VALUES[1:]), {}, "120 times"),
        ((0 * TIMES, VALUES), {}, "distinct times"),
        ((TIMES, VALUES, [[1.0]]), {}, "omega"),
        ((TIMES, VALUES), {"known_noise": 0 * TIMES}, "known_noise must be positive"),
        ((TIMES, VALUES), {"oversampling": 10**12}, "memory"),
    ],
)
def test_bad_input_is_named(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        lomb_scargle(*arguments, **options)
