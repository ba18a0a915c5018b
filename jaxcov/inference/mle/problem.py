"""A maximum-likelihood problem: its compiled objective, and the plan for solving it."""

from collections.abc import Generator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxcov.core.inputs import as_count
from jaxcov.core.names import held_names, named_bounds
from jaxcov.core.parameters import named_parameters, with_parameters
from jaxcov.inference.mle.starts import Starts, Values
from jaxcov.inference.optimise.coordinates import Coordinates, unflatten
from jaxcov.inference.optimise.lbfgs import Point, Search
from jaxcov.inference.optimise.optimum import Optimum, Settings, optimise
from jaxcov.kernels.structure import scaling
from jaxcov.numerics.xla.compilation import quick_jit
from jaxcov.processes.specification import Specification


class Objective(NamedTuple):
    """The static description of a negative log-likelihood, which keys its compilation."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    gaps: str
    restricted: bool

    def spec_at(self, spec: Specification, flat: Any) -> Specification:
        """`model` with its free parameters set from a flat vector."""
        return with_parameters(spec, unflatten(dict(self.shapes), flat))

    def __call__(
        self, spec: Specification, values: Inexact[Array, "r n"], flat: Float[Array, " q"]
    ) -> Float[Array, " 3+q"]:
        """The value, the whitened data's squared norm and length, and the gradient."""

        def loss(flat: Array) -> tuple[Array, tuple[Array, Array]]:
            result = self.spec_at(spec, flat).likelihood(values, self.gaps, self.restricted)
            return -result.value.sum(), (result.squared_norm.sum(), result.dimension.sum())

        (value, whitened), gradient = jax.value_and_grad(loss, has_aux=True)(flat)
        return jnp.concatenate([jnp.stack([value, *whitened]), gradient])


evaluate = quick_jit(Objective.__call__, static_argnums=0)


class Outcome(NamedTuple):
    """The end of the search on one data set."""

    coordinates: Coordinates
    optimum: Optimum
    evaluations: int


Plan = Generator[np.ndarray, np.ndarray, Outcome]
"""Yields flat parameters, and is sent what the `Objective` gives there."""


