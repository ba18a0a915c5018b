"""Piecewise-polynomial tables of a slow, smooth function of one logarithmic variable.

The entries of a Gram matrix share their shape parameters. So the slow function is evaluated at a
few hundred Chebyshev nodes, inside the traced computation, and each entry costs a gather and a
Horner step.

Panels widen geometrically away from `u = 0`: they split each octave of `|u| + 4` evenly, so that
the leading bits of that number are the panel's index, and 30 panels span the logarithms of all
float64 numbers. The function is sampled on these wide panels. A constant matrix then re-expands
each one on narrow panels of low degree, which are cheaper to look up.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PyTree
from numpy.polynomial import chebyshev

from jaxcov.core.promotion import custom_jvp, jit
from jaxcov.numerics.xla.compilation import shared
from jaxcov.numerics.xla.fusion import stored
from jaxcov.numerics.xla.platform import by_platform

# With |u| + 4 the panels beside zero are 2 wide. Correlations are analytic within pi / 2 of the
# real axis of u = log r^2, and there 24 nodes then reach rounding error.
_OFFSET_EXPONENT = 2
_OFFSET = 2.0**_OFFSET_EXPONENT
_WIDE_PER_OCTAVE = 2
_NARROW_BITS = 5
_NARROW_PER_WIDE = 2**_NARROW_BITS // _WIDE_PER_OCTAVE
# By bits of precision: nodes of a wide panel, and coefficients of a narrow one.
_NODES = {32: 14, 64: 24}
_TERMS = {32: 5, 64: 8}

WHOLE_RANGE = (-math.inf, math.inf)
# A `size` at which every table pays, for a function that will be sampled many times over.
MANY = 2**31


class _Layout(NamedTuple):
    """How many wide panels lie on each side of zero, and the precision."""

    below: int
    above: int
    bits: int

    @property
    def limits(self) -> tuple[float, float]:
        return -_edge(self.below), _edge(self.above)


class _Recipe(NamedTuple):
    """All of a table but the values of its parameters. Equal recipes share a compilation."""

    function: Callable[[PyTree, Array], Array]
    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    layout: _Layout
    dtype: np.dtype
    tolerance: float | None


class Table(eqx.Module):
    """A tabulated function of `u`. Beyond its limits it keeps its last value.

    `tangents` holds the table's derivative in each of `parameters`. Differentiating a look-up
    through them costs a gather per entry, where reverse mode through `coefficients` would cost a
    far slower scatter. Inside a scan JAX may drop the rule that fills them; the derivative then
    travels through `fallback`, a copy of the coefficients, instead.
    """

    coefficients: Float[Array, "terms panels"]
    parameters: tuple[Float[Array, ""], ...]
    tangents: tuple[Float[Array, "terms panels"], ...]
    fallback: Float[Array, "terms panels"]
    layout: _Layout = eqx.field(static=True)

    def __call__(self, u: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return _look_up(
            self.layout, self.coefficients, self.parameters, self.tangents, self.fallback, u
        )


def tabulate(
    function: Callable[[PyTree, Array], Array],
    parameters: PyTree,
    dtype: DTypeLike,
    limits: tuple[float, float] = WHOLE_RANGE,
    tolerance: float | None = None,
) -> Table:
    """Tabulate `u -> function(parameters, u)`.

    Args:
        function: Elementwise in a vector `u`. It must not close over traced values. Tables of the
            same function share their compiled code, so avoid making a new lambda for each.
        parameters: A pytree of a few floating-point numbers.
        dtype: The precision of the table.
        limits: The range of `u` to cover, widened to the next of the panel edges 0, 2, 4, 8, 12,
            20, 28, 44, 60, 92, 124, 188, 252, 380, 508, 764 and their negatives.
        tolerance: If given, panels whose estimated absolute error exceeds it hold NaN.
    """
    leaves, structure = jax.tree.flatten(parameters)
    shapes, layout = tuple(map(jnp.shape, leaves)), _layout(dtype, limits)
    recipe = _Recipe(function, structure, shapes, layout, np.dtype(dtype), tolerance)
    arrays = (jnp.asarray(leaf, dtype) for leaf in leaves)
    entries = (entry for array in arrays for entry in (array.ravel() if array.ndim else [array]))
    table, scalars, tangents, fallback = _build(recipe, *entries)
    return Table(table, scalars, tangents, fallback, layout)


def evaluator(
    function: Callable[[PyTree, Array], Array],
    parameters: PyTree,
    size: int,
    dtype: DTypeLike,
    limits: tuple[float, float] = WHOLE_RANGE,
    tolerance: float | None = None,
) -> Callable[[Array], Array]:
    """The cheaper way to get `size` values: a table, or for small inputs the function itself."""
    layout = _layout(dtype, limits)
    if size > _nodes(layout).size:
        return tabulate(function, parameters, dtype, limits, tolerance)
    return lambda u: function(parameters, _clip(u, layout).ravel()).reshape(u.shape)


def _edge(panels: int) -> float:
    octave, part = divmod(panels, _WIDE_PER_OCTAVE)
    return _OFFSET * (2**octave * (1 + part / _WIDE_PER_OCTAVE) - 1)


def _layout(dtype: DTypeLike, limits: tuple[float, float]) -> _Layout:
    info = jnp.finfo(dtype)

    def panels(reach: float) -> int:
        count = 1
        while _edge(count) < min(reach, math.log(info.max)):
            count += 1
        return count

    return _Layout(panels(-limits[0]), panels(limits[1]), info.bits)


@functools.cache
def _nodes(layout: _Layout) -> np.ndarray:
    """One row per wide panel: those above zero, then those below, each running outwards."""
    fraction = (chebyshev.chebpts1(_NODES[layout.bits]) + 1) / 2
    return np.array(
        [
            sign * (_edge(panel) + (_edge(panel + 1) - _edge(panel)) * fraction)
            for sign, count in ((1, layout.above), (-1, layout.below))
            for panel in range(count)
        ]
    )


@functools.cache
def _expansion_matrices(bits: int) -> tuple[np.ndarray, np.ndarray]:
    """From a wide panel's values to its Chebyshev series, and on to narrow power series."""
    nodes, terms = _NODES[bits], _TERMS[bits]
    to_series = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(nodes), nodes - 1))
    local = chebyshev.chebpts1(terms)
    to_powers = np.linalg.inv(np.vander(local / 2, increasing=True))
    positions = (2 * np.arange(_NARROW_PER_WIDE)[:, None] + 1 + local) / _NARROW_PER_WIDE - 1
    samples = chebyshev.chebvander(positions, nodes - 1)
    # Subtracting each narrow panel's mean keeps its rounding error out of the high powers.
    level = samples.mean(axis=1)
    refine = np.einsum("kt,ptn->kpn", to_powers, samples - level[:, None])
    refine[0] += level
    return to_series, refine


