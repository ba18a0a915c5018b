"""The rules of the architecture hold, importing changes nothing, and released names stay.

Each rule is a function that lists its violations in a `Sources`. So it runs both on the package,
where it must find none, and on examples, where it must find one.
"""

import ast
import fnmatch
import graphlib
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxcov as jc
from jaxcov.core import moved

PACKAGE = Path(jc.__file__).parent
PUBLIC_API = Path(__file__).parent / "public_api.txt"
LAYERS = [
    {"core"},
    {"numerics"},
    {"special"},
    {"kernels", "likelihoods"},
    {"solvers", "simulate", "empirical", "properties"},
    {"processes"},
    {"inference"},
    {"interop", "plot", "datasets", "storage"},
    {""},  # jaxcov/__init__.py
]
OPTIONAL = {"matplotlib", "arviz", "sklearn", "tinygp", "gpjax", "pandas"}
SLOW_TO_IMPORT = {"scipy.signal", "scipy.stats"}
KERNEL = "jaxcov.kernels.base.Kernel"
IMPORT = ast.Import | ast.ImportFrom
FUNCTION = ast.FunctionDef | ast.AsyncFunctionDef


def nodes(tree, kind):
    return [node for node in ast.walk(tree) if isinstance(node, kind)]


def package_of(name):
    """The top-level folder of jaxcov that holds a dotted name."""
    return f"{name}.".split(".")[1]


def is_ours(name):
    return name.split(".")[0] == "jaxcov"


def is_call(node, *names):
    return isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[-1] in names


def imported(node):
    """The dotted names that an import statement asks for."""
    prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
    return [prefix + alias.name for alias in node.names]


class Sources:
    """Parsed modules, and the definitions that their names refer to."""

    def __init__(self, texts):
        self.trees = {module: ast.parse(text) for module, text in texts.items()}
        self.classes, self.aliases = {}, {}
        for module, tree in self.trees.items():
            self.classes |= {f"{module}.{c.name}": (module, c) for c in nodes(tree, ast.ClassDef)}
            for node in nodes(tree, IMPORT):
                for alias, name in zip(node.names, imported(node), strict=True):
                    if isinstance(node, ast.Import) and not alias.asname:
                        name = name.split(".")[0]  # `import a.b` binds only `a`.
                    self.aliases[f"{module}.{alias.asname or name.split('.')[-1]}"] = name

    def definition(self, module, node):
        """The dotted name under which an expression's value was defined, through re-exports."""
        if isinstance(node, ast.Attribute):
            name = f"{self.definition(module, node.value)}.{node.attr}"
        else:
            name = f"{module}.{node.id}" if isinstance(node, ast.Name) else ""
        while self.aliases.get(name, name) != name:
            name = self.aliases[name]
        return name

    def ancestors(self, name):
        """Our classes from which the named class inherits."""
        module, node = self.classes[name]
        bases = {self.definition(module, base) for base in node.bases} & self.classes.keys()
        return bases.union(*map(self.ancestors, bases))

    def dependencies(self, tree):
        """Our modules that a tree imports, by statement or through `importlib`, with the nodes."""
        for node in ast.walk(tree):
            if isinstance(node, IMPORT):
                for name in filter(is_ours, imported(node)):
                    yield node, name if name in self.trees else name.rpartition(".")[0]
            elif is_call(node, "import_module", "__import__"):
                parts = getattr(node.args[0], "values", node.args[:1])  # Those of an f-string.
                pattern = "".join(p.value if isinstance(p, ast.Constant) else "*" for p in parts)
                if is_ours(pattern):
                    yield from ((node, name) for name in fnmatch.filter(self.trees, pattern))

    def outside_kernels(self):
        return [item for item in self.trees.items() if package_of(item[0]) != "kernels"]


def upward_imports(sources):
    height = {package: level for level, packages in enumerate(LAYERS) for package in packages}
    for module, tree in sources.trees.items():
        for node, name in sources.dependencies(tree):
            if height[package_of(name)] > height[package_of(module)]:
                yield f"{module}:{node.lineno} imports {name}"


def import_cycles(sources):
    """One cycle, if there is any. Local imports and those for type checkers count too."""
    graph = {m: {name for _, name in sources.dependencies(t)} for m, t in sources.trees.items()}
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        yield " imports ".join(reversed(error.args[1]))


