"""The coordinates in which neighbours are sought."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcov.core.inputs import is_traced
from jaxcov.core.order import lexical_order
from jaxcov.kernels.base import Kernel
from jaxcov.kernels.families.classical import Exponential
from jaxcov.kernels.structure import has_traced_warp

# Neighbours found with distances that are off by less than this factor serve nearly as well.
_TOLERATED_DISTORTION = 2.0
# Two metrics are compared on all pairs of this many sites.
_COMPARED_SITES = 256
# The spacing of the sites is measured at this many, each of which is compared with all the others.
_SPACED_SITES = 32
# Coordinates that differ by less than this, relative to their spread, differ by rounding alone.
_SAME_COORDINATE = 1e-9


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
    with jax.ensure_compile_time_eval(), jax.numpy_rank_promotion("allow"):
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


def neutral(points: Float[np.ndarray, "n d"]) -> Kernel | None:
    """A kernel whose metric measures each axis in the sites' own spacing, whatever its unit.

    That spacing is the typical step along the axis to the nearest site that differs in it: a day,
    or the distance to the next station.
    """
    if points.shape[1] == 1:
        return None
    points = np.asarray(points, float)
    points = points[lexical_order(points)]
    spreads = np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), 1)
    axes, steps = np.ascontiguousarray((points / spreads).T), []
    for site in np.random.default_rng(0).permutation(len(points))[:_SPACED_SITES]:
        offsets = np.abs(axes - axes[:, site, None])
        squares = np.einsum("dn,dn->n", offsets, offsets)
        nearest = np.where(offsets > _SAME_COORDINATE, squares, np.inf).argmin(axis=1)
        steps.append(offsets[np.arange(len(axes)), nearest])
    spacings = np.mean(steps, axis=0)
    lengths = spreads * np.where(spacings > _SAME_COORDINATE, spacings, 1)
    return Exponential(lengthscale=lengths)  # type: ignore[arg-type]


def _without_redundant_axes(mapped: np.ndarray, dim: int) -> np.ndarray:
    """The same distances in fewer axes, where the terms of a sum have each added a copy."""
    if mapped.shape[1] < 2 * dim:
        return mapped
    centred = mapped - mapped.mean(axis=0)
    spreads, axes = np.linalg.eigh(centred.T @ centred)
    return centred @ axes[:, spreads >= 16 * np.finfo(float).eps * spreads[-1]]
