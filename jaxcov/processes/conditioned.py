"""A process given data: kriging, conditional draws and leave-one-out."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Inexact, PRNGKeyArray, PyTree

from jaxcov.core.inputs import is_traced
from jaxcov.core.memory import require_bytes
from jaxcov.core.parameters import HashableModule
from jaxcov.numerics.linalg import matmul
from jaxcov.numerics.sharding import as_mesh
from jaxcov.processes import kriging
from jaxcov.processes.arguments import Observations
from jaxcov.processes.model import Model
from jaxcov.processes.targets import Targets, as_targets
from jaxcov.processes.trend import per_output


class Conditioned(HashableModule):
    """A process given its data; see `GaussianProcess.condition`.

    Results have the shape of the sites asked for, after any leading axes of replicates.
    """

    _model: Model
    _states: tuple[kriging.State, ...]
    _batch_shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, model: Model, data: Observations) -> None:
        self._model, self._batch_shape = model, data.batch_shape
        masked = data.gaps != "none" and model.solver.handles_missing
        # Replicates share a factorisation, unless they have gaps in different places.
        groups = data.values[:, None] if data.gaps == "separate" else [data.values]
        first = kriging.condition(model, groups[0], masked)
        if len(groups) > 1:
            size = sum(leaf.nbytes for leaf in jax.tree.leaves(first))
            task, advice = "Conditioning replicates with different gaps", "take a few at a time"
            require_bytes(task, len(groups) * size, advice)
        self._states = (first, *(kriging.condition(model, y, masked) for y in groups[1:]))
        norm = self._joined(lambda state: state.evidence[0])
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
        block: Any = None,
        block_weights: Any = None,
        mesh: Mesh | None = None,
    ) -> tuple[Inexact[Array, "..."], Float[Array, "..."]]:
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

        >>> import jaxcov as jc
        >>> gp = jc.GaussianProcess(jc.kernels.Exponential(), [0.0, 1.0], trend="constant")
        >>> conditioned = gp.condition([1.0, 2.0])
        >>> [round(float(x), 4) for x in conditioned.predict(0.5)]
        [1.5, 0.4709]
        >>> [round(float(x), 4) for x in conditioned.predict(0.5, block=1.0)]
        [1.5, 0.1757]
        """
        targets, shape = as_targets(
            self._model, X_new, trend, include_noise, mean, noise, block, block_weights
        )
        mesh, shape = as_mesh(mesh), self._batch_shape + shape
        means, variances = self._joined(
            lambda state: kriging.predict(self._prepared(state, targets), targets, mesh)
        )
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
        block: Any = None,
        block_weights: Any = None,
    ) -> Inexact[Array, "..."]:
        """Joint draws of the field at new sites. The other arguments are those of `predict`."""
        targets, shape = as_targets(
            self._model, X_new, trend, include_noise, mean, noise, block, block_weights
        )
        leading = tuple(np.atleast_1d(sample_shape).astype(int).tolist())
        draws, keys = math.prod(leading), iter(jax.random.split(key, len(self._states)))
        values = self._joined(
            lambda state: kriging.sample(
                next(keys), self._prepared(state, targets), targets, draws
            ),
            axis=1,
        )
        if not is_traced(values) and np.isnan(values).any():
            raise ValueError(
                "Cannot sample: rounding has made the conditional covariance indefinite; "
                "add noise, or use a rougher kernel."
            )
        return values.reshape(leading + self._batch_shape + shape)

    def leave_one_out(self) -> tuple[Inexact[Array, "..."], Float[Array, "..."]]:
        """The mean and variance, noise included, of each observation given all the others.

        Both are NaN where nothing was observed, or where the others do not determine the trend.
        """
        means, variances = self._joined(kriging.leave_one_out)
        shape = self._batch_shape + self._model.event_shape
        return means.reshape(shape), variances.reshape(shape)

    @property
    def coefficients(self) -> Inexact[Array, "..."]:
        """The trend's coefficients, `(p,)` or `(p, outputs)`; an intercept comes first."""
        weights = self._joined(lambda state: state.trend_weights, axis=1)
        return self._by_coefficient(matmul(self._to_coefficients(), weights))

    @property
    def coefficient_stderr(self) -> Float[Array, "..."]:
        """The standard errors of `coefficients`, taking the covariance as known."""

        def variance(state: kriging.State) -> Float[Array, "p r"]:
            spread = kriging.trend_variance(state, self._to_coefficients())
            return spread[:, None] * state.model.expected_factor(*state.evidence)

        return self._by_coefficient(jnp.sqrt(self._joined(variance, axis=1)))

    def _joined(self, function: Callable[[kriging.State], PyTree], axis: int = 0) -> PyTree:
        """`function` of every state, joined along its axis of replicates."""
        results = [function(state) for state in self._states]
        if len(results) == 1:
            return results[0]
        return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis), *results)

    def _to_coefficients(self) -> Array:
        matrix = self._model.trend.to_coefficients(self._model.sites.origin)
        matrix = jnp.asarray(matrix, self._states[0].evidence[0].dtype)
        return per_output(matrix, self._model.kernel.outputs or 1)

    def _by_coefficient(self, columns: Array) -> Array:
        each = self._model.kernel._block_shape[:1]
        return columns.T.reshape(*self._batch_shape, len(self._model.trend.mixing), *each)

    def _prepared(self, state: kriging.State, targets: Targets) -> kriging.State:
        model = self._model
        predictor = state.predictor.prepared(targets.points, model.solver, model.covariance)
        return state._replace(predictor=predictor)
