"""Comparisons of fits, on regressions whose likelihoods are known in closed form."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import erfc

import jaxcov as jc

X = np.arange(12.0)
Y = np.random.default_rng(0).normal(size=12) + 0.2 * X


def regression(trend, y=Y, method="ml", X=X):
    return jc.fit(jc.GaussianProcess(jc.kernels.White(), X, trend=trend), y, method=method)


@pytest.fixture(scope="module")
def fits():
    return {"level": regression("constant"), "line": regression("linear")}


STATISTIC = -12 * np.log(1 - np.corrcoef(X, Y)[0, 1] ** 2)


def test_the_likelihood_ratio_of_a_slope(fits):
    p_value = erfc(np.sqrt(STATISTIC / 2))
    assert_allclose(jc.likelihood_ratio(*fits.values()), [STATISTIC, 1, p_value], rtol=1e-8)
    halved = jc.likelihood_ratio(*fits.values(), boundary=True).p_value
    assert_allclose(halved, p_value / 2, rtol=1e-8)


def test_no_gain_on_a_boundary_is_no_evidence(fits):
    same = dataclasses.replace(fits["line"], log_likelihood=fits["level"].log_likelihood - 1e-9)
    assert jc.likelihood_ratio(fits["level"], same, boundary=True) == (0, 1, 1)


def test_ranking_by_aic(fits):
    ranked = jc.compare(fits)
    assert ranked.best == "line"
    assert_allclose(ranked.delta["level"], STATISTIC - 2, rtol=1e-8)
    assert_allclose(ranked.weights["level"], 1 / (1 + np.exp(STATISTIC / 2 - 1)), rtol=1e-8)
    assert repr(ranked).splitlines()[1].split()[:2] == ["line", "3"]
    assert jc.compare(fits.values()).best == "1"


def test_reml_needs_the_same_trend():
    line = regression("linear", method="reml")
    shifted = regression(np.c_[np.ones(12), X + 100], method="reml")
    assert_allclose(list(jc.compare([line, shifted]).delta.values()), 0, atol=1e-8)
    for trend in ("constant", np.c_[np.ones(12), X**2], np.c_[np.ones(12), 2 * X]):
        with pytest.raises(ValueError, match="different trends"):
            jc.compare([line, regression(trend, method="reml")])
    with pytest.raises(ValueError, match="one method"):
        jc.compare([line, regression("linear")])


def test_different_data_and_approximations_are_refused(fits):
    with pytest.raises(ValueError, match="different data"):
        jc.compare([fits["line"], regression("linear", 2 * Y)])

    class Approximate(jc.solvers.Dense):
        exact = False

    model = jc.GaussianProcess(jc.kernels.White(), X, solver=Approximate())
    with pytest.raises(ValueError, match="Dense and Approximate"):
        jc.compare([fits["line"], dataclasses.replace(fits["line"], model=model)])


def test_a_ratio_that_means_nothing_is_refused_or_flagged(fits):
    level, line = fits.values()
    with pytest.raises(ValueError, match="swap"):
        jc.likelihood_ratio(line, level)
    with pytest.raises(ValueError, match="does not contain"):
        jc.likelihood_ratio(level, dataclasses.replace(line, log_likelihood=-1e3))
    with pytest.raises(TypeError, match=r"jaxcov\.fit"):
        jc.likelihood_ratio(level, line.model)
    with pytest.warns(UserWarning, match="may be wrong"):
        jc.likelihood_ratio(level, dataclasses.replace(line, converged=False))


def test_a_taper_raises_the_penalty_by_its_variance_inflation():
    # Tapered white noise estimates its variance with n sum(h^4) / sum(h^2)^2 times the variance.
    n = 128
    y, taper = np.random.default_rng(1).normal(size=n), np.hanning(n)
    gp = jc.GaussianProcess(jc.kernels.White(), jc.Grid(n), solver=jc.solvers.Whittle(taper=taper))
    fit = jc.fit(gp, y)
    inflation = n * np.sum(taper**4) / np.sum(taper**2) ** 2
    assert fit.aic + 2 * fit.log_likelihood == pytest.approx(2 * inflation, rel=0.03)


def test_unlike_likelihoods_are_compared_with_a_warning():
    x = np.arange(30.0)
    y = 100 + np.cumsum(np.random.default_rng(0).normal(size=30))

    def fit(kernel, solver=None):
        gp = jc.GaussianProcess(kernel, x, trend="constant", solver=solver)
        return jc.fit(gp, y, starts="given")

    solvers = [jc.solvers.Vecchia(x, 3, ordering="random", seed=seed) for seed in (0, 1)]
    with pytest.warns(UserWarning, match="order the sites differently"):
        jc.compare([fit(jc.kernels.Exponential(), solver) for solver in solvers])
    with pytest.warns(UserWarning, match="density of the increments"):
        jc.compare([fit(jc.kernels.Exponential()), fit(jc.kernels.FractionalBrownian())])


def test_a_fit_draws_round_its_trend_and_gives_intervals_in_range():
    x, noise = np.arange(30.0), np.random.default_rng(0).normal(size=(2, 30))
    y = np.array([[100.0], [-50.0]]) + 2 * x + noise
    fit = jc.fit(jc.GaussianProcess(jc.kernels.White(), x, trend="linear"), y)
    lines = np.array([np.polyval(np.polyfit(x, each, 1), x) for each in y])
    draws, variance = fit.sample(jax.random.key(0), 2500), np.mean((y - lines) ** 2)
    assert draws.shape == (2500, 2, 30)
    np.testing.assert_allclose(draws.mean(axis=0), lines, atol=0.08)  # Four standard errors.
    # The logarithm of a variance of n values has the standard error sqrt(2 / n).
    expected = variance * np.exp(np.array([-1, 1]) * 1.644854 * np.sqrt(2 / 60))
    np.testing.assert_allclose(fit.intervals(0.9)["variance"], expected, rtol=1e-4)
    with pytest.raises(ValueError, match="level must lie in"):
        fit.intervals(95)
