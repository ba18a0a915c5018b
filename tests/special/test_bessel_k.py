from pathlib import Path

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxcov.special import kv, kve, log_kv

TABLE = Path(__file__).parents[1] / "reference" / "bessel_k.csv"
MANY = 2**15  # Enough arguments for the paths reserved for large inputs.


@jax.jit
@jax.vmap
def derivatives(nu, x):
    def gradient(point):
        value, slope = jax.value_and_grad(lambda point: log_kv(*point))(point)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(jnp.stack([nu, x]))
    return value, slope, hessian


@pytest.fixture(scope="module")
def table():
    return np.loadtxt(TABLE, delimiter=",", skiprows=1).T


def assert_within(found, expected, tolerance):
    assert np.max(np.abs(found - expected) / tolerance) <= 1


@pytest.mark.parametrize("sign", [1, -1])
def test_table_of_values_and_derivatives(table, sign):
    nu, x, value, d_nu, d_x, d2_nu = table
    with jax.debug_nans(True):
        found, slope, hessian = map(np.asarray, derivatives(sign * nu, x))
    assert_within(found, value, 2e-14 * (1 + abs(value) + abs(nu * d_nu) + abs(x * d_x)))
    assert_within(slope[:, 0], sign * d_nu, 1e-10 * abs(d_nu) + 1e-12)
    assert_within(slope[:, 1], d_x, 1e-11 * abs(d_x))
    assert_within(hessian[:, 0, 0], d2_nu, 1e-7 * abs(d2_nu) + 1e-10)
    # Bessel's equation gives the second derivative in x.
    assert_within(
        hessian[:, 1, 1], 1 + (nu / x) ** 2 - d_x / x - d_x**2, 1e-11 * (d_x**2 - d_x / x)
    )
    assert_within(hessian[:, 0, 1], hessian[:, 1, 0], 1e-10 * (1 + 1 / x))


def test_many_orders(table):
    nu, x, value, d_nu, d_x, _ = (np.resize(column, MANY) for column in table)
    scale = 1 + abs(value) + abs(nu * d_nu) + abs(x * d_x)
    assert_within(jax.jit(log_kv)(nu, x), value, 2e-14 * scale)


def test_one_order_with_many_arguments(table):
    program = jax.jit(jax.value_and_grad(lambda nu, x: log_kv(nu, jnp.full(4096, x))[0], (0, 1)))
    nu, x, value, d_nu, d_x, _ = table[:, :300]
    found = np.array([jax.tree.leaves(program(*row)) for row in zip(nu, x, strict=True)]).T
    assert_within(found[0], value, 1e-13 * (1 + abs(value) + abs(nu * d_nu) + abs(x * d_x)))
    assert_within(found[1], d_nu, 1e-10 * abs(d_nu) + 1e-12)
    assert_within(found[2], d_x, 1e-10 * abs(d_x))


@pytest.mark.parametrize("size", [1, 4096])
def test_ends_of_the_float_range(size):
    program = jax.jit(lambda nu, x: log_kv(nu, jnp.full(size, x))[0])
    for nu in (0.0, 0.3, 0.5, 1.0, 7.5, 1e3):
        for x in (3e-308, 1e-100, 1e-12, 1e9, 1e300):
            assert_allclose(program(nu, x), float(mp.log(mp.besselk(nu, x))), rtol=1e-13)


def test_edge_values_follow_scipy():
    nu = np.array([1.5, 0.0, -2.0, 1.0, np.nan, 1.0, np.inf, 1.0, 200.0, 1.0])
    x = np.array([0.0, 0.0, 0.0, -1.0, 1.0, np.nan, 1.0, np.inf, 1.0, 800.0])
    assert_array_equal(jax.jit(kv)(nu, x), scipy.special.kv(nu, x))


def test_scaled_function_at_large_arguments():
    x = np.array([1.0, 1e3, 2e9, 1e200, np.inf])
    assert_allclose(jax.jit(kve)(0.5, x), np.sqrt(np.pi / (2 * x)), rtol=1e-13)


def test_broadcasting_and_integer_input():
    nu, x = np.arange(3)[:, None], np.arange(1, 5)
    assert_allclose(jax.jit(kv)(nu, x), scipy.special.kv(nu, x), rtol=2e-14)
    assert jax.eval_shape(kv, np.ones((1, 1)), np.ones(5000)).shape == (1, 5000)
    assert jax.eval_shape(kv, 1.0, np.ones(0)).shape == (0,)


def test_bad_arguments_are_refused():
    with pytest.raises(TypeError, match="x must be real"):
        kv(1.0, 1j)
    with pytest.raises(ValueError, match="do not broadcast"):
        kv(np.ones(2), np.ones(3))


@pytest.mark.parametrize("nu", [np.float32(1.3), np.linspace(0, 30, 5000, dtype=np.float32)])
def test_float32(nu):
    x = np.geomspace(1e-6, 1e4, 5000, dtype=np.float32)
    found = jax.jit(log_kv)(nu, x)
    assert found.dtype == np.float32
    expected = np.log(scipy.special.kve(nu.astype(float), x.astype(float))) - x
    assert_allclose(found, expected, rtol=1e-5, atol=2e-5)


neighbours = jax.jit(lambda nu, x: log_kv(nu + jnp.arange(-1.0, 2), x))


@given(st.floats(0, 900), st.floats(-25, 6))
def test_recurrence_in_the_order(nu, log_x):
    x = np.exp(log_x)
    below, middle, above = np.asarray(neighbours(nu, x))
    total = np.exp(below - above) + 2 * nu / x * np.exp(middle - above)
    assert abs(total - 1) < 1e-14 * (10 + abs(above) + nu + x)
