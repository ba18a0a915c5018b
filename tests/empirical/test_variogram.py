"""Empirical variograms against gstat and against sums over all pairs."""

import pathlib

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxcov as jc
from jaxcov.empirical import variogram

GSTAT = np.genfromtxt(
    pathlib.Path(__file__).parents[1] / "reference/gstat/meuse_variogram.csv",
    delimiter=",",
    names=True,
)
SOIL = jc.datasets.meuse()
SITES, LOG_ZINC = np.c_[SOIL["x"], SOIL["y"]], np.log(SOIL["zinc"])


def all_pairs(X, u, v, edges, keep=lambda lag: True):
    i, j = np.triu_indices(len(X), 1)
    lag, product = X[i] - X[j], ((u[i] - u[j]) * np.conj(v[i] - v[j])).real
    distance, used = np.linalg.norm(lag, axis=1), ~np.isnan(product) & keep(lag)
    inside = used & (edges[:-1, None] < distance) & (distance <= edges[1:, None])
    count = inside.sum(axis=1)
    with np.errstate(invalid="ignore"):
        return inside @ distance / count, inside @ np.nan_to_num(product) / count / 2, count


def assert_same(found, expected):
    for actual, desired in zip(found, expected, strict=True):
        assert_allclose(actual, desired, rtol=1e-11, atol=1e-14)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(
    ("column", "options"),
    [
        ("gamma", {}),
        ("gamma_cressie", {"estimator": "cressie"}),
        ("gamma_resid", {"trend": np.c_[np.ones(155), np.sqrt(SOIL["dist"])]}),
    ],
)
def test_meuse_matches_gstat_in_either_precision(column, options, x64):
    with jax.enable_x64(x64):
        found = variogram(SITES, LOG_ZINC, **options)
    assert_same(found, (GSTAT["dist"], GSTAT[column], GSTAT["np"]))
    assert_allclose(found.edges[1:], GSTAT["upper"], rtol=1e-14)


@given(
    seed=st.integers(0, 2**31),
    angle=st.floats(-7, 7),
    tolerance=st.floats(0.05, np.pi / 2),
    bandwidth=st.floats(0.05, 2),
)
def test_directions_with_gaps(seed, angle, tolerance, bandwidth):
    rng = np.random.default_rng(seed)
    X, y, edges = rng.random((200, 2)), rng.normal(size=200), np.sort(rng.random(6))
    y[rng.random(200) < 0.2] = np.nan

    def keep(lag):
        turned = (lag @ [1, 1j]) * np.exp(-1j * angle)
        return (np.abs(np.angle(turned**2)) <= 2 * tolerance) & (np.abs(turned.imag) <= bandwidth)

    found = variogram(X, y, edges, direction=angle, tolerance=tolerance, bandwidth=bandwidth)
    assert_same(found, all_pairs(X, y, y, edges, keep))


def test_skipping_distant_tiles_loses_no_pair():
    rng = np.random.default_rng(1)
    X, y, edges = rng.random((900, 3)) * [30, 1, 1], rng.normal(size=900), np.linspace(0, 2, 71)
    assert_same(variogram(X, y, edges), all_pairs(X, y, y, edges))


def test_cross_variograms_of_complex_outputs_at_different_sites():
    rng = np.random.default_rng(2)
    X, y, edges = rng.random((60, 2)), rng.normal(size=(60, 3, 2)) @ [1, 1j], np.linspace(0, 1, 5)
    y[rng.random(y.shape) < 0.3] = np.nan
    found = variogram(X, y, edges)
    assert (found.lag.shape, found.gamma.shape) == ((4,), (4, 3, 3))
    for i, j in np.ndindex(3, 3):
        assert_same(found.between(i, j), all_pairs(X, y[:, i], y[:, j], edges))


def test_a_lattice_falls_on_the_upper_edges_despite_rounding():
    grid = jc.Grid((6, 5), spacing=0.1, origin=1e3)
    y = grid.points[:, 0].reshape(6, 5)
    found = variogram(grid, y, [0, 0.1, 0.2, 0.3], direction=[1, 0], tolerance=0)
    assert found.count.tolist() == [25, 20, 15]
    assert_allclose(found.gamma, np.array([0.1, 0.2, 0.3]) ** 2 / 2)


def test_repeated_sites_empty_bins_and_integers():
    lag, gamma, count = variogram([0, 0, 1], [1, 3, 4], bins=[0, 1, 2])
    assert_array_equal([lag, gamma, count], [[1, np.nan], [2.5, np.nan], [2, 0]])


def test_chords_across_the_date_line():
    found = variogram([[179.5, 0], [-179.5, 0]], [0.0, 2.0], [0, 200], sphere=True)
    assert_same(found, ([2 * 6371 * np.sin(np.deg2rad(0.5))], [2], [1]))


def test_a_linear_trend_is_removed_at_map_coordinates():
    plane = 1e3 + SITES @ [0.3, -0.2]
    plain, tilted = (variogram(SITES, LOG_ZINC + p, trend="linear") for p in (0, plane))
    assert_allclose(tilted.gamma, plain.gamma, rtol=1e-9)


def test_traced_values_and_sites():
    rng = np.random.default_rng(3)
    X, y, edges = rng.random((20, 2)), rng.normal(size=(2, 20)), np.array([0, 0.3, 0.6])
    y[0, 3] = np.nan
    batch = jax.jit(jax.vmap(lambda X, y: variogram(X, y, edges), (None, 0)))
    found = batch(X, y)
    for index, row in enumerate(y):
        assert_same([x[index] for x in found], all_pairs(X, row, row, edges))
    jax.export.export(batch, platforms=["cuda", "tpu"])(X, y)

    # The variogram is a quadratic form in the data.
    with jax.debug_nans():
        value, slope = jax.value_and_grad(lambda y: variogram(X, y, edges).gamma[0])(y[1])
    assert_allclose(slope @ y[1], 2 * value, rtol=1e-12)


def test_float32_data_keep_their_dtype():
    assert variogram(SITES, LOG_ZINC.astype(np.float32)).gamma.dtype == np.float32


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"y": LOG_ZINC[1:]}, r"\(154,\)"),
        ({"y": np.full(155, np.inf)}, "finite"),
        ({"bins": [0, 2, 1]}, "increasing"),
        ({"bins": [0, np.nan]}, "increasing"),
        ({"bins": 0}, "bins"),
        ({"bins": 2.5}, "bins"),
        ({"bins": [0, 1], "max_lag": 2}, "max_lag"),
        ({"max_lag": -1}, "max_lag"),
        ({"estimator": "median"}, "cressie"),
        ({"estimator": "cressie", "y": SITES}, "one real"),
        ({"direction": [0, 0]}, "non-zero"),
        ({"direction": 0, "tolerance": 22.5}, "radians"),
        ({"direction": 0, "sphere": True}, "project"),
        ({"sphere": True}, "latitude"),
        ({"trend": np.ones((155, 2))}, "determine only 1"),
        ({"X": np.zeros(155)}, "coincide"),
        ({"max_pairs": 100}, "max_pairs=100"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        variogram(**{"X": SITES, "y": LOG_ZINC} | options)
