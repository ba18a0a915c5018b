"""A latent process given data: the field, new observations, and leave-one-out."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, ndtr
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxcov.core.inputs import as_finite, as_points, is_traced
from jaxcov.core.memory import require_bytes, require_memory
from jaxcov.core.parameters import with_dtype
from jaxcov.core.promotion import standard_promotion
from jaxcov.core.sites import layout
from jaxcov.kernels.structure import chosen_terms
from jaxcov.likelihoods.base import Likelihood, known_fields, normal_quadrature
from jaxcov.likelihoods.draws import observations
from jaxcov.numerics import linalg
from jaxcov.numerics.xla.buckets import trimmed
from jaxcov.numerics.xla.compilation import quick_jit
from jaxcov.processes.conditioned import Conditioned, State, _LeftOut, trend_variance
from jaxcov.processes.inputs import Observations, with_constants
from jaxcov.processes.latent.specification import (
    LatentSpecification,
    by_site,
    flattened,
    with_padding,
)
from jaxcov.processes.padding import padded
from jaxcov.processes.specification import Regression
from jaxcov.processes.targets import Targets
from jaxcov.solvers.latent.base import Field

# Until the other sites give less than this share of a site's precision, subtracting its own share
# from 1 loses little more than a digit.
_PINNED = 0.05


class LatentConditioned(Conditioned):
    """A `LatentProcess` given its data, under which the field is approximately Gaussian.

    That distribution is centred on the mode, with the trend's coefficients at their maximum
    likelihood. Results have the shape of the sites asked for, after any leading axes of replicates.
    """

    _spec: LatentSpecification
    # For each replicate, the linear predictor at the mode.
    _modes: tuple[Float[Array, " n"], ...] = ()

    def __init__(self, model: LatentSpecification, data: Observations) -> None:
        model = with_constants(model)  # type: ignore[assignment]
        self._spec, self._batch_shape, self._may_split = model, data.batch_shape, False
        spec, values, _, is_padded = padded(model, data.values, data.gaps)
        self._padded, found = spec if is_padded else None, [_condition(spec, values[0])]
        if len(data.values) > 1:
            size = len(data.values) * sum(leaf.nbytes for leaf in jax.tree.leaves(found))
            require_bytes("Conditioning replicates of a latent field", size, "take a few at a time")
        found += [_condition(spec, y) for y in values[1:]]
        self._states, self._modes = zip(*found, strict=True)
        norms = [state.squared_norm for state in self._states]
        if not is_traced(norms) and not np.isfinite(norms).all():
            reason = model.degeneracy(np.asarray(data.values)) if model.trend.basis.size else None
            raise ValueError(f"Cannot condition: {reason}." if reason else self._diagnosis(""))

    @standard_promotion
    def predict(  # type: ignore[override]
        self,
        X_new: Any,
        trend: Any = None,
        *,
        response: bool = False,
        mean: Any = None,
        block: Any = None,
        block_weights: Any = None,
        mesh: Mesh | None = None,
        term: int | tuple[int, ...] | None = None,
        full_cov: bool = False,
        **known: Any,
    ) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """The mean and variance of the linear predictor at new sites: offset, trend and field.

        The variance includes the uncertainty of the trend's coefficients.

        Args:
            X_new: The new sites.
            trend: Their rows of the trend matrix, if the process has one.
            response: Whether to give the mean and variance of a new observation instead.
            mean: Their offset, if the process has one per site. A new observation needs it. For the
                linear predictor it is 0 unless given, which is the log-rate at unit exposure.
            block: As for `Conditioned.predict`, like the next four. They describe the linear
                predictor, so only `mesh` goes with `response`.
            block_weights: The weights of a block's points.
            mesh: Devices that share the work.
            term: One term of a sum of kernels, or several.
            full_cov: Whether to give the covariance matrix in place of the variances.
            known: For a new observation, the likelihood's data at the new sites, such as `trials`.
        """
        options = {"block": block, "block_weights": block_weights, "term": term}
        likelihood = self._at_new_sites(
            X_new, response, known, options | {"full_cov": full_cov or None}
        )
        mean = self._offset(mean, response)
        moments = super().predict(X_new, trend, mean=mean, mesh=mesh, full_cov=full_cov, **options)
        if likelihood is None:
            return moments
        rows, shape = self._rows(X_new), moments[0].shape
        # Unlike `reshape`, `trimmed` compiles nothing for a new shape.
        flat = (trimmed(x, (), (x.size // math.prod(rows), math.prod(rows))) for x in moments)
        found = with_padding(_moments, flattened(likelihood, rows), *flat)
        return trimmed(found[0], (), shape), trimmed(found[1], (), shape)

    @standard_promotion
    def sample(  # type: ignore[override]
        self,
        key: PRNGKeyArray,
        X_new: Any,
        sample_shape: Any = (),
        trend: Any = None,
        *,
        response: bool = False,
        mean: Any = None,
        block: Any = None,
        block_weights: Any = None,
        term: int | tuple[int, ...] | None = None,
        **known: Any,
    ) -> Float[Array, "..."]:
        """Joint draws at new sites. The other arguments are those of `predict`."""
        options = {"block": block, "block_weights": block_weights, "term": term}
        likelihood, mean = (
            self._at_new_sites(X_new, response, known, options),
            self._offset(mean, response),
        )
        field_key, response_key = jax.random.split(key)
        eta = super().sample(field_key, X_new, sample_shape, trend, mean=mean, **options)
        return (
            eta if likelihood is None else _draws(likelihood, self._rows(X_new), response_key, eta)
        )

    @standard_promotion
    def exceedance(self, X_new: Any, threshold: Any, trend: Any = None, **options: Any) -> Array:
        """The probability that the linear predictor exceeds `threshold` at each new site.

        For a rate or a prevalence, pass its logarithm or its logit. The other arguments are those
        of `predict`.
        """
        if options.get("response") or options.get("full_cov"):
            raise ValueError(
                "exceedance is that of the linear predictor at each site; for new observations or "
                "several sites together, count among the draws of sample."
            )
        mean, variance = self.predict(X_new, trend, **options)
        threshold = as_finite("threshold", threshold)
        if threshold.shape not in ((), mean.shape[len(self._batch_shape) :]):
            raise ValueError(
                f"threshold must be one number or one for each new site, got {threshold.shape}."
            )
        excess = mean - jnp.broadcast_to(jnp.asarray(threshold, mean.dtype), mean.shape)
        return ndtr(excess / jnp.sqrt(variance))

    @standard_promotion
    def leave_one_out(self) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """The mean and variance of each observation given all the others, approximately.

        Each one's Gaussian factor is divided out of the distribution of its linear predictor
        (Vehtari et al. 2016). Both are NaN where nothing was observed, or where the others do not
        determine the trend.
        """
        return super().leave_one_out()

    def _left_out(self, with_densities: bool) -> _LeftOut:
        return self._at_own_sites(_leave_one_out, self._padded or self._spec)

    def _at_own_sites(self, function: Callable[..., PyTree], spec: Any, *each: Any) -> PyTree:
        """`function` of each replicate's state, ready for the sites of `spec`, and of its mode."""
        points = spec.solver.distinct(spec.covariance).points
        rows = zip(
            (self._ready(state, points) for state in self._states), self._modes, *each, strict=True
        )
        return jax.tree.map(lambda *parts: jnp.stack(parts), *(function(*row) for row in rows))

    def _prepared(self, state: State, targets: Targets, term: Any, larger: Targets) -> State:
        if term is not None:
            part = state.predictor.of_term(*chosen_terms(state.spec.kernel, term))
            state = state._replace(predictor=part)
        return self._ready(state, larger.points)

    def _ready(self, state: State, points: Any) -> State:
        spec: Any = self._padded or self._spec
        solver, covariance = spec.solver.inner, spec.solver.distinct(spec.covariance)
        return state._replace(predictor=state.predictor.prepared(points, solver, covariance))

    def _offset(self, mean: Any, response: bool) -> Any:
        is_per_site = len(self._spec.mean) > 1 and self._spec.mean_function is None
        return 0.0 if mean is None and is_per_site and not response else mean

    def _rows(self, X_new: Any) -> tuple[int, int]:
        return len(as_points("X_new", X_new)), self._spec.kernel.outputs or 1

    def _at_new_sites(
        self, X_new: Any, response: bool, known: dict[str, Any], options: dict[str, Any]
    ) -> Likelihood | None:
        """The likelihood of new observations, if those are wanted."""
        family = self._spec.family
        own = known_fields(family)
        for name in known.keys() - own.keys():
            raise TypeError(
                f"{name}= is no argument for a latent process with a {type(family).__name__} "
                "likelihood. For a new observation, pass response=True."
            )
        if not response:
            for name in known:
                raise ValueError(f"{name}= is used only with response=True; pass both or neither.")
            return None
        for name in (name for name, value in options.items() if value is not None):
            raise ValueError(
                f"{name}= describes the linear predictor, so omit it with response=True. For "
                "sums or covariances of new observations, use the draws of sample."
            )
        for name in (name for name in own if name not in known and len(own[name]) > 1):
            raise ValueError(f"The likelihood has {name} per site, so pass {name}= for X_new.")
        shape, outputs = layout(X_new, as_points("X_new", X_new)), self._spec.kernel.outputs
        shared = {name: table[0] if table.size > 1 else table[0, 0] for name, table in own.items()}
        return by_site(
            dataclasses.replace(family, **shared | known) if own else family, shape, outputs
        )

    def _diagnosis(self, fault: str) -> str:
        dtype = self._states[0].squared_norm.dtype
        precision = "use float64, " if dtype == np.float32 else ""
        return (
            f"Laplace's approximation failed in {dtype} for {self._spec.kernel!r} and "
            f"{type(self._spec.family).__name__}: no mode was found, or a matrix is singular. "
            f"Check that the likelihood is log-concave and the offset is on the scale of the link; "
            f"{precision}lower the variance, or use a rougher kernel."
        )


