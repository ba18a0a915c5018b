"""Questions about a whole tree of kernels, for the packages that must not know the families."""

import dataclasses
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcov.core.inputs import as_count, is_traced
from jaxcov.core.messages import brief
from jaxcov.core.parameters import Declaration, dtype_of, named_parameters, with_parameters
from jaxcov.kernels import base, radial
from jaxcov.kernels.base import Combination, Kernel, Sum, named_children
from jaxcov.kernels.families.classical import Exponential
from jaxcov.kernels.families.elementary import Periodic
from jaxcov.kernels.families.fractional import FractionalBrownian
from jaxcov.kernels.families.harmonic import Cosine, DampedOscillator
from jaxcov.kernels.families.matern import HalfIntegerMatern, Matern, Matern32, Matern52
from jaxcov.kernels.families.oscillatory import FrequencyShifted, OscillatoryMatern
from jaxcov.kernels.families.whittle_matern import GeneralizedWhittleMatern
from jaxcov.kernels.geometry import OnSphere, Rotated, Warped
from jaxcov.kernels.overrides import overrides
from jaxcov.kernels.product_spectrum import monomials, shifted_monomials
from jaxcov.kernels.radial import Radial, has_radial_formula
from jaxcov.kernels.spectral import Spectral

Family = TypeVar("Family", bound=Kernel)

# Sites enough to tell whether one Gram matrix is a multiple of another.
_PROBED_SITES = 6


def walk(kernel: Kernel, path: str = "kernel") -> Iterator[tuple[str, Kernel]]:
    """Every kernel in a tree, outermost first, with the path that starts its parameters' names."""
    yield path, kernel
    for name, child in named_children(kernel).items():
        yield from walk(child, f"{path}.{name}")


def as_family(kernel: Kernel, family: type[Family]) -> Family | None:
    """`kernel`, if it belongs to `family` and has not redefined that family's covariance."""
    same = not overrides(kernel, family, *base.DEFINITIONS, *radial.DEFINITIONS)
    return kernel if isinstance(kernel, family) and same else None


def as_radial(kernel: Kernel) -> Radial | None:
    """`kernel`, if its covariance is its variance times its `correlation`."""
    same = not overrides(kernel, Radial, *base.DEFINITIONS)
    return kernel if isinstance(kernel, Radial) and same else None


def as_brownian(kernel: Kernel) -> FractionalBrownian | None:
    """`kernel`, if it is fractional Brownian motion."""
    return as_family(kernel, FractionalBrownian)


def matern_paths(kernel: Kernel) -> list[str]:
    """The paths of the Matérn kernels in a tree."""
    return [path for path, part in walk(kernel) if _as_matern(part)]


def _as_matern(kernel: Kernel) -> Matern | HalfIntegerMatern | None:
    return as_family(kernel, Matern) or as_family(kernel, Matern32) or as_family(kernel, Matern52)


_HALF_INTEGER = {0.5: Exponential, 1.5: Matern32, 2.5: Matern52}


def half_integer_orders(kernel: Kernel, free: Collection[str]) -> tuple[tuple[str, float], ...]:
    """The path and `nu` of each Matérn kernel that is elementary, unless `nu` is traced or free."""
    parts = ((p, as_family(k, Matern) or as_family(k, OscillatoryMatern)) for p, k in walk(kernel))
    return tuple(
        (path, float(part.nu))
        for path, part in parts
        if part and not is_traced(part.nu) and f"{path}.nu" not in free
        if np.ndim(part.nu) == 0 and float(part.nu) in _HALF_INTEGER
    )


def with_orders(kernel: Kernel, orders: Collection[tuple[str, float]]) -> Kernel:
    """The kernel with the elementary family in place of each of its `half_integer_orders`."""

    def replaced(path: Any, part: Any) -> Any:
        if (nu := dict(orders).get(jax.tree_util.keystr(path, simple=True, separator="."))) is None:
            return part
        # The variance is NaN if `nu` has been changed since.
        variance = part.variance * jnp.where(part.nu == nu, 1.0, np.nan)
        elementary: Any = _HALF_INTEGER[nu](variance=variance, lengthscale=part.lengthscale)
        return FrequencyShifted(elementary, part.spin) if part.complex_valued else elementary  # type: ignore[arg-type]

    is_matern = lambda part: isinstance(part, Matern | OscillatoryMatern)  # noqa: E731
    return jax.tree.map_with_path(replaced, {"kernel": kernel}, is_leaf=is_matern)["kernel"]


