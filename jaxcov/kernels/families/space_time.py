"""Non-separable models of space and time. Time is the last coordinate of a point."""

from collections.abc import Iterable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxcov.core.inputs import AnyArray
from jaxcov.core.parameters import NON_NEGATIVE, REAL, Interval, dimension, parameter
from jaxcov.kernels.base import Combination, Kernel, check_kernel, guarded
from jaxcov.kernels.geometry import LinearlyTransformed
from jaxcov.kernels.structure import sphere_radius, unwrapped
from jaxcov.numerics.elementary import fast_log1p
from jaxcov.numerics.tiles import PairFunction
from jaxcov.numerics.xla.fusion import stored
from jaxcov.special import fast_power


class Gneiting(Kernel):
    """`space(h / psi^(interaction / 2)) / psi^(decay + interaction * dim / 2)`.

    Here `h` and `u` are the lags in space and in time, which is the last coordinate, and
    `psi = 1 + (|u| / duration)^power`. With `interaction > 0`, large features of the field outlast
    small ones; at 0 the model is separable. See Gneiting (2002), J. Am. Stat. Assoc. 97, 590.

    Args:
        space: The covariance at one time: a kernel that is a `gaussian_mixture`, such as `Matern`.
            Inside `OnSphere`, `h` is the chord.
        duration: The scale of time.
        power: The roughness in time, `0 < power <= 2`.
        interaction: From 0 to 1.
        decay: At least 0.
        dim: The model is valid in up to this many dimensions of space. It is 2 by default, but 3
            on the sphere, whose chords lie in three dimensions.

    >>> from jaxcov.kernels import Exponential
    >>> kernel = Gneiting(Exponential(), interaction=1.0, decay=0.0)
    >>> round(float(kernel.covariance([[2.0, 0.0, 3.0]])[0]), 6)  # exp(-2 / 2) / 4
    0.09197
    """

    space: Kernel
    duration: Float[Array, ""] = parameter(unit="length")
    power: Float[Array, ""] = parameter(Interval(0.0, 2.0, "(]"))
    interaction: Float[Array, ""] = parameter(Interval(0.0, 1.0, "[]"))
    decay: Float[Array, ""] = parameter(NON_NEGATIVE)
    dim: int = dimension()

    _proportional_to_children: ClassVar[bool | None] = True
    stationary, outputs = Combination.stationary, Combination.outputs

    def __init__(
        self,
        space: Kernel,
        duration: Any = 1.0,
        power: Any = 1.0,
        interaction: Any = 0.5,
        decay: Any = 0.5,
        dim: int | None = None,
    ) -> None:
        self.space, self.duration, self.power = check_kernel(space, "space"), duration, power
        self.interaction, self.decay = interaction, decay
        self.dim = (2 if sphere_radius(space) is None else 3) if dim is None else dim

    def __check_init__(self) -> None:
        if self.space.gaussian_mixture is not False and not self._flat(None)[0].stationary:
            raise ValueError(
                "Gneiting: space must be stationary, or inside a single OnSphere or Warped; write "
                f"OnSphere(a + b) for OnSphere(a) + OnSphere(b). Got {self.space!r}."
            )
        if sphere_radius(self.space) is not None and self.dim < 3:
            raise ValueError(
                f"Gneiting: with dim={self.dim} the model is not positive definite on the sphere, "
                "whose chords lie in three dimensions; omit dim, or give dim=3."
            )

    def joint_conditions(self) -> Iterable[tuple[Any, str]]:
        yield (
            self.space.gaussian_mixture,
            "Gneiting: space must be a scale mixture of Gaussians, as Matern, Exponential, "
            "GeneralizedCauchy and MittagLeffler are. If a kernel of your own is one, set "
            "gaussian_mixture = True in its class",
        )

    @property
    def default_dim(self) -> int:
        return (self.space.default_dim or self.dim) + 1

    def check_points(self, points: AnyArray) -> None:
        space = _space_and_time(points)[0]
        self.space.check_points(space)
        is_flat = self.space.stationary
        dim = space.shape[1] if is_flat else self._flat(jnp.zeros(space[:1].shape))[1].shape[1]
        if dim > self.dim:
            raise ValueError(
                f"This Gneiting is valid in up to {self.dim} dimension(s) of space, but the points "
                f"have {dim} and a time (shape {points.shape}); build it with dim={dim}."
            )

    @guarded
    def pairwise(self, size: int, dtype: DTypeLike) -> PairFunction:
        space = self._flat(None)[0].pairwise(size, dtype)

        def covariance(x1: Array, x2: Array) -> Array:
            lag, origin, fading = self._shrunk(x1, x2)
            return space(lag, origin) * jnp.exp(-fading)

        return covariance

    @guarded
    def pairwise_variogram(self, size: int, dtype: DTypeLike) -> PairFunction:
        flat = self._flat(None)[0]
        space, at_zero = flat.pairwise_variogram(size, dtype), flat.pairwise(1, dtype)

        def variogram(x1: Array, x2: Array) -> Array:
            # Both terms are positive, so that a small variogram keeps its digits.
            lag, origin, fading = self._shrunk(x1, x2)
            sill = at_zero(origin, origin)
            return space(lag, origin) * jnp.exp(-fading) - sill * jnp.expm1(-fading)

        return variogram

    def _own_coordinates(self, points: np.ndarray) -> np.ndarray:
        return points[:, -1:]

    def _child_coordinates(self, points: np.ndarray) -> np.ndarray:
        return points[:, :-1]

    def _flat(self, points: Any) -> tuple[Kernel, Any]:
        """The kernel of space inside any sphere, warp or rotation, and the points it sees."""
        return unwrapped(self.space, points)

    def _shrunk(self, x1: Array, x2: Array) -> tuple[Array, Array, Array]:
        """The lag at which to take `space`, its origin, and minus the logarithm of its factor."""
        (s1, t1), (s2, t2) = _space_and_time(x1), _space_and_time(x2)
        # Without `stored`, XLA would repeat a transform for every pair rather than every point.
        lag = stored(self._flat(s1)[1]) - stored(self._flat(s2)[1])
        log_psi = fast_log1p(fast_power(jnp.square((t1 - t2) / self.duration), self.power / 2))
        fading = (self.decay + self.interaction * self.dim / 2) * log_psi
        origin = jnp.zeros((1,) * (lag.ndim - 1) + lag.shape[-1:], lag.dtype)
        shrunk = lag * jnp.exp(-self.interaction / 2 * log_psi)[..., None]
        return shrunk, origin, fading if self.space.outputs is None else fading[..., None, None]


