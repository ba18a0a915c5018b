"""The Spartan and Bessel-Lommel kernels, against Hristopulos's formulas and their spectra."""

import itertools

import jax
import mpmath
import numpy as np
import pytest
import scipy.special

from jaxcov.kernels import BesselLommel, Spartan
from jaxcov.special import jv, lommel_s

# Long enough to go through the tables.
LAGS = np.concatenate([[0, 1], np.geomspace(1e-9, 3e4, 1498)])
RIGIDITIES = [-1.9999, -1.99, -1, 1.9799, 1.9801, 2 - 1e-9, 2 + 1e-9, 2.3, 9.99, 10.01, 1e3, 1e6]


def exact_correlation(rigidity, dim, r):
    """The partial fractions of the spectrum, in enough digits to survive their cancellation."""
    root = mpmath.sqrt(mpmath.mpc(rigidity) ** 2 - 4)
    rates = [mpmath.sqrt((rigidity + sign * root) / 2) for sign in (-1, 1)]
    term, limit = {
        1: (lambda z: mpmath.exp(-z * r) / z, lambda z: 1 / z),
        2: (lambda z: mpmath.besselk(0, z * r), lambda z: -mpmath.log(z)),
        3: (lambda z: mpmath.exp(-z * r) / r, lambda z: -z),
    }[dim]
    return ((term(rates[0]) - term(rates[1])) / (limit(rates[0]) - limit(rates[1]))).real


def band_correlation(spectrum, cutoff, dim, r):
    """Gauss-Legendre quadrature of the Hankel transform, on panels that resolve everything."""
    edges = np.union1d(np.linspace(0, cutoff, 4000), np.geomspace(1e-6, cutoff, 200))
    nodes, weights = np.polynomial.legendre.leggauss(10)
    half = np.diff(edges)[:, None] / 2
    w = edges[:-1, None] + half * (1 + nodes)
    mass = half * weights * spectrum(w) * w ** (dim - 1)
    order = dim / 2 - 1
    wave = scipy.special.gamma(dim / 2) * scipy.special.jv(order, w * r) * (2 / (w * r)) ** order
    return np.sum(mass * wave) / mass.sum()


@pytest.mark.parametrize(
    ("dim", "variances", "values"),
    [
        (1, 1 / (2 * np.sqrt([7, 4, 1])), [0.145659488718, 0.1839397205857, 0.3298500766959]),
        (
            2,
            [0.05441565180718, 0.07957747154595, 0.1924500897299],
            [0.03159093702754, 0.04789825548432, 0.1265878218024],
        ),
        (
            3,
            1 / (4 * np.pi * np.sqrt([7, 4, 1])),
            [0.009051370820369, 0.01463745788108, 0.0424551536388],
        ),
    ],
)
def test_values_in_the_papers_parameters(dim, variances, values):
    for eta1, variance, value in zip([5, 2, -1], variances, values, strict=True):
        covariance = Spartan.from_amplitude(1.0, eta1, 1.0, dim).covariance(LAGS)
        np.testing.assert_allclose(covariance[:2], [variance, value], rtol=5e-12)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_correlation_and_variogram_at_every_rigidity(dim):
    picked = np.arange(2, len(LAGS), 107)
    for rigidity in RIGIDITIES:
        kernel = Spartan(rigidity=rigidity, dim=dim)
        with mpmath.workdps(45):
            drop = np.array([1 - exact_correlation(rigidity, dim, r) for r in LAGS[picked]], float)
        np.testing.assert_allclose(kernel.covariance(LAGS)[picked], 1 - drop, atol=1e-12, rtol=0)
        np.testing.assert_allclose(kernel.variogram(LAGS)[picked], drop, rtol=1e-9)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_smooth_through_rigidity_two(dim):
    def value(rigidity):
        return Spartan(rigidity=rigidity, dim=dim).covariance(1.7)

    def first(rigidity):
        return jax.jvp(value, (rigidity,), (1.0,))

    with jax.debug_nans():
        (got, slope), (_, curvature) = jax.jit(lambda x: jax.jvp(first, (x,), (1.0,)))(2.0)
    with mpmath.workdps(50):
        step = mpmath.mpf("1e-8")
        f = [exact_correlation(2 + k * step, dim, 1.7) for k in (-2, -1, 1, 2)]
        want = (f[2] - f[1]) / (2 * step), (f[0] + f[3] - f[1] - f[2]) / (3 * step**2)
    np.testing.assert_allclose([slope, curvature], np.array(want, float), rtol=1e-10)
    nu = 2 - dim / 2  # At rigidity 2 it is a Matérn kernel.
    assert got == pytest.approx(
        2 ** (1 - nu) / scipy.special.gamma(nu) * 1.7**nu * scipy.special.kv(nu, 1.7), rel=1e-12
    )


@pytest.mark.parametrize("dim", [1, 2, 3, 4, 9])
def test_cutoff(dim):
    # 0.9975 is the real part of the pole at rigidity -1.99, where the path of integration flips.
    for rigidity, cutoff in itertools.product([-1.99, 0.5, 2.0, 1e6], [0.05, 0.9974, 0.9976, 40]):
        z = np.array([0.3, 11, 24.9, 25.1, 60, 2000])
        got = Spartan(rigidity=rigidity, cutoff=cutoff, dim=dim).covariance(
            np.resize(z / cutoff, len(LAGS))
        )
        spectrum = lambda w, eta=rigidity: 1 / (1 + eta * w**2 + w**4)  # noqa: E731
        want = [band_correlation(spectrum, cutoff, dim, r) for r in z / cutoff]
        np.testing.assert_allclose(got[: len(z)], want, atol=1e-12, rtol=0)


