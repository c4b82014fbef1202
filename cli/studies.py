"""The commands about studies."""

import sys
from typing import Annotated

import typer

import popc
from popc.cli import options as o
from popc.cli.output import print_json
from popc.io.files import read_text
from popc.io.tables import Table


def run(
    study: Annotated[str, typer.Argument(metavar="STUDY", help="A YAML file, or a bundled study.")],
    output: o.Folder = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Use each analysis's quick setting.")
    ] = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    as_json: o.Json = False,
) -> None:
    """Run a list of analyses into one HTML report.

    Example: popc run buric-2010 --quick
    """
    report = popc.run(study, output, quick=quick, workers=workers, scheduler=scheduler)
    for warning in report.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    if as_json:
        print_json(report.to_dict())
    else:
        print(report)
    if report.failures:
        raise popc.ComputationError("\n".join(["some analyses failed.", *report.failures]))


def studies(name: Annotated[str | None, typer.Argument(help="The study to print.")] = None) -> None:
    """List the bundled studies, or print one.

    Example: popc studies buric-2010
    """

    from popc.studies.study import study_path

    if name is None:
        print(Table("", (), list(popc.bundled_studies().items())))
    else:
        print(read_text(study_path(name)), end="")
