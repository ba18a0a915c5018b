"""The adapter for GPJax."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import paramax
from gpjax.kernels import AbstractKernel
from gpjax.kernels.computations import AbstractKernelComputation
from jaxtyping import Array

from jaxcov.core.inputs import is_traced
from jaxcov.core.messages import warn
from jaxcov.core.parameters import named_parameters, with_parameters
from jaxcov.core.transforms import free_floors, limits_of
from jaxcov.inference.unconstrained import constrain, unconstrain
from jaxcov.interop.pairs import one_pair
from jaxcov.kernels.base import Kernel


class _WholeMatrices(AbstractKernelComputation):
    """Hands whole matrices to jaxcov, where GPJax's default would ask for each pair."""

    def _gram(self, kernel: Any, x: Any) -> Array:
        return kernel.kernel(kernel.slice_input(x))

    def _cross_covariance(self, kernel: Any, x: Any, y: Any) -> Array:
        return kernel.kernel(kernel.slice_input(x), kernel.slice_input(y))

    def _diagonal(self, kernel: Any, inputs: Any) -> lx.AbstractLinearOperator:
        diagonal = lx.DiagonalLinearOperator(kernel.kernel.diag(kernel.slice_input(inputs)))
        return lx.TaggedLinearOperator(diagonal, lx.positive_semidefinite_tag)


# One instance, since a static field that differs would make jit compile again.
_ENGINE = _WholeMatrices()


class GPJaxKernel(AbstractKernel):
    """A jaxcov kernel in GPJax; see `to_gpjax`."""

    # GPJax trains every array without constraints. So this copy of the kernel holds its free
    # parameters mapped to the real line, and every other array as `NonTrainable`.
    unconstrained: Any = None
    free: tuple[str, ...] = eqx.field(static=True, default=())

    def __init__(self, kernel: Kernel, fixed: Iterable[str] | str, active_dims: Any) -> None:
        raw = dict(unconstrain(kernel, fixed))
        if stuck := _on_limits(kernel, raw):
            warn(
                f"{', '.join(stuck)} starts on a limit of its range, so GPJax will leave it there; "
                "start inside the range to train it, or name it in fixed.",
            )
            raw = dict(unconstrain(kernel, set(named_parameters(kernel)) - set(raw) | set(stuck)))

        def frozen_unless_free(old: Any, new: Any) -> Any:
            # A traced value belongs to the caller's model, whose gradient must pass.
            return (
                new if new is not old or is_traced(old) else paramax.NonTrainable(jnp.asarray(old))
            )

        self.unconstrained = jax.tree.map(frozen_unless_free, kernel, with_parameters(kernel, raw))
        self.free = tuple(raw)
        super().__init__(active_dims=active_dims, compute_engine=_ENGINE)

    @property
    def kernel(self) -> Kernel:
        """The jaxcov kernel at the current values."""
        tree = paramax.unwrap(self.unconstrained)
        parameters = named_parameters(tree)
        return constrain(tree, {name: parameters[name].value for name in self.free})

    def __call__(self, x: Any, y: Any) -> Array:
        """The covariance of one pair, which GPJax's sums and products ask for."""
        return one_pair(self.kernel, self.slice_input(x), self.slice_input(y))

    def __repr__(self) -> str:
        return f"GPJaxKernel({self.kernel!r})"


def _on_limits(kernel: Kernel, free: dict[str, Any]) -> list[str]:
    """The free parameters on a closed limit, which `unconstrain` cannot represent exactly."""
    parameters = named_parameters(kernel)
    limits, floors = limits_of(parameters, free), free_floors(parameters, free)

    def is_on_limit(name: str) -> bool:
        value = parameters[name].value
        ends = [*limits[name], parameters[floors[name]].value if name in floors else None]
        return any(not is_traced((value, end)) and np.any(np.asarray(value) == end) for end in ends)

    return list(filter(is_on_limit, free))
