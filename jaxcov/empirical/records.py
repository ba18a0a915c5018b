"""Checking and demeaning the evenly sampled records that the estimators take."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact

from jaxcov.core.grid import Grid
from jaxcov.core.inputs import AnyArray, as_observations
from jaxcov.numerics.design import namespace


def as_record(name: str, values: Any, spacing: Any, shortest: int = 2) -> tuple[AnyArray, Grid]:
    """Checked values, and the grid of their last axes. `spacing` is a step, or that grid."""
    array = as_observations(name, values, allow_complex=True)
    if isinstance(spacing, Grid):
        if array.shape[array.ndim - spacing.ndim :] != spacing.shape:
            raise ValueError(
                f"{name} has shape {array.shape}, but the grid has shape {spacing.shape}; put any "
                "replicates on leading axes."
            )
        count = spacing.size
    else:
        count = array.shape[-1] if array.ndim else 0
    if count < shortest or array.size == 0:
        raise ValueError(
            f"{name} must have at least {shortest} samples along its last axis, got shape "
            f"{array.shape}; put any replicates on leading axes."
        )
    if isinstance(array, np.ndarray) and np.isnan(array).all():
        raise ValueError(f"{name} holds no observed value: every entry is NaN.")
    return array, spacing if isinstance(spacing, Grid) else Grid(count, spacing)


def as_series(name: str, values: Any, spacing: Any, shortest: int = 2) -> tuple[AnyArray, Grid]:
    """Like `as_record`, in one dimension."""
    if isinstance(spacing, Grid) and spacing.ndim > 1:
        raise ValueError(f"spacing must be a number or a 1-D Grid, got shape {spacing.shape}.")
    return as_record(name, values, spacing, shortest)


def anomalies(
    values: AnyArray, ndim: int, demean: bool
) -> tuple[Inexact[Array, "..."], Bool[Array, "..."]]:
    """The values with zeros in their gaps, and where they were observed."""
    # NumPy removes a large mean in float64, before any cast.
    xp = namespace(values)
    seen, axes = ~xp.isnan(values), tuple(range(-ndim, 0))
    values = xp.where(seen, values, 0)
    if demean:
        count = xp.maximum(seen.sum(axes, keepdims=True), 1).astype(values.real.dtype)
        values = xp.where(seen, values - values.sum(axes, keepdims=True) / count, 0)
    return jnp.asarray(values), jnp.asarray(seen)
