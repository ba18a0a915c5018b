"""What sampling a posterior gives."""

import dataclasses
import functools
import importlib
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpyro.infer import MCMC

from jaxcov.core.inputs import as_count, as_sample_shape, is_traced
from jaxcov.core.names import ByName
from jaxcov.core.promotion import standard_promotion
from jaxcov.core.state import Stored
from jaxcov.inference.bayes.diagnostics import chain_problems, mixing
from jaxcov.inference.bayes.sampler import Sampler
from jaxcov.inference.mle.result import MOST_ENTRIES_SHOWN
from jaxcov.inference.report import format_table, progress_bar
from jaxcov.inference.unconstrained import parameters_of, with_values
from jaxcov.processes.conditioned import leave_one_out_log_density
from jaxcov.processes.process import Process

# NumPyro's names for what a sampler records, and ArviZ's.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "num_steps": "n_steps",
    "accept_prob": "acceptance_rate",
    "adapt_state.step_size": "step_size",
}


class Evidence(NamedTuple):
    """What importance sampling finds besides the draws."""

    log_evidence: float
    error: float
    pareto_k: float
    is_adjusted: bool
    """Whether the likelihood is an adjusted composite one."""
    mode_weights: tuple[float, ...]
    """The share of each separate mode that holds more than a little."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior(Stored):
    """The result of `sample_posterior`.

    Attributes:
        model: The process, with each sampled parameter at its posterior median: that within the
            heaviest mode, if there are several.
        y: The data.
        priors: The prior of each sampled parameter, before its restriction to the range.
        samples: Equally weighted draws on one leading axis, by full name or unique ending: the
            chains end to end, or a resample of the importance sample in random order.
        r_hat: Split R-hat of each parameter's ranks; 1 for chains that agree. NUTS only.
        ess: The effective sample size of each parameter's ranks.
        warnings: The signs of trouble, in words.
        mcmc: The chains as a `numpyro.infer.MCMC`. NUTS only.
    """

    model: Process
    y: np.ndarray
    priors: ByName
    samples: ByName
    r_hat: ByName
    ess: ByName
    warnings: tuple[str, ...]
    mcmc: MCMC
    _evidence: Evidence | None = None
    # The sampler's statistics, which `mcmc` loses if it is run again.
    _statistics: dict[str, np.ndarray] | None = None

    def __post_init__(self) -> None:
        if self._evidence is not None:  # Asking for either then reaches `__getattr__`.
            del vars(self)["r_hat"], vars(self)["mcmc"]

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        return state | {"mcmc": Sampler.of(self.mcmc)} if state.get("mcmc") else state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(sampler := state.get("mcmc"), Sampler):
            vars(self)["mcmc"] = sampler.as_mcmc(self.model, self.y, self.priors)
        if state.get("mcmc") and not state.get("_statistics"):  # Early releases did not keep them.
            vars(self)["_statistics"] = dict(self.mcmc.get_extra_fields(True))

    if not TYPE_CHECKING:  # A type checker would take any attribute to exist.

        def __getattr__(self, name: str) -> Any:
            if name in ("r_hat", "mcmc"):
                raise AttributeError(
                    f"{name} needs chains, but this posterior comes from importance sampling; see "
                    "its pareto_k and ess, or use method='nuts'."
                )
            return object.__getattribute__(self, name)

    @classmethod
    def of(cls, gp: Process, y: np.ndarray, priors: ByName, mcmc: MCMC, depth: int) -> "Posterior":
        """The summary of finished chains."""
        chains, fields = mcmc.get_samples(True), mcmc.get_extra_fields(True)
        samples = ByName({name: np.concatenate(chains[name]) for name in priors})
        diagnostics = {name: mixing(chains[name]) for name in priors}
        r_hat = ByName({name: each.r_hat for name, each in diagnostics.items()})
        ess = ByName({name: each.ess for name, each in diagnostics.items()})
        messages = tuple(chain_problems(r_hat, ess, fields, depth))
        model = at_medians(gp, samples)
        return cls(model, y, priors, samples, r_hat, ess, messages, mcmc, None, dict(fields))

    @property
    def method(self) -> str:
        """`"nuts"` or `"importance"`."""
        return "nuts" if self._evidence is None else "importance"

    @property
    def log_evidence(self) -> float:
        """The log-density of `y` with the parameters integrated out. Importance sampling only.

        A difference between two models of the same data is their log Bayes factor. The priors are
        normalised within the parameters' ranges, and an improper one gives NaN. Models with a trend
        must share it, because its coefficients have a flat prior. Under `Whittle` the likelihood is
        the adjusted one, which keeps Whittle's height, so a taper or gaps overstate differences.
        """
        return self._from_weights("log_evidence").log_evidence

    @property
    def log_evidence_error(self) -> float:
        """The Monte Carlo standard error of `log_evidence`."""
        return self._from_weights("log_evidence_error").error

    @property
    def pareto_k(self) -> float:
        """The shape of the importance weights' tail. Above 0.7 no result is to be trusted."""
        return self._from_weights("pareto_k").pareto_k

    def models(self, num_draws: int | None = None) -> Iterator[Process]:
        """The process at each draw, or at up to `num_draws` evenly spaced ones."""
        indices = self._indices(num_draws)
        with progress_bar(None, total=len(indices), unit=" draws") as bar:
            for index in indices:
                yield self._model_at(index)
                bar.update()

    @standard_promotion
    def predict(
        self, X_new: Any, *args: Any, num_draws: int | None = None, **options: Any
    ) -> tuple[Array, Array]:
        """The mean and variance at new sites, with the uncertainty of the parameters.

        Each draw costs one factorisation, and memory does not grow with their number. `num_draws`
        thins them. The other arguments are those of `Conditioned.predict`.
        """

        full_cov = bool(options.get("full_cov"))

        def component(gp: Process) -> _Component:
            mean, spread = gp.condition(self.y).predict(X_new, *args, **options)
            # The means of complex data differ between draws in both their parts.
            return _Component(mean, spread.astype(mean.dtype) if full_cov else spread)

        if not is_traced((X_new, args, options)):
            return _mixture(map(component, self.models(num_draws)), full_cov)

        @jax.checkpoint
        def step(mixture: _Component, values: ByName) -> tuple[_Component, None]:
            return mixture.merged(component(with_values(self.model, values)), full_cov, jnp), None

        later = self._indices(num_draws)[1:]
        rest = ByName({name: draws[later] for name, draws in self.samples.items()})
        mixture, _ = jax.lax.scan(step, component(self._model_at(0)), rest)
        return mixture.mean, mixture.variance

    @standard_promotion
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

    @standard_promotion
    def leave_one_out(self, num_draws: int | None = None) -> tuple[Array, Array]:
        """The mean and variance of each observation given all the others; NaN where there is none.

        The draws are reweighted to take the observation out of the parameters' posterior too.
        """
        conditioned = (gp.condition(self.y) for gp in self.models(num_draws))
        return _mixture(
            _Component(*c.leave_one_out(), -np.asarray(leave_one_out_log_density(c)))
            for c in conditioned
        )

    @standard_promotion
    def to_arviz(self, log_likelihood: bool = True) -> Any:
        """The draws for ArviZ, which can save them to netCDF. It needs `jaxcov[arviz]`.

        The group `log_likelihood` holds the density of each observation given all the others, at
        each draw, which is what `arviz.loo` needs for correlated data (Bürkner, Gabry & Vehtari
        2021). That costs one factorisation a draw. If `y` has gaps, its observed values are
        flattened. An importance sample becomes one chain, in which ArviZ cannot see the repeats.
        """
        try:
            arviz = importlib.import_module("arviz")
        except ImportError:
            raise ImportError("to_arviz needs ArviZ: pip install 'jaxcov[arviz]'.") from None
        seen, chains = ~np.isnan(self.y), self.mcmc.num_chains if self._evidence is None else 1
        layout, kept = (chains, self._count // chains), ... if seen.all() else seen
        y = self.y[kept]
        groups = {
            "posterior": {n: x.reshape(layout + x.shape[1:]) for n, x in self.samples.items()},
            # netCDF has no complex numbers.
            "observed_data": {"y": y} if np.isrealobj(y) else {"y": y.real, "y_imag": y.imag},
        }
        if self._evidence is None:
            fields = self._statistics or self.mcmc.get_extra_fields(True)
            groups["sample_stats"] = {theirs: fields[ours] for ours, theirs in _STATISTICS.items()}
            groups["sample_stats"]["lp"] = -fields["potential_energy"]
        if log_likelihood:
            conditioned = (gp.condition(self.y) for gp in self.models())
            densities = [np.asarray(leave_one_out_log_density(c))[kept] for c in conditioned]
            groups["log_likelihood"] = {"y": np.reshape(densities, layout + y.shape)}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups)
        return arviz.from_dict(groups)

    def __repr__(self) -> str:
        title = f"{type(self.model).__name__} with the {type(self.model.solver).__name__} solver: "
        if (evidence := self._evidence) is None:
            title += f"{self.mcmc.num_chains} chain(s) of {self.mcmc.num_samples} draws"
            footer, good = [], "No divergences; R-hat and effective sample sizes are good."
        else:
            title += f"{self._count} draws by importance sampling"
            kind = " of the adjusted composite likelihood" if evidence.is_adjusted else ""
            value = f"{evidence.log_evidence:.3f} +- {evidence.error:.3f}"
            value = "undefined for these priors" if np.isnan(evidence.log_evidence) else value
            footer = [f"log evidence{kind} {value}, Pareto k {evidence.pareto_k:.2f}"]
            if len(evidence.mode_weights) > 1:
                shares = ", ".join(f"{weight:.0%}" for weight in evidence.mode_weights)
                footer.append(f"The table mixes separate modes, which hold {shares}.")
            good = "Pareto k and effective sample sizes are good."
        return "\n".join([title, self._table(), *footer, *(self.warnings or [good])])

    def _table(self) -> str:
        checks = {"ESS": (self.ess, ".0f")}
        checks |= {"R-hat": (self.r_hat, ".3f")} if self._evidence is None else {}
        rows = [["parameter", "mean", "std. dev.", "5%", "median", "95%", *checks]]
        for name, (value, _) in parameters_of(self.model).items():
            if np.size(value) > MOST_ENTRIES_SHOWN:
                rows.append([name, f"array {np.shape(value)}"])
                continue
            for index in np.ndindex(np.shape(value)):
                label = f"{name}{list(index)}" if index else name
                if name not in self.samples.keys():  # noqa: SIM118
                    rows.append([label, f"{np.asarray(value)[index]:.4g}", "fixed"])
                    continue
                draws = self.samples[name][:, *index]
                summary = (draws.mean(), draws.std(), *np.quantile(draws, [0.05, 0.5, 0.95]))
                rows.append([label, *(f"{x:.4g}" for x in summary)])
                rows[-1] += [format(each[name][index], style) for each, style in checks.values()]
        return format_table([row + [""] * (len(rows[0]) - len(row)) for row in rows])

    def _from_weights(self, name: str) -> Evidence:
        if self._evidence is None:
            raise AttributeError(
                f"{name} needs importance weights, but this posterior comes from NUTS; use "
                "sample_posterior(..., method='importance')."
            )
        return self._evidence

    @property
    def _count(self) -> int:
        return len(next(iter(self.samples.values())))

    def _indices(self, num_draws: int | None) -> np.ndarray:
        wanted = self._count if num_draws is None else as_count("num_draws", num_draws)
        return np.linspace(0, self._count, min(wanted, self._count), endpoint=False, dtype=int)

    def _model_at(self, index: int) -> Process:
        values = {name: draws[index, ...] for name, draws in self.samples.items()}
        return with_values(self.model, values)


