"""Latent fields through an exact solver, which sees `W` as the noise variances `1 / W`."""

import dataclasses
from collections.abc import Collection
from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcov.core.memory import require_memory
from jaxcov.core.promotion import custom_jvp
from jaxcov.core.repeats import Repeats
from jaxcov.kernels.base import gram_of
from jaxcov.numerics import linalg
from jaxcov.numerics.xla.batches import one_after
from jaxcov.numerics.xla.buckets import bucket, padded_rows
from jaxcov.solvers.base import Covariance, Data, Predictor, Solver
from jaxcov.solvers.dense import Dense
from jaxcov.solvers.factorised import Factorisation
from jaxcov.solvers.latent.base import Columns, Field, Inverse, LatentSolver, Prior

# A gradient holds the Gram matrix, its cotangent, a scaled copy, its factor and its inverse.
_COPIES = 5
# Distinct sites are padded in steps of at least this many, and of at most 3% if they are many.
_LEAST_STEP = 16


class _ExactLatent(LatentSolver):
    def padded(self, covariance: Covariance) -> Solver | None:
        # The copies of the last site count as distinct sites, of which nothing is seen.
        solver = self
        if self.repeats is not None:
            first, index = self.repeats
            count = bucket(len(first), max(_LEAST_STEP, len(first) / 32))
            repeats = Repeats(padded_rows(first, count), padded_rows(index, len(covariance.points)))
            solver = dataclasses.replace(self, repeats=repeats)
        inner = self.inner.padded(solver.distinct(covariance))
        return inner and dataclasses.replace(solver, inner=inner)


class FactorisedLatent(_ExactLatent):
    """Any solver whose `factorise` takes a noise for each site."""

    @property
    def exact(self) -> bool:  # type: ignore[override]
        return self.inner.exact

    def prepared(self, covariance: Covariance) -> Solver:
        return dataclasses.replace(self, inner=self.inner.prepared(self.distinct(covariance)))

    def for_constants(self, covariance: Covariance, free: Collection[str] = ()) -> Solver:
        return dataclasses.replace(
            self, inner=self.inner.for_constants(self.distinct(covariance), free)
        )

    def prior(self, covariance: Covariance) -> Prior:
        covariance = self.distinct(covariance)
        variance = _typical(covariance.kernel.diag(covariance.points))
        noisy = _with_noise(covariance, jnp.full(covariance.size, variance))
        return _FactorisedPrior(self.inner, covariance, variance, self.inner.factorise(noisy))


class DenseLatent(_ExactLatent):
    """`Dense`, which evaluates the kernel once for all of Newton's steps."""

    inner: Dense

    forms_matrix: ClassVar[bool] = True

    def prepared(self, covariance: Covariance) -> Solver:
        size, limit = self.distinct(covariance).size, self.inner.memory_limit
        task, advice = "A latent field with the Dense solver", "use solver=Vecchia(X)"
        require_memory(task, (size, size), covariance.dtype, _COPIES, advice, limit)
        return self

    def prior(self, covariance: Covariance) -> Prior:
        covariance = self.distinct(covariance)
        gram = gram_of(covariance.kernel, covariance.points)
        return _DensePrior(self.inner, covariance, _typical(jnp.diagonal(gram)), gram)


class _ExactPrior(Prior):
    solver: Solver
    covariance: Covariance
    variance: Float[Array, ""]
    """A typical variance of the field."""

    @property
    def size(self) -> int:
        return self.covariance.size

    def predictor(self, precisions: Array, field: Field) -> Predictor:
        noise = 1 / self._positive(precisions)
        # Kriging these pseudo-data gives back the field's own weights.
        columns = field.values + noise[:, None] * field.weights
        data = Data(columns[:, :-1], columns[:, -1:], None)
        return self.solver.predictor(_with_noise(self.covariance, noise), data)

    def _positive(self, precisions: Array) -> Array:
        """`W` plus less than the rounding error of `inv(K) + W`, so that it can be inverted."""
        return precisions + jnp.finfo(precisions.dtype).eps / jnp.maximum(self.variance, 1)


