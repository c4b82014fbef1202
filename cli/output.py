"""Results to standard output and to files."""

import json
import sys
from pathlib import Path
from typing import Any

from popc.files import DATA_SUFFIXES, PLOT_SUFFIXES, check_writable
from popc.results import Result, plain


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
