"""Which parameters of a kernel set its size, and which coordinates each part of it sees."""

import dataclasses
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxcov.core.inputs import is_traced
from jaxcov.core.parameters import Declaration, parts
from jaxcov.kernels.algebra import Sum
from jaxcov.kernels.base import Kernel
from jaxcov.kernels.families.fractional import FractionalBrownian
from jaxcov.kernels.families.matern import Matern
from jaxcov.kernels.geometry import OnSphere, Rotated, Transformed, Warped


class Scaling(NamedTuple):
    """How the free variances and amplitudes of a kernel act on it."""

    terms: list[tuple[Kernel, list[str]]]
    """Additive parts, each with the parameters that together scale it."""
    complete: bool
    """Whether scaling all of those scales the whole kernel."""
    redundant: list[str]
    """Parameters that only repeat another's effect, as a second variance in a product does."""


def scaling(kernel: Kernel, free: Collection[str], points: Any, path: str = "kernel") -> Scaling:
    """The `Scaling` of a kernel whose parameters' names start with `path`.

    A kernel is taken to be proportional to those in its fields `kernel` and `factors`.
    """
    children = [
        (name.split(".")[0], scaling(child, free, points, f"{path}.{name}"))
        for name, child in child_kernels(kernel)
    ]
    if isinstance(kernel, Sum):
        return Scaling(
            [term for _, child in children for term in child.terms],
            all(child.complete for _, child in children),
            [name for _, child in children for name in child.redundant],
        )
    own = [f"{path}.{name}" for name, unit in _units(kernel) if unit in ("variance", "amplitude")]
    own_free = [name for name in own if name in free]
    factors = [Scaling([(kernel, own_free)], own_free == own, [])] if own_free else []
    factors += [child for field, child in children if field in ("kernel", "factors")]
    redundant = [name for _, child in children for name in child.redundant]
    complete = [factor for factor in factors if factor.complete]
    # A vector factor has a scale for each output, which no scalar one could stand in for.
    complete.sort(key=lambda factor: factor.terms[0][0].outputs is None)
    for factor in complete[1:]:
        part, names = factor.terms[0]
        redundant += names[:1] if part.outputs is None else []
    terms = complete[0].terms if complete else [t for factor in factors for t in factor.terms]
    return Scaling([(kernel, terms[0][1])] if len(terms) == 1 else terms, bool(complete), redundant)


class Geometry(NamedTuple):
    """What a parameter with a length or frequency unit is measured against."""

    points: np.ndarray
    term: int
    """Its position in the innermost sum that holds it."""


def geometries(
    kernel: Kernel, points: np.ndarray, path: str = "kernel", term: int = 0
) -> Iterator[tuple[str, Geometry]]:
    """The `Geometry` of each parameter that scales with the coordinates."""
    for name, unit in _units(kernel):
        if unit in ("length", "frequency"):
            yield f"{path}.{name}", Geometry(points, term)
    if isinstance(kernel, Transformed):
        points = np.asarray(kernel._transform(points), float)  # type: ignore[arg-type]
    for index, (name, child) in enumerate(child_kernels(kernel)):
        yield from geometries(
            child, points, f"{path}.{name}", index if isinstance(kernel, Sum) else term
        )


def _units(kernel: Kernel) -> Iterator[tuple[str, str | None]]:
    for field in dataclasses.fields(kernel):
        if getattr(kernel, field.name) is not None:
            yield field.name, field.metadata.get("parameter", Declaration()).unit


def child_kernels(kernel: Kernel) -> Iterator[tuple[str, Kernel]]:
    for field in dataclasses.fields(kernel):
        value = getattr(kernel, field.name)
        if isinstance(value, Kernel):
            yield field.name, value
        elif isinstance(value, tuple | list):
            yield from (
                (f"{field.name}.{i}", k) for i, k in enumerate(value) if isinstance(k, Kernel)
            )


def unwrapped(kernel: Kernel, points: Any) -> tuple[Kernel, Any]:
    """The kernel inside all transforms, and its points, so that each is transformed only once."""
    inner, points = kernel.unwrap(points)
    return (kernel, points) if inner is kernel else unwrapped(inner, points)


def spins(kernel: Kernel) -> list[Any]:
    """The frequencies to which parts of the kernel are shifted."""
    return [part.spin for part in parts(kernel) if hasattr(part, "spin")]


def matern_paths(kernel: Kernel, path: str = "kernel") -> Iterator[str]:
    """The names of the Matérn kernels in a tree."""
    if isinstance(kernel, Matern):
        yield path
    for name, child in child_kernels(kernel):
        yield from matern_paths(child, f"{path}.{name}")


def sphere_radius(kernel: Kernel) -> Any:
    """The radius of the sphere on which the kernel takes its points, or None."""
    return kernel.radius if isinstance(kernel, OnSphere) else None


def principal_angle(kernel: Kernel) -> Any:
    """The angle by which the kernel's axes of anisotropy are turned, or None."""
    return kernel.angle if isinstance(kernel, Rotated) else None


def has_traced_warp(kernel: Kernel) -> bool:
    """Whether the kernel's geometry depends on a function whose weights are traced."""
    return any(isinstance(part, Warped) and is_traced(part.function) for part in parts(kernel))


def as_brownian(kernel: Kernel) -> FractionalBrownian | None:
    """The kernel as fractional Brownian motion, if it is that."""
    return kernel if type(kernel) is FractionalBrownian else None
