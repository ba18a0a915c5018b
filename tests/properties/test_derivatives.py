"""Covariances of derivatives against closed forms, mpmath and the spectral representation."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import eval_hermitenorm, gamma, kv

import jaxcov as jc
from jaxcov import kernels
from jaxcov.kernels.derivatives import Derivatives


def matern_derivatives(nu, lag):
    """`C'` and `C''`, from `(x^nu K_nu)' = -x^nu K_(nu-1)`."""
    rate = np.sqrt(2 * nu)
    x, scale = rate * lag, 2 ** (1 - nu) / gamma(nu)
    second = x**nu * kv(nu - 2, x) - x ** (nu - 1) * kv(nu - 1, x)
    return -rate * scale * x**nu * kv(nu - 1, x), rate**2 * scale * second


@pytest.mark.parametrize("nu", [1.05, 1.5, 2.0, 7.3])
def test_matern_slopes_on_the_fast_path_down_to_coinciding_points(nu):
    lag = np.append(0, np.geomspace(1e-17, 30, 1000))
    blocks = Derivatives(kernels.Matern(nu=nu), [0, 1]).covariance(lag)
    first, second = matern_derivatives(nu, lag[1:])
    np.testing.assert_allclose(blocks[0], np.diag([1, nu / (nu - 1)]), rtol=1e-14)
    np.testing.assert_allclose(blocks[1:, 1, 0], first, atol=1e-11, rtol=0)
    np.testing.assert_allclose(blocks[1:, 0, 1], -first, atol=1e-11, rtol=0)
    np.testing.assert_allclose(blocks[1:, 1, 1], -second, atol=1e-9 * nu / (nu - 1), rtol=0)


def test_float32_stays_finite_at_every_lag():
    lag = np.geomspace(1e-20, 5, 1001, dtype=np.float32)
    slope = Derivatives(kernels.Matern(nu=1.5), [0, 1]).covariance(lag)[:, 1, 1]
    assert slope.dtype == np.float32
    np.testing.assert_allclose(slope, -matern_derivatives(1.5, lag.astype(float))[1], atol=3e-3)


def test_whittle_matern_slope_has_the_spectral_representation_of_lim_and_teo():
    alpha, power, lam = 0.7, 4.0, 1.5
    field = kernels.GeneralizedWhittleMatern.from_spde(alpha, power, lam, dim=1)

    def density(w):
        return w**2 * (w ** (2 * alpha) + lam**2) ** -power / np.pi

    expected = [quad(density, 0, np.inf, epsabs=1e-14)[0]]
    expected += [quad(density, 0, np.inf, weight="cos", wvar=h, epsabs=1e-13)[0] for h in (0.3, 2)]
    slope = Derivatives(field, [1])
    np.testing.assert_allclose(slope.covariance([0.0, 0.3, 2.0])[:, 0, 0], expected, rtol=1e-8)
    np.testing.assert_allclose(slope.spectral_density(1.2)[0, 0], np.pi * density(1.2))


def test_second_derivatives_of_a_squared_exponential_are_hermite_polynomials():
    orders, lengths = np.array([(0, 0), (1, 0), (1, 1), (0, 2)]), np.array([2.0, 0.5])
    kernel = Derivatives(kernels.SquaredExponential(lengthscale=lengths), orders)
    lag = np.array([[0.0, 0.0], [1e-16, 0.0], [1e-3, 1e-3], [0.7, -0.4]])
    z, total = lag[:, None, None] / lengths, orders[:, None] + orders
    factors = eval_hermitenorm(total, z) * np.exp(-(z**2) / 2) / lengths**total
    expected = (-1.0) ** orders.sum(axis=1)[:, None] * factors.prod(axis=-1)
    np.testing.assert_allclose(kernel.covariance(lag), expected, atol=1e-7, rtol=0)
    cross = kernel.spectral_density([[0.3, 2.0]])[0]
    np.testing.assert_allclose(cross[1, 0] / cross[0, 0], 0.3j)


def test_second_derivatives_of_a_matern_field():
    nu, lag = 2.5, np.geomspace(1e-16, 5, 50)
    x = np.sqrt(5) * lag
    blocks = Derivatives(kernels.Matern(nu=nu), [2]).covariance(lag)
    expected = 25 / 3 * (3 - 5 * x + x**2) * np.exp(-x)
    np.testing.assert_allclose(blocks[:, 0, 0], expected, atol=25e-6, rtol=0)


def test_a_users_formula_keeps_its_digits_at_nearly_coinciding_points():
    class Smooth(kernels.Radial):
        smoothness_index = property(lambda self: 1.5)

        def correlation(self, r):
            return (1 + r) * jnp.exp(-r)

    lag = np.geomspace(1e-17, 5, 50)
    blocks = Derivatives(2.0 * Smooth(), [1]).covariance(lag)
    np.testing.assert_allclose(blocks[:, 0, 0], 2 * (1 - lag) * np.exp(-lag), atol=2e-6, rtol=0)


def test_gradient_in_nu_and_nan_for_a_traced_rough_field():
    @jax.jit
    @jax.value_and_grad
    def slope_covariance(nu, lag):
        return Derivatives(kernels.Matern(nu=nu), [0, 1]).covariance(lag)[1, 1]

    def correlation(nu, h):
        x = mp.sqrt(2 * nu) * h
        return 2 ** (1 - nu) / mp.gamma(nu) * x**nu * mp.besselk(nu, x)

    expected = -float(mp.diff(correlation, (1.7, 0.6), (1, 2)))
    with jax.debug_nans(True):
        np.testing.assert_allclose(slope_covariance(1.7, 0.6)[1], expected, rtol=1e-9)
        np.testing.assert_allclose(slope_covariance(1.7, 0.0)[1], -1 / 0.7**2, rtol=1e-12)
    assert np.isnan(slope_covariance(1.0, 0.6)[0])


def test_a_process_predicts_the_gradient_of_its_kriging_surface():
    rng = np.random.default_rng(1)
    X, target = rng.uniform(0, 3, (8, 2)), np.array([[1.2, 1.7]])
    y = np.sin(X[:, 0]) * X[:, 1]
    field = kernels.Rotated(kernels.RationalQuadratic(lengthscale=[2.0, 1.0]), 0.4)
    joint = jc.GaussianProcess(Derivatives.value_and_gradient(field, 2), X, noise=0.01)
    mean, _ = joint.condition(np.column_stack([y, np.full((8, 2), np.nan)])).predict(target)
    weights = np.linalg.solve(field(X) + 0.01 * np.eye(8), y)
    steps = 1e-5 * np.eye(2)
    slopes = (field(target + steps, X) - field(target - steps, X)) @ weights / 2e-5
    np.testing.assert_allclose(mean[0, 1:], slopes, rtol=1e-7)


@pytest.mark.parametrize(
    ("kernel", "orders", "message"),
    [
        (kernels.Matern(nu=1.0), [0, 1], "too rough"),
        (kernels.Matern(nu=2.0), [2], "too rough"),
        (kernels.SquaredExponential() + kernels.White(), [1], "too rough"),
        (kernels.FractionalBrownian(hurst=0.9), [1], "too rough"),
        (kernels.Spartan(rigidity=1.0, dim=2), [(1, 0)], "too rough"),
        (kernels.SquaredExponential(), [3], "at most 2"),
        (kernels.SquaredExponential(), 1, "orders must list"),
        (kernels.SquaredExponential(), [(0, 1), (1,)], "orders must list"),
        (kernels.SquaredExponential(), [1, 1], "orders must list distinct"),
    ],
)
def test_rough_fields_and_bad_orders_are_refused(kernel, orders, message):
    with pytest.raises(ValueError, match=message):
        Derivatives(kernel, orders)


def test_points_must_have_the_dimension_of_the_orders():
    with pytest.raises(ValueError, match="orders is for 1 dimension"):
        Derivatives(kernels.SquaredExponential(), [0, 1])(np.ones((3, 2)))
