"""Figures of models, data and predictions. They need matplotlib, which loads on first use.

Every function draws on `ax`, or on a new figure if that is None, and returns the axes. Labels are
shown as plain text.
"""

from jaxcov.plot.draws import intervals, marginal
from jaxcov.plot.errors import residuals
from jaxcov.plot.lags import covariance, variogram
from jaxcov.plot.maps import field, prediction, terms, trajectories
from jaxcov.plot.spectra import spectrum

__all__ = [
    "covariance",
    "field",
    "intervals",
    "marginal",
    "prediction",
    "residuals",
    "spectrum",
    "terms",
    "trajectories",
    "variogram",
]
