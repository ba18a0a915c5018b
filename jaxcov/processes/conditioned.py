"""A process given data: kriging, conditional draws and leave-one-out."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Inexact, PRNGKeyArray, PyTree

from jaxcov.core.inputs import as_sample_shape, device_of, is_traced
from jaxcov.core.memory import require_bytes, require_memory
from jaxcov.core.messages import warn
from jaxcov.core.moved import renaming
from jaxcov.core.parameters import HashableModule, named_parameters
from jaxcov.core.promotion import standard_promotion
from jaxcov.kernels.structure import chosen_terms
from jaxcov.numerics.linalg import matmul, whiten
from jaxcov.numerics.sharding import as_mesh
from jaxcov.numerics.xla.buckets import trimmed
from jaxcov.numerics.xla.compilation import FEW_CALLS, is_under_trace, quick_jit
from jaxcov.numerics.xla.placement import on_arguments_mesh
from jaxcov.processes.inputs import Observations, solver_failure, with_constants
from jaxcov.processes.padding import padded, padded_targets
from jaxcov.processes.specification import Regression, Specification
from jaxcov.processes.targets import Request, Targets, as_targets
from jaxcov.processes.trend import per_output
from jaxcov.solvers.base import Predictor, block_averages, white_noise
from jaxcov.solvers.default import honours_gaps
from jaxcov.solvers.types import Singularity, smallest_pivot

# Besides the results, a joint prediction holds the prior's matrix and the part that data explain.
_JOINT_COPIES = 2
_MOST_PADDED_JOINTLY = 2048


class State(NamedTuple):
    """What conditioning computes once."""

    spec: Specification
    values: Inexact[Array, "r n"]
    predictor: Predictor
    regression: Regression
    trend_weights: Inexact[Array, "p r"]
    evidence: tuple[Float[Array, " r"], Float[Array, " r"]]
    """The squared norm and the length of the whitened data."""
    singularity: Singularity | None = None

    @property
    def is_singular(self) -> Any:
        """Whether some datum's variance given the others is all rounding error."""
        if self.singularity is None:
            return False
        return self.singularity.pivot < smallest_pivot(self.singularity.pivot.dtype)

    @property
    def squared_norm(self) -> Float[Array, " r"]:
        """The first part of the evidence, which is NaN if conditioning failed."""
        return self.evidence[0]


@on_arguments_mesh
@functools.partial(quick_jit, static_argnums=(2, 3), calls=FEW_CALLS)
def _condition(spec: Specification, values: Array, masked: bool, at_risk: bool) -> State:
    """Factorise, and estimate the trend. If `at_risk`, also see how near to singular it is."""
    spec = spec.cast(values.dtype)
    # Gaps that this factorisation does not allow for spoil its results, but not its derivatives.
    allowed = jnp.isnan(values[:1]) & masked
    data, removed = spec.data(jnp.where(jnp.isnan(values) & ~allowed, 0, values), masked)
    predictor = spec.solver.predictor(spec.anchored_covariance(), data)
    regression, terms = Regression.of(predictor.terms), predictor.terms
    usable = spec.is_valid() & jnp.isfinite(terms.log_determinant)
    usable &= jnp.all(jnp.isnan(values) == allowed)
    norm = jnp.where(usable, spec.real_parts * regression.residual, jnp.nan)
    dimension = jnp.full_like(norm, spec.real_parts * (terms.count - len(removed)))
    weights = removed + regression.weights
    if singularity := predictor.singularity() if at_risk else None:
        # With noise at every site the matrix is positive definite, however small its pivots are.
        noisy = jnp.all(spec.covariance.noise > 0)
        singularity = singularity._replace(pivot=jnp.where(noisy, 1, singularity.pivot))
    return State(spec, values, predictor, regression, weights, (norm, dimension), singularity)


def _has_little_noise(spec: Specification, dtype: Any) -> bool:
    """Whether the noise may be too small to keep the matrix well away from singular."""
    noises = [x for x in (spec.noise, spec.site_noise, spec.known_noise) if x is not None]
    if not noises:
        return True
    if is_traced((spec.kernel, noises)):
        return False
    powers = {"variance": 1, "amplitude": 2}
    variances = [
        np.abs(value).max() ** powers[declaration.unit]
        for value, declaration in named_parameters(spec.kernel).values()
        if declaration.unit in powers
    ]
    # The parameters give only a rough scale, so the margin is half of all the digits.
    limit = np.finfo(dtype).eps ** 0.5 * max(variances, default=1)
    return bool(sum(np.asarray(noise).min() for noise in noises) <= limit)


