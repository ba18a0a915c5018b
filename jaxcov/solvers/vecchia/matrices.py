"""The covariance matrices of many small sets of sites."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxcov.numerics.tiles import PairFunction

# Gathers vectorise if they take one coordinate at a time, but each one lengthens compilation.
_MOST_SEPARATE_AXES = 4


class Members(NamedTuple):
    """Sites, with the noise of each output and whether it has a value.

    An absent value gets a row of the identity, and so has no effect on the others.
    """

    points: Float[Array, "*shape d"]
    noise: Float[Array, "*#shape #o"]
    present: Bool[Array, "*shape o"]

    def at(self, indices: Array | np.ndarray) -> "Members":
        """Those at `indices` on the first axis."""
        noise = take(self.noise, indices) if len(self.noise) > 1 else self.noise
        if self.points.shape[-1] > _MOST_SEPARATE_AXES:
            points = take(self.points, indices)
        else:
            axes = jnp.moveaxis(self.points, -1, 0)
            points = jnp.stack([take(axis, indices) for axis in axes], axis=-1)
        return Members(points, noise, take(self.present, indices))

    def diagonal(self, block_shape: tuple[int, ...]) -> Float[Array, "..."]:
        """What each adds to the kernel's block for it with itself."""
        values = jnp.where(self.present, self.noise, 1)
        identity = jnp.eye(values.shape[-1], dtype=values.dtype)
        return values[..., None] * identity if block_shape else values[..., 0]


class Matrices(NamedTuple):
    """`b` Hermitian matrices for `k` sites of `o` outputs, in two forms.

    Only the form that is used gets computed.
    """

    square: Inexact[Array, "b ko ko"]
    packed: Inexact[Array, "pairs b *block"]
    """The blocks of the lower triangles, in the order of `np.tril_indices`."""


def take(array: Array, indices: Array | np.ndarray) -> Array:
    """Rows of `array`, with the nearest for an index out of range, which callers mask."""
    return jnp.asarray(array).at[indices].get(mode="clip", wrap_negative_indices=False)


def separate_matrices(function: PairFunction, members: Members) -> Matrices:
    """The matrices of sets whose members have shape `(k, b)`."""
    places = np.arange(len(members.points))
    later, earlier = np.tril_indices(len(places))
    one, other = members.at(later), members.at(earlier)
    packed = _masked(function(one.points, other.points), one, other)
    packed = packed.at[_start(places) + places].add(members.diagonal(packed.shape[2:]))
    square = jnp.moveaxis(take(packed, _slots(places[:, None], places)), 2, 0)
    return Matrices(_square(square), packed)


def shared_matrices(
    function: PairFunction,
    sites: Members,
    sets: Int[Array, "b k"],
    by_place: Int[Array, "k b"],
    pairs: Int[Array, "2 pairs"],
) -> Matrices:
    """`separate_matrices(function, sites.at(by_place))`, evaluating only the distinct `pairs`.

    `by_place` is `sets` transposed. Each form needs its own to be contiguous.
    """
    (later, earlier), numbers = pairs, jnp.arange(len(sites.points), dtype=pairs.dtype)
    one, other = sites.at(later), sites.at(earlier)
    values, size = function(one.points, other.points), _start(len(numbers))
    # Leaving pairs out is faster than masking them in the kernel's loop.
    wanted = (later >= earlier) & one.present.any(axis=1) & other.present.any(axis=1)
    store = jnp.zeros((size, *values.shape[1:]), values.dtype)
    store = store.at[jnp.where(wanted, _start(later) + earlier, size)].add(
        values if values.ndim == 1 else _masked(values, one, other),
        mode="drop",
        wrap_negative_indices=False,
    )
    store = store.at[_start(numbers) + numbers].add(sites.diagonal(values.shape[1:]))
    rows, columns = np.tril_indices(len(by_place))
    return Matrices(
        _square(take(store, _slots(sets[:, :, None], sets[:, None]))),
        take(store, take(_start(by_place), rows) + take(by_place, columns)),
    )


def adjoint(matrix: Array) -> Array:
    """The conjugate transpose of each matrix."""
    return jnp.swapaxes(matrix, -1, -2).conj()


def _masked(values: Array, one: Members, other: Members) -> Array:
    both = one.present[..., None] & other.present[..., None, :]
    return jnp.where(both.reshape(values.shape), values, 0)


def _start(row: Any) -> Any:
    """Where a row starts in a packed triangle."""
    return row * (row + 1) >> 1


def _slots(one: Array | np.ndarray, other: Array | np.ndarray) -> Array:
    return _start(jnp.maximum(one, other)) + jnp.minimum(one, other)


def _square(values: Inexact[Array, "b k k *block"]) -> Inexact[Array, "b ko ko"]:
    """Hermitian matrices, from blocks whose upper triangle copies the lower."""
    lower = np.tri(values.shape[1], dtype=bool)
    if values.ndim == 3:
        return jnp.where(lower, values, values.conj()) if jnp.iscomplexobj(values) else values
    blocks = jnp.where(lower[..., None, None], values, adjoint(values))
    return blocks.swapaxes(2, 3).reshape(len(values), values.shape[1] * values.shape[3], -1)
