"""Laplace's approximation for one replicate: the mode, its derivatives, and the curvature there.

The linear predictor is `eta = offset + F b + f[rows]`, with the design `F`, the trend's weights `b`
and the field `f`. Each observation's log-density has the slope `g` and the curvature `-w` in its
`eta`, and `W` sums `w` by site. With `f` at its mode, the log-likelihood is about

    sum(log p(y | eta)) - f' inv(K) f / 2 - log det(I + K W) / 2.

To integrate `b` out, it joins `f` in the mode. To maximise over `b`, the last term must count too.
Its gradient in `b`, called the tilt here, is costly and changes slowly. So Newton's steps use a
linear model of it, which they refresh whenever they have nearly converged.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from jaxcov.likelihoods.base import Derivatives, Likelihood, derivatives, slopes
from jaxcov.numerics import linalg
from jaxcov.numerics.linalg import matmul
from jaxcov.numerics.xla.batches import one_after
from jaxcov.numerics.xla.predicates import all_in_batch
from jaxcov.solvers.latent.base import Columns, Field, Prior

# Far from the mode of an exponential term, each step moves `eta` by about 1.
_MOST_STEPS = 100
_MOST_HALVINGS = 40
# The search ends after a step whose squared length, in standard deviations, is below `eps` to this
# power: 4e-10 in float64. Convergence is quadratic, so that step leaves only rounding error.
_TOLERANCE_POWER = 0.6
# The tilt is refreshed once such a squared length is below this.
_NEARLY_CONVERGED = 1e-3
# If the likelihood rises for ever, as where a covariate separates the classes, its slope vanishes
# too. But then each step cuts the curvature by a factor of e, and at a true mode by less than this.
_MOST_CURVATURE_CHANGE = 0.1
# The range of the factor by which Aitken's rule scales a change of the tilt.
_RELAXATION = 0.05, 5.0


class Unknowns(NamedTuple):
    """The field's coordinates and the trend's weights, or a gradient in `f` and `b`."""

    field: Float[Array, "n 1"]
    trend: Float[Array, "p 1"]


class Hessian(NamedTuple):
    """The trend's part of the curvature, once the field has followed each of its weights."""

    coordinates: Float[Array, "n p"]
    absorbed: Field
    """The part of each column of the design that the field takes over."""
    design: Float[Array, "rows p"]
    """The rest."""
    information: Float[Array, "p p"]

    def solve(self, columns: Float[Array, "p k"]) -> Float[Array, "p k"]:
        return linalg.solve(linalg.cholesky(self.information), columns) if columns.size else columns

    def stiffened(self, stiffness: Float[Array, "p p"]) -> "Hessian":
        return self._replace(information=self.information + stiffness)

    def step(self, gradient: Unknowns, field_alone: Float[Array, "n 1"]) -> Unknowns:
        """Newton's step, given the one that the field would take if the trend were held."""
        trend = self.solve(gradient.trend - matmul(self.absorbed.values.T, gradient.field))
        return Unknowns(field_alone - matmul(self.coordinates, trend), trend)


class Mode(NamedTuple):
    """The centre of the approximation, and what the likelihood is there."""

    eta: Float[Array, " rows"]
    field: Field
    trend: Float[Array, "p 1"]
    precisions: Float[Array, " n"]
    hessian: Hessian
    log_likelihood: Float[Array, ""]
    """With the trend held at `trend`. It is NaN if the search failed."""


class _Tilt(NamedTuple):
    value: Float[Array, "p 1"]
    anchor: Float[Array, "p 1"]
    """The trend at which the tilt has that value."""
    stiffness: Float[Array, "p p"]
    change: Float[Array, "p 1"]
    """The last difference between the true tilt and the model's."""
    relaxation: Float[Array, ""]
    is_final: Bool[Array, ""]

    def at(self, trend: Float[Array, "p 1"]) -> Float[Array, "p 1"]:
        return self.value - matmul(self.stiffness, trend - self.anchor)


class _Search(NamedTuple):
    at: Unknowns
    eta: Float[Array, " rows"]
    weights: Float[Array, "n 1"]
    tilt: _Tilt
    preconditioner: Any
    steps: Any
    converged: Any
    failed: Any


