"""Data whose likelihood has no maximum, because it rises for ever in some direction.

Each value at an end of its range, such as a count of zero, prefers an infinite linear predictor.
The trend has no estimate if it can move all of those their way, and no other (Albert & Anderson
1984; Konis 2007).
"""

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxcov.core.promotion import jit
from jaxcov.likelihoods.base import Likelihood, slopes

# A density that rises for ever has lost all but this share of its slope so far from its `link`.
_FAR, _VANISHED = 25.0, 1e-6
# A few hundred rows that cannot be separated settle the matter, at far less cost than all.
_FIRST_ROWS = 500
# The design's columns have unit mean square, and the linear program is solved to 1e-7.
_TOLERANCE = 1e-6


@jit
def preferences(likelihood: Likelihood, y: Array) -> Array:
    """1 where a value's density rises for ever with `eta`, -1 where it falls, else 0."""
    eta = jnp.asarray(likelihood.link(y), y.dtype)
    slope = slopes(likelihood, y, eta)
    far = slopes(likelihood, y, eta + _FAR * jnp.sign(slope))
    # A value that says nothing, such as one of no trials, counts as a gap.
    is_flat = (slope == 0) & (slopes(likelihood, y, eta + 1) == 0)
    signs = jnp.where(jnp.abs(far) < _VANISHED * jnp.abs(slope), jnp.sign(slope), 0)
    return jnp.where(is_flat | jnp.isnan(y), jnp.nan, signs)


def separation(signs: Float[np.ndarray, " n"], design: Float[np.ndarray, "n p"]) -> str | None:
    """Why data with these `preferences` determine no estimate, if they do not."""
    signs, design = signs[~np.isnan(signs)], design[~np.isnan(signs)]
    if abs(signs.sum()) == len(signs):
        kind = "zero, or as low as it can be" if signs.sum() <= 0 else "as high as it can be"
        return f"all of y is {kind}, so the likelihood has no maximum"
    some = slice(None, None, max(len(signs) // _FIRST_ROWS, 1))
    is_settled = np.linalg.matrix_rank(design[some]) == design.shape[1] if design.size else True
    if (is_settled and not _separates(signs[some], design[some])) or not _separates(signs, design):
        return None
    return (
        "the trend separates the data: some combination of its columns predicts zeros or classes "
        "of y perfectly, so its coefficients are infinite; drop or merge the columns that do"
    )


def _separates(signs: np.ndarray, design: np.ndarray) -> bool:
    if design.size and (signs == 0).any():
        triangle = np.linalg.qr(design[signs == 0], mode="r")
        design = design @ scipy.linalg.null_space(triangle, _TOLERANCE)
    rows = (signs[:, None] * design)[signs != 0]
    if rows.size == 0:
        return False
    best = scipy.optimize.linprog(-rows.sum(axis=0), -rows, np.zeros(len(rows)), bounds=(-1, 1))
    return bool(best.success and (rows @ best.x).max() > 100 * _TOLERANCE)
