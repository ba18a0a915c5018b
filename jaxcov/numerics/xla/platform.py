"""The kind of device that a program is being traced for.

A CPU wants many small steps that stay in cache, and an accelerator a few large ones. Tracing both
programs for `lax.platform_dependent` would lengthen every first call, so code asks `on_cpu()` and
traces one. Both must give the same results on any device.
"""

import math
import os
from collections.abc import Callable
from typing import Any

import jax

from jaxcov.core.messages import brief

_VARIABLE, _PLATFORMS = "JAXCOV_PLATFORM", ("cpu", "cuda", "rocm", "tpu")
# An accelerator's loop should take at most this many steps. A gradient has two such loops.
_MOST_STEPS = 64
# Its blocks are between these multiples of a CPU's: enough to fill it, and few enough to fit.
_LEAST_GROWTH, _MOST_GROWTH = 16, 128

# JAX makes this value a part of the key of every cached trace.
_target = jax.make_user_context(None)


def targeting(platform: str) -> Any:
    """A context in which programs are traced for `"cpu"`, `"cuda"`, `"rocm"` or `"tpu"`."""
    return _target(platform)


def on_cpu() -> bool:
    """Whether to trace for a CPU: by `targeting`, `JAXCOV_PLATFORM` or JAX's default device."""
    named = _target.value or os.environ.get(_VARIABLE)
    if named and named not in _PLATFORMS:
        raise ValueError(
            f"{_VARIABLE} must be one of {_PLATFORMS}, got {brief(named)}; or unset it."
        )
    device = named or jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    return getattr(device, "platform", device) == "cpu"


def by_platform(argument: Any, cpu: Callable[[Any], Any], default: Callable[[Any], Any]) -> Any:
    """`lax.platform_dependent`, which traces only one branch while `targeting` a CPU."""
    if _target.value == "cpu":
        return cpu(argument)
    return jax.lax.platform_dependent(argument, cpu=cpu, default=default)


def block_size(count: int, cpu_size: int) -> int:
    """How many of `count` rows to take in one step, if a CPU takes `cpu_size`."""
    if on_cpu():
        return cpu_size
    wanted = math.ceil(count / _MOST_STEPS)
    return min(max(wanted, _LEAST_GROWTH * cpu_size), _MOST_GROWTH * cpu_size)
