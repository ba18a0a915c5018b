"""Imports run one way, importing changes nothing, and the public surface stays as released."""

import ast
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import jaxcov as jc

PACKAGE = Path(jc.__file__).parent
PUBLIC_API = Path(__file__).parent / "public_api.txt"
LAYERS = [
    {"core"},
    {"numerics"},
    {"special"},
    {"kernels"},
    {"solvers", "simulate", "empirical", "properties"},
    {"processes"},
    {"inference"},
    {"interop", "plot", "datasets"},
]


def imported_packages(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = [(prefix + alias.name).split(".") for alias in node.names]
            yield from (name[1] for name in names if name[0] == "jaxcov")


def test_imports_never_run_upwards():
    height = {package: level for level, packages in enumerate(LAYERS) for package in packages}
    upward = [
        (path.name, package)
        for path in PACKAGE.glob("*/**/*.py")
        for package in imported_packages(path)
        if height[package] > height[path.relative_to(PACKAGE).parts[0]]
    ]
    assert upward == []


def test_importing_changes_no_setting_and_loads_nothing_optional():
    source = """
import sys, jax, jax.extend
before = dict(jax.config.values)
import jaxcov
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "arviz", "sklearn", "tinygp", "gpjax", "pandas"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # Refused once any array has been made.
"""
    assert subprocess.run([sys.executable, "-c", source]).returncode == 0


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if not p.name.startswith("_")]
    return re.sub(r"<.*? object at .*?>", "...", str(inspect.Signature(bare)))


def public_api(module=jc):
    """A line for each exported function and class, and each public member defined by jaxcov."""
    for name in module.__all__:
        value, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(value):
            yield from public_api(importlib.import_module(value.__name__))
            continue
        yield path + (signature(value) if callable(value) else "")
        owners = [c for c in getattr(value, "__mro__", ()) if c.__module__.startswith("jaxcov")]
        inherited = {m for c in owners[1:] if c.__name__ in jc.kernels.__all__ for m in dir(c)}
        for member in sorted({m for c in owners for m in vars(c) if m[0] != "_"} - inherited):
            attribute = getattr(value, member, None)
            is_method = inspect.isroutine(attribute) and callable(attribute)
            yield f"{path}.{member}" + (signature(attribute) if is_method else "")


def test_public_names_and_signatures_are_those_recorded():
    # Lines may be added, or gain optional arguments: `python tests/test_structure.py` records that.
    assert list(public_api()) == PUBLIC_API.read_text().splitlines()


if __name__ == "__main__":
    PUBLIC_API.write_text("\n".join(public_api()) + "\n")
