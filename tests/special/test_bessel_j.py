from pathlib import Path

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

from jaxcov.numerics.elementary import cos_sin
from jaxcov.special import jv, lommel_s
from jaxcov.special.radial_wave import radial_wave, radial_wave_drop

TABLE = Path(__file__).parents[1] / "reference" / "bessel_j.csv"
slopes = jax.jit(jax.vmap(jax.grad(jv, (0, 1))))


def test_reference_table():
    nu, x, value, d_x = np.loadtxt(TABLE, delimiter=",", skiprows=1).T
    assert np.all(abs(jv(nu, x) - value) <= 1e-12 * (abs(value) + np.minimum(x, 1) * abs(d_x)))
    with jax.debug_nans():
        in_order, in_argument = slopes(nu, x)
    assert np.all(abs(in_argument - d_x) <= 1e-10 * (abs(value) + abs(d_x)))
    for i in range(0, len(nu), 20):
        with mpmath.workdps(30):
            want = float(mpmath.diff(lambda v, z=x[i]: mpmath.besselj(v, z), nu[i], h=1e-10))
        assert abs(in_order[i] - want) <= 1e-11 * (abs(want) + abs(value[i]))


def test_large_orders_and_arguments():
    nu = np.array([0, 1, 72.1, 72.1, 300, 1000, 1000, 2, -0.99])
    x = np.array([50, 1e-3, 70, 75, 100, 990, 1100, 1e15, 3])
    want = [float(mpmath.besselj(v, z, maxprec=20000)) for v, z in zip(nu, x, strict=True)]
    np.testing.assert_allclose(jv(nu, x), want, rtol=5e-12)


def test_edges_follow_scipy():
    nu = np.array([0, 1, 0.5, -0.5, -1, -3, 3, 0.5, np.nan])
    x = np.array([0, 0, 0, 0, 2, -2, -2, -1, 1])
    np.testing.assert_allclose(jv(nu, x), scipy.special.jv(nu, x), rtol=1e-13)
    assert np.all(jv(np.arange(9.0), np.full(9, np.inf)) == 0)


def test_second_derivatives_solve_bessels_equation():
    nu, x = np.array([0, 1, 2.3, 2.3]), np.array([0.0, 0, 4, 40])
    got = jax.jit(jax.vmap(jax.hessian(jv, 1)))(nu, x)
    np.testing.assert_allclose(got, scipy.special.jvp(nu, x, 2), atol=1e-13)


@given(st.floats(0.01, 40), st.floats(0.01, 200))
def test_three_term_recurrence(nu, x):
    below, here, above = jv(nu + np.arange(-1.0, 2), x)
    assert abs(below + above - 2 * nu / x * here) <= 1e-12 * (abs(below) + abs(above) + abs(here))


@pytest.mark.parametrize("nu", [-1.5, 1001.0])
def test_unsupported_orders_are_refused(nu):
    with pytest.raises(ValueError, match="nu must lie in"):
        jv(nu, 1.0)
    assert np.isnan(jax.jit(jv)(nu, 1.0))


def test_float32():
    x = np.linspace(0, 60, 200, dtype=np.float32)
    got = jv(2.5, x)
    assert got.dtype == np.float32
    np.testing.assert_allclose(got, scipy.special.jv(2.5, x.astype(float)), atol=3e-6)


@pytest.mark.parametrize("dim", [1, 2, 3, 8, 100])
def test_radial_wave(dim):
    z = np.concatenate([[1e-8], np.linspace(0.01, 120, 150)])
    with mpmath.workdps(40):
        drop = [1 - mpmath.hyp0f1(dim / 2, -(mpmath.mpf(v) ** 2) / 4) for v in z]
    drop = np.array(drop, float)
    wave, scaled = jax.jit(lambda z: (radial_wave(dim, z), radial_wave_drop(dim, z)))(z)
    np.testing.assert_allclose(wave, 1 - drop, atol=3e-14, rtol=0)
    np.testing.assert_allclose(scaled, drop / z**2, atol=1e-14, rtol=0)


def test_cos_sin():
    x = np.linspace(-1e3, 1e3, 10001)
    error = abs(np.array(jax.jit(cos_sin)(x)) - [np.cos(x), np.sin(x)])
    assert np.all(error <= 4e-16 * (1 + abs(x)))


def test_lommel_matches_mpmath():
    # The first is the case in which Hristopulos's eq. 13, as printed, gives 254.6.
    mu, nu = np.array([5.5, 1.3, 4.0, 2.5, 7.2]), np.array([0.5, 0.3, -1.0, 0.5, 0.2])
    want = [36.37306695895, 3**0.3, 27 - 8 * 3, 3**1.5 - 2 * 3**-0.5, mpmath.lommels2(7.2, 0.2, 3)]
    np.testing.assert_allclose(lommel_s(mu, nu, 3.0), np.array(want, float), rtol=1e-11)


def test_lommel_solves_its_equation():
    mu, nu, x = 6.3, 1.3, 2.0
    w = lambda x: lommel_s(mu, nu, x)  # noqa: E731
    left = jax.jit(
        lambda x: x * x * jax.hessian(w)(x) + x * jax.grad(w)(x) + (x * x - nu**2) * w(x)
    )
    assert left(x) == pytest.approx(x ** (mu + 1), rel=1e-12)


def test_lommel_refuses_an_endless_series():
    with pytest.raises(ValueError, match="positive odd integer"):
        lommel_s(2.0, 0.5, 1.0)
    assert jnp.isnan(jax.jit(lommel_s)(2.0, 0.5, 1.0))
