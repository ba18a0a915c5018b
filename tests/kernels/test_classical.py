"""The elementary families, kernel algebra and geometry against their definitions."""

import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.gaussian_process import kernels as sklearn

from jaxcov import kernels as k

LAGS = np.array([1e-9, 1e-3, 0.3, 0.9, 1.9, 2.5, 30])
POINTS = np.random.default_rng(0).normal(size=(6, 2))


def wendland(exponent, polynomial):
    return lambda r: max(1 - r, 0) ** exponent * np.polyval(polynomial, r) / polynomial[-1]


@pytest.mark.parametrize(
    ("family", "shape", "correlation"),
    [
        (k.Exponential, {}, lambda r: mp.exp(-r)),
        (k.SquaredExponential, {}, lambda r: mp.exp(-(r**2) / 2)),
        (k.PoweredExponential, {"power": 1.5}, lambda r: mp.exp(-(r**1.5))),
        (k.RationalQuadratic, {"alpha": 0.75}, lambda r: (1 + r**2 / 1.5) ** -0.75),
        (k.GeneralizedCauchy, {"power": 1.5, "decay": 3.0}, lambda r: (1 + r**1.5) ** -2),
        (k.Spherical, {}, lambda r: 1 - 1.5 * r + r**3 / 2 if r < 1 else 0),
        (k.Wendland, {"order": 0}, wendland(2, [1])),
        (k.Wendland, {"order": 1, "dim": 1}, wendland(3, [3, 1])),
        (k.Wendland, {"order": 2}, wendland(6, [35, 18, 3])),
        (k.Wendland, {"order": 3}, wendland(8, [32, 25, 8, 1])),
        (k.Periodic, {"width": 0.5}, lambda r: mp.exp(-8 * mp.sinpi(r) ** 2)),
    ],
)
def test_covariance_and_variogram_to_relative_precision(family, shape, correlation):
    kernel = family(variance=3.0, lengthscale=2.0, **shape)
    with mp.workdps(50):
        exact = [3 * correlation(mp.mpf(lag) / 2) for lag in LAGS]
        drops = np.array([3 - value for value in exact], float)
    np.testing.assert_allclose(kernel.covariance(-LAGS), np.array(exact, float), rtol=1e-12)
    np.testing.assert_allclose(kernel.variogram(LAGS), drops, rtol=1e-12)


@given(st.floats(0.05, 50), st.floats(0.1, 10), st.floats(0.1, 10))
def test_sums_and_products_match_scikit_learn(alpha, first, second):
    ours = (
        2.0 * k.RationalQuadratic(alpha=alpha) * k.SquaredExponential(lengthscale=[first, second])
    )
    theirs = 2.0 * sklearn.RationalQuadratic(alpha=alpha) * sklearn.RBF([first, second])
    ours = sum([ours, k.Linear(), k.Constant(variance=first), k.White(variance=second)])
    theirs += sklearn.DotProduct(np.sqrt(first)) + sklearn.WhiteKernel(second)
    np.testing.assert_allclose(ours(POINTS), theirs(POINTS), rtol=1e-12, atol=1e-14)
    np.testing.assert_allclose(ours.diag(POINTS), theirs.diag(POINTS), rtol=1e-12)
    np.testing.assert_allclose(
        ours(POINTS[:2], POINTS + 1), theirs(POINTS[:2], POINTS + 1), atol=1e-13
    )


def test_a_product_has_the_variogram_and_spectrum_of_the_equal_kernel():
    product = k.Exponential(variance=2.0) * k.Exponential(variance=3.0, lengthscale=0.25)
    np.testing.assert_allclose(product.variogram(LAGS), -6 * np.expm1(-5 * LAGS), rtol=1e-13)
    np.testing.assert_allclose(product.spectral_density(LAGS), 60 / (25 + LAGS**2), rtol=1e-8)


def test_a_separable_product_multiplies_spectra():
    separable = k.OnAxes(k.Exponential(), 1) * k.OnAxes(k.Exponential(lengthscale=2.0), 0)
    np.testing.assert_allclose(separable.covariance(POINTS), np.exp(-abs(POINTS) @ [0.5, 1]))
    expected = 4 / (1 + 4 * POINTS[:, 0] ** 2) * 2 / (1 + POINTS[:, 1] ** 2)
    np.testing.assert_allclose(separable.spectral_density(POINTS), expected)


