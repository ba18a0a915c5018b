"""A covariance matrix as a chain of steps in the order of time, each of one row or of a block.

Single rows suit a Markov kernel with few states on a CPU: the model is then the textbook one. With
blocks, the covariance within a block is the kernel's own, and the state carries only that between
blocks. Its variance is then counted in the blocks that it reaches, so the chain starts from zero
and has no disturbance. That needs no stationary state, which a fitted sum of exponentials lacks.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxcov.core.parameters import is_valid, with_dtype
from jaxcov.kernels.base import Kernel, total
from jaxcov.numerics.xla.blocked import STEP_ENTRIES, map_blocks
from jaxcov.numerics.xla.fusion import stored
from jaxcov.numerics.xla.platform import on_cpu
from jaxcov.numerics.xla.predicates import all_in_batch
from jaxcov.solvers.state_space.exponentials import fitting_lags
from jaxcov.solvers.state_space.realisation import Modes, Realisation, Term, expanded, realised
from jaxcov.solvers.state_space.recursions import Chain, Link, Probe, Sensitivity

# Above so many states, the products of matrices in a block are faster than a step for each row.
_MOST_POINTWISE_STATES = 12
# A gradient holds about ten matrices of the states for each row. This keeps them within 3 GB.
_MOST_POINTWISE_ENTRIES = 40_000_000
# The rows of a block: on a CPU about as many as the states, and elsewhere enough to fill a device.
_CPU_BLOCK, _ACCELERATOR_BLOCK = 64, 512
# A block may end up to so many rows early, at the widest gap. That lengthens the shortest lag that
# must be approximated, by three decades for 100,000 random times.
_SLACK = 4
# What is added to noise-free variances in a draw, as a multiple of `eps` times the variance for
# single rows and for blocks, and as a multiple of the error of an approximation.
_POINTWISE_FLOOR, _BLOCK_FLOOR, _ERROR_FLOOR = 16.0, 1024.0, 100.0
# With fitted exponentials, the state's covariance grows as the rows over the noise. Its rounding
# error must stay below the noise, which takes this multiple of `sqrt(rows * eps)`.
_CANCELLING_FLOOR = 0.3


class Layout(NamedTuple):
    """Which row each place of each step holds. An empty place has the number of rows."""

    rows: Int[Array, "k b"]

    def gather(self, values: Array) -> Array:
        """From a value for each row to one for each place, with zeros in the empty ones."""
        return values.at[self.rows].get(mode="fill", fill_value=0)

    def scatter(self, values: Array, count: int) -> Array:
        """The inverse of `gather`, for `count` rows."""
        zeros = jnp.zeros_like(values, shape=(count, *values.shape[2:]))
        return zeros.at[self.rows].add(values, mode="drop")


class Series(NamedTuple):
    """A chain, with what ties it to the matrix."""

    chain: Chain
    layout: Layout
    seen: Bool[Array, "k b"]
    variance: Float[Array, ""]
    """The kernel's."""
    error: Float[Array, ""] | None
    """The largest error of an entry of the matrix; None for a Markov kernel."""

    def likelihood_error(self, sensitivity: Sensitivity) -> Float[Array, ""]:
        """A bound on the typical error of the log-likelihood.

        An error `E` in `K` changes the log-likelihood of data from the model by about the Frobenius
        norm of `K^-1/2 E K^-1/2`, which is at most about `max |E|` times the trace of `inv(K)`.
        Besides the approximation, `E` holds the rounding error of the state's covariance, which
        grows as the noise falls.
        """
        if self.error is None:
            return jnp.zeros_like(self.variance)
        precisions, spread = lax.stop_gradient(sensitivity)
        rounding = jnp.finfo(spread.dtype).eps * spread
        return jnp.sum(jnp.where(self.seen, precisions, 0) * (self.error + rounding)[:, None])

    def unless_inaccurate(self, sensitivity: Sensitivity, tolerance: float) -> Any:
        """1, or NaN if the error exceeds `tolerance` for each observation."""
        if self.error is None:
            return 1.0
        allowed = tolerance * jnp.sum(self.seen, dtype=self.error.dtype)
        return jnp.where(self.likelihood_error(sensitivity) <= allowed, 1.0, math.nan)


