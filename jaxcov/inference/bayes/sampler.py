"""Finished chains as plain data, from which a NumPyro `MCMC` that can run on is built."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import numpyro
from numpyro.infer import MCMC, NUTS, init_to_value
from numpyro.infer.hmc import HMCState

from jaxcov.core.promotion import standard_promotion
from jaxcov.inference.bayes.priors import Priors
from jaxcov.inference.bayes.target import Target
from jaxcov.inference.unconstrained import parameters_of, with_values
from jaxcov.processes.process import Process


class Sampler(NamedTuple):
    """The settings, draws and last state of NUTS. Arrays have a leading axis of chains."""

    num_warmup: int
    num_samples: int
    num_chains: int
    target_accept_prob: float
    max_tree_depth: int
    inverse_mass_matrix: np.ndarray
    records: dict[str, Any]
    """NumPyro's statistics by name, and under `"z"` the draws."""
    last_state: HMCState
    adjusted: Target | None
    """The target, if its likelihood is not the process's own."""
    post_warmup_state: HMCState | None = None

    # NumPyro has no public way to take finished chains out of an `MCMC`, or to hand it any.

    @classmethod
    def of(cls, mcmc: MCMC) -> "Sampler":
        """What `as_mcmc` was called on, with the draws of any later run."""
        nuts: Any = mcmc.sampler
        lengths = mcmc.num_warmup, mcmc.num_samples, mcmc.num_chains
        tuning = nuts._target_accept_prob, nuts._max_tree_depth, nuts._inverse_mass_matrix
        adjusted = nuts.model.args[0] if nuts.model.func is adjusted_model else None
        return cls(
            *lengths, *tuning, mcmc._states, mcmc.last_state, adjusted, mcmc.post_warmup_state
        )  # type: ignore[arg-type]

    def as_mcmc(self, gp: Process, y: np.ndarray, priors: Mapping[str, Any]) -> MCMC:
        """An `MCMC` of the process and its priors, as if it had run these chains."""
        if self.adjusted is None:
            model = functools.partial(joint_model, gp, y, Priors.of(parameters_of(gp), priors))
        else:
            model = functools.partial(adjusted_model, self.adjusted)
        last = {name: np.asarray(draws)[0, -1] for name, draws in self.records["z"].items()}
        nuts = NUTS(
            model,
            dense_mass=True,
            inverse_mass_matrix=self.inverse_mass_matrix,
            target_accept_prob=self.target_accept_prob,
            max_tree_depth=self.max_tree_depth,
            init_strategy=init_to_value(values=last),
        )
        mcmc = MCMC(
            nuts,
            num_warmup=self.num_warmup,
            num_samples=self.num_samples,
            num_chains=self.num_chains,
            chain_method="sequential",
        )
        mcmc._args, mcmc._kwargs = (), {}
        mcmc._states, mcmc._last_state = self.records, self.last_state  # type: ignore[assignment]
        mcmc.post_warmup_state = self.post_warmup_state
        return mcmc


@standard_promotion
def joint_model(gp: Process, y: np.ndarray, priors: Priors) -> None:
    """The NumPyro model of a process and its priors."""
    numpyro.sample("y", with_values(gp, priors.realise(numpyro.sample)), obs=y)


@standard_promotion
def adjusted_model(target: Target) -> None:
    """The NumPyro model of an adjusted composite likelihood."""
    position = target.chart.position(target.chart.priors.realise(numpyro.sample))
    numpyro.factor("y", target.log_likelihood(position))
