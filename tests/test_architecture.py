import ast
import tomllib

import pytest

from support import ROOT

COMPILER_LIBRARIES = {"sympy", "lark"}
FORBIDDEN = {
    "dsl": {"sympy", "numpy", "numba"},
    "compiler": {"lark", "numba"},
    "runtime": COMPILER_LIBRARIES | {"xarray", "matplotlib"},
    "api": COMPILER_LIBRARIES | {"popc.cli", "typer"},
    "cli": COMPILER_LIBRARIES | {"popc.dsl", "popc.compiler", "popc.runtime"},
}
ONLY_FROM_POPC = {"dsl": {"dsl"}, "compiler": {"dsl", "compiler"}, "runtime": {"runtime"}}


def imports(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((path, f"{node.module}.{alias.name}") for alias in node.names)


@pytest.mark.parametrize("folder", FORBIDDEN)
def test_each_folder_imports_only_what_it_may(folder):
    found = list(imports(folder))
    assert found
    for path, name in found:
        parts = name.split(".")
        assert not {parts[0], ".".join(parts[:2])} & FORBIDDEN[folder], (path, name)
        if parts[0] == "popc" and folder in ONLY_FROM_POPC:
            assert parts[1] in ONLY_FROM_POPC[folder], (path, name)


def test_every_package_is_installed():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    expected = {
        ".".join([package, *path.parent.relative_to(ROOT / folder).parts])
        for package, folder in settings["package-dir"].items()
        for path in (ROOT / folder).rglob("__init__.py")
    }
    assert set(settings["packages"]) == expected
