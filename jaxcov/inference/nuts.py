"""Chains of NumPyro's No-U-Turn sampler, started from a mode.

One transition is compiled, with the data and the priors as arguments, and driven from Python. So
all chains and all later runs of the same shape share one compilation, and Ctrl-C works.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.hmc_util import dual_averaging
from numpyro.infer.util import ParamInfo

from jaxcov.inference.lbfgs import Point
from jaxcov.inference.target import Mode, Target

# The mass matrix is revised after these fractions of a warm-up that is long enough.
_REVISIONS, _SHORTEST_REVISED = (0.2, 0.6), 100
# How many draws per coordinate the mode's curvature, or else a blind guess, counts for.
_CURVATURE_WEIGHT, _GUESS_WEIGHT = 5.0, 1.0
# With a good mass matrix the posterior has unit scale, and steps of about this size are accepted.
_FIRST_STEP = 0.5

_start_averaging, _average = dual_averaging()


class Schedule(NamedTuple):
    """The settings of each chain."""

    num_warmup: int
    num_samples: int
    target_accept_prob: float
    max_tree_depth: int


def run_chain(
    key: PRNGKeyArray, target: Target, mode: Mode, schedule: Schedule, tick: Callable[[], Any]
) -> tuple[dict[str, Any], HMCState]:
    """The fields that `numpyro.infer.MCMC` would collect from one chain, and its last state."""
    start_key, key = jax.random.split(key)
    start = _near_mode(start_key, mode)
    current = ParamInfo(
        mode.unravel(start.position), jnp.asarray(start.value, float), mode.unravel(start.gradient)
    )
    covariance, log_step = mode.covariance, math.log(_FIRST_STEP)
    weight = len(covariance) * (_CURVATURE_WEIGHT if mode.curved else _GUESS_WEIGHT)

    def advance(log_step: float) -> tuple[HMCState, dict[str, Any]]:
        nonlocal key, current
        with jax.debug_nans(False):  # A diverging trajectory meets NaN, and is rejected.
            state, fields = _transition(
                target, key, current, np.exp(log_step), covariance, schedule.max_tree_depth
            )
        key, current = state.rng_key, ParamInfo(state.z, state.potential_energy, state.z_grad)
        fields = jax.device_get(fields)
        tick()
        return state, fields

    revisions = _REVISIONS if schedule.num_warmup >= _SHORTEST_REVISED else ()
    ends = [round(part * schedule.num_warmup) for part in (0, *revisions, 1)]
    for begin, end in itertools.pairwise(ends if schedule.num_warmup else []):
        averaging, positions = _start_averaging(log_step), []
        for _ in range(begin, end):
            state, fields = advance(log_step)
            averaging = _tuned(schedule.target_accept_prob - fields["accept_prob"], averaging)
            log_step = float(averaging[0])
            positions.append(np.concatenate([np.ravel(z) for z in jax.tree.leaves(state.z)]))
        log_step = float(averaging[1])
        if end < schedule.num_warmup:
            deviations = positions - np.mean(positions, axis=0)
            covariance = (weight * covariance + deviations.T @ deviations) / (weight + end - begin)
    draws = []
    for _ in range(schedule.num_samples):
        state, fields = advance(log_step)
        draws.append(fields)
    last = state._replace(i=state.i * (schedule.num_warmup + schedule.num_samples))
    return jax.tree.map(lambda *values: np.stack(values), *draws), last


def _near_mode(key: PRNGKeyArray, mode: Mode) -> Point:
    """A draw from the Gaussian at the mode, so that chains start apart; if it is poor, the mode."""
    size = len(mode.covariance)
    noise = np.asarray(jax.random.normal(key, (size,)), float)
    point = mode.probe(mode.point.position + np.linalg.cholesky(mode.covariance) @ noise)
    # A draw from a Gaussian posterior lies about size / 2 above the mode.
    return point if point.value < mode.point.value + size + 5 else mode.point


@jax.jit
def _tuned(shortfall: Array, averaging: Any) -> Any:
    return _average(shortfall, averaging)


@functools.partial(jax.jit, static_argnums=5)
def _transition(
    target: Target,
    key: PRNGKeyArray,
    current: ParamInfo,
    step_size: Array,
    covariance: Array,
    max_tree_depth: int,
) -> tuple[HMCState, dict[str, Any]]:
    initialise, transition = hmc(lambda sites: target.energy(sites)[0])
    names = tuple(sorted(current.z))
    state = initialise(
        current,
        num_warmup=0,
        step_size=step_size,
        inverse_mass_matrix={names: covariance},
        adapt_step_size=False,
        adapt_mass_matrix=False,
        dense_mass=[names],
        trajectory_length=None,
        max_tree_depth=max_tree_depth,
        rng_key=key,
    )
    state = transition(state)
    kept = ("diverging", "num_steps", "accept_prob", "energy", "potential_energy")
    fields = {name: getattr(state, name) for name in kept}
    fields |= {"z": target.constrained(state.z)[0], "adapt_state.step_size": step_size}
    return state, fields
