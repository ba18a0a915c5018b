"""Spinning kernels and the diffusive variants, against Lilly et al. (2017) and mpmath."""

import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcov.kernels import (
    Exponential,
    FractionalBrownian,
    FrequencyShifted,
    Matern,
    OscillatoryMatern,
    OscillatorySubdiffusiveMatern,
    SquaredExponential,
    SubdiffusiveMatern,
    SuperdiffusiveMatern,
)
from jaxcov.kernels.families.response import greens_function, transfer_function

# Unit amplitude, slope 1.3, damping 0.5 and spin 2.
PAPER = OscillatoryMatern.from_damping(1.109331801376**0.5, alpha=1.3, damping=0.5, spin=2.0)


def test_oscillatory_matern_matches_the_paper():
    value = -0.3533929659665 + 0.7721777180329j
    expected = [[1.109331801376, value.conjugate()], [value, 1.109331801376]]
    np.testing.assert_allclose(PAPER([0.0, 1.0]), expected, rtol=1e-11)
    omega = np.array([-2.0, 0.0, 2.0])
    np.testing.assert_allclose(
        PAPER.spectral_density(omega), ((omega - 2) ** 2 + 0.25) ** -1.3, 1e-11
    )
    np.testing.assert_allclose([PAPER.alpha, PAPER.damping], [1.3, 0.5])


def test_responses_match_the_paper():
    expected = [0, 0, -0.2670228014114 + 0.5834554654837j]
    np.testing.assert_allclose(greens_function(PAPER, [-1.0, 0.0, 1.0], True), expected, 1e-12)
    np.testing.assert_allclose(
        greens_function(PAPER, 1.0), np.exp(2j - 0.5) / float(mpmath.gamma(1.3))
    )
    np.testing.assert_allclose(
        transfer_function(PAPER, 1.0), 0.1134205364566 + 0.8575164955661j, 1e-12
    )
    power = np.abs(transfer_function(PAPER, 1.0, normalised=True)) ** 2
    np.testing.assert_allclose(power, 1.25**-1.3 / 1.109331801376, rtol=1e-11)
    onsets = [greens_function(Matern.from_damping(1.0, alpha, 0.5), 0.0) for alpha in (0.7, 1.0)]
    np.testing.assert_allclose(onsets, [np.inf, 1.0])


@given(st.floats(-5, 5), st.floats(-5, 5), st.floats(-12, 1))
def test_spins_add_and_the_variogram_keeps_its_digits(first, second, log_lag):
    lag, kernel = (
        10.0**log_lag,
        FrequencyShifted(FrequencyShifted(SquaredExponential(), first), second),
    )
    with mpmath.workdps(50):
        value = mpmath.exp(1j * (mpmath.mpf(first) + second) * lag - mpmath.mpf(lag) ** 2 / 2)
        drop = float(1 - value.real)
    np.testing.assert_allclose(kernel.covariance(lag), complex(value), rtol=1e-12)
    np.testing.assert_allclose(kernel.variogram(lag), drop, rtol=1e-12)


def test_products_of_shifted_kernels_have_spectra():
    spinning = 3.0 * FrequencyShifted(Exponential(), 2.0) + Exponential()
    kernel = spinning * FrequencyShifted(Exponential(lengthscale=2.0), -0.5)
    omega = np.array([-1.0, 0.3, 1.5])
    expected = 9 / (2.25 + (omega - 1.5) ** 2) + 3 / (2.25 + (omega + 0.5) ** 2)
    np.testing.assert_allclose(kernel.spectral_density(omega), expected, rtol=1e-9)


def meijer_correlation(r, nu, beta):
    """The cosine transform of a beta-prime distribution of squared frequencies."""
    low = mpmath.mpf(0.5) - beta
    integral = mpmath.meijerg([[1 - low], []], [[0, nu], [0.5]], nu * mpmath.mpf(r) ** 2 / 2)
    return float(integral * mpmath.sqrt(mpmath.pi) / (mpmath.gamma(low) * mpmath.gamma(nu)))


@pytest.mark.parametrize(
    ("nu", "beta"), [(0.05, 0.2), (0.6, 0.49), (1.3, 0.0), (30.3, 0.1), (1.7, -1)]
)
def test_diffusive_variants_match_mpmath(nu, beta):
    kernel = SubdiffusiveMatern(nu=nu) if beta < 0 else SuperdiffusiveMatern(nu=nu, beta=beta)
    r = [1e-9, 1e-3, 0.3, 1.0, 3.0, 10.0]
    expected = [meijer_correlation(x, nu, beta) for x in r]
    tabulated = kernel.covariance(np.tile(r, 200))[: len(r)]
    np.testing.assert_allclose(tabulated, expected, rtol=0, atol=1e-12)


def test_spectra_are_those_of_the_papers_table():
    omega, shape = np.array([-1.0, 0.3, 4.0]), {"alpha": 2.0, "damping": 0.5}
    u = omega - 2

    def check(cls, variance, expected, **more):
        kernel = cls.from_damping(variance**0.5, **shape, **more)
        np.testing.assert_allclose(kernel.spectral_density(omega), expected, rtol=1e-11)
        np.testing.assert_allclose([kernel.alpha, kernel.damping], [2.0, 0.5])

    check(SubdiffusiveMatern, 0.5, omega**2 / (omega**2 + 0.25) ** 2)
    check(
        SuperdiffusiveMatern, 4.566804128779, abs(omega) ** -0.4 / (omega**2 + 0.25) ** 2, beta=0.2
    )
    expected = omega**2 * abs(u) ** -0.4 / (u**2 + 0.25) ** 2
    check(OscillatorySubdiffusiveMatern, 18.75651695749, expected, beta=0.2, spin=2.0)


def test_the_long_memory_subdiffusive_kernel_is_the_transform_of_its_spectrum():
    kernel = OscillatorySubdiffusiveMatern.from_damping(1.0, 2.0, 0.5, beta=0.2, spin=2.0)
    # By mpmath's oscillatory quadrature of the spectrum.
    value = -0.4631832809608356 + 0.8248704871773993j
    found = kernel.covariance([-1.0, 0.0, 1.0])
    np.testing.assert_allclose(found, [value.conjugate(), 1, value], rtol=1e-11)


def test_curvature_at_zero_is_the_second_spectral_moment():
    curvature = jax.jit(jax.grad(jax.grad(SubdiffusiveMatern(nu=2.5).covariance)))(0.0)
    np.testing.assert_allclose(curvature, -2 * 2.5 * 1.5 / 1.5)


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="stationary"):
        FrequencyShifted(FractionalBrownian(), 1.0)
    with pytest.raises(ValueError, match="one spin per axis"):
        FrequencyShifted(Exponential(), 1.0)(np.zeros((2, 2)))
    with pytest.raises(ValueError, match="dimension 1"):
        PAPER(np.zeros((2, 2)))
    with pytest.raises(ValueError, match="alpha - 3/2"):
        SubdiffusiveMatern.from_damping(1.0, alpha=1.5, damping=1.0)
    with pytest.raises(TypeError, match="Matern"):
        greens_function(Exponential() * Exponential(), 1.0)
