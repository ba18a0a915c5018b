"""Gaussian fields whose covariance has one random factor per realisation."""
