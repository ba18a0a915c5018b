"""The versioned state of an object: a tree of JSON values, which refers to arrays by number.

`jaxcov.save` writes it to a file, and `pickle` stores it too. `docs/saving.md` defines it.
"""

import copy
import dataclasses
import functools
import inspect
import json
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import numpyro.distributions
from jax.sharding import Mesh
from numpyro.distributions import Distribution, constraints, transforms
from numpyro.infer.hmc import HMCState
from numpyro.infer.hmc_util import HMCAdaptState

from jaxcov.core.messages import warn
from jaxcov.core.moved import current_name, fill_defaults
from jaxcov.core.names import ByName

VERSION = 1

# The attributes that hold a NumPyro constructor's arguments, where the two have different names.
_NUMPYRO_ATTRIBUTES = {"base_distribution": "base_dist", "mask": "_mask"}
_CONTAINERS = {"tuple": tuple, "dict": dict, "by_name": ByName}


class Foreign(NamedTuple):
    """A class, function or other object that belongs neither to jaxcov nor to NumPyro."""

    name: str
    value: Any


class Encoder:
    """Turns objects into JSON values, and collects the arrays and foreign objects they refer to.

    If `opens_foreign`, a foreign dataclass or named tuple is stored as its class and its fields.
    """

    def __init__(self, opens_foreign: bool) -> None:
        self.opens_foreign = opens_foreign
        self.arrays: list[np.ndarray] = []
        self.foreign: list[Foreign] = []
        # Each object is kept beside its node, so that no other can take over its id.
        self._nodes: dict[int, tuple[Any, Any]] = {}

    def encode(self, value: Any) -> Any:
        """The JSON value of an object."""
        kind = type(value)
        if value is None or isinstance(value, Mesh):
            return None
        if kind in (bool, int, str) or (kind is float and math.isfinite(value)):
            return value
        if kind in (float, complex):
            return {kind.__name__: repr(value)}
        if kind is list:
            return [self.encode(item) for item in value]
        for tag, container in _CONTAINERS.items():
            if kind is container:
                items = [list(pair) for pair in value.items()] if tag != "tuple" else list(value)
                return {tag: self.encode(items)}
        if kind is np.ndarray or isinstance(value, np.generic | jax.Array | jax.core.Tracer):
            return self._once(value, self._array)
        if (node := self._of_numpyro(value)) is not None:
            return node
        name = _full_name(kind)
        if name in _own_classes():
            return {"class": name, "fields": self.encode_fields(value)}
        if self.opens_foreign and _has_fields(kind):
            return {"class": self._once(kind, self._foreign), "fields": self.encode_fields(value)}
        return self._once(value, self._foreign)

    def encode_fields(self, value: Any) -> dict[str, Any]:
        """The fields of an object, without whatever it has cached."""
        if isinstance(value, tuple):
            fields = value._asdict()  # type: ignore[attr-defined]
        else:
            fields, declared = value.__getstate__() or {}, _declared(type(value))
            cached = () if declared is None else vars(value).keys() - declared
            fields = {name: field for name, field in fields.items() if name not in cached}
        return {name: self.encode(field) for name, field in fields.items()}

    def _once(self, value: Any, encode: Callable[[Any], Any]) -> Any:
        if id(value) not in self._nodes:
            self._nodes[id(value)] = value, encode(value)
        return self._nodes[id(value)][1]

    def _array(self, value: Any) -> Any:
        if isinstance(value, jax.core.Tracer):
            raise TypeError("A traced value cannot be stored; do it outside jit, vmap and grad.")
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            data = self._array(np.asarray(jax.random.key_data(value)))
            return {"key": data, "impl": str(jax.random.key_impl(value))}
        if value.dtype.kind not in "biufcmMSU":
            return self._foreign(value)
        self.arrays.append(np.asarray(value))
        tag = "jax" if isinstance(value, jax.Array) else "numpy"
        return {"scalar" if isinstance(value, np.generic) else tag: len(self.arrays) - 1}

    def _foreign(self, value: Any) -> Any:
        name = getattr(value, "__name__", None)
        name = name if isinstance(name, str) else f"{type(value).__name__}()"
        number = sum(other.name == name for other in self.foreign)
        self.foreign.append(Foreign(name, value))
        return {"foreign": name, "number": number}

    def _of_numpyro(self, value: Any) -> Any:
        """A NumPyro object as a call of its public constructor, if its attributes give one."""
        name = _numpyro_names().get(type(value))
        if name is None:
            return None
        constructor = _numpyro_objects()[name]
        if not isinstance(constructor, type):
            return {"numpyro": name}
        names = [n for n in inspect.signature(constructor).parameters if n != "validate_args"]
        try:
            arguments = {n: getattr(value, _NUMPYRO_ATTRIBUTES.get(n, n)) for n in names}
            if "covariance_matrix" in arguments:  # The constructor takes one of three forms.
                del arguments["covariance_matrix"], arguments["precision_matrix"]
            if not isinstance(value, tuple):
                constructor(**arguments)
        except (AttributeError, KeyError, TypeError, ValueError):
            return None
        return {"numpyro": name, "arguments": {n: self.encode(x) for n, x in arguments.items()}}


