"""Workarounds for the compiler, each with the measurement that would justify deleting it.

Times are CPU times in float64 with JAX 0.10.2 and default flags, on two shared cores. "The Gram
matrix" is `Matern(nu=1.3)` at 2000 points in the plane, and "its gradient" that of a weighted sum.
"""
