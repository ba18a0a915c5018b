"""Orders of concrete points."""

import numpy as np
from jaxtyping import Float, Int


def lexical_order(points: Float[np.ndarray, "n d"]) -> Int[np.ndarray, " n"]:
    """`np.lexsort(points.T)`, ten times faster where the last coordinate has no ties."""
    order = np.argsort(points[:, -1])
    return order if np.diff(points[order, -1]).all() else np.lexsort(points.T)


def inverse(permutation: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """The position of each number in a permutation."""
    positions = np.empty_like(permutation)
    positions[permutation] = np.arange(len(permutation))
    return positions
