"""A process given data: kriging, conditional draws and leave-one-out."""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PRNGKeyArray

from jaxcov.numerics.cholesky import matmul, whiten
from jaxcov.numerics.inputs import AnyArray, as_finite, as_points, is_traced
from jaxcov.numerics.sites import layout
from jaxcov.processes.arguments import Observations, as_variances, by_site_and_output
from jaxcov.processes.model import Model, Regression
from jaxcov.processes.trend import per_output
from jaxcov.solvers.base import Predictor, white_noise


class _State(NamedTuple):
    """What conditioning computes once."""

    model: Model
    values: Inexact[Array, "r n"]
    predictor: Predictor
    regression: Regression
    trend_weights: Inexact[Array, "p r"]
    evidence: tuple[Float[Array, " r"], Float[Array, " r"]]
    """The squared norm and the length of the whitened data."""


class _Targets(NamedTuple):
    """New sites, with their trend basis, known mean and noise."""

    points: AnyArray
    basis: AnyArray
    mean: AnyArray
    noise: AnyArray


class Conditioned(eqx.Module):
    """A process given its data; see `GaussianProcess.condition`.

    Results have the shape of the sites asked for, after any leading axes of replicates.
    """

    _model: Model
    _state: _State
    _batch_shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, model: Model, data: Observations) -> None:
        if data.gaps == "separate":
            raise ValueError(
                "The replicates in y have NaN in different places; condition on one at a time."
            )
        self._model, self._batch_shape = model, data.batch_shape
        masked = data.gaps != "none" and model.solver.handles_missing
        self._state = _condition(model, data.values, masked)
        norm = self._state.evidence[0]
        if not is_traced(norm) and not np.isfinite(norm).all():
            raise ValueError(
                f"The covariance matrix of {model.kernel!r} on these sites is singular or not "
                f"positive definite in {norm.dtype}; add noise, or use a rougher kernel."
            )

    def predict(
        self,
        X_new: Any,
        trend: Any = None,
        include_noise: bool = False,
        *,
        mean: Any = None,
        noise: Any = None,
    ) -> tuple[Inexact[Array, "..."], Float[Array, "..."]]:
        """The mean and variance of the field at new sites.

        The variance includes the uncertainty of a trend's coefficients.

        Args:
            X_new: The new sites.
            trend: Their rows of the trend matrix, if the process has one.
            include_noise: Whether to give the variance of a new observation instead.
            mean: Their known mean, if the process has one per site.
            noise: Their noise variance, if it is included and the process has one per site.
        """
        targets, shape = self._targets(X_new, trend, include_noise, mean, noise)
        means, variances = _predict(self._state, targets)
        return means.reshape(shape), variances.reshape(shape)

    def sample(
        self,
        key: PRNGKeyArray,
        X_new: Any,
        sample_shape: Any = (),
        trend: Any = None,
        include_noise: bool = False,
        *,
        mean: Any = None,
        noise: Any = None,
    ) -> Inexact[Array, "..."]:
        """Joint draws of the field at new sites. The other arguments are those of `predict`."""
        targets, shape = self._targets(X_new, trend, include_noise, mean, noise)
        leading = tuple(np.atleast_1d(sample_shape).astype(int).tolist())
        values = _sample(key, self._state, targets, math.prod(leading))
        if not is_traced(values) and np.isnan(values).any():
            raise ValueError(
                "Cannot sample: rounding has made the conditional covariance indefinite; "
                "add noise, or use a rougher kernel."
            )
        return values.reshape(leading + shape)

    def leave_one_out(self) -> tuple[Inexact[Array, "..."], Float[Array, "..."]]:
        """The mean and variance, noise included, of each observation given all the others.

        Both are NaN where nothing was observed.
        """
        means, variances = _leave_one_out(self._state)
        shape = self._batch_shape + self._model.event_shape
        return means.reshape(shape), variances.reshape(shape)

    @property
    def coefficients(self) -> Inexact[Array, "..."]:
        """The trend's coefficients, `(p,)` or `(p, outputs)`; a named trend's intercept is first."""
        return self._by_coefficient(matmul(self._to_coefficients(), self._state.trend_weights))

    @property
    def coefficient_stderr(self) -> Float[Array, "..."]:
        """The standard errors of `coefficients`, taking the covariance as known."""
        spread = _trend_variance(self._state, self._to_coefficients())
        factor = self._state.model.expected_factor(*self._state.evidence)
        return self._by_coefficient(jnp.sqrt(spread[:, None] * factor))

    def _to_coefficients(self) -> Array:
        matrix = self._model.trend.to_coefficients(self._model.sites.origin)
        matrix = jnp.asarray(matrix, self._state.evidence[0].dtype)
        return per_output(matrix, self._model.kernel.outputs or 1)

    def _by_coefficient(self, columns: Array) -> Array:
        each = self._model.kernel._block_shape[:1]
        return columns.T.reshape(*self._batch_shape, len(self._model.trend.mixing), *each)

    def _targets(
        self, X_new: Any, trend: Any, include_noise: bool, mean: Any, noise: Any
    ) -> tuple[_Targets, tuple[int, ...]]:
        model, points = self._model, as_points("X_new", X_new)
        dim, shape = model.sites.points.shape[1], layout(X_new, points)
        if points.shape[1] != dim:
            raise ValueError(
                f"X_new must have shape (M, {dim}) like X, got {len(points)} point(s) of "
                f"dimension {points.shape[1]}."
            )
        model.kernel.check_points(points)
        points = model.sites.relative(points)

        def known(name: str, given: AnyArray | None, own: AnyArray) -> AnyArray:
            if given is not None:
                return by_site_and_output(name, given, shape, model.kernel.outputs)
            if len(own) > 1:
                raise ValueError(f"The process has a {name} per site, so pass {name}= for X_new.")
            return own

        if noise is not None and not include_noise:
            raise ValueError("noise= is used only with include_noise=True; pass both or neither.")
        if mean is not None:
            mean = as_finite("mean", mean, allow_complex=model.complex_valued)
        if noise is not None:
            noise = as_variances("noise", noise)
        targets = _Targets(
            points,
            model.trend.basis_at(points, shape, trend),
            known("mean", mean, model.mean),
            known("noise", noise, model.covariance.noise) if include_noise else np.zeros((1, 1)),
        )
        return targets, self._batch_shape + shape + model.kernel._block_shape[:1]


