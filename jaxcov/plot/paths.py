"""The paths of particles in the plane."""

from typing import Any

import numpy as np

from jaxcov.core.inputs import as_count
from jaxcov.empirical.trajectories import dispersion, trajectory
from jaxcov.plot.canvas import Axes, axes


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