def trend_variance(state: State, rows: Inexact[Array, "m p"]) -> Float[Array, " m"]:
    """The variance of each row's product with the estimated weights."""
    if rows.size == 0:
        return jnp.zeros(len(rows), rows.real.dtype)
    whitened = whiten(state.regression.factor, rows.conj().T)
    return jnp.sum((whitened.conj() * whitened).real, axis=0)


def _by_row(state: State, targets: Targets) -> Targets:
    """The targets in the working precision, with a row per site and output."""
    dtype, outputs = state.squared_norm.dtype, state.spec.kernel.outputs or 1
    shape = (len(targets.basis), outputs)
    return Targets(
        targets.points.astype(dtype),
        None if targets.weights is None else targets.weights.astype(dtype),
        per_output(targets.basis.astype(dtype), outputs),  # type: ignore[arg-type]
        jnp.broadcast_to(targets.mean, shape).reshape(-1, 1).astype(state.values.dtype),
        jnp.broadcast_to(targets.noise, shape).reshape(-1, 1).astype(dtype),
    )


def _universal(state: State, targets: Targets, kriged: Array) -> tuple[Array, Array]:
    """Universal from simple kriging: the mean, and the trend's basis less its own prediction."""
    p = len(state.trend_weights)
    residual = kriged[:, p:] - matmul(kriged[:, :p], state.regression.weights)
    basis = jnp.asarray(targets.basis)
    means = matmul(basis, state.trend_weights) + targets.mean + residual
    failed = jnp.isnan(state.squared_norm) | state.is_singular
    return jnp.where(failed, jnp.nan, means), basis - kriged[:, :p]


@on_arguments_mesh
@functools.partial(quick_jit, static_argnums=2, calls=FEW_CALLS)
def _predict(state: State, targets: Targets, mesh: Mesh | None) -> tuple[Array, Array]:
    """The means and variances, each `(replicates, rows)`."""
    targets = _by_row(state, targets)
    points = jnp.asarray(targets.points)
    if targets.weights is None:
        kriged, variances = state.predictor.predict(points, mesh)
    else:
        weights = jnp.asarray(targets.weights)
        blocks = points.reshape(*weights.shape, -1)
        kriged, variances = state.predictor.predict_blocks(blocks, weights, mesh)
    means, basis_error = _universal(state, targets, kriged)
    # At a noise-free site the variance is zero, and rounding may leave it just below.
    variances = (jnp.maximum(variances, 0) + trend_variance(state, basis_error))[:, None]
    variances = (variances + targets.noise) * state.spec.expected_factor(*state.evidence)
    return means.T, jnp.where(jnp.isnan(means), jnp.nan, variances).T


@on_arguments_mesh
@functools.partial(quick_jit, calls=FEW_CALLS)
def _predict_jointly(state: State, targets: Targets) -> tuple[Array, Array]:
    """The means `(replicates, rows)` and the covariance matrices `(replicates, rows, rows)`."""
    targets = _by_row(state, targets)
    kriged, covariance = state.predictor.predict_jointly(jnp.asarray(targets.points))
    if targets.weights is not None:
        average = functools.partial(block_averages, jnp.asarray(targets.weights))
        kriged, covariance = average(kriged), average(average(covariance).T).T
    means, basis_error = _universal(state, targets, kriged)
    # At a noise-free site the variance is zero, and rounding may leave it just below.
    covariance += jnp.diag(targets.noise[:, 0] - jnp.minimum(jnp.diagonal(covariance).real, 0))
    if basis_error.size:
        whitened = whiten(state.regression.factor, basis_error.conj().T)
        covariance += matmul(whitened.conj().T, whitened)
    covariance = (covariance + covariance.conj().T) / 2
    covariance = covariance if state.spec.kernel.complex_valued else covariance.real
    factors = state.spec.expected_factor(*state.evidence)
    factors = jnp.where(jnp.isnan(means).any(axis=0), jnp.nan, factors)
    return means.T, factors[:, None, None] * covariance


