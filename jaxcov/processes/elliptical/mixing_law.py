"""A user's law of the random factor, and the integrals over it that a process needs."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import Distribution, MixtureGeneral, MixtureSameFamily, biject_to

from jaxcov.core.inputs import is_traced
from jaxcov.core.messages import brief
from jaxcov.core.parameters import Parametrised, known, with_dtype
from jaxcov.core.promotion import jit
from jaxcov.numerics.xla.blocked import map_blocks

# Each zoom keeps the stretch of its grid where the integrand matters. Three resolve the peak that
# a million observations make, and the trapezoid rule then converges geometrically.
_ZOOMS, _ZOOM_NODES, _NODES = 3, 192, 513
# The rule is trusted if every other node gives the same to this share, since halving the step
# about squares the error.
_AGREEMENT = 1e-3
# Integrals handled at once: their intermediates stay in cache.
_BLOCK = 64


class MixingLaw(Parametrised):
    """The base class for a mixing law of `EllipticalProcess` whose parameters can be fitted.

    A subclass declares its fields with `kernels.parameter`, and defines `distribution`. The process
    divides the variable by its mean, so a parameter that only scales it has no effect.

    >>> import numpyro.distributions as dist
    >>> from jaxcov.kernels import parameter
    >>> class VarianceGamma(MixingLaw):
    ...     shape: float = parameter(default=2.0)
    ...     def distribution(self):
    ...         return dist.Gamma(self.shape)
    >>> float(VarianceGamma(shape=3.0).distribution().mean)
    3.0
    """

    def distribution(self) -> Distribution:
        """The NumPyro distribution: positive, with a smooth density and a finite mean."""
        raise NotImplementedError(f"{type(self).__name__} must define distribution().")


class KnownLaw(MixingLaw):
    """A distribution whose parameters are not fitted."""

    law: Distribution = known()

    def distribution(self) -> Distribution:
        return self.law

    def __repr__(self) -> str:
        return type(self.law).__name__


def as_mixing_law(mixing: Any) -> MixingLaw:
    """`mixing`, refused unless it describes one positive, continuous variable with a mean."""
    mixing = KnownLaw(mixing) if isinstance(mixing, Distribution) else mixing
    law = mixing.distribution() if isinstance(mixing, MixingLaw) else mixing
    if not (isinstance(mixing, MixingLaw) and isinstance(law, Distribution)):
        raise TypeError(
            "mixing must be a NumPyro distribution such as Gamma(2.0), or a MixingLaw whose "
            f"distribution() gives one; got {brief(law)}."
        )
    name = type(law).__name__
    if law.shape() or law.is_discrete:
        kind = f"has shape {law.shape()}" if law.shape() else "is discrete"
        raise ValueError(
            f"mixing must be the law of one continuous number, but this {name} {kind}."
        )
    if is_traced(mixing):
        return mixing
    with jax.core.eval_context():
        is_positive, mean, is_whole = _diagnose(with_dtype(mixing, jnp.result_type(float)))
    if not is_positive:
        raise ValueError(
            f"mixing must be the law of a positive number, but this {name} has the support "
            f"{law.support}; truncate or transform it."
        )
    if not 0 < float(mean) < np.inf:
        raise ValueError(
            f"mixing must have a finite mean for the field to have a covariance, but that of this "
            f"{name} is {float(mean):g}; choose a lighter tail."
        )
    if not is_whole:
        raise ValueError(
            f"The density of this {name} could not be integrated to 1. It must be normalised, and "
            "smooth inside its declared support. Give a law with several narrow peaks as a "
            "MixtureSameFamily or a MixtureGeneral."
        )
    return mixing


class _Table(NamedTuple):
    """Runs of even nodes in the unconstrained coordinate, and the log of each one's term."""

    nodes: Float[Array, "r n"]
    log_terms: Float[Array, "r n"]
    failure: Float[Array, " r"]
    """What to add to the log of the integral: 0, or inf if it diverges, or NaN if unresolved."""


def log_expectation(law: Distribution, power: Array, y: Any = 0, x: Any = 0) -> Array:
    """`log E[U^-power exp(-y / U - x U)]` for `y >= 0` and `x >= 0`, which broadcast."""
    arrays = jnp.broadcast_arrays(power, *(jnp.asarray(value, power.dtype) for value in (y, x)))

    def integrals(rows: tuple[Array, ...]) -> Array:
        table = _tabulate(law, *rows)
        return jax.nn.logsumexp(table.log_terms, axis=1) + table.failure

    columns = tuple(array.reshape(-1, 1) for array in arrays)
    return map_blocks(integrals, columns, _BLOCK).reshape(arrays[0].shape)


def checked_mean(law: Distribution, dtype: DTypeLike) -> Array:
    """The mean, or NaN for a law that `as_mixing_law` would refuse if it were concrete."""
    mean = _mean_of(law, dtype)
    is_positive, is_whole = _checks(law, mean)
    return jnp.where(is_positive & is_whole & jnp.isfinite(mean), mean, jnp.nan)


def _mean_of(law: Distribution, dtype: DTypeLike) -> Array:
    """The mean that the law states, or else its integral."""
    with contextlib.suppress(NotImplementedError):
        return jnp.asarray(law.mean, dtype)
    return jnp.exp(log_expectation(law, -jnp.ones((), dtype)))


