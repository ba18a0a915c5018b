"""Chains of NumPyro's No-U-Turn sampler, in the coordinates `z` of a transport map.

A short block of transitions is compiled, with the data and the priors as arguments, and driven from
Python. So all chains and later runs of the same shapes share one compilation, and Ctrl-C works.
With several devices, each runs the block for one chain.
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
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.hmc_util import dual_averaging
from numpyro.infer.util import ParamInfo

from jaxcov.core.transforms import unflatten
from jaxcov.inference.bayes.sampler import Sampler
from jaxcov.inference.bayes.target import Target, next_count
from jaxcov.inference.bayes.transport import Transport
from jaxcov.numerics.sharding import map_sharded
from jaxcov.numerics.xla.compilation import quick_jit

# The mass matrix is revised after these fractions of a warm-up that is long enough.
_REVISIONS, _SHORTEST_REVISED = (0.2, 0.6), 100
# With a good mass matrix the posterior has unit scale, and steps of about this size are accepted.
_FIRST_STEP = 0.5
# A block holds up to this many transitions.
_BLOCK = 32
_RECORDED = ("diverging", "num_steps", "accept_prob", "energy", "potential_energy")

_start_averaging, _average = dual_averaging()


class Schedule(NamedTuple):
    """The settings of the chains."""

    num_warmup: int
    num_samples: int
    num_chains: int
    target_accept_prob: float
    max_tree_depth: int


class Preconditioner(NamedTuple):
    """A map from `z` to positions (None for the identity), and a Gaussian guess about `z`."""

    transport: Transport | None
    centre: Float[np.ndarray, " d"]
    covariance: Float[np.ndarray, "d d"]
    """The first inverse mass matrix."""
    weight: float
    """How many draws that matrix counts for, when the warm-up revises it."""
    is_diagonal: bool = False
    """Whether the warm-up is to revise its diagonal alone."""


class _State(NamedTuple):
    """What passes from one block to the next. Between blocks it has a leading axis of chains."""

    key_data: Array
    current: ParamInfo
    log_step: Array
    mean_log_step: Array
    averaging: tuple[Array, ...]
    """The rest of the state of dual averaging (Hoffman & Gelman 2014)."""


class Chains(NamedTuple):
    """Finished chains. Every array has a leading axis of chains."""

    records: dict[str, np.ndarray]
    """For each draw: NumPyro's statistics, and its `z`, `position` and flat `parameters`."""
    covariances: Float[np.ndarray, "chains d d"]
    step_sizes: Float[np.ndarray, " chains"]
    key_data: np.ndarray


def run_chains(
    rng: np.random.Generator,
    target: Target,
    looped: Target,
    preconditioner: Preconditioner,
    schedule: Schedule,
    tick: Callable[[int], Any],
) -> Chains:
    """Run the chains, as many at a time as there are devices. That does not change their draws."""
    states = [_first_state(each, target, preconditioner) for each in rng.spawn(schedule.num_chains)]
    mesh = _mesh_for(target, schedule.num_chains)
    if mesh is not None:
        looped = jax.device_put(looped, NamedSharding(mesh, PartitionSpec()))
    width, groups = 1 if mesh is None else mesh.size, []
    for start in range(0, len(states), width):
        # A device without a chain of its own repeats the last one.
        group = states[start : start + width]
        stacked = jax.tree.map(lambda *x: np.stack(x), *group, *group[-1:] * (width - len(group)))
        groups.append(
            _Runner(mesh, looped, preconditioner, schedule, tick, len(group)).run(stacked)
        )
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: schedule.num_chains], *groups)


def _mesh_for(target: Target, num_chains: int) -> Mesh | None:
    """The fewest devices that run the chains in the fewest turns; None if that is one."""
    solver_has_mesh = any(isinstance(field, Mesh) for field in vars(target.spec.solver).values())
    if solver_has_mesh or not jax.sharding.get_abstract_mesh().empty:
        return None
    devices = jax.local_devices()
    width = math.ceil(num_chains / math.ceil(num_chains / len(devices)))
    return Mesh(np.array(devices[:width]), ("chains",)) if width > 1 else None