class _DensePrior(_ExactPrior):
    """The coordinates are the weights, so `K` is never inverted (Rasmussen & Williams 2006)."""

    gram: Float[Array, "n n"]

    def field(self, x: Columns) -> Field:
        return Field(linalg.matmul(self.gram, x), x)

    def inverse(self, precisions: Array, preconditioner: None, precise: bool) -> Inverse:
        roots = jnp.sqrt(self._positive(precisions))[:, None]
        factor = _factor(self.gram, roots[:, 0])
        return lambda columns: roots * linalg.solve(factor, columns / roots)

    def log_determinant(self, precisions: Array) -> Array:
        return _log_determinant(self.gram, jnp.sqrt(self._positive(precisions)))


class _FactorisedPrior(_ExactPrior):
    """The coordinates are data, with noise as large as the field, whose smoothed values are `f`."""

    reference: Factorisation

    def field(self, x: Columns) -> Field:
        weights = self.reference.solve(x)
        return Field(x - self.variance * weights, weights)

    def inverse(self, precisions: Array, preconditioner: None, precise: bool) -> Inverse:
        # The difference below cancels where `W` is small. This floor balances that error against
        # its own, so each costs half the digits, which one round of refinement wins back.
        floor = float(jnp.finfo(precisions.dtype).eps) ** 0.5 / self.variance
        noise = 1 / jnp.maximum(precisions, floor)[:, None]
        factorisation = self.solver.factorise(_with_noise(self.covariance, noise))

        def roughly(columns: Columns) -> Columns:
            weights = factorisation.solve(noise * columns)
            return noise * (columns - weights) + self.variance * weights

        def refined(columns: Columns) -> Columns:
            values, weights = self.field(x := roughly(columns))
            return x + roughly(columns - weights - precisions[:, None] * values)

        return refined if precise else roughly

    def log_determinant(self, precisions: Array) -> Array:
        precisions, zeros = self._positive(precisions), jnp.zeros_like(precisions)[:, None]
        noisy = _with_noise(self.covariance, 1 / precisions)
        terms = self.solver.terms(noisy, Data(zeros[:, :0], zeros, None))
        return terms.log_determinant + jnp.sum(jnp.log(precisions))


def _typical(variances: Array) -> Array:
    mean = lax.stop_gradient(variances.mean())
    return jnp.where(mean > 0, mean, 1)


def _with_noise(covariance: Covariance, noise: Array) -> Covariance:
    return dataclasses.replace(covariance, noise=noise.reshape(covariance.noise.shape))


def _factor(gram: Array, roots: Array) -> Array:
    """The Cholesky factor of `I + S K S`, for `S = diag(roots)`."""
    return linalg.cholesky(
        jnp.eye(len(gram), dtype=gram.dtype) + roots[:, None] * gram * roots[None]
    )


@custom_jvp
def _log_determinant(gram: Array, roots: Array) -> Array:
    return linalg.log_determinant(_factor(gram, roots))


@_log_determinant.defjvp
def _log_determinant_jvp(
    primals: tuple[Array, ...], steps: tuple[Array, ...]
) -> tuple[Array, Array]:
    # d log det B = tr(inv(B) dB), which takes a third of the work of differentiating the factor.
    (gram, roots), (gram_step, roots_step) = primals, steps
    factor = _factor(gram, roots)
    inverse = linalg.folded_inverse(factor).T
    by_gram = jnp.sum(roots[:, None] * inverse * roots[None] * gram_step)
    products = inverse * gram
    by_roots = jnp.sum(
        (linalg.matmul(products, roots) + linalg.matmul(roots, products)) * roots_step
    )
    # What follows waits for the inverse, since batched solves must not overlap.
    return linalg.log_determinant(factor) * one_after(inverse), by_gram + by_roots
