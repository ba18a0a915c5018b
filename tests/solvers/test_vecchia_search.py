"""Ordering and neighbour search against brute force."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import jaxcov as jc
from jaxcov.solvers.vecchia import layout, search


def awkward_points(seed, size, dim, kind):
    rng = np.random.default_rng(seed)
    if kind == "lattice":  # Ties and repeats.
        return rng.integers(0, 4, (size, dim)).astype(float)
    if kind == "clusters":
        return rng.integers(0, 3, (size, dim)) + 1e-4 * rng.normal(size=(size, dim))
    return rng.uniform(size=(size, dim)) * (kind == "uniform")


POINTS = st.builds(
    awkward_points,
    st.integers(0, 99),
    st.integers(1, 300),
    st.integers(1, 4),
    st.sampled_from(["uniform", "lattice", "clusters", "identical"]),
)


def assert_nearest_earlier(points, sets, first=0):
    distances = cdist(points, points)
    for place, members in enumerate(sets, first):
        members = members[members != search.NO_SITE]
        assert len(set(members)) == min(place, sets.shape[1]) == len(members)
        assert (members < place).all()
        expected = np.sort(distances[place, :place])[: len(members)]
        np.testing.assert_allclose(distances[place, members], expected, rtol=1e-12)


@given(POINTS, st.integers(1, 40))
def test_neighbours_are_the_nearest_earlier_points(points, count):
    order = search.maxmin_order(points, 0)
    np.testing.assert_array_equal(np.sort(order), np.arange(len(points)))
    for ordered in (points[order], points[np.argsort(points[:, 0])]):
        assert_nearest_earlier(ordered, search.nearest_earlier(ordered, count))


@given(POINTS, st.integers(1, 40))
def test_neighbours_of_points_that_follow_others(points, count):
    cut = len(points) // 3 + 1
    if cut < len(points):
        count = min(count, len(points) - 1)
        assert_nearest_earlier(points, search.nearest_given(points[:cut], points[cut:], count), cut)


@pytest.mark.parametrize(("kind", "size"), [("uniform", 9000), ("clusters", 3000)])
def test_each_point_is_nearly_the_farthest_from_those_before(kind, size):
    points = awkward_points(0, size, 2, kind)
    points = points[search.maxmin_order(points, 0)]
    left, shares = np.full(len(points), np.inf), []
    for place in range(1, len(points)):
        left = np.minimum(left, np.linalg.norm(points - points[place - 1], axis=1))
        shares.append(left[place] / left[place:].max())
    assert np.quantile(shares, 0.02) > 0.4  # A random order gives 0.05.


@pytest.mark.parametrize("ordering", [search.maxmin_order, search.random_order])
def test_an_ordering_depends_on_its_seed_and_not_on_the_input_order(ordering):
    points = awkward_points(0, 9000, 2, "uniform")  # More than one pool, so that chance matters.
    ordered = points[ordering(points, 0)]
    np.testing.assert_array_equal(points[::-1][ordering(points[::-1], 0)], ordered)
    assert not np.array_equal(points[ordering(points, 1)], ordered)


def test_storage_grows_like_the_neighbours_and_not_their_square():
    points = awkward_points(0, 4000, 2, "uniform")
    sizes = []
    for neighbors in (15, 63):
        blocks = jc.solvers.Vecchia(points, neighbors)._layout.blocks
        sizes.append(blocks.pairs.nbytes + blocks.sets.nbytes + blocks.sites.nbytes)
    assert sizes[1] < 8 * sizes[0]


def test_a_rebuilt_process_does_not_search_again(monkeypatch):
    X, y = awkward_points(0, 50, 2, "uniform"), np.where(np.arange(50) % 3, 0.0, np.nan)

    def build():
        kernel = jc.kernels.Exponential(lengthscale=[1.0, 0.1])
        gp = jc.GaussianProcess(kernel, X, solver=jc.solvers.Vecchia(X, 5))
        return gp.solver.for_observed(~np.isnan(y))._layout

    first = build()
    monkeypatch.setattr(layout, "_ordered_sets", None)
    assert build() is first
