"""Checks on what users pass to a process: its parts, its data and the sites to predict at."""

import functools
import operator
from collections.abc import Collection
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Inexact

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
from jaxcov.core.messages import brief, warn
from jaxcov.core.order import lexical_order
from jaxcov.core.promotion import standard_promotion
from jaxcov.core.sites import Sites, as_regular_grid
from jaxcov.kernels.base import Kernel, check_kernel
from jaxcov.kernels.structure import frequency_shift, is_constant, walk
from jaxcov.numerics.design import namespace
from jaxcov.processes.intrinsic import has_no_level
from jaxcov.processes.mean import MeanFunction
from jaxcov.processes.specification import Specification
from jaxcov.processes.trend import Trend, column_names
from jaxcov.solvers.base import Solver
from jaxcov.solvers.default import default_solver, honours_gaps, solver_for_gaps
from jaxcov.solvers.dense import Dense

# Fewer values than this say too little of their spread to call an offset large.
_FEWEST_FOR_OFFSET = 10


class Observations(NamedTuple):
    """Checked data: flattened replicates, their leading shape, and where they have gaps."""

    values: Inexact[Array, "r n"]
    batch_shape: tuple[int, ...]
    gaps: str


@standard_promotion
def build_spec(
    spec_class: type[Specification],
    kernel: Kernel,
    X: Any,
    noise: Any,
    mean: Any,
    trend: Any,
    solver: Solver | None,
    complex_valued: bool,
    known_noise: Any = None,
    **parameters: Any,
) -> Specification:
    """The specification of a process, from the arguments of its constructor."""
    check_kernel(kernel)
    if not (solver is None or isinstance(solver, Solver)):
        raise TypeError(f"solver must be None or an instance of a Solver, got {brief(solver)}.")
    device = device_of(X, noise, known_noise, mean, trend)
    if solver is not None and solver.needs_grid:
        X = as_regular_grid(X, f"The {type(solver).__name__} solver")
    X, no_site = fill_rows("X", X)
    points = as_points("X", X)
    kernel.check_points(points)
    names = column_names(trend)
    trend, no_trend = fill_rows("trend", trend, len(points))
    sites = _sites(kernel, X, trend)
    complex_valued = bool(complex_valued) or kernel.complex_valued
    event_shape = sites.shape + kernel.output_shape
    noise, no_noise = _fill_entries("noise", noise, event_shape, len(points))
    known_noise, no_error = _fill_entries("known_noise", known_noise, event_shape, len(points))
    function = MeanFunction(mean) if callable(mean) else None
    mean, no_mean = _fill_entries("mean", 0.0 if function else mean, event_shape, len(points))
    padding: Any = None
    if masks := [m for m in (no_site, no_trend, no_noise, no_error, no_mean) if m is not None]:
        nowhere = np.zeros((len(points), kernel.outputs or 1), bool)
        padding = functools.reduce(operator.or_, masks, nowhere).astype(points.dtype)
    noise, site_noise = _split_noise(noise, sites.shape, kernel.outputs)
    if known_noise is not None:
        known_noise = as_variances("known_noise", known_noise)
        known_noise = by_site_and_output("known_noise", known_noise, sites.shape, kernel.outputs)
    mean = as_finite("mean", mean, allow_complex=complex_valued)
    mean = by_site_and_output("mean", mean, sites.shape, kernel.outputs)
    if function is not None:
        values = function.checked(points, kernel.outputs, complex_valued)
        # With parameters, the array only records whether the function is complex.
        mean = mean.astype(values.dtype) if function.has_parameters else values
    spec = spec_class(
        kernel=kernel,
        noise=noise,
        site_noise=site_noise,
        known_noise=known_noise,
        mean=mean,
        mean_function=function,
        sites=sites,
        padding=padding,
        trend=Trend.of(trend, sites, kernel, names),
        solver=Solver(),  # A placeholder, since the choice depends on the covariance.
        complex_valued=complex_valued,
        solver_is_default=solver is None,
        **parameters,
    )
    if spec.observes_field:
        _refuse_exact_repeats(spec)
    solver = default_solver(spec.covariance) if solver is None else solver
    if spec.solver_is_default and sites.grid:
        # A grid of any size can be sampled, so `observe` checks the solver's size limit instead.
        return on_device(_replace_solver(spec, solver), device)
    return on_device(with_solver(spec, solver), device)


def on_device(spec: Specification, device: Any) -> Specification:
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


def with_constants(spec: Specification, free: Collection[str] = ()) -> Specification:
    """The specification for calls that vary no concrete parameter but the `free` ones."""
    return _replace_solver(spec, spec.solver.for_constants(spec.covariance, free))


def solver_failure(spec: Specification, values: Any = None, new_points: Any = None) -> str | None:
    """The solver's own reason for a result that is not finite, given any concrete data."""
    if spec.solver.exact or spec.sites.points.ndim > 2:
        return None
    rows = spec.covariance.size
    dtype = working_dtype(spec.sites.points if values is None else values)
    observed = None if values is None else ~np.isnan(values).reshape(-1, rows).all(axis=0)
    return spec.solver.explain_failure(spec.cast(dtype).covariance, observed, new_points)


