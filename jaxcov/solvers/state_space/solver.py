"""The state-space solver."""

import dataclasses
import functools
import math
from collections.abc import Collection
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcov.core.inputs import AnyArray, as_count, is_traced
from jaxcov.core.memory import require_bytes
from jaxcov.core.messages import brief
from jaxcov.core.parameters import checked
from jaxcov.core.promotion import jit, standard_promotion
from jaxcov.kernels.structure import half_integer_orders, term_count, with_orders
from jaxcov.numerics.xla.platform import by_platform, on_cpu, targeting
from jaxcov.solvers.base import Solver
from jaxcov.solvers.dense import Dense
from jaxcov.solvers.factorised import ExactPredictor, Factorisation
from jaxcov.solvers.state_space import recursions
from jaxcov.solvers.state_space.factorisation import (
    DRAW_TOLERANCE,
    draws_of,
    factorised,
    series_from,
    steps_of,
)
from jaxcov.solvers.state_space.prediction import (
    SmoothingPredictor,
    can_draw_densely,
    with_new_points,
)
from jaxcov.solvers.state_space.realisation import expanded
from jaxcov.solvers.state_space.series import is_markov
from jaxcov.solvers.types import Covariance, Data, Predictor, Terms, white_noise

_FEWEST_STATES = 16
# With so many states in all, a row takes about a millisecond.
_MOST_STATES = 1024
# A gradient stores a matrix of the states for each block of about this many rows.
_ROWS_PER_MATRIX = 60
# The error is rough in the parameters, so a search can be stopped by it at this share of its limit.
_NEAR = 0.1
# A likelihood that is traced on a CPU may be exported to another device. Above this size it also
# holds the blocks that such a device needs, which take a third of a second to trace.
_MOST_EXPORTED_STEPS = 4096


