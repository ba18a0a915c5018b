"""Variograms against distance, with a curve for each time lag."""

from typing import Any

import numpy as np
from jaxtyping import Array

from jaxcov.core.promotion import jit
from jaxcov.empirical.space_time import SpaceTimeVariogram, space_time_variogram
from jaxcov.kernels.base import Kernel, cast_points
from jaxcov.kernels.structure import sphere_radius, walk
from jaxcov.plot.canvas import Axes, Style, curve, dots, finish
from jaxcov.plot.subject import Subject


def estimate_for(
    subject: Subject, data: Any, output: int, reach: float | None
) -> SpaceTimeVariogram | None:
    """The estimate that was given, or one of values on stations times days; else None."""
    if isinstance(data, SpaceTimeVariogram):
        return data
    spec = subject.spec
    if spec is None or spec.sites.product is None or subject.kernel.isotropic:
        return None
    if spec.sites.product[-1][1] > 1 or min(spec.sites.shape) < 2 or hasattr(data, "lag"):
        return None
    if (values := subject.residuals(data)) is None:
        return None
    radii = [r for _, part in walk(subject.kernel) if (r := sphere_radius(part)) is not None]
    geometry = {"sphere": True, "radius": radii[0]} if radii else {}
    values = values[..., output] if subject.kernel.outputs else values
    return space_time_variogram(spec.sites.as_given, values, max_lag=reach, **geometry)


def draw(
    subject: Subject | None,
    estimate: SpaceTimeVariogram,
    reach: float | None,
    output: int,
    level: float | None,
    label: Any,
    ax: Axes,
    style: Style,
) -> Axes:
    """The estimate as points, and any model as lines through its means over the same pairs."""
    shown = (estimate.count > 0) & (estimate.lag <= (reach or np.inf))
    pairs, weights, rows = estimate.pairs[shown], estimate.weights[shown], np.nonzero(shown)[0]
    if not rows.size:
        raise ValueError("The space-time variogram has no pair of values within these lags.")

    def bin_means(kernel: Kernel, noise: np.ndarray) -> np.ndarray:
        first, second = np.moveaxis(pairs, -2, 0).reshape(2, weights.size, -1)
        values = np.asarray(_semivariances(kernel, *cast_points(kernel, X1=first, X2=second)))
        values = values[:, output, output] if kernel.outputs else values
        return np.sum(weights * values.reshape(weights.shape), axis=1) + noise[output]

    centre, band = subject.curve(bin_means, level) if subject else (None, None)
    for row in np.unique(rows):
        lag, time_lag, gamma, count = (x[row, shown[row]] for x in estimate)
        name = f"time lag {np.average(time_lag, weights=count):.3g}"
        name = name if label is None else f"{label}, {name}"
        # A second model on the same axes gives each time lag the same colour.
        own = style if {"color", "c"} & style.keys() else {"color": f"C{row}"} | style
        if centre is None:
            dots(ax, lag, gamma, name, own)
            continue
        part = rows == row
        curve(ax, lag, centre[part], None if band is None else band[:, part], name, own)
        dots(ax, lag, gamma, None, {"color": ax.lines[-1].get_color()})
    return finish(ax, "distance", "semivariance")


@jit
def _semivariances(kernel: Kernel, first: Array, second: Array) -> Array:
    return kernel.pairwise_variogram(len(first), first.dtype)(first, second)
