"""A long table beside a short one."""

import shutil
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from rows import Row, python, race

MODEL = """table u = "{rows}.csv"
unit U {{
    noise xi
    dx/dt = x - x^3 + u(t) + xi
}}
population A[1000] = U
"""


def tables() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        cache = Path(folder, "cache")

        def compile_model(rows: int) -> None:
            shutil.rmtree(cache, ignore_errors=True)
            command = "compile", Path(folder, f"{rows}.pop"), "-o", folder
            python("-m", "popc.cli", *command, POPC_CACHE_DIR=str(cache))

        for rows in (10**5, 10):
            times = np.linspace(0, 100, rows)
            np.savetxt(Path(folder, f"{rows}.csv"), np.c_[times, np.sin(times)], delimiter=",")
            Path(folder, f"{rows}.pop").write_text(MODEL.format(rows=rows))
        long, short = race(partial(compile_model, 10**5), partial(compile_model, 10), rounds=3)
    yield Row(
        "The first `popc compile` with a table of 10⁵ rows, over that with 10",
        f"{long:.2f} and {short:.2f} s",
        long / short,
        most=1.1,
    )
