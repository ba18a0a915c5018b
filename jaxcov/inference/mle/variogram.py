"""Weighted least-squares fitting of a kernel to empirical variograms."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcov.core.inputs import AnyArray, as_finite, is_traced, refuse_entries
from jaxcov.core.messages import brief
from jaxcov.core.names import ByName
from jaxcov.core.promotion import standard_promotion
from jaxcov.core.state import Stored
from jaxcov.empirical.variograms import Variogram
from jaxcov.inference.mle.fit import in_best_precision
from jaxcov.inference.mle.problem import Objective, Problem
from jaxcov.inference.mle.result import params_of
from jaxcov.inference.mle.strategy import Strategy
from jaxcov.inference.mle.verdict import judge
from jaxcov.inference.optimise.minimise import Evaluation, run
from jaxcov.inference.optimise.optimum import Settings
from jaxcov.inference.report import format_table
from jaxcov.kernels.base import Kernel, check_kernel
from jaxcov.kernels.structure import sphere_radius
from jaxcov.numerics.xla.compilation import quick_jit
from jaxcov.processes.process import GaussianProcess, spec_of
from jaxcov.processes.specification import Specification

_WEIGHTS = ("gstat", "cressie", "count", "equal")


class Bins(NamedTuple):
    """A row for each bin that holds pairs, and for each pair of outputs."""

    lag: Float[AnyArray, "rows d"]
    """The point at that lag from the origin."""
    first: Int[AnyArray, " rows"]
    second: Int[AnyArray, " rows"]
    gamma: Float[AnyArray, " rows"]
    weight: Float[AnyArray, " rows"]

    @classmethod
    def of(cls, kernel: Kernel, variograms: Sequence[Variogram], weights: Any) -> "Bins":
        """The bins, with lags as `kernel` takes them."""
        if isinstance(weights, str) and weights not in _WEIGHTS:
            raise ValueError(
                f"weights must be one of {_WEIGHTS} or an array, got {brief(weights)}."
            )
        each = [weights] * len(variograms)
        if not isinstance(weights, str) and len(variograms) > 1:
            each = list(as_finite("weights", weights).reshape(len(variograms), -1))
        parts = [_bins(kernel, *pair) for pair in zip(variograms, each, strict=True)]
        if len({part.lag.shape[1] for part in parts}) > 1:
            raise ValueError("The variograms must all be directional, in one dimension, or none.")
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def sills(self, outputs: int) -> Float[np.ndarray, " outputs"]:
        """Each output's largest semivariance."""
        direct = [(self.first == i) & (self.second == i) for i in range(outputs)]
        return np.array([np.max(self.gamma[rows], initial=0) for rows in direct])

    def model(self, kernel: Kernel, noise: Array | None) -> tuple[Array, Array]:
        """The model's semivariances, and half the variance of their estimates from one pair."""
        lag, outputs = jnp.asarray(self.lag), kernel.outputs or 1
        values = kernel.pairwise_variogram(len(lag), lag.dtype)(lag, jnp.zeros_like(lag[:1]))
        values = values.reshape(-1, outputs, outputs)
        if noise is not None:
            values += noise * jnp.eye(outputs, dtype=lag.dtype)
        rows, i, j = jnp.arange(len(lag)), self.first, self.second
        own = values[rows, i, j]
        return own, (values[rows, i, i] * values[rows, j, j] + own**2) / 2


def _bins(kernel: Kernel, variogram: Variogram, weights: Any) -> Bins:
    outputs = kernel.outputs or 1
    shape = (len(variogram.lag), outputs, outputs)
    if variogram.gamma.ndim > 3 or variogram.gamma.size != np.prod(shape):
        raise ValueError(
            f"The kernel has {outputs} output(s), but gamma has shape {variogram.gamma.shape}; "
            "use a kernel with an output per column of y, or variogram.between(i, i)."
        )
    lag, gamma, count = (
        np.asarray(x, float).reshape(shape)
        for x in (variogram.entry_lag, variogram.gamma, variogram.count)
    )
    # Pairs of repeated sites say nothing of the kernel, and gstat's weight for them is infinite.
    used = np.triu((count > 0) & (lag > 0))
    lag, gamma, count = lag[used], gamma[used], count[used]
    if isinstance(weights, str):
        weight = {"gstat": count / lag**2, "equal": np.ones_like(count)}.get(weights, count)
    else:
        given = np.asarray(as_finite("weights", weights))
        if given.size != used.size:
            raise ValueError(
                f"weights must have the shape of gamma, {variogram.gamma.shape}, for each "
                f"variogram; got {given.shape}."
            )
        refuse_entries("weights", given, given < 0, "not be negative", "0 leaves a bin out")
        weight = given.reshape(shape)[used]
    columns = (_points(kernel, variogram, lag), *np.nonzero(used)[1:], gamma, weight)
    return Bins(*(column[weight > 0] for column in columns))


