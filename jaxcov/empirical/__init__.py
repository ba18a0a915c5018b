"""Estimates from data alone: variograms, spectra, dispersion and prediction scores."""

from jaxcov.empirical.variograms import Variogram

__all__ = ["Variogram"]
