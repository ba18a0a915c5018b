"""What the generators share: checked arguments, white noise, and a search for a size that works."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxcov.core.grid import Grid
from jaxcov.core.inputs import as_sample_shape, working_dtype
from jaxcov.core.messages import brief
from jaxcov.core.parameters import with_dtype
from jaxcov.kernels.base import Kernel, check_kernel

Size = TypeVar("Size")

# Points in the periodic array behind one draw. Padding stops at the first number (256 MB of
# complex128); the second refuses a grid outright.
MOST_PADDED_POINTS = 2**24
_MOST_POINTS = 2**28
# Draws are made in batches of about this many points, so that memory follows the output.
_BATCH_POINTS = 2**22
# With traced parameters every candidate size must be compiled, so only this many are tried.
TRACED_SIZES = 4


class Request(NamedTuple):
    """The static part of a call to a generator."""

    grid: Grid
    sample_shape: tuple[int, ...]
    complex_valued: bool
    outputs: int | None
    dtype: np.dtype

    @classmethod
    def of(cls, kernel: Any, grid: Any, sample_shape: Any, complex_valued: bool) -> "Request":
        """From a user's arguments."""
        check_kernel(kernel)
        if not isinstance(grid, Grid):
            raise TypeError(
                f"grid must be a Grid, got {brief(grid)}; elsewhere use GaussianProcess.sample."
            )
        if grid.ndim > 3:
            raise ValueError(f"grid must have 1 to 3 dimensions, got shape {grid.shape}.")
        check_size(grid.shape)
        kernel.check_points(np.zeros((1, grid.ndim)))
        return cls(
            grid,
            as_sample_shape(sample_shape),
            bool(complex_valued) or kernel.complex_valued,
            kernel.outputs,
            _precision(kernel),
        )

    @property
    def value_dtype(self) -> np.dtype:
        """The dtype of the draws."""
        return np.result_type(self.dtype, np.complex64) if self.complex_valued else self.dtype

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of all the draws."""
        return self.sample_shape + self.grid.shape + ((self.outputs,) if self.outputs else ())

    def cast(self, kernel: Kernel) -> Any:
        """The kernel in the precision of the draws."""
        return with_dtype(kernel, self.dtype)

    def draw(
        self, key: PRNGKeyArray, noise_shape: tuple[int, ...], colour: Callable[[Array], Array]
    ) -> Array:
        """`colour` of independent white noise for each draw."""

        def one(key: PRNGKeyArray) -> Array:
            return colour(jax.random.normal(key, noise_shape, self.value_dtype))

        count, batch = math.prod(self.sample_shape), _BATCH_POINTS // math.prod(noise_shape)
        keys = jax.random.split(key, count)
        if count <= max(batch, 1):
            return jax.vmap(one)(keys).reshape(self.shape)
        return jax.lax.map(one, keys).reshape(self.shape)


def check_size(shape: Sequence[int]) -> None:
    """Refuse an array that would exhaust memory."""
    if math.prod(shape) > _MOST_POINTS:
        raise ValueError(
            f"The simulation needs an array of shape {tuple(shape)}, above the limit of "
            f"{_MOST_POINTS} points; use a smaller grid or less padding."
        )


def first_success(
    attempt: Callable[[Size], tuple[Array, Bool[Array, ""]]], sizes: Sequence[Size]
) -> Array:
    """The draws of the first size whose attempt succeeds, or NaN. Later sizes are not run."""
    values, done = attempt(sizes[0])
    for size in sizes[1:]:
        # A branch saves its intermediates for the gradient even when it is not taken.
        retry = jax.checkpoint(lambda size=size: attempt(size))
        new, works = jax.lax.cond(_in_whole_batch(done), lambda v=values, d=done: (v, d), retry)
        values, done = jnp.where(done, values, new), done | works
    return values * jnp.where(done, 1, jnp.nan).astype(values.dtype)


@jax.custom_batching.custom_vmap
def _in_whole_batch(holds: Array) -> Array:
    """`holds`, or under `vmap` whether it does for all: a batched `cond` runs both branches."""
    return holds


@_in_whole_batch.def_vmap
def _in_whole_batch_rule(size: int, batched: list[bool], holds: Array) -> tuple[Array, bool]:
    return _in_whole_batch(jnp.all(holds)), False


def _precision(kernel: Kernel) -> np.dtype:
    """The best precision enabled, unless a parameter is float32.

    Defaults are stored as float64, so ordinary promotion would never give float32.
    """
    single = any(getattr(leaf, "dtype", None) == np.float32 for leaf in jax.tree.leaves(kernel))
    return working_dtype(np.zeros((), np.float32 if single else float))
