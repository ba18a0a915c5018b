"""The two methods behind Bessel K and the Matérn correlation: a series and a quadrature.

Both are smooth in the order `nu >= 0`, through the integers too, and have a fixed cost. They are
written for `q = x**2 / 4` and `rho = 2 q**(nu / 2) K_nu(x) / Gamma(nu)`.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import chebyshev

from jaxcov.numerics.elementary import chebyshev_to_powers, exprel, fast_log, power_series
from jaxcov.numerics.xla.fusion import stored
from jaxcov.numerics.xla.platform import on_cpu
from jaxcov.special.gamma import log_gamma_odd_part

# Up to `series_limit` the first omitted term is below 1e-16 of the sum, for every order.
_SERIES_TERMS = 16

# The integrand decays slowest near order 8, where it falls to 1e-16 of its peak in this many steps.
_NODES_PER_SIDE = 24

# `sqrt(p) * peak_integral` is smooth in 1 / p and (nu / p)^2, as in Debye's expansion. For each
# degree in 1 / p, this is the number of Chebyshev coefficients in (nu / p)^2 that exceed 1e-15.
_ROW_LENGTHS = tuple(20 - degree**2 // 60 for degree in range(25))
_FIT_NODES = 40
# The first variable is really 1 / (p + shift), and this shift needs the fewest coefficients.
_SHIFT = 4.0


def series_limit(nu: Array) -> Array:
    """The largest `log q` for which the series is used. There `1 - rho` is at least 0.1."""
    return (fast_log if nu.ndim else jnp.log)(1 + nu / 8)


class Series(NamedTuple):
    """The ascending series of `rho`, split so that `rho` and `1 - rho` are free of cancellation.

    If `lowest`, the order is below 1/2 and `rho = nu * (head + q * tail)`, where
    `nu * head = 1 - exp(log_cusp)`. Otherwise `rho = 1 + q * tail`.
    """

    lowest: Array
    head: Array
    tail: Array
    log_cusp: Array


def ascending_series(nu: Array, log_q: Array, unroll: bool = False) -> Series:
    """Sum DLMF 10.27.4 with the terms in `q**k` and `q**(k + mu)` taken as pairs.

    Here `nu = n + mu` with `n` the nearest integer. Each term of a pair has a pole at `mu = 0`;
    as in Temme (1975), the recurrences carry only combinations in which the poles have cancelled.
    Unrolled, the sum runs twice as fast and compiles more slowly.
    """
    n = jnp.floor(jax.lax.stop_gradient(nu) + 0.5)
    mu, lowest, q = nu - n, n == 0, jnp.exp(log_q)
    # A negative mu could overflow q**mu, but only after q, which multiplies it, has underflowed.
    floor = -1.5 * math.log(jnp.finfo(q.dtype).max)
    # XLA would compile these polynomials again for each use, unless they are stored.
    keep = (lambda x: x) if unroll else stored
    exponent = jnp.where(lowest, log_q, jnp.maximum(log_q, floor)) + keep(log_gamma_odd_part(mu))
    head = keep(-exponent * exprel(mu * exponent))

    # The terms are affine in `head`. So with one order it is enough to follow those for a `head`
    # of 0 and 1 at q = 1, which is less work than following them for every argument.
    is_shared = nu.ndim == 0
    own_head, own_q = (np.arange(2, dtype=q.dtype), 1) if is_shared else (head, q)

    def add_term(carry: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], None]:
        # `term` is the whole coefficient of q**k, times q**(k - 1). `fractional` is mu times its
        # part in q**mu. `gap` is the finite sum of the two poles in the first pair, at k = n.
        term, fractional, gap, tail, *factor = carry
        first_pair, power = k == n, jnp.where(k == 1, 1, own_q)
        j = jnp.where(first_pair, 1, k - n)
        inverse = 1 / (j * (k + mu))
        gap = (k * gap + 1) * (j * inverse)
        scaled = power * (term - fractional * ((k + j) * inverse))
        scaled = scaled * (1 / (k * jnp.where(first_pair, -1, k - nu)))
        term = jnp.where(first_pair, scaled * gap, scaled)
        fractional = jnp.where(first_pair, scaled * (mu * gap - 1), fractional * power * inverse)
        if not is_shared:
            return (term, fractional, gap, tail + term), None
        tail += factor[0] * (term[0] + (term[1] - term[0]) * head)
        return (term, fractional, gap, tail, factor[0] * q), None

    start: tuple[Array, ...] = (
        jnp.where(lowest, own_head, 1),
        jnp.where(lowest, mu * own_head - 1, 0),
        own_head + 0 * mu,
        jnp.zeros_like(head),
        *[jnp.ones_like(head)] * is_shared,
    )
    powers = jnp.arange(1, _SERIES_TERMS + 1, dtype=q.dtype)
    (_, _, _, tail, *_), _ = jax.lax.scan(add_term, start, powers, unroll=unroll or not on_cpu())
    return Series(lowest, head, tail, mu * exponent)


def peak_integral(nu: Array, p: Array) -> Array:
    """The integral of `exp(-p (cosh t - 1) - nu (sinh t - t))` over the line, for `p >= 2`.

    With `p = hypot(nu, x)` this is DLMF 10.32.9 centred on its peak, so that
    `K_nu(x) = ((nu + p) / x)**nu * exp(-p) * peak_integral(nu, p) / 2`.
    """
    # The trapezoid rule errs by the integrand's Fourier transform at 2 pi / step. That is
    # exp(-omega**2 / 2p) for large p and tends to exp(-pi omega / 2) for small: 1e-16 either way.
    step = 2 * math.pi / math.sqrt(78) * jax.lax.rsqrt(jax.lax.stop_gradient(p) + 8.5)
    growth = jnp.expm1(step)

    def add_pair(carry: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], None]:
        rise, total = carry  # exp(t) - 1 at t = k * step
        even = 0.5 * rise * rise / (1 + rise)
        odd = nu * (rise - k * step - even)
        total = total + jnp.exp(-p * even - odd) + jnp.exp(odd - p * even)
        return (rise + growth * (1 + rise), total), None

    nodes = jnp.arange(1, _NODES_PER_SIDE + 1, dtype=p.dtype)
    start: tuple[Array, ...] = (growth, jnp.ones_like(p))
    (_, total), _ = jax.lax.scan(add_pair, start, nodes, unroll=not on_cpu())
    return step * total


def polynomial_peak_integral(nu: Array, p: Array) -> Array:
    """`peak_integral` beyond `series_limit`, as one polynomial in two variables.

    It costs a quarter of the trapezoid rule to run and far more to compile. Its coefficients are
    fitted to that rule on first use, and reproduce it to 1e-14.
    """
    radial = 2 * (2 + _SHIFT) / (p + _SHIFT) - 1
    angular = 2 * (nu / p) ** 2 / _squared_ratio_bound(p) - 1
    total = jnp.zeros_like(p)
    for row in reversed(_coefficients()):
        total = total * radial + power_series(row, angular)
    return total * jax.lax.rsqrt(p)


def _squared_ratio_bound(p: Array | np.ndarray) -> Array | np.ndarray:
    """A bound on `(nu / p)^2` beyond the series, which keeps the singularity at `x = 0` away."""
    return 1 - (0.5 + 2.5 / p) / p


@functools.cache
def _coefficients() -> tuple[tuple[float, ...], ...]:
    nodes = chebyshev.chebpts1(_FIT_NODES)
    p = (2 * (2 + _SHIFT) / (nodes + 1) - _SHIFT)[:, None, None]
    nu = p * np.sqrt((nodes[:, None] + 1) / 2 * _squared_ratio_bound(p))
    # A finer and longer rule than that of `peak_integral`, since it runs only once.
    step = 0.45 / np.sqrt(p + 8.5)
    t = step * np.arange(-60, 61)
    values = np.sqrt(p) * step * np.exp(-2 * p * np.sinh(t / 2) ** 2 - nu * (np.sinh(t) - t))

    to_series, to_powers = chebyshev_to_powers(_FIT_NODES)
    series = to_series @ values.sum(axis=-1) @ to_series.T
    lengths = np.pad(_ROW_LENGTHS, (0, _FIT_NODES - len(_ROW_LENGTHS)))
    powers = to_powers @ np.where(np.arange(_FIT_NODES) < lengths[:, None], series, 0) @ to_powers.T
    return tuple(tuple(powers[k, :length].tolist()) for k, length in enumerate(_ROW_LENGTHS))
