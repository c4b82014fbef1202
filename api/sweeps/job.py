"""What a worker does. A job is plain data, so a worker needs no disk in common with the client."""

import threading
import time
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from popc.core.bound_model import BoundModel
from popc.core.compiled import Compiled
from popc.core.data import Data
from popc.core.densities import as_attribute
from popc.core.exponents import exponent_for
from popc.core.quantities import statistics_named
from popc.dsl.diagnostics import ModelError, Source
from popc.io import cache
from popc.io.tables import plain
from popc.runtime.abi import COMPARED, EXACT, SYSTEMS, SystemKind
from popc.runtime.errors import ArgumentError, BlowUpError, ComputationError, collecting_warnings
from popc.runtime.measures.nodes import Windows
from popc.runtime.native.jit import require_compiler
from popc.sweeps.grid import DEFAULT_START, Point
from popc.sweeps.shipments import received
from popc.tasks.comparison import run_compared
from popc.tasks.simulation import run_system

# JSON data: the point's index, its own variables, and under "measures" those of each quantity.
Outcome = dict[str, Any]
_loading = threading.Lock()


@dataclass(frozen=True)
class Job:
    text: str
    inits: tuple[str, ...]
    constants: dict[str, str]
    params: dict[str, float]
    # A task has only the digest, which is empty if there are no arrays or tables to send.
    data: Data
    data_digest: str
    # A key of SYSTEMS.
    system: str
    time: float
    discard: float
    # Those of `simulate`.
    options: dict[str, Any]
    seed: int
    measures: tuple[str, ...]
    quantities: tuple[str, ...]
    # Those of them that have a value at each node, and then the nodes' labels.
    by_node: tuple[str, ...]
    nodes: list[Any]
    threshold: float | None
    compare: bool
    # Whether a comparison judges the density system too.
    density: bool

    @property
    def systems(self) -> tuple[SystemKind, ...]:
        """All that are run at a point, but for the density system of a comparison."""
        return (EXACT, *COMPARED) if self.compare else (SYSTEMS[self.system],)

    def model_at(self, point: Point) -> BoundModel:
        with _loading:
            inits = self.inits if point.start == DEFAULT_START else (*self.inits, point.start)
            compiled = _compiled(self.text, inits, tuple(self.constants.items()))
            model = BoundModel("model", compiled, {}, self.data)
            return model.with_params(self.params | point.values)

    def check_nodes(self, model: BoundModel) -> None:
        """Values by node fit into one dataset only if all points have the same nodes."""
        if self.by_node and model.nodes and model.nodes.count != len(self.nodes):
            raise ArgumentError(
                f"the sweep changes the number of nodes from {len(self.nodes)} to "
                f"{model.nodes.count}, so it cannot keep {self.by_node[0]} for each. Use "
                "--quantity to name only single signals, such as mean(A[:].x) for the average "
                "over the nodes."
            )


@lru_cache(maxsize=16)
def _compiled(
    text: str, inits: tuple[str, ...], constants: tuple[tuple[str, str], ...]
) -> Compiled:
    return Compiled(Source("model", text), inits, dict(constants))


def run_points(
    job: Job, code: str, threads: int, points: list[tuple[int, Point]]
) -> tuple[list[Outcome], float]:
    """The outcomes, and the seconds that each took on average."""
    if code != cache.code_digest():
        raise ComputationError(
            "a worker has another version of popc. Install the same on all, and restart those "
            "that were running while it changed."
        )
    require_compiler()
    if job.data_digest:
        job = replace(job, data=received(job.data_digest))
    started = time.perf_counter()
    try:
        outcomes = [{"index": index, **_run_point(job, point, threads)} for index, point in points]
    except OSError as failure:
        # It is the machine's fault and not the point's, so the point stays pending.
        raise ComputationError(
            f"a point could not be run: {failure}. Once that is mended, the same command resumes "
            "the sweep."
        ) from failure
    return outcomes, (time.perf_counter() - started) / len(points)


def _run_point(job: Job, point: Point, threads: int) -> Outcome:
    outcome: Outcome = {"status": "ok", "seed": point.seed(job.seed)}
    options = {**job.options, "seed": outcome["seed"], "threads": threads}
    with collecting_warnings() as warnings:
        try:
            model = job.model_at(point)
            job.check_nodes(model)
            if job.compare:
                found = run_compared(
                    model, job.time, density=job.density, discard=job.discard, **options
                )
                run, said = found.runs[EXACT], found.judgement
                outcome |= {"verdict": said.verdict, "reasons": " ".join(found.reasons)}
                outcome |= {x: getattr(found, x) for x in ("next_step", "next_step_density")}
                runs = list(found.runs.values())
                for system, trial in found.trials.items():
                    outcome[f"verdict_{system.name}"] = said.verdicts[system]
                    outcome[f"error_{system.name}"] = trial.error
            else:
                run = run_system(model, SYSTEMS[job.system], job.time, job.discard, **options)
                runs = [run]
            for each in runs:
                outcome |= as_attribute(each.recording.discretisation)
            exponent = exponent_for(job.measures, model, run.system, run.options, job.discard)
            windows = Windows(run.recording, job.discard, job.threshold, exponent)
            chosen = statistics_named(windows, job.quantities)
            outcome["dt"] = run.recording.dt
            outcome["measures"] = windows.measured(job.measures, chosen)
        except (ComputationError, ArgumentError, ModelError) as failure:
            status = "diverged" if isinstance(failure, BlowUpError) else "failed"
            outcome |= {"status": status, "reason": str(failure)}
    return dict(plain(outcome | {"warnings": " ".join(warnings)}))
