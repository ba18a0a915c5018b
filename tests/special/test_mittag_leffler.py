from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

from jaxcov.special import mittag_leffler

TABLE = Path(__file__).parents[1] / "reference" / "mittag_leffler.csv"
alpha, beta, x, value, *slopes = np.loadtxt(TABLE, delimiter=",", skiprows=1).T
at_zero = scipy.special.rgamma(beta)
# Long enough to go through the table.
MANY = -np.concatenate([[0], np.geomspace(1e-12, 1e30, 999)])


def test_reference_table():
    assert np.all(
        abs(mittag_leffler(alpha, beta, x) - value) <= 1e-10 * abs(value) + 1e-13 * at_zero
    )


@pytest.mark.parametrize("copies", [1, 500])
def test_reference_derivatives(copies):
    def one(alpha, beta, x):
        return mittag_leffler(alpha, beta, x * np.ones(copies))[0]

    with jax.debug_nans():
        got, derivatives = jax.jit(jax.vmap(jax.value_and_grad(one, (0, 1, 2))))(alpha, beta, x)
    assert np.all(abs(got - value) <= 1e-10 * abs(value) + 1e-13 * at_zero)
    for got, want in zip(derivatives, slopes, strict=True):
        assert np.all(abs(got - want) <= 1e-8 * abs(want) + 1e-11 * at_zero)


def test_special_cases_keep_relative_accuracy():
    np.testing.assert_allclose(
        mittag_leffler(1.0, 1.0, MANY), np.exp(MANY), rtol=2e-11, atol=1e-300
    )
    np.testing.assert_allclose(
        mittag_leffler(0.5, 1.0, MANY), scipy.special.erfcx(-MANY), rtol=1e-11
    )
    np.testing.assert_allclose(
        mittag_leffler(1.0, 2.0, MANY), scipy.special.exprel(MANY), rtol=1e-11
    )
    far = MANY < -1e7
    tail = 1 / (2 * np.sqrt(np.pi) * MANY[far] ** 2)
    np.testing.assert_allclose(mittag_leffler(0.5, 0.5, MANY)[far], tail, rtol=1e-9)


def test_values_from_ma():
    got = mittag_leffler([0.5, 0.5, 1], [1, 1, 2.5], [-2, -np.sqrt(2), -2])
    np.testing.assert_allclose(got, [0.2553956763105, 0.3362040024463, 0.3836522809155], rtol=1e-12)


@given(st.floats(0.02, 1), st.floats(0, 50))
def test_recurrence_in_beta(alpha, gap):
    beta = alpha + gap
    residual = mittag_leffler(alpha, beta, MANY) - MANY * mittag_leffler(alpha, alpha + beta, MANY)
    np.testing.assert_allclose(residual, scipy.special.rgamma(beta), rtol=1e-10)


def test_second_derivative_is_the_series_coefficient():
    second = jax.jit(jax.hessian(lambda x: mittag_leffler(0.6, 1.4, x)))(0.0)
    assert second == pytest.approx(2 * scipy.special.rgamma(2.6), rel=1e-11)


def test_float32():
    got = mittag_leffler(0.5, 1.0, MANY.astype(np.float32))
    assert got.dtype == np.float32
    np.testing.assert_allclose(got, scipy.special.erfcx(-MANY), rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "name"),
    [((1.5, 2.0, -1.0), "alpha"), ((0.5, 0.4, -1.0), "beta"), ((0.5, 1.0, 1.0), "x")],
)
def test_out_of_range(arguments, name):
    with pytest.raises(ValueError, match=f"^{name} must"):
        mittag_leffler(*arguments)
    assert np.isnan(jax.jit(mittag_leffler)(*arguments))
