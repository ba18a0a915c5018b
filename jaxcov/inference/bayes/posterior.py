"""What sampling a posterior gives, and whether it can be trusted."""

import dataclasses
import functools
import importlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # It loads scipy.stats, half a second's work, on first use.
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from numpyro.infer import MCMC
from scipy.special import ndtri

from jaxcov.core.inputs import as_count, as_sample_shape, is_traced
from jaxcov.core.names import ByName
from jaxcov.inference.mle.result import MOST_ENTRIES_SHOWN
from jaxcov.inference.report import format_table, progress_bar
from jaxcov.inference.unconstrained import parameters_of, with_values
from jaxcov.processes.conditioned import leave_one_out_log_density
from jaxcov.processes.process import Process

# Past these a posterior mean is in doubt by about a tenth of a standard deviation or more.
_LARGEST_R_HAT, _FEWEST_EFFECTIVE = 1.05, 100
_MOST_NAMED = 5


class Mixing(NamedTuple):
    """How well chains have mixed, for each entry of a parameter."""

    r_hat: np.ndarray
    ess: np.ndarray


def mixing(draws: Float[np.ndarray, "chains draws *shape"]) -> Mixing:
    """Split R-hat and the effective sample size of normalised ranks (Vehtari et al. 2021).

    Both are NaN for chains that are too short, or that never moved.
    """
    half, shape = draws.shape[1] // 2, draws.shape[2:]
    if half < 2:
        return Mixing(np.full(shape, np.nan), np.full(shape, np.nan))
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    ranks = scipy.stats.rankdata(halves.reshape(-1, *shape), axis=0).reshape(halves.shape)
    count = half * len(halves)
    scores = ndtri((ranks - 3 / 8) / (count + 1 / 4))
    with np.errstate(invalid="ignore", divide="ignore"):
        # As in that paper, the size is capped, because it is unstable for antithetic chains.
        effective = count / np.maximum(count / effective_sample_size(scores), 1 / np.log10(count))
        return Mixing(np.asarray(gelman_rubin(scores))[()], np.asarray(effective)[()])


def problems(
    r_hat: Mapping[str, Any], effective: Mapping[str, Any], fields: Mapping[str, Any], depth: int
) -> Iterator[str]:
    """A sentence or two on each sign of trouble, with its remedy."""
    total, divergent = fields["diverging"].size, int(fields["diverging"].sum())
    if divergent:
        yield (
            f"{divergent} of {total} draws followed a divergence: the sampler could not enter part "
            "of the posterior, so the results may be biased. Raise target_accept_prob or narrow "
            "the priors; if the kernel is smooth and has no noise, add some."
        )
    if apart := _listed({n: np.max(v) for n, v in r_hat.items() if not np.max(v) < _LARGEST_R_HAT}):
        yield (
            f"The chains have not converged to one distribution: R-hat should be below "
            f"{_LARGEST_R_HAT}, and is {apart}. Raise num_warmup and num_samples, or look for "
            "several modes."
        )
    few = {n: np.min(v) for n, v in effective.items() if not np.min(v) >= _FEWEST_EFFECTIVE}
    if few:
        yield (
            f"The effective sample size should be at least {_FEWEST_EFFECTIVE}, and is "
            f"{_listed(few)}: means and intervals are rough. Raise num_samples."
        )
    cut_short = int(np.sum(fields["num_steps"] >= 2**depth - 1))
    if cut_short > total / 10:
        yield (
            f"{cut_short} of {total} trajectories were cut short at max_tree_depth, so the sampler "
            "moves slowly. Parameters that trade off against each other cause this; fix one."
        )


def _listed(values: Mapping[str, float]) -> str:
    entries = [f"{value:.3g} for {name}" for name, value in values.items()]
    return ", ".join(entries[:_MOST_NAMED] + ["..."] * (len(entries) > _MOST_NAMED))