class Decoder:
    """The inverse of `Encoder`. It builds only known classes, and imports nothing."""

    def __init__(self, arrays: Sequence[np.ndarray], foreign: Sequence[Foreign]) -> None:
        self._arrays, self._foreign = arrays, foreign
        self._on_device = functools.cache(self._jax_array)

    def decode(self, node: Any) -> Any:
        """The object of a JSON value."""
        match node:
            case None | bool() | int() | float() | str():
                return node
            case list():
                return [self.decode(item) for item in node]
            case {"float": str(text)}:
                return float(text)
            case {"complex": str(text)}:
                return complex(text)
            case {"numpy": int(index)}:
                return self._arrays[index]
            case {"scalar": int(index)}:
                return self._arrays[index][()]
            case {"jax": int(index)}:
                return self._on_device(index)
            case {"key": data, "impl": str(name)}:
                return jax.random.wrap_key_data(self.decode(data), impl=name)
            case {"foreign": str(name), "number": int(number)}:
                candidates = [each.value for each in self._foreign if each.name == name]
                return candidates[number % len(candidates)]
            case {"numpyro": str(name), "arguments": dict(arguments)}:
                return _look_up(_numpyro_objects(), name)(**self.decode_fields(arguments))
            case {"numpyro": str(name)}:
                return _look_up(_numpyro_objects(), name)
            case {"class": name, "fields": dict(fields)}:
                return self._instance(name, self.decode_fields(fields))
            case dict() if len(node) == 1 and (tag := next(iter(node))) in _CONTAINERS:
                return _CONTAINERS[tag](self.decode(node[tag]))
        raise ValueError(f"it holds an entry of unknown form, {node!r:.80}")

    def decode_fields(self, fields: dict[str, Any]) -> dict[str, Any]:
        """The inverse of `Encoder.encode_fields`."""
        return {name: self.decode(node) for name, node in fields.items()}

    def _instance(self, name: Any, fields: dict[str, Any]) -> Any:
        own = isinstance(name, str)
        kind = _look_up(_own_classes(), current_name(name)) if own else self.decode(name)
        if not (isinstance(kind, type) and _has_fields(kind)):
            raise ValueError(f"it has fields for {kind!r:.80}, which is no class with fields")
        if issubclass(kind, tuple):
            return kind(**fields)
        instance = object.__new__(kind)
        _set_fields(instance, fields)
        declared = _declared(kind)
        for field in vars(instance):
            if callable(getattr(kind, field, None)) if declared is None else field not in declared:
                raise ValueError(f"it has a field {field!r}, which {kind.__name__} lacks")
        if not own and (lacking := (declared or set()) - set(vars(instance))):
            raise ValueError(f"it lacks the field {min(lacking)!r} of {kind.__name__}")
        return instance

    def _jax_array(self, index: int) -> Any:
        # Where JAX would round the array, it stays in NumPy and loses nothing.
        array = self._arrays[index]
        is_exact = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
        return jax.device_put(array) if is_exact else array


def header() -> dict[str, Any]:
    """What every stored state begins with."""
    has_float64 = jax.dtypes.canonicalize_dtype(float) == np.float64
    return {"format": "jaxcov", "version": VERSION, "float64": bool(has_float64)}


