"""The Spartan family."""

import functools
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcov.core.inputs import as_count
from jaxcov.core.parameters import Interval, checked, dimension, parameter
from jaxcov.core.promotion import jit
from jaxcov.kernels.distance import safe_sqrt
from jaxcov.kernels.families.spartan import closed_forms, with_cutoff
from jaxcov.kernels.families.spartan.band_limited import band_limited_profile
from jaxcov.kernels.families.spartan.closed_forms import characteristic_polynomial
from jaxcov.kernels.markov import MarkovModel
from jaxcov.kernels.radial import Profile, Radial
from jaxcov.special.radial_wave import far_start, sphere_area

RIGIDITY_RANGE = Interval(-2.0)


class LocalInteraction(Radial):
    """A kernel built on the polynomial `1 + rigidity w^2 + w^4`, with the paper's names."""

    rigidity: Float[Array, ""] = parameter(RIGIDITY_RANGE, 2.0)
    cutoff: eqx.AbstractVar[Any]  # type: ignore[misc]  # mypy takes this for a field.

    @property
    def eta1(self) -> Array:
        """The paper's name for `rigidity`."""
        return self.rigidity

    @property
    def xi(self) -> Array:
        """The paper's name for `lengthscale`."""
        return self.lengthscale

    @property
    def kc(self) -> Array | None:
        """The highest wavenumber, in radians per unit of distance."""
        return None if self.cutoff is None else self.cutoff / self.lengthscale

    @property
    def max_wavenumber(self) -> Array | None:
        return self.cutoff