def log_importance_ratios(
    conditioned: LatentConditioned, key: PRNGKeyArray, draws: int
) -> Float[Array, "r draws"]:
    """The true posterior density of the field over its Gaussian approximation, at draws from that.

    Their mean is the true likelihood over Laplace's. The trend is held at its estimate.
    """
    shape, dtype = (conditioned._spec.covariance.size, draws), conditioned._modes[0].dtype
    require_memory("The diagnostic", shape, dtype, 4, "lower num_draws")
    keys = jax.random.split(key, len(conditioned._states))
    # The draws leave out any padding, so that they depend on the key alone.
    spec = conditioned._spec
    sites = len(spec.solver.distinct(spec.covariance).points)
    return conditioned._at_own_sites(functools.partial(_log_ratios, draws, sites), spec, keys)


@quick_jit
def _condition(model: LatentSpecification, y: Array) -> tuple[State, Array]:
    spec: Any = model.cast(y.dtype)
    prior = spec.prior()
    mode = spec.mode(prior, y, False)
    columns = Field(*map(jnp.hstack, zip(mode.hessian.absorbed, mode.field, strict=True)))
    factor = (
        linalg.cholesky(mode.hessian.information) if mode.trend.size else mode.hessian.information
    )
    # The predictor's last column is the field itself, so no regression is left to do.
    zero = 0 * (mode.log_likelihood + factor.sum())[None]
    regression = Regression(factor, jnp.zeros_like(mode.trend), zero)
    predictor = prior.predictor(mode.precisions, columns)
    return State(spec, y[None], predictor, regression, mode.trend, (zero, zero)), mode.eta


