"""Least squares for the parameters of a mean function, which gives them starts and units."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Inexact
from scipy.optimize import least_squares

from jaxcov.core.inputs import AnyArray
from jaxcov.core.parameters import Parameter, with_parameters
from jaxcov.core.transforms import flatten, limits_of, unflatten
from jaxcov.numerics.xla.buckets import padded_points
from jaxcov.numerics.xla.compilation import quick_jit
from jaxcov.processes.mean import MeanFunction
from jaxcov.processes.specification import Specification

# A mean with more parameters, such as a neural network, would fit the correlated part as well.
_MOST_PARAMETERS = 20
# Least squares only has to reach the right basin.
_MOST_EVALUATIONS = 200
# Singular values of the scaled Jacobian below this are those of parameters that trade off exactly.
_DEPENDENT = 1e-7


class MeanFit(NamedTuple):
    """The least-squares values of a mean's free parameters, their units, and the mean there."""

    estimates: dict[str, np.ndarray]
    units: dict[str, np.ndarray]
    """The standard errors that one typical observation would leave."""
    values: Inexact[AnyArray, "#sites #outputs"]


def fit_mean(
    spec: Specification,
    parameters: Mapping[str, Parameter],
    free: list[str],
    bounds: Mapping[str, Any],
    values: Inexact[np.ndarray, "r n"],
) -> MeanFit:
    """Fit the mean function and the trend to the data, as if those were uncorrelated."""
    given = {name: parameters[name].value for name in free if name.startswith("mean.")}
    given = given if sum(map(np.size, given.values())) <= _MOST_PARAMETERS else {}
    shapes, start = {name: np.shape(x) for name, x in given.items()}, flatten(given, given)
    points = np.asarray(spec.sites.points, float) + np.asarray(spec.sites.origin, float)
    data, larger = values.reshape(len(values), len(points), -1), padded_points(points)

    def evaluated(flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = _mean_and_slopes(tuple(shapes.items()), spec.mean_function, larger, flat)
        mean, slopes = (np.asarray(x)[: len(points)] for x in found)
        return mean, np.broadcast_to(slopes, (*data.shape[1:], len(flat)))

    if not given:
        return MeanFit({}, {}, evaluated(start)[0])
    # Each series of one replicate and output has gaps and trend coefficients of its own.
    basis = np.asarray(spec.trend.basis, float)
    series = [(y, i, ~np.isnan(y)) for each in data for i, y in enumerate(each.T)]
    trends = [np.linalg.qr(basis[seen])[0] for _, _, seen in series]

    @functools.lru_cache(1)  # SciPy asks for the residuals and for their derivatives in turn.
    def linearised(*flat: float) -> np.ndarray:
        """The residuals in the first column, and their derivatives in the others."""
        mean, slopes = evaluated(np.array(flat))
        mean = np.broadcast_to(mean, data.shape[1:])
        parts = [np.column_stack([mean[:, i] - y, slopes[:, i]])[seen] for y, i, seen in series]
        rows = np.concatenate([x - q @ (q.T @ x) for x, q in zip(parts, trends, strict=True)])
        return np.concatenate([rows.real, rows.imag]) if np.iscomplexobj(rows) else rows

    limits = limits_of(parameters, free, bounds)
    low, high = (
        flatten(
            given, {n: np.broadcast_to(limits[n].with_infinities()[end], shapes[n]) for n in given}
        )
        for end in (0, 1)
    )
    start = np.clip(start, low, high)
    if np.all(low < high) and np.isfinite(linearised(*start)).all():
        start = least_squares(
            lambda flat: linearised(*flat)[:, 0].copy(),
            start,
            lambda flat: np.nan_to_num(linearised(*flat)[:, 1:]),
            (low, high),
            x_scale="jac",
            gtol=None,  # It is absolute, so it would stop at once on data in small units.
            max_nfev=_MOST_EVALUATIONS,
        ).x
    rows, (mean, slopes) = np.nan_to_num(linearised(*start)), evaluated(start)
    units = _units(rows[:, 0], rows[:, 1:], np.sqrt(np.mean(np.abs(slopes) ** 2, (0, 1))))
    return MeanFit(unflatten(shapes, start), unflatten(shapes, units), mean)


def _units(residuals: np.ndarray, jacobian: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """`sqrt(n)` standard errors. `sizes` are those of the derivatives before a trend is removed."""
    usable = np.isfinite(sizes) & (sizes > 0)
    sizes = np.where(usable, sizes, 1)
    _, strengths, axes = np.linalg.svd(jacobian / sizes / len(jacobian) ** 0.5, full_matrices=False)
    inflation = np.linalg.norm(axes.T / np.where(strengths > _DEPENDENT, strengths, 1), axis=1)
    units = np.sqrt(np.mean(residuals**2)) * inflation / sizes
    return np.where(usable & (units > 0), units, 1)


def _linearisation(
    shapes: tuple[tuple[str, tuple[int, ...]], ...],
    function: MeanFunction,
    points: Array,
    flat: Array,
) -> tuple[Array, Array]:
    def mean(flat: Array) -> Array:
        return with_parameters({"mean": function}, unflatten(dict(shapes), flat))["mean"](points)

    return mean(flat), jax.jacfwd(mean)(flat)


_mean_and_slopes = quick_jit(_linearisation, static_argnums=0)
