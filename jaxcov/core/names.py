"""Parameter names: dotted paths, or any unique ending of one."""

import difflib
import functools
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeVar

import jax
import numpy as np

from jaxcov.core.messages import brief

Value = TypeVar("Value")

# What scikit-learn, GPJax, tinygp and gstat call our parameters and kernels.
_SYNONYMS = {
    **dict.fromkeys(["period", "periodicity", "range", "scale"], "lengthscale"),
    **dict.fromkeys(["sill", "psill", "sigma", "amplitude", "constant_value"], "variance"),
    **dict.fromkeys(["smoothness", "kappa"], "nu"),
    **dict.fromkeys(["RBF", "ExpSquared", "Gaussian"], "SquaredExponential"),
    **dict.fromkeys(["Exp", "Matern12"], "Exponential"),
    "nugget": "noise",
    "ExpSineSquared": "Periodic",
    "DotProduct": "Linear",
    "WhiteKernel": "White",
}


class UnknownNameError(KeyError, ValueError):
    """A name that fits no parameter, or several. Mappings need it to be a `KeyError`."""

    __str__ = ValueError.__str__


def suggestion(name: str, names: Collection[str]) -> str:
    """A sentence that proposes the one of `names` that was probably meant, or else nothing."""
    ending = name.rpartition(".")[2]
    close = difflib.get_close_matches(_SYNONYMS.get(ending, ending), names, n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def resolve(name: str, names: Collection[str], argument: str = "The name") -> str:
    """The full name that equals `name`, or else the only one that ends in it."""
    if not isinstance(name, str):
        raise UnknownNameError(f"{argument} must be a string such as 'nu', got {brief(name)}.")
    dotted = re.sub(r"\[(\d+)\]", r".\1", name).lstrip(".")
    matches = [dotted] if dotted in names else [n for n in names if n.endswith(f".{dotted}")]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise UnknownNameError(f"{argument} {name!r} is ambiguous; use one of {matches}.")
    hint = suggestion(name, [n.rpartition(".")[2] for n in names])
    raise UnknownNameError(f"{argument} {name!r} is not among the parameters {list(names)}.{hint}")


def resolve_keys(
    mapping: Mapping[str, Value], names: Collection[str], argument: str
) -> dict[str, Value]:
    """`mapping` with full names as its keys."""
    if not isinstance(mapping, Mapping):
        raise TypeError(f"{argument} must be a dict keyed by parameter name, got {brief(mapping)}.")
    resolved: dict[str, Value] = {}
    for name, value in mapping.items():
        full = resolve(name, names, f"In {argument}, the name")
        if full in resolved:
            raise ValueError(f"{argument} names {full!r} twice; keep one entry.")
        resolved[full] = value
    return resolved


def held_names(fixed: Any, names: list[str]) -> set[str]:
    """The full names in `fixed`. The path of a part of the model stands for all within it."""
    if isinstance(fixed, Mapping) or not isinstance(fixed, Iterable | None):
        raise TypeError(
            f"fixed must list parameter names, got {brief(fixed)}; give their values to the kernel."
        )
    paths = dict.fromkeys(n.rsplit(".", k)[0] for n in names for k in range(n.count(".") + 1))
    find = functools.partial(resolve, argument="In fixed, the name")
    held = set()
    for name in [fixed] if isinstance(fixed, str) else () if fixed is None else fixed:
        is_part = any(f".{path}".endswith(f".{name}") for path in paths if path not in names)
        path = find(name, paths if is_part else names)
        held |= {n for n in names if f"{n}.".startswith(f"{path}.")}
    return held


def named_bounds(bounds: Any, names: Iterable[str], held: set[str]) -> dict[str, tuple[Any, Any]]:
    """Checked `(lower, upper)` arrays by full name, with infinities for open sides."""
    checked = {}
    for name, pair in resolve_keys(bounds, list(names), "bounds").items():
        try:
            low, high = pair  # type: ignore[misc]
            low = np.asarray(-np.inf if low is None else low, float)
            high = np.asarray(np.inf if high is None else high, float)
            ordered = np.all(low < high)
        except (TypeError, ValueError):
            ordered = np.False_
        if not ordered:
            raise ValueError(
                f"bounds[{name!r}] must be (lower, upper) with lower < upper, or None for an open "
                f"side; got {brief(pair)}."
            )
        if name in held:
            raise ValueError(f"{name} is both in fixed and in bounds; remove it from one.")
        checked[name] = (low, high)
    return checked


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