def predates_state_space(kernel: Kernel) -> bool:
    """Whether a release without the state-space solver had every part of this kernel."""
    later = Cosine | DampedOscillator | HalfIntegerMatern
    return not any(isinstance(part, later) for _, part in walk(kernel))


class WhittleMaternShape(NamedTuple):
    """The parameters of the spectrum `(1 + w^(2 alpha) / (2 nu))^-((nu + dim / 2) / alpha)`."""

    nu: Array
    alpha: Array
    dim: int


def whittle_matern_shape(kernel: Kernel) -> WhittleMaternShape | None:
    """The shape of a Matérn or generalized Whittle-Matérn kernel; None for any other."""
    if general := as_family(kernel, GeneralizedWhittleMatern):
        return WhittleMaternShape(general.nu, general.alpha, general.dim)
    if (matern := _as_matern(kernel)) is None:
        return None
    nu = jnp.full_like(matern.variance, matern.nu)
    return WhittleMaternShape(nu, jnp.ones_like(nu), 1)


def factors(kernel: Kernel) -> tuple[Kernel, ...]:
    """The factors of a product, or else the kernel alone."""
    return kernel._factors


def term_count(kernel: Kernel) -> int:
    """The number of terms that `chosen_terms` can choose from; 1 if the kernel is no sum."""
    outer = _outer_sum(kernel)
    return 1 if outer is None else len(outer.terms)


def chosen_terms(kernel: Kernel, term: Any) -> tuple[Kernel, tuple[int, ...]]:
    """The kernel with only some terms of its outermost sum, and their positions in order.

    The sum may lie inside transforms and multiples, or be the only one among a product's factors.
    """
    given, count = list(term) if np.iterable(term) else [term], term_count(kernel)
    whole = all(isinstance(i, int | np.integer) and not isinstance(i, bool) for i in given)
    positions = sorted({int(i) % count for i in given if -count <= i < count}) if whole else []
    if not positions or len(positions) < len(given):
        raise ValueError(
            f"term must be a position from 0 to {count - 1}, or a tuple of distinct ones, since "
            f"the kernel is a sum of {count} term(s); got {brief(term)}."
        )
    if (outer := _outer_sum(kernel)) is None:
        return kernel, (0,)
    terms = tuple(outer.terms[i] for i in positions)
    return eqx.tree_at(lambda k: _outer_sum(k).terms, kernel, terms), tuple(positions)  # type: ignore[union-attr]


def _outer_sum(kernel: Kernel) -> Sum | None:
    if own := as_family(kernel, Sum):
        return own
    inner = map(_outer_sum, kernel.children) if kernel._proportional_to_children else ()
    sums = [found for found in inner if found is not None]
    return sums[0] if len(sums) == 1 else None


def frequency_shift(kernel: Kernel) -> tuple[Kernel, Any] | None:
    """The envelope and the frequency, if the kernel is `envelope * exp(i frequency . h)`."""
    return kernel._frequency_shift


def cosine_frequency(kernel: Kernel) -> Any:
    """The frequency, if the kernel is `variance * cos(frequency * h)`; otherwise None."""
    return kernel._cosine_frequency


def spins(kernel: Kernel) -> list[Any]:
    """The frequencies other than zero round which the terms of a kernel have their spectra."""
    return [term.frequency for term in monomials(kernel) if not isinstance(term.frequency, int)]


def is_constant(kernel: Kernel) -> bool:
    """Whether the covariance is the same for all pairs of points."""
    return kernel._is_constant


def is_periodic(kernel: Kernel) -> bool:
    """Whether the covariance is positive and repeats along every axis."""
    return as_family(kernel, Periodic) is not None


def is_separable(kernel: Kernel, dim: int) -> bool:
    """Whether in each term of a kernel each of `dim` axes belongs to a single factor."""
    return all(term.is_separable(dim) for term in shifted_monomials(kernel))


def states_tail(kernel: Kernel) -> bool:
    """Whether the kernel is stationary, and its `tail_exponent` needs no measuring."""
    measured = (
        overrides(kernel, kind, "tail_exponent")
        for kind in (Kernel, Radial, Spectral)
        if isinstance(kernel, kind)
    )
    return kernel.stationary and all(measured)


def has_spectrum(kernel: Kernel) -> bool:
    """Whether the kernel's class offers a spectral density."""
    return overrides(kernel, Kernel, *base.SPECTRA)


