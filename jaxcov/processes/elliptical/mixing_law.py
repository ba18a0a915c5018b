"""A user's law of the random factor, and the integrals over it that a process needs."""

import contextlib
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import Distribution, biject_to

from jaxcov.core.inputs import is_traced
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
            f"distribution() gives one; got {law!r:.80}."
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
        is_positive, mean, error = _diagnose(with_dtype(mixing, jnp.result_type(float)))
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
    if not float(error) < float(jnp.finfo(error.dtype).eps) ** 0.35:
        raise ValueError(
            f"The density of this {name} could not be integrated to 1. It must be normalised, and "
            "smooth inside its declared support."
        )
    return mixing


class _Table(NamedTuple):
    """Even nodes in the unconstrained coordinate, and the log of each one's part of the sum."""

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


def mean_of(law: Distribution, dtype: DTypeLike) -> Array:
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
    dtype, transform = y.dtype, biject_to(law.support)
    digits = -math.log(jnp.finfo(dtype).eps)

    def log_integrand(v: Array) -> Array:
        u = transform(v)
        prior = law.log_prob(u) + transform.log_abs_det_jacobian(v, u)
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
    """Whether the variable is positive, its mean, and the error of integrating its density."""
    law, dtype = mixing.distribution(), jnp.result_type(float)
    is_positive = biject_to(law.support)(jnp.asarray(-1e3, dtype)) >= 0
    mean = mean_of(law, dtype)
    # A slow tail at either end may defeat one of these two checks, and still leave data a density.
    mass, first = log_expectation(law, jnp.array([0, -1], dtype))
    return (
        is_positive,
        mean,
        jnp.where(jnp.isnan(mass), jnp.abs(first - jnp.log(mean)), jnp.abs(mass)),
    )
