"""The commands that start from a saved run."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import popc
from popc.cli import options as o
from popc.cli.output import check_targets, keeping_partial, print_run, shows_progress

Saved = Annotated[Path, typer.Argument(metavar="RUN.nc", help="A file from popc simulate.")]


def repeat(
    run: Saved,
    threads: o.Threads = None,
    output: o.Output = None,
    plot: o.Plot = None,
    as_json: o.Json = False,
) -> None:
    """Compute a saved run again, and warn unless every bit is the same.

    Example: popc repeat run.nc
    """
    _deliver(partial(popc.repeat, run, threads=threads), output, plot, as_json)


def resume(
    run: Saved,
    time: Annotated[
        float | None,
        typer.Option(metavar="T", help="The new end; a partial run's own if left out."),
    ] = None,
    threads: o.Threads = None,
    output: o.Output = None,
    plot: o.Plot = None,
    as_json: o.Json = False,
) -> None:
    """Continue a saved run, in its own file unless another is given.

    Example: popc resume run.nc --time 200 -o longer.nc
    """
    _deliver(partial(popc.resume, run, time, threads=threads), output or run, plot, as_json)


def _deliver(
    compute: Callable[..., Any], output: Path | None, plot: Path | None, as_json: bool
) -> None:
    check_targets(output, plot)
    with keeping_partial(output):
        run = compute(progress=shows_progress())
    if output:
        popc.save(run, output)
    print_run(run, as_json)
    if plot:
        popc.plot(run, plot)
