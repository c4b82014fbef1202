"""The steps of a chunk, in batches of stages.

Coupling arrives late. If the shortest delay of an average is K steps, the coefficients of the next K
steps are known at once, and a block of units takes them all while it stays in the first-level cache.
The first thread plans such a batch, all threads take their blocks through it, and the first takes in
the sums. Those are added in a fixed order, so neither threads nor batches change a bit.
"""

import math

from popc.runtime import abi
from popc.runtime.arrays import Floats
from popc.runtime.exact import buffers, passes, stages
from popc.runtime.exact import workspace as at
from popc.runtime.exact.threads import barrier
from popc.runtime.exact.workspace import Blocks, Chunk, StepChecks, Workspace
from popc.runtime.native.intrinsics import call_point, pointer
from popc.runtime.native.jit import Driver, merged

# A step check looks a little past the step's end, to see a drive whose period divides the step.
CHECK_OVERSHOOT = 1.06


@Driver
def advance(w: Workspace, b: Blocks, checks: StepChecks, chunk: Chunk, thread: int) -> None:
    """Take the chunk's steps, or those before an average stops being finite."""
    piece, stage, row = 0, 0, 0
    while True:
        if thread == 0:
            piece, stage = _plan(w, b, chunk, piece, stage, row)
        barrier(b.control, b.threads, b.yield_processor)
        if b.control[at.BATCH_SIZE] == 0 or b.control[at.ABANDONED]:
            break
        passes.run_batch(b, checks, chunk, w.origin, thread)
        barrier(b.control, b.threads, b.yield_processor)
        if thread == 0:
            row = _take_in(w, b, chunk, row)


@merged
def _plan(
    w: Workspace, b: Blocks, chunk: Chunk, piece: int, stage: int, row: int
) -> tuple[int, int]:
    """Fill the next batch, from a stage of a piece on. Returns where the one after it begins."""
    size, last = 0, len(chunk.spans)
    beyond = chunk.steps[piece] + w.horizon
    while size < len(b.batch) and b.control[at.FAILED_AVERAGE] < 0:
        if stage == 0 and not chunk.is_recorded[piece]:
            stage = w.first_checking
        if stage == w.first_checking:
            if piece == last:
                break
            if chunk.checks[piece] == at.NO_CHECK:
                stage = w.first_stepping
        if size and (b.stages[stage, stages.WAITS] or chunk.steps[piece] >= beyond):
            break
        b.batch[size, at.STAGE], b.batch[size, at.PIECE] = stage, piece
        _coefficients(w, b, chunk, piece, b.stages[stage, stages.POINT], size)
        if stage >= w.first_checking:
            _weigh(b.weights, chunk, piece, b.stages[stage, stages.WEIGHTS], size)
        elif b.stages[stage, stages.RESULT] == stages.RECORDED:
            quantities = chunk.records.shape[1] - len(chunk.watched)
            for index in range(len(chunk.watched)):
                chunk.records[row, quantities + index] = b.units[chunk.watched[index]]
        size, stage = size + 1, stage + 1
        if stage == len(b.stages):
            piece, stage = piece + 1, 0
    b.control[at.BATCH_SIZE] = size
    return piece, stage


@merged
def _coefficients(
    w: Workspace, b: Blocks, chunk: Chunk, piece: int, point: int, number: int
) -> None:
    """What all units share at a point of a piece, or what is recorded there."""
    state, t = int(point >= stages.AT_PREDICTION), chunk.times[piece]
    if point >= stages.AT_END:
        is_trial = point == stages.AT_TRIAL
        t = t + CHECK_OVERSHOOT * chunk.spans[piece] if is_trial else chunk.times[piece + 1]
        step, progress, is_stored = chunk.steps[piece] + 1, chunk.progress[piece], False
    else:
        progress = chunk.progress[piece - 1] if piece else 1.0
        step, is_stored = chunk.steps[piece] + (progress < 1), progress == 1
    first_delayed = w.values.shape[1] - w.average_buffers
    for index in range(w.average_buffers):
        read, before, carried = buffers.slots(b.buffers, index, step - w.origin)
        has_lag, fraction = is_stored or b.buffers[index, at.LAG] > 0, b.fractions[index]
        present = w.values[state, b.buffers[index, at.SOURCE]]
        w.values[state, first_delayed + index] = buffers.delayed(
            b.past, read, before, carried, has_lag, fraction, progress, present
        )
    kernel = w.report if point == stages.AT_RECORD else w.prepare
    values, shared = state * w.values.shape[1], number * b.shared.shape[1]
    call_point(
        kernel, t, pointer(w.values, values), pointer(w.parameters, 0), pointer(b.shared, shared)
    )


@merged
def _weigh(weights: Floats, chunk: Chunk, piece: int, kind: int, number: int) -> None:
    h, root, share = chunk.spans[piece], math.sqrt(chunk.spans[piece]), chunk.shares[piece]
    drift, noise, check = h, root, chunk.checks[piece] % at.WITHIN_INPUT
    if kind == stages.SECOND_HALF or kind == stages.EULER_HALF:
        drift, noise = (1 - share) * h if kind == stages.SECOND_HALF else 0.0, root / 2
    elif kind == stages.COMPARISON:
        drift, noise = (0.0, root) if check == at.STRENGTH else (h, 0.0)
    elif kind == stages.TRIAL:
        h, noise, root = 0.0, 0.0 if check == at.QUIET_DRIFT else root, 0.0
    weights[number, abi.DRIFT], weights[number, abi.NOISE] = drift, noise
    weights[number, abi.KEPT_DRIFT] = share * h if kind == stages.FIRST_HALF else h
    weights[number, abi.KEPT_TRAPEZOID], weights[number, abi.KEPT_NOISE] = root / 2, root
    for source in range(chunk.common.shape[1]):
        weights[number, abi.COMMON_NOISES + source] = chunk.common[piece, source]


@merged
def _take_in(w: Workspace, b: Blocks, chunk: Chunk, row: int) -> int:
    """Turn a batch's sums into averages, and record or store them. Returns the next record's row."""
    for number in range(b.control[at.BATCH_SIZE]):
        stage, piece = b.batch[number, at.STAGE], b.batch[number, at.PIECE]
        result = b.stages[stage, stages.RESULT]
        state = int(result == stages.PREDICTED)
        for population in range(0 if result == stages.UNUSED else len(b.populations)):
            first = b.populations[population, at.FIRST_BLOCK]
            for index in range(b.passes[stage, population, at.AVERAGES]):
                total = 0.0
                for block in range(first, first + b.populations[population, at.BLOCKS]):
                    total += b.sums[number, block, index]
                average = b.passes[stage, population, at.FIRST_AVERAGE] + index
                w.values[state, average] = total * w.unit_shares[population]
        if result == stages.RECORDED:
            _coefficients(w, b, chunk, piece, stages.AT_RECORD, number)
            for column in range(chunk.records.shape[1] - len(chunk.watched)):
                chunk.records[row, column] = b.shared[number, column]
            row += 1
        elif result == stages.STEPPED:
            for index in range(w.average_buffers if chunk.progress[piece] == 1 else 0):
                _, before, carried = buffers.slots(
                    b.buffers, index, chunk.steps[piece] + 1 - w.origin
                )
                present = w.values[0, b.buffers[index, at.SOURCE]]
                buffers.store(b.past, before, carried, b.fractions[index], present)
            for average in range(w.stepped_averages):
                if b.control[at.FAILED_AVERAGE] < 0 and not math.isfinite(w.values[0, average]):
                    b.control[at.FAILED_AVERAGE], b.control[at.FAILED_STEP] = average, piece + 1
    return row