def local_imports(sources):
    """Imports of our modules inside a function.

    An adapter subclasses a class of an optional library, so it cannot be imported with jaxcov.
    Only such a module may be loaded on demand, and only as a plug-in, through `importlib`.
    """

    def is_adapter(module):
        statements = [node for node in sources.trees[module].body if isinstance(node, IMPORT)]
        return any(name.split(".")[0] in OPTIONAL for node in statements for name in imported(node))

    for module, tree in sources.trees.items():
        for function in nodes(tree, FUNCTION):
            for node, name in sources.dependencies(function):
                if isinstance(node, IMPORT) or not is_adapter(name):
                    yield f"{module}:{node.lineno} imports {name} in {function.name}"


def private_names(definitions):
    """The private names that some statements define, as variables, methods or attributes."""
    names = set()
    for node in definitions:
        if isinstance(node, FUNCTION | ast.ClassDef):
            names.add(node.name)
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            stores = [n for n in nodes(node, ast.Name | ast.Attribute) if type(n.ctx) is ast.Store]
            names |= {re.sub(r"^(self|cls)\.", "", ast.unparse(target)) for target in stores}
    return {name for name in names if re.fullmatch(r"_\w+(?<!__)", name)}


def external_objects(sources, module):
    """Variables that hold an instance of another library's class, whose names are not ours."""
    for node in nodes(sources.trees[module], ast.Assign):
        called = sources.definition(module, getattr(node.value, "func", None))
        if not is_ours(called) and called.rpartition(".")[2][:1].isupper():
            yield from map(ast.unparse, node.targets)


def foreign_private_names(sources):
    """Another package's private names that are imported, read, written or overridden."""
    # A module's private function must not excuse the use of a foreign method of the same name.
    members = {}
    for module, node in sources.classes.values():
        members.setdefault(package_of(module), set()).update(private_names(ast.walk(node)))
    anywhere = set().union(*members.values())

    for module, tree in sources.trees.items():
        package = package_of(module)
        foreign = anywhere - members.get(package, set())
        external = set(external_objects(sources, module))
        for node in ast.walk(tree):
            names = imported(node) if isinstance(node, IMPORT) else []
            attribute = None
            if isinstance(node, ast.Attribute):
                names = [sources.definition(module, node)]
                attribute = None if ast.unparse(node.value) in external else node.attr
            elif is_call(node, "getattr", "hasattr", "setattr", "__setattr__"):
                attribute = next((a.value for a in node.args if isinstance(a, ast.Constant)), None)
            names = [name for name in names if is_ours(name) and package_of(name) != package]
            if attribute in foreign or any(re.search(r"\._(?!_)", name) for name in names):
                yield f"{module}:{node.lineno} uses {ast.unparse(node)}"

    for name, (module, node) in sources.classes.items():
        for base in sources.ancestors(name):
            if package_of(base) != package_of(module):
                inherited = private_names(sources.classes[base][1].body)
                for member in private_names(node.body) & inherited:
                    yield f"{module}:{node.lineno} overrides {base}.{member}"


def family_tests(sources):
    """Outside `kernels`, a subclass of `Kernel` is only constructed, subclassed or an annotation.

    Any other mention is a test for it: in `isinstance`, a comparison, a pattern or a table.
    """
    families = {name for name in sources.classes if KERNEL in sources.ancestors(name)}
    bare_names = {name.rpartition(".")[2] for name in families}
    for module, tree in sources.outside_kernels():
        allowed = set()
        for node in ast.walk(tree):
            if isinstance(node, ast.Call):  # A constructor, or a class method that acts as one.
                allowed |= {node.func, getattr(node.func, "value", None)}
            for annotation in filter(
                None, (getattr(node, f, 0) for f in ("annotation", "returns"))
            ):
                allowed.update(ast.walk(annotation))
            allowed.update(getattr(node, "bases", ()))
        for node in nodes(tree, ast.Name | ast.Attribute):
            if node not in allowed and sources.definition(module, node) in families:
                yield f"{module}:{node.lineno} tests for {ast.unparse(node)}"
        for node in nodes(tree, ast.Compare):
            constants = {constant.value for constant in nodes(node, ast.Constant)}
            if "__name__" in ast.unparse(node) and constants & bare_names:
                yield f"{module}:{node.lineno} tests {ast.unparse(node)}"


def method_comparisons(sources):
    """Outside `kernels`, code that detects an override, as `type(x).f is Base.f` does."""
    methods = {
        member.name
        for _, node in sources.classes.values()
        for member in node.body
        if isinstance(member, FUNCTION)
    }

    def is_class(module, node):
        if is_call(node, "type") or re.fullmatch(r"cls|.*\.__class__", ast.unparse(node)):
            return True
        return sources.definition(module, node) in sources.classes

    def is_method(module, node):
        if is_call(node, "getattr", "vars"):
            return bool(node.args) and is_class(module, node.args[0])
        if not isinstance(node, ast.Attribute):
            return False
        if node.attr in ("__func__", "__code__"):
            return True
        return node.attr in methods | {"__dict__"} and is_class(module, node.value)

    for module, tree in sources.outside_kernels():
        for node in nodes(tree, ast.Compare):
            if any(is_method(module, operand) for operand in (node.left, *node.comparators)):
                yield f"{module}:{node.lineno} compares {ast.unparse(node)}"


