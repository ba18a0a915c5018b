"""The mathematics of a latent process: its parts, and its likelihood by Laplace's approximation."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcov.core.inputs import as_finite, device_of, is_traced, refuse_entries
from jaxcov.core.parameters import known, shown_as
from jaxcov.likelihoods import base
from jaxcov.numerics import linalg
from jaxcov.numerics.design import namespace
from jaxcov.numerics.linalg import matmul
from jaxcov.numerics.xla.buckets import bucket, filler, trimmed
from jaxcov.numerics.xla.compilation import is_under_trace
from jaxcov.processes.inputs import by_site_and_output
from jaxcov.processes.latent.laplace import Laplace, Mode
from jaxcov.processes.latent.separation import preferences, separation
from jaxcov.processes.specification import Likelihood, Specification
from jaxcov.processes.trend import per_output
from jaxcov.solvers.latent.base import LatentSolver, Prior

# A field with this variance spans odds or rates from 1/10,000 to 10,000, so that a likelihood which
# is flat on one side is far from quadratic over its range.
_LARGE_VARIANCE = 20.0
# A likelihood takes no longer at this many more values than the call itself does.
_LEAST_STEP = 256


class LatentSpecification(Specification):
    """A Gaussian field without noise, of which `family` gives the observations."""

    solver: LatentSolver = known(kw_only=True, repr=False)
    family: base.Likelihood = shown_as("likelihood", kw_only=True)
    """Its known fields have the shape `(#sites, #outputs)`, as `mean` has."""

    is_gaussian: ClassVar[bool] = False
    observes_field: ClassVar[bool] = False

    @property
    def is_discrete(self) -> bool:
        return bool(self.flat_family().distribution(jnp.zeros(())).support.is_discrete)  # type: ignore[union-attr]

    @property
    def field_size(self) -> int:
        return self.solver.distinct(self.covariance).size

    def flat_family(self) -> base.Likelihood:
        """The likelihood of flattened data."""
        return flattened(self.family, (len(self.sites.points), self.kernel.outputs or 1))

    def at_sites(self, rows: Int[np.ndarray, " m"]) -> Self:
        spec, fields = super().at_sites(rows), base.known_fields(self.family)
        fields = {name: np.asarray(x)[rows] for name, x in fields.items() if len(x) > 1}
        new = base.with_fields(self.family, fields), self.solver.for_sites(spec.covariance)
        return eqx.tree_at(lambda spec: (spec.family, spec.solver), spec, new)

    def check_values(self, name: str, values: Any) -> None:
        family = self.flat_family()
        if is_traced((values, base.known_fields(family))):
            return
        flat = values.reshape(-1, self.covariance.size)
        with jax.ensure_compile_time_eval():
            allowed = family.allows(flat)
        if is_traced(allowed) or np.all(allowed := np.isnan(flat) | np.asarray(allowed)):
            return
        fix = f"the likelihood is {type(family).__name__}, and NaN marks a missing value"
        refuse_entries(name, values, ~allowed.reshape(values.shape), family.requirement, fix)

    def on_field_scale(self, values: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(values), np.nan, self.flat_family().link(values))

    def degeneracy(self, values: np.ndarray) -> str | None:
        signs = np.asarray(with_padding(preferences, self.flat_family(), values))
        design = np.kron(np.asarray(self.trend.basis, float), np.eye(self.kernel.outputs or 1))
        if not design.size:  # Only a trend has coefficients for each replicate.
            signs, design = signs.reshape(1, -1), np.zeros((signs.size, 0))
        return next(filter(None, (separation(each, design) for each in signs)), None)

    def caveat(self, values: np.ndarray) -> str | None:
        signs = np.asarray(with_padding(preferences, self.flat_family(), values))
        if 2 * np.nansum(np.abs(signs)) <= np.sum(~np.isnan(signs)):
            return None
        if not np.mean(self.kernel.diag(self.sites.points)) > _LARGE_VARIANCE:
            return None
        return (
            "With so large a variance, and most values at an end of their range, Laplace's "
            "approximation is unreliable; see check_laplace, and try method='reml' or a prior."
        )

    def prior(self) -> Prior:
        """The distribution of the field."""
        return self.solver.prior(self.anchored_covariance())

    def laplace(self, prior: Prior | Any, y: Float[Array, " n"]) -> Laplace:
        """The model of one replicate. A value that cannot occur is left out."""
        family = self.flat_family()
        observed = jnp.isfinite(y) & family.allows(y)
        allowed = family.distribution(jnp.zeros_like(y)).support.feasible_like(y)  # type: ignore[union-attr]
        design = per_output(self.trend.basis, self.kernel.outputs or 1)
        rows, offset = self.solver.rows(self.covariance), self.flat_mean()[:, 0]
        y = jnp.where(observed, y, jnp.asarray(allowed, y.dtype))
        return Laplace(prior, family, rows, design, offset, y, observed)

    def mode(self, prior: Prior, y: Float[Array, " n"], restricted: bool) -> Mode:
        """One replicate's mode. Its likelihood is NaN if the data or the parameters are invalid."""
        model = self.laplace(prior, y)
        # The level of an intrinsic field is integrated out, so it joins the field in the mode.
        maximises = self.solver.rough == 0
        if self.may_lack_level:
            maximises &= ~self.trend.spans_constant()
        mode = model.mode(False if restricted else maximises)
        seen = (
            model.observed if self.padding is None else model.observed & (self.padding.ravel() == 0)
        )
        usable = self.is_valid() & jnp.all(seen | jnp.isnan(y))
        return mode._replace(log_likelihood=jnp.where(usable, mode.log_likelihood, jnp.nan))

    def likelihood(self, values: Float[Array, "r n"], gaps: str, restricted: bool) -> Likelihood:
        spec: Any = self.cast(values.dtype)
        prior = spec.prior()

        def of_one(y: Array) -> Array:
            mode = spec.mode(prior, y, restricted)
            return mode.log_likelihood + spec._over_trend(mode.hessian.information, restricted)

        value = (
            of_one(values[0])[None] if len(values) == 1 else lax.map(jax.checkpoint(of_one), values)
        )
        # No factor on the covariance has a closed form, so there are no whitened data to report.
        nothing = jnp.zeros_like(value)
        return Likelihood(jnp.where(jnp.isfinite(value), value, -jnp.inf), nothing, nothing)

    def _over_trend(self, information: Float[Array, "p p"], restricted: bool) -> Any:
        """What integrating over the trend, or an intrinsic field's level, adds to a likelihood."""

        def log_integral(information: Array) -> Array:
            log_determinant = linalg.log_determinant(linalg.cholesky(information))
            return (len(information) * math.log(2 * math.pi) - log_determinant) / 2

        outputs = self.kernel.outputs or 1
        if restricted and information.size:
            volume = jnp.sum(jnp.log(jnp.abs(jnp.diagonal(self.trend.mixing))))
            return log_integral(information) - outputs * volume
        if not self.may_lack_level:
            return 0.0
        spans = self.trend.spans_constant()
        constant = per_output(jnp.where(spans, self.trend.constant_weights(), 1)[:, None], outputs)
        return jnp.where(spans, log_integral(matmul(constant.T, matmul(information, constant))), 0)


