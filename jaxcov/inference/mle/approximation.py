"""Asking an approximate solver how far a better approximation would move the estimates."""

from collections.abc import Sequence

import numpy as np

from jaxcov.core.messages import warn
from jaxcov.core.names import ByName
from jaxcov.core.transforms import unflatten
from jaxcov.inference.mle.problem import Objective
from jaxcov.inference.optimise.minimise import Minima
from jaxcov.processes.specification import Specification
from jaxcov.solvers.types import Trial

# The steps of the differences that give slopes, in standard errors, by bits of precision.
_STEPS = {32: 0.5, 64: 0.01}


def approximation_error(
    spec: Specification, objective: Objective, found: Minima, data: np.ndarray, stderr: np.ndarray
) -> ByName:
    """`Fit.approximation_error`, from the flattened replicates less their fitted trend."""
    coordinates, (point, covariance, *_) = found.coordinates, found.optima[0]
    errors, known = np.full(len(stderr), np.nan), stderr > 0
    if known.any():
        # Steps along the axes of the covariance are equally resolved, however long a ridge is.
        variances, axes = np.linalg.eigh(covariance)
        used = variances > np.finfo(float).eps * variances[-1]
        variances, axes = variances[used], axes[:, used]
        lengths = _STEPS[np.finfo(data.dtype).bits] * np.minimum(np.sqrt(variances), 1)
        jacobian = coordinates.pull_back(point.position, np.eye(len(stderr)))
        response = jacobian[known] @ (axes * variances / lengths) / stderr[known, None]
        # An elliptical process's score is that of a Gaussian one with the best overall scale.
        scale = 1.0 if spec.is_gaussian else point.scale**0.5

        def trial(step: np.ndarray | float) -> Trial:
            moved = objective.spec_at(spec, coordinates.values(point.position + step))
            return Trial(moved.anchored_covariance(), (data.T - _mean(moved)) / scale)

        trials = [trial(step) for step in (0.0, *(axes * lengths).T)]
        errors[known] = spec.solver.approximation_error(trials, response)
    return ByName({name: x[()] for name, x in unflatten(dict(objective.shapes), errors).items()})


def _mean(spec: Specification) -> np.ndarray:
    if spec.has_fitted_mean:
        return np.asarray(spec.flat_mean())
    shape = (len(spec.sites.points), spec.kernel.outputs or 1)
    return np.broadcast_to(spec.mean, shape).reshape(-1, 1)


def largest(errors: ByName | None) -> tuple[float, str] | None:
    """The largest of a fit's approximation errors, and the name of its parameter."""
    known = [(name, np.asarray(x)[~np.isnan(x)]) for name, x in (errors or {}).items()]
    return max(((float(x.max()), name) for name, x in known if x.size), default=None)


def described(errors: ByName | None) -> list[str]:
    """A line for a fit's summary, if it was checked."""
    if (worst := largest(errors)) is None:
        return []
    return [f"More neighbours would move {worst[1]} most, by about {worst[0]:.2g} standard errors."]


def warn_of_approximation(errors: Sequence[ByName | None]) -> None:
    """Warn once if the approximation moves any of these fits by more than a standard error."""
    large = [each for each in errors if (largest(each) or (0,))[0] > 1]
    if large:
        count = f" in {len(large)} of {len(errors)} fits" if len(errors) > 1 else ""
        warn(
            f"The approximation is too coarse for these data{count}. "
            f"{described(max(large, key=lambda each: largest(each) or ()))[0]} Raise neighbors, "
            'give selection="covariance" if the kernel has a metric, or use an exact solver.',
        )
