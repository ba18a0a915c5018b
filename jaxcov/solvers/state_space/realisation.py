"""A kernel on a line in terms of states: exactly if it is Markov, and else to a known error."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact

from jaxcov.kernels.base import Kernel, total
from jaxcov.kernels.markov import MarkovModel, kron, product_model, rotations, scalar_model
from jaxcov.kernels.product_spectrum import monomials
from jaxcov.kernels.structure import chosen_terms, is_periodic, term_count
from jaxcov.numerics.elementary import cos_sin
from jaxcov.numerics.linalg import matmul
from jaxcov.numerics.xla.batches import safe_vmap
from jaxcov.numerics.xla.fusion import unfused
from jaxcov.solvers.state_space.exponentials import Exponentials, decayed, fit_exponentials

OfLags = Callable[[Array], Array]

# A periodic kernel gets a harmonic, which takes two states, for every so many states allowed.
_STATES_PER_HARMONIC = 4
# A missing harmonic errs alike at all lags, and so moves a likelihood about this many times more
# than an error of the same size that changes sign with the lag.
_COHERENCE = 30.0


class Term(NamedTuple):
    """`weight * exp(i frequency h)` times the product of three kinds of factors."""

    position: int
    """That of the term of the kernel's outermost sum which this one belongs to."""
    weight: Any
    frequency: Any
    """None if there is no frequency shift."""
    markov: list[Kernel]
    periodic: list[Kernel]
    others: list[Kernel]

    @property
    def is_markov(self) -> bool:
        """Whether `model` is that of the whole term."""
        return not (self.periodic or self.others)

    def model(self, dtype: DTypeLike) -> MarkovModel:
        """The model of all but the periodic factors and the others."""
        models: list[Any] = [factor.markov_model() for factor in self.markov]
        if self.frequency is not None or not models:
            models.append(scalar_model(np.ones((), dtype), self._spin))
        return functools.reduce(product_model, models).scaled(self.weight)

    def size(self, states: int) -> int:
        """The number of states that it takes, if an approximation has so many."""
        sizes = [len(factor.markov_model().covariance) for factor in self.markov]  # type: ignore[union-attr]
        sizes += [2 * (states // _STATES_PER_HARMONIC)] * len(self.periodic)
        return math.prod(sizes) * (states if self.others else 1)

    def _spin(self, lag: Array) -> Array:
        if self.frequency is None:
            return jnp.ones_like(lag)
        return lax.complex(*cos_sin(lag * jnp.reshape(self.frequency, ())))


def expanded(kernel: Kernel) -> list[Term]:
    """A stationary scalar kernel, multiplied out."""
    terms = []
    for position in range(term_count(kernel)):
        for weight, frequency, factors in monomials(chosen_terms(kernel, position)[0]):
            kinds: tuple[list[Kernel], ...] = [], [], []
            markov, periodic, others = kinds
            for factor in factors:
                known = factor.markov_model() is not None
                (markov if known else periodic if is_periodic(factor) else others).append(factor)
            shift = None if isinstance(frequency, int) else frequency
            terms.append(Term(position, weight, shift, markov, periodic, others))
    return terms


class Modes(NamedTuple):
    """The covariance `sum_m (transition(h)[m] @ weights[m])[0]`, for `h >= 0`."""

    transition: Callable[[Float[Array, " n"]], Inexact[Array, "n m d d"]]
    weights: Inexact[Array, "m d"]

    def times(self, other: "Modes") -> "Modes":
        """The modes of the product of two covariances."""

        def transition(lag: Array) -> Array:
            product = kron(self.transition(lag)[:, :, None], other.transition(lag)[:, None])
            return product.reshape(len(lag), -1, *product.shape[-2:])

        return Modes(transition, kron(self.weights, other.weights))


class Realisation(NamedTuple):
    """One `Term` as a function of the signed lag, and as a sum of modes that errs by `error`."""

    covariance: OfLags
    modes: list[Modes]
    error: Float[Array, ""]


def realised(
    terms: Sequence[Term], lags: Float[Array, " n"], states: int, pairs: int
) -> list[Realisation]:
    """The terms, approximated over the `fitting_lags`, and set up for about so many `pairs`."""

    def product(factors: Sequence[Kernel]) -> OfLags:
        functions = [factor.pairwise(pairs, lags.dtype) for factor in factors]

        def at(lag: Array) -> Array:
            origin = jnp.zeros((1,) * (lag.ndim + 1), lag.dtype)
            return functools.reduce(operator.mul, (f(lag[..., None], origin) for f in functions))

        return at if functions else jnp.ones_like

    smooth = {i: product(term.others) for i, term in enumerate(terms) if term.others}
    fits: Any = None
    if smooth:  # One batched factorisation, because two at once could deadlock under `vmap`.
        values = jnp.stack([function(lags).real for function in smooth.values()])
        fits = safe_vmap(lambda own: fit_exponentials(lags, own, states))(values)

    def realisation(index: int, term: Term) -> Realisation:
        model = term.model(lags.dtype)
        exact = Modes(lambda lag: model.evolve(lag)[0][:, None], model.covariance[None, :, 0])
        parts = [_harmonics(product([k]), k.period, states) for k in term.periodic]  # type: ignore[attr-defined]
        if index in smooth:
            fit = jax.tree.map(operator.itemgetter(list(smooth).index(index)), fits)
            parts.append(Realisation(smooth[index], _exponential_modes(fit), fit.error))
        modes = [exact]
        for part in parts:
            modes = [one.times(other) for one in modes for other in part.modes]
        known = product(term.markov)

        def covariance(lag: Array) -> Array:
            values = [known(lag), term._spin(lag), *(part.covariance(lag) for part in parts)]
            return term.weight * functools.reduce(operator.mul, values)

        # The relative errors of the factors add.
        shares = (part.error / _variance(part.modes) for part in parts)
        error = _variance(modes) * total([jnp.zeros((), lags.dtype), *shares])
        return Realisation(covariance, modes, lax.stop_gradient(error))

    return [realisation(index, term) for index, term in enumerate(terms)]


def _variance(modes: Sequence[Modes]) -> Array:
    return jnp.abs(total(each.weights[:, 0].sum() for each in modes))


def _exponential_modes(fit: Exponentials) -> list[Modes]:
    def spirals(lag: Array) -> Array:
        return _turns(lag, fit.frequencies, decayed(lag, fit.decays))

    return [
        Modes(lambda lag: decayed(lag, fit.rates)[..., None, None], fit.weights[:, None]),
        Modes(spirals, fit.pair_weights),
    ]


def _turns(lag: Array, frequencies: Array, envelope: Any) -> Float[Array, "n m 2 2"]:
    # XLA vectorises the waves only if their phases are stored, and lie along a single axis.
    unknown = (lag[0] > 0).astype(int)
    waves = unfused(unknown, cos_sin(unfused(unknown, jnp.outer(lag, frequencies).ravel())))
    return rotations(*(envelope * wave.reshape(len(lag), -1) for wave in waves))


def _harmonics(covariance: OfLags, period: Array, states: int) -> Realisation:
    """A real, periodic covariance as the start of its Fourier series."""
    count, period = states // _STATES_PER_HARMONIC, jnp.reshape(period, ())
    # So many samples of one period hold as many harmonics again, whose sum is the error.
    orders, cycles = np.arange(count), np.arange(4 * count) / (4 * count)
    waves = np.cos(2 * math.pi * np.outer(orders, cycles)).astype(period.dtype)
    values = covariance(period * cycles.astype(period.dtype))
    weights = matmul(values, waves.T) * (np.where(orders, 2, 1) / len(cycles)).astype(period.dtype)
    frequencies = (2 * math.pi * orders).astype(period.dtype) / period
    modes = Modes(
        lambda lag: _turns(lag, frequencies, 1.0),
        jnp.stack([weights, jnp.zeros_like(weights)], axis=1),
    )
    error = _COHERENCE * jnp.abs(matmul(weights, waves) - values).max()
    return Realisation(covariance, [modes], error)
