"""Vecchia's nearest-neighbour approximation."""

from jaxcov.solvers.vecchia.solver import Vecchia

__all__ = ["Vecchia"]
