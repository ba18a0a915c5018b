"""Conditioning against the bordered kriging system, solved in NumPy."""

import functools
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcov as jc
from jaxcov.kernels.multivariate import Coregionalized

RNG = np.random.default_rng(0)
NOISE, OFFSETS, WEIGHTS = 0.2, RNG.normal(size=(3, 5, 1)) / 3, RNG.random((3, 5))
NEW = np.array([-0.4, 2.2, 5.9])


class Spinning(jc.kernels.Kernel):
    def evaluate(self, x1, x2):
        return jax.numpy.exp(-abs(x1[0] - x2[0]) + 1.3j * (x1[0] - x2[0]))

    stationary = complex_valued = True


class Case:
    """Two replicates with a linear trend, and their covariance `matrix * exp(-|h| + i spin h)`."""

    def __init__(self, kernel, X, matrix=((1.0,),), spin=0.0, gaps=True):
        self.matrix, self.spin, self.m = np.array(matrix), spin, len(matrix)
        self.gp = jc.GaussianProcess(kernel, X, noise=NOISE, mean=0.3, trend="linear")
        self.x = X.axes[0] if isinstance(X, jc.Grid) else X
        rng = np.random.default_rng(1)
        parts = rng.normal(size=(2, 2, len(self.x) * self.m))
        self.y = parts[0] + 1j * parts[1] if spin else parts[0]
        self.y[:, [2, 5] if gaps else []] = np.nan
        self.seen = ~np.isnan(self.y[0])
        self.conditioned = self.gp.condition(self.y.reshape(2, *self.gp.event_shape))

    def covariance(self, a, b):
        h = a[:, None] - b
        return np.kron(np.exp(-np.abs(h) + 1j * self.spin * h), self.matrix)

    def design(self, x):
        return np.kron(np.c_[np.ones_like(x), x], np.eye(self.m))

    def solve(self, cross, design, seen):
        """The predictions, and the covariance that they explain."""
        K = self.covariance(self.x, self.x) + NOISE * np.eye(len(seen))
        F, right = self.design(self.x)[seen], np.r_[cross[seen], design.T]
        bordered = np.block([[K[np.ix_(seen, seen)], F], [F.T, np.zeros((2 * self.m,) * 2)]])
        weights = np.linalg.solve(bordered, right).conj()
        return (self.y[:, seen] - 0.3) @ weights[: seen.sum()], weights.T @ right

    def krige(self, x, seen=None):
        seen = self.seen if seen is None else seen
        mean, explained = self.solve(self.covariance(self.x, x), self.design(x), seen)
        return 0.3 + mean, self.covariance(x, x) - explained

    def blocks(self):
        mean, covariance = self.krige((NEW[:, None] + OFFSETS[..., 0]).ravel())
        shares = np.eye(3)[..., None] * WEIGHTS / WEIGHTS.sum(axis=1, keepdims=True)
        average = np.kron(shares.reshape(3, -1), np.eye(self.m))
        return mean @ average.T, average @ covariance @ average.T


@pytest.fixture(scope="module", params=["complex", "vector", "grid"])
def case(request):
    x, matrix = np.random.default_rng(2).uniform(0, 5, 9), [[1.0, -0.6], [-0.6, 2.0]]
    if request.param == "vector":
        return Case(Coregionalized(jc.kernels.Exponential(), matrix), x, matrix)
    if request.param == "complex":
        return Case(Spinning(), x, spin=1.3)
    return Case(Spinning(), jc.Grid(9, 0.5), spin=1.3, gaps=False)


def assert_moments(found, mean, variance):
    assert_allclose(found[0].reshape(2, -1), mean, rtol=1e-10)
    assert_allclose(found[1].reshape(2, -1), [variance.real] * 2, rtol=1e-10)


def test_points(case):
    mean, covariance = case.krige(NEW)
    found = case.conditioned.predict(NEW, include_noise=True)
    assert_moments(found, mean, np.diag(covariance) + NOISE)


def test_weighted_blocks_of_different_shapes(case):
    mean, covariance = case.blocks()
    found = case.conditioned.predict(NEW, block=OFFSETS, block_weights=WEIGHTS)
    assert_moments(found, mean, np.diag(covariance))


def test_leave_one_out_equals_refitting(case):
    mean, variance = np.full_like(case.y, np.nan, complex), np.full(case.seen.size, np.nan, complex)
    for row in np.flatnonzero(case.seen):
        means, covariance = case.krige(case.x, case.seen & (np.arange(case.seen.size) != row))
        mean[:, row], variance[row] = means[:, row], covariance[row, row] + NOISE
    assert_moments(case.conditioned.leave_one_out(), mean, variance)


def test_coefficients_are_generalised_least_squares(case):
    p = 2 * case.m
    mean, explained = case.solve(np.zeros((case.seen.size, p)), np.eye(p), case.seen)
    found = case.conditioned.coefficients, case.conditioned.coefficient_stderr**2
    assert_moments(found, mean, -np.diag(explained))


