import math

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

from jaxcov.kernels import GeneralizedWhittleMatern

from_spde = GeneralizedWhittleMatern.from_spde
COUNT = 6


@jax.jit
def profile(kernel, lags):
    """Covariance and variogram at `COUNT` lags, by the table where there is one."""
    many = jnp.tile(lags, 130)
    return kernel.covariance(many)[:COUNT], kernel.variogram(many)[:COUNT]


def at(kernel, lag):
    return [float(values[0]) for values in profile(kernel, np.full(COUNT, lag))]


def exact(nu, alpha, dim, distances):
    """The correlation and its complement from Mellin's formula, on one straight line."""
    with mp.workdps(36):
        nu, alpha, half = mp.mpf(nu), mp.mpf(alpha), mp.mpf(dim) / 2
        pole = half + alpha
        line = -min(0.49 * pole, 0.71)
        # The rule's aliases lie a period away in log r^2, where both must be 60 e-folds down.
        step = 2 * mp.pi / max(60 / -line, 60 * (1 + pole) / (pole + line))
        terms = []
        while len(terms) < 2 or abs(terms[-1]) > 1e-26 * abs(terms[0]):
            z = mp.mpc(line, step * len(terms))
            upper = mp.gamma(-z) * mp.gamma((half + z) / alpha) * mp.gamma((nu - z) / alpha)
            terms.append(upper * mp.rgamma(half + z))
        terms[0] /= 2
        scale = step / mp.pi * mp.gamma(half) / (mp.gamma(half / alpha) * mp.gamma(nu / alpha))
        rows = []
        for r in distances:
            q = (2 * nu) ** (1 / alpha) * mp.mpf(r) ** 2 / 4
            turn, total = q ** (1j * step), 0
            for term in reversed(terms):
                total = total * turn + term
            rho = scale * q**line * total.real
            rows.append((float(rho), float(1 - rho)))
    return np.transpose(rows)


@pytest.mark.parametrize(
    ("nu", "alpha", "dim"),
    [
        (0.05, 0.1, 1),
        (1e3, 0.1, 1),
        (1.0, 0.5, 1),
        (0.05, 0.9, 2),
        (1e3, 0.99, 2),
        (0.05, 0.1, 5),
        (2.0, 0.6, 5),
        (0.3, 0.3, 12),
    ],
)
def test_corners_of_the_range(nu, alpha, dim):
    distances = np.array([1e-3, 0.05, 0.7, 3.0, 20.0, 1e4]) * dim ** (-0.5 / alpha)
    covariance, variogram = profile(
        GeneralizedWhittleMatern(nu=nu, alpha=alpha, dim=dim), distances
    )
    expected = exact(nu, alpha, dim, distances)
    assert_allclose(covariance, expected[0], rtol=1e-8)
    assert_allclose(covariance, expected[0], rtol=0, atol=1e-13)
    assert_allclose(variogram, expected[1], rtol=1e-11)


@pytest.mark.parametrize("nu", [0.05, 1.0, 2.5, 40.0])
def test_it_is_matern_at_alpha_one(nu):
    r = np.array([1e-4, 0.1, 1.0, 3.0, 10.0, 1e3])
    x = math.sqrt(2 * nu) * r
    expected = 2 * (x / 2) ** nu * scipy.special.kv(nu, x) / math.gamma(nu)
    found = profile(GeneralizedWhittleMatern(nu=nu, alpha=1.0, dim=2), r)[0]
    assert_allclose(found, expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    ("alpha", "gamma", "dim", "lag", "expected"),
    [
        (1.0, 1.8, 2, 1.0, 0.01793594099865),
        (0.7, 2.5, 1, 1.0, 0.02271340217906),
        (0.7, 2.5, 2, 1.0, 0.007775852232956),
        (0.7, 2.5, 3, 1.0, 0.00331472828089),
        (0.7, 2.5, 2, 50.0, 4.455094810525e-8),
        (0.7, 2.5, 2, 0.0, 0.03062278955279),
    ],
)
def test_lim_and_teos_covariance(alpha, gamma, dim, lag, expected):
    assert_allclose(at(from_spde(alpha, gamma, 1.5, dim), lag)[0], expected, rtol=1e-11)


def test_leading_terms_at_the_ends_of_the_float_range():
    """Lim & Teo's eqs. 17, 27, 29 and 32, whose variogram is twice ours."""
    tail = 4.372054480138e-8 * (50 / 1e80) ** 3.4
    assert_allclose(at(from_spde(0.7, 2.5, 1.5, 2), 1e80)[0], tail, rtol=1e-10)
    t = 1e-140
    assert_allclose(at(from_spde(0.7, 2.0, 1.5, 2), t)[1], 0.1917803662915 * t**0.8, rtol=1e-10)
    assert_allclose(2 * at(from_spde(0.7, 5.0, 1.5, 1), t)[1], 0.001757292324174 * t**2, rtol=1e-10)
    psi = scipy.special.digamma
    bracket = math.log(2 / t) - math.log(1.5) / 0.7 + psi(2) + (psi(1) - psi(2 / 0.7)) / 1.4
    expected = 0.07957747154595 * t**2 * bracket
    assert_allclose(2 * at(from_spde(0.7, 2 / 0.7, 1.5, 2), t)[1], expected, rtol=1e-10)


def test_curvature_at_zero_distance():
    curvature = jax.jit(jax.hessian(from_spde(0.7, 5.0, 1.5, 1).covariance))(0.0)
    assert_allclose(curvature, -0.001757292324174, rtol=1e-11)


def test_spde_parameters_and_spectrum():
    kernel = from_spde(alpha=0.7, gamma=2.5, lam=1.5, dim=2, amplitude=3.0)
    assert_allclose([kernel.gamma, kernel.lam, kernel.amplitude], [2.5, 1.5, 3.0], rtol=1e-13)
    omega = np.array([0.0, 0.5, 1e3])
    assert_allclose(kernel.spectral_density(omega), 9 / (omega**1.4 + 2.25) ** 2.5, rtol=1e-13)


def test_spectrum_along_a_line_of_a_plane():
    kernel = GeneralizedWhittleMatern(nu=1.5, alpha=1.0, dim=2)
    found = jax.jit(lambda k: k.spectral_density(1.0, dim=1))(kernel)
    assert_allclose(found, 1.299038105677, rtol=1e-8)


def test_infinite_variance_is_refused():
    with pytest.raises(ValueError, match=r"alpha \* gamma - dim / 2 must lie in"):
        from_spde(alpha=0.5, gamma=2.0, lam=1.0, dim=2)
