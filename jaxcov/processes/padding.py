"""Hiding the number of sites from the compiler, in calls that are not themselves traced.

A problem is padded to the next of a few sizes with copies of its last site, at which nothing was
observed. That changes no result beyond rounding. Users see only the original problem.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Inexact

from jaxcov.core.inputs import AnyArray, device_of
from jaxcov.numerics.xla.buckets import SPARE_ENTRIES, bucket, filler, padded_rows
from jaxcov.numerics.xla.compilation import is_under_trace
from jaxcov.processes.inputs import on_device
from jaxcov.processes.specification import Specification
from jaxcov.processes.targets import Targets

# This many replicates cost about as much as the factorisation that they share.
_REPLICATES_PER_FACTORISATION = 64
# An approximation evaluates about this many covariances for a new site, whatever the data's size.
_LOCAL_ENTRIES = 2048
# A short series may take this many times its own length, to share a longer one's compilation.
_MOST_COMMON_RATIO = 1.5


class Padded(NamedTuple):
    """A model and its flattened replicates, as a compiled program gets them."""

    spec: Specification
    values: Inexact[AnyArray, "r n"]
    gaps: str
    is_padded: bool


def padded_size(spec: Specification, replicates: int = 1, gaps: str = "none") -> int:
    """The number of sites to pad to."""
    sites, outputs = len(spec.sites.points), spec.kernel.outputs or 1
    # Small problems take mostly overhead, and can spare a few dozen rows unless they are repeated.
    repeats = replicates if gaps == "separate" else replicates / _REPLICATES_PER_FACTORISATION
    spare = (32 if sites * outputs < 250 else 64) / outputs / max(repeats, 1)
    # Large ones take at most a tenth longer if they are cubic, and a quarter if quadratic.
    return bucket(sites, max(spare, sites / (32 if spec.solver.forms_matrix else 8)))


def common_sizes(specs: Sequence[Specification]) -> list[int | None]:
    """Sizes for problems that are all known beforehand, and so can share fewer compilations.

    A solver that takes cubic time keeps its usual size, for which there is None.
    """
    sizes: list[int | None] = [None] * len(specs)
    size, counts = math.inf, np.array([len(spec.sites.points) for spec in specs])
    for index in np.argsort(-counts):
        if not specs[index].solver.forms_matrix:
            if size > _MOST_COMMON_RATIO * counts[index]:
                size = padded_size(specs[index])
            sizes[index] = int(size)
    return sizes


def padded(spec: Specification, values: AnyArray, gaps: str, size: int | None = None) -> Padded:
    """The problem on `size` sites; or as it is, if it is traced or its solver cannot be padded."""
    unchanged = Padded(spec, values, gaps, False)
    # The padding is marked by NaN, at which JAX's debugging would stop.
    if is_under_trace((spec, values)) or jax.debug_nans.value:
        return unchanged
    rows = filler(len(spec.sites.points), size or padded_size(spec, len(values), gaps))
    larger = spec.at_sites(rows)
    solver = spec.solver.padded(dataclasses.replace(larger.covariance, grid=spec.sites.grid))
    if solver is None:
        return unchanged
    larger = on_device(eqx.tree_at(lambda spec: spec.solver, larger, solver), device_of(spec.mean))
    extra = larger.covariance.size - values.shape[1]
    values = np.pad(values, ((0, 0), (0, extra)), constant_values=np.nan)
    return Padded(larger, values, "shared" if gaps == "none" else gaps, True)


def padded_targets(spec: Specification, targets: Targets) -> Targets:
    """Concrete new sites, with the last one repeated up to the next of a few sizes."""
    count, members = len(targets.basis), len(targets.points) // len(targets.basis)
    rows = spec.covariance.size if spec.solver.exact else min(spec.covariance.size, _LOCAL_ENTRIES)
    entries = (rows + members) * members * (spec.kernel.outputs or 1)
    size = bucket(count, max(min(SPARE_ENTRIES / entries, 256), count / 8))

    def per_site(values: AnyArray) -> AnyArray:
        return values if len(values) == 1 else padded_rows(values, size)

    blocks = np.reshape(np.asarray(targets.points), (count, members, -1))
    return Targets(
        padded_rows(blocks, size).reshape(size * members, -1),
        None if targets.weights is None else padded_rows(targets.weights, size),
        padded_rows(targets.basis, size),
        per_site(targets.mean),
        per_site(targets.noise),
    )
