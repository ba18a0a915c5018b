"""Quicker compilation for the programs that a first call has to wait for."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxcov.core.inputs import is_traced


def quick_jit(function: Callable[..., Any], static_argnums: Any = ()) -> Callable[..., Any]:
    """`jax.jit`, with XLA's older CPU code generator, which compiles faster.

    Delete it when the default is as quick, or JAX 0.10 is no longer supported. A dense Matérn
    likelihood with its gradient, at 150 points, compiles in 1.6 s with it and 2.7 s without.
    """
    nested = jax.jit(function, static_argnums=static_argnums)

    @functools.cache
    def outermost() -> Callable[..., Any]:
        # XLA refuses an option that it does not know, so only tested versions get this one.
        if jax.default_backend() != "cpu" or jax.__version_info__[:2] != (0, 10):
            return nested
        options = {"xla_cpu_use_fusion_emitters": False}
        return jax.jit(function, static_argnums=static_argnums, compiler_options=options)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        # Only an outermost jit may have options. Inside another, even a constant is traced.
        inside = is_traced((arguments, jax.device_put(0.0)))
        return (nested if inside else outermost())(*arguments)

    return call
