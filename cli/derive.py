"""The commands about a model's text and equations."""

import sys
from pathlib import Path
from typing import Annotated

import typer

import popc
from popc.cli import options as o
from popc.cli.output import print_json
from popc.results import Table


def compile_model(
    model: o.ModelName,
    output: o.Folder = None,
    set_: o.Set = None,
    params: o.Params = None,
    init: o.Init = None,
    as_json: o.Json = False,
) -> None:
    """Derive the mean field, its equilibrium and its characteristic equation, and compile kernels.

    Example: popc compile two_populations
    """
    loaded = o.model_from(model, set_, params, init)
    folder = output or Path("build", loaded.name)
    derivation = loaded.compile(folder)
    if as_json:
        print_json({"model": loaded.name, "folder": str(folder), "derivation": derivation})
    else:
        print(derivation, end="")
        print(f"\nThe derivation and the kernels are in {folder}.", file=sys.stderr)


def check(
    model: o.ModelName,
    set_: o.Set = None,
    params: o.Params = None,
    init: o.Init = None,
    as_json: o.Json = False,
) -> None:
    """Report a model's errors and warnings, and compute nothing.

    Example: popc check one_population --set D=0.001
    """
    loaded = o.model_from(model, set_, params, init)
    loaded.check()
    if as_json:
        print_json({"model": loaded.name, "params": loaded.params})
    else:
        print(f"{model}: no errors")


def models(
    name: Annotated[str | None, typer.Argument(help="The model to print.")] = None,
    as_json: o.Json = False,
) -> None:
    """List the bundled models, or print one.

    Example: popc models one_population
    """
    if name is None and as_json:
        print_json({"models": popc.bundled_models()})
    elif name is None:
        print(Table("", (), list(popc.bundled_models().items())))
    elif as_json:
        print_json({"model": name, "text": popc.load(name).text})
    else:
        print(popc.load(name).text, end="")
