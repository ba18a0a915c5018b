"""Estimates from data alone: variograms, spectra, dispersion and prediction scores."""

from jaxcov.empirical.variograms import Variogram, variogram

__all__ = ["Variogram", "variogram"]
