"""The posterior density in unconstrained coordinates, compiled for each way in which it is used.

A position is a flat vector of NumPyro's unconstrained site values, in the order of their names.
Logarithms and logits remove most units, and an unbounded parameter is divided by its natural size,
so a step of 1 is a large one in every coordinate. The energy is minus the log-posterior there.
"""

import dataclasses
import math
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact
from numpyro.distributions import Distribution
from numpyro.distributions.transforms import biject_to

from jaxcov.core.parameters import named_parameters
from jaxcov.core.transforms import flatten, unflatten
from jaxcov.inference.bayes.priors import Priors, is_unbounded
from jaxcov.inference.mle.problem import Objective, evaluate
from jaxcov.inference.optimise.minimise import Evaluation
from jaxcov.numerics.xla.compilation import quick_jit
from jaxcov.numerics.xla.program import as_jax_arrays
from jaxcov.processes.padding import padded
from jaxcov.processes.specification import Specification

# Positions are evaluated in batches of this size, so that any number of them share a compilation.
_BATCH = 256
# Compiled loops return to Python about this often, so that Ctrl-C and the progress bar work.
_SECONDS_PER_CALL = 0.25


class Chart(eqx.Module):
    """The map between positions and parameters, with the prior's density over positions."""

    priors: Priors
    scales: Float[Array, " d"]
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    """The shape of each site, which on a simplex is not that of its parameter."""

    @classmethod
    def of(cls, priors: Priors, units: Mapping[str, Any]) -> "Chart":
        """`units` holds the natural size of each parameter that has one."""
        shapes, scales = {}, {}
        for name, prior in sorted(priors.by_name.items()):
            shapes[name] = tuple(biject_to(prior.support).inverse_shape(prior.shape()))
            unit = units.get(name, 1.0) if is_unbounded(prior) else 1.0
            scales[name] = np.broadcast_to(unit, shapes[name])
        return cls(priors, flatten(shapes, scales), tuple(shapes.items()))  # type: ignore[arg-type]

    def parameters(self, position: Array) -> tuple[Float[Array, " q"], Float[Array, ""]]:
        """The flat parameters in the model's order, and the log-prior of the position."""
        sites = unflatten(dict(self.shapes), position * self.scales)
        terms = [jnp.sum(jnp.log(self.scales))]

        def choose(name: str, prior: Distribution) -> Array:
            transform = biject_to(prior.support)
            value = transform(sites[name])
            terms.append(jnp.sum(transform.log_abs_det_jacobian(sites[name], value)))
            terms.append(jnp.sum(prior.log_prob(value)))
            return value

        values = self.priors.realise(choose).values()
        return jnp.concatenate([jnp.ravel(value) for value in values]), jnp.sum(jnp.stack(terms))

    def position(self, values: Mapping[str, Array], outside: float = 0.0) -> Float[Array, " d"]:
        """The position of named values. One on or past the edge of its support gets `outside`."""
        sites = {}

        def choose(name: str, prior: Distribution) -> Array:
            transform = biject_to(prior.support)
            site = transform.inv(values[name])
            sites[name] = jnp.where(jnp.isfinite(site), site, outside)
            return transform(sites[name])

        self.priors.realise(choose)
        return jnp.concatenate([jnp.ravel(sites[name]) for name, _ in self.shapes]) / self.scales


class Adjustment(NamedTuple):
    """A log-likelihood `l(x)` becomes `peak + power (l(centre + matrix (x - centre)) - peak)`."""

    centre: Float[Array, " d"]
    matrix: Float[Array, "d d"]
    power: Float[Array, ""]
    peak: Float[Array, ""]


class Points(NamedTuple):
    """What the prior says about a batch of positions."""

    parameters: Float[np.ndarray, "n q"]
    log_prior: Float[np.ndarray, " n"]
    """It is `-inf` where the parameters break a joint constraint."""
    arguments: Float[np.ndarray, "n q"]
    """The parameters at which to evaluate the likelihood: other ones, if it is adjusted."""


