"""A parameter's posterior draws."""

import re
from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from jaxcov.core.inputs import as_finite
from jaxcov.core.messages import brief
from jaxcov.core.names import resolve
from jaxcov.core.promotion import standard_promotion
from jaxcov.plot.canvas import Axes, Style, axes, dots, finish, plain, tails


@standard_promotion
def marginal(
    source: Any,
    name: str,
    *,
    prior: Any = None,
    reference: float | None = None,
    level: float | None = 0.9,
    label: Any = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """The histogram of one parameter's draws, with a bar under their central interval.

    Args:
        source: A posterior, or a dict of draws such as NumPyro's `mcmc.get_samples()`.
        name: The parameter, or any unique ending; `"lengthscale[1]"` is one entry of a vector.
        prior: A NumPyro distribution, whose density is drawn too.
        reference: A value to mark, such as the truth or a published estimate.
        level: The probability of the interval. None draws none.
        label: The name of the histogram in the legend.
        ax: The axes to draw on.
        style: Passed to matplotlib's `hist`.
    """
    draws, ends, ax = _draws(source, name), tails(level), axes(ax)
    bins = int(np.clip(np.sqrt(draws.size), 8, 40))
    defaults: Style = {"bins": bins, "density": True, "alpha": 0.5}
    _, edges, bars = ax.hist(draws, label=plain(label), **defaults | style)
    if ends is not None:
        bar = cast(Any, bars)[0]
        color = (bar.get_facecolor() if bar.get_fill() else bar.get_edgecolor())[:3]
        ax.plot(np.quantile(draws, ends), [0, 0], color=color, linewidth=4, clip_on=False)
    if prior is not None:
        x = np.linspace(edges[0], edges[-1], 200)
        x = x[np.asarray(prior.support(x))]
        ax.plot(x, np.exp(prior.log_prob(x)), color="0.4", linestyle=":", label="prior")
    if reference is not None:
        ax.axvline(float(reference), color="black", linestyle="--", linewidth=1)
    return finish(ax, plain(name), "density")


@standard_promotion
def intervals(
    source: Any,
    name: str,
    *,
    entries: Any = None,
    level: float | None = 0.9,
    label: Any = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """The median and central interval of each entry of a vector parameter, one to a row.

    Args:
        source: A posterior, or a dict of draws such as NumPyro's `mcmc.get_samples()`.
        name: The parameter, or any unique ending.
        entries: A name for each row; by default its index.
        level: The probability of the intervals. None draws none.
        label: The name of the medians in the legend.
        ax: The axes to draw on.
        style: Passed to matplotlib's `plot`.
    """
    draws, ends = _named(_samples(source), name), tails(level)
    if draws.ndim != 2:
        raise ValueError(
            f"The draws of {name} must have shape (draws, entries), got {draws.shape}; for a "
            "single number use plot.marginal."
        )
    rows = np.arange(draws.shape[1])
    entries = rows if entries is None else entries
    if np.shape(entries) != rows.shape:
        raise ValueError(f"entries must be {len(rows)} names, one per entry; got {brief(entries)}.")
    ax = axes(ax)
    dots(ax, np.median(draws, axis=0), rows, label, style)
    if ends is not None:
        ax.hlines(rows, *np.quantile(draws, ends, axis=0), color=ax.lines[-1].get_color())
    ax.set_yticks(rows, [plain(entry) or "" for entry in entries])
    return finish(ax, plain(name), None)


def _samples(source: Any) -> Mapping[str, Any]:
    samples = getattr(source, "samples", source)
    if not isinstance(samples, Mapping):
        raise TypeError(
            f"source must be a posterior or a dict of draws, got {type(source).__name__}."
        )
    return samples


def _named(samples: Mapping[str, Any], name: str) -> np.ndarray:
    full = name if name in samples else resolve(name, list(samples))
    return np.asarray(as_finite(name, samples[full]))


def _draws(source: Any, name: str) -> np.ndarray:
    """The draws of one number: a parameter, or an entry of one."""
    samples = _samples(source)
    index: tuple[int, ...] = ()
    if name not in samples and (entry := re.fullmatch(r"(.+)\[(\d+(?:, ?\d+)*)\]", str(name))):
        name, index = entry[1], tuple(map(int, entry[2].split(",")))
    draws = _named(samples, name)
    if draws.ndim != 1 + len(index) or np.any(np.array(index) >= draws.shape[1:]):
        raise ValueError(
            f"The draws of {name} have shape {draws.shape}; put them on one leading axis, and "
            f"name one entry of an array, such as '{name}[0]'."
        )
    return np.moveaxis(draws, 0, -1)[index]
