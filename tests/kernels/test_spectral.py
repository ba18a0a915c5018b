"""Kernels that a user defines by a spectrum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import gamma, kv

import jaxcov as jc
from jaxcov.kernels import parameter
from jaxcov.kernels.spectral import Spectral


class Whittle(Spectral):
    nu: float = parameter(default=1.0)

    def spectrum(self, w):
        return 7 * (1 + w**2) ** -(self.nu + self.dim / 2)


class Band(Spectral):
    max_wavenumber = 2.0

    def spectrum(self, w):
        return jnp.ones_like(w)


def matern(nu, r):
    return 2 ** (1 - nu) / gamma(nu) * r**nu * kv(nu, r)


@pytest.mark.parametrize("size", [8, 2000])
def test_correlation_with_and_without_the_table(size):
    r = np.geomspace(1e-9, 100, size)
    for nu in (0.05, 1.3, 8.0):
        got = Whittle(variance=2.0, nu=nu, dim=2).covariance(r)
        np.testing.assert_allclose(got, 2 * matern(nu, r), atol=1e-9, rtol=0)


def test_spectrum_is_normalised_in_its_own_and_in_lower_dimensions():
    kernel, w = Whittle(nu=0.5, lengthscale=2.0, dim=3), np.array([0, 0.5, 30])
    np.testing.assert_allclose(
        kernel.spectral_density(w), 64 * np.pi / (1 + 4 * w * w) ** 2, rtol=1e-11
    )
    np.testing.assert_allclose(kernel.spectral_density(w, dim=1), 4 / (1 + 4 * w * w), rtol=1e-11)


def test_band_limit():
    r = np.array([0.1, 3, 500])
    np.testing.assert_allclose(Band(dim=1).covariance(r), np.sin(2 * r) / (2 * r), atol=1e-12)
    np.testing.assert_allclose(Band(dim=1).spectral_density([0, 1.9, 2.1]), [np.pi / 2] * 2 + [0])


def test_likelihood_gradient_is_that_of_the_same_matern():
    x = np.linspace(0, 9, 40)

    def gradient(build):
        def log_prob(p):
            return jc.GaussianProcess(build(*p), x, noise=0.1).log_prob(np.sin(x))

        return jax.jit(jax.grad(log_prob))(np.array([1.3, 2.0]))

    ours = gradient(lambda nu, scale: Whittle(nu=nu, lengthscale=scale, dim=1))
    want = gradient(lambda nu, scale: jc.kernels.Matern.from_range(1.0, scale, nu))
    np.testing.assert_allclose(ours, want, rtol=1e-8)


@pytest.mark.parametrize(
    ("spectrum", "message"),
    [
        (lambda w: jnp.exp(-w) - 0.5, "non-negative"),
        (lambda w: 1 / (1 + w), "finite integral"),
        (lambda w: jnp.maximum(1 - w, 0), "max_wavenumber"),
    ],
)
def test_mistakes_are_named(spectrum, message):
    class Mistaken(Spectral):
        tabulated = False

        def spectrum(self, w):
            return spectrum(w)

    with pytest.raises(ValueError, match=message):
        Mistaken(dim=1)


def test_a_ringing_correlation_is_not_tabulated_silently():
    class Peak(Spectral):
        refinement = 8

        def spectrum(self, w):
            return 1 / (1 - 1.98 * w**2 + w**4)

    with pytest.raises(ValueError, match="tabulated = False"):
        Peak(dim=1)
