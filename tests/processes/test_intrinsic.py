"""Intrinsic fields against the density of increments, and kriging in terms of the variogram."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxcov as jc
from jaxcov.kernels import Exponential, FractionalBrownian
from jaxcov.kernels.multivariate import Coregionalized
from jaxcov.processes.process import spec_of
from jaxcov.solvers import Vecchia, Whittle

N, ORIGINS = 41, [0.0, -20.0, 100.0, 7.4e5, 1.7e9]
TIMES, NEW = np.arange(float(N)), np.array([-3.0, 0.5, 20.0, 44.25])
STEPS = np.diff(np.eye(N), axis=0)
KERNEL = FractionalBrownian(1.3, 0.8) + Exponential(variance=0.4, lengthscale=2.0)


def power_law(lag, variance=1.3, hurst=0.8):
    return variance / 2 * np.abs(lag) ** (2 * hurst)


def semivariance(lag):
    return power_law(lag) + 0.4 * (1 - np.exp(-np.abs(lag) / 2))


def increments(gamma):
    return -STEPS @ gamma(TIMES[:, None] - TIMES) @ STEPS.T


Y = 50 + np.append(
    0, np.random.default_rng(0).multivariate_normal(np.zeros(N - 1), increments(power_law)).cumsum()
)
DENSITY = stats.multivariate_normal(cov=increments(semivariance)).logpdf(np.diff(Y))


def ordinary_kriging():
    system = np.ones((N + 1, N + 1))
    system[:N, :N], system[N, N] = semivariance(TIMES[:, None] - TIMES), 0
    right = np.vstack([semivariance(TIMES[:, None] - NEW), np.ones(len(NEW))])
    weights = np.linalg.solve(system, right)
    return Y @ weights[:N], np.sum(weights * right, axis=0)


@pytest.mark.parametrize("origin", ORIGINS)
@pytest.mark.parametrize("solver", [lambda X: None, lambda X: Vecchia(X, N)], ids=["dense", "all"])
def test_density_and_kriging_are_those_of_the_variogram(origin, solver):
    X = TIMES + origin
    gp = jc.GaussianProcess(KERNEL, X, trend="constant", solver=solver(X))
    assert gp.log_prob(Y) == pytest.approx(DENSITY, abs=1e-9)
    np.testing.assert_allclose(gp.condition(Y).predict(NEW + origin), ordinary_kriging(), atol=1e-8)


def test_approximations_do_not_depend_on_the_origin():
    def results(origin):
        grid = jc.Grid(N, origin=origin)
        for solver in Vecchia(grid, 8), Whittle(difference=1):
            gp = jc.GaussianProcess(KERNEL, grid, trend="constant", solver=solver)
            yield gp.log_prob(Y), *np.ravel(gp.condition(Y).predict(NEW + origin))

    first, *others = (np.array(list(results(origin))) for origin in ORIGINS)
    np.testing.assert_allclose(others, [first] * len(others), atol=1e-8)
    assert first[0, 0] == pytest.approx(DENSITY, abs=0.1)
    np.testing.assert_allclose(first[1, 1:], np.ravel(ordinary_kriging()), atol=1e-8)


def test_float32_resolves_timestamps(float32):
    gp = jc.GaussianProcess(KERNEL, TIMES + 1.7e9, trend=np.ones((N, 1)))
    assert gp.log_prob(Y) == pytest.approx(DENSITY, abs=0.01)


def test_traced_sites_and_covariates():
    @jax.jit
    def likelihoods(X, design):
        spec = spec_of(jc.GaussianProcess(KERNEL, X, trend=design))
        return spec.likelihood(Y[None], "none", False).value[0]

    def profile(covariance, design, y):
        weighted = np.linalg.solve(covariance, design)
        best = np.linalg.solve(design.T @ weighted, weighted.T @ y)
        return stats.multivariate_normal(design @ best, covariance).logpdf(y)

    # Two indicators span the constant, and the step between them is set to its best value.
    groups = np.column_stack([TIMES < 9, TIMES >= 9]).astype(float)
    expected = profile(increments(semivariance), STEPS @ groups[:, :1], np.diff(Y))
    for origin in ORIGINS:
        assert likelihoods(TIMES + origin, groups) == pytest.approx(expected, abs=1e-8)
    # These columns do not, so the field stays pinned at the origin.
    design, X = np.column_stack([np.sin(TIMES), TIMES]), TIMES + 5
    lags = X[:, None] - X
    pinned = power_law(X[:, None]) + power_law(X) - semivariance(lags) + 0.4
    assert likelihoods(X, design) == pytest.approx(profile(pinned, design, Y), abs=1e-7)


def test_each_output_has_a_level_of_its_own():
    mixing = np.array([[1.0, 0.5], [0.5, 2.0]])
    kernel = Coregionalized(FractionalBrownian(1.3, 0.8), mixing)
    y = np.column_stack([Y, Y[::-1]])
    expected = stats.multivariate_normal(cov=np.kron(increments(power_law), mixing))
    spec = spec_of(jc.GaussianProcess(kernel, TIMES, trend="constant"))
    value = jax.jit(lambda spec: spec.likelihood(y.reshape(1, -1), "none", False).value)(spec)
    assert value[0] == pytest.approx(expected.logpdf(np.diff(y, axis=0).ravel()), abs=1e-8)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_estimates_and_standard_errors(method):
    def loss(hurst):
        covariance = increments(lambda lag: power_law(lag, hurst=hurst))
        return -stats.multivariate_normal(cov=covariance).logpdf(np.diff(Y))

    best = optimize.minimize_scalar(loss, bounds=(0.1, 0.99), options={"xatol": 1e-8}).x
    curvature = (loss(best + 1e-4) - 2 * loss(best) + loss(best - 1e-4)) / 1e-8
    for origin in 0.0, 7.4e5, 1.7e9:
        gp = jc.GaussianProcess(FractionalBrownian(1.3), TIMES + origin, trend="constant")
        fit = jc.fit(gp, Y, fixed="variance", method=method)
        assert fit.params["kernel.hurst"] == pytest.approx(best, abs=1e-4)
        assert fit.stderr["kernel.hurst"] == pytest.approx(curvature**-0.5, rel=0.01)
        assert fit.log_likelihood == pytest.approx(-loss(best), abs=1e-6)