class Problem:
    """A model with its free parameters and bounds, ready to be fitted to any data of its shape."""

    def __init__(
        self,
        spec: Specification,
        gaps: str,
        fixed: Any,
        bounds: Any,
        method: str,
        max_iterations: int,
    ) -> None:
        if method not in ("ml", "reml"):
            raise ValueError(f"method must be 'ml' or 'reml', got {method!r}.")
        self.spec, self.method = spec, method
        self.iterations = as_count("max_iterations", max_iterations)
        self.parameters = named_parameters(spec)
        held = held_names(fixed, list(self.parameters))
        self.bounds = named_bounds({} if bounds is None else bounds, self.parameters, held)
        free = [name for name in self.parameters if name not in held]
        redundant = set(scaling(spec.kernel, free, spec.sites.points).redundant) - set(self.bounds)
        self.free = [name for name in free if name not in redundant]
        self.starts = Starts(spec, self.parameters, self.free)
        shapes = tuple((name, np.shape(self.parameters[name].value)) for name in self.free)
        self.objective = Objective(shapes, gaps, method == "reml")

    def plan(self, values: np.ndarray, *, from_given: bool = False) -> Plan:
        """Fit flattened replicates. `from_given` trusts the model's own values as the start."""
        residuals, variances = self.starts.spread(values)
        degenerate = bool(self.starts.scales) and not variances.any()
        variances = np.where(variances > 0, variances, 1.0)
        units = self.starts.units(variances)
        coordinates = Coordinates.of(self.parameters, self.free, self.bounds, units)
        settings = Settings.of(values.dtype, int(np.sum(~np.isnan(values))), self.iterations)
        ladder = [] if from_given else list(self.starts.ladder(residuals, variances))
        if degenerate:
            search = _give_up(coordinates.position(self.starts.given), _DEGENERATE)
        else:
            search = self._search(coordinates, settings, ladder)
        return _in_parameters(search, coordinates)

    def plan_from_pilot(self, values: np.ndarray, pilot: Outcome, share: float) -> Plan:
        """Go on from the optimum of a `share` of the likelihood, scaling up its curvature."""
        settings = Settings.of(values.dtype, int(np.sum(~np.isnan(values))), self.iterations)
        spreads, axes = np.linalg.eigh(share * pilot.optimum.covariance)
        at_limit = np.eye(len(axes))[:, pilot.optimum.at_limit]
        basis = np.concatenate([axes * np.sqrt(np.maximum(spreads, 0)), at_limit], axis=1)

        def search() -> Search[Optimum]:
            point = yield pilot.optimum.point.position
            if not np.isfinite(point.value):
                return _failed(point, _NO_START)
            return (yield from optimise(point, pilot.coordinates, settings, basis))

        return _in_parameters(search(), pilot.coordinates)

    def _search(
        self, coordinates: Coordinates, settings: Settings, ladder: list[Values]
    ) -> Search[Optimum]:
        starts, scalable = [self.starts.given, *ladder], self.starts.scalable and bool(ladder)
        points = []
        for start in starts:
            points.append((yield coordinates.position(start)))
        scores = [point.value - scalable * point.scale_gain for point in points]
        ranked = [int(i) for i in np.argsort(scores, kind="stable") if np.isfinite(scores[i])]
        if not ranked:
            return _failed(points[0], _NO_START)
        # With several lengthscales or frequencies there are several optima. Then the user's start,
        # which may hold knowledge, is always followed, and so are the two best of the others.
        rugged = len(self.starts.geometry) > 1 and settings.num_values <= _MOST_VALUES_FOR_RESTARTS
        chosen = ranked[:2] + [0] * (rugged and 0 in ranked[2:])
        results: list[Optimum] = []
        for index in chosen:
            point = points[index]
            if scalable:
                moved = yield coordinates.position(self.starts.rescaled(starts[index], point.scale))
                point = moved if moved.value < point.value else point
            results.append((yield from optimise(point, coordinates, settings)))
            stuck = results[-1].failure or results[-1].flat
            if not rugged and not (stuck and settings.num_values <= _MOST_VALUES_FOR_RESTARTS):
                break
        # Among optima of equal height, one that converged is preferred.
        return min(
            results, key=lambda r: r.point.value + settings.acceptable * bool(r.failure or r.flat)
        )


# Beyond this many values a second search is dear, and the best start is rarely misleading.
_MOST_VALUES_FOR_RESTARTS = 10_000
_DEGENERATE = (
    "the data are degenerate: they do not vary round the mean or trend (constant data, or no more "
    "values than coefficients), so the likelihood grows without limit as the variance runs to 0"
)
_NO_START = (
    "the likelihood is not finite at any start, because the covariance matrix is singular or not "
    "positive definite; add noise, or start from a rougher kernel"
)


def _failed(point: Point, reason: str) -> Optimum:
    return Optimum(point, np.full((len(point.position),) * 2, np.nan), [], [], reason)


def _give_up(position: np.ndarray, reason: str) -> Search[Optimum]:
    return _failed((yield position), reason)


def _in_parameters(search: Search[Optimum], coordinates: Coordinates) -> Plan:
    """Translate between a search's coordinates and the objective's parameters."""
    position, evaluations = next(search), 0
    while True:
        flat, slopes = coordinates.values(position)
        result = np.asarray((yield flat), float)
        evaluations += 1
        value, squared_norm, dimension = result[:3]
        if not np.isfinite(result).all():
            point = Point(position, np.inf, np.zeros_like(position))
        else:
            scale = squared_norm / dimension if min(squared_norm, dimension) > 0 else 1.0
            gain = dimension * (scale - 1 - np.log(scale)) / 2
            point = Point(position, value, coordinates.pull_back(slopes, result[3:]), scale, gain)
        try:
            position = search.send(point)
        except StopIteration as stop:
            return Outcome(coordinates, stop.value, evaluations)
