import jax
import numpy as np
import pytest
import scipy.linalg

from jaxcov.numerics import linalg
from jaxcov.numerics.levinson import ToeplitzMatrix

# These private functions are only ever called under the standard rules.
pytestmark = pytest.mark.usefixtures("standard_promotion")


def column(size, spin):
    lag = np.arange(size)
    values = (1 + lag / 9) * np.exp(-lag / 9) + 1e-3 * (lag == 0)
    return values * np.exp(1j * spin * lag) if spin else values


@pytest.mark.parametrize(("size", "spin"), [(1, 0), (2, 0.3), (601, 0), (601, 0.3)])
def test_toeplitz_matches_lapack(size, spin):
    @jax.jit
    def results(column, right):
        matrix = ToeplitzMatrix(column)
        return matrix.log_determinant(), matrix.solve(right), matrix.inverse_diagonal()

    dense = scipy.linalg.toeplitz(column(size, spin))
    right = np.random.default_rng(0).normal(size=(size, 2))
    log_determinant, solution, diagonal = results(column(size, spin), right)
    np.testing.assert_allclose(log_determinant, np.linalg.slogdet(dense)[1], rtol=1e-11)
    np.testing.assert_allclose(dense @ solution, right, atol=1e-10)
    np.testing.assert_allclose(diagonal, np.diag(np.linalg.inv(dense)).real, rtol=1e-9)


def test_an_indefinite_toeplitz_matrix_gives_nan():
    matrix = ToeplitzMatrix(jax.numpy.array([1.0, 0.9, 0.1]))
    assert np.isnan(matrix.log_determinant())
    assert np.isnan(matrix.solve(np.ones((3, 1)))).all()


@pytest.mark.parametrize(("size", "spin"), [(601, 0), (601, 0.3), (775, 0)])
def test_the_folded_inverse_matches_lapack(size, spin):
    dense = scipy.linalg.toeplitz(column(size, spin))
    got = jax.jit(lambda matrix: linalg.folded_inverse(linalg.cholesky(matrix)))(dense)
    np.testing.assert_allclose((got + got.conj().T) / 2, np.linalg.inv(dense), atol=1e-8)


def test_square_roots_of_singular_and_indefinite_matrices():
    root = jax.jit(linalg.square_root)
    singular = np.outer([1.0, 2, 3], [1.0, 2, 3])
    np.testing.assert_allclose(root(singular, 9.0) @ root(singular, 9.0).T, singular, atol=1e-13)
    assert np.isnan(root(singular - 1e-6 * np.eye(3), 9.0)).any()
