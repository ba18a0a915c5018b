import math

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.gaussian_process import kernels as sklearn_kernels

from jaxcov.kernels import Matern, Shkarofsky

DISTANCES = np.array([1e-100, 1e-12, 1e-5, 0.01, 0.3, 0.5, 0.9, 1.7, 3.0, 7.0, 30.0])


def exact(nu, r):
    if r == 0:
        return mp.mpf(1)
    nu = mp.mpf(nu)
    x, order = mp.sqrt(2 * nu) * r, mp.frac(nu)
    # mpmath is slow at large orders, and the upward recurrence is stable.
    below, bessel = mp.besselk(order - 1, x), mp.besselk(order, x)
    for k in range(int(nu)):
        below, bessel = bessel, below + 2 * (order + k) / x * bessel
    return 2 * (x / 2) ** nu * bessel / mp.gamma(nu)


def digits(r):
    """Enough for one minus the correlation."""
    return mp.workdps(30 + max(0, round(-2 * math.log10(r))))


@jax.jit(static_argnums=1)
def profile(kernel, copies):
    lags = np.tile(DISTANCES, copies)
    return kernel.covariance(lags)[: len(DISTANCES)], kernel.variogram(lags)[: len(DISTANCES)]


@pytest.mark.parametrize("nu", [0.05, 0.4999, 0.5, 1.0, 1 + 1e-9, 2.3, 8.0, 13.6, 200.5, 1e3])
def test_relative_accuracy_at_both_ends(nu):
    expected = []
    for r in DISTANCES:
        with digits(r):
            correlation = exact(nu, r)
            expected.append((float(correlation), float(1 - correlation)))
    for copies in (1, 100):
        assert_allclose(np.transpose(profile(Matern(nu=nu), copies)), expected, rtol=2e-11)


def test_derivatives_in_the_smoothness_at_a_half_integer():
    def at(nu):
        return Matern(nu=nu).covariance(1.0)

    found = jax.jit(lambda nu: jax.jvp(jax.value_and_grad(at), (nu,), (1.0,)))(1.5)
    expected = [0.4833577245965, 0.05960470233431, 0.05960470233431, -0.05581432995135]
    assert_allclose(np.ravel(found), expected, rtol=1e-11)


def test_derivatives_at_zero_distance():
    def at(x):
        return Matern(nu=2.5)(x[None], jnp.ones((1, 2)))[0, 0]

    hessian, slope = jax.jit(jax.jacfwd(lambda x: (jax.grad(at)(x),) * 2, has_aux=True))(np.ones(2))
    assert not np.any(slope)
    assert_allclose(hessian, -5 / 3 * np.eye(2), rtol=1e-14)


def test_gram_matrix_matches_scikit_learn():
    X = np.random.default_rng(0).uniform(0, 10, (300, 2))
    found = jax.jit(Matern.__call__)(Matern(lengthscale=[2.0, 0.7], nu=1.3), X)
    assert_allclose(found, sklearn_kernels.Matern([2.0, 0.7], nu=1.3)(X), rtol=1e-11)


def test_spectrum():
    assert_allclose(Matern(nu=1.5).spectral_density(1.0), 1.299038105677, rtol=1e-12)
    assert_allclose(Matern(nu=1.5, lengthscale=2).spectral_density(0.0, 2), 8 * np.pi, rtol=1e-14)
    tail = math.log(math.sqrt(2e-3 * np.pi)) + math.lgamma(1000.5) - math.lgamma(1000)
    expected = tail - 1000.5 * math.log1p(1e8 / 2e3)
    assert_allclose(Matern(nu=1e3).log_spectral_density(1e4), expected, rtol=1e-14)


def test_lillys_parameters():
    kernel = Matern.from_damping(sigma=1.109331801376**0.5, alpha=1.3, damping=0.5)
    assert_allclose(profile(kernel, 1)[0][0], 1.109331801376, rtol=1e-12)
    assert_allclose(jax.jit(Matern.covariance)(kernel, 1.0), 0.8492025769044, rtol=1e-11)
    assert_allclose(kernel.spectral_density(2.0), (4 + 0.25) ** -1.3, rtol=1e-11)
    assert_allclose([kernel.sigma**2, kernel.alpha, kernel.damping], [1.109331801376, 1.3, 0.5])


