"""The process of counts, proportions and other data that depend on a latent Gaussian field."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcov.core.messages import brief
from jaxcov.core.promotion import standard_promotion
from jaxcov.kernels.base import Kernel, check_kernel
from jaxcov.likelihoods.base import Likelihood, known_fields, with_fields
from jaxcov.likelihoods.draws import observations
from jaxcov.numerics.xla.compilation import quick_jit
from jaxcov.processes.inputs import build_spec, observe, with_solver
from jaxcov.processes.latent.conditioned import LatentConditioned
from jaxcov.processes.latent.specification import LatentSpecification, by_site
from jaxcov.processes.process import Process, _single, map_stack, stack_shape
from jaxcov.solvers.base import Solver
from jaxcov.solvers.latent.choice import latent_solver


class LatentProcess(Process):
    """Observations that are independent given `eta = mean + trend + field`, as a distribution.

    `log_prob` is Laplace's approximation of the marginal likelihood (Rasmussen & Williams 2006,
    section 3.4), with a trend's coefficients integrated out. It is differentiable through the
    field's mode, and `-inf` if that is not found. Repeated sites share one value of the field, and
    cost no more than the distinct ones.

    Args:
        kernel: The covariance function of the field. It must be real.
        X: The sites: `(N,)`, `(N, d)` or a `Grid`.
        likelihood: One of `jaxcov.likelihoods`, or your own.
        mean: The offset, such as the logarithm of an exposure: one number, one per output or one
            per site. Or a function, as for `GaussianProcess`.
        trend: Terms with unknown coefficients: `"constant"`, `"linear"` or a matrix `(N, p)`.
        solver: `Dense`, `StateSpace` or `Vecchia`. By default the fastest exact one.
        validate_args: As in NumPyro. Concrete arguments are checked whatever its value.

    >>> import jaxcov as jc
    >>> gp = LatentProcess(jc.kernels.Exponential(), [0.0, 1.0], jc.likelihoods.Poisson())
    >>> round(float(gp.log_prob([0, 3])), 4)
    -3.6708
    """

    _spec: LatentSpecification

    def __init__(
        self,
        kernel: Kernel,
        X: Any,
        likelihood: Likelihood,
        mean: Any = 0.0,
        trend: Any = None,
        solver: Solver | None = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        check_kernel(kernel)
        if kernel.complex_valued:
            raise ValueError(f"A latent field must be real, but {kernel!r} is a complex kernel.")
        if not isinstance(likelihood, Likelihood):
            raise TypeError(
                "likelihood must be an instance of a Likelihood, such as "
                f"jaxcov.likelihoods.Poisson(), got {brief(likelihood)}."
            )
        # The solver is chosen afterwards, for the distinct sites.
        arguments = kernel, X, None, mean, trend, Solver(), False
        spec: Any = build_spec(LatentSpecification, *arguments, family=likelihood)
        spec = dataclasses.replace(
            spec,
            family=by_site(likelihood, spec.sites.shape, kernel.outputs),
            solver=latent_solver(solver, spec.covariance),
            solver_is_default=solver is None,
        )
        # A grid of any size can be sampled, so there the size limit is checked with the data.
        is_deferred = solver is None and spec.sites.grid
        super().__init__(spec if is_deferred else with_solver(spec, spec.solver), validate_args)

    @property
    def likelihood(self) -> Likelihood:
        """The distribution of an observation given its linear predictor."""
        tables, stack = known_fields(self._spec.family), self.batch_shape
        shown = {
            name: table.reshape(stack) if table.shape[-2:] == (1, 1) else self._by_site(table)
            for name, table in tables.items()
        }
        return with_fields(self._spec.family, shown)

    @property
    def solver(self) -> Solver:
        """The solver in use, which works on the distinct sites."""
        return self._spec.solver.inner

    @property
    def mean(self) -> Float[Array, "*event"]:
        """The mean of each observation, with a trend's coefficients at zero."""
        return self._each(lambda spec: _prior_moments(spec)[0])

    @property
    def variance(self) -> Float[Array, "*event"]:
        """The variance of each observation, likewise."""
        return self._each(lambda spec: _prior_moments(spec)[1])

    @standard_promotion
    def condition(self, y: Any) -> LatentConditioned:
        """The process given data `y`. It finds the mode once, for any number of predictions."""
        return LatentConditioned(*observe(_single(self._spec, "condition it"), y))  # type: ignore[arg-type]

    def _draws(self, key: PRNGKeyArray, shape: tuple[int, ...], trend: Array | None) -> Array:
        field_key, response_key = jax.random.split(key)
        eta, stack = super()._draws(field_key, shape, trend), stack_shape(self._spec)
        keys = jax.random.split(response_key, math.prod(stack))
        flat = jnp.moveaxis(
            eta.reshape(math.prod(shape), *stack, math.prod(self.event_shape)), 0, -2
        )
        values = map_stack(_observed, self._spec, keys.reshape(stack + keys.shape[1:]), flat)
        return jnp.moveaxis(values, -2, 0).reshape(eta.shape)

    def __repr__(self) -> str:
        parts = f"kernel={self.kernel!r}, likelihood={self.likelihood!r}"
        if (function := self._spec.mean_function) is not None:
            parts += f", mean={function!r}"
        return (
            f"LatentProcess({parts}, shape={self.event_shape}, solver={type(self.solver).__name__})"
        )


@quick_jit
def _observed(spec: Any, key: PRNGKeyArray, eta: Float[Array, "draws n"]) -> Array:
    return observations(key, spec.cast(eta.dtype).flat_family(), eta)


@quick_jit
def _prior_moments(spec: Any) -> tuple[Array, Array]:
    spec = spec.cast(spec.sites.points.dtype)
    return spec.flat_family().moments(
        spec.flat_mean()[:, 0], spec.kernel.diag(spec.sites.points).ravel()
    )
