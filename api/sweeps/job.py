"""What a worker does. A job is plain data, so a worker needs no disk in common with the client."""

import threading
import time
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from popc.dsl.diagnostics import ModelError
from popc.io import cache
from popc.model import Model, restored
from popc.results.comparison import compare
from popc.results.result import plain
from popc.runtime.errors import ArgumentError, ComputationError, collecting_warnings
from popc.runtime.measures.named import measured
from popc.runtime.measures.window import Window
from popc.runtime.stepping.fixed_step import DivergenceError
from popc.sweeps.grid import DEFAULT_START, Point

# JSON data: the point's index, its own variables, and under "measures" those of each quantity.
Outcome = dict[str, Any]
_loading = threading.Lock()


@dataclass(frozen=True)
class Job:
    text: str
    inits: tuple[str, ...]
    params: dict[str, float]
    system: str
    time: float
    discard: float
    # Those of `simulate`.
    options: dict[str, Any]
    seed: int
    measures: tuple[str, ...]
    quantities: tuple[str, ...]
    threshold: float | None
    compare: bool

    def model_at(self, point: Point) -> Model:
        with _loading:
            inits = self.inits + (point.start,) * (point.start != DEFAULT_START)
            return _model(self.text, inits, tuple(self.params.items())).with_params(point.values)


@lru_cache(maxsize=16)
def _model(text: str, inits: tuple[str, ...], params: tuple[tuple[str, float], ...]) -> Model:
    return restored("model", text, inits, dict(params))


def run_points(
    job: Job, code: str, threads: int, points: list[tuple[int, Point]]
) -> tuple[list[Outcome], float]:
    """The outcomes, and the seconds that each took on average."""
    if code != cache.code_digest():
        raise ComputationError("a worker has another version of popc. Install the same on all.")
    started = time.perf_counter()
    outcomes = [{"index": index, **_run_point(job, point, threads)} for index, point in points]
    return outcomes, (time.perf_counter() - started) / len(points)


def _run_point(job: Job, point: Point, threads: int) -> Outcome:
    outcome: Outcome = {"status": "ok", "seed": point.seed(job.seed)}
    options = {**job.options, "seed": outcome["seed"], "threads": threads}
    with collecting_warnings() as warnings:
        try:
            model = job.model_at(point)
            if job.compare:
                found = compare(model._setting, job.time, discard=job.discard, **options)
                run = found._runs["exact"]
                outcome |= {"verdict": found.verdict, "reasons": " ".join(found.reasons)}
                for name, trial in found._trials.items():
                    outcome |= {
                        f"verdict_{name}": found.verdicts[name],
                        f"error_{name}": trial.error,
                    }
            else:
                run = model.system(job.system)._run(job.time, job.discard, False, **options)
            window = Window(run.recording, job.discard, job.threshold)
            outcome["dt"] = run.recording.dt
            outcome["measures"] = measured(window, job.measures, job.quantities)
        except (ComputationError, ArgumentError, ModelError) as failure:
            is_blown_up = isinstance(failure, DivergenceError) or "without bound" in str(failure)
            outcome |= {"status": "diverged" if is_blown_up else "failed", "reason": str(failure)}
    return dict(plain(outcome | {"warnings": " ".join(warnings)}))
