"""What a maximum-likelihood fit gives: the estimates and their covariance."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri

from jaxcov.core.inputs import as_sample_shape, is_traced
from jaxcov.core.names import ByName
from jaxcov.core.parameters import Interval, checked, named_parameters
from jaxcov.core.promotion import standard_promotion
from jaxcov.core.state import Stored
from jaxcov.core.transforms import Limits, unflatten
from jaxcov.inference.mle.approximation import approximation_error, described
from jaxcov.inference.mle.problem import Objective, Problem
from jaxcov.inference.mle.scores import score_covariance
from jaxcov.inference.mle.search import Solution
from jaxcov.inference.mle.verdict import FLAT_LIKELIHOOD, judge
from jaxcov.inference.optimise.minimise import Minima
from jaxcov.inference.optimise.multistart import SAME_VALUE
from jaxcov.inference.report import format_table
from jaxcov.numerics.xla.compilation import quick_jit
from jaxcov.processes.conditioned import Conditioned, fitted_trend
from jaxcov.processes.inputs import solver_failure
from jaxcov.processes.process import Process, draws_round, spec_of, with_spec
from jaxcov.processes.specification import Specification


class Curvature(NamedTuple):
    """What a search learned of the likelihood round its optimum."""

    objective: Objective
    estimates: Float[np.ndarray, " q"]
    inverse_information: Float[np.ndarray, "q q"]
    unknown: list[int]
    """The estimates that have no standard error."""

    def scores(self, spec: Specification, y: np.ndarray) -> Float[np.ndarray, "q q"] | None:
        """The covariance of the log-likelihood's gradient, if it is not the information."""
        information = self.inverse_information
        if spec.solver.exact or not (information.size and np.isfinite(information).all()):
            return None
        replicates = y.reshape(-1, spec.covariance.size)
        return total_score_covariance(
            lambda one: _score_covariance(self.objective, spec, one, self.estimates), replicates
        )

    def covariance(self, scores: np.ndarray | None) -> Float[np.ndarray, "q q"]:
        """The inverse information, or the sandwich if the scores have a covariance of their own."""
        inverse = self.inverse_information
        covariance = inverse.copy() if scores is None else inverse @ scores @ inverse
        covariance[self.unknown] = covariance[:, self.unknown] = np.nan
        return covariance

    def excess_parameters(self, scores: np.ndarray | None) -> float:
        """How far the effective number of parameters, `tr(inv(H) J)`, exceeds their count.

        Estimates without a standard error count as one parameter each.
        """
        if scores is None:
            return 0.0
        known = np.delete(np.arange(len(scores)), self.unknown)
        return float(np.sum((self.inverse_information * scores)[np.ix_(known, known)]) - len(known))


def total_score_covariance(
    of_one: Callable[[np.ndarray], Array | None], replicates: np.ndarray
) -> Float[np.ndarray, "q q"] | None:
    """The sum over replicates `(r, n)` of a score covariance, which depends on their gaps alone."""
    groups: dict[bytes, list[np.ndarray]] = {}
    for replicate in replicates:
        groups.setdefault(np.isnan(replicate).tobytes(), []).append(replicate)
    # A replicate that was not observed at all has no score.
    seen = [group for group in groups.values() if not np.isnan(group[0]).all()]
    each = [of_one(group[0][None]) for group in seen]
    if each[0] is None:
        return None
    return np.tensordot([len(group) for group in seen], np.asarray(each, float), 1)


@functools.partial(quick_jit, static_argnums=0)
def _score_covariance(
    objective: Objective, spec: Specification, values: Array, flat: Array
) -> Array | None:
    spec = spec.cast(values.dtype)
    flat, spec_at = flat.astype(spec.sites.points.dtype), functools.partial(objective.spec_at, spec)
    return score_covariance(spec_at, flat, values, objective.gaps != "none")