def test_rotation_is_anticlockwise_in_lag_and_frequency():
    rotated = k.Rotated(k.SquaredExponential(lengthscale=[3.0, 1.0]), 0.4)
    axes = np.array([[np.cos(0.4), np.sin(0.4)], [-np.sin(0.4), np.cos(0.4)]])
    np.testing.assert_allclose(rotated.covariance(axes), np.exp([-1 / 18, -1 / 2]))
    np.testing.assert_allclose(rotated.spectral_density(axes), 6 * np.pi * np.exp([-9 / 2, -1 / 2]))


def test_one_place_on_the_sphere_has_one_value():
    gram = k.OnSphere(k.White())([[-180, 10], [180, 10], [0, 90], [77, 90]])
    np.testing.assert_array_equal(gram, np.kron(np.eye(2), np.ones((2, 2))))


def test_a_network_warps_the_points_and_gets_gradients():
    network = eqx.nn.MLP(2, 1, 3, 1, jnp.tanh, key=jax.random.key(0))

    def by_hand(network):
        features = jax.vmap(network)(POINTS)
        return jnp.exp(-((features - features.T) ** 2) / 2).sum()

    warped = k.Warped(k.SquaredExponential(), network)
    got = jax.jit(jax.grad(lambda kernel: kernel(POINTS).sum()))(warped).function
    expected = eqx.filter_jit(eqx.filter_grad(by_hand))(network)
    for ours, theirs in zip(jax.tree.leaves(got), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-13)


def test_kernels_and_their_methods_can_be_jitted():
    for scale in (1.0, 2.0):
        kernel = k.Exponential(lengthscale=[scale])
        np.testing.assert_allclose(jax.jit(kernel.covariance)(LAGS), np.exp(-LAGS / scale))
        np.testing.assert_allclose(jax.jit(kernel)(LAGS)[0, 1], np.exp((1e-9 - 1e-3) / scale))


class Smooth(k.Radial):
    rate: float = k.parameter(default=1.0)

    def correlation(self, r):
        return (1 + self.rate * r) * jnp.exp(-self.rate * r)


class SmoothOnTheFastPath(Smooth):
    tabulated = True


@pytest.mark.parametrize("family", [Smooth, SmoothOnTheFastPath])
def test_a_users_correlation_gives_values_and_derivatives_at_zero(family):
    lags, kernel = np.geomspace(1e-8, 1e3, 2000), family(rate=2.0)
    np.testing.assert_allclose(
        kernel.covariance(lags), (1 + 2 * lags) * np.exp(-2 * lags), atol=1e-13
    )
    hessian = jax.jit(jax.hessian(lambda x: kernel.evaluate(x, np.zeros(2))))(np.zeros(2))
    np.testing.assert_allclose(hessian, -4 * np.eye(2), rtol=1e-6)


def test_a_users_mistakes_are_caught():
    class Unnormalised(k.Radial):
        def correlation(self, r):
            return 2 * jnp.exp(-r)

    class Wavy(k.Radial):
        tabulated = True

        def correlation(self, r):
            return jnp.sinc(r)

    with pytest.raises(ValueError, match="must be 1, got 2"):
        Unnormalised()
    with pytest.raises(ValueError, match="tabulated = False"):
        Wavy()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: k.Linear().covariance(1.0), "stationary"),
        (lambda: k.Periodic().spectral_density(1.0), "no spectral density"),
        (lambda: k.Exponential(lengthscale=[1, 2]).spectral_density([1.0]), "vectors"),
        (lambda: k.Exponential().spectral_density(POINTS, dim=3), "dim is 3"),
        (lambda: k.Exponential()(POINTS, [1.0, 2.0]), "same number of coordinates"),
        (lambda: k.OnAxes(k.Exponential(), 2)(POINTS), "count from 0"),
        (lambda: k.OnSphere(k.Wendland(dim=2))(POINTS), "dim=3"),
        (lambda: k.Warped(k.Exponential(), 3), "function"),
    ],
)
def test_what_has_no_answer_is_refused(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