def _coefficients(
    values: Float[Array, "wide nodes"], tolerance: float | None
) -> Float[Array, "terms panels"]:
    to_series, refine = (
        jnp.asarray(matrix, values.dtype)
        for matrix in _expansion_matrices(jnp.finfo(values.dtype).bits)
    )
    level = values[:, :1]  # Removed so that a constant is reproduced exactly.
    series = jnp.einsum("nv,wv->wn", to_series, values - level, precision="highest")
    if tolerance is not None:
        error = jnp.abs(series[:, -2:]).max(axis=1, keepdims=True)
        level = jnp.where(error <= tolerance, level, jnp.nan)
    powers = jnp.einsum("kpn,wn->kwp", refine, series, precision="highest")
    is_constant_term = np.arange(len(powers))[:, None, None] == 0
    # Without `stored`, XLA would recompute each coefficient for every look-up.
    return stored((powers + jnp.where(is_constant_term, level, 0)).reshape(len(powers), -1))


@functools.partial(shared, static_argnums=0)
def _table(recipe: _Recipe, *scalars: Array) -> Float[Array, "terms panels"]:
    entries, nodes = iter(scalars), _nodes(recipe.layout)
    leaves = [
        jnp.reshape(jnp.stack([next(entries) for _ in range(math.prod(shape))]), shape)
        if shape
        else next(entries)
        for shape in recipe.shapes
    ]
    parameters = jax.tree.unflatten(recipe.structure, leaves)
    values = recipe.function(parameters, jnp.asarray(nodes.ravel(), recipe.dtype))
    # Without `stored`, XLA would compile the end of the function again for each use.
    values = stored(values.astype(recipe.dtype))
    return _coefficients(values.reshape(nodes.shape), recipe.tolerance)


