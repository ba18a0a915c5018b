"""The peak integral of Bessel K as one polynomial in two variables, for large arrays of orders.

It costs a quarter of the trapezoid rule to run and far more to compile. Its coefficients are
fitted to that rule on first use, and reproduce it to 1e-14.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import chebyshev

from jaxcov.numerics.elementary import chebyshev_to_powers, power_series

# `sqrt(p)` times the integral is smooth in 1 / p and (nu / p)^2, as in Debye's expansion. These
# are the numbers of Chebyshev coefficients above 1e-15 in the second, for each degree in the first.
_ROW_LENGTHS = tuple(20 - degree**2 // 60 for degree in range(25))
_FIT_NODES = 40
# Of 1 / (p + shift), this shift needs the fewest coefficients.
_SHIFT = 4.0


def polynomial_peak_integral(nu: Array, p: Array) -> Array:
    """`peak_integral`, for arguments beyond `series_limit`."""
    radial = 2 * (2 + _SHIFT) / (p + _SHIFT) - 1
    angular = 2 * (nu / p) ** 2 / _largest_share(p) - 1
    total = jnp.zeros_like(p)
    for row in reversed(_coefficients()):
        total = total * radial + power_series(row, angular)
    return total * jax.lax.rsqrt(p)


def _largest_share(p: Array | np.ndarray) -> Array | np.ndarray:
    """A bound on `(nu / p)^2` beyond the series, which keeps the singularity at `x = 0` away."""
    return 1 - (0.5 + 2.5 / p) / p


@functools.cache
def _coefficients() -> tuple[tuple[float, ...], ...]:
    nodes = chebyshev.chebpts1(_FIT_NODES)
    p = (2 * (2 + _SHIFT) / (nodes + 1) - _SHIFT)[:, None, None]
    nu = p * np.sqrt((nodes[:, None] + 1) / 2 * _largest_share(p))
    # A finer and longer rule than that of `peak_integral`, since it runs only once.
    step = 0.45 / np.sqrt(p + 8.5)
    t = step * np.arange(-60, 61)
    values = np.sqrt(p) * step * np.exp(-2 * p * np.sinh(t / 2) ** 2 - nu * (np.sinh(t) - t))

    to_series, to_powers = chebyshev_to_powers(_FIT_NODES)
    series = to_series @ values.sum(axis=-1) @ to_series.T
    lengths = np.pad(_ROW_LENGTHS, (0, _FIT_NODES - len(_ROW_LENGTHS)))
    powers = to_powers @ np.where(np.arange(_FIT_NODES) < lengths[:, None], series, 0) @ to_powers.T
    return tuple(tuple(powers[k, :length].tolist()) for k, length in enumerate(_ROW_LENGTHS))
