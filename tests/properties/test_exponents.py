"""Roughness, memory and the expansions that express them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import digamma

from jaxcov import kernels as k
from jaxcov import properties as p
from jaxcov.kernels.power_laws import decay_exponent
from jaxcov.kernels.spectral import Spectral

INF = np.inf


class Stretched(k.Radial):
    power: float = k.parameter(default=1.0)

    def correlation(self, r):
        return jnp.exp(-(r**self.power))


class Triangle(k.Radial):
    def correlation(self, r):
        return jnp.maximum(1 - r, 0)


class FiveHalves(k.Radial):
    def correlation(self, r):
        return (1 + r + r * r / 3) * jnp.exp(-r)


class Cusped(Spectral):
    tabulated = False

    def spectrum(self, w):
        return (1 + w**0.6) ** -5


def spde(alpha=0.7, gamma=2.5, dim=2):
    return k.GeneralizedWhittleMatern.from_spde(alpha, gamma, 1.5, dim)


@pytest.mark.parametrize(
    ("kernel", "dim", "holder", "derivatives", "fractal"),
    [
        (k.Matern(nu=0.3), 2, 0.3, 0, 2.7),
        (k.Matern(nu=1.0), None, 1, 0, 1),
        (k.Matern(nu=2.5) * k.SquaredExponential(), None, 1, 2, 1),
        (spde(), None, 0.75, 0, 2.25),
        (k.Spartan(dim=1), None, 1, 1, 1),
        (k.Spartan(dim=2), None, 1, 0, 2),
        (k.Spartan(dim=3), None, 0.5, 0, 3.5),
        (k.Spartan(dim=3, cutoff=2.0), None, 1, INF, 3),
        (k.MittagLeffler(power=0.8), None, 0.4, 0, 1.6),
        (k.Wendland(order=2), None, 1, 2, 3),
        (k.FractionalBrownian(hurst=0.8), None, 0.8, 0, 1.2),
        (k.OnSphere(k.Exponential()), None, 0.5, 0, 2.5),
        (2.0 * k.Matern() + k.White(), None, 0, -1, 2),
    ],
)
def test_roughness(kernel, dim, holder, derivatives, fractal):
    assert p.holder_exponent(kernel) == pytest.approx(holder)
    assert p.differentiability(kernel) == derivatives
    assert p.fractal_dimension(kernel, dim) == pytest.approx(fractal)


def test_roughness_of_users_kernels_is_measured():
    for power, want in [(0.6, 0.3), (1.0, 0.5), (1.9, 0.95), (2.0, INF)]:
        assert p.smoothness_index(Stretched(power=power)) == pytest.approx(want, abs=1e-3)
    assert p.smoothness_index(Triangle()) == 0.5
    assert p.smoothness_index(FiveHalves()) == 2.5
    assert p.smoothness_index(Cusped(dim=1)) == 1


def test_exponents_are_differentiable():
    assert jax.grad(lambda nu: p.fractal_dimension(k.Matern(nu=nu)))(0.4) == -1
    assert jax.grad(lambda h: p.memory(k.FractionalGaussianNoise(hurst=h)).exponent)(0.7) == -2


@pytest.mark.parametrize(
    ("kernel", "dim", "long", "exponent"),
    [
        (k.Matern(), None, False, INF),
        (spde(), None, False, 3.4),
        (spde(alpha=1.0), None, False, INF),
        (k.FractionalGaussianNoise(hurst=0.5), None, False, INF),
        (k.FractionalGaussianNoise(hurst=0.3), None, False, 1.4),
        (k.RationalQuadratic(alpha=0.75), 1, False, 1.5),
        (k.RationalQuadratic(alpha=0.75), 2, True, 1.5),
        (k.GeneralizedCauchy(decay=0.4) + k.Exponential(), None, True, 0.4),
        (k.GeneralizedCauchy(decay=0.4) * k.MittagLeffler(), None, False, 1.4),
        (k.BesselLommel(dim=2), None, True, 1.5),
        (k.Periodic(), None, True, 0),
        (Stretched(power=0.3), None, False, INF),
        (Triangle(), None, False, INF),
    ],
)
def test_memory(kernel, dim, long, exponent):
    result = p.memory(kernel, dim)
    assert bool(result.long) is long
    assert result.exponent == pytest.approx(exponent)


def test_memory_of_a_users_spectrum_is_measured():
    assert p.memory(Cusped(dim=1)).exponent == pytest.approx(1.6, abs=2e-3)


@pytest.mark.parametrize(
    "kernel",
    [
        k.MittagLeffler(alpha=0.6, beta=0.6, power=0.9),
        k.MittagLeffler(alpha=0.6, beta=1.2, power=0.9),
        k.BesselLommel(dim=2),
    ],
)
def test_declared_tails_are_those_of_the_covariance(kernel):
    measured = decay_exponent(
        lambda r: kernel.covariance(r.ravel()).reshape(r.shape), np.dtype(float)
    )
    assert p.memory(kernel).exponent == pytest.approx(float(measured), abs=1e-4)


def test_what_cannot_be_told_is_refused_unless_declared():
    with pytest.raises(ValueError, match="tail_exponent"):
        p.memory(Stretched(power=0.1))

    class Declared(Stretched):
        tail_exponent = INF

    assert p.memory(Declared(power=0.1)).exponent == INF
    with pytest.raises(ValueError, match="from place to place"):
        p.holder_exponent(k.Warped(k.Matern(), jnp.tanh))


@pytest.mark.parametrize(
    ("kernel", "lag", "terms", "want"),
    [
        (spde(), 50.0, 15, 4.455094810525e-8),
        (spde(), 50.0, 1, 4.372054480138e-8),
        (spde(1.0, 1.8), 20.0, 15, 1.679811615125e-14),
        (spde(1.0, 1.8), 20.0, 1, 1.669103670592e-14),
        (k.Matern.from_range(1.0, 1.0, 1.5), 7.0, 2, 8 * np.exp(-7)),
    ],
)
def test_large_lag_expansion(kernel, lag, terms, want):
    assert p.large_lag_expansion(kernel, lag, terms) == pytest.approx(want, rel=1e-11, abs=0)


def test_small_lag_expansion():
    t, gamma = 0.01, 2 / 0.7
    bracket = np.log(2 / t) - np.log(1.5) / 0.7 + digamma(2) + (digamma(1) - digamma(gamma)) / 1.4
    cases = [
        (spde(gamma=2.0), 0.1917803662915 * t**0.8),
        (spde(gamma=5.0, dim=1), 0.001757292324174 / 2 * t**2),
        (spde(gamma=gamma), 0.07957747154595 / 2 * t**2 * bracket),
    ]
    for kernel, want in cases:
        got = p.small_lag_expansion(kernel, [0, t])
        np.testing.assert_allclose(got, [0, want], rtol=1e-11)


def test_expansions_need_their_family():
    with pytest.raises(TypeError, match="needs a Matern"):
        p.small_lag_expansion(k.Exponential(), 0.1)