class Spartan(LocalInteraction):
    """The kernel with spectrum `1 / (1 + rigidity w^2 + w^4)`, for `w <= cutoff` if one is given.

    Here `w` is the wavenumber times `lengthscale`, and `rigidity > -2`. Below rigidity 2 the
    correlation has negative lobes; at 2 it is a Matérn kernel with `nu = 2 - dim / 2`; far above,
    the field has two widely separated scales. A cutoff makes it infinitely smooth. A `dim`
    above 3 needs one. `properties.energy` gives the local interactions on a grid. See Hristopulos,
    "Radial covariance functions motivated by spatial random field models with local interactions",
    sections III and IV.

    >>> kernel = Spartan.from_amplitude(eta0=1.0, eta1=5.0, xi=1.0, dim=2)
    >>> round(float(kernel.covariance(1.0)), 8)
    0.03159094
    """

    dim: int = dimension()
    cutoff: Float[Array, ""] | None = parameter(default=None)

    def __check_init__(self) -> None:
        _check_dim(self.dim, self.cutoff)

    @property
    def gaussian_mixture(self) -> Any:
        # From rigidity 2 on, the spectrum is a product of two that are completely monotone in w^2.
        return self.cutoff is None and self.rigidity >= 2

    @classmethod
    def from_amplitude(cls, eta0: Any, eta1: Any, xi: Any, dim: int, kc: Any = None) -> "Spartan":
        """The kernel with spectrum `eta0 xi^dim / (1 + eta1 (k xi)^2 + (k xi)^4)` up to `kc`."""
        eta0, eta1 = checked("eta0", eta0), checked("eta1", eta1, RIGIDITY_RANGE)
        xi, dim = checked("xi", xi), _check_dim(as_count("dim", dim), kc)
        cutoff = None if kc is None else checked("kc", kc) * xi
        variance = eta0 * _unit_variance(eta1, cutoff, dim)
        return cls(variance=variance, lengthscale=xi, rigidity=eta1, dim=dim, cutoff=cutoff)

    @property
    def eta0(self) -> Array:
        """The paper's amplitude coefficient."""
        return self.variance / _unit_variance(self.rigidity, self.cutoff, self.dim)

    @property
    def smoothness_index(self) -> float:
        return 2 - self.dim / 2 if self.cutoff is None else math.inf

    @property
    def tail_exponent(self) -> float:
        return math.inf if self.cutoff is None else (self.dim + 1) / 2

    def markov_model(self) -> MarkovModel | None:
        if self.dim > 1 or self.cutoff is not None:
            return None
        damping = (2 + self.rigidity) ** 0.5 / 2
        return closed_forms.oscillator_model(self.variance, damping, self.lengthscale)

    def _spectral_moment(self, alpha: Array) -> Array | None:
        if self.cutoff is not None:
            return None
        powers = self.dim + jnp.stack([2 * alpha, 0 * alpha])
        moment, mass = closed_forms.fractional_mass(self.rigidity, powers)
        return moment / mass

    def _spectral_peaks(self, alpha: Array) -> Array:
        # By eq. 22, w^2 is the positive root of (2 - alpha) s^2 + rigidity (1 - alpha) s - alpha.
        # Of the two forms of that root, the one that does not cancel is taken.
        linear = self.rigidity * (1 - alpha)
        root = safe_sqrt(linear**2 + 4 * alpha * (2 - alpha))
        by_product = 2 * alpha / jnp.where(linear > 0, root + linear, 1)
        w = safe_sqrt(jnp.where(linear > 0, by_product, (root - linear) / (2 * (2 - alpha))))
        return (w if self.cutoff is None else jnp.minimum(w, self.cutoff))[None]

    def radial_spectrum(self, w: Array, dim: int) -> Array:
        inside = True if self.cutoff is None else jnp.abs(w) <= self.cutoff
        square = jnp.square(jnp.where(inside, w, 0))
        polynomial = characteristic_polynomial(self.rigidity, square)
        density = 1 / polynomial
        if extra := self.dim - dim:
            # Along the other axes the spectrum is again Spartan, on a scale of its own.
            scale, cutoff = jnp.sqrt(polynomial), None
            if self.cutoff is not None:
                inside &= square < self.cutoff**2
                cutoff = jnp.sqrt(jnp.where(inside, self.cutoff**2 - square, 1) / scale)
            rigidity = (self.rigidity + 2 * square) / scale
            density *= scale ** (extra / 2) * _unit_variance(rigidity, cutoff, extra)
        return jnp.where(inside, density, 0) / _unit_variance(self.rigidity, self.cutoff, self.dim)

    def prepare_correlation(self, size: int) -> Profile:
        if self.cutoff is None:
            return closed_forms.profile(self.rigidity, self.dim, size)
        cutoff, dtype = self.cutoff, self.variance.dtype
        start = far_start(self.dim, jnp.finfo(dtype).bits)
        near = functools.partial(with_cutoff.near, self.dim)
        envelope = functools.partial(with_cutoff.envelope, self.dim, start)
        shape = (self.rigidity, cutoff)
        ringing = band_limited_profile(near, envelope, shape, self.dim, start, size, dtype)
        residues = with_cutoff.residues(self.rigidity, cutoff, self.dim, size)

        def profile(square: Array) -> tuple[Array, Array]:
            scaled = square * cutoff**2
            correlation, complement = ringing(scaled)
            is_near = scaled * (1 / start**2) < 1
            poles = jnp.where(
                is_near, 0, residues(jnp.where(is_near, (start / cutoff) ** 2, square))
            )
            return correlation + poles, complement - poles

        return profile

    def series_at_zero(self) -> tuple[Array | float, ...]:
        d = self.dim
        if self.cutoff is None:
            return (-0.5, math.inf) if d == 1 else (-math.inf,)
        powers = jnp.array([d, d + 2, d + 4], self.variance.dtype)
        zeroth, second, fourth = with_cutoff.moment(self.rigidity, self.cutoff, powers)
        square = self.cutoff**2
        return -square * second / (2 * d * zeroth), square**2 * fourth / (8 * d * (d + 2) * zeroth)


def _check_dim(dim: int, cutoff: Any) -> int:
    if dim > 3 and cutoff is None:
        raise ValueError(
            f"Spartan: dim must be 1, 2 or 3 without a cutoff, got {dim}, where the variance would "
            "be infinite; give a cutoff."
        )
    return dim


@jit(static_argnums=2)
def _unit_variance(rigidity: Any, cutoff: Any, dim: int) -> Array:
    """The variance at `eta0 = 1`."""
    if cutoff is None:
        mass = closed_forms.mass(rigidity, dim)
    else:
        mass = cutoff ** (dim - 1) * with_cutoff.moment(rigidity, cutoff, dim)
    return sphere_area(dim) / (2 * math.pi) ** dim * mass
