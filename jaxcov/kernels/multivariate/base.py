"""What the kernels with several outputs share, and the scalar variograms that they are built on."""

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
from jaxcov.core.promotion import jit
from jaxcov.kernels.base import Combination, Kernel, check_kernel, guarded
from jaxcov.kernels.distance import norm, squared_distance
from jaxcov.kernels.families.fractional import FractionalBrownian, pinned_at_origin
from jaxcov.kernels.multivariate.matrices import Correlation, as_square
from jaxcov.kernels.radial import Profile, Radial, ScaledLag
from jaxcov.kernels.structure import as_family
from jaxcov.numerics.table import MANY
from jaxcov.numerics.tiles import PairFunction
from jaxcov.special import fast_power
from jaxcov.special.hankel import radial_fourier_transform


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


@jit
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


class _ScaledLag(ScaledLag):
    """The lengthscale of `Stationary`, for kernels that have no single variance."""

    lengthscale: Float[Array, "*d"] = parameter(default=1.0, unit="length", ndim=(0, 1))

    isotropic = Radial.isotropic


class PowerVariogram(_ScaledLag):
    """The variogram `r^power`, with `r` the distance over `lengthscale` and `0 < power <= 2`.

    As a covariance it is that of the fractional Brownian field which is zero at the origin.

    >>> round(float(PowerVariogram(power=0.5, lengthscale=2.0).variogram(8.0)), 12)
    2.0
    """

    power: Float[Array, ""] = parameter(Interval(0.0, 2.0, "(]"), 1.0, kw_only=False)

    intrinsic = True

    @property
    def smoothness_index(self) -> Array:
        return jnp.where(self.power == 2, jnp.inf, self.power / 2)

    def pairwise(self, size: int, dtype: DTypeLike) -> PairFunction:
        return pinned_at_origin(PowerVariogram.pairwise_variogram(self, size, dtype))

    @guarded
    def pairwise_variogram(self, size: int, dtype: DTypeLike) -> PairFunction:
        return lambda x1, x2: fast_power(squared_distance(x1, x2, self.lengthscale), self.power / 2)

    def log_vector_spectrum(self, omega: Array) -> Array:
        # At power 2 the field is a plane, and the density has vanished into an atom at zero.
        plane, scaled = self.power == 2, omega * self.lengthscale
        hurst = jnp.where(plane, 1, self.power) / 2
        unit = FractionalBrownian(jnp.full_like(hurst, 2), hurst)
        volume = omega.shape[1] * jnp.mean(jnp.log(self.lengthscale))
        return jnp.where(
            plane & scaled.any(axis=1), -jnp.inf, volume + unit.log_spectral_density(scaled)
        )


class OnVariogram(Entrywise):
    """A model whose separation is the variogram of the scalar kernel `structure`."""

    structure: Kernel = eqx.field(kw_only=True)

    default_dim, check_points = Combination.default_dim, Combination.check_points
    metric_coordinates = Combination.metric_coordinates

    @property
    def stationary(self) -> bool:
        return self.structure.intrinsic

    @property
    def isotropic(self) -> bool:
        return self.structure.isotropic

    def _separation(self, size: int, dtype: DTypeLike) -> PairFunction:
        return self.structure.pairwise_variogram(size, dtype)

    def vector_spectrum(self, omega: Array) -> Array:
        if (structure := as_family(self.structure, PowerVariogram)) is None:
            raise ValueError(
                f"{type(self).__name__} has a spectral density only if its structure is a "
                f"PowerVariogram, got {self.structure!r}."
            )
        return power_spectrum(self, structure.power, structure.lengthscale, omega)


class OnLengthscale(Entrywise, _ScaledLag):
    """A stationary model of the lag over `lengthscale`, which may be one per axis."""

    stationary = True


def as_structure(structure: Any) -> Kernel:
    """The kernel whose variogram a model takes."""
    if getattr(structure, "__name__", None) == "variogram":
        raise TypeError("structure must be the kernel itself: pass k, not k.variogram.")
    return check_kernel(structure, "structure", scalar=True)


def power_spectrum(kernel: Entrywise, power: Array, lengthscale: Array, omega: Array) -> Array:
    """The spectra of a model whose separation is `r^power`, by Hankel transforms."""
    dim, wavenumber = omega.shape[1], norm(omega * lengthscale)
    profiles = kernel._profiles(MANY)

    def transform(entry: Array) -> Array:
        return radial_fourier_transform(
            lambda r: profiles(fast_power(r * r, power / 2))[0][entry], wavenumber, dim
        )

    spectra = jax.vmap(transform)(jnp.arange(kernel.outputs * (kernel.outputs + 1) // 2))
    volume = jnp.prod(jnp.broadcast_to(lengthscale, (dim,)))
    return volume * cross_spectra(kernel._sills(), symmetric(spectra, kernel.outputs))


def cross_spectra(sills: Float[Array, "m m"], spectra: Array) -> Array:
    """Their product, which is zero for uncorrelated outputs even where a spectrum is infinite."""
    return sills * jnp.where((sills == 0) & jnp.isinf(spectra), 0, spectra)
