"""Linear algebra by structure."""

from jaxcov.solvers.dense import Dense
from jaxcov.solvers.toeplitz import Toeplitz
from jaxcov.solvers.vecchia import Vecchia
from jaxcov.solvers.whittle.solver import Whittle

__all__ = ["Dense", "Toeplitz", "Vecchia", "Whittle"]
