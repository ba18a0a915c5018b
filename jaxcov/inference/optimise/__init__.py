"""Minimising an objective over parameters that have ranges."""
