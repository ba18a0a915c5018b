"""The Fourier transform of a radial function, by quadrature.

In `z = wavenumber * r` the nodes are fixed: evenly spaced in `log z` towards 0, which resolves
cusps and every length scale alike, and evenly spaced in `z` once the Bessel function oscillates.
A smooth window ends the sum. What the window removes is a smooth function times an oscillation,
whose integral is exponentially small, so slowly decaying tails cost nothing extra.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array

from jaxcov.core.inputs import as_count
from jaxcov.core.promotion import custom_jvp, standard_promotion
from jaxcov.numerics.elementwise import as_floats
from jaxcov.numerics.xla.blocked import map_blocks
from jaxcov.special.radial_wave import host_radial_wave, radial_wave, sphere_area

RadialFunction = Callable[[Array], Array]

# For a function analytic within an angle t of the positive axis, the error is exp(-2 pi t / step).
_LOG_STEP = 0.08
# With four nodes to a period, the nearest alias of the oscillation has three times its frequency.
_LINEAR_STEP = 1.5
# The window erfc((z - centre) / width) / 2 leaks exp(-width^2 / 4), and is flat to 1e-19 at 0.
_WINDOW_CENTRE = 90.0
_WINDOW_WIDTH = 14.0
# The limit on content near the Nyquist frequency. The error is about its square, so 1e-8.
_ROUGHNESS_LIMIT = 1e-4
# Function values held at once: enough to amortise a loop, few enough to stay in cache.
_BLOCK = 2**16


class _Range(NamedTuple):
    smallest_node: float  # what lies below is summed as a power law
    smallest_wavenumber: float  # anything smaller counts as zero
    stretch: int  # the power of the radii with which a slow tail is followed


_RANGES = {32: _Range(1e-14, 1e-8, 2), 64: _Range(1e-30, 1e-17, 8)}


@standard_promotion
def radial_fourier_transform(
    function: RadialFunction,
    wavenumber: Any,
    dim: int,
    support: Any = None,
    *,
    refinement: int = 1,
    power_at_zero: Any = None,
) -> Array:
    """The integral over `R^dim` of `function(|h|) exp(-i w.h)`, at `|w| = wavenumber`.

    The error is below 1e-8 of the transform's peak, and typically 1e-13. The result is
    differentiable in the wavenumber, the support and whatever `function` closes over.

    Args:
        function: Acts elementwise on radii, and has its features within a few decades of 1. It
            must be smooth between 0 and the support, and may have a cusp or an integrable pole
            at 0 and a power-law tail. If its integral diverges the result at 0 is infinite.
        wavenumber: Angular wavenumbers. Below 1e-17 (1e-8 in float32) they count as 0.
        dim: The dimension of the space.
        support: A radius beyond which the function is zero.
        refinement: Multiplies the number of nodes, for a function with narrow peaks or many
            oscillations. One that the nodes do not resolve raises `ValueError`, or gives NaN
            when traced.
        power_at_zero: The `p` of `function(r) ~ r^p` at 0. By default it is measured, which costs
            digits if the pole is barely integrable.

    Examples:
        >>> transform = radial_fourier_transform(lambda r: jnp.exp(-r), 2.0, dim=1)
        >>> print(f"{transform:.12f}")
        0.400000000000
    """
    dim, refinement = as_count("dim", dim), as_count("refinement", refinement)
    k, radius = as_floats(wavenumber=wavenumber, support=1.0 if support is None else support)
    if radius.ndim or not (isinstance(radius, jax.core.Tracer) or 0 < float(radius) < math.inf):
        raise ValueError(f"support must be one positive, finite radius or None, got {support}.")
    k = jnp.where(k < 0, -k, k)
    infinite = jnp.isinf(k)
    k = jnp.where(infinite, 1, k)
    edge = None if support is None else radius
    samples = _sample(function, k.dtype, edge, refinement, power_at_zero)
    if edge is None:
        value = _unbounded(function, samples, k, dim, refinement)
    else:
        value = _bounded(function, k, dim, edge, refinement)
    resolved = samples.are_resolved(dim, edge)
    if not isinstance(resolved, jax.core.Tracer) and not resolved:
        raise ValueError(
            "The function is not finite, or too rough for the numerical Fourier transform. Give "
            f"its support if it ends at a finite radius, or a refinement above {refinement}."
        )
    return jnp.where(resolved, jnp.where(infinite, 0, sphere_area(dim) * value), jnp.nan)


def radial_moment(
    function: RadialFunction,
    power: Any,
    dtype: Any,
    support: Any = None,
    refinement: int = 1,
    power_at_zero: Any = None,
) -> Array:
    """The integral of `function(r) r^(power - 1)` over `r > 0`; infinite if it diverges."""
    return _sample(function, dtype, support, refinement, power_at_zero).moment(power)


def with_slow_tail(integrals: Array, function: RadialFunction, dim: int) -> Array:
    """Integrals of `function` over `R^dim`, with those that seemed to diverge taken further out.

    A tail such as `exp(-r^0.03)` is still too heavy at the last node of the usual rule.
    """
    stretch, seems_infinite = (
        _RANGES[jnp.finfo(integrals.dtype).bits].stretch,
        jnp.isposinf(integrals),
    )

    def further() -> Array:
        # In s = r^(1 / stretch) the same rule reaches almost as far as r^2 is finite.
        moment = radial_moment(
            lambda s: function(s**stretch), stretch * dim, integrals.dtype, refinement=stretch
        )
        value = sphere_area(dim) * stretch * moment
        return jnp.where(seems_infinite & jnp.isfinite(value), value, integrals)

    return jax.lax.cond(seems_infinite.any(), further, lambda: integrals)


def is_resolved(
    function: RadialFunction, dim: int, dtype: Any, support: Any = None, refinement: int = 1
) -> Array:
    """Whether `radial_fourier_transform` accepts this function."""
    return _sample(function, dtype, support, refinement).are_resolved(dim, support)


def _unbounded(
    function: RadialFunction, samples: "_Samples", k: Array, dim: int, refinement: int
) -> Array:
    limits = _RANGES[jnp.finfo(k.dtype).bits]
    nodes = _windowed_rule(limits.smallest_node, refinement)[0].astype(k.dtype)

    def transform(k: Array) -> Array:
        # Differentiate the weights, not the radii, whose derivative would cancel at small k.
        fixed = jax.lax.stop_gradient(k)
        radii = nodes / fixed
        weights = _wave_weights(dim, refinement, 0, jnp.square(k / fixed))
        terms = _times_power(function(radii), radii, dim) * weights
        return terms.sum() + _geometric_tail(terms, samples.rate_at_zero(dim))

    zero = k < limits.smallest_wavenumber
    value = _in_blocks(transform, jnp.where(zero, 1, k), len(nodes))
    # This moment only supplies the second derivative at k = 0. If it diverges it must stay finite,
    # because the value multiplies it by zero.
    second = jax.lax.stop_gradient(_times_power(samples.weighted, samples.radii, dim + 2).sum())
    offset = jnp.where(zero, k - jax.lax.stop_gradient(k), 0)
    return jnp.where(zero, samples.moment(dim) - offset * offset * second / (2 * dim), value)


def _bounded(function: RadialFunction, k: Array, dim: int, radius: Array, refinement: int) -> Array:
    """The transform for a finite support, with one window at the origin and one at the edge.

    At small wavenumbers the two are stretched to overlap, and form a partition of unity.
    """
    smallest = math.sqrt(_RANGES[jnp.finfo(k.dtype).bits].smallest_node)
    nodes, weights = (a.astype(k.dtype) for a in _windowed_rule(smallest, refinement))
    span = 2 * _WINDOW_CENTRE * refinement

    def transform(k: Array) -> Array:
        apart = k * radius > span
        unit = jnp.where(apart, 1 / jax.lax.stop_gradient(jnp.where(apart, k, 1)), radius / span)
        steps = nodes * unit
        radii = jnp.stack([steps, _inside(radius - steps, radius)])
        terms = function(radii) * radii ** (dim - 1) * radial_wave(dim, k * radii) * steps * weights
        return terms.sum() + _geometric_tail(terms[0])

    return _in_blocks(transform, k, 2 * len(nodes))


def _inside(radii: Array, support: Array) -> Array:
    """Keep nodes off the edge, where the function may already be zero or have no derivative."""
    return radii * (1 - 2 * jnp.finfo(support.dtype).eps)


@functools.cache
def _windowed_rule(smallest: float, refinement: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes `z`, and weights for the integral of `g(z) window(z) dz / z`."""
    step = _LOG_STEP / refinement
    bend, centre = _LINEAR_STEP / step, _WINDOW_CENTRE * refinement
    v = step * np.arange(int(math.log(smallest / bend) / step), int(2 * centre / bend / step) + 1)
    z = bend * np.logaddexp(0, v)
    v, z = v[z < 2 * centre], z[z < 2 * centre]
    window = scipy.special.erfc((z - centre) / (_WINDOW_WIDTH * math.sqrt(refinement))) / 2
    return z, _LINEAR_STEP * scipy.special.expit(v) / z * window


