"""What every kernel offers, and the sums, products and multiples of kernels."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact

from jaxcov.core.inputs import (
    AnyArray,
    as_count,
    as_numbers,
    as_points,
    far_centre,
    is_traced,
    on_inputs_device,
    rank,
    working_dtype,
)
from jaxcov.core.memory import require_memory
from jaxcov.core.messages import brief
from jaxcov.core.parameters import (
    POSITIVE,
    Declaration,
    Parametrised,
    check_value,
    dtype_of,
    is_valid,
    known,
    named_parameters,
    with_dtype,
)
from jaxcov.core.promotion import jit, standard_promotion
from jaxcov.kernels.markov import MarkovModel
from jaxcov.kernels.overrides import (
    Replaceable,
    general,
    not_from_field,
    overrides,
    reset_superseded,
)
from jaxcov.kernels.power_laws import decay_exponent, smoothness_of_covariance
from jaxcov.kernels.product_spectrum import product_spectrum
from jaxcov.numerics.table import MANY
from jaxcov.numerics.tiles import PairFunction, cross_matrix, hermitian_matrix
from jaxcov.numerics.xla.buckets import padded_points, trimmed
from jaxcov.numerics.xla.compilation import is_under_trace, quick_jit

Method = TypeVar("Method", bound=Callable[..., PairFunction])

DEFINITIONS = ("evaluate", "pairwise")
SPECTRA = ("spectral_density", "vector_spectrum", "log_vector_spectrum")
# What a subclass that redefines the covariance still inherits: its domain and its kind of value.
_KEPT = {"stationary", "complex_valued", "outputs", "children"}
_KEPT |= {"default_dim", "check_points", "metric_coordinates"}
_KEPT |= {"_own_coordinates", "_child_coordinates"}

# Trimming a larger matrix than this (128 MB) would cost much memory, to save little of its time.
_MOST_PADDED_ENTRIES = 2**24

# The checks of `check_once` that have passed, each with its class.
passed_checks: set[tuple[Callable[..., None], type]] = set()


def guarded(method: Method) -> Method:
    """Decorate `pairwise` or `pairwise_variogram` to cast and check the kernel's parameters.

    The method sees them as JAX arrays of `dtype`, and its function gives NaN if a traced one is
    out of range.
    """

    @functools.wraps(method)
    def wrapper(self: "Kernel", size: int, dtype: DTypeLike) -> PairFunction:
        pairs = _nan_if_invalid(self, method(with_dtype(self, dtype), size, dtype))
        return standard_promotion(pairs)

    return standard_promotion(wrapper)  # type: ignore[return-value]


class Kernel(Parametrised):
    """A covariance function `k(x1, x2) = E[Z(x1) conj(Z(x2))]`.

    A subclass declares its fields with `parameter` and defines `evaluate`, or `pairwise` if it
    has work to do once for all pairs. For a function of distance alone, subclass `Radial` instead.
    Everything else is optional. A subclass that redefines its parent's covariance does not inherit
    what the parent derived from it, such as the spectrum.

    >>> from jaxcov.kernels import parameter
    >>> class Brownian(Kernel):
    ...     variance: float = parameter(default=1.0, unit="variance")
    ...     def evaluate(self, x1, x2):
    ...         return self.variance * jnp.minimum(x1[0], x2[0])
    >>> Brownian()([1.0, 2.0]).tolist()
    [[1.0, 1.0], [1.0, 2.0]]
    """

    # The covariance. A subclass defines one of the first two methods.

    @general
    def evaluate(self, x1: Float[Array, " d"], x2: Float[Array, " d"]) -> Inexact[Array, "..."]:
        """The covariance of one pair of points: a number, or `(m, m)` for `m` outputs."""
        if not overrides(self, Kernel, "pairwise"):
            raise NotImplementedError(f"{type(self).__name__} must define evaluate(x1, x2).")
        points = cast_points(self, X1=jnp.reshape(x1, (1, -1)), X2=jnp.reshape(x2, (1, -1)))
        return _gram(self, *points).reshape(2 * self.output_shape)

    @general
    @guarded
    def pairwise(self, size: int, dtype: DTypeLike) -> PairFunction:
        """The covariance as a function of broadcastable points `(..., d)`.

        Set-up such as a table is done here, once, if it pays over about `size` pairs in all.
        The function gives NaN if a parameter is out of range.
        """
        signature = "(d),(d)->()" if self.outputs is None else "(d),(d)->(m,m)"
        return jnp.vectorize(self.evaluate, signature=signature)

    @general
    def pairwise_variogram(self, size: int, dtype: DTypeLike) -> PairFunction:
        """Like `pairwise`, for half the variance of `Z(x1) - Z(x2)`."""
        k = self.pairwise(3 * size, dtype)
        return lambda x1, x2: jnp.real(k(x1, x1) + k(x2, x2) - k(x1, x2) - k(x2, x1)) / 2

    @general
    def vector_spectrum(self, omega: Float[Array, "m d"]) -> Inexact[Array, "m ..."]:
        """The formula behind `spectral_density`. A subclass defines this or its logarithm."""
        if not overrides(self, Kernel, "log_vector_spectrum"):
            raise ValueError(f"{type(self).__name__} has no spectral density.")
        return jnp.exp(self.log_vector_spectrum(omega))

    @general
    def log_vector_spectrum(self, omega: Float[Array, "m d"]) -> Float[Array, " m"]:
        """The formula behind `log_spectral_density`."""
        return jnp.log(self.spectral_density(omega))

    # What users call.

    @on_inputs_device
    @standard_promotion
    def __call__(self, X1: Any, X2: Any = None) -> Inexact[Array, "rows columns"]:
        """The Gram matrix of `X1`, or its cross-covariance with `X2`, site by site."""
        sets = cast_points(self, X=X1) if X2 is None else cast_points(self, X1=X1, X2=X2)
        rows, columns = (len(points) * (self.outputs or 1) for points in (sets[0], sets[-1]))
        if not is_traced(sets):  # Solvers pass traced points, and have limits of their own.
            advice = "evaluate it in parts, or give the kernel to a process with solver=Vecchia(X)"
            copies = 2 if self.complex_valued else 1
            require_memory("kernel(X)", (rows, columns), sets[0].dtype, copies, advice)
        if rows * columns > _MOST_PADDED_ENTRIES or is_under_trace((self, sets)):
            return _gram(self, *sets)
        larger = (
            padded_points(points, other)
            for points, other in zip(sets, (columns, rows), strict=False)
        )
        return trimmed(_gram(self, *larger), (rows, columns))

    @on_inputs_device
    @standard_promotion
    def diag(self, X: Any) -> Float[Array, " rows"]:
        """The diagonal of `self(X)`."""
        (points,) = cast_points(self, X=X)
        larger = points if is_under_trace((self, points)) else padded_points(points)
        return trimmed(_diagonal(self, larger), (len(points) * (self.outputs or 1),))

    def covariance(self, lag: Any) -> Inexact[Array, "..."]:
        """`C(h) = k(x + h, x)` at signed lags or distances `(M,)`, or at vectors `(M, d)`."""
        require(self, self.stationary, "covariance(lag)", "stationary", "call it on points")
        return self._at_lags("pairwise", lag)

    def variogram(self, lag: Any) -> Float[Array, "..."]:
        """The semivariogram `C(0) - Re C(h)`."""
        require(self, self.intrinsic, "variogram(lag)", "intrinsic", "call it on points")
        return self._at_lags("pairwise_variogram", lag)

    @general
    def spectral_density(self, omega: Any, dim: int | None = None) -> Inexact[Array, "..."]:
        """`S(omega)`, the integral of `C(h) exp(-i omega . h)` over all lags.

        `omega` holds angular frequencies: vectors `(M, d)`, or wavenumbers `(M,)` in `dim`
        dimensions, by default the kernel's own or else one.
        """
        return self._at_frequencies("vector_spectrum", omega, dim)

    @general
    def log_spectral_density(self, omega: Any, dim: int | None = None) -> Float[Array, "..."]:
        """The logarithm of `spectral_density`, finite where a closed form of that underflows."""
        return self._at_frequencies("log_vector_spectrum", omega, dim)

    def __add__(self, other: Any) -> "Kernel":
        if isinstance(other, int) and other == 0:  # The start of the built-in `sum`.
            return self
        if not isinstance(other, Kernel):
            raise TypeError(
                f"Only a kernel can be added to a kernel, got {brief(other)}; "
                "use Constant(variance=...) for an offset or White(variance=...) for a nugget."
            )
        return Sum(tuple(t for k in (self, other) for t in (k.terms if type(k) is Sum else [k])))

    def __mul__(self, other: Any) -> "Kernel":
        if not isinstance(other, Kernel):
            return Scaled(self, other)
        return Product(
            tuple(f for k in (self, other) for f in (k.factors if type(k) is Product else [k]))
        )

    __radd__ = __add__
    __rmul__ = __mul__
    __array_ufunc__ = None  # Makes a NumPy number on the left defer to `__rmul__`.

    # What a kernel tells about itself. Each default holds for any kernel.

    @property
    def stationary(self) -> bool:
        """Whether the covariance depends on `x1 - x2` alone."""
        return False

    @property
    def intrinsic(self) -> bool:
        """Whether the variogram depends on `x1 - x2` alone."""
        return self.stationary

    @property
    def isotropic(self) -> bool:
        """Whether the variogram depends on the distance alone."""
        return False

    @property
    def gaussian_mixture(self) -> Any:
        """Whether it is a scale mixture of Gaussians, and so positive definite in any dimension."""
        return False

    @property
    def complex_valued(self) -> bool:
        """Whether the covariance is complex."""
        return False

    @property
    def outputs(self) -> int | None:
        """The number of outputs of a vector kernel; None for a scalar one."""
        return None

    @property
    def output_shape(self) -> tuple[int, ...]:
        """The shape of the field's value at one point: `()`, or `(outputs,)`."""
        return () if self.outputs is None else (self.outputs,)

    @property
    def default_dim(self) -> int | None:
        """The dimension of the points that the kernel was built for, if it was for one."""
        return declared_dim(self)

    def check_points(self, points: AnyArray) -> None:
        """Refuse points `(N, d)` where the kernel is not defined; traced ones by shape alone."""

    def metric_coordinates(self, points: Float[Array, "n d"]) -> Float[Array, "n e"]:
        """Coordinates in which the nearest points are the most strongly correlated."""
        return points

    @Replaceable
    def children(self) -> tuple["Kernel", ...]:
        """The kernels that this one holds in its fields, whatever their names."""
        return tuple(named_children(self).values())

    def additive_terms(self) -> list[tuple[Any, "Kernel"]]:
        """The kernel multiplied out: pairs of a weight and a kernel that is no sum or multiple."""
        return [(1.0, self)]

    def unwrap(self, points: Any) -> tuple["Kernel", Any]:
        """The kernel inside one transform of the points, and the points `(..., d)` as it sees them.

        A kernel that has no transform returns itself and the same points. `points` may be None.
        """
        return self, points

    def markov_model(self) -> MarkovModel | None:
        """The field on a line as a Markov process, with which `StateSpace` is exact; or None.

        Sums, products and frequency shifts need none: the solver combines those of their parts.
        """
        return None

    @Replaceable
    def support_radius(self) -> Any:
        """A distance beyond which the covariance is zero, or None. It is 0.0 for white noise."""
        return None

    @property
    def smoothness_index(self) -> Any:
        """The `nu` of the Matérn kernel that is equally smooth.

        Unless a subclass states it, it is measured from the covariance, and NaN if that fails.
        """
        if not self.stationary:
            raise ValueError(
                f"The smoothness of {type(self).__name__} may vary from place to place; ask about "
                "the stationary kernel it is built from, or define a `smoothness_index` property."
            )
        return _measured_smoothness(with_dtype(self, dtype_of(self)))

    @property
    def tail_exponent(self) -> Any:
        """The `mu` of `|C(h)| ~ |h|^-mu`, or inf if the covariance falls faster than any power.

        Unless a subclass states it, it is measured from the covariance, and NaN if that fails.
        """
        return self._tail_exponent(self.default_dim or 1)

    def _tail_exponent(self, dim: int) -> Any:
        """`tail_exponent` where it is not stated, for points in `dim` dimensions."""
        require(self, self.stationary, "A tail", "stationary", "ask about a stationary part")
        return _measured_tail(with_dtype(self, dtype_of(self)), dim)

    @property
    def _factors(self) -> tuple["Kernel", ...]:
        """Kernels whose product this one is."""
        return (self,)

    @property
    def _frequency_shift(self) -> tuple["Kernel", Any] | None:
        """The envelope and the frequency, if the kernel is `envelope * exp(i frequency . h)`."""
        return None

    @property
    def _cosine_frequency(self) -> Any:
        """The frequency, if the kernel is `variance * cos(frequency * h)`; otherwise None."""
        return None

    @property
    def _chosen_axes(self) -> tuple[int, ...]:
        """The coordinates that `unwrap` picks out, if that is all it does."""
        return ()

    @property
    def _own_lengths(self) -> list[Any]:
        """The kernel's characteristic distances, without those of its children."""
        own = (p for name, p in named_parameters(self).items() if "." not in name)
        return [p.value for p in own if p.declaration.unit == "length"]

    def _own_coordinates(self, points: np.ndarray) -> np.ndarray:
        """The coordinates of the sites against which its own lengths are measured."""
        return points

    def _child_coordinates(self, points: np.ndarray) -> np.ndarray | None:
        """The same for its children, unless `unwrap` gives them."""
        return None

    # Whether the covariance is the same for all pairs of points.
    _is_constant: ClassVar[bool] = False
    # Whether multiplying a child by a number multiplies the kernel by it; None if not known.
    _proportional_to_children: ClassVar[bool | None] = None
    _definitions: ClassVar[tuple[str, ...]] = DEFINITIONS
    _redefines_covariance: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._redefines_covariance = reset_superseded(cls, Kernel, _KEPT)

    def __check_init__(self) -> None:
        if self._redefines_covariance and self.stationary:
            check_once(self, _check_stationary)

    @on_inputs_device
    @standard_promotion
    def _at_lags(self, method: str, lag: Any) -> Array:
        vectors = as_points("lag", lag)
        self.check_points(vectors)
        larger = vectors if is_under_trace((self, vectors)) else padded_points(vectors)
        result = _of_lags(self, method, larger.astype(working_dtype(vectors)))
        return trimmed(result, (len(vectors),), result.shape[1:] if rank(lag) == 0 else None)

    @on_inputs_device
    @standard_promotion
    def _at_frequencies(self, method: str, omega: Any, dim: int | None) -> Array:
        require(self, self.intrinsic, "A spectrum", "stationary", "call it on points")
        vectors = as_points("omega", omega)
        dim = None if dim is None else as_count("dim", dim)
        if rank(omega) < 2:
            dim = dim or self.default_dim or 1
            if dim > 1:
                fix = f"give omega as vectors of shape (M, {dim})"
                require(self, self.isotropic, "A spectrum at wavenumbers", "isotropic", fix)
                vectors = vectors * np.eye(1, dim, dtype=vectors.dtype)
        elif dim not in (None, vectors.shape[1]):
            raise ValueError(f"dim is {dim} but omega has shape {vectors.shape}; omit dim.")
        self.check_points(vectors)
        result = _of_frequencies(self, method, vectors.astype(working_dtype(vectors)))
        return result[0] if rank(omega) == 0 else result


