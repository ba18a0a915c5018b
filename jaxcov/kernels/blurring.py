"""What a kernel implies for the periodogram of a finite, tapered, sampled record."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import scipy.fft
from jaxtyping import Array, Float, Inexact

from jaxcov.core.grid import Grid
from jaxcov.kernels.base import Kernel, total
from jaxcov.kernels.fractional import FractionalBrownian
from jaxcov.kernels.lattice import (
    fourier,
    increments,
    inverse_fourier,
    lag_table,
    weighted_terms,
    with_nugget,
    wrapped,
)


def differenced_covariance(
    kernel: Kernel, grid: Grid, orders: Sequence[int], nugget: Float[Array, " #m"]
) -> Inexact[Array, "m m *lags"]:
    """The covariance of noisy values on `grid`, differenced `orders` times along each axis.

    It is a centred table of every lag between the differences. If there are any, the kernel needs
    only a variogram.
    """
    dtype, reach = nugget.dtype, [count - 1 for count in grid.shape]

    def table(kernel: Kernel, reach: list[int]) -> Array:
        size = math.prod(count + 1 for count in reach)
        if kernel.stationary:
            return lag_table(kernel, kernel.pairwise(size, dtype), reach, grid.spacing, dtype)
        return -lag_table(
            kernel, kernel.pairwise_variogram(size, dtype), reach, grid.spacing, dtype
        )

    def differenced(term: Kernel) -> Array:
        # Differences of a growing variogram cancel, so a motion's have their own formula.
        if type(term) is FractionalBrownian and grid.ndim == 1:
            steps = table(increments(term, grid.spacing[0]), [reach[0] - 1])
            return _differenced(steps, [orders[0] - 1])
        return _differenced(table(term, reach), orders)

    if kernel.stationary:
        return _differenced(with_nugget(table(kernel, reach), nugget), orders)
    empty = jnp.zeros((kernel.outputs or 1,) * 2 + tuple(2 * count + 1 for count in reach), dtype)
    noise = _differenced(with_nugget(empty, nugget), orders)
    return noise + total(weight * differenced(term) for weight, term in weighted_terms(kernel))


def overlap_of(weights: Float[Array, "m *shape"]) -> Float[Array, "m m *lags"]:
    """The sum of `weights[i, x + lag] weights[j, x]` over `x`, as a centred table."""
    shape = weights.shape[1:]
    period = convolution_shape(shape)
    waves = fourier(weights, period, half=True)
    table = inverse_fourier(waves[:, None] * waves.conj(), period, half=True)
    table = jnp.roll(table, [count - 1 for count in shape], tuple(range(2, table.ndim)))
    return table[(..., *(slice(2 * count - 1) for count in shape))]


def blurred_spectrum(covariance: Array, overlap: Array, half: bool) -> Inexact[Array, "m m *k"]:
    """The covariance of each Fourier coefficient of tapered values: the expected periodogram.

    See Sykulski et al. (2019), Biometrika 106, 251, and Guillaumin et al. (2022), JRSS B 84, 1526.
    """
    shape = [(lags + 1) // 2 for lags in covariance.shape[2:]]
    spectrum = fourier(wrapped(covariance * overlap, shape), shape, half)
    return spectrum.real if len(spectrum) == 1 else spectrum


def convolution_shape(shape: Sequence[int]) -> list[int]:
    """A quick size for FFTs on which no two lags of a grid coincide."""
    return [scipy.fft.next_fast_len(2 * count - 1, real=True) for count in shape]


def _differenced(table: Array, orders: Sequence[int]) -> Array:
    for axis, order in enumerate(orders, 2):
        table = (-1) ** order * jnp.diff(table, 2 * order, axis)
    return table
