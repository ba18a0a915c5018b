"""The likelihoods, against SciPy and mpmath."""

import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.special import expit

from jaxcov.likelihoods import Bernoulli, Binomial, Gamma, NegativeBinomial, Poisson

CASES = {
    "bernoulli": (lambda k: Bernoulli(), lambda eta, k: stats.bernoulli(expit(eta))),
    "binomial": (lambda k: Binomial(7), lambda eta, k: stats.binom(7, expit(eta))),
    "poisson": (lambda k: Poisson(), lambda eta, k: stats.poisson(np.exp(eta))),
    "negative binomial": (NegativeBinomial, lambda eta, k: stats.nbinom(k, k / (k + np.exp(eta)))),
    "gamma": (Gamma, lambda eta, k: stats.gamma(k, scale=np.exp(eta) / k)),
}
log_prob = jax.jit(lambda likelihood, y, eta: likelihood.log_prob(y, eta))


@pytest.mark.parametrize("name", CASES)
@given(eta=st.floats(-6, 6), shape=st.floats(0.2, 50), level=st.floats(0.01, 0.99))
def test_densities_are_scipys(name, eta, shape, level):
    ours, theirs = CASES[name][0](shape), CASES[name][1](eta, shape)
    y = theirs.ppf(level)
    want = theirs.logpdf(y) if name == "gamma" else theirs.logpmf(y)
    assert ours.allows(np.asarray(y))
    np.testing.assert_allclose(log_prob(ours, y, eta), want, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.usefixtures("standard_promotion")
def test_moments_and_the_distribution_agree_with_quadrature(name):
    ours, theirs = CASES[name][0](3.0), CASES[name][1]

    def expected(function):
        return integrate.fixed_quad(
            lambda z: function(theirs(0.3 + 1.2 * z, 3.0)) * stats.norm.pdf(z), -12, 12, n=300
        )[0]

    mean, square = expected(lambda d: d.mean()), expected(lambda d: d.var() + d.mean() ** 2)
    found = jax.jit(
        lambda m, v, y: (ours.moments(m, v), ours.distribution(m).log_prob(y), ours.log_prob(y, m))
    )(0.3, 1.44, 1.0)
    np.testing.assert_allclose(found[0], [mean, square - mean**2], rtol=1e-9)
    np.testing.assert_allclose(found[1], found[2], rtol=1e-6)


def test_huge_counts_and_shapes_lose_no_digits():
    with mpmath.workdps(50):
        y, eta, k = map(mpmath.mpf, (1e12, np.log(1e12) + 1e-6, 1e13))
        poisson = y * eta - mpmath.exp(eta) - mpmath.loggamma(y + 1)
        ways = mpmath.loggamma(k + 3) - mpmath.loggamma(k) - mpmath.log(6)
        negative = ways - 3 * mpmath.log(k + 1) - k * mpmath.log1p(1 / k)
    # One rounding of eta moves the first by 4e-9. The plain formula is off by 4e-3.
    np.testing.assert_allclose(log_prob(Poisson(), 1e12, float(eta)), float(poisson), atol=1e-8)
    np.testing.assert_allclose(
        log_prob(NegativeBinomial(1e13), 3.0, 0.0), float(negative), atol=1e-12
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Binomial([3, -1]), r"trials\[1\] is -1"),
        (lambda: Binomial(2.5), "trials must be a count"),
        (lambda: Gamma(shape=0.0), "shape must lie in"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()
