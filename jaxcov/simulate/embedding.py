"""Circulant embedding: a grid as the corner of a torus, whose covariance an FFT diagonalises.

See Wood & Chan (1994) and Dietrich & Newsam (1997).
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Inexact

from jaxcov.core.grid import Grid
from jaxcov.core.inputs import as_numbers, is_traced, working_dtype
from jaxcov.core.parameters import is_valid
from jaxcov.core.promotion import custom_jvp, jit, standard_promotion
from jaxcov.kernels.base import Kernel, require
from jaxcov.kernels.on_grid import lag_table
from jaxcov.numerics.fourier import (
    apply_blocks,
    cropped,
    fourier,
    inverse_fourier,
    with_nugget,
    wrapped,
)
from jaxcov.numerics.linalg import matmul
from jaxcov.numerics.tapers import outer
from jaxcov.numerics.tiles import PairFunction
from jaxcov.simulate.request import MOST_PADDED_POINTS, Request, check_size

Shape = tuple[int, ...]

# Each embedding tried has about four times the points of the last. Eight span a factor of 16,000.
_GROWTH = 4
_ATTEMPTS = 8
# The root-mean-square error of an eigenvalue, in units of `eps` times their own.
_ROUNDINGS = 4
# The window erfc(x) / 2 is within 1e-14 of 1 and of 0 at the ends of this range of x.
_WINDOW_REACH = 5.5


class NotPositiveError(ValueError):
    """No embedding that was tried is positive."""


@standard_promotion
def embedding_shape(kernel: Kernel, grid: Grid, complex_valued: bool = False) -> Shape:
    """The shape of white noise that `colour` needs for this kernel, whose parameters are concrete.

    >>> from jaxcov.kernels import Exponential
    >>> embedding_shape(Exponential(), Grid((16, 30)))
    (32, 60)
    """
    request = Request.of(kernel, grid, (), complex_valued)
    require_stationary(kernel)
    if is_traced(kernel):
        raise TypeError("embedding_shape needs concrete parameters; call it outside jit and grad.")
    return positive_embedding(kernel, grid, request.dtype).shape[2:]


@standard_promotion
def colour(kernel: Kernel, grid: Grid, white: Any) -> Inexact[Array, "..."]:
    """The field that standard white noise gives by circulant embedding: linear, and exact.

    `white` has shape `(..., *embedding)`, then any axis of outputs. The embedding is at least twice
    the grid on each axis; `embedding_shape` finds one that is positive. Complex noise gives a
    proper complex field. If the embedding is not positive, concrete parameters raise an error and
    traced ones give NaN.

    >>> from jaxcov.kernels import Exponential
    >>> basis = colour(Exponential(), Grid(2), np.eye(4))
    >>> (basis.T @ basis).round(4).tolist()
    [[1.0, 0.3679], [0.3679, 1.0]]
    """
    white = as_numbers("white", white, allow_complex=True)
    request = Request.of(kernel, grid, (), False)
    require_stationary(kernel)
    if request.complex_valued and white.dtype.kind != "c":
        raise TypeError(f"white must be complex for a complex kernel, got dtype {white.dtype}.")
    each = kernel.output_shape
    stop = white.ndim - len(each)
    shape = white.shape[max(stop - grid.ndim, 0) : max(stop, 0)]
    smallest = tuple(2 * count if count > 1 else 1 for count in grid.shape)
    if len(shape) < grid.ndim or white.shape[stop:] != each or np.less(shape, smallest).any():
        raise ValueError(
            f"white must end in axes of at least {smallest + each}, got shape {white.shape}; "
            "see embedding_shape."
        )
    roots, positive = _embedded(kernel, grid, shape, working_dtype(white), 0.0)
    if not is_traced(positive) and not positive:
        raise ValueError(
            f"The embedding of {kernel!r} in {shape} is not positive; see embedding_shape."
        )
    by_output = (
        jnp.moveaxis(white, -1, -1 - grid.ndim)
        if each
        else jnp.expand_dims(white, stop - grid.ndim)
    )
    field = synthesise(roots, by_output, grid.shape) * jnp.where(positive, 1, math.nan)
    return field if each else field[..., 0]


def require_stationary(kernel: Kernel) -> None:
    """Refuse a kernel that has no embedding."""
    require(
        kernel, kernel.stationary, "Circulant embedding", "stationary", "use GaussianProcess.sample"
    )


def candidate_shapes(grid: Grid) -> list[Shape]:
    """The embeddings to try, in order. Every axis gains the same number of points."""
    shapes = [padded_shape(grid, 0)]
    check_size(shapes[0])
    extra = 0
    while len(shapes) < _ATTEMPTS and grid.size > 1:
        target = grid.size * _GROWTH ** len(shapes)
        while math.prod(count + extra for count in grid.shape if count > 1) < target:
            extra += 1 + extra // 64  # Steps of under 2% keep the search short.
        # The tenth allows for rounding up to a fast FFT length.
        if math.prod(shape := padded_shape(grid, extra)) > 1.1 * MOST_PADDED_POINTS:
            break
        shapes.append(shape)
    return shapes


def padded_shape(grid: Grid, extra: int) -> Shape:
    """A quick size for FFTs that holds the lags of the grid with `extra` more points an axis."""
    return tuple(
        2 * scipy.fft.next_fast_len(count + extra, real=True) if count > 1 else 1
        for count in grid.shape
    )


def positive_embedding(
    kernel: Kernel, grid: Grid, dtype: DTypeLike, nugget: Any = 0.0, shapes: Any = None
) -> Inexact[Array, "m m *shape"]:
    """The roots of the first positive embedding, for concrete parameters."""
    shapes = shapes or candidate_shapes(grid)
    with jax.core.eval_context():
        for shape in shapes:
            roots, positive = _embedded(kernel, grid, shape, dtype, nugget)
            if positive:
                return roots
    raise NotPositiveError(
        f"No circulant embedding of {kernel!r} on a grid of shape {grid.shape} is positive, up to "
        f"shape {shapes[-1]}: its covariance decays too slowly. Give more padding, add a White "
        "term, draw with GaussianProcess(..., solver=Dense()).sample, or accept the approximate "
        "simulate.spectral."
    )


@jit(static_argnums=(1, 2, 3))
def _embedded(
    kernel: Kernel, grid: Grid, shape: Shape, dtype: DTypeLike, nugget: Any
) -> tuple[Array, Array]:
    covariance = kernel.pairwise(math.prod(shape) // 2**grid.ndim, dtype)
    return embed(kernel, covariance, grid, shape, jnp.asarray(nugget, dtype))


def embed(
    kernel: Kernel, covariance: PairFunction, grid: Grid, shape: Shape, nugget: Float[Array, "*m"]
) -> tuple[Inexact[Array, "m m *shape"], Bool[Array, ""]]:
    """The square roots of an embedding's eigenvalues, and whether they exist.

    Lags beyond the grid's are free. The kernel's own values suit rough fields. For smooth or
    oscillating ones, the kink half-way round the torus causes negative eigenvalues, so a padded
    embedding also tries a smooth cutoff (Bachmayr et al. 2020, SIAM J. Numer. Anal. 58, 2953).
    """
    reach = [length // 2 for length in shape]
    table = with_nugget(lag_table(kernel, covariance, reach, grid.spacing, nugget.dtype), nugget)
    windows = [_midpoint_weights(shape, nugget.dtype)]
    if shape != padded_shape(grid, 0):
        windows.append(windows[0] * _smooth_cutoff(grid.shape, reach, nugget.dtype))
    rows = wrapped(table * jnp.stack(windows)[:, None, None], shape)
    roots, positive = jax.vmap(row_roots)(rows)
    return jnp.where(positive[0], roots[0], roots[-1]), positive.any() & is_valid(kernel)


def row_roots(row: Inexact[Array, "m m *shape"]) -> tuple[Array, Bool[Array, ""]]:
    """The roots of the spectrum of a covariance on a torus, and whether it is non-negative.

    Negative eigenvalues are taken as zero only if rounding explains them.
    """
    shape = row.shape[2:]
    if len(row) > 1 or jnp.iscomplexobj(row):
        spectrum = fourier(row, shape)
    else:
        # A real, even row has a real, even spectrum, so half of it gives the rest.
        half = fourier(row, shape, half=True).real
        rest = half[..., (shape[-1] - 1) // 2 : 0 : -1]
        others = tuple(range(2, row.ndim - 1))
        rest = jnp.roll(jnp.flip(rest, others), (1,) * len(others), others) if others else rest
        spectrum = jnp.concatenate([half, rest], axis=-1)
    roots, values = block_roots(spectrum)
    peak = jnp.max(jnp.abs(values)) + jnp.finfo(values.dtype).tiny
    rounding = _ROUNDINGS * jnp.finfo(values.dtype).eps * jnp.sqrt(jnp.mean((values / peak) ** 2))
    return roots, jnp.mean(jnp.maximum(-values / peak, 0)) <= rounding


def block_roots(spectrum: Inexact[Array, "m m *shape"]) -> tuple[Array, Float[Array, "..."]]:
    """The square root of the non-negative part at each frequency, and all the eigenvalues."""
    if len(spectrum) == 1:
        return positive_root(spectrum.real), jax.lax.stop_gradient(spectrum.real)
    blocks = jnp.moveaxis(spectrum, (0, 1), (-2, -1))
    values = jnp.linalg.eigvalsh(jax.lax.stop_gradient(blocks))
    return jnp.moveaxis(_matrix_root(blocks), (-2, -1), (0, 1)), values


def synthesise(roots: Inexact[Array, "m m *period"], white: Array, shape: Shape) -> Array:
    """Colour noise `(..., m, *period)`, one value a frequency, into a field `(..., *shape, m)`."""
    period = roots.shape[2:]
    scale = math.sqrt(math.prod(period))
    if jnp.iscomplexobj(white):
        field = inverse_fourier(apply_blocks(roots, white), period) * scale
    else:
        # Hartley's transform, cosine plus sine, needs just one real FFT for a real field.
        weighted = apply_blocks(roots.conj(), white)
        half = not jnp.iscomplexobj(weighted) and shape[-1] <= period[-1] // 2 + 1
        waves = cropped(fourier(weighted, period, half), shape)
        field = (waves.real - waves.imag) / scale
    return jnp.moveaxis(cropped(field, shape), -1 - len(shape), -1)


def _midpoint_weights(shape: Shape, dtype: DTypeLike) -> Array:
    """Weights that share the lag half-way round the torus between its two signs."""
    return outer(
        [jnp.where(2 * jnp.abs(_lags(n // 2, dtype)) == n, 0.5, 1).astype(dtype) for n in shape]
    )


def _smooth_cutoff(counts: Shape, reach: list[int], dtype: DTypeLike) -> Array:
    """A smooth window that is exactly 1 on the grid's lags and falls to 0 at `reach`."""
    windows = []
    for count, end in zip(counts, reach, strict=True):
        progress = (jnp.abs(_lags(end, dtype)) - (count - 1)) / max(end - (count - 1), 1)
        fall = jax.lax.erfc(_WINDOW_REACH * (2 * progress - 1)) / 2
        windows.append(jnp.where(progress <= 0, 1, fall))
    return outer(jax.lax.optimization_barrier(windows))  # Once per axis, not per point.


def _lags(reach: int, dtype: DTypeLike) -> Array:
    return jnp.arange(-reach, reach + 1, dtype=dtype)


def positive_root(values: Array) -> Array:
    """The square root of the positive part, with a finite derivative at zero."""
    return jnp.where(values > 0, jnp.sqrt(jnp.where(values > 0, values, 1)), 0)


@custom_jvp
def _matrix_root(blocks: Array) -> Array:
    values, vectors = jnp.linalg.eigh(blocks)
    return matmul(vectors * positive_root(values)[..., None, :], vectors.conj().mT)


@_matrix_root.defjvp
def _matrix_root_jvp(primals: tuple[Array], steps: tuple[Array]) -> tuple[Array, Array]:
    # Sylvester's equation, which unlike the eigenvectors' derivative allows repeated eigenvalues.
    values, vectors = jnp.linalg.eigh(primals[0])
    sums = positive_root(values)[..., None, :] + positive_root(values)[..., None]
    weights = jnp.where(sums > 0, 1 / jnp.where(sums > 0, sums, 1), 0)
    rotated = matmul(matmul(vectors.conj().mT, steps[0]), vectors) * weights
    return _matrix_root(*primals), matmul(matmul(vectors, rotated), vectors.conj().mT)
