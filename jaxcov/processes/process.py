"""Processes as NumPyro distributions, singly or stacked by `vmap` and `scan`."""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PRNGKeyArray
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.batch_util import promote_batch_shape

from jaxcov.core.grid import Grid
from jaxcov.core.inputs import AnyArray, as_sample_shape, is_traced, working_dtype
from jaxcov.core.moved import renaming
from jaxcov.core.parameters import check_value, named_parameters
from jaxcov.core.promotion import jit, standard_promotion
from jaxcov.core.sites import ProductGrid
from jaxcov.core.state import Stored
from jaxcov.kernels.base import Kernel
from jaxcov.numerics.design import namespace
from jaxcov.numerics.xla.buckets import trimmed
from jaxcov.numerics.xla.compilation import FEW_CALLS, quick_jit
from jaxcov.numerics.xla.placement import on_arguments_mesh
from jaxcov.processes.conditioned import Conditioned
from jaxcov.processes.inputs import build_spec, observe, solver_failure, with_constants
from jaxcov.processes.padding import padded
from jaxcov.processes.protocol import FiniteOrMissing, Repeated, SiteShapedMask
from jaxcov.processes.specification import Likelihood, Specification
from jaxcov.simulate.embedding import NotPositiveError
from jaxcov.simulate.exact import can_embed, exact_draws, white_draws
from jaxcov.simulate.request import Request
from jaxcov.solvers.base import Covariance, Solver

AnyProcess = TypeVar("AnyProcess", bound="Process")

_SET_BY_NUMPYRO = ("_batch_shape", "_event_shape", "_validate_args")


@on_arguments_mesh
@functools.partial(quick_jit, static_argnums=(2, 3))
def _likelihood(spec: Specification, values: Array, gaps: str, restricted: bool) -> Likelihood:
    return spec.likelihood(values, gaps, restricted)


