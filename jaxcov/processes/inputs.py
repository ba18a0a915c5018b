"""Checks on what users pass to a process: its parts, its data and the sites to predict at."""

import functools
import operator
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxcov.core.grid import Grid
from jaxcov.core.inputs import (
    AnyArray,
    as_finite,
    as_observations,
    as_points,
    device_of,
    fill_rows,
    is_traced,
    refuse_entries,
    working_dtype,
)
from jaxcov.core.sites import Sites, as_regular_grid, layout
from jaxcov.kernels.base import Kernel, check_kernel
from jaxcov.kernels.structure import frequency_shift, walk
from jaxcov.numerics.design import namespace
from jaxcov.processes.intrinsic import has_no_level
from jaxcov.processes.specification import Specification
from jaxcov.processes.trend import Trend
from jaxcov.solvers.base import Solver
from jaxcov.solvers.default import default_solver, honours_gaps, solver_for_gaps


class Observations(NamedTuple):
    """Checked data: flattened replicates, their leading shape, and where they have gaps."""

    values: Inexact[Array, "r n"]
    batch_shape: tuple[int, ...]
    gaps: str


def build_spec(
    spec_class: type[Specification],
    kernel: Kernel,
    X: Any,
    noise: Any,
    mean: Any,
    trend: Any,
    solver: Solver | None,
    complex_valued: bool,
    **parameters: Any,
) -> Specification:
    """The specification of a process, from the arguments of its constructor."""
    check_kernel(kernel)
    if not (solver is None or isinstance(solver, Solver)):
        raise TypeError(f"solver must be None or an instance of a Solver, got {solver!r}.")
    device = device_of(X, noise, mean, trend)
    if solver is not None and solver.needs_grid:
        X = as_regular_grid(X, f"The {type(solver).__name__} solver")
    X, no_site = fill_rows("X", X)
    points = as_points("X", X)
    kernel.check_points(points)
    trend, no_trend = fill_rows("trend", trend, len(points))
    sites = _sites(kernel, X, trend)
    complex_valued = bool(complex_valued) or kernel.complex_valued
    event_shape = sites.shape + kernel.output_shape
    noise, no_noise = _fill_entries("noise", noise, event_shape, len(points))
    mean, no_mean = _fill_entries("mean", mean, event_shape, len(points))
    padding: Any = None
    if masks := [mask for mask in (no_site, no_trend, no_noise, no_mean) if mask is not None]:
        nowhere = np.zeros((len(points), kernel.outputs or 1), bool)
        padding = functools.reduce(operator.or_, masks, nowhere).astype(points.dtype)
    noise, site_noise = _split_noise(noise, sites.shape, kernel.outputs)
    mean = as_finite("mean", mean, allow_complex=complex_valued)
    spec = spec_class(
        kernel=kernel,
        noise=noise,
        site_noise=site_noise,
        mean=by_site_and_output("mean", mean, sites.shape, kernel.outputs),
        sites=sites,
        padding=padding,
        trend=Trend.of(trend, sites, kernel),
        solver=Solver(),  # A placeholder, since the choice depends on the covariance.
        complex_valued=complex_valued,
        solver_is_default=solver is None,
        **parameters,
    )
    _refuse_exact_repeats(spec)
    solver = default_solver(spec.covariance) if solver is None else solver
    if spec.solver_is_default and sites.grid:
        # A grid of any size can be sampled, so `observe` checks the solver's size limit instead.
        return _on_device(_replace_solver(spec, solver), device)
    return _on_device(with_solver(spec, solver), device)


def _on_device(spec: Specification, device: Any) -> Specification:
    """The specification, made to compute on `device` unless its solver has a mesh of its own."""
    if device is None or getattr(spec.solver, "mesh", None) is not None:
        return spec
    # One committed argument moves a whole computation, and every computation uses the mean.
    return eqx.tree_at(lambda spec: spec.mean, spec, jax.device_put(spec.mean, device))


def _fill_entries(name: str, value: Any, shape: tuple[int, ...], sites: int) -> tuple[Any, Any]:
    """Values per site with zero in place of NaN, and a mask of those if there can be any."""
    if value is None:
        return None, None
    array = as_observations(name, value, allow_complex=True)
    xp = namespace(array)
    if array.shape != shape or (xp is np and not np.isnan(array).any()):
        return value, None
    return xp.where(xp.isnan(array), 0, array), xp.isnan(array).reshape(sites, -1)