class Target(eqx.Module):
    """A model, its data and its priors."""

    spec: Specification
    values: Inexact[Array, "r n"]
    chart: Chart
    adjustment: Adjustment | None
    objective: Objective = eqx.field(static=True)

    @classmethod
    def of(cls, spec: Specification, values: np.ndarray, gaps: str, chart: Chart) -> "Target":
        """The target for flattened replicates, with its arrays moved to the device once."""
        spec, values, gaps, _ = padded(spec.at_own_sites(), values, gaps)  # type: ignore[assignment]
        parameters = named_parameters(spec)
        shapes = tuple((name, np.shape(parameters[name].value)) for name in chart.priors.names)
        # Without a trend this is the objective of `fit`, whose trace and compilation it shares.
        objective = Objective(shapes, gaps, spec.trend.basis.size > 0)
        return cls(*as_jax_arrays((spec, values, chart)), None, objective)  # type: ignore[call-arg]

    def for_loops(self, spec: Specification, values: np.ndarray) -> "Target":
        """The target for a sampler's compiled loops, given the model and data before padding.

        Padding saves a compilation when the number of sites changes. But a latent field takes
        several factorisations an evaluation, so thousands of those lose more than that saves.
        """
        if spec.is_gaussian:
            return self
        spec, values = as_jax_arrays((spec.at_own_sites(), values))
        return dataclasses.replace(self, spec=spec, values=values)

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.chart.scales)

    def arguments(self, position: Array) -> Float[Array, " q"]:
        """The flat parameters at which the likelihood is evaluated."""
        if (adjustment := self.adjustment) is not None:
            offset = jnp.sum(adjustment.matrix * (position - adjustment.centre), axis=1)
            position = adjustment.centre + offset
        return self.chart.parameters(position)[0]

    def log_likelihood(self, position: Array, known: Evaluation | None = None) -> Array:
        """The value, which has a first derivative but no second.

        `known` is what the `Objective` gives at the position's `arguments`, if that is known.
        """
        flat = self.arguments(position)
        held = lax.stop_gradient(flat)
        if known is None:
            result = evaluate(self.objective, self.spec, self.values, held)
            known = Evaluation(result[0], result[-len(flat) :])
        return _adjusted(self.adjustment, -known.value - jnp.sum(known.gradient * (flat - held)))

    def energy(self, position: Array) -> Array:
        """Minus the log-posterior, before its normalisation."""
        return -self.log_likelihood(position) - self.chart.parameters(position)[1]

    def evaluation(self, position: np.ndarray, *, with_prior: bool = True) -> Evaluation:
        """The energy and its gradient at a concrete position."""
        # The likelihood is compiled apart from the prior, so that `fit` can have compiled it.
        with np.errstate(over="ignore"), jax.debug_nans(False):  # Trial points may be invalid.
            count = sum(math.prod(shape) for _, shape in self.objective.shapes)
            (_, flat), _ = _chain_rule(self, position, np.zeros(()), np.zeros(count), with_prior)
            result = np.asarray(evaluate(self.objective, self.spec, self.values, np.asarray(flat)))
            known = np.asarray(result[0], float), np.asarray(result[-count:], float)
            (value, _), gradient = _chain_rule(self, position, *known, with_prior)
        return Evaluation(float(value), np.asarray(gradient, float))

    def solver_log_likelihood(self, flat: np.ndarray) -> float:
        """The log-likelihood of concrete flat parameters, without any adjustment."""
        with np.errstate(over="ignore"), jax.debug_nans(False):
            return -float(np.asarray(evaluate(self.objective, self.spec, self.values, flat))[0])

    def points(self, positions: Float[np.ndarray, "n d"]) -> Points:
        """The parameters and the log-prior at concrete positions."""
        with np.errstate(over="ignore"), jax.debug_nans(False):
            starts = range(0, len(positions), _BATCH)
            batches = [_points(self, _padded(positions[start:])) for start in starts]
        return Points(*(np.concatenate(x)[: len(positions)] for x in zip(*batches, strict=True)))

    def log_density(
        self, positions: Float[np.ndarray, "n d"], tick: Callable[[int], Any], *, many: bool
    ) -> Float[np.ndarray, " n"]:
        """Minus the energy at concrete positions: `-inf` outside the prior, NaN where it fails.

        Args:
            positions: Where to evaluate it.
            tick: Told the number of evaluations done, every so often.
            many: Whether enough calls will follow to repay a compilation without the gradient.
        """
        points = self.points(positions)
        inside = np.flatnonzero(np.isfinite(points.log_prior))
        log_likelihoods, done, count = np.zeros(len(inside)), 0, 1
        while done < len(inside):
            flats, began = points.arguments[inside[done : done + count]], time.perf_counter()
            if many:
                problem = self.objective, self.spec, self.values
                with jax.debug_nans(False):
                    found = np.asarray(_log_likelihoods(*problem, _padded(flats), len(flats)))
            else:
                found = np.array([self.solver_log_likelihood(flat) for flat in flats])
            log_likelihoods[done : done + len(flats)] = found[: len(flats)]
            tick(len(flats))
            done, count = done + len(flats), next_count(count, began, _BATCH)
        log_densities = np.full(len(positions), -np.inf)
        log_likelihoods[np.isinf(log_likelihoods)] = np.nan
        adjusted = _adjusted(jax.device_get(self.adjustment), log_likelihoods)
        log_densities[inside] = points.log_prior[inside] + adjusted
        return log_densities


