"""The posterior of a process's parameters, by the No-U-Turn sampler or by importance sampling."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from numpyro.distributions import Distribution

from jaxcov.core.inputs import as_count
from jaxcov.core.messages import brief, warn
from jaxcov.core.names import ByName, resolve_keys
from jaxcov.core.parameters import Interval, checked
from jaxcov.core.promotion import standard_promotion
from jaxcov.core.transforms import are_jointly_constrained, unflatten
from jaxcov.inference.bayes.adjustment import adjusted, needs_adjustment
from jaxcov.inference.bayes.basins import NOTABLE, Basins
from jaxcov.inference.bayes.default_priors import default_priors
from jaxcov.inference.bayes.diagnostics import missed_modes, resampled_ess, weight_problems
from jaxcov.inference.bayes.importance import LARGEST_PARETO_K, MOST_COORDINATES, importance_sample
from jaxcov.inference.bayes.mixture import Mixture
from jaxcov.inference.bayes.modes import MOST_MODES, Mode, laplace_mixture, modes_near, search
from jaxcov.inference.bayes.nuts import Schedule, finished, run_chains
from jaxcov.inference.bayes.pilot import preconditioner, run_pilot
from jaxcov.inference.bayes.posterior import Evidence, Posterior, at_medians
from jaxcov.inference.bayes.priors import Priors, is_improper
from jaxcov.inference.bayes.restricted import Restricted
from jaxcov.inference.bayes.sampler import adjusted_model, joint_model
from jaxcov.inference.bayes.target import Chart, Target
from jaxcov.inference.mle.fit import check_concrete, in_best_precision, observe_some
from jaxcov.inference.mle.starts import Starts
from jaxcov.inference.report import progress_bar
from jaxcov.inference.unconstrained import parameters_of
from jaxcov.numerics.xla.threads import blas_threads_for
from jaxcov.processes.process import Process, spec_of, with_spec

# However few draws are kept, this many effective ones are made, so that Pareto k means something.
_FEWEST_WEIGHTED = 400
# A prior's mass needs no likelihood, so it gets enough draws for a standard error of about 0.005.
_PRIOR_DRAWS = 10_000
_UNADJUSTED = (
    "The solver's likelihood is a composite one, and its curvature could not be measured to adjust "
    "it, so the intervals may be too narrow. Fix some parameters, or use an exact solver."
)
_MANY_MODES = (
    f"The posterior has at least {MOST_MODES} modes, and the rest were not followed, so some of "
    "its weight may be missing. Choose priors that exclude most of them."
)


@standard_promotion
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
    method: str = "nuts",
) -> Posterior:
    """Draw the parameters of `gp` given `y`.

    Both methods start from the modes that the global search of `fit` finds. A trend's coefficients
    are integrated out, and Whittle's likelihood is adjusted so that intervals have their stated
    coverage. Each sign that the draws cannot be trusted raises a warning.

    Args:
        key: A JAX random key.
        gp: The process. A parameter without a prior keeps its value.
        y: The data. Leading axes hold independent replicates; NaN is "not observed".
        priors: NumPyro distributions by full name or unique ending. A scalar prior serves each
            entry of a vector, and every prior is restricted to its parameter's range.
            `"default"`, for the whole or for one name, stands for `default_priors`.
        num_warmup: The transitions of each chain that tune it and are dropped.
        num_samples: The draws that each chain keeps.
        num_chains: The number of chains, which run in parallel if JAX has several devices.
        target_accept_prob: Nearer to 1 gives shorter steps and fewer divergences.
        max_tree_depth: A trajectory has fewer than `2**max_tree_depth` steps.
        progress: Whether to show a progress bar. By default it appears after five seconds.
        method: `"nuts"` is NumPyro's No-U-Turn sampler, which stays near one mode. `"importance"`
            is adaptive importance sampling, which weighs all modes, gives `log_evidence`, and is
            several times faster for up to about ten parameters. It returns
            `num_chains * num_samples` draws, and has no use for the other settings of NUTS.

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
    if method not in ("nuts", "importance"):
        raise ValueError(f"method must be 'nuts' or 'importance', got {method!r}.")
    schedule = Schedule(
        as_count("num_warmup", num_warmup, 0),
        as_count("num_samples", num_samples),
        as_count("num_chains", num_chains),
        float(checked("target_accept_prob", target_accept_prob, Interval(0.0, 1.0))),
        as_count("max_tree_depth", max_tree_depth),
    )
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    spec, data = observe_some(spec_of(gp), y)
    values = in_best_precision(data.values)
    if spec.trend.basis.size and (reason := spec.degeneracy(values)):
        raise ValueError(f"The posterior is improper under the trend's flat prior: {reason}.")
    gp, y = with_spec(gp, spec), values.reshape(data.batch_shape + gp.event_shape)
    named, parameters = _named_priors(gp, y, priors), parameters_of(gp)
    starts = Starts(spec, parameters, list(named)).for_data(values)
    _, variances = starts.spread(values)
    units = starts.units(np.where(variances > 0, variances, 1.0))
    target = Target.of(spec, values, data.gaps, Chart.of(Priors.of(parameters, named), units))
    if method == "importance" and target.size > MOST_COORDINATES:
        raise ValueError(
            f"method='importance' suits up to about ten parameters and takes at most "
            f"{MOST_COORDINATES}, got {target.size}; use method='nuts', or fix some of them."
        )
    modes, notes = modes_near(target, search(target, spec, values)), []
    if needs_adjustment(target):
        if (better := adjusted(target, modes)) is None:
            notes.append(_UNADJUSTED)
        else:
            target, modes = better, modes_near(better, [mode.position for mode in modes])
    if len(modes) == MOST_MODES:
        notes.append(_MANY_MODES)
    sampler = _by_nuts if method == "nuts" else _by_importance
    problem = _Problem(gp, y, named, target, target.for_loops(spec, values), modes, notes)
    with blas_threads_for(spec.field_size):
        posterior = sampler(rng, problem, schedule, progress)
    for message in posterior.warnings:
        warn(message)
    return posterior


