import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from scipy.special import gamma, iv

from jaxcov import kernels as k
from jaxcov.properties import (
    correlation_spectrum,
    integral_range,
    practical_range,
    smoothness_microscale,
)


class Cauchy(k.Radial):
    decay: float = k.parameter(default=1.0)

    def correlation(self, r):
        return (1 + r * r) ** -self.decay


class Sinc(k.Radial):
    def correlation(self, r):
        return jnp.sinc(r)


def bessel_lommel(eta1=1.0, xi=1.5, kc=2.0):
    return k.BesselLommel.from_amplitude(2.0, eta1, xi, 2, kc)


def gaussian_scale(alpha, dim):
    """Eq. 19 for exp(-r^2 / 2)."""
    integral = np.pi ** (dim / 2) * 2 ** (alpha + dim / 2) * gamma(alpha + dim / 2) / gamma(dim / 2)
    return ((2 * alpha / np.e) ** alpha / integral) ** (1 / dim)


@pytest.mark.parametrize(
    ("kernel", "want"),
    [
        (k.Spartan(rigidity=5.0, dim=2), 4.286847973302),
        (k.Spartan(rigidity=1e5, lengthscale=10.0, dim=2), 2336.130436068),
        (k.Spartan(rigidity=1e6, lengthscale=10.0, dim=2), 6743.827681268),
        (bessel_lommel(), 0.3109089727577),
        (3.0 * k.Exponential(lengthscale=[1.0, 4.0]) + k.White(), np.sqrt(6 * np.pi)),
        (k.Exponential() + k.Constant(), np.inf),
        (k.FractionalGaussianNoise(hurst=0.3), 0),
        (k.Spherical(lengthscale=2.0), 1.5),
        (Cauchy(), np.pi),
        (Cauchy(decay=0.5), np.inf),
        (Sinc(), 1),
        (
            k.Exponential() * k.Periodic(),
            sum(2 * iv(n, 1) / np.e / (1 + (2 * np.pi * n) ** 2) for n in range(-20, 21)),
        ),
    ],
)
def test_integral_range(kernel, want):
    assert integral_range(kernel) == pytest.approx(want, rel=1e-11)


def test_integral_range_is_differentiable():
    slope = jax.jit(jax.grad(lambda decay: integral_range(Cauchy(decay=decay), dim=2)))(2.0)
    assert slope == pytest.approx(-np.sqrt(np.pi) / 2, rel=1e-10)


@pytest.mark.parametrize(
    ("kernel", "alpha", "want"),
    [
        (k.Spartan(rigidity=5.0, dim=1), 0.3, 0.4486222507332),
        (k.Spartan(rigidity=5.0, dim=1), 1.0, 0.1203098283851),
        (k.Spartan(rigidity=5.0, dim=2), 0.0, 4.286847973302 / (2 * np.pi)),
        (k.Spartan(rigidity=5.0, dim=2), 0.3, 0.3583386194357),
        (k.Spartan(rigidity=5.0, dim=2), 1.0, 0),
        (k.Spartan(rigidity=5.0, dim=3), 0.3, 0.241811022564),
        (k.Spartan(rigidity=5.0, dim=3), 0.5, 0),
        (bessel_lommel(), 0.0, 0.4720348719413),
        (bessel_lommel(), 0.3, 0.4977579781882),
        (bessel_lommel(-1.8, 1.0, 0.8), 0.3, 0.7855344702337),
        (bessel_lommel(-1.8, 1.0, 1.1), 0.3, 0.6307964827975),
        (bessel_lommel(3.0, 5.0, 100.0), 0.5, 0.01055499528234),
    ],
)
def test_correlation_spectrum_of_the_papers_families(kernel, alpha, want):
    assert correlation_spectrum(kernel, alpha) == pytest.approx(want, rel=1e-11)


