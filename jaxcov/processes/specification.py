"""The mathematics of a process: its parts, and its likelihood from a solver's terms."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Inexact, Int, PRNGKeyArray

from jaxcov.core.inputs import AnyArray
from jaxcov.core.moved import renaming
from jaxcov.core.parameters import (
    NON_NEGATIVE,
    Parametrised,
    is_valid,
    known,
    parameter,
    shown_as,
    with_dtype,
)
from jaxcov.core.promotion import custom_jvp, standard_promotion
from jaxcov.core.sites import Sites
from jaxcov.kernels.base import Kernel
from jaxcov.numerics import linalg
from jaxcov.numerics.linalg import matmul
from jaxcov.numerics.xla.fusion import stored
from jaxcov.numerics.xla.predicates import all_in_batch
from jaxcov.processes.intrinsic import Anchored, has_no_level
from jaxcov.processes.mean import MeanFunction
from jaxcov.processes.trend import Trend, per_output
from jaxcov.solvers.base import Covariance, Data, Solver, Terms
from jaxcov.solvers.default import honours_gaps
from jaxcov.solvers.dense import Dense

# XLA reserves memory for a branch even if it is never taken. So a series keeps a dense branch for
# gaps only up to this many entries, over a whole `vmap`: 256 MB a matrix in float64.
_MOST_FALLBACK_ENTRIES = 2**25


class Regression(NamedTuple):
    """Generalised least squares for the trend, from a solver's `Terms`."""

    factor: Inexact[Array, "p p"]
    """The Cholesky factor of the coefficients' information."""
    weights: Inexact[Array, "p r"]
    residual: Float[Array, " r"]
    """The generalised residual sum of squares."""

    @classmethod
    def of(cls, terms: Terms) -> "Regression":
        if terms.cross.size == 0:
            return cls(terms.information, terms.cross, terms.quadratic)
        factor = jnp.linalg.cholesky(terms.information)
        weights = linalg.solve(factor, terms.cross)
        explained = jnp.sum((terms.cross.conj() * weights).real, axis=0)
        return cls(factor, weights, terms.quadratic - explained)


@custom_jvp
def _residual(terms: Terms) -> Float[Array, " r"]:
    """`Regression.residual`, with a derivative that is quicker to compile than the solver's."""
    return Regression.of(terms).residual


@_residual.defjvp
def _residual_jvp(primals: tuple[Terms], steps: tuple[Terms]) -> tuple[Array, Array]:
    # The weights minimise the residual, so their own change has no effect at first order.
    regression, (step,) = Regression.of(*primals), steps
    change = matmul(step.information, regression.weights) - 2 * step.cross
    return regression.residual, step.quadratic + jnp.sum(
        (regression.weights.conj() * change).real, 0
    )


class Detrended(NamedTuple):
    """Data less their ordinary least-squares trend, and that trend's weights."""

    data: Data
    weights: Inexact[Array, "p r"]


class Likelihood(NamedTuple):
    """For each replicate: the log-likelihood, and the whitened data's squared norm and length."""

    value: Float[Array, " r"]
    squared_norm: Float[Array, " r"]
    dimension: Float[Array, " r"]


