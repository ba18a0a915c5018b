"""The posterior of a process's parameters, by NumPyro's No-U-Turn sampler.

A short block of transitions is compiled, with the data and the priors as arguments, and driven from
Python. So all chains and later runs of the same shapes share one compilation, and Ctrl-C works.
"""

import functools
import itertools
import math
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PRNGKeyArray
from numpyro.infer import MCMC, NUTS, init_to_value
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.hmc_util import dual_averaging
from numpyro.infer.util import ParamInfo

from jaxcov.core.inputs import as_count
from jaxcov.core.names import ByName, resolve_keys
from jaxcov.core.parameters import Interval, checked
from jaxcov.inference.bayes.default_priors import default_priors
from jaxcov.inference.bayes.posterior import Posterior
from jaxcov.inference.bayes.priors import Priors
from jaxcov.inference.bayes.target import Mode, Target, find_mode
from jaxcov.inference.mle.fit import check_concrete, in_best_precision, observe_some
from jaxcov.inference.optimise.lbfgs import Point
from jaxcov.inference.report import progress_bar
from jaxcov.inference.unconstrained import parameters_of, with_values
from jaxcov.numerics.xla.compilation import quick_jit
from jaxcov.processes.process import Process, spec_of, with_spec

# The mass matrix is revised after these fractions of a warm-up that is long enough.
_REVISIONS, _SHORTEST_REVISED = (0.2, 0.6), 100
# A revision shrinks towards the previous matrix, which counts as this many draws per coordinate:
# more if it is the inverse Hessian at the mode than if it is a guess.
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


class _ChainState(NamedTuple):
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
        chain = _ChainState(key, current, _averaging_from(log_step))
        chain, _, fields = _advance(target, chain, covariance, schedule, True, end - begin, tick)
        key, current, log_step = chain.key, chain.current, float(chain.averaging[1])
        if end < schedule.num_warmup:
            deviations = fields["position"] - fields["position"].mean(axis=0)
            covariance = (weight * covariance + deviations.T @ deviations) / (weight + end - begin)
    chain = _ChainState(key, current, _averaging_from(log_step))
    _, last, fields = _advance(
        target, chain, covariance, schedule, False, schedule.num_samples, tick
    )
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


def _advance(
    target: Target,
    chain: _ChainState,
    covariance: np.ndarray,
    schedule: Schedule,
    tuning: bool,
    length: int,
    tick: Callable[[int], Any],
) -> tuple[_ChainState, HMCState, dict[str, Any]]:
    """`length` transitions. How they fall into blocks does not change them."""
    blocks, count = [], 1
    settings = (tuning, schedule.target_accept_prob, schedule.max_tree_depth)
    while length:
        count, began = min(count, length), time.perf_counter()
        with jax.debug_nans(False):  # A diverging trajectory meets NaN, and is rejected.
            chain, last, fields = _block(target, chain, covariance, count, *settings)
        blocks.append(jax.tree.map(lambda x, count=count: np.asarray(x)[:count], fields))
        tick(count)
        length -= count
        count = int(np.clip(count * _BLOCK_SECONDS / (time.perf_counter() - began), 1, _BLOCK))
    return chain, last, jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)


@functools.partial(quick_jit, static_argnums=6)
def _block(
    target: Target,
    chain: _ChainState,
    covariance: Array,
    count: int,
    tuning: bool,
    target_accept_prob: float,
    max_tree_depth: int,
) -> tuple[_ChainState, HMCState, dict[str, Any]]:
    initialise, transition = hmc(lambda sites: target.energy(sites)[0])
    names = tuple(sorted(chain.current.z))
    state = initialise(
        chain.current,
        num_warmup=0,
        inverse_mass_matrix={names: covariance},
        adapt_step_size=False,
        adapt_mass_matrix=False,
        dense_mass=[names],
        trajectory_length=None,
        max_tree_depth=max_tree_depth,
    )._replace(rng_key=chain.key)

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
    state, averaging, rows = jax.lax.fori_loop(0, count, step, (state, chain.averaging, rows))
    rows["z"] = jax.vmap(target.constrained)(rows["z"])[0]
    current = ParamInfo(state.z, state.potential_energy, state.z_grad)
    return _ChainState(state.rng_key, current, averaging), state, rows


