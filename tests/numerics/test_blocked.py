import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcov.numerics.tiles import cross_matrix, hermitian_matrix
from jaxcov.numerics.xla.blocked import map_blocks, map_elements

# These private functions are only ever called under the standard rules.
pytestmark = pytest.mark.usefixtures("standard_promotion")
POINTS = np.random.default_rng(0).normal(size=(301, 2))


def hermitian_blocks(x1, x2):
    def features(x):
        return jnp.exp(1j * x) * x

    return features(x1)[..., :, None] * features(x2).conj()[..., None, :]


def test_mirrored_tiles_give_the_whole_matrix_and_its_gradient():
    weights = np.random.default_rng(1).normal(size=(602, 602))

    def outer(points):
        features = (jnp.exp(1j * points) * points).ravel()
        return jnp.outer(features, features.conj())

    def with_gradient(matrix):
        value, pull_back = jax.vjp(matrix, POINTS)
        return value, pull_back(weights * (1 + 2j))[0]

    got = jax.jit(lambda: with_gradient(lambda x: hermitian_matrix(hermitian_blocks, x)))()
    for ours, expected in zip(got, jax.jit(lambda: with_gradient(outer))(), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-11, atol=1e-13)


def test_tiles_off_the_diagonal_are_exact_mirror_images():
    # Within a diagonal tile both triangles are computed, and fused multiply-adds round them
    # differently. This function is not Hermitian, so only mirroring can make the corners agree.
    matrix = hermitian_matrix(lambda x1, x2: x1[..., 0] + 1j * x2[..., 1], jnp.asarray(POINTS))
    np.testing.assert_array_equal(matrix[-50:, :50], POINTS[-50:, :1] + 1j * POINTS[:50, 1])
    np.testing.assert_array_equal(matrix[:50, -50:], matrix[-50:, :50].conj().T)


@pytest.mark.parametrize(("rows", "columns"), [(301, 263), (3, 30_001), (30_001, 3), (1, 1)])
def test_cross_matrices_of_any_shape(rows, columns):
    rng = np.random.default_rng(2)
    left, right = rng.normal(size=(rows, 1)), rng.normal(size=(columns, 1))
    got = jax.jit(lambda *sets: cross_matrix(lambda a, b: (a - b)[..., 0], *sets))(left, right)
    np.testing.assert_array_equal(got, left - right.T)


def test_map_blocks_keeps_every_row_once():
    sums, same = map_blocks(lambda rows: (rows.sum(axis=1), rows), POINTS, 64)
    np.testing.assert_allclose(sums, POINTS.sum(axis=1))
    np.testing.assert_array_equal(same, POINTS)


@pytest.mark.parametrize("count", [4097, 2**17 + 5])
def test_map_elements_keeps_every_element_and_its_slope(count):
    x, y = np.random.default_rng(3).normal(size=(2, count))
    value, pull_back = jax.vjp(lambda x: map_elements(lambda x, y: y * jnp.sin(x), x, y), x)
    np.testing.assert_allclose(value, y * np.sin(x), rtol=1e-14)
    np.testing.assert_allclose(pull_back(y)[0], y * y * np.cos(x), rtol=1e-14)


@pytest.mark.parametrize("order", [jax.hessian, lambda f: jax.grad(jax.grad(f))])
def test_overlapping_and_repeated_tiles_count_once_in_second_derivatives(order):
    # Five tiles a side overlap by two points, and their fifteen leave the second group one short.
    rng = np.random.default_rng(4)
    points, weights = jnp.asarray(rng.normal(size=(638, 1))), rng.normal(size=(638, 638))

    def total(rate):
        matrix = hermitian_matrix(lambda a, b: jnp.exp(-rate * (a - b)[..., 0] ** 2), points)
        return jnp.sum(weights * matrix**2)

    square = (points - points.T) ** 2
    expected = np.sum(weights * 4 * square**2 * np.exp(-2 * 0.7 * square))
    np.testing.assert_allclose(jax.jit(order(total))(0.7), expected, rtol=1e-11)