def has_spectrum_formula(kernel: Kernel, dim: int) -> bool:
    """Whether the spectral density in `dim` dimensions needs no numerical transform."""
    if own := as_radial(kernel):
        return has_radial_formula(own, dim)
    inner = [k for k in named_children(kernel).values() if not base.is_white_noise(k)]
    formula = has_spectrum(kernel) and kernel.outputs is None and len(factors(kernel)) == 1
    return formula and all(has_spectrum_formula(k, dim) for k in inner)


def has_accurate_variogram(kernel: Kernel) -> bool:
    """Whether every part has a formula for its variogram, which keeps its digits at small lags."""

    def has_formula(part: Kernel) -> bool:
        if isinstance(part, Spectral):
            return False
        if as_radial(part):
            return overrides(part, Radial, "correlation_complement", "prepare_correlation")
        return is_constant(part) or overrides(part, Kernel, "pairwise_variogram")

    return all(base.is_white_noise(part) or has_formula(part) for _, part in walk(kernel))


def is_even_in_each_axis(kernel: Kernel) -> bool:
    """Whether the variogram is real and unchanged when one component of the lag changes sign."""
    if kernel.complex_valued or kernel.outputs is not None:
        return False
    if _is_combination(kernel):
        return all(map(is_even_in_each_axis, kernel.children))
    return kernel.isotropic or as_radial(kernel) is not None


def checked_dim(kernel: Kernel, dim: int | None) -> int:
    """`dim`, by default the kernel's own or else 1, if the kernel is valid there."""
    if dim is None:
        axes = [axis + 1 for _, part in walk(kernel) for axis in part._chosen_axes]
        dim = max([kernel.default_dim or 1, *axes])
    dim = as_count("dim", dim)
    kernel.check_points(np.ones((1, dim)))
    return dim


def variance_of(kernel: Kernel, dim: int) -> Array:
    """The covariance of a scalar kernel at lag zero."""
    return kernel.diag(np.zeros((1, dim), dtype_of(kernel)))[0]


def unwrapped(
    kernel: Kernel, points: Any, until: Callable[[Kernel], bool] = lambda kernel: False
) -> tuple[Kernel, Any]:
    """The kernel inside all transforms, or the first that satisfies `until`, and its points."""
    inner, points = (kernel, points) if until(kernel) else kernel.unwrap(points)
    return (kernel, points) if inner is kernel else unwrapped(inner, points, until)


def unrotated(kernel: Kernel) -> Kernel:
    """The kernel without the rotations round it, for properties that a rotation keeps."""
    rotated = as_family(kernel, Rotated)
    return kernel if rotated is None else unrotated(rotated.kernel)


def principal_angle(kernel: Kernel) -> Any:
    """The angle by which the kernel's axes of anisotropy are turned; None if they are not.

    It is zero for a sum or product whose anisotropic parts are turned by different angles.
    """
    if rotated := as_family(kernel, Rotated):
        inner = principal_angle(rotated.kernel)
        return rotated.angle if inner is None else rotated.angle + inner
    parts = kernel.children if _is_combination(kernel) else ()
    angles = [principal_angle(part) for part in parts if not part.isotropic]
    if not angles or any(angle is None for angle in angles):
        return None
    return jnp.where(jnp.all(jnp.stack(angles) == angles[0]), angles[0], 0)


def sphere_radius(kernel: Kernel) -> Any:
    """The radius of the sphere that `kernel.unwrap` puts the points on, or None."""
    if _is_combination(kernel) and len(kernel.children) == 1:
        return sphere_radius(kernel.children[0])
    sphere = as_family(kernel, OnSphere)
    return None if sphere is None else sphere.radius


def has_traced_warp(kernel: Kernel) -> bool:
    """Whether the kernel's geometry depends on a function whose weights are traced."""
    return any(isinstance(part, Warped) and is_traced(part.function) for _, part in walk(kernel))


class Scaling(NamedTuple):
    """How the free variances and amplitudes of a kernel act on it."""

    terms: list[tuple[Kernel, list[str]]]
    """Additive parts, each with the parameters that together scale it."""
    complete: bool
    """Whether scaling all of those scales the whole kernel."""
    redundant: list[str]
    """Parameters that only repeat another's effect, as a second variance in a product does."""


