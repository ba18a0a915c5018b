"""The posterior density in unconstrained coordinates, and its mode."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Inexact
from numpyro.distributions import Distribution
from numpyro.distributions.transforms import biject_to

from jaxcov.core.parameters import named_parameters
from jaxcov.core.transforms import flatten
from jaxcov.inference.bayes.priors import Priors, Restricted, is_unbounded
from jaxcov.inference.mle.problem import Objective, evaluate
from jaxcov.inference.mle.starts import Starts
from jaxcov.inference.optimise.lbfgs import Point, drive
from jaxcov.inference.optimise.minimise import Evaluation, minimise, run
from jaxcov.inference.optimise.optimum import (
    MOST_COORDINATES_FOR_CURVATURE,
    Settings,
    difference_hessian,
)
from jaxcov.numerics.xla.compilation import quick_jit
from jaxcov.processes.specification import Specification

# The chains need only start near the mode, so the search is cut short after this many iterations.
_ITERATIONS = 100
# Coordinates are logarithms, so a standard deviation taken from the Hessian is capped at about 3.
_LEAST_CURVATURE = 0.1
# The first guess of the variance where there is no curvature.
_GUESSED_VARIANCE = 0.01


class Target(eqx.Module):
    """Minus the log-posterior, as a function of NumPyro's unconstrained site values."""

    spec: Specification
    values: Inexact[Array, "r n"]
    priors: Priors
    objective: Objective = eqx.field(static=True)

    @classmethod
    def of(cls, spec: Specification, values: np.ndarray, gaps: str, priors: Priors) -> "Target":
        """The target for flattened replicates, with its arrays moved to the device once."""
        parameters = named_parameters(spec)
        shapes = tuple((name, np.shape(parameters[name].value)) for name in priors.names)
        # Without a trend this is the objective of `fit`, whose trace and compilation it shares.
        objective = Objective(shapes, gaps, spec.trend.basis.size > 0)
        return cls(*jax.tree.map(jnp.asarray, (spec, values, priors)), objective)  # type: ignore[call-arg]

    def constrained(self, sites: dict[str, Array]) -> tuple[dict[str, Array], Array]:
        """The parameters, and the log-density of their prior in these coordinates."""
        terms = []

        def choose(name: str, prior: Distribution) -> Array:
            transform = biject_to(prior.support)
            value = transform(sites[name])
            terms.append(jnp.sum(transform.log_abs_det_jacobian(sites[name], value)))
            terms.append(jnp.sum(prior.log_prob(value)))
            return value

        return self.priors.realise(choose), jnp.sum(jnp.stack(terms))

    def energy(
        self, sites: dict[str, Array], likelihood: Array | None = None
    ) -> tuple[Array, Array]:
        """The value, which has a first derivative, and the flat parameters.

        `likelihood` is what the `Objective` gives at those parameters, if it is known.
        """
        values, log_prior = self.constrained(sites)
        flat = jnp.concatenate([jnp.ravel(value) for value in values.values()])
        held = lax.stop_gradient(flat)
        if likelihood is None:
            likelihood = evaluate(self.objective, self.spec, self.values, held)
        return likelihood[0] + likelihood[3:] @ (flat - held) - log_prior, flat


class Mode(NamedTuple):
    """The highest point found, in the order of `ravel_pytree`."""

    point: Point
    covariance: Float[np.ndarray, "q q"]
    """The inverse curvature, or a guess."""
    curved: bool
    """Whether the curvature was measured, and is that of a maximum."""
    unravel: Callable[[Any], dict[str, Array]]
    probe: Callable[[np.ndarray], Point]
    """The energy and its gradient at any position."""


