"""Adaptive Gauss-Legendre quadrature with static shapes, for kinked or oscillating integrands."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcov.numerics.linalg import matmul

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)
# A panel's error is estimated, conservatively, by the integrand's last two Legendre coefficients.
_LAST_TERMS = np.polynomial.legendre.legvander(_NODES, 19)[:, -2:] * _WEIGHTS[:, None]
# Each round bisects the 64 worst panels. All the rounds resolve a few thousand oscillations.
_SPLITS, _ROUNDS = 64, 64


class _Panels(NamedTuple):
    used: Array
    low: Array
    high: Array
    error: Array


def integrate(function: Callable[[Array], Array], edges: Float[Array, " n"]) -> Array:
    """The integral of a real function from the first to the last of more than 64 rising `edges`.

    It is NaN if fewer than half the digits are certain. The choice of panels is not differentiated;
    derivatives in the two limits come from stretching all panels with them.
    """
    dtype, fixed = edges.dtype, jax.lax.stop_gradient(edges)
    eps, count = float(jnp.finfo(dtype).eps), len(edges) - 1

    def sample(low: Array, high: Array) -> Array:
        half = (high - low)[:, None] / 2
        return half * function(low[:, None] + half * (_NODES + 1).astype(dtype))

    def errors(values: Array) -> Array:
        return jax.lax.stop_gradient(jnp.abs(matmul(values, _LAST_TERMS.astype(dtype))).sum(axis=1))

    def size(values: Array) -> Array:
        return jax.lax.stop_gradient(jnp.sum(jnp.abs(values) * _WEIGHTS.astype(dtype)))

    first = sample(fixed[:-1], fixed[1:])

    def refine(panels: _Panels) -> _Panels:
        used, low, high, error = panels
        worst, new = jax.lax.top_k(error, _SPLITS)[1], used + jnp.arange(_SPLITS)
        left, right = low[worst], high[worst]
        middle, both = (left + right) / 2, jnp.concatenate([worst, new])
        low, high = low.at[new].set(middle), high.at[new].set(right).at[worst].set(middle)
        error = error.at[both].set(errors(sample(low[both], high[both])))
        return _Panels(used + _SPLITS, low, high, error)

    def unfinished(panels: _Panels) -> Array:
        return (panels.used < len(panels.low)) & (panels.error.sum() > eps**0.9 * size(first))

    # Spare panels have no width, and sit where the integrand is certainly defined.
    spare = jnp.full(_SPLITS * _ROUNDS, (fixed[0] + fixed[-1]) / 2)
    start = _Panels(
        jnp.asarray(count),
        jnp.concatenate([fixed[:-1], spare]),
        jnp.concatenate([fixed[1:], spare]),
        jnp.concatenate([errors(first), jnp.zeros_like(spare)]),
    )
    _, low, high, error = jax.lax.stop_gradient(jax.lax.while_loop(unfinished, refine, start))
    stretch = (edges[-1] - edges[0]) / (fixed[-1] - fixed[0])
    values = sample(*(edges[0] + (end - fixed[0]) * stretch for end in (low, high)))
    total = jnp.sum(values * _WEIGHTS.astype(dtype))
    return jnp.where(error.sum() <= 10 * eps**0.5 * size(values), total, jnp.nan)
