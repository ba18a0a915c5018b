"""Fields, predictions and particles' paths: series in one dimension, maps in two."""

from typing import Any

import numpy as np

from jaxcov.core.inputs import as_count, as_observations, as_points
from jaxcov.core.messages import brief
from jaxcov.core.promotion import standard_promotion
from jaxcov.core.sites import layout
from jaxcov.empirical.trajectories import dispersion, trajectory
from jaxcov.kernels.structure import chosen_terms, term_count, walk
from jaxcov.plot.canvas import (
    Axes,
    Style,
    axes,
    check_choice,
    check_output,
    curve,
    dots,
    finish,
    normal_band,
    plain,
    stacked_axes,
    tails,
)
from jaxcov.plot.subject import observed, site_points, thinning

# Sites that fill less of their lattice than this are drawn as points, not as an image.
_LEAST_COVER = 0.25
# A map longer than this many times its width is stretched, as its axes seldom share a unit.
_MOST_ELONGATION = 10
_FOR_PREDICT: tuple[str, ...] = (
    "trend",
    "include_noise",
    "mean",
    "noise",
    "known_noise",
    "term",
    "num_draws",
)
_FOR_PREDICT += ("response", "trials")
# Above so many data, markers shrink and fade in proportion, or they would merge into a solid band.
_MOST_SOLID_MARKERS = 300


