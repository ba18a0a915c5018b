"""Exact fractional Brownian motion and fields, which are zero at the origin of coordinates."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, PRNGKeyArray

from jaxcov.core.grid import Grid, zero_index
from jaxcov.core.inputs import is_traced
from jaxcov.core.promotion import jit
from jaxcov.kernels.families.fractional import FractionalBrownian
from jaxcov.kernels.on_grid import increments
from jaxcov.numerics.fourier import cropped, fourier, inverse_fourier
from jaxcov.simulate.embedding import embed, padded_shape, row_roots, synthesise
from jaxcov.simulate.request import Request, check_size

# Conjugate gradients need about ten steps here; the limit only guards against a stall.
_MOST_ITERATIONS = 200
# The support of Stein's covariance, in diameters of the grid. With less it is not positive definite
# for large Hurst exponents.
_SUPPORT = 2.0


def fractional_brownian(key: PRNGKeyArray, kernel: FractionalBrownian, request: Request) -> Array:
    """Draws of `kernel` on the request's grid."""
    if obstacle := lattice_obstacle(request.grid):
        raise ValueError(obstacle)
    draws = (_motion if request.grid.ndim == 1 else _field)(key, kernel, request)
    if not is_traced(draws) and jnp.isnan(draws).any():
        raise ValueError(
            f"The embedding of {kernel!r} is not positive in {request.dtype}; use float64, or "
            "GaussianProcess(..., solver=Dense()).sample."
        )
    return draws


def lattice_obstacle(grid: Grid) -> str | None:
    """Why a fractional Brownian field cannot be drawn on this grid, or None if it can."""
    if grid.ndim == 1 or zero_index(grid) is not None:
        return None
    return (
        f"A fractional Brownian field is pinned at zero, so in {grid.ndim} dimensions the grid's "
        f"origin must be a whole number of steps from there, got {grid}."
    )


@jit(static_argnums=2)
def _motion(key: PRNGKeyArray, kernel: FractionalBrownian, request: Request) -> Array:
    """The running sum of fractional Gaussian noise, whose smallest embedding is always positive."""
    kernel, grid, dtype = request.cast(kernel), request.grid, request.dtype
    (count,), noise = grid.shape, request.cast(increments(kernel, grid.spacing[0]))
    covariance, nugget = noise.pairwise(count, dtype), jnp.zeros((), dtype)
    roots, positive = embed(noise, covariance, grid, padded_shape(grid, 0), nugget)
    zero = zero_index(grid)
    pinned = zero is not None and 0 <= zero[0] < count
    if not pinned:
        weights, deviation = _first_value(kernel, grid, roots[0, 0] ** 2)

    def path(white: Array) -> Array:
        steps = synthesise(roots, white[:, 1:], grid.shape)[:, 0]
        sums = jnp.cumsum(jnp.pad(steps[:-1], (1, 0)))
        if zero is not None and pinned:
            return sums - sums[zero[0]]
        return sums + jnp.sum(weights * steps) + deviation * white[0, 0]

    draws = request.draw(key, (1, 1 + roots.shape[-1]), path)
    return draws * jnp.where(positive, 1, math.nan)


def _first_value(kernel: FractionalBrownian, grid: Grid, spectrum: Array) -> tuple[Array, Array]:
    """The weights that predict the first value from the increments, and the error's deviation."""
    dtype, (count,), (step,), (origin,) = spectrum.dtype, grid.shape, grid.spacing, grid.origin
    lags = step * jnp.arange(count, dtype=dtype)
    cross = _variogram_difference(kernel, origin + lags, step) - _variogram_difference(
        kernel, lags, step
    )

    def filtered(values: Array, gain: Array) -> Array:
        waves = fourier(values, spectrum.shape) * gain
        return cropped(inverse_fourier(waves, spectrum.shape).real, (count,))

    weights, _ = jax.scipy.sparse.linalg.cg(
        lambda values: filtered(values, spectrum),
        cross,
        M=lambda values: filtered(values, 1 / spectrum),
        tol=8 * float(jnp.finfo(dtype).eps),
        maxiter=_MOST_ITERATIONS,
    )
    variance = kernel.variance * abs(origin) ** (2 * kernel.hurst) - jnp.sum(weights * cross)
    return weights, jnp.sqrt(jnp.maximum(variance, jnp.finfo(dtype).tiny))


