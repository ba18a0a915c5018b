"""Covariance functions and spectra as fast, differentiable JAX kernels."""

from jaxcov import (
    datasets,
    empirical,
    interop,
    kernels,
    plot,
    properties,
    simulate,
    solvers,
    special,
)
from jaxcov.core.grid import Grid
from jaxcov.core.moved import keep_old_names as _keep_old_names
from jaxcov.inference.bayes import sample_posterior
from jaxcov.inference.comparison import Comparison, LikelihoodRatio, compare, likelihood_ratio
from jaxcov.inference.default_priors import default_priors, pc_prior
from jaxcov.inference.latent import latent
from jaxcov.inference.least_squares import VariogramFit, fit_variogram
from jaxcov.inference.many import Fits, fit_many
from jaxcov.inference.mle import fit
from jaxcov.inference.posterior import Posterior
from jaxcov.inference.priors import sample_parameters
from jaxcov.inference.result import Fit
from jaxcov.inference.unconstrained import constrain, unconstrain
from jaxcov.processes.conditioned import Conditioned
from jaxcov.processes.elliptical.mittag_leffler import MittagLefflerProcess
from jaxcov.processes.elliptical.process import StudentTProcess
from jaxcov.processes.process import GaussianProcess

__all__ = [
    "Comparison",
    "Conditioned",
    "Fit",
    "Fits",
    "GaussianProcess",
    "Grid",
    "LikelihoodRatio",
    "MittagLefflerProcess",
    "Posterior",
    "StudentTProcess",
    "VariogramFit",
    "compare",
    "constrain",
    "datasets",
    "default_priors",
    "empirical",
    "fit",
    "fit_many",
    "fit_variogram",
    "interop",
    "kernels",
    "latent",
    "likelihood_ratio",
    "pc_prior",
    "plot",
    "properties",
    "sample_parameters",
    "sample_posterior",
    "simulate",
    "solvers",
    "special",
    "unconstrain",
]

_keep_old_names()
