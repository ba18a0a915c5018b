"""Lommel's function, where its descending series terminates."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcov.core.promotion import jit, standard_promotion
from jaxcov.numerics.elementwise import as_floats, pointwise_derivatives

# By 100 terms the coefficients, which grow like 4^l l!^2, have overflowed float64.
_MAX_TERMS = 100
# An order such as mu = nu + 3 is rounded, so mu - nu may miss an odd integer by this many epsilons.
_ROUNDINGS = 8


@standard_promotion
def lommel_s(mu: Any, nu: Any, x: Any) -> Array:
    """Lommel's function `S_{mu,nu}(x)`, when `mu - nu` or `mu + nu` is a positive odd integer.

    It is then the finite sum `x^(mu-1) (1 - a_1 / x^2 + a_1 a_2 / x^4 - ...)` with
    `a_k = (mu - 2k + 1)^2 - nu^2` (DLMF 11.9.9), for `x > 0`. Other orders, and sums of more than
    100 terms, raise `ValueError`, or give NaN when traced. Derivatives in the orders are those of
    the finite sum, so they are meaningful only along a line on which it terminates.

    Examples:
        >>> print(f"{lommel_s(5.5, 0.5, 3.0):.10f}")
        36.3730669589
    """
    orders = (mu, nu)
    mu, nu, x = as_floats(mu=mu, nu=nu, x=x)
    if not any(isinstance(order, jax.core.Tracer) for order in orders):
        with jax.ensure_compile_time_eval():
            first, second = np.broadcast_arrays(*(np.asarray(a, mu.dtype) for a in orders))
            bad = np.asarray(_length(jnp.asarray(first), jnp.asarray(second)) == _MAX_TERMS)
        if bad.any():
            raise ValueError(
                f"mu - nu or mu + nu must be a positive odd integer below {2 * _MAX_TERMS}, "
                f"got mu={first[bad].flat[0]:g} and nu={second[bad].flat[0]:g}."
            )
    return _lommel_s(mu, nu, x)


def _length(mu: Array, nu: Array) -> Array:
    """The number of terms after the first, or the limit if the series goes on."""
    halves = (jnp.stack([mu - nu, mu + nu]) - 1) / 2
    nearest = jnp.round(halves)
    slack = _ROUNDINGS * jnp.finfo(mu.dtype).eps * (1 + jnp.abs(mu) + jnp.abs(nu))
    ends = (jnp.abs(halves - nearest) <= slack) & (nearest >= 0) & (nearest < _MAX_TERMS)
    return jnp.where(ends, nearest, _MAX_TERMS).min(axis=0).astype(int)


@jit
@pointwise_derivatives
def _lommel_s(mu: Array, nu: Array, x: Array) -> Array:
    length = _length(mu, nu)
    valid = length < _MAX_TERMS

    # Horner's rule in x^2 keeps the value finite at x = 0 wherever the function is.
    def step(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        coefficient, total = state
        shifted = mu - (2 * k - 1).astype(x.dtype)
        coefficient = jnp.where(k <= length, coefficient * (nu - shifted) * (nu + shifted), 0)
        return coefficient, jnp.where(k <= length, total * x * x + coefficient, total)

    start = (jnp.ones_like(mu + nu), jnp.ones_like(mu + nu + x))
    last = jnp.max(jnp.where(valid, length, 0), initial=0)
    _, total = jax.lax.fori_loop(1, last + 1, step, start)
    return jnp.where(valid, x ** (mu - 1 - 2 * length.astype(x.dtype)) * total, jnp.nan)