class Laplace(NamedTuple):
    """One replicate's model. Where nothing was `observed`, `y` holds any value that is allowed."""

    prior: Prior
    likelihood: Likelihood
    rows: Int[Array, " rows"] | None
    design: Float[Array, "rows p"]
    offset: Float[Array, " rows"]
    y: Float[Array, " rows"]
    observed: Bool[Array, " rows"]

    def mode(self, maximises: Any) -> Mode:
        """The mode, with implicit derivatives of every order.

        If it `maximises`, the trend is that of the highest likelihood, not of the joint mode.
        The tilt then counts as a constant, which the likelihood's first derivatives do not notice.
        """
        held = lax.stop_gradient(self)
        found = held._search(maximises)
        curvature = held.derivatives(found.eta).curvature
        inverse = held.prior.inverse(held.by_site(curvature), found.preconditioner, precise=True)
        hessian = held._hessian(curvature, inverse(held._loads(curvature)))

        def gradient(at: Unknowns) -> Unknowns:
            values, weights = self.prior.field(at.field)
            slope = self.slopes(self.offset + self._shift(values, at.trend))
            return self._gradient(slope, weights, found.tilt.at(found.at.trend))

        def step(gradient: Unknowns) -> Unknowns:
            return hessian.step(gradient, inverse(gradient.field))

        # The last step is differentiable by itself, for where JAX drops the implicit rule.
        at = lax.custom_root(
            gradient,
            found.at,
            lambda gradient, at: jax.tree.map(jnp.add, at, step(gradient(at))),
            lambda linear, right: jax.tree.map(
                jnp.negative, _solved(lambda x: jax.tree.map(jnp.negative, linear(x)), right, step)
            ),
        )
        field = self.prior.field(at.field)
        eta = self.offset + self._shift(field.values, at.trend)
        weights = self.derivatives(eta).curvature
        precisions = self.by_site(weights)

        def times(x: Columns) -> Columns:
            values, pulls = self.prior.field(x)
            return pulls + precisions[:, None] * values

        penalty = jnp.sum(field.values * field.weights) + self.prior.log_determinant(precisions)
        value = jnp.sum(self.log_densities(eta)) - penalty / 2
        # JAX can transpose a linearised function, but not every solver's own loops.
        loads = self._loads(weights) * one_after(penalty)  # Batched solves must not overlap.
        absorbed = _solved(jax.linearize(times, jnp.zeros_like(loads))[1], loads, inverse)
        value = jnp.where(found.converged & jnp.isfinite(value), value, jnp.nan)
        return Mode(eta, field, at.trend, precisions, self._hessian(weights, absorbed), value)

    def log_densities(self, eta: Array) -> Array:
        """That of each observation, and zero in a gap."""
        return self._seen(self.likelihood.log_prob(self.y, self._seen(eta)))

    def slopes(self, eta: Array) -> Array:
        """`g`."""
        return self._seen(slopes(self.likelihood, self.y, self._seen(eta)))

    def derivatives(self, eta: Array) -> Derivatives:
        """`g` and `w`. Where the density is not log-concave, `w` is NaN."""
        slope, curvature = map(self._seen, derivatives(self.likelihood, self.y, self._seen(eta)))
        rounding = float(jnp.finfo(eta.dtype).eps) ** 0.5 * (1 + jnp.abs(slope))
        return Derivatives(
            slope, jnp.where(curvature >= 0, curvature, _or_nan(curvature > -rounding))
        )

    def by_site(self, values: Array) -> Array:
        """The sum over the rows of each of the field's values."""
        if self.rows is None:
            return values
        return jax.ops.segment_sum(values, self.rows, self.prior.size, mode="clip")

    def _seen(self, values: Array) -> Array:
        return jnp.where(self.observed, values, 0)

    def _by_row(self, values: Columns) -> Array:
        return values if self.rows is None else jnp.take(values, self.rows, axis=0, mode="clip")

    def _shift(self, values: Float[Array, "n 1"], trend: Float[Array, "p 1"]) -> Array:
        return (self._by_row(values) + matmul(self.design, trend))[:, 0]

    def _gradient(self, slope: Array, weights: Array, tilt: Any) -> Unknowns:
        column = slope[:, None]
        return Unknowns(self.by_site(column) - weights, matmul(self.design.T, column) + tilt)

    def _loads(self, curvature: Array) -> Float[Array, "n p"]:
        return self.by_site(curvature[:, None] * self.design)

    def _hessian(self, curvature: Array, coordinates: Float[Array, "n p"]) -> Hessian:
        absorbed = self.prior.field(coordinates)
        design = self.design - self._by_row(absorbed.values)
        # This form of the Schur complement is a sum of squares, so nothing cancels in it.
        information = matmul(design.T, curvature[:, None] * design)
        information += matmul(absorbed.values.T, absorbed.weights)
        return Hessian(coordinates, absorbed, design, (information + information.T) / 2)

    def _search(self, maximises: Any) -> _Search:
        dtype = self.y.dtype
        start = self._seen(jnp.asarray(self.likelihood.link(self.y), dtype))
        at = Unknowns(*(jnp.zeros((n, 1), dtype) for n in (self.prior.size, self.design.shape[1])))
        is_tilted = maximises is not False and self.design.size > 0
        is_final = ~jnp.asarray(is_tilted and maximises)
        zero = at.trend
        tilt = _Tilt(zero, zero, zero * zero.T, zero, jnp.ones((), dtype), is_final)
        return lax.while_loop(
            lambda state: ~(state.converged | state.failed) & (state.steps < _MOST_STEPS),
            lambda state: self._advance(state, start, is_tilted),
            _Search(
                at, self.offset, at.field, tilt, self.prior.preconditioner(None), 0, False, False
            ),
        )

    def _advance(self, state: _Search, start: Array, is_tilted: bool) -> _Search:
        # The first step expands each density round its own peak, so it suits data of any size.
        is_first, eps = state.steps == 0, float(jnp.finfo(start.dtype).eps)
        centre = jnp.where(is_first, start, state.eta)
        slope, curvature = self.derivatives(centre)
        slope += curvature * (centre - state.eta)
        gradient, tilt = self._gradient(slope, state.weights, 0.0), state.tilt
        precisions = self.by_site(curvature)
        preconditioner = self.prior.preconditioner(precisions, state.preconditioner)
        inverse = self.prior.inverse(precisions, preconditioner, precise=False)
        solved = inverse(jnp.hstack([gradient.field, self._loads(curvature)]))
        hessian, alone = self._hessian(curvature, solved[:, 1:]), self.prior.field(solved[:, :1])

        def direction(tilt: _Tilt) -> tuple[Unknowns, Field, Array]:
            """The step, the change of the field, and the step's squared length."""
            tilted = gradient._replace(trend=gradient.trend + tilt.at(state.at.trend))
            step = hessian.stiffened(tilt.stiffness).step(tilted, solved[:, :1])
            change = jax.tree.map(lambda x, y: x - matmul(y, step.trend), alone, hessian.absorbed)
            length = jnp.sum(tilted.field * change.values) + jnp.sum(tilted.trend * step.trend)
            return step, change, length

        # No step can be resolved that is shorter than a few roundings of each `eta`.
        floor = eps**_TOLERANCE_POWER + 64 * eps**2 * jnp.sum(curvature * (1 + centre**2))
        if is_tilted:
            length = direction(tilt)[2]
            is_due = ~(tilt.is_final | is_first) & (length < _NEARLY_CONVERGED + floor)
            tolerance = floor + self.prior.tolerances.trend - length

            def refreshed() -> _Tilt:
                new = self._tilt(state, hessian, tolerance)
                return jax.tree.map(lambda x, y: jnp.where(is_due, x, y), new, state.tilt)

            tilt = lax.cond(all_in_batch(~is_due), lambda: state.tilt, refreshed)
        step, change, length = direction(tilt)
        shift = self._shift(change.values, step.trend)
        stiffness = jnp.sum(change.values * change.weights)
        stiffness += jnp.sum(step.trend * matmul(tilt.stiffness, step.trend))

        def rise(share: Array) -> Array:
            """The slope of the objective, a `share` of the way along the step."""
            moved = self.slopes(state.eta + share * shift) - slope
            return length + jnp.sum(moved * shift) - share * stiffness

        share = _step_share(rise, is_first | (length < floor))
        eta = state.eta + share * shift
        before, after = (
            jnp.sum(w * shift**2) for w in (curvature, self.derivatives(eta).curvature)
        )
        is_level = jnp.abs(after - before) <= _MOST_CURVATURE_CHANGE * jnp.abs(before + stiffness)
        is_short = ~is_first & (length < floor + self.prior.tolerances.mode)
        return _Search(
            jax.tree.map(lambda x, dx: x + share * dx, state.at, step),
            eta,
            state.weights + share * change.weights,
            tilt,
            preconditioner,
            state.steps + 1,
            is_short & is_level & tilt.is_final,
            ~jnp.isfinite(length) | (share == 0) | (~is_first & (length < floor) & ~is_level),
        )

    def _tilt(self, state: _Search, hessian: Hessian, tolerance: Array) -> _Tilt:
        """The next model of the tilt, with Aitken's relaxation (Irons & Tuck 1969)."""

        def term(eta: Array) -> Array:
            return -self.prior.log_determinant(self.by_site(self.derivatives(eta).curvature)) / 2

        old, trend, pulls = state.tilt, state.at.trend, jax.grad(term)(state.eta)[:, None]
        # Where events are rare the term is exponential in `eta`, so this is its curvature. Without
        # it the tilt could outweigh the data, and leave Newton's steps no maximum to find.
        stiffness = matmul(hessian.design.T, jnp.abs(pulls) * hessian.design)

        def inner(one: Array, other: Array) -> Array:
            return jnp.sum(one * hessian.solve(other))

        change = matmul(hessian.design.T, pulls) - old.at(trend)
        difference = old.change - change
        secant = old.relaxation * inner(old.change, difference) / inner(difference, difference)
        # A negative secant shows changes that grow, away from a saddle, and the first one is zero.
        relaxation = jnp.where(
            secant > 0, jnp.clip(secant, *_RELAXATION), jnp.where(secant < 0, 2, 1)
        )
        value, is_final = old.at(trend) + relaxation * change, inner(change, change) < tolerance
        return _Tilt(value, trend, stiffness, change, relaxation, is_final)


