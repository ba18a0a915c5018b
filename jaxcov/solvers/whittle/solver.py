"""The Whittle likelihood, which takes Fourier coefficients to be independent."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxcov.core.inputs import as_count, as_numbers
from jaxcov.core.messages import brief
from jaxcov.numerics.tapers import WindowName, as_taper, check_taper
from jaxcov.solvers.base import Covariance, Data, Predictor, Solver, Terms
from jaxcov.solvers.default import default_solver
from jaxcov.solvers.state_space.solver import StateSpace
from jaxcov.solvers.toeplitz import Toeplitz
from jaxcov.solvers.whittle.fourier import FourierView, in_band
from jaxcov.solvers.whittle.sandwich import score_covariance

# The most values for which prediction is handed to an exact solver: some seconds, or 512 MB.
_MOST_FOR_TOEPLITZ = 2**16
_MOST_FOR_DENSE = 2**13


class Whittle(Solver):
    """An approximate likelihood in O(N log N), for a stationary kernel on a grid of 1 to 3 axes.

    With `I` the periodogram and `S` its model, the log-likelihood is the sum over frequencies of
    `-log(pi S) - I / S` for complex data and half of `-log(2 pi S) - I / S` for real data, so it
    is exact for white noise. NaN marks a gap. `fit` gives sandwich standard errors, and
    prediction is exact. See Sykulski et al. (2019), Biometrika 106, 251.

    Args:
        taper: `("dpss", time_bandwidth)`, another window of `scipy.signal.get_window`, applied
            along each axis, or an array of weights. A steep spectrum needs one, or differencing.
        band: `(low, high)`, the angular frequencies to use, with None for an open side. They are
            signed for a complex series, and magnitudes otherwise.
        debias: Whether `S` is the expected periodogram, with aliasing and leakage, rather than
            the spectral density.
        difference: How many times the data are differenced along every axis, or along each. The
            kernel still describes the data themselves, and then needs only a variogram.

    >>> import jaxcov as jc
    >>> gp = jc.GaussianProcess(jc.kernels.White(), jc.Grid(2), solver=Whittle())
    >>> round(float(gp.log_prob([1.0, -1.0])), 6)
    -2.837877
    """

    window: WindowName = eqx.field(static=True)
    weights: Float[Array, "*shape"] | None
    band: tuple[float, float] | None = eqx.field(static=True)
    debias: bool = eqx.field(static=True)
    difference: int | tuple[int, ...] = eqx.field(static=True)

    exact: ClassVar[bool] = False
    needs_grid: ClassVar[bool] = True
    prefers_embedding: ClassVar[bool] = True

    def __init__(
        self, taper: Any = None, band: Any = None, debias: bool = True, difference: Any = 0
    ) -> None:
        self.window, self.weights = as_taper(taper)  # type: ignore[assignment]
        self.band, self.debias = _as_band(band), bool(debias)
        self.difference = _as_orders(difference)

    @property
    def taper(self) -> Any:
        """The window's name, the array of weights, or None."""
        return self.window if self.weights is None else self.weights

    @property
    def takes_increments(self) -> bool:
        return bool(np.any(self.difference))

    def prepared(self, covariance: Covariance) -> Solver:
        grid, kernel = covariance.grid, covariance.kernel
        assert grid is not None
        if grid.ndim > 3:
            raise ValueError(f"The Whittle solver needs a grid of 1 to 3 axes, got {grid.shape}.")
        orders = self._orders(grid.ndim)
        if len(orders) != grid.ndim or np.greater_equal(orders, grid.shape).any():
            raise ValueError(
                f"difference must be below the length of each axis of {grid.shape}, as one "
                f"number or one per axis; got {self.difference}."
            )
        if not (kernel.stationary or (kernel.intrinsic and any(orders))):
            fix = "pass difference=1" if kernel.intrinsic else "use solver=Dense()"
            raise ValueError(
                f"The Whittle solver needs a stationary kernel, got {kernel!r}; {fix}."
            )
        if len(covariance.noise) > 1 and any(orders):
            raise ValueError("difference needs one noise variance, got one per site; omit either.")
        shape = tuple(np.subtract(grid.shape, orders).tolist())
        check_taper(self.window, self.weights, shape)  # type: ignore[arg-type]
        if not np.any(in_band(self.band, shape, grid.spacing, covariance.complex_valued, False)):
            raise ValueError(
                f"band {self.band} holds none of the grid's Fourier frequencies, which reach "
                f"{math.pi / min(grid.spacing):.6g} radians per unit; widen it."
            )
        return self

    def terms(self, covariance: Covariance, data: Data) -> Terms:
        return self._view(covariance, data, not covariance.complex_valued).terms(covariance, data)

    def predictor(self, covariance: Covariance, data: Data) -> Predictor:
        solver = default_solver(covariance, data.observed is not None)
        most = _MOST_FOR_TOEPLITZ if isinstance(solver, Toeplitz) else _MOST_FOR_DENSE
        if covariance.size <= most or isinstance(solver, StateSpace):
            return solver.predictor(covariance, data)
        view = self._view(covariance, data, not covariance.complex_valued)
        # A coefficient that the band or differencing removes gets a tiny information, which keeps
        # the matrix invertible and makes its standard error huge.
        return _TrendOnly(view.terms(covariance, data, hidden=1e-30), covariance.size, most)

    def score_covariance(
        self, covariance_at: Callable[[Array], Covariance], position: Array, data: Data
    ) -> Float[Array, "q q"]:
        view = self._view(covariance_at(position), data, half=False)
        return score_covariance(view, covariance_at, position)

    def __repr__(self) -> str:
        taper = repr(self.window) if self.weights is None else f"array {self.weights.shape}"
        options = f"band={self.band}, debias={self.debias}, difference={self.difference}"
        return f"Whittle(taper={taper}, {options})"

    def _orders(self, ndim: int) -> tuple[int, ...]:
        return self.difference if isinstance(self.difference, tuple) else (self.difference,) * ndim

    def _view(self, covariance: Covariance, data: Data, half: bool) -> FourierView:
        orders = self._orders(covariance.points.shape[1])
        options = self.window, self.weights, self.band, orders, self.debias, half
        return FourierView(covariance, data.observed, *options)


class _TrendOnly(Predictor):
    """For grids too large to krige: the trend's coefficients, from the Whittle terms."""

    terms: Terms
    size: int = eqx.field(static=True)
    most: int = eqx.field(static=True)

    def _refuse(self, *arguments: Any, **options: Any) -> Any:
        raise ValueError(
            f"The Whittle solver predicts exactly from at most {self.most} values, got "
            f"{self.size}; build a process with the fitted kernel and solver=Vecchia(X)."
        )

    predict = predict_jointly = of_term = sample = precision = _refuse


def _as_band(band: Any) -> tuple[float, float] | None:
    if band is None:
        return None
    try:
        low, high = band
        ends = as_numbers(
            "band", [-math.inf if low is None else low, math.inf if high is None else high]
        )
        low, high = map(float, ends)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise ValueError(f"band must be concrete (low, high) with low < high, got {brief(band)}.")
    return low, high


def _as_orders(difference: Any) -> int | tuple[int, ...]:
    if isinstance(difference, tuple | list):
        return tuple(as_count("difference", order, 0) for order in difference)
    return (
        int(difference) if isinstance(difference, bool) else as_count("difference", difference, 0)
    )
