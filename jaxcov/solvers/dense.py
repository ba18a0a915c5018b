"""The exact solver for any kernel and any sites."""

import contextlib
import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, Inexact, PRNGKeyArray

from jaxcov.core.memory import as_bytes, require_memory
from jaxcov.core.promotion import custom_jvp, standard_promotion
from jaxcov.kernels.base import gram_of
from jaxcov.numerics import lapack, linalg
from jaxcov.numerics.linalg import matmul
from jaxcov.numerics.xla.batches import one_after
from jaxcov.numerics.xla.compilation import with_host_version
from jaxcov.solvers.base import Solver
from jaxcov.solvers.factorised import ExactPredictor, Factorisation, as_columns, dense_draws
from jaxcov.solvers.types import Covariance, Data, Predictor, Singularity, Terms, masked, with_noise

# XLA's buffers for a likelihood with its gradient, in matrices, with a trend and possible gaps.
# tests/solvers/test_memory_limit.py holds this to the compiler's own count.
_FACTOR_COPIES = 3.1
# With four random vectors, a squared norm is underestimated a hundredfold once in 5,000 times.
_PROBES = 4
# From this size LAPACK on the host repays the two more stages that it cuts a program into.
_FEWEST_FOR_HOST = 600


class Dense(Solver):
    """Cholesky factorisation: O(N^3) time and O(N^2) memory, with an analytic gradient.

    A process whose matrices would exceed the limit is refused before anything is allocated, and so
    is a joint draw. The error says how much memory it needs.

    Args:
        memory_limit: In bytes, or `math.inf` for none. By default it is the environment variable
            `JAXCOV_MEMORY_LIMIT`, or else three quarters of the device's memory.
    """

    memory_limit: float | None = eqx.field(static=True, default=None)

    forms_matrix: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self.memory_limit is not None:
            as_bytes("memory_limit", self.memory_limit)

    def prepared(self, covariance: Covariance) -> Solver:
        advice = f"use solver=Vecchia(X){', or Whittle() on this grid' if covariance.grid else ''}"
        if covariance.points.shape[1] == 1 and covariance.kernel.stationary:
            advice += "" if covariance.kernel.outputs else ", or StateSpace() for this series"
        shape, dtype = (covariance.size, covariance.size), covariance.dtype
        require_memory("The Dense solver", shape, dtype, _FACTOR_COPIES, advice, self.memory_limit)
        return self

    def padded(self, covariance: Covariance) -> Solver | None:
        with contextlib.suppress(ValueError):  # The padding may be more than the memory allows.
            if type(self) is Dense:  # A subclass may not expect it.
                return self.prepared(covariance)
        return None

    @standard_promotion
    def factorise(
        self, covariance: Covariance, observed: Bool[Array, " n"] | None = None
    ) -> Factorisation:
        return _Cholesky(linalg.cholesky(covariance.matrix(observed)))

    def terms(self, covariance: Covariance, data: Data) -> Terms:
        parts = (
            gram_of(covariance.kernel, covariance.points),
            covariance.noise_by_row,
            data.observed,
        )
        return _terms(data.design.shape[1], *parts, data.columns)._replace(count=data.count)

    def predictor(self, covariance: Covariance, data: Data) -> Predictor:
        factorisation = self.factorise(covariance, data.observed)
        return ExactPredictor(covariance, factorisation, data, self.memory_limit)

    def sample(self, key: PRNGKeyArray, covariance: Covariance, draws: int) -> Array:
        return dense_draws(key, covariance, draws, self.memory_limit)


