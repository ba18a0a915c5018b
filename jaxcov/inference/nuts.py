"""Chains of NumPyro's No-U-Turn sampler, started from a mode.

A short block of transitions is compiled, with the data and the priors as arguments, and driven from
Python. So all chains and later runs of the same shapes share one compilation, and Ctrl-C works.
"""

import functools
import itertools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PRNGKeyArray
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.hmc_util import dual_averaging
from numpyro.infer.util import ParamInfo

from jaxcov.inference.lbfgs import Point
from jaxcov.inference.target import Mode, Target
from jaxcov.numerics.xla.compilation import quick_jit

# The mass matrix is revised after these fractions of a warm-up that is long enough.
_REVISIONS, _SHORTEST_REVISED = (0.2, 0.6), 100
# How many draws per coordinate the mode's curvature, or else a blind guess, counts for.
_CURVATURE_WEIGHT, _GUESS_WEIGHT = 5.0, 1.0
# With a good mass matrix the posterior has unit scale, and steps of about this size are accepted.
_FIRST_STEP = 0.5
# A block holds up to this many transitions, and fewer if they would take longer than this.
_BLOCK, _BLOCK_SECONDS = 32, 0.25
_RECORDED = ("diverging", "num_steps", "accept_prob", "energy", "potential_energy")

_start_averaging, _average = dual_averaging()


class Schedule(NamedTuple):
    """The settings of each chain."""

    num_warmup: int
    num_samples: int
    target_accept_prob: float
    max_tree_depth: int


class _Walker(NamedTuple):
    """What passes from one block to the next."""

    key: PRNGKeyArray
    current: ParamInfo
    averaging: Any
    """The state of dual averaging (Hoffman & Gelman 2014). Its first entry is the log step size."""


def run_chain(
    key: PRNGKeyArray, target: Target, mode: Mode, schedule: Schedule, tick: Callable[[int], Any]
) -> tuple[dict[str, Any], HMCState]:
    """The fields that `numpyro.infer.MCMC` would collect from one chain, and its last state."""
    start_key, key = jax.random.split(key)
    start = _near_mode(start_key, mode)
    current = ParamInfo(
        mode.unravel(start.position), jnp.asarray(start.value, float), mode.unravel(start.gradient)
    )
    covariance, log_step = mode.covariance, math.log(_FIRST_STEP)
    weight = len(covariance) * (_CURVATURE_WEIGHT if mode.curved else _GUESS_WEIGHT)
    revisions = _REVISIONS if schedule.num_warmup >= _SHORTEST_REVISED else ()
    ends = [round(part * schedule.num_warmup) for part in (0, *revisions, 1)]
    for begin, end in itertools.pairwise(ends if schedule.num_warmup else []):
        walker = _Walker(key, current, _averaging_from(log_step))
        walker, _, fields = _walk(target, walker, covariance, schedule, True, end - begin, tick)
        key, current, log_step = walker.key, walker.current, float(walker.averaging[1])
        if end < schedule.num_warmup:
            deviations = fields["position"] - fields["position"].mean(axis=0)
            covariance = (weight * covariance + deviations.T @ deviations) / (weight + end - begin)
    walker = _Walker(key, current, _averaging_from(log_step))
    _, last, fields = _walk(target, walker, covariance, schedule, False, schedule.num_samples, tick)
    del fields["position"]
    fields["adapt_state.step_size"] = np.full(schedule.num_samples, math.exp(log_step))
    return fields, last._replace(i=jnp.full_like(last.i, ends[-1] + schedule.num_samples))


def _near_mode(key: PRNGKeyArray, mode: Mode) -> Point:
    """A draw from the Gaussian at the mode, so that chains start apart; if it is poor, the mode."""
    size = len(mode.covariance)
    noise = np.asarray(jax.random.normal(key, (size,)), float)
    point = mode.probe(mode.point.position + np.linalg.cholesky(mode.covariance) @ noise)
    # A draw from a Gaussian posterior lies about size / 2 above the mode.
    return point if point.value < mode.point.value + size + 5 else mode.point


def _averaging_from(log_step: float) -> Any:
    # Strong types, like those that a block returns, so that it compiles once.
    state = jax.tree.map(np.asarray, _start_averaging(log_step))
    return (np.asarray(log_step, state[0].dtype), *state[1:])


def _walk(
    target: Target,
    walker: _Walker,
    covariance: np.ndarray,
    schedule: Schedule,
    tuning: bool,
    length: int,
    tick: Callable[[int], Any],
) -> tuple[_Walker, HMCState, dict[str, Any]]:
    """`length` transitions. How they fall into blocks does not change them."""
    blocks, count = [], 1
    settings = (tuning, schedule.target_accept_prob, schedule.max_tree_depth)
    while length:
        count, began = min(count, length), time.perf_counter()
        with jax.debug_nans(False):  # A diverging trajectory meets NaN, and is rejected.
            walker, last, fields = _block(target, walker, covariance, count, *settings)
        blocks.append(jax.tree.map(lambda x, count=count: np.asarray(x)[:count], fields))
        tick(count)
        length -= count
        count = int(np.clip(count * _BLOCK_SECONDS / (time.perf_counter() - began), 1, _BLOCK))
    return walker, last, jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)


@functools.partial(quick_jit, static_argnums=6)
def _block(
    target: Target,
    walker: _Walker,
    covariance: Array,
    count: int,
    tuning: bool,
    target_accept_prob: float,
    max_tree_depth: int,
) -> tuple[_Walker, HMCState, dict[str, Any]]:
    initialise, transition = hmc(lambda sites: target.energy(sites)[0])
    names = tuple(sorted(walker.current.z))
    state = initialise(
        walker.current,
        num_warmup=0,
        inverse_mass_matrix={names: covariance},
        adapt_step_size=False,
        adapt_mass_matrix=False,
        dense_mass=[names],
        trajectory_length=None,
        max_tree_depth=max_tree_depth,
    )._replace(rng_key=walker.key)

    def recorded(state: HMCState) -> dict[str, Any]:
        fields = {name: getattr(state, name) for name in _RECORDED}
        return fields | {"z": state.z, "position": ravel_pytree(state.z)[0]}

    def step(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, averaging, rows = carry
        adaptation = state.adapt_state._replace(step_size=jnp.exp(averaging[0]))
        state = transition(state._replace(adapt_state=adaptation))
        tuned = _average(target_accept_prob - state.accept_prob, averaging)
        averaging = jax.tree.map(lambda new, old: jnp.where(tuning, new, old), tuned, averaging)
        return (
            state,
            averaging,
            jax.tree.map(lambda x, y: x.at[index].set(y), rows, recorded(state)),
        )

    rows = jax.tree.map(lambda x: jnp.broadcast_to(x, (_BLOCK, *x.shape)), recorded(state))
    state, averaging, rows = jax.lax.fori_loop(0, count, step, (state, walker.averaging, rows))
    rows["z"] = jax.vmap(target.constrained)(rows["z"])[0]
    current = ParamInfo(state.z, state.potential_energy, state.z_grad)
    return _Walker(state.rng_key, current, averaging), state, rows
