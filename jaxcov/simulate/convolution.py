"""A process as white noise convolved with its Green's function.

See Lilly et al. (2017), section 5. The noise and the filter both have the oversampled length. The
paper samples the filter at the midpoints of the fine steps, and cuts it off. Two additions serve
the filters for which that fails:

- A singular onset is averaged over each of its first steps, and the variance that the averages lose
  is added as independent noise. This is a hybrid scheme like that of Bennedsen, Lunde & Pakkanen
  (2017).
- A power-law tail cannot be cut off. The noise of the remote past enters instead through a
  quadrature rule for its covariance, with one normal variable a node.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, Bool, Float, Inexact, Int, PRNGKeyArray

from jaxcov.core.grid import Grid, zero_index
from jaxcov.core.inputs import as_count, is_traced
from jaxcov.core.parameters import Declaration, Interval, check_value, is_valid
from jaxcov.core.promotion import jit, standard_promotion
from jaxcov.kernels.base import Kernel
from jaxcov.kernels.families.response import Filter
from jaxcov.numerics.elementary import safe_sqrt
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
# With this oversampling, the part of an onset that the averages miss is nearly independent from
# one point of the grid to the next. After this many steps a midpoint is as good as an average.
_LEAST_OVERSAMPLING, _ONSET_STEPS = 4, 8
# The rule for the remote past spans this much in the logarithm of the lag. Beyond it the response
# is a pure power law, and the same for the whole series.
_REMOTE_SPAN = 10.0
_REMOTE_NODES, _REMOTE_WEIGHTS = np.polynomial.legendre.leggauss(24)
# `split` gives the draws the keys that `fold_in` makes from 0, 1, 2 and so on, but never this one.
_UNUSED_STREAM = 2**31 - 1


class _Options(NamedTuple):
    request: Request
    """Its grid is extended to time zero, if the process is pinned there."""
    oversampling: int | None
    cutoff: float
    rough_below: float
    """The filter's order below which its onset is averaged; 0 for the paper's rule alone."""
    first: int
    """The index of the first point that was asked for."""
    length: int


@standard_promotion
def greens_function(
    key: PRNGKeyArray,
    kernel: Kernel,
    grid: Grid,
    sample_shape: Any = (),
    complex_valued: bool = False,
    *,
    oversampling: int | None = None,
    cutoff: float = 0.01,
) -> Inexact[Array, "..."]:
    """Approximate draws of a series, by filtering white noise with `properties.greens_function`.

    The kernel is a `Matern`, an `OscillatoryMatern`, one of their subdiffusive or superdiffusive
    variants, or a `FractionalBrownian`. `greens_function_error` gives the error of the draws'
    covariance. The first arguments are those of `circulant`.

    Args:
        oversampling: The noise values per step of the grid. By default there are at least twelve
            per damping time. For the first two kernels, giving it selects the paper's midpoint
            rule, which loses variance for `alpha < 1`: then concrete parameters raise an error,
            and traced ones give NaN.
        cutoff: The most of the damped filter's integrated magnitude that may wrap round the series.

    >>> from jaxcov.kernels import Matern
    >>> greens_function(jax.random.key(0), Matern(lengthscale=20.0), Grid(500)).shape
    (500,)
    """
    options = _options(kernel, grid, sample_shape, complex_valued, oversampling, cutoff)
    order = Filter.of(kernel).order
    if not (options.rough_below or is_traced(order) or order >= 1):
        raise ValueError(
            f"With oversampling={oversampling}, greens_function takes the midpoint rule, which "
            f"would lose variance at alpha = {float(order):g}, below 1; omit oversampling, or use "
            "simulate.circulant."
        )
    return _draw(key, kernel, options, _lengths(kernel, options))


@standard_promotion
def greens_function_error(
    kernel: Kernel, grid: Grid, *, oversampling: int | None = None, cutoff: float = 0.01
) -> Inexact[Array, " n"]:
    """The covariance of `greens_function`'s draws less the kernel's, at each lag of the grid.

    This is the diagnostic of Lilly et al. (2017), eq. 88. For a `FractionalBrownian` it is the
    error of the semivariogram. With `oversampling` it also shows what the paper's midpoint rule
    would lose for `alpha < 1`.

    >>> from jaxcov.kernels import Matern
    >>> rough = Matern.from_damping(sigma=1.0, alpha=0.6, damping=0.1)
    >>> round(float(greens_function_error(rough, Grid(1000), oversampling=1)[0]), 4)
    -0.5205
    >>> bool(abs(greens_function_error(rough, Grid(1000))).max() < 0.002)
    True
    """
    options = _options(kernel, grid, (), False, oversampling, cutoff)
    return _error(kernel, options, _lengths(kernel, options))


def _options(
    kernel: Any, grid: Any, sample_shape: Any, complex_valued: bool, oversampling: Any, cutoff: Any
) -> _Options:
    request = Request.of(kernel, grid, sample_shape, complex_valued)
    own = Filter.of(kernel, "; use simulate.circulant")
    if grid.ndim > 1:
        raise ValueError(f"grid must have one dimension, got {grid}; use simulate.circulant.")
    check_value("cutoff", cutoff, Declaration(Interval(0.0, 1.0), ndim=(0,)))
    factor = None if oversampling is None else as_count("oversampling", oversampling)
    # From an order of 3/2 the process is differentiable, and added noise would bury its spectrum.
    rough_below = 1.5
    if _is_matern(own):
        rough_below = float(factor is None and (is_traced(own.order) or own.order < 1))
    first = 0
    if not own.is_damped:
        if (zero := zero_index(grid)) is None:
            raise ValueError(
                "Fractional Brownian motion is pinned at zero, so the grid's origin must be a "
                f"whole number of steps from there, got {grid}; use simulate.circulant."
            )
        first, (step,) = max(-zero[0], 0), grid.spacing
        span = Grid(first + max(grid.size, zero[0] + 1), step, -max(zero[0], 0) * step)
        request = request._replace(grid=span)
    return _Options(request, factor, float(cutoff), rough_below, first, grid.size)


def _is_matern(own: Filter) -> bool:
    return not (own.has_long_tail or own.differentiates)


def _lengths(kernel: Kernel, options: _Options) -> tuple[int, ...]:
    """The lengths of filter to try; for concrete parameters, just the first that is enough."""
    own = Filter.of(kernel)
    factor = options.oversampling or (1 if _is_matern(own) else _LEAST_OVERSAMPLING)
    records = 3 if own.has_long_tail else 2
    shortest = max(records * options.request.grid.size * factor, _SHORTEST_FILTER)
    check_size((shortest,))
    lengths = [scipy.fft.next_fast_len(shortest, real=True)]
    while own.is_damped and lengths[-1] * _GROWTH <= MOST_PADDED_POINTS:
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


@jit(static_argnums=1)
def _plan(kernel: Kernel, options: _Options, length: int) -> tuple[Array, Array]:
    """The oversampling, and whether a filter of this length meets the cutoff (eq. 84)."""
    kernel, grid = jax.lax.stop_gradient(options.request.cast(kernel)), options.request.grid
    own = Filter.of(kernel)
    decay = own.damping * grid.spacing[0] if own.is_damped else 0 * own.alpha
    least = jnp.where(_is_matern(own) & (own.order >= 1), 1, _LEAST_OVERSAMPLING)
    default = jnp.maximum(jnp.ceil(_POINTS_PER_DAMPING_TIME * decay), least)
    factor = jnp.asarray(options.oversampling or default, decay.dtype)
    spare, enough = length / factor - grid.size, is_valid(kernel)
    if own.has_long_tail:  # The noise must reach back a whole record, and none may wrap round.
        spare -= grid.size
        enough &= factor <= length // (3 * grid.size)
    if own.is_damped:
        shape = jnp.maximum(own.alpha, own.order)
        enough &= jax.lax.igammac(shape, decay * jnp.maximum(spare, 0)) <= options.cutoff
    most = length // (grid.size * (3 if own.has_long_tail else 1))
    return jnp.minimum(factor, most).astype(jnp.int32), enough


class _Scheme(NamedTuple):
    """A draw sums the convolution at `indices`, noise of variance `lost` and the remote past."""

    weights: Inexact[Array, " length"]
    heard: Bool[Array, " length"] | bool
    """Which of the periodic noise values take part."""
    indices: Int[Array, " n"]
    lost: Float[Array, ""] | None
    remote: Inexact[Array, "n nodes"] | None
    enough: Bool[Array, ""]

    def convolve(self, white: Array) -> Array:
        shape, half = self.weights.shape, not jnp.iscomplexobj(white)
        waves = fourier(self.weights, shape, half) * fourier(self.heard * white, shape, half)
        return inverse_fourier(waves, shape, half)[self.indices]


def _scheme(kernel: Kernel, options: _Options, length: int) -> _Scheme:
    request, (factor, enough) = options.request, _plan(kernel, options, length)
    own, grid = Filter.with_gain(request.cast(kernel), normalised=True), request.grid
    step, lags = grid.spacing[0] / factor.astype(request.dtype), jnp.arange(length, dtype=jnp.int32)
    times = (lags.astype(request.dtype) + 0.5) * step
    envelope, lost = own.envelope(times), None
    if options.rough_below:

        def with_square(t: Array, _: Array) -> Array:
            value = own.envelope(t)
            return jnp.stack([value, value * value.conj()])

        orders, rough = jnp.stack([own.order, 2 * own.order - 1]), own.order < options.rough_below
        means, squares = own.over_steps(with_square, orders, step, _ONSET_STEPS)
        envelope = envelope.at[:_ONSET_STEPS].set(jnp.where(rough, means, envelope[:_ONSET_STEPS]))
        lost = jnp.where(
            rough, own.variance * step * jnp.sum(squares - means * means.conj()).real, 0
        )
    weights = jnp.sqrt(own.variance * step) * envelope * own.turn(times)
    indices = factor * jnp.arange(grid.size, dtype=jnp.int32)
    if not own.has_long_tail:
        return _Scheme(weights, True, indices, lost, None, enough)
    # A silent stretch, as long as the record, keeps the record's own noise from wrapping round.
    record = factor * grid.size
    heard, weights = (lags < record) | (lags >= 2 * record), weights * (lags < length - record)
    depth = (length - 2 * record + 1).astype(request.dtype) * step
    remote = _remote_past(own, grid.spacing[0] * jnp.arange(grid.size, dtype=request.dtype), depth)
    return _Scheme(weights, heard, indices, lost, remote, enough)


def _remote_past(own: Filter, t: Float[Array, " n"], depth: Array) -> Inexact[Array, "n nodes"]:
    """A root of the covariance that the noise from before `-depth` gives to the times `t`."""
    lags = depth * np.exp(_REMOTE_SPAN * np.append((_REMOTE_NODES + 1) / 2, 1)).astype(t.dtype)
    if own.is_damped:
        values, decay = own.envelope(t[:, None] + lags), 1 - 2 * own.beta
    else:  # Only the change since the first time has a finite variance.
        growth = jnp.expm1((own.alpha - 1) * jnp.log1p(t[:, None] / lags))
        values, decay = own.envelope(lags) * growth, 3 - 2 * own.alpha
    # The last weight is the integral of a square that falls like lag^-(1 + decay).
    weights = jnp.append((_REMOTE_SPAN / 2 * _REMOTE_WEIGHTS).astype(t.dtype), 1 / decay)
    return jnp.sqrt(own.variance * lags * weights) * values * own.turn(t[:, None])


@jit(static_argnums=(2, 3))
def _draw(key: PRNGKeyArray, kernel: Kernel, options: _Options, lengths: tuple[int, ...]) -> Array:
    request, own = options.request, Filter.of(kernel)

    def attempt(length: int) -> tuple[Array, Array]:
        scheme = _scheme(kernel, options, length)
        draws = request.draw(key, (length,), scheme.convolve)
        lost_key, remote_key = jax.random.split(jax.random.fold_in(key, _UNUSED_STREAM))
        if scheme.lost is not None:
            draws += safe_sqrt(scheme.lost) * request.draw(
                lost_key, request.grid.shape, jnp.asarray
            )
        if (remote := scheme.remote) is not None:
            draws += request.draw(remote_key, remote.shape[1:], lambda x: jnp.sum(remote * x, -1))
        return draws, scheme.enough & (bool(options.rough_below) | (own.order >= 1))

    draws = first_success(attempt, lengths)
    if own.is_damped:
        return draws
    (zero,) = zero_index(request.grid)  # type: ignore[misc]
    return draws[..., options.first : options.first + options.length] - draws[..., zero, None]


@jit(static_argnums=(1, 2))
def _error(kernel: Kernel, options: _Options, lengths: tuple[int, ...]) -> Array:
    lags = options.request.grid.spacing[0] * jnp.arange(options.length, dtype=options.request.dtype)

    def attempt(length: int) -> tuple[Array, Array]:
        scheme = _scheme(kernel, options, length)
        # The covariance with the first value is the response to that value's own weights.
        found = scheme.convolve(jnp.roll(scheme.weights[::-1], 1).conj())
        if scheme.lost is not None:
            found = found.at[0].add(scheme.lost)
        if scheme.remote is not None:
            found += jnp.sum(scheme.remote * scheme.remote[0].conj(), axis=-1)
        if not kernel.stationary:
            assert scheme.lost is not None
            assert scheme.remote is not None
            past = jnp.argmin(jnp.flip(scheme.heard))  # The noise values before the record.
            variances = jnp.cumsum(scheme.weights**2)[scheme.indices + past] + scheme.lost
            variances += jnp.sum(scheme.remote**2, axis=-1)
            found = (variances + variances[0]) / 2 - found
        return found[: options.length], scheme.enough

    exact = kernel.covariance(lags) if kernel.stationary else kernel.variogram(lags)
    return first_success(attempt, lengths) - exact