def _sites(kernel: Kernel, X: Any, trend: Any) -> Sites:
    """The sites, centred if the model allows it."""
    sites = Sites.of(X, centre=kernel.stationary)
    if not has_no_level(kernel) or is_traced(trend):
        return sites
    if not (isinstance(trend, str) or Trend.of(trend, sites, kernel).spans_constant()):
        return sites
    # Centring moves the point where prior draws are zero, so it waits until it saves four bits.
    return Sites.of(X, centre=True, extents=16)


def with_solver(spec: Specification, solver: Solver) -> Specification:
    """The same specification with another solver, prepared for it."""
    return _replace_solver(spec, solver.prepared(spec.covariance))


def _replace_solver(spec: Specification, solver: Solver) -> Specification:
    return spec if solver is spec.solver else eqx.tree_at(lambda spec: spec.solver, spec, solver)


def observe(spec: Specification, y: Any, name: str = "y") -> tuple[Specification, Observations]:
    """Check `y`. A default solver that cannot handle its gaps is replaced by one that can."""
    values, event = as_observations(name, y, allow_complex=True), spec.event_shape
    if values.dtype.kind == "c" and not spec.complex_valued:
        raise TypeError(f"{name} is complex; build the process with complex_valued=True.")
    if values.dtype.kind != "c" and spec.kernel.complex_valued:
        _warn_of_real_data(name, spec.kernel)
    if not (spec.kernel.intrinsic or is_traced(spec.sites)) and np.any(spec.sites.origin_parts):
        raise ValueError(
            f"The sites of this process were centred for a stationary kernel, and {spec.kernel!r} "
            "is not one; build a new process rather than replacing its kernel."
        )
    lead = values.ndim - len(event)
    if lead < 0 or values.shape[lead:] != event or values.size == 0:
        raise ValueError(
            f"{name} has shape {values.shape}, but the process has shape {event}; give one value "
            "per site (and output), with any replicates on leading axes."
        )
    # A Grid, like a Python number, has no precision of its own.
    dtype = working_dtype(values) if spec.sites.grid else working_dtype(values, spec.sites.points)
    dtype = np.result_type(dtype, np.complex64) if spec.complex_valued else dtype
    flat = values.reshape(-1, np.prod(event, dtype=int)).astype(dtype)
    gaps = _gaps(flat)
    if spec.padding is not None and not is_traced((flat, spec.padding)):
        clash = ~np.isnan(values) & (np.reshape(spec.padding, event) > 0)
        rule = "be NaN wherever X, noise, mean or trend is NaN"
        refuse_entries(name, values, clash, rule, "complete that row, or leave it out")  # type: ignore[arg-type]
    if spec.solver_is_default and spec.sites.grid:
        spec.solver.prepared(spec.covariance)
    if gaps in ("shared", "separate"):
        spec = _honouring_gaps(spec, name, np.isnan(flat))
    if gaps != "unknown":
        seen = ~np.isnan(flat).reshape(len(flat), -1, spec.kernel.outputs or 1).all(axis=(0, 2))
        spec = _replace_solver(spec, spec.solver.for_observed(np.asarray(seen)))
    data = Observations(flat, values.shape[:lead], gaps)  # type: ignore[arg-type]
    return _on_device(spec, device_of(y)), data


def _warn_of_real_data(name: str, kernel: Kernel) -> None:
    envelopes = (shift[0] for _, part in walk(kernel) if (shift := frequency_shift(part)))
    real = next((type(k).__name__ for k in envelopes if not k.complex_valued), "Matern")
    warnings.warn(
        f"{name} is real, but {type(kernel).__name__} is a complex kernel, so {name} is taken as "
        f"complex with imaginary parts of exactly zero. For real data use a real kernel: {real}, "
        f"or {real} * Periodic for an oscillation. If {name} is complex, pass {name} + 0j.",
        stacklevel=4,
    )


def by_site_and_output(
    name: str, values: AnyArray, shape: tuple[int, ...], outputs: int | None
) -> AnyArray:
    """One value, one per output or one per site and output, as `(#sites, #outputs)`."""
    each = () if outputs is None else (outputs,)
    if values.shape in ((), each):
        return values.reshape(1, -1)
    if values.shape != shape + each:
        per_output = f", one per output {each}," if each else ""
        raise ValueError(
            f"{name} must be one number{per_output} or one per site {shape + each}; "
            f"got shape {values.shape}."
        )
    return values.reshape(-1, outputs or 1)