class Process(Distribution, Stored):
    """What the Gaussian and the elliptical processes share.

    One returned from `jax.vmap` is a stack of processes, which is a batch for `log_prob`, `sample`
    and NumPyro's plates.
    """

    # One field, because NumPyro orders several by hash, which differs between processes.
    pytree_data_fields = ("_spec",)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _SET_BY_NUMPYRO}

    def __setstate__(self, state: dict[str, Any]) -> None:
        renaming(_model="_spec")(self, state)
        self._batch_shape, self._event_shape = (), self._spec.event_shape

    def __init__(self, spec: Specification, validate_args: bool | None = None) -> None:
        refuse_stack(spec.kernel)
        self._spec = spec
        # The arguments have been checked already. The flag stays out of the pytree's structure.
        super().__init__(batch_shape=(), event_shape=spec.event_shape, validate_args=False)
        del self._validate_args
        if validate_args:
            self.validate_args(strict=False)

    def validate_args(self, strict: bool = True) -> None:
        """Refuse parameters that are out of range, as after `equinox.tree_at`.

        Traced ones cannot be checked, which is an error if `strict`.
        """
        if is_traced(self):
            if strict:
                raise RuntimeError("Cannot validate arguments inside jitted code.")
            return
        with jax.ensure_compile_time_eval():
            if np.all(map_stack(Specification.is_valid, self._spec)):
                return
        for name, (value, declaration) in named_parameters(self._spec).items():
            check_value(name, value, declaration._replace(ndim=None))
        raise ValueError(
            f"The parameters of {self!r} break a joint condition, or noise is negative."
        )

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the stack, which `vmap` and `scan` make without calling a constructor."""
        return stack_shape(self._spec)

    def expand(self, batch_shape: Any) -> Distribution:
        """The process repeated over a batch, as in a plate."""
        shape = np.broadcast_shapes(self.batch_shape, tuple(batch_shape))
        return self if shape == self.batch_shape else Repeated(self, shape)

    def mask(self, mask: Any) -> Any:
        """The process with whole realisations masked. To leave out sites, put NaN in the data."""
        shape, layouts = np.shape(mask), (self.event_shape, self._spec.sites.shape)
        by_site = any(shape[-len(own) :] == own and math.prod(own) > 1 for own in layouts)
        if by_site and self.batch_shape[-len(shape) :] != shape:
            return SiteShapedMask(self, jnp.asarray(mask))
        return super().mask(mask)

    @standard_promotion
    def _each(self, function: Any) -> Array:
        """A function of the specification, with one value a row, in the shape of the data."""
        values = map_stack(function, self._spec)
        return self._padded(values.reshape(self.batch_shape + self.event_shape))

    def _padded(self, values: Array) -> Array:
        """Values in the shape of the data, with NaN in the rows of padding."""
        if (padding := self._spec.padding) is None:
            return values
        padding = jnp.broadcast_to(
            padding.reshape(self.batch_shape + self.event_shape), values.shape
        )
        return jnp.where(padding > 0, jnp.nan, values)

    @property
    def kernel(self) -> Kernel:
        """The covariance function."""
        return self._spec.kernel

    @property
    def X(self) -> Grid | ProductGrid | Float[Array, "n d"]:
        """The sites. A row of padding repeats the first complete one."""
        return self._spec.sites.as_given

    @property
    def noise(self) -> Float[Array, "..."] | None:
        """The noise variance, without `known_noise`: None, one, one per output or one per site."""
        per_site = self._spec.site_noise
        return self._spec.noise if per_site is None else self._by_site(per_site)

    @property
    def known_noise(self) -> Float[Array, "*event"] | None:
        """The known variance that is added to `noise` at each site, if there is one."""
        known = self._spec.known_noise
        return None if known is None else self._padded(self._by_site(known))

    @property
    def mean_function(self) -> Any:
        """The function that was given as `mean`, at the current parameters; or None."""
        function = self._spec.mean_function
        return None if function is None else function.function

    def _by_site(self, table: AnyArray) -> Any:
        """Values `(#sites, #outputs)` in the shape of the data."""
        shape = *self._spec.sites.points.shape[:-1], self.kernel.outputs or 1
        table = namespace(table).broadcast_to(table, shape)
        return table.reshape(self.batch_shape + self.event_shape)

    @property
    def solver(self) -> Solver:
        """The solver in use."""
        return self._spec.solver

    @property
    def covariance(self) -> Covariance:
        """The covariance of the observations, unevaluated, as `solver.factorise` takes it."""
        spec = _single(self._spec, "take its covariance")
        return spec.cast(working_dtype(spec.sites.points)).covariance

    @property
    def complex_valued(self) -> bool:
        """Whether the values are proper complex."""
        return self._spec.complex_valued

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        return constraints.independent(FiniteOrMissing(self.complex_valued), len(self.event_shape))

    @property
    def mean(self) -> Inexact[Array, "*event"]:
        """The mean at each site, without the trend."""
        return self._each(Specification.flat_mean)

    @property
    def variance(self) -> Float[Array, "*event"]:
        """The variance of each observation, noise included."""
        return self._each(_variances)

    @standard_promotion
    def log_prob(self, value: Any, intermediates: Any = None) -> Float[Array, "*batch"]:
        """The log-density of data, or of each replicate on leading axes.

        NaN marks a value that was not observed. A trend's coefficients are integrated out under a
        flat prior. The result is `-inf` if a traced parameter is out of range or the covariance
        matrix is not positive definite.
        """
        if stack_shape(self._spec):
            return stack_log_prob(self._spec, value)
        spec, data = observe(self._spec, value)
        spec, values, gaps, _ = padded(with_constants(spec.at_own_sites()), data.values, data.gaps)
        result = _likelihood(spec, values, gaps, True).value
        failed = not (spec.solver.exact or is_traced(result)) and np.isneginf(result).any()
        if failed and (reason := solver_failure(spec, values)):
            raise ValueError(reason)
        return trimmed(result, (), data.batch_shape)

    @standard_promotion
    def sample(self, key: Any, sample_shape: Any = ()) -> Inexact[Array, "..."]:
        """Realisations with noise, round the known mean. A trend's coefficients count as zero."""
        return self._draws(key, as_sample_shape(sample_shape), None)

    def _draws(self, key: PRNGKeyArray, shape: tuple[int, ...], trend: Array | None) -> Array:
        values = _stack_draws(key, self._spec.at_own_sites(), math.prod(shape))
        if not is_traced(values) and np.isnan(values).any():
            reason = f"Cannot sample: the covariance of {self!r} is not positive definite."
            raise ValueError(solver_failure(self._spec) or reason)
        values = self._padded(values.reshape(shape + self.batch_shape + self.event_shape))
        return values if trend is None else values + jnp.broadcast_to(trend, values.shape)

    @standard_promotion
    def condition(self, y: Any) -> Conditioned:
        """The process given data `y`. It factorises once, for any number of predictions."""
        return Conditioned(*observe(_single(self._spec, "condition it"), y))

    def __repr__(self) -> str:
        parameters = repr(self._spec).partition("(")[2][:-1]
        if (function := self._spec.mean_function) is not None:
            parameters += f", mean={function!r}"
        solver = type(self.solver).__name__
        return f"{type(self).__name__}({parameters}, shape={self.event_shape}, solver={solver})"


