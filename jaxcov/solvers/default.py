"""Which solver a process uses when it is given none, or when its data have gaps."""

import equinox as eqx
import jax
import numpy as np

from jaxcov.core.memory import memory_limit
from jaxcov.kernels.structure import predates_state_space
from jaxcov.numerics.xla.platform import on_cpu
from jaxcov.solvers.base import Covariance, Solver
from jaxcov.solvers.dense import Dense
from jaxcov.solvers.kronecker.solver import Kronecker
from jaxcov.solvers.state_space.solver import StateSpace
from jaxcov.solvers.toeplitz import Toeplitz

# Off the CPU each of Toeplitz's N steps waits for a few kernel launches, which takes longer than
# factorising the whole matrix up to about this size. That is an estimate, and was not measured.
_MOST_DENSE_ON_ACCELERATOR = 4096
# Up to this size a Grid may be drawn by Dense, whose draws for a key another solver would change.
_MOST_DENSE_ON_GRID = 2**13
# From 500 sites, and 50 more for each state, a first call with StateSpace is as fast as with Dense,
# and later ones are faster. Toeplitz keeps up on series that are seven times as long.
_LONG, _LONGER_PER_STATE, _TOEPLITZ_FACTOR = 500, 50, 7
# The matrices that the releases without StateSpace reserved for Dense.
_RELEASED_COPIES = 2.5
# Whether each class's `factorise` reads its mask, which takes a trace to find out.
_reads_mask: dict[type, bool] = {}


def default_solver(covariance: Covariance, has_gaps: bool = False) -> Solver:
    """The fastest exact solver that applies. It has not yet been `prepared`."""
    is_large_grid = covariance.grid is not None and covariance.size > _MOST_DENSE_ON_GRID
    is_product = covariance.product is not None or (is_large_grid and covariance.kernel.stationary)
    if is_product and not (has_gaps or Kronecker.obstacle(covariance)):
        return Kronecker()
    is_short = covariance.size <= _MOST_DENSE_ON_ACCELERATOR and not on_cpu()
    is_toeplitz = not (has_gaps or is_short or Toeplitz.obstacle(covariance))
    length = covariance.size / (_TOEPLITZ_FACTOR if is_toeplitz else 1)
    states = None if is_short or length < _LONG else StateSpace.markov_states(covariance)
    if states and length >= _LONG + _LONGER_PER_STATE * states:
        return StateSpace(dense_draws=_was_drawn_densely(covariance, is_toeplitz))
    return Toeplitz() if is_toeplitz else Dense()


def _was_drawn_densely(covariance: Covariance, is_toeplitz: bool) -> bool:
    """Whether a release without StateSpace could serve this process, whose draws must then stay."""
    size, itemsize = covariance.size, jax.dtypes.canonicalize_dtype(covariance.dtype).itemsize
    fits = _RELEASED_COPIES * size**2 * itemsize <= memory_limit()
    fits |= is_toeplitz and size <= Toeplitz().max_size
    return fits and predates_state_space(covariance.kernel)


def honours_gaps(solver: Solver, covariance: Covariance) -> bool:
    """`solver.handles_missing`, unless the solver rests on a `factorise` that ignores the mask."""
    kind = type(solver)
    inherited = kind.factorise in (Solver.factorise, Dense.factorise)
    if not solver.handles_missing or inherited:
        return solver.handles_missing
    if kind.predictor not in (Solver.predictor, Dense.predictor):
        return True
    if kind not in _reads_mask:

        def arrays(observed: jax.Array, covariance: Covariance) -> object:
            return eqx.filter(solver.factorise(covariance, observed), eqx.is_array)

        program = jax.make_jaxpr(arrays)(np.ones(covariance.size, bool), covariance).jaxpr
        read = [*program.outvars, *(x for equation in program.eqns for x in equation.invars)]
        _reads_mask[kind] = any(x is program.invars[0] for x in read)
    return _reads_mask[kind]


def solver_for_gaps(solver: Solver, is_default: bool, covariance: Covariance, what: str) -> Solver:
    """What replaces a default solver that cannot handle gaps; an error if the user chose it."""
    if not is_default:
        raise ValueError(
            f"{what}, which the {type(solver).__name__} solver cannot honour; use Dense, Vecchia "
            "or Whittle."
        )
    return default_solver(covariance, has_gaps=True)
