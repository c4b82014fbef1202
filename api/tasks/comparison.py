"""The exact system and its mean fields, run from the same start."""

from dataclasses import replace
from typing import Any

from popc.core.bound_model import BoundModel
from popc.core.runs import Run
from popc.io.progress import ProgressOption
from popc.results.comparison import ComparedRuns, Comparison
from popc.runtime.abi import COMPARED, EXACT, MOMENTS, REDUCED
from popc.runtime.comparison.trials import try_field
from popc.runtime.comparison.verdict import judge
from popc.runtime.errors import is_real
from popc.runtime.measures.window import Window
from popc.tasks.simulation import run_system


def compare(bound: BoundModel, time: float, **options: Any) -> Comparison:
    return Comparison(bound, EXACT, run_compared(bound, time, **options))


def run_compared(
    bound: BoundModel,
    time: float,
    *,
    discard: float | None = None,
    rtol: float | None = None,
    progress: ProgressOption = False,
    **given: Any,
) -> ComparedRuns:
    """`method` and `dt` are the exact system's, and `rtol` the mean fields'."""
    compiled = bound.compiled
    for system in COMPARED:
        bound.check(system)
    if discard is None:
        discard = time / 2 if is_real(time) else 0.0
    given["cumulants"] = True
    exact = run_system(bound, EXACT, time, discard, progress, **given)
    window, recording = Window(exact.recording, discard), exact.recording
    # With common noise the mean fields take the same fixed steps, so that they see the same signal.
    is_noisy = bool(compiled.field_layout(MOMENTS).common_noises)
    method, dt = (recording.method, recording.dt) if is_noisy else (None, None)
    options = replace(
        exact.options, every=recording.every, units=0, rtol=rtol, method=method, dt=dt
    )
    # Systems that share their code share their run.
    shared = {system: compiled.key(system).system for system in COMPARED}
    distinct = dict.fromkeys(shared.values())
    tried = {x: try_field(compiled.field(x), bound.values, options, window) for x in distinct}
    trials = {system: tried[shared[system]] for system in COMPARED}
    made = {system: trial.window.recording for system, trial in trials.items() if trial.window}
    runs = {EXACT: exact} | {x: Run(bound, x, options, discard, each) for x, each in made.items()}
    return ComparedRuns(runs, window, trials, judge(window, trials[MOMENTS], trials[REDUCED]))