class Combination(Kernel):
    """A kernel that is linear in each of its children, on the same points."""

    _proportional_to_children: ClassVar[bool | None] = True

    @property
    def stationary(self) -> bool:
        return all(k.stationary for k in self.children)

    @property
    def intrinsic(self) -> bool:
        return all(k.intrinsic for k in self.children)

    @property
    def isotropic(self) -> bool:
        return self.intrinsic and all(k.isotropic for k in self.children)

    @property
    def gaussian_mixture(self) -> Any:
        return functools.reduce(operator.and_, (k.gaussian_mixture for k in self.children))

    @property
    def complex_valued(self) -> bool:
        return any(k.complex_valued for k in self.children)

    @property
    def outputs(self) -> int | None:
        return next((k.outputs for k in self.children if k.outputs is not None), None)

    @property
    def default_dim(self) -> int | None:
        return min((k.default_dim for k in self.children if k.default_dim), default=None)

    def check_points(self, points: AnyArray) -> None:
        for kernel in self.children:
            kernel.check_points(points)

    def metric_coordinates(self, points: Float[Array, "n d"]) -> Float[Array, "n e"]:
        return jnp.concatenate([k.metric_coordinates(points) for k in self.children], axis=1)

    @Replaceable
    def support_radius(self) -> Any:
        radii = [support_of(k) for k in self.children]
        return None if any(r is None for r in radii) else functools.reduce(jnp.maximum, radii)

    @property
    def smoothness_index(self) -> Any:
        return functools.reduce(jnp.minimum, (k.smoothness_index for k in self.children))

    def _tail_exponent(self, dim: int) -> Any:
        return functools.reduce(jnp.minimum, (tail_exponent(k, dim) for k in self.children))