def _step_share(rise: Callable[[Array], Array], is_trusted: Array) -> Array:
    """The largest of 1, 1/2, 1/4, ... that surely raises a concave function; or else zero.

    The gain is at least the mean of the slopes half way and at the end. Unlike a difference of the
    function's values, that does not drown in rounding error near the maximum.
    """

    def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        share, _, middle = state
        return share / 2, middle, rise(share / 4)

    def is_doubtful(state: tuple[Array, Array, Array]) -> Array:
        share, end, middle = state
        return ~(is_trusted | ((end + middle > 0) & (share <= 1))) & (share > 2.0**-_MOST_HALVINGS)

    # The loop starts two halvings early, so that `rise` is compiled only once.
    four = jnp.full_like(jax.eval_shape(rise, 1.0), 4)
    share = lax.while_loop(is_doubtful, halve, (four, four, four))[0]
    return jnp.where(share > 2.0**-_MOST_HALVINGS, jnp.minimum(share, 1), 0)


def _solved(times: Callable, right: Any, inverse: Callable) -> Any:
    """The `x` with `times(x) = right`, differentiable in both, given a constant `inverse`."""
    # One array, because JAX cannot transpose a solve of which only some parts have a derivative.
    flat, restored = ravel_pytree(right)

    def on_flat(function: Callable) -> Callable:
        return lambda x: ravel_pytree(function(restored(x)))[0]

    def transposed(_: Callable, left: Array) -> Array:
        return jax.vjp(on_flat(inverse), jnp.zeros_like(left))[1](left)[0]

    if flat.size:
        flat = lax.custom_linear_solve(
            on_flat(times), flat, lambda _, x: on_flat(inverse)(x), transposed
        )
    return restored(flat)


def _or_nan(is_zero: Array) -> Array:
    return jnp.where(is_zero, 0.0, jnp.nan)
