"""Which solver a process uses when it is given none."""

from jaxcov.solvers.base import Covariance, Solver
from jaxcov.solvers.dense import Dense
from jaxcov.solvers.toeplitz import Toeplitz


def default_solver(covariance: Covariance, has_gaps: bool = False) -> Solver:
    """The fastest exact solver that applies. It has not yet been `prepared`."""
    return Dense() if has_gaps or Toeplitz.obstacle(covariance) else Toeplitz()


def solver_for_gaps(solver: Solver, is_default: bool, covariance: Covariance, what: str) -> Solver:
    """What replaces a default solver that cannot handle gaps; an error if the user chose it."""
    if not is_default:
        raise ValueError(
            f"{what}, which the {type(solver).__name__} solver cannot honour; use Dense, Vecchia "
            "or Whittle."
        )
    return default_solver(covariance, has_gaps=True)
