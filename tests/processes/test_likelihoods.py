"""The likelihoods, against SciPy and mpmath."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.special import expit

from jaxcov.likelihoods import Bernoulli, Binomial, Gamma, Likelihood, NegativeBinomial, Poisson
from jaxcov.likelihoods.base import derivatives
from jaxcov.likelihoods.draws import observations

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


@pytest.mark.parametrize("likelihood", [Poisson(), NegativeBinomial(1e10)], ids=type)
def test_draws_of_small_and_huge_counts_have_their_distribution(likelihood):
    means, shape = np.array([3.0, 2e4, 1e10]), getattr(likelihood, "shape", np.inf)
    eta = np.tile(np.log(means), (20_000, 1))
    draws = np.asarray(jax.jit(observations)(jax.random.key(0), likelihood, eta))
    errors = (draws - means) / np.sqrt(means + means**2 / float(shape))
    np.testing.assert_array_equal(draws, draws.round())
    np.testing.assert_allclose([errors.mean(0), errors.var(0) - 1], 0, atol=0.04)


def own(function):
    class Own(Likelihood):
        def distribution(self, eta):
            return function(eta)

    return Own()


@pytest.mark.parametrize(
    ("function", "y", "peak"),
    [
        (lambda eta: dist.Weibull(jnp.exp(eta), 2.5), [1e-30, 1e-4, 1, 1e9], np.log),
        (lambda eta: dist.Normal(eta, 1e5), [-3e8, 0, 2e5, 1e12], np.array),
    ],
)
def test_a_users_likelihood_starts_from_its_peak_in_any_units(function, y, peak):
    np.testing.assert_allclose(own(function).link(np.array(y)), peak(y), rtol=1e-4, atol=1e-4)


def test_a_users_likelihood_without_a_peak_starts_a_little_way_uphill():
    counts = own(lambda eta: dist.NegativeBinomial2(jnp.exp(eta), 2.0))
    start = counts.link(np.array([0.0, 50.0]))
    assert -3 < start[0] < 0
    np.testing.assert_allclose(start[1], np.log(50), rtol=1e-4)


def test_a_users_likelihood_of_logits_has_its_derivatives_at_zero():
    found = jax.jit(derivatives)(own(dist.BernoulliLogits), np.array([0.0, 1.0]), np.zeros(2))
    np.testing.assert_allclose(found, [[-0.5, 0.5], [0.25, 0.25]])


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
