"""The Kalman filter and its adjoint, for steps that each observe one row or a block of rows.

Step `k` observes `y = U x + e` and moves the state to `T x + w`. The noises `e` and `w` may be
correlated with each other, but not with those of other steps. The filter is then a Cholesky
factorisation of the covariance of all `y`, and the adjoint solves with that factor's transpose.
See Durbin & Koopman (2012), Time Series Analysis by State Space Methods, sections 4.3 to 4.5,
whose `r` and `N` are the `score` and the `information` here.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, PyTree

from jaxcov.core.promotion import custom_jvp
from jaxcov.numerics import linalg
from jaxcov.numerics.xla.blocked import recomputed
from jaxcov.numerics.xla.fusion import stored
from jaxcov.numerics.xla.loops import small_matmul as matmul
from jaxcov.numerics.xla.loops import small_scan
from jaxcov.numerics.xla.placement import varying_like
from jaxcov.solvers.types import Terms


class Probe(NamedTuple):
    """A field to predict at the rows of a step: `U x + e`, with a `U` and an `e` of its own."""

    loading: Inexact[Array, "b d"]
    variance: Float[Array, " b"] | None = None
    near: Inexact[Array, "b b"] | None = None
    """The covariance of the observations' `e` with this one."""
    cross: Inexact[Array, "b d"] | None = None


class Link(NamedTuple):
    """One step of the model. A covariance that is None is zero."""

    loading: Inexact[Array, "b d"]
    transition: Inexact[Array, "d d"]
    near: Inexact[Array, "b b"]
    """The covariance of `e`."""
    cross: Inexact[Array, "b d"] | None = None
    """The covariance of `e` with `w`."""
    disturbance: Inexact[Array, "d d"] | None = None
    """The covariance of `w`."""
    probe: Probe | None = None


class Chain(NamedTuple):
    """A model: the first state's covariance, and its stacked links or what each is `built` from."""

    start: Inexact[Array, "d d"]
    links: PyTree
    built: Callable[[PyTree], Link] | None = None


class Step(NamedTuple):
    """One step of the factorisation, or a stack of all of them."""

    whitener: Inexact[Array, "*k b b"]
    """The inverse Cholesky factor of the innovations' covariance."""
    loading: Inexact[Array, "*k b d"]
    gain: Inexact[Array, "*k b d"]
    """The covariance of the whitened innovations with the next state."""
    transition: Inexact[Array, "*k d d"]

    @property
    def closed_loop(self) -> Inexact[Array, "d d"]:
        """What becomes of an error in the state's mean."""
        whitened = matmul(self.whitener, self.loading)
        return self.transition - matmul(_adjoint(self.gain), whitened)

    def advance(self, mean: Array, whitened: Array) -> Array:
        """The mean of the next state."""
        return matmul(self.transition, mean) + matmul(_adjoint(self.gain), whitened)

    def whitened(self, mean: Array, values: Array) -> Array:
        """The whitened innovations."""
        return matmul(self.whitener, values - matmul(self.loading, mean))


class Sensitivity(NamedTuple):
    """What decides how far an error in the covariances spoils a step."""

    precisions: Float[Array, "*k b"]
    """That of each row, given the others of its step and all earlier ones."""
    spread: Float[Array, "*k"]
    """The size of the trace of the state's covariance."""


class Filtered(NamedTuple):
    """What the filter knows at one step. The state's moments are those given the earlier steps."""

    step: Step
    covariance: Inexact[Array, "d d"]
    mean: Inexact[Array, "d c"]
    whitened: Inexact[Array, "b c"]
    probe: Probe | None

    @property
    def sensitivity(self) -> Sensitivity:
        """The step's `Sensitivity`."""
        whitener, covariance = lax.stop_gradient((self.step.whitener, self.covariance))
        return Sensitivity(_row_products(whitener.T, whitener.T), abs(jnp.trace(covariance)))


