"""The autocovariance of an evenly sampled series."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxcov.core.inputs import as_count
from jaxcov.core.promotion import jit, standard_promotion
from jaxcov.empirical.records import anomalies, as_series
from jaxcov.numerics.fourier import convolution_shape, fourier, inverse_fourier


class Autocovariance(NamedTuple):
    """An estimate of `Kernel.covariance`.

    Attributes:
        lag: Lags from zero, in the unit of the spacing.
        covariance: The estimate at each, after any leading axes of the data.
    """

    lag: Float[Array, " lags"]
    covariance: Inexact[Array, "... lags"]


@standard_promotion
def autocovariance(
    y: Any,
    spacing: Any = 1.0,
    max_lag: int | None = None,
    *,
    unbiased: bool = False,
    demean: bool = True,
) -> Autocovariance:
    """The sum of `y[t + lag] conj(y[t])` over the number of observed values, in O(N log N).

    Args:
        y: Real or complex samples along the last axis. NaN is a gap.
        spacing: The step between samples.
        max_lag: The last lag, as a number of steps. By default it is the longest there is.
        unbiased: Whether to divide by the number of pairs at each lag instead, which gives NaN
            where there are none. Gaps bias the default, but it is always positive definite.
        demean: Whether to remove each series' mean first.

    >>> autocovariance([1.0, -1.0, 1.0, -1.0], max_lag=2).covariance.round(12).tolist()
    [1.0, -0.75, 0.5]
    """
    values, grid = as_series("y", y, spacing)
    last = grid.size - 1 if max_lag is None else as_count("max_lag", max_lag, 0)
    if last >= grid.size:
        raise ValueError(f"max_lag must be below the {grid.size} samples of y, got {max_lag}.")
    values, seen = anomalies(values, 1, demean)
    dtype = values.real.dtype
    if unbiased:
        count = jnp.round(_lagged_sums(seen.astype(dtype))[..., : last + 1])
    else:
        count = jnp.sum(seen, axis=-1, keepdims=True, dtype=dtype)
    mean = _lagged_sums(values)[..., : last + 1] / jnp.maximum(count, 1)
    lag = grid.spacing[0] * jnp.arange(last + 1, dtype=dtype)
    return Autocovariance(lag, jnp.where(count > 0, mean, jnp.nan))


@jit
def _lagged_sums(values: Array) -> Array:
    period, half = convolution_shape(values.shape[-1:]), not jnp.iscomplexobj(values)
    waves = fourier(values, period, half)
    return inverse_fourier(waves * waves.conj(), period, half)
