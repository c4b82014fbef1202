"""Brian2 and JiTCDDE. The peers have an environment of their own: POPC_PEERS names its Python."""

import json
import os
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from kernels import DT, firing, nanoseconds, run
from rows import Row, python, race, require_same
from scipy.interpolate import CubicSpline

# By DDE-BifTool and by popc cycle.
PERIOD = 3.77616889


def peer(script: str, *arguments: object) -> Any:
    executable = os.environ.get("POPC_PEERS", "build/peers/bin/python")
    printed = python(Path(__file__).parent / "peers" / script, *arguments, executable=executable)
    return json.loads(printed.splitlines()[-1])


def best_of_turns(ours: Callable[[], object], script: str, *arguments: object) -> list[float]:
    """popc's best time and the peer's, which times its own run."""
    turns = [(race(ours)[0], peer(script, *arguments)["seconds"]) for _ in range(5)]
    return [min(each) for each in zip(*turns, strict=True)]


def against_brian() -> Iterator[Row]:
    size, steps = 10**4, 5000
    ours = partial(run, firing(size).with_params(tau_in=0, tau_c=0), steps)
    theirs = peer("brian.py", size, steps, DT)
    require_same("mean(A.x)", float(ours()["mean(A.x)"][-1]), theirs["mean"], 0.01)
    times = best_of_turns(ours, "brian.py", size, steps, DT)
    work = "N = 10⁴ with no delays: times as fast as Brian2 standalone"
    yield Row(work, nanoseconds(times, 2 * size * steps), times[1] / times[0], least=32)


def period_error(samples: Any) -> float:
    """From the rises of mean(A.y) through 0 after t = 100, sampled 0.05 apart."""
    spline = CubicSpline(np.arange(len(samples)) * 0.05, samples)
    rises = [each for each in spline.roots(extrapolate=False) if each > 100 and spline(each, 1) > 0]
    return abs(float(np.polyfit(np.arange(len(rises)), rises, 1)[0]) / PERIOD - 1)


def against_jitcdde() -> Iterator[Row]:
    theirs, model = peer("jitcdde_run.py", 1e-6), firing(200)
    allowed = period_error(theirs["samples"])
    for rtol in 10 ** -np.arange(3, 9, 0.25):
        ours = partial(model.reduced.simulate, 1000, every=0.05, rtol=rtol)
        # One tolerance can be right by luck, so the next must be as well.
        if (
            max(period_error(x["mean(A.y)"].values) for x in (ours(), ours(rtol=rtol / 2)))
            <= allowed
        ):
            break
    seconds, their_seconds = best_of_turns(ours, "jitcdde_run.py", 1e-6)
    yield Row(
        f"1000 reduced time units, period within {allowed:.0e}: times as fast as JiTCDDE",
        f"{seconds:.3f} and {their_seconds:.2f} s",
        their_seconds / seconds,
        least=10,
    )
    # New names make new kernels, and not only new text.
    fresh = model.text.replace("g_in", f"g{time.time_ns()}")
    timed = (
        "import sys, time, xarray\n"
        "import popc, popc.compiler.derivation, popc.runtime.field.runs.simulate\n"
        "start = time.perf_counter()\n"
        "popc.loads(sys.argv[1]).reduced.simulate(1)\n"
        "print(time.perf_counter() - start)"
    )
    seconds = float(python("-c", timed, fresh))
    yield Row(
        "From a new model to its first reduced run, over JiTCDDE's compilation; imports left out",
        f"{seconds:.2f} and {theirs['compile']:.2f} s",
        seconds / theirs["compile"],
        most=1,
    )
