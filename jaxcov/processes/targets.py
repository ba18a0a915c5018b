"""Checks on the arguments of a prediction: new sites, blocks, and what is known there."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Inexact

from jaxcov.core.grid import Arrangement, Grid
from jaxcov.core.inputs import AnyArray, as_finite, as_points, device_of, refuse_entries
from jaxcov.core.sites import layout
from jaxcov.numerics.design import namespace
from jaxcov.processes.inputs import as_variances, by_site_and_output
from jaxcov.processes.specification import Specification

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


class Request(NamedTuple):
    """The arguments of `Conditioned.predict` that say what is wanted, and where."""

    X_new: Any
    trend: Any
    include_noise: bool
    mean: Any
    noise: Any
    known_noise: Any
    block: Any
    block_weights: Any
    term: Any


def as_targets(spec: Specification, request: Request) -> tuple[Targets, tuple[int, ...]]:
    """The checked arguments of a prediction, and the shape of one result."""
    centres, dim = as_points("X_new", request.X_new), spec.sites.points.shape[1]
    shape = layout(request.X_new, centres)
    if centres.shape[1] != dim:
        raise ValueError(
            f"X_new must have shape (M, {dim}) like X, got {len(centres)} point(s) of "
            f"dimension {centres.shape[1]}."
        )
    _refuse_conflicts(request)
    if request.block is None:
        places, weights = centres, None
        points = centroids = spec.sites.relative(centres)
    else:
        offsets = _offsets(request.block, len(centres), dim)
        weights = _weights(request.block_weights, len(centres), offsets.shape[-2])
        places = (centres[:, None] + offsets).reshape(-1, dim)
        spread = spec.sites.relative(centres)[:, None] + offsets
        points, centroids = spread.reshape(-1, dim), (weights[..., None] * spread).sum(axis=1)
    spec.kernel.check_points(places)

    zero = np.zeros((1, 1))
    if request.term is None:
        basis = spec.trend.basis_at(centroids, shape, request.trend)
        mean = _mean(spec, request, shape, places, weights)
    else:
        basis, mean = np.zeros((len(centres), len(spec.trend.mixing))), zero
    if (device := device_of(spec.mean, request.X_new)) is not None:
        mean = jax.device_put(mean, device)
    noise = _noise(spec, request, shape) if request.include_noise else zero
    return Targets(points, weights, basis, mean, noise), shape + spec.kernel.output_shape


def _refuse_conflicts(request: Request) -> None:
    for name, value in (("noise", request.noise), ("known_noise", request.known_noise)):
        if value is not None and not request.include_noise:
            raise ValueError(f"{name}= is used only with include_noise=True; pass both or neither.")
    if request.noise is not None and request.known_noise is not None:
        raise ValueError(
            "noise= is all the noise at X_new, and known_noise= is added to the process's own; "
            "pass one of them."
        )
    if request.block is None and request.block_weights is not None:
        raise ValueError("block_weights= is used only with block=; pass both or neither.")
    if request.block is not None and request.include_noise:
        raise ValueError("Noise averages out over a block, so omit include_noise with block=.")
    if request.term is not None and request.include_noise:
        raise ValueError(
            "Noise belongs to no term of the kernel, so omit include_noise with term=."
        )


def _mean(
    spec: Specification,
    request: Request,
    shape: tuple[int, ...],
    places: AnyArray,
    weights: AnyArray | None,
) -> AnyArray:
    outputs = spec.kernel.outputs
    if request.mean is not None:
        mean = as_finite("mean", request.mean, allow_complex=spec.complex_valued)
        return by_site_and_output("mean", mean, shape, outputs)
    if spec.mean_function is None:
        return _unless_per_site("mean", spec.mean)
    values = spec.mean_function.checked(places, outputs, spec.complex_valued)
    if weights is None:
        return values
    return (values.reshape(*weights.shape, -1) * weights[..., None]).sum(axis=1)


def _noise(spec: Specification, request: Request, shape: tuple[int, ...]) -> AnyArray:
    def given(name: str, value: Any) -> AnyArray:
        return by_site_and_output(name, as_variances(name, value), shape, spec.kernel.outputs)

    if request.noise is not None:
        return given("noise", request.noise)
    own = _unless_per_site("noise", spec.own_noise)
    if request.known_noise is not None:
        return own + given("known_noise", request.known_noise)
    if spec.known_noise is None:
        return own
    return own + _unless_per_site("known_noise", spec.known_noise)


def _unless_per_site(name: str, values: AnyArray) -> AnyArray:
    if len(values) > 1:
        raise ValueError(f"The process has a {name} per site, so pass {name}= for X_new.")
    return values


def _offsets(block: Any, count: int, dim: int) -> Float[AnyArray, "*m k d"]:
    """The points that discretise a block, relative to its site."""
    given = block.points if isinstance(block, Arrangement) else as_finite("block", block)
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