@pytest.mark.parametrize(("dim", "point"), [(3, [-1.5, 1.4]), (4, [2.0, 9.0])])
def test_gradient_with_a_cutoff_at_long_lags(dim, point):
    lags, point = np.resize([3.0, 40.0], len(LAGS)), np.array(point)

    def ours(p):
        return Spartan(rigidity=p[0], cutoff=p[1], dim=dim).covariance(lags)[:2].sum()

    def exact(p):
        spectrum = lambda w: 1 / (1 + p[0] * w**2 + w**4)  # noqa: E731
        return sum(band_correlation(spectrum, p[1], dim, r) for r in lags[:2])

    want = [(exact(point + step) - exact(point - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(jax.jit(jax.grad(ours))(point), want, rtol=1e-7)


@pytest.mark.parametrize("dim", [1, 2, 7, 40])
def test_bessel_lommel_is_the_transform_of_its_spectrum(dim):
    r = np.array([1e-4, 0.5, 5, 13.1, 13.2, 30, 900])
    got = BesselLommel(rigidity=-1.9, cutoff=1.9, dim=dim).covariance(np.resize(r, len(LAGS)))
    want = [band_correlation(lambda w: 1 - 1.9 * w**2 + w**4, 1.9, dim, lag) for lag in r]
    np.testing.assert_allclose(got[: len(r)], want, atol=1e-12, rtol=0)


@pytest.mark.parametrize(
    ("dim", "want"), [(1, -2.891250063542), (2, -0.1088158840763), (3, 0.167311494984)]
)
def test_bessel_lommel_is_the_papers_sum(dim, want):
    kernel = BesselLommel.from_amplitude(eta0=2.0, eta1=1.0, xi=1.5, dim=dim, kc=2.0)
    assert kernel.covariance(1.5) == pytest.approx(want, rel=1e-11)
    nu, z, twice = dim / 2 - 1, 3.0, np.array([0, 2, 4])
    g = (2 / 1.5) ** dim / (2 * (2 * np.pi) ** (dim / 2)) * np.array([1, 9, 81])
    first = (2 * nu + twice) * jv(nu, z) * lommel_s(nu + twice, nu - 1, z)
    second = scipy.special.jv(nu - 1, z) * lommel_s(nu + twice + 1, nu, z)
    assert np.sum(g * (first - second) / z ** (2 * nu + twice + 1)) == pytest.approx(
        want, rel=1e-11
    )


@pytest.mark.parametrize(("family", "power"), [(Spartan, -1), (BesselLommel, 1)])
def test_the_papers_spectra_and_parameters(family, power):
    kernel = family.from_amplitude(eta0=2.0, eta1=1.0, xi=1.5, dim=2, kc=2.0)
    read = [kernel.eta0, kernel.eta1, kernel.xi, kernel.kc]
    np.testing.assert_allclose(read, [2, 1, 1.5, 2], rtol=1e-13)
    k = np.array([0, 0.7, 1.99, 2.01])
    want = ((1 + (1.5 * k) ** 2 + (1.5 * k) ** 4) / (2 * 1.5**2)) ** power * (k <= 2)
    np.testing.assert_allclose(kernel.spectral_density(k), want, rtol=1e-12)
    if family is BesselLommel:
        assert kernel.variance == pytest.approx(2.29890473355, rel=1e-11)


@pytest.mark.parametrize(
    "kernel",
    [
        Spartan(rigidity=-1.0, dim=3),
        Spartan(rigidity=5.0, dim=2, cutoff=2.0),
        Spartan(rigidity=5.0, dim=6, cutoff=2.0),
        BesselLommel(rigidity=-1.0, cutoff=2.0, dim=4),
    ],
)
def test_spectrum_along_a_line_integrates_to_the_variance(kernel):
    nodes, weights = np.polynomial.legendre.leggauss(200)
    angle = np.pi / 4 * (nodes + 1)
    if kernel.cutoff is None:
        w, slope = np.tan(angle), np.cos(angle) ** -2
    else:
        w, slope = 2 * np.sin(angle), 2 * np.cos(angle)
    variance = np.sum(weights * slope * kernel.spectral_density(w, dim=1)) / 4
    assert variance == pytest.approx(1, rel=1e-10)


@pytest.mark.parametrize(("family", "power"), [(Spartan, -1), (BesselLommel, 1)])
def test_band_limited_tables_in_float32(family, power):
    r = np.array([0.1, 3, 5, 6.6, 6.7, 20, 300], np.float32)
    got = family(rigidity=-1.9, cutoff=1.5, dim=3).covariance(np.resize(r, len(LAGS)))
    want = [band_correlation(lambda w: (1 - 1.9 * w**2 + w**4) ** power, 1.5, 3, lag) for lag in r]
    assert got.dtype == np.float32
    np.testing.assert_allclose(got[: len(r)], want, atol=1e-5, rtol=0)


def test_bad_parameters():
    with pytest.raises(ValueError, match="dim must be 1, 2 or 3"):
        Spartan(dim=4)
    with pytest.raises(ValueError, match="eta1 must lie in"):
        Spartan.from_amplitude(1.0, -2.0, 1.0, 2)
    with pytest.raises(ValueError, match="kc must lie in"):
        BesselLommel.from_amplitude(1.0, 1.0, 1.0, 2, kc=0.0)