class Smoothed(NamedTuple):
    """The slope and curvature of the later steps' log-likelihood in the mean of a state."""

    score: Inexact[Array, "d c"]
    information: Inexact[Array, "d d"] | None


def forward(
    chain: Chain, values: Inexact[Array, "k b c"], keep: Callable[[Filtered], PyTree]
) -> PyTree:
    """Filter each column of `values`, and stack what `keep` takes from each step."""

    def visit(carry: tuple[Array, Array], inputs: tuple[PyTree, Array]) -> tuple[Any, PyTree]:
        (covariance, mean), (own, values) = carry, inputs
        link = own if chain.built is None else chain.built(own)
        step, following = _update(link, covariance)
        whitened = step.whitened(mean, values)
        kept = keep(Filtered(step, covariance, mean, whitened, link.probe))
        return (following, step.advance(mean, whitened)), kept

    mean = _zero_mean(chain.start, values)
    carry, inputs = (varying_like(chain.start, mean), mean), (chain.links, values)
    if chain.built is None:
        return small_scan(visit, carry, inputs)[1]
    return lax.scan(recomputed(visit), carry, inputs)[1]


def backward(
    steps: Step,
    whitened: Inexact[Array, "k b c"],
    keep: Callable[..., PyTree],
    extra: PyTree = None,
    with_information: bool = True,
) -> tuple[Smoothed, PyTree]:
    """Run the adjoint from the last step to the first, and stack what `keep` makes of each.

    `keep` gets the step, its rows of `inv(K) @ values`, the `Smoothed` of its own state and of
    the next, and its part of `extra`. The first result is the `Smoothed` of the first state.
    """

    def visit(later: Smoothed, inputs: tuple[Step, Array, PyTree]) -> tuple[Smoothed, PyTree]:
        step, whitened, own = inputs
        weights = matmul(_adjoint(step.whitener), whitened - matmul(step.gain, later.score))
        score = matmul(_adjoint(step.transition), later.score)
        information = later.information
        if information is not None:
            seen, loop = matmul(step.whitener, step.loading), step.closed_loop
            information = matmul(_adjoint(seen), seen) + _sandwich(_adjoint(loop), information)
        here = Smoothed(score + matmul(_adjoint(step.loading), weights), information)
        return here, keep(step, weights, here, later, own)

    flat = jnp.zeros_like(steps.gain, shape=steps.transition.shape[1:])
    last = Smoothed(_zero_mean(flat, whitened), flat if with_information else None)
    return _scan(visit, last, (steps, whitened, extra), reverse=True)


def whiten(steps: Step, values: Inexact[Array, "k b c"]) -> Inexact[Array, "k b c"]:
    """The inverse of the Cholesky factor of `K`, times `values`."""

    def visit(mean: Array, inputs: tuple[Step, Array]) -> tuple[Array, Array]:
        whitened = inputs[0].whitened(mean, inputs[1])
        return inputs[0].advance(mean, whitened), whitened

    return _scan(visit, _zero_mean(steps.gain[0], values), (steps, values))[1]


def colour(steps: Step, white: Inexact[Array, "k b c"]) -> Inexact[Array, "k b c"]:
    """The Cholesky factor of `K`, times `white`."""

    def visit(mean: Array, inputs: tuple[Step, Array]) -> tuple[Array, Array]:
        step, white = inputs
        innovations = white / step.whitener if len(white) == 1 else linalg.whiten(step[0], white)
        return step.advance(mean, white), matmul(step.loading, mean) + innovations

    return _scan(visit, _zero_mean(steps.gain[0], white), (steps, white))[1]


def solve(steps: Step, values: Inexact[Array, "k b c"]) -> Inexact[Array, "k b c"]:
    """`inv(K) @ values`."""
    whitened = whiten(steps, values)
    return backward(steps, whitened, lambda _, weights, *__: weights, with_information=False)[1]


