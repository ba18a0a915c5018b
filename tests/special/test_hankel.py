import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import gamma, j1, k0, kv

from jaxcov.special import radial_fourier_transform

K = np.concatenate([[0], np.geomspace(1e-15, 1e8, 120)])
POSITIVE = K[1:]


def transform(function, dim, k=K, **options):
    return np.asarray(jax.jit(lambda k: radial_fourier_transform(function, k, dim, **options))(k))


def assert_within_peak(got, want, tolerance=1e-12):
    assert abs(got - want).max() <= tolerance * abs(want).max()


@pytest.mark.parametrize("dim", [1, 2, 3, 10])
def test_cusp(dim):
    half = (dim + 1) / 2
    want = 2**dim * np.pi ** (half - 1) * gamma(half) / (1 + K**2) ** half
    assert_within_peak(transform(lambda r: jnp.exp(-r), dim), want)


def test_gaussian():
    assert_within_peak(transform(lambda r: jnp.exp(-r * r / 2), 2), 2 * np.pi * np.exp(-(K**2) / 2))


def test_barely_integrable_tail():
    nu = 0.02
    want = np.append(gamma(nu), 2 * (POSITIVE / 2) ** nu * kv(nu, POSITIVE)) * np.pi / gamma(nu + 1)
    assert_within_peak(transform(lambda r: (1 + r * r) ** (-nu - 1), 2), want)


def test_divergent_tail_is_infinite_at_zero_only():
    got = transform(lambda r: (1 + r * r) ** -0.5, 1)
    assert got[0] == np.inf
    assert_within_peak(got[1:], 2 * k0(POSITIVE))


def test_pole_at_the_origin():
    want = 2 * gamma(0.1) * np.real((1 + 1j * K) ** -0.1)
    assert_within_peak(transform(lambda r: r**-0.9 * jnp.exp(-r), 1), want)


def test_bounded_support():
    want = np.append(4 * np.pi, 4 * np.pi * j1(2 * POSITIVE) / POSITIVE)
    assert_within_peak(transform(jnp.ones_like, 2, support=2.0), want)


def test_refinement_resolves_what_is_otherwise_refused():
    def ringing(r):
        return jnp.exp(-r / 10) * jnp.cos(r)

    assert np.isnan(transform(ringing, 1)).all()
    want = sum(0.1 / (0.01 + (K + shift) ** 2) for shift in (-1, 1))
    assert_within_peak(transform(ringing, 1, refinement=4), want)


def test_bad_input():
    with pytest.raises(ValueError, match="too rough"):
        radial_fourier_transform(lambda r: jnp.maximum(1 - r, 0), 1.0, 1)
    with pytest.raises(ValueError, match="dim must"):
        radial_fourier_transform(jnp.exp, 1.0, 0)
    with pytest.raises(ValueError, match="support must"):
        radial_fourier_transform(jnp.exp, 1.0, 1, support=-1.0)


@pytest.mark.parametrize(
    ("numerical", "exact"),
    [
        (
            lambda a, k: radial_fourier_transform(lambda r: jnp.exp(-a * r), k, 1),
            lambda a, k: 2 * a / (a * a + k * k),
        ),
        (
            lambda a, k: radial_fourier_transform(jnp.ones_like, k, 1, support=a),
            lambda a, k: 2 * a * jnp.sinc(a * k / np.pi),
        ),
    ],
)
def test_first_and_second_derivatives(numerical, exact):
    # More wavenumbers than one block holds.
    k = np.concatenate([[0.0], np.geomspace(0.01, 300, 99)])

    def derivatives(function):
        def total(p):
            return jnp.sum(function(p[0], k + p[1]) / (1 + k * k))

        return jax.jit(lambda p: (jax.grad(total)(p), jax.hessian(total)(p)))(np.array([1.3, 0]))

    with jax.debug_nans():
        got = derivatives(numerical)
    for ours, want in zip(got, derivatives(exact), strict=True):
        np.testing.assert_allclose(ours, want, rtol=1e-9)


def test_float32():
    got = transform(lambda r: jnp.exp(-r), 1, K.astype(np.float32))
    assert got.dtype == np.float32
    assert_within_peak(got, 2 / (1 + K**2), 1e-6)
