"""The Fisher information of Vecchia's likelihood, from a sample of its sites, on the host.

Each conditional density has an information of its own, and the likelihood's is their sum (Guinness
2021, Gaussian process learning via Fisher scoring of Vecchia's approximation).
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxcov.solvers.types import Covariance
from jaxcov.solvers.vecchia import host
from jaxcov.solvers.vecchia.layout import Layout, owners, sets_of
from jaxcov.solvers.vecchia.search import NO_SITE

# The sample is this share of the sites, within these limits, which costs a third of a gradient.
_SHARE, _FEWEST, _MOST = 1 / 40, 120, 1000
# Entries in the matrices of one covariance: 32 MB.
_ENTRIES = 2**22


def information(
    layout: Layout, observed: Bool[np.ndarray, " n"], covariances: Sequence[Covariance]
) -> Float[np.ndarray, "k k"]:
    """`Solver.information`, for the `observed` sites of the active blocks."""
    order, first, width = np.asarray(layout.order), covariances[0], layout.blocks.sets.shape[2]
    outputs, counted = first.kernel.outputs or 1, np.zeros(len(order) + 1, bool)
    counted[owners(layout)[np.asarray(layout.blocks.active)]] = True
    positions = np.flatnonzero(counted[order] & observed[order])
    size = int(np.clip(_SHARE * len(positions), _FEWEST, _MOST))
    size = max(min(size, _ENTRIES // (width * outputs) ** 2), 1)
    # The early sites, which span the long distances, hold all the information on those.
    weights = (positions + width) ** -0.6
    ends = np.cumsum(weights)
    chosen = np.searchsorted(ends, (np.arange(size) + 0.5) / size * ends[-1])
    sets, shares = sets_of(layout, order[positions[chosen]]), ends[-1] / size / weights[chosen]

    axes, lower = host.axes_of(np.asarray(first.points)), np.tri(width, dtype=bool)
    points, present = axes.take(sets, axis=1), np.repeat(sets != NO_SITE, outputs, axis=1)
    evaluators = [host.Evaluator(each.kernel, axes) for each in covariances]
    pairs = evaluators[0].packed(*(points.take(end, axis=2) for end in np.nonzero(lower)))
    rows, matrices = np.arange(width * outputs), []
    for covariance, evaluator in zip(covariances, evaluators, strict=True):
        matrix = _unpacked(evaluator.at(pairs), outputs) * (present[..., None] & present[:, None])
        noise = np.broadcast_to(covariance.noise, (len(order), outputs))[sets].reshape(size, -1)
        matrix[:, rows, rows] += np.where(present, noise, 1)
        matrices.append(matrix)
    # With M = inv(L) dK inv(L'), a row has the information |M[i, :i]|^2 + M[i, i]^2 / 2.
    inverse = np.linalg.inv(np.linalg.cholesky(matrices[0]))
    own = (np.tri(len(rows)) - np.eye(len(rows)) / 2)[-outputs:]
    slopes = [inverse[:, -outputs:] @ (x - matrices[0]) @ inverse.conj().mT for x in matrices[1:]]
    scaled = (np.array(slopes) * np.sqrt(own * shares[:, None, None])).reshape(len(slopes), -1)
    return (1 + first.complex_valued) * (scaled @ scaled.conj().T).real


def _unpacked(packed: np.ndarray, outputs: int) -> np.ndarray:
    """Hermitian matrices from the blocks of their lower triangles."""
    width = int((2 * packed.shape[1]) ** 0.5)
    sites, own = np.divmod(np.arange(width * outputs), outputs)
    entries = (sites[:, None] * (sites[:, None] + 1) // 2 + sites) * outputs**2
    entries, lower = entries + own[:, None] * outputs + own, sites[:, None] >= sites
    matrices = packed.reshape(len(packed), -1).take(np.where(lower, entries, entries.T), axis=1)
    return np.where(lower, matrices, matrices.conj()) if np.iscomplexobj(matrices) else matrices
