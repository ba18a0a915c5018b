"""Slow tails and poles: a table's or a quadrature's end is not taken for the tail."""

import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

from jaxcov import kernels, properties
from jaxcov.kernels.multivariate import Coregionalized


def test_a_product_of_long_memories_can_be_diffusive():
    # By Parseval's theorem, the integral of C^2 is that of the squared spectrum over 2 pi.
    beta, nu = 0.1, 1.5
    kernel = kernels.SuperdiffusiveMatern(beta=beta, nu=nu)

    def moment(n):
        power = 0.5 - n * beta
        return (2 * nu) ** power * special.beta(power, n * (nu + 0.5 - beta) - power)

    expected = 2 * math.pi * moment(2) / moment(1) ** 2
    assert properties.integral_range(kernel * kernel) == pytest.approx(expected, rel=1e-8)
    heavy = kernels.SuperdiffusiveMatern(beta=0.3, nu=nu)
    assert properties.diffusive_class(heavy * heavy) == "superdiffusive"


def test_a_stretched_exponential_is_integrated_or_refused():
    kernel, expected = kernels.PoweredExponential(power=0.03), 2 * math.gamma(1 + 1 / 0.03)
    assert properties.integral_range(kernel) == pytest.approx(expected, rel=1e-9)
    assert kernel.spectral_density(0.0) == pytest.approx(expected, rel=1e-9)
    with pytest.raises(ValueError, match="integrated numerically"):
        properties.integral_range(kernels.PoweredExponential(power=0.005))


def test_uncorrelated_outputs_have_no_cross_spectrum_at_a_pole():
    density = Coregionalized(kernels.SuperdiffusiveMatern(), np.eye(2)).spectral_density(0.0)
    assert density.tolist() == [[math.inf, 0], [0, math.inf]]


@pytest.mark.usefixtures("float32")
def test_a_barely_integrable_pole_is_tabulated_in_float32():
    beta, lags = 0.499, np.geomspace(1e-3, 1e4, 1000)
    found = kernels.SuperdiffusiveMatern(nu=1.5, beta=beta).covariance(lags)

    def drop(w, h):
        return w ** (-2 * beta) * (1 + w * w / 3) ** (beta - 2) * (1 - np.cos(w * h))

    mass = 3 ** (0.5 - beta) * special.beta(0.5 - beta, 1.5) / 2
    expected = [1 - integrate.quad(drop, 0, 300, (h,), limit=2000)[0] / mass for h in lags[:600:99]]
    assert np.isfinite(found).all()
    assert_allclose(found[:600:99], expected, atol=2e-5)


@pytest.mark.usefixtures("float32")
def test_a_smooth_subdiffusive_kernel_has_second_derivatives_in_float32():
    lags, nu = np.linspace(0.05, 5, 1000), 30.0

    def exact(length):
        x = np.sqrt(2 * nu) * lags / length

        def matern(order):
            return 2 * (x / 2) ** order * special.kv(order, x) / special.gamma(order)

        return (2 * nu + 1) * matern(nu) - 2 * nu * matern(nu + 1)

    def covariance(length):
        return kernels.SubdiffusiveMatern(nu=nu, lengthscale=length).covariance(lags)

    expected = (exact(1.001) - 2 * exact(1.0) + exact(0.999)) / 1e-6
    assert_allclose(jax.jit(jax.jacfwd(jax.jacfwd(covariance)))(1.0), expected, atol=0.03)