class StateSpace(Solver):
    """A Kalman filter: O(N) time and memory for a stationary scalar kernel on a line.

    The times may be unsorted, tied and traced. It is exact for Markov kernels, such as
    `Exponential`, `Matern32`, `Matern52`, `DampedOscillator`, `Cosine`, `Constant` and `White`, and
    for their sums, products and frequency shifts. Any other factor is replaced between blocks of 64
    points by a sum of exponentials, or by a Fourier series if it is `Periodic`. The error of that
    is measured in every call. If it is too large, concrete input raises and traced input gives NaN
    or `-inf`.

    Args:
        states: The number of exponentials for each term that is not Markov.
        tolerance: The largest `error` that is accepted, for each observation.
        dense_draws: Whether a key gives the same draws as with `Dense`, at `Dense`'s cost, where
            that fits in memory. Otherwise draws take O(N + M) time.

    >>> import jaxcov as jc
    >>> gp = jc.GaussianProcess(jc.kernels.Matern32(), [2.0, 0.0, 1.0], 0.1, solver=StateSpace())
    >>> round(float(gp.log_prob([0.5, 1.0, -1.0])), 9)
    -4.937478223
    """

    states: int = eqx.field(static=True, default=64)
    tolerance: float = eqx.field(static=True, default=1e-5, kw_only=True)
    dense_draws: bool = eqx.field(static=True, default=False, kw_only=True)
    _approximates: bool = eqx.field(static=True, default=False, kw_only=True, repr=False)
    # The Matérn kernels that `for_constants` has found to be Markov.
    _orders: tuple[Any, ...] = eqx.field(static=True, default=(), kw_only=True, repr=False)

    normalised: ClassVar[bool] = True

    def __check_init__(self) -> None:
        as_count("states", self.states, _FEWEST_STATES)
        if is_traced(self.tolerance) or np.ndim(self.tolerance):
            raise TypeError(f"tolerance must be one concrete number, got {brief(self.tolerance)}.")
        if self.tolerance != math.inf:
            checked("tolerance", self.tolerance)

    @property
    def exact(self) -> bool:  # type: ignore[override]
        """Whether the kernel that it was `prepared` for is Markov."""
        return not self._approximates

    @staticmethod
    def obstacle(covariance: Covariance) -> str | None:
        """Why the solver cannot serve this covariance, or None if it can."""
        if covariance.points.shape[1] > 1:
            return f"sites on a line, got shape {covariance.points.shape}"
        if not covariance.kernel.stationary or covariance.kernel.outputs is not None:
            return f"a stationary scalar kernel, got {covariance.kernel!r}"
        return None

    @staticmethod
    def markov_states(covariance: Covariance) -> int | None:
        """The number of states with which it is exact for this covariance; None if it is not."""
        if StateSpace.obstacle(covariance) or not is_markov(terms := expanded(covariance.kernel)):
            return None
        size = sum(term.size(0) for term in terms)
        return size if size <= _MOST_STATES else None

    def prepared(self, covariance: Covariance) -> Solver:
        return dataclasses.replace(self, _orders=())._for(covariance)

    def for_observed(self, observed: Bool[AnyArray, " sites"]) -> Solver:
        # New data start a new task, such as a fit, in which any parameter may vary.
        return dataclasses.replace(self, _orders=(), _approximates=True) if self._orders else self

    def for_constants(self, covariance: Covariance, free: Collection[str] = ()) -> Solver:
        orders = half_integer_orders(covariance.kernel, free)
        if orders == self._orders:
            return self
        return dataclasses.replace(self, _orders=orders)._for(covariance)

    def for_draws(self, covariance: Covariance) -> Solver:
        if not (self.dense_draws and can_draw_densely(covariance, covariance.size)):
            return self.for_constants(covariance)
        if is_traced((covariance.points, covariance.noise)):
            return Dense()
        # For sorted times with noise, the filter is the very Cholesky factor that `Dense` uses.
        times, noise = np.asarray(covariance.points)[:, 0], np.asarray(covariance.noise)
        return self if np.all(np.diff(times) >= 0) and np.all(noise > 0) else Dense()

    def padded(self, covariance: Covariance) -> Solver:
        return self

    @standard_promotion
    def factorise(
        self, covariance: Covariance, observed: Bool[Array, " n"] | None = None
    ) -> Factorisation:
        return factorised(self._checked(covariance), observed, self.states, self.tolerance)

    def terms(self, covariance: Covariance, data: Data) -> Terms:
        covariance = self._checked(covariance)
        if not (on_cpu() and covariance.size > _MOST_EXPORTED_STEPS and self.exact):
            return self._terms(covariance, data)

        def elsewhere(data: Data) -> Terms:
            with targeting("cuda"):
                return self._terms(covariance, data)

        return by_platform(data, functools.partial(self._terms, covariance), elsewhere)

    def _terms(self, covariance: Covariance, data: Data) -> Terms:
        series = series_from(covariance, data.observed, self.states)
        chain, values, p = series.chain, series.layout.gather(data.columns), data.design.shape[1]
        if chain.built is None:
            terms = recursions.pointwise_terms(p, chain.start, chain.links, values)
            return terms._replace(count=data.count)

        def keep(found: recursions.Filtered) -> tuple[Array, Array, Any]:
            return jnp.diagonal(found.step.whitener), found.whitened, found.sensitivity

        pivots, whitened, sensitivity = recursions.forward(chain, values, keep)
        pivots *= series.unless_inaccurate(sensitivity, self.tolerance)
        return recursions.terms_of(pivots, whitened, p)._replace(count=data.count)

    def predictor(self, covariance: Covariance, data: Data) -> Predictor:
        exact = ExactPredictor(covariance, self.factorise(covariance, data.observed), data)
        kernel = self._checked(covariance).kernel
        options = tuple(range(term_count(kernel))), self.states, self.tolerance, self.dense_draws
        return SmoothingPredictor(exact.terms, exact, kernel, data.columns, *options)

    def sample(self, key: PRNGKeyArray, covariance: Covariance, draws: int) -> Array:
        times, noise = covariance.points[:, 0], covariance.noise[:, 0]
        white = white_noise(key, (covariance.size, draws), covariance)
        return draws_of(self._checked(covariance).kernel, times, noise, white, self.states)

    def error(
        self, covariance: Covariance, observed: Bool[Array, " n"] | None = None
    ) -> Float[Array, ""]:
        """A bound on the error of the log-likelihood of data that the model describes.

        It is the largest error of a covariance times the trace of `inv(K)`, and 0 for a Markov
        kernel. The true error is usually under a tenth of it.
        """
        return _errors(self._checked(covariance), observed, self.states)[0]

    def explain_failure(
        self, covariance: Covariance, observed: Any = None, new_points: Any = None
    ) -> str | None:
        if self.exact:
            return None
        observed = np.ones(covariance.size, bool) if observed is None else np.asarray(observed)
        limit, kernel = self.tolerance * observed.sum(), covariance.kernel
        if new_points is not None:
            covariance, observed = with_new_points(covariance, observed, new_points)
        error, relative = map(float, _errors(self._checked(covariance), observed, self.states))
        if math.isnan(relative) or (error <= _NEAR * limit and relative <= DRAW_TOLERANCE):
            return None
        effect = f"could move the log-likelihood by {error:.2g}, where the limit is {limit:.2g}"
        effect = effect if math.isfinite(error) else "is not positive definite"
        fixes = "use float64, " if covariance.points.dtype == np.float32 else ""
        fixes += "" if new_points is None else "predict nearer to the data, "
        return (
            f"The StateSpace solver approximates {kernel!r} to {relative:.1g} of its variance, "
            f"which with this noise {effect}; {fixes}add noise, write any oscillation as a factor "
            f"Cosine, raise states above {self.states}, or use a Markov kernel such as Matern32, "
            "or the Dense solver."
        )

    def comparable(self, other: Solver) -> bool:
        return other.exact or isinstance(other, StateSpace)

    def _checked(self, covariance: Covariance) -> Covariance:
        """The covariance with its known orders in place, refused if the solver cannot serve it."""
        if obstacle := self.obstacle(covariance):
            raise ValueError(f"The StateSpace solver needs {obstacle}; use Dense() or Vecchia(X).")
        kernel = with_orders(covariance.kernel, self._orders) if self._orders else covariance.kernel
        size = sum(term.size(self.states) for term in expanded(kernel))
        advice = "use Matern32 or Matern52 in products, fewer states, or Vecchia(X)"
        if size > _MOST_STATES:
            raise ValueError(
                f"The StateSpace solver takes up to {_MOST_STATES} states, and "
                f"{covariance.kernel!r} needs {size}; {advice}."
            )
        entries = covariance.size * size**2 / _ROWS_PER_MATRIX
        require_bytes(
            "The StateSpace solver", entries * np.dtype(covariance.dtype).itemsize, advice
        )
        return dataclasses.replace(covariance, kernel=kernel)

    def _for(self, covariance: Covariance) -> "StateSpace":
        is_exact = is_markov(expanded(self._checked(covariance).kernel))
        return dataclasses.replace(self, _approximates=not is_exact)


@jit(static_argnums=2)
def _errors(covariance: Covariance, observed: Array | None, states: int) -> tuple[Array, Array]:
    """The bound on the log-likelihood's error, and the covariance's error over the variance."""
    series = series_from(covariance, observed, states)
    bound = series.likelihood_error(steps_of(series)[1])
    return bound, (0 if series.error is None else series.error) / series.variance
