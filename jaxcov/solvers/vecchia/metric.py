"""The coordinates in which neighbours are sought."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcov.core.inputs import is_traced
from jaxcov.kernels.base import Kernel
from jaxcov.kernels.structure import has_traced_warp

# Neighbours found with distances that are off by less than this factor serve nearly as well.
_TOLERATED_DISTORTION = 2.0
# Two metrics are compared on all pairs of this many sites.
_COMPARED_SITES = 256


def concrete_geometry(kernel: Kernel) -> Kernel | None:
    """A concrete kernel with as much of this one's geometry as is not traced, or None.

    Traced parameters become ones, which keeps the sphere and the choice of axes.
    """
    if has_traced_warp(kernel):
        return None
    return jax.tree.map(lambda leaf: np.ones(leaf.shape) if is_traced(leaf) else leaf, kernel)


def coordinates(kernel: Kernel | None, points: np.ndarray) -> Float[np.ndarray, "n e"]:
    """The kernel's `metric_coordinates`, or the points themselves if those are not available."""
    points = np.asarray(points, float)
    if kernel is None:
        return points
    with jax.ensure_compile_time_eval():
        mapped = kernel.metric_coordinates(jnp.asarray(points))
    if is_traced(mapped) or mapped.size == 0 or not np.isfinite(mapped).all():
        return points
    return _without_redundant_axes(np.asarray(mapped, float), points.shape[1])


def disagree(one: Kernel | None, other: Kernel | None, points: np.ndarray) -> bool:
    """Whether two kernels would choose clearly different neighbours among `points`."""
    chosen = np.random.default_rng(0).choice(len(points), min(len(points), _COMPARED_SITES), False)
    first, second = np.triu_indices(len(chosen), 1)
    lengths = []
    for kernel in (one, other):
        mapped = coordinates(kernel, points[chosen])
        lengths.append(np.linalg.norm(mapped[first] - mapped[second], axis=1))
    apart = (lengths[0] > 0) | (lengths[1] > 0)
    if not np.array_equal(lengths[0] > 0, lengths[1] > 0):
        return True
    ratios = lengths[0][apart] / lengths[1][apart]
    return bool(apart.any() and ratios.max() > _TOLERATED_DISTORTION * ratios.min())


def _without_redundant_axes(mapped: np.ndarray, dim: int) -> np.ndarray:
    """The same distances in fewer axes, where the terms of a sum have each added a copy."""
    if mapped.shape[1] < 2 * dim:
        return mapped
    centred = mapped - mapped.mean(axis=0)
    spreads, axes = np.linalg.eigh(centred.T @ centred)
    return centred @ axes[:, spreads >= 16 * np.finfo(float).eps * spreads[-1]]
