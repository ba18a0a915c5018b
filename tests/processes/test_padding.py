"""Eager calls hide their sizes from the compiler, and their padding from the user."""

import contextlib

import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import gamma, kv
from scipy.stats import multivariate_normal

import jaxcov as jc
from jaxcov import kernels
from jaxcov.kernels.multivariate import Coregionalized
from jaxcov.numerics.xla.buckets import bucket
from jaxcov.processes.padding import padded_size
from jaxcov.processes.process import spec_of

RNG = np.random.default_rng(0)
POINTS, VALUES = RNG.uniform(0, 10, (100, 2)), RNG.normal(size=100)
SMOOTH = np.sin(POINTS[:, 0]) + np.sin(np.arange(100) / 5) + 0.3 * VALUES


@contextlib.contextmanager
def compilations():
    names = []

    def record(event, seconds, fun_name=None, **_):
        if "backend_compile" in event:
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(record)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(record)


def matern(left, right, nu=1.3):
    x = np.sqrt(2 * nu) * np.linalg.norm(left[:, None] - right, axis=-1) / 2
    safe = np.where(x > 0, x, 1)
    return np.where(x > 0, 2 ** (1 - nu) / gamma(nu) * safe**nu * kv(nu, safe), 1)


@given(st.integers(25, 56), st.integers(1, 56), st.booleans())
def test_results_are_those_of_the_unpadded_matrices(size, count, on_grid):
    X = jc.Grid(size, 0.7, size) if on_grid else POINTS[:size]
    points = X.points if on_grid else X
    y, new = VALUES[:size], POINTS[-count:, : points.shape[1]] + points[0]
    gp = jc.GaussianProcess(kernels.Matern(nu=1.3, lengthscale=2.0), X, noise=0.1)
    matrix, cross = matern(points, points) + 0.1 * np.eye(size), matern(points, new)
    inverse, conditioned = np.linalg.inv(matrix), gp.condition(y)
    explained = cross.T @ inverse @ cross
    pairs = [
        (gp.log_prob(y), multivariate_normal(cov=matrix).logpdf(y)),
        (gp.kernel(points, new), cross),
        (conditioned.predict(new), (cross.T @ inverse @ y, 1 - np.diag(explained))),
        (conditioned.predict(new, full_cov=True)[1], matern(new, new) - explained),
        (conditioned.leave_one_out(), (y - inverse @ y / np.diag(inverse), 1 / np.diag(inverse))),
    ]
    for got, expected in pairs:
        assert np.shape(got) == np.shape(expected)
        np.testing.assert_allclose(got, expected, rtol=1e-10, atol=1e-10)


class Slope(eqx.Module):
    slope: float

    def __call__(self, x):
        return self.slope * x[0]


def scattered(size):
    errors = 0.01 * (1 + POINTS[:size, 1])
    options = {"trend": "constant", "known_noise": errors, "mean": Slope(0.0)}
    return jc.GaussianProcess(kernels.Exponential(), POINTS[:size], 0.1, **options)


def on_a_grid(size):
    return jc.GaussianProcess(kernels.Exponential(), jc.Grid(size, size / 7, size), 0.1)


@pytest.mark.parametrize("process", [scattered, on_a_grid])
def test_a_new_size_compiles_nothing(process):
    def job(size):
        gp, y = process(size), SMOOTH[:size]
        new = POINTS[: size - 20, : 1 if isinstance(gp.X, jc.Grid) else 2]
        fit = jc.fit(gp, y, starts="given")
        assert fit.y.shape == fit.model.event_shape == (size,)
        assert fit.model.solver == gp.solver
        assert fit.predict(new)[1].shape == gp.kernel.diag(new).shape == (len(new),)
        assert fit.conditioned.leave_one_out()[0].shape == (size,)
        assert gp.kernel(new).shape == (len(new),) * 2
        assert np.isfinite(gp.log_prob(y))
        assert "Converged" in str(fit)

    job(40)
    with compilations() as names:
        for size in (33, 47, 56):  # The last needs no padding.
            job(size)
    assert names == []


