"""Trends with unknown coefficients."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from jaxcov.core.inputs import AnyArray, is_traced
from jaxcov.core.moved import renaming
from jaxcov.core.sites import Sites
from jaxcov.kernels.base import Kernel
from jaxcov.kernels.structure import sphere_radius, walk
from jaxcov.numerics.design import (
    central_meridian,
    check_independent,
    design_errors,
    design_matrix,
    namespace,
    round_meridian,
)


class Trend(eqx.Module):
    """A design matrix, kept as `basis @ mixing`.

    `basis` has orthogonal columns of unit mean square, so covariates of any size and offset give
    a well-conditioned problem.
    """

    basis: Float[Array, "sites p"]
    mixing: Float[Array, "p p"]
    kind: str = eqx.field(static=True)
    meridian: Float[Array, ""] | None = None
    """For a linear trend on a sphere, the longitude that others are taken within 180 degrees of."""
    sphere_axes: tuple[int, int] | None = eqx.field(static=True, default=None)
    """The columns of longitude and latitude, if there is a `meridian`."""
    names: tuple[str, ...] | None = eqx.field(static=True, default=None)
    """The names of the columns, if they came from a DataFrame."""

    __setstate__ = renaming()

    @classmethod
    def of(
        cls, trend: Any, sites: Sites, kernel: Kernel, names: tuple[str, ...] | None = None
    ) -> "Trend":
        """From None, a name, or a row of covariates per site."""
        count = len(sites.points)
        if trend is None:
            return cls(np.zeros((count, 0)), np.zeros((0, 0)), "none")  # type: ignore[arg-type]
        kind = trend if isinstance(trend, str) else "matrix"
        points, meridian = sites.points, None
        if axes := _sphere_axes(kernel, points.shape[1]) if kind == "linear" else None:
            meridian = namespace(points).asarray(central_meridian(*(points[:, i] for i in axes)))
            points = round_meridian(points, axes, meridian)  # type: ignore[assignment]
        design = design_matrix(trend, points, sites.shape)
        if isinstance(design, np.ndarray):
            errors = design_errors(kind, design, points.dtype, sites.origin)
            design = design.astype(float)
            check_independent(design, errors, "sites")
        basis, mixing = namespace(design).linalg.qr(design)
        return cls(basis * count**0.5, mixing / count**0.5, kind, meridian, axes, names)

    def check_determined(
        self, sites: Sites, observed: Bool[np.ndarray, "r sites"], rows: str
    ) -> None:
        """Refuse a concrete trend that some replicate's observed sites do not determine."""
        if self.kind == "none" or not isinstance(self.basis, np.ndarray) or is_traced(sites):
            return
        design = np.asarray(self.basis) @ np.asarray(self.mixing)
        errors = design_errors(self.kind, design, sites.points.dtype, sites.origin)
        for seen in observed:
            check_independent(design[seen], errors, rows)

    def constant_weights(self) -> Float[Array, " p"]:
        """The weights with which the basis comes closest to 1 at every site."""
        # The columns are not orthogonal once sites have been left out or repeated.
        xp = namespace(self.basis)
        products = xp.mean(self.basis[:, :, None] * self.basis[:, None, :], axis=0)
        return xp.linalg.solve(products, self.basis.mean(axis=0))

    def spans_constant(self) -> Bool[Array, ""]:
        """Whether some combination of the columns is 1 at every site."""
        xp = namespace(self.basis)
        if self.kind != "matrix":
            return xp.asarray(self.kind != "none")
        error = xp.sum(self.basis * self.constant_weights()[None], axis=1) - 1
        # The tolerance, 4e-10 in float64 and 7e-5 in float32, is well above the error of QR.
        return xp.mean(error * error) ** 0.5 < np.finfo(self.basis.dtype).eps ** 0.6

    def basis_at(self, points: AnyArray, shape: tuple[int, ...], trend: Any) -> AnyArray:
        """The basis at new points, which are relative to the sites' origin."""
        repeats_name = isinstance(trend, str) and trend == self.kind
        if (trend is None) == (self.kind == "matrix") and not repeats_name:
            raise ValueError(
                f"The process has covariates, so pass trend= with {len(self.mixing)} columns and "
                "a row for each new site."
                if trend is None
                else f"trend= is for a process with covariates, and this one's trend is "
                f"{self.kind}; omit it."
            )
        if self.kind == "none":
            return np.zeros((len(points), 0))
        if self.names and (given := column_names(trend)) and given != self.names:
            raise ValueError(
                f"trend has the columns {list(given)}, but the process was built with "
                f"{list(self.names)}; select those, in that order."
            )
        if self.sphere_axes and self.meridian is not None:
            points = round_meridian(points, self.sphere_axes, self.meridian)
        design = design_matrix(trend if self.kind == "matrix" else self.kind, points, shape)
        if design.shape[1] != len(self.mixing):
            raise ValueError(f"trend must have {len(self.mixing)} columns, got {design.shape}.")
        return namespace(design, self.mixing).linalg.solve(self.mixing.T, design.T).T

    def to_coefficients(self, origin: Float[Array, " d"]) -> Float[Array, "p p"]:
        """The matrix that takes weights of the basis to coefficients of the user's design."""
        xp = namespace(self.mixing, origin)
        matrix = xp.linalg.inv(self.mixing)
        if self.kind != "linear":
            return matrix
        return xp.concatenate(
            [matrix[:1] - (origin[:, None] * matrix[1:]).sum(axis=0)[None], matrix[1:]]
        )


def column_names(trend: Any) -> tuple[str, ...] | None:
    """The names of a DataFrame's columns, unless they are only positions."""
    columns = list(getattr(trend, "columns", ()))
    return tuple(map(str, columns)) if any(isinstance(name, str) for name in columns) else None


def _sphere_axes(kernel: Kernel, dim: int) -> tuple[int, int] | None:
    """The columns that some part of the kernel reads as longitude and latitude, if any does."""

    def search(kernel: Kernel, columns: Any) -> tuple[int, int] | None:
        # A point whose coordinates are the column numbers shows which ones a transform picks out.
        if is_traced(columns) or all(sphere_radius(part) is None for _, part in walk(kernel)):
            return None
        if sphere_radius(kernel) is not None:
            longitude, latitude = np.asarray(columns)[:2]  # A time may follow.
            picked = np.isin(columns, range(dim)).all()
            return (int(longitude), int(latitude)) if picked else None
        inner, seen = kernel.unwrap(columns)
        parts = kernel.children if inner is kernel else [inner]
        return next(filter(None, (search(part, seen) for part in parts)), None)

    with jax.ensure_compile_time_eval():
        return search(kernel, np.arange(float(dim)))


def per_output(basis: Float[Array, "sites p"], outputs: int) -> Inexact[Array, "rows columns"]:
    """The design that gives each output coefficients of its own, ordered as `(p, outputs)`."""
    blocks = basis[:, None, :, None] * jnp.eye(outputs, dtype=basis.dtype)[:, None]
    return blocks.reshape(len(basis) * outputs, basis.shape[1] * outputs)