def _first_state(rng: np.random.Generator, target: Target, guess: Preconditioner) -> _State:
    """A draw from the Gaussian guess, so that chains start apart; if it is poor, one further in."""

    def start_at(z: np.ndarray) -> ParamInfo:
        position, log_jacobian = _transported(guess.transport, z, np)
        energy = target.evaluation(position)
        gradient = energy.gradient
        if guess.transport is not None:
            jacobian, log_jacobian_gradient = guess.transport.derivatives(z)
            gradient = gradient @ jacobian - log_jacobian_gradient
        return ParamInfo(z, np.asarray(energy.value - log_jacobian), gradient)

    centre, size = start_at(guess.centre), len(guess.centre)
    offset = np.linalg.cholesky(guess.covariance) @ rng.normal(size=size)
    # A draw from a Gaussian posterior has about size / 2 more energy than the mode.
    trials = (start_at(guess.centre + part * offset) for part in (1, 0.3))
    good = (x for x in trials if x.potential_energy < centre.potential_energy + size + 5)
    log_step = np.asarray(math.log(_FIRST_STEP))
    key_data = rng.integers(2**32, size=2, dtype=np.uint32)
    return _State(key_data, next(good, centre), log_step, log_step, ())  # type: ignore[arg-type]


class _Runner(NamedTuple):
    """Takes one chain for each device of the mesh through its warm-up and its draws."""

    mesh: Mesh | None
    target: Target
    preconditioner: Preconditioner
    schedule: Schedule
    tick: Callable[[int], Any]
    distinct: int
    """How many of the chains are not repeats."""

    def run(self, state: _State) -> Chains:
        warmup, weight = self.schedule.num_warmup, self.preconditioner.weight
        covariances = np.stack([self.preconditioner.covariance] * len(state.key_data))
        revisions = _REVISIONS if warmup >= _SHORTEST_REVISED else ()
        ends = [round(part * warmup) for part in (0, *revisions, 1)]
        for begin, end in itertools.pairwise(ends if warmup else []):
            state, records = self.advance(state, covariances, end - begin, tuning=True)
            if end < warmup:
                deviations = records["z"] - records["z"].mean(axis=1, keepdims=True)
                scatter = deviations.swapaxes(1, 2) @ deviations
                scatter *= np.eye(self.target.size) if self.preconditioner.is_diagonal else 1
                covariances = (weight * covariances + scatter) / (weight + end - begin)
        state, records = self.advance(state, covariances, self.schedule.num_samples, tuning=False)
        return Chains(records, covariances, np.exp(state.log_step), state.key_data)  # type: ignore[arg-type]

    def advance(
        self, state: _State, covariances: np.ndarray, length: int, tuning: bool
    ) -> tuple[_State, dict[str, np.ndarray]]:
        """`length` transitions from the averaged step size. Blocks do not change them."""
        log_step = np.asarray(state.mean_log_step, float)
        _, _, *averaging = _start_averaging(log_step)
        averaging = [np.broadcast_to(x, log_step.shape) for x in averaging]
        state = _State(state.key_data, state.current, log_step, log_step, tuple(averaging))  # type: ignore[arg-type]
        static = self.mesh, self.schedule.max_tree_depth
        problem = self.target, self.preconditioner.transport, self.schedule.target_accept_prob
        blocks, count = [], 1
        while length:
            count, began = min(count, length), time.perf_counter()
            with jax.debug_nans(False):  # A diverging trajectory meets NaN, and is rejected.
                result = _block_of_each(*static, (state, covariances), *problem, count, tuning)
            # On the host the state has no placement, so it matches the first call's compilation.
            state, records = jax.device_get(result)
            blocks.append({name: rows[:, :count] for name, rows in records.items()})
            self.tick(count * self.distinct)
            length, count = length - count, next_count(count, began, _BLOCK)
        return state, jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *blocks)


def _transported(transport: Transport | None, z: Any, xp: Any = jnp) -> tuple[Any, Any]:
    return (z, 0.0) if transport is None else transport(z, xp)


@functools.partial(quick_jit, static_argnums=(0, 1))
def _block_of_each(mesh: Mesh | None, max_tree_depth: int, chains: Any, *shared: Any) -> Any:
    def on_device(chains: Any, *shared: Any) -> Any:
        result = _block(max_tree_depth, *jax.tree.map(lambda x: x[0], chains), *shared)
        return jax.tree.map(lambda x: x[None], result)

    return map_sharded(on_device, chains, mesh, *shared)