def check_header(found: Any, source: str) -> None:
    """Refuse a foreign or a newer state, and warn if its precision is not available."""
    is_ours = isinstance(found, dict) and found.get("format") == "jaxcov"
    if not (is_ours and type(found.get("version")) is int and found["version"] > 0):
        raise ValueError("it was not written by jaxcov")
    if found["version"] > VERSION:
        raise ValueError(
            f"it is from a newer release, with format version {found['version']}, and this one "
            f"reads up to version {VERSION}; upgrade jaxcov"
        )
    if found["float64"] and not header()["float64"]:
        warn(
            f"{source} was saved in float64, but JAX is in float32 mode, so results will differ. "
            'Call jax.config.update("jax_enable_x64", True) at start-up.',
        )


class Stored:
    """A base class whose pickles hold the versioned state, and no internals of JAX or NumPyro."""

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        encoder = Encoder(opens_foreign=False)
        text = json.dumps(header() | {"fields": encoder.encode_fields(self)})
        state = text, encoder.arrays, [tuple(each) for each in encoder.foreign]
        return object.__new__, (type(self),), state, None, None, restore

    # Copies would otherwise take the same route, which is slow and closed to traced values.

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin


def restore(instance: Any, state: tuple[str, list[np.ndarray], list[tuple[str, Any]]]) -> None:
    """Fill in an unpickled `Stored`. Pickles name this function, so it must stay here."""
    text, arrays, foreign = state
    found = json.loads(text)
    try:
        check_header(found, "This pickle")
    except ValueError as error:
        raise ValueError(f"Cannot unpickle this {type(instance).__name__}: {error}.") from None
    decoder = Decoder(arrays, [Foreign(*pair) for pair in foreign])
    _set_fields(instance, decoder.decode_fields(found["fields"]))


def _full_name(kind: type) -> str:
    """The full name of a class."""
    return f"{kind.__module__}.{kind.__qualname__}"


def _declared(kind: type) -> set[str] | None:
    """The names of the fields of a dataclass; None for any other class."""
    return {f.name for f in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else None


def _set_fields(instance: Any, fields: dict[str, Any]) -> None:
    """Set the fields, with the defaults of those that were added since the state was stored."""
    if hasattr(type(instance), "__setstate__"):
        instance.__setstate__(fields)
    else:
        for name, value in fields.items():
            object.__setattr__(instance, name, value)
    fill_defaults(instance)


def _has_fields(kind: type) -> bool:
    is_named_tuple = issubclass(kind, tuple) and hasattr(kind, "_fields")
    is_own_distribution = issubclass(kind, Distribution) and kind.__module__.startswith("jaxcov.")
    return (
        dataclasses.is_dataclass(kind)
        or is_named_tuple
        or issubclass(kind, Stored)
        or is_own_distribution
    )


def _look_up(table: dict[str, Any], name: str) -> Any:
    if name not in table:
        raise ValueError(f"it holds a {name!r:.80}, which this release does not know")
    return table[name]


@functools.cache
def _own_classes() -> dict[str, type]:
    """The classes that a state may hold, from the modules that importing jaxcov has loaded."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("jaxcov.")]
    kinds = (x for module in modules for x in vars(module).values() if isinstance(x, type))
    own = (kind for kind in kinds if kind.__module__.startswith("jaxcov."))
    return {_full_name(kind): kind for kind in own if _has_fields(kind)}


@functools.cache
def _numpyro_objects() -> dict[str, Any]:
    """NumPyro's public distributions, transforms and constraints, and the state of its sampler."""
    bases = Distribution, transforms.Transform, constraints.Constraint
    found: dict[str, Any] = {"HMCState": HMCState, "HMCAdaptState": HMCAdaptState}
    for module in (numpyro.distributions, transforms, constraints):
        for name, value in vars(module).items():
            if name[0] != "_" and issubclass(
                value if isinstance(value, type) else type(value), bases
            ):
                found[name] = value
    return found


@functools.cache
def _numpyro_names() -> dict[type, str]:
    # A ready-made constraint such as `real_vector` may share its class with a constructor, which
    # then wins.
    items = sorted(_numpyro_objects().items(), key=lambda item: isinstance(item[1], type))
    return {value if isinstance(value, type) else type(value): name for name, value in items}