class Sum(Combination):
    """`k1 + k2`: the covariance of a sum of independent fields."""

    terms: tuple[Kernel, ...] = eqx.field(converter=tuple)

    def __check_init__(self) -> None:
        _check_kernels("terms", self.terms)
        if len({k.outputs for k in self.terms}) > 1:
            raise ValueError(
                f"The terms of a sum must have the same outputs, got "
                f"{[k.outputs for k in self.terms]}; wrap a scalar kernel in Coregionalized."
            )

    def pairwise(self, size: int, dtype: DTypeLike) -> PairFunction:
        terms = [k.pairwise(size, dtype) for k in self.terms]
        return lambda x1, x2: total(term(x1, x2) for term in terms)

    def pairwise_variogram(self, size: int, dtype: DTypeLike) -> PairFunction:
        terms = [k.pairwise_variogram(size, dtype) for k in self.terms]
        return lambda x1, x2: total(term(x1, x2) for term in terms)

    def vector_spectrum(self, omega: Array) -> Array:
        return total(k.spectral_density(omega) for k in self.terms)

    def log_vector_spectrum(self, omega: Array) -> Array:
        logs = jnp.stack([k.log_spectral_density(omega) for k in self.terms])
        return jax.nn.logsumexp(logs, axis=0)

    def additive_terms(self) -> list[tuple[Any, Kernel]]:
        return [pair for term in self.terms for pair in term.additive_terms()]


