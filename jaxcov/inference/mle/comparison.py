"""Comparing fits to the same data: Akaike's criterion and the likelihood-ratio test."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from jaxcov.core.messages import warn
from jaxcov.inference.mle.result import Fit
from jaxcov.inference.report import format_table
from jaxcov.processes.process import spec_of

# The most by which a converged search, even in float32, falls short of its maximum.
_SHORTFALL = 0.02


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Fits ranked by AIC, best first. Every dict is keyed by name.

    Attributes:
        fits: The fits.
        delta: Each AIC less the lowest.
        weights: Akaike's weights, proportional to `exp(-delta / 2)`.
    """

    fits: dict[str, Fit]
    delta: dict[str, float]
    weights: dict[str, float]

    @property
    def best(self) -> str:
        """The name of the fit with the lowest AIC."""
        return next(iter(self.fits))

    def __repr__(self) -> str:
        rows = [("model", "parameters", "log-likelihood", "AIC", "delta", "weight", "")]
        rows += [
            (
                str(name),
                str(fit.num_parameters),
                f"{fit.log_likelihood:.3f}",
                f"{fit.aic:.3f}",
                f"{self.delta[name]:.3f}",
                f"{self.weights[name]:.3f}",
                "" if fit.converged else "not converged",
            )
            for name, fit in self.fits.items()
        ]
        return format_table(rows)


class LikelihoodRatio(NamedTuple):
    """The result of `likelihood_ratio`."""

    statistic: float
    """Twice the gain in log-likelihood."""
    df: int
    """The number of extra parameters."""
    p_value: float


def compare(fits: Mapping[str, Fit] | Iterable[Fit]) -> Comparison:
    """Rank fits by AIC. A list is named by position.

    For Whittle's likelihood that is the composite-likelihood criterion; see `Fit.aic`.

    Likelihoods that measure different things are refused: those of different data, of different
    approximations, ML against REML, and REML with different trends.

    >>> import jaxcov as jc
    >>> y = jc.datasets.irish_wind_anomalies("RPT")[:200]
    >>> kernels = {"white": jc.kernels.White(), "red": jc.kernels.Exponential()}
    >>> gps = {name: jc.GaussianProcess(k, jc.Grid(200)) for name, k in kernels.items()}
    >>> compare({name: jc.fit(gp, y) for name, gp in gps.items()}).best
    'red'
    """
    if not isinstance(fits, Iterable):
        raise TypeError(f"fits must be a dict or a list of fits, got {type(fits).__name__}.")
    named = dict(fits) if isinstance(fits, Mapping) else {str(i): f for i, f in enumerate(fits)}
    _check_comparable(named)
    ranked = dict(sorted(named.items(), key=lambda item: item[1].aic))
    lowest = min(fit.aic for fit in ranked.values())
    delta = {name: fit.aic - lowest for name, fit in ranked.items()}
    support = np.exp(-np.array(list(delta.values())) / 2)
    weights = dict(zip(ranked, (support / support.sum()).tolist(), strict=True))
    return Comparison(ranked, delta, weights)


def likelihood_ratio(null: Fit, alternative: Fit, *, boundary: bool = False) -> LikelihoodRatio:
    """Test a fit against a larger model that contains it, by Wilks's chi-squared limit.

    That the models are nested is for you to know. Fits are refused as in `compare`.

    Args:
        null: The fit with fewer parameters.
        alternative: The fit with more.
        boundary: Whether the null model puts one of the extra parameters at an end of its range,
            as a noise of 0 or `alpha = 1` does. The limit is then an equal mixture of chi-squared
            with `df - 1` and `df` degrees (Self & Liang 1987).
    """
    fits = {"null": null, "alternative": alternative}
    _check_comparable(fits)
    df = alternative.num_parameters - null.num_parameters
    if df < 1:
        raise ValueError(
            f"alternative must have more parameters than null, got {alternative.num_parameters} "
            f"and {null.num_parameters}; swap them, or use compare for models that are not nested."
        )
    gain = alternative.log_likelihood - null.log_likelihood
    if gain < -_SHORTFALL:
        raise ValueError(
            f"The log-likelihood of alternative is {-gain:.4g} below that of null, so either it "
            "does not contain null or its search stopped short; refit it from null's estimates."
        )
    for name, fit in fits.items():
        if not fit.converged:
            warn(f"The p-value may be wrong. {name}: {fit.message}")
    statistic = 2 * max(gain, 0.0)
    p_value = chdtrc(df, statistic)
    if boundary:
        # With no degrees all the mass is at zero, where two searches agree to about 1e-5.
        p_value = (p_value + (chdtrc(df - 1, statistic) if df > 1 else gain < 1e-5)) / 2
    return LikelihoodRatio(statistic, df, float(p_value))


