"""The compiled steps of kriging: a solver's simple kriging, plus the mean and the trend."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, Inexact, PRNGKeyArray

from jaxcov.numerics.linalg import matmul, whiten
from jaxcov.numerics.xla.compilation import quick_jit
from jaxcov.processes.model import Model, Regression
from jaxcov.processes.targets import Targets
from jaxcov.processes.trend import per_output
from jaxcov.solvers.base import Predictor, block_averages, white_noise


class State(NamedTuple):
    """What conditioning computes once."""

    model: Model
    values: Inexact[Array, "r n"]
    predictor: Predictor
    regression: Regression
    trend_weights: Inexact[Array, "p r"]
    evidence: tuple[Float[Array, " r"], Float[Array, " r"]]
    """The squared norm and the length of the whitened data."""


@functools.partial(quick_jit, static_argnums=2)
def condition(model: Model, values: Array, masked: bool) -> State:
    """Factorise, and estimate the trend. The evidence is NaN if the result is not usable."""
    model = model.cast(values.dtype)
    data, removed = model.data(values, masked)
    predictor = model.solver.predictor(model.covariance, data)
    regression, terms = Regression.of(predictor.terms), predictor.terms
    usable = model.is_valid() & jnp.isfinite(terms.log_determinant)
    usable &= jnp.all(jnp.isnan(values) == jnp.isnan(values[0]))
    norm = jnp.where(usable, model.real_parts * regression.residual, jnp.nan)
    dimension = jnp.full_like(norm, model.real_parts * (terms.count - len(removed)))
    weights = removed + regression.weights
    return State(model, values, predictor, regression, weights, (norm, dimension))


def trend_variance(state: State, rows: Inexact[Array, "m p"]) -> Float[Array, " m"]:
    """The variance of each row's product with the estimated weights."""
    if rows.size == 0:
        return jnp.zeros(len(rows), rows.real.dtype)
    whitened = whiten(state.regression.factor, rows.conj().T)
    return jnp.sum((whitened.conj() * whitened).real, axis=0)


def _by_row(state: State, targets: Targets) -> Targets:
    """The targets in the working precision, with a row per site and output."""
    dtype, outputs = state.evidence[0].dtype, state.model.kernel.outputs or 1
    shape = (len(targets.basis), outputs)
    return Targets(
        targets.points.astype(dtype),
        None if targets.weights is None else targets.weights.astype(dtype),
        per_output(targets.basis.astype(dtype), outputs),  # type: ignore[arg-type]
        jnp.broadcast_to(targets.mean, shape).reshape(-1, 1).astype(state.values.dtype),
        jnp.broadcast_to(targets.noise, shape).reshape(-1, 1).astype(dtype),
    )


def _universal(state: State, targets: Targets, kriged: Array) -> tuple[Array, Array]:
    """From each column's simple kriging: the mean, and the part of the basis that it misses."""
    p = len(state.trend_weights)
    residual = kriged[:, p:] - matmul(kriged[:, :p], state.regression.weights)
    basis = jnp.asarray(targets.basis)
    means = matmul(basis, state.trend_weights) + targets.mean + residual
    return jnp.where(jnp.isnan(state.evidence[0]), jnp.nan, means), basis - kriged[:, :p]


@functools.partial(quick_jit, static_argnums=2)
def predict(state: State, targets: Targets, mesh: Mesh | None) -> tuple[Array, Array]:
    """The means and variances, each `(replicates, rows)`."""
    targets = _by_row(state, targets)
    points = jnp.asarray(targets.points)
    if targets.weights is None:
        kriged, variances = state.predictor.predict(points, mesh)
    else:
        weights = jnp.asarray(targets.weights)
        blocks = points.reshape(*weights.shape, -1)
        kriged, variances = state.predictor.predict_blocks(blocks, weights, mesh)
    means, missed = _universal(state, targets, kriged)
    # At a noise-free site the variance is zero, and rounding may leave it just below.
    variances = (jnp.maximum(variances, 0) + trend_variance(state, missed))[:, None]
    variances = (variances + targets.noise) * state.model.expected_factor(*state.evidence)
    return means.T, jnp.where(jnp.isnan(means), jnp.nan, variances).T


@functools.partial(quick_jit, static_argnums=3)
def sample(key: PRNGKeyArray, state: State, targets: Targets, draws: int) -> Array:
    """Joint draws, as `(draws, replicates, rows)`."""
    targets, covariance = _by_row(state, targets), state.model.covariance
    field_key, trend_key, noise_key, factor_key = jax.random.split(key, 4)
    p, replicates = state.trend_weights.shape
    kriged, errors = state.predictor.sample(field_key, targets.points, draws * replicates)  # type: ignore[arg-type]
    if targets.weights is not None:
        kriged, errors = (block_averages(jnp.asarray(targets.weights), x) for x in (kriged, errors))
    means, missed = _universal(state, targets, kriged)
    errors += jnp.sqrt(targets.noise) * white_noise(noise_key, errors.shape, covariance)
    if p:
        loadings = whiten(state.regression.factor, missed.conj().T).conj().T
        errors += matmul(loadings, white_noise(trend_key, (p, errors.shape[1]), covariance))
    factor = state.model.draw_factor(factor_key, (draws, replicates), state.evidence)
    errors = errors.reshape(len(errors), draws, replicates) * jnp.sqrt(factor)
    return jnp.moveaxis(means[:, None] + errors, 0, -1)


@quick_jit
def leave_one_out(state: State) -> tuple[Array, Array]:
    """The means and variances, each `(replicates, n)`."""
    # With the trend integrated out, the precision is inv(K) less its projection on the design.
    weights, diagonal = state.predictor.precision()
    p, parts = len(state.trend_weights), state.model.real_parts
    precision = diagonal - trend_variance(state, weights[:, :p])
    # If a value alone determines a coefficient, only rounding is left: the rest cannot predict it.
    determined = precision > jnp.finfo(precision.dtype).eps ** 0.625 * diagonal
    precision = jnp.where(determined, precision, 1)
    errors = (weights[:, p:] - matmul(weights[:, :p], state.regression.weights)).T / precision
    norm, dimension = (value[:, None] for value in state.evidence)
    others = norm - parts * (errors.conj() * errors).real * precision
    factor = state.model.expected_factor(others, jnp.broadcast_to(dimension - parts, others.shape))
    means = jnp.where(determined & ~jnp.isnan(norm), state.values - errors, jnp.nan)
    return means, jnp.where(jnp.isnan(means), jnp.nan, factor / precision)