class LocalOptimum(NamedTuple):
    """An entry of `Fit.optima`."""

    params: ByName
    log_likelihood: float


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Stored):
    """The result of `fit`.

    Attributes:
        model: The process at the estimates.
        y: The data.
        params: Every parameter, by full name or unique ending.
        log_likelihood: The maximum; the restricted one if `method` is `"reml"`.
        converged: Whether the curvature confirms a maximum, which may lie on a closed limit.
        message: What happened, naming any parameter at a limit or undetermined.
        at_limit: The names of the parameters at a limit of their range or bounds.
        method: `"ml"` or `"reml"`.
        num_parameters: The number of free real parameters, trend coefficients included.
        evaluations: How many times the likelihood and its gradient were computed.
        approximation_error: With `Vecchia`, about how many standard errors each estimate would
            move with many more neighbours. None for a solver that does not check itself.
    """

    model: Process
    y: np.ndarray
    params: ByName
    log_likelihood: float
    converged: bool
    message: str
    at_limit: tuple[str, ...]
    method: str
    num_parameters: int
    evaluations: int
    _curvature: Curvature
    _lower_optima: tuple[LocalOptimum, ...] = ()
    approximation_error: ByName | None = None

    @property
    def optima(self) -> tuple[LocalOptimum, ...]:
        """The distinct optima that the search found, best first, starting with this fit's own.

        Optima of equal height, such as those that differ by the order of like terms, count as one.
        """
        return LocalOptimum(self.params, self.log_likelihood), *self._lower_optima

    @functools.cached_property
    def _scores(self) -> np.ndarray | None:
        return self._curvature.scores(spec_of(self.model), self.y)

    @functools.cached_property
    def covariance(self) -> Float[np.ndarray, "q q"]:
        """The covariance of the estimates, in the order of `stderr`, flattened."""
        return self._curvature.covariance(self._scores)

    @property
    def stderr(self) -> ByName:
        """The standard error of each free parameter, from the observed information.

        It is NaN at a limit of the range, and where the data do not determine the parameter.
        """
        errors = np.sqrt(np.maximum(np.diag(self.covariance), 0))
        named = unflatten(dict(self._curvature.objective.shapes), errors)
        return ByName({name: error[()] for name, error in named.items()})

    def intervals(self, level: float = 0.95) -> ByName:
        """A confidence interval for each free parameter, with its two ends on the last axis.

        It is Wald's interval in the logarithm of a positive parameter, or the logit of a bounded
        one, so it stays in range. For a variance it holds the truth more nearly as often as it
        should than `estimate +- 1.96 stderr` does. It is NaN wherever `stderr` is.
        """
        level = float(checked("level", level, Interval(0.0, 1.0)))
        parameters, found = named_parameters(spec_of(self.model)), ByName()
        for name, error in self.stderr.items():
            valid = parameters[name].declaration.range
            limits = Limits.of(valid.lower, valid.upper)
            with np.errstate(all="ignore"):  # An estimate on a limit maps to an infinity.
                centre = limits.to_real(np.asarray(self.params[name], float))
                reach = ndtri((1 + level) / 2) * error / limits.slope(centre)
                found[name] = np.stack([limits.from_real(centre + s * reach) for s in (-1, 1)], -1)
        return found

    @property
    def aic(self) -> float:
        """Akaike's criterion, `2 num_parameters - 2 log_likelihood`; lower is better.

        For a likelihood whose standard errors take the sandwich form, as Whittle's do, it is the
        composite-likelihood criterion (Varin & Vidoni 2005): the covariance parameters count as
        `tr(inv(H) J)`, where `H` is the curvature and `J` the covariance of the gradient.
        """
        excess = self._curvature.excess_parameters(self._scores)
        return 2 * (self.num_parameters + excess) - 2 * self.log_likelihood

    @property
    def conditioned(self) -> Conditioned:
        """The fitted process given the data: for conditional draws and leave-one-out."""
        conditioned = vars(self).get("conditioned") or self.model.condition(self.y)
        if not is_traced(conditioned):  # A first use under jit must not keep its tracers.
            vars(self)["conditioned"] = conditioned
        return conditioned

    def predict(self, X_new: Any, *args: Any, **options: Any) -> tuple[Array, Array]:
        """The mean and variance at new sites; see `Conditioned.predict`."""
        return self.conditioned.predict(X_new, *args, **options)

    @standard_promotion
    def sample(self, key: Any, sample_shape: Any = ()) -> Array:
        """New data from the fitted model, of shape `(*sample_shape, *y.shape)`, without gaps.

        Unlike `model.sample`, it draws round the fitted trend, that of each replicate if several.
        """
        replicates = self.y.shape[: self.y.ndim - len(self.model.event_shape)]
        trend = fitted_trend(self.conditioned) if spec_of(self.model).trend.basis.size else None
        return draws_round(self.model, key, as_sample_shape(sample_shape) + replicates, trend)

    @property
    def coefficients(self) -> Array:
        """The trend's coefficients at their maximum likelihood, given the other parameters."""
        return self.conditioned.coefficients

    @property
    def coefficient_names(self) -> tuple[str, ...] | None:
        """The names of the trend's columns, if it was given as a DataFrame."""
        return spec_of(self.model).trend.names

    @property
    def coefficient_stderr(self) -> Array:
        """Their standard errors, taking the fitted covariance as known."""
        return self.conditioned.coefficient_stderr

    def __repr__(self) -> str:
        rows = [("parameter", "estimate", "std. error")]
        for name, value in self.params.items():
            if np.size(value) > MOST_ENTRIES_SHOWN:
                rows.append((name, f"array {np.shape(value)}", ""))
                continue
            for index in np.ndindex(np.shape(value)):
                label = f"{name}{list(index)}" if index else name
                if label in self.at_limit or name not in self.stderr.keys():  # noqa: SIM118
                    error = "at limit" if label in self.at_limit else "fixed"
                else:
                    error = f"{self.stderr[name][index]:.3g}"
                rows.append((label, f"{value[index]:.6g}", error))
        title = f"{type(self.model).__name__} fitted by {self.method.upper()}"
        return "\n".join(
            [
                f"{title} with the {type(self.model.solver).__name__} solver",
                format_table(rows + self._trend_rows()),
                f"log-likelihood {self.log_likelihood:.4f}, AIC {self.aic:.4f}",
                self.message,
                *described(self.approximation_error),
            ]
        )

    def _trend_rows(self) -> list[tuple[str, str, str]]:
        single = self.y.shape == self.model.event_shape
        if not (
            single and spec_of(self.model).trend.basis.size and np.isfinite(self.log_likelihood)
        ):
            return []
        values, errors = np.asarray(self.coefficients), np.asarray(self.coefficient_stderr)
        names = self.coefficient_names or range(len(values))
        return [
            (f"trend{[names[at[0]], *at[1:]]}", f"{values[at]:.6g}", f"{errors[at]:.3g}")
            for at in np.ndindex(values.shape)
        ]


