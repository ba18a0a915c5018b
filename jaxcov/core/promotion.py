"""Working whatever a user has chosen for JAX's rank and dtype promotion.

Our formulas broadcast and mix real with complex numbers as NumPy does. So they are traced under the
standard rules, by the `jit` and `custom_jvp` here, which the package uses in place of JAX's.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

Function = TypeVar("Function", bound=Callable[..., Any])


def standard_promotion(function: Function) -> Function:
    """`function`, run under NumPy's rules of promotion: for code that users reach outside `jit`."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **options)

    return call  # type: ignore[return-value]


def jit(function: Any = None, **options: Any) -> Any:
    """`jax.jit` of `standard_promotion(function)`."""
    if function is None:
        return functools.partial(jit, **options)
    return jax.jit(standard_promotion(function), **options)


class custom_jvp(jax.custom_jvp):
    """`jax.custom_jvp`, whose function and rule JAX may trace after the caller has returned."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        super().__init__(standard_promotion(function), **options)

    def defjvp(self, jvp: Callable[..., Any], symbolic_zeros: bool = False) -> Callable[..., Any]:
        return super().defjvp(standard_promotion(jvp), symbolic_zeros)
