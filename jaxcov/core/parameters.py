"""Declaring parameters with their ranges, and finding them by name in a model."""

import dataclasses
import functools
import inspect
import math
import operator
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, PyTree

from jaxcov.core.inputs import as_count, as_numbers, is_traced, working_dtype
from jaxcov.core.messages import brief
from jaxcov.core.names import suggestion
from jaxcov.core.promotion import standard_promotion
from jaxcov.core.state import Stored


@dataclasses.dataclass(frozen=True)
class Interval:
    """The range of a parameter. `ends` says which finite ends belong to it.

    >>> print(Interval(0, 2, "(]"))
    (0, 2]
    """

    lower: float = -math.inf
    upper: float = math.inf
    ends: str = "()"

    def __post_init__(self) -> None:
        if self.ends not in ("()", "(]", "[)", "[]"):
            raise ValueError(f"ends must be '()', '(]', '[)' or '[]', got {brief(self.ends)}.")
        if not self.lower < self.upper:
            raise ValueError(f"lower must be below upper, got {self.lower} and {self.upper}.")

    @property
    def includes_lower(self) -> bool:
        """Whether `lower` is a valid value."""
        return self.ends[0] == "[" and math.isfinite(self.lower)

    @property
    def includes_upper(self) -> bool:
        """Whether `upper` is a valid value."""
        return self.ends[1] == "]" and math.isfinite(self.upper)

    def contains(self, value: Any) -> Any:
        """Whether each entry of `value` is in the range. NaN and infinities never are."""
        above = value >= self.lower if self.includes_lower else value > self.lower
        below = value <= self.upper if self.includes_upper else value < self.upper
        return above & below

    def __str__(self) -> str:
        left, right = "[" if self.includes_lower else "(", "]" if self.includes_upper else ")"
        return f"{left}{self.lower:g}, {self.upper:g}{right}"


REAL = Interval()
POSITIVE = Interval(0.0)
NON_NEGATIVE = Interval(0.0, ends="[)")

# Hashing more numbers than this would cost more than the jitted call that asks for the hash.
_MOST_HASHED_ENTRIES = 64


class HashableModule(eqx.Module):
    """A module that holds arrays yet can be hashed, as `jax.jit(module.method)` requires."""

    def __hash__(self) -> int:
        return hash(tuple(map(_hash_key, jax.tree.leaves(self))))


Unit = Literal["variance", "amplitude", "length", "frequency", "velocity", "angle"] | None
Tree = TypeVar("Tree")


class Declaration(NamedTuple):
    """What a field says about its parameter; see `parameter`."""

    range: Interval = REAL
    unit: Unit = None
    ndim: tuple[int, ...] | None = None
    at_least: str | None = None
    is_period: bool = False
    """A period scales as any other length does, so its `unit` is `"length"`."""


def parameter(
    range: Interval = POSITIVE,
    default: Any = dataclasses.MISSING,
    *,
    unit: Unit | Literal["period"] = None,
    ndim: int | tuple[int, ...] = 0,
    at_least: str | None = None,
    kw_only: bool = True,
) -> Any:
    """Declare a learnable field of a kernel.

    Args:
        range: The valid values. Fitting and sampling stay inside them.
        default: The value when none is given. None makes the parameter optional.
        unit: How it scales with the data, which lets `fit` choose a start: like the
            `"variance"` or `"amplitude"` of the values, like a `"length"` or a `"frequency"`
            of the coordinates, or not at all. A `"period"` is a length over which the covariance
            repeats. An `"angle"` is the direction of an axis in radians, so it repeats every half
            turn. A `"velocity"` has an entry per axis of space; time is the last coordinate.
        ndim: The number of axes it has, or the numbers it may have.
        at_least: The name of an earlier field that it must not fall below.
        kw_only: Whether it must be passed by keyword.
    """
    ndims = (ndim,) if isinstance(ndim, int) else ndim
    declaration = Declaration(
        range, "length" if unit == "period" else unit, ndims, at_least, unit == "period"
    )
    return eqx.field(
        default=default,
        kw_only=kw_only,
        converter=_stored,
        metadata={"parameter": declaration},
    )