class Specification(Parametrised):
    """Everything that defines a process, as one pytree whose paths are the parameters' names.

    The field is Gaussian given a random factor on its covariance. Here that factor is 1; an
    elliptical process overrides the three methods that describe it.
    """

    kernel: Kernel
    noise: Float[Array, "*m"] | None = parameter(NON_NEGATIVE, None, unit="variance", ndim=(0, 1))
    site_noise: Float[Array, "sites outputs"] | None = known(kw_only=True, repr=False)
    mean: Inexact[AnyArray, "#sites #outputs"] = known(kw_only=True, repr=False)
    sites: Sites = known(kw_only=True, repr=False)
    trend: Trend = known(kw_only=True, repr=False)
    solver: Solver = known(kw_only=True, repr=False)
    complex_valued: bool = eqx.field(static=True, kw_only=True, repr=False)
    solver_is_default: bool = eqx.field(static=True, kw_only=True, repr=False)
    padding: Float[Array, "sites outputs"] | None = known(default=None, kw_only=True, repr=False)
    """1 where a NaN in the arguments was replaced. It is no boolean, so that `grad` accepts it."""
    known_noise: Float[Array, "#sites #outputs"] | None = known(
        default=None, kw_only=True, repr=False
    )
    """What is added to `noise`. In contrast, `site_noise` takes its place."""
    mean_function: MeanFunction | None = shown_as("mean", default=None, kw_only=True, repr=False)
    """If it has parameters, it takes the place of `mean`. If not, `mean` holds its values."""

    __setstate__ = renaming()

    is_gaussian: ClassVar[bool] = True
    observes_field: ClassVar[bool] = True
    """Whether the data are the field plus noise. If not, the next six members are overridden."""

    @property
    def is_discrete(self) -> bool:
        """Whether the likelihood is a probability rather than a density."""
        return False

    @property
    def field_size(self) -> int:
        """The number of rows that the solver works with."""
        return self.covariance.size

    def check_values(self, name: str, values: AnyArray) -> None:
        """Refuse concrete data that cannot occur."""

    def on_field_scale(self, values: Inexact[np.ndarray, "r n"]) -> np.ndarray:
        """Rough values of the mean plus the field, from which to take starts and units."""
        return values

    def degeneracy(self, values: Inexact[np.ndarray, "r n"]) -> str | None:
        """Why these data have no maximum-likelihood estimate, beyond their being constant."""
        return None

    def caveat(self, values: Inexact[np.ndarray, "r n"]) -> str | None:
        """A sentence on why the likelihood is not to be trusted at these parameters, if so."""
        return None

    def log_generator(self, squared_norm: Array, dimension: Array) -> Array:
        """The log-density of `dimension` real, white coordinates with this squared norm."""
        return -(dimension * math.log(2 * math.pi) + squared_norm) / 2

    def expected_factor(self, squared_norm: Array, dimension: Array) -> Array:
        """The mean of the random factor given such coordinates."""
        return jnp.ones_like(squared_norm)

    def draw_factor(
        self, key: PRNGKeyArray, shape: tuple[int, ...], given: tuple[Array, Array] | None = None
    ) -> Array | float:
        """Draws of the random factor, `given` a squared norm and a dimension or else a priori."""
        return 1.0

    @property
    def event_shape(self) -> tuple[int, ...]:
        """The shape of one realisation."""
        return self.sites.shape + self.kernel.output_shape

    @property
    def real_parts(self) -> int:
        """How many real numbers one value is."""
        return 2 if self.complex_valued else 1

    @property
    def own_noise(self) -> Float[AnyArray, "#sites #outputs"]:
        """The variances that were given as `noise`, whether they are a parameter or not."""
        if self.site_noise is not None:
            return self.site_noise
        if self.noise is None:
            return 0 * self.sites.points[:1, :1]
        # `equinox.tree_at` may have left a Python number here.
        noise = self.noise if eqx.is_array(self.noise) else np.asarray(self.noise, float)
        return noise.reshape(1, -1)

    @property
    def covariance(self) -> Covariance:
        """The covariance of the observations, for a solver."""
        noise: Any = self.own_noise
        sites = self.sites
        if self.known_noise is not None:
            noise = noise + self.known_noise
        return Covariance(
            self.kernel, sites.points, noise, sites.grid, self.complex_valued, sites.product
        )

    @property
    def may_lack_level(self) -> bool:
        """Whether only increments have a density, provided that the trend spans the constant."""
        return has_no_level(self.kernel) and self.trend.kind != "none"

    def anchored_covariance(self) -> Covariance:
        """`covariance`, or for an intrinsic field an equivalent that is free of the origin."""
        if not self.may_lack_level:
            return self.covariance
        kernel = Anchored.at_sites(self.kernel, self.sites.points, self.trend.spans_constant())
        return dataclasses.replace(self.covariance, kernel=kernel)

    def cast(self, dtype: DTypeLike) -> "Specification":
        """The specification in the precision of `dtype`, real or complex."""
        spec = with_dtype(self, jnp.finfo(dtype).dtype)
        if jnp.iscomplexobj(self.mean):
            mean = jnp.asarray(self.mean, jnp.result_type(dtype, 1j))
            spec = eqx.tree_at(lambda spec: spec.mean, spec, mean)
        return spec

    def is_valid(self) -> Bool[Array, ""]:
        """Whether every parameter, and any known noise, is in range."""
        valid = is_valid(self) & jnp.all(self.own_noise >= 0)
        return valid if self.known_noise is None else valid & jnp.all(self.known_noise >= 0)

    def at_sites(self, rows: Int[np.ndarray, " m"]) -> Self:
        """The concrete specification on some of its sites, which may repeat, as scattered points.

        The solver is not prepared for them, and the trend's basis is no longer orthogonal.
        """

        def per_site(spec: Specification) -> tuple[Any, ...]:
            known = spec.mean, spec.site_noise, spec.known_noise, spec.padding
            return spec.sites, spec.trend.basis, *known

        def chosen(array: Any) -> Any:
            is_shared = array is None or len(array) != len(self.sites.points)
            return array if is_shared else np.asarray(array)[rows]

        sites, *arrays = per_site(self)
        new = Sites(chosen(sites.points), sites.origin_parts, None), *map(chosen, arrays)
        return eqx.tree_at(per_site, self, new, is_leaf=lambda node: node is None)

    @property
    def has_fitted_mean(self) -> bool:
        """Whether the mean is a function with parameters."""
        return self.mean_function is not None and self.mean_function.has_parameters

    def at_own_sites(self) -> Self:
        """The specification without what only new sites need, so that more share a compilation."""
        if self.mean_function is None or self.has_fitted_mean:
            return self
        return eqx.tree_at(lambda spec: spec.mean_function, self, None)

    def flat_mean(self) -> Inexact[Array, "n 1"]:
        """The mean of each row, without the trend."""
        points, mean = self.sites.points, self.mean
        if self.mean_function is not None and self.has_fitted_mean:
            mean = self.mean_function(points + self.sites.origin).astype(mean.dtype)
        return jnp.broadcast_to(mean, (len(points), self.kernel.outputs or 1)).reshape(-1, 1)

    def data(self, values: Inexact[Array, "r n"], masked: bool) -> Detrended:
        """Replicates that share their gaps, made ready for a solver.

        The ordinary least-squares trend is taken out first, so that a large one does not cancel
        in the quadratic form.
        """
        design = per_output(self.trend.basis, self.kernel.outputs or 1).astype(values.dtype)
        residuals, observed = values.T - self.flat_mean(), None
        if self.padding is not None:  # A value that is observed there has no distribution.
            residuals += jnp.where(self.padding > 0, jnp.nan, 0).reshape(-1, 1).astype(values.dtype)
        if masked:
            observed = ~jnp.isnan(values[0])
            design, residuals = (jnp.where(observed[:, None], x, 0) for x in (design, residuals))
        weights = matmul(design.T, residuals)
        if design.size:
            factor = linalg.cholesky(lax.stop_gradient(matmul(design.T, design)))
            weights = linalg.solve(factor, lax.stop_gradient(weights))
            residuals = residuals - matmul(design, weights)
        return Detrended(Data(design, residuals, observed), weights)

    @standard_promotion
    def likelihood(self, values: Inexact[Array, "r n"], gaps: str, restricted: bool) -> Likelihood:
        """The likelihood of each replicate, with `-inf` for any numerical failure.

        Args:
            values: The flattened replicates.
            gaps: Where NaN may be: `"none"`, `"shared"` by all replicates, `"separate"`, or
                `"unknown"` until run time.
            restricted: Whether the trend is integrated out, rather than set to its best value.
                The level of an intrinsic field is always integrated out.
        """
        spec = self.cast(values.dtype)
        if gaps == "unknown" and (fallback := spec.for_traced_gaps()) is not None:
            return lax.cond(
                spec.shares_factorisation(values),
                lambda values: spec.likelihood(values, "none", restricted),
                lambda values: fallback.likelihood(values, "separate", restricted),
                values,
            )
        if gaps != "none" and not honours_gaps(self.solver, spec.covariance):
            gaps = "none"

        def shared(values: Array) -> Likelihood:
            return spec._likelihood(spec.data(values, gaps != "none").data, restricted)

        def separate(values: Array) -> Likelihood:
            return jax.tree.map(jnp.ravel, lax.map(jax.checkpoint(shared), values[:, None]))

        if gaps in ("none", "shared") or len(values) == 1:
            return shared(values)
        if gaps == "separate":
            return separate(values)
        return lax.cond(spec.shares_factorisation(values), shared, separate, values)

    def for_traced_gaps(self) -> Self | None:
        """What takes over at run time, if the solver is a default that cannot handle gaps."""
        covariance = self.covariance
        if not self.solver_is_default or honours_gaps(self.solver, covariance):
            return None
        if covariance.size**2 > _MOST_FALLBACK_ENTRIES:
            return None
        return eqx.tree_at(lambda spec: spec.solver, self, Dense())

    def shares_factorisation(self, values: Inexact[Array, "r n"]) -> Bool[Array, ""]:
        """Whether one factorisation by the solver serves all of these traced replicates."""
        missing = jnp.isnan(values)
        if self.for_traced_gaps() is None:
            return all_in_batch(jnp.all(missing == missing[:1]))
        # Reading the parameters lets the predicate count a `vmap` over them too.
        complete = ~missing.any() | ~self.is_valid()
        return all_in_batch(complete, _MOST_FALLBACK_ENTRIES // self.covariance.size**2)

    def _likelihood(self, data: Data, restricted: bool) -> Likelihood:
        anchored = self.may_lack_level and not self.solver.takes_increments
        terms = self.solver.terms(self.anchored_covariance() if anchored else self.covariance, data)
        count, log_determinant = terms.count, terms.log_determinant
        if restricted and data.design.size:
            basis_volume = jnp.sum(jnp.log(jnp.abs(jnp.diagonal(self.trend.mixing))))
            log_determinant += linalg.log_determinant(jnp.linalg.cholesky(terms.information))
            log_determinant += 2 * (self.kernel.outputs or 1) * basis_volume
            count -= data.design.shape[1]
        elif anchored:
            # The density of the increments, with any other coefficients at their best values.
            outputs, spans = self.kernel.outputs or 1, self.trend.spans_constant()
            weights = jnp.where(spans, self.trend.constant_weights(), 1)
            constant = per_output(weights[:, None], outputs).astype(terms.information.dtype)
            information = matmul(constant.T, matmul(terms.information, constant))
            level = linalg.log_determinant(jnp.linalg.cholesky(information))
            log_determinant += jnp.where(spans, level, 0)
            count = jnp.where(spans, count - outputs, count)
        # Each part of a proper complex value has half its variance.
        parts = self.real_parts
        squared_norm = parts * (_residual(terms) if data.design.size else terms.quadratic)
        dimension = jnp.broadcast_to(parts * count, squared_norm.shape)
        value = self.log_generator(squared_norm, dimension)
        value -= parts * (log_determinant - count * math.log(parts)) / 2
        # A density may be infinite at the mean, but not because a determinant underflowed.
        usable = jnp.isfinite(log_determinant) & ~jnp.isnan(value) & self.is_valid()
        # Without `stored`, XLA would compile these checks again in every step of the gradient.
        return Likelihood(jnp.where(usable, stored(value), -jnp.inf), squared_norm, dimension)