@standard_promotion
def field(
    X: Any,
    values: Any,
    *,
    label: Any = None,
    colorbar: bool = True,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Values at sites: a line in one dimension, a map in two.

    Args:
        X: A `Grid` or sites. Sites on a lattice, even with holes, give an image; others, points.
        values: One per site, with NaN for a gap. In one dimension they may be complex (the
            imaginary part is dashed), and leading axes hold replicates.
        label: The name of the line, or of the colour bar.
        colorbar: Whether a map gets one.
        ax: The axes to draw on.
        style: Passed to matplotlib's `plot`, `imshow` or `scatter`.
    """
    points = _drawable("X", X)
    values = np.asarray(as_observations("values", values, allow_complex=points.shape[1] == 1))
    shape = layout(X, points) or (1,)
    given = values.shape[-1:] if points.shape[1] == 1 else values.shape
    if given not in (shape, (len(points),)):
        raise ValueError(f"values must have shape {shape}, one per site; got {values.shape}.")
    ax = axes(ax)
    if points.shape[1] == 2:
        return _map(ax, points, values.ravel(), label, colorbar, style)
    order = np.argsort(points[:, 0], kind="stable")
    for index, series in enumerate(values.reshape(-1, len(points))):
        curve(ax, points[order, 0], series[order], None, None if index else label, style)
    return finish(ax, None, None)


@standard_promotion
def prediction(
    source: Any,
    X_new: Any,
    *,
    show: str = "mean",
    output: int | None = None,
    level: float | None = 0.9,
    label: Any = None,
    data: bool = True,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """The prediction at new sites: a line with its interval in one dimension, a map in two.

    Args:
        source: A fit, a posterior, or `gp.condition(y)`.
        X_new: A `Grid` or sites.
        show: The `"mean"`, or the standard deviation `"std"`.
        output: Which output of a vector kernel; by default the first.
        level: The probability of the interval, taken as normal. None draws none.
        label: The name of the line, or of the colour bar.
        data: Whether to mark the observations, or on a map their sites. Any `known_noise` gives
            error bars of one standard deviation. The line of one `term` gets no marks.
        ax: The axes to draw on.
        options: `trend`, `include_noise`, `mean`, `noise`, `known_noise`, `term`, a latent
            process's `response` and `trials`, and a posterior's `num_draws` (200 unless given) go
            to `source.predict`, and the rest to `field`.
    """
    check_choice("show", show, ("mean", "std"))
    tails(level)
    (spec, y), points = observed(source), _drawable("X_new", X_new)
    if y.shape != spec.event_shape:
        raise ValueError(f"source holds replicates, of shape {y.shape}; condition on one of them.")
    column = check_output("output", output, spec.kernel.outputs)
    arguments = thinning(source) | {n: options.pop(n) for n in _FOR_PREDICT if n in options}
    mean, variance = (
        np.reshape(values, (len(points), -1))[:, column]
        for values in map(np.asarray, source.predict(X_new, **arguments))
    )
    sites, std = site_points(spec), np.sqrt(variance)
    y = y.reshape(len(sites), -1)[:, column]
    if points.shape[1] == 2:
        label = (
            {"mean": "prediction", "std": "standard deviation"}[show] if label is None else label
        )
        ax = field(X_new, mean if show == "mean" else std, label=label, ax=ax, **options)
        if data:
            marks: Style = {"s": 6, "c": "black", "edgecolors": "white", "linewidths": 0.3}
            ax.scatter(*sites[~np.isnan(y)].T, **marks)
        return ax
    if show == "std":
        return finish(field(X_new, std, label=label, ax=ax, **options), None, "standard deviation")
    ax, order = axes(ax), np.argsort(points[:, 0], kind="stable")
    # Each part of a proper complex value has half its variance.
    spread = std * (1 + 1j) / np.sqrt(2) if np.iscomplexobj(mean) else std
    band = normal_band(mean[order], spread[order], level)
    curve(ax, points[order, 0], mean[order], band, label, options)
    is_observed = spec.observes_field or arguments.get("response")
    if data and is_observed and arguments.get("term") is None:
        # Data far outside the span asked for, as before a forecast, must not squeeze it.
        low, high = points.min(), points.max()
        near = np.abs(sites[:, 0] - (low + high) / 2) <= 2.5 * (high - low)
        known = spec.site_noise if spec.known_noise is None else spec.known_noise
        if known is not None:
            known = np.broadcast_to(known, (len(sites), spec.kernel.outputs or 1))[near, column]
        _observations(ax, sites[near, 0], y[near], known)
    return finish(ax, None, None)


def _observations(ax: Axes, x: np.ndarray, y: np.ndarray, variances: np.ndarray | None) -> None:
    """Data and their error bars, behind any lines and bands."""
    strength = min(_MOST_SOLID_MARKERS / max(len(x), 1), 1) ** 0.25
    style: Style = {"alpha": strength, "zorder": 0.9}
    dots(ax, x, y, None, style | {"markersize": 2.5 * strength, "markeredgewidth": strength / 2})
    if variances is not None:
        parts = [y.real, y.imag] if np.iscomplexobj(y) else [y]
        reach = np.sqrt(variances / len(parts))
        style |= {"color": "0.6", "linewidth": 0.8 * strength, "zorder": 0.8}
        for part in parts:
            ax.vlines(x, part - reach, part + reach, **style)


@standard_promotion
def terms(source: Any, X_new: Any, *, labels: Any = None, ax: Any = None, **options: Any) -> Any:
    """The prediction of each term of a sum of kernels, without the mean and the trend.

    Args:
        source: A fit, a posterior, or `gp.condition(y)`.
        X_new: A `Grid` or sites.
        labels: A name for each term; by default those of its kernels.
        ax: Axes for each term, or one for all. By default each gets a panel of a new figure.
        options: As for `prediction`.

    Returns:
        The axes of each term.
    """
    kernel, is_line = observed(source)[0].kernel, _drawable("X_new", X_new).shape[1] == 1
    count = term_count(kernel)
    if labels is None:
        parts = (walk(chosen_terms(kernel, i)[0]) for i in range(count))
        labels = [" * ".join(type(k).__name__ for _, k in part if not k.children) for part in parts]
    if isinstance(labels, str) or len(labels) != count:
        raise ValueError(
            f"labels must hold a name for each of {count} term(s), got {brief(labels)}."
        )
    panels = stacked_axes(count, is_line) if ax is None else np.ravel(ax)
    if len(panels) not in (1 if is_line else count, count):
        raise ValueError(f"ax must hold axes for each of {count} term(s), got {len(panels)}.")
    panels = np.broadcast_to(panels, count)
    for index, (panel, label) in enumerate(zip(panels, labels, strict=True)):
        prediction(source, X_new, term=index, label=label, ax=panel, **options)
    return panels


def _drawable(name: str, X: Any) -> np.ndarray:
    points = np.asarray(as_points(name, X), float)
    if points.shape[1] > 2:
        raise ValueError(
            f"{name} must have one or two coordinates, got shape {points.shape}; plot a slice."
        )
    return points


def _map(
    ax: Axes, points: np.ndarray, values: np.ndarray, label: Any, colorbar: bool, style: Style
) -> Axes:
    spans = np.ptp(points, axis=0)
    aspect = style.pop(
        "aspect", "equal" if spans.max() <= _MOST_ELONGATION * spans.min() else "auto"
    )
    lattice = _lattice(points)
    if lattice is None:
        size = np.clip(
            6000 / len(points), 2, 30
        )  # In square points: together, a tenth of the axes.
        marks: Any = ax.scatter(points[:, 0], points[:, 1], c=values, **{"s": size} | style)
    else:
        cells, steps = lattice
        image = np.full(cells.max(axis=0) + 1, np.nan)
        image[tuple(cells.T)] = values
        edges = np.stack([points.min(axis=0) - steps / 2, points.max(axis=0) + steps / 2], axis=1)
        placement: Style = {"origin": "lower", "extent": tuple(edges.ravel())}
        marks = ax.imshow(image.T, **placement | style)
    ax.set_aspect(aspect)
    ax.locator_params(nbins=4)  # Map coordinates have many digits.
    if colorbar:
        ax.figure.colorbar(marks, ax=ax, label=plain(label), shrink=0.8)
    return ax


def _lattice(points: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The cell of each point and the cells' size, if the points lie one to a cell of a lattice."""
    gaps = [np.diff(np.unique(column)) for column in points.T]
    if not all(gap.size for gap in gaps):
        return None
    spans = np.ptp(points, axis=0)
    counts = np.round(spans / [gap.min() for gap in gaps])
    if _LEAST_COVER * np.prod(counts + 1) > len(points):
        return None
    position = (points - points.min(axis=0)) * (counts / spans)
    cells = np.round(position).astype(int)
    flat = np.ravel_multi_index(tuple(cells.T), tuple(cells.max(axis=0) + 1))
    # A twentieth of a cell cannot be seen, and allows for rounded coordinates.
    regular = np.abs(position - cells).max() < 0.05 and np.bincount(flat).max() == 1
    return (cells, spans / counts) if regular else None


@standard_promotion
def trajectories(
    z: Any, spacing: Any = 1.0, *, circles: int = 6, ax: Axes | None = None, **style: Any
) -> Axes:
    """Each particle's path from a common origin, as in Lilly et al. (2017), Figure 2.

    Args:
        z: Velocities `u + i v`, with time on the last axis.
        spacing: The time step, or a 1-D `Grid`.
        circles: At how many even times to mark the root-mean-square distance.
        ax: The axes to draw on.
        style: Passed to matplotlib's `plot`.
    """
    paths, radii = np.asarray(trajectory(z, spacing)), np.sqrt(dispersion(z, spacing))
    times = np.linspace(0, len(radii) - 1, as_count("circles", circles, 0) + 1)[1:].astype(int)
    paths, ax = paths.reshape(-1, len(radii)).T, axes(ax)
    ax.plot(paths.real, paths.imag, **style)

    from matplotlib.patches import Circle

    for radius in radii[times]:
        ax.add_patch(Circle((0, 0), radius, fill=False, zorder=3))
    ax.set_aspect("equal")
    return ax
