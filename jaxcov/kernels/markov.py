"""Markov models: fields on a line whose past and future are independent given a small state.

See Särkkä & Solin (2019), Applied Stochastic Differential Equations, chapter 12. Each model here
has a formula for what a step adds to the state's covariance. Taking that as the difference of two
covariances would lose all its digits at short lags.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact
from numpy.polynomial import Polynomial

from jaxcov.numerics.elementary import cos_sin
from jaxcov.special.elementary import UNDERFLOW, gamma_fractions


class MarkovModel(NamedTuple):
    """A stationary state `x(t)` whose first entry is the field: `x(t + h) = A(h) x(t) + noise`."""

    covariance: Inexact[Any, "d d"]
    """The covariance matrix `P` of the state."""
    evolve: Callable[[Float[Array, " n"]], tuple[Inexact[Array, "n d d"], Inexact[Array, "n d d"]]]
    """From lags `h >= 0` to `A(h)` and to the covariance of the noise, `P - A P A'`."""

    def scaled(self, factor: Any) -> "MarkovModel":
        """The model of the kernel times a number."""

        def evolve(lag: Array) -> tuple[Array, Array]:
            transition, disturbance = self.evolve(lag)
            return transition, factor * disturbance

        return MarkovModel(factor * self.covariance, evolve)


def matern_model(order: int, variance: Any, lengthscale: Any) -> MarkovModel:
    """`Matern(nu=order + 1/2)`. The state is the field and its derivatives, without their units."""
    powers, increments = _matern_matrices(order)

    def evolve(lag: Array) -> tuple[Array, Array]:
        r = jnp.minimum(lag * (math.sqrt(2 * order + 1) / jnp.reshape(lengthscale, ())), UNDERFLOW)
        decay = jnp.exp(-r)
        return (
            combined([decay * r**n for n in range(order + 1)], powers),
            variance * combined(gamma_fractions(2 * order + 1, 2 * r), increments),
        )

    return MarkovModel(times_constant(variance, increments.sum(axis=0)), evolve)


def rotation_model(variance: Any, frequency: Any) -> MarkovModel:
    """`variance * cos(frequency * h)`: a point that goes round a circle, undisturbed."""

    def evolve(lag: Array) -> tuple[Array, Array]:
        transition = rotations(*cos_sin(lag * frequency))
        return transition, jnp.zeros_like(transition)

    return MarkovModel(times_constant(variance, np.eye(2)), evolve)


def scalar_model(variance: Any, correlation: Callable[[Array], Array]) -> MarkovModel:
    """A field that is its own state, with a correlation whose modulus is always 0 or 1."""

    def evolve(lag: Array) -> tuple[Array, Array]:
        transition = correlation(lag)[:, None, None]
        return transition, variance * (transition == 0).astype(lag.dtype)

    return MarkovModel(times_constant(variance, np.eye(1)), evolve)


def product_model(one: MarkovModel, other: MarkovModel) -> MarkovModel:
    """The model of the product of two kernels, whose states multiply."""

    def evolve(lag: Array) -> tuple[Array, Array]:
        (first, added), (second, more) = one.evolve(lag), other.evolve(lag)
        kept = one.covariance[None] - added
        return kron(first, second), kron(added, other.covariance[None]) + kron(kept, more)

    return MarkovModel(kron(one.covariance, other.covariance), evolve)


def kron(one: Any, other: Any) -> Array:
    """The Kronecker product of matrices whose leading axes broadcast."""
    product = one[..., :, None, :, None] * other[..., None, :, None, :]
    return product.reshape(*product.shape[:-4], -1, one.shape[-1] * other.shape[-1])


def rotations(cos: Array, sin: Array) -> Float[Array, "... 2 2"]:
    """The matrices `[[cos, sin], [-sin, cos]]`."""
    return combined([cos, sin], np.array([[[1, 0], [0, 1]], [[0, 1], [-1, 0]]]))


def combined(weights: Sequence[Array], matrices: np.ndarray) -> Float[Array, "... d d"]:
    """The sum of `weights[k][..., None, None] * matrices[k]`, with each weight computed once."""
    stacked = jnp.stack(weights)
    constants = matrices.astype(stacked.dtype)
    return jnp.tensordot(stacked, constants, (0, 0), precision=jax.lax.Precision.HIGHEST)


def times_constant(number: Any, matrix: np.ndarray) -> Any:
    """A parameter times a constant matrix, in the parameter's precision."""
    return number * matrix.astype(jnp.result_type(number, float))


@functools.cache
def _matern_matrices(order: int) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of `r^n exp(-r)` in `A`, and of `P(n + 1, 2 r)` in the noise's covariance.

    The field solves `(d/dr + 1)^(order + 1) f = white noise`, with impulse response
    `r^order exp(-r)`. The noise's covariance integrates products of that response's derivatives.
    """
    size = order + 1
    nilpotent = np.eye(size) + np.eye(size, k=1)
    nilpotent[-1] -= [math.comb(size, n) for n in range(size)]
    powers = [np.linalg.matrix_power(nilpotent, n) / math.factorial(n) for n in range(size)]
    responses = [Polynomial.basis(order)]
    for _ in range(order):
        responses.append(responses[-1].deriv() - responses[-1])
    products = np.array([[(one * other).coef for one in responses] for other in responses])
    integrals = [math.factorial(n) / 2 ** (n + 1) for n in range(2 * order + 1)]
    increments = np.moveaxis(products * integrals, -1, 0)
    return np.array(powers), increments / increments[:, 0, 0].sum()
