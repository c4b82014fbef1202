"""Results to standard output and to files."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from itertools import count
from pathlib import Path
from typing import Any

import popc
from popc.core.runs import summary_table
from popc.io.files import DATA_SUFFIXES, PLOT_SUFFIXES, check_writable
from popc.results.result import Result, plain


def check_targets(output: Path | None, plot: Path | None) -> None:
    if output:
        check_writable(output, DATA_SUFFIXES)
    if plot:
        check_writable(plot, PLOT_SUFFIXES)


def shows_progress() -> bool:
    return sys.stderr.isatty()


def print_json(data: Any) -> None:
    print(json.dumps(plain(data), allow_nan=False))


def deliver(result: Result, output: Path | None, plot: Path | None, as_json: bool) -> None:
    if as_json:
        print_json(result.to_dict())
    else:
        print(result)
    if output:
        result.save(output)
    if plot:
        result.plot(plot)


def print_run(run: Any, as_json: bool) -> None:
    """A partial run that has not reached `discard` is summarised whole."""
    keys = ("system", "method", "dt", "rtol", "seed", "time", "every", "discard", "partial")
    choices = {key: run.attrs.get(key) for key in keys} | {"time": float(run["t"][-1])}
    choices["discard"] *= bool(choices["discard"] < choices["time"])
    summary = popc.summary(run, choices["discard"])
    if as_json:
        print_json(choices | {"summary": summary})
    else:
        print(summary_table(choices, summary))


@contextmanager
def keeping_partial(output: Path | None) -> Iterator[None]:
    """A partial run replaces no file, and CSV has only its name to say that it is one."""
    try:
        yield
    except popc.Interrupted as stop:
        said = f"interrupted at t = {float(stop.run['t'][-1]):g}"
        if output:
            path, names = output, (f".partial{number or ''}" for number in count())
            while path.exists() or (path == output and path.suffix.lower() == ".csv"):
                path = output.with_stem(output.stem.removesuffix(".partial") + next(names))
            popc.save(stop.run, path)
            said += f". The partial run is in {path}" + ", and popc resume completes it" * (
                path.suffix == ".nc"
            )
        else:
            with redirect_stdout(sys.stderr):
                print_run(stop.run, False)
        print(f"{said}.", file=sys.stderr)
        raise