@functools.partial(custom_jvp, nondiff_argnums=(0, 1, 2))
def _wave_weights(dim: int, refinement: int, order: int, stretch: Array) -> Array:
    """A derivative in `stretch`, at 1, of the weights times `wave_dim(z sqrt(stretch))`."""
    z, weights = _windowed_rule(_RANGES[jnp.finfo(stretch.dtype).bits].smallest_node, refinement)

    def derivative(n: int) -> np.ndarray:
        factor = (-z * z / 2) ** n / math.prod(range(dim, dim + 2 * n, 2))
        return (weights * factor * host_radial_wave(dim + 2 * n, z)).astype(stretch.dtype)

    # The second term is zero. It gives the derivative where JAX drops the custom JVP, in a scan.
    return derivative(order) + (stretch - 1) * derivative(order + 1)


@_wave_weights.defjvp
def _wave_weights_jvp(
    dim: int, refinement: int, order: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    slope = _wave_weights(dim, refinement, order + 1, *primals)
    return _wave_weights(dim, refinement, order, *primals), slope * tangents[0]


class _Samples(NamedTuple):
    """A function on a logarithmic grid, times the weights for an integral over `dr / r`."""

    radii: Array
    weighted: Array
    step: float
    power_at_zero: Any

    def rate_at_zero(self, power: Any) -> Any:
        """The growth of the logarithm of a moment's terms from node to node, if it is known."""
        return None if self.power_at_zero is None else (power + self.power_at_zero) * self.step

    def moment(self, power: Any) -> Array:
        terms = _times_power(self.weighted, self.radii, power)
        if (rate := self.rate_at_zero(power)) is not None:
            return terms.sum() + _geometric_tail(terms, rate) + _geometric_tail(terms[::-1])
        return terms.sum() + jax.vmap(_geometric_tail)(jnp.stack([terms, terms[::-1]])).sum()

    def are_resolved(self, dim: int, support: Any) -> Array:
        """Whether there is little content at the highest frequency that the grid can show."""
        radii, weighted = jax.lax.stop_gradient((self.radii, self.weighted))
        # The taper makes the sum converge whatever the tails, and is broad where the features are.
        middle = 1 if support is None else jnp.minimum(jax.lax.stop_gradient(support), 1)
        exponent = dim * jnp.log(radii / (1 + radii / 30)) - jnp.log(radii / middle) ** 2 / 16
        terms = weighted * jnp.exp(exponent - exponent.max())
        # Just under the Nyquist frequency, so that no phase of a kink escapes notice.
        probe = np.exp(0.95j * np.pi * np.arange(len(radii))).astype(jnp.result_type(radii, 1j))
        return jnp.abs(jnp.sum(terms * probe)) <= _ROUGHNESS_LIMIT * jnp.abs(terms).sum()


def _sample(
    function: RadialFunction, dtype: Any, support: Any, refinement: int, power_at_zero: Any = None
) -> _Samples:
    step = _LOG_STEP / refinement
    count = int(-math.log(_RANGES[jnp.finfo(dtype).bits].smallest_wavenumber) / step)
    v = step * np.arange(-count, count + 1)
    if support is None:
        radii = jnp.asarray(np.exp(v), dtype)
        return _Samples(radii, step * function(radii), step, power_at_zero)
    support = jnp.asarray(support, dtype)
    radii = _inside(support * scipy.special.expit(v).astype(dtype), support)
    return _Samples(
        radii, (step * scipy.special.expit(-v)).astype(dtype) * function(radii), step, power_at_zero
    )


def _times_power(values: Array, radii: Array, power: Any) -> Array:
    """`values * radii^power`, where the power alone could overflow and the values be zero."""
    root = jnp.exp(jnp.minimum(power / 2 * jnp.log(radii), 0.45 * math.log(jnp.finfo(radii).max)))
    return values * root * root


def _geometric_tail(terms: Array, rate: Any = None) -> Array:
    """The sum of the terms before the first, continued as a power law of the radius."""
    gap = 32  # The ratio over a long baseline keeps its digits when it is close to 1.
    eps = jnp.finfo(terms.dtype).eps
    matters = (jnp.abs(terms[0]) > eps * jnp.abs(terms).max()) & (
        jnp.sign(terms[0]) == jnp.sign(terms[gap])
    )
    first, later = jnp.where(matters, terms[0], 1), jnp.where(matters, terms[gap], 2)
    if rate is None:
        rate = (jnp.log(jnp.abs(later)) - jnp.log(jnp.abs(first))) / gap
    converges = rate > 16 * eps
    tail = first / jnp.expm1(jnp.where(converges, rate, 1))
    divergent = jnp.where(first > 0, jnp.inf, -jnp.inf)
    return jnp.where(matters, jnp.where(converges, tail, divergent), 0)


def _in_blocks(transform: RadialFunction, k: Array, nodes: int) -> Array:
    """Map over the wavenumbers, in memory that does not grow with their number times the nodes."""
    return map_blocks(jax.vmap(transform), k.ravel(), max(_BLOCK // nodes, 1)).reshape(k.shape)