class Product(Combination):
    """`k1 * k2`, entry by entry. Only the product of the factors' variances is identifiable."""

    factors: tuple[Kernel, ...] = eqx.field(converter=tuple)

    def __check_init__(self) -> None:
        _check_kernels("factors", self.factors)
        if len({k.outputs for k in self.factors} - {None}) > 1:
            raise ValueError(
                f"Vector factors must have the same outputs, got "
                f"{[k.outputs for k in self.factors]}."
            )

    def pairwise(self, size: int, dtype: DTypeLike) -> PairFunction:
        factors = [k.pairwise(size, dtype) for k in self.factors]
        # A scalar factor multiplies every entry of a vector factor's block.
        spreads = [(..., None, None) if k.outputs != self.outputs else ... for k in self.factors]
        return lambda x1, x2: math.prod(  # type: ignore[return-value]
            factor(x1, x2)[spread] for factor, spread in zip(factors, spreads, strict=True)
        )

    def pairwise_variogram(self, size: int, dtype: DTypeLike) -> PairFunction:
        if not self.stationary or self.outputs is not None:
            return super().pairwise_variogram(size, dtype)
        factors = [
            (k.pairwise(size, dtype), k.pairwise_variogram(size, dtype), k.pairwise(1, dtype))
            for k in self.factors
        ]

        def variogram(x1: Array, x2: Array) -> Array:
            # C1(0) C2(0) - C1 C2 = (C1(0) - C1) C2 + C1(0) (C2(0) - C2), which does not cancel.
            origin = jnp.zeros((1,) * (x1.ndim - 1) + x1.shape[-1:], x1.dtype)
            deficit, sill = jnp.zeros((), x1.dtype), jnp.ones((), x1.dtype)
            for covariance, semivariance, at_zero in factors:
                value, own = covariance(x1, x2), semivariance(x1, x2)
                own = own - 1j * value.imag if jnp.iscomplexobj(value) else own
                deficit, sill = deficit * value + sill * own, sill * at_zero(origin, origin).real
            return jnp.real(deficit)

        return variogram

    def vector_spectrum(self, omega: Array) -> Array:
        return product_spectrum(self, omega, log=False)

    def log_vector_spectrum(self, omega: Array) -> Array:
        return product_spectrum(self, omega, log=True)

    @property
    def intrinsic(self) -> bool:
        return self.stationary

    def additive_terms(self) -> list[tuple[Any, Kernel]]:
        terms: list[tuple[Any, Kernel]] = []
        for choice in itertools.product(*(k.additive_terms() for k in self.factors)):
            weights, factors = zip(*choice, strict=True)
            terms.append((math.prod(weights), eqx.tree_at(lambda k: k.factors, self, factors)))
        return terms

    @Replaceable
    def support_radius(self) -> Any:
        if self.stationary and any(map(is_white_noise, self.factors)):
            return 0.0
        radii = [radius for k in self.factors if (radius := support_of(k)) is not None]
        return functools.reduce(jnp.minimum, radii) if radii else None

    def _tail_exponent(self, dim: int) -> Any:
        return total(tail_exponent(k, dim) for k in self.factors)

    @property
    def _factors(self) -> tuple[Kernel, ...]:
        return tuple(inner for k in self.factors for inner in k._factors)


