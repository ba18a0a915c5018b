"""The modified Bessel function of the second kind, for any real order."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcov.core.promotion import jit, standard_promotion
from jaxcov.numerics.elementary import fast_log, fast_log1p
from jaxcov.numerics.elementwise import as_floats, pointwise_derivatives
from jaxcov.numerics.table import tabulate
from jaxcov.numerics.xla.blocked import map_elements
from jaxcov.special.bessel_k_methods import (
    ascending_series,
    peak_integral,
    polynomial_peak_integral,
    series_limit,
)
from jaxcov.special.gamma import log_gamma

# A table takes 720 evaluations, so with one order it pays from a few times that many arguments.
_TABLE_FROM = 4096
# From this many orders on, the unrolled series and the polynomial repay their longer compilation.
_BULK_FROM = 2**15


@standard_promotion
def kv(nu: Any, x: Any) -> Array:
    """The modified Bessel function of the second kind, `K_nu(x)`.

    It takes any real order `nu` and `x >= 0`, which broadcast, and is differentiable in both.
    As in SciPy it is infinite at `x = 0` and NaN for negative `x`. Many arguments with a single
    order are much faster than the same order repeated. See DLMF 10.25.

    >>> round(float(kv(0.3, 1.0)), 12)
    0.435076024209
    """
    return _bessel_k(*as_floats(nu=nu, x=x), scaled=False, log=False)


@standard_promotion
def kve(nu: Any, x: Any) -> Array:
    """`exp(x) * kv(nu, x)`, which does not underflow at large `x`.

    >>> f"{kve(0.5, 2e9):.10e}"
    '2.8024956082e-05'
    """
    return _bessel_k(*as_floats(nu=nu, x=x), scaled=True, log=False)


@standard_promotion
def log_kv(nu: Any, x: Any) -> Array:
    """The logarithm of `kv(nu, x)`, finite where that overflows or underflows.

    >>> round(float(log_kv(200, 1)), 9)
    995.86870248
    >>> round(float(jax.grad(log_kv)(0.5, 1.0)), 12)
    0.361328616888
    """
    return _bessel_k(*as_floats(nu=nu, x=x), scaled=False, log=True)


@jit(static_argnames=("scaled", "log"))
def _bessel_k(nu: Array, x: Array, *, scaled: bool, log: bool) -> Array:
    shape = jnp.broadcast_shapes(nu.shape, x.shape)
    size = math.prod(shape)
    x = jnp.broadcast_to(x, shape).ravel()

    def finish(log_kve: Callable[[Array], Array], nu: Array, x: Array) -> Array:
        inside = (x > 0) & (x < jnp.inf)
        argument = jnp.where(inside, x, 1)
        value = log_kve(argument) - (0 if scaled else argument)
        edge = jnp.where(x == 0, jnp.inf, jnp.where(jnp.isfinite(nu) & (x > 0), -jnp.inf, jnp.nan))
        value = jnp.where(inside & jnp.isfinite(nu), value, edge)
        return value if log else jnp.exp(value)

    if nu.size == 1:
        nu = nu.reshape(())
        shared = log_kve_of_order(_magnitude(nu), size)
        return map_elements(functools.partial(finish, shared, nu), x).reshape(shape)

    def each(nu: Array, x: Array) -> Array:
        return finish(log_kve_of_order(_magnitude(nu), size), nu, x)

    return map_elements(each, jnp.broadcast_to(nu, shape).ravel(), x).reshape(shape)


def _magnitude(nu: Array) -> Array:
    """`|nu|`, or 0 if that is not finite. Unlike `abs`, it keeps the second derivative at zero."""
    return jnp.where(jnp.isfinite(nu), jnp.where(nu < 0, -nu, nu), 0)


def log_kve_of_order(nu: Array, size: int) -> Callable[[Array], Array]:
    """`log kve(nu, x)` as a function of finite `x > 0`, set up for about `size` arguments.

    The order must be finite and not negative.
    """
    if nu.ndim > 0 or size < _TABLE_FROM:
        direct = pointwise_derivatives(
            lambda nu, x: _log_kve(nu, x, fast_log(x), bulk=size >= _BULK_FROM)
        )
        return functools.partial(direct, nu)

    def at_nodes(parameters: tuple[Array, Array], u: Array) -> Array:
        nu, centre = parameters
        return log_kve_of_log(nu, u + centre)

    # The function bends near x = nu, so that is where the table's finest panels go.
    centre = jnp.log1p(jax.lax.stop_gradient(nu))
    table = tabulate(at_nodes, (nu, centre), nu.dtype)
    return lambda x: table(fast_log(x) - centre)


def log_kve_of_log(nu: Array, log_x: Array) -> Array:
    """`log kve` from `log x`. Where `x` could overflow, it continues as `sqrt(pi / 2x)`."""
    inside = jnp.minimum(log_x, math.log(jnp.finfo(log_x.dtype).max) / 2)
    return _log_kve(nu, jnp.exp(inside), inside) - (log_x - inside) / 2


def _log_kve(nu: Array, x: Array, log_x: Array, bulk: bool = False) -> Array:
    """`log kve(nu, x)` for `nu >= 0`."""
    log_q = 2 * (log_x - math.log(2))
    near = log_q <= series_limit(nu)

    near_log_q = jnp.where(near, log_q, 0)
    series = ascending_series(nu, near_log_q, unroll=bulk)
    total = jnp.where(series.lowest, series.head, 1) + jnp.exp(near_log_q) * series.tail
    log, log1p = (fast_log, fast_log1p) if bulk else (jnp.log, jnp.log1p)
    near_exponent = log_gamma(jnp.where(series.lowest, nu + 1, nu), log) - 0.5 * nu * log_q + x

    far_x = jnp.where(near, 2, x)
    p = jnp.hypot(nu, far_x)
    excess = nu * (nu / (p + far_x))  # p - x
    far_exponent = nu * log1p((nu + excess) / far_x) - excess

    integral = polynomial_peak_integral(nu, p) if bulk else peak_integral(nu, p)
    factor = jnp.where(near, total, integral)
    return fast_log(0.5 * factor) + jnp.where(near, near_exponent, far_exponent)
