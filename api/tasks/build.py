"""What `compile` writes, and the machine code that it leaves in the cache."""

from collections.abc import Sequence
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import yaml

from popc._version import __version__
from popc.compiler.report.density import describe_densities
from popc.compiler.report.document import as_latex, as_markdown, as_text
from popc.compiler.report.sections import describe, preliminaries
from popc.core.bound_model import BoundModel
from popc.core.formats import FORMAT_VERSION
from popc.io import cache
from popc.io.files import check_writable, make_folder, write_text
from popc.io.processes import default_workers, local_workers
from popc.runtime.abi import (
    CLOSURES,
    DENSITY,
    EXACT,
    MOMENTS,
    REDUCED,
    FieldLayout,
    Part,
    SystemKind,
)
from popc.runtime.runs.memory import collecting_seldom
from popc.tasks.drivers import compile_drivers, smallest_model

_FILES = ("kernels.py", "derivation.md", "derivation.tex", "manifest.yaml")
_DENSITY_FILES = ("density.md", "density.tex")
_MOST_UNKNOWNS_AHEAD = 6


@collecting_seldom()
def build(bound: BoundModel, folder: Path) -> str:
    # Compiling the drivers takes longer than all the rest, so a worker starts on them.
    with TemporaryDirectory() as claims, local_workers(1 if default_workers() > 1 else 0) as worker:
        drivers = worker.submit(compile_drivers, Path(claims), False)
        # A worker that finds the equations in the cache need not import the compiler.
        smallest_model().compiled.field_layout(MOMENTS)
        text = _write_all(bound, folder)
        compile_drivers(Path(claims), from_the_end=True)
        # A lost worker costs only time: a driver that is not in the cache is compiled on first use.
        with suppress(BrokenExecutor):
            drivers.result()
    return text


def build_density(bound: BoundModel, folder: Path) -> str:
    """Its files have names of their own, so that they can lie beside the closure's."""
    bound.check(DENSITY)
    derivation = bound.compiled.derivation
    sections = [*preliminaries(derivation), *describe_densities(derivation)]
    make_folder(folder)
    paths = [check_writable(folder / name) for name in _DENSITY_FILES]
    for path, render in zip(paths, (as_markdown, as_latex), strict=True):
        write_text(path, render(f"The Fokker–Planck equations of {bound.name}", sections))
    bound.compiled.density()
    return as_text(sections)


def _write_all(bound: BoundModel, folder: Path) -> str:
    from popc.runtime.native.jit import compile_kernels

    compiled, derivation = bound.compiled, bound.compiled.derivation
    systems = (EXACT,) if derivation.lacks_closure else (EXACT, *CLOSURES)
    bound.check(None if derivation.lacks_closure else REDUCED)
    make_folder(folder)
    paths = [check_writable(folder / name) for name in _FILES]
    sections = describe(derivation)
    if derivation.lacks_closure and derivation.has_only_density:
        sections += describe_densities(derivation)
    title = f"The mean field of {bound.name}"
    texts = (
        derivation.listing(systems),
        as_markdown(title, sections),
        as_latex(title, sections),
        yaml.safe_dump(_manifest(bound, systems), sort_keys=False, allow_unicode=True),
    )
    for path, text in zip(paths, texts, strict=True):
        write_text(path, text)
    keys = [compiled.key(each) for each in systems]
    if REDUCED in systems and _is_small(compiled.field_layout(REDUCED)):
        keys.append(compiled.key(REDUCED, Part.HIGHER_DERIVATIVES))
    for key in keys:
        compile_kernels(compiled.module(key).values())
    return as_text(sections)


def _is_small(layout: FieldLayout) -> bool:
    """Higher derivatives of a large system can wait until a diagram needs them."""
    return len(layout.unknowns) <= _MOST_UNKNOWNS_AHEAD and not layout.uses_quadrature


def _manifest(bound: BoundModel, written: Sequence[SystemKind]) -> dict[str, object]:
    compiled = bound.compiled
    systems: dict[str, object] = {}
    for system in written:
        entry: dict[str, object] = {"prefix": compiled.key(system).prefix}
        if system.has_formulas:
            layout = compiled.field_layout(system)
            entry["unknowns"] = [each.name for each in layout.unknowns]
            # The second is the name that earlier programs read.
            for key in ("eliminated", "held"):
                entry[key] = [each.name for each in layout.eliminated]
        systems[system.name] = entry | {"quantities": compiled.quantities(system)}
    return {
        "model": bound.name,
        "model_digest": cache.digest(compiled.source.text),
        "popc_version": __version__,
        "popc_format": FORMAT_VERSION,
        "parameters": bound.params,
        "init": list(compiled.inits),
        "systems": systems,
        "files": list(_FILES),
    }
