"""Linear algebra by structure."""

from jaxcov.solvers.dense import Dense
from jaxcov.solvers.toeplitz import Toeplitz

__all__ = ["Dense", "Toeplitz"]
