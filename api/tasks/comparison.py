"""The exact system and its mean fields, run from the same start."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from popc.core.bound_model import BoundModel
from popc.core.runs import Run
from popc.io.progress import ProgressOption, reporting, showing
from popc.results.comparison import ComparedRuns, Comparison
from popc.runtime.abi import COMPARED, EXACT, MOMENTS, SystemKind
from popc.runtime.comparison.frames import Structure, free_rotation
from popc.runtime.comparison.trials import Trial, try_field
from popc.runtime.comparison.verdict import judge
from popc.runtime.errors import is_real
from popc.runtime.measures.window import Window
from popc.runtime.runs.interrupts import Interrupted
from popc.runtime.runs.options import RunOptions
from popc.runtime.runs.stages import stage
from popc.tasks.simulation import run_system

# For rates that each take milliseconds. A verdict turns on errors a thousand times larger.
_RTOL_IF_COSTLY = 1e-5


@dataclass
class _Finished:
    """What a comparison has so far."""

    runs: dict[SystemKind, Run] = field(default_factory=dict)
    structure: Structure = field(default_factory=Structure)
    trials: dict[SystemKind, Trial] = field(default_factory=dict)

    @cached_property
    def exact(self) -> Window:
        return Window(self.runs[EXACT].recording, self.runs[EXACT].discard)

    @stage("judging")
    def judged(self) -> ComparedRuns:
        judgement = judge(self.exact, self.trials)
        return ComparedRuns(self.runs, self.exact, self.structure, self.trials, judgement)


def compare(bound: BoundModel, time: float, **options: Any) -> Comparison:
    """Ctrl-C raises `Interrupted`, with what is finished as its result."""
    finished = _Finished()
    with showing(options.get("progress", False)):
        try:
            return Comparison(bound, EXACT, _run_all(finished, bound, time, **options))
        except KeyboardInterrupt:
            if not finished.runs:
                raise
            stop = Interrupted(result=Comparison(bound, EXACT, finished.judged(), partial=True))
            stop.run = finished.runs[EXACT].dataset()
            raise stop from None


def run_compared(bound: BoundModel, time: float, **options: Any) -> ComparedRuns:
    return _run_all(_Finished(), bound, time, **options)


def _run_all(
    finished: _Finished,
    bound: BoundModel,
    time: float,
    *,
    discard: float | None = None,
    rtol: float | None = None,
    progress: ProgressOption = False,
    **given: Any,
) -> ComparedRuns:
    """`method` and `dt` are the exact system's, and `rtol` the mean fields'."""
    for system in COMPARED:
        bound.check(system)
    if discard is None:
        discard = time / 2 if is_real(time) else 0.0
    given["cumulants"] = True
    options = RunOptions(time, **given)
    try:
        first_half = _part(progress, 0, 2)
        exact = run_system(bound, EXACT, discard=discard, progress=first_half, **vars(options))
    except Interrupted as stop:
        if stop.recording and (end := float(stop.recording.times[-1])) > 0:
            # A run that has not reached `discard` is measured over its second half.
            begin = discard if discard < end else end / 2
            finished.runs[EXACT] = Run(bound, EXACT, options, begin, stop.recording)
        raise
    finished.runs[EXACT] = exact
    _run_fields(finished, exact, rtol, _part(progress, 1, 2))
    return finished.judged()


def _run_fields(
    finished: _Finished, exact: Run, rtol: float | None, progress: ProgressOption
) -> None:
    bound, recording = exact.bound, exact.recording
    compiled, values = bound.compiled, bound.values
    # With common noise the mean fields take the same fixed steps, so that they see the same signal.
    layout = compiled.field_layout(MOMENTS)
    is_noisy = bool(layout.common_noises)
    method, dt = (recording.method, recording.dt) if is_noisy else (None, None)
    if rtol is None and layout.has_nested_quadrature and not is_noisy:
        rtol = _RTOL_IF_COSTLY
    options = replace(
        exact.options, every=recording.every, units=0, rtol=rtol, method=method, dt=dt
    )
    rate = free_rotation(compiled.field(MOMENTS), values, finished.exact)
    structure = finished.structure = Structure(rate, options.sampling == "random")
    # Systems that share their code share their run.
    distinct = dict.fromkeys(compiled.key(system).system for system in COMPARED)
    for index, system in enumerate(distinct):
        alike = [each for each in COMPARED if compiled.key(each).system == system]
        own = _part(progress, index, len(distinct))
        with reporting(own, f"simulating the {system.name} system") as report:
            tried = try_field(
                compiled.field(system), values, options, finished.exact, structure, report
            )
            for trial in tried:
                finished.trials |= dict.fromkeys(alike, trial)
                if trial.window:
                    made = trial.window.recording
                    finished.runs |= {x: Run(bound, x, options, exact.discard, made) for x in alike}


def _part(progress: ProgressOption, index: int, count: int) -> ProgressOption:
    """For one of so many equal parts of the work."""
    if callable(progress):
        return lambda fraction: progress((index + fraction) / count)
    return progress