def test_gstats_parameters():
    kernel = Matern.from_range(variance=2.0, range=3.0, nu=1.5)
    x = DISTANCES / 3
    assert_allclose(profile(kernel, 1)[0], 2 * (1 + x) * np.exp(-x), rtol=1e-13)
    assert_allclose(kernel.range, 3.0)


def test_constructors_name_their_own_arguments():
    with pytest.raises(ValueError, match="alpha must lie in"):
        Matern.from_damping(1.0, 0.5, 1.0)
    with pytest.raises(ValueError, match="range must lie in"):
        Matern.from_range(1.0, -1.0, 1.0)


@given(st.floats(0.05, 1e3), st.floats(-3, 3))
def test_table_agrees_with_direct_evaluation_and_decreases(nu, log_scale):
    kernel = Matern(nu=nu, lengthscale=math.exp(log_scale))
    tabulated = np.array(profile(kernel, 100))
    assert_allclose(tabulated, profile(kernel, 1), rtol=1e-10, atol=1e-300)
    assert np.all(np.diff(tabulated[0]) <= 0)


@pytest.mark.parametrize(
    ("nu", "core"), [(0.05, 1e-4), (0.8, 0.5), (0.8, 0.0), (2.0, 2e-12), (1.3, 2000.0), (60.5, 3.0)]
)
def test_shkarofsky_at_both_ends(nu, core):
    expected = []
    for r in DISTANCES:
        with digits(r):
            correlation = exact(nu, mp.hypot(r, core)) / exact(nu, core)
            expected.append((float(correlation), float(1 - correlation)))
    assert_allclose(np.transpose(profile(Shkarofsky(nu=nu, core=core), 1)), expected, rtol=1e-10)


def test_shkarofsky_without_a_core_has_the_matern_spectrum():
    found = jax.jit(Shkarofsky.spectral_density)(Shkarofsky(nu=1.5, core=0.0), 1.0)
    assert_allclose(found, 1.299038105677, rtol=1e-12)


def equation_4(nu, lam, xi, lag):
    x = lam * mp.hypot(lag, xi)
    return (x / (lam * xi)) ** nu * mp.besselk(nu, x) / mp.besselk(nu, lam * xi)


@jax.jit
def shkarofsky_and_slope(nu, xi):
    def values(nu):
        kernel = Shkarofsky.from_inner_scale(1.5, xi, nu)
        return kernel.covariance(SHKAROFSKY_LAGS), kernel.variogram(SHKAROFSKY_LAGS)

    return jax.jvp(values, (nu,), (1.0,))


SHKAROFSKY_LAGS = np.array([1e-7, 0.2, 1.0, 30.0])


@pytest.mark.parametrize(
    ("nu", "xi"),
    [(0.0, 0.5), (0.0, 1e-9), (0.03, 0.5), (0.8, 0.5), (-0.5, 900.0), (-1.0, 0.01), (-300.5, 20.0)],
)
def test_shkarofsky_of_any_order_is_equation_4_of_lim_and_teo(nu, xi):
    (covariance, variogram), (slope, _) = shkarofsky_and_slope(nu, xi)
    with mp.workdps(45):
        exact = [equation_4(mp.mpf(nu), 1.5, mp.mpf(xi), h) for h in SHKAROFSKY_LAGS]
        derivative = mp.diff(lambda nu: equation_4(nu, 1.5, mp.mpf(xi), 1), nu, h=1e-12)
        assert_allclose(variogram, [float(1 - value) for value in exact], rtol=1e-10)
    assert_allclose(covariance, np.array(exact, float), rtol=1e-10)
    assert_allclose(slope[2], float(derivative), rtol=1e-8, atol=1e-12)


def test_shkarofsky_below_the_matern_range_needs_a_core():
    kernel = Shkarofsky.from_inner_scale(lam=1.5, xi=0.5, nu=-2.0)
    assert isinstance(kernel, Shkarofsky)
    assert_allclose([kernel.lam, kernel.xi, kernel.lengthscale], [1.5, 0.5, 2 / 1.5])
    with pytest.raises(ValueError, match="core must be positive"):
        Shkarofsky(nu=0.0, core=0.0)
