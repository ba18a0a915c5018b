import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcov.numerics.elementary import fast_log
from jaxcov.numerics.table import evaluator, tabulate

U = np.concatenate([np.linspace(-700, 700, 1401), np.linspace(-9, 9, 1153)])


def logistic(parameters, u):
    slope, shift = parameters
    return jax.nn.sigmoid(slope * (u - shift))


@jax.jit
def tabulated(parameters, u):
    return tabulate(logistic, parameters, u.dtype)(u)


@given(st.floats(0.05, 1.0), st.floats(-1.0, 1.0))
def test_a_table_reproduces_its_function_over_the_whole_range(slope, shift):
    expected = 1 / (1 + np.exp(-slope * (U - shift)))
    np.testing.assert_allclose(tabulated((slope, shift), U), expected, rtol=0, atol=1e-13)


def test_float32_tables_stay_float32():
    u = np.linspace(-80, 80, 999, dtype=np.float32)
    values = tabulated((0.7, 0.3), u)
    assert values.dtype == np.float32
    np.testing.assert_allclose(values, logistic((0.7, 0.3), u), rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "derivative",
    [
        jax.grad,
        jax.hessian,
        lambda f: jax.jacrev(jax.grad(f)),
        # The inner derivative moves only u, the outer one only a parameter.
        lambda f: jax.grad(lambda p: jax.grad(lambda s: f((p[0], p[1], s)))(p[2] * 1.0)),
    ],
)
def test_every_mode_of_differentiation_matches_the_function(derivative):
    u = np.linspace(-6, 6, 50)

    def summed(function):
        return lambda p: jnp.sum(np.cos(u) * function((p[0], p[1]), p[2] * u))

    point = jnp.array([0.7, 0.3, 1.1])
    got, expected = (jax.jit(derivative(summed(f)))(point) for f in (tabulated, logistic))
    np.testing.assert_allclose(got, expected, rtol=1e-8, atol=1e-8)


def test_second_derivatives_survive_a_scan():
    # JAX drops custom rules from the parts of a scan that the inner derivative does not move.
    def mixed(function):
        def summed(slope, scale):
            def step(total, x):
                return total + scale * function(slope, x * slope).sum(), None

            return jax.lax.scan(step, 0.0, np.linspace(0.5, 2, 6).reshape(3, 2))[0]

        return float(jax.jit(jax.jacfwd(jax.grad(summed, 1)))(0.7, 1.1))

    def ours(slope, x):
        return jax.checkpoint(lambda table, u: table(u))(
            tabulate(logistic, (slope, 0.0), float), fast_log(x)
        )

    assert mixed(ours) == pytest.approx(
        mixed(lambda s, x: logistic((s, 0.0), jnp.log(x))), rel=1e-10
    )


def test_gradients_of_a_batch_of_tables():
    def gradient(function):
        each = jax.vmap(lambda slope: function((slope, 0.3), U[-50:] - 8).sum())
        return jax.jit(jax.grad(jax.jit(lambda slopes: each(slopes).sum())))(np.array([0.4, 0.9]))

    np.testing.assert_allclose(gradient(tabulated), gradient(logistic), rtol=1e-10)


def test_gradients_gather_and_never_scatter():
    gradient = jax.grad(lambda slope: tabulated((slope, 0.0), U).sum())
    assert "scatter" not in jax.jit(gradient).lower(0.7).as_text()


@pytest.mark.parametrize("size", [1, 10**6])
def test_beyond_its_limits_the_last_value_holds_and_nan_stays_nan(size):
    look_up = evaluator(lambda _, u: u, (), size, float, (-4, 8))
    values = look_up(jnp.array([-np.inf, -5, 1, 9, np.nan]))
    np.testing.assert_allclose(values, [-4, -4, 1, 8, np.nan], rtol=2e-5)


def test_a_panel_that_misses_the_tolerance_is_nan():
    table = tabulate(lambda _, u: jnp.abs(u - 1), (), float, (-4, 4), tolerance=1e-8)
    np.testing.assert_allclose(table(jnp.array([0.5, 3.0])), [np.nan, 2.0])


def test_fast_log_is_the_logarithm():
    x = np.concatenate([np.geomspace(1e-307, 1e308, 5000), np.linspace(0.5, 2, 5001)])
    np.testing.assert_allclose(jax.jit(fast_log)(x), np.log(x), rtol=1e-15)
