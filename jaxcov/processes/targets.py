"""What is to be predicted: new sites, or blocks round them."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from jaxcov.core.grid import Grid
from jaxcov.core.inputs import AnyArray, as_finite, as_points, refuse_entries
from jaxcov.core.sites import layout
from jaxcov.numerics.design import namespace
from jaxcov.processes.arguments import as_variances, by_site_and_output
from jaxcov.processes.model import Model

# The cells along each side of a rectangular block: 16 points, the usual number for an area.
_CELLS = 4
# A block's variance sums over pairs of its cells: 17 million in six dimensions.
_MOST_AXES = 6


class Targets(NamedTuple):
    """New sites, relative to the process's origin, with their trend basis, known mean and noise."""

    points: Float[AnyArray, "m*k d"]
    """The sites, or the `k` points of each block in turn."""
    weights: Float[AnyArray, "m k"] | None
    basis: Float[AnyArray, "m p"]
    mean: Inexact[AnyArray, "#m #outputs"]
    noise: Float[AnyArray, "#m #outputs"]


def as_targets(
    model: Model,
    X_new: Any,
    trend: Any,
    include_noise: bool,
    mean: Any,
    noise: Any,
    block: Any,
    block_weights: Any,
) -> tuple[Targets, tuple[int, ...]]:
    """The checked arguments of a prediction, and the shape of one result."""
    centres, dim = as_points("X_new", X_new), model.sites.points.shape[1]
    shape = layout(X_new, centres)
    if centres.shape[1] != dim:
        raise ValueError(
            f"X_new must have shape (M, {dim}) like X, got {len(centres)} point(s) of "
            f"dimension {centres.shape[1]}."
        )
    if noise is not None and not include_noise:
        raise ValueError("noise= is used only with include_noise=True; pass both or neither.")
    if block is None and block_weights is not None:
        raise ValueError("block_weights= is used only with block=; pass both or neither.")
    if block is not None and include_noise:
        raise ValueError("Noise averages out over a block, so omit include_noise with block=.")

    if block is None:
        model.kernel.check_points(centres)
        points = centroids = model.sites.relative(centres)
        weights = None
    else:
        offsets = _offsets(block, len(centres), dim)
        weights = _weights(block_weights, len(centres), offsets.shape[-2])
        model.kernel.check_points((centres[:, None] + offsets).reshape(-1, dim))
        spread = model.sites.relative(centres)[:, None] + offsets
        points, centroids = spread.reshape(-1, dim), (weights[..., None] * spread).sum(axis=1)

    def known(name: str, given: AnyArray | None, own: AnyArray) -> AnyArray:
        if given is not None:
            return by_site_and_output(name, given, shape, model.kernel.outputs)
        if len(own) > 1:
            raise ValueError(f"The process has a {name} per site, so pass {name}= for X_new.")
        return own

    mean = None if mean is None else as_finite("mean", mean, allow_complex=model.complex_valued)
    noise = None if noise is None else as_variances("noise", noise)
    targets = Targets(
        points,
        weights,
        model.trend.basis_at(centroids, shape, trend),
        known("mean", mean, model.mean),
        known("noise", noise, model.covariance.noise) if include_noise else np.zeros((1, 1)),
    )
    return targets, shape + model.kernel._block_shape[:1]


def _offsets(block: Any, count: int, dim: int) -> Float[AnyArray, "*m k d"]:
    """The points that stand for a block, relative to its site."""
    given = block.points if isinstance(block, Grid) else as_finite("block", block)
    if given.shape in ((), (dim,)):
        if dim > _MOST_AXES:
            raise ValueError(
                f"block may be side lengths in up to {_MOST_AXES} dimensions, but X has {dim}; "
                f"give offsets of shape (K, {dim})."
            )
        if isinstance(given, np.ndarray):
            refuse_entries("block", given, given < 0, "not be negative", "give its side lengths")
        return Grid((_CELLS,) * dim, 1 / _CELLS, (1 / _CELLS - 1) / 2).points * given
    if given.size == 0 or given.shape[:-2] not in ((), (count,)) or given.shape[1:][-1:] != (dim,):
        raise ValueError(
            f"block must be a side length, {dim} of them, or offsets from each site of shape "
            f"(K, {dim}) or ({count}, K, {dim}); got shape {given.shape}."
        )
    return given


def _weights(given: Any, count: int, size: int) -> Float[AnyArray, "m k"]:
    weights = np.ones(size) if given is None else as_finite("block_weights", given)
    if weights.shape not in ((size,), (count, size)):
        raise ValueError(
            f"block_weights must have shape ({size},) or ({count}, {size}), one for each point "
            f"of a block; got {weights.shape}."
        )
    totals = weights.sum(axis=-1, keepdims=True)
    if isinstance(weights, np.ndarray):
        bad, rule = (weights < 0) | (totals == 0), "be at least 0, with a positive sum"
        refuse_entries("block_weights", weights, bad, rule, "they are shares of the block")
    return namespace(weights).broadcast_to(weights / totals, (count, size))
