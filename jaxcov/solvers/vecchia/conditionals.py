"""Linear algebra on batches of small sets, each ending with the site that the others predict.

A set of `k` sites of a kernel with `o` outputs has a matrix of `k o` rows, site by site.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Inexact

from jaxcov.core.promotion import custom_jvp
from jaxcov.numerics.linalg import cholesky, matmul, solve_adjoint, whiten
from jaxcov.solvers.vecchia.matrices import Matrices, take

SOLUTIONS = "vecchia_solutions"
"""The name, for `jax.checkpoint`, of all that the gradient needs from a factorisation."""


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def innovations(
    outputs: int, matrices: Matrices, columns: Inexact[Array, "b ko c"]
) -> tuple[Inexact[Array, "b o c"], Float[Array, " b"]]:
    """The standardised errors of predicting each last site, and their covariance's log det."""
    factor = cholesky(matrices.square)
    return whiten(factor, columns)[:, -outputs:], _log_determinant(outputs, factor)


@functools.partial(innovations.defjvp, symbolic_zeros=True)
def _innovations_jvp(
    outputs: int, primals: tuple[Matrices, Array], steps: tuple[Matrices, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    # With W the last columns of inv(L'), and Z the neighbours' own inv(K) Y, the errors E = W' Y
    # move by W' dY - W' dK Z - low(W' dK W) E, where low keeps the lower triangle and half the
    # diagonal. That is one more solve, where differentiating the factorisation takes k of them.
    (matrices, columns), ((_, matrix_step), columns_step) = primals, steps
    factor = cholesky(matrices.square)
    white = whiten(factor, columns)
    targets = [_last_columns(outputs, white), white.at[:, -outputs:].set(0)]
    solutions, errors = checkpoint_name(
        (solve_adjoint(factor, jnp.concatenate(targets, axis=2)), white[:, -outputs:]), SOLUTIONS
    )
    filters, log_determinant = solutions[..., :outputs].conj().mT, _log_determinant(outputs, factor)
    errors_step, trace = jnp.zeros_like(errors), jnp.zeros_like(log_determinant)
    if not isinstance(columns_step, SymbolicZero):
        errors_step += small_product(filters, columns_step)
    if not isinstance(matrix_step, SymbolicZero):
        moved = small_product(_times_packed(filters, matrix_step), solutions)
        low = jnp.tri(outputs, dtype=trace.dtype) - jnp.eye(outputs, dtype=trace.dtype) / 2
        errors_step -= moved[..., outputs:] + small_product(low * moved[..., :outputs], errors)
        trace = sum((moved[:, i, i].real for i in range(outputs)), trace)
    return (errors, log_determinant), (errors_step, trace)


def error_filters(outputs: int, matrix: Inexact[Array, "b ko ko"]) -> Inexact[Array, "b ko o"]:
    """The `W` for which `W' columns` are the errors of `innovations`."""
    return solve_adjoint(cholesky(matrix), _last_columns(outputs, matrix))


class Conditional(NamedTuple):
    """The distribution of each set's last site given the others."""

    weights: Inexact[Array, "b o ko-o"]
    loadings: Inexact[Array, "b ko-o o"]
    """Its covariances with the whitened others."""
    root: Inexact[Array, "b o o"]
    """A square root of the conditional covariance, which may be singular."""
    pivot: Float[Array, " b"]
    """The smallest share of a neighbour's variance that the earlier ones leave unexplained."""


def regression(outputs: int, matrix: Inexact[Array, "b ko ko"]) -> Conditional:
    """Regress each set's last site on the others."""
    others, own = slice(-outputs), slice(-outputs, None)
    factor = cholesky(matrix[:, others, others])
    loadings = whiten(factor, matrix[:, others, own])
    prior = matrix[:, own, own]
    root = _semidefinite_root(prior - matmul(loadings.conj().mT, loadings), prior)
    pivots, variances = (x.diagonal(0, 1, 2).real for x in (factor, matrix[:, others, others]))
    pivot = jnp.min(pivots**2 / variances, axis=1, initial=1)
    return Conditional(solve_adjoint(factor, loadings).conj().mT, loadings, root, pivot)


def _log_determinant(outputs: int, factor: Array) -> Array:
    return 2 * sum(jnp.log(factor[:, -i, -i].real) for i in range(1, outputs + 1))  # type: ignore[return-value]


def _last_columns(outputs: int, like: Array) -> Array:
    """The last columns of the identity, for each matrix of a batch."""
    batch, rows = like.shape[:2]
    columns = jnp.eye(rows, outputs, outputs - rows, dtype=like.dtype)
    return jnp.broadcast_to(columns, (batch, rows, outputs))


def small_product(left: Array, right: Array) -> Array:
    """A batch of tiny matrix products, which unlike `matmul` fuses with what feeds it."""
    return jnp.sum(left[..., None] * right[..., None, :, :], axis=-2)


def _times_packed(rows: Inexact[Array, "b o ko"], packed: Array) -> Inexact[Array, "b o ko"]:
    """`rows @ square`, from the triangles alone, with the batch innermost so that it vectorises."""
    batch, outputs, width = rows.shape
    later, earlier = np.tril_indices(width // outputs)
    by_site = jnp.moveaxis(rows.reshape(batch, outputs, -1, outputs), 2, 0)
    times: Callable = small_product
    if packed.ndim == 2:
        by_site, times = by_site[..., 0, 0], jnp.multiply
    # Both triangles are summed below, so each takes half of the diagonal.
    share = np.where(later == earlier, 0.5, 1).astype(rows.dtype)
    packed = packed * share.reshape(-1, *[1] * (packed.ndim - 1))
    upper = packed.conj() if packed.ndim == 2 else packed.conj().mT
    product = sum(
        jax.ops.segment_sum(times(take(by_site, source), blocks), target, len(by_site), mode="clip")
        for source, target, blocks in ((later, earlier, packed), (earlier, later, upper))
    )
    return jnp.moveaxis(jnp.reshape(product, (-1, batch, outputs, outputs)), 0, 2).reshape(
        rows.shape
    )


def _semidefinite_root(matrix: Array, prior: Array) -> Array:
    """A Cholesky factor in which pivots at rounding level are zero, and negative ones are NaN."""
    columns = []
    for i in range(matrix.shape[1]):
        pivot, scale = matrix[:, i, i, None].real, prior[:, i, i, None].real
        eps = jnp.finfo(pivot.dtype).eps
        usable = pivot > eps * scale
        column = matrix[:, i].conj() * lax.rsqrt(jnp.where(usable, pivot, 1))
        column = jnp.where(usable, column, jnp.where(pivot >= -(eps**0.5) * scale, 0, jnp.nan))
        matrix = matrix - column[:, :, None] * column[:, None].conj()
        columns.append(column)
    return jnp.stack(columns, axis=2)
