"""The response of a process's filter to a given forcing."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from jaxcov.core.grid import Grid, zero_index
from jaxcov.core.inputs import is_traced, refuse_entries, working_dtype
from jaxcov.core.memory import require_bytes
from jaxcov.core.parameters import with_dtype
from jaxcov.core.promotion import jit, standard_promotion
from jaxcov.empirical.records import as_series
from jaxcov.kernels.base import Kernel
from jaxcov.kernels.families.response import Filter
from jaxcov.numerics.fourier import convolution_shape, cropped, fourier, inverse_fourier

# The numbers held for each time: complex values at 16 nodes, and each forcing's padded transforms.
_PER_TIME, _PER_VALUE = 96, 16
# Each leading part of a record that is convolved by itself is this many times shorter than the
# last, so together they add a third to the work. The shortest has at most `_SHORTEST` samples.
_SHRINKAGE, _SHORTEST = 4, 8


@standard_promotion
def forced_response(
    kernel: Kernel, forcing: Any, spacing: Any = 1.0, normalised: bool = False
) -> Inexact[Array, "... n"]:
    """The integral of `greens_function(kernel, t - s) * forcing(s)` over `s`, at each sample.

    This is eq. 59 of Lilly et al. (2017) with a given forcing in place of the noise. For an
    `OscillatoryMatern` it solves `(d/dt + damping - i spin)^alpha z = forcing` (eq. 64). The system
    is at rest until the first sample, and the forcing is linear between samples. For such a forcing
    the result is exact, also for `alpha < 1`, and differentiable in the kernel and the forcing.

    Args:
        kernel: Any that has a `greens_function`.
        forcing: Real or complex values, with time along the last axis.
        spacing: The step, or a `Grid`. On a grid that starts before time zero, the response of a
            `FractionalBrownian` has its value at zero subtracted (eq. 68).
        normalised: As in `greens_function`.

    >>> from jaxcov.kernels import Matern
    >>> kernel = Matern.from_damping(1.0, alpha=1.0, damping=0.5)
    >>> forced_response(kernel, [1.0, 1.0, 1.0], spacing=2.0)[1:].round(6).tolist()
    [1.264241, 1.729329]
    """
    own = Filter.of(kernel)
    values, grid = as_series("forcing", forcing, spacing)
    if isinstance(values, np.ndarray):
        refuse_entries("forcing", values, np.isnan(values), "have no gaps", "fill them first")
    dtype = working_dtype(values)
    needed = dtype.itemsize * (_PER_TIME * grid.size + _PER_VALUE * values.size)
    require_bytes("forced_response", needed, "pass fewer or shorter series")
    pin = None
    if not own.is_damped and grid.origin[0] < 0:
        zero = zero_index(grid)
        if zero is None or zero[0] >= grid.size:
            raise ValueError(
                "Fractional Brownian motion is pinned at time zero, so a grid that starts earlier "
                f"must have a point there, got {grid}; move its origin."
            )
        pin = zero[0]
    response, resolved = _respond(with_dtype(kernel, dtype), values, grid, pin, bool(normalised))
    if not is_traced(resolved) and not resolved:
        raise ValueError(
            f"{kernel!r} turns too often in a step of {grid.spacing[0]:g}; interpolate the forcing "
            "to a smaller spacing."
        )
    return response


@jit(static_argnums=(2, 3, 4))
def _respond(
    kernel: Kernel, forcing: Array, grid: Grid, pin: int | None, normalised: bool
) -> tuple[Array, Array]:
    own, (step,) = Filter.with_gain(kernel, normalised), grid.spacing

    def integrand(t: Array, fraction: Array) -> Array:
        response = own.envelope(t) * own.turn(t)
        return jnp.stack([response * (1 - fraction), response * fraction])

    # Each step of the past weighs the forcing at its later end and at its earlier one.
    later, earlier = step * own.over_steps(integrand, own.order + jnp.arange(2), step, grid.size)
    weights = later + jnp.pad(earlier[:-1], (1, 0))
    # The step before the first sample holds no forcing.
    response = _causal_convolution(weights, forcing) - later * forcing[..., :1]
    response = response.at[..., 0].multiply(0)
    return response if pin is None else response - response[..., pin, None], own.resolves(step)


def _causal_convolution(weights: Inexact[Array, " n"], forcing: Inexact[Array, "... n"]) -> Array:
    """The sum of `weights[i - j] forcing[j]` over `j <= i`.

    An FFT spreads the rounding error of the largest value over all of them, which would bury the
    start of a response that grows like a power of time. So the start is taken from shorter FFTs.
    """
    count = len(weights)
    period = convolution_shape((count,))
    half = not (jnp.iscomplexobj(weights) or jnp.iscomplexobj(forcing))
    waves = fourier(weights, period, half) * fourier(forcing, period, half)
    whole = cropped(inverse_fourier(waves, period, half), (count,))
    if count <= _SHORTEST:
        return whole
    early = count // _SHRINKAGE
    start = _causal_convolution(weights[:early], forcing[..., :early])
    return jnp.concatenate([start, whole[..., early:]], axis=-1)
