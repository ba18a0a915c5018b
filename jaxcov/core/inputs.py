"""From whatever users hold to checked floating-point arrays.

Concrete input stays in NumPy, and in float64 unless it came as float32, so that it can be checked
and centred before JAX casts it.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcov.core.grid import Arrangement
from jaxcov.core.messages import brief

AnyArray = np.ndarray | Array
Function = TypeVar("Function", bound=Callable[..., Any])


def is_traced(tree: Any) -> bool:
    """Whether any value in `tree` is unknown until run time."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_numbers(name: str, value: Any, *, allow_complex: bool = False) -> AnyArray:
    """A floating-point copy of `value`, with NaN for masked and missing entries."""
    array = _as_array(name, value)
    if array.dtype.kind == "c":
        if not allow_complex:
            raise TypeError(f"{name} must be real, got dtype {array.dtype}.")
        return array
    if array.dtype in (np.float32, np.float64):
        return array
    return array.astype(np.float32 if jnp.issubdtype(array.dtype, jnp.floating) else float)


def as_finite(name: str, value: Any, *, allow_complex: bool = False) -> AnyArray:
    """Like `as_numbers`, refusing concrete NaN and infinities."""
    array = as_numbers(name, value, allow_complex=allow_complex)
    if isinstance(array, np.ndarray):
        refuse_entries(name, array, ~np.isfinite(array), "be finite", "remove or replace it")
    return _gathered(array)


def as_observations(name: str, value: Any, *, allow_complex: bool = False) -> AnyArray:
    """Like `as_numbers`, refusing concrete infinities. NaN stands for "not observed"."""
    array = as_numbers(name, value, allow_complex=allow_complex)
    if isinstance(array, np.ndarray):
        refuse_entries(name, array, np.isinf(array), "be finite", "use NaN for a missing value")
    return _gathered(array)


def as_points(name: str, value: Any) -> AnyArray:
    """Points of shape `(N, d)`, from `(N,)`, `(N, d)`, one number or a grid."""
    if isinstance(value, Arrangement):
        return value.points
    points = as_finite(name, value)
    if points.ndim > 2:
        raise ValueError(f"{name} must have shape (N,) or (N, d), got {points.shape}; reshape it.")
    if points.size == 0:
        raise ValueError(f"{name} is empty, with shape {points.shape}; give at least one point.")
    return points if points.ndim == 2 else points.reshape(-1, 1)


def fill_rows(name: str, value: Any, count: int | None = None) -> tuple[Any, AnyArray | None]:
    """`value` with a complete row in place of each that has a NaN, and a mask of those rows.

    There are `count` rows, by default on the first axis. The mask is None if no NaN can be there.
    """
    if value is None or isinstance(value, str | Arrangement):
        return value, None
    array = _gathered(as_numbers(name, value))
    xp = np if isinstance(array, np.ndarray) else jnp
    if array.ndim == 0 or array.size == 0 or array.size % (count or len(array)):
        return value, None  # The caller refuses such a shape, or has a single site.
    rows = array.reshape(count or len(array), -1)
    padding = xp.isnan(rows).any(axis=1, keepdims=True)
    if xp is np and (padding.all() or not padding.any()):
        return value, None
    first = rows[padding.argmin()][None]
    filled = xp.where(padding, xp.where(xp.isnan(first), 0, first), rows)
    return filled.reshape(array.shape), padding


