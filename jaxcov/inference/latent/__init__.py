"""Latent fields for NumPyro models whose likelihood is not Gaussian."""