@on_arguments_mesh
@functools.partial(quick_jit, static_argnums=3, calls=FEW_CALLS)
def _sample(key: PRNGKeyArray, state: State, targets: Targets, draws: int) -> Array:
    """Joint draws, as `(draws, replicates, rows)`."""
    targets, covariance = _by_row(state, targets), state.spec.covariance
    field_key, trend_key, noise_key, factor_key = jax.random.split(key, 4)
    p, replicates = state.trend_weights.shape
    kriged, errors = state.predictor.sample(field_key, targets.points, draws * replicates)  # type: ignore[arg-type]
    if targets.weights is not None:
        kriged, errors = (block_averages(jnp.asarray(targets.weights), x) for x in (kriged, errors))
    means, basis_error = _universal(state, targets, kriged)
    errors += jnp.sqrt(targets.noise) * white_noise(noise_key, errors.shape, covariance)
    if p:
        loadings = whiten(state.regression.factor, basis_error.conj().T).conj().T
        errors += matmul(loadings, white_noise(trend_key, (p, errors.shape[1]), covariance))
    factor = state.spec.draw_factor(factor_key, (draws, replicates), state.evidence)
    errors = errors.reshape(len(errors), draws, replicates) * jnp.sqrt(factor)
    return jnp.moveaxis(means[:, None] + errors, 0, -1)


class _LeftOut(NamedTuple):
    """Each observation given all the others."""

    means: Inexact[Array, "r n"]
    variances: Float[Array, "r n"]
    log_densities: Float[Array, "r n"] | None


@on_arguments_mesh
@functools.partial(quick_jit, static_argnums=1, calls=FEW_CALLS)
def _leave_one_out(state: State, with_densities: bool) -> _LeftOut:
    # With the trend integrated out, the precision is inv(K) less its projection on the design.
    weights, diagonal = state.predictor.precision()
    spec, p, parts = state.spec, len(state.trend_weights), state.spec.real_parts
    precision = diagonal - trend_variance(state, weights[:, :p])
    # If one value alone determines a coefficient, the others cannot predict it, and its precision
    # is only rounding error. The threshold, 2e-10 in float64, leaves room for ill-conditioning.
    determined = precision > jnp.finfo(precision.dtype).eps ** 0.625 * diagonal
    precision = jnp.where(determined, precision, 1)
    errors = (weights[:, p:] - matmul(weights[:, :p], state.regression.weights)).T / precision
    norm, dimension = (value[:, None] for value in state.evidence)
    others = norm - parts * (errors.conj() * errors).real * precision
    remaining = jnp.broadcast_to(dimension - parts, others.shape)
    means = jnp.where(
        determined & ~(jnp.isnan(norm) | state.is_singular), state.values - errors, jnp.nan
    )
    unknown = jnp.isnan(means)
    variances = jnp.where(unknown, jnp.nan, spec.expected_factor(others, remaining) / precision)
    if not with_densities:
        return _LeftOut(means, variances, None)
    # The joint density over that of the others. Their determinants differ by the precision.
    ratio = spec.log_generator(norm, dimension) - spec.log_generator(others, remaining)
    densities = ratio + parts * jnp.log(parts * precision) / 2
    return _LeftOut(means, variances, jnp.where(unknown, jnp.nan, densities))