def known(**options: Any) -> Any:
    """Declare a field whose arrays are traced but never fitted."""
    return eqx.field(metadata={"known": True}, **options)


def shown_as(name: str, **options: Any) -> Any:
    """Declare a field that has another name in the paths of parameters, or with "" none at all."""
    return eqx.field(metadata={"shown_as": name}, **options)


def dimension(**options: Any) -> Any:
    """Declare a static `dim` field."""
    return eqx.field(
        static=True, kw_only=True, converter=lambda dim: as_count("dim", dim), **options
    )


class Parametrised(HashableModule, Stored):
    """A module whose declared parameters are checked: at once if concrete, else by `is_valid`."""

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        if unknown := keywords.keys() - cls.__dataclass_fields__.keys():
            _refuse_keywords(cls, unknown)
        return super().__new__(cls)

    def joint_conditions(self) -> Iterable[tuple[Any, str]]:
        """Rules that no single range expresses, as pairs of a truth value and the rule in words."""
        return ()

    @standard_promotion
    def __check_init__(self) -> None:
        owner = type(self).__name__
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if "parameter" in field.metadata and (value is not None or field.default is not None):
                check_value(f"{owner}: {field.name}", value, field.metadata["parameter"])
            elif not field.metadata.get("static"):
                _check_traceable(owner, field.name, value)
        with jax.ensure_compile_time_eval():
            for holds, rule in _all_conditions(self):
                if not is_traced(holds) and not np.all(holds):
                    raise ValueError(f"{rule}; got {self!r}.")

    def __repr__(self) -> str:
        fields = (
            f"{field.name}={_shown(getattr(self, field.name))}"
            for field in dataclasses.fields(self)
            if field.repr
        )
        return f"{type(self).__name__}({', '.join(fields)})"


class Parameter(NamedTuple):
    """A learnable leaf of a model."""

    value: Any
    declaration: Declaration


def named_parameters(model: PyTree) -> dict[str, Parameter]:
    """The learnable leaves by dotted path. Those without a declaration range over the reals."""
    return {
        name: Parameter(leaf, declaration)
        for path, leaf in jax.tree.leaves_with_path(model)
        for name, declaration in [_describe(model, path)]
        if declaration is not None and (eqx.is_inexact_array(leaf) or type(leaf) in (int, float))
    }


def with_parameters(model: Tree, values: Mapping[str, Any]) -> Tree:
    """A copy of `model` with the leaves at the given full names replaced, unchecked."""
    return jax.tree.map_with_path(lambda at, leaf: values.get(_describe(model, at)[0], leaf), model)


def dtype_of(model: PyTree) -> np.dtype:
    """The precision of a model's parameters."""
    leaves = [as_numbers("kernel", leaf, allow_complex=True) for leaf in jax.tree.leaves(model)]
    return working_dtype(*(leaves or [np.zeros(())]))


def with_dtype(model: Tree, dtype: DTypeLike) -> Tree:
    """A copy of `model` whose real leaves are JAX arrays of `dtype`."""

    def cast(leaf: Any) -> Any:
        is_real = type(leaf) is int or jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return jnp.asarray(leaf, dtype) if is_real else leaf

    return jax.tree.map(cast, model)


def is_valid(model: PyTree) -> Bool[Array, ""]:
    """Whether every parameter in `model` is in its range and every joint constraint holds."""
    checks = [p.declaration.range.contains(p.value) for p in named_parameters(model).values()]
    checks += [holds for part in parts(model) for holds, _ in _all_conditions(part)]
    return functools.reduce(operator.and_, map(jnp.all, checks), jnp.asarray(True))


def parts(model: PyTree) -> Iterator[Parametrised]:
    """Every `Parametrised` module in `model`, outermost first."""
    if isinstance(model, Parametrised):
        yield model
    for child in jax.tree.leaves(
        model, lambda node: node is not model and isinstance(node, Parametrised)
    ):
        if child is not model and isinstance(child, Parametrised):
            yield from parts(child)


