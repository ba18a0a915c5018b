"""Sums, products and multiples of kernels."""

import math
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcov.core.inputs import AnyArray, as_numbers
from jaxcov.core.parameters import POSITIVE, Declaration, check_value, known
from jaxcov.kernels.base import Kernel, total
from jaxcov.kernels.product_spectrum import product_spectrum
from jaxcov.numerics.tiles import PairFunction


class Combination(Kernel):
    """A kernel built from others, on the same points, that inherits their structure."""

    @property
    def _members(self) -> tuple[Kernel, ...]:
        raise NotImplementedError

    @property
    def stationary(self) -> bool:
        return all(k.stationary for k in self._members)

    @property
    def intrinsic(self) -> bool:
        return all(k.intrinsic for k in self._members)

    @property
    def isotropic(self) -> bool:
        return self.intrinsic and all(k.isotropic for k in self._members)

    @property
    def complex_valued(self) -> bool:
        return any(k.complex_valued for k in self._members)

    @property
    def outputs(self) -> int | None:
        return next((k.outputs for k in self._members if k.outputs is not None), None)

    @property
    def default_dim(self) -> int | None:
        return min((k.default_dim for k in self._members if k.default_dim), default=None)

    def check_points(self, points: AnyArray) -> None:
        for kernel in self._members:
            kernel.check_points(points)

    def metric_coordinates(self, points: Float[Array, "n d"]) -> Float[Array, "n e"]:
        return jnp.concatenate([k.metric_coordinates(points) for k in self._members], axis=1)


class Sum(Combination):
    """`k1 + k2`: the covariance of a sum of independent fields."""

    terms: tuple[Kernel, ...] = eqx.field(converter=tuple)

    def __check_init__(self) -> None:
        _check_members("terms", self.terms)
        if len({k.outputs for k in self.terms}) > 1:
            raise ValueError(
                f"The terms of a sum must have the same outputs, got "
                f"{[k.outputs for k in self.terms]}; wrap a scalar kernel in Coregionalized."
            )

    @property
    def _members(self) -> tuple[Kernel, ...]:
        return self.terms

    def _pairwise(self, size: int) -> PairFunction:
        terms = [k._pairwise(size) for k in self.terms]
        return lambda x1, x2: total(term(x1, x2) for term in terms)

    def _pairwise_variogram(self, size: int) -> PairFunction:
        terms = [k._pairwise_variogram(size) for k in self.terms]
        return lambda x1, x2: total(term(x1, x2) for term in terms)

    def _spectrum(self, omega: Array) -> Array:
        return total(k._spectrum(omega) for k in self.terms)

    def _log_spectrum(self, omega: Array) -> Array:
        return jax.nn.logsumexp(jnp.stack([k._log_spectrum(omega) for k in self.terms]), axis=0)


class Product(Combination):
    """`k1 * k2`, entry by entry. Only the product of the factors' variances is identifiable."""

    factors: tuple[Kernel, ...] = eqx.field(converter=tuple)

    def __check_init__(self) -> None:
        _check_members("factors", self.factors)
        if len({k.outputs for k in self.factors} - {None}) > 1:
            raise ValueError(
                f"Vector factors must have the same outputs, got "
                f"{[k.outputs for k in self.factors]}."
            )

    @property
    def _members(self) -> tuple[Kernel, ...]:
        return self.factors

    @property
    def intrinsic(self) -> bool:
        return self.stationary

    def _pairwise(self, size: int) -> PairFunction:
        factors = [k._pairwise(size) for k in self.factors]
        # A scalar factor multiplies every entry of a vector factor's block.
        spreads = [(..., None, None) if k.outputs != self.outputs else ... for k in self.factors]
        return lambda x1, x2: math.prod(  # type: ignore[return-value]
            factor(x1, x2)[spread] for factor, spread in zip(factors, spreads, strict=True)
        )

    def _pairwise_variogram(self, size: int) -> PairFunction:
        if not self.stationary or self.outputs is not None:
            return super()._pairwise_variogram(size)
        factors = [
            (k._pairwise(size), k._pairwise_variogram(size), k._pairwise(1)) for k in self.factors
        ]

        def variogram(x1: Array, x2: Array) -> Array:
            # C1(0) C2(0) - C1 C2 = (C1(0) - C1) C2 + C1(0) (C2(0) - C2), which does not cancel.
            origin = jnp.zeros((1,) * (x1.ndim - 1) + x1.shape[-1:], x1.dtype)
            deficit, sill = jnp.zeros((), x1.dtype), jnp.ones((), x1.dtype)
            for covariance, semivariance, at_zero in factors:
                value, own = covariance(x1, x2), semivariance(x1, x2)
                own = own - 1j * value.imag if jnp.iscomplexobj(value) else own
                deficit, sill = deficit * value + sill * own, sill * at_zero(origin, origin).real
            return jnp.real(deficit)

        return variogram

    def _spectrum(self, omega: Array) -> Array:
        return product_spectrum(self, self.factors, omega)


class Scaled(Combination):
    """`factor * kernel`. The factor is known: `fit` adjusts the kernel's own variance."""

    kernel: Kernel
    factor: Float[Array, ""] = known(converter=lambda value: as_numbers("factor", value))

    def __check_init__(self) -> None:
        _check_members("kernel", (self.kernel,))
        check_value("A kernel's factor", self.factor, Declaration(POSITIVE, ndim=(0,)))

    def _conditions(self) -> Iterable[tuple[Any, str]]:
        yield POSITIVE.contains(self.factor), "A kernel's factor must be positive"

    @property
    def _members(self) -> tuple[Kernel, ...]:
        return (self.kernel,)

    def _pairwise(self, size: int) -> PairFunction:
        covariance = self.kernel._pairwise(size)
        return lambda x1, x2: self.factor * covariance(x1, x2)

    def _pairwise_variogram(self, size: int) -> PairFunction:
        variogram = self.kernel._pairwise_variogram(size)
        return lambda x1, x2: self.factor * variogram(x1, x2)

    def _spectrum(self, omega: Array) -> Array:
        return self.factor * self.kernel._spectrum(omega)

    def _log_spectrum(self, omega: Array) -> Array:
        return jnp.log(self.factor) + self.kernel._log_spectrum(omega)


def add(kernel: Kernel, other: Any) -> Kernel:
    """`kernel + other`, as one flat sum."""
    if isinstance(other, int) and other == 0:  # The start of the built-in `sum`.
        return kernel
    if not isinstance(other, Kernel):
        raise TypeError(
            f"Only a kernel can be added to a kernel, got {other!r}; "
            "use Constant(variance=...) for an offset or White(variance=...) for a nugget."
        )
    return Sum(tuple(t for k in (kernel, other) for t in (k.terms if type(k) is Sum else [k])))


def multiply(kernel: Kernel, other: Any) -> Kernel:
    """`kernel * other`, as one flat product or a multiple."""
    if not isinstance(other, Kernel):
        return Scaled(kernel, other)
    return Product(
        tuple(f for k in (kernel, other) for f in (k.factors if type(k) is Product else [k]))
    )


def _check_members(name: str, members: tuple[Any, ...]) -> None:
    if not members or not np.all([isinstance(member, Kernel) for member in members]):
        raise TypeError(f"{name} must be one or more kernels, got {members!r}.")
