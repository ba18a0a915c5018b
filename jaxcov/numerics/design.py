"""Design matrices of trends, from what users pass as `trend`."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcov.core.inputs import AnyArray, as_finite


def design_matrix(trend: Any, points: AnyArray, shape: tuple[int, ...]) -> AnyArray:
    """A row per point, from `"constant"`, `"linear"` or covariates on sites of this shape."""
    count = len(points)
    if isinstance(trend, str):
        if trend not in ("constant", "linear"):
            raise ValueError(f"trend must be 'constant', 'linear' or a matrix, got {trend!r}.")
        ones = np.ones((count, 1))
        return ones if trend == "constant" else namespace(points).concatenate([ones, points], 1)
    design = as_finite("trend", trend)
    if design.size == 0 or not {design.shape, design.shape[:-1]} & {shape, (count,)}:
        raise ValueError(f"trend must have shape ({count}, p), a row a site; got {design.shape}.")
    return design.reshape(count, -1)


def check_independent(design: np.ndarray, rows: str) -> None:
    """Refuse a design whose coefficients these rows do not determine."""
    norms = np.linalg.norm(design, axis=0)
    found = np.linalg.matrix_rank(design / np.where(norms > 0, norms, 1)) if design.size else 0
    if found < design.shape[1]:
        raise ValueError(
            f"trend has {design.shape[1]} coefficients, but the {len(design)} {rows} determine "
            f"only {found}; drop dependent columns or add data."
        )


def namespace(*arrays: Any) -> Any:
    """`numpy` if all are NumPy arrays, else `jax.numpy`, which by default rounds to float32."""
    return np if all(isinstance(array, np.ndarray) for array in arrays) else jnp
