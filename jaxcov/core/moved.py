"""Where modules of earlier releases are now. A pickle names each class by its module."""

import functools
import importlib
import sys
import types
from typing import Any

MOVED = {
    "inference.names": "core.names",
    "kernels.parameters": "core.parameters",
    "numerics.grid": "core.grid",
    "numerics.interval": "core.parameters",
    "numerics.sites": "core.sites",
}


def keep_old_names() -> None:
    """Make each old module's name resolve to the contents of its successor."""
    for old, new in MOVED.items():
        # An old module's name may now belong to a package, which then forwards what it lacks.
        module = sys.modules.setdefault(f"jaxcov.{old}", types.ModuleType(f"jaxcov.{old}"))
        vars(module)["__getattr__"] = functools.partial(_forwarded, f"jaxcov.{new}")


def _forwarded(successor: str, name: str) -> Any:
    if name.startswith("__"):  # Tools probe modules for these, and must not get another's.
        raise AttributeError(name)
    return getattr(importlib.import_module(successor), name)
