"""Adaptive quadrature with static shapes, for integrands with kinks and oscillations."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)
# The last two Legendre coefficients of the integrand bound a panel's error, generously.
_PROBES = np.polynomial.legendre.legvander(_NODES, 19)[:, -2:] * _WEIGHTS[:, None]
# Each round halves this many panels. In all they resolve a few thousand oscillations.
_SPLITS, _ROUNDS = 64, 64


def integrate(function: Callable[[Array], Array], edges: Float[Array, " n"]) -> Array:
    """The integral of a real function from the first to the last of more than 64 rising `edges`.

    It is NaN if fewer than half the digits are certain. Panels are chosen without derivatives,
    and move with the two ends.
    """
    dtype, fixed = edges.dtype, jax.lax.stop_gradient(edges)
    eps, count = float(jnp.finfo(dtype).eps), len(edges) - 1

    def sample(low: Array, high: Array) -> Array:
        half = (high - low)[:, None] / 2
        return half * function(low[:, None] + half * (_NODES + 1).astype(dtype))

    def errors(values: Array) -> Array:
        probes = jnp.matmul(values, _PROBES.astype(dtype), precision="highest")
        return jax.lax.stop_gradient(jnp.abs(probes).sum(axis=1))

    def size(values: Array) -> Array:
        return jax.lax.stop_gradient(jnp.sum(jnp.abs(values) * _WEIGHTS.astype(dtype)))

    first = sample(fixed[:-1], fixed[1:])

    def refine(state: tuple[Array, ...]) -> tuple[Array, ...]:
        used, low, high, error = state
        worst, new = jax.lax.top_k(error, _SPLITS)[1], used + jnp.arange(_SPLITS)
        left, right = low[worst], high[worst]
        middle, both = (left + right) / 2, jnp.concatenate([worst, new])
        low, high = low.at[new].set(middle), high.at[new].set(right).at[worst].set(middle)
        return used + _SPLITS, low, high, error.at[both].set(errors(sample(low[both], high[both])))

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[0] < len(state[1])) & (state[3].sum() > eps**0.9 * size(first))

    # Spare panels have no width, and sit where the integrand is certainly defined.
    spare = jnp.full(_SPLITS * _ROUNDS, (fixed[0] + fixed[-1]) / 2)
    start: tuple[Array, ...] = (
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