# For each rule, texts of a module `jaxcov.solvers.new` that break it, beside these modules.
EXAMPLE_PACKAGE = {
    "jaxcov.kernels": "from jaxcov.kernels.base import Kernel, Matern",
    "jaxcov.kernels.base": """
_LIMIT = 1
class Kernel:
    def __init__(self): self._table = None
    def _profile(self): ...
    def diag(self): ...
class Radial(Kernel): ...
class Matern(Radial): ...
""",
    "jaxcov.solvers.base": "",
    "jaxcov.solvers.adapter": "import tinygp",
    "jaxcov.solvers.default": "from jaxcov.solvers import new",
    "jaxcov.processes.process": "",
}
EXAMPLE_HEADER = "from jaxcov import kernels\nfrom jaxcov.kernels import Kernel, Matern as M\n"
VIOLATIONS = {
    upward_imports: ["from jaxcov.processes.process import Process"],
    import_cycles: [
        "from jaxcov.solvers.default import choose",
        "if TYPE_CHECKING: import jaxcov.solvers.default",
    ],
    local_imports: [
        "def f(): from jaxcov.solvers import base",
        "def f(): import jaxcov.solvers.adapter",
        "def f(): importlib.import_module('jaxcov.solvers.base')",
        "def f(name): import_module(f'jaxcov.solvers.b{name}')",
    ],
    foreign_private_names: [
        "from jaxcov.kernels.base import _LIMIT",
        "kernels.base._LIMIT",
        "def _profile(kernel): kernel._profile()",
        "kernel._table = None",
        "getattr(kernel, '_table')",
        "class Mine(M):\n def _profile(self): ...",
    ],
    family_tests: [
        "isinstance(kernel, M)",
        "isinstance(kernel, int | kernels.base.Radial)",
        "type(kernel) is kernels.Matern",
        "EXPONENTS = {M: 1}",
        "match kernel:\n case M(): ...",
        "type(kernel).__name__ == 'Matern'",
    ],
    method_comparisons: [
        "type(kernel).diag is not base",
        "method == Kernel.diag",
        "kernel.diag.__func__ is base",
        "getattr(type(kernel), name) is base",
        "'diag' in vars(type(kernel))",
    ],
}
ALLOWED = """
class Mine(M):
    def _own(self, other: M | None) -> M:
        from numpyro.infer import MCMC
        sampler = MCMC()
        sampler._table = None
        importlib.import_module("jaxcov.solvers.adapter")
        return other._own()._replace() if isinstance(other, Kernel) else M() + M.from_range(1)
"""


def example(text):
    return Sources(EXAMPLE_PACKAGE | {"jaxcov.solvers.new": EXAMPLE_HEADER + text})


@pytest.fixture(scope="module")
def sources():
    def module(path):
        return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)

    texts = {module(path): path.read_text("utf-8") for path in sorted(PACKAGE.rglob("*.py"))}
    return Sources({name.removesuffix(".__init__"): text for name, text in texts.items()})


@pytest.mark.parametrize("rule", VIOLATIONS)
def test_the_package_has_no(rule, sources):
    found = sorted(set(rule(sources)))
    assert not found, "\n".join(found)


@pytest.mark.parametrize("rule", VIOLATIONS)
def test_a_rule_finds_its_violations_and_nothing_else(rule):
    assert f"{jc.kernels.Kernel.__module__}.Kernel" == KERNEL
    assert [text for text in VIOLATIONS[rule] if not list(rule(example(text)))] == []
    assert list(rule(example(ALLOWED))) == []


def test_every_moved_module_and_renamed_class_resolves():
    renamed = {}
    for old, new in moved.MOVED.items():
        before, after = (importlib.import_module(f"jaxcov.{name}") for name in (old, new))
        classes = dict(inspect.getmembers(after, inspect.isclass))
        assert all(getattr(before, name) is cls for name, cls in classes.items()), old
        renamed |= {
            name: getattr(before, name).__name__
            for name, successor in moved.RENAMED.items()
            if successor in classes
        }
    assert renamed == moved.RENAMED


def test_importing_changes_no_setting_and_loads_nothing_optional():
    source = f"""
import sys, jax, jax.extend
before = dict(jax.config.values)
import jaxcov
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {OPTIONAL | SLOW_TO_IMPORT} & set(sys.modules)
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
