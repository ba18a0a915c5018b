"""Programs that are run a stage at a time give what one compiled program does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.stats import multivariate_normal

import jaxcov as jc
from jaxcov.inference.mle.problem import Problem, compiled
from jaxcov.numerics.xla.compilation import long_running, quick_jit
from jaxcov.numerics.xla.stages import Kind, Stages
from jaxcov.processes.process import spec_of


@long_running
def heron(root, square):
    return (root + square / root) / 2


def roots(square):
    def step(state):
        root, count = state
        return lax.cond(count % 2 == 0, heron, lambda root, _: root, root, square), count + 1

    root, count = lax.while_loop(lambda s: abs(s[0] ** 2 - square) > 1e-14, step, (square, 0))
    heron(root, 3.0)  # Nothing reads this.
    return root, heron(1.0, square), count, square, 7.0


def test_loops_and_branches_round_a_long_part_run_from_python():
    plan = Stages(jax.make_jaxpr(roots)(2.0))
    assert [s.kind for s in plan.stages if s.kind != Kind.OPERATIONS] == [Kind.WHILE, Kind.PART]
    np.testing.assert_allclose(quick_jit(roots)(2.0), [2**0.5, 1.5, 9, 2, 7], rtol=1e-15)
    batch = quick_jit(jax.vmap(roots))(np.array([1.0, 2.0]))
    np.testing.assert_allclose([batch[0], batch[2]], [[1, 2**0.5], [0, 9]], rtol=1e-15)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-3)])
def test_a_large_dense_objective_matches_scipy(dtype, tolerance):
    rng = np.random.default_rng(0)
    X, y = rng.uniform(0, 30, (610, 2)), rng.normal(size=610)
    X[1], y[5:9] = X[0], np.nan
    seen, gp = ~np.isnan(y), jc.GaussianProcess(jc.kernels.Exponential(), X, 0.1)
    distances = np.linalg.norm(X[seen, None] - X[seen], axis=-1)
    correlations, identity = np.exp(-distances / 2), np.eye(seen.sum())
    matrix = 1.5 * correlations + 0.3 * identity
    inverse = np.linalg.inv(matrix)
    weights = inverse - np.outer(inverse @ y[seen], inverse @ y[seen])
    slopes = correlations, 1.5 * correlations * distances / 4, identity
    with jax.enable_x64(dtype == np.float64):
        problem = Problem.of(spec_of(gp), "shared", (), None, "ml", 10, "given")
        at = compiled(problem, problem.spec, y[None].astype(dtype))
        value, _, _, *gradient = np.asarray(at(np.array([1.5, 2.0, 0.3])))
        assert np.asarray(at(np.array([1.0, jnp.nan, 0.3])))[0] == np.inf
        assert np.asarray(at(np.array([1.0, 2.0, 0.0])))[0] == np.inf  # A site is repeated.
    np.testing.assert_allclose(value, -multivariate_normal(cov=matrix).logpdf(y[seen]), tolerance)
    np.testing.assert_allclose(gradient, [np.sum(weights * x) / 2 for x in slopes], tolerance)
