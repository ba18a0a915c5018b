import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxcov.numerics.elementary import exprel
from jaxcov.special.gamma import log_gamma, log_gamma_odd_part, log_gamma_ratio, stirling_remainder

POSITIVE = [1e-9, 0.05, 0.5, 1.0, 2.3, 7.999, 8.0, 31.0, 1e4]
NEAR_ZERO = [-0.5, -0.1, -1e-9, 0.099, 0.3, 0.5]


def remainder(x):
    return mp.loggamma(x) - (x - 0.5) * mp.log(x) + x - mp.log(2 * mp.pi) / 2


@pytest.mark.parametrize(
    ("function", "reference", "arguments"),
    [
        (log_gamma, mp.loggamma, POSITIVE),
        (stirling_remainder, remainder, POSITIVE),
        (log_gamma_odd_part, lambda x: (mp.loggamma(1 - x) - mp.loggamma(1 + x)) / x, NEAR_ZERO),
        (exprel, lambda x: mp.expm1(x) / x, [-700.0, *NEAR_ZERO, 30.0]),
    ],
)
def test_value_and_two_derivatives(function, reference, arguments):
    orders = (function, jax.grad(function), jax.hessian(function))
    found = jax.jit(jax.vmap(lambda x: [f(x) for f in orders]))(np.array(arguments))
    with mp.workdps(50):
        expected = [[float(mp.diff(reference, x, n)) for x in arguments] for n in range(3)]
    for n, tolerance in enumerate((1e-14, 1e-13, 1e-12)):
        assert_allclose(found[n], expected[n], rtol=tolerance, atol=tolerance)


@pytest.mark.usefixtures("standard_promotion")
def test_complex_ratio_and_its_gradient():
    steps = np.array([1e-9j, 0.3 + 2j, -0.4, 25j, -7 + 9j, -30 + 40j, 12 - 3j])
    base, step = (grid.ravel() for grid in np.meshgrid([0.5, 1.0, 26.0, 1e4], steps))
    slope = jax.grad(lambda base, step: log_gamma_ratio(base, step).real)
    found, slopes = jax.jit(jax.vmap(lambda *a: (log_gamma_ratio(*a), slope(*a))))(base, step)
    with mp.workdps(40):
        pairs = [(mp.mpf(b), mp.mpf(b) + mp.mpc(s)) for b, s in zip(base, step, strict=True)]
        expected = np.array([complex(mp.loggamma(z) - mp.loggamma(b)) for b, z in pairs])
        expected_slopes = [float(mp.psi(0, z).real - mp.psi(0, b)) for b, z in pairs]
    assert np.all(np.abs(np.exp(np.array(found) - expected) - 1) < 5e-15 * (1 + np.abs(step)))
    assert_allclose(slopes, expected_slopes, rtol=1e-13, atol=1e-14)
