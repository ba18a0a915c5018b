"""Non-centred latent fields, for NumPyro models whose likelihood is not Gaussian."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Inexact

from jaxcov.core.grid import Grid
from jaxcov.core.inputs import as_count, as_points, is_traced, working_dtype
from jaxcov.core.memory import require_memory
from jaxcov.core.sites import layout
from jaxcov.inference.latent.hilbert import HilbertBasis
from jaxcov.kernels.base import Kernel, check_kernel
from jaxcov.numerics.linalg import cholesky, matmul, square_root, whiten
from jaxcov.processes.process import refuse_stack
from jaxcov.simulate.embedding import colour, padded_shape
from jaxcov.simulate.request import check_size

# Up to this many sites a factorisation takes milliseconds, and it suits every lengthscale.
_MOST_SITES_WITHOUT_FFT = 400
# The gradient of a Cholesky factorisation holds this many matrices in memory at once.
_COPIES = 6
_SINGULAR = (
    "its covariance matrix is singular. Add a nugget such as White(variance=1e-6), remove "
    "repeated sites, or use method='hilbert'"
)
_FAILURES = {
    "cholesky": _SINGULAR,
    "fft": "its circulant embedding is not positive. Raise padding, or use method='cholesky'",
    "hilbert": "its spectral density is not finite; use method='cholesky'",
}

_colour = jax.jit(colour, static_argnums=1)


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
) -> Any:
    """Inside a NumPyro model: a Gaussian field of zero mean, as a linear map of white noise.

    The noise is the sample site `name + "_white"`, and the field is the deterministic site
    `name`. It has the shape of data at `X`, after the axes of any plates. Where the method fails,
    concrete parameters raise an error; traced ones give NaN, which NUTS reports as a divergence.

    Args:
        name: The name of the field's site.
        kernel: The covariance function.
        X: The sites.
        method: `"cholesky"` is exact and takes O(N^3). `"fft"` is exact for a stationary kernel
            on a `Grid`, in O(N log N). `"hilbert"` approximates a stationary kernel by sines with
            the variances of its spectrum; the site `name + "_error"` holds the relative error of
            the variance, and for concrete parameters more than 5% raises a warning. The default
            is `"fft"` where it applies to more than 400 sites, else `"cholesky"`.
        X_new: More sites. The result is then a pair, whose second field is the site
            `name + "_new"`. Pass them to `Predictive` only, if no data depend on them.
        complex_valued: Whether the field is proper complex. A complex kernel implies it.
        padding: For `"fft"`, the points added to each axis; by default half of the longest. Long
            lengthscales need more.
        basis: For `"hilbert"`, the number of sines, or one number per axis.
        boundary: For `"hilbert"`, the size of their box over that of the sites: 1.5 by default.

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
    method = _choose_method(method, kernel, X, padding=padding, basis=basis, boundary=boundary)
    is_complex, per_site = bool(complex_valued) or kernel.complex_valued, kernel.output_shape
    noise = functools.partial(_white, is_complex=is_complex, dtype=working_dtype(points))
    shape, rows = layout(X, points) + per_site, len(points) * (kernel.outputs or 1)
    if method == "hilbert":
        sines = HilbertBasis.of(kernel, points, basis, boundary)
        white = noise(name, (sines.size,))
        fields, error = sines.fields(white, [points] if new is None else [points, new])
        numpyro.deterministic(f"{name}_error", error)
    else:
        if method == "cholesky" or new is not None:
            advice = "use method='hilbert', or 'fft' on a Grid that holds every site"
            size = rows + (0 if new is None else len(new) * (kernel.outputs or 1))
            require_memory("A latent field", (size, size), working_dtype(points), _COPIES, advice)
            factor = cholesky(kernel(points))
        if method == "cholesky":
            white = noise(name, (rows,))
            fields = [matmul(white, factor.T)]
        else:
            field = _by_fft(kernel, X, padding, functools.partial(noise, name))
            fields = [field.reshape(*field.shape[: field.ndim - len(shape)], rows)]
        if new is not None:
            fresh = noise(f"{name}_new", (len(new) * (kernel.outputs or 1),))
            fields.append(
                _conditional_field(factor, kernel(points, new), kernel(new), fields[0], fresh)
            )
    field = _recorded(name, fields[0], shape, kernel, _FAILURES[method])
    if new is None:
        return field
    return field, _recorded(
        f"{name}_new", fields[1], layout(X_new, new) + per_site, kernel, _SINGULAR
    )


def _choose_method(method: str | None, kernel: Kernel, X: Any, **options: Any) -> str:
    owners = {"padding": "fft", "basis": "hilbert", "boundary": "hilbert"}
    given = [option for option, value in options.items() if value is not None]
    if method is None:
        suits = isinstance(X, Grid) and kernel.stationary and X.ndim <= 3
        default = "fft" if suits and X.size > _MOST_SITES_WITHOUT_FFT else "cholesky"
        method = "fft" if "padding" in given else default
    if method not in _FAILURES:
        raise ValueError(f"method must be 'cholesky', 'fft' or 'hilbert', got {method!r}.")
    for option in given:
        if owners[option] != method:
            raise ValueError(f"{option} is for method={owners[option]!r}, not {method!r}.")
    return method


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


@jax.jit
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