def _variogram_difference(kernel: FractionalBrownian, t: Array, step: float) -> Array:
    """The variogram at `t + step` less that at `t`, without cancellation far from zero."""
    far = jnp.abs(t) > 2 * step
    growth = jnp.expm1(2 * kernel.hurst * jnp.log1p(step / jnp.where(far, t, step)))
    here = kernel.variogram(t)
    return jnp.where(far, here * growth, kernel.variogram(t + step) - here)


@jit(static_argnums=2)
def _field(key: PRNGKeyArray, kernel: FractionalBrownian, request: Request) -> Array:
    """Intrinsic embedding: a stationary field plus a random plane.

    The field's variogram is the one wanted less a quadratic, which the plane restores.
    See Stein (2002), J. Comput. Graph. Stat. 11, 587.
    """
    kernel, grid, dtype = request.cast(kernel), request.grid, request.dtype
    zero, spacing = np.array(zero_index(grid)), np.array(grid.spacing)
    first = np.maximum(-zero, 0)  # The grid's offset in the smallest box that also holds zero.
    box = np.maximum(first + grid.shape, first + zero + 1)
    diameter = float(np.linalg.norm((box - 1) * spacing)) or 1.0
    period = tuple(
        scipy.fft.next_fast_len(count + math.ceil(_SUPPORT * diameter / step), real=True)
        if count > 1
        else 1
        for count, step in zip(box.tolist(), grid.spacing, strict=True)
    )
    check_size(period)
    power, row = 2 * kernel.hurst, jnp.zeros(period, dtype)
    # Periodise the covariance. Its support is so short that two images on each axis suffice.
    for turns in itertools.product(*((0, 1) if length > 1 else (0,) for length in period)):
        axes = [
            (jnp.arange(length, dtype=dtype) - turn * length) * (step / diameter)
            for length, turn, step in zip(period, turns, grid.spacing, strict=True)
        ]
        square = sum(x * x for x in jnp.meshgrid(*axes, indexing="ij", sparse=True))
        row += _stein(jnp.sqrt(square), power)
    roots, positive = row_roots(row[None, None])
    _, quadratic, _ = _stein_coefficients(power)
    slope = jnp.sqrt(2 * quadratic) / diameter
    window = tuple(
        slice(start, start + count) for start, count in zip(first, grid.shape, strict=True)
    )
    coordinates = jnp.meshgrid(*(x.astype(dtype) for x in grid.axes), indexing="ij", sparse=True)

    def surface(white: Array) -> Array:
        slopes, waves = white[: grid.ndim], white[grid.ndim :].reshape(1, *period)
        field = synthesise(roots, waves, tuple(box.tolist()))[..., 0]
        plane = sum(gradient * x for gradient, x in zip(slopes, coordinates, strict=True))
        return field[window] - field[tuple(first + zero)] + slope * plane

    scale = jnp.sqrt(kernel.variance / 2) * diameter**kernel.hurst
    draws = request.draw(key, (grid.ndim + math.prod(period),), surface)
    return scale * draws * jnp.where(positive, 1, math.nan)


def _stein(r: Array, power: Array) -> Array:
    """A covariance that is a constant `- r^power + c r^2` up to 1, and ends at `_SUPPORT`."""
    constant, quadratic, cubic = _stein_coefficients(power)
    near = constant + quadratic * r * r - jnp.where(r > 0, jnp.where(r > 0, r, 1) ** power, 0)
    return jnp.where(r <= 1, near, cubic * jnp.maximum(_SUPPORT - r, 0) ** 3 / jnp.maximum(r, 1))


def _stein_coefficients(power: Array) -> tuple[Array, Array, Array]:
    """The constant, quadratic and cubic coefficients that make `_stein` twice differentiable."""
    cubic = power * (2 - power) / (3 * _SUPPORT * (_SUPPORT**2 - 1))
    quadratic = (power - cubic * (_SUPPORT - 1) ** 2 * (_SUPPORT + 2)) / 2
    return cubic * (_SUPPORT - 1) ** 3 + 1 - quadratic, quadratic, cubic
