"""Inputs on which other Gaussian-process libraries have given wrong answers."""

import jax
import numpy as np
import pytest

import jaxcov as jc
from jaxcov.kernels import Exponential, Matern, OnSphere

X, Y, LOG_LIKELIHOOD = np.array([0.0, 1, 2]), np.array([1, -1, 0.5]), -4.937478223173


def process(X=X, noise=0.1, **options):
    return jc.GaussianProcess(Matern(nu=1.5), X, noise=noise, **options)


def test_the_base_case_under_debug_nans():
    with jax.debug_nans(True):
        assert process().log_prob(Y) == pytest.approx(LOG_LIKELIHOOD, abs=1e-11)
        gradient = jax.grad(lambda gp: gp.log_prob(Y))(process())
        assert np.isfinite(gradient.kernel.nu)
        assert np.isfinite(process().sample(jax.random.key(0))).all()
        assert np.isfinite(process().condition(Y).predict(X)).all()


def test_large_offsets_in_float32(float32):
    gp = process(X + 1.7e9 + 0.25)
    assert gp.log_prob(Y).dtype == np.float32
    assert gp.log_prob(Y) == pytest.approx(LOG_LIKELIHOOD, rel=1e-5)
    new = np.array([1.7e9 + 0.75])
    assert gp.condition(Y).predict(new)[0] == pytest.approx(-0.049304310020, abs=1e-5)
    traced = jax.jit(lambda gp: gp.condition(Y).predict(new)[0])(gp)
    assert traced == pytest.approx(-0.049304310020, abs=1e-5)
    np.testing.assert_allclose(gp.kernel(X + 1.7e9), gp.kernel(X), atol=1e-6)


def test_float32_input_stays_float32_when_float64_is_on():
    gp = process(X.astype(np.float32))
    assert gp.log_prob(Y.astype(np.float32)).dtype == np.float32
    assert gp.sample(jax.random.key(0)).dtype == np.float32
    assert gp.condition(Y.astype(np.float32)).predict(X)[1].dtype == np.float32


def test_integer_input():
    assert process([0, 1, 2]).log_prob([1, -1, 2]) == process().log_prob([1.0, -1.0, 2.0])


def test_a_column_of_data_does_not_broadcast():
    with pytest.raises(ValueError, match=r"\(3, 1\).*\(3,\)"):
        process().log_prob(Y[:, None])


def test_repeated_sites():
    assert process([0, 0, 1]).log_prob([1, 2, 0]) == pytest.approx(-5.754262773621, abs=1e-11)
    with pytest.raises(ValueError, match=r"repeated.*rows 0 and 1"):
        process([0, 0, 1], noise=None)


def test_a_singular_matrix_gives_finite_draws_and_no_false_convergence():
    sites = np.linspace(0, 10, 1000)
    gp = jc.GaussianProcess(Matern(nu=50.0), sites)
    draw = gp.sample(jax.random.key(0))
    assert np.isfinite(draw).all()
    assert gp.log_prob(draw) == -np.inf
    with pytest.raises(ValueError, match="singular"):
        gp.condition(draw)
    fewer = jc.GaussianProcess(gp.kernel, sites[:200])
    assert not jc.fit(fewer, draw[:200], fixed="nu").converged


def test_which_variance():
    conditioned = process().condition(Y)
    np.testing.assert_allclose(
        conditioned.predict(0.0), [0.828014426572, 0.088657710330], atol=1e-11
    )
    assert conditioned.predict(0.0, include_noise=True)[1] == pytest.approx(
        0.188657710330, abs=1e-11
    )


def test_constant_data():
    gp = process(trend="constant")
    np.testing.assert_allclose(gp.condition([2, 2, 2]).predict([0.5, 7])[0], 2)
    fit = jc.fit(gp, [2, 2, 2])
    assert not fit.converged
    assert "degenerate" in fit.message


