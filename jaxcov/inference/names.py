"""Parameter names: dotted paths, or any unique ending of one."""

import difflib
import re
from collections.abc import Collection, Mapping
from typing import Any, TypeVar

import jax

Value = TypeVar("Value")


class UnknownNameError(KeyError, ValueError):
    """A name that fits no parameter, or several. Mappings need it to be a `KeyError`."""

    __str__ = ValueError.__str__


def resolve(name: str, names: Collection[str], argument: str = "The name") -> str:
    """The one full name that `name` is, or ends."""
    if not isinstance(name, str):
        raise UnknownNameError(f"{argument} must be a string such as 'nu', got {name!r}.")
    dotted = re.sub(r"\[(\d+)\]", r".\1", name).lstrip(".")
    matches = [dotted] if dotted in names else [n for n in names if n.endswith(f".{dotted}")]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise UnknownNameError(f"{argument} {name!r} is ambiguous; use one of {matches}.")
    close = difflib.get_close_matches(name, [n.rpartition(".")[2] for n in names], n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise UnknownNameError(f"{argument} {name!r} is not among the parameters {list(names)}.{hint}")


def resolve_keys(
    mapping: Mapping[str, Value], names: Collection[str], argument: str
) -> dict[str, Value]:
    """`mapping` with full names as its keys."""
    if not isinstance(mapping, Mapping):
        raise TypeError(f"{argument} must be a dict keyed by parameter name, got {mapping!r}.")
    resolved: dict[str, Value] = {}
    for name, value in mapping.items():
        full = resolve(name, names, f"In {argument}, the name")
        if full in resolved:
            raise ValueError(f"{argument} names {full!r} twice; keep one entry.")
        resolved[full] = value
    return resolved


@jax.tree_util.register_pytree_node_class
class ByName(dict[str, Any]):
    """A dict keyed by full parameter names, which also accepts any unique ending.

    >>> ByName({"kernel.nu": 1.5, "noise": 0.1})["nu"]
    1.5
    """

    def __missing__(self, name: str) -> Any:
        return self[resolve(name, list(self))]

    def __contains__(self, name: object) -> bool:
        try:
            resolve(name, list(self))  # type: ignore[arg-type]
        except UnknownNameError:
            return False
        return True

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def tree_flatten(self) -> tuple[list[Any], tuple[str, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: list[Any]) -> "ByName":
        return cls(zip(names, values, strict=True))