def _by_row(spec: Any, values: Array) -> Array:
    rows = spec.solver.distinct_rows(spec.covariance)
    return values if rows is None else values[rows]


def _without_each(state: State, variance: Array, curvature: Array) -> tuple[Array, Array]:
    """By row: the field's variance, and the share of its precision that other rows give it."""
    spec: Any = state.spec
    rows = spec.solver.distinct_rows(spec.covariance)
    total = curvature if rows is None else jax.ops.segment_sum(curvature, rows, len(variance))
    # Where a site's own data outweigh the rest, as large counts do, this difference cancels. It
    # equals the diagonal of inv(K + inv(W)) over W, which does not.
    rest, divisor = 1 - total * variance, jnp.where(total > 0, total, 1)
    is_pinned = rest < _PINNED
    diagonal = jax.lax.cond(is_pinned.any(), lambda: state.predictor.precision()[1], lambda: rest)
    rest = jnp.where(is_pinned, diagonal / divisor, rest)
    variance = jnp.where(is_pinned, (1 - rest) / divisor, variance)
    variance, rest, total = (_by_row(spec, x) for x in (variance, rest, total))
    return variance, rest + (total - curvature) * variance


@quick_jit
def _leave_one_out(state: State, eta: Array) -> _LeftOut:
    spec: Any = state.spec
    model, points = (
        spec.laplace(None, state.values[0]),
        spec.solver.distinct(spec.covariance).points,
    )
    kriged, variance = state.predictor.predict(points)
    slope, curvature = model.derivatives(eta)
    variance, of_field = _without_each(state, jnp.maximum(variance, 0), curvature)
    of_trend = trend_variance(state, model.design - _by_row(spec, kriged)[:, :-1])
    # This share of the precision is left without the observation. If it alone determines a
    # coefficient, that is only rounding error.
    variance, share = variance + of_trend, of_field - curvature * of_trend
    usable = (
        model.observed
        & (share > jnp.finfo(eta.dtype).eps ** 0.625 * jnp.abs(of_field))
        & ~jnp.isnan(state.squared_norm[0])
    )
    share = jnp.where(usable, share, 1)
    cavity_mean, cavity_variance = eta - slope * variance / share, variance / share
    # The density times the cavity is close to the posterior, so the nodes are placed for that.
    nodes, weights = normal_quadrature(eta, variance)
    steps = nodes - eta[None]
    terms = (
        jax.vmap(model.log_densities)(nodes) - slope[None] * steps + curvature[None] * steps**2 / 2
    )
    density = (
        logsumexp(terms, axis=0, b=weights) + (jnp.log(share) - slope**2 * cavity_variance) / 2
    )
    results = *model.likelihood.moments(cavity_mean, cavity_variance), density
    usable &= results[1] != 0  # A value that could not vary, as one of no trials, is a gap too.
    return _LeftOut(*(jnp.where(usable, x, jnp.nan) for x in results))


