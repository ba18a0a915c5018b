"""Keeping a subclass consistent when it redefines its parent's covariance.

A covariance can be defined by several methods, and a family states facts that follow from its
formula, such as its spectrum. Plain inheritance would mix the child's formula with the parent's
other methods, in both directions. This module alone looks at which class defines which method.

A base class (`Kernel`, `Radial`, `Spectral`) lists in `_definitions` the methods of which any one
defines the covariance. Its own versions of all methods are the general ones, which hold for any.
"""

import functools
import inspect
from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeVar

Method = TypeVar("Method", bound=Callable[..., Any])


def reset_superseded(cls: type, base: type, kept: Collection[str]) -> bool:
    """If `cls` replaces an inherited definition, restore `base`'s general form of all the rest.

    `kept` names the attributes that do not follow from the formula, and stay inherited. The result
    says whether `cls` has such a replaced definition.
    """
    definers = _definers(cls.__mro__, base)
    if len(definers) < 2:
        return False
    current = cls.__mro__[: cls.__mro__.index(definers[0]) + 1]
    for name in _members(base) - {*kept}:
        inherited = not any(name in vars(c) for c in current)
        if inherited and _found(cls.__mro__, name) is not vars(base)[name]:
            setattr(cls, name, vars(base)[name])
    return True


def general(method: Method) -> Method:
    """Decorate a base class's method that computes from the kernel's other methods.

    If a redefinition reaches it through `super()`, those other methods must be the parent's.
    Otherwise the child's change would be applied twice, or call itself for ever.
    """

    @functools.wraps(method)
    def wrapper(self: Any, *arguments: Any, **keywords: Any) -> Any:
        cls = _seen_by_super(self.__class__, method.__name__)
        if cls is not type(self):
            self, fields = object.__new__(cls), vars(self)
            vars(self).update(fields)
        return method(self, *arguments, **keywords)

    return wrapper  # type: ignore[return-value]


def overrides(kernel: Any, base: type, *names: str) -> bool:
    """Whether any of these attributes differs from `base`'s."""
    return any(_found(type(kernel).__mro__, n) is not _found(base.__mro__, n) for n in names)


class Replaceable:
    """A read-only attribute that, unlike a property, a user's field of the same name can hide."""

    def __init__(self, getter: Callable[[Any], Any]) -> None:
        self.getter, self.__doc__ = getter, getter.__doc__

    def __get__(self, kernel: Any, owner: type | None = None) -> Any:
        if kernel is None:  # Otherwise `dataclasses` would take this for that field's default.
            raise AttributeError(self.getter.__name__)
        return self.getter(kernel)


def not_from_field(kernel: Any, name: str) -> Any:
    """An attribute of a kernel, passing over any field that merely has the same name."""
    if name not in vars(kernel):
        return getattr(kernel, name)
    members = (vars(c).get(name) for c in type(kernel).__mro__)
    return next(filter(inspect.ismethoddescriptor, members)).__get__(kernel)  # type: ignore[union-attr]


@functools.cache
def _seen_by_super(cls: type, name: str) -> type:
    """`cls`, with the interface of the parent if the general method `name` is called by a child."""
    base = next(c for c in reversed(cls.__mro__) if name in vars(c))
    # A class made here records, for each base, the part of the hierarchy that it stands for.
    acts_as = vars(cls).get("_acts_as", {})
    order: Sequence[type] = acts_as.get(base, cls.__mro__)
    having = [c for c in order if name in vars(c)]
    callers = having[: [vars(c)[name] for c in having].index(vars(base)[name])]
    parents = order[order.index(callers[-1]) + 1 :] if callers else ()
    if not 0 < len(_definers(parents, base)) < len(_definers(order, base)):
        return cls
    # Members that `base` shares with a class above it are that class's to roll back.
    names = _members(base) - {n for c in base.__mro__[1:] for n in vars(c)}
    members = {n: _found(parents, n) for n in names - cls.__dataclass_fields__.keys()}  # type: ignore[attr-defined]
    return type(cls.__name__, (cls,), members | {"_acts_as": acts_as | {base: parents}})


def _definers(classes: Sequence[type], base: type) -> list[type]:
    """Those of the classes that define the covariance by a method of their own."""
    methods = {name: _found(base.__mro__, name) for name in vars(base)["_definitions"]}
    return [c for c in classes if any(vars(c).get(n, m) is not m for n, m in methods.items())]


def _members(base: type) -> set[str]:
    return {name for name in vars(base) if not name.startswith(("__", "_abc", "_definitions"))}


def _found(classes: Sequence[type], name: str) -> Any:
    return next((vars(c)[name] for c in classes if name in vars(c)), None)