class Multiple(Combination):
    """One scalar or vector `kernel`, times a number or a matrix that is the same everywhere."""

    kernel: eqx.AbstractVar[Kernel]

    def _times(self, values: Array) -> Array:
        raise NotImplementedError

    @guarded
    def pairwise(self, size: int, dtype: DTypeLike) -> PairFunction:
        covariance = self.kernel.pairwise(size, dtype)
        return lambda x1, x2: self._times(covariance(x1, x2))

    @guarded
    def pairwise_variogram(self, size: int, dtype: DTypeLike) -> PairFunction:
        variogram = self.kernel.pairwise_variogram(size, dtype)
        return lambda x1, x2: self._times(variogram(x1, x2))

    def vector_spectrum(self, omega: Array) -> Array:
        return self._times(self.kernel.spectral_density(omega))

    def unwrap(self, points: Any) -> tuple[Kernel, Any]:
        inner, points = self.kernel.unwrap(points)
        return around(self, inner), points


class Scaled(Multiple):
    """`factor * kernel`. The factor is known: `fit` adjusts the kernel's own variance."""

    kernel: Kernel
    factor: Float[Array, ""] = known(converter=lambda value: as_numbers("factor", value))

    def __check_init__(self) -> None:
        check_kernel(self.kernel)
        check_value("A kernel's factor", self.factor, Declaration(POSITIVE, ndim=(0,)))

    def joint_conditions(self) -> Iterable[tuple[Any, str]]:
        yield POSITIVE.contains(self.factor), "A kernel's factor must be positive"

    def _times(self, values: Array) -> Array:
        return self.factor * values

    def log_vector_spectrum(self, omega: Array) -> Array:
        return jnp.log(self.factor) + self.kernel.log_spectral_density(omega)

    def additive_terms(self) -> list[tuple[Any, Kernel]]:
        return [(self.factor * weight, term) for weight, term in self.kernel.additive_terms()]


