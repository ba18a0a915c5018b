"""The bins of empirical variograms as the data of a least-squares problem."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcov.core.inputs import AnyArray, as_finite, refuse_entries
from jaxcov.empirical.variograms import Variogram
from jaxcov.kernels.base import Kernel
from jaxcov.kernels.geometry import OnSphere

_WEIGHTS = ("gstat", "cressie", "count", "equal")


class Bins(NamedTuple):
    """A row for each bin that holds pairs, and for each pair of outputs."""

    lag: Float[AnyArray, "rows d"]
    """The point at that lag from the origin."""
    first: Int[AnyArray, " rows"]
    second: Int[AnyArray, " rows"]
    gamma: Float[AnyArray, " rows"]
    weight: Float[AnyArray, " rows"]

    @classmethod
    def of(cls, kernel: Kernel, variograms: Sequence[Variogram], weights: Any) -> "Bins":
        """The bins, with lags as `kernel` takes them."""
        if isinstance(weights, str) and weights not in _WEIGHTS:
            raise ValueError(f"weights must be one of {_WEIGHTS} or an array, got {weights!r}.")
        each = [weights] * len(variograms)
        if not isinstance(weights, str) and len(variograms) > 1:
            each = list(as_finite("weights", weights).reshape(len(variograms), -1))
        parts = [_bins(kernel, *pair) for pair in zip(variograms, each, strict=True)]
        if len({part.lag.shape[1] for part in parts}) > 1:
            raise ValueError("The variograms must all be directional, in one dimension, or none.")
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def sills(self, outputs: int) -> Float[np.ndarray, " outputs"]:
        """Each output's largest semivariance."""
        direct = [(self.first == i) & (self.second == i) for i in range(outputs)]
        return np.array([np.max(self.gamma[rows], initial=0) for rows in direct])

    def model(self, kernel: Kernel, noise: Array | None) -> tuple[Array, Array]:
        """The model's semivariances, and the variance of their estimates from one pair, halved."""
        lag, outputs = jnp.asarray(self.lag), kernel.outputs or 1
        values = kernel.pairwise_variogram(len(lag), lag.dtype)(lag, jnp.zeros_like(lag[:1]))
        values = values.reshape(-1, outputs, outputs)
        if noise is not None:
            values += noise * jnp.eye(outputs, dtype=lag.dtype)
        rows, i, j = jnp.arange(len(lag)), self.first, self.second
        own = values[rows, i, j]
        return own, (values[rows, i, i] * values[rows, j, j] + own**2) / 2


def _bins(kernel: Kernel, variogram: Variogram, weights: Any) -> Bins:
    outputs = kernel.outputs or 1
    shape = (len(variogram.lag), outputs, outputs)
    if variogram.gamma.ndim > 3 or variogram.gamma.size != np.prod(shape):
        raise ValueError(
            f"The kernel has {outputs} output(s), but gamma has shape {variogram.gamma.shape}; "
            "use a kernel with an output per column of y, or variogram.between(i, i)."
        )
    lag, gamma, count = (
        np.asarray(x, float).reshape(shape)
        for x in (variogram.entry_lag, variogram.gamma, variogram.count)
    )
    # Pairs of repeated sites say nothing of the kernel, and gstat's weight for them is infinite.
    used = np.triu((count > 0) & (lag > 0))
    lag, gamma, count = lag[used], gamma[used], count[used]
    if isinstance(weights, str):
        weight = {"gstat": count / lag**2, "equal": np.ones_like(count)}.get(weights, count)
    else:
        given = np.asarray(as_finite("weights", weights))
        if given.size != used.size:
            raise ValueError(
                f"weights must have the shape of gamma, {variogram.gamma.shape}, for each "
                f"variogram; got {given.shape}."
            )
        refuse_entries("weights", given, given < 0, "not be negative", "0 leaves a bin out")
        weight = given.reshape(shape)[used]
    columns = (_points(kernel, variogram, lag), *np.nonzero(used)[1:], gamma, weight)
    return Bins(*(column[weight > 0] for column in columns))


def _points(kernel: Kernel, variogram: Variogram, lag: np.ndarray) -> np.ndarray:
    """Points at these distances from the origin, in the variogram's direction."""
    radius, on_sphere = variogram.radius, isinstance(kernel, OnSphere)
    inner = kernel.kernel if isinstance(kernel, OnSphere) else kernel
    if isinstance(kernel, OnSphere) and (radius is None or not np.isclose(radius, kernel.radius)):
        raise ValueError(
            f"The kernel is on a sphere of radius {kernel.radius}; compute the variogram with "
            "sphere=True and that radius."
        )
    if not inner.intrinsic:
        raise ValueError(
            f"The variogram of {kernel!r} is no function of the lag; use a stationary kernel or "
            "FractionalBrownian, inside one OnSphere if need be."
        )
    if variogram.direction is not None:
        return lag[:, None] * np.asarray(variogram.direction)
    if not inner.isotropic:
        raise ValueError(
            f"{kernel!r} depends on direction, which this variogram averages over; fit it to a "
            "list of variograms computed with direction=."
        )
    if on_sphere:
        longitude = np.rad2deg(2 * np.arcsin(np.minimum(lag / (2 * np.asarray(radius)), 1)))
        return longitude[:, None] * [1.0, 0.0]
    return lag[:, None]
