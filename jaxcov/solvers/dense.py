"""The exact solver for any kernel and any sites."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, PRNGKeyArray

from jaxcov.numerics import cholesky
from jaxcov.numerics.cholesky import matmul
from jaxcov.numerics.memory import as_bytes, require_memory
from jaxcov.solvers.base import Covariance, Data, Predictor, Solver, Terms, white_noise
from jaxcov.solvers.exact import DRAW_COPIES, ExactPredictor

# The peak of XLA's buffers, in matrices, is 2.0 for a likelihood and 2.2 with its gradient.
_FACTOR_COPIES = 2.5


class Dense(Solver):
    """Cholesky factorisation: O(N^3) time and O(N^2) memory, with an analytic gradient.

    It takes 2.5 matrices of N^2 numbers, and a joint draw takes 5. A process that would exceed
    the limit is refused before anything is allocated, and so is a draw.

    Args:
        memory_limit: In bytes, or `math.inf` for none. By default it is the environment variable
            `JAXCOV_MEMORY_LIMIT`, or else three quarters of the device's memory.
    """

    memory_limit: float | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.memory_limit is not None:
            as_bytes("memory_limit", self.memory_limit)

    def prepared(self, covariance: Covariance) -> Solver:
        advice = "use solver=Vecchia(X)" + (
            ", or Whittle() on this grid" if covariance.grid else ""
        )
        self._require("The Dense solver", covariance, _FACTOR_COPIES, advice)
        return self

    def terms(self, covariance: Covariance, data: Data) -> Terms:
        matrix = _matrix(covariance, data.observed)
        return _terms(data.design.shape[1], matrix, data.columns)._replace(count=data.count)

    def predictor(self, covariance: Covariance, data: Data) -> Predictor:
        factor = cholesky.cholesky(_matrix(covariance, data.observed))
        return ExactPredictor(covariance, _Cholesky(factor), data, self.memory_limit)

    def sample(self, key: PRNGKeyArray, covariance: Covariance, draws: int) -> Array:
        advice = "draw with jaxcov.simulate, or use solver=Vecchia(X)"
        self._require("An exact draw", covariance, DRAW_COPIES, advice)
        matrix = _matrix(covariance, None)
        root = cholesky.square_root(matrix, jnp.diagonal(matrix).real.max())
        return matmul(root, white_noise(key, (covariance.size, draws), covariance))

    def _require(self, task: str, covariance: Covariance, copies: float, advice: str) -> None:
        shape = (covariance.size, covariance.size)
        require_memory(task, shape, covariance.dtype, copies, advice, self.memory_limit)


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
        return jnp.diagonal(cholesky.folded_inverse(self.factor)).real


def _matrix(covariance: Covariance, observed: Bool[Array, " n"] | None) -> Inexact[Array, "n n"]:
    """`K`, with rows of the identity where nothing was observed, which leave every term alone."""
    matrix, diagonal = covariance.kernel(covariance.points), covariance.noise_by_row
    if observed is not None:
        matrix = jnp.where(observed[:, None] & observed, matrix, 0)
        diagonal = jnp.where(observed, diagonal, 1)
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix + diagonal, matrix)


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
        trace = jnp.sum((cholesky.folded_inverse(factor).T * matrix_step).real)
        shift = shift - matmul(matrix_step, weights) / 2
    one, other = Terms.of(zero, trace, weights, shift, p), Terms.of(zero, zero, shift, weights, p)
    return terms, jax.tree.map(jnp.add, one, other)
