"""Kernels on transformed points: rotations, the sphere, chosen axes and learned warps."""

from collections.abc import Iterable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxcov.core.inputs import AnyArray, as_count, as_numbers, is_traced, refuse_entries
from jaxcov.core.messages import brief
from jaxcov.core.parameters import POSITIVE, REAL, Declaration, check_value, known, parameter
from jaxcov.kernels.base import (
    Combination,
    Kernel,
    around,
    check_kernel,
    guarded,
    support_of,
    tail_exponent,
)
from jaxcov.kernels.function import PointFunction, point_function
from jaxcov.kernels.overrides import Replaceable
from jaxcov.numerics.tiles import PairFunction
from jaxcov.numerics.xla.fusion import stored


class Transformed(Kernel):
    """`kernel(transform(x1), transform(x2))`."""

    kernel: Kernel

    _proportional_to_children: ClassVar[bool | None] = True
    complex_valued, outputs = Combination.complex_valued, Combination.outputs
    smoothness_index, gaussian_mixture = Combination.smoothness_index, Combination.gaussian_mixture

    def __check_init__(self) -> None:
        check_kernel(self.kernel)

    def _transform(self, points: Float[Array, "*shape d"]) -> Float[Array, "*shape e"]:
        raise NotImplementedError

    def check_points(self, points: AnyArray) -> None:
        # An intrinsic kernel is defined everywhere, so only the shape of its points matters.
        if is_traced((self, points)) or self.kernel.intrinsic:
            shape = jax.ShapeDtypeStruct(points.shape, jnp.result_type(float))
            jax.eval_shape(lambda x: self.kernel.check_points(self._transform(x)), shape)
            return
        with jax.core.eval_context():
            self.kernel.check_points(np.asarray(self._transform(jnp.asarray(points))))

    def metric_coordinates(self, points: Float[Array, "n d"]) -> Float[Array, "n e"]:
        return self.kernel.metric_coordinates(self._transform(points))

    def additive_terms(self) -> list[tuple[Any, Kernel]]:
        return [(weight, around(self, term)) for weight, term in self.kernel.additive_terms()]

    def unwrap(self, points: Any) -> tuple[Kernel, Any]:
        return self.kernel, None if points is None else self._transform(points)

    @guarded
    def pairwise(self, size: int, dtype: DTypeLike) -> PairFunction:
        return self._on_transformed(self.kernel.pairwise(size, dtype))

    @guarded
    def pairwise_variogram(self, size: int, dtype: DTypeLike) -> PairFunction:
        return self._on_transformed(self.kernel.pairwise_variogram(size, dtype))

    def _on_transformed(self, function: PairFunction) -> PairFunction:
        # Without `stored`, XLA would repeat the transform for every pair rather than every point.
        return lambda x1, x2: function(stored(self._transform(x1)), stored(self._transform(x2)))


class LinearlyTransformed(Transformed):
    """A linear map, which keeps a kernel stationary. An orthogonal one maps frequencies alike."""

    stationary, intrinsic = Combination.stationary, Combination.intrinsic

    def vector_spectrum(self, omega: Array) -> Array:
        return self.kernel.spectral_density(self._frequencies(omega))

    def log_vector_spectrum(self, omega: Array) -> Array:
        return self.kernel.log_spectral_density(self._frequencies(omega))

    def _frequencies(self, omega: Array) -> Array:
        return self._transform(omega)


class Rotated(LinearlyTransformed):
    """A kernel with per-axis lengthscales, turned in the plane of the first two coordinates.

    `angle` is in radians, anticlockwise from the first axis to that of the first lengthscale.

    >>> from jaxcov.kernels import Exponential
    >>> north = Rotated(Exponential(lengthscale=[4.0, 1.0]), angle=np.pi / 2)
    >>> north.covariance([[0.0, 4.0], [1.0, 0.0]]).round(4).tolist()
    [0.3679, 0.3679]
    """

    angle: Float[Array, ""] = parameter(REAL, 0.0, unit="angle", kw_only=False)

    support_radius = Replaceable(lambda self: support_of(self.kernel))
    _tail_exponent = Combination._tail_exponent

    @property
    def default_dim(self) -> int:
        return self.kernel.default_dim or 2

    def check_points(self, points: AnyArray) -> None:
        if points.shape[1] < 2:
            raise ValueError(f"Rotated needs two or more coordinates, got shape {points.shape}.")
        super().check_points(points)

    def _transform(self, points: Array) -> Array:
        return rotate(points, self.angle)


