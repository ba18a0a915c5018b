"""Estimates from data alone: variograms, spectra, dispersion and prediction scores."""

from jaxcov.empirical.autocovariances import Autocovariance, autocovariance
from jaxcov.empirical.model_spectra import aliased_spectrum, expected_periodogram
from jaxcov.empirical.scoring import Scores, scores
from jaxcov.empirical.space_time import SpaceTimeVariogram, space_time_variogram
from jaxcov.empirical.spectra import Spectrum, multitaper, periodogram, welch
from jaxcov.empirical.trajectories import diffusivity, dispersion, spin, trajectory
from jaxcov.empirical.uneven import lomb_scargle
from jaxcov.empirical.variograms import Variogram, variogram

__all__ = [
    "Autocovariance",
    "Scores",
    "SpaceTimeVariogram",
    "Spectrum",
    "Variogram",
    "aliased_spectrum",
    "autocovariance",
    "diffusivity",
    "dispersion",
    "expected_periodogram",
    "lomb_scargle",
    "multitaper",
    "periodogram",
    "scores",
    "space_time_variogram",
    "spin",
    "trajectory",
    "variogram",
    "welch",
]