def as_count(name: str, value: Any, minimum: int = 1) -> int:
    """A Python integer of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer of at least {minimum}, got {brief(value)}.")
    if value < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value}.")
    return int(value)


def as_sample_shape(value: Any) -> tuple[int, ...]:
    """The leading axes of random draws, from one whole number or a sequence of them."""
    rule = f"sample_shape must be concrete whole numbers of at least 0, got {brief(value)}."
    sizes = np.atleast_1d(np.asarray(None if is_traced(value) else value))
    if sizes.ndim > 1 or sizes.dtype.kind not in "iuf":
        raise TypeError(rule)
    if not all(n >= 0 and float(n).is_integer() for n in sizes):
        raise ValueError(rule)
    return tuple(int(n) for n in sizes)


def rank(value: Any) -> int:
    """The number of axes of valid input, which may be a grid or a list of traced values."""
    if isinstance(value, list | tuple):
        return 1 + rank(value[0])
    return 2 if isinstance(value, Arrangement) else np.ndim(value)


def working_dtype(*arrays: AnyArray) -> np.dtype:
    """The real dtype in which JAX computes with `arrays`."""
    promoted = np.result_type(*(array.dtype for array in arrays))
    return jax.dtypes.canonicalize_dtype(np.finfo(promoted).dtype)


def far_centre(points: AnyArray, extents: float = 1) -> np.ndarray:
    """The midpoint of concrete points on axes where it is over `extents` from zero; else zero."""
    if not isinstance(points, np.ndarray):
        return np.zeros(points.shape[1])
    low, high = points.min(axis=0).astype(float), points.max(axis=0).astype(float)
    middle = (low + high) / 2
    return np.where(np.abs(middle) > extents * (high - low), middle, 0.0)


def refuse_entries(name: str, array: AnyArray, bad: AnyArray, rule: str, fix: str) -> None:
    """Raise a `ValueError` that shows the first entry of `array` marked `bad`, if any is."""
    if bad.any():
        index = np.argwhere(bad)[0].tolist()
        entry = f"{name}{index}" if index else name
        raise ValueError(f"{name} must {rule}, but {entry} is {array[tuple(index)]}; {fix}.")


def device_of(*values: Any) -> Any:
    """The device of the first concrete array that was put on one other than the default."""
    for value in values:
        if isinstance(value, jax.Array) and not is_traced(value) and value.committed:
            device, *others = value.devices()
            if not others and device != jax.local_devices()[0]:
                return device
    return None


def on_inputs_device(function: Function) -> Function:
    """`function`, made to compute on the `device_of` its arguments and to leave its result there.

    Checks move concrete input to the host, from where it would go to the default device.
    """

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        if (device := device_of(*arguments, *options.values())) is None:
            return function(*arguments, **options)
        with jax.default_device(device):
            result = function(*arguments, **options)
        return jax.tree.map(lambda x: jax.device_put(x, device) if _is_concrete(x) else x, result)

    return call  # type: ignore[return-value]


def _is_concrete(value: Any) -> bool:
    return isinstance(value, jax.Array) and not is_traced(value)


def _gathered(array: AnyArray) -> AnyArray:
    """A traced array in full on every device, since each site or value meets all the others."""
    if isinstance(array, np.ndarray) or not any((sharding := jax.typeof(array).sharding).spec):
        return array
    return jax.sharding.reshard(array, sharding.update(spec=jax.sharding.PartitionSpec()))


def _as_array(name: str, value: Any) -> AnyArray:
    if isinstance(value, jax.core.Tracer):
        return value  # type: ignore[return-value]
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "biufc":
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    try:
        array = np.array(value)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind in "biufc" or jnp.issubdtype(array.dtype, jnp.floating):
        return array
    if array.dtype.kind in "mM" or any(hasattr(item, "isoformat") for item in array.flat):
        raise TypeError(
            f"{name} holds dates or times. Convert them to numbers in a unit of your choice, "
            "for example (t - t[0]) / np.timedelta64(1, 'D') for days."
        )
    if array.dtype.kind == "O" and value is not None:
        if hasattr(value, "isna"):  # The nullable dtypes of pandas.
            array[np.asarray(value.isna())] = np.nan
        if not any(isinstance(item, str | bytes) for item in array.flat):
            try:
                return array.astype(float)
            except (TypeError, ValueError):
                pass
    raise TypeError(f"{name} must hold numbers, got {type(value).__name__} {value!r:.60}.")
