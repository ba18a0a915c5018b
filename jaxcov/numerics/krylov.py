"""Krylov methods for a symmetric matrix `M` near the identity, which is known by its products."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcov.numerics.xla.blocked import recomputed

Operator = Callable[[Float[Array, "n k"]], Float[Array, "n k"]]

# Enough for seven digits at a condition number of 500.
_MOST_ITERATIONS = 200
# Lanczos quadrature with this many steps is exact for polynomials of degree 11, which leaves an
# error of 1e-4 in the logarithm at a condition number of 8.
_LANCZOS_STEPS = 6
# Bounds on the error of a log-determinant: one at which to stop early, and one at which to fail.
_NEGLIGIBLE, _EXCESSIVE = 1e-4, 10.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


class _Iterate(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    squared_norm: Array
    iterations: Any


def conjugate_gradients(operator: Operator, columns: Array, tolerance: Any) -> Array:
    """`inv(M) @ columns`, each to this relative residual; NaN if that is not reached."""
    initial = _dot(columns, columns)

    def unfinished(state: _Iterate) -> Array:
        return state.squared_norm > tolerance**2 * initial

    def step(state: _Iterate) -> _Iterate:
        active, product = unfinished(state), operator(state.direction)
        length = jnp.where(active, state.squared_norm / _dot(state.direction, product), 0)
        residual = state.residual - length * product
        squared_norm = _dot(residual, residual)
        direction = (
            residual + jnp.where(active, squared_norm / state.squared_norm, 0) * state.direction
        )
        solution = state.solution + length * state.direction
        return _Iterate(solution, residual, direction, squared_norm, state.iterations + 1)

    state = lax.while_loop(
        lambda state: unfinished(state).any() & (state.iterations < _MOST_ITERATIONS),
        step,
        _Iterate(jnp.zeros_like(columns), columns, columns, initial, 0),
    )
    return jnp.where(state.squared_norm <= tolerance**2 * initial, state.solution, jnp.nan)


class _Lanczos(NamedTuple):
    vector: Array
    previous: Array
    coupling: Array
    """The square of the tridiagonal matrix's entry between those two."""
    error: Array
    """The product that bounds the quadrature's error, if it stops here."""


def log_determinant(operator: Operator, probes: Float[Array, "n k"]) -> Array:
    """The mean of `z' log(M) z` over the probes, by Lanczos quadrature.

    For random signs that estimates `log det M` (Ubaru, Chen & Saad 2017). Its derivatives are those
    of the estimate itself, as a line search needs.
    """
    norms, tiny = _dot(probes, probes), float(jnp.finfo(probes.dtype).eps) ** 2

    def advance(state: _Lanczos) -> tuple[_Lanczos, tuple[Array, Array]]:
        product = operator(state.vector)
        diagonal = _dot(state.vector, product)
        rest = product - diagonal * state.vector - state.previous
        coupling = _dot(rest, rest) + tiny  # Nothing is left if `M` is the identity.
        root, error = jnp.sqrt(coupling), lax.stop_gradient(state.error * coupling / diagonal**2)
        return _Lanczos(rest / root, root * state.vector, coupling, error), (
            diagonal,
            state.coupling,
        )

    def rest(state: _Lanczos) -> tuple[_Lanczos, tuple[Array, Array]]:
        return state, (jnp.ones_like(norms), jnp.zeros_like(norms))

    # Otherwise a gradient stores the operator's intermediates for every step, even those not taken.
    @recomputed
    def step(state: _Lanczos, _: None) -> tuple[_Lanczos, tuple[Array, Array]]:
        return lax.cond(state.error.mean() > _NEGLIGIBLE, advance, rest, state)

    first = probes / jnp.sqrt(norms), jnp.zeros_like(probes), jnp.zeros_like(norms)
    start = _Lanczos(*first, norms)
    last, entries = lax.scan(step, start, None, _LANCZOS_STEPS)

    # log T is the integral over t from 0 to 1 of (T - I) inv(I + t (T - I)), whose first entry is a
    # continued fraction. Eigenvectors would have no derivative where `T` is the identity.
    t, weights = (jnp.asarray(x[:, None] / 2, probes.dtype) for x in (_NODES + 1, _WEIGHTS))

    def fraction(tail: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        diagonal, coupling = row
        excess = diagonal - 1 - t * tail
        return coupling / (1 + t * excess), excess / (1 + t * excess)

    integrand = lax.scan(fraction, t * jnp.zeros_like(norms), entries, reverse=True)[1][0]
    estimate = jnp.sum(weights * integrand * norms) / probes.shape[1]
    return jnp.where(last.error.mean() < _EXCESSIVE, estimate, jnp.nan)


def _dot(one: Array, other: Array) -> Float[Array, "1 k"]:
    return jnp.sum(one * other, axis=0, keepdims=True)