def inverse_diagonal(steps: Step) -> Float[Array, "k b"]:
    """The diagonal of `inv(K)`."""
    return backward(steps, steps.gain[..., :0], lambda *own: _inverse_diagonal(own[0], own[3]))[1]


def smooth(chain: Chain, values: Inexact[Array, "k b c"]) -> tuple[Array, Array, Sensitivity]:
    """The mean `(k, b, c)` and the variance of the chain's probe, given all steps."""

    def given_the_past(found: Filtered) -> tuple[Any, ...]:
        step, covariance, mean, whitened, probe = found
        assert probe is not None
        spread = matmul(probe.loading, covariance)
        seen = matmul(step.whitener, _plus(matmul(step.loading, _adjoint(spread)), probe.near))
        ahead = _plus(matmul(spread, _adjoint(step.transition)), probe.cross)
        variance = _plus(_row_products(spread, probe.loading), probe.variance)
        own = (
            matmul(probe.loading, mean) + matmul(_adjoint(seen), whitened),
            variance - _row_products(seen.T, seen.T),
            ahead - matmul(_adjoint(seen), step.gain),
        )
        return step, whitened, own, found.sensitivity

    def given_all(_: Step, __: Array, ___: Smoothed, later: Any, own: Any) -> tuple[Array, Array]:
        mean, variance, ahead = own
        explained = _row_products(matmul(ahead, later.information), ahead)
        return mean + matmul(ahead, later.score), variance - explained

    steps, whitened, past, sensitivity = forward(chain, values, given_the_past)
    return *backward(steps, whitened, given_all, past)[1], sensitivity


def log_determinant(pivots: Inexact[Array, "..."]) -> Float[Array, ""]:
    """`log det K`, from the diagonals of the whiteners."""
    return -2 * jnp.sum(jnp.log(pivots.real))


def terms_of(pivots: Array, whitened: Inexact[Array, "k b c"], p: int) -> Terms:
    """The terms of the likelihood. The caller fills in their `count`."""
    rows, determinant = whitened.reshape(-1, whitened.shape[-1]), log_determinant(pivots)
    return Terms.of(jnp.zeros_like(determinant), determinant, rows, rows, p)


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def pointwise_terms(p: int, start: Array, links: Link, values: Inexact[Array, "k 1 c"]) -> Terms:
    """`terms_of` a chain of single rows with constant loadings, with an analytic derivative."""
    found = forward(Chain(start, links), values, lambda own: (own.step.whitener, own.whitened))
    return terms_of(found[0], found[1], p)


@pointwise_terms.defjvp
def _pointwise_jvp(p: int, primals: tuple[Any, ...], changes: tuple[Any, ...]) -> tuple[Terms, Any]:
    # The derivative is a sum over the steps, each weighted by the adjoint that follows it (Koopman
    # & Shephard 1992). It takes two loops without derivatives, which `small_scan` can speed up.
    (start, links, values), (start_change, change, values_change) = primals, changes
    found = forward(Chain(start, links), values, lambda own: own)

    def slopes(step: Step, weights: Array, here: Smoothed, later: Any, own: Any) -> tuple[Any, ...]:
        covariance, mean = own
        by_transition = matmul(later.information, matmul(step.closed_loop, covariance))
        state = mean + matmul(covariance, here.score)
        return weights, state, later, _inverse_diagonal(step, later), by_transition

    first, kept = backward(found.step, found.whitened, slopes, (found.covariance, found.mean))
    weights, states, later, diagonal, by_transition = kept
    trace = jnp.sum(diagonal * change.near[:, 0].real) + _inner(first.information, start_change)
    trace += _inner(later.information, change.disturbance)
    trace += 2 * _inner(by_transition, change.transition)
    # As for the dense solver, d(B' inv(K) B) = A' S + S' A, here in three parts.
    moved = _each(change.transition, states) + _each(change.disturbance, later.score) / 2
    parts = [
        (weights, values_change - change.near * weights / 2),
        (later.score, -moved),
        (first.score, -matmul(start_change, first.score) / 2),
    ]
    zero, width = jnp.zeros_like(trace), values.shape[-1]
    flat = [(left.reshape(-1, width), right.reshape(-1, width)) for left, right in parts]
    halves = [Terms.of(zero, zero, a, b, p) for pair in flat for a, b in (pair, pair[::-1])]
    total = jax.tree.map(lambda *each: functools.reduce(jnp.add, each), *halves)
    return terms_of(found.step.whitener, found.whitened, p), total._replace(log_determinant=trace)