def around(wrapper: Any, kernel: Kernel) -> Kernel:
    """A built-in wrapper of one kernel, holding `kernel` in its place."""
    return wrapper if kernel is wrapper.kernel else eqx.tree_at(lambda k: k.kernel, wrapper, kernel)


def named_children(kernel: Kernel) -> dict[str, Kernel]:
    """The `children` of a kernel, by the dotted paths that start their parameters' names."""
    nodes = jax.tree.leaves_with_path(kernel, lambda k: k is not kernel and isinstance(k, Kernel))
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): node
        for path, node in nodes
        if isinstance(node, Kernel)
    }


def declared_dim(kernel: Kernel) -> int | None:
    """The kernel's integer attribute `dim`, which limits the dimension of its points."""
    dim = getattr(kernel, "dim", None)
    return dim if isinstance(dim, int) else None


def support_of(kernel: Kernel) -> Any:
    """The kernel's `support_radius`, which a parameter of that name says nothing about."""
    return not_from_field(kernel, "support_radius")


def is_white_noise(kernel: Kernel) -> bool:
    """Whether values at distinct points are uncorrelated, whatever the parameters."""
    return isinstance(radius := support_of(kernel), float) and radius == 0


def tail_exponent(kernel: Kernel, dim: int) -> Any:
    """The kernel's stated `tail_exponent`, or else the one measured in `dim` dimensions."""
    stated = overrides(kernel, Kernel, "tail_exponent")
    return kernel.tail_exponent if stated else kernel._tail_exponent(dim)


