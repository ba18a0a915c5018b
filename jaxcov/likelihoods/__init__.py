"""Distributions of counts, proportions and positive data given a latent Gaussian value."""

from jaxcov.core.parameters import known
from jaxcov.likelihoods.base import Likelihood
from jaxcov.likelihoods.families import Bernoulli, Binomial, Gamma, NegativeBinomial, Poisson

__all__ = ["Bernoulli", "Binomial", "Gamma", "Likelihood", "NegativeBinomial", "Poisson", "known"]