def spec_of(process: Process) -> Specification:
    """The pytree that defines a process."""
    return process._spec


def draws_round(process: Process, key: Any, shape: tuple[int, ...], trend: Array | None) -> Array:
    """`process.sample`, with these values of the trend added to the mean."""
    return process._draws(key, shape, trend)


def with_spec(process: AnyProcess, spec: Specification) -> AnyProcess:
    """A process of the same class that is defined by `spec`."""
    process = copy.copy(process)
    process._spec = spec
    return process


@promote_batch_shape.register
def _stacked_by_scan(process: Process) -> Process:
    return process


def _variances(spec: Specification) -> Float[Array, " n"]:
    variances = spec.kernel.diag(spec.sites.points)
    return variances + spec.covariance.noise_by_row.astype(variances.dtype)


class GaussianProcess(Process):
    """A Gaussian field observed at the sites `X`, as a NumPyro distribution.

    Args:
        kernel: The covariance function.
        X: The sites: `(N,)`, `(N, d)`, a `Grid` or a `ProductGrid`.
        noise: The variance of independent errors. One number, or one per output, is a parameter;
            one per site is known.
        mean: A known mean: one number, one per output or one per site. Or a function of one point
            `(d,)`, which also serves new sites. The arrays and floats of an Equinox module are
            parameters, with names that start with `"mean."`.
        trend: Terms with unknown coefficients: `"constant"`, `"linear"` or a matrix `(N, p)`.
        solver: One of `jaxcov.solvers`, or your own. By default the fastest exact one.
        complex_valued: Whether the data are proper complex. A complex kernel implies it.
        known_noise: Variances that are added to `noise` and never fitted, such as squared error
            bars: one number, one per output or one per site.
        validate_args: As in NumPyro. Concrete arguments are checked whatever its value.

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
        *,
        known_noise: Any = None,
        validate_args: bool | None = None,
    ) -> None:
        arguments = kernel, X, noise, mean, trend, solver, complex_valued, known_noise
        super().__init__(build_spec(Specification, *arguments), validate_args)


def stack_shape(spec: Specification) -> tuple[int, ...]:
    """The leading axes of the specification's leaves: none for a single process."""
    return spec.sites.points.shape[:-2]


def _single(spec: Specification, action: str) -> Specification:
    if stack := stack_shape(spec):
        raise ValueError(f"This is a stack of {stack} processes; {action} under jax.vmap.")
    return spec


def refuse_stack(kernel: Kernel) -> None:
    """Refuse a stack of kernels, whose parameters would broadcast against the points."""
    for name, (value, declaration) in named_parameters(kernel).items():
        if declaration.ndim and np.ndim(value) not in declaration.ndim:
            raise ValueError(
                f"kernel is a stack of kernels: its {name} has shape {np.shape(value)}. Use it "
                "under jax.vmap, or in a plate give sample_parameters the whole process."
            )


def map_stack(function: Callable[..., Array], spec: Specification, *arguments: Array) -> Array:
    """`function` of each process in a stack, and of its part of the arguments."""
    for _ in stack_shape(spec):
        function = jax.vmap(function)
    return function(spec, *arguments)


def stack_log_prob(spec: Specification, y: Any) -> Float[Array, "*batch"]:
    """The log-density of `y`, whose leading axes broadcast against the stack's."""
    stack = stack_shape(spec)
    first = jax.tree.map(lambda leaf: leaf[(0,) * len(stack)], spec)
    # The first member checks all the data, to most of which its padding and trials do not apply.
    if first.padding is not None:
        first = eqx.tree_at(lambda spec: spec.padding, first, None)
    first, data = observe(first, y, checks_values=False)
    if type(first.solver) is not type(spec.solver):  # The default was replaced, for gaps.
        spec = eqx.tree_at(lambda spec: spec.solver, spec, first.solver)
    try:
        batch = np.broadcast_shapes(stack, data.batch_shape)
    except ValueError:
        raise ValueError(
            f"y has leading axes {data.batch_shape}, which do not broadcast against this stack of "
            f"{stack} processes."
        ) from None
    values = data.values.reshape(*data.batch_shape, -1)
    return _log_prob(spec, jnp.broadcast_to(values, batch + values.shape[-1:]), data.gaps)


