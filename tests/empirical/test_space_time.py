"""The space-time variogram, against a loop over all pairs."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxcov as jc
from jaxcov.empirical import space_time_variogram

EDGES, TIME_EDGES = np.array([0.0, 0.3, 0.6, 0.9]), np.array([-0.5, 0.5, 1.5, 4.5])


def by_loop(points, y, angle):
    sums = np.zeros((4, 3, 4))
    for pair in itertools.combinations(range(len(points)), 2):
        i, j = sorted(pair, key=lambda k: points[k, 2])
        east, north, u = points[j] - points[i]
        h = np.hypot(east, north)
        if angle is not None and h > 0:
            cosine = np.cos(np.arctan2(north, east) - angle)
            if (cosine if u else abs(cosine)) < np.cos(0.7):
                continue
        if h <= EDGES[-1] and u <= TIME_EDGES[-1]:
            for step in y[:, j] - y[:, i]:
                if not np.isnan(step):
                    sums[:, (u > TIME_EDGES).sum() - 1, (h > EDGES).sum()] += h, u, step**2 / 2, 1
    return (*(sums[:3] / np.where(sums[3] > 0, sums[3], np.nan)), sums[3])


@given(st.integers(0, 1000), st.sampled_from([None, 0.4, 3.5]), st.booleans())
def test_it_is_the_mean_over_each_bin_of_pairs(seed, angle, as_product):
    rng = np.random.default_rng(seed)
    X = jc.ProductGrid(rng.uniform(size=(5, 2)), rng.permutation(9)[:6])
    y = np.where(rng.uniform(size=(2, 5, 6)) < 0.2, np.nan, 1e3 + rng.normal(size=(2, 5, 6)))
    arguments = (X, y) if as_product else (X.points, y.reshape(2, -1))
    found = space_time_variogram(*arguments, EDGES, TIME_EDGES, direction=angle, tolerance=0.7)
    for own, expected in zip(found, by_loop(X.points, y.reshape(2, -1), angle), strict=True):
        assert_allclose(own, expected, rtol=1e-9, atol=1e-12)
    # So few pairs are all kept.
    steps = np.diff(found.pairs, axis=-2)[..., 0, :]
    distance = np.linalg.norm(steps[..., :2], axis=-1)
    assert_allclose((found.weights * distance).sum(-1), np.nan_to_num(found.lag), atol=1e-12)
    assert_allclose((found.weights * steps[..., 2]).sum(-1), np.nan_to_num(found.time_lag))


def test_time_steps_the_sphere_and_a_trend():
    X = jc.ProductGrid([[179.5, 0.0], [-179.5, 0.0]], jc.Grid(30, 0.1, 1.7e9))
    y = np.random.default_rng(0).normal(size=X.shape)
    options = {
        "bins": [0, 200],
        "sphere": True,
        "trend": np.c_[np.ones(60), X.points[:, 2] - 1.7e9],
    }
    found = space_time_variogram(X, y, **options)
    assert_array_equal(found.count, [[0, 30], [58, 58], [56, 56], [54, 54]])
    assert_allclose(found.lag[:, 1], 2 * 6371 * np.sin(np.deg2rad(0.5)))
    assert_allclose(found.time_lag[:, 1], [0, 0.1, 0.2, 0.3], rtol=1e-5)
    drifting = space_time_variogram(X, y + np.arange(30), **options)
    assert_allclose(drifting.gamma, found.gamma, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": np.ones((4, 3))}, r"y of shape \(4, 3\)"),
        ({"X": np.arange(4.0), "y": np.ones(4)}, "space and then time"),
        ({"time_bins": [2, 1]}, "time_bins must be"),
        ({"max_pairs": 5}, "max_pairs=5"),
        ({"direction": [1, 0]}, r"shape \(1,\)"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        space_time_variogram(**{"X": jc.Grid((3, 4)), "y": np.ones((3, 4))} | options)
