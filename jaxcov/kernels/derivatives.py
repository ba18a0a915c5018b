"""The joint covariance of a field and its mean-square derivatives."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxcov.core.inputs import AnyArray, as_count
from jaxcov.core.messages import brief
from jaxcov.kernels.base import Combination, Kernel, check_kernel, guarded
from jaxcov.kernels.distance import squared_distance
from jaxcov.kernels.radial import Radial
from jaxcov.kernels.structure import as_radial
from jaxcov.numerics.elementary import fast_log
from jaxcov.numerics.tiles import PairFunction

Orders = tuple[tuple[int, ...], ...]

# A kernel states its series at zero lag up to r^4, which is the variance of a second derivative.
_HIGHEST_ORDER = 2


def _as_orders(orders: Any) -> Orders:
    try:
        rows = tuple(
            tuple(as_count("orders", n, 0) for n in (row if np.ndim(row) else [row]))
            for row in orders
        )
    except TypeError:
        rows = ()
    if len({len(row) for row in rows}) != 1 or not rows[0] or len(set(rows)) < len(rows):
        raise ValueError(
            "orders must list distinct outputs, each as a count of derivatives per axis, such as "
            f"[0, 1] in one dimension or [(0, 0), (1, 0), (0, 1)] in two; got {brief(orders)}."
        )
    if max(map(sum, rows)) > _HIGHEST_ORDER:
        raise ValueError(f"orders may total at most {_HIGHEST_ORDER} each, got {brief(orders)}.")
    return rows


class Derivatives(Kernel):
    """The vector kernel of a scalar field's partial derivatives, up to the second order.

    Output `i` is the field differentiated `orders[i][j]` times along axis `j`. Derivatives of
    total order `n` exist only if the field's `smoothness_index` exceeds `n`, which for the
    generalized Whittle-Matérn field is Lim & Teo's (2009) condition at their eq. 34. A rougher
    kernel is refused, or gives NaN if it is traced. In a process, mark with NaN the outputs that
    were not observed at a site.

    >>> from jaxcov.kernels import Matern
    >>> slope = Derivatives.value_and_gradient(Matern(nu=2.5), dim=1)
    >>> (slope.covariance(0.0).round(6) + 0).tolist()
    [[1.0, 0.0], [0.0, 1.666667]]
    """

    kernel: Kernel
    orders: Orders = eqx.field(static=True, converter=_as_orders)

    _proportional_to_children: ClassVar[bool | None] = True
    stationary, complex_valued = Combination.stationary, Combination.complex_valued
    metric_coordinates = Combination.metric_coordinates

    @classmethod
    def value_and_gradient(cls, kernel: Kernel, dim: int) -> Self:
        """The field, followed by its slope along each of `dim` axes."""
        return cls(kernel, np.eye(as_count("dim", dim) + 1, dtype=int)[:, 1:].tolist())

    @property
    def outputs(self) -> int:
        return len(self.orders)

    @property
    def default_dim(self) -> int:
        return len(self.orders[0])

    @property
    def _order(self) -> int:
        return max(map(sum, self.orders))

    def check_points(self, points: AnyArray) -> None:
        if points.shape[1] != self.default_dim:
            raise ValueError(
                f"orders is for {self.default_dim} dimension(s), but the points have shape "
                f"{points.shape}; give a count for each axis."
            )
        self.kernel.check_points(points)

    def joint_conditions(self) -> Iterable[tuple[Any, str]]:
        kernel, n = check_kernel(self.kernel, scalar=True), self._order
        smooth = n == 0 or _roughest(kernel) > n
        yield (
            smooth,
            f"The field is too rough: derivatives of order {n} need a smoothness above {n}",
        )

    @guarded
    def pairwise(self, size: int, dtype: DTypeLike) -> PairFunction:
        n = self._order
        kernel = _regularised(self.kernel, n) if n else self.kernel
        # The pieces of a table are polynomials of too low a degree for a fourth derivative.
        covariance = kernel.pairwise(size if n < 2 else 1, dtype)
        # Each output is n directional derivatives, along an axis or else a zero vector for none.
        steps = np.zeros((self.outputs, n, self.default_dim), dtype)
        for output, row in enumerate(self.orders):
            steps[output, np.arange(sum(row)), np.repeat(np.arange(len(row)), row)] = 1

        def blocks(x1: Array, x2: Array) -> Array:
            def entry(left: Any, right: Any) -> Array:
                def of_first(x: Array) -> Array:
                    return _stepped(lambda y: covariance(x, y), right)(x2)

                return _stepped(of_first, left)(x1)

            return jax.vmap(jax.vmap(entry, (None, 0), -1), (0, None), -2)(steps, steps)

        return blocks

    def vector_spectrum(self, omega: Array) -> Array:
        transfer = jnp.stack(
            [
                math.prod((1j * w) ** n for w, n in zip(omega.T, row, strict=True))
                for row in self.orders
            ],  # type: ignore[misc]
            axis=1,
        )
        density = self.kernel.spectral_density(omega)[:, None, None]
        return density * transfer[:, :, None] * transfer[:, None].conj()


def _stepped(function: Callable[[Array], Array], steps: Array) -> Callable[[Array], Array]:
    """`function` differentiated along each row of `steps` that is not zero."""
    if len(steps) == 0:
        return function

    def derivative(x: Array) -> Array:
        tangent = jnp.broadcast_to(steps[0], x.shape).astype(x.dtype)
        value, slope = jax.jvp(_stepped(function, steps[1:]), (x,), (tangent,))
        return jnp.where(steps[0].any(), slope, value)

    return derivative


def _roughest(kernel: Kernel) -> Any:
    """The smoothness, taking any warp of the points to be smooth."""
    if not kernel._proportional_to_children:
        return kernel.smoothness_index
    return functools.reduce(jnp.minimum, map(_roughest, kernel.children))


def _regularised(kernel: Kernel, order: int) -> Kernel:
    """`kernel` with each radial part wrapped in `_NearZero`."""
    if radial := as_radial(kernel):
        return _NearZero(radial, order)
    if not kernel._proportional_to_children:
        return kernel
    return jax.tree.map(
        lambda node: _regularised(node, order) if isinstance(node, Kernel) else node,
        kernel,
        is_leaf=lambda node: node is not kernel and isinstance(node, Kernel),
    )


class _NearZero(Kernel):
    """A radial kernel whose derivatives stay accurate as two points approach each other.

    In `s = r^2` the `n`-th derivative of a computed correlation carries its rounding error over
    `s^n`. Below a small `s` it is replaced by the series at zero, ending in the power `s^nu` or
    `s^(n + 1)` that makes the `n`-th derivative continuous.
    """

    kernel: Radial
    order: int = eqx.field(static=True)

    @guarded
    def pairwise(self, size: int, dtype: DTypeLike) -> PairFunction:
        kernel, n = self.kernel, self.order
        # Each derivative loses a power of s, unless the complement has full relative accuracy.
        lost = n - kernel._tabulates_complement
        profile, series = kernel.prepare_correlation(size), [1.0, *kernel.series_at_zero()[:n]]
        if len(series) <= n:
            raise ValueError(
                f"Second derivatives need the r^4 term of the correlation at zero, which "
                f"{type(kernel).__name__} does not state; use first derivatives."
            )
        # The series gives way to the computed correlation where their errors are equal. The slope
        # of a table is about a hundred times less accurate than its values.
        crossover = (100 * jnp.finfo(dtype).eps) ** (1 / (lost + 1)) / jnp.abs(series[1])
        power = jnp.minimum(kernel.smoothness_index, n + 1)
        computed = _stepped(lambda s: profile(s)[0], np.ones((n, 1), dtype))(crossover[None])[0]  # type: ignore[arg-type]
        falling = math.prod(power - k for k in range(n))
        last = (computed - math.factorial(n) * series[n]) * crossover**n / falling

        def covariance(x1: Array, x2: Array) -> Array:
            s = squared_distance(x1, x2, kernel.lengthscale)
            # Points closer than this count as one, or the last power's derivatives would overflow.
            near, apart = s < crossover, s > jnp.finfo(dtype).tiny ** (0.5 / (n + 1))
            small = jnp.where(near, s, 0)
            ratio = jnp.where(near & apart, s, crossover) / crossover
            cusp = jnp.where(apart, jnp.exp(power * fast_log(ratio)), 0)
            local = sum(c * small**k for k, c in enumerate(series)) + last * cusp
            return kernel.variance * jnp.where(
                near, local, profile(jnp.where(near, crossover, s))[0]
            )

        return covariance