def _replace_solver(spec: Specification, solver: Solver) -> Specification:
    return spec if solver is spec.solver else eqx.tree_at(lambda spec: spec.solver, spec, solver)


def observe(
    spec: Specification, y: Any, name: str = "y", checks_values: bool = True
) -> tuple[Specification, Observations]:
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
    if checks_values:
        spec.check_values(name, values)
    # A Grid, like a Python number, has no precision of its own.
    dtype = working_dtype(values) if spec.sites.grid else working_dtype(values, spec.sites.points)
    dtype = np.result_type(dtype, np.complex64) if spec.complex_valued else dtype
    flat = values.reshape(-1, np.prod(event, dtype=int)).astype(dtype)
    gaps = _gaps(flat)
    if spec.padding is not None and not is_traced((flat, spec.padding)):
        clash = ~np.isnan(values) & (np.reshape(spec.padding, event) > 0)
        rule = "be NaN wherever X, noise, mean or trend is NaN"
        refuse_entries(name, values, clash, rule, "complete that row, or leave it out")
    if spec.solver_is_default and spec.sites.grid:
        spec.solver.prepared(spec.covariance)
    if gaps in ("shared", "separate"):
        spec = _honouring_gaps(spec, name, np.isnan(flat))
    if gaps == "unknown" and spec.solver_is_default and spec.sites.grid:
        spec = _for_any_gaps(spec)
    most_gaps = None if gaps == "unknown" else int(np.isnan(flat).sum(axis=1).max())
    spec = _replace_solver(spec, spec.solver.for_gaps(most_gaps))
    if gaps != "unknown":
        seen = ~np.isnan(flat).reshape(len(flat), -1, spec.kernel.outputs or 1).all(axis=(0, 2))
        spec = _replace_solver(spec, spec.solver.for_observed(np.asarray(seen)))
    data = Observations(flat, values.shape[:lead], gaps)  # type: ignore[arg-type]
    return on_device(spec, device_of(y)), data


def _for_any_gaps(spec: Specification) -> Specification:
    """A masked image may have more gaps than the default solver takes, which a trace hides."""
    if spec.solver.gap_limit >= spec.covariance.size:
        return spec
    try:
        return with_solver(spec, Dense())
    except ValueError:  # The matrix does not fit in memory.
        return spec


def _warn_of_real_data(name: str, kernel: Kernel) -> None:
    envelopes = (shift[0] for _, part in walk(kernel) if (shift := frequency_shift(part)))
    real = next((type(k).__name__ for k in envelopes if not k.complex_valued), "Matern")
    warn(
        f"{name} is real, but {type(kernel).__name__} is a complex kernel, so {name} is taken as "
        f"complex with imaginary parts of exactly zero. For real data use a real kernel: {real}, "
        f"or {real} * Cosine for an oscillation. If {name} is complex, pass {name} + 0j.",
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
    order = exact[lexical_order(points[exact])]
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
    most, limit = missing.sum(axis=1).max(), spec.solver.gap_limit
    if honours_gaps(spec.solver, spec.covariance) and most <= limit:
        return spec
    problem = f"{name} has {missing.sum()} missing (NaN) value(s)"
    problem += f", more than the limit of {limit} in a replicate" if most > limit else ""
    solver = solver_for_gaps(spec.solver, spec.solver_is_default, spec.covariance, problem)
    return with_solver(spec, solver)


def warn_of_offset(spec: Specification, values: np.ndarray) -> None:
    """Warn if concrete data lie far from zero, and nothing in the model can account for that."""
    has_level = any(is_constant(part) for _, part in walk(spec.kernel))
    if has_level or spec.has_fitted_mean or not (spec.kernel.stationary and spec.observes_field):
        return
    if spec.trend.spans_constant() or spec.solver.takes_increments or len(values) > 1:
        return
    basis = np.asarray(spec.trend.basis, float)
    # Without covariates a zero mean is usually meant, and one smooth field can lie far from it.
    least_offset = 1 if basis.size else 10
    for output in (values.reshape(len(basis), -1) - np.asarray(spec.mean)).T:
        y, design = output[~np.isnan(output)], basis[~np.isnan(output)]
        if len(y) < _FEWEST_FOR_OFFSET or abs(y.mean()) <= least_offset * y.std() or not y.std():
            continue
        designs = design, np.column_stack([design, np.ones(len(y))])
        without, with_constant = (np.linalg.norm(y - F @ np.linalg.lstsq(F, y)[0]) for F in designs)
        if without**2 > 2 * with_constant**2:
            fix = "add a column of ones to trend" if basis.size else "pass trend='constant'"
            warn(
                f"y lies round {y.mean():.4g}, far from 0, but the model has no constant, so the "
                f"kernel has to explain that offset, with too large a variance and range; {fix}.",
            )
            return