def _block(
    max_tree_depth: int,
    start: _State,
    covariance: Array,
    target: Target,
    transport: Transport | None,
    target_accept_prob: float,
    count: int,
    tuning: bool,
) -> tuple[_State, dict[str, Array]]:
    """`count` transitions of one chain, and a row of records for each."""

    def potential(z: Array) -> Array:
        position, log_jacobian = _transported(transport, z)
        return target.energy(position) - log_jacobian

    initialise, transition = hmc(potential)
    state = initialise(
        start.current,
        num_warmup=0,
        inverse_mass_matrix=covariance,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        dense_mass=True,
        trajectory_length=None,
        max_tree_depth=max_tree_depth,
    )._replace(rng_key=jax.random.wrap_key_data(start.key_data, impl="threefry2x32"))

    def recorded(state: HMCState) -> dict[str, Any]:
        return {name: getattr(state, name) for name in ("z", *_RECORDED)}

    def step(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, averaging, rows = carry
        adaptation = state.adapt_state._replace(step_size=jnp.exp(averaging[0]))
        state = transition(state._replace(adapt_state=adaptation))
        tuned = _average(target_accept_prob - state.accept_prob, averaging)
        averaging = jax.tree.map(lambda new, old: jnp.where(tuning, new, old), tuned, averaging)
        rows = jax.tree.map(lambda x, y: x.at[index].set(y), rows, recorded(state))
        return state, averaging, rows

    rows = jax.tree.map(lambda x: jnp.broadcast_to(x, (_BLOCK, *x.shape)), recorded(state))
    carry = state, (start.log_step, start.mean_log_step, *start.averaging), rows
    state, (log_step, mean_log_step, *averaging), rows = jax.lax.fori_loop(0, count, step, carry)
    rows["position"], log_jacobians = _transported(transport, rows["z"])
    rows["parameters"] = jax.vmap(target.chart.parameters)(rows["position"])[0]
    # NumPyro's potential energy is that of the site values.
    rows["potential_energy"] += log_jacobians + jnp.sum(jnp.log(target.chart.scales))
    current = ParamInfo(state.z, state.potential_energy, state.z_grad)
    key_data = jax.random.key_data(state.rng_key)
    return _State(key_data, current, log_step, mean_log_step, tuple(averaging)), rows


def finished(
    target: Target,
    chains: Chains,
    transport: Transport | None,
    first_covariance: np.ndarray,
    schedule: Schedule,
) -> Sampler:
    """The chains in the form that NumPyro gives them."""
    records, scales = chains.records, np.asarray(target.chart.scales, float)
    samples = dict(sorted(unflatten(dict(target.objective.shapes), records["parameters"]).items()))
    last_states = [
        _last_state(target, jax.tree.map(lambda x, i=i: x[i], chains), transport, schedule)
        for i in range(schedule.num_chains)
    ]
    steps = np.repeat(chains.step_sizes[:, None], schedule.num_samples, axis=1)
    stacked = jax.tree.map(lambda *values: jnp.stack(values), *last_states)
    return Sampler(
        *schedule,
        first_covariance * scales * scales[:, None],
        {name: records[name] for name in _RECORDED}
        | {"z": samples, "adapt_state.step_size": steps},
        stacked if len(last_states) > 1 else last_states[0],
        None if target.adjustment is None else target,
    )


def _last_state(
    target: Target, chain: Chains, transport: Transport | None, schedule: Schedule
) -> HMCState:
    """The end of one chain in NumPyro's coordinates, where it goes on without the transport map."""
    covariance, step_size, records = chain.covariances, chain.step_sizes, chain.records
    if transport is not None:
        # The map amounts to a mass matrix that varies from draw to draw. Their mean replaces it,
        # and the step shrinks to suit the narrowest direction at nine draws in ten.
        jacobians, _ = transport.derivatives(np.asarray(records["z"][-200:], float))
        local = jacobians @ covariance @ jacobians.swapaxes(1, 2)
        covariance = local.mean(axis=0)
        narrowest = np.linalg.eigvals(np.linalg.solve(covariance, local)).real.min(axis=1)
        step_size = step_size * np.sqrt(np.quantile(narrowest, 0.1))
    last, scales = {n: x[-1] for n, x in records.items()}, np.asarray(target.chart.scales, float)
    gradient = target.evaluation(np.asarray(last["position"], float)).gradient
    sites, slopes = (
        unflatten(dict(target.chart.shapes), x)
        for x in (last["position"] * scales, gradient / scales)
    )
    current = ParamInfo(sites, last["potential_energy"], slopes)
    state = _numpyro_state(
        current, covariance * scales * scales[:, None], step_size, chain.key_data
    )
    return state._replace(
        i=jnp.full_like(state.i, schedule.num_warmup + schedule.num_samples),
        mean_accept_prob=jnp.asarray(records["accept_prob"].mean()),
        **{name: jnp.asarray(last[name]) for name in ("diverging", "num_steps", "accept_prob")},
    )


@quick_jit
def _numpyro_state(
    current: ParamInfo, covariance: Array, step_size: Array, key_data: Array
) -> HMCState:
    # Given the energy and its gradient, NumPyro does not call the potential.
    initialise, _ = hmc(lambda sites: current.potential_energy)
    names = tuple(sorted(current.z))
    return initialise(
        current,
        num_warmup=0,
        step_size=step_size,
        inverse_mass_matrix={names: covariance},
        adapt_step_size=False,
        adapt_mass_matrix=False,
        dense_mass=[names],
        trajectory_length=None,
        rng_key=jax.random.wrap_key_data(key_data, impl="threefry2x32"),
    )
