"""What every benchmark reports, and how it is timed."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass

# In seconds. On a shared machine, a spell of others' load can outlast several rounds.
LONG_RACE = 20


@dataclass(frozen=True)
class Row:
    work: str
    measured: str
    figure: float
    least: float | None = None
    most: float | None = None

    def __str__(self) -> str:
        goal = "" if self.least is None else f"≥ {self.least:g}"
        goal += "" if self.most is None else f"≤ {self.most:g}"
        is_met = (self.least or 0) <= self.figure <= (self.most or float("inf"))
        figure = f"{self.figure:.3g}" + " (missed)" * (not is_met)
        return f"| {self.work} | {self.measured} | {figure} | {goal} |"


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def race(*works: Callable[[], object], rounds: int = 5, duration: float = 0) -> list[float]:
    """The best time of each, taken in turns so that all meet the same load. The rounds go on for at
    least `duration` seconds.
    """
    times, end = [], time.perf_counter() + duration
    while len(times) < rounds or time.perf_counter() < end:
        times.append([seconds(work) for work in works])
    return [min(each) for each in zip(*times, strict=True)]


def python(*arguments: object, executable: str = sys.executable, **environment: str) -> str:
    """What a fresh process prints. Bytecode is kept, as on a user's machine."""
    inherited = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    done = subprocess.run(
        [executable, *map(str, arguments)],
        env=inherited | environment,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return done.stdout


def peak_bytes(statement: str) -> int:
    """Of a fresh process, as Linux counts them."""
    status = python("-c", f"import popc; {statement}; print(open('/proc/self/status').read())")
    return 1024 * int(status.split("VmHWM:")[1].split()[0])


def require_same(what: str, first: float, second: float, tolerance: float) -> None:
    if not abs(first - second) <= tolerance * abs(second):
        raise RuntimeError(f"the two sides disagree on {what}: {first} and {second}")