def test_a_missing_value_concrete_traced_and_on_a_grid():
    y = np.array([1, np.nan, 0.5])
    for value in (
        process().log_prob(y),
        jax.jit(process().log_prob)(y),
        process(jc.Grid(3)).log_prob(y),
    ):
        assert value == pytest.approx(-2.443866609347, abs=1e-11)


def test_replicates_with_gaps_of_their_own():
    ys = np.array([[1, np.nan, 0.5], Y])
    for log_prob in (process().log_prob, jax.jit(process().log_prob)):
        np.testing.assert_allclose(log_prob(ys), [-2.443866609347, LOG_LIKELIHOOD], atol=1e-11)


def test_order_of_sites():
    order = [2, 0, 1]
    assert process(X[order]).log_prob(Y[order]) == pytest.approx(LOG_LIKELIHOOD, abs=1e-11)


def test_the_date_line():
    covariance = OnSphere(Exponential(lengthscale=100.0))([[179.5, 0], [-179.5, 0]])[0, 1]
    assert -100 * np.log(covariance) == pytest.approx(111.1935153, abs=1e-7)


def test_prediction_at_a_million_sites_takes_linear_memory():
    predict = jax.jit(lambda conditioned, new: conditioned.predict(new))
    conditioned, new = process().condition(Y), np.full(10**6, 0.5)
    compiled = predict.lower(conditioned, new).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 50 * new.nbytes
    mean, variance = compiled(conditioned, new)
    np.testing.assert_allclose(mean, -0.049304310020, atol=1e-11)
    np.testing.assert_allclose(variance, 0.219927908214, atol=1e-11)


def test_invalid_traced_values_give_minus_infinity():
    @jax.jit
    def log_prob(variance, lengthscale, nu, noise):
        kernel = Matern(variance=variance, lengthscale=lengthscale, nu=nu)
        return jc.GaussianProcess(kernel, X, noise=noise).log_prob(Y)

    valid = [1.0, 1.0, 1.5, 0.1]
    assert log_prob(*valid) == pytest.approx(LOG_LIKELIHOOD)
    for index, bad in [
        (0, -0.01),
        (1, -1.0),
        (1, np.inf),
        (2, 0.04),
        (2, 1001.0),
        (2, np.nan),
        (3, -0.01),
    ]:
        assert log_prob(*valid[:index], bad, *valid[index + 1 :]) == -np.inf


def test_bessel_k_in_every_mode_and_at_the_edges():
    def in_order(nu):
        return jc.special.log_kv(nu, 1.0)

    slopes = jax.jit(lambda nu: (jax.grad(in_order)(nu), jax.jvp(in_order, (nu,), (1.0,))[1]))(0.5)
    np.testing.assert_allclose(slopes, 0.3613286168882, rtol=1e-12)
    assert jax.jit(jax.hessian(in_order))(0.5) == pytest.approx(0.7061585584523, rel=1e-11)
    assert jc.special.kv(1.5, 0) == np.inf
    np.testing.assert_allclose(jc.special.kve(0.5, 2e9), 2.802495608199e-5, rtol=1e-12)
    np.testing.assert_allclose(jc.special.log_kv(200, 1), 995.8687024799, rtol=1e-12)


def test_large_order_cancellation_and_recurrences():
    np.testing.assert_allclose(Matern(nu=200).covariance(1), 0.6053932407903, rtol=1e-12)
    far = jc.kernels.FractionalGaussianNoise(hurst=0.75).covariance(1e8)
    np.testing.assert_allclose(far, 3.75e-5, rtol=1e-12)
    expected = [0.05581232766925, 4.999999375e-4]
    np.testing.assert_allclose(jc.special.jv([0, 1], [50, 1e-3]), expected, rtol=1e-12)


def test_more_neighbours_than_data_and_irregular_sites():
    vecchia = process(solver=jc.solvers.Vecchia(X, neighbors=30))
    assert vecchia.log_prob(Y) == pytest.approx(LOG_LIKELIHOOD, abs=1e-11)
    with pytest.raises(ValueError, match="irregular"):
        process([0, 1, 3], solver=jc.solvers.Whittle())
