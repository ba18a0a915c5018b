"""Trends with unknown coefficients."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxcov.numerics.inputs import AnyArray, as_finite
from jaxcov.numerics.sites import Sites

_NAMED = ("constant", "linear")


class Trend(eqx.Module):
    """A design matrix, kept as `basis @ mixing`.

    `basis` has orthogonal columns of unit mean square, so covariates of any size and offset give
    a well-conditioned problem.
    """

    basis: Float[Array, "sites p"]
    mixing: Float[Array, "p p"]
    kind: str = eqx.field(static=True)

    @classmethod
    def of(cls, trend: Any, sites: Sites) -> "Trend":
        """From None, a name, or a row of covariates per site."""
        count = len(sites.points)
        if trend is None:
            return cls(np.zeros((count, 0)), np.zeros((0, 0)), "none")  # type: ignore[arg-type]
        if isinstance(trend, str) and trend not in _NAMED:
            raise ValueError(f"trend must be 'constant', 'linear' or a matrix, got {trend!r}.")
        kind = trend if isinstance(trend, str) else "matrix"
        design = _rows(kind, trend, sites.points, sites.shape)
        if isinstance(design, np.ndarray):
            design = design.astype(float)
            check_independent(design, "sites")
        basis, mixing = _namespace(design).linalg.qr(design)
        return cls(basis * count**0.5, mixing / count**0.5, kind)

    def basis_at(self, points: AnyArray, shape: tuple[int, ...], trend: Any) -> AnyArray:
        """The basis at new points, which are relative to the sites' origin."""
        if (trend is None) == (self.kind == "matrix") and not _names(trend, self.kind):
            raise ValueError(
                f"The process has covariates, so pass trend= with {len(self.mixing)} columns and "
                "a row for each new site."
                if trend is None
                else f"trend= is for a process with covariates, and this one's trend is "
                f"{self.kind}; omit it."
            )
        if self.kind == "none":
            return np.zeros((len(points), 0))
        design = _rows(self.kind, trend, points, shape)
        if design.shape[1] != len(self.mixing):
            raise ValueError(f"trend must have {len(self.mixing)} columns, got {design.shape}.")
        return _namespace(design, self.mixing).linalg.solve(self.mixing.T, design.T).T

    def to_coefficients(self, origin: Float[Array, " d"]) -> Float[Array, "p p"]:
        """The matrix that takes weights of the basis to coefficients of the user's design."""
        xp = _namespace(self.mixing, origin)
        matrix = xp.linalg.inv(self.mixing)
        if self.kind != "linear":
            return matrix
        return xp.concatenate([matrix[:1] - origin @ matrix[1:], matrix[1:]])


def per_output(basis: Float[Array, "sites p"], outputs: int) -> Inexact[Array, "rows columns"]:
    """The design that gives each output coefficients of its own, ordered as `(p, outputs)`."""
    blocks = basis[:, None, :, None] * jnp.eye(outputs, dtype=basis.dtype)[:, None]
    return blocks.reshape(len(basis) * outputs, basis.shape[1] * outputs)


def check_independent(design: np.ndarray, rows: str) -> None:
    """Refuse a design whose coefficients these rows do not determine."""
    norms = np.linalg.norm(design, axis=0)
    found = np.linalg.matrix_rank(design / np.where(norms > 0, norms, 1)) if design.size else 0
    if found < design.shape[1]:
        raise ValueError(
            f"trend has {design.shape[1]} coefficients, but the {len(design)} {rows} determine "
            f"only {found}; drop dependent columns or add data."
        )


def _rows(kind: str, trend: Any, points: AnyArray, shape: tuple[int, ...]) -> AnyArray:
    count = len(points)
    if kind == "constant":
        return np.ones((count, 1))
    if kind == "linear":
        return _namespace(points).concatenate([np.ones((count, 1)), points], axis=1)
    design = as_finite("trend", trend)
    if design.size == 0 or not {design.shape, design.shape[:-1]} & {shape, (count,)}:
        raise ValueError(f"trend must have shape ({count}, p), a row a site; got {design.shape}.")
    return design.reshape(count, -1)


def _names(trend: Any, kind: str) -> bool:
    return isinstance(trend, str) and trend == kind


def _namespace(*arrays: Any) -> Any:
    """NumPy for concrete arrays, whose float64 resolves what JAX's default float32 would not."""
    return np if all(isinstance(array, np.ndarray) for array in arrays) else jnp