def _check_comparable(fits: Mapping[str, Fit]) -> None:
    if not fits:
        raise ValueError("fits is empty; give at least one fit.")
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise TypeError(f"{name!r} must be a result of jaxcov.fit, got {type(fit).__name__}.")
        if not np.isfinite(fit.log_likelihood):
            raise ValueError(f"The fit {name!r} has no finite likelihood. {fit.message}")
    (first_name, first), *others = fits.items()
    for name, fit in others:
        if obstacle := _obstacle(first, fit):
            raise ValueError(f"Cannot compare {first_name!r} with {name!r}: {obstacle}.")
        if doubt := _doubt(first, fit):
            warn(f"{first_name!r} and {name!r} are not quite alike: {doubt}.")


def _doubt(one: Fit, other: Fit) -> str | None:
    """What may differ between two likelihoods besides their models, if anything."""
    specs = [spec_of(fit.model) for fit in (one, other)]
    increments = {bool(spec.may_lack_level and spec.trend.spans_constant()) for spec in specs}
    if len(increments) > 1 and one.method == "ml":
        return (
            "an intrinsic field has a density of the increments only, so the difference depends on "
            "the unit of y; use method='reml' for both"
        )
    return specs[0].solver.difference_from(specs[1].solver)


def _obstacle(one: Fit, other: Fit) -> str | None:
    """Why the two likelihoods are not densities of the same thing, if they are not."""
    # Sorted, because the order of the sites does not matter.
    left, right = (np.sort(fit.y[~np.isnan(fit.y)]) for fit in (one, other))
    if not np.array_equal(left, right) or one.model.complex_valued != other.model.complex_valued:
        return "they were fitted to different data; use the same y, on the same scale"
    if spec_of(one.model).is_discrete != spec_of(other.model).is_discrete:
        return "one gives y a probability and the other a density; use likelihoods of one kind"
    solvers = one.model.solver, other.model.solver
    if not (solvers[0].comparable(solvers[1]) or solvers[1].comparable(solvers[0])):
        names = " and ".join(type(solver).__name__ for solver in solvers)
        return f"their solvers ({names}) approximate differently; use one, with the same settings"
    designs = _restriction(one), _restriction(other)
    if not any(design.size for design in designs):
        return None
    if one.method != other.method:
        return "one is fitted by ML and the other by REML; use one method"
    if one.y.shape != other.y.shape or not _same_contrasts(*designs):
        return "REML likelihoods of different trends are not comparable; use method='ml'"
    return None


def _restriction(fit: Fit) -> np.ndarray:
    """The design whose coefficients the likelihood integrates out."""
    trend = spec_of(fit.model).trend
    design = np.asarray(trend.basis, float) @ np.asarray(trend.mixing, float)
    return design if fit.method == "reml" else design[:, :0]


def _same_contrasts(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two designs have the same span and volume. Rescaling one shifts its likelihood."""
    if one.shape != other.shape:
        return False
    (left, left_scale), (right, right_scale) = np.linalg.qr(one), np.linalg.qr(other)
    volumes = np.linalg.slogdet(np.stack([left_scale, right_scale]))[1]
    outside = np.linalg.norm(right - left @ (left.T @ right))
    return bool(max(outside, np.ptp(volumes)) < 1e-5)  # Covariates may have been in float32.
