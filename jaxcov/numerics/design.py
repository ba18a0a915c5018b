"""Design matrices of trends, from what users pass as `trend`."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcov.core.inputs import AnyArray, as_finite
from jaxcov.core.messages import brief

# Gaps in longitude that differ by fewer degrees than this are equal: float32 resolves 3e-5.
_EQUAL_GAPS = 1e-3
# Of equal gaps, as on a global grid, the one opposite this meridian is cut. It is just west of
# Greenwich, so that no two gaps of a regular grid tie, and the date line counts as -180.
_PREFERRED_MERIDIAN = -0.0123


def design_matrix(trend: Any, points: AnyArray, shape: tuple[int, ...]) -> AnyArray:
    """A row per point, from `"constant"`, `"linear"` or covariates on sites of this shape."""
    count = len(points)
    if isinstance(trend, str):
        if trend not in ("constant", "linear"):
            raise ValueError(f"trend must be 'constant', 'linear' or a matrix, got {brief(trend)}.")
        ones = np.ones((count, 1))
        return ones if trend == "constant" else namespace(points).concatenate([ones, points], 1)
    design = as_finite("trend", trend)
    if design.size == 0 or not {design.shape, design.shape[:-1]} & {shape, (count,)}:
        raise ValueError(f"trend must have shape ({count}, p), a row a site; got {design.shape}.")
    return design.reshape(count, -1)


def design_errors(trend: Any, design: np.ndarray, dtype: Any, origin: Any) -> np.ndarray:
    """A bound on the root-mean-square rounding error of each column of a trend's design.

    Coordinates keep the error that they had in their `dtype`, before `origin` was subtracted.
    """
    linear = isinstance(trend, str) and trend == "linear"
    dtype, offsets = (dtype, np.append(0, origin)) if linear else (design.dtype, 0)
    sizes, eps = np.sqrt(np.mean(np.square(design, dtype=float), axis=0)), np.finfo(float).eps
    # The first part allows for the few operations that made a column. The second is the usual
    # tolerance of a numerical rank, for the error of the factorisations.
    given = max(2 * float(np.finfo(dtype).eps), 8 * eps) * (sizes + np.abs(offsets))
    return given + len(design) * eps * sizes


def check_independent(design: np.ndarray, errors: np.ndarray, rows: str) -> None:
    """Refuse a design whose columns are dependent to within their `design_errors`."""
    # Errors of unit size in every entry have a spectral norm of at most the root of their number.
    scaled, limit = design / np.where(errors > 0, errors, 1), design.size**0.5
    found = np.linalg.matrix_rank(scaled, limit) if design.size else 0
    if found < design.shape[1]:
        raise ValueError(
            f"trend has {design.shape[1]} coefficients, but the {len(design)} {rows} determine "
            f"only {found}; drop dependent columns or add data."
        )


def central_meridian(longitude: AnyArray, latitude: AnyArray) -> AnyArray:
    """The longitude, in degrees, opposite the middle of the widest gap between the sites."""
    xp = namespace(longitude, latitude)
    # A pole has no longitude, so it takes that of the site nearest the equator.
    longitude = xp.where(xp.abs(latitude) == 90, longitude[xp.abs(latitude).argmin()], longitude)
    east = xp.sort(longitude % 360)
    gaps = xp.diff(east, append=east[:1] + 360)
    centres = _within_half_turn(east + gaps / 2 + 180, _PREFERRED_MERIDIAN)
    distances = xp.abs(centres - _PREFERRED_MERIDIAN)
    return centres[xp.where(gaps > gaps.max() - _EQUAL_GAPS, distances, np.inf).argmin()]


def round_meridian(points: AnyArray, axes: tuple[int, int], meridian: AnyArray) -> AnyArray:
    """The points with one spelling of each place: the longitude nearest to `meridian`.

    `axes` are the columns of longitude and latitude. The poles are put on the meridian.
    """
    xp = namespace(points, meridian)
    longitude, latitude = (points[:, axis] for axis in axes)
    longitude = xp.where(xp.abs(latitude) == 90, meridian, _within_half_turn(longitude, meridian))
    return xp.where(np.arange(points.shape[1])[None] == axes[0], longitude[:, None], points)


def _within_half_turn(longitude: AnyArray, meridian: Any) -> AnyArray:
    return longitude - 360 * ((longitude - meridian + 180) // 360)


def namespace(*arrays: Any) -> Any:
    """`numpy` if all are NumPy arrays, else `jax.numpy`, which by default rounds to float32."""
    return np if all(isinstance(array, np.ndarray | np.generic) for array in arrays) else jnp
