"""Gaps that are traced, and rows of padding, against kriging of the observed rows in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcov as jc
from jaxcov.kernels import Exponential, FrequencyShifted
from jaxcov.processes.inputs import observe
from jaxcov.processes.process import spec_of
from jaxcov.solvers import Dense, Solver, Vecchia

N, KEY = 7, jax.random.key(0)
X, NEW = np.arange(float(N)), np.array([0.5, 8.0])
FULL = np.random.default_rng(0).normal(size=(2, N))
GAPPED = np.where([X == 1, X >= 5], np.nan, FULL)


def exact(y, length=2.0, design=np.ones((N, 1)), new_design=np.ones((2, 1))):  # noqa: B008
    """The restricted log-likelihood, and the kriging means and variances, in one vector."""
    seen = ~np.isnan(y)
    x, y, F = X[seen], y[seen], design[seen]
    K = np.exp(-np.abs(x[:, None] - x) / length) + 0.1 * np.eye(len(x))
    system = np.block([[K, F], [F.T, np.zeros((F.shape[1],) * 2)]])
    right = np.vstack([np.exp(-np.abs(x[:, None] - NEW) / length), new_design.T])
    inverse, y = np.linalg.inv(system), np.pad(y, (0, F.shape[1]))
    constant = (len(x) - F.shape[1]) * np.log(2 * np.pi) + np.linalg.slogdet(system)[1]
    variances = 1 - np.diag(right.T @ inverse @ right)
    return np.hstack([-(constant + y @ inverse @ y) / 2, y @ inverse @ right, variances])


def slope(y, **options):
    return (exact(y, 2 + 1e-6, **options) - exact(y, 2 - 1e-6, **options)).sum() / 2e-6


def results(gp, y, **options):
    means, variances = gp.condition(y).predict(NEW, **options)
    found = jnp.concatenate([gp.log_prob(y)[..., None], means, variances], axis=-1)
    return found.sum(), found


def process(length=2.0, sites=X, **options):
    options = {"noise": 0.1, "trend": "constant"} | options
    return jc.GaussianProcess(Exponential(lengthscale=length), sites, **options)


@pytest.mark.parametrize("sites", [X, jc.Grid(N)], ids=["dense", "grid"])
def test_traced_replicates_with_different_gaps(sites):
    run = jax.jit(jax.grad(lambda x, y: results(process(x, sites), y), has_aux=True))
    for ys in FULL, GAPPED, GAPPED[[0, 0]]:
        gradient, found = run(2.0, ys)
        assert_allclose(found, [exact(y) for y in ys])
        assert gradient == pytest.approx(sum(map(slope, ys)), abs=1e-7)


def test_a_process_conditioned_under_jit_answers_as_without():
    def answers(given):
        return given.sample(KEY, NEW, 3), given.leave_one_out(), given.coefficient_stderr

    expected = jax.tree.leaves(answers(process().condition(GAPPED)))
    inside = jax.jit(lambda y: answers(process().condition(y)))(GAPPED)
    for found, wanted in zip(jax.tree.leaves(inside), expected, strict=True):
        assert_allclose(found, wanted)
    outside = jax.jit(process().condition)(GAPPED)
    assert_allclose(outside.coefficient_stderr, expected[-1])


def test_vmap_over_series_with_gaps_keeps_its_memory_bounded():
    log_prob = jax.jit(jax.vmap(process(sites=jc.Grid(N)).log_prob))
    assert_allclose(log_prob(GAPPED), [exact(y)[0] for y in GAPPED])
    large = jax.jit(jax.vmap(lambda x, y: process(x, jc.Grid(1000)).log_prob(y), (0, None)))
    memory = large.lower(np.ones(100), np.zeros(1000)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 100 * 1000**2


def test_traced_gaps_in_a_complex_series():
    z, seen = GAPPED[0] + 1j * FULL[1], X != 1
    lags = X[seen, None] - X[seen]
    K = np.exp(0.7j * lags - np.abs(lags))
    expected = -np.linalg.slogdet(np.pi * K)[1] - np.vdot(z[seen], np.linalg.solve(K, z[seen])).real
    gp = jc.GaussianProcess(FrequencyShifted(Exponential(), 0.7), jc.Grid(N))
    assert jax.jit(gp.log_prob)(z) == pytest.approx(expected)


def test_padding_is_ignored_in_values_and_gradients():
    y, design = np.where(X == 0, np.nan, GAPPED[1]), np.column_stack([np.ones(N), np.sin(X)])
    nan = 0 * y
    padded = {"sites": X + nan, "noise": 0.1 + nan, "mean": nan, "trend": design + nan[:, None]}
    reference = {"design": design, "new_design": design[:2]}

    def run(length, arguments, y=y):
        return results(process(length, **arguments), y, trend=design[:2], mean=0.0)

    assert_allclose(run(2.0, padded)[1], exact(y, **reference))
    solver = {"solver": Vecchia(X + nan, N)}
    assert_allclose(run(2.0, padded | solver)[1], exact(y, **reference))
    gradients = jax.jit(jax.grad(run, (0, 1), has_aux=True))
    (by_length, by_argument), found = gradients(2.0, padded, y)
    assert_allclose(found, exact(y, **reference))
    assert by_length == pytest.approx(slope(y, **reference), abs=1e-7)
    for gradient in by_argument.values():
        assert np.isfinite(gradient).all()
        assert not np.asarray(gradient)[np.isnan(y)].any()
    assert np.array_equal(np.isnan(process(**padded).sample(KEY)), np.isnan(y))
    # A value in a row of padding has no density.
    assert gradients(2.0, padded, FULL[1])[1][0] == -np.inf
    with pytest.raises(ValueError, match=r"NaN wherever X, noise, mean or trend is NaN.*y\[0\]"):
        run(2.0, padded, FULL[1])


def test_a_stack_of_series_with_padding_of_their_own():
    stack = jax.vmap(lambda sites: process(sites=sites))(X + 0 * GAPPED)
    assert_allclose(stack.log_prob(GAPPED), [exact(y)[0] for y in GAPPED])
    assert np.array_equal(np.isnan(stack.variance), np.isnan(GAPPED))


def test_a_fit_to_padded_sites_is_the_fit_without_them():
    y, seen = np.cumsum(FULL[0]) + 0 * GAPPED[1], X < 5
    padded = jc.fit(process(sites=X + 0 * y, noise=None), y, fixed="lengthscale", method="reml")
    K = np.exp(-np.abs(X[seen, None] - X[seen]) / 2)
    steps = np.diff(np.eye(5), axis=0)
    variance = np.diff(y[seen]) @ np.linalg.solve(steps @ K @ steps.T, np.diff(y[seen])) / 4
    assert padded.params["kernel.variance"] == pytest.approx(variance, rel=1e-4)


def test_a_solver_that_ignores_the_mask_is_not_given_gaps():
    class Careless(Solver):
        def factorise(self, covariance, observed=None):
            return Dense().factorise(covariance)

    gp = process(solver=Careless())
    with pytest.raises(ValueError, match=r"missing.*Careless"):
        gp.log_prob(GAPPED)
    log_prob = jax.jit(gp.log_prob)
    assert log_prob(GAPPED[0]) == -np.inf
    assert log_prob(FULL[0]) == pytest.approx(exact(FULL[0])[0])


def test_a_traced_image_may_have_any_number_of_gaps():
    def solver(y):
        found.append(type(observe(spec_of(gp), y)[0].solver))

    kernel = jc.kernels.OnAxes(Exponential(), 0) * jc.kernels.OnAxes(Exponential(), 1)
    gp, found = jc.GaussianProcess(kernel, jc.Grid((91, 91)), noise=0.1), []
    solver(np.zeros((91, 91)))
    jax.eval_shape(solver, np.zeros((91, 91)))
    assert found == [jc.solvers.Kronecker, Dense]