def _update(link: Link, covariance: Array) -> tuple[Step, Array]:
    """The step, and the covariance of the next state."""
    spread = matmul(link.loading, covariance)
    innovation = link.near + matmul(spread, _adjoint(link.loading))
    if len(innovation) == 1:
        whitener = (1 / jnp.sqrt(innovation.real)).astype(innovation.dtype)
    else:
        whitener = _inverse_factor(innovation)
    gain = matmul(whitener, _plus(matmul(spread, _adjoint(link.transition)), link.cross))
    step = Step(whitener, link.loading, gain, link.transition)
    if link.disturbance is None:
        return step, _sandwich(link.transition, covariance) - matmul(stored(_adjoint(gain)), gain)
    # Joseph's form adds positive terms only, so it keeps its digits when the noise is small.
    through_gain = _sandwich(matmul(_adjoint(gain), whitener), link.near)
    return step, _sandwich(step.closed_loop, covariance) + through_gain + link.disturbance


@custom_jvp
def _inverse_factor(matrix: Inexact[Array, "b b"]) -> Inexact[Array, "b b"]:
    return linalg.whiten(linalg.cholesky(matrix), jnp.eye(len(matrix), dtype=matrix.dtype))


@_inverse_factor.defjvp
def _inverse_factor_jvp(primals: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    # Products of small matrices are several times faster than triangular solves.
    inverse = _inverse_factor(*primals)
    lower = (np.tri(len(inverse)) - np.eye(len(inverse)) / 2).astype(inverse.dtype)
    return inverse, -matmul(lower * _sandwich(inverse, changes[0]), inverse)


def _inverse_diagonal(step: Step, later: Any) -> Float[Array, " b"]:
    columns = _adjoint(step.whitener)
    ahead = matmul(columns, step.gain)
    return _row_products(columns, columns) + _row_products(matmul(ahead, later.information), ahead)


def _scan(visit: Callable, carry: PyTree, inputs: tuple[Any, ...], reverse: bool = False) -> Any:
    is_pointwise = inputs[0].whitener.shape[-1] == 1
    return (small_scan if is_pointwise else lax.scan)(visit, carry, inputs, reverse=reverse)


def _zero_mean(matrix: Inexact[Array, "_ d"], values: Inexact[Array, "k b c"]) -> Array:
    zero = jnp.zeros((matrix.shape[-1], values.shape[-1]), jnp.result_type(matrix, values))
    return varying_like(varying_like(zero, matrix), values)


def _adjoint(matrix: Array) -> Array:
    return matrix.conj().T


def _sandwich(outer: Array, inner: Array) -> Array:
    return matmul(matmul(outer, inner), _adjoint(outer))


def _plus(value: Array, other: Array | None) -> Array:
    return value if other is None else value + other


def _row_products(left: Array, right: Array) -> Float[Array, " b"]:
    return jnp.sum((left * right.conj()).real, axis=1)


def _inner(left: Any, right: Array) -> Float[Array, ""]:
    return jnp.sum((left.conj() * right).real)


def _each(matrices: Inexact[Array, "k d d"], columns: Inexact[Array, "k d c"]) -> Array:
    """Each step's product. For such small matrices a sum is faster than a batch of products."""
    return jnp.sum(matrices[..., None] * columns[:, None], axis=2)
