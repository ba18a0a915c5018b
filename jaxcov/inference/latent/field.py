"""Latent fields, for NumPyro models whose likelihood is not Gaussian."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Inexact

from jaxcov.core.grid import Grid
from jaxcov.core.inputs import as_count, as_finite, as_points, is_traced, working_dtype
from jaxcov.core.memory import require_memory
from jaxcov.core.promotion import jit, standard_promotion
from jaxcov.core.repeats import repeats_of
from jaxcov.core.sites import Sites, layout
from jaxcov.inference.latent.hilbert import HilbertBasis
from jaxcov.kernels.base import Kernel, check_kernel, require
from jaxcov.numerics.linalg import cholesky, matmul, square_root, whiten
from jaxcov.processes.inputs import by_site_and_output
from jaxcov.processes.process import GaussianProcess, refuse_stack
from jaxcov.simulate.embedding import colour, padded_shape
from jaxcov.simulate.request import check_size
from jaxcov.solvers.base import Solver
from jaxcov.solvers.dense import Dense
from jaxcov.solvers.vecchia.colouring import VecchiaField

# Up to this many sites a factorisation takes milliseconds, and it suits every lengthscale.
_MOST_SITES_WITHOUT_FFT = 400
# The gradient of a Cholesky factorisation holds this many matrices in memory at once.
_COPIES = 6
_SINGULAR = (
    "its covariance matrix is singular. Add a nugget such as White(variance=1e-6), or use "
    "method='vecchia' or 'hilbert'"
)
_FAILURES = {
    "cholesky": _SINGULAR,
    "fft": "its circulant embedding is not positive. Raise padding, or use method='cholesky'",
    "hilbert": "its spectral density is not finite; use method='cholesky'",
    "vecchia": "the covariance matrix of some neighbours is not positive definite",
}
_OWNERS = {"padding": "fft", "basis": "hilbert", "boundary": "hilbert", "neighbors": "vecchia"}
# NUTS needs thousands of gradients, each of which costs the cube of this number for every site.
_NEIGHBORS = 15

_colour = jit(colour, static_argnums=1)


@standard_promotion
def latent(
    name: str,
    kernel: Kernel,
    X: Any,
    method: str | None = None,
    *,
    X_new: Any = None,
    complex_valued: bool = False,
    padding: int | None = None,
    basis: Any = None,
    boundary: Any = None,
    neighbors: int | None = None,
    centred: bool = False,
    mean: Any = 0.0,
) -> Any:
    """Inside a NumPyro model: a Gaussian field, by default as a linear map of white noise.

    The noise is the sample site `name + "_white"`, and the field is the deterministic site
    `name`. It has the shape of data at `X`, after the axes of any plates. Repeated rows of a
    concrete `X` share one value. Where the method fails, concrete parameters raise an error; traced
    ones give NaN, which NUTS reports as a divergence.

    Args:
        name: The name of the field's site.
        kernel: The covariance function.
        X: The sites.
        method: `"cholesky"` is exact and takes O(N^3). `"fft"` is exact for a stationary kernel
            on a `Grid`, in O(N log N). `"hilbert"` approximates a stationary kernel by sines with
            the variances of its spectrum; the site `name + "_error"` holds the relative error of
            the variance, and for concrete parameters more than 5% raises a warning. `"vecchia"`
            conditions each site on its nearest earlier ones, in O(N). The default is `"fft"`
            where it applies to more than 400 sites, else `"cholesky"`.
        X_new: More sites. The result is then a pair, whose second field is the site
            `name + "_new"`. Pass them to `Predictive` only, if no data depend on them.
        complex_valued: Whether the field is proper complex. A complex kernel implies it.
        padding: For `"fft"`, the points added to each axis; by default half of the longest. Long
            lengthscales need more.
        basis: For `"hilbert"`, the number of sines, or one number per axis.
        boundary: For `"hilbert"`, the size of their box over that of the sites: 1.5 by default.
        neighbors: For `"vecchia"`, how many each site has: 15 by default.
        centred: Whether to sample the values at the distinct sites themselves, as the site
            `name + "_values"`. NUTS then mixes far better if the data pin each value down, and
            worse if they do not. It is for real fields, by `"cholesky"` or `"vecchia"`.
        mean: One number, one per output or one per site. Pass an intercept here rather than adding
            it to a centred field, so that the two do not trade off.

    >>> from jaxcov.kernels import Exponential
    >>> with numpyro.handlers.substitute(data={"f_white": np.array([1.0, 0.0])}):
    ...     latent("f", Exponential(), [0.0, 1.0]).round(4).tolist()
    [1.0, 0.3679]
    """
    check_kernel(kernel)
    refuse_stack(kernel)
    points = as_points("X", X)
    kernel.check_points(points)
    new = None if X_new is None else as_points("X_new", X_new)
    if new is not None and new.shape[1] != points.shape[1]:
        raise ValueError(f"X_new must have shape (M, {points.shape[1]}) like X, got {new.shape}.")
    options = {"padding": padding, "basis": basis, "boundary": boundary, "neighbors": neighbors}
    is_complex, per_site = bool(complex_valued) or kernel.complex_valued, kernel.output_shape
    method = _choose_method(method, kernel, X, centred, is_complex, options)
    shape, dtype = layout(X, points) + per_site, working_dtype(points)
    repeats = None if isinstance(X, Grid) else repeats_of(points)
    mean = _site_means(mean, layout(X, points), kernel.outputs, is_complex, repeats, new)
    distinct = points if repeats is None else points[repeats.first]
    sites = _Sites(name, kernel, distinct, new, is_complex, dtype, mean if centred else None)
    # NumPyro's own functions mix integers with floats, and batches with single values.
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        if method == "hilbert":
            fields = _by_hilbert(sites, basis, boundary)
        elif method == "vecchia":
            fields = _by_vecchia(sites, _NEIGHBORS if neighbors is None else neighbors)
        else:
            fields = _exactly(sites, X if method == "fft" else None, padding)
        fields = [_plus(field, mean, kernel) for field in fields]
        if repeats is not None:
            fields[0] = fields[0][..., repeats.rows(kernel.outputs or 1)]
    field = _recorded(name, fields[0], shape, kernel, _FAILURES[method])
    if new is None:
        return field
    return field, _recorded(
        f"{name}_new", fields[1], layout(X_new, new) + per_site, kernel, _SINGULAR
    )


class _Sites(NamedTuple):
    """Where a field is wanted, and the sample sites from which it is made."""

    name: str
    kernel: Kernel
    points: Any
    """The distinct sites."""
    new: Any
    is_complex: bool
    dtype: np.dtype
    centre: Any
    """The mean of a centred field, or None if it is made from white noise."""

    def white(self, shape: tuple[int, ...] | None = None) -> Array:
        """The field's white noise: by default a value for each site and output."""
        shape = shape or (len(self.points) * (self.kernel.outputs or 1),)
        return _white(self.name, shape, self.is_complex, self.dtype)

    def fresh(self) -> Array:
        """That of the new sites."""
        shape = (len(self.new) * (self.kernel.outputs or 1),)
        return _white(f"{self.name}_new", shape, self.is_complex, self.dtype)

    def centred(self, solver: Solver, noise: Any = None) -> Array:
        """The field less its mean, from a sample site that holds the two together."""
        shape = (len(self.points), *self.kernel.output_shape)
        mean = jnp.broadcast_to(self.centre, (shape[0], self.kernel.outputs or 1)).reshape(shape)
        process = GaussianProcess(self.kernel, self.points, noise, mean, solver=solver)
        values = numpyro.sample(f"{self.name}_values", process) - mean
        return jnp.asarray(values.reshape(*values.shape[: -len(shape)], -1), self.dtype)


