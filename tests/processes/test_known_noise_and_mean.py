"""Known noise beside a fitted one, and means that are functions, against SciPy and identities."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxcov as jc
from jaxcov.kernels import Exponential

RNG = np.random.default_rng(0)
T = 1950 + np.sort(RNG.uniform(0, 40, 60))
NEW = np.array([1949.0, 1971.3, 1995.0])
ERRORS = RNG.uniform(0.01, 0.2, 60)
KERNEL = Exponential(variance=0.8, lengthscale=2.0)


def gram(a, b, variance=0.8, lengthscale=2.0):
    return variance * np.exp(-np.abs(a[:, None] - b) / lengthscale)


K = gram(T, T) + np.diag(0.3 + ERRORS)
Y = np.linalg.cholesky(K) @ RNG.normal(size=60)


class Line(eqx.Module):
    intercept: float = 0.0
    slope: float = 0.0

    def __call__(self, t):
        return self.intercept + self.slope * t[0]


@pytest.mark.parametrize("solver", [None, jc.solvers.Vecchia(T, 59)], ids=["default", "vecchia"])
def test_known_noise_is_added_to_the_noise(solver):
    gp = jc.GaussianProcess(KERNEL, T, noise=0.3, known_noise=ERRORS, solver=solver)
    assert_allclose(gp.log_prob(Y), stats.multivariate_normal(cov=K).logpdf(Y), rtol=1e-11)
    assert_allclose(gp.variance, np.diag(K))
    assert gp.noise == 0.3
    assert_allclose(gp.known_noise, ERRORS)


def test_a_new_observation_needs_its_own_known_noise():
    conditioned = jc.GaussianProcess(KERNEL, T, noise=0.3, known_noise=ERRORS).condition(Y)
    field = 0.8 - np.diag(gram(NEW, T) @ np.linalg.solve(K, gram(T, NEW)))
    with pytest.raises(ValueError, match="pass known_noise= for X_new"):
        conditioned.predict(NEW, include_noise=True)
    for option, added in (("known_noise", 0.3), ("noise", 0.0)):
        _, variance = conditioned.predict(NEW, include_noise=True, **{option: ERRORS[:3]})
        assert_allclose(variance, field + added + ERRORS[:3])
    with pytest.raises(ValueError, match=r"known_noise\[0\] is -"):
        jc.GaussianProcess(KERNEL, T, known_noise=-ERRORS)


def test_draws_on_a_large_grid_have_the_known_noise():
    known = np.tile([0.0, 9.0], 1500)
    gp = jc.GaussianProcess(Exponential(lengthscale=0.1), jc.Grid(3000), 1.0, known_noise=known)
    variances = np.var(gp.sample(jax.random.key(0)).reshape(-1, 2), axis=0)
    assert_allclose(variances, [2, 11], rtol=0.12)


def test_jitter_and_a_mean_module_are_fitted_from_default_values():
    y = 300 + 1.5 * (T - 1950) + Y
    fit = jc.fit(jc.GaussianProcess(Exponential(), T, 1.0, Line(), known_noise=ERRORS), y)
    design = np.c_[np.ones(60), T]

    def regression(x):
        matrix = gram(T, T, *np.exp(x[:2])) + np.diag(np.exp(x[2]) + ERRORS)
        covariance = np.linalg.inv(design.T @ np.linalg.solve(matrix, design))
        weights = covariance @ design.T @ np.linalg.solve(matrix, y)
        return -stats.multivariate_normal(design @ weights, matrix).logpdf(y), weights, covariance

    start = np.log([0.8, 2, 0.3])
    best = optimize.minimize(lambda x: regression(x)[0], start, method="Nelder-Mead", tol=1e-7)
    _, weights, covariance = regression(best.x)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
    assert_allclose([fit.params["mean.intercept"], fit.params["mean.slope"]], weights, rtol=1e-4)
    assert fit.stderr["slope"] == pytest.approx(covariance[1, 1] ** 0.5, rel=0.05)
    assert fit.model.mean_function.slope == fit.params["slope"]
    assert fit.predict(3000.0)[0] == pytest.approx(weights @ [1, 3000], rel=1e-4)
    priors = jc.default_priors(fit.model, y)
    assert abs(priors["slope"].mean - 1.5) < 0.1 < priors["slope"].scale < 1


def test_a_mean_function_serves_new_sites_and_blocks_and_may_close_over_traced_values():
    def log_prob(a):
        return jc.GaussianProcess(KERNEL, T, 0.3 + ERRORS, lambda t: a * jnp.sin(t)).log_prob(Y)

    slope = np.sin(T) @ np.linalg.solve(K, Y - 2 * np.sin(T))
    assert jax.grad(log_prob)(2.0) == pytest.approx(slope)
    given = jc.GaussianProcess(KERNEL, T, 0.3 + ERRORS, jnp.sin).condition(Y)
    weights, offsets = np.linalg.solve(K, Y - np.sin(T)), np.array([-1.0, 2.0])
    assert_allclose(given.predict(NEW)[0], np.sin(NEW) + gram(NEW, T) @ weights)
    expected = np.mean([np.sin(NEW + h) + gram(NEW + h, T) @ weights for h in offsets], axis=0)
    assert_allclose(given.predict(NEW, block=offsets[:, None])[0], expected)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t: np.sin(t), "write it with jax.numpy"),
        (lambda t: jnp.ones(2), "one number .* but gave 2"),
        (lambda t: jnp.log(t - 1960), r"mean\(X\) must be finite"),
    ],
)
def test_a_bad_mean_function_is_refused(function, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jc.GaussianProcess(KERNEL, T, mean=function)


def test_whittle_gives_a_mean_the_standard_error_of_its_estimates():
    class Wave(eqx.Module):
        height: float

        def __call__(self, t):
            return self.height * jnp.sin(0.7 * t) * (t < 60)

    solver = jc.solvers.Whittle(taper="hann")
    gp = jc.GaussianProcess(KERNEL, jc.Grid(128), mean=Wave(1.0), solver=solver)
    t, score = np.arange(128.0), jax.grad(lambda h, y: jc.constrain(gp, {"height": h}).log_prob(y))
    # The estimate is linear in the data, so its variance is a quadratic form.
    weights = np.asarray(jax.grad(score, 1)(1.0, np.zeros(128)))
    weights = weights / (weights @ (np.sin(0.7 * t) * (t < 60)))
    fit = jc.fit(gp, gp.sample(jax.random.key(0)), fixed="kernel")
    assert fit.stderr["height"] == pytest.approx((weights @ gram(t, t) @ weights) ** 0.5, rel=1e-3)


def test_a_dataframe_names_the_coefficients_and_a_missing_constant_is_reported():
    table = pd.DataFrame({"one": 1.0, "wave": np.sin(T)})
    gp = jc.GaussianProcess(Exponential(), T, 0.1, trend=table)
    fit = jc.fit(gp, Y + 50, starts="given")
    assert fit.coefficient_names == ("one", "wave")
    assert "trend['wave']" in repr(fit)
    assert_allclose(fit.predict(T, table), fit.predict(T, table.to_numpy()))
    with pytest.raises(ValueError, match=r"columns \['wave', 'one'\].*in that order"):
        fit.predict(T, table[["wave", "one"]])
    table["one"] = np.cos(T)
    with pytest.warns(UserWarning, match="far from 0.*add a column of ones"):
        jc.fit(jc.GaussianProcess(Exponential(), T, 0.1, trend=table), Y + 50, starts="given")