def at_medians(gp: Process, samples: Mapping[str, np.ndarray]) -> Process:
    """The process with each sampled parameter at the median of its draws."""
    return with_values(gp, {name: np.asarray(np.median(x, axis=0)) for name, x in samples.items()})


class _Component(NamedTuple):
    """The moments of one component of a mixture, or of several together."""

    mean: Any
    variance: Any
    log_weight: Any = 0.0

    def merged(self, other: "_Component", full_cov: bool, xp: Any = np) -> "_Component":
        """Both together, by the law of total variance. `xp` is `numpy` or `jax.numpy`."""
        log_weight, gap = xp.logaddexp(self.log_weight, other.log_weight), other.mean - self.mean
        share = xp.exp(other.log_weight - log_weight).astype(self.variance.real.dtype)
        if full_cov:
            column = gap.reshape(*self.variance.shape[:-1], 1)
            spread = share * column * column.conj().swapaxes(-1, -2)
        else:
            spread = share * (gap.conj() * gap).real
        variance = (1 - share) * (self.variance + spread) + share * other.variance
        return _Component(self.mean + share * gap, variance, log_weight)


def _mixture(components: Iterable[_Component], full_cov: bool = False) -> tuple[Array, Array]:
    """The mean and variance of a mixture, accumulated in one pass on the host."""
    with np.errstate(invalid="ignore"):  # NaN marks a gap.
        on_host = (jax.tree.map(np.asarray, component) for component in components)
        mixture = functools.reduce(lambda one, other: one.merged(other, full_cov), on_host)
    return jax.device_put((mixture.mean, mixture.variance))
