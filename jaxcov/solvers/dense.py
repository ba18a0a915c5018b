"""The exact solver for any kernel and any sites."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, Inexact, PRNGKeyArray

from jaxcov.core.memory import as_bytes, require_memory
from jaxcov.numerics import linalg
from jaxcov.numerics.linalg import matmul
from jaxcov.solvers.base import Covariance, Data, Predictor, Solver, Terms, white_noise
from jaxcov.solvers.factorised import DRAW_COPIES, ExactPredictor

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
        parts = covariance.kernel(covariance.points), covariance.noise_by_row, data.observed
        return _terms(data.design.shape[1], *parts, data.columns)._replace(count=data.count)

    def predictor(self, covariance: Covariance, data: Data) -> Predictor:
        factor = linalg.cholesky(_matrix(covariance, data.observed))
        return ExactPredictor(covariance, _Cholesky(factor), data, self.memory_limit)

    def sample(self, key: PRNGKeyArray, covariance: Covariance, draws: int) -> Array:
        advice = "draw with jaxcov.simulate, or use solver=Vecchia(X)"
        self._require("An exact draw", covariance, DRAW_COPIES, advice)
        matrix = _matrix(covariance, None)
        root = linalg.square_root(matrix, jnp.diagonal(matrix).real.max())
        return matmul(root, white_noise(key, (covariance.size, draws), covariance))

    def _require(self, task: str, covariance: Covariance, copies: float, advice: str) -> None:
        shape = (covariance.size, covariance.size)
        require_memory(task, shape, covariance.dtype, copies, advice, self.memory_limit)


class _Cholesky(eqx.Module):
    factor: Inexact[Array, "n n"]

    def log_determinant(self) -> Float[Array, ""]:
        return linalg.log_determinant(self.factor)

    def solve(self, columns: Array) -> Array:
        return linalg.solve(self.factor, columns)

    def halves(self, columns: Array) -> tuple[Array, Array]:
        whitened = linalg.whiten(self.factor, columns)
        return whitened, whitened

    def inverse_diagonal(self) -> Float[Array, " n"]:
        return jnp.diagonal(linalg.folded_inverse(self.factor)).real


def _matrix(covariance: Covariance, observed: Bool[Array, " n"] | None) -> Inexact[Array, "n n"]:
    return _combined(covariance.kernel(covariance.points), covariance.noise_by_row, observed)


def _combined(gram: Array, noise: Array, observed: Array | None) -> Inexact[Array, "n n"]:
    """`K`, with rows of the identity where nothing was observed, which leave every term alone."""
    gram, noise = _masked(gram, observed), _masked(noise, observed, 1)
    return jnp.where(jnp.eye(len(gram), dtype=bool), gram + noise, gram)


def _masked(array: Array, observed: Array | None, fill: int = 0) -> Array:
    if observed is None:
        return array
    return jnp.where(observed if array.ndim == 1 else observed[:, None] & observed, array, fill)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _terms(p: int, gram: Array, noise: Array, observed: Array | None, columns: Array) -> Terms:
    return _terms_from_factor(p, linalg.cholesky(_combined(gram, noise, observed)), columns)


def _terms_from_factor(p: int, factor: Array, columns: Array) -> Terms:
    whitened, log_determinant = linalg.whiten(factor, columns), linalg.log_determinant(factor)
    return Terms.of(jnp.zeros_like(log_determinant), log_determinant, whitened, whitened, p)


@functools.partial(_terms.defjvp, symbolic_zeros=True)
def _terms_jvp(p: int, primals: tuple[Any, ...], steps: tuple[Any, ...]) -> tuple[Terms, Terms]:
    # With A = inv(K) B: d log det K = tr(inv(K) dK), and d(B' A) = A' S + S' A for
    # S = dB - dK A / 2. That takes a third of the work of differentiating the factorisation.
    (gram, noise, observed, columns), (gram_step, noise_step, _, columns_step) = primals, steps
    factor = linalg.cholesky(_combined(gram, noise, observed))
    terms, weights = _terms_from_factor(p, factor, columns), linalg.solve(factor, columns)
    inverse = linalg.folded_inverse(factor, after=weights)
    zero = trace = jnp.zeros_like(terms.count)
    shift = jnp.zeros_like(weights)
    if not isinstance(columns_step, SymbolicZero):
        shift = shift + columns_step
    if not isinstance(gram_step, SymbolicZero):
        gram_step = _masked(gram_step, observed)
        trace = trace + jnp.sum((inverse.T * gram_step).real)
        shift = shift - matmul(gram_step, weights) / 2
    if not isinstance(noise_step, SymbolicZero):
        noise_step = _masked(noise_step, observed)
        trace = trace + jnp.sum(jnp.diagonal(inverse.T).real * noise_step)
        shift = shift - noise_step[:, None] * weights / 2
    one, other = Terms.of(zero, trace, weights, shift, p), Terms.of(zero, zero, shift, weights, p)
    return terms, jax.tree.map(jnp.add, one, other)
