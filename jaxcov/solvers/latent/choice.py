"""How each solver serves a latent field, if it can."""

from jaxcov.core.messages import brief
from jaxcov.solvers.base import Covariance, Solver
from jaxcov.solvers.default import default_solver
from jaxcov.solvers.dense import Dense
from jaxcov.solvers.latent.base import LatentSolver
from jaxcov.solvers.latent.exact import DenseLatent, FactorisedLatent
from jaxcov.solvers.state_space.solver import StateSpace
from jaxcov.solvers.vecchia.latent import VecchiaLatent
from jaxcov.solvers.vecchia.solver import Vecchia


def latent_solver(solver: Solver | None, covariance: Covariance) -> LatentSolver:
    """`solver`, or the fastest exact one, on the distinct sites. It has not been `prepared`."""
    if isinstance(solver, Vecchia):
        return VecchiaLatent.of(solver, covariance)
    dense = DenseLatent(Dense()).for_sites(covariance)
    if solver is None:
        # No released draws have to be kept here, so a state-space solver needs no dense ones.
        is_series = isinstance(default_solver(dense.distinct(covariance)), StateSpace)
        solver = StateSpace() if is_series else Dense()
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be None or an instance of a Solver, got {brief(solver)}.")
    if solver.needs_grid:
        raise ValueError(
            f"A latent field needs a solver that takes a noise for each site, which "
            f"{type(solver).__name__} does not; use Dense, StateSpace or Vecchia."
        )
    if type(solver) is Dense:
        return DenseLatent(solver, dense.repeats)
    return FactorisedLatent(solver, dense.repeats)
