"""A smooth covariance as a sum of decaying exponentials, over a given range of lags.

The rates follow the kernel but have no derivatives. The weights are a regularised least-squares map
of the kernel's values, so they are differentiable in every parameter of any family. Real rates,
spread in the logarithm, hold power laws and cusps. An arc of complex rates at the kernel's own
scale holds the shoulder of a smooth kernel, which real ones could reach only by cancellation.

The constants that place the rates were tuned on Matérn, Cauchy and powered exponential kernels,
over ranges of 4 to 11 decades. They affect only the error, which is measured.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcov.numerics import linalg
from jaxcov.numerics.elementary import cos_sin
from jaxcov.numerics.linalg import matmul
from jaxcov.special.elementary import UNDERFLOW

# With so many lags to a state, the error between the lags is no larger than that at them.
_LAGS_PER_STATE = 6
# The lags span at least this ratio, so that differences between them stand above rounding error.
_LEAST_RANGE = 400.0
# One complex rate, which takes two states, for every so many states.
_STATES_PER_PAIR = 8
# Rate j of the arc is `(3.5 + 0.05 j^2 + 1.07 j i) / scale`.
_ARC = (3.5, 0.05, 1.07)
# A real rate that serves a lag is this many times its inverse.
_RATE_TIMES_LAG = 8.0
# The slowest real rates serve lags up to this many e-folds beyond the longest.
_OVERHANG = 3.0
# The density of real rates is the number of e-folds by which the correlation's slope exceeds the
# first number, plus 1, plus a Gaussian of this height and width round the kernel's scale.
_NEGLIGIBLE_SLOPE, _PEAK_HEIGHT, _PEAK_WIDTH = 4e-12, 6.5, 1.5
# The fastest rate has decayed to rounding error at the shortest lag, so it serves tied times alone.
_TIES = 40.0


class Exponentials(NamedTuple):
    """Weights for `exp(-rate h)`, and for `exp(-decay h)` times `cos` and `sin(frequency h)`."""

    rates: Float[Array, " q"]
    decays: Float[Array, " p"]
    frequencies: Float[Array, " p"]
    weights: Float[Array, " q"]
    pair_weights: Float[Array, "p 2"]
    error: Float[Array, ""]
    """The largest error of the sum."""


def fitting_lags(shortest: Array, longest: Array, states: int) -> Float[Array, " n"]:
    """Zero, and then lags that are evenly spaced in the logarithm."""
    span = jnp.maximum(jnp.log(longest / shortest), math.log(_LEAST_RANGE))
    steps = np.linspace(-1, 0, _LAGS_PER_STATE * states).astype(span.dtype)
    return jnp.pad(longest * jnp.exp(span * steps), (1, 0))


def fit_exponentials(
    lags: Float[Array, " n"], values: Float[Array, " n"], states: int
) -> Exponentials:
    """The sum with so many states that is closest to a covariance at the `fitting_lags`."""
    fixed, eps = lax.stop_gradient(values), float(jnp.finfo(values.dtype).eps)
    rates, decays, frequencies = _rates(lags[1:], fixed[1:] / fixed[0], states)
    envelopes, waves = decayed(lags, decays), cos_sin(lags[:, None] * frequencies[None])
    pairs = jnp.stack([envelopes * wave for wave in waves], axis=-1).reshape(len(lags), -1)
    basis = jnp.concatenate([decayed(lags, rates), pairs], axis=1)
    # The ridge, 1e-11 in float64, keeps the weights within about a hundred times the variance.
    ridge = eps**0.7 * np.eye(states, dtype=values.dtype)
    orthogonal, upper = jnp.linalg.qr(jnp.concatenate([basis, ridge]))
    # The first rate is zero. Giving it the far level keeps the other weights small if the kernel
    # is nearly constant, when the filter would lose most digits to them.
    projected = matmul(values[None] - values[-1], orthogonal[: len(lags)]).T
    weights = linalg.solve_adjoint(upper.T, projected)[:, 0].at[0].add(values[-1])
    error = jnp.abs(matmul(basis, lax.stop_gradient(weights)) - fixed).max()
    real, paired = jnp.split(weights, [len(rates)])
    return Exponentials(rates, decays, frequencies, real, paired.reshape(-1, 2), error)


def decayed(lags: Float[Array, " n"], rates: Float[Array, " q"]) -> Float[Array, "n q"]:
    """`exp(-lag * rate)` for every pair."""
    return jnp.exp(-jnp.minimum(lags[:, None] * rates[None], UNDERFLOW))


def _rates(lags: Array, correlation: Array, states: int) -> tuple[Array, Array, Array]:
    """The real rates, and the two parts of the complex ones, given positive lags."""
    dtype, pairs, longest = lags.dtype, states // _STATES_PER_PAIR, lags[-1]
    logs = jnp.log(lags / longest)
    step = -logs[0] / (len(logs) - 1)
    # The kernel's scale is where its third derivative in the logarithm of the lag is large.
    bends = jnp.square(jnp.diff(correlation, 3)) + jnp.finfo(dtype).eps ** 2
    centre = jnp.sum(bends * logs[:-3]) / bends.sum() + 1.5 * step
    j, unit = np.arange(1, pairs + 1, dtype=dtype), jnp.exp(-centre) / longest

    peak = jnp.exp(-jnp.square((logs[1:] - centre - 1) / _PEAK_WIDTH) / 2)
    slopes = jnp.abs(jnp.diff(correlation)) / step
    density = 1 + jnp.log1p(slopes / _NEGLIGIBLE_SLOPE) + _PEAK_HEIGHT * peak
    widths = jnp.append(jnp.full_like(density, step), _OVERHANG)
    masses = jnp.append(density, density[-1]) * widths
    ends = jnp.cumsum(masses)
    levels = ends[-1] * np.linspace(0, 1, states - 2 * pairs - 1, dtype=dtype)[:-1]
    covered = jnp.clip(1 + (levels[:, None] - ends[None]) / masses[None], 0, 1)
    quantiles = logs[0] + jnp.sum(covered * widths[None], axis=1)
    # The shift makes the slowest rate zero, and spaces those next to it evenly.
    rates = _RATE_TIMES_LAG * (jnp.exp(-quantiles) - math.exp(-_OVERHANG)) / longest
    rates = jnp.concatenate([jnp.zeros(1, dtype), rates, _TIES / lags[:1]])
    return rates, (_ARC[0] + _ARC[1] * j * j) * unit, _ARC[2] * j * unit