def scaling(kernel: Kernel, free: Collection[str], points: Any) -> Scaling:
    """The `Scaling` of a kernel whose parameters' names start with "kernel".

    How a user's kernel depends on the kernels inside it is found by trial at some of `points`.
    """
    sample = np.asarray(points)[:: len(points) // _PROBED_SITES + 1]
    return _scaling(kernel, free, "kernel", lambda: sample)


class Geometry(NamedTuple):
    """What a parameter with a length, frequency or velocity unit is measured against."""

    points: np.ndarray
    term: int
    """Its position in the innermost sum that holds it."""


def geometries(
    kernel: Kernel, points: np.ndarray, path: str = "kernel", term: int = 0
) -> Iterator[tuple[str, Geometry]]:
    """The `Geometry` of each parameter that scales with the coordinates."""
    for name in _with_units(kernel, path, "length", "frequency", "velocity"):
        yield name, Geometry(kernel._own_coordinates(points), term)
    for index, (name, child) in enumerate(named_children(kernel).items()):
        position = index if isinstance(kernel, Sum) else term
        yield from geometries(child, _seen_by(child, kernel, points), f"{path}.{name}", position)


def _is_combination(kernel: Kernel) -> bool:
    return isinstance(kernel, Combination) and not kernel._redefines_covariance


def _seen_by(child: Kernel, parent: Kernel, points: np.ndarray) -> np.ndarray:
    """The points that a kernel passes to one of its children."""
    if isinstance(parent, Combination):
        return points
    if (stated := parent._child_coordinates(points)) is not None:
        return stated
    inner, transformed = parent.unwrap(points)
    return np.asarray(transformed, float) if inner is child else points


def _with_units(kernel: Kernel, path: str, *units: str) -> list[str]:
    """The full names of a kernel's own parameters that have one of these units."""
    return [
        f"{path}.{field.name}"
        for field in dataclasses.fields(kernel)
        if field.metadata.get("parameter", Declaration()).unit in units
        and getattr(kernel, field.name) is not None
    ]


def _scaling(
    kernel: Kernel, free: Collection[str], path: str, points: Callable[[], np.ndarray]
) -> Scaling:
    # The points come as a function, since only a user's wrapper needs them transformed.
    def of_children(free: Collection[str]) -> list[Scaling]:
        return [
            _scaling(k, free, f"{path}.{name}", lambda k=k: _seen_by(k, kernel, points()))  # type: ignore[misc]
            for name, k in named_children(kernel).items()
        ]

    children, own = of_children(free), _with_units(kernel, path, "variance", "amplitude")
    redundant = [name for child in children for name in child.redundant]
    additive = as_family(kernel, Sum) is not None
    proportional = [bool(kernel._proportional_to_children)] * len(children)
    if kernel._proportional_to_children is None and children:
        whole = of_children(named_parameters({path: kernel}))
        proportional = [_scales_with(kernel, path, [child], points()) for child in whole]
        if len(children) > 1 and not own and not any(proportional):
            additive = _scales_with(kernel, path, whole, points())
    if additive:
        terms = [term for child in children for term in child.terms]
        return Scaling(terms, all(child.complete for child in children), redundant)
    own_free = [name for name in own if name in free]
    parts = [Scaling([(kernel, own_free)], own_free == own, [])] if own_free else []
    parts += [child for child, is_factor in zip(children, proportional, strict=True) if is_factor]
    complete = [part for part in parts if part.complete]
    # A vector factor has a scale for each output, which a scalar factor's cannot replace.
    complete.sort(key=lambda part: part.terms[0][0].outputs is None)
    for part in complete[1:]:
        term, names = part.terms[0]
        redundant += names[:1] if term.outputs is None else []
    terms = complete[0].terms if complete else [term for part in parts for term in part.terms]
    return Scaling([(kernel, terms[0][1])] if len(terms) == 1 else terms, bool(complete), redundant)


def _scales_with(kernel: Kernel, path: str, children: list[Scaling], points: np.ndarray) -> bool:
    """Whether multiplying these children by 4 multiplies the kernel by 4."""
    if not all(child.complete for child in children):
        return False
    parameters = named_parameters({path: kernel})
    names = [name for child in children for _, names in child.terms for name in names]

    def gram(factor: float) -> np.ndarray:
        # The children are taken at unit size, since most functions are linear near zero.
        values = {}
        for name in names:
            value, declaration = parameters[name]
            power = 0.5 if declaration.unit == "amplitude" else 1.0
            values[name] = value / (np.abs(value).max() or 1) * factor**power
        return np.asarray(with_parameters({path: kernel}, values)[path](points))

    once, fourfold = gram(1.0), gram(4.0)
    # The tolerance is far above rounding in float32, and far below any real non-linearity.
    return bool(np.abs(fourfold - 4 * once).max() < 1e-4 * np.abs(fourfold).max())
