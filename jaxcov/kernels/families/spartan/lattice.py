"""The Spartan field on a grid, as a Gibbs field whose energy couples near neighbours only."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcov.core.grid import Grid
from jaxcov.core.inputs import is_traced
from jaxcov.core.parameters import is_valid
from jaxcov.kernels.base import Kernel, total
from jaxcov.kernels.families.spartan.closed_forms import characteristic_polynomial
from jaxcov.kernels.families.spartan.spartan import Spartan
from jaxcov.kernels.structure import as_family

# A cutoff that was given as pi / spacing may have been rounded to just below that, even in float32.
_NYQUIST = math.pi * (1 - 1e-6)


class Lattice(eqx.Module):
    """The field whose precision is a multiple of `1 + rigidity L + L^2`.

    `L` is minus the Laplacian in second differences, with distances in lengthscales.
    """

    kernel: Spartan
    grid: Grid
    periodic: bool = eqx.field(static=True)

    @classmethod
    def of(cls, kernel: Kernel, grid: Grid, periodic: bool) -> "Lattice":
        """Refuse a kernel whose precision on this grid is not local."""
        if (spartan := as_family(kernel, Spartan)) is None:
            raise TypeError(
                f"kernel must be a Spartan, whose interactions are local, got {kernel!r}; for "
                "other kernels use covariance_product or GaussianProcess.log_prob."
            )
        if spartan.dim != grid.ndim:
            raise ValueError(
                f"The kernel has dim = {spartan.dim}, but the grid has shape {grid.shape}; build "
                f"it with dim={grid.ndim}."
            )
        lattice = cls(spartan, grid, periodic)
        if not is_traced(spartan) and not lattice._is_within_band:
            raise ValueError(
                f"kc = {spartan.kc} is below pi / spacing = {math.pi / np.array(grid.spacing)}, so "
                "the shortest waves of the grid have no variance and the field has no precision; "
                "raise the cutoff or omit it."
            )
        return lattice

    @property
    def _is_within_band(self) -> Any:
        kc = self.kernel.kc
        return kc is None or (kc * np.array(self.grid.spacing) >= _NYQUIST).all()

    @property
    def _steps(self) -> Float[Array, " d"]:
        return jnp.asarray(self.grid.spacing, self.kernel.variance.dtype) / self.kernel.lengthscale

    @property
    def _level(self) -> Array:
        valid = is_valid(self.kernel) & self._is_within_band
        return jnp.where(valid, jnp.prod(self._steps) / self.kernel.eta0, math.nan)

    def _laplacian(self, field: Array) -> Array:
        """`L field`."""

        def second_difference(axis: int) -> Array:
            widths = [(int(i == axis),) * 2 for i in range(-field.ndim, 0)]
            return jnp.diff(jnp.pad(field, widths, "wrap" if self.periodic else "edge"), 2, axis)

        steps = self._steps
        return -total(second_difference(i) / steps[i] ** 2 for i in range(-self.grid.ndim, 0))

    def precision_product(self, field: Array) -> Array:
        """The precision times each field."""
        bent = self._laplacian(field)
        return self._level * (field + self.kernel.rigidity * bent + self._laplacian(bent))

    def energy(self, field: Array) -> Array:
        """Half the precision's quadratic form."""
        # Summed by parts, the squared gradient is the field times `L field`.
        bent = self._laplacian(field)
        density = field * (field + self.kernel.rigidity * bent) + bent * bent
        return self._level / 2 * jnp.sum(density, tuple(range(-self.grid.ndim, 0)))

    def log_determinant(self) -> Array:
        """That of the precision, whose eigenvectors are waves or, between mirrors, cosines."""
        steps, turn = self._steps, math.pi if self.periodic else math.pi / 2
        by_axis = [
            jnp.square(2 * jnp.sin(turn / count * jnp.arange(count, dtype=steps.dtype)) / steps[i])
            for i, count in enumerate(self.grid.shape)
        ]
        squares = total(jnp.meshgrid(*by_axis, indexing="ij", sparse=True))
        return jnp.sum(
            jnp.log(self._level * characteristic_polynomial(self.kernel.rigidity, squares))
        )
