import ast
import tomllib
from functools import cache
from graphlib import TopologicalSorter

import pytest

from support import ROOT

SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
FOLDERS = SETTINGS["package-dir"]
COMPILER_LIBRARIES = {"sympy", "lark"}
FORBIDDEN = {
    "dsl": {"sympy", "numpy", "numba"},
    "compiler": {"lark", "numba"},
    "runtime": COMPILER_LIBRARIES | {"xarray", "matplotlib"},
    "api": COMPILER_LIBRARIES | {"popc.cli", "typer"},
    "cli": COMPILER_LIBRARIES | {"popc.dsl", "popc.compiler", "popc.runtime"},
}
ONLY_FROM_POPC = {
    "dsl": ("popc.dsl",),
    "compiler": ("popc.dsl", "popc.compiler", "popc.runtime.abi"),
    "runtime": ("popc.runtime",),
}
# What a command's start would be slowed by. The quadrature builds its tables when imported.
SLOW = {"distributed", "lark", "loky", "matplotlib", "numba", "pygments", "rich", "scipy", "sympy"}
SLOW |= {"xarray", "yaml", "popc.runtime.quadrature.averages"}
MOST_LOOSE_FILES = 7

PATHS = {
    ".".join([package, *path.relative_to(ROOT / folder).with_suffix("").parts]): path
    for package, folder in FOLDERS.items()
    for path in (ROOT / folder).rglob("*.py")
}
PATHS = {name.removesuffix(".__init__"): path for name, path in PATHS.items()}


def imports_in(source):
    """Every module that is imported anywhere in it, and whether that waits for a call or a type."""
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((each.name, node not in tree.body) for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "a relative import"
            for each in node.names:
                inner = f"{node.module}.{each.name}"
                yield inner if inner in PATHS else node.module, node not in tree.body


@cache
def imports_of(module):
    return set(imports_in(PATHS[module].read_text(encoding="utf-8")))


def circle_among(edges):
    """Raises if the modules import in a circle, or if the parts of any package do."""
    graph = {}
    for pair in edges:
        own, other = (f"{name}.__init__".split(".") for name in pair)
        depth = next((i for i, (a, b) in enumerate(zip(own, other, strict=False)) if a != b), None)
        if depth is not None:
            graph.setdefault(".".join(own[: depth + 1]), set()).add(".".join(other[: depth + 1]))
    TopologicalSorter(graph).prepare()


def test_imports_run_one_way():
    edges = [(x, name) for x in PATHS for name, _ in imports_of(x) if name in PATHS]
    assert len(edges) > 1000
    circle_among(edges)


@pytest.mark.parametrize(
    "sources",
    [
        {"popc.model": "import popc.systems", "popc.systems": "def f():\n import popc.model"},
        {
            "popc.results.cycle": "from popc.plots import style",
            "popc.plots.runs": "if TYPE_CHECKING:\n from popc.results.diagram import Diagram",
        },
        {"popc": "from popc import model", "popc.model": "from popc import load"},
    ],
)
def test_a_hidden_circle_is_rejected(sources):
    edges = [(module, name) for module, text in sources.items() for name, _ in imports_in(text)]
    with pytest.raises(ValueError, match="cycle"):
        circle_among(edges)


@pytest.mark.parametrize("folder", FORBIDDEN)
def test_each_folder_imports_only_what_it_may(folder):
    modules = [name for name, path in PATHS.items() if path.is_relative_to(ROOT / folder)]
    assert modules
    for module in modules:
        for name, _ in imports_of(module):
            parts = name.split(".")
            assert not {parts[0], ".".join(parts[:2])} & FORBIDDEN[folder], (module, name)
            if parts[0] == "popc":
                assert name.startswith(ONLY_FROM_POPC.get(folder, "popc")), (module, name)


@cache
def slow_libraries(module):
    """Those that are loaded along with a module."""
    if module not in PATHS:
        return {module.split(".")[0]} & SLOW
    eager = (name for name, is_late in imports_of(module) if not is_late)
    return ({module} & SLOW).union(*map(slow_libraries, eager))


def test_an_import_waits_only_to_spare_a_slow_library():
    late = [
        (module, name)
        for module, path in PATHS.items()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.FunctionDef)
        for name, _ in imports_in(ast.unparse(node))
        if name in PATHS
    ]
    assert late and [x for x in late if not slow_libraries(x[1]) - slow_libraries(x[0])] == []


def test_starting_a_command_loads_no_slow_library():
    assert slow_libraries("popc.cli.main") == slow_libraries("popc.runtime.abi") == set()


def test_no_folder_has_a_heap_of_files_beside_its_subfolders():
    packages = [path.parent for path in PATHS.values() if path.name == "__init__.py"]
    for folder in {each.parent for each in packages} - {ROOT}:
        assert len(list(folder.glob("*.py"))) <= MOST_LOOSE_FILES, folder


def test_every_package_is_installed():
    packages = {name for name, path in PATHS.items() if path.name == "__init__.py"}
    assert set(SETTINGS["packages"]) == packages
