"""Processes as NumPyro distributions."""

import copy
import math
from typing import Any, Self

import numpy as np
from jaxtyping import Array, Float, Inexact
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.batch_util import promote_batch_shape

from jaxcov.core.grid import Grid
from jaxcov.core.inputs import is_traced
from jaxcov.kernels.base import Kernel
from jaxcov.numerics.xla.compilation import quick_jit
from jaxcov.processes.arguments import build_model, observe
from jaxcov.processes.conditioned import Conditioned
from jaxcov.processes.model import Model
from jaxcov.processes.sampling import draw
from jaxcov.processes.stack import map_stack, refuse_stack, stack_draws, stack_log_prob, stack_shape
from jaxcov.solvers.base import Solver

_likelihood = quick_jit(Model.likelihood, static_argnums=(2, 3))


class Process(Distribution):
    """What the Gaussian and the elliptical processes share.

    One returned from `jax.vmap` is a stack of processes, which is a batch for `log_prob`, `sample`
    and NumPyro's plates.
    """

    # One field, because NumPyro orders several by hash, which differs between processes.
    pytree_data_fields = ("_model",)

    def __init__(self, model: Model) -> None:
        refuse_stack(model.kernel)
        self._model = model
        super().__init__(batch_shape=(), event_shape=model.event_shape)

    def _with_model(self, model: Model) -> Self:
        process = copy.copy(self)
        process._model, process._batch_shape = model, stack_shape(model)
        return process

    def expand(self, batch_shape: Any) -> Distribution:
        """The process repeated over a batch, as in a plate."""
        # `vmap` stacks the leaves but leaves `batch_shape` alone, so a plate has not seen them.
        process = self._with_model(self._model)
        shape = np.broadcast_shapes(process.batch_shape, tuple(batch_shape))
        return Distribution.expand(process, shape)

    def _each(self, function: Any) -> Array:
        """A function of the model, with one value for each row, in the shape of the data."""
        return map_stack(function, self._model).reshape(stack_shape(self._model) + self.event_shape)

    @property
    def kernel(self) -> Kernel:
        """The covariance function."""
        return self._model.kernel

    @property
    def X(self) -> Grid | Float[Array, "n d"]:
        """The sites."""
        sites = self._model.sites
        return sites.grid or sites.points + sites.origin_parts.sum(axis=-2, keepdims=True)

    @property
    def noise(self) -> Float[Array, "..."] | None:
        """The noise variance: None, one, one per output or one per site."""
        known = self._model.site_noise
        return (
            self._model.noise
            if known is None
            else known.reshape(known.shape[:-2] + self.event_shape)
        )

    @property
    def solver(self) -> Solver:
        """The solver in use."""
        return self._model.solver

    @property
    def complex_valued(self) -> bool:
        """Whether the values are proper complex."""
        return self._model.complex_valued

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        values = constraints.complex if self.complex_valued else constraints.real
        return constraints.independent(values, len(self.event_shape))

    @property
    def mean(self) -> Inexact[Array, "*event"]:
        """The known mean at each site."""
        return self._each(Model.flat_mean)

    @property
    def variance(self) -> Float[Array, "*event"]:
        """The variance of each observation, noise included."""
        return self._each(_variances)

    def log_prob(self, value: Any, intermediates: Any = None) -> Float[Array, "*batch"]:
        """The log-density of data, or of each replicate on leading axes.

        NaN marks a value that was not observed. A trend's coefficients are integrated out under a
        flat prior. The result is `-inf` if a traced parameter is out of range or the covariance
        matrix is not positive definite.
        """
        if stack_shape(self._model):
            return stack_log_prob(self._model, value)
        model, data = observe(self._model, value)
        result = _likelihood(model, data.values, data.gaps, True)
        return result.value.reshape(data.batch_shape)

    def sample(self, key: Any, sample_shape: Any = ()) -> Inexact[Array, "..."]:
        """Realisations with noise, round the known mean. A trend's coefficients count as zero."""
        shape = tuple(np.atleast_1d(sample_shape).astype(int).tolist())
        values = stack_draws(draw, key, self._model, math.prod(shape))
        if not is_traced(values) and np.isnan(values).any():
            raise ValueError(f"Cannot sample: the covariance of {self!r} is not positive definite.")
        return values.reshape(shape + stack_shape(self._model) + self.event_shape)

    def condition(self, y: Any) -> Conditioned:
        """The process given data `y`. It factorises once, for any number of predictions."""
        if stack := stack_shape(self._model):
            raise ValueError(f"This is a stack of {stack} processes; condition it under jax.vmap.")
        return Conditioned(*observe(self._model, y))

    def __repr__(self) -> str:
        parameters = repr(self._model).partition("(")[2][:-1]
        solver = type(self.solver).__name__
        return f"{type(self).__name__}({parameters}, shape={self.event_shape}, solver={solver})"


@promote_batch_shape.register
def _stacked_by_scan(process: Process) -> Process:
    return process._with_model(process._model)


def _variances(model: Model) -> Float[Array, " n"]:
    variances = model.kernel.diag(model.sites.points)
    return variances + model.covariance.noise_by_row.astype(variances.dtype)


class GaussianProcess(Process):
    """A Gaussian field observed at the sites `X`, as a NumPyro distribution.

    Args:
        kernel: The covariance function.
        X: The sites: `(N,)`, `(N, d)` or a `Grid`.
        noise: The variance of independent errors. One number, or one per output, is a parameter;
            one per site is known.
        mean: The known mean: one number, one per output or one per site.
        trend: Terms with unknown coefficients: `"constant"`, `"linear"` or a matrix `(N, p)`.
        solver: By default the fastest exact one: `Toeplitz` on a 1-D `Grid`, else `Dense`.
        complex_valued: Whether the data are proper complex. A complex kernel implies it.

    >>> from jaxcov.kernels import Exponential
    >>> gp = GaussianProcess(Exponential(), [0.0, 1.0], noise=0.1)
    >>> round(float(gp.log_prob([1.0, -1.0])), 6)
    -3.239777
    """

    def __init__(
        self,
        kernel: Kernel,
        X: Any,
        noise: Any = None,
        mean: Any = 0.0,
        trend: Any = None,
        solver: Solver | None = None,
        complex_valued: bool = False,
    ) -> None:
        super().__init__(build_model(Model, kernel, X, noise, mean, trend, solver, complex_valued))