def test_a_latent_process_at_a_new_size_compiles_nothing():
    def job(size):
        X, trials = POINTS[np.arange(size) // 2], 3 + np.arange(size) % 2
        gp = jc.LatentProcess(kernels.Exponential(), X, jc.likelihoods.Binomial(trials))
        fit = jc.fit(gp, np.clip(np.round(SMOOTH[:size] + 1), 0, 3), starts="given")
        risk, _ = fit.predict(X[20:], response=True, trials=trials[20:])
        assert risk.shape == (size - 20,)
        assert fit.conditioned.leave_one_out()[0].shape == (size,)

    job(40)
    with compilations() as names:
        job(45)
    assert names == []


def test_vecchia_shares_programs_between_folds():
    X, y = RNG.uniform(0, 10, (660, 2)), RNG.normal(size=660)

    def job(size):
        solver = jc.solvers.Vecchia(X[:size], 7)
        gp = jc.GaussianProcess(kernels.Exponential(), X[:size], 0.1, solver=solver)
        assert np.isfinite(gp.log_prob(y[:size]))
        assert gp.condition(y[:size]).predict(X[size:])[0].shape == (660 - size,)

    job(606)
    with compilations() as names:
        for size in (605, 607, 610):
            job(size)
    assert names == []


def test_vecchia_gives_what_it_does_without_padding(monkeypatch):
    X, y = RNG.uniform(0, 10, (2200, 2)), RNG.normal(size=2200)
    kernel, y[5] = kernels.Exponential() + kernels.Exponential(lengthscale=0.1), np.nan
    gp = jc.GaussianProcess(kernel, X, 0.1, trend="linear", solver=jc.solvers.Vecchia(X, 7))

    def results():
        conditioned, new = gp.condition(y), POINTS[:5] / 50
        ways = {"full_cov": True}, {"block": 0.5}, {"term": 0}
        predictions = [conditioned.predict(new, **way) for way in ways]
        return jax.tree.leaves([gp.log_prob(y), predictions, conditioned.leave_one_out()])

    with_padding = results()
    monkeypatch.setattr(jc.solvers.Vecchia, "padded", jc.solvers.Solver.padded)
    for got, expected in zip(with_padding, results(), strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-9, atol=1e-11)


def test_a_posterior_at_a_new_size_compiles_nothing():
    def job(size):
        gp = jc.GaussianProcess(kernels.Exponential(), POINTS[:size], 0.1)
        priors = jc.default_priors(gp, SMOOTH[:size], fixed=["variance", "noise"])
        key = jax.random.key(0)
        post = jc.sample_posterior(key, gp, SMOOTH[:size], priors, method="importance")
        assert post.y.shape == post.leave_one_out(3)[0].shape == (size,)

    job(40)
    with compilations() as names:
        job(45)
    assert names == []


def test_a_table_is_compiled_once_for_all_programs():
    jc.GaussianProcess(kernels.Matern(), POINTS[:30], 0.1).log_prob(VALUES[:30])
    with compilations() as names:
        jc.GaussianProcess(kernels.Matern(), POINTS[:75], 0.1).log_prob(VALUES[:75])
    assert names
    assert not [name for name in names if "table" in name]


@pytest.mark.parametrize(
    ("kernel", "X", "options"),
    [
        (
            kernels.FractionalBrownian(),
            POINTS[:30] + 50,
            {"trend": np.c_[np.ones(30), VALUES[:30]]},
        ),
        (Coregionalized(kernels.Exponential(), [[1.0, 0.5], [0.5, 2.0]]), POINTS[:15], {}),
        (kernels.OscillatoryMatern(spin=0.5), jc.Grid(30), {"trend": "linear"}),
    ],
)
def test_eager_and_traced_calls_agree(kernel, X, options):
    gp, key = jc.GaussianProcess(kernel, X, noise=0.1, **options), jax.random.key(0)
    y = VALUES[:60].reshape(2, *gp.event_shape) * (1 + 1j if gp.complex_valued else 1)
    new = np.reshape(gp.X.points if isinstance(X, jc.Grid) else X, (len(y[0]), -1))[:3] + 0.3
    trend = {"trend": np.ones((3, 2))} if isinstance(options.get("trend"), np.ndarray) else {}

    def results(y):
        conditioned = gp.condition(y)
        blocks, draws = conditioned.predict(new, block=0.5, **trend), conditioned.sample
        return gp.log_prob(y), blocks, draws(key, new, **trend), conditioned.coefficients

    for eager, traced in zip(
        *map(jax.tree.leaves, (results(y), jax.jit(lambda: results(y))())), strict=True
    ):
        np.testing.assert_allclose(eager, traced, rtol=1e-9, atol=1e-11)


def test_few_sizes_waste_little():
    def size(count):
        gp = jc.GaussianProcess(kernels.Exponential(), np.arange(count), solver=jc.solvers.Dense())
        return padded_size(spec_of(gp))

    assert len({size(count) for count in range(100, 600, 7)}) <= 11
    assert all(1 <= size(count) / count < 1.05 for count in range(1500, 9000, 371))


@given(st.integers(1, 10**7), st.floats(0.01, 1e5))
def test_a_bucket_holds_its_count_and_is_its_own_bucket(count, step):
    size = bucket(count, step)
    assert count <= size < count + max(step, 1)
    assert bucket(size, step) == size