class Advected(LinearlyTransformed):
    """`kernel` at `(x - velocity * t, t)`: a field that is carried along as it changes.

    `kernel` takes space and time, which is the last coordinate. If it ignores time, as
    `OnAxes(Matern(), (0, 1))` does, the field is frozen. `velocity` has an entry for each axis of
    space, in its unit per unit of time. See Cox & Isham (1988), Proc. R. Soc. A 415, 317.

    >>> from jaxcov.kernels import Exponential, OnAxes
    >>> frozen = Advected(OnAxes(Exponential(), 0), velocity=3.0)
    >>> frozen.covariance([[6.0, 2.0], [-6.0, 2.0]]).round(4).tolist()
    [1.0, 0.0]
    """

    velocity: Float[Array, "*d"] = parameter(REAL, unit="velocity", ndim=(0, 1), kw_only=False)

    gaussian_mixture = False

    @property
    def default_dim(self) -> int:
        return jnp.size(self.velocity) + 1

    def check_points(self, points: AnyArray) -> None:
        if points.shape[1] != self.default_dim:
            raise ValueError(
                f"Advected: velocity has {jnp.size(self.velocity)} entries, but the points have "
                f"shape {points.shape}; give one for each coordinate but the last, which is time."
            )
        super().check_points(points)

    def _transform(self, points: Array) -> Array:
        velocity = jnp.append(jnp.asarray(self.velocity), 0)
        return points - jnp.broadcast_to(velocity, points.shape) * points[..., -1:]

    def _frequencies(self, omega: Array) -> Array:
        # The Doppler shift: a wave exp(i k . x) passes a place at the frequency -k . velocity.
        shift = jnp.sum(omega[:, :-1] * self.velocity.reshape(1, -1), axis=1)
        return omega.at[:, -1].add(shift)

    def _child_coordinates(self, points: np.ndarray) -> np.ndarray:
        # Correlated sites are about as far apart in the moving frame as in the fixed one, although
        # a long record spreads them over a far greater distance.
        return points


def _space_and_time(points: Any) -> tuple[Any, Any]:
    if points.shape[-1] < 2:
        raise ValueError(
            f"Gneiting needs coordinates in space and then a time, got points of shape "
            f"{points.shape}; use ProductGrid(stations, times), or add a column of times."
        )
    return points[..., :-1], points[..., -1]