@pytest.mark.parametrize(
    ("rigidity", "cutoff"), [(-1.9, None), (2.0, None), (-1.9, 0.8), (-1.9, 3.0)]
)
def test_spartan_scales_follow_the_definition(rigidity, cutoff):
    def weighted(w):
        return w**0.8 / (1 + rigidity * w**2 + w**4)

    top = cutoff or np.inf
    integral = 2 * scipy.integrate.quad(weighted, 0, top, epsabs=0, epsrel=1e-12, limit=200)[0]
    peak = weighted(np.linspace(0, min(top, 2), 400001)).max()
    got = correlation_spectrum(k.Spartan(rigidity=rigidity, cutoff=cutoff, dim=1), 0.4)
    assert got == pytest.approx(peak / integral, rel=1e-8)


@pytest.mark.parametrize(
    "kernel", [k.SquaredExponential(), k.PoweredExponential(power=2.0, lengthscale=np.sqrt(2))]
)
def test_numerical_scales_from_the_spectrum_and_from_the_variogram(kernel):
    alpha = np.array([0, 0.01, 0.5, 0.99, 1])
    got = correlation_spectrum(kernel, alpha, dim=3)
    np.testing.assert_allclose(got, gaussian_scale(alpha, 3), rtol=1e-10)


def test_microscale_with_a_lengthscale_per_axis():
    kernel = k.Rotated(k.SquaredExponential(lengthscale=[1.0, 2.0]), 0.4)
    want = np.sqrt(8 * np.pi / np.e / (4 * np.pi**2 * 1.25))
    assert smoothness_microscale(kernel) == pytest.approx(want, rel=1e-10)


def test_a_sum_is_differentiable_at_the_edge_of_a_band():
    def scale(cutoff, split):
        kernel = k.BesselLommel(cutoff=cutoff, dim=2)
        return correlation_spectrum(kernel + kernel if split else kernel, 0.3)

    both = jax.jit(jax.value_and_grad(scale), static_argnums=1)
    np.testing.assert_allclose(both(2.0, True), both(2.0, False), rtol=1e-10)


def test_long_memory_and_roughness_give_inf_and_zero():
    got = correlation_spectrum(k.GeneralizedCauchy(power=1.5, decay=0.5), [0, 0.1, 0.3, 0.75])
    assert got[0] == got[1] == np.inf
    assert 0 < got[2] < np.inf
    assert got[3] == 0


def test_practical_range():
    got = practical_range(k.Rotated(k.Exponential(lengthscale=[1e-6, 2e6]), 1.0))
    np.testing.assert_allclose(got, np.log(20) * np.array([1e-6, 2e6]), rtol=1e-12)
    first = scipy.optimize.brentq(lambda r: np.sinc(r) - 0.1, 0.1, 1, xtol=1e-15)
    assert practical_range(Sinc(), 0.1, direction=[2.0]) == pytest.approx(first, rel=1e-12)
    assert practical_range(k.Exponential() + k.Constant()) == np.inf
    assert practical_range(k.White()) == 0


def test_practical_range_has_second_derivatives():
    got = jax.jit(jax.hessian(lambda p: practical_range(k.PoweredExponential(power=p))))(1.0)
    log_log = np.log(np.log(20))
    assert got == pytest.approx(np.log(20) * log_log * (log_log + 2), rel=1e-10)


def test_what_is_undefined_is_refused():
    with pytest.raises(ValueError, match="stationary kernels only"):
        integral_range(k.FractionalBrownian())
    with pytest.raises(ValueError, match="valid up to dimension 2"):
        integral_range(k.Spartan(dim=2), dim=3)
    with pytest.raises(ValueError, match="alpha must lie in"):
        correlation_spectrum(k.Matern(), 1.5)
    with pytest.raises(ValueError, match="needs an isotropic kernel"):
        correlation_spectrum(k.Matern(lengthscale=[1.0, 2.0]) + k.Exponential(), 0.2)
    with pytest.raises(ValueError, match="level must lie in"):
        practical_range(k.Matern(), level=5)
    with pytest.raises(TypeError, match="must be a jaxcov kernel"):
        integral_range("Matern")
    assert np.isnan(jax.jit(lambda nu: integral_range(k.Matern(nu=nu)))(-1.0))
