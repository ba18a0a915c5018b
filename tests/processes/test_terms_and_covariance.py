"""Predictions of one term of a sum, and full covariances, against the kriging equations."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcov as jc
from jaxcov.kernels import Exponential, FrequencyShifted, OnAxes, SquaredExponential
from jaxcov.kernels.multivariate import Coregionalized

T, NEW = np.arange(24.0), np.array([2.0, 7.4, 8.0, 30.0])
SLOW, FAST = SquaredExponential(variance=2.0, lengthscale=6.0), Exponential(lengthscale=1.5)
MIXING = [[2.0, -1.0], [-1.0, 1.0]]


def kriging(kernel, part, y, outputs=1, is_term=True):
    """Universal kriging with a constant trend and a noise of 0.1, by the bordered system."""
    K, cross = np.asarray(kernel(T)) + 0.1 * np.eye(y.size), np.asarray(part(T, NEW))
    F, wanted = (np.tile(np.eye(outputs), (len(x), 1)) for x in (T, NEW))
    right = np.vstack([cross, wanted.T * (not is_term)])
    solution = np.linalg.solve(np.block([[K, F], [F.T, np.zeros((outputs, outputs))]]), right)
    return solution[: y.size].conj().T @ y.ravel(), part(NEW) - right.conj().T @ solution


@pytest.mark.parametrize(
    ("wrap", "X", "solver"),
    [
        (lambda k: k, T, None),
        (lambda k: k, jc.Grid(24), jc.solvers.Whittle()),
        (lambda k: 2.0 * OnAxes(k, 0), T, None),
        (lambda k: FrequencyShifted(k, 0.7), T, None),
        (lambda k: Coregionalized(k, MIXING), T, None),
    ],
    ids=["plain", "whittle", "wrapped", "complex", "vector"],
)
def test_a_term_and_the_whole_field_match_the_kriging_equations(wrap, X, solver):
    kernel = wrap(SLOW + FAST)
    gp = jc.GaussianProcess(kernel, X, noise=0.1, trend="constant", solver=solver)
    y = 5 + np.random.default_rng(0).normal(size=gp.event_shape)
    y = y + 1j * y[::-1] if kernel.complex_valued else y
    conditioned, outputs = gp.condition(y), kernel.outputs or 1
    for term, part in ((None, kernel), (1, wrap(FAST))):
        mean, covariance = kriging(kernel, part, y, outputs, term is not None)
        found = conditioned.predict(NEW, term=term, full_cov=True)
        assert_allclose(found[0].ravel(), mean, atol=1e-10)
        assert_allclose(found[1], covariance, atol=1e-10)
    assert_allclose(conditioned.predict(NEW, term=-1)[1].ravel(), np.diag(covariance), atol=1e-10)


def test_terms_add_up_and_their_draws_have_the_predicted_moments():
    gp = jc.GaussianProcess(SLOW + FAST, T, noise=0.1, mean=3.0, trend="constant")
    conditioned = gp.condition(np.sin(T) + 7)
    whole = conditioned.predict(NEW, term=(1, 0))[0] + 3 + conditioned.coefficients[0]
    assert_allclose(whole, conditioned.predict(NEW)[0])
    mean, covariance = conditioned.predict(NEW, term=0, full_cov=True)
    draws = conditioned.sample(jax.random.key(0), NEW, 20_000, term=0)
    assert_allclose(draws.mean(axis=0), mean, atol=0.04)
    assert_allclose(np.cov(draws.T), covariance, atol=0.06)
    for options in ({"include_noise": True}, {"block": 1.0}):
        covariance = conditioned.predict(NEW, full_cov=True, **options)[1]
        assert_allclose(np.diag(covariance), conditioned.predict(NEW, **options)[1])


@pytest.mark.parametrize("term", [2, (0, 0), (), 0.0, "slow", True])
def test_a_bad_term_is_refused(term):
    with pytest.raises(ValueError, match="term must be a position from 0 to 1"):
        jc.GaussianProcess(SLOW + FAST, T, noise=0.1, trend="constant").condition(T).predict(
            NEW, term=term
        )


def test_a_posterior_mixes_full_covariances_by_the_law_of_total_covariance():
    gp, y = jc.GaussianProcess(SLOW + FAST, T, noise=0.1, trend="constant"), np.sin(T)
    draws = {"noise": np.array([0.05, 0.3, 2.0])}
    post = jc.Posterior(gp, y, {}, draws, {}, {}, (), None)
    each = [model.condition(y).predict(NEW, term=1, full_cov=True) for model in post.models()]
    means, covariances = map(np.array, zip(*each, strict=True))
    expected = covariances.mean(axis=0) + np.cov(means.T, ddof=0)
    assert_allclose(post.predict(NEW, term=1, full_cov=True)[1], expected)
