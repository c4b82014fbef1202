"""The stages of a step, as a table. A stage is one pass over the units.

Heun's step is x̃ = x + f(x) h + g(x) ΔW, then x + ½ (f(x) + f(x̃)) h + ḡ ΔW. The strength ḡ is g(x)
for Itô noise, and the mean of g(x) and g(x̃) for Stratonovich noise. It has order 2 without noise,
and strong order 1 and weak order 2 with additive noise. Euler's method takes Stratonovich noise in
the same two stages, with all of the drift in the first.

In a model with events, one stage takes the whole step, with the coefficients of both its ends. If
those at the end need averages, a stage before it predicts them by a whole step, events included.
`firing.predictions` keeps a predicted jump from holding back its own firing.

A step check takes a trial step, which leaves the run as it was, and compares the increments of some
units at its start and at its end.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from popc.runtime.abi import ExactLayout, Pass
from popc.runtime.arrays import Integers
from popc.runtime.exact import workspace as at
from popc.runtime.firing.block import step_block
from popc.runtime.native.scalar import ROW

# Columns of the table: the fields of `Stage` after its passes, and the averages that it gives.
TASK, POINT, WEIGHTS, RESULT, WAITS, LATE_POINT, FIRST_AVERAGE, END_AVERAGE = range(8)
# What a block does: its pass alone, which may be both halves of Heun's step; that, and then look
# ahead in its delay buffers or add to them; that only if it has sampled units; or take their
# increments at a trial step's start or end.
PLAIN, BOTH_HALVES, LOOK_AHEAD, COMMIT, IF_SAMPLED, EARLY, LATE = range(7)
# Where the coefficients are taken: at the start, for the units or for the recording; or at the end
# of the step, of its prediction, or of a trial step. The last two read the predicted state.
AT_START, AT_RECORD, AT_END, AT_PREDICTION, AT_TRIAL, NOWHERE = range(6)
NO_WEIGHTS, WHOLE_STEP, SECOND_HALF, TRIAL, COMPARISON = range(5)
# What the sums become: nothing; the averages of a prediction or of the state; or those, with which
# the record or the step is complete.
UNUSED, PREDICTED, PRESENT, RECORDED, STEPPED = range(5)


class Stage(NamedTuple):
    passes: Sequence[Pass | None]
    task: int
    point: int
    weights: int
    result: int
    # Whether it needs the sums of all stages before it, whatever the delays.
    waits: bool = False
    # Where a step with events takes its second set of coefficients.
    late_point: int = NOWHERE


class StageTable(NamedTuple):
    stages: Integers
    passes: Integers
    first_checking: int
    first_stepping: int
    # Whether all blocks hold a prediction at some stage, and not only those with sampled units.
    predicts_all: bool


def stage_table(
    layout: ExactLayout, is_heun: bool, read_at_once: Collection[int], may_merge: bool
) -> StageTable:
    """The averages of a prediction are needed only if some populations are `read_at_once`.

    With none, and if it `may_merge` them, both halves of Heun's step are one stage, which rounds
    differently.
    """
    kinds, levels = layout.populations, layout.stepped_passes
    is_coupled_at_once = bool(read_at_once)
    euler, predict = [x.euler for x in kinds], [x.predict for x in kinds]
    correct, heun = [x.correct for x in kinds], [x.heun for x in kinds]
    predicted = PREDICTED if is_coupled_at_once else UNUSED

    def sums(point: int, result: int) -> list[Stage]:
        return [Stage(x, PLAIN, point, NO_WEIGHTS, result) for x in levels if result != UNUSED]

    recording = [
        Stage(level, PLAIN, AT_RECORD, NO_WEIGHTS, PRESENT, waits=True)
        for level in layout.recorded_passes or [[None] * len(kinds)]
    ]
    recording[-1] = recording[-1]._replace(result=RECORDED)
    checking = [
        Stage(predict, PLAIN if is_coupled_at_once else IF_SAMPLED, AT_START, TRIAL, predicted),
        *sums(AT_TRIAL, predicted),
        Stage(euler, EARLY, AT_START, COMPARISON, UNUSED),
        Stage(euler, LATE, AT_TRIAL, COMPARISON, UNUSED),
    ]
    if layout.rates:
        steps = [each._replace(kernel=step_block) for each in predict]
        ahead = [
            job if index in read_at_once or kind.delayed or (levels and read_at_once) else None
            for index, (job, kind) in enumerate(zip(steps, kinds, strict=True))
        ]
        stepping = [Stage(steps, COMMIT, AT_START, WHOLE_STEP, PRESENT, late_point=AT_PREDICTION)]
        if any(ahead):
            prediction = Stage(
                ahead, LOOK_AHEAD, AT_START, WHOLE_STEP, predicted, late_point=AT_END
            )
            stepping = [prediction, *sums(AT_PREDICTION, predicted), *stepping]
    elif not (is_heun or layout.is_stratonovich):
        stepping = [Stage(euler, COMMIT, AT_START, WHOLE_STEP, PRESENT)]
    elif may_merge and all(heun) and not is_coupled_at_once:
        stepping = [Stage(heun, BOTH_HALVES, AT_START, WHOLE_STEP, PRESENT)]
    else:
        stepping = [
            Stage(predict, LOOK_AHEAD, AT_START, WHOLE_STEP, predicted),
            *sums(AT_PREDICTION, predicted),
            Stage(correct, COMMIT, AT_PREDICTION, SECOND_HALF, PRESENT),
        ]
    stepping += sums(AT_END, PRESENT)
    stepping[-1] = stepping[-1]._replace(result=STEPPED)
    stages = [*recording, *checking, *stepping]
    return StageTable(
        np.array([(*each[1:], *_averages_of(each)) for each in stages], dtype=np.int64),
        np.concatenate([_pass_rows(layout, each) for each in stages]),
        len(recording),
        len(recording) + len(checking),
        is_coupled_at_once or stepping[0].task == LOOK_AHEAD,
    )


def _averages_of(stage: Stage) -> tuple[int, int]:
    """Those of one stage are consecutive, in the order of the populations."""
    jobs = [each for each in stage.passes if each and stage.result != UNUSED]
    return (jobs[0].first_average, jobs[-1].first_average + jobs[-1].averages) if jobs else (0, 0)


def places_of_averages(layout: ExactLayout) -> Integers:
    """For each average: its population, and its place among the sums of that one's pass."""
    places = np.zeros((len(layout.averages), 2), dtype=np.int64)
    fused = [kind.euler for kind in layout.populations]
    for level in (fused, *layout.stepped_passes, *layout.recorded_passes):
        for population, job in enumerate(level):
            if job:
                own = places[job.first_average : job.first_average + job.averages]
                own[:, 0], own[:, 1] = population, range(job.averages)
    return places


def _pass_rows(layout: ExactLayout, stage: Stage) -> Integers:
    rows = np.zeros((len(layout.populations), at.IS_EVENTFUL + 1), dtype=np.int64)
    for row, job, kind in zip(rows, stage.passes, layout.populations, strict=True):
        is_noisy = stage.weights in (WHOLE_STEP, TRIAL) or (
            stage.weights == SECOND_HALF and kind.corrector_needs_noise
        )
        is_noisy &= kind.private_noises > 0
        start = kind.moving_rows * ROW if stage.point >= AT_PREDICTION else 0
        start = layout.shared if stage.task == BOTH_HALVES else start
        if job:
            is_eventful = stage.late_point != NOWHERE
            row[:] = job.kernel.address, job.first_coefficient, start, is_noisy, is_eventful
    return rows
