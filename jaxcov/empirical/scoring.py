"""Scores of predictions against held-out values."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf, ndtri
from jaxtyping import Array, Float

from jaxcov.core.inputs import (
    AnyArray,
    as_numbers,
    as_observations,
    is_traced,
    refuse_entries,
    working_dtype,
)
from jaxcov.core.promotion import jit, standard_promotion
from jaxcov.numerics.design import namespace
from jaxcov.numerics.xla.buckets import bucket

# Scoring this many values takes no longer than the call itself.
_LEAST_STEP = 1024


class Scores(NamedTuple):
    """Means over the observed values. Lower is better, except that coverage should be `level`."""

    mae: Float[Array, ""]
    """The absolute error."""
    rmse: Float[Array, ""]
    """The root of the mean squared error."""
    crps: Float[Array, ""]
    """The continuous ranked probability score."""
    interval_score: Float[Array, ""]
    """The interval's width, plus `2 / (1 - level)` times the distance by which it misses."""
    coverage: Float[Array, ""]
    """The share of values inside the interval."""

    def __str__(self) -> str:
        labels = ("MAE", "RMSE", "CRPS", "interval score", "coverage")
        shown = (np.array2string(np.asarray(x), formatter={"all": "{:.4g}".format}) for x in self)
        return ", ".join(f"{label} {value}" for label, value in zip(labels, shown, strict=True))


@standard_promotion
def scores(y: Any, mean: Any, variance: Any, level: Any = 0.95) -> Scores:
    """Score Gaussian predictions of `y`, as defined by Gneiting & Raftery (2007).

    With `z = (y - mean) / sd`, the CRPS is `sd (z (2 Phi(z) - 1) + 2 phi(z) - 1 / sqrt(pi))`.

    Args:
        y: The true values. NaN is left out.
        mean: The predictions: one per value, or one for all.
        variance: Their variances. For noisy `y`, predict with `include_noise=True`.
        level: The probability of the central interval, in (0, 1).

    >>> print(scores([0.0, 3.0], [0.0, 0.0], [1.0, 1.0]))
    MAE 1.5, RMSE 2.121, CRPS 1.335, interval score 24.72, coverage 0.5
    """
    values, level = as_observations("y", y), as_numbers("level", level)
    if level.ndim or (isinstance(level, np.ndarray) and not 0 < level < 1):
        raise ValueError(f"level must be a number in (0, 1), such as 0.95; got {level}.")
    if values.size == 0 or (isinstance(values, np.ndarray) and np.isnan(values).all()):
        raise ValueError("y holds no observed value; give at least one that is not NaN.")
    mean = _prediction("mean", mean, values, -np.inf)
    variance = _prediction("variance", variance, values, 0.0)
    # Subtracting first keeps the digits of float64 data when JAX is in float32.
    errors = values - mean
    dtype = working_dtype(errors)
    if is_traced((errors, variance)):
        seen = ~jnp.isnan(values)
    else:  # Values that were not seen pad the rest, so that folds share a compilation.
        extra = 0, bucket(values.size, max(_LEAST_STEP, values.size / 2)) - values.size
        arrays = np.broadcast_arrays(~np.isnan(values), errors, variance)
        seen, errors, variance = (np.pad(x.ravel(), extra) for x in arrays)  # type: ignore[assignment]
    return _scores(seen, *(namespace(x).asarray(x, dtype) for x in (errors, variance, level)))


def _prediction(name: str, given: Any, y: AnyArray, least: float) -> AnyArray:
    array = as_numbers(name, given)
    if array.shape not in ((), y.shape):
        raise ValueError(f"{name} must have the shape of y, {y.shape}; got {array.shape}.")
    if isinstance(array, np.ndarray) and isinstance(y, np.ndarray):
        each = np.broadcast_to(array, y.shape)
        bad = ~np.isnan(y) & ~(np.isfinite(each) & (each >= least))
        rule = "be finite and not negative" if least == 0 else "be finite"
        refuse_entries(name, each, bad, rule, "put NaN in y to leave that value out")
    # A scalar takes the dtype of `y`, so that a Python float does not promote float32 data.
    return array.astype(y.dtype) if isinstance(array, np.ndarray) and not array.ndim else array


@jit
def _scores(seen: Array, errors: Array, variance: Array, level: Array) -> Scores:
    miss, variance = jnp.abs(jnp.where(seen, errors, 0)), jnp.where(seen, variance, 1)
    certain = variance == 0
    sd = jnp.sqrt(jnp.where(certain, 1, variance))
    z = miss / sd
    spread = (math.sqrt(2) * jnp.exp(-z * z / 2) - 1) / math.sqrt(math.pi)
    crps = jnp.where(certain, miss, miss * erf(z / math.sqrt(2)) + sd * spread)
    reach = jnp.where(certain, 0, sd) * ndtri((1 + level) / 2) * jnp.where(level > 0, 1, jnp.nan)
    beyond = miss - reach
    interval = 2 * reach + 2 / (1 - level) * jnp.maximum(beyond, 0)
    covered = jnp.where(jnp.isnan(beyond), beyond, beyond <= 0)
    mae, mse, *rest = (jnp.mean(x, where=seen) for x in (miss, miss**2, crps, interval, covered))
    return Scores(mae, jnp.sqrt(mse), *rest)
