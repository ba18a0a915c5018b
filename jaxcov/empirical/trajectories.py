"""What velocity records `z = u + i v` say about the particles that carry them.

Time runs along the last axis, and any leading axes hold the particles. The equations are those of
Lilly et al. (2017).
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxcov.core.inputs import refuse_entries
from jaxcov.core.promotion import standard_promotion
from jaxcov.empirical.records import as_series


@standard_promotion
def trajectory(z: Any, spacing: Any = 1.0) -> Inexact[Array, "... n"]:
    """The displacement `r` since the first sample (eq. 4), by the trapezoid rule.

    >>> trajectory([1.0, 1.0, 3.0], spacing=2.0).tolist()
    [0.0, 2.0, 6.0]
    """
    return _integrated(*_velocities(z, spacing))


@standard_promotion
def dispersion(z: Any, spacing: Any = 1.0) -> Float[Array, " n"]:
    """The mean of `|r|^2` over the particles at each time. Its root is the radius of eq. 11.

    >>> dispersion([[1j, 1j, 1j], [3.0, 3.0, 3.0]]).tolist()
    [0.0, 5.0, 20.0]
    """
    r = trajectory(z, spacing)
    return _over_particles((r * r.conj()).real)


@standard_promotion
def diffusivity(z: Any, spacing: Any = 1.0) -> Float[Array, " n"]:
    """A quarter of the rate of change of `dispersion` (eq. 5): the mean of `Re(z conj(r)) / 2`.

    >>> diffusivity([2j, 2j, 2j]).tolist()
    [0.0, 2.0, 4.0]
    """
    velocity, step = _velocities(z, spacing)
    return _over_particles((velocity * _integrated(velocity, step).conj()).real) / 2


@standard_promotion
def spin(z: Any, spacing: Any = 1.0) -> Float[Array, "..."]:
    """Each particle's mean rate of turning, `mean Im(conj(z) dz/dt) / mean |z|^2` (eq. 91).

    The derivative is a central difference, so a steady rotation at the rate `f` gives
    `sin(f spacing) / spacing`. Times beside a gap (NaN) are left out.

    >>> round(float(spin(np.exp(0.01j * np.arange(50)))), 6)
    0.01
    """
    values, grid = as_series("z", z, spacing, shortest=3)
    if values.dtype.kind != "c":
        raise TypeError(f"z must be the complex velocity u + 1j * v, got dtype {values.dtype}.")
    seen = ~jnp.isnan(values)
    filled, usable = jnp.where(seen, values, 0), seen[..., 2:] & seen[..., 1:-1] & seen[..., :-2]
    here = jnp.where(usable, filled[..., 1:-1], 0)
    rate = (filled[..., 2:] - filled[..., :-2]) / (2 * grid.spacing[0])
    return jnp.sum((here.conj() * rate).imag, -1) / jnp.sum((here.conj() * here).real, -1)


def _velocities(z: Any, spacing: Any) -> tuple[Array, float]:
    values, grid = as_series("z", z, spacing)
    if isinstance(values, np.ndarray):
        fix = "a gap loses the position, so fill it first, for example by prediction"
        refuse_entries("z", values, np.isnan(values), "have no gaps", fix)
    return jnp.asarray(values), grid.spacing[0]


def _integrated(velocity: Array, step: float) -> Array:
    moves = (velocity[..., 1:] + velocity[..., :-1]) * (step / 2)
    return jnp.cumulative_sum(moves, axis=-1, include_initial=True)


def _over_particles(values: Array) -> Array:
    return values.reshape(-1, values.shape[-1]).mean(axis=0)