@functools.partial(jax.jit, static_argnums=2)
def _condition(model: Model, values: Array, masked: bool) -> _State:
    model = model.cast(values.dtype)
    data, removed = model.data(values, masked)
    predictor = model.solver.predictor(model.covariance, data)
    regression, terms = Regression.of(predictor.terms), predictor.terms
    usable = model.is_valid() & jnp.isfinite(terms.log_determinant)
    usable &= jnp.all(jnp.isnan(values) == jnp.isnan(values[0]))
    norm = jnp.where(usable, model.real_parts * regression.residual, jnp.nan)
    dimension = jnp.full_like(norm, model.real_parts * (terms.count - len(removed)))
    weights = removed + regression.weights
    return _State(model, values, predictor, regression, weights, (norm, dimension))


def _trend_variance(state: _State, rows: Inexact[Array, "m p"]) -> Float[Array, " m"]:
    """The variance of each row's product with the estimated weights."""
    if rows.size == 0:
        return jnp.zeros(len(rows), rows.real.dtype)
    whitened = whiten(state.regression.factor, rows.conj().T)
    return jnp.sum((whitened.conj() * whitened).real, axis=0)


def _by_row(state: _State, targets: _Targets) -> _Targets:
    """The targets in the working precision, with a row per site and output."""
    dtype, outputs = state.evidence[0].dtype, state.model.kernel.outputs or 1
    shape = (len(targets.points), outputs)
    return _Targets(
        targets.points.astype(dtype),
        per_output(targets.basis.astype(dtype), outputs),  # type: ignore[arg-type]
        jnp.broadcast_to(targets.mean, shape).reshape(-1, 1).astype(state.values.dtype),
        jnp.broadcast_to(targets.noise, shape).reshape(-1, 1).astype(dtype),
    )


def _universal(state: _State, targets: _Targets, kriged: Array) -> tuple[Array, Array]:
    """From each column's simple kriging: the mean, and the part of the basis that it misses."""
    p = len(state.trend_weights)
    residual = kriged[:, p:] - matmul(kriged[:, :p], state.regression.weights)
    means = targets.mean + matmul(targets.basis, state.trend_weights) + residual  # type: ignore[arg-type]
    return jnp.where(jnp.isnan(state.evidence[0]), jnp.nan, means), targets.basis - kriged[:, :p]


@jax.jit
def _predict(state: _State, targets: _Targets) -> tuple[Array, Array]:
    targets = _by_row(state, targets)
    kriged, variances = state.predictor.predict(targets.points)  # type: ignore[arg-type]
    means, missed = _universal(state, targets, kriged)
    # At a noise-free site the variance is zero, and rounding may leave it just below.
    variances = (jnp.maximum(variances, 0) + _trend_variance(state, missed))[:, None]
    variances = (variances + targets.noise) * state.model.expected_factor(*state.evidence)
    return means.T, jnp.where(jnp.isnan(means), jnp.nan, variances).T


@functools.partial(jax.jit, static_argnums=3)
def _sample(key: PRNGKeyArray, state: _State, targets: _Targets, draws: int) -> Array:
    targets, covariance = _by_row(state, targets), state.model.covariance
    field_key, trend_key, noise_key, factor_key = jax.random.split(key, 4)
    p, replicates = state.trend_weights.shape
    kriged, errors = state.predictor.sample(field_key, targets.points, draws * replicates)  # type: ignore[arg-type]
    means, missed = _universal(state, targets, kriged)
    errors += jnp.sqrt(targets.noise) * white_noise(noise_key, errors.shape, covariance)
    if p:
        loadings = whiten(state.regression.factor, missed.conj().T).conj().T
        errors += matmul(loadings, white_noise(trend_key, (p, errors.shape[1]), covariance))
    factor = state.model.draw_factor(factor_key, (draws, replicates), state.evidence)
    errors = errors.reshape(len(errors), draws, replicates) * jnp.sqrt(factor)
    return jnp.moveaxis(means[:, None] + errors, 0, -1)


@jax.jit
def _leave_one_out(state: _State) -> tuple[Array, Array]:
    # With the trend integrated out, the precision is inv(K) less its projection on the design.
    weights, diagonal = state.predictor.precision()
    p, parts = len(state.trend_weights), state.model.real_parts
    precision = diagonal - _trend_variance(state, weights[:, :p])
    errors = (weights[:, p:] - matmul(weights[:, :p], state.regression.weights)).T / precision
    norm, dimension = (value[:, None] for value in state.evidence)
    others = norm - parts * (errors.conj() * errors).real * precision
    factor = state.model.expected_factor(others, jnp.broadcast_to(dimension - parts, others.shape))
    means = jnp.where(jnp.isnan(norm), jnp.nan, state.values - errors)
    return means, jnp.where(jnp.isnan(means), jnp.nan, factor / precision)