def series_of(
    kernel: Kernel,
    times: Float[Array, " n"],
    noise: Float[Array, " #n"],
    observed: Bool[Array, " n"] | None,
    states: int,
    probed: Sequence[int] | None = None,
    is_draw: bool = False,
) -> Series:
    """The series of `kernel(times) + diag(noise)`, with the identity where nothing is `observed`.

    Args:
        states: The number for each term that has to be approximated.
        probed: The positions of the terms whose sum the chain's probe is, if it needs one.
        is_draw: Whether to raise the noise to where the matrix is sure to have a factorisation.
    """
    kernel = with_dtype(kernel, times.dtype)
    terms, count = expanded(kernel), len(times)
    size = sum(term.size(states) for term in terms)
    is_small = size <= _MOST_POINTWISE_STATES and count * size**2 <= _MOST_POINTWISE_ENTRIES
    is_pointwise = is_small and on_cpu() and is_markov(terms)
    # XLA would fold all that follows from constant times, which takes seconds on a long series.
    times, noise, observed = lax.optimization_barrier((times, noise, observed))
    order = time_order(times)
    times, edges = times[order], None
    if is_pointwise:
        layout = Layout(order[:, None])
    else:
        edges, width = _edges(lax.stop_gradient(times))
        places = edges[:-1, None] + jnp.arange(width)[None]
        inside, places = places < edges[1:, None], jnp.minimum(places, edges[1:, None] - 1)
        layout = Layout(jnp.where(inside, order[places], count))
    seen = layout.rows < count if observed is None else layout.gather(observed)
    noise = (
        jnp.broadcast_to(noise, seen.shape[1:])[None] if len(noise) == 1 else layout.gather(noise)
    )
    noise = noise.astype(times.dtype) + jnp.where(is_valid(kernel), 0, math.nan)
    chosen = None if probed is None else [term.position in probed for term in terms]
    eps = float(jnp.finfo(times.dtype).eps)

    def diagonal(floor: Array) -> Array:
        return jnp.where(
            seen, jnp.maximum(noise, lax.stop_gradient(floor)) if is_draw else noise, 1
        )

    if edges is None:
        models = [term.model(times.dtype) for term in terms]
        variance = total(model.covariance[0, 0].real for model in models)
        near = diagonal(_POINTWISE_FLOOR * eps * variance)
        return Series(_by_points(models, times, seen, near, chosen), layout, seen, variance, None)
    lags = fitting_lags(*_lag_range(lax.stop_gradient(times[places])), states)
    parts = realised(terms, lags, states, seen.size * width // 2)
    variance = total(each.weights[:, 0].sum().real for part in parts for each in part.modes)
    error = total(part.error for part in parts) * (len(seen) > 1)
    share = _BLOCK_FLOOR * eps if is_markov(terms) else _CANCELLING_FLOOR * math.sqrt(count * eps)
    near = diagonal(share * variance + _ERROR_FLOOR * error)
    blocks = _Block(times[places], times[jnp.minimum(edges[1:], count - 1)], seen, near)
    chain = _by_blocks(parts, blocks, chosen, kernel.complex_valued)
    return Series(chain, layout, seen, variance, None if is_markov(terms) else error)


def is_markov(terms: Sequence[Term]) -> bool:
    """Whether the series of these terms is exact."""
    return all(term.is_markov for term in terms)


def time_order(times: Float[Array, " n"]) -> Int[Array, " n"]:
    """The order of the times. Sorting takes as long as filtering, so it is skipped if possible."""
    times = lax.stop_gradient(times)
    rows = jnp.zeros_like(times, jnp.int32) + jnp.arange(len(times), dtype=jnp.int32)
    is_sorted = all_in_batch(jnp.all(times[1:] >= times[:-1]))
    return lax.cond(is_sorted, lambda: rows, lambda: lax.sort_key_val(times, rows)[1])


def _by_points(
    models: Sequence[Any], times: Array, seen: Array, near: Array, chosen: list[bool] | None
) -> Chain:
    gaps = jnp.append(times[1:], times[-1]) - times
    transitions, disturbances = zip(*(model.evolve(gaps) for model in models), strict=True)
    start = _block_diagonal([model.covariance for model in models])
    transition, disturbance = _block_diagonal(transitions), _block_diagonal(disturbances)
    dtype, firsts = transition.dtype, [np.eye(1, len(model.covariance)) for model in models]
    loading, basis = np.hstack(firsts), np.eye(len(start))
    if len(models) > 1 and jnp.finfo(dtype).bits < 64:
        # Data determine a sum far better than its terms, whose variances would cancel in float32.
        # So the sum takes the place of the first term in the state.
        basis = np.vstack([loading, basis[1:]])
        transition = _between(basis, transition, np.linalg.inv(basis))
        start, disturbance = (_between(basis, x, basis.T) for x in (start, disturbance))

    def for_each_row(weights: np.ndarray) -> Array:
        weights = weights @ np.linalg.inv(basis)
        return jnp.broadcast_to(weights.astype(dtype), (len(times), *weights.shape))

    probe = None
    if chosen is not None:
        own = np.hstack([first * keep for first, keep in zip(firsts, chosen, strict=True)])
        probe = Probe(for_each_row(own))
    start, near, disturbance = (x.astype(dtype) for x in (start, near[..., None], disturbance))
    loadings = jnp.where(seen[..., None], for_each_row(loading), 0)
    return Chain(start, Link(loadings, transition, near, None, disturbance, probe))


def _between(left: np.ndarray, matrices: Array, right: np.ndarray) -> Array:
    left, right = (x.astype(matrices.dtype) for x in (left, right))
    return jnp.einsum("ij,...jk,kl->...il", left, matrices, right, precision="highest")


class _Block(NamedTuple):
    """What a link is built from. The state of a block is that at its first time."""

    times: Float[Array, "*k b"]
    next_time: Float[Array, "*k"]
    seen: Bool[Array, "*k b"]
    noise: Float[Array, "*k b"]


def _by_blocks(
    parts: Sequence[Realisation], blocks: _Block, chosen: list[bool] | None, is_complex: bool
) -> Chain:
    modes, real = [each for part in parts for each in part.modes], blocks.times.dtype
    dtype = jnp.promote_types(real, jnp.complex64) if is_complex else real

    def within(times: Array) -> tuple[Array, Array | None]:
        lags = stored(jax.vmap(_folded_lags)(times))
        values = [part.covariance(lags) for part in parts]
        return total(values), None if chosen is None else total(itertools.compress(values, chosen))

    def built(inputs: tuple[_Block, Any]) -> Link:
        (times, next_time, seen, noise), (whole, wanted) = inputs
        lags = stored(jnp.concatenate([times - times[0], next_time - times]))
        loadings, crosses, transitions = zip(*(_carried(each, lags) for each in modes), strict=True)
        loading, cross = (jnp.hstack(each).astype(dtype) for each in (loadings, crosses))
        near = jnp.where(seen[:, None] & seen[None], _unfolded(whole), 0) + jnp.diag(noise)
        probe = None
        if chosen is not None:
            sizes = [sum(each.weights.size for each in part.modes) for part in parts]
            own, field = np.repeat(chosen, sizes)[None].astype(dtype), _unfolded(wanted)
            with_data = jnp.where(seen[:, None], field, 0)
            probe = Probe(loading * own, jnp.diagonal(field).real, with_data, cross * own)
        loading, cross = (jnp.where(seen[:, None], each, 0) for each in (loading, cross))
        transition = _block_diagonal(transitions).astype(dtype)
        return Link(loading, transition, near.astype(dtype), cross, None, probe)

    size = sum(each.weights.size for each in modes)
    # The kernels are evaluated for many blocks at a time, which is several times faster.
    values = map_blocks(within, blocks.times, math.ceil(STEP_ENTRIES / blocks.seen.shape[1] ** 2))
    return Chain(jnp.zeros((size, size), dtype), (blocks, values), built)


def _folded_lags(times: Float[Array, " b"]) -> Float[Array, "half b"]:
    """One lag for each pair of times: row `i` is from the time `i` places on, round a circle."""
    size = len(times)
    return times[None] - times[(np.arange(size // 2 + 1)[:, None] + np.arange(size)) % size]


def _unfolded(values: Inexact[Array, "half b"]) -> Inexact[Array, "b b"]:
    """The Hermitian matrix with these values at the `_folded_lags`."""
    half, size = values.shape
    # The diagonal, and the pairs that lie opposite each other on the circle, would count twice.
    shares = np.where(2 * np.arange(half) % size, 1, 0.5).astype(values.real.dtype)
    # Reading padded rows with a stride that is one shorter moves each one place to the right.
    padded = jnp.pad(values.T * shares[None], [(0, 0), (0, 2 * size + 1 - half)])
    left, right = jnp.split(padded.ravel()[:-size].reshape(size, -1), 2, axis=1)
    return (left + right) + (left + right).conj().T


def _carried(modes: Modes, lags: Array) -> tuple[Array, Array, Array]:
    """A link's loading, cross and transition, from the lags since its state and until the next."""
    since, until = jnp.split(modes.transition(lags), 2)
    cross = jnp.sum(until * modes.weights[None, :, None], axis=-1).conj()
    copies, size = len(modes.weights), modes.weights.size
    transition = until[0][:, :, None] * np.eye(copies, dtype=lags.dtype)[:, None, :, None]
    return since[:, :, 0].reshape(-1, size), cross.reshape(-1, size), transition.reshape(size, size)


def _edges(times: Float[Array, " n"]) -> tuple[Int[Array, " k+1"], int]:
    """Where each block of sorted times starts and the last ends, and the most rows in one."""
    count, width = len(times), _CPU_BLOCK if on_cpu() else _ACCELERATOR_BLOCK
    if count <= width:
        return jnp.array([0, count]), count
    earliest = np.arange(width - _SLACK, count - _SLACK, width - _SLACK)
    candidates = jnp.asarray(earliest)[:, None] + jnp.arange(_SLACK + 1)[None]
    widest = jnp.argmax(times[candidates] - times[candidates - 1], axis=1)
    return jnp.pad(earliest + widest, 1, constant_values=(0, count)), width


def _lag_range(times: Float[Array, "k b"]) -> tuple[Array, Array]:
    """Bounds on the positive lags between different blocks of sorted times."""
    extent = jnp.where(times[-1, -1] > times[0, 0], times[-1, -1] - times[0, 0], 1)
    gaps, between = jnp.diff(times), times[1:, 0] - times[:-1, -1]
    within = jnp.min(gaps, axis=1, where=gaps > 0, initial=jnp.inf)
    # If a block ends among tied times, the shortest lag is from them to the time before or after.
    lags = jnp.where(between > 0, between, jnp.minimum(within[1:], within[:-1]))
    return jnp.minimum(jnp.min(lags, initial=jnp.inf), extent), extent


def _block_diagonal(matrices: Sequence[Any]) -> Array:
    """Square matrices, with any leading axes, along a diagonal."""
    ends = np.cumsum([matrix.shape[-1] for matrix in matrices])
    rows = [
        jnp.pad(matrix, [(0, 0)] * (matrix.ndim - 1) + [(end - matrix.shape[-1], ends[-1] - end)])
        for matrix, end in zip(matrices, ends, strict=True)
    ]
    return jnp.concatenate(rows, axis=-2)
