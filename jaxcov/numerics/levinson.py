"""Hermitian positive definite Toeplitz matrices in O(n^2) time and O(n) memory."""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxcov.core.promotion import custom_jvp, jit, standard_promotion
from jaxcov.numerics.xla.placement import varying_like

# A scan needs arrays of fixed length, but step k uses only k entries. So the recursion runs as
# several scans on growing arrays; four do 5/8 of the work of one. Short series get fewer, because
# each must be compiled.
_STAGES = 4
_SHORTEST_STAGE = 256


class ToeplitzMatrix(eqx.Module):
    """A factorised matrix `T[i, j] = column[i - j]`.

    One Durbin recursion gives the first column of the inverse, and the Gohberg-Semencul formula
    turns that into solves by FFT. Derivatives of any order come from more solves, never from
    differentiating the recursion. Results are NaN if the matrix is not positive definite.

    Given a `size`, which may be traced, only that many leading rows and columns count. The other
    rows of a solution are zero.
    """

    column: Inexact[Array, " n"]
    _inverse_column: Inexact[Array, " n"]
    _log_determinant: Float[Array, ""]
    size: Float[Array, ""] | None = None

    @standard_promotion
    def __init__(self, column: Inexact[Array, " n"], size: Float[Array, ""] | None = None) -> None:
        self.column, self.size = _leading(column, size), size
        self._inverse_column, self._log_determinant = _durbin(lax.stop_gradient(self.column), size)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"size": None} | state)

    def log_determinant(self) -> Float[Array, ""]:
        """`log det T`."""
        return _log_determinant(self)

    @standard_promotion
    def solve(self, columns: Inexact[Array, "n k"]) -> Inexact[Array, "n k"]:
        """`inv(T) @ columns`."""
        dtype = jnp.result_type(self.column, columns)
        column, first = self.column.astype(dtype), self._inverse_column.astype(dtype)
        size = lax.stop_gradient(self.size)

        @jit
        def refined(rows: Array) -> Array:
            # The formula suffers from cancellation, which one step of iterative refinement repairs.
            guess = _apply_inverse(first, size, rows)
            residual = rows - _multiply(lax.stop_gradient(column), guess)
            return guess + _apply_inverse(first, size, residual)

        return lax.custom_linear_solve(
            functools.partial(_multiply, column),
            varying_like(columns.T.astype(dtype), column),
            solve=lambda _, rows: refined(rows),
            transpose_solve=lambda _, rows: refined(rows.conj()).conj(),
        ).T

    def prediction_error_filter(self) -> tuple[Inexact[Array, " n"], Float[Array, ""]]:
        """The filter of the highest order and its error variance, without derivatives."""
        variance = 1 / self._inverse_column[0].real
        return self._inverse_column * variance.astype(self.column.dtype), variance

    @standard_promotion
    def inverse_diagonal(self) -> Float[Array, " n"]:
        """The diagonal of `inv(T)`."""
        first = _inverse_column(self)
        added, removed = jnp.abs(_generators(first, self.size)) ** 2
        return jnp.cumsum(added - removed) / first[0].real


def _leading(values: Array, size: Array | None) -> Array:
    """`values` with zeros from `size` on, along the last axis."""
    if size is None:
        return values
    return jnp.where(
        lax.broadcasted_iota(size.dtype, values.shape, values.ndim - 1) < size, values, 0
    )


