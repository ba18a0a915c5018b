"""The Matérn process as white noise convolved with its Green's function.

See Lilly et al. (2017), section 5. The noise and the filter both have the oversampled length.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import scipy.fft
from jaxtyping import Array, Inexact, PRNGKeyArray

from jaxcov.core.grid import Grid
from jaxcov.core.inputs import as_count, is_traced
from jaxcov.core.parameters import Declaration, Interval, check_value, is_valid
from jaxcov.kernels.families import response
from jaxcov.kernels.families.response import Oscillator, check_oscillator
from jaxcov.numerics.fourier import fourier, inverse_fourier
from jaxcov.simulate.request import (
    MOST_PADDED_POINTS,
    TRACED_SIZES,
    Request,
    check_size,
    first_success,
)

# The paper takes 10 points per damping time. A draw jumps where the whole-number oversampling
# changes, and an irrational number keeps those jumps away from round values of the damping.
_POINTS_PER_DAMPING_TIME = 4 * math.pi
# Each filter tried is four times longer than the last, so that few lengths need compiling.
_SHORTEST_FILTER = 1024
_GROWTH = 4


class _Options(NamedTuple):
    request: Request
    oversampling: int | None
    cutoff: float


def greens_function(
    key: PRNGKeyArray,
    kernel: Oscillator,
    grid: Grid,
    sample_shape: Any = (),
    complex_valued: bool = False,
    *,
    oversampling: int | None = None,
    cutoff: float = 0.01,
) -> Inexact[Array, "..."]:
    """Approximate draws of a `Matern` or `OscillatoryMatern` series, by filtering white noise.

    `greens_function_error` gives the error of their covariance. For `alpha < 1` (`nu < 1/2`) the
    filter is singular and no practical oversampling resolves it, so concrete parameters raise an
    error and traced ones give NaN. The first arguments are those of `circulant`.

    Args:
        oversampling: The noise values per step of the grid. By default there are at least twelve
            per damping time.
        cutoff: The most of the filter's integrated magnitude that may wrap round the series.

    >>> from jaxcov.kernels import Matern
    >>> greens_function(jax.random.key(0), Matern(lengthscale=20.0), Grid(500)).shape
    (500,)
    """
    options = _options(kernel, grid, sample_shape, complex_valued, oversampling, cutoff)
    if not is_traced(kernel.nu) and kernel.nu < 0.5:
        raise ValueError(
            f"greens_function needs alpha of at least 1 (nu of 0.5), got alpha = "
            f"{float(kernel.nu) + 0.5:g}, where it would lose variance; use simulate.circulant."
        )
    return _draw(key, kernel, options, _lengths(kernel, options))


def greens_function_error(
    kernel: Oscillator, grid: Grid, *, oversampling: int | None = None, cutoff: float = 0.01
) -> Inexact[Array, " n"]:
    """The covariance of `greens_function`'s draws less the kernel's, at each lag of the grid.

    This is the diagnostic of Lilly et al. (2017), eq. 88. It also covers `alpha < 1`.

    >>> from jaxcov.kernels import Matern
    >>> rough = Matern.from_damping(sigma=1.0, alpha=0.6, damping=0.1)
    >>> round(float(greens_function_error(rough, Grid(1000), oversampling=1)[0]), 4)
    -0.5205
    """
    options = _options(kernel, grid, (), False, oversampling, cutoff)
    return _error(kernel, options, _lengths(kernel, options))


def _options(
    kernel: Any, grid: Any, sample_shape: Any, complex_valued: bool, oversampling: Any, cutoff: Any
) -> _Options:
    request = Request.of(kernel, grid, sample_shape, complex_valued)
    check_oscillator(kernel, "; use simulate.circulant")
    if grid.ndim > 1:
        raise ValueError(f"grid must have one dimension, got {grid}; use simulate.circulant.")
    check_value("cutoff", cutoff, Declaration(Interval(0.0, 1.0), ndim=(0,)))
    factor = None if oversampling is None else as_count("oversampling", oversampling)
    return _Options(request, factor, float(cutoff))


def _lengths(kernel: Oscillator, options: _Options) -> tuple[int, ...]:
    """The lengths of filter to try; for concrete parameters, just the first that is enough."""
    shortest = max(2 * options.request.grid.size * (options.oversampling or 1), _SHORTEST_FILTER)
    check_size((shortest,))
    lengths = [scipy.fft.next_fast_len(shortest, real=True)]
    while lengths[-1] * _GROWTH <= MOST_PADDED_POINTS:
        lengths.append(lengths[-1] * _GROWTH)
    if is_traced(kernel):
        return tuple(lengths[:TRACED_SIZES])
    with jax.core.eval_context():
        for length in lengths:
            _, enough = _plan(kernel, options, length)
            if enough:
                return (length,)
    raise ValueError(
        f"greens_function needs a filter of more than {lengths[-1]} points for {kernel!r} on "
        f"{options.request.grid}; raise cutoff, lower oversampling, or use simulate.circulant."
    )


@jax.jit(static_argnums=1)
def _plan(kernel: Oscillator, options: _Options, length: int) -> tuple[Array, Array]:
    """The oversampling, and whether a filter of this length meets the cutoff (eq. 84)."""
    kernel, grid = jax.lax.stop_gradient(options.request.cast(kernel)), options.request.grid
    decay = kernel.damping.reshape(()) * grid.spacing[0]
    factor = jnp.asarray(options.oversampling or jnp.ceil(_POINTS_PER_DAMPING_TIME * decay))
    spare = jnp.maximum(length / factor.astype(decay.dtype) - grid.size, 0)
    enough = jax.lax.igammac(kernel.alpha, decay * spare) <= options.cutoff
    return jnp.minimum(factor, length // grid.size).astype(jnp.int32), enough & is_valid(kernel)


def _filter(kernel: Oscillator, options: _Options, length: int) -> tuple[Array, Array, Array]:
    """The filter at the fine steps' midpoints, the grid's indices there, and `_plan`'s flag."""
    request = options.request
    factor, enough = _plan(kernel, options, length)
    step = request.grid.spacing[0] / factor.astype(request.dtype)
    times = (jnp.arange(length, dtype=request.dtype) + 0.5) * step
    weights = response.greens_function(kernel, times, normalised=True)
    indices = factor * jnp.arange(request.grid.size, dtype=jnp.int32)
    return jnp.sqrt(request.cast(kernel).variance * step) * weights, indices, enough


@jax.jit(static_argnums=(2, 3))
def _draw(
    key: PRNGKeyArray, kernel: Oscillator, options: _Options, lengths: tuple[int, ...]
) -> Array:
    half = not options.request.complex_valued

    def attempt(length: int) -> tuple[Array, Array]:
        weights, indices, enough = _filter(kernel, options, length)
        gain = fourier(weights, (length,), half)

        def convolve(white: Array) -> Array:
            return inverse_fourier(gain * fourier(white, (length,), half), (length,), half)[indices]

        return options.request.draw(key, (length,), convolve), enough & (kernel.nu >= 0.5)

    return first_success(attempt, lengths)


@jax.jit(static_argnums=(1, 2))
def _error(kernel: Oscillator, options: _Options, lengths: tuple[int, ...]) -> Array:
    grid, half = options.request.grid, not kernel.complex_valued
    exact = kernel.covariance(grid.spacing[0] * jnp.arange(grid.size, dtype=options.request.dtype))

    def attempt(length: int) -> tuple[Array, Array]:
        weights, indices, enough = _filter(kernel, options, length)
        gain = fourier(weights, (length,), half)
        return inverse_fourier(gain * gain.conj(), (length,), half)[indices] - exact, enough

    return first_success(attempt, lengths)