def sample_posterior(
    key: PRNGKeyArray,
    gp: Process,
    y: Any,
    priors: Mapping[str, Any] | str,
    num_warmup: int = 500,
    num_samples: int = 1000,
    num_chains: int = 2,
    *,
    target_accept_prob: float = 0.85,
    max_tree_depth: int = 10,
    progress: bool | None = None,
) -> Posterior:
    """Draw the parameters of `gp` given `y`, by NumPyro's No-U-Turn sampler.

    The chains start near the posterior's mode, with its curvature as the first mass matrix. A
    trend's coefficients are integrated out. Divergences, a high R-hat and a low effective sample
    size each raise a warning.

    Args:
        key: A JAX random key.
        gp: The process. A parameter without a prior keeps its value.
        y: The data. Leading axes hold independent replicates; NaN is "not observed".
        priors: NumPyro distributions by full name or unique ending. A scalar prior serves each
            entry of a vector, and every prior is restricted to its parameter's range.
            `"default"`, for the whole or for one name, stands for `default_priors`.
        num_warmup: The transitions of each chain that tune it and are dropped.
        num_samples: The draws that each chain keeps.
        num_chains: The number of chains, which run in turn.
        target_accept_prob: Nearer to 1 gives shorter steps and fewer divergences.
        max_tree_depth: A trajectory has fewer than `2**max_tree_depth` steps.
        progress: Whether to show a progress bar. By default it appears after five seconds.

    >>> import jaxcov as jc
    >>> y = jc.datasets.irish_wind_anomalies("RPT")[:200]
    >>> gp = jc.GaussianProcess(jc.kernels.Exponential(), jc.Grid(200))
    >>> post = sample_posterior(jax.random.key(0), gp, y, "default", 100, 200)
    >>> post.samples["lengthscale"].shape
    (400,)
    """
    if not jax.dtypes.issubdtype(getattr(key, "dtype", float), jax.dtypes.prng_key):
        key = _wrapped(key)
    check_concrete("sample_posterior", gp, y)
    schedule = Schedule(
        as_count("num_warmup", num_warmup, 0),
        as_count("num_samples", num_samples),
        float(checked("target_accept_prob", target_accept_prob, Interval(0.0, 1.0))),
        as_count("max_tree_depth", max_tree_depth),
    )
    keys = jax.random.split(key, as_count("num_chains", num_chains))
    spec, data = observe_some(spec_of(gp), y)
    values = in_best_precision(data.values)
    gp, y = with_spec(gp, spec), values.reshape(data.batch_shape + gp.event_shape)
    named = _named_priors(gp, y, priors)
    fitted = Priors.of(parameters_of(gp), named)
    target = Target.of(spec, values, data.gaps, fitted)
    total = len(keys) * (schedule.num_warmup + schedule.num_samples)
    with progress_bar(progress, desc="NUTS", total=total, unit=" draws") as bar:
        mode = find_mode(target, spec, values)
        chains = [run_chain(key, target, mode, schedule, bar.update) for key in keys]
    mcmc = _as_mcmc(functools.partial(_joint_model, gp, y, fitted), chains, mode, schedule)
    posterior = Posterior.of(gp, y, named, mcmc, schedule.max_tree_depth)
    for message in posterior.warnings:
        warnings.warn(message, stacklevel=2)
    return posterior


def _wrapped(key: Any) -> PRNGKeyArray:
    try:
        return jax.random.wrap_key_data(key)
    except (TypeError, ValueError):
        raise TypeError(f"key must be a key such as jax.random.key(0), got {key!r}.") from None


def _named_priors(gp: Process, y: np.ndarray, priors: Any) -> ByName:
    """A distribution for each free parameter, by full name and in the model's order."""
    if isinstance(priors, str):
        if priors != "default":
            raise ValueError(f"priors must be 'default' or a dict of priors, got {priors!r}.")
        priors = default_priors(gp, y)
    parameters = parameters_of(gp)
    named = resolve_keys(priors, list(parameters), "priors")
    if not named:
        raise ValueError(f"priors is empty; give a prior for one of {list(parameters)}.")
    wanted = [
        name for name, prior in named.items() if isinstance(prior, str) and prior == "default"
    ]
    if wanted:
        named |= default_priors(gp, y, fixed=[name for name in parameters if name not in wanted])
    for name, prior in named.items():
        shape = np.shape(parameters[name].value)
        if isinstance(prior, numpyro.distributions.Distribution) and len(prior.shape()) > len(
            shape
        ):
            raise ValueError(
                f"priors[{name!r}] has shape {prior.shape()}, but the parameter has shape {shape}; "
                "build the kernel with a value of the shape you want."
            )
    return ByName({name: named[name] for name in parameters if name in named})


def _joint_model(gp: Process, y: np.ndarray, priors: Priors) -> None:
    numpyro.sample("y", with_values(gp, priors.realise(numpyro.sample)), obs=y)


def _as_mcmc(model: Any, chains: list[Any], mode: Mode, schedule: Schedule) -> MCMC:
    """The chains in a NumPyro `MCMC`, as if it had run them. It can be run again, or further."""
    fields, last_states = zip(*chains, strict=True)
    sampler = NUTS(
        model,
        dense_mass=True,
        inverse_mass_matrix=mode.covariance,
        target_accept_prob=schedule.target_accept_prob,
        max_tree_depth=schedule.max_tree_depth,
        init_strategy=init_to_value(values={n: z[-1] for n, z in fields[0]["z"].items()}),
    )
    mcmc = MCMC(
        sampler,
        num_warmup=schedule.num_warmup,
        num_samples=schedule.num_samples,
        num_chains=len(chains),
        chain_method="sequential",
    )
    # NumPyro has no public way to hand it finished chains.
    mcmc._args, mcmc._kwargs = (), {}
    mcmc._states = jax.tree.map(lambda *values: np.stack(values), *fields)
    stacked = jax.tree.map(lambda *values: jax.numpy.stack(values), *last_states)
    mcmc._last_state = stacked if len(chains) > 1 else last_states[0]
    return mcmc