class _Problem(NamedTuple):
    """A user's checked arguments, their posterior density, and its modes."""

    gp: Process
    y: np.ndarray
    priors: ByName
    target: Target
    looped: Target
    """The same density, as compiled loops evaluate it."""
    modes: list[Mode]
    warnings: list[str]
    """The signs of trouble found before sampling."""

    def values_at(self, positions: np.ndarray) -> ByName:
        """The parameters by name, with a leading axis of positions."""
        flat = self.target.points(positions).parameters
        return ByName(unflatten(dict(self.target.objective.shapes), flat))


def _by_nuts(
    rng: np.random.Generator, problem: _Problem, schedule: Schedule, progress: bool | None
) -> Posterior:
    gp, y, priors, target, looped, modes, notes = problem
    total = schedule.num_chains * (schedule.num_warmup + schedule.num_samples)
    with progress_bar(progress, desc="NUTS pilot", unit=" evaluations") as bar:
        basins = run_pilot(rng, target, looped, modes, total, bar.update)
    guess = preconditioner(target, basins)
    with progress_bar(progress, desc="NUTS", total=total, unit=" draws") as bar:
        chains = run_chains(rng, target, looped, guess, schedule, bar.update)
    first_covariance = basins.modes[basins.main].covariance
    mcmc = finished(target, chains, guess.transport, first_covariance, schedule).as_mcmc(
        gp, y, priors
    )
    if missed := list(basins.missed(np.concatenate(chains.records["position"]))):
        others, weights, shares = zip(*missed, strict=True)
        values = problem.values_at(others[np.argmax(weights)].position[None])
        notes = [*notes, missed_modes(weights, sum(shares), {n: x[0] for n, x in values.items()})]
    posterior = Posterior.of(gp, y, priors, mcmc, schedule.max_tree_depth)
    return dataclasses.replace(posterior, warnings=(*notes, *posterior.warnings))


