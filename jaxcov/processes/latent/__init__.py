"""Gaussian fields that are observed through a likelihood, by Laplace's approximation."""