def rotate(points: Float[Array, "*shape d"], angle: Array) -> Float[Array, "*shape d"]:
    """The points in axes that are turned anticlockwise by `angle` in the first two coordinates."""
    cos, sin, x, y = jnp.cos(angle), jnp.sin(angle), points[..., :1], points[..., 1:2]
    return jnp.concatenate([cos * x + sin * y, cos * y - sin * x, points[..., 2:]], axis=-1)


def _as_axes(axes: Any) -> tuple[int, ...]:
    chosen = tuple(as_count("axes", axis, 0) for axis in (axes if np.ndim(axes) else [axes]))
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"axes must be one or more distinct column numbers, got {brief(axes)}.")
    return chosen


class OnAxes(LinearlyTransformed):
    """A kernel on some of the coordinates. Multiply several for a separable or space-time model."""

    axes: tuple[int, ...] = eqx.field(static=True, converter=_as_axes)

    def check_points(self, points: AnyArray) -> None:
        if max(self.axes) >= points.shape[1]:
            raise ValueError(
                f"axes is {self.axes}, but the points have shape {points.shape}; axes count from 0."
            )
        if isinstance(points, np.ndarray):
            self.kernel.check_points(points[:, self.axes])
        else:
            super().check_points(points)

    def _transform(self, points: Array) -> Array:
        return jnp.stack([points[..., axis] for axis in self.axes], axis=-1)

    def _frequencies(self, omega: Array) -> Array:
        if omega.shape[1] > len(self.axes):
            raise ValueError(
                f"OnAxes on axes {self.axes} is constant along the others, so it has no spectral "
                f"density in {omega.shape[1]} dimensions; multiply it by a kernel on those."
            )
        return self._transform(omega)

    @property
    def _chosen_axes(self) -> tuple[int, ...]:
        return self.axes

    def _tail_exponent(self, dim: int) -> Any:
        if dim > len(self.axes):
            raise ValueError(
                "The memory of a kernel built with OnAxes differs from axis to axis; "
                "ask about the kernel inside each OnAxes."
            )
        return tail_exponent(self.kernel, dim)


class OnSphere(Transformed):
    """A kernel of the chordal distance between points given as (longitude, latitude) in degrees.

    Distances have the unit of `radius`: kilometres on the Earth by default. The inner kernel must
    be valid in three dimensions.
    """

    radius: Float[Array, ""] = known(default=6371.0, converter=lambda r: as_numbers("radius", r))

    default_dim = 2

    def __check_init__(self) -> None:
        check_value("OnSphere: radius", self.radius, Declaration(POSITIVE, ndim=(0,)))

    def joint_conditions(self) -> Iterable[tuple[Any, str]]:
        yield POSITIVE.contains(self.radius), "radius must be positive"

    def check_points(self, points: AnyArray) -> None:
        if points.shape[1] != 2:
            raise ValueError(
                f"OnSphere needs points (longitude, latitude) of shape (N, 2), got {points.shape}. "
                "With a column of times, put it inside OnAxes or Gneiting."
            )
        if isinstance(points, np.ndarray):
            latitude, fix = points[:, 1], "the columns are longitude, then latitude"
            refuse_entries("latitude", latitude, np.abs(latitude) > 90, "lie in [-90, 90]", fix)
        super().check_points(points)

    def _transform(self, points: Array) -> Array:
        # Longitudes 360 apart, and all of them at a pole, must give exactly the same point.
        east, north = jnp.deg2rad(points[..., 0] % 360), points[..., 1]
        ring = jnp.where(jnp.abs(north) > 90, jnp.nan, jnp.sin(jnp.deg2rad(90 - jnp.abs(north))))
        unit = [ring * jnp.cos(east), ring * jnp.sin(east), jnp.sin(jnp.deg2rad(north))]
        return self.radius * jnp.stack(unit, axis=-1)


class Warped(Transformed):
    """`kernel(function(x1), function(x2))`.

    `function` maps one point `(d,)` to a number or a vector. It may be any callable; the arrays
    of an Equinox module are fitted with the kernel.
    """

    function: PointFunction = point_function("function")

    smoothness_index = Kernel.smoothness_index  # The warp may be rougher than the kernel.

    def _transform(self, points: Array) -> Array:
        return self.function(points)