def _points(kernel: Kernel, variogram: Variogram, lag: np.ndarray) -> np.ndarray:
    """Points at these distances from the origin, in the variogram's direction."""
    radius, own_radius = variogram.radius, sphere_radius(kernel)
    inner = kernel if own_radius is None else kernel.unwrap(np.zeros((1, 2)))[0]
    if own_radius is not None and (radius is None or not np.isclose(radius, own_radius)):
        raise ValueError(
            f"The kernel is on a sphere of radius {own_radius}; compute the variogram with "
            "sphere=True and that radius."
        )
    if not inner.intrinsic:
        raise ValueError(
            f"The variogram of {kernel!r} is no function of the lag; use a stationary kernel or "
            "FractionalBrownian, inside one OnSphere if need be."
        )
    if variogram.direction is not None:
        return lag[:, None] * np.asarray(variogram.direction)
    if not inner.isotropic:
        raise ValueError(
            f"{kernel!r} depends on direction, which this variogram averages over; fit it to a "
            "list of variograms computed with direction=."
        )
    if own_radius is not None:
        longitude = np.rad2deg(2 * np.arcsin(np.minimum(lag / (2 * np.asarray(radius)), 1)))
        return longitude[:, None] * [1.0, 0.0]
    return lag[:, None]


# The optimiser's tolerances suit a log-likelihood. So the loss is scaled to make that of a model
# of zero equal to this number, which is about the log-likelihood of as many values.
_EQUIVALENT_COUNT = 5000


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class VariogramFit(Stored):
    """The result of `fit_variogram`. To krige, give `kernel` and `noise` to a process.

    Attributes:
        kernel: The fitted kernel.
        noise: The fitted nugget, or None.
        params: Every parameter, by full name or unique ending.
        residual: The weighted sum of squares.
        converged: Whether the curvature confirms a minimum, which may lie on a closed limit.
        message: What happened, naming any parameter at a limit or undetermined.
        variograms: What was fitted.
    """

    kernel: Kernel
    noise: Float[np.ndarray, "*m"] | None
    params: ByName
    residual: float
    converged: bool
    message: str
    variograms: tuple[Variogram, ...]

    def __repr__(self) -> str:
        rows = [("parameter", "estimate")] + [
            (f"{name}{list(index)}" if index else name, f"{value[index]:.6g}")
            for name, value in self.params.items()
            for index in np.ndindex(np.shape(value))
        ]
        return f"{format_table(rows)}\nweighted sum of squares {self.residual:.6g}\n{self.message}"