@jit(static_argnums=2)
def _log_prob(spec: Specification, values: Array, gaps: str) -> Array:
    # Along axes where the process stays the same, the data are replicates of one factorisation.
    batch = values.shape[:-1]
    own = stack_shape(spec)
    padded = (1,) * (len(batch) - len(own)) + own
    varying = [axis for axis, size in enumerate(padded) if size > 1]
    order = varying + [axis for axis in range(len(batch)) if axis not in varying]
    values = values.transpose(*order, -1).reshape(*own, -1, values.shape[-1])
    result = map_stack(lambda one, values: one.likelihood(values, gaps, True).value, spec, values)
    return result.reshape([batch[axis] for axis in order]).transpose(np.argsort(order))


def _stack_draws(key: PRNGKeyArray, spec: Specification, count: int) -> Array:
    """Draws of each process in a stack, with the draws on the first axis."""
    stack = stack_shape(spec)
    if not stack:
        return _draw(key, spec, count)
    keys = jax.random.split(key, math.prod(stack))
    keys = keys.reshape(stack + keys.shape[1:])
    return jnp.moveaxis(map_stack(lambda one, key: _draw(key, one, count), spec, keys), -2, 0)


# Up to the first size a dense draw is quick, and unlike an embedding it suits every kernel. Up to
# the second (512 MB a matrix) it is the fallback when no embedding is positive.
_MOST_ALWAYS_DENSE = 2**11
_MOST_EVER_DENSE = 2**13


def _draw(key: PRNGKeyArray, spec: Specification, draws: int) -> Inexact[Array, "draws n"]:
    """Flattened realisations round the known mean; NaN if a parameter is out of range."""
    field_key, factor_key = jax.random.split(key)
    field = _by_embedding(field_key, spec, draws)
    if field is None:
        solver = spec.solver.for_draws(spec.covariance)
        field = _by_solver(field_key, eqx.tree_at(lambda spec: spec.solver, spec, solver), draws)
    return _scaled_and_shifted(factor_key, spec, field)


def _by_embedding(
    key: PRNGKeyArray, spec: Specification, draws: int
) -> Inexact[Array, "n draws"] | None:
    """Draws by circulant embedding, or None if the solver should make them."""
    grid, wanted = spec.sites.grid, spec.solver_is_default or spec.solver.prefers_embedding
    large = spec.covariance.size > _MOST_ALWAYS_DENSE
    if not (grid and wanted and large and can_embed(spec.kernel, grid)):
        return None
    request = Request.of(spec.kernel, grid, (draws,), spec.complex_valued)
    request = request._replace(dtype=working_dtype(spec.sites.points))
    field_key, noise_key = jax.random.split(key)
    nugget = 0.0 if spec.noise is None else spec.noise
    try:
        field = exact_draws(field_key, spec.kernel, request, nugget)
    except NotPositiveError:
        if spec.covariance.size > _MOST_EVER_DENSE:
            raise
        return None
    if spec.site_noise is not None:
        field += white_draws(noise_key, request, spec.site_noise.reshape(spec.event_shape))
    if spec.known_noise is not None:
        rows = len(spec.sites.points), spec.kernel.outputs or 1
        known = jnp.broadcast_to(spec.known_noise, rows).reshape(spec.event_shape)
        field += white_draws(jax.random.fold_in(noise_key, 1), request, known)
    return field.reshape(draws, spec.covariance.size).T


@functools.partial(quick_jit, static_argnums=2, calls=FEW_CALLS)
def _by_solver(key: PRNGKeyArray, spec: Specification, draws: int) -> Inexact[Array, "n draws"]:
    spec = spec.cast(spec.sites.points.dtype)
    return spec.solver.sample(key, spec.covariance, draws)


@jit
def _scaled_and_shifted(key: PRNGKeyArray, spec: Specification, field: Array) -> Array:
    spec = spec.cast(spec.sites.points.dtype)
    values = spec.flat_mean() + jnp.sqrt(spec.draw_factor(key, field.shape[1:])) * field
    return jnp.where(spec.is_valid(), values, jnp.nan).T
