"""The covariance and the precision of a field on a grid, applied without their matrices."""

import math
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxcov.core.grid import Grid
from jaxcov.core.inputs import AnyArray, as_finite, working_dtype
from jaxcov.core.memory import require_bytes
from jaxcov.core.messages import brief
from jaxcov.core.parameters import with_dtype
from jaxcov.core.promotion import jit, standard_promotion
from jaxcov.kernels import on_grid
from jaxcov.kernels.base import Kernel, check_kernel, require
from jaxcov.kernels.families.spartan.lattice import Lattice

Boundary = Literal["reflecting", "periodic"]
# The complex arrays of the padded size that a product holds, for the kernel and for each field.
_TRANSFORMS = 3


@standard_promotion
def covariance_product(kernel: Kernel, grid: Grid, field: Any) -> Inexact[Array, "..."]:
    """`kernel(grid) @ field` by FFT, in O(N log N), for any stationary kernel.

    It is exact: nothing wraps round the edges. It is differentiable in the kernel and the field.
    `field` has the grid's shape, then an axis of outputs for a vector kernel, after any leading
    axes. So has the result.

    >>> from jaxcov.kernels import Exponential
    >>> covariance_product(Exponential(), Grid(3), [1.0, 0.0, 0.0]).round(4).tolist()
    [1.0, 0.3679, 0.1353]
    """
    values = _as_field(kernel, grid, field, allow_complex=True)
    require(kernel, kernel.stationary, "covariance_product", "stationary", "use kernel(grid)")
    entries = values.size + grid.size * (kernel.outputs or 1) ** 2
    needed = _TRANSFORMS * 2 * working_dtype(values).itemsize * 2**grid.ndim * entries
    require_bytes("covariance_product", needed, "use a smaller grid, or fewer fields at a time")
    return _covariance_product(with_dtype(kernel, working_dtype(values)), values, grid)


@standard_promotion
def precision_product(
    kernel: Kernel, grid: Grid, field: Any, boundary: Boundary = "reflecting"
) -> Float[Array, "..."]:
    """The precision of a `Spartan` field times `field`, in O(N): the gradient of `energy`.

    The precision is `cell (1 + eta1 L + L^2) / (eta0 xi^dim)`, where `cell` is the volume of a cell
    and `L` is `-xi^2` times the Laplacian in second differences. Away from the edges, its inverse
    tends to the kernel's covariance as the spacing shrinks.

    Args:
        kernel: A `Spartan` of the grid's dimension. The grid takes the place of a cutoff, so `kc`
            must be None or at least `pi / spacing`.
        grid: The lattice.
        field: Real values of the grid's shape, after any leading axes.
        boundary: `"reflecting"` edges have no neighbours beyond them, which doubles the variance
            at a face. `"periodic"` ones are joined to the opposite edge.

    >>> from jaxcov.kernels import Spartan
    >>> kernel = Spartan.from_amplitude(eta0=1.0, eta1=3.0, xi=1.0, dim=1)
    >>> precision_product(kernel, Grid(5), [0.0, 0.0, 1.0, 0.0, 0.0]).round(9).tolist()
    [1.0, -7.0, 13.0, -7.0, 1.0]
    """
    return _precision_product(*_on_lattice(kernel, grid, field, boundary))


@standard_promotion
def energy(
    kernel: Kernel, grid: Grid, field: Any, boundary: Boundary = "reflecting"
) -> Float[Array, "*batch"]:
    """The energy `H` of a `Spartan` field, whose density is proportional to `exp(-H)`.

    `H` is the integral of `x^2 + eta1 xi^2 |grad x|^2 + xi^4 (laplacian x)^2` over
    `2 eta0 xi^dim`, in differences between neighbours: the fluctuation-gradient-curvature model of
    Hristopulos (2015), section III. The arguments are those of `precision_product`.

    >>> from jaxcov.kernels import Spartan
    >>> kernel = Spartan.from_amplitude(eta0=1.0, eta1=3.0, xi=1.0, dim=1)
    >>> round(float(energy(kernel, Grid(5), [0.0, 0.0, 1.0, 0.0, 0.0])), 9)
    6.5
    """
    return _energy(*_on_lattice(kernel, grid, field, boundary))


@standard_promotion
def gibbs_log_density(
    kernel: Kernel, grid: Grid, field: Any, boundary: Boundary = "reflecting"
) -> Float[Array, "*batch"]:
    """`-energy` less the log of the partition function, in O(N).

    This is the prior to use when the kernel's parameters are unknown too. It is `-inf` if a traced
    one is out of range. The arguments are those of `precision_product`.
    """
    return _log_density(*_on_lattice(kernel, grid, field, boundary))


def _as_field(kernel: Any, grid: Any, field: Any, allow_complex: bool) -> AnyArray:
    check_kernel(kernel)
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a Grid, got {brief(grid)}; elsewhere use kernel(X).")
    kernel.check_points(np.zeros((1, grid.ndim)))
    values = as_finite("field", field, allow_complex=allow_complex)
    shape = grid.shape + kernel.output_shape
    if values.shape[-len(shape) :] != shape or values.size == 0:
        raise ValueError(
            f"field has shape {values.shape}, but must end in {shape}; put any batch on leading "
            "axes."
        )
    return values


def _on_lattice(kernel: Any, grid: Any, field: Any, boundary: Any) -> tuple[Lattice, AnyArray]:
    values = _as_field(kernel, grid, field, allow_complex=False)
    if boundary not in ("reflecting", "periodic"):
        raise ValueError(f"boundary must be 'reflecting' or 'periodic', got {brief(boundary)}.")
    lattice = Lattice.of(kernel, grid, boundary == "periodic")
    return with_dtype(lattice, working_dtype(values)), values


@jit(static_argnums=2)
def _covariance_product(kernel: Kernel, field: Array, grid: Grid) -> Array:
    columns = field.reshape(-1, grid.size * (kernel.outputs or 1)).T
    return on_grid.covariance_product(kernel, grid, columns).T.reshape(field.shape)


_precision_product = jit(Lattice.precision_product)
_energy = jit(Lattice.energy)


@jit
def _log_density(lattice: Lattice, field: Array) -> Array:
    constant = lattice.log_determinant() - lattice.grid.size * math.log(2 * math.pi)
    value = constant / 2 - lattice.energy(field)
    return jnp.where(jnp.isnan(value), -jnp.inf, value)
