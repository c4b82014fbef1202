"""The commands to and from other tools."""

from pathlib import Path
from typing import Annotated

import typer

import popc
from popc.cli import options as o

Target = Annotated[
    Path | None, typer.Option("--output", "-o", metavar="FILE", help="Printed if left out.")
]


def export(
    subject: o.Subject,
    to: Annotated[str, typer.Option(metavar="TOOL", help="xpp or ddebiftool.")],
    output: Target = None,
    system: Annotated[str, typer.Option(metavar="NAME", help="moments or reduced.")] = "reduced",
    time: Annotated[float, typer.Option(metavar="T", help="The length of XPPAUT's run.")] = 100.0,
) -> None:
    """Write a mean field for XPPAUT or DDE-BifTool.

    Example: popc export two_populations --to xpp -o two.ode
    """
    text = subject.load().mean_field(system).export(to, output, time=time)
    print("" if output else text, end="")


def import_xpp(
    file: Annotated[Path, typer.Argument(metavar="FILE.ode")],
    output: Target = None,
    as_unit: Annotated[
        bool, typer.Option("--as-unit", help="Make a population of that cell.")
    ] = False,
) -> None:
    """Translate an XPPAUT file into a model.

    Example: popc import cell.ode --as-unit -o cells.pop
    """
    text = popc.import_xpp(file, output, as_unit=as_unit)
    print("" if output else text, end="")