def draw_given(
    key: PRNGKeyArray,
    law: Distribution,
    power: Float[Array, " r"],
    y: Float[Array, " r"],
    draws: int,
) -> Float[Array, "draws r"]:
    """Draws under the weight `U^-power exp(-y / U)`, by inverting a table of their law."""
    table = _tabulate(law, power[:, None], y[:, None], jnp.zeros_like(y[:, None]))
    density = jax.nn.softmax(table.log_terms, axis=1)
    cumulative = jnp.cumulative_sum(density[:, 1:] + density[:, :-1], axis=1, include_initial=True)
    uniform = jax.random.uniform(key, (len(y), draws), y.dtype) * cumulative[:, -1:]
    values = biject_to(law.support)(jax.vmap(jnp.interp)(uniform, cumulative, table.nodes))
    # Where the weight has no finite integral, all of it lies at zero.
    return values.T * jnp.exp(-table.failure)


def _tabulate(law: Distribution, power: Array, y: Array, x: Float[Array, "r 1"]) -> _Table:
    if not isinstance(law, MixtureSameFamily | MixtureGeneral):
        return _round_peak(law.log_prob, law.support, power, y, x)

    # Zooming follows one peak, and can lose a narrow second one. So each component has its own.
    def of_component(index: Array) -> _Table:
        return _round_peak(
            lambda u: law.component_log_probs(u)[..., index], law.support, power, y, x
        )

    nodes, log_terms, failure = jax.vmap(of_component, out_axes=1)(jnp.arange(law.mixture_size))
    # A component that adds nothing, such as one of weight zero, need not be resolved.
    sums = jax.nn.logsumexp(lax.stop_gradient(log_terms), axis=2)
    negligible = sums < sums.max(axis=1, keepdims=True) + math.log(jnp.finfo(y.dtype).eps)
    failure = jnp.where(negligible & jnp.isnan(failure), 0, failure).sum(axis=1)
    return _Table(nodes.reshape(len(y), -1), log_terms.reshape(len(y), -1), failure)


def _round_peak(
    log_density: Callable[[Array], Any], support: Any, power: Array, y: Array, x: Array
) -> _Table:
    dtype, transform = y.dtype, biject_to(support)
    digits = -math.log(jnp.finfo(dtype).eps)

    def log_integrand(v: Array) -> Array:
        u = transform(v)
        prior = log_density(u) + transform.log_abs_det_jacobian(v, u)
        value = (prior - power * jnp.log(u) - y / u - x * u).astype(dtype)
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)

    def spread(ends: Array, count: int) -> Array:
        return ends[:, :1] + (ends[:, 1:] - ends[:, :1]) * np.linspace(0, 1, count, dtype=dtype)

    def zoom(ends: Array, _: None) -> tuple[Array, None]:
        v = spread(ends, _ZOOM_NODES)
        values = lax.stop_gradient(log_integrand(v))
        matters = values >= values.max(axis=1, keepdims=True) - digits
        first, last = matters.argmax(axis=1), _ZOOM_NODES - 1 - matters[:, ::-1].argmax(axis=1)
        indices = jnp.clip(jnp.stack([first - 1, last + 1], axis=1), 0, _ZOOM_NODES - 1)
        return jnp.take_along_axis(v, indices, axis=1), None

    # Within this range neither the variable's square nor its inverse square overflows.
    reach = 0.45 * math.log(jnp.finfo(dtype).max)
    widest = jnp.broadcast_to(jnp.array([-reach, reach], dtype), (len(y), 2))
    nodes = spread(lax.scan(zoom, widest, length=_ZOOMS)[0], _NODES)
    values = log_integrand(nodes)

    shares = jax.nn.softmax(lax.stop_gradient(values), axis=1)
    noise = 8 * jnp.finfo(dtype).eps * jnp.abs(lax.stop_gradient(values).max(axis=1))
    resolved = jnp.abs(2 * shares[:, ::2].sum(axis=1) - 1) < _AGREEMENT + noise
    resolved &= jnp.maximum(shares[:, 0], shares[:, -1]) < math.exp(-0.6 * digits)
    diverges = (y[:, 0] == 0) & (power[:, 0] > 0) & (shares[:, 0] >= shares.max(axis=1) / 2)
    failure = jnp.where(resolved, 0, jnp.where(diverges, jnp.inf, jnp.nan)).astype(dtype)
    step = (nodes[:, -1:] - nodes[:, :1]) / (_NODES - 1)
    return _Table(nodes, values + jnp.log(step), failure)


@jit
def _diagnose(mixing: MixingLaw) -> tuple[Array, Array, Array]:
    """Whether the variable is positive, its mean, and whether its density integrates to 1."""
    law = mixing.distribution()
    mean = _mean_of(law, jnp.result_type(float))
    is_positive, is_whole = _checks(law, mean)
    return is_positive, mean, is_whole


def _checks(law: Distribution, mean: Array) -> tuple[Array, Array]:
    dtype = mean.dtype
    is_positive = biject_to(law.support)(jnp.asarray(-1e3, dtype)) >= 0
    # A slow tail at either end may defeat one of these two checks, and still leave data a density.
    mass, first = log_expectation(law, jnp.array([0, -1], dtype))
    error = jnp.where(jnp.isnan(mass), jnp.abs(first - jnp.log(mean)), jnp.abs(mass))
    return is_positive, error < float(jnp.finfo(dtype).eps) ** 0.35
