"""Keeping a subclass consistent when it redefines its parent's covariance.

A covariance can be defined by several methods, and a family states facts that follow from its
formula, such as its spectrum. Plain inheritance would mix the child's formula with the parent's
other methods. This module alone looks at which class defines which method.
"""

from collections.abc import Callable, Collection, Sequence
from typing import Any


def reset_superseded(
    cls: type, base: type, definitions: Sequence[str], kept: Collection[str]
) -> bool:
    """If `cls` replaces an inherited definition, restore `base`'s general form of all the rest.

    Args:
        cls: A new subclass of `base`.
        base: The class whose versions of these names hold for any covariance.
        definitions: The methods of which any one defines the covariance.
        kept: The attributes of `base` that do not follow from the formula, and stay inherited.

    Returns:
        Whether `cls` has such a replaced definition.
    """
    definers = [c for c in cls.__mro__ if any(_own(c, base, name) for name in definitions)]
    if len(definers) < 2:
        return False
    current = cls.__mro__[: cls.__mro__.index(definers[0]) + 1]
    for name in vars(base).keys() - {*kept, "_abc_impl"}:
        inherited = not name.startswith("__") and not any(name in vars(c) for c in current)
        if inherited and getattr(cls, name) is not vars(base)[name]:
            setattr(cls, name, vars(base)[name])
    return True


def nearest_definition(kernel: Any, base: type, name: str) -> Callable[..., Any] | None:
    """The closest version of a method other than `base`'s, even if a subclass has reset it.

    A redefinition that calls `super()` reaches its parent's formula through this.
    """
    return next(filter(None, (_own(c, base, name) for c in type(kernel).__mro__)), None)


def overrides(kernel: Any, base: type, *names: str) -> bool:
    """Whether any of these attributes differs from `base`'s."""
    return any(getattr(type(kernel), name, None) is not getattr(base, name, None) for name in names)


def _own(cls: type, base: type, name: str) -> Any:
    own = vars(cls).get(name)
    return None if own is getattr(base, name) else own