def length_scales(kernel: Kernel) -> list[Any]:
    """The characteristic distances of a kernel and of all that it holds."""
    inner = (length for k in named_children(kernel).values() for length in length_scales(k))
    return [*kernel._own_lengths, *inner]


def typical_length(kernel: Kernel) -> Array:
    """A length within a few decades of the kernel's features, to centre searches on."""
    lengths = [jnp.min(length) for length in length_scales(kernel)]
    return jax.lax.stop_gradient(jnp.min(jnp.array(lengths or [1.0], dtype_of(kernel))))


def along(kernel: Kernel, direction: Any, *, variogram: bool = False) -> Callable[[Array], Array]:
    """The covariance or the variogram as a function of the distance in one direction."""
    dtype = dtype_of(kernel)
    function = (kernel.pairwise_variogram if variogram else kernel.pairwise)(MANY, dtype)
    unit = jnp.asarray(direction, dtype)
    return lambda r: function(r[..., None] * unit, jnp.zeros_like(unit))


def total(values: Iterable[Any]) -> Any:
    """The sum, without the leading zero that the built-in adds."""
    return functools.reduce(operator.add, values)


def check_kernel(value: Any, name: str = "kernel", *, scalar: bool = False) -> Kernel:
    """`value`, refused unless it is a kernel, with a single output if `scalar`."""
    if not isinstance(value, Kernel) or (scalar and value.outputs is not None):
        kind = "scalar jaxcov kernel" if scalar else "jaxcov kernel"
        raise TypeError(
            f"{name} must be a {kind} such as Matern(nu=1.5) or a process's .kernel, got "
            f"{value!r:.200}."
        )
    return value


def require(kernel: Kernel, holds: bool, what: str, kind: str, fix: str) -> None:
    """Refuse a kernel that is not of the `kind` that `what` needs."""
    if not holds:
        raise ValueError(f"{what} needs a kernel that is {kind}, and {kernel!r} is not; {fix}.")


def cast_points(kernel: Kernel, **named: Any) -> list[AnyArray]:
    """One or two checked sets of points in the working precision, centred if that is harmless."""
    sets = [as_points(name, value) for name, value in named.items()]
    if sets[0].shape[1] != sets[-1].shape[1]:
        raise ValueError(
            f"X1 and X2 must have the same number of coordinates, got shapes "
            f"{sets[0].shape} and {sets[1].shape}; one point in d dimensions is (1, d)."
        )
    for points in sets:
        kernel.check_points(points)
    dtype = working_dtype(*sets)
    if kernel.stationary and not is_traced(sets):
        centre = far_centre(np.concatenate(sets))
        sets = [points - centre for points in sets]
    return [points.astype(dtype) for points in sets]