def by_site(
    likelihood: base.Likelihood, shape: tuple[int, ...], outputs: int | None
) -> base.Likelihood:
    """A user's likelihood, with its known fields checked and as `(#sites, #outputs)`."""
    fields = base.known_fields(likelihood).items()
    tables = {n: by_site_and_output(n, as_finite(n, x), shape, outputs) for n, x in fields}
    return base.with_fields(likelihood, tables)


def flattened(likelihood: base.Likelihood, shape: tuple[int, int]) -> base.Likelihood:
    """From `by_site` to one number, or one for each row."""

    def flat(table: Any) -> Any:
        return (
            table.reshape(())
            if table.size == 1
            else namespace(table).broadcast_to(table, shape).ravel()
        )

    return base.with_fields(likelihood, jax.tree.map(flat, base.known_fields(likelihood)))


def with_padding(function: Callable[..., Any], family: base.Likelihood, *arrays: Any) -> Any:
    """An elementwise `function` of a `flattened` likelihood and of arrays `(r, n)`.

    Concrete ones are padded, so that similar sizes share a compilation.
    """
    if is_under_trace((family, arrays)):
        return function(family, *arrays)
    replicates, count = arrays[0].shape
    rows = filler(count, bucket(count, max(_LEAST_STEP, count / 8)))
    fields = {name: np.asarray(x)[rows] for name, x in base.known_fields(family).items() if x.ndim}
    larger = (jax.device_put(np.asarray(x)[:, rows], device_of(x)) for x in arrays)
    results = function(base.with_fields(family, fields), *larger)
    return jax.tree.map(lambda x: trimmed(x, (replicates, count)), results)
