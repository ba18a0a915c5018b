"""The spectrum of a product of kernels, which is the convolution of their spectra.

The product is multiplied out first. In each term the frequency shifts add and the constants come
out. What is left has a formula if it is separable, and a Hankel transform if it is isotropic.
`Product` calls this module, so kernels are not annotated here.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcov.core.parameters import named_parameters
from jaxcov.kernels.distance import norm
from jaxcov.kernels.overrides import not_from_field
from jaxcov.numerics.table import MANY
from jaxcov.special.hankel import radial_fourier_transform, with_slow_tail


class Monomial(NamedTuple):
    """`weight * exp(i frequency . h)` times the product of `factors`."""

    weight: Any
    frequency: Any
    factors: tuple[Any, ...]

    def is_separable(self, dim: int) -> bool:
        """Whether each of `dim` axes belongs to exactly one factor."""
        axes = [k._chosen_axes for k in self.factors]
        shared_out = all(axes) and sorted(itertools.chain(*axes)) == list(range(dim))
        return shared_out or len(self.factors) == 1


def monomials(kernel: Any) -> list[Monomial]:
    """A kernel as a sum of monomials."""
    return [
        Monomial(
            weight * math.prod(part.weight for part in parts),
            sum(part.frequency for part in parts),
            tuple(factor for part in parts for factor in part.factors),
        )
        for weight, term in kernel.additive_terms()
        for parts in itertools.product(*map(_of_factor, term._factors))
    ]


def shifted_monomials(kernel: Any) -> list[Monomial]:
    """`monomials`, with each cosine as the sum of two frequency shifts."""

    def split(term: Monomial) -> list[Monomial]:
        for index, factor in enumerate(term.factors):
            if (frequency := factor._cosine_frequency) is not None:
                weight = term.weight * factor.variance / 2
                rest = term.factors[:index] + term.factors[index + 1 :]
                halves = (Monomial(weight, term.frequency + s * frequency, rest) for s in (1, -1))
                return [each for half in halves for each in split(half)]
        return [term]

    return [each for term in monomials(kernel) for each in split(term)]


def product_spectrum(product: Any, omega: Float[Array, "m d"], *, log: bool) -> Array:
    """The spectral density of a `Product`, or its logarithm."""
    terms = shifted_monomials(product)
    if log and all(term.is_separable(omega.shape[1]) for term in terms):
        logs = [
            jnp.log(term.weight) + sum(k.log_spectral_density(w) for k, w in _split(term, omega))
            for term in terms
        ]
        return jax.nn.logsumexp(jnp.stack(logs), axis=0)
    density: Any = sum(term.weight * _density(term, omega, product) for term in terms)
    return jnp.log(density) if log else density


def _of_factor(kernel: Any) -> list[Monomial]:
    if kernel._is_constant:
        return [Monomial(kernel.variance, 0, ())]
    if kernel._frequency_shift is None:
        return [Monomial(1.0, 0, (kernel,))]
    envelope, frequency = kernel._frequency_shift
    return [term._replace(frequency=term.frequency + frequency) for term in monomials(envelope)]


def _split(term: Monomial, omega: Array) -> list[tuple[Any, Array]]:
    """The factors of a separable monomial, each with the frequencies on its own axes."""
    omega = omega - term.frequency
    return [(k, omega) if len(term.factors) == 1 else k.unwrap(omega) for k in term.factors]


def _density(term: Monomial, omega: Array, product: Any) -> Array:
    if not term.factors:  # A constant has all its variance at one frequency.
        return jnp.where((omega == term.frequency).all(axis=1), jnp.inf, 0).astype(omega.dtype)
    if term.is_separable(omega.shape[1]):
        # A scalar factor multiplies every entry of a vector factor's block.
        return math.prod(  # type: ignore[return-value]
            k.spectral_density(w)[(..., None, None) if k.outputs != product.outputs else ...]
            for k, w in _split(term, omega)
        )
    parameters = named_parameters(term.factors).values()
    lengths = [jnp.min(p.value) for p in parameters if p.declaration.unit == "length"]
    radial = all(k.isotropic and k.outputs is None and not k.complex_valued for k in term.factors)
    if not (lengths and radial):
        raise ValueError(
            "The spectrum of a product needs real, isotropic scalar factors with any frequency "
            f"shifts, or OnAxes factors that share out the axes; got {product!r}."
        )
    return _hankel(term.factors, omega - term.frequency, jnp.min(jnp.stack(lengths)))


def _hankel(factors: tuple[Any, ...], omega: Array, length: Array) -> Array:
    dim, dtype, length = omega.shape[1], omega.dtype, jax.lax.stop_gradient(length)
    radii = [r for k in factors if (r := not_from_field(k, "support_radius")) is not None]
    if any(isinstance(radius, float) and radius == 0 for radius in radii):
        return jnp.zeros(len(omega), dtype)  # White noise adds nothing at any one frequency.
    # The quadrature takes many nodes for each wavenumber, so tables always pay.
    functions = [k.pairwise(MANY, dtype) for k in factors]
    axis = length * np.eye(dim, dtype=dtype)[0]

    def product(r: Array) -> Array:
        return math.prod(f(r[..., None] * axis, 0 * axis) for f in functions)  # type: ignore[return-value]

    support = functools.reduce(jnp.minimum, radii) / length if radii else None
    density = radial_fourier_transform(product, length * norm(omega), dim, support)
    return length**dim * (density if radii else with_slow_tail(density, product, dim))
