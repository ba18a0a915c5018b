"""Refusing dense matrices that cannot fit, before anything is allocated."""

import contextlib
import functools
import math
import numbers
import os
import pathlib
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxcov.core.messages import brief

_VARIABLE = "JAXCOV_MEMORY_LIMIT"
# What JAX reserves of an accelerator's memory by default. A CPU gets the same share.
_SHARE = 0.75
# Assumed where the system does not report its memory, as on Windows.
_TYPICAL_MEMORY = 16e9
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def as_bytes(name: str, value: Any) -> float:
    """A positive number of bytes, which may be infinite."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) > 0:
        raise ValueError(
            f"{name} must be a positive number of bytes such as 8e9, got {brief(value)}."
        )
    return float(value)


def memory_limit() -> float:
    """The bytes in `JAXCOV_MEMORY_LIMIT`, or else three quarters of the device's memory."""
    setting: Any = os.environ.get(_VARIABLE)
    if not setting:
        return _device_limit()
    with contextlib.suppress(ValueError):
        setting = float(setting)
    return as_bytes(_VARIABLE, setting)


def require_memory(
    task: str,
    shape: tuple[int, int],
    dtype: DTypeLike,
    copies: float,
    advice: str,
    limit: float | None = None,
) -> None:
    """Refuse a `task` that holds `copies` matrices of this shape, if they exceed the limit."""
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(dtype))
    needed = copies * math.prod(shape) * dtype.itemsize
    require_bytes(task, needed, advice, limit, f" for {dtype} matrices of shape {shape}")


def require_bytes(
    task: str, needed: float, advice: str, limit: float | None = None, detail: str = ""
) -> None:
    """Refuse a `task` that needs more than `limit`, or by default than `memory_limit()`."""
    setting = f"the environment variable {_VARIABLE}" if limit is None else "memory_limit"
    limit = memory_limit() if limit is None else limit
    if needed > limit:
        raise ValueError(
            f"{task} needs about {_gigabytes(needed)} of memory{detail}, over the limit of "
            f"{_gigabytes(limit)}; {advice}. To try anyway, set {setting} to more bytes."
        )


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:{',.0f' if size >= 1e11 else '.3g'}} GB"


@functools.cache
def _device_limit() -> float:
    if reserved := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return float(reserved)
    sizes = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # No container, or no limit on it.
            sizes.append(int(pathlib.Path(path).read_text()))
    return _SHARE * min(sizes, default=_TYPICAL_MEMORY)
