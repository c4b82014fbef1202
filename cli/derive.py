"""The commands about a model's text and equations."""

import sys
from pathlib import Path
from typing import Annotated

import typer

import popc
from popc.cli import options as o
from popc.cli.output import print_json
from popc.core.loading import copy_bundled, files_beside
from popc.io.tables import Table

_ONLY_DENSITY = "note: no closure is needed with --system density, which takes this model."
_System = Annotated[
    str,
    typer.Option(
        metavar="NAME",
        help="density, for the Fokker-Planck equations instead of the closure.",
        show_default=False,
    ),
]


def compile_model(
    subject: o.Subject,
    output: o.Folder = None,
    system: _System = "reduced",
    as_json: o.Json = False,
) -> None:
    """Derive the mean field, its equilibrium and its characteristic equation, and compile kernels.

    Example: popc compile two_populations
    """
    loaded = subject.load()
    folder = output or Path("build", loaded.name)
    derivation = loaded.compile(folder, system=system)
    if as_json:
        print_json({"model": loaded.name, "folder": str(folder), "derivation": derivation})
    else:
        print(derivation, end="")
        written = (
            "The derivation is" if system == "density" else "The derivation and the kernels are"
        )
        print(f"\n{written} in {folder}.", file=sys.stderr)


def check(subject: o.Subject, as_json: o.Json = False) -> None:
    """Report a model's errors and warnings, and compute nothing.

    Example: popc check one_population --set D=0.001
    """
    bound = subject.bound()
    loaded = popc.Model(bound)
    try:
        loaded.check()
    except popc.ModelError as failure:
        if not bound.compiled.derivation.has_only_density:
            raise
        print(failure, _ONLY_DENSITY, sep="\n", file=sys.stderr)
        raise typer.Exit(2) from None
    if bound.compiled.derivation.has_only_density:
        print(_ONLY_DENSITY, file=sys.stderr)
    if as_json:
        print_json({"model": loaded.name, "params": loaded.params})
    else:
        print(f"{subject.model}: no errors")


def models(
    name: Annotated[str | None, typer.Argument(help="The model to print.")] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="DIR", help="Copy it there, with its data files."),
    ] = None,
    as_json: o.Json = False,
) -> None:
    """List the bundled models, or print or copy one.

    Example: popc models one_population
    """
    if output:
        if name is None:
            raise popc.ArgumentError("name the model to copy, as in popc models kuramoto -o .")
        files = list(map(str, copy_bundled(name, output)))
        if as_json:
            print_json({"model": name, "files": files})
        else:
            print(*files, sep="\n")
    elif name is None and as_json:
        print_json({"models": popc.bundled_models()})
    elif name is None:
        print(Table("", (), list(popc.bundled_models().items())))
    elif as_json:
        print_json({"model": name, "text": popc.load(name).text})
    else:
        print(popc.load(name).text, end="")
        if name in popc.bundled_models() and (beside := files_beside(name)):
            said = f"it reads {' and '.join(beside)}. popc models {name} -o DIR copies all."
            print(f"note: {said}", file=sys.stderr)


def cache(
    action: Annotated[str, typer.Argument(metavar="[show|clear]", show_default=False)] = "show",
    clear: Annotated[bool, typer.Option("--clear", help="Empty it. That only costs time.")] = False,
    as_json: o.Json = False,
) -> None:
    """Show or clear the cache of generated kernels.

    Example: popc cache
    """
    if action not in ("show", "clear"):
        raise popc.ArgumentError(f"cache takes show or clear, and got '{action}'")
    found = popc.cache_usage(clear=clear or action == "clear")
    if as_json:
        print_json(vars(found) | {"folder": str(found.folder)})
    else:
        sizes = f"{found.bytes / 2**20:.1f} MiB of at most {found.most_bytes // 2**20}"
        print(f"{found.folder}: {found.entries} entries, {sizes}")
