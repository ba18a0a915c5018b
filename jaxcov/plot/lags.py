"""Covariances and variograms against the lag."""

from typing import Any, NamedTuple

import numpy as np

from jaxcov import empirical
from jaxcov.core.grid import Grid
from jaxcov.core.inputs import as_finite
from jaxcov.core.messages import brief
from jaxcov.core.promotion import standard_promotion
from jaxcov.empirical.autocovariances import Autocovariance, autocovariance
from jaxcov.inference.mle.variogram import VariogramFit
from jaxcov.kernels.base import Kernel
from jaxcov.kernels.structure import checked_dim, unwrapped
from jaxcov.plot import directions, space_time
from jaxcov.plot.canvas import Axes, axes, check_output, curve, dots, finish
from jaxcov.plot.subject import Curve, Subject, longest_length, site_points

# Points on a curve: several to a period of the ringing of a band-limited kernel.
_SAMPLES = 400
# Lags drawn for a series, unless others are asked for: a month of daily data.
_SERIES_LAGS = 30
# More bins than this would overlap in a figure.
_MOST_BINS = 100


class _Estimate(NamedTuple):
    """The data's values against the lag, along `direction` if that is not None."""

    lag: np.ndarray
    value: np.ndarray
    direction: np.ndarray | None = None


@standard_promotion
def covariance(
    source: Any,
    data: Any = None,
    *,
    lags: Any = None,
    direction: Any = None,
    outputs: tuple[int, int] | None = None,
    level: float | None = 0.9,
    label: Any = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """A model's covariance against the data's. Noise adds to lag zero; imaginary parts are dashed.

    The data's is the sample autocovariance of a series on a `Grid`, and elsewhere the sample
    variance less the empirical variogram. The arguments are those of `variogram`.
    """
    return _draw("covariance", source, data, lags, direction, outputs, level, label, ax, style)


@standard_promotion
def variogram(
    source: Any,
    data: Any = None,
    *,
    lags: Any = None,
    direction: Any = None,
    outputs: tuple[int, int] | None = None,
    level: float | None = 0.9,
    label: Any = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """A model's semivariogram, with its noise as the nugget, against the data's.

    For `OnSphere` the lag is the chord, and for `Warped` the distance after the warp. On a
    `ProductGrid`, or given a space-time variogram, there is a curve for each time lag.

    Args:
        source: A kernel, a process, a fit, a posterior, or an estimate from `jaxcov.empirical`.
        data: Values at the process's sites, an estimate, or False for none. A fit or a posterior
            brings its own. The mean and a least-squares trend are taken out of values.
        lags: The largest lag, or the lags at which to draw the model.
        direction: A vector, or in the plane an angle in radians. By default the data are pooled
            over directions if the kernel is isotropic, and else taken along the first axis, from
            pairs of sites that the model takes for equivalent to that direction.
        outputs: Which pair of a vector kernel's outputs; by default `(0, 0)`.
        level: The probability of the pointwise band, from a posterior's draws or by the delta
            method for a converged fit. None draws none.
        label: The name of the curve in the legend.
        ax: The axes to draw on.
        style: Passed to matplotlib's `plot`.
    """
    return _draw("semivariance", source, data, lags, direction, outputs, level, label, ax, style)


def _draw(
    what: str,
    source: Any,
    data: Any,
    lags: Any,
    direction: Any,
    outputs: Any,
    level: float | None,
    label: Any,
    ax: Axes | None,
    style: dict[str, Any],
) -> Axes:
    lags, ax = _checked_lags(lags), axes(ax)
    ax.update_datalim([(0, 0)])
    reach = None if lags is None else float(np.abs(lags).max())
    if what == "semivariance" and isinstance(source, empirical.SpaceTimeVariogram):
        return space_time.draw(None, source, reach, 0, None, label, ax, style)
    if (estimate := _given(what, source, outputs, reach)) is not None:
        dots(ax, estimate.lag, estimate.value, label, style)
        return finish(ax, "lag", what)
    subject = Subject.of(source)
    if isinstance(source, VariogramFit) and data is None and what != "covariance":
        return _draw_each(source, lags, outputs, label, ax, style, direction)
    pair = _pair(outputs, subject.kernel.outputs)
    if what == "semivariance" and pair[0] == pair[1] and direction is None:
        by_time = space_time.estimate_for(subject, data, pair[0], reach)
        if by_time is not None:
            return space_time.draw(subject, by_time, reach, pair[0], level, label, ax, style)
    kernel, points = _unwrapped(subject.kernel, subject.spec and site_points(subject.spec))
    estimate = _given(what, data, outputs, reach)
    if direction is None and estimate is not None:
        direction = estimate.direction
    unit = _unit(direction, kernel, points)
    is_directional = not (kernel.isotropic or len(unit) == 1)
    if estimate is None and (values := subject.residuals(data)) is not None:
        values = values.reshape(len(values), len(points), -1)[..., np.unique(pair)]
        if kernel is subject.kernel and subject.grid and subject.grid.ndim == 1:
            estimate = _of_series(what, values, subject.grid, reach)
        else:
            gauge = directions.Gauge(kernel, subject.noise, pair)
            found = directions.along(gauge, points, values, unit, reach) if is_directional else None
            along = unit if is_directional or direction is not None else None
            found = found or _of_sites(values, points, max_lag=reach, direction=along)
            estimate = _from_semivariances(what, values, *found)
    if lags is None or lags.ndim == 0:
        if reach is None and estimate is not None and np.isfinite(estimate.lag).any():
            reach = 1.05 * np.nanmax(estimate.lag)
        reach = reach or max(ax.dataLim.x1, 0) or _reach(kernel, unit, pair)
        # Dense near zero, where a rough field's curve is steep and noise makes it jump.
        lags = reach * np.linspace(0, 1, _SAMPLES) ** 1.5

    def model_curve(kernel: Kernel, noise: np.ndarray) -> np.ndarray:
        kernel, nugget = _unwrapped(kernel, None)[0], noise[pair[0]] * (pair[0] == pair[1])
        if what == "covariance":
            return _entry(kernel.covariance(lags[:, None] * unit), pair) + nugget * (lags == 0)
        return _entry(kernel.variogram(lags[:, None] * unit), pair) + nugget

    function: Curve = model_curve
    if is_directional and isinstance(data, empirical.Variogram):
        gauge = directions.Gauge(kernel, subject.noise, pair)
        sites = points if kernel is subject.kernel else None
        lags, function = directions.over_bins(gauge, sites, data, unit, reach) or (lags, function)
    centre, band = subject.curve(function, level)
    if band is not None and what == "semivariance" and pair[0] == pair[1]:
        band = np.maximum(band, 0)
    curve(ax, lags, centre, band, label, style)
    if estimate is not None:
        dots(ax, estimate.lag, estimate.value, None)
    return finish(ax, "lag", what)


def _draw_each(
    fit: VariogramFit, lags: Any, outputs: Any, label: Any, ax: Axes, style: dict, direction: Any
) -> Axes:
    """A curve for each of the variograms that were fitted, with its points in the same colour."""
    if len(fit.variograms) == 1:
        options = {"lags": lags, "direction": direction, "outputs": outputs, "label": label}
        return variogram(fit, fit.variograms[0], ax=ax, **options, **style)
    reach = 1.05 * max(np.nanmax(each.lag) for each in fit.variograms) if lags is None else lags
    for each in fit.variograms:
        name = None if each.direction is None else f"along {np.round(each.direction, 2).tolist()}"
        options = {"lags": reach, "outputs": outputs, "ax": ax}
        name = name if label is None else f"{label} {name or ''}"
        variogram(fit, False, direction=each.direction, label=name, **options, **style)
        variogram(each, color=ax.lines[-1].get_color(), **options)
    return ax


def _checked_lags(lags: Any) -> np.ndarray | None:
    if lags is None:
        return None
    array = np.asarray(as_finite("lags", lags), float)
    if array.ndim > 1 or not array.any() or (array.ndim == 0 and array < 0):
        raise ValueError(
            f"lags must be the largest lag, or a 1-D array of lags; got {brief(lags)}."
        )
    return array


def _pair(outputs: Any, count: int | None) -> tuple[int, int]:
    if outputs is not None and np.shape(outputs) != (2,):
        raise ValueError(f"outputs must be a pair such as (0, 1), got {brief(outputs)}.")
    first, second = (0, 0) if outputs is None else outputs
    return check_output("outputs", first, count), check_output("outputs", second, count)


def _entry(values: Any, pair: tuple[int, int]) -> np.ndarray:
    values = np.asarray(values)
    return values if values.ndim == 1 else values[:, pair[0], pair[1]]


def _unwrapped(kernel: Kernel, points: Any) -> tuple[Kernel, Any]:
    """The stationary kernel inside a sphere or a warp, and the points as it sees them."""
    inner, seen = unwrapped(kernel, points, until=lambda k: k.intrinsic)
    return inner, None if points is None else np.asarray(seen)


def _unit(direction: Any, kernel: Kernel, points: np.ndarray | None) -> np.ndarray:
    if direction is None:
        return np.eye(checked_dim(kernel, None) if points is None else points.shape[1])[0]
    vector = np.asarray(as_finite("direction", direction), float)
    vector = np.array([np.cos(vector), np.sin(vector)]) if vector.ndim == 0 else vector
    if (
        vector.ndim > 1
        or not vector.any()
        or (points is not None and len(vector) != points.shape[1])
    ):
        raise ValueError(
            "direction must be a non-zero vector with an entry per axis, or in two dimensions an "
            f"angle in radians; got {brief(direction)}."
        )
    return vector / np.linalg.norm(vector)


def _reach(kernel: Kernel, unit: np.ndarray, pair: tuple[int, int]) -> float:
    """A lag by which the covariance has died down, or a long tail has shown itself."""
    length = longest_length(kernel)
    if not kernel.stationary:
        return 4 * length
    lags = length * np.append(0, np.geomspace(1e-3, 1e3, _SAMPLES - 1))
    size = np.abs(_entry(kernel.covariance(lags[:, None] * unit), (pair[0], pair[0])))
    halved = lags[size < size[0] / 2]
    longest = max(15 * halved[0], length) if halved.size else 4 * length
    return min(1.3 * lags[size > size[0] / 50].max(), longest) or length


def _given(what: str, estimate: Any, outputs: Any, reach: float | None) -> _Estimate | None:
    """An estimate from `jaxcov.empirical` ready to draw, or None for anything else."""
    along = None
    if isinstance(estimate, Autocovariance):
        lag = np.asarray(estimate.lag)
        value = np.reshape(estimate.covariance, (-1, len(lag))).mean(axis=0)
        value = value if what == "covariance" else (value[0] - value).real
    elif isinstance(estimate, empirical.SpaceTimeVariogram):
        raise TypeError(
            "A SpaceTimeVariogram is drawn by plot.variogram, for one output and no direction."
        )
    elif isinstance(estimate, empirical.Variogram):
        if what == "covariance":
            raise TypeError("A Variogram has no sill to give a covariance; use plot.variogram.")
        if estimate.gamma.ndim > 1:
            estimate = estimate.between(*_pair(outputs, estimate.gamma.shape[1]))
        lag, value, along = np.asarray(estimate.lag), np.asarray(estimate.gamma), estimate.direction
    else:
        return None
    shown = lag <= (reach or np.inf)
    return _Estimate(lag[shown], np.asarray(value)[shown], along)


def _of_series(what: str, values: np.ndarray, grid: Grid, reach: float | None) -> Any:
    """The estimate at whole steps, from replicates `(r, n, 1 or 2)`."""
    step = grid.spacing[0]
    # The margin keeps a last lag that rounding has put just below a whole number of steps.
    count = min(grid.size // 3, _SERIES_LAGS) if reach is None else int(reach / step + 1e-9)
    count = int(np.clip(count, 1, grid.size - 1))
    if what == "covariance" and values.shape[2] == 1:
        estimate = autocovariance(values[..., 0], grid, count, unbiased=True, demean=False)
        return _given(what, estimate, None, None)
    edges = step * np.unique(np.linspace(0, count, _MOST_BINS + 1).round())
    return _from_semivariances(what, values, *_of_sites(values, grid.points, bins=edges))


def _of_sites(values: np.ndarray, points: np.ndarray, **options: Any) -> directions.Binned:
    """The empirical variogram, pooled over replicates `(r, n, 1 or 2)`."""
    last = values.shape[2] - 1
    each = [empirical.variogram(points, y, **options).between(0, last) for y in values]
    counts = np.array([v.count for v in each])
    filled = counts.any(axis=0)
    lag, gamma = (
        np.average(np.nan_to_num(x)[:, filled], axis=0, weights=counts[:, filled])
        for x in ([v.lag for v in each], [v.gamma for v in each])
    )
    return directions.Binned(lag, gamma)


def _from_semivariances(what: str, values: np.ndarray, lag: Any, gamma: Any) -> _Estimate:
    if what != "covariance":
        return _Estimate(lag, gamma)
    sill = np.nanmean((values[..., 0] * values[..., -1].conj()).real)
    return _Estimate(np.append(0, lag), np.append(sill, sill - gamma))
