"""Whole processes: the first compilation, and warm commands."""

import shutil
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from rows import Row, python, race, seconds


def starting() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        cache = Path(folder, "cache")
        popc = partial(python, "-m", "popc.cli", POPC_CACHE_DIR=str(cache))
        firsts = []
        for _ in range(5):
            shutil.rmtree(cache, ignore_errors=True)
            firsts.append(seconds(partial(popc, "compile", "two_populations", "-o", folder)))
        work = "The first `popc compile`, with an empty cache: seconds"
        yield Row(work, f"the slowest of five: {max(firsts):.1f}", min(firsts), most=8)
        for line in (
            "hopf two_populations --vary tau_c=0:0.7",
            "simulate two_populations --time 10",
        ):
            command = partial(popc, *line.split())
            command()
            stored = set(cache.rglob("*"))
            times = race(command, partial(python, "-c", "import numba, scipy.linalg"))
            if stored != set(cache.rglob("*")):
                raise RuntimeError(f"a warm popc {line} compiled something")
            yield Row(
                f"A warm `popc {line.split()[0]}`, over importing numba and scipy.linalg",
                f"{times[0]:.2f} and {times[1]:.2f} s",
                times[0] / times[1],
                most=3.5,
            )
