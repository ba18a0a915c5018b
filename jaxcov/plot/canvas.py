"""Axes, labels and the marks that several figures share."""

import numbers
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from jaxcov.core.messages import brief

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

Style = dict[str, Any]

_DATA_STYLE: Style = {"color": "0.25", "linestyle": "none", "marker": "o", "markersize": 3.5}
GUIDE_STYLE: Style = {"color": "0.6", "linewidth": 0.8, "zorder": 0}


def axes(ax: Axes | None) -> Axes:
    """`ax`, or the axes of a new figure."""
    try:
        import matplotlib.axes
    except ImportError as error:
        raise ImportError(
            "jaxcov.plot needs matplotlib; install it with: pip install 'jaxcov[plot]'"
        ) from error
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(layout="constrained")[1]
    if not isinstance(ax, matplotlib.axes.Axes):
        raise TypeError(f"ax must be one matplotlib Axes or None, got {type(ax).__name__}.")
    return ax


def stacked_axes(count: int, in_rows: bool) -> np.ndarray:
    """The panels of a new figure, which share their horizontal axis."""
    first = axes(None)
    figure: Any = first.figure
    first.remove()
    figure.set_size_inches((7, 1 + 1.5 * count) if in_rows else (4 * count, 4))
    shape = (count, 1) if in_rows else (1, count)
    return figure.subplots(*shape, sharex=True, squeeze=False).ravel()


def plain(label: Any) -> str | None:
    """`label`, escaped so that matplotlib shows it as it is."""
    import matplotlib

    if label is None:
        return None
    text = str(label).replace("$", r"\$") if matplotlib.rcParams["text.parse_math"] else str(label)
    # A legend drops a label that starts with an underscore, unless something invisible precedes it.
    return f"\N{ZERO WIDTH SPACE}{text}" if text.startswith("_") else text


def finish(ax: Axes, xlabel: str | None, ylabel: str | None) -> Axes:
    """Name the axes that have no name yet, and list what has a label."""
    ax.set_xlabel(ax.get_xlabel() or xlabel or "")
    ax.set_ylabel(ax.get_ylabel() or ylabel or "")
    if ax.get_legend_handles_labels()[1]:
        ax.legend(frameon=False)
    return ax


def curve(
    ax: Axes,
    x: Any,
    y: Any,
    band: Any = None,
    label: Any = None,
    style: Style | None = None,
) -> None:
    """A line with an optional band `(lower, upper)`. An imaginary part is dashed."""
    (line,) = ax.plot(x, np.real(y), label=plain(label), **(style or {}))
    shade: Style = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
    if band is not None:
        ax.fill_between(x, *np.real(band), **shade)
    if np.iscomplexobj(y):
        ax.plot(x, np.imag(y), "--", color=line.get_color(), linewidth=line.get_linewidth())
        if band is not None:
            ax.fill_between(x, *np.imag(band), **shade)


def dots(ax: Axes, x: Any, y: Any, label: Any, style: Style | None = None) -> None:
    """Data as points. An imaginary part is hollow."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    style = _DATA_STYLE | normalize_kwargs(style or {}, Line2D)
    ax.plot(x, np.real(y), label=plain(label), **style)
    if np.iscomplexobj(y):
        style["markerfacecolor"] = "none"
        ax.plot(x, np.imag(y), **style)


def tails(level: float | None) -> np.ndarray | None:
    """The probabilities at the two ends of a central interval."""
    if level is None:
        return None
    if not (isinstance(level, numbers.Real) and 0 < level < 1):
        raise ValueError(f"level must lie in (0, 1), or be None for no band; got {brief(level)}.")
    return np.array([1 - level, 1 + level]) / 2


def normal_band(centre: np.ndarray, spread: np.ndarray, level: float | None) -> np.ndarray | None:
    """The central interval of a normal distribution."""
    ends = tails(level)
    return None if ends is None else centre + np.multiply.outer(ndtri(ends), spread)


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    """Refuse a value that is not among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {choices}, got {brief(value)}.")


def check_output(name: str, output: Any, outputs: int | None) -> int:
    """The index of one output of a kernel that has `outputs`; by default the first."""
    if output is None:
        return 0
    if not isinstance(output, int | np.integer) or not 0 <= output < (outputs or 1):
        raise ValueError(
            f"{name} must be an integer from 0 to {(outputs or 1) - 1}, got {brief(output)}."
        )
    return int(output)