@pytest.mark.parametrize("blocks", [False, True])
def test_draws_have_the_joint_distribution(case, blocks):
    count = 40_000
    options = {"block": OFFSETS, "block_weights": WEIGHTS} if blocks else {"include_noise": True}
    mean, covariance = case.blocks() if blocks else case.krige(NEW)
    covariance = covariance + (not blocks) * NOISE * np.eye(len(covariance))
    draws = np.asarray(case.conditioned.sample(jax.random.key(0), NEW, count, **options))
    white = (draws.reshape(count, 2, -1) - mean) @ np.linalg.inv(np.linalg.cholesky(covariance)).T
    white = white.reshape(count, -1)
    limit = 5 * np.sqrt(2 / count)  # Five standard errors of a variance.
    assert_allclose(white.T @ white.conj() / count, np.eye(white.shape[1]), atol=limit)
    assert_allclose(white.mean(axis=0), 0, atol=limit)


def plain(lengthscale=1.0, **options):
    return jc.GaussianProcess(jc.kernels.Exponential(lengthscale=lengthscale), NEW, **options)


def test_replicates_with_gaps_of_their_own_equal_each_alone():
    gp, y = plain(noise=0.1, trend="constant"), np.array([[1, np.nan, 2], [np.nan, -1, 3]])

    def results(y):
        c = gp.condition(y)
        return *c.predict(NEW), *c.leave_one_out(), c.coefficients, c.coefficient_stderr

    for together, *alone in zip(results(y), results(y[0]), results(y[1]), strict=True):
        assert_allclose(together, alone, rtol=1e-13)
    draws = gp.condition(y).sample(jax.random.key(0), NEW, 4000)
    assert_allclose(np.mean(draws, axis=0), results(y)[0], atol=0.1)
    assert abs(np.corrcoef(np.asarray(draws)[:, :, 2].T)[0, 1]) < 0.08


def test_a_bound_method_can_be_compiled():
    conditioned = plain(trend="constant").condition([1.0, -2.0, 0.5])
    assert_allclose(jax.jit(conditioned.predict)(NEW + 1), conditioned.predict(NEW + 1))


def test_without_noise_means_and_draws_pass_through_the_data():
    conditioned = plain(trend="constant").condition([1.0, -2.0, 0.5])
    assert_allclose(conditioned.predict(NEW), [[1.0, -2.0, 0.5], [0, 0, 0]], atol=1e-14)
    assert_allclose(conditioned.sample(jax.random.key(0), NEW), [1.0, -2.0, 0.5], atol=1e-6)


def test_a_value_that_alone_determines_a_coefficient_cannot_be_left_out():
    conditioned = plain(trend=[[1, 0], [1, 0], [1, 1]]).condition([1.0, -2.0, 0.5])
    mean, variance = conditioned.leave_one_out()
    assert_allclose(mean, [-2.0, 1.0, np.nan])
    assert np.isnan(variance).tolist() == [False, False, True]


def test_blocks_are_differentiable_and_lower_for_accelerators():
    def variance(lengthscale):
        return plain(lengthscale, noise=0.1).condition(NEW).predict(1.0, block=2.0)[1]

    both = jax.jit(jax.value_and_grad(variance))
    with jax.debug_nans():
        difference = (both(1 + 1e-5)[0] - both(1 - 1e-5)[0]) / 2e-5
        assert_allclose(both(1.0)[1], difference, rtol=1e-7)
    jax.export.export(both, platforms=["cuda", "tpu"])(1.0)


def test_blocks_at_map_coordinates_in_float32(float32):
    def at(offset):
        gp = jc.GaussianProcess(jc.kernels.Exponential(), NEW + offset, 0.1, trend="linear")
        return gp.condition(NEW**2).predict(np.array([1.0, 3.0]) + offset, block=0.5)

    assert at(1.7e9)[0].dtype == np.float32
    assert_allclose(at(1.7e9), at(0.0), rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"block": -1.0}, "negative"),
        ({"block": [1.0, 2.0]}, r"\(K, 1\)"),
        ({"block": np.ones((2, 4, 1))}, r"\(3, K, 1\)"),
        ({"block": 1.0, "include_noise": True}, "averages out"),
        ({"block": 1.0, "block_weights": [1, 1]}, r"\(4,\)"),
        ({"block": 1.0, "block_weights": [0, 0, 0, 0]}, "positive sum"),
        ({"block_weights": [1]}, "both or neither"),
        ({"mesh": 2}, "Mesh"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        plain().condition(NEW).predict(NEW, **options)


def test_a_mesh_changes_nothing():
    script = """
import jax, numpy as np, jaxcov as jc
rng = np.random.default_rng(0)
gp = jc.GaussianProcess(jc.kernels.Exponential(), rng.random((9, 2)), 0.1, trend="linear")
conditioned, new = gp.condition(rng.random(9)), rng.random((7, 2))
mesh = jax.make_mesh((2, 2), ("rows", "columns"))
for block in (None, 0.1):
    shared = conditioned.predict(new, block=block, mesh=mesh)
    assert len(shared[0].sharding.device_set) == 4
    np.testing.assert_allclose(shared, conditioned.predict(new, block=block), rtol=1e-12)
"""
    devices = {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "1"}
    run = functools.partial(subprocess.run, capture_output=True, text=True, timeout=300)
    result = run([sys.executable, "-c", script], env=os.environ | devices)
    assert result.returncode == 0, result.stderr
