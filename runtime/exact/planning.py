"""The plan of a batch: its stages, with the coefficients and the weights that all units share."""

import math
from typing import Any

from popc.runtime import abi
from popc.runtime.exact import buffers, stages
from popc.runtime.exact import workspace as at
from popc.runtime.exact.arrivals import receive
from popc.runtime.exact.workspace import Blocks, Chunk, Workspace
from popc.runtime.native.intrinsics import address, call_point, entries, row
from popc.runtime.native.jit import jitable

# A step check looks a little past the step's end, to see a drive whose period divides the step.
CHECK_OVERSHOOT = 1.06


@jitable
def plan(
    w: Workspace, b: Blocks, chunk: Chunk, piece: int, taken: int, index: int, record: int
) -> tuple[int, int, int]:
    """Fill the next batch, from the stage `index` on, after a piece has been `taken` some times.

    Returns where the batch after it begins. A step of one stage stands once for all its repeats.
    """
    control, steps, repeats = entries(b.control), entries(chunk.steps), entries(chunk.repeats)
    size, passes, beyond = 0, 0, steps[piece] + taken + w.horizon
    while passes < len(b.batch) and control[at.FAILED_AVERAGE] < 0:
        index = next_needed(w, chunk, piece, index)
        if index < 0:
            break
        stage, planned, step = row(b.stages, index), row(b.batch, size), steps[piece] + taken
        if size and (stage[stages.WAITS] or step >= beyond):
            break
        count = 1
        if index == w.first_stepping == len(b.stages) - 1:
            count = max(1, min(repeats[piece] - taken, beyond - step, len(b.batch) - passes))
        planned[at.STAGE], planned[at.TASK], planned[at.PIECE] = index, stage[stages.TASK], piece
        planned[at.TAKEN], planned[at.FIRST_PASS], planned[at.REPEATS] = taken, passes, count
        for end in range(1 + (stage[stages.LATE_POINT] != stages.NOWHERE)):
            point = stage[stages.LATE_POINT if end else stages.POINT]
            coefficients(w, b, chunk, piece, taken, point, passes, count, end * w.late)
        if index >= w.first_checking:
            weigh(row(b.weights, size), chunk, piece, stage[stages.WEIGHTS])
        elif stage[stages.RESULT] == stages.RECORDED:
            columns, units = row(chunk.records, record), entries(b.units)
            for each in range(len(chunk.watched)):
                columns[w.quantities + each] = units[entries(chunk.watched)[each]]
        control[at.LAST_STEP] = step + count - 1
        size, passes, index = size + 1, passes + count, index + 1
        if index == len(b.stages):
            taken, index = taken + count, w.first_stepping
            if taken == repeats[piece]:
                piece, taken, index = piece + 1, 0, 0
    _close(w, b, chunk, size, passes)
    return piece, taken, index


@jitable
def next_needed(w: Any, chunk: Chunk, piece: int, index: int) -> int:
    """The stage `index`, or a later one if the piece has no record or no check. −1 at the end."""
    if index == 0 and not chunk.is_recorded[piece]:
        index = w.first_checking
    if index == w.first_checking:
        if piece == len(chunk.spans):
            return -1
        if entries(chunk.checks)[piece] == at.NO_CHECK:
            return int(w.first_stepping)
    return index


@jitable
def _close(w: Workspace, b: Blocks, chunk: Chunk, size: int, passes: int) -> None:
    """Heun's step in one loop reads the coefficients of the next pass, which the last one lacks."""
    last, control = row(b.batch, max(size - 1, 0)), entries(b.control)
    if size and last[at.TASK] == stages.BOTH_HALVES:
        taken = last[at.TAKEN] + last[at.REPEATS] - 1
        coefficients(w, b, chunk, last[at.PIECE], taken, stages.AT_END, passes, 1, 0)
    control[at.BATCH_SIZE], control[at.PASSES] = size, passes
    for thread in range(b.threads):
        row(b.shares, thread)[at.NEXT] = row(b.shares, thread)[at.FIRST]


@jitable
def coefficients(
    w: Workspace,
    b: Blocks,
    chunk: Chunk,
    piece: int,
    taken: int,
    point: int,
    first: int,
    count: int,
    offset: int,
) -> None:
    """What all units share at a point of a piece, or what is recorded there.

    They are for `count` passes from the `first` on, each one repeat of the piece later, and go
    into their rows from `offset` on.
    """
    values, times = row(w.values, int(point >= stages.AT_PREDICTION)), entries(chunk.times)
    step, is_whole = entries(chunk.steps)[piece] + taken, entries(chunk.repeats)[piece] > 1
    own_step = step - w.origin
    if point >= stages.AT_END:
        t, step, progress = times[piece + 1], step + 1, entries(chunk.progress)[piece]
        if point == stages.AT_TRIAL:
            t, is_whole = times[piece] + CHECK_OVERSHOOT * entries(chunk.spans)[piece], False
        is_stored = False
    else:
        t, progress = times[piece], entries(chunk.progress)[piece - 1] if piece else 1.0
        step, is_stored = step + (progress < 1), progress == 1
    kernel, parameters = w.report if point == stages.AT_RECORD else w.prepare, entries(w.parameters)
    for repeat in range(count):
        buffers.read_averages(w, b, step + repeat - w.origin, progress, is_stored, values)
        if w.late and point != stages.AT_RECORD:
            receive(w, chunk, piece, own_step + repeat, values)
        t, shared = (step + repeat) * w.dt if is_whole else t, row(b.shared, first + repeat)
        call_point(kernel, t, address(values, 0), address(parameters, 0), address(shared, offset))


@jitable
def weigh(weights: Any, chunk: Chunk, piece: int, kind: int) -> None:
    h = entries(chunk.spans)[piece]
    root, share = math.sqrt(h), entries(chunk.shares)[piece]
    drift, noise, kept, kept_noise = h, root, share * h, root
    if kind >= stages.TRIAL:
        check = entries(chunk.checks)[piece] % at.WITHIN_INPUT
        if kind == stages.TRIAL:
            noise = 0.0 if check == at.QUIET_DRIFT else root
        else:
            drift, noise = (0.0, root) if check == at.STRENGTH else (h, 0.0)
        kept, kept_noise = 0.0, 0.0
    elif kind == stages.SECOND_HALF:
        drift, noise = (1 - share) * h, root / 2
    weights[abi.DRIFT], weights[abi.NOISE], weights[abi.KEPT_DRIFT] = drift, noise, kept
    weights[abi.KEPT_TRAPEZOID], weights[abi.KEPT_NOISE] = kept_noise / 2, kept_noise
    weights[abi.LATE_DRIFT] = (1 - share) * h
    for source in range(chunk.common.shape[1]):
        weights[abi.COMMON_NOISES + source] = row(chunk.common, piece)[source]
