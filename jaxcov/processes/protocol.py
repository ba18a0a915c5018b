"""The parts of NumPyro's protocol that a process cannot inherit: its support, masks and plates."""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.distributions import (
    Distribution,
    ExpandedDistribution,
    MaskedDistribution,
    biject_to,
    constraints,
)
from numpyro.distributions.batch_util import promote_batch_shape

from jaxcov.core.promotion import standard_promotion


class FiniteOrMissing(constraints.Constraint):
    """Real or complex numbers, or NaN for a value that was not observed."""

    def __init__(self, complex_valued: bool) -> None:
        self.complex_valued = complex_valued

    def __call__(self, x: Any) -> Any:
        return ~(np if isinstance(x, np.ndarray) else jnp).isinf(x)

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.zeros_like(prototype)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (), ((), {"complex_valued": self.complex_valued})

    def eq(self, other: object, static: bool = False) -> bool:
        return self.numbers is (other.numbers if isinstance(other, FiniteOrMissing) else other)

    def __eq__(self, other: object) -> bool:
        return self.eq(other)

    def __repr__(self) -> str:
        return f"FiniteOrMissing({self.numbers})"

    @property
    def numbers(self) -> constraints.Constraint:
        """NumPyro's constraint for the values that are not missing."""
        return constraints.complex if self.complex_valued else constraints.real


biject_to.register(FiniteOrMissing, lambda constraint: biject_to(constraint.numbers))


class SiteShapedMask(MaskedDistribution):
    """A mask with an entry for each site, which is valid only if it also fits the replicates."""

    @standard_promotion
    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        shape, lead = np.shape(value), np.ndim(value) - self.event_dim
        if shape[:lead][-len(self.batch_shape) :] != self.batch_shape:
            raise ValueError(
                f"A mask of shape {self.batch_shape} has an entry for each site, but NumPyro masks "
                f"whole realisations, and y has shape {shape}. Mark the sites that were not seen "
                "with NaN instead: gp.log_prob(jnp.where(seen, y, jnp.nan))."
            )
        return super().log_prob(value)


class Repeated(ExpandedDistribution):
    """A process in a plate. It records how many axes its stack had before `scan` added any."""

    pytree_aux_fields = ("stack_ndim",)

    def __init__(self, process: Distribution, batch_shape: tuple[int, ...]) -> None:
        super().__init__(process, batch_shape)
        self.stack_ndim = len(self.base_dist.batch_shape)

    def expand(self, batch_shape: Any) -> Distribution:
        return self if tuple(batch_shape) == self.batch_shape else Repeated(self, batch_shape)


@promote_batch_shape.register
def _stacked_by_scan(repeated: Repeated) -> Repeated:
    # NumPyro's own rule expects a `batch_shape` that has not noticed the new axes.
    stack = repeated.base_dist.batch_shape
    new = stack[: len(stack) - repeated.stack_ndim]
    plates = range(len(new), len(new) + len(repeated.batch_shape) - repeated.stack_ndim)
    result = copy.copy(repeated)
    result.base_dist = jax.tree.map(lambda x: jnp.expand_dims(x, plates), repeated.base_dist)
    result._batch_shape = new + repeated.batch_shape
    result.stack_ndim = len(result.batch_shape)
    return result