# Larger arrays, such as a network's weights, print as their shape.
MOST_ENTRIES_SHOWN = 16


def summarise(process: Process, y: np.ndarray, problem: Problem, solution: Solution) -> Fit:
    """The `Fit` at the best of the optima that a search found."""
    found = solution.found
    coordinates, optimum, flat = found.coordinates, found.optima[0], found.values[0]
    spec = problem.objective.spec_at(solution.spec, flat)
    # Row i holds the slopes of parameter i in the coordinates.
    jacobian = coordinates.pull_back(optimum.point.position, np.eye(len(flat)))
    covariance = jacobian @ optimum.covariance @ jacobian.T
    verdict = judge(problem, found, FLAT_LIKELIHOOD)
    lower, message = _lower_optima(problem, found), verdict.message
    if lower and (gap := -optimum.point.value - lower[0].log_likelihood) < _RIVAL:
        message += f" Another optimum is only {gap:.2g} lower in log-likelihood; see optima."
    if not verdict.converged and (reason := solver_failure(spec, y)):
        message += f" {reason}"
    if caveat := spec.caveat(y.reshape(-1, spec.covariance.size)):
        message += f" {caveat}"
    coefficients = spec.trend.basis.shape[1] * (spec.kernel.outputs or 1) * spec.real_parts
    fit = Fit(
        model=with_spec(process, spec),
        y=y,
        params=params_of(spec),
        log_likelihood=-float(optimum.point.value),
        converged=verdict.converged,
        message=message,
        at_limit=tuple(coordinates.labels[i] for i in verdict.at_limit),
        method=problem.method,
        num_parameters=len(flat) + coefficients * (y.size // spec.covariance.size),
        evaluations=found.evaluations,
        _curvature=Curvature(
            problem.objective, flat, covariance, verdict.at_limit + verdict.undetermined
        ),
        _lower_optima=tuple(lower),
    )
    if spec.solver.checks_itself:
        stderr = np.sqrt(np.maximum(np.diag(fit._curvature.covariance(None)), 0))
        has_trend = spec.trend.basis.size and (stderr > 0).any()
        data = y - np.asarray(fitted_trend(fit.conditioned)) if has_trend else y
        data = data.reshape(-1, spec.covariance.size)
        # It is set in place, so that the fit keeps what it has conditioned.
        vars(fit)["approximation_error"] = approximation_error(
            spec, problem.objective, found, data, stderr
        )
    return fit


# The data do not clearly prefer the best optimum to one that is less than this far below it.
_RIVAL = 2.0


def _lower_optima(problem: Problem, found: Minima) -> list[LocalOptimum]:
    lower, last = [], found.optima[0].point.value
    for optimum, flat in zip(found.optima[1:], found.values[1:], strict=True):
        if not optimum.failure and optimum.point.value > last + SAME_VALUE:
            last = optimum.point.value
            lower.append(
                LocalOptimum(params_of(problem.objective.spec_at(problem.spec, flat)), -last)
            )
    return lower[: problem.searches and problem.searches - 1]


def failed_fit(process: Process, y: np.ndarray, problem: Problem, reason: str) -> Fit:
    """The `Fit` of data that could not be used: NaN for everything that would be estimated."""
    unknown = np.full(problem.size, np.nan)
    spec = problem.objective.spec_at(problem.spec, unknown)
    return Fit(
        model=with_spec(process, spec),
        y=y,
        params=params_of(spec),
        log_likelihood=np.nan,
        converged=False,
        message=f"Not converged: {reason}",
        at_limit=(),
        method=problem.method,
        num_parameters=problem.size,
        evaluations=0,
        _curvature=Curvature(problem.objective, unknown, np.outer(unknown, unknown), []),
    )


def params_of(spec: Specification) -> ByName:
    """Every parameter as a NumPy value."""
    return ByName({name: np.array(p.value)[()] for name, p in named_parameters(spec).items()})
