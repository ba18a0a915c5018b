"""The adapter for scikit-learn."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from sklearn.gaussian_process import kernels

from jaxcov.core.inputs import as_numbers
from jaxcov.core.names import held_names, named_bounds, resolve_keys
from jaxcov.core.parameters import check_value, is_valid, named_parameters, with_parameters
from jaxcov.core.promotion import jit
from jaxcov.core.transforms import flatten, shift_by_floors, unflatten
from jaxcov.inference.optimise.coordinates import Coordinates
from jaxcov.interop.pairs import check_real_scalar
from jaxcov.kernels.base import Kernel, cast_points

# scikit-learn needs finite bounds. Those of its own kernels are 1e-5 and 1e5.
_USUAL_BOUND = 1e5
# Bounds leave at least this factor on each side of the start, whatever the units of the data.
_LEAST_FACTOR = 1e3


class _Box(NamedTuple):
    """The entries of `theta`. Where one parameter must be at least another, it is the excess."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    floors: tuple[tuple[int, int], ...]
    logarithmic: tuple[bool, ...]
    limits: tuple[tuple[float, float], ...]
    bounds: tuple[tuple[str, Any], ...] = ()
    """The user's own bounds by name, as lists."""

    @classmethod
    def of(cls, kernel: Kernel, fixed: Any, bounds: Any) -> Self:
        parameters = named_parameters(kernel)
        held = held_names(fixed, list(parameters))
        free = [name for name in parameters if name not in held]
        bounds = named_bounds(bounds or {}, parameters, held)
        coordinates = Coordinates.of(parameters, free, bounds, {})
        box = cls(tuple(coordinates.shapes.items()), coordinates.floors, (), ())
        logarithmic, limits = [], []
        for axis, start in zip(coordinates.axes, box.entries(kernel), strict=True):
            far, margin = max(_USUAL_BOUND, _LEAST_FACTOR * abs(start)), 1 / _USUAL_BOUND
            a, b = axis.logit.with_infinities()
            # scikit-learn's bounds are closed, so an open limit moves a little inwards.
            low = a + min(margin, (start - a) / _LEAST_FACTOR) if axis.lower == a else axis.lower
            high = b - min(margin, (b - start) / _LEAST_FACTOR) if axis.upper == b else axis.upper
            logarithmic.append(a >= 0)
            limits.append((low if np.isfinite(low) else -far, high if np.isfinite(high) else far))
        given = tuple((name, (a.tolist(), b.tolist())) for name, (a, b) in bounds.items())
        return box._replace(logarithmic=tuple(logarithmic), limits=tuple(limits), bounds=given)

    def for_replacement(self, old: Kernel, new: Kernel) -> Self:
        """The box of another kernel, whose parameters of the same names stay fixed or bounded."""
        names = named_parameters(new).keys()
        fixed = names & (named_parameters(old).keys() - dict(self.shapes).keys())
        return self.of(new, fixed, {name: pair for name, pair in self.bounds if name in names})

    def entries(self, kernel: Kernel) -> np.ndarray:
        values = {name: p.value for name, p in named_parameters(kernel).items()}
        return shift_by_floors(flatten(dict(self.shapes), values), self.floors, -1)

    def kernel_at(self, kernel: Kernel, entries: Any) -> Kernel:
        values = shift_by_floors(entries, self.floors, 1)
        return with_parameters(kernel, unflatten(dict(self.shapes), values))

    def theta(self, entries: np.ndarray) -> np.ndarray:
        """scikit-learn's `theta` for the entries on the last axis."""
        positive = np.where(self.logarithmic, entries, 1)
        return np.where(self.logarithmic, np.log(positive), np.arcsinh(entries))


