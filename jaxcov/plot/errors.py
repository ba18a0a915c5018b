"""Leave-one-out errors."""

from typing import Any

import numpy as np
import scipy  # It loads scipy.stats, half a second's work, on first use.

from jaxcov.core.promotion import standard_promotion
from jaxcov.plot.canvas import (
    GUIDE_STYLE,
    Axes,
    Style,
    axes,
    check_choice,
    check_output,
    dots,
    finish,
    tails,
)
from jaxcov.plot.maps import field
from jaxcov.plot.subject import observed, site_points, thinning

_ERROR = "standardised error"


@standard_promotion
def residuals(
    source: Any,
    *,
    kind: str = "qq",
    output: int | None = None,
    level: float | None = 0.9,
    label: Any = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Leave-one-out errors over their predicted standard deviations.

    They are standard normal if a Gaussian model is right. Replicates, and the two parts of
    complex errors, are pooled.

    Args:
        source: A fit, a posterior, or `gp.condition(y)`.
        kind: Against normal quantiles (`"qq"`), the predictions (`"fitted"`), or the `"sites"`.
        output: Which output of a vector kernel; by default the first.
        level: The probability of the pointwise band. That of `"qq"` is for independent errors,
            which neighbours' are not, so it is a guide and no test.
        label: The name of the points, or of the colour bar.
        ax: The axes to draw on.
        style: Passed to matplotlib's `plot`, or for a map to `field`.
    """
    check_choice("kind", kind, ("qq", "fitted", "sites"))
    ends, (spec, y) = tails(level), observed(source)
    sites, outputs = site_points(spec), spec.kernel.outputs
    column = check_output("output", output, outputs)
    y, mean, variance = (
        np.asarray(values).reshape(-1, len(sites), outputs or 1)[..., column]
        for values in (y, *getattr(source, "conditioned", source).leave_one_out(**thinning(source)))
    )
    errors = (y - mean) / np.sqrt(variance / spec.real_parts)
    if spec.complex_valued:
        errors, mean = (np.concatenate([values.real, values.imag]) for values in (errors, mean))
    if kind == "sites" and sites.shape[1] > 1:
        return _error_map(sites, errors, label, ax, style)
    ax, seen = axes(ax), np.isfinite(errors)
    if kind == "qq":
        return _quantile_plot(ax, np.sort(errors[seen]), ends, label, style)
    x = mean if kind == "fitted" else np.broadcast_to(sites[:, 0], errors.shape)
    dots(ax, x[seen], errors[seen], label, style)
    ax.axhline(0, **GUIDE_STYLE)
    if ends is not None:
        ax.axhspan(*scipy.stats.norm.ppf(ends), color="0.9", zorder=-1)
    return finish(ax, "leave-one-out prediction" if kind == "fitted" else "site", _ERROR)


def _quantile_plot(
    ax: Axes, ordered: np.ndarray, ends: np.ndarray | None, label: Any, style: Style
) -> Axes:
    # The k-th of n ordered uniform variables is Beta(k, n + 1 - k).
    ranks = np.arange(1, len(ordered) + 1)
    order_statistic = scipy.stats.beta(ranks, ranks[::-1])
    expected = scipy.stats.norm.ppf(order_statistic.median())
    if ends is not None:
        band = scipy.stats.norm.ppf(order_statistic.ppf(ends[:, None]))
        ax.fill_between(expected, *band, color="0.9", zorder=-1)
    dots(ax, expected, ordered, label, style)
    ax.axline((0, 0), slope=1, **GUIDE_STYLE)
    return finish(ax, "normal quantile", _ERROR)


def _error_map(
    sites: np.ndarray, errors: np.ndarray, label: Any, ax: Axes | None, style: Style
) -> Axes:
    if len(errors) > 1:
        raise ValueError("A map of errors needs one real replicate; use kind='qq' or 'fitted'.")
    reach = np.nanmax(np.abs(errors))
    style = {"cmap": "coolwarm", "vmin": -reach, "vmax": reach} | style
    return field(sites, errors[0], label=_ERROR if label is None else label, ax=ax, **style)
