"""Cheaper likelihoods of the same parameters, on which a search of large data is screened."""

from typing import NamedTuple

import equinox as eqx
import numpy as np

from jaxcov.processes.specification import Specification

# A dense likelihood of this many rows takes about 10 ms, and still resolves a dozen parameters.
SUBSET_ROWS = 400


class Pilot(NamedTuple):
    """A model whose solver weighs only a share of the data, with the same compiled code."""

    spec: Specification
    share: float


def pilot_of(spec: Specification) -> Pilot | None:
    """The solver's pilot, if it has one."""
    pilot = spec.solver.pilot()
    return pilot and Pilot(eqx.tree_at(lambda spec: spec.solver, spec, pilot[0]), pilot[1])


class Subset(NamedTuple):
    """A model on some of its sites, and the rows of the flattened data that belong to those."""

    spec: Specification
    rows: np.ndarray


def subset_of(spec: Specification) -> Subset:
    """Half in four clusters, which show the short scales, and half scattered over the domain."""
    points, outputs = np.asarray(spec.sites.points), spec.kernel.outputs or 1
    size, order = SUBSET_ROWS // outputs, np.random.default_rng(0).permutation(len(points))
    scaled = points / np.maximum(np.ptp(points, axis=0), np.finfo(points.dtype).tiny)
    clusters = [
        np.argsort(np.linalg.norm(scaled - scaled[centre], axis=1))[: size // 8]
        for centre in order[:4]
    ]
    chosen = np.sort(list(dict.fromkeys(np.concatenate([*clusters, order]).tolist()))[:size])
    return Subset(spec.at_sites(chosen), (chosen[:, None] * outputs + np.arange(outputs)).ravel())