def _choose_method(
    method: str | None, kernel: Kernel, X: Any, centred: bool, is_complex: bool, options: dict
) -> str:
    given = [option for option, value in options.items() if value is not None]
    if method is None:
        suits = isinstance(X, Grid) and kernel.stationary and X.ndim <= 3 and not centred
        default = "fft" if suits and X.size > _MOST_SITES_WITHOUT_FFT else "cholesky"
        method = "fft" if "padding" in given else "vecchia" if "neighbors" in given else default
    if method not in _FAILURES:
        raise ValueError(
            f"method must be 'cholesky', 'fft', 'hilbert' or 'vecchia', got {method!r}."
        )
    for option in given:
        if _OWNERS[option] != method:
            raise ValueError(f"{option} is for method={_OWNERS[option]!r}, not {method!r}.")
    if centred and (is_complex or method not in ("cholesky", "vecchia")):
        raise ValueError(
            "centred=True needs a real field and method='cholesky' or 'vecchia', got a "
            f"{'complex' if is_complex else 'real'} one and {method!r}."
        )
    if method == "vecchia":
        suits = kernel.outputs is None and not is_complex
        require(kernel, suits, "method='vecchia'", "real and scalar", "use 'cholesky'")
    return method


def _site_means(
    mean: Any, shape: tuple[int, ...], outputs: int | None, is_complex: bool, *others: Any
) -> Any:
    """The mean as `(#sites, #outputs)`. It must be shared if there are repeated or new sites."""
    means = by_site_and_output(
        "mean", as_finite("mean", mean, allow_complex=is_complex), shape, outputs
    )
    if len(means) > 1 and any(other is not None for other in others):
        raise ValueError(
            "mean has a value per site, which repeated sites and X_new cannot share; give one "
            "number, and add the rest to the result."
        )
    return means