@functools.partial(shared, static_argnums=(0, 1))
def _table_and_slopes(
    recipe: _Recipe, moving: tuple[int, ...], *scalars: Array
) -> tuple[Array, list[Array]]:
    """The table, and its derivative in each of the `moving` parameters."""

    def of_moving(*values: Array) -> Array:
        replaced = dict(zip(moving, values, strict=True))
        return _table(recipe, *(replaced.get(i, p) for i, p in enumerate(scalars)))

    def along(*direction: Array) -> tuple[Array, Array]:
        return jax.jvp(of_moving, tuple(scalars[i] for i in moving), direction)

    if len(moving) == 1:  # Batching would take as long to trace as the derivative itself.
        table, slope = along(jnp.ones_like(scalars[moving[0]]))
        return table, [slope]
    units = zip(moving, np.eye(len(moving), dtype=recipe.dtype), strict=True)
    directions = (jnp.ones_like(scalars[i]) * unit for i, unit in units)
    table, slopes = jax.vmap(along, out_axes=(None, 0))(*directions)
    return table, [stored(slope) for slope in slopes]


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def _build(recipe: _Recipe, *parameters: Array) -> tuple[Any, ...]:
    # Only the JVP rule of `_look_up` reads the tangent tables, and if it gets a non-zero tangent
    # then `_build_jvp` has run in place of this function. So here they are only placeholders.
    table = _table(recipe, *parameters)
    # They are copies of the table, because vmap must batch them as it does the real ones.
    return table, lax.stop_gradient(parameters), (table,) * len(parameters), table


@functools.partial(_build.defjvp, symbolic_zeros=True)
def _build_jvp(
    recipe: _Recipe, parameters: tuple[Array, ...], steps: tuple[Any, ...]
) -> tuple[Any, Any]:
    moving = tuple(i for i, step in enumerate(steps) if not isinstance(step, SymbolicZero))
    table, slopes = _table_and_slopes(recipe, moving, *parameters)
    tangents = tuple(slopes[moving.index(i)] if i in moving else table for i in range(len(steps)))
    # `_look_up` ignores this step at first order; a derivative of its rule needs it.
    table_step = sum(steps[i] * tangents[i] for i in moving)
    unused = zero_from_primal((tangents, table), symbolic_zeros=True)
    return (table, tuple(parameters), tangents, table), (table_step, tuple(steps), *unused)


def _clip(u: Array, layout: _Layout) -> Array:
    # Just inside the limits, so that the last index is in range.
    low, high = (limit * (1 - 2.0**-16) for limit in layout.limits)
    return jnp.where(u < low, low, jnp.where(u > high, high, u))


def _locate(layout: _Layout, u: Array) -> tuple[Int[Array, "..."], Array]:
    """The narrow panel that holds `u`, and the position in it from -1/2 to 1/2."""
    u = _clip(u, layout)
    v = jnp.where(u < 0, -u, u) + _OFFSET
    index, centre, inverse_width = _panel(lax.stop_gradient(v))
    index = jnp.where(u < 0, index + layout.above * _NARROW_PER_WIDE, index)
    return index, (v - centre) * inverse_width


