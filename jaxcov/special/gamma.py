"""The gamma function in forms that avoid cancellation and are differentiable to any order.

Everything here is built from logarithms and polynomials, so reverse mode and Hessians work, and
compile quickly.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array

from jaxcov.numerics.elementary import power_series

LOG_SQRT_TWO_PI = 0.5 * math.log(2 * math.pi)

# From modulus 8 on, ten terms of Stirling's series (DLMF 5.11.1) leave less than 2e-18.
SHIFT = 8
STIRLING_SERIES = tuple(
    float(scipy.special.bernoulli(2 * k)[-1]) / (2 * k * (2 * k - 1)) for k in range(1, 11)
)

# Smaller arguments are shifted up by the rising factorial z (z + 1) ... (z + 7). Its factors pair
# up as (z + k)(z + 7 - k) = z (z + 7) + offset, which halves the number of products.
PAIR_OFFSETS = tuple(k * (SHIFT - 1 - k) for k in range(SHIFT // 2))

# DLMF 5.7.3. At |mu| = 1/2 the terms fall by 4 each, and the first one omitted is 1e-19.
# That margin is for second derivatives, which amplify it about ten thousand times.
_ODD_PART_SERIES = (
    2 * np.euler_gamma,
    *(2 * float(scipy.special.zeta(2 * k + 1)) / (2 * k + 1) for k in range(1, 29)),
)


def log_gamma(x: Array, log: Callable[[Array], Array] = jnp.log) -> Array:
    """`log Gamma(x)` for real `x > 0`, to 5e-15 or the rounding of the result.

    For a long array pass `log=fast_log`, which vectorises.
    """
    large = x >= SHIFT
    shifted = jnp.where(large, x, x + SHIFT)
    product = jnp.where(large, 1, _rising_product(jnp.where(large, 1, x)))
    stirling = (shifted - 0.5) * log(shifted) - shifted + LOG_SQRT_TWO_PI
    return stirling + _stirling_series(shifted) - log(product)


def stirling_remainder(x: Array) -> Array:
    """`log Gamma(x) - (x - 1/2) log x + x - log(2 pi) / 2` for real `x > 0`."""
    large = x >= SHIFT
    small = jnp.where(large, 1, x)
    shifted = small + SHIFT
    steps = (
        (small + 0.5) * jnp.log(shifted / small)
        - jnp.log(_rising_product(small) / (small * shifted ** (SHIFT - 1)))
        - SHIFT
    )
    return _stirling_series(jnp.where(large, x, shifted)) + jnp.where(large, 0, steps)


def log_gamma_odd_part(mu: Array) -> Array:
    """`(log Gamma(1 - mu) - log Gamma(1 + mu)) / mu` for `|mu| <= 1/2`, smooth through zero."""
    return power_series(_ODD_PART_SERIES, mu * mu)


def log_gamma_ratio(base: Array, step: Array) -> Array:
    """A logarithm of `Gamma(base + step) / Gamma(base)`, for real `base > 0`.

    The error is proportional to `step`, however large `base` is. `step` may be complex, with
    `base + step` anywhere right of -1 or at least 45 degrees off the negative axis as seen from
    there. The imaginary part is then defined only up to a multiple of `2 pi`.
    """
    shifted = base + SHIFT
    stirling = (
        (shifted + step - 0.5) * jnp.log1p(step / shifted)
        + step * (jnp.log(shifted) - 1)
        + (_stirling_series(shifted + step) - _stirling_series(shifted))
    )
    # Dividing pair by pair keeps the product within the range of float32.
    top, bottom = outer_pair(base + step), outer_pair(base)
    product = math.prod((top + offset) * (1 / (bottom + offset)) for offset in PAIR_OFFSETS)
    return stirling - jnp.log(product)


def _stirling_series(z: Array) -> Array:
    inverse = 1 / z
    return inverse * power_series(STIRLING_SERIES, inverse * inverse)


def outer_pair(z: Array) -> Array:
    """`z (z + 7)`, the product of the first and last factors of the rising factorial."""
    return z * (z + (SHIFT - 1))


def _rising_product(z: Array) -> Array:
    """`z (z + 1) ... (z + 7)`."""
    outer = outer_pair(z)
    return math.prod((outer + offset for offset in PAIR_OFFSETS[1:]), start=outer)