class Conditioned(HashableModule):
    """A process given its data; see `GaussianProcess.condition`.

    Results have the shape of the sites asked for, after any leading axes of replicates.
    """

    _spec: Specification
    _states: tuple[State, ...]
    _batch_shape: tuple[int, ...] = eqx.field(static=True)
    # Whether the data were traced, and may have gaps for which the one state is not enough.
    _may_split: bool = eqx.field(static=True)
    # The specification of the states, if that has been padded to a common size.
    _padded: Specification | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        renaming(_model="_spec")(self, {"_may_split": False} | state)

    def __init__(self, model: Specification, data: Observations) -> None:
        model = with_constants(model)
        spec, values, gaps, is_padded = padded(model, data.values, data.gaps)
        self._spec, self._padded = model, spec if is_padded else None
        self._batch_shape = data.batch_shape
        masked = gaps != "none" and honours_gaps(spec.solver, spec.covariance)
        self._may_split = gaps == "unknown" and (
            len(values) > 1 if masked else spec.for_traced_gaps() is not None
        )
        # Replicates share a factorisation, unless they have gaps in different places.
        groups = values[:, None] if gaps == "separate" else [values]
        at_risk = _has_little_noise(spec, data.values.real.dtype)
        first = _condition(spec, groups[0], masked, at_risk)
        if len(groups) > 1:
            size = sum(leaf.nbytes for leaf in jax.tree.leaves(first))
            task, advice = "Conditioning replicates with different gaps", "take a few at a time"
            require_bytes(task, len(groups) * size, advice)
        self._states = (first, *(_condition(spec, y, masked, at_risk) for y in groups[1:]))
        norms = [state.squared_norm for state in self._states]
        if not is_traced(norms) and not np.isfinite(norms).all():
            raise ValueError(self._failure())

    @standard_promotion
    def predict(
        self,
        X_new: Any,
        trend: Any = None,
        include_noise: bool = False,
        *,
        mean: Any = None,
        noise: Any = None,
        block: Any = None,
        block_weights: Any = None,
        mesh: Mesh | None = None,
        known_noise: Any = None,
        term: int | tuple[int, ...] | None = None,
        full_cov: bool = False,
    ) -> tuple[Inexact[Array, "..."], Inexact[Array, "..."]]:
        """The mean and variance of the field at new sites, or of its average over blocks.

        The variance includes the uncertainty of a trend's coefficients.

        Args:
            X_new: The new sites.
            trend: Their rows of the trend matrix, if the process has one.
            include_noise: Whether to give the variance of a new observation instead.
            mean: Their known mean, if the process has one per site.
            noise: Their noise variance, if it is included and the process has one per site.
            block: Predict the average over a block round each site. Give its side, or one per
                axis, for the midpoints of four cells a side. Or give offsets from the site,
                `(K, d)` or `(M, K, d)`. A trend matrix and `mean` then hold block averages.
            block_weights: The relative weights of those points, `(K,)` or `(M, K)`.
            mesh: Devices that share the work.
            known_noise: Their known noise, if noise is included and the process has `known_noise`
                per site. It is added to the process's `noise`, which `noise=` would replace.
            term: Predict one term of a sum of kernels, or the sum of several, by their positions.
                No mean or trend is added, so `mean` and `trend` are not needed.
            full_cov: Whether to give the covariance matrix in place of the variances. Its rows
                run site by site, as those of `kernel(X_new)` do.

        >>> import jaxcov as jc
        >>> gp = jc.GaussianProcess(jc.kernels.Exponential(), [0.0, 1.0], trend="constant")
        >>> conditioned = gp.condition([1.0, 2.0])
        >>> [round(float(x), 4) for x in conditioned.predict(0.5)]
        [1.5, 0.4709]
        >>> [round(float(x), 4) for x in conditioned.predict(0.5, block=1.0)]
        [1.5, 0.1757]
        """
        known = mean, noise, known_noise
        request = Request(X_new, trend, include_noise, *known, block, block_weights, term)
        targets, shape = as_targets(self._spec, request)
        mesh, spread_shape = as_mesh(mesh), (math.prod(shape),) * 2 if full_cov else shape
        if full_cov:
            rows = len(targets.points) * (self._spec.kernel.outputs or 1)
            advice, dtype = "predict at fewer sites at a time", self._states[0].values.dtype
            copies = _JOINT_COPIES + math.prod(self._batch_shape)
            require_memory("full_cov=True", (rows, rows), dtype, copies, advice)
        self._check_rounding()
        sizes = (math.prod(self._batch_shape), math.prod(shape), math.prod(shape))
        # A padded matrix of many new sites would take memory that was not allowed for above.
        is_large = full_cov and math.prod(shape) > _MOST_PADDED_JOINTLY
        larger = targets
        if self._padded is not None and not (is_large or is_under_trace((self._padded, targets))):
            larger = padded_targets(self._padded, targets)

        def at_targets(state: State) -> tuple[Array, Array]:
            arguments = self._prepared(state, targets, term, larger), larger
            if full_cov:
                return _predict_jointly(*arguments)
            if mesh is not None and device_of(targets.mean) and not is_traced(arguments):
                arguments = jax.device_get(arguments)  # The mesh takes over from the one device.
            return _predict(*arguments, mesh)

        means, variances = self._joined(at_targets)
        means = trimmed(means, sizes[:2], self._batch_shape + shape)
        # An approximation factorises a matrix for each new site, and only then finds one singular.
        if not (self._spec.solver.exact or is_traced(means)) and np.isnan(means).any():
            raise ValueError(self._failure(targets.points))
        return means, trimmed(variances, sizes[: variances.ndim], self._batch_shape + spread_shape)

    @standard_promotion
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
        block: Any = None,
        block_weights: Any = None,
        known_noise: Any = None,
        term: int | tuple[int, ...] | None = None,
    ) -> Inexact[Array, "..."]:
        """Joint draws of the field at new sites. The other arguments are those of `predict`."""
        known = mean, noise, known_noise
        request = Request(X_new, trend, include_noise, *known, block, block_weights, term)
        targets, shape = as_targets(self._spec, request)
        leading = as_sample_shape(sample_shape)
        self._check_rounding()

        def draw(state: State, key: PRNGKeyArray) -> Array:
            prepared = self._prepared(state, targets, term, targets)
            return _sample(key, prepared, targets, math.prod(leading))

        values = self._joined(draw, axis=1, key=key)
        if not is_traced(values) and np.isnan(values).any():
            raise ValueError(
                "Cannot sample: rounding has made the conditional covariance indefinite; "
                "add noise, or use a rougher kernel."
            )
        return values.reshape(leading + self._batch_shape + shape)

    @standard_promotion
    def leave_one_out(self) -> tuple[Inexact[Array, "..."], Float[Array, "..."]]:
        """The mean and variance, noise included, of each observation given all the others.

        Both are NaN where nothing was observed, or where the others do not determine the trend.
        """
        self._check_rounding()
        means, variances, _ = self._left_out(False)
        return self._like_data(means), self._like_data(variances)

    @property
    @standard_promotion
    def coefficients(self) -> Inexact[Array, "..."]:
        """The trend's coefficients, `(p,)` or `(p, outputs)`; an intercept comes first."""
        weights = self._joined(lambda state: state.trend_weights, axis=1)
        return self._by_coefficient(matmul(self._to_coefficients(), weights))

    @property
    def coefficient_names(self) -> tuple[str, ...] | None:
        """The names of the trend's columns, if it was given as a DataFrame."""
        return self._spec.trend.names

    @property
    @standard_promotion
    def coefficient_stderr(self) -> Float[Array, "..."]:
        """The standard errors of `coefficients`, taking the covariance as known."""

        def variance(state: State) -> Float[Array, "p r"]:
            spread = trend_variance(state, self._to_coefficients())
            return spread[:, None] * state.spec.expected_factor(*state.evidence)

        return self._by_coefficient(jnp.sqrt(self._joined(variance, axis=1)))

    def _left_out(self, with_densities: bool) -> _LeftOut:
        return self._joined(lambda state: _leave_one_out(state, with_densities))

    def _check_rounding(self) -> None:
        """Refuse to predict, or warn, if rounding error would pass for information."""
        found = [state.singularity for state in self._states if state.singularity]
        if not found or is_traced(found):
            return
        pivot, resolution = np.min([[np.asarray(x).min() for x in one] for one in found], axis=0)
        if pivot < smallest_pivot(pivot.dtype):
            raise ValueError(self._diagnosis("singular to within rounding"))
        # Here a conditional variance is off by 0.07% in float64, and by 4% in float32.
        if resolution < np.finfo(resolution.dtype).eps ** 0.8:
            risk = "Predictions may be off by many times their standard deviation."
            message = f"{self._diagnosis('nearly singular')} {risk}"
            warn(message, RuntimeWarning)

    def _failure(self, new_points: Any = None) -> str:
        values = np.concatenate([state.values for state in self._states])
        reason = solver_failure(self._states[0].spec, values, new_points)
        return reason or self._diagnosis("singular or not positive definite")

    def _diagnosis(self, fault: str) -> str:
        dtype = self._states[0].squared_norm.dtype
        precision = "use float64, " if dtype == np.float32 else ""
        return (
            f"The covariance matrix of {self._spec.kernel!r} on these sites is {fault} in {dtype}; "
            f"{precision}add noise, or use a rougher kernel."
        )

    def _joined(self, function: Callable[..., PyTree], axis: int = 0, key: Any = None) -> PyTree:
        """`function` of every state, and of a share of any `key`, joined along its replicates."""
        first = self._states[0]

        def keys(count: int) -> tuple[Array, ...]:
            return () if key is None else (jax.random.split(key, count),)

        def from_states() -> PyTree:
            rows = zip(self._states, *keys(len(self._states)), strict=True)
            results = [function(*row) for row in rows]
            if len(results) == 1:
                return results[0]
            return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis), *results)

        def one_replicate(row: tuple[Array, ...]) -> PyTree:
            (values, *own_key), spec = row, first.spec.for_traced_gaps() or first.spec
            return function(
                _condition(spec, values[None], True, first.singularity is not None), *own_key
            )

        def by_replicate() -> PyTree:
            rows = (first.values, *keys(len(first.values)))
            results = jax.lax.map(jax.checkpoint(one_replicate), rows)
            return jax.tree.map(lambda x: jnp.moveaxis(x.squeeze(axis + 1), 0, axis), results)

        if not self._may_split:
            return from_states()
        if is_traced(first):
            return jax.lax.cond(
                first.spec.shares_factorisation(first.values), from_states, by_replicate
            )
        return by_replicate() if np.isnan(first.squared_norm).any() else from_states()

    def _like_data(self, values: Any) -> Array:
        """A value for each row of the states, in the shape of the user's data."""
        sizes = len(values), self._spec.covariance.size
        return trimmed(values, sizes, self._batch_shape + self._spec.event_shape)

    def _to_coefficients(self) -> Array:
        matrix = self._spec.trend.to_coefficients(self._spec.sites.origin)
        matrix = jnp.asarray(matrix, self._states[0].squared_norm.dtype)
        return per_output(matrix, self._spec.kernel.outputs or 1)

    def _by_coefficient(self, columns: Array) -> Array:
        each = self._spec.kernel.output_shape
        return columns.T.reshape(*self._batch_shape, len(self._spec.trend.mixing), *each)

    def _prepared(self, state: State, targets: Targets, term: Any, larger: Targets) -> State:
        """The state for new sites, which `larger` holds with any padding."""
        predictor = state.predictor
        if term is not None:
            predictor = predictor.of_term(*chosen_terms(state.spec.kernel, term))
        spec, points = self._padded or self._spec, larger.points
        if predictor.searches:
            spec, points = self._spec, targets.points
        predictor = predictor.prepared(points, spec.solver, spec.covariance)
        return state._replace(predictor=predictor.padded(len(larger.points)))


def leave_one_out_log_density(conditioned: Conditioned) -> Float[Array, "..."]:
    """`log p(y_i | all other y)` for any elliptical process; NaN where nothing was observed."""
    left_out = conditioned._left_out(True)
    return conditioned._like_data(left_out.log_densities)


def spec_and_data(conditioned: Conditioned) -> tuple[Specification, Array]:
    """What a process was conditioned from, with the data in their original shape."""
    values = jnp.concatenate([state.values for state in conditioned._states])
    return conditioned._spec, conditioned._like_data(values)


def fitted_trend(conditioned: Conditioned) -> Array:
    """The estimated trend at the process's own sites, in the shape of the data."""
    spec, weights = conditioned._spec, conditioned._joined(lambda s: s.trend_weights, axis=1)
    basis = (conditioned._padded or spec).trend.basis
    return conditioned._like_data(_trend_values(basis, weights, spec.kernel.outputs or 1))


@functools.partial(quick_jit, static_argnums=2, calls=FEW_CALLS)
def _trend_values(basis: Array, weights: Array, outputs: int) -> Inexact[Array, "r n"]:
    return matmul(per_output(basis, outputs).astype(weights.dtype), weights).T
