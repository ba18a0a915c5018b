"""The posterior of a process's parameters."""

import functools
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import numpyro
from jaxtyping import PRNGKeyArray
from numpyro.infer import MCMC, NUTS, init_to_value

from jaxcov.core.inputs import as_count
from jaxcov.core.names import ByName, resolve_keys
from jaxcov.core.parameters import Interval, checked
from jaxcov.inference.default_priors import default_priors
from jaxcov.inference.mle import check_concrete, in_best_precision, observe_some
from jaxcov.inference.nuts import Schedule, run_chain
from jaxcov.inference.posterior import Posterior
from jaxcov.inference.priors import Priors
from jaxcov.inference.report import progress_bar
from jaxcov.inference.target import Mode, Target, find_mode
from jaxcov.inference.unconstrained import parameters_of, with_values
from jaxcov.processes.process import Process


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
    model, data = observe_some(gp._model, y)
    values = in_best_precision(data.values)
    gp, y = gp._with_model(model), values.reshape(data.batch_shape + gp.event_shape)
    named = _named_priors(gp, y, priors)
    fitted = Priors.of(parameters_of(gp), named)
    target = Target.of(model, values, data.gaps, fitted)
    total = len(keys) * (schedule.num_warmup + schedule.num_samples)
    with progress_bar(progress, desc="NUTS", total=total, unit=" draws") as bar:
        mode = find_mode(target, model, values)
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
    numpyro.sample("y", with_values(gp, priors.walk(numpyro.sample)), obs=y)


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
