"""A kernel on the lags of a grid, and the spectra that it implies for sampled data.

Arrays here have the grid's axes last. A covariance has two axes of outputs before them, of length
one for a scalar kernel.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact
from scipy.fft import next_fast_len

from jaxcov.core.grid import Grid
from jaxcov.core.parameters import with_parameters
from jaxcov.kernels.base import Kernel, is_white_noise, total
from jaxcov.kernels.families.fractional import FractionalBrownian, FractionalGaussianNoise
from jaxcov.kernels.structure import as_brownian, is_even_in_each_axis, variance_of
from jaxcov.numerics.fourier import with_nugget
from jaxcov.numerics.tiles import PairFunction


def lag_table(
    kernel: Kernel,
    function: PairFunction,
    reach: Sequence[int],
    spacing: Sequence[float],
    dtype: DTypeLike,
) -> Inexact[Array, "m m *lags"]:
    """`function`, the kernel's covariance or variogram, from `-reach` to `reach` steps an axis.

    Symmetry fills in half of the lags, or all but one orthant if the kernel is even in each axis.
    """
    even, ndim = is_even_in_each_axis(kernel), len(reach)
    axes = [
        step * jnp.arange(0 if even or axis == 0 else -count, count + 1, dtype=dtype)
        for axis, (count, step) in enumerate(zip(reach, spacing, strict=True))
    ]
    lags = jnp.stack(jnp.meshgrid(*axes, indexing="ij"), axis=-1)
    values = function(lags, jnp.zeros((1,) * ndim + (ndim,), dtype))
    values = (
        values[None, None] if kernel.outputs is None else jnp.moveaxis(values, (-2, -1), (0, 1))
    )
    # Without the barrier XLA would evaluate the kernel again for each mirror image.
    table = jax.lax.optimization_barrier(values)
    for axis in range(2, 2 + ndim) if even else [2]:
        image = jax.lax.slice_in_dim(table, 1, None, axis=axis)
        image = jnp.flip(image, axis if even else tuple(range(2, 2 + ndim))).swapaxes(0, 1)
        table = jnp.concatenate([image.conj(), table], axis)
    return table


def covariance_product(
    kernel: Kernel, grid: Grid, columns: Inexact[Array, "rows k"]
) -> Inexact[Array, "rows k"]:
    """`kernel(grid) @ columns` by FFT. With only a variogram, each column must sum to zero."""
    dtype, axes = columns.real.dtype, tuple(range(2, 2 + grid.ndim))
    function = kernel.pairwise if kernel.stationary else kernel.pairwise_variogram
    reach = [count - 1 for count in grid.shape]
    table = lag_table(kernel, function(math.prod(grid.shape), dtype), reach, grid.spacing, dtype)
    fields = columns.reshape(*grid.shape, kernel.outputs or 1, -1)
    fields = jnp.moveaxis(fields, (-2, -1), (0, 1))
    # A circular convolution this long wraps round only into entries that are then dropped.
    sizes = [next_fast_len(2 * count - 1) for count in grid.shape]
    left, right = (jnp.fft.fftn(array, sizes, axes) for array in (table, fields))
    product = jnp.fft.ifftn(jnp.sum(left[:, :, None] * right[None], axis=1), sizes, axes)
    product = product[..., *(slice(count - 1, 2 * count - 1) for count in grid.shape)]
    product = jnp.moveaxis(product, (0, 1), (-2, -1)).reshape(columns.shape)
    product = product if jnp.iscomplexobj(table) or jnp.iscomplexobj(columns) else product.real
    return product if kernel.stationary else -product


def unaliased_spectrum(
    kernel: Kernel, axes: Sequence[np.ndarray], cell: float, dtype: DTypeLike
) -> Inexact[Array, "m m *shape"]:
    """The spectral density over the volume of a `cell`, at the frequencies of `frequency_axes`.

    It is zero at frequency zero if it has a pole there.
    """
    mesh = jnp.stack(jnp.broadcast_arrays(*(jnp.asarray(axis, dtype) for axis in axes)), axis=-1)
    omega, outputs = mesh.reshape(-1, len(axes)), kernel.outputs or 1
    at_zero = _density(jax.lax.stop_gradient(kernel), omega[:1], cell)
    pole = jnp.isinf(at_zero).any() & (jnp.arange(len(omega)) == 0)
    # Any other frequency keeps the pole out of the derivatives.
    density = _density(kernel, jnp.where(pole[:, None], omega[-1], omega), cell)
    density = jnp.where(pole, 0, density.reshape(len(omega), -1).T)
    return density.reshape(outputs, outputs, *mesh.shape[:-1]) / cell


def split_nugget(kernel: Kernel, dim: int = 1) -> tuple[list[tuple[Any, Kernel]], Any]:
    """The weighted terms of a scalar kernel other than white noise, and the variance of that."""
    terms, nugget = [], 0.0
    for weight, term in kernel.additive_terms():
        if term.outputs is None and is_white_noise(term):
            nugget += weight * variance_of(term, dim)
        else:
            terms.append((weight, term))
    return terms, nugget


def increments(motion: FractionalBrownian, step: float) -> FractionalGaussianNoise:
    """The kernel of the differences of `motion` over `step`."""
    values = {"variance": motion.variance * step ** (2 * motion.hurst), "hurst": motion.hurst}
    return with_parameters(FractionalGaussianNoise(step=step), values)


def _density(kernel: Kernel, omega: Array, cell: float) -> Array:
    """The spectral density, in which a nugget is spread evenly over the grid's frequencies."""
    terms, nugget = split_nugget(kernel, omega.shape[1])
    densities = [weight * term.spectral_density(omega) for weight, term in terms]
    return total(densities or [jnp.zeros_like(omega[:, 0])]) + nugget * cell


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
        # Differencing a growing variogram would cancel, so Brownian increments use their formula.
        if (motion := as_brownian(term)) and grid.ndim == 1:
            steps = table(increments(motion, grid.spacing[0]), [reach[0] - 1])
            return _differenced(steps, [orders[0] - 1])
        return _differenced(table(term, reach), orders)

    if kernel.stationary:
        return _differenced(with_nugget(table(kernel, reach), nugget), orders)
    empty = jnp.zeros((kernel.outputs or 1,) * 2 + tuple(2 * count + 1 for count in reach), dtype)
    noise = _differenced(with_nugget(empty, nugget), orders)
    return noise + total(weight * differenced(term) for weight, term in kernel.additive_terms())


def _differenced(table: Array, orders: Sequence[int]) -> Array:
    for axis, order in enumerate(orders, 2):
        table = (-1) ** order * jnp.diff(table, 2 * order, axis)
    return table
