"""Scores against their definitions."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import norm

from jaxcov.empirical import scores


@given(y=st.floats(-8, 8), sd=st.floats(0.2, 5), level=st.floats(0.1, 0.99))
def test_one_value_against_the_definitions(y, sd, level):
    below = quad(lambda x: norm.cdf(x, 1, sd) ** 2, -60, y, epsabs=1e-12)[0]
    above = quad(lambda x: norm.sf(x, 1, sd) ** 2, y, 60, epsabs=1e-12)[0]
    low, high = norm.interval(level, 1, sd)
    interval = high - low + 2 / (1 - level) * (max(low - y, 0) + max(y - high, 0))
    expected = abs(y - 1), abs(y - 1), below + above, interval, low <= y <= high
    assert_allclose(scores(y, 1.0, sd**2, level), expected, rtol=1e-8, atol=1e-12)


def test_gaps_are_left_out_and_certainty_scores_the_error():
    found = scores([3, np.nan, 0], [0, np.nan, 0], [0, np.nan, 0], level=0.5)
    assert_allclose(found, [1.5, 4.5**0.5, 1.5, 6, 0.5])


def test_the_gradient_of_the_crps_in_float32(float32):
    y = np.array([1.0, np.nan])
    slope = jax.jit(jax.grad(lambda mean: scores(y, mean, 4.0).crps))(0.0)
    assert slope.dtype == np.float32
    assert_allclose(slope, 1 - 2 * norm.cdf(0.5), rtol=1e-6)


def test_a_traced_negative_variance_gives_nan():
    assert np.isnan(jax.jit(scores)(1.0, 0.0, -1.0)[2:]).all()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([1, 2], [[1], [2]], 1), r"\(2, 1\)"),
        (([1, 2], [1, np.nan], 1), r"mean\[1\]"),
        (([1, 2], 0, [1, -1]), r"variance\[1\]"),
        (([np.nan], 0, 1), "no observed"),
        ((1, 0, 1, 95), "level"),
        ((1j, 0, 1), "real"),
    ],
)
def test_bad_input_is_named(arguments, words):
    with pytest.raises((ValueError, TypeError), match=words):
        scores(*arguments)
