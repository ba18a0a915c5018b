"""Estimates from data alone: variograms, spectra, dispersion and prediction scores."""

from jaxcov.empirical.scoring import Scores, scores
from jaxcov.empirical.variograms import Variogram, variogram

__all__ = ["Scores", "Variogram", "scores", "variogram"]
