"""Neighbours that follow the covariance, against brute force and exact results in NumPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxcov as jc
from jaxcov import kernels as K
from jaxcov.kernels.metrics import has_metric
from jaxcov.solvers import Vecchia
from jaxcov.solvers.vecchia import greedy
from jaxcov.solvers.vecchia.layout import sets_of
from tests.released import stored

CYCLE = K.Periodic.from_period(24.0) + K.Exponential(variance=0.3, lengthscale=10.0)


class Weather(K.Kernel):
    """A user's own model of Gneiting's kind, which states no metric."""

    variance: float = K.parameter(default=1.0, unit="variance")
    lengthscale: float = K.parameter(default=1.0, unit="length")
    duration: float = K.parameter(default=1.0, unit="length")

    def evaluate(self, x1, x2):
        psi = 1 + jnp.abs(x1[2] - x2[2]) / self.duration
        distance = jnp.sqrt((x1[0] - x2[0]) ** 2 + (x1[1] - x2[1]) ** 2)
        return self.variance / psi * jnp.exp(-distance / self.lengthscale / psi**0.25)


def network(length=1.0, time=1.0):
    """Twenty stations on 25 days, and their kernel, in any units."""
    stations = np.random.default_rng(0).uniform(0, 600 * length, (20, 2))
    X = np.column_stack([np.repeat(stations, 25, axis=0), np.tile(np.arange(25) * time, 20)])
    return X, Weather(lengthscale=360.0 * length, duration=3.0 * time)


def variance_given(matrix, site, others):
    others = [other for other in others if other >= 0]
    cross = matrix[others, site]
    explained = cross.conj() @ np.linalg.solve(matrix[np.ix_(others, others)], cross)
    return (matrix[site, site] - explained).real


def shortfall(kernel, X, **options):
    """The expected log-likelihood that the sets lose, having checked that they are valid."""
    layout = jc.GaussianProcess(kernel, X, 0.05, solver=Vecchia(X, **options)).solver._layout
    matrix, sets = np.asarray(kernel(X)) + 0.05 * np.eye(len(X)), sets_of(layout, np.arange(len(X)))
    position = np.argsort(layout.order)
    for *others, site in sets:
        others = {other for other in others if other >= 0}
        assert len(others) == min(position[site], options["neighbors"])
        assert all(position[other] < position[site] for other in others)
    variances = [variance_given(matrix, own[-1], own[:-1]) for own in sets]
    return (np.log(variances).sum() - np.linalg.slogdet(matrix)[1]) / 2


@given(st.integers(0, 999), st.integers(1, 8))
def test_each_neighbour_lowers_the_variance_most(seed, count):
    X, kernel = np.random.default_rng(seed).uniform(0, 99, (13, 1)), K.FrequencyShifted(CYCLE, 0.4)
    matrix = np.asarray(kernel(X)) + 0.05 * np.eye(13)
    field = greedy.Field.of(greedy.Guide(kernel, np.full((1, 1), 0.05)), X)
    (chosen,), (variance,) = greedy.best_of(field, np.array([12]), np.arange(-1, 12)[None], count)
    for step in range(count):
        rest = set(range(12)) - set(chosen[:step])
        left = {other: variance_given(matrix, 12, [*chosen[:step], other]) for other in rest}
        assert left[chosen[step]] < min(left.values()) * 1.001
    assert_allclose(variance, variance_given(matrix, 12, chosen), rtol=1e-5)


def test_a_daily_cycle():
    X = np.arange(1500.0)
    assert shortfall(CYCLE, X, neighbors=30) < 30
    assert shortfall(CYCLE, X, neighbors=30, selection="distance") > 70


def test_a_user_s_kernel_in_any_units():
    cases = [network(*units)[::-1] for units in ((1, 1), (1e-3, 86_400), (1e3, 1 / 365))]
    found = [shortfall(*case, neighbors=12) for case in cases]
    assert_allclose(found, found[0], rtol=0.15)
    assert max(found) < min(shortfall(*c, neighbors=12, selection="distance") for c in cases) / 5


def test_ordinary_kernels_keep_the_nearest_sites_unless_asked():
    released = [kernel for group in stored.kernels() for kernel in group]
    assert [type(kernel) for kernel in released if not has_metric(kernel)] == [K.Periodic]
    X, kernel = network()
    assert not has_metric(kernel)
    assert not has_metric(2.0 * K.OnAxes(CYCLE, 0))
    separable = K.OnAxes(K.Exponential(lengthscale=360.0), (0, 1)) * K.OnAxes(K.Exponential(), 2)
    auto, nearest, chosen = (
        shortfall(separable, X, neighbors=12, selection=selection)
        for selection in ("auto", "distance", "covariance")
    )
    assert auto == nearest > 2 * chosen
    with pytest.raises(ValueError, match="'distance' or 'covariance', got 'best'"):
        Vecchia(X, selection="best")
    with pytest.raises(ValueError, match="at most 200"):
        Vecchia(X, 300, selection="covariance")
    guided = jc.GaussianProcess(kernel, X, 0.05, solver=Vecchia(X, 12)).solver
    assert "chosen from its covariance" in guided.difference_from(Vecchia(X, 12))


def test_sets_stay_fixed_while_parameters_are_traced():
    X, kernel = network()
    y, solver = np.sin(np.arange(500.0)), Vecchia(X, 12)
    gp = jc.GaussianProcess(kernel, X, 0.05, solver=solver)

    def log_prob(traced, y):
        models = ((traced, gp.solver), (kernel, solver))
        return [jc.GaussianProcess(k, X, 0.05, solver=s).log_prob(y) for k, s in models]

    assert_allclose(jax.jit(log_prob)(kernel, y), gp.log_prob(y), rtol=1e-12)

    def closing_over(scale):
        warped = K.Warped(CYCLE, lambda x: scale * x)
        return jc.GaussianProcess(warped, X, 0.05, solver=solver).log_prob(y)

    assert jax.eval_shape(closing_over, 1.0).shape == ()


@pytest.mark.filterwarnings("ignore:The approximation")
def test_a_fit_from_default_values_with_gaps_and_its_predictions():
    (X, kernel), rng = network(1e3, 1 / 365), np.random.default_rng(1)
    y = np.linalg.cholesky(kernel(X) + 0.05 * np.eye(500)) @ rng.normal(size=500)
    seen = rng.uniform(size=500) < 0.85
    gp = jc.GaussianProcess(Weather(), X, 1.0, solver=Vecchia(X, 15))
    fit = jc.fit(gp, np.where(seen, y, np.nan))
    assert fit.converged
    for name in ("variance", "lengthscale", "duration"):
        assert abs(np.log(fit.params[name] / getattr(kernel, name))) < 1
    field = np.asarray(fit.model.kernel(X))
    matrix = field[np.ix_(seen, seen)] + fit.params["noise"] * np.eye(seen.sum())
    assert abs(fit.log_likelihood - stats.multivariate_normal(cov=matrix).logpdf(y[seen])) < 10
    weights = np.linalg.solve(matrix, field[np.ix_(seen, ~seen)])
    exact = fit.params["variance"] - np.sum(weights * field[np.ix_(seen, ~seen)], axis=0)
    mean, variance = fit.predict(X[~seen])
    assert np.std((mean - y[seen] @ weights) / np.sqrt(exact)) < 0.15
    assert_allclose(variance, exact, rtol=0.05)
    assert_array_equal(pickle.loads(pickle.dumps(fit)).predict(X[~seen])[0], mean)
