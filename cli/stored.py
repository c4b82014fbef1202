"""The commands that start from a saved run."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import popc
from popc.cli import options as o
from popc.cli.output import Targets, keeping_partial_run, print_run, save_run
from popc.core.plot_kinds import check_run_kind

Saved = Annotated[Path, typer.Argument(metavar="RUN.nc", help="A file from popc simulate.")]


def repeat(
    run: Saved, targets: Targets, threads: o.Threads = None, kind: o.RunKind = "series"
) -> None:
    """Compute a saved run again, and warn unless every bit is the same.

    Example: popc repeat run.nc
    """
    _deliver(partial(popc.repeat, run, threads=threads), targets, kind)


def resume(
    run: Saved,
    targets: Targets,
    time: Annotated[
        float | None,
        typer.Option(metavar="T", help="The new end; a partial run's own if left out."),
    ] = None,
    threads: o.Threads = None,
    kind: o.RunKind = "series",
) -> None:
    """Continue a saved run, in its own file unless another is given.

    Example: popc resume run.nc --time 200 -o longer.nc
    """
    targets = replace(targets, output=targets.output or run)
    _deliver(partial(popc.resume, run, time, threads=threads), targets, kind)


def _deliver(compute: Callable[[], Any], targets: Targets, kind: str) -> None:
    check_run_kind(kind)
    with keeping_partial_run(targets.output):
        run = compute()
    if targets.output:
        save_run(run, targets.output)
    print_run(run, targets.as_json)
    if targets.plot:
        popc.plot(run, targets.plot, kind=kind)
