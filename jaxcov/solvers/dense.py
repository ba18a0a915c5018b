"""The exact solver for any kernel and any sites."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, PRNGKeyArray

from jaxcov.numerics import cholesky
from jaxcov.numerics.cholesky import matmul
from jaxcov.solvers.base import Covariance, Data, Predictor, Solver, Terms, white_noise
from jaxcov.solvers.exact import ExactPredictor


class Dense(Solver):
    """Cholesky factorisation: O(N^3) time and O(N^2) memory, with an analytic gradient."""

    def terms(self, covariance: Covariance, data: Data) -> Terms:
        matrix = _matrix(covariance, data.observed)
        return _terms(data.design.shape[1], matrix, data.columns)._replace(count=data.count)

    def predictor(self, covariance: Covariance, data: Data) -> Predictor:
        factor = cholesky.cholesky(_matrix(covariance, data.observed))
        return ExactPredictor(covariance, _Cholesky(factor), data)

    def sample(self, key: PRNGKeyArray, covariance: Covariance, draws: int) -> Array:
        matrix = _matrix(covariance, None)
        root = cholesky.square_root(matrix, jnp.diagonal(matrix).real.max())
        return matmul(root, white_noise(key, (covariance.size, draws), covariance))


class _Cholesky(eqx.Module):
    factor: Inexact[Array, "n n"]

    def log_determinant(self) -> Float[Array, ""]:
        return cholesky.log_determinant(self.factor)

    def solve(self, columns: Array) -> Array:
        return cholesky.solve(self.factor, columns)

    def halves(self, columns: Array) -> tuple[Array, Array]:
        whitened = cholesky.whiten(self.factor, columns)
        return whitened, whitened

    def inverse_diagonal(self) -> Float[Array, " n"]:
        return jnp.diagonal(cholesky.inverse(self.factor)).real


def _matrix(covariance: Covariance, observed: Bool[Array, " n"] | None) -> Inexact[Array, "n n"]:
    """`K`, with rows of the identity where nothing was observed, which leave every term alone."""
    matrix, diagonal = covariance.kernel(covariance.points), covariance.noise_by_row
    if observed is not None:
        matrix = jnp.where(observed[:, None] & observed, matrix, 0)
        diagonal = jnp.where(observed, diagonal, 1)
    return matrix.at[jnp.diag_indices(len(matrix))].add(diagonal, unique_indices=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _terms(p: int, matrix: Array, columns: Array) -> Terms:
    return _terms_from_factor(p, cholesky.cholesky(matrix), columns)


def _terms_from_factor(p: int, factor: Array, columns: Array) -> Terms:
    whitened, log_determinant = cholesky.whiten(factor, columns), cholesky.log_determinant(factor)
    return Terms.of(jnp.zeros_like(log_determinant), log_determinant, whitened, whitened, p)


@functools.partial(_terms.defjvp, symbolic_zeros=True)
def _terms_jvp(
    p: int, primals: tuple[Array, Array], steps: tuple[Array, Array]
) -> tuple[Terms, Terms]:
    # With A = inv(K) B: d log det K = tr(inv(K) dK), and d(B' A) = A' S + S' A for
    # S = dB - dK A / 2. That takes a third of the work of differentiating the factorisation.
    (matrix, columns), (matrix_step, columns_step) = primals, steps
    factor = cholesky.cholesky(matrix)
    terms, weights = _terms_from_factor(p, factor, columns), cholesky.solve(factor, columns)
    zero = trace = jnp.zeros_like(terms.count)
    shift = jnp.zeros_like(weights)
    if not isinstance(columns_step, jax.custom_derivatives.SymbolicZero):
        shift = shift + columns_step
    if not isinstance(matrix_step, jax.custom_derivatives.SymbolicZero):
        trace = jnp.sum((cholesky.inverse(factor).conj() * matrix_step).real)
        shift = shift - matmul(matrix_step, weights) / 2
    one, other = Terms.of(zero, trace, weights, shift, p), Terms.of(zero, zero, shift, weights, p)
    return terms, jax.tree.map(jnp.add, one, other)
