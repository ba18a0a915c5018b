"""A kernel on the lags of a grid, and the spectra that it implies for sampled data.

Arrays here have the grid's axes last. A covariance has two axes of outputs before them, of length
one for a scalar kernel.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact

from jaxcov.core.grid import Grid
from jaxcov.core.parameters import with_parameters
from jaxcov.kernels.algebra import Product, Scaled, Sum
from jaxcov.kernels.base import Kernel, total
from jaxcov.kernels.families.elementary import White
from jaxcov.kernels.families.fractional import FractionalBrownian, FractionalGaussianNoise
from jaxcov.kernels.radial import Radial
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
    even, ndim = _is_even_in_each_axis(kernel), len(reach)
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


def with_nugget(table: Inexact[Array, "m m *lags"], nugget: Float[Array, " #m"]) -> Array:
    """A table of covariances with white noise added."""
    centre = tuple(count // 2 for count in table.shape[2:])
    return table.at[(..., *centre)].add(nugget * jnp.eye(len(table), dtype=nugget.dtype))


def wrapped(table: Array, period: Sequence[int]) -> Array:
    """A centred table summed round a torus, with lag zero first. `period` exceeds its reach."""
    for axis, length in enumerate(period, table.ndim - len(period)):
        reach, zero = table.shape[axis] // 2, jnp.zeros((), table.dtype)
        behind, ahead = jnp.split(table, [reach], axis)
        pads = [[(0, 0, 0)] * table.ndim for _ in range(2)]
        pads[0][axis], pads[1][axis] = (0, length - reach - 1, 0), (length - reach, 0, 0)
        table = jax.lax.pad(ahead, zero, pads[0]) + jax.lax.pad(behind, zero, pads[1])
    return table


def fourier(values: Array, shape: Sequence[int], half: bool = False) -> Array:
    """The DFT of the last axes, zero-padded to `shape`; if `half`, that of `rfftn`."""
    transform = jnp.fft.rfftn if half else jnp.fft.fftn
    return transform(values, tuple(shape), tuple(range(-len(shape), 0)))


def inverse_fourier(values: Array, shape: Sequence[int], half: bool = False) -> Array:
    """The inverse of `fourier`."""
    transform = jnp.fft.irfftn if half else jnp.fft.ifftn
    return transform(values, tuple(shape), tuple(range(-len(shape), 0)))


def cropped(values: Array, shape: Sequence[int]) -> Array:
    """The leading corner of the last axes."""
    return values[(..., *(slice(count) for count in shape))]


def apply_blocks(blocks: Inexact[Array, "m m *shape"], vectors: Array) -> Array:
    """Each frequency's matrix times its vector; `vectors` is `(..., m, *shape)`."""
    axis = 1 - blocks.ndim
    return jnp.sum(blocks * jnp.expand_dims(vectors, axis - 1), axis)


def frequency_axes(
    shape: Sequence[int], spacing: Sequence[float], half: bool = False
) -> list[np.ndarray]:
    """The angular frequencies of `fourier` along each axis, shaped to broadcast."""
    axes = [2 * np.pi * np.fft.fftfreq(n, step) for n, step in zip(shape, spacing, strict=True)]
    if half:
        axes[-1] = 2 * np.pi * np.fft.rfftfreq(shape[-1], spacing[-1])
    return list(np.meshgrid(*axes, indexing="ij", sparse=True))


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


def split_nugget(kernel: Kernel) -> tuple[list[tuple[Array | float, Kernel]], Array | float]:
    """The weighted terms of a sum other than `White`, and the total variance of those."""
    terms = weighted_terms(kernel)
    nuggets = [weight * term.variance for weight, term in terms if isinstance(term, White)]
    return [pair for pair in terms if not isinstance(pair[1], White)], sum(nuggets, 0.0)


def weighted_terms(kernel: Kernel) -> list[tuple[Array | float, Kernel]]:
    """`kernel` as a weighted sum of kernels that are not sums or multiples."""
    if isinstance(kernel, Sum):
        return [pair for term in kernel.terms for pair in weighted_terms(term)]
    if isinstance(kernel, Scaled):
        return [(kernel.factor * weight, term) for weight, term in weighted_terms(kernel.kernel)]
    return [(1.0, kernel)]


def increments(motion: FractionalBrownian, step: float) -> FractionalGaussianNoise:
    """The kernel of the differences of `motion` over `step`."""
    values = {"variance": motion.variance * step ** (2 * motion.hurst), "hurst": motion.hurst}
    return with_parameters(FractionalGaussianNoise(step=step), values)


def _density(kernel: Kernel, omega: Array, cell: float) -> Array:
    """The spectral density, in which a nugget is spread evenly over the grid's frequencies."""
    terms, nugget = split_nugget(kernel)
    densities = [weight * term.spectral_density(omega) for weight, term in terms]
    return total(densities or [jnp.zeros_like(omega[:, 0])]) + nugget * cell


def _is_even_in_each_axis(kernel: Kernel) -> bool:
    if kernel.complex_valued or kernel.outputs is not None:
        return False
    if isinstance(kernel, Sum | Product | Scaled):
        return all(_is_even_in_each_axis(member) for member in kernel._members)
    return kernel.isotropic or isinstance(kernel, Radial)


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
