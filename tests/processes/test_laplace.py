"""Latent processes, against Laplace's approximation written out in NumPy, and against kriging."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats
from scipy.spatial.distance import cdist
from scipy.special import expit, logsumexp

import jaxcov as jc
from jaxcov.kernels import Exponential
from jaxcov.likelihoods import Bernoulli, Binomial, Gamma, NegativeBinomial, Poisson
from jaxcov.solvers import Dense, Vecchia

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
PLACES = RNG.uniform(0, 4, (14, 2))
X = PLACES[np.append(np.arange(14), RNG.integers(0, 14, 26))]
DESIGN = np.column_stack([np.ones(40), RNG.normal(50, 10, 40)])
TRIALS, OFFSET = RNG.integers(1, 6, 40), RNG.normal(0, 0.3, 40)
Y = RNG.binomial(TRIALS, expit(np.sin(2 * X[:, 0]) * 2 - 0.8)).astype(float)
Y[(cdist(X, X[3:4])[:, 0] == 0) | (np.arange(40) == 20)] = np.nan
SEEN = ~np.isnan(Y)
NEW, NEW_DESIGN = np.array([[1.0, 1.0], X[3], X[5]]), DESIGN[:3]


class Elimination(jc.solvers.Solver):
    """A solver that has nothing but `factorise`."""

    def factorise(self, covariance, observed=None):
        return Dense().factorise(covariance, observed)


SOLVERS = {"dense": Dense(), "factorised": Elimination(), "vecchia": Vecchia(X, 13)}


def model(solver="dense", variance=1.5, lengthscale=0.8):
    kernel = Exponential(variance=variance, lengthscale=lengthscale)
    return jc.LatentProcess(kernel, X, Binomial(TRIALS), OFFSET, DESIGN, SOLVERS[solver])


class Reference(NamedTuple):
    value: float
    eta: np.ndarray
    slope: np.ndarray
    noise: np.ndarray


def laplace(coefficients, variance=1.5, lengthscale=0.8):
    """Algorithm 3.1 of Rasmussen & Williams (2006), on all the observed rows."""
    K = variance * np.exp(-cdist(X[SEEN], X[SEEN]) / lengthscale)
    y, n, mean = Y[SEEN], TRIALS[SEEN], (OFFSET + DESIGN @ coefficients)[SEEN]
    f = np.zeros(len(y))
    for _ in range(15):
        p = expit(mean + f)
        w, g = n * p * (1 - p), y - n * p
        f = K @ np.linalg.solve(np.eye(len(y)) + w[:, None] * K, w * f + g)
    penalty = f @ g + np.linalg.slogdet(np.eye(len(y)) + w[:, None] * K)[1]
    return Reference(stats.binom.logpmf(y, n, p).sum() - penalty / 2, mean + f, g, 1 / w)


def restricted(variance, lengthscale):
    """The same, with the coefficients as part of the mode under a flat prior."""
    K, F = variance * np.exp(-cdist(X[SEEN], X[SEEN]) / lengthscale), DESIGN[SEEN]
    coefficients = np.zeros(2)
    for _ in range(8):
        at = laplace(coefficients, variance, lengthscale)
        information = F.T @ np.linalg.solve(K + np.diag(at.noise), F)
        coefficients += np.linalg.solve(information, F.T @ at.slope)
    return at.value + np.log(2 * np.pi) - np.linalg.slogdet(information)[1] / 2


@functools.cache
def best_coefficients():
    units = np.array([[1, -5], [0, 0.1]])
    best = optimize.minimize(lambda b: -laplace(units @ b).value, [0, 0], jac="3-point", tol=1e-9)
    return units @ best.x


def differences(function, at, step):
    return np.array([function(at + h) - function(at - h) for h in step * np.eye(2)]) / (2 * step)


@pytest.mark.parametrize("solver", SOLVERS)
def test_log_prob_and_two_derivatives_are_those_of_the_textbook_algorithm(solver):
    def log_prob(at):
        return model(solver, *at).log_prob(Y)

    def gradient(at):
        return differences(lambda at: restricted(*at), at, 1e-4)

    at, along = np.array([1.5, 0.8]), np.array([1.0, 0.5])
    both = jax.jit(lambda at: jax.jvp(jax.value_and_grad(log_prob), (at,), (along,)))
    (value, slope), (_, curvature) = both(at)
    np.testing.assert_allclose(value, restricted(*at), atol=1e-8 if solver == "vecchia" else 1e-11)
    np.testing.assert_allclose(slope, gradient(at), atol=1e-7)
    np.testing.assert_allclose(curvature, along @ differences(gradient, at, 1e-3), atol=2e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_prediction_is_universal_kriging_of_the_pseudo_data(solver):
    conditioned, coefficients = model(solver).condition(Y), best_coefficients()
    # Vecchia stops its search for the trend within a hundredth of a standard error.
    close = functools.partial(
        np.testing.assert_allclose, atol=3e-3 if solver == "vecchia" else 1e-5
    )
    at, F = laplace(coefficients), DESIGN[SEEN]
    joint = 1.5 * np.exp(-cdist(*[np.vstack([NEW, X[SEEN]])] * 2) / 0.8)
    inverse, cross = np.linalg.inv(joint[3:, 3:] + np.diag(at.noise)), joint[:3, 3:]
    spread, rest = np.linalg.inv(F.T @ inverse @ F), NEW_DESIGN - cross @ inverse @ F
    covariance = joint[:3, :3] - cross @ inverse @ cross.T + rest @ spread @ rest.T
    mean = NEW_DESIGN @ coefficients + cross @ at.slope
    close(conditioned.coefficients, coefficients)
    close(conditioned.coefficient_stderr, np.diag(spread) ** 0.5)
    close(conditioned.predict(NEW, NEW_DESIGN), [mean, np.diag(covariance)])
    close(conditioned.predict(NEW, NEW_DESIGN, full_cov=True)[1], covariance)
    draws = conditioned.sample(KEY, NEW, 4000, NEW_DESIGN)
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.1)
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.07)


def test_a_series_of_counts_has_the_same_likelihood_and_forecast_by_state_space():
    t, y = X[:, 0], np.where(SEEN, Y * 7, np.nan)
    one, other = (
        jc.LatentProcess(Exponential(), t, NegativeBinomial(3.0), trend="constant", solver=solver)
        for solver in (jc.solvers.StateSpace(), Dense())
    )
    np.testing.assert_allclose(
        *(gp.condition(y).predict([1.0, 5.0]) for gp in (one, other)), atol=1e-7
    )


def test_vecchia_is_close_to_dense_and_its_gradient_is_that_of_its_own_values():
    rng = np.random.default_rng(1)
    X = rng.uniform(size=(400, 2))
    y, solver = rng.poisson(np.exp(np.sin(6 * X[:, 0]) * np.cos(4 * X[:, 1]))), Vecchia(X, 15)

    def log_prob(lengthscale, solver):
        kernel = jc.kernels.Matern52(lengthscale=lengthscale)
        return jc.LatentProcess(kernel, X, Poisson(), solver=solver).log_prob(y)

    both = jax.jit(jax.value_and_grad(lambda lengthscale: log_prob(lengthscale, solver)))
    value, slope = both(0.3)
    np.testing.assert_allclose(value, log_prob(0.3, None), atol=1)
    np.testing.assert_allclose(slope, (both(0.3 + 1e-6)[0] - both(0.3 - 1e-6)[0]) / 2e-6, rtol=1e-4)


def test_new_observations_and_exceedance_agree_with_draws():
    conditioned, at = model().condition(Y), {"trend": NEW_DESIGN, "mean": [0.0, 1.0, -1.0]}
    eta = np.asarray(conditioned.sample(KEY, NEW, 4000, **at))
    np.testing.assert_allclose(
        conditioned.exceedance(NEW, -1.0, **at), (eta > -1).mean(0), atol=0.03
    )
    at |= {"response": True, "trials": [1, 5, 20]}
    draws, (mean, variance) = (
        conditioned.sample(KEY, NEW, 4000, **at),
        conditioned.predict(NEW, **at),
    )
    np.testing.assert_allclose(mean, (at["trials"] * expit(eta)).mean(axis=0), rtol=0.05)
    np.testing.assert_allclose([draws.mean(axis=0), draws.var(axis=0)], [mean, variance], rtol=0.12)


def test_a_value_of_no_trials_is_a_gap_for_leave_one_out():
    empty = np.arange(40) == 7
    gp = jc.LatentProcess(Exponential(), X, Binomial(TRIALS * ~empty), OFFSET, DESIGN, Dense())
    none, gap = (gp.condition(np.where(empty, x, Y)).leave_one_out() for x in (0, np.nan))
    np.testing.assert_allclose(none, gap, rtol=1e-9)


@pytest.mark.parametrize("solver", [Dense(), Elimination(), Vecchia(PLACES, 13)], ids=type)
def test_leave_one_out_of_huge_counts_is_kriging_of_their_logarithms(solver):
    logs = 23 + np.sin(2 * PLACES[:, 0])
    gp = jc.LatentProcess(Exponential(), PLACES, Poisson(), mean=23.0, solver=solver)
    inverse = np.linalg.inv(np.exp(-cdist(PLACES, PLACES)))
    variance = 1 / np.diag(inverse)
    mean = np.exp(logs - variance * (inverse @ (logs - 23)) + variance / 2)
    found = gp.condition(np.exp(logs).round()).leave_one_out()
    np.testing.assert_allclose(found, [mean, mean**2 * np.expm1(variance)], rtol=1e-3)


class Normal(jc.likelihoods.Likelihood):
    """A user's likelihood, under which Laplace's approximation is exact."""

    noise: float = jc.kernels.parameter(default=0.3)
    weights: np.ndarray = jc.likelihoods.known(default=1.0)

    def distribution(self, eta):
        return dist.Normal(eta, jnp.sqrt(self.noise / self.weights))


def test_a_normal_likelihood_gives_the_gaussian_process():
    kernel = Exponential(variance=0.5) + jc.kernels.Linear(variance=0.1)
    y, shared = np.stack([Y, Y[::-1]]), {"mean": lambda x: x[0] / 4, "trend": "linear"}
    latent = jc.LatentProcess(kernel, X, Normal(weights=TRIALS), **shared)
    gaussian = jc.GaussianProcess(kernel, X, 0.3 / TRIALS, **shared)
    np.testing.assert_allclose(latent.log_prob(y), gaussian.log_prob(y), rtol=1e-12)
    one, other = latent.condition(y), gaussian.condition(y)
    np.testing.assert_allclose(one.leave_one_out(), other.leave_one_out(), rtol=1e-9)
    densities = map(jc.processes.conditioned.leave_one_out_log_density, (one, other))
    np.testing.assert_allclose(*densities, rtol=1e-9)
    np.testing.assert_allclose(one.predict(NEW, term=0), other.predict(NEW, term=0), rtol=1e-9)
    check = jc.check_laplace(KEY, one, 200)
    assert check.is_reliable
    np.testing.assert_allclose([check.ess, check.correction], [200, 0], atol=1e-8)


def test_several_outputs_and_intrinsic_fields_match_the_gaussian_process():
    kernel = jc.kernels.multivariate.Coregionalized(
        jc.kernels.FractionalBrownian(hurst=0.4), np.array([[1.0, 0.5], [0.5, 0.7]])
    )
    y = np.column_stack([Y, Y[::-1]])
    latent = jc.LatentProcess(kernel, X, Normal(), trend="constant")
    gaussian = jc.GaussianProcess(kernel, X, 0.3, trend="constant")
    fits = (jc.fit(gp, y, fixed=list(jc.unconstrain(gp))) for gp in (latent, gaussian))
    np.testing.assert_allclose(*(fit.log_likelihood for fit in fits), rtol=1e-11)


def test_the_diagnostic_corrects_the_likelihood_towards_quadrature():
    gp = jc.LatentProcess(Exponential(variance=2.0), [0.0, 0.5], Bernoulli())
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    first, rho = nodes[:, None] * 2**0.5, np.exp(-0.5)
    second = rho * first + (2 - 2 * rho**2) ** 0.5 * nodes
    exact = logsumexp(
        np.log(expit(first) * expit(-second)), b=np.outer(weights, weights) / (2 * np.pi)
    )
    check, error = jc.check_laplace(KEY, gp.condition([1, 0]), 20_000), exact - gp.log_prob([1, 0])
    assert error > 10 * check.correction_error
    np.testing.assert_allclose(check.correction, error, atol=4 * check.correction_error)


def test_fit_reaches_scipys_optimum_and_can_be_saved(tmp_path):
    def loss(x):
        return -laplace([x[2] - 5 * x[3], 0.1 * x[3]], *np.exp(x[:2])).value

    best = optimize.minimize(loss, np.zeros(4), jac="3-point", tol=1e-9)
    fit = jc.fit(model(variance=1e-3, lengthscale=50.0), Y)
    assert fit.converged
    assert fit.num_parameters == 4
    np.testing.assert_allclose(fit.log_likelihood, -best.fun, atol=1e-8)
    np.testing.assert_allclose(list(fit.params.values()), np.exp(best.x[:2]), rtol=1e-4)
    jc.save(tmp_path / "fit.jaxcov", fit)
    again = jc.load(tmp_path / "fit.jaxcov")
    np.testing.assert_array_equal(again.predict(NEW, NEW_DESIGN), fit.predict(NEW, NEW_DESIGN))
    draws = np.asarray(fit.sample(KEY, 2000))
    spread = fit.params["variance"] ** 0.5 * stats.norm.ppf((np.arange(500) + 0.5) / 500)[:, None]
    want = TRIALS * expit(OFFSET + DESIGN @ np.asarray(fit.coefficients) + spread).mean(axis=0)
    np.testing.assert_allclose(draws.mean(axis=0), want, atol=0.15)
    as_density = dataclasses.replace(fit, model=jc.GaussianProcess(Exponential(), X, 0.1))
    with pytest.raises(ValueError, match="a probability and the other a density"):
        jc.compare([fit, as_density])


def test_rare_events_do_not_lead_to_the_false_optimum_of_a_huge_variance():
    rng = np.random.default_rng(1)
    X = rng.uniform(0, 1e4, (150, 2))
    y = rng.binomial(1, expit(2 * np.sin(X[:, 0] / 1500) - 2.5))
    gp = jc.LatentProcess(Exponential(), X, Bernoulli(), trend="constant")
    fit, false = (
        jc.fit(gp, y),
        jc.fit(jc.constrain(gp, {"variance": 7.0}), y, list(jc.unconstrain(gp))),
    )
    assert fit.converged
    assert fit.params["variance"] < 5
    assert false.log_likelihood > fit.log_likelihood
    assert "Laplace's approximation is unreliable" in false.message


def test_the_posterior_agrees_with_quadrature_of_the_exact_likelihood():
    y, prior = np.array([12, 40, 25]), dist.LogNormal(0.0, 0.7)
    gp = jc.LatentProcess(Exponential(), [0.0, 0.0, 1.0], Poisson(), mean=2.0)
    post = jc.sample_posterior(KEY, gp, y, {"variance": prior}, method="importance")
    f, log_variance = np.linspace(-1, 3, 200), np.linspace(-3, 4, 100)
    first, second = (
        stats.poisson.pmf(y[part, None], np.exp(2 + f)).prod(0) for part in ([0, 1], [2])
    )
    pairs, correlation = np.dstack(np.meshgrid(f, f)), np.exp(np.eye(2) - 1)
    weights = stats.norm.pdf(log_variance, 0, 0.7) * [
        second @ stats.multivariate_normal(cov=np.exp(v) * correlation).pdf(pairs) @ first
        for v in log_variance
    ]
    evidence = np.log(weights.sum() * np.diff(f)[0] ** 2 * np.diff(log_variance)[0])
    np.testing.assert_allclose(post.log_evidence, evidence, atol=0.04)
    want = np.average(log_variance, weights=weights)
    np.testing.assert_allclose(np.log(post.samples["variance"]).mean(), want, atol=0.04)


@pytest.mark.parametrize(
    ("y", "message"),
    [(0 * Y, "all of y is zero"), (TRIALS * (DESIGN[:, 1] > 52) + 0 * Y, "separates")],
)
def test_data_without_an_estimate_are_reported(y, message):
    fit = jc.fit(model(), y)
    assert not fit.converged
    assert message in repr(fit)
    assert model().log_prob(y) == -np.inf
    with pytest.raises(ValueError, match=message):
        model().condition(y)
    with pytest.raises(ValueError, match=message):
        jc.sample_posterior(KEY, model(), y, "default")


def test_traced_bad_input_and_a_likelihood_that_is_not_log_concave_give_minus_infinity():
    class Heavy(jc.likelihoods.Likelihood):
        def distribution(self, eta):
            return dist.Cauchy(eta, 0.1)

    def log_prob(variance, y):
        return jc.LatentProcess(Exponential(variance=variance), [0.0, 1.0], Poisson()).log_prob(y)

    y = np.array([[1, 2], [1, 2], [-1, 2], [0.5, 2], [np.inf, 2]])
    values = jax.jit(jax.vmap(log_prob))(np.array([1.0, -1, 1, 1, 1]), y)
    assert np.isfinite(values[0])
    np.testing.assert_array_equal(values[1:], -np.inf)
    assert jc.LatentProcess(Exponential(), [0.0, 0.0], Heavy()).log_prob([-3.0, 3.0]) == -np.inf


@pytest.mark.usefixtures("float32")
def test_float32_keeps_its_digits():
    np.testing.assert_allclose(model().log_prob(Y), restricted(1.5, 0.8), atol=1e-4)


@pytest.mark.parametrize(
    ("likelihood", "y", "message"),
    [
        (Poisson(), [1, -2], r"y must be a count.*y\[1\] is -2"),
        (NegativeBinomial(), [1.5, 2], r"y must be a count.*y\[0\] is 1.5"),
        (Bernoulli(), [-1, 1], r"y must be 0 or 1.*y\[0\] is -1"),
        (Binomial([3, 2]), [3, 3], r"from 0 to trials.*y\[1\] is 3"),
        (Gamma(), [1, 0], r"y must be positive.*y\[1\] is 0"),
        (Binomial([3, 2, 1]), [0, 0], "trials must be one number or one per site"),
    ],
)
def test_impossible_data_are_refused_by_name(likelihood, y, message):
    with pytest.raises(ValueError, match=message):
        jc.LatentProcess(Exponential(), [0.0, 1.0], likelihood).log_prob(y)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"response": True, "mean": 0.0}, ValueError, "pass trials= for X_new"),
        ({"response": True, "trials": 3}, ValueError, "pass mean= for X_new"),
        ({"response": True, "trials": -3, "mean": 0.0}, ValueError, "trials must be a count"),
        ({"trials": 3}, ValueError, "only with response=True"),
        ({"response": True, "full_cov": True}, ValueError, "omit it with response=True"),
        ({"include_noise": True}, TypeError, "pass response=True"),
    ],
)
def test_unclear_predictions_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        model().condition(Y).predict(NEW, NEW_DESIGN, **options)


def test_unsuitable_parts_are_refused():
    with pytest.raises(TypeError, match="instance of a Likelihood"):
        jc.LatentProcess(Exponential(), X, Poisson)
    with pytest.raises(ValueError, match="must be real"):
        jc.LatentProcess(jc.kernels.OscillatoryMatern(), [0.0], Poisson())
    with pytest.raises(ValueError, match="Whittle does not"):
        jc.LatentProcess(Exponential(), jc.Grid(9), Poisson(), solver=jc.solvers.Whittle())
    with pytest.raises(ValueError, match=r"use solver=Vecchia"):
        jc.LatentProcess(Exponential(), X, Poisson(), solver=Dense(memory_limit=1e3))
