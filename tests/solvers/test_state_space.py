"""The state-space solver against NumPy on the whole matrix, and its limits."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxcov as jc
from jaxcov import kernels as K
from jaxcov.numerics.xla.platform import targeting
from jaxcov.solvers import Dense, StateSpace, Toeplitz

RNG, SIZE, KEY = np.random.default_rng(0), 150, jax.random.key(0)
# Unsorted times, with a run of ties that is longer than the slack at the end of the first block.
TIMES = RNG.permutation(np.sort(RNG.uniform(0, 30, SIZE))[np.r_[:57, [57] * 10, 67:SIZE]])
NEW = np.array([31.0, -2.0, 12.3, 12.3, TIMES[0]])
ERRORS = RNG.uniform(0, 0.1, SIZE)
VALUES = np.sin(TIMES) + RNG.normal(size=(2, SIZE))
VALUES[:, [3, 70]] = np.nan


def matern(h, nu):
    x = np.sqrt(2 * nu) * np.maximum(abs(h), 1e-300 ** min(1 / (2 * nu), 1))
    return 2 ** (1 - nu) / scipy.special.gamma(nu) * x**nu * scipy.special.kv(nu, x)


# Each kernel, with the formulas of its first term and of the rest.
CASES = {
    "markov": (
        K.Matern32() * K.Cosine(period=3.0) + 2 * K.Matern52() + K.White() + K.Constant(),
        lambda h: matern(h, 1.5) * np.cos(2 * np.pi * h / 3),
        lambda h: 2 * matern(h, 2.5) + (h == 0) + 1,
    ),
    "complex": (
        K.FrequencyShifted(K.Exponential(), 1.3) + K.Exponential(),
        lambda h: np.exp(1.3j * h - abs(h)),
        lambda h: np.exp(-abs(h)),
    ),
    "approximated": (
        K.FrequencyShifted(K.GeneralizedCauchy(), -2.0) + K.Periodic(lengthscale=np.pi),
        lambda h: np.exp(-2j * h) / (1 + abs(h)) ** 2,
        lambda h: np.exp(-2 * np.sin(h) ** 2),
    ),
}


def process(kernel, times=TIMES, noise=0.1, **options):
    return jc.GaussianProcess(kernel, times, noise, solver=StateSpace(), **options)


def log_density(matrix, y):
    factor = np.linalg.cholesky(matrix)
    white = np.linalg.solve(factor, y)
    return -np.log(np.diag(factor)).sum() - (white @ white + len(y) * np.log(2 * np.pi)) / 2


@functools.cache
def conditioned(case):
    kernel, *parts = CASES[case]
    y = VALUES + 1j * VALUES[::-1] if kernel.complex_valued else VALUES
    seen = ~np.isnan(y[0])
    matrix = sum(part(TIMES[:, None] - TIMES) for part in parts) + np.diag(0.1 + ERRORS)
    precision = np.linalg.inv(matrix[np.ix_(seen, seen)])

    def moments(parts):
        cross, prior = (sum(f(NEW[:, None] - x) for f in parts) for x in (TIMES[seen], NEW))
        return y[:, seen] @ (cross @ precision).T, prior - cross @ precision @ cross.conj().T

    left_out = y[:, seen] - y[:, seen] @ precision.T / np.diag(precision)
    result = process(kernel, known_noise=ERRORS).condition(y)
    return result, {None: moments(parts), 0: moments(parts[:1])}, left_out


@pytest.mark.parametrize("case", CASES)
def test_kriging_of_one_term_and_leave_one_out(case):
    result, expected, left_out = conditioned(case)
    mean, variance = result.predict(NEW, term=0)
    assert_allclose(mean, expected[0][0], atol=1e-8)
    assert_allclose(variance[0], np.diag(expected[0][1]).real, atol=1e-8)
    assert_allclose(np.delete(result.leave_one_out()[0], [3, 70], axis=1), left_out, atol=1e-8)


def test_joint_covariances_and_blocks():
    result, expected, _ = conditioned("markov")
    assert_allclose(result.predict(NEW, full_cov=True)[1][0], expected[None][1], atol=1e-10)
    variance = result.predict(0.0, block=NEW[:, None])[1]
    assert_allclose(variance, expected[None][1].mean(), atol=1e-10)


@pytest.mark.parametrize(("case", "term"), [("markov", 0), ("approximated", None)])
def test_conditional_draws_have_the_moments(case, term):
    result, expected, _ = conditioned(case)
    mean, covariance = expected[term]
    errors = np.reshape(
        np.asarray(result.sample(KEY, NEW, 1000, term=term)) - np.asarray(mean), (-1, len(NEW))
    )
    scale = np.sqrt(np.diag(covariance).real)
    misfit = errors.T @ errors.conj() / len(errors) - covariance
    assert np.all(abs(misfit) < 0.13 * np.outer(scale, scale))  # Four standard errors.
    assert_allclose(errors[:, 2], errors[:, 3], atol=1e-12)


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_derivatives_match_the_dense_solver_under_vmap(platform):
    def loss(solver, theta, times):
        kernel = K.DampedOscillator(variance=theta[0], period=theta[1], quality=theta[2])
        kernel = K.FrequencyShifted(kernel, theta[3])
        options = {"known_noise": ERRORS, "mean": theta[5] * times**2, "trend": "constant"}
        gp = jc.GaussianProcess(kernel, times, theta[4], solver=solver, **options)
        return gp.log_prob(VALUES + 1j).sum()

    def slopes(solver):
        one = jax.value_and_grad(functools.partial(loss, solver))
        return jax.jit(jax.vmap(one, (None, 0)))(theta, np.stack([TIMES, np.sort(TIMES)]))

    theta = np.array([1.3, 4.0, 0.5, 0.7, 0.2, 0.01])
    expected = slopes(Dense())
    with targeting(platform):
        jax.tree.map(functools.partial(assert_allclose, rtol=1e-9), slopes(StateSpace()), expected)


def test_a_process_of_constants_compiles():
    gp = process(K.Constant(), np.arange(3.0), 1.0)
    mean = jax.jit(lambda y: gp.condition(y).predict(5.0)[0])(np.array([1.0, 2.0, 5.0]))
    assert_allclose(mean, 8 / 4)


def test_second_derivatives_are_those_of_the_matrix():
    y = np.nan_to_num(VALUES[0])

    def ours(theta):
        gp = process(K.Exponential(lengthscale=theta[0]), noise=theta[1] + ERRORS)
        factorisation = gp.solver.factorise(gp.covariance)
        return gp.log_prob(y) + factorisation.inverse_diagonal() @ factorisation.solve(y)

    def plain(theta):
        matrix = jnp.exp(-abs(TIMES[:, None] - TIMES) / theta[0]) + jnp.diag(theta[1] + ERRORS)
        inverse = jnp.linalg.inv(matrix)
        return (jnp.diag(inverse) - y / 2) @ inverse @ y - jnp.linalg.slogdet(matrix)[1] / 2

    theta = np.array([2.0, 0.3])
    assert_allclose(*(jax.jit(jax.jacrev(jax.grad(f)))(theta) for f in (ours, plain)), rtol=1e-9)


UNIFORM = np.sort(RNG.uniform(0, 400, 400))
SAMPLINGS = [
    UNIFORM,
    UNIFORM + 3000 * (UNIFORM // 50),
    np.repeat(UNIFORM[::80], 80) + 1e-3 * RNG.normal(size=400),
    np.round(UNIFORM / 8) * 8,
    1.7e9 + UNIFORM,
]


@jax.jit
def with_free_smoothness(nu, lengthscale, times, noise, y):
    def log_prob(nu):
        return process(K.Matern(nu=nu, lengthscale=lengthscale), times, noise).log_prob(y)

    return jax.value_and_grad(log_prob)(nu)


@given(st.floats(0.1, 5), st.floats(-2, 5), st.sampled_from(SAMPLINGS))
def test_any_smoothness_on_any_sampling(nu, decades, times):
    lags, index = np.unique(abs(times[:, None] - times) / 10**decades, return_inverse=True)
    low, high = (matern(lags, nu + step)[index] + 0.01 * np.eye(400) for step in (-1e-5, 1e-5))
    y = np.linalg.cholesky(low) @ np.random.default_rng(1).normal(size=400)
    value, slope = with_free_smoothness(nu, 10**decades, times, 0.01, y)
    low, high = log_density(low, y), log_density(high, y)
    assert value == pytest.approx((low + high) / 2, abs=1e-5)
    assert slope == pytest.approx((high - low) / 2e-5, rel=1e-4, abs=1e-3)


def test_too_little_noise_for_the_approximation_is_not_a_number():
    assert with_free_smoothness(4.0, 300.0, UNIFORM, 1e-10, 0 * UNIFORM)[0] == -np.inf


def test_an_oscillation_that_it_cannot_follow_is_refused_with_the_reason():
    class Sinc(K.Radial):
        def correlation(self, r):
            return jnp.sinc(r)

    gp = process(Sinc())
    with pytest.raises(ValueError, match=r"StateSpace solver approximates Sinc.*factor Cosine"):
        gp.log_prob(VALUES[0])
    assert not gp.solver.exact


def test_a_known_half_integer_order_is_exact_without_noise():
    times = np.arange(SIZE) / 10
    gp = process(K.Matern(nu=2.5), times, None)
    matrix = matern(times[:, None] - times, 2.5)
    y = np.linalg.cholesky(matrix) @ np.nan_to_num(VALUES[0])
    assert gp.log_prob(y) == pytest.approx(log_density(matrix, y), abs=1e-6)
    assert gp.solver.for_constants(gp.covariance).exact
    assert not gp.solver.for_constants(gp.covariance, ["kernel.nu"]).exact


def test_float32_keeps_its_digits_where_the_matrix_is_singular_in_it():
    times = np.arange(5000) / 64
    y = np.sin(times / 20) + 1e-3 * RNG.normal(size=5000)
    kernel = K.Matern52(lengthscale=30.0) + K.DampedOscillator(period=100.0, quality=20.0)
    double = process(kernel, times, 1e-6).log_prob(y)
    single = process(kernel, times.astype(np.float32), 1e-6).log_prob(y.astype(np.float32))
    assert single.dtype == np.float32
    assert_allclose(single, double, rtol=1e-5)


def test_it_is_the_default_for_long_markov_series_only():
    def default(kernel, X):
        return type(jc.GaussianProcess(kernel, X, 0.1).solver)

    long = np.arange(1000.0)
    assert default(CASES["markov"][0], long) is default(K.Matern32(), jc.Grid(10**4)) is StateSpace
    assert default(K.Matern32(), TIMES) is default(K.Matern(), long) is Dense
    assert default(K.Matern32(), jc.Grid(1000)) is Toeplitz


@pytest.mark.parametrize("is_sorted", [True, False])
def test_as_the_default_it_draws_what_the_dense_solver_did(is_sorted):
    times = RNG.uniform(0, 100, 700)
    times = np.sort(times) if is_sorted else times
    gp = jc.GaussianProcess(K.Exponential(), times, 0.1)
    assert isinstance(gp.solver, StateSpace)
    factor = np.linalg.cholesky(np.exp(-abs(times[:, None] - times)) + 0.1 * np.eye(700))
    y = gp.sample(KEY)
    assert_allclose(y, factor @ jax.random.normal(jax.random.split(KEY)[0], (700,)), atol=1e-10)
    dense = jc.GaussianProcess(K.Exponential(), times, 0.1, solver=Dense())
    assert_allclose(*(p.condition(y).sample(KEY, NEW[:3]) for p in (gp, dense)), atol=1e-10)


def test_off_the_cpu_a_step_takes_a_block():
    def log_prob(kernel, times):
        return process(kernel, times).log_prob(times)

    times = jax.ShapeDtypeStruct((50_000,), float)
    exported = jax.export.export(jax.jit(jax.grad(log_prob)), platforms=["cuda"])
    text = exported(K.Matern32(), times).mlir_module()
    assert "tensor<99x512xf64>" in text
    assert "xla_cpu_small_call" not in text


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: process(K.Matern32(), np.ones((3, 2))), "sites on a line"),
        (lambda: process(K.Linear()), "stationary scalar"),
        (lambda: process(K.Matern() * K.Periodic()), "needs 2048"),
        (lambda: StateSpace(states=3), "states"),
        (lambda: StateSpace(tolerance=-1.0), "tolerance"),
    ],
)
def test_what_it_cannot_serve_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