@jit
def _panel(v: Array) -> tuple[Array, Array, Array]:
    """The index, the centre and the inverse width of the narrow panel at `v = |u| + 4`."""
    # A TPU's compiler refuses float64 bit casts.
    return by_platform(v, cpu=_panel_from_bits, default=_panel_by_rounding)


def _panel_by_rounding(v: Array) -> tuple[Array, Array, Array]:
    # Eight octaves reach the logarithm of the largest float64.
    octaves = np.arange(8, dtype=np.int32).reshape(-1, *[1] * v.ndim)
    octave = jnp.sum(v[None] >= (_OFFSET * 2 ** octaves[1:]).astype(v.dtype), 0, jnp.int32)
    inverse_width = (2**_NARROW_BITS / _OFFSET) / (1 << octave).astype(v.dtype)
    leading = jnp.floor(v * inverse_width)
    index = ((octave - 1) << _NARROW_BITS) + leading.astype(jnp.int32)
    return index, (leading + 0.5) / inverse_width, inverse_width


def _panel_from_bits(v: Array) -> tuple[Array, Array, Array]:
    info = jnp.finfo(v.dtype)
    bias, shift = info.maxexp - 1, info.nmant - _NARROW_BITS
    leading = lax.bitcast_convert_type(v, jnp.dtype(f"int{info.bits}")) >> shift
    index = (leading - ((bias + _OFFSET_EXPONENT) << _NARROW_BITS)).astype(jnp.int32)
    centre = lax.bitcast_convert_type((leading << shift) | (1 << (shift - 1)), v.dtype)
    inverse_width = lax.bitcast_convert_type(
        (2 * bias + _NARROW_BITS - (leading >> _NARROW_BITS)) << info.nmant, v.dtype
    )
    return index, centre, inverse_width


def horner(coefficients: Float[Array, "terms panels"], index: Array, position: Array) -> Array:
    """Evaluate at each `position` the power series in column `index`."""
    # One gather per term fuses into a single loop; gathering whole columns is twice as slow.
    # The operations of `lax` take a third as long to trace as indexing and arithmetic.
    index, rule = index[..., None], lax.GatherDimensionNumbers((), (0,), (0,))
    terms = [lax.gather(row, index, rule, (1,), mode="clip") for row in jnp.unstack(coefficients)]
    return functools.reduce(
        lambda total, term: lax.add(lax.mul(total, position), term), terms[::-1]
    )


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def _look_up(
    layout: _Layout,
    coefficients: Array,
    parameters: tuple[Array, ...],
    tangents: tuple[Array, ...],
    fallback: Array,
    u: Array,
) -> Array:
    return stored(horner(coefficients, *_locate(layout, u)))


@functools.partial(_look_up.defjvp, symbolic_zeros=True)
def _look_up_jvp(layout: _Layout, primals: tuple[Any, ...], steps: tuple[Any, ...]) -> Any:
    coefficients, _, tangents, _, u = primals
    _, parameter_steps, _, fallback_step, u_step = steps
    position, rate, index = jax.jvp(
        lambda u: _locate(layout, u)[::-1], (u,), (jnp.ones_like(u),), has_aux=True
    )
    # Like `stored`, the selections below change no value. They make XLA finish each polynomial in
    # one loop, where it would otherwise store each of the gathers separately.
    value = stored(horner(coefficients, index, position))

    def looked_up(table: Array) -> Array:
        return jnp.where(jnp.isnan(position), position, horner(table, index, position))

    terms = [
        looked_up(tangent) * step
        for tangent, step in zip(tangents, parameter_steps, strict=True)
        if not isinstance(step, SymbolicZero)
    ]
    if not isinstance(u_step, SymbolicZero):
        powers = np.arange(1, len(coefficients), dtype=u.dtype)[:, None]
        terms.append(looked_up(stored(powers * coefficients[1:])) * rate * u_step)
    if not isinstance(fallback_step, SymbolicZero):
        terms.append(horner(fallback_step, index, position))
    return value, functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(value)
