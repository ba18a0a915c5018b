"""The Mittag-Leffler function on the negative real axis."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcov.core.inputs import is_traced, refuse_entries
from jaxcov.core.promotion import jit, standard_promotion
from jaxcov.numerics.elementary import exprel, fast_log
from jaxcov.numerics.elementwise import as_floats, pointwise_derivatives
from jaxcov.numerics.table import evaluator
from jaxcov.numerics.xla.blocked import map_blocks, map_elements
from jaxcov.special.gamma import log_gamma, log_gamma_ratio

Profile = Callable[[Array], tuple[Array, Array]]

# With these, the truncation and discretisation errors of the trapezoid rule are both exp(-38).
_NODES = 36
_DECAY = 38.0
# In t = log(1 + y), by bits of precision: where two terms of the asymptotic series take over.
_ASYMPTOTIC_START = {32: 19.0, 64: 27.0}
# `_excess` changes formula at t = 2. That is an edge of the table's panels, so none mixes the two.
_SMALL = math.expm1(2.0)
# Arguments handled at once: their intermediates stay in cache.
_BLOCK = 2**14


@standard_promotion
def mittag_leffler(alpha: Any, beta: Any, x: Any) -> Array:
    """The Mittag-Leffler function, the sum of `x^k / Gamma(alpha k + beta)`, for `x <= 0`.

    It needs `0 < alpha <= 1` and `beta >= alpha`, where it is completely monotone, and is
    differentiable in all three arguments. Values outside this range raise `ValueError`, or give
    NaN when traced. With one `alpha` and `beta`, large arrays are evaluated through a table.

    Examples:
        >>> print(f"{mittag_leffler(0.5, 1.0, -2.0):.12f}")
        0.255395676311
    """
    arrays = as_floats(alpha=alpha, beta=beta, x=x)
    _check_range(alpha, beta, x)
    return _mittag_leffler(*arrays)


def mittag_leffler_profile(alpha: Array, beta: Array, size: int) -> Profile:
    """`y -> Gamma(beta) E(-y)` and one minus it, for scalar parameters and about `size` values."""
    limits = (0.0, _ASYMPTOTIC_START[jnp.finfo(alpha.dtype).bits])
    excess = evaluator(_excess_at_log, (alpha, beta), size, alpha.dtype, limits)
    return _profile(alpha, beta, lambda y: excess(fast_log(1 + y)))


def _check_range(alpha: Any, beta: Any, x: Any) -> None:
    if not is_traced(alpha):
        a = np.asarray(alpha)
        refuse_entries("alpha", a, (a <= 0) | (a > 1), "lie in (0, 1]", "no other is implemented")
        if not is_traced(beta):
            a, b = np.broadcast_arrays(a, np.asarray(beta))
            refuse_entries("beta", b, b < a, "be at least alpha", "no other is implemented")
    if not is_traced(x):
        x = np.asarray(x)
        refuse_entries("x", x, x > 0, "be at most 0", "the positive axis is not implemented")


@jit
def _mittag_leffler(alpha: Array, beta: Array, x: Array) -> Array:
    shape = jnp.broadcast_shapes(alpha.shape, beta.shape, x.shape)
    if alpha.size == beta.size == 1:
        profile = mittag_leffler_profile(alpha.reshape(()), beta.reshape(()), x.size)
        value = map_elements(lambda x: profile(-x)[0], x.ravel())
    else:
        rows = tuple(array.ravel() for array in jnp.broadcast_arrays(alpha, beta, x))
        value = map_blocks(lambda row: _untabulated(*row), rows, _BLOCK // _NODES)
    valid = (alpha > 0) & (alpha <= 1) & (beta >= alpha) & (x <= 0)
    return value.reshape(shape) * jnp.where(valid, jnp.exp(-log_gamma(beta)), jnp.nan)


def _untabulated(alpha: Array, beta: Array, x: Array) -> Array:
    return _profile(alpha, beta, lambda y: _excess(alpha, beta, y))(-x)[0]


def _profile(alpha: Array, beta: Array, excess: Callable[[Array], Array]) -> Profile:
    start = math.expm1(_ASYMPTOTIC_START[jnp.finfo(alpha.dtype).bits])
    first, second = _tail_coefficient(beta, alpha), _tail_coefficient(beta, 2 * alpha)

    def profile(y: Array) -> tuple[Array, Array]:
        far = y > start
        inverse, y = 1 / (1 + y), jnp.where(far, start, y)
        rest = inverse * jnp.where(far, first + (first - second) * inverse, excess(y) * y * inverse)
        return jnp.exp(-y) + rest, -jnp.expm1(-y) - rest

    return profile


def _tail_coefficient(beta: Array, shift: Array) -> Array:
    """`Gamma(beta) / Gamma(beta - shift)` for `shift <= 2`, smooth through its zeros."""
    gap = beta - shift
    return gap * (gap + 1) * jnp.exp(-log_gamma_ratio(beta, 2 - shift))


def _excess_at_log(parameters: tuple[Array, Array], t: Array) -> Array:
    # The table has a panel below zero, which is never read.
    return _excess(*parameters, jnp.expm1(jnp.where(t < 0, 0, t)))


@pointwise_derivatives
def _excess(alpha: Array, beta: Array, y: Array) -> Array:
    """`(Gamma(beta) E(-y) - exp(-y)) (1 + y)^2 / y`, which has finite limits at both ends.

    `E(-y)` is the inverse Laplace transform of `s^(alpha - beta) / (s^alpha + y)` at 1. The
    singularities lie on the negative axis, and a parabola round them passes near the saddle
    point of `exp(s) s^-beta`, so the trapezoid rule converges fast and little cancels.
    """
    vertex = jax.lax.stop_gradient(beta) + 1
    a, b, m, x = (array[..., None] for array in (alpha, beta, vertex, y))
    u = jnp.sqrt(_DECAY / m) / _NODES * (jnp.arange(_NODES, dtype=y.dtype) + 0.5)
    turn, log_turn = u * (2j - u), jnp.log1p(u * u) + 2j * jnp.arctan(u)
    s, log_s = m * (1 + turn), jnp.log(m) + log_turn
    # The weights integrate exp(s) s^-beta, and scaling their sum to 1 supplies Gamma(beta).
    weights = (1 + 1j * u) * jnp.exp(m * turn - b * log_turn)
    weights /= weights.real.sum(axis=-1, keepdims=True)
    s_alpha = jnp.exp(a * log_s)

    # Below beta = 2 the leading terms of the asymptotic series can vanish, and the integral then
    # cancels. Subtracting the transform of exp(-y) leaves an integrand that vanishes with them.
    low, small = beta < 2, y < _SMALL
    low_beta = jnp.where(low, beta, 1)
    c = low_beta[..., None]
    difference = x * jnp.expm1((a - c) * log_s) + s_alpha * jnp.expm1((1 - c) * log_s)
    large = jnp.where(low[..., None], jnp.exp(c * log_s) * difference / (s + x), s_alpha)
    integral = (weights * jnp.where(small[..., None], -1, large) / (s_alpha + x)).real.sum(axis=-1)

    taken_out = jnp.where(low, jnp.expm1(log_gamma_ratio(jnp.ones_like(beta), low_beta - 1)), -1)
    # At beta = 1 this must be exactly zero, or its rounding error would swamp exp(-y) in a table.
    taken_out -= jax.lax.stop_gradient(jnp.where(beta == 1, taken_out, 0))
    away = (integral + taken_out * jnp.exp(-y)) / jnp.where(small, 1, y)
    return jnp.where(small, integral + exprel(-y), away) * jnp.square(1 + y)
