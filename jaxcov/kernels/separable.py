"""A kernel as a product of kernels on separate groups of coordinates."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact

from jaxcov.core.parameters import is_valid, with_dtype, with_parameters
from jaxcov.core.sites import Axes
from jaxcov.kernels.base import Kernel, Multiple, Product, Scaled, Sum
from jaxcov.kernels.families.classical import SquaredExponential
from jaxcov.kernels.geometry import OnAxes
from jaxcov.kernels.multivariate.coregionalized import Coregionalized
from jaxcov.kernels.structure import as_family, is_constant


class _Part(NamedTuple):
    """A factor, and the columns of the points that it is given."""

    kernel: Kernel
    columns: tuple[int, ...]


class Separable(NamedTuple):
    """A matrix between outputs, times a scalar kernel on each of some `axes` of a product."""

    kernel: Kernel
    axes: Axes
    parts: list[list[_Part]]
    multiples: list[Multiple]

    def matrices(
        self, left: list[Float[Array, "n d"]], right: list[Float[Array, "k d"]] | None = None
    ) -> list[Inexact[Array, "n k"]]:
        """The covariance along each axis, from points of which it reads only its own coordinates.

        The matrix between outputs comes last. Their Kronecker product is the kernel's matrix.
        """
        found, dtype = [], left[0].dtype
        for axis, parts in enumerate(self.parts):
            sets = [left[axis]] if right is None else [left[axis], right[axis]]
            grams = [k(*(x[:, np.array(columns)] for x in sets)) for k, columns in parts]
            grams = grams or [jnp.ones((len(sets[0]), len(sets[-1])), dtype)]
            found.append(math.prod(grams[1:], start=grams[0]))
        return [*found, self._between_outputs(dtype)]

    def _between_outputs(self, dtype: DTypeLike) -> Float[Array, "m m"]:
        one, shape = jnp.ones((), dtype), (self.kernel.outputs or 1,) * 2
        start = jnp.full(shape, jnp.where(is_valid(self.kernel), one, math.nan))
        return math.prod((with_dtype(k, dtype)._times(one) for k in self.multiples), start=start)


def separated(kernel: Kernel, axes: Axes) -> Separable | None:
    """The kernel on a product with these axes, of which any that one factor spans are merged.

    It is None if the outputs are related otherwise than by `Coregionalized`.
    """
    owner = [axis for axis, (_, dim) in enumerate(axes) for _ in range(dim)]
    found = list(_multiplied_out(kernel, tuple(range(len(owner)))))
    parts = [part for part in found if isinstance(part, _Part)]
    if any(part.kernel.outputs is not None for part in parts):
        return None
    spans = [sorted({owner[column] for column in _read(*part)} or {0}) for part in parts]
    cuts = [a for a in range(len(axes) + 1) if not any(s[0] < a <= s[-1] for s in spans)]
    merged, grouped = [], []
    for start, stop in itertools.pairwise(cuts):
        counts, dims = zip(*axes[start:stop], strict=True)
        merged.append((math.prod(counts), sum(dims)))
        grouped.append([p for p, span in zip(parts, spans, strict=True) if start <= span[0] < stop])
    return Separable(kernel, tuple(merged), grouped, [k for k in found if isinstance(k, Multiple)])


def _multiplied_out(kernel: Kernel, columns: tuple[int, ...]) -> Iterator[_Part | Multiple]:
    if product := as_family(kernel, Product):
        for factor in product.factors:
            yield from _multiplied_out(factor, columns)
    elif multiple := as_family(kernel, Scaled) or as_family(kernel, Coregionalized):
        yield multiple
        yield from _multiplied_out(multiple.kernel, columns)
    elif chosen := as_family(kernel, OnAxes):
        yield from _multiplied_out(chosen.kernel, tuple(columns[axis] for axis in chosen.axes))
    elif gaussian := as_family(kernel, SquaredExponential):
        # Alone among radial kernels, it is a product over its coordinates.
        scale = gaussian.lengthscale
        for axis, column in enumerate(columns):
            own: dict[str, Any] = {"lengthscale": scale[axis] if np.ndim(scale) else scale}
            own |= {"variance": np.ones(())} if axis else {}
            yield _Part(with_parameters(gaussian, own), (column,))
    else:
        yield _Part(kernel, columns)


def _read(kernel: Kernel, columns: tuple[int, ...]) -> set[int]:
    """Those of its columns on which a kernel depends."""
    if chosen := as_family(kernel, OnAxes):
        return _read(chosen.kernel, tuple(columns[axis] for axis in chosen.axes))
    if any(as_family(kernel, family) for family in (Sum, Product, Scaled)):
        return set().union(*(_read(child, columns) for child in kernel.children))
    return set() if is_constant(kernel) else set(columns)