@functools.partial(quick_jit, static_argnums=(0, 1))
def _log_ratios(draws: int, sites: int, state: State, eta: Array, key: PRNGKeyArray) -> Array:
    spec: Any = state.spec
    model, points = (
        spec.laplace(None, state.values[0]),
        spec.solver.distinct(spec.covariance).points,
    )
    slope, curvature = model.derivatives(eta)

    def remainder(step: Array) -> Array:
        change = model.log_densities(eta + step) - model.log_densities(eta)
        return jnp.sum(change - slope * step + curvature * step**2 / 2)

    steps = state.predictor.sample(key, points[:sites], draws)[1]
    steps = jnp.pad(steps, ((0, spec.field_size - len(steps)), (0, 0)))
    return jax.vmap(remainder, 1)(_by_row(spec, steps))


@quick_jit
def _moments(family: Likelihood, mean: Array, variance: Array) -> tuple[Array, Array]:
    return with_dtype(family, mean.dtype).moments(mean, variance)


@functools.partial(quick_jit, static_argnums=1)
def _draws(likelihood: Likelihood, rows: tuple[int, int], key: PRNGKeyArray, eta: Array) -> Array:
    family = flattened(with_dtype(likelihood, eta.dtype), rows)
    return observations(key, family, eta.reshape(-1, math.prod(rows))).reshape(eta.shape)
