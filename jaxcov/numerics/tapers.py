"""Data tapers, and their autocorrelations, which weight each lag in an expected periodogram."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxcov.core.inputs import AnyArray, as_finite

WindowName = str | tuple[Any, ...] | None


def as_taper(taper: Any) -> tuple[WindowName, AnyArray | None]:
    """A SciPy window's name with its parameters, or else an array of weights."""
    if taper is None or isinstance(taper, str):
        return taper, None
    if isinstance(taper, tuple | list) and taper and isinstance(taper[0], str):
        return tuple(
            tuple(item) if np.ndim(item) else np.asarray(item).item() for item in taper
        ), None
    weights = as_finite("taper", taper)
    if weights.ndim == 0 or (isinstance(weights, np.ndarray) and not weights.any()):
        raise ValueError(
            f"taper must be None, a window such as 'hann' or ('dpss', 4), or an array that is not "
            f"all zero; got {taper!r:.60}."
        )
    return None, weights


def check_taper(name: WindowName, weights: AnyArray | None, shape: tuple[int, ...]) -> None:
    """Refuse a taper that does not suit values of this shape."""
    if weights is not None and weights.shape != shape:
        raise ValueError(
            f"taper has shape {weights.shape}, but the values to be tapered, after any "
            f"differencing, have shape {shape}; give one weight for each."
        )
    for count in shape if name is not None else ():
        _window(name, count)


def taper_weights(
    name: WindowName, weights: AnyArray | None, shape: tuple[int, ...], dtype: DTypeLike
) -> Float[Array, "*shape"]:
    """The taper, with unit sum of squares. A named window is applied along each axis."""
    if weights is not None:
        scaled = jnp.asarray(weights / jnp.abs(weights).max(), dtype)
        return scaled / jnp.sqrt(jnp.sum(scaled * scaled))
    if name is None:
        return jnp.full(shape, np.prod(shape, dtype=float) ** -0.5, dtype)
    return outer([jnp.asarray(_window(name, count), dtype) for count in shape])


def window_overlap(name: WindowName, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """The autocorrelation of a named taper, at lags from `1 - n` to `n - 1` on each axis."""
    if name is None:
        return outer([(n - jnp.abs(jnp.arange(1 - n, n, dtype=dtype))) / n for n in shape])
    return outer([jnp.asarray(_overlap(name, count), dtype) for count in shape])


def outer(factors: list[Array]) -> Array:
    """The array with an axis for each vector, holding their products."""
    return functools.reduce(lambda product, factor: product[..., None] * factor, factors)


@functools.lru_cache(maxsize=8)
def _window(name: WindowName, count: int) -> np.ndarray:
    import scipy.signal  # Importing it takes most of a second.

    try:
        window = scipy.signal.get_window(name, count, fftbins=False) if count > 1 else np.ones(1)
    except (ValueError, TypeError, IndexError) as error:
        raise ValueError(
            f"taper {name!r} is not a window of scipy.signal.get_window for {count} points "
            f"({error}); examples are 'hann', ('tukey', 0.2) and ('dpss', 4)."
        ) from None
    energy = np.sum(window * window)
    if window.shape != (count,) or not 0 < energy < np.inf:
        raise ValueError(f"taper {name!r} gives no usable weights for {count} points; use another.")
    return window / np.sqrt(energy)


@functools.lru_cache(maxsize=8)
def _overlap(name: WindowName, count: int) -> np.ndarray:
    import scipy.signal

    window = _window(name, count)
    return scipy.signal.correlate(window, window)