def find_mode(target: Target, spec: Specification, values: np.ndarray) -> Mode:
    """Descend from the best of the model's values, the priors' means and the data's scales."""
    starts = Starts(spec, named_parameters(spec), list(target.priors.names))
    residuals, variances = starts.spread(values)
    variances = np.where(variances > 0, variances, 1.0)
    priors = target.priors.by_name
    means = {name: _mean(priors[name]) + 0 * value for name, value in starts.given.items()}
    guesses = [starts.given, means, *starts.candidates(residuals, variances)]
    with jax.debug_nans(False):  # A guess may lie outside its prior's support.
        sites = [
            _unconstrained(target.priors, jax.tree.map(np.asarray, guess)) for guess in guesses
        ]
    unravel = ravel_pytree(sites[0])[1]
    # A logarithm removes a parameter's unit. An unbounded one is divided by its natural size.
    units = starts.units(variances)
    units = {name: units.get(name, 1.0) if is_unbounded(p) else 1.0 for name, p in priors.items()}
    scale = _flat({name: np.broadcast_to(units[name], x.shape) for name, x in sites[0].items()})
    probe = functools.partial(_probe, target, unravel)

    def scaled(position: np.ndarray) -> Point:
        point = probe(position * scale)
        return Point(position, point.value, point.gradient * scale)

    def objective(position: np.ndarray) -> Evaluation:
        return Evaluation((point := scaled(position)).value, point.gradient)

    settings = Settings.of(values.dtype, values.size, _ITERATIONS)
    plan = minimise([_flat(guess) / scale for guess in sites], settings, searches=1)
    best = run(plan, objective).optima[0].point
    if not np.isfinite(best.value):
        raise ValueError(
            "The posterior density is zero at every start, because the covariance matrix is "
            "singular or not positive definite there; add noise, or start from a rougher kernel."
        )
    covariance, curved = _GUESSED_VARIANCE * np.eye(len(scale)), False
    if len(scale) <= MOST_COORDINATES_FOR_CURVATURE:
        hessian = drive(difference_hessian(best, [], settings), scaled)
        if np.isfinite(hessian).all():
            curvatures, directions = np.linalg.eigh(hessian)
            curved = bool(curvatures[0] > 0)
            covariance = directions / np.maximum(abs(curvatures), _LEAST_CURVATURE) @ directions.T
    point = Point(best.position * scale, best.value, best.gradient / scale)
    return Mode(point, covariance * scale * scale[:, None], curved, unravel, probe)


def _probe(target: Target, unravel: Callable[[Any], Any], position: np.ndarray) -> Point:
    # The prior and the likelihood are compiled apart, so that `fit` can have compiled the latter.
    with np.errstate(over="ignore"), jax.debug_nans(False):  # Trial points may be invalid.
        sites = unravel(position)
        size = sum(np.prod(shape, dtype=int) for _, shape in target.objective.shapes)
        (_, flat), _ = _energy_and_gradient(target, sites, np.zeros(3 + size))
        likelihood = evaluate(target.objective, target.spec, target.values, np.asarray(flat))
        (value, _), gradient = _energy_and_gradient(target, sites, np.asarray(likelihood))
    gradient = _flat(gradient)
    if not (np.isfinite(value) and np.isfinite(gradient).all()):
        return Point(position, np.inf, np.zeros_like(position))
    return Point(position, float(value), gradient)


_energy_and_gradient = quick_jit(jax.value_and_grad(Target.energy, argnums=1, has_aux=True))


def _flat(sites: dict[str, Any]) -> np.ndarray:
    return flatten(sorted(sites), sites)


def _mean(prior: Distribution) -> np.ndarray:
    """A prior's mean before any restriction, or NaN if it states none."""
    try:
        return np.asarray((prior.parts[0] if isinstance(prior, Restricted) else prior).mean, float)
    except NotImplementedError:
        return np.asarray(np.nan)


@jax.jit
def _unconstrained(priors: Priors, guess: dict[str, Array]) -> dict[str, Array]:
    """The coordinates of a guess. One on or past the edge of its support goes to the middle."""
    sites = {}

    def choose(name: str, prior: Distribution) -> Array:
        transform = biject_to(prior.support)
        site = transform.inv(guess[name])
        sites[name] = jnp.where(jnp.isfinite(site), site, 0)
        return transform(sites[name])

    priors.realise(choose)
    return sites
