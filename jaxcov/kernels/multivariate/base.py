"""What the kernels with several outputs share."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from jaxcov.core.inputs import as_numbers, is_traced
from jaxcov.core.parameters import REAL, Declaration, Interval, check_value, parameter, with_dtype
from jaxcov.kernels.base import Kernel, guarded
from jaxcov.kernels.multivariate.matrices import Correlation, as_square
from jaxcov.kernels.radial import Profile
from jaxcov.numerics.tiles import PairFunction


class VectorKernel(Kernel):
    """A kernel whose entry `i, j` is multiplied by `scales[i] scales[j] correlation[i, j]`."""

    scales: Float[Array, " m"] = parameter(REAL, unit="amplitude", ndim=1)
    correlation: Correlation | None = eqx.field(kw_only=True)

    @property
    def outputs(self) -> int:
        return len(self.scales)

    def _set_outputs(self, outputs: int, scales: Any, correlation: Any) -> None:
        scales = np.ones(outputs) if scales is None else as_numbers("scales", scales)
        if scales.shape != (outputs,):
            raise ValueError(
                f"scales must have one entry for each of the {outputs} outputs, got shape "
                f"{scales.shape}."
            )
        if correlation is not None:
            if (shape := as_square("correlation", correlation).shape) != (outputs, outputs):
                raise ValueError(
                    f"correlation must have a row for each of the {outputs} outputs, got {shape}."
                )
            correlation = Correlation.of(correlation)
        self.scales, self.correlation = scales, correlation

    def _coregionalisation(self) -> Float[Array, "m m"]:
        products = self.scales[:, None] * self.scales
        return products if self.correlation is None else products * self.correlation.matrix

    def log_vector_spectrum(self, omega: Array) -> Array:
        raise ValueError(
            f"The cross-spectra of {type(self).__name__} may be negative, so they have no "
            "logarithm; use spectral_density."
        )


class Entrywise(VectorKernel):
    """A model whose entries are decreasing functions of one shared measure of separation.

    Each entry is a weight times a profile that starts at 1. The weights are normalised, so that
    `scales` are standard deviations whatever the other parameters.
    """

    _proportional_to_children: ClassVar[bool | None] = False

    def _separation(self, size: int, dtype: DTypeLike) -> PairFunction:
        """The profiles' argument, which is zero where the points coincide."""
        raise NotImplementedError

    def _log_weights(self) -> Float[Array, "m m"]:
        """The logarithm of the published model where the points coincide."""
        raise NotImplementedError

    def _profiles(self, size: int) -> Profile:
        """A `Profile` with a leading axis over the entries that `lower_triangle` lists."""
        raise NotImplementedError

    def _set_published_outputs(self, outputs: int, scales: Any, correlation: Any) -> None:
        """Like `_set_outputs`, with the published variances by default. Call it last."""
        self._set_outputs(outputs, scales, correlation)
        if scales is None:
            if is_traced(self):
                self.scales = _published_scales(self)
            else:
                with jax.ensure_compile_time_eval():
                    self.scales = _published_scales(self)

    def _sills(self) -> Float[Array, "m m"]:
        log_weights = self._log_weights()
        halves = jnp.diagonal(log_weights) / 2
        return self._coregionalisation() * jnp.exp(log_weights - (halves[:, None] + halves))

    @guarded
    def pairwise(self, size: int, dtype: DTypeLike) -> PairFunction:
        return self._blocks(size, dtype, 0)

    @guarded
    def pairwise_variogram(self, size: int, dtype: DTypeLike) -> PairFunction:
        return self._blocks(size, dtype, 1)

    def _blocks(self, size: int, dtype: DTypeLike, part: int) -> PairFunction:
        separation, profiles = self._separation(size, dtype), self._profiles(size)
        sills = self._sills()
        return lambda x1, x2: sills * symmetric(profiles(separation(x1, x2))[part], self.outputs)


@jax.jit
def _published_scales(kernel: Entrywise) -> Array:
    return jnp.exp(jnp.diagonal(with_dtype(kernel, jnp.result_type(float))._log_weights()) / 2)


def lower_triangle(matrix: Float[Array, "m m"]) -> Float[Array, " entries"]:
    """The distinct entries of a symmetric matrix."""
    return matrix[np.tril_indices(len(matrix))]


def symmetric(entries: Float[Array, "entries *shape"], outputs: int) -> Float[Array, "*shape m m"]:
    """The inverse of `lower_triangle`, for each index of the other axes."""
    rows, columns = np.tril_indices(outputs)
    index = np.zeros((outputs, outputs), np.int32)
    index[rows, columns] = index[columns, rows] = np.arange(len(rows))
    return jnp.moveaxis(entries[index], (0, 1), (-2, -1))


def per_entry(set_up: Callable[[PyTree], Profile], parameters: PyTree) -> Profile:
    """The profiles `set_up(p)` for each `p` along a leading axis of `parameters`.

    Their tables are built here, once, and the traced graph does not grow with their number.
    """
    example = jnp.zeros((), jax.tree.leaves(parameters)[0].dtype)
    programs = []

    def tables(entry: PyTree) -> list[Array]:
        # Tracing a profile exposes the arrays that it closes over, which can then be stacked.
        traced = jax.make_jaxpr(set_up(entry))(example)
        programs.append(traced.jaxpr)
        return traced.consts

    stack = jax.lax.map(tables, parameters)

    def profiles(argument: Array) -> tuple[Array, Array]:
        def entry(own: list[Array]) -> list[Array]:
            return jax.vmap(lambda x: jax.core.eval_jaxpr(programs[-1], own, x))(argument.ravel())

        value, complement = jax.lax.map(entry, stack)
        return value.reshape(-1, *argument.shape), complement.reshape(-1, *argument.shape)

    return profiles


def as_parameter(name: str, value: Any, range: Interval, ndim: tuple[int, ...] = (0,)) -> Any:
    """`value` as an array, checked before a constructor computes with it."""
    check_value(name, value, Declaration(range, ndim=ndim))
    return as_numbers(name, value)