@standard_promotion
def fit_variogram(
    kernel: Kernel,
    variogram: Variogram | Iterable[Variogram],
    noise: Any = 0.0,
    fixed: Iterable[str] | str = (),
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    weights: Any = "gstat",
    *,
    max_iterations: int = 500,
    starts: str | int = "auto",
) -> VariogramFit:
    """Minimise `sum(weight * (gamma - noise - kernel.variogram(lag))^2)` over the parameters.

    The search is that of `fit`, with starts scaled to the variogram, so defaults do in any units.
    With several outputs, each cross or direct term is divided by the two outputs' largest
    semivariances, so that their units do not matter either.

    Args:
        kernel: A stationary or intrinsic kernel. It is not changed.
        variogram: From `empirical.variogram`. An anisotropic kernel needs several directions.
        noise: A start for the nugget, or None for no nugget. Each output gets its own; for a
            nugget that outputs share, add `Coregionalized(White(), matrix)` to the kernel.
        fixed: The names of parameters that keep their values.
        bounds: `(lower, upper)` by name, with None for an open side.
        weights: `"gstat"` for `count / lag^2`, `"cressie"` for `count / model^2` (Cressie 1985),
            `"count"`, `"equal"`, or an array like `gamma` for each variogram.
        max_iterations: The most L-BFGS iterations from one start.
        starts: As for `fit`.

    >>> import jaxcov as jc
    >>> soil = jc.datasets.meuse()
    >>> found = jc.empirical.variogram(np.c_[soil["x"], soil["y"]], np.log(soil["zinc"]))
    >>> result = fit_variogram(jc.kernels.Spherical(), found)
    >>> [float(f"{value:.3g}") for value in result.params.values()]
    [0.591, 897.0, 0.0507]
    """
    variograms = _checked(kernel, variogram)
    bins, outputs = Bins.of(kernel, variograms, weights), kernel.outputs or 1
    sills = bins.sills(outputs)
    if not (sills > 0).all():
        raise ValueError(
            "The variogram is empty or zero in every bin: the data are constant, or no pair of "
            "sites falls in a bin."
        )
    if kernel.outputs and noise is not None and np.ndim(noise) == 0:
        noise = np.full(outputs, noise)
    # A process whose sites are the lags and their negatives supplies the names of the parameters,
    # and the spacing and extent from which their starts are chosen.
    sites = np.unique(np.concatenate([-bins.lag, bins.lag]), axis=0)
    spec = spec_of(GaussianProcess(kernel, sites, noise))
    problem = Problem.of(spec, "none", fixed, bounds, "ml", max_iterations, starts)
    if problem.size > len(bins.gamma):
        raise ValueError(
            f"The variogram has {len(bins.gamma)} value(s) for {problem.size} free parameters; use "
            "more bins, or put some parameters in fixed."
        )

    relative = isinstance(weights, str) and weights == "cressie"
    if kernel.outputs and not relative:
        bins = bins._replace(weight=bins.weight / (sills[bins.first] * sills[bins.second]))
    unit = np.sum(bins.weight * (1 if relative else bins.gamma**2)) / _EQUIVALENT_COUNT
    scaled = bins._replace(weight=bins.weight / unit, gamma=in_best_precision(bins.gamma))
    arguments = problem.objective, relative, *jax.device_put((spec, scaled))
    settings = Settings.of(scaled.gamma.dtype, _EQUIVALENT_COUNT, problem.iterations)
    # The demeaned variogram is passed as if it were a series, so that its periodogram proposes
    # starts for frequency parameters.
    rows = np.abs(np.linalg.norm(sites, axis=1)[:, None] - np.linalg.norm(bins.lag, axis=1))
    series = np.asarray(bins.gamma - bins.gamma.mean())[rows.argmin(axis=1)].reshape(1, -1, 1)
    plan = Strategy(
        problem, problem.starts.given, series, sills, settings, is_likelihood=False
    ).everywhere()
    found = run(plan, lambda flat: Evaluation(*jax.device_get(_loss(*arguments, flat))))

    best = found.optima[0]
    if best.failure:  # The optimiser's own advice is about covariance matrices.
        found.optima[0] = best._replace(failure=_NO_MINIMUM)
    verdict = judge(problem, found, _FLAT_VARIOGRAM)
    fitted = problem.objective.spec_at(spec, found.values[0])
    return VariogramFit(
        kernel=fitted.kernel,
        noise=None if fitted.noise is None else np.array(fitted.noise)[()],
        params=params_of(fitted),
        residual=float(best.point.value * unit),
        converged=verdict.converged,
        message=verdict.message,
        variograms=variograms,
    )


_NO_MINIMUM = "no minimum was found; raise max_iterations, or fix or bound a parameter"
_FLAT_VARIOGRAM = (
    "the variogram does not determine {}, as when it reaches no sill or a term is not needed; fix "
    "or bound one, or change the lags"
)


def _checked(kernel: Kernel, variogram: Any) -> tuple[Variogram, ...]:
    check_kernel(kernel)
    several = isinstance(variogram, Iterable) and not isinstance(variogram, Variogram)
    variograms = tuple(variogram) if several else (variogram,)
    if not variograms or not all(isinstance(each, Variogram) for each in variograms):
        raise TypeError(
            "variogram must be a result of empirical.variogram, or a list of them; got "
            f"{variogram!r:.60}."
        )
    if is_traced((kernel, variograms)):
        raise TypeError("fit_variogram steers its search from Python; call it outside jit.")
    return variograms


@functools.partial(quick_jit, static_argnums=(0, 1))
def _loss(
    objective: Objective, relative: bool, spec: Specification, bins: Bins, flat: Array
) -> tuple[Float[Array, ""], Float[Array, " q"]]:
    """The weighted sum of squares and its gradient."""

    def squares(flat: Array) -> Array:
        trial = objective.spec_at(spec, flat).cast(bins.gamma.dtype)
        values, spread = bins.model(trial.kernel, trial.noise)
        return jnp.sum(bins.weight * (bins.gamma - values) ** 2 / (spread if relative else 1))

    return jax.value_and_grad(squares)(flat)
