"""Empirical variograms and cross-variograms."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcov.core.inputs import (
    AnyArray,
    as_count,
    as_finite,
    as_numbers,
    as_observations,
    as_points,
    far_centre,
    is_traced,
)
from jaxcov.core.messages import brief
from jaxcov.core.parameters import NON_NEGATIVE, POSITIVE, Declaration, Interval, check_value
from jaxcov.core.promotion import standard_promotion
from jaxcov.core.sites import layout
from jaxcov.empirical.pairs import Sector, Sums, binned_sums
from jaxcov.kernels.families.elementary import Constant
from jaxcov.kernels.geometry import OnSphere
from jaxcov.numerics.design import (
    central_meridian,
    check_independent,
    design_errors,
    design_matrix,
    namespace,
    round_meridian,
)

# gstat's default cutoff, as a fraction of the bounding box's diagonal. It is not quite a third.
_CUTOFF = 0.33333


class Variogram(eqx.Module):
    """An empirical variogram. It unpacks as `lag, gamma, count`.

    Attributes:
        lag: The mean distance of the pairs in each bin; NaN if it has none.
        gamma: The semivariance `(bins,)`, or direct and cross semivariances `(bins, m, m)`.
        count: The number of unordered pairs behind each entry of `gamma`.
        edges: The limits of the bins `(lower, upper]`.
        entry_lag: The mean distance behind each entry of `gamma`. It differs from `lag` where
            outputs were measured at different sites.
        direction: The unit vector along which pairs were taken, or None for all directions.
        radius: The radius of the sphere whose chords the lags are, or None.
        tolerance: The largest angle between a pair and `direction`, if one was asked for.
        bandwidth: The largest distance of a pair across it, likewise.
    """

    lag: Float[AnyArray, " bins"]
    gamma: Float[AnyArray, "bins *outputs"]
    count: AnyArray
    edges: Float[AnyArray, " bins+1"]
    entry_lag: Float[AnyArray, "bins *outputs"]
    direction: Float[AnyArray, " d"] | None
    radius: Float[AnyArray, ""] | None
    tolerance: Float[AnyArray, ""] | None = None
    bandwidth: Float[AnyArray, ""] | float | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"tolerance": None, "bandwidth": None} | state)

    def __iter__(self) -> Iterator[AnyArray]:
        return iter((self.lag, self.gamma, self.count))

    def between(self, first: int, second: int) -> "Variogram":
        """The cross-variogram of two outputs, or the variogram of one, as a scalar `Variogram`."""
        outputs = self.gamma.shape[1] if self.gamma.ndim > 1 else 0
        if max(as_count("first", first, 0), as_count("second", second, 0)) >= outputs:
            raise ValueError(
                f"between({first}, {second}) needs outputs counted from 0, but gamma has shape "
                f"{self.gamma.shape}; give variogram data of shape (N, m)."
            )
        lag, gamma, count = (x[:, first, second] for x in (self.entry_lag, self.gamma, self.count))
        return dataclasses.replace(self, lag=lag, gamma=gamma, count=count, entry_lag=lag)

    def __repr__(self) -> str:
        return f"Variogram(\nlag={self.lag},\ngamma={self.gamma},\ncount={self.count})"


@standard_promotion
def variogram(
    X: Any,
    y: Any,
    bins: Any = 15,
    *,
    max_lag: Any = None,
    estimator: str = "classical",
    trend: Any = None,
    direction: Any = None,
    tolerance: Any = math.pi / 8,
    bandwidth: Any = None,
    sphere: bool = False,
    radius: Any = 6371.0,
    max_pairs: float = 1e10,
) -> Variogram:
    """Half the mean squared difference of the pairs of values in each bin of distance.

    Memory is linear in the number of sites. Concrete input is summed in float64, whatever JAX's
    precision. A distance within rounding of an edge counts as on it, so lattices bin cleanly.

    Args:
        X: The sites: `(N,)`, `(N, d)`, a `Grid` or a `ProductGrid`.
        y: A value per site, or `(N, m)` for cross-variograms, which average
            `(y_i - y_i') (y_j - y_j') / 2` over pairs with all four values. NaN is left out.
        bins: The number of equal bins from 0 to `max_lag`, or the edges of bins `(lower, upper]`.
        max_lag: By default a third of the diagonal of the sites' bounding box, as in gstat.
        estimator: `"classical"`, or `"cressie"` for Cressie & Hawkins's (1980) robust
            `mean(|y - y'|^(1/2))^4 / (2 (0.457 + 0.494 / count))`.
        trend: Use the least-squares residuals from this trend, given as to `GaussianProcess`.
        direction: Keep pairs along this vector, or in the plane along this angle in radians,
            anticlockwise from the first axis.
        tolerance: The largest angle, in radians, between a pair and `direction`.
        bandwidth: The largest distance of a pair across `direction`.
        sphere: Whether `X` holds longitudes and latitudes in degrees. Lags are then chords, as
            in `OnSphere`.
        radius: The sphere's radius: the Earth's in kilometres by default.
        max_pairs: More pairs within reach than this are refused.

    >>> lag, gamma, count = variogram(range(5), [0, 1, np.nan, 3, 5], bins=[0, 1, 2])
    >>> lag.tolist(), gamma.tolist(), count.tolist()
    ([1.0, 2.0], [1.25, 2.0], [2, 1])
    """
    points, values = as_points("X", X), as_observations("y", y, allow_complex=True)
    shape = layout(X, points)
    if shape not in (values.shape, values.shape[:-1]) or values.size == 0 or len(points) < 2:
        raise ValueError(
            f"y must have a value, or a row of outputs, at each of two or more sites; got shape "
            f"{values.shape} for sites of shape {shape}. For replicates use jax.vmap."
        )
    scalar, dtype = values.shape == shape, np.finfo(values.dtype).dtype
    values = values.reshape(len(points), -1)
    _check_estimator(estimator, values)
    if max_pairs != math.inf:
        _number("max_pairs", max_pairs)
    if sphere and direction is not None:
        raise ValueError("direction is not defined with sphere=True; project X to a plane first.")
    sector = as_sector(direction, tolerance, bandwidth, points.shape[1])
    concrete = not is_traced((points, values, bins, max_lag, trend, sector, radius))
    with jax.enable_x64(True) if concrete else contextlib.nullcontext():
        given, points, values = points, _widened(points), _widened(values)
        if sphere:
            points = on_sphere(points, radius)
        if trend is not None:
            values = less_trend(trend, given, shape, sphere, values)
        centred, xp = points - far_centre(points), namespace(points)
        edges = bin_edges(bins, max_lag, points)
        # The tolerance at an edge covers the coordinates' rounding, both as given and as cast.
        held = float(jnp.finfo(jnp.result_type(float)).eps) * xp.abs(centred).max()
        slack = 4 * (np.finfo(float).eps * xp.abs(points).max() + held)
        robust = estimator == "cressie"
        sums = binned_sums(centred, values, edges, slack, sector, robust, max_pairs)
        sums = Sums(*map(np.asarray, sums)) if concrete else sums
    lag, *entries = _averages(sums, values.shape[1], robust, dtype)
    gamma, count, entry_lag = (x[:, 0, 0] if scalar else x for x in entries)
    # On a line there is but one direction.
    along = sector.direction if sector else np.ones(1) if points.shape[1] == 1 else None
    radius = as_numbers("radius", radius) if sphere else None
    return Variogram(lag, gamma, count, edges, entry_lag, along, radius, *(sector or ())[1:])


def _check_estimator(estimator: str, values: AnyArray) -> None:
    if estimator not in ("classical", "cressie"):
        raise ValueError(f"estimator must be 'classical' or 'cressie', got {brief(estimator)}.")
    if estimator == "cressie" and (values.shape[1] > 1 or values.dtype.kind == "c"):
        raise ValueError(
            f"estimator='cressie' is for one real output, got {values.shape[1]} of dtype "
            f"{values.dtype}; pass one real column at a time."
        )


def _number(name: str, value: Any, range: Interval = POSITIVE) -> Any:
    check_value(name, value, Declaration(range, ndim=(0,)))
    return as_numbers(name, value)


def _widened(array: AnyArray) -> AnyArray:
    dtype = np.promote_types(array.dtype, float)
    concrete = isinstance(array, np.ndarray)
    return array.astype(dtype if concrete else jax.dtypes.canonicalize_dtype(dtype))


def on_sphere(points: AnyArray, radius: Any) -> AnyArray:
    """Longitudes and latitudes as points in three dimensions."""
    sphere = OnSphere(Constant(), radius)
    sphere.check_points(points)
    with jax.ensure_compile_time_eval():
        return as_numbers("X", sphere.unwrap(jnp.asarray(points))[1])


def less_trend(
    trend: Any, points: AnyArray, shape: tuple[int, ...], sphere: bool, values: AnyArray
) -> AnyArray:
    """The least-squares residuals of each output, from a fit to its observed values."""
    dtype, points = points.dtype, _widened(points)
    if sphere:
        points = round_meridian(points, (0, 1), central_meridian(*points.T[:2]))
    origin = far_centre(points)
    design = design_matrix(trend, points - origin, shape)
    if isinstance(design, np.ndarray):
        errors = design_errors(trend, design, dtype, origin)
        for column in values.T if isinstance(values, np.ndarray) else ():
            check_independent(design[~np.isnan(column)], errors, "observed values of y")
    design = _widened(design)
    xp = namespace(design, values)
    norms = xp.linalg.norm(design, axis=0)
    design, columns = design / xp.where(norms > 0, norms, 1), []
    for column in values.T:
        seen = ~xp.isnan(column)
        weights = xp.linalg.lstsq(design * seen[:, None], xp.where(seen, column, 0))[0]
        columns.append(column - design @ weights)
    return xp.stack(columns, axis=1)


def bin_edges(bins: Any, max_lag: Any, points: AnyArray) -> AnyArray:
    """The edges of the bins that the arguments of `variogram` ask for."""
    if not isinstance(bins, list | tuple) and np.ndim(bins) == 0:
        if max_lag is None:
            extent = points.max(axis=0) - points.min(axis=0)
            max_lag = _CUTOFF * (extent @ extent) ** 0.5
            if not is_traced(max_lag) and max_lag == 0:
                raise ValueError("All the sites in X coincide; a variogram needs distinct ones.")
        return np.linspace(0, 1, as_count("bins", bins) + 1) * _number("max_lag", max_lag)
    if max_lag is not None:
        raise ValueError("bins holds the edges, so max_lag has no use; omit it, or give a count.")
    edges = _widened(as_numbers("bins", bins))
    if edges.ndim > 1 or len(edges) < 2 or not (is_traced(edges) or (np.diff(edges) > 0).all()):
        raise ValueError(
            f"bins must be a count, or two or more increasing edges; got {brief(bins)}."
        )
    return edges


def as_sector(direction: Any, tolerance: Any, bandwidth: Any, dim: int) -> Sector | None:
    """The lags that the arguments of `variogram` keep, or None for all."""
    if direction is None:
        return None
    tolerance = _number("tolerance (in radians)", tolerance, Interval(0, math.pi / 2, "[]"))
    bandwidth = math.inf if bandwidth is None else _number("bandwidth", bandwidth, NON_NEGATIVE)
    vector = _widened(as_finite("direction", direction))
    xp = namespace(vector)
    if vector.ndim == 0 and dim == 2:
        vector = xp.stack([xp.cos(vector), xp.sin(vector)])
    if vector.shape != (dim,) or (xp is np and not vector.any()):
        raise ValueError(
            f"direction must be a non-zero vector of shape ({dim},), or in two dimensions an "
            f"angle in radians; got {brief(direction)}."
        )
    return Sector(vector / xp.linalg.norm(vector), tolerance, bandwidth)


def _averages(sums: Sums, outputs: int, robust: bool, dtype: np.dtype) -> tuple[AnyArray, ...]:
    """The pooled lag, and `gamma`, `count` and the lag for each pair of outputs."""
    xp = namespace(*sums)
    entry = np.zeros((outputs, outputs), int)
    entry[np.triu_indices(outputs)] = np.arange(sums.pairs.shape[1])
    count, distance, increments = (x[:, np.maximum(entry, entry.T)] for x in sums)

    def finished(value: AnyArray, count: AnyArray) -> AnyArray:
        result = xp.where(count > 0, value, np.nan)
        return result.astype(dtype if xp is np else jax.dtypes.canonicalize_dtype(dtype))

    pairs, pooled = xp.maximum(count, 1), count.trace(axis1=1, axis2=2)
    mean = increments / pairs
    gamma = mean**4 / (0.457 + 0.494 / pairs) / 2 if robust else mean / 2
    return (
        finished(distance.trace(axis1=1, axis2=2) / xp.maximum(pooled, 1), pooled),
        finished(gamma, count),
        count.astype(int),
        finished(distance / pairs, count),
    )
