"""Theorem 2 of Ma (2013) as a distribution, and elliptical processes of the user's own."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.special
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxcov as jc
from jaxcov.kernels import Exponential, Interval, White, parameter

KEY, X = jax.random.key(0), np.array([0.0, 0.4, 1.5, 2.0])
Y = np.array([[1.0, -0.5, 0.3, 2.0], [30.0, 10.0, -20.0, 5.0], [1e-4, 0.0, 0.0, 1e-4]])
COVARIANCE = np.exp(-np.abs(X[:, None] - X))
VALUES = np.array([0.0, 1e-12, 0.3, 0.55, 0.9, 1.3])


def series_log_density(alpha, beta, x):
    """Theorem 2 (iv)."""
    alpha, beta, term, total = mp.mpf(alpha), mp.mpf(beta), mp.mpf(1), 0
    for k in range(700):
        total += term * mp.rgamma(beta - alpha - alpha * k)
        term *= -mp.mpf(x) / (k + 1)
        if k > beta / alpha and abs(term) * mp.gamma(2 + alpha * (k + 1) - beta) < 1e-40 * abs(
            total
        ):
            break
    return mp.log(mp.gamma(beta) * total)


@jax.jit
def log_density_and_slopes(alpha, beta, x):
    def log_density(p):
        return jc.MittagLefflerDistribution(p[0], p[1]).log_prob(x)

    return log_density(jnp.stack([alpha, beta])), jax.jacrev(log_density)(jnp.stack([alpha, beta]))


@pytest.mark.parametrize(
    ("alpha", "beta"), [(0.02, 0.02), (0.3, 0.3001), (0.6, 1.4), (0.9, 0.9), (0.5, 60.0)]
)
def test_density_is_the_series_of_theorem_2(alpha, beta):
    found, slopes = log_density_and_slopes(alpha, beta, VALUES)
    with mp.workdps(50):
        expected = [float(series_log_density(alpha, beta, x)) for x in VALUES[1:]]
        exact = lambda a, b: series_log_density(a, b, 0.55)  # noqa: E731
        step = {"h": mp.mpf("1e-15")}
        gradient = [float(mp.diff(exact, (alpha, beta), n, **step)) for n in ((1, 0), (0, 1))]
    assert_allclose(found[1:], expected, rtol=1e-12, atol=1e-12)
    assert_allclose(slopes[3], gradient, rtol=1e-9)
    assert_allclose(np.exp(found[0]), scipy.special.poch(beta - alpha, alpha), rtol=1e-11)


def test_special_cases_and_far_tails():
    x = np.array([0.1, 3.0, 40.0, 1e3, 1e6, 1e100])
    half_normal = scipy.stats.halfnorm(scale=np.sqrt(2))
    assert_allclose(log_density_and_slopes(0.5, 1.0, x)[0], half_normal.logpdf(x), rtol=1e-12)
    assert_allclose(jc.MittagLefflerDistribution(0.5, 1.0).cdf(x), half_normal.cdf(x), atol=1e-13)
    beta = scipy.stats.beta(1, 0.5).logpdf(VALUES)
    assert_allclose(log_density_and_slopes(1.0, 1.5, VALUES)[0], beta, rtol=1e-11)
    constant = log_density_and_slopes(1.0, 1.0, np.arange(6.0) - 1)[0]
    assert constant.tolist() == [-np.inf, -np.inf, np.inf, -np.inf, -np.inf, -np.inf]
    assert np.all(log_density_and_slopes(0.6, 0.5, VALUES)[0] == -np.inf)
    with pytest.raises(ValueError, match="beta must be at least alpha"):
        jc.MittagLefflerDistribution(0.6, 0.5)


@given(st.floats(0.05, 0.99), st.floats(0, 5))
def test_the_density_has_the_moments(alpha, excess):
    law, v = jc.MittagLefflerDistribution(alpha, alpha + excess), np.linspace(-1, 1, 700)
    log_u = 0.02 * np.sinh(8 * v)
    masses = np.exp(law.log_prob(np.exp(log_u)) + log_u) * 0.16 * np.cosh(8 * v) * (v[1] - v[0])
    moments = [masses @ np.exp(power * log_u) for power in range(3)]
    assert_allclose(moments, [1, law.mean, law.variance + law.mean**2], rtol=1e-8)


def test_draws_follow_the_distribution_function():
    law = jc.MittagLefflerDistribution(np.array([0.2, 0.9]), np.array([3.0, 0.9]))
    draws = law.sample(KEY, (1500,))
    assert draws.shape == (1500, 2)
    assert scipy.stats.kstest(np.asarray(law.cdf(draws)), "uniform").pvalue.min() > 0.01


class Student(jc.MixingLaw):
    df: float = parameter(Interval(2.0))

    def distribution(self):
        return dist.InverseGamma(self.df / 2, 7.0)  # The scale has no effect.


def student(df):
    return scipy.stats.multivariate_t(shape=COVARIANCE * (df - 2) / df, df=df)


def test_an_inverse_gamma_law_gives_the_student_process():
    def log_prob(df):
        return jc.EllipticalProcess(Exponential(), X, Student(df=df)).log_prob(Y)

    value, slope = jax.jit(lambda df: jax.jvp(log_prob, (df,), (1.0,)))(2.5)
    assert_allclose(value, student(2.5).logpdf(Y), rtol=1e-12)
    assert_allclose(slope, (student(2.50001).logpdf(Y) - student(2.49999).logpdf(Y)) / 2e-5, 1e-7)

    process = jc.EllipticalProcess(Exponential(), X, Student(df=9.0))
    posterior, cross = process.condition(Y), np.exp(-np.abs(X - 1.0))
    norms = np.sum(Y * np.linalg.solve(COVARIANCE, Y.T).T, axis=1)
    variance = (1 - cross @ np.linalg.solve(COVARIANCE, cross)) * (7 + norms) / 11
    assert_allclose(posterior.predict([1.0])[1][:, 0], variance, rtol=1e-11)
    assert_allclose(np.var(posterior.sample(KEY, [1.0], (20_000,)), 0)[:, 0], variance, rtol=0.04)


def test_an_exponential_law_gives_the_laplace_field():
    process = jc.EllipticalProcess(White(), [0.0], dist.Exponential(1e-6))
    z = np.array([[0.0], [0.2], [500.0]])
    assert_allclose(process.log_prob(z), scipy.stats.laplace(scale=0.5**0.5).logpdf(z[:, 0]), 1e-12)
    assert_allclose(process.characteristic_function(z), 1 / (1 + z[:, 0] ** 2 / 2), rtol=1e-12)
    draws = np.ravel(process.sample(KEY, (2000,)))
    assert scipy.stats.kstest(draws, scipy.stats.laplace(scale=0.5**0.5).cdf).pvalue > 0.01


def test_a_bounded_law_gives_mas_field():
    own = jc.EllipticalProcess(Exponential(), X, dist.Beta(1.0, 1.5))
    assert_allclose(
        own.log_prob(Y), jc.MittagLefflerProcess(Exponential(), X, 1.0, 2.5).log_prob(Y), 1e-11
    )


def contaminated(share):
    """Most realisations have a factor near 1, and a share of them one near exp(4)."""
    weights = dist.Categorical(jnp.stack([1 - share, share]))
    return dist.MixtureSameFamily(weights, dist.InverseGamma(100.0, 99 * np.exp([0.0, 4.0])))


def test_a_mixture_with_narrow_peaks_gives_a_mixture_of_student_laws():
    def exact(share):
        weights, levels = np.array([1 - share, share]), np.exp([0.0, 4.0])
        shapes = [0.99 * COVARIANCE * level / (weights @ levels) for level in levels]
        logs = [scipy.stats.multivariate_t(shape=shape, df=200).logpdf(Y) for shape in shapes]
        return scipy.special.logsumexp(logs, axis=0, b=weights[:, None])

    def log_prob(share):
        return jc.EllipticalProcess(Exponential(), X, contaminated(share)).log_prob(Y)

    with_slope = jax.jit(lambda share: jax.jvp(log_prob, (share,), (1.0,)))
    value, slope = with_slope(0.3)
    assert_allclose(value, exact(0.3), rtol=1e-10)
    assert_allclose(slope, (exact(0.300001) - exact(0.299999)) / 2e-6, rtol=1e-6)
    assert_allclose(with_slope(0.0)[0], exact(0.0), rtol=1e-10)

    given = jc.EllipticalProcess(Exponential(), X, contaminated(0.3)).condition(0.3 * Y[0])
    assert_allclose(np.var(given.sample(KEY, [1.0], (40_000,))), given.predict([1.0])[1], rtol=0.1)


def test_a_traced_law_that_cannot_be_integrated_gives_no_density():
    def log_prob(share):  # The transform hides the components.
        law = dist.TransformedDistribution(contaminated(share), dist.transforms.PowerTransform(1.0))
        return jc.EllipticalProcess(Exponential(), X, law).log_prob(Y)

    with pytest.raises(ValueError, match="several narrow peaks"):
        log_prob(0.3)
    assert np.all(jax.jit(log_prob)(0.3) == -np.inf)


def test_a_laws_parameters_are_fitted_and_saved(tmp_path):
    y = student(5.0).rvs(150, random_state=0)
    fit = jc.fit(jc.EllipticalProcess(Exponential(), X, Student(df=10.0)), y, starts="given")
    df, variance, length = (fit.params[name] for name in ("mixing.df", "variance", "lengthscale"))
    best = scipy.stats.multivariate_t(
        shape=variance * COVARIANCE ** (1 / length) * (1 - 2 / df), df=df
    )
    assert_allclose(fit.log_likelihood, best.logpdf(y).sum(), rtol=1e-10)
    assert student(5.0).logpdf(y).sum() < fit.log_likelihood
    assert fit.model.mixing.concentration == df / 2
    jc.save(tmp_path / "model", jc.EllipticalProcess(Exponential(), X, dist.Beta(1.0, 1.5)))
    assert jc.load(tmp_path / "model").mixing.concentration0 == 1.5


@pytest.mark.parametrize(
    ("mixing", "error", "message"),
    [
        (2.0, TypeError, "NumPyro distribution"),
        (dist.Normal(5.0), ValueError, "positive number"),
        (dist.InverseGamma(0.5), ValueError, "finite mean"),
        (dist.Poisson(2.0), ValueError, "discrete"),
        (dist.Gamma(np.ones(2)), ValueError, "shape"),
    ],
)
def test_bad_laws(mixing, error, message):
    with pytest.raises(error, match=message):
        jc.EllipticalProcess(Exponential(), X, mixing)