def check_once(kernel: Kernel, check: Callable[[Any], None]) -> None:
    """Run a check that has to compile on the first concrete instance of a class only."""
    if (check, type(kernel)) not in passed_checks and not is_traced(kernel):
        with jax.core.eval_context(), jax.debug_nans(False):
            check(with_dtype(kernel, jnp.result_type(float)))
        passed_checks.add((check, type(kernel)))


def _check_stationary(kernel: Kernel) -> None:
    """Refuse a redefined covariance that has inherited a false claim to be stationary."""
    axes = [max(k._chosen_axes, default=0) + 1 for k in (kernel, *named_children(kernel).values())]
    # Any two points and any shift will do, if they are about a lengthscale apart.
    points = np.outer([0.3, 0.8], np.ones(max(kernel.default_dim or 1, *axes)))
    here, there = (_gram(kernel, (points + shift) * typical_length(kernel)) for shift in (0, 1.7))
    if np.abs(here - there).max() > np.finfo(here.dtype).eps ** 0.5 * np.abs(here).max():
        raise ValueError(
            f"{type(kernel).__name__} inherits stationary = True, but its covariance changes when "
            "both points are shifted; set stationary = False in the class."
        )


def _check_kernels(name: str, kernels: tuple[Any, ...]) -> None:
    if not kernels or not all(isinstance(kernel, Kernel) for kernel in kernels):
        raise TypeError(f"{name} must be one or more kernels, got {brief(kernels)}.")


def _nan_if_invalid(kernel: Kernel, function: Callable[..., Array]) -> Callable[..., Array]:
    valid = is_valid(kernel)
    return lambda *points: function(*points) * jnp.where(valid, 1.0, math.nan)


def _prepared(kernel: Kernel, method: str, size: int, points: Array) -> PairFunction:
    # The cast serves a user's method that is not `guarded`.
    return getattr(with_dtype(kernel, points.dtype), method)(size, points.dtype)


def gram_of(kernel: Kernel, left: Array, right: Array | None = None) -> Array:
    """`kernel(left, right)` at traced points, without the `jit` that slows tracing a gradient."""
    pairs = _prepared(kernel, "pairwise", len(left) * len(left if right is None else right), left)
    return hermitian_matrix(pairs, left) if right is None else cross_matrix(pairs, left, right)


_gram = quick_jit(gram_of)


@quick_jit
def _diagonal(kernel: Kernel, points: Array) -> Array:
    distinct = points[:1] if kernel.stationary else points
    blocks = _prepared(kernel, "pairwise", len(distinct), points)(distinct, distinct).real
    variances = blocks if kernel.outputs is None else jnp.diagonal(blocks, axis1=1, axis2=2)
    return jnp.broadcast_to(variances, (len(points), *variances.shape[1:])).ravel()


@functools.partial(quick_jit, static_argnums=1)
def _of_lags(kernel: Kernel, method: str, lag: Array) -> Array:
    return _prepared(kernel, method, len(lag), lag)(lag, jnp.zeros_like(lag[:1]))


@jit(static_argnums=1)
def _of_frequencies(kernel: Kernel, method: str, omega: Array) -> Array:
    return _nan_if_invalid(kernel, getattr(with_dtype(kernel, omega.dtype), method))(omega)


@jit
def _measured_smoothness(kernel: Kernel) -> Array:
    dtype = dtype_of(kernel)
    axes = typical_length(kernel) * np.eye(kernel.default_dim or 1, dtype=dtype)
    return jax.vmap(lambda axis: smoothness_of_covariance(along(kernel, axis), dtype))(axes).min()


@jit(static_argnums=1)
def _measured_tail(kernel: Kernel, dim: int) -> Array:
    dtype = dtype_of(kernel)
    axes = typical_length(kernel) * np.eye(dim, dtype=dtype)
    return jnp.min(jnp.stack([decay_exponent(along(kernel, axis), dtype) for axis in axes]))