class SklearnKernel(kernels.Kernel):
    """A jaxcov kernel in scikit-learn; see `to_sklearn`."""

    def __init__(self, kernel: Kernel, box: _Box) -> None:
        self.kernel = kernel
        self.box = box

    @classmethod
    def of(cls, kernel: Kernel, fixed: Iterable[str] | str, bounds: Mapping | None) -> Self:
        """The adapter. Its bounds are computed once, from the kernel's starting values."""
        return cls(kernel, _Box.of(kernel, fixed, bounds))

    def __call__(self, X: Any, Y: Any = None, eval_gradient: bool = False) -> Any:
        """The covariance matrix and, if asked for, its gradient `(n, n, p)` in `theta`."""
        if eval_gradient and Y is not None:
            raise ValueError("The gradient can be evaluated only when Y is None.")
        with jax.enable_x64(True):
            X, Y = (x if x is None else _in_float64(name, x) for name, x in (("X", X), ("Y", Y)))
            if not eval_gradient:
                return np.array(self.kernel(X, Y))
            if not self.box.shapes:
                return np.array(self.kernel(X)), np.empty((len(X), len(X), 0))
            entries = self.box.entries(self.kernel)
            (points,) = cast_points(self.kernel, X=X)
            slopes, gram = _with_slopes(
                self.box._replace(limits=(), bounds=()), self.kernel, entries, points
            )
            return np.array(gram), np.array(slopes)

    def diag(self, X: Any) -> np.ndarray:
        """The diagonal of `self(X)`."""
        with jax.enable_x64(True):
            return np.array(self.kernel.diag(_in_float64("X", X)))

    def is_stationary(self) -> bool:
        """Whether the covariance depends on the lag alone."""
        return self.kernel.stationary

    @property
    def hyperparameters(self) -> list[kernels.Hyperparameter]:
        """One for each parameter, in the order of `theta`."""
        rows = unflatten(dict(self.box.shapes), np.arange(len(self.box.limits)))
        limits = np.reshape(self.box.limits, (-1, 2))
        return [
            kernels.Hyperparameter(
                name,
                "numeric",
                limits[rows[name].ravel()] if name in rows else "fixed",
                np.size(value),
            )
            for name, (value, _) in named_parameters(self.kernel).items()
        ]

    @property
    def theta(self) -> np.ndarray:
        """The free parameters: logarithms of the positive ones, and `arcsinh` of the others."""
        return self.box.theta(self.box.entries(self.kernel))

    @theta.setter
    def theta(self, theta: Any) -> None:
        theta = np.asarray(as_numbers("theta", theta), float)
        if theta.shape != (len(self.box.limits),):
            raise ValueError(f"theta must have shape ({len(self.box.limits)},), got {theta.shape}.")
        entries = np.where(self.box.logarithmic, np.exp(theta), np.sinh(theta))
        # At a bound, the exponential must not round past it.
        for bound, limit in zip(self.bounds.T, np.reshape(self.box.limits, (-1, 2)).T, strict=True):
            entries = np.where(np.isclose(theta, bound, rtol=1e-15, atol=1e-15), limit, entries)
        self.kernel = self.box.kernel_at(self.kernel, entries)

    @property
    def bounds(self) -> np.ndarray:
        """The limits of `theta`, a row for each entry."""
        return self.box.theta(np.reshape(self.box.limits, (-1, 2)).T).T

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments and, if `deep`, the kernel's parameters by name."""
        own = {name: p.value[()] for name, p in named_parameters(self.kernel).items()}
        return super().get_params(deep) | (own if deep else {})

    def set_params(self, **params: Any) -> Self:
        """Set the kernel's parameters by name, as a grid search does."""
        if "kernel" in params and "box" not in params:
            new = check_real_scalar(params["kernel"], "scikit-learn")
            params["box"] = self.box.for_replacement(self.kernel, new)
        super().set_params(
            **{name: params.pop(name) for name in ("kernel", "box") if name in params}
        )
        parameters = named_parameters(self.kernel)
        values = resolve_keys(params, list(parameters), "set_params")
        for name, value in values.items():
            check_value(name, value, parameters[name].declaration)
            values[name] = np.broadcast_to(
                as_numbers(name, value), np.shape(parameters[name].value)
            )
        kernel = with_parameters(self.kernel, values)
        if not is_valid(kernel):
            raise ValueError(f"set_params({params}) breaks a joint constraint of {self.kernel!r}.")
        self.kernel = kernel
        return self

    def __repr__(self) -> str:
        return f"SklearnKernel({self.kernel!r})"


def _in_float64(name: str, X: Any) -> np.ndarray:
    return np.asarray(as_numbers(name, X), float)


@jit(static_argnums=0)
def _with_slopes(box: _Box, kernel: Kernel, entries: Array, points: Array) -> tuple[Array, Array]:
    """The Gram matrix's gradient in `theta`, and the matrix."""
    slopes, gram = jax.jacfwd(lambda x: (box.kernel_at(kernel, x)(points),) * 2, has_aux=True)(
        entries
    )
    return slopes * jnp.where(np.array(box.logarithmic), entries, jnp.hypot(1, entries)), gram
