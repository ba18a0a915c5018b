"""A concrete kernel's values as NumPy arrays, for the searches and checks that run on the host.

They all share one small program of a fixed shape.
"""

import math

import jax
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxcov.core.inputs import is_traced
from jaxcov.core.parameters import with_dtype
from jaxcov.kernels.base import Kernel
from jaxcov.numerics.table import MANY
from jaxcov.numerics.xla.compilation import quick_jit

# The pairs of one call: enough to repay building a table, and few enough to stay in cache.
PAIRS = 2**16


def axes_of(points: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "d n"]:
    """Points as an `Evaluator` takes them: axis by axis, in the best precision that JAX allows."""
    return np.ascontiguousarray(np.transpose(points), jax.dtypes.canonicalize_dtype(float))


class Evaluator:
    """A kernel as a function of broadcastable arrays of points `(d, ...)`, even inside `jit`."""

    def __init__(self, kernel: Kernel, axes: Float[np.ndarray, "d n"]) -> None:
        self.shape, self.dtype = (2, len(axes), PAIRS), axes.dtype
        with jax.core.eval_context():
            kernel = jax.tree.map(np.asarray, kernel)
            self._function = _at_pairs.of_last(kernel, np.empty(self.shape, self.dtype))

    def __call__(self, left: np.ndarray, right: np.ndarray) -> Inexact[np.ndarray, "..."]:
        return self.at(self.packed(left, right))

    def packed(self, left: np.ndarray, right: np.ndarray) -> tuple[list[np.ndarray], tuple]:
        """The arguments of the calls for these pairs, which other kernels can share."""
        shape = np.broadcast_shapes(left.shape, right.shape)
        calls, each = [], math.prod(shape[2:])
        if each > PAIRS:
            flat = (np.broadcast_to(x, shape).reshape(shape[0], -1) for x in (left, right))
            return self.packed(*flat)[0], shape[1:]
        for start in range(0, shape[1], PAIRS // each):
            calls.append(pairs := np.empty(self.shape, self.dtype))
            for side, points in zip(pairs, (left, right), strict=True):
                part = np.broadcast_to(points, shape)[:, start : start + PAIRS // each]
                used = part[0].size
                for axis, values in zip(side, part, strict=True):
                    axis[:used].reshape(values.shape)[:], axis[used:] = values, values.flat[0]
        return calls, shape[1:]

    def at(self, packed: tuple[list[np.ndarray], tuple]) -> Inexact[np.ndarray, "..."]:
        """The values at `packed` pairs, in double precision."""
        (calls, shape), each = packed, math.prod(packed[1][1:])
        with jax.core.eval_context(), jax.debug_nans(False):
            results = [self._function(pairs) for pairs in calls]
        used = PAIRS if each > PAIRS else PAIRS // each * each
        dtype = np.promote_types(results[0].dtype, float)
        values = np.concatenate([np.asarray(result)[:used] for result in results], dtype=dtype)
        return values[: math.prod(shape)].reshape(*shape, *values.shape[1:])


def can_evaluate(kernel: Kernel, dim: int) -> bool:
    """Whether a kernel with concrete parameters has no function that closes over a tracer."""
    return not is_traced(jax.make_jaxpr(_values)(kernel, axes_of(np.zeros((1, dim)))[None]).consts)


def _values(kernel: Kernel, pairs: Float[Array, "2 d pairs"]) -> Array:
    return with_dtype(kernel, pairs.dtype).pairwise(MANY, pairs.dtype)(pairs[0].T, pairs[-1].T)


_at_pairs = quick_jit(_values)