def _plus(field: Array, mean: Any, kernel: Kernel) -> Array:
    by_site = field.reshape(*field.shape[:-1], -1, kernel.outputs or 1)
    return (by_site + jnp.asarray(mean, field.dtype)).reshape(field.shape)


def _exactly(sites: _Sites, grid: Any, padding: Any) -> list[Array]:
    """By a Cholesky factor, or given a `grid` by circulant embedding."""
    kernel, points, new = sites.kernel, sites.points, sites.new
    if grid is None or new is not None:
        advice = "use method='vecchia' or 'hilbert', or 'fft' on a Grid that holds every site"
        size = (len(points) + (0 if new is None else len(new))) * (kernel.outputs or 1)
        require_memory("A latent field", (size, size), sites.dtype, _COPIES, advice)
        factor = cholesky(kernel(points))
    if grid is not None:
        field = _by_fft(kernel, grid, padding, sites.white)
        field = field.reshape(*field.shape[: -grid.ndim - len(kernel.output_shape)], -1)
    elif sites.centre is None:
        field = matmul(sites.white(), factor.T)
    else:
        # A singular matrix spoils the density, and through this term the field, which is checked.
        field = sites.centred(Dense()) + (0 if is_traced(factor) else 0 * factor[-1, -1])
    if new is None:
        return [field]
    return [
        field,
        _conditional_field(factor, kernel(points, new), kernel(new), field, sites.fresh()),
    ]


def _by_hilbert(sites: _Sites, basis: Any, boundary: Any) -> list[Array]:
    sines = HilbertBasis.of(sites.kernel, sites.points, basis, boundary)
    sets = [sites.points] if sites.new is None else [sites.points, sites.new]
    fields, error = sines.fields(sites.white((sines.size,)), sets)
    numpyro.deterministic(f"{sites.name}_error", error)
    return fields


def _by_vecchia(sites: _Sites, neighbors: int) -> list[Array]:
    if is_traced((sites.points, sites.new)):
        raise TypeError(
            "method='vecchia' finds neighbours on the host, so X and X_new must be concrete; close "
            "over them, and leave jit_model_args off."
        )
    near = Sites.of(sites.points, centre=sites.kernel.stationary)
    vecchia = VecchiaField.of(sites.kernel, np.asarray(near.points), neighbors)
    if sites.centre is None:
        field = vecchia.colour(sites.white())
    else:
        nugget = vecchia.covariance.noise[0, 0]
        field = sites._replace(points=near.points).centred(vecchia.solver, nugget)
    if sites.new is None:
        return [field]
    return [field, vecchia.extended(field, np.asarray(near.relative(sites.new)), sites.fresh())]


def _white(name: str, shape: tuple[int, ...], is_complex: bool, dtype: np.dtype) -> Array:
    # NumPyro cannot sample a complex site, so the two parts are an axis of a real one.
    normal = numpyro.distributions.Normal().expand(shape + (2,) * is_complex).to_event()
    white = jnp.asarray(numpyro.sample(f"{name}_white", normal), dtype)
    return jax.lax.complex(white[..., 0], white[..., 1]) / math.sqrt(2) if is_complex else white


def _by_fft(kernel: Kernel, grid: Any, padding: Any, noise: Callable[..., Array]) -> Array:
    if not isinstance(grid, Grid):
        raise ValueError("method='fft' needs X as a Grid; use 'cholesky' or 'hilbert' elsewhere.")
    # A sample site's shape cannot depend on the parameters, so the embedding has a fixed size.
    extra = max(grid.shape) // 2 if padding is None else as_count("padding", padding, 0)
    shape = padded_shape(grid, extra)
    check_size(shape)
    return _colour(kernel, grid, noise(shape + kernel.output_shape))


@jit
def _conditional_field(
    factor: Array, cross: Array, prior: Array, field: Array, fresh: Array
) -> Array:
    """The field at new sites given `field`, whose covariance has this Cholesky factor."""
    loadings = whiten(factor, cross).conj().T
    white = whiten(factor, field.reshape(-1, len(factor)).T)
    explained = matmul(loadings, loadings.conj().T)
    root = square_root(prior - (explained + explained.conj().T) / 2, jnp.abs(prior).max())
    return matmul(loadings, white).T.reshape(*field.shape[:-1], -1) + matmul(fresh, root.T)


def _recorded(
    name: str, flat: Array, shape: tuple[int, ...], kernel: Kernel, failure: str
) -> Inexact[Array, "..."]:
    if not is_traced(flat) and not np.isfinite(flat).all():
        raise ValueError(f"Cannot build the latent field {name!r} of {kernel!r}: {failure}.")
    return jnp.asarray(numpyro.deterministic(name, flat.reshape(flat.shape[:-1] + shape)))
