"""Solving with the sparse triangular matrix of Vecchia's weights.

A CPU takes one row at a time. An accelerator takes a dependency level at a time: all the rows of a
sliding window that wait for no other. That takes about as many steps as the longest chain of
neighbours, which in a max-min order grows as `m log N`.
"""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact, Int

from jaxcov.numerics.linalg import matmul
from jaxcov.numerics.xla.placement import varying_like
from jaxcov.numerics.xla.platform import block_size, on_cpu
from jaxcov.solvers.vecchia.conditionals import small_product
from jaxcov.solvers.vecchia.matrices import take

# A window would hold this many of its parents' values on a CPU, which `block_size` enlarges.
_WINDOW_ENTRIES = 2**16


def substitute(
    weights: Inexact[Array, "n o mo"], parents: Int[Array, "n m"], sources: Inexact[Array, "n o c"]
) -> Inexact[Array, "n o c"]:
    """Solve `x[i] = sources[i] + weights[i] @ x[parents[i]]`.

    Each parent comes before its row, unless it is padding with a weight of zero.
    """
    if parents.size == 0:
        return sources
    sources = varying_like(sources.astype(jnp.result_type(weights, sources)), weights)
    parents = jnp.maximum(parents, 0)
    sweep = functools.partial(_by_rows if on_cpu() else _by_levels, weights, parents)
    # Differentiating the loop itself would copy all of `x` at every step.
    return lax.custom_linear_solve(
        lambda x: x - _inherited(weights, parents, x),
        sources,
        lambda _, x: sweep(x, transposed=False),
        lambda _, x: sweep(x, transposed=True),
    )


def _inherited(weights: Array, parents: Array, x: Array) -> Array:
    return small_product(weights, take(x, parents).reshape(len(parents), -1, x.shape[2]))


def _by_rows(weights: Array, parents: Array, x: Array, transposed: bool) -> Array:
    def step(x: Array, row: Array) -> tuple[Array, None]:
        if transposed:
            updates = matmul(weights[row].T, x[row]).reshape(-1, *x.shape[1:])
            return x.at[parents[row]].add(updates), None
        inherited = matmul(weights[row], take(x, parents[row]).reshape(-1, x.shape[2]))
        return x.at[row].add(inherited), None

    return lax.scan(step, x, jnp.arange(len(parents)), reverse=transposed)[0]


def _by_levels(weights: Array, parents: Array, x: Array, transposed: bool) -> Array:
    count, entries = len(parents), weights.shape[2] * max(x.shape[2], 1)
    width = min(block_size(count, max(_WINDOW_ENTRIES // entries, 1)), count)
    is_real = parents < jnp.arange(count)[:, None]

    def forward(state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, done = state
        rows = jnp.minimum(jnp.argmin(done), count - width) + jnp.arange(width)
        ready = ~done[rows] & jnp.all(done[parents[rows]] | ~is_real[rows], axis=1)
        updates = jnp.where(ready[:, None, None], _inherited(weights[rows], parents[rows], x), 0)
        return x.at[rows].add(updates), done.at[rows].max(ready)

    def backward(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, children, done = state
        rows = jnp.maximum(count - jnp.argmin(done[::-1]) - width, 0) + jnp.arange(width)
        ready = ~done[rows] & (children[rows] == 0)
        updates = small_product(weights[rows].mT, jnp.where(ready[:, None, None], x[rows], 0))
        x = x.at[parents[rows]].add(updates.reshape(width, -1, *x.shape[1:]))
        served = (ready[:, None] & is_real[rows]).astype(children.dtype)
        return x, children.at[parents[rows]].add(-served), done.at[rows].max(ready)

    def unfinished(state: tuple[Array, ...]) -> Array:
        return ~state[-1].all()

    done = varying_like(jnp.zeros(count, bool), parents)
    if not transposed:
        return lax.while_loop(unfinished, forward, (x, done))[0]
    children = done.astype(jnp.int32).at[parents].add(is_real.astype(jnp.int32))
    return lax.while_loop(unfinished, backward, (x, children, done))[0]
