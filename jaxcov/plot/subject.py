"""One view of a kernel, a process, a fit or a posterior: its curves, their bands, and its data."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcov.core.grid import Grid
from jaxcov.core.inputs import is_traced
from jaxcov.core.parameters import with_parameters
from jaxcov.core.sites import as_regular_grid
from jaxcov.inference.bayes.posterior import Posterior
from jaxcov.inference.mle.result import Fit
from jaxcov.inference.mle.variogram import VariogramFit
from jaxcov.kernels.base import Kernel, length_scales
from jaxcov.plot.canvas import normal_band, tails
from jaxcov.processes.conditioned import Conditioned, spec_and_data
from jaxcov.processes.inputs import observe
from jaxcov.processes.process import Process, spec_of
from jaxcov.processes.specification import Specification

Curve = Callable[[Kernel, np.ndarray], Any]
"""A function of the kernel and of the noise variance of each output."""

# With this many draws, the ends of a 90% band are known to 0.15 posterior standard deviations.
_MOST_DRAWS = 200
# The relative step of finite differences. It leaves the two digits that a band needs in float32.
_STEP = 1e-3


@dataclasses.dataclass(frozen=True)
class Subject:
    """What a figure shows. A bare kernel has no `spec`, and only a result has its own data."""

    kernel: Kernel
    spec: Specification | None = None
    result: Any = None

    @classmethod
    def of(cls, source: Any) -> "Subject":
        if isinstance(source, Kernel):
            subject = cls(source)
        elif isinstance(source, Process):
            subject = cls(source.kernel, spec_of(source))
        elif isinstance(source, Fit | Posterior):
            subject = cls(source.model.kernel, spec_of(source.model), source)
        elif isinstance(source, VariogramFit):
            subject = cls(source.kernel, None, source)
        else:
            raise TypeError(
                "source must be a kernel, a process, a fit, a posterior or a matching estimate "
                f"from jaxcov.empirical, got {type(source).__name__}."
            )
        if is_traced(subject.kernel):
            raise TypeError("source holds traced values; plot outside jit, vmap and grad.")
        return subject

    @property
    def grid(self) -> Grid | None:
        """The grid of the sites, if they have one or are evenly spaced numbers."""
        if self.spec is None:
            return None
        try:
            return as_regular_grid(self.spec.sites.grid or site_points(self.spec), "")
        except ValueError:
            return None

    @property
    def noise(self) -> np.ndarray:
        """The mean noise variance of each output."""
        given = self.spec.covariance.noise if self.spec else getattr(self.result, "noise", None)
        return _by_output(given, self.kernel)

    def residuals(self, y: Any) -> np.ndarray | None:
        """`y` or the result's data, less the mean and a fitted trend: `(replicates, *event)`."""
        if self.spec is not None and not self.spec.observes_field:
            if y is None or y is False:
                return None
            raise ValueError(
                "The data of a latent process are not on the scale of its field; omit data, or "
                "give an estimate from jaxcov.empirical."
            )
        if y is None and isinstance(self.result, Fit | Posterior):
            y = self.result.y
        if y is None or y is False:
            return None
        if self.spec is None:
            raise TypeError(
                "With a bare kernel, data must be an estimate from jaxcov.empirical; to pass "
                "values, give GaussianProcess(kernel, X) as the source."
            )
        values = np.asarray(observe(self.spec, y, "data")[1].values)
        spec = self.spec.cast(values.dtype)
        rows = [spec.data(row[None], True)[0].values[:, 0] for row in values]
        return np.where(np.isnan(values), np.nan, rows).reshape(-1, *spec.event_shape)

    def curve(
        self, function: Curve, level: float | None, *, positive: bool = False
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The curve and its pointwise band, if there is one.

        A posterior gives the median and quantiles of its draws. A fit gives the delta method's
        interval, in the logarithm if the curve is `positive`.
        """
        ends = tails(level)

        def of(spec: Any) -> np.ndarray:
            return np.asarray(function(spec.kernel, _by_output(spec.covariance.noise, spec.kernel)))

        if self.spec is None:
            return np.asarray(function(self.kernel, self.noise)), None
        if isinstance(self.result, Posterior):
            curves = np.array([of(spec_of(gp)) for gp in self.result.models(_MOST_DRAWS)])
            levels = [0.5] if ends is None else [0.5, *ends]
            quantiles = _by_part(lambda part: np.quantile(part, levels, axis=0), curves)
            return quantiles[0], None if ends is None else quantiles[1:]
        centre = of(self.spec)
        if ends is None or not isinstance(self.result, Fit):
            return centre, None
        with np.errstate(all="ignore"):  # A spectrum may be zero or infinite.
            spread = _standard_error(self.result, of, centre)
            if spread is None or not positive:
                return centre, None if spread is None else normal_band(centre, spread, level)
            return centre, np.exp(normal_band(np.log(centre), spread / centre, level))  # type: ignore[arg-type]


def _by_output(noise: Any, kernel: Kernel) -> np.ndarray:
    each = np.mean(np.atleast_2d(0.0 if noise is None else noise), axis=0)
    return each + np.zeros(kernel.outputs or 1)


def _standard_error(
    fit: Fit, of: Callable[[Specification], np.ndarray], centre: np.ndarray
) -> np.ndarray | None:
    """By differences, which need no new compilation. A parameter at a limit counts as fixed."""
    entries = [(name, i) for name, error in fit.stderr.items() for i in np.ndindex(np.shape(error))]
    free = np.flatnonzero(np.diag(fit.covariance) > 0)
    if not (fit.converged and free.size):
        return None

    def slope(name: str, index: tuple[int, ...], sign: int) -> np.ndarray:
        value = np.array(fit.params[name], float)
        step = sign * _STEP * (abs(value[index]) or fit.stderr[name][index])
        value[index] += step
        return (of(with_parameters(spec_of(fit.model), {name: value})) - centre) / step

    def inward_slope(name: str, index: tuple[int, ...]) -> np.ndarray:
        forward = slope(name, index, 1)
        return slope(name, index, -1) if np.isnan(forward).all() else forward

    covariance = fit.covariance[np.ix_(free, free)]
    return _by_part(
        lambda slopes: np.sqrt(np.abs(np.sum(slopes * (covariance @ slopes), axis=0))),
        np.array([inward_slope(*entries[i]) for i in free]),
    )


def _by_part(function: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
    if np.iscomplexobj(values):
        return function(values.real) + 1j * function(values.imag)
    return function(values)


def observed(source: Any) -> tuple[Specification, np.ndarray]:
    """The model and data of a fit, a posterior or a conditioned process."""
    if isinstance(source, Conditioned):
        spec, y = spec_and_data(source)
        return spec, np.asarray(y)
    if not isinstance(source, Fit | Posterior):
        raise TypeError(
            f"source must be a fit, a posterior or gp.condition(y), got {type(source).__name__}."
        )
    return spec_of(source.model), np.asarray(source.y)


def thinning(source: Any) -> dict[str, int]:
    """The option that keeps a posterior to as many draws as a figure can show."""
    return {"num_draws": _MOST_DRAWS} if isinstance(source, Posterior) else {}


def site_points(spec: Specification) -> np.ndarray:
    """The sites `(N, d)` in the user's coordinates."""
    return np.asarray(spec.sites.points, float) + np.asarray(spec.sites.origin_parts, float).sum(0)


def longest_length(kernel: Kernel) -> float:
    """The largest of the kernel's lengths, to size a figure by."""
    return float(max(map(np.max, length_scales(kernel)), default=1.0))
