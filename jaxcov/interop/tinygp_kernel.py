"""The adapter for tinygp."""

from typing import Any

import tinygp
from jaxtyping import Array

from jaxcov.interop.pairs import one_pair
from jaxcov.kernels.base import Kernel


class TinygpKernel(tinygp.kernels.Kernel):
    """A jaxcov kernel in tinygp; see `to_tinygp`."""

    kernel: Kernel

    def evaluate(self, X1: Any, X2: Any) -> Array:
        """The covariance of one pair, which tinygp's sums, products and transforms ask for."""
        return one_pair(self.kernel, X1, X2)

    def __call__(self, X1: Any, X2: Any = None) -> Array:
        """The covariance matrix, or without `X2` its diagonal."""
        if X2 is None:
            return self.kernel.diag(X1)
        return self.kernel(X1) if X1 is X2 else self.kernel(X1, X2)
