"""The scalar kernel of one output of a vector kernel."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxcov.core.inputs import as_count, is_traced
from jaxcov.core.parameters import is_valid, known
from jaxcov.core.promotion import standard_promotion
from jaxcov.kernels.base import Combination, Kernel, Scaled, Sum, check_kernel, total
from jaxcov.kernels.derivatives import Derivatives
from jaxcov.kernels.families.matern import Matern
from jaxcov.kernels.families.mittag_leffler import MittagLeffler
from jaxcov.kernels.multivariate.base import Entrywise, OnVariogram, PowerVariogram
from jaxcov.kernels.multivariate.coregionalized import Coregionalized
from jaxcov.kernels.multivariate.matern import ParsimoniousMatern
from jaxcov.kernels.multivariate.mittag_leffler import (
    AdditiveBetaMittagLeffler,
    EuclideanMittagLeffler,
    ManhattanMittagLeffler,
    MatrixBetaMittagLeffler,
    ShiftedMittagLeffler,
)
from jaxcov.kernels.radial import Profile, Radial
from jaxcov.kernels.structure import as_family, as_radial, has_spectrum
from jaxcov.numerics.tiles import PairFunction
from jaxcov.special import fast_power


@standard_promotion
def component(kernel: Kernel, index: int) -> Kernel:
    """The direct covariance of output `index` of a vector kernel, as a scalar kernel.

    Everything in `jaxcov.properties` applies to it. Where it belongs to a scalar family, such as
    `Matern` or `MittagLeffler`, it is returned as one. Derivatives flow back to the vector kernel.

    >>> component(ParsimoniousMatern([0.5, 1.5], dim=2, scales=[1.0, 3.0]), 1)
    Matern(variance=9, lengthscale=1.22474, nu=1.5)
    """
    if (outputs := check_kernel(kernel).outputs) is None:
        raise ValueError(
            f"kernel must have several outputs, got the scalar {kernel!r}; use it as is."
        )
    if as_count("index", index, -outputs) >= outputs:
        raise ValueError(f"index must be below the number of outputs, {outputs}, got {index}.")
    if (found := _component(kernel, int(index) % outputs)) is None:
        raise ValueError(f"Output {index} of {kernel!r} has no variance; choose another index.")
    return found


def _component(kernel: Kernel, i: int) -> Kernel | None:
    """None stands for a covariance that is known to be zero."""
    if kernel.outputs is None:
        return kernel
    if own := as_family(kernel, Sum):
        terms = [term for k in own.terms if (term := _component(k, i)) is not None]
        return total(terms) if terms else None
    if shared := as_family(kernel, Coregionalized):
        factor = shared.matrix[i, i]
        return Scaled(shared.kernel, factor) if is_traced(factor) or factor > 0 else None
    if kernel._proportional_to_children and any(k.outputs for k in kernel.children):
        parts = [_component(k, i) for k in kernel.children]
        if any(part is None for part in parts):
            return None
        return eqx.tree_at(lambda k: list(k.children), kernel, parts)
    if not (isinstance(kernel, Entrywise) and as_family(kernel, Entrywise)):
        return (SpectralComponent if has_spectrum(kernel) else Component)(kernel, i)
    scale = kernel.scales[i]
    if not is_traced(scale) and scale == 0:
        return None
    valid = jnp.where(is_valid(kernel), 1, math.nan) if is_traced(kernel) else 1
    return _radial(kernel, i, valid * scale**2) or Component(kernel, i)


def _radial(kernel: Any, i: int, variance: Any) -> Radial | None:
    """The component of a built-in model, if it is a function of the scaled distance."""
    if isinstance(kernel, ParsimoniousMatern):
        return Matern.from_range(variance, kernel.range, kernel.nu[i])
    if isinstance(kernel, EuclideanMittagLeffler):
        length = kernel.lengthscale / kernel.theta.matrix[i, i] ** 0.5
        shape: Any = {"alpha": 1.0, "beta": kernel.beta.matrix[i, i], "power": kernel.power}
        return MittagLeffler(variance=variance, lengthscale=length, **shape)
    if not (isinstance(kernel, OnVariogram) and as_family(kernel.structure, PowerVariogram)):
        return None
    structure: Any = kernel.structure
    sizes = {"variance": variance, "lengthscale": structure.lengthscale}
    if isinstance(kernel, MatrixBetaMittagLeffler):
        shape = {"alpha": 1.0, "beta": kernel.beta.matrix[i, i], "power": structure.power}
        return MittagLeffler(**sizes, **shape)
    if isinstance(kernel, AdditiveBetaMittagLeffler):
        beta = 2 * kernel.beta[i]
        return MittagLeffler(**sizes, alpha=kernel.alpha, beta=beta, power=structure.power)
    return RadialComponent(**sizes, model=kernel, index=i)


class RadialComponent(Radial):
    """One output of a model on a `PowerVariogram`. `fit` holds the shape that `model` gives it."""

    model: Any = known(kw_only=True)
    index: int = eqx.field(static=True, kw_only=True)

    def prepare_correlation(self, size: int) -> Profile:
        profiles, entry = self.model._profiles(size), self.index * (self.index + 3) // 2

        def profile(square: Array) -> tuple[Array, Array]:
            value, complement = profiles(fast_power(square, self.model.structure.power / 2))
            return value[entry], complement[entry]

        return profile

    @property
    def smoothness_index(self) -> Any:
        return self.model.structure.smoothness_index

    @property
    def tail_exponent(self) -> Any:
        model = self.model
        if not isinstance(model, ShiftedMittagLeffler):
            return math.inf  # The hyperbolic models decay exponentially.
        shape = {"alpha": model.alpha, "beta": model.beta, "power": self.model.structure.power}
        return MittagLeffler(**shape).tail_exponent


class Component(Combination):
    """One output of any vector kernel."""

    kernel: Kernel
    index: int = eqx.field(static=True)

    outputs = None

    def pairwise(self, size: int, dtype: DTypeLike) -> PairFunction:
        return self._entry(self.kernel.pairwise(size, dtype))

    def pairwise_variogram(self, size: int, dtype: DTypeLike) -> PairFunction:
        return self._entry(self.kernel.pairwise_variogram(size, dtype))

    def _entry(self, blocks: PairFunction) -> PairFunction:
        return lambda x1, x2: blocks(x1, x2)[..., self.index, self.index]

    @property
    def smoothness_index(self) -> Any:
        # Each of Ma's profiles leaves zero separation with a finite slope.
        if isinstance(self.kernel, OnVariogram):
            return self.kernel.structure.smoothness_index
        if isinstance(self.kernel, ManhattanMittagLeffler):
            return self.kernel.power / 2
        if isinstance(self.kernel, Derivatives):
            field, order = self.kernel.kernel, sum(self.kernel.orders[self.index])
            # Each derivative costs one order, unless the field is smoother along some axes.
            if order == 0 or field.isotropic or as_radial(field):
                return field.smoothness_index - order
        return Kernel.smoothness_index.fget(self)  # type: ignore[attr-defined]

    def _tail_exponent(self, dim: int) -> Any:
        if isinstance(self.kernel, ManhattanMittagLeffler):
            return self.kernel.power
        return Kernel._tail_exponent(self, dim)


class SpectralComponent(Component):
    """One output of a vector kernel that has a spectral density."""

    def vector_spectrum(self, omega: Array) -> Array:
        return self.kernel.spectral_density(omega)[:, self.index, self.index].real