# NumPyro's names for what a sampler records, and ArviZ's.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "num_steps": "n_steps",
    "accept_prob": "acceptance_rate",
    "adapt_state.step_size": "step_size",
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """The result of `sample_posterior`.

    Attributes:
        model: The process, with each sampled parameter at its posterior median.
        y: The data.
        priors: The prior of each sampled parameter, before its restriction to the range.
        samples: The draws of all chains on one leading axis, by full name or unique ending.
        r_hat: Split R-hat of each parameter's ranks; 1 for chains that agree.
        ess: The effective sample size of each parameter's ranks.
        warnings: The signs of trouble, in words.
        mcmc: The chains as a `numpyro.infer.MCMC`.
    """

    model: Process
    y: np.ndarray
    priors: ByName
    samples: ByName
    r_hat: ByName
    ess: ByName
    warnings: tuple[str, ...]
    mcmc: MCMC

    @classmethod
    def of(cls, gp: Process, y: np.ndarray, priors: ByName, mcmc: MCMC, depth: int) -> "Posterior":
        """The summary of finished chains."""
        chains, fields = mcmc.get_samples(True), mcmc.get_extra_fields(True)
        samples = ByName({name: np.concatenate(chains[name]) for name in priors})
        diagnostics = {name: mixing(chains[name]) for name in priors}
        r_hat = ByName({name: each.r_hat for name, each in diagnostics.items()})
        ess = ByName({name: each.ess for name, each in diagnostics.items()})
        medians = {name: np.asarray(np.median(draws, axis=0)) for name, draws in samples.items()}
        messages = tuple(problems(r_hat, ess, fields, depth))
        return cls(with_values(gp, medians), y, priors, samples, r_hat, ess, messages, mcmc)

    def models(self, num_draws: int | None = None) -> Iterator[Process]:
        """The process at each draw, or at up to `num_draws` evenly spaced ones."""
        indices = self._indices(num_draws)
        with progress_bar(None, total=len(indices), unit=" draws") as bar:
            for index in indices:
                yield self._model_at(index)
                bar.update()

    def predict(
        self, X_new: Any, *args: Any, num_draws: int | None = None, **options: Any
    ) -> tuple[Array, Array]:
        """The mean and variance at new sites, with the uncertainty of the parameters.

        Each draw costs one factorisation, and memory does not grow with their number. `num_draws`
        thins them. The other arguments are those of `Conditioned.predict`.
        """

        def component(gp: Process) -> _Component:
            return _Component(*gp.condition(self.y).predict(X_new, *args, **options))

        if not is_traced((X_new, args, options)):
            return _mixture(map(component, self.models(num_draws)))

        @jax.checkpoint
        def step(mixture: _Component, values: ByName) -> tuple[_Component, None]:
            return mixture.merged(component(with_values(self.model, values)), jnp), None

        later = self._indices(num_draws)[1:]
        rest = ByName({name: draws[later] for name, draws in self.samples.items()})
        mixture, _ = jax.lax.scan(step, component(self._model_at(0)), rest)
        return mixture.mean, mixture.variance

    def sample(
        self, key: PRNGKeyArray, X_new: Any, sample_shape: Any = (), *args: Any, **options: Any
    ) -> np.ndarray:
        """Joint draws of the field at new sites, each under a random draw of the parameters.

        The other arguments are those of `Conditioned.sample`.
        """
        shape = as_sample_shape(sample_shape)
        index_key, *keys = jax.random.split(key, 1 + np.prod(shape, dtype=int))
        indices = np.asarray(jax.random.randint(index_key, (len(keys),), 0, self._count))
        fields = [
            np.asarray(self._model_at(i).condition(self.y).sample(key, X_new, (), *args, **options))
            for i, key in zip(indices, keys, strict=True)
        ]
        if not fields:  # The shape and type of an empty result are those of any one model's.
            return np.asarray(
                self.model.condition(self.y).sample(key, X_new, shape, *args, **options)
            )
        return np.reshape(fields, shape + fields[0].shape)

    def leave_one_out(self, num_draws: int | None = None) -> tuple[Array, Array]:
        """The mean and variance of each observation given all the others; NaN where there is none.

        The draws are reweighted to take the observation out of the parameters' posterior too.
        """
        conditioned = (gp.condition(self.y) for gp in self.models(num_draws))
        return _mixture(
            _Component(*c.leave_one_out(), -leave_one_out_log_density(c)) for c in conditioned
        )

    def to_arviz(self, log_likelihood: bool = True) -> Any:
        """The chains for ArviZ, which can save them to netCDF. It needs `jaxcov[arviz]`.

        The group `log_likelihood` holds the density of each observation given all the others, at
        each draw, which is what `arviz.loo` needs for correlated data (Bürkner, Gabry & Vehtari
        2021). That costs one factorisation a draw. If `y` has gaps, its observed values are
        flattened.
        """
        try:
            arviz = importlib.import_module("arviz")
        except ImportError:
            raise ImportError("to_arviz needs ArviZ: pip install 'jaxcov[arviz]'.") from None
        fields, seen = self.mcmc.get_extra_fields(True), ~np.isnan(self.y)
        layout, kept = fields["diverging"].shape, ... if seen.all() else seen
        y = self.y[kept]
        groups = {
            "posterior": {n: x.reshape(layout + x.shape[1:]) for n, x in self.samples.items()},
            "sample_stats": {theirs: fields[ours] for ours, theirs in _STATISTICS.items()},
            # netCDF has no complex numbers.
            "observed_data": {"y": y} if np.isrealobj(y) else {"y": y.real, "y_imag": y.imag},
        }
        groups["sample_stats"]["lp"] = -fields["potential_energy"]
        if log_likelihood:
            conditioned = (gp.condition(self.y) for gp in self.models())
            densities = [np.asarray(leave_one_out_log_density(c))[kept] for c in conditioned]
            groups["log_likelihood"] = {"y": np.reshape(densities, layout + y.shape)}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups)
        return arviz.from_dict(groups)

    def __repr__(self) -> str:
        rows: list[tuple[str, ...]] = [
            ("parameter", "mean", "std. dev.", "5%", "median", "95%", "ESS", "R-hat")
        ]
        for name, (value, _) in parameters_of(self.model).items():
            if np.size(value) > MOST_ENTRIES_SHOWN:
                rows.append((name, f"array {np.shape(value)}", *[""] * 6))
                continue
            for index in np.ndindex(np.shape(value)):
                label = f"{name}{list(index)}" if index else name
                if name not in self.samples.keys():  # noqa: SIM118
                    rows.append((label, f"{np.asarray(value)[index]:.4g}", "fixed", *[""] * 5))
                    continue
                draws = self.samples[name][:, *index]
                summary = (draws.mean(), draws.std(), *np.quantile(draws, [0.05, 0.5, 0.95]))
                checks = (f"{self.ess[name][index]:.0f}", f"{self.r_hat[name][index]:.3f}")
                rows.append((label, *(f"{x:.4g}" for x in summary), *checks))
        title = (
            f"{type(self.model).__name__} with the {type(self.model.solver).__name__} solver: "
            f"{self.mcmc.num_chains} chain(s) of {self.mcmc.num_samples} draws"
        )
        verdict = self.warnings or ("No divergences; R-hat and effective sample sizes are good.",)
        return "\n".join([title, format_table(rows), *verdict])

    @property
    def _count(self) -> int:
        return len(next(iter(self.samples.values())))

    def _indices(self, num_draws: int | None) -> np.ndarray:
        wanted = self._count if num_draws is None else as_count("num_draws", num_draws)
        return np.linspace(0, self._count, min(wanted, self._count), endpoint=False, dtype=int)

    def _model_at(self, index: int) -> Process:
        values = {name: draws[index, ...] for name, draws in self.samples.items()}
        return with_values(self.model, values)


class _Component(NamedTuple):
    """The moments of one component of a mixture, or of several together."""

    mean: Any
    variance: Any
    log_weight: Any = 0.0

    def merged(self, other: "_Component", xp: Any = np) -> "_Component":
        """Both together, by the law of total variance. `xp` is `numpy` or `jax.numpy`."""
        log_weight, gap = xp.logaddexp(self.log_weight, other.log_weight), other.mean - self.mean
        share = xp.exp(other.log_weight - log_weight).astype(self.variance.dtype)
        spread = share * (gap.conj() * gap).real
        variance = (1 - share) * (self.variance + spread) + share * other.variance
        return _Component(self.mean + share * gap, variance, log_weight)


def _mixture(components: Iterable[_Component]) -> tuple[Array, Array]:
    """The mean and variance of a mixture, accumulated in one pass on the host."""
    with np.errstate(invalid="ignore"):  # NaN marks a gap.
        on_host = (jax.tree.map(np.asarray, component) for component in components)
        mixture = functools.reduce(_Component.merged, on_host)
    return jnp.asarray(mixture.mean), jnp.asarray(mixture.variance)
