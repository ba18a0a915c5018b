"""Covariance functions and spectra as fast, differentiable JAX kernels."""

from jaxcov import (
    datasets,
    empirical,
    interop,
    kernels,
    likelihoods,
    plot,
    properties,
    simulate,
    solvers,
    special,
)
from jaxcov.core.grid import Grid
from jaxcov.core.moved import keep_old_names as _keep_old_names
from jaxcov.core.sites import ProductGrid
from jaxcov.inference.bayes.default_priors import default_priors, pc_prior
from jaxcov.inference.bayes.posterior import Posterior
from jaxcov.inference.bayes.priors import sample_parameters
from jaxcov.inference.bayes.sample import sample_posterior
from jaxcov.inference.latent.diagnostic import LaplaceCheck, check_laplace
from jaxcov.inference.latent.field import latent
from jaxcov.inference.mle.comparison import Comparison, LikelihoodRatio, compare, likelihood_ratio
from jaxcov.inference.mle.fit import Fits, fit, fit_many
from jaxcov.inference.mle.result import Fit
from jaxcov.inference.mle.variogram import VariogramFit, fit_variogram
from jaxcov.inference.unconstrained import constrain, unconstrain
from jaxcov.processes.conditioned import Conditioned
from jaxcov.processes.elliptical.distribution import MittagLefflerDistribution
from jaxcov.processes.elliptical.mittag_leffler import MittagLefflerProcess
from jaxcov.processes.elliptical.mixing_law import MixingLaw
from jaxcov.processes.elliptical.process import EllipticalProcess, StudentTProcess
from jaxcov.processes.latent.conditioned import LatentConditioned
from jaxcov.processes.latent.process import LatentProcess
from jaxcov.processes.process import GaussianProcess
from jaxcov.storage import load, save

__all__ = [
    "Comparison",
    "Conditioned",
    "EllipticalProcess",
    "Fit",
    "Fits",
    "GaussianProcess",
    "Grid",
    "LaplaceCheck",
    "LatentConditioned",
    "LatentProcess",
    "LikelihoodRatio",
    "MittagLefflerDistribution",
    "MittagLefflerProcess",
    "MixingLaw",
    "Posterior",
    "ProductGrid",
    "StudentTProcess",
    "VariogramFit",
    "check_laplace",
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
    "likelihoods",
    "load",
    "pc_prior",
    "plot",
    "properties",
    "sample_parameters",
    "sample_posterior",
    "save",
    "simulate",
    "solvers",
    "special",
    "unconstrain",
]

_keep_old_names()