def _durbin(column: Array, rows: Array | None) -> tuple[Array, Array]:
    """The first column of the inverse, and the log-determinant, of the leading `rows`."""
    size = len(column)
    stages = min(_STAGES, max(size // _SHORTEST_STAGE, 1))
    filter_, variance, done = varying_like(jnp.ones(1, column.dtype), column), column[0].real, 1
    variances = [variance[None]]
    for stage in range(1, stages + 1):
        length = size * stage // stages
        backwards = jnp.pad(column[:length][::-1], (0, length))
        (filter_, variance), history = lax.scan(
            functools.partial(_durbin_step, backwards, rows),
            (jnp.pad(filter_, (0, length - done)), variance),
            np.arange(done, length, dtype=np.int32),
        )
        variances.append(history)
        done = length
    # A variance that is not positive makes the logarithm, and through it the column, NaN.
    log_determinant = jnp.sum(_leading(jnp.log(jnp.concatenate(variances)), rows))
    return jnp.where(jnp.isfinite(log_determinant), filter_ / variance, jnp.nan), log_determinant


def _durbin_step(
    backwards: Array, rows: Array | None, state: tuple[Array, Array], order: Array
) -> tuple[tuple[Array, Array], Array]:
    """Raise the prediction-error filter to `order`; also gives the error's variance."""
    filter_, variance = state
    length = len(filter_)

    def window(padded: Array) -> Array:
        return lax.dynamic_slice_in_dim(
            padded, length - 1 - order, length, allow_negative_indices=False
        )

    reflection = -jnp.vdot(filter_.conj(), window(backwards), precision="highest") / variance
    if rows is not None:
        reflection = jnp.where(order < rows.astype(order.dtype), reflection, 0)
    mirrored = window(jnp.pad(filter_[::-1].conj(), (0, length)))
    variance = variance * (1 - jnp.abs(reflection)) * (1 + jnp.abs(reflection))
    return (filter_ + reflection * mirrored, variance), variance


def _forward(values: Array) -> Array:
    """The transform of the last axis, padded so that products are linear convolutions."""
    transform = jnp.fft.fft if jnp.iscomplexobj(values) else jnp.fft.rfft
    return transform(values, _padded_length(values.shape[-1]))


def _backward(transformed: Array, like: Array) -> Array:
    transform = jnp.fft.ifft if jnp.iscomplexobj(like) else jnp.fft.irfft
    return transform(transformed, _padded_length(like.shape[-1]))[..., : like.shape[-1]]


def _padded_length(size: int) -> int:
    return scipy.fft.next_fast_len(2 * size, real=True)


def _multiply(column: Array, rows: Array) -> Array:
    return _backward((2 * _forward(column).real - column[0].real) * _forward(rows), rows)


def _generators(first: Array, size: Array | None) -> Inexact[Array, "2 n"]:
    """`x` and `z` in `inv(T) = (L(x) L(x)' - L(z) L(z)') / x[0]`, with `L` lower Toeplitz."""
    if size is None:
        return jnp.stack([first, jnp.pad(first[:0:-1].conj(), (1, 0))])
    backwards = jnp.pad(first[:0:-1].conj(), (1, len(first)))
    start = len(first) - lax.stop_gradient(size).astype(jnp.int32)
    return jnp.stack([first, lax.dynamic_slice_in_dim(backwards, start, len(first))])


def _apply_inverse(first: Array, size: Array | None, rows: Inexact[Array, "k n"]) -> Array:
    # Scaled to start at 1, so that products stay in range whatever the data's units.
    generators, rows = (
        _forward(_generators(first / first[0].real, size))[:, None],
        _leading(rows, size),
    )
    added, removed = generators * _forward(_backward(generators.conj() * _forward(rows), rows))
    return _leading(_backward(added - removed, rows), size) * first[0].real


def _inverse_column(matrix: ToeplitzMatrix) -> Array:
    """The first column of the inverse, with its derivatives."""
    return matrix.solve(jnp.eye(len(matrix.column), 1, dtype=matrix.column.dtype))[:, 0]


def _trace_with_inverse(first: Array, size: Array | None, column: Array) -> Array:
    """`tr(inv(T) S)` for the Toeplitz `S` of `column`, from the diagonal sums of `inv(T)`."""
    generators = _generators(first / first[0].real, size)
    weights = (len(first) if size is None else size) - jnp.arange(
        len(first), dtype=first.real.dtype
    )
    added, removed = _forward(weights * generators) * _forward(generators).conj()
    sums = _backward(added - removed, first) * first[0].real
    return jnp.sum(sums.conj().at[1:].multiply(2) * column).real


@custom_jvp
def _log_determinant(matrix: ToeplitzMatrix) -> Array:
    # The second term is zero. It gives the derivative where JAX drops the custom JVP, in a scan.
    step = matrix.column - lax.stop_gradient(matrix.column)
    return matrix._log_determinant + _trace_with_inverse(matrix._inverse_column, matrix.size, step)


@_log_determinant.defjvp
def _log_determinant_jvp(
    primals: tuple[ToeplitzMatrix], steps: tuple[ToeplitzMatrix]
) -> tuple[Array, Array]:
    (matrix,), (step,) = primals, steps
    return _log_determinant(matrix), _trace_with_inverse(
        _inverse_column(matrix), matrix.size, step.column
    )