class _Cholesky(Factorisation):
    factor: Inexact[Array, "n n"]

    def log_determinant(self) -> Float[Array, ""]:
        return linalg.log_determinant(self.factor)

    @standard_promotion
    def solve(self, columns: Array) -> Array:
        return linalg.solve(self.factor, as_columns(columns, len(self.factor))).reshape(
            np.shape(columns)
        )

    @standard_promotion
    def quadratic_factors(self, columns: Array) -> tuple[Array, Array]:
        whitened = linalg.whiten(self.factor, columns)
        return whitened, whitened

    @standard_promotion
    def inverse_diagonal(self) -> Float[Array, " n"]:
        return jnp.diagonal(linalg.folded_inverse(self.factor)).real

    def _singularity(self) -> Singularity:
        # Pivots alone can hide a tiny eigenvalue. The rows of the inverse factor cannot, and their
        # norms are estimated from products with random vectors.
        factor = jax.lax.stop_gradient(self.factor)
        variances = jnp.sum((factor * factor.conj()).real, axis=1, keepdims=True)
        probes = np.random.default_rng(0).normal(size=(len(factor), _PROBES))
        whitened = linalg.whiten(factor, jnp.sqrt(variances) * probes.astype(variances.dtype))
        norms = jnp.sum((whitened * whitened.conj()).real, axis=1)
        pivots = jnp.diagonal(factor).real ** 2 / variances[:, 0]
        return Singularity(pivots.min(), _PROBES / norms.max())


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def _terms(p: int, gram: Array, noise: Array, observed: Array | None, columns: Array) -> Terms:
    """The terms, with an analytic derivative. The caller fills in their `count`."""
    factor = linalg.cholesky(with_noise(gram, noise, observed))
    return _terms_of(p, linalg.log_determinant(factor), linalg.whiten(factor, columns))


def _terms_of(p: int, log_determinant: Array, whitened: Array) -> Terms:
    return Terms.of(jnp.zeros_like(log_determinant), log_determinant, whitened, whitened, p)


def _inverted(gram: Array, noise: Array, observed: Array | None, columns: Array) -> lapack.Inverted:
    factor = linalg.cholesky(with_noise(gram, noise, observed))
    whitened = linalg.whiten(factor, columns)
    weights = linalg.solve_adjoint(factor, whitened)
    inverse = linalg.folded_inverse(factor, after=weights)
    return lapack.Inverted(linalg.log_determinant(factor), whitened, weights, inverse.T)


_inverted_by_host = with_host_version(_inverted, lapack.inverted, (2, 1, 1, 2, 0, 2, 2, 2))


@functools.partial(_terms.defjvp, symbolic_zeros=True)
def _terms_jvp(p: int, primals: tuple[Any, ...], steps: tuple[Any, ...]) -> tuple[Terms, Terms]:
    # With A = inv(K) B: d log det K = tr(inv(K) dK), and d(B' A) = A' S + S' A for
    # S = dB - dK A / 2. That takes a third of the work of differentiating the factorisation.
    (gram, noise, observed, columns), (gram_step, noise_step, _, columns_step) = primals, steps
    is_real = gram.dtype == columns.dtype and not jnp.iscomplexobj(gram)
    by_host = is_real and observed is not None and len(gram) >= _FEWEST_FOR_HOST
    invert = _inverted_by_host if by_host else _inverted
    log_determinant, whitened, weights, transposed = invert(gram, noise, observed, columns)
    terms = _terms_of(p, log_determinant, whitened)
    zero = trace = jnp.zeros_like(terms.count)
    shift = jnp.zeros_like(weights)
    if not isinstance(columns_step, SymbolicZero):
        shift = shift + columns_step
    if not isinstance(gram_step, SymbolicZero):
        # The division makes XLA store the cotangent, which it would compute anew for each use.
        gram_step = masked(gram_step / one_after(weights).astype(gram.dtype), observed)
        trace = trace + jnp.sum((transposed * gram_step).real)
        shift = shift - matmul(gram_step, weights) / 2
    if not isinstance(noise_step, SymbolicZero):
        noise_step = masked(noise_step, observed)
        trace = trace + jnp.sum(jnp.diagonal(transposed).real * noise_step)
        shift = shift - noise_step[:, None] * weights / 2
    one, other = Terms.of(zero, trace, weights, shift, p), Terms.of(zero, zero, shift, weights, p)
    return terms, jax.tree.map(jnp.add, one, other)