def next_count(count: int, began: float, most: int) -> int:
    """How many steps a compiled loop should take, given when it began its last `count`."""
    if jax.process_count() > 1:  # All hosts must make the same calls, and their clocks differ.
        return min(2 * count, most)
    return int(np.clip(count * _SECONDS_PER_CALL / (time.perf_counter() - began), 1, most))


def _adjusted(adjustment: Adjustment | None, log_likelihood: Any) -> Any:
    """The log-likelihood of a position, from the solver's at its `arguments`."""
    if adjustment is None:
        return log_likelihood
    return adjustment.peak + adjustment.power * (log_likelihood - adjustment.peak)


def _padded(rows: np.ndarray) -> np.ndarray:
    """The first `_BATCH` rows, with the last repeated if there are fewer."""
    return rows[np.minimum(np.arange(_BATCH), len(rows) - 1)]


@quick_jit
def _chain_rule(
    target: Target, position: Array, value: Array, gradient: Array, with_prior: Bool[Array, ""]
) -> tuple[tuple[Array, Array], Array]:
    """The energy, the `arguments` and the energy's gradient, given the `Objective` at those."""

    def energy(position: Array) -> tuple[Array, Array]:
        log_likelihood = target.log_likelihood(position, Evaluation(value, gradient))  # type: ignore[arg-type]
        log_prior = jnp.where(with_prior, target.chart.parameters(position)[1], 0)
        return -log_likelihood - log_prior, target.arguments(position)

    return jax.value_and_grad(energy, has_aux=True)(position)


@quick_jit
def _points(target: Target, positions: Float[Array, "n d"]) -> tuple[Array, Array, Array]:
    def point(position: Array) -> tuple[Array, Array, Array]:
        flat, log_prior = target.chart.parameters(position)
        valid = target.objective.spec_at(target.spec, flat).is_valid() & jnp.isfinite(log_prior)
        return flat, jnp.where(valid, log_prior, -jnp.inf), target.arguments(position)

    return jax.vmap(point)(positions)


def _first_log_likelihoods(
    objective: Objective, spec: Specification, values: Array, flats: Array, count: Array
) -> Float[Array, " n"]:
    # A loop, unlike vmap, needs the memory of one evaluation, and never batches a LAPACK call.
    def step(index: Array, results: Array) -> Array:
        model = objective.spec_at(spec, flats[index])
        likelihood = model.likelihood(values, objective.gaps, objective.restricted)
        return results.at[index].set(likelihood.value.sum())

    return lax.fori_loop(0, count, step, jnp.zeros(len(flats), flats.dtype))


_log_likelihoods = quick_jit(_first_log_likelihoods, static_argnums=0)
