"""What `compile` writes, and the machine code that it leaves in the cache."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import yaml

from popc._version import __version__
from popc.compiler.report.document import as_latex, as_markdown, as_text
from popc.compiler.report.sections import describe
from popc.core.bound_model import FORMAT_VERSION, Setting
from popc.core.compiled import Compiled
from popc.core.parameters import check_values
from popc.dsl.diagnostics import Source
from popc.io import cache
from popc.io.files import check_writable, make_folder, write_text
from popc.systems import MeanField, System

_FILES = ("kernels.py", "derivation.md", "derivation.tex", "manifest.yaml")
_MOST_UNKNOWNS_AHEAD = 6
_SYSTEMS = ("exact", "moments", "reduced")


def build(setting: Setting, folder: Path) -> str:
    with _compiling_drivers():
        return _write_all(setting, folder)


def _write_all(setting: Setting, folder: Path) -> str:
    compiled = setting.compiled
    check_values(compiled, setting.values, "reduced")
    make_folder(folder)
    paths = [check_writable(folder / name) for name in _FILES]
    sections = describe(compiled.derivation)
    title = f"The mean field of {setting.name}"
    texts = (
        compiled.derivation.listing(),
        as_markdown(title, sections),
        as_latex(title, sections),
        yaml.safe_dump(_manifest(setting), sort_keys=False, allow_unicode=True),
    )
    for path, text in zip(paths, texts, strict=True):
        write_text(path, text)
    for system in _SYSTEMS:
        compiled.code(system).compile_all()
    # Higher derivatives of a large system can wait until a diagram needs them.
    reduced = compiled.field("reduced")
    if reduced.size <= _MOST_UNKNOWNS_AHEAD and not reduced.layout["uses_quadrature"]:
        compiled.code("reduced_curvature").compile_all()
    return as_text(sections)


def _manifest(setting: Setting) -> dict[str, object]:
    compiled = setting.compiled
    systems: dict[str, object] = {}
    for name in _SYSTEMS:
        code = compiled.code(name)
        keys = ("quantities",) if name == "exact" else ("unknowns", "held", "quantities")
        systems[name] = {"prefix": code.system, **{key: list(code.layout[key]) for key in keys}}
    return {
        "model": setting.name,
        "model_digest": cache.digest(compiled.source.text),
        "popc_version": __version__,
        "popc_format": FORMAT_VERSION,
        "parameters": setting.params,
        "init": list(compiled.inits),
        "systems": systems,
        "files": list(_FILES),
    }


@contextmanager
def _compiling_drivers() -> Iterator[None]:
    """Leaves the drivers in the cache. The first time, a second process takes half of them."""
    if any(cache.runtime_folder().glob("machine/*/*.integrate/*")):
        yield
        compile_drivers("exact")
        return
    call = "from popc.tasks.build import compile_drivers; compile_drivers('moments')"
    with subprocess.Popen([sys.executable, "-P", "-c", call], stderr=subprocess.DEVNULL) as other:
        try:
            yield
            compile_drivers("exact")
        except BaseException:
            other.kill()
            raise


def compile_drivers(system: str) -> None:
    """All models share the drivers, so the smallest one serves to compile them."""
    compiled = Compiled(Source("decay", "x' = -x(t - 1)\ninit x ~ Normal(0, 1)"), (), {})
    setting = Setting("decay", compiled, compiled.defaults())
    System(setting, system)._run(1.0, 0.0, False)
    if system != "exact":
        MeanField(setting, system).stability()
