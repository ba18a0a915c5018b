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
        """What is added to each site's diagonal block: its noise, or 1 if it is absent."""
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
    """Rows of `array`, with indices clipped to its range. Callers mask the clipped rows."""
    return jnp.asarray(array).at[indices].get(mode="clip", wrap_negative_indices=False)


def separate_matrices(function: PairFunction, members: Members) -> Matrices:
    """The matrices of sets whose members have shape `(k, b)`."""
    positions = np.arange(len(members.points))
    later, earlier = np.tril_indices(len(positions))
    one, other = members.at(later), members.at(earlier)
    packed = _masked(function(one.points, other.points), one, other)
    packed = packed.at[_row_start(positions) + positions].add(members.diagonal(packed.shape[2:]))
    square = jnp.moveaxis(take(packed, _packed_index(positions[:, None], positions)), 2, 0)
    return Matrices(_square(square), packed)


def shared_matrices(
    function: PairFunction,
    sites: Members,
    sets: Int[Array, "b k"],
    transposed: Int[Array, "k b"],
    pairs: Int[Array, "2 pairs"],
) -> Matrices:
    """`separate_matrices(function, sites.at(transposed))`, evaluating only the distinct `pairs`.

    `transposed` is `sets` transposed, which makes the gather for the packed form contiguous.
    """
    (later, earlier), numbers = pairs, jnp.arange(len(sites.points), dtype=pairs.dtype)
    one, other = sites.at(later), sites.at(earlier)
    values, size = function(one.points, other.points), _row_start(len(numbers))
    # Leaving pairs out is faster than masking them in the kernel's loop.
    wanted = (later >= earlier) & one.present.any(axis=1) & other.present.any(axis=1)
    triangle = jnp.zeros((size, *values.shape[1:]), values.dtype)
    triangle = triangle.at[jnp.where(wanted, _row_start(later) + earlier, size)].add(
        values if values.ndim == 1 else _masked(values, one, other),
        mode="drop",
        wrap_negative_indices=False,
    )
    triangle = triangle.at[_row_start(numbers) + numbers].add(sites.diagonal(values.shape[1:]))
    rows, columns = np.tril_indices(len(transposed))
    return Matrices(
        _square(take(triangle, _packed_index(sets[:, :, None], sets[:, None]))),
        take(triangle, take(_row_start(transposed), rows) + take(transposed, columns)),
    )


def _masked(values: Array, one: Members, other: Members) -> Array:
    both = one.present[..., None] & other.present[..., None, :]
    return jnp.where(both.reshape(values.shape), values, 0)


def _row_start(row: Any) -> Any:
    """Where a row starts in a packed triangle."""
    return row * (row + 1) >> 1


def _packed_index(one: Array | np.ndarray, other: Array | np.ndarray) -> Array:
    """The index in a packed lower triangle of the entry `(one, other)` or its mirror image."""
    return _row_start(jnp.maximum(one, other)) + jnp.minimum(one, other)


def _square(values: Inexact[Array, "b k k *block"]) -> Inexact[Array, "b ko ko"]:
    """Hermitian matrices, from blocks whose upper triangle copies the lower."""
    lower = np.tri(values.shape[1], dtype=bool)
    if values.ndim == 3:
        return jnp.where(lower, values, values.conj()) if jnp.iscomplexobj(values) else values
    blocks = jnp.where(lower[..., None, None], values, values.conj().mT)
    return blocks.swapaxes(2, 3).reshape(len(values), values.shape[1] * values.shape[3], -1)
