"""A maximum-likelihood problem: its compiled objective, free parameters and bounds."""

import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxcov.core.inputs import as_count
from jaxcov.core.messages import brief
from jaxcov.core.names import held_names, named_bounds
from jaxcov.core.parameters import named_parameters, with_parameters
from jaxcov.core.transforms import flatten, unflatten
from jaxcov.inference.mle.oscillators import Oscillator, probed
from jaxcov.inference.mle.starts import Starts
from jaxcov.inference.mle.surrogates import Pilot, Subset, pilot_of, subset_of
from jaxcov.inference.optimise.coordinates import Coordinates
from jaxcov.inference.optimise.minimise import (
    Evaluation,
)
from jaxcov.kernels.structure import scaling
from jaxcov.numerics.xla.compilation import quick_jit
from jaxcov.processes.inputs import with_constants
from jaxcov.processes.padding import padded
from jaxcov.processes.specification import Specification

# An approximation that rests on the parameters has almost always settled after this many rounds.
_MOST_ADAPTATIONS = 3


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
        objective: Objective,
        bounds: dict[str, tuple[Any, Any]],
        max_iterations: int,
        starts: str | int,
        has_prior: bool = False,
    ) -> None:
        if isinstance(starts, str) and starts not in ("auto", "given"):
            raise ValueError(
                f"starts must be 'auto', 'given' or a number of searches, got {brief(starts)}."
            )
        self.searches = (
            {"auto": None, "given": 1}[starts]
            if isinstance(starts, str)
            else as_count("starts", starts)
        )
        """How many searches the user asked for, if any number."""
        neutral = None if has_prior else spec.solver.neutral(spec.covariance)
        self.adaptations = 0 if has_prior else 1 if neutral is None else _MOST_ADAPTATIONS
        """How many times the solver may be adapted to the estimates."""
        if neutral is not None and objective.shapes and self.searches != 1:
            spec = eqx.tree_at(lambda spec: spec.solver, spec, neutral)
        self.spec, self.objective, self.bounds, self.has_prior = spec, objective, bounds, has_prior
        self.iterations = as_count("max_iterations", max_iterations)
        self.parameters, self.free = named_parameters(spec), list(dict(objective.shapes))
        self.starts = Starts(spec, self.parameters, self.free)
        self.size = len(flatten(self.free, self.starts.given))

    @classmethod
    def of(
        cls,
        spec: Specification,
        gaps: str,
        fixed: Any,
        bounds: Any,
        method: str,
        max_iterations: int,
        starts: str | int,
    ) -> "Problem":
        """The problem that the arguments of `fit` pose."""
        if method not in ("ml", "reml"):
            raise ValueError(f"method must be 'ml' or 'reml', got {method!r}.")
        parameters = named_parameters(spec)
        held = held_names(fixed, list(parameters))
        bounds = named_bounds({} if bounds is None else bounds, parameters, held)
        free = [name for name in parameters if name not in held]
        redundant = set(scaling(spec.kernel, free, spec.sites.points).redundant) - set(bounds)
        shapes = tuple((n, np.shape(parameters[n].value)) for n in free if n not in redundant)
        spec = with_constants(spec, free)
        return cls(spec, Objective(shapes, gaps, method == "reml"), bounds, max_iterations, starts)

    @property
    def method(self) -> str:
        """`"ml"` or `"reml"`."""
        return "reml" if self.objective.restricted else "ml"

    # What follows does not depend on the data, so the series of `fit_many` share it.

    @functools.cached_property
    def pilot(self) -> Pilot | None:
        """The solver's pilot, if it has one."""
        return pilot_of(self.spec) if self.free else None

    @functools.cached_property
    def subset(self) -> Subset:
        """The model on a few hundred of its sites."""
        return subset_of(self.spec)

    @functools.cached_property
    def probed_oscillators(self) -> list[Oscillator]:
        """The oscillations that evaluating the covariance shows."""
        with jax.debug_nans(False):  # Trial values may be invalid.
            return list(probed(self.starts))

    def for_data(self, values: np.ndarray) -> "Problem":
        """The problem with the starts of `Starts.for_data`."""
        starts = self.starts.for_data(values, self.bounds)
        if starts is self.starts:
            return self
        problem = copy.copy(self)
        problem.starts = starts
        return problem

    def coordinates(self, variances: np.ndarray) -> Coordinates:
        """The optimiser's coordinates, for data with this variance in each output."""
        return Coordinates.of(self.parameters, self.free, self.bounds, self.starts.units(variances))


def compiled(
    problem: Problem, spec: Specification, values: np.ndarray, size: int | None = None
) -> Callable[[np.ndarray], Array]:
    """The problem's `Objective` for a model and data, padded to `size` sites if given."""
    spec, data, gaps, _ = padded(spec.at_own_sites(), values, problem.objective.gaps, size)
    objective = problem.objective._replace(gaps=gaps)
    return evaluate.of_last(objective, spec, data, np.zeros(problem.size))