def check_value(name: str, value: Any, declaration: Declaration) -> None:
    """Refuse a value of the wrong type or shape, or a concrete one out of range."""
    array = as_numbers(name, value)
    if array.size == 0 or (declaration.ndim is not None and array.ndim not in declaration.ndim):
        kinds = ("a number", "a vector", "a matrix", "an array")
        allowed = " or ".join(kinds[min(ndim, 3)] for ndim in declaration.ndim or (3,))
        raise ValueError(
            f"{name} must be {allowed}, got shape {array.shape}; use jax.vmap for a batch."
        )
    if isinstance(array, np.ndarray) and not declaration.range.contains(array).all():
        raise ValueError(f"{name} must lie in {declaration.range}, got {_shown(array)}.")


def checked(name: str, value: Any, range: Interval = POSITIVE) -> Any:
    """`value` as an array, refused if concrete and out of range: for papers' constructors."""
    check_value(name, value, Declaration(range))
    return as_numbers(name, value)


def _stored(value: Any) -> Any:
    # NumPy keeps a concrete value checkable under jit, and exact whatever JAX's precision.
    try:
        return as_numbers("", value)
    except (TypeError, ValueError):
        return value  # `__check_init__` knows the field's name, and refuses it.


def _check_traceable(owner: str, name: str, value: Any) -> None:
    for leaf in jax.tree.leaves(value):
        if not eqx.is_array_like(leaf):
            raise TypeError(
                f"{owner}: {name} holds {brief(leaf)}, which JAX cannot trace; "
                "declare the field with equinox.field(static=True)."
            )


def _all_conditions(module: Parametrised) -> Iterator[tuple[Any, str]]:
    for field in dataclasses.fields(module):
        if floor := field.metadata.get("parameter", Declaration()).at_least:
            holds = getattr(module, field.name) >= getattr(module, floor)
            yield holds, f"{field.name} must be at least {floor}"
    yield from module.joint_conditions()


def _describe(model: PyTree, path: tuple[Any, ...]) -> tuple[str, Declaration | None]:
    """The dotted name of the leaf at `path`, and its declaration, which is None if it is known."""
    node, declaration, is_known = model, Declaration(), False
    names = [jax.tree_util.keystr((key,), simple=True) for key in path]
    for index, key in enumerate(path):
        if isinstance(key, jax.tree_util.GetAttrKey):
            field = getattr(node, "__dataclass_fields__", {}).get(key.name)
            metadata = field.metadata if field else {}
            if is_known := metadata.get("known", False):
                break
            names[index] = metadata.get("shown_as", key.name)
            declaration = metadata.get("parameter", declaration)
            node = getattr(node, key.name)
        elif isinstance(key, jax.tree_util.FlattenedIndexKey):
            break
        else:
            node = node[key.idx if isinstance(key, jax.tree_util.SequenceKey) else key.key]
    return ".".join(filter(None, names)), None if is_known else declaration


def _hash_key(leaf: Any) -> Any:
    """A key that equal leaves share. Large arrays are not read, and remote ones cannot be."""
    if is_traced(leaf):
        return id(leaf)
    remote = isinstance(leaf, jax.Array) and not leaf.is_fully_addressable
    if remote or np.size(leaf) > _MOST_HASHED_ENTRIES:
        return np.shape(leaf)
    return tuple(np.nan_to_num(np.asarray(leaf)).ravel().tolist())


def _refuse_keywords(cls: type, keywords: Iterable[str]) -> None:
    """Name the right spelling of an argument that a class's constructor does not take."""
    _, *accepted = inspect.signature(cls.__init__).parameters.values()  # type: ignore[misc]
    names = [p.name for p in accepted]
    for keyword in sorted({*keywords} - {*names}):
        if all(p.kind is not p.VAR_KEYWORD for p in accepted):
            raise TypeError(
                f"{cls.__name__} got an unexpected keyword argument {keyword!r}; it takes "
                f"{names}.{suggestion(keyword, names)}"
            )


def _shown(value: Any) -> str:
    if isinstance(value, jax.core.Tracer):
        return f"<traced {value.shape}>" if value.shape else "<traced>"
    if eqx.is_array(value):
        digits: Any = {"float_kind": "{:.6g}".format}
        return np.array2string(np.asarray(value), separator=", ", formatter=digits, threshold=16)
    return repr(value)
