"""Estimates from data alone: variograms, spectra, dispersion and prediction scores."""