def _by_importance(
    rng: np.random.Generator, problem: _Problem, schedule: Schedule, progress: bool | None
) -> Posterior:
    gp, y, priors, target, looped, modes, notes = problem
    count = schedule.num_chains * schedule.num_samples
    with progress_bar(progress, desc="importance sampling", unit=" evaluations") as bar:
        log_density = functools.partial(looped.log_density, tick=bar.update, many=True)
        sample, pareto_k, failed = importance_sample(
            rng, log_density, laplace_mixture(modes), max(count, _FEWEST_WEIGHTED)
        )
    if not sample.ess:
        raise ValueError(
            "The posterior density is zero at every proposed draw, because the covariance matrix "
            "is singular all round the mode; add noise, or narrow the priors."
        )
    sources = sample.resampled(rng, count)
    samples = problem.values_at(sample.positions[sources])
    ess = ByName({name: resampled_ess(draws, sources) for name, draws in samples.items()})
    log_mass, mass_error = _log_prior_mass(rng, problem)
    log_evidence = sample.log_integral - log_mass
    error = math.hypot(sample.log_integral_error, mass_error)
    basins = Basins.of(modes, log_density, sample)
    weights = tuple(weight for weight in basins.weights.tolist() if weight > NOTABLE)
    evidence = Evidence(log_evidence, error, pareto_k, target.adjustment is not None, weights)
    # Medians over several basins could fall between them, where the model is a poor one.
    is_main = basins.label(sample.positions[sources]) == basins.main
    model = at_medians(gp, {n: x[is_main] if is_main.any() else x for n, x in samples.items()})
    messages = (*notes, *weight_problems(pareto_k, ess, failed))
    return Posterior(model, y, priors, samples, None, ess, messages, None, evidence)  # type: ignore[arg-type]


def _log_prior_mass(rng: np.random.Generator, problem: _Problem) -> tuple[float, float]:
    """The logarithm of the priors' integral over the valid parameters, and its standard error."""
    target = problem.target
    priors = target.chart.priors.by_name
    if any(map(is_improper, priors.values())):
        return math.nan, math.nan
    normalised = all(p.is_normalised for p in priors.values() if isinstance(p, Restricted))
    if normalised and not are_jointly_constrained(spec_of(problem.gp), priors):
        return 0.0, 0.0

    def log_prior(positions: np.ndarray) -> np.ndarray:
        return np.asarray(target.points(positions).log_prior, float)

    start = Mixture(np.ones(1), problem.modes[0].position[None], np.eye(target.size)[None])
    sample, pareto_k, _ = importance_sample(rng, log_prior, start, _PRIOR_DRAWS)
    if pareto_k > LARGEST_PARETO_K:
        return math.nan, math.nan
    return sample.log_integral, sample.log_integral_error


def _wrapped(key: Any) -> PRNGKeyArray:
    try:
        return jax.random.wrap_key_data(key)
    except (TypeError, ValueError):
        raise TypeError(f"key must be a key such as jax.random.key(0), got {brief(key)}.") from None


def _named_priors(gp: Process, y: np.ndarray, priors: Any) -> ByName:
    """A distribution for each free parameter, by full name and in the model's order."""
    if isinstance(priors, str):
        if priors != "default":
            raise ValueError(f"priors must be 'default' or a dict of priors, got {brief(priors)}.")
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
        if isinstance(prior, Distribution) and len(prior.shape()) > len(shape):
            raise ValueError(
                f"priors[{name!r}] has shape {prior.shape()}, but the parameter has shape {shape}; "
                "build the kernel with a value of the shape you want."
            )
    return ByName({name: named[name] for name in parameters if name in named})


# Released pickles name these functions.
_joint_model, _adjusted_model = joint_model, adjusted_model