def as_variances(name: str, value: Any) -> AnyArray:
    """Finite numbers, refused if concrete and negative."""
    variances = as_finite(name, value)
    if isinstance(variances, np.ndarray):
        refuse_entries(name, variances, variances < 0, "lie in [0, inf)", "it is a variance")
    return variances


def _split_noise(noise: Any, shape: tuple[int, ...], outputs: int | None) -> tuple[Any, Any]:
    """The noise as a parameter, or else as known values per site."""
    if noise is None:
        return None, None
    variances = as_variances("noise", noise)
    table = by_site_and_output("noise", variances, shape, outputs)
    return (variances, None) if variances.shape in ((), (outputs,)) else (None, table)


def _refuse_exact_repeats(spec: Specification) -> None:
    points, noise = spec.sites.points, spec.covariance.noise
    if spec.sites.grid or not (isinstance(points, np.ndarray) and isinstance(noise, np.ndarray)):
        return
    if is_traced(spec.padding):
        return
    is_exact = (noise == 0) if spec.padding is None else (noise == 0) & (spec.padding == 0)
    exact = np.flatnonzero(np.broadcast_to(is_exact.any(axis=1), len(points)))
    order = exact[np.lexsort(points[exact].T)]
    repeats = np.flatnonzero((points[order[1:]] == points[order[:-1]]).all(axis=1))
    if repeats.size:
        first, second = order[repeats[0] : repeats[0] + 2]
        raise ValueError(
            f"X has {repeats.size} repeated site(s), such as rows {first} and {second} at "
            f"{(points[first] + spec.sites.origin).tolist()}. Without noise their covariance is "
            "singular; give a positive noise, or average the duplicates."
        )


def _gaps(values: AnyArray) -> str:
    if not isinstance(values, np.ndarray):
        return "unknown"
    missing = np.isnan(values)
    return (
        "none" if not missing.any() else "shared" if (missing == missing[0]).all() else "separate"
    )


def _honouring_gaps(spec: Specification, name: str, missing: np.ndarray) -> Specification:
    """Check that the observed values determine the trend, and find a solver for the gaps."""
    sites = len(spec.sites.points)
    by_output = missing.reshape(len(missing), sites, -1).swapaxes(1, 2).reshape(-1, sites)
    spec.trend.check_determined(spec.sites, ~by_output, f"observed values of {name}")
    if honours_gaps(spec.solver, spec.covariance):
        return spec
    problem = f"{name} has {missing.sum()} missing (NaN) value(s)"
    solver = solver_for_gaps(spec.solver, spec.solver_is_default, spec.covariance, problem)
    return with_solver(spec, solver)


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
    spec: Specification,
    X_new: Any,
    trend: Any,
    include_noise: bool,
    mean: Any,
    noise: Any,
    block: Any,
    block_weights: Any,
) -> tuple[Targets, tuple[int, ...]]:
    """The checked arguments of a prediction, and the shape of one result."""
    centres, dim = as_points("X_new", X_new), spec.sites.points.shape[1]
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
        spec.kernel.check_points(centres)
        points = centroids = spec.sites.relative(centres)
        weights = None
    else:
        offsets = _offsets(block, len(centres), dim)
        weights = _weights(block_weights, len(centres), offsets.shape[-2])
        spec.kernel.check_points((centres[:, None] + offsets).reshape(-1, dim))
        spread = spec.sites.relative(centres)[:, None] + offsets
        points, centroids = spread.reshape(-1, dim), (weights[..., None] * spread).sum(axis=1)

    def known(name: str, given: AnyArray | None, own: AnyArray) -> AnyArray:
        if given is not None:
            return by_site_and_output(name, given, shape, spec.kernel.outputs)
        if len(own) > 1:
            raise ValueError(f"The process has a {name} per site, so pass {name}= for X_new.")
        return own

    mean = None if mean is None else as_finite("mean", mean, allow_complex=spec.complex_valued)
    noise = None if noise is None else as_variances("noise", noise)
    targets = Targets(
        points,
        weights,
        spec.trend.basis_at(centroids, shape, trend),
        known("mean", mean, spec.mean),
        known("noise", noise, spec.covariance.noise) if include_noise else np.zeros((1, 1)),
    )
    if (device := device_of(spec.mean, X_new)) is not None:
        targets = targets._replace(mean=jax.device_put(targets.mean, device))
    return targets, shape + spec.kernel.output_shape


def _offsets(block: Any, count: int, dim: int) -> Float[AnyArray, "*m k d"]:
    """The points that discretise a block, relative to its site."""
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
