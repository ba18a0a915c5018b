"""Linear algebra by structure, and the types with which to write a solver."""

from jaxcov.solvers.base import Solver
from jaxcov.solvers.dense import Dense
from jaxcov.solvers.factorised import Factorisation
from jaxcov.solvers.kronecker.solver import Kronecker
from jaxcov.solvers.state_space.solver import StateSpace
from jaxcov.solvers.toeplitz import Toeplitz
from jaxcov.solvers.types import Covariance, Data, Predictor, Terms, Trial
from jaxcov.solvers.vecchia.solver import Vecchia
from jaxcov.solvers.whittle.solver import Whittle

__all__ = [
    "Covariance",
    "Data",
    "Dense",
    "Factorisation",
    "Kronecker",
    "Predictor",
    "Solver",
    "StateSpace",
    "Terms",
    "Toeplitz",
    "Trial",
    "Vecchia",
    "Whittle",
]
