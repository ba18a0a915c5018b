"""A maximum-likelihood problem: its compiled objective, and the plan for solving it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxcov.core.inputs import as_count
from jaxcov.core.names import held_names, named_bounds
from jaxcov.core.parameters import named_parameters, with_parameters
from jaxcov.core.transforms import flatten, unflatten
from jaxcov.inference.mle.starts import Starts
from jaxcov.inference.optimise.coordinates import Coordinates
from jaxcov.inference.optimise.lbfgs import Search
from jaxcov.inference.optimise.minimise import (
    NO_START,
    Evaluation,
    Minima,
    Plan,
    in_parameters,
    minimise,
)
from jaxcov.inference.optimise.optimum import LARGE, Optimum, Settings, optimise
from jaxcov.kernels.structure import scaling
from jaxcov.numerics.xla.compilation import quick_jit
from jaxcov.processes.specification import Specification


class Objective(NamedTuple):
    """The static description of a negative log-likelihood, which keys its compilation."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    gaps: str
    restricted: bool

    def spec_at(self, spec: Specification, flat: Any) -> Specification:
        """`spec` with its free parameters set from a flat vector."""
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


def unpack(result: Any) -> Evaluation:
    """What an `Objective` returns, with the maximum-likelihood factor on the covariance."""
    value, squared_norm, dimension, *gradient = np.asarray(result, float)
    if not (0 < squared_norm < np.inf and dimension > 0):
        return Evaluation(value, np.array(gradient))
    scale = squared_norm / dimension
    return Evaluation(value, np.array(gradient), scale, dimension * (scale - 1 - np.log(scale)) / 2)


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
        self.size = len(flatten(self.free, self.starts.given))

    def coordinates(self, variances: np.ndarray) -> Coordinates:
        """The optimiser's coordinates, for data with this variance in each output."""
        return Coordinates.of(self.parameters, self.free, self.bounds, self.starts.units(variances))

    def plan(self, values: np.ndarray, *, from_given: bool = False) -> Plan:
        """Fit flattened replicates. `from_given` trusts the model's own values as the start."""
        residuals, variances = self.starts.spread(values)
        degenerate = bool(self.starts.scales) and not variances.any()
        variances = np.where(variances > 0, variances, 1.0)
        coordinates, settings = self.coordinates(variances), self._settings(values)
        starts = [flatten(self.free, self.starts.given)]
        if degenerate:
            return in_parameters(_give_up(coordinates.position(starts[0])), coordinates)
        if from_given:
            return minimise(starts, settings, coordinates)
        starts += [flatten(self.free, s) for s in self.starts.candidates(residuals, variances)]
        multimodal = len(self.starts.geometry) > 1 and settings.num_values <= LARGE
        rescale = self.starts.rescaled if self.starts.scalable else None
        return minimise(starts, settings, coordinates, searches=1 + multimodal, rescale=rescale)

    def plan_from_pilot(self, values: np.ndarray, pilot: Minima, share: float) -> Plan:
        """Go on from the optimum of a `share` of the likelihood, scaling up its curvature."""
        best = pilot.optima[0]
        variances, axes = np.linalg.eigh(share * best.covariance)
        at_limit = np.eye(len(axes))[:, best.at_limit]
        basis = np.concatenate([axes * np.sqrt(np.maximum(variances, 0)), at_limit], axis=1)

        def search() -> Search[list[Optimum]]:
            point = yield best.point.position
            if not np.isfinite(point.value):
                return [Optimum.failed(point, NO_START)]
            return [(yield from optimise(point, pilot.coordinates, self._settings(values), basis))]

        return in_parameters(search(), pilot.coordinates)

    def _settings(self, values: np.ndarray) -> Settings:
        return Settings.of(values.dtype, int(np.sum(~np.isnan(values))), self.iterations)


def _give_up(position: np.ndarray) -> Search[list[Optimum]]:
    reason = (
        "the data are degenerate: they do not vary round the mean or trend (constant data, or no "
        "more values than coefficients), so the likelihood grows without limit as the variance "
        "runs to 0"
    )
    return [Optimum.failed((yield position), reason)]
