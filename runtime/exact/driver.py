"""The steps of a chunk, in batches of stages.

Coupling arrives late. If the shortest delay of an average is K steps, the coefficients of the next
K steps are known at once, and a block of units takes them all while it stays in the first-level
cache. The first thread plans such a batch, all threads take their blocks through it, and the first
takes in the sums. Those are added in a fixed order, so neither threads nor batches change a bit.
"""

import math
from typing import Any

from popc.runtime import abi
from popc.runtime.exact import buffers, passes, stages
from popc.runtime.exact import workspace as at
from popc.runtime.exact.threads import barrier
from popc.runtime.exact.workspace import Blocks, Chunk, StepChecks, Workspace
from popc.runtime.native.intrinsics import address, call_point, entries, row
from popc.runtime.native.jit import Driver, jitable

# A step check looks a little past the step's end, to see a drive whose period divides the step.
CHECK_OVERSHOOT = 1.06


@Driver
def advance(w: Workspace, b: Blocks, checks: StepChecks, chunk: Chunk, thread: int) -> None:
    """Take the chunk's steps, or those before an average stops being finite."""
    piece, stage, record, control = 0, 0, 0, entries(b.control)
    while True:
        if thread == 0:
            piece, stage = _plan(w, b, chunk, piece, stage, record)
        barrier(control, b.threads, b.yield_processor)
        if control[at.BATCH_SIZE] == 0 or control[at.ABANDONED]:
            break
        passes.run_batch(b, checks, chunk, w.origin, thread)
        barrier(control, b.threads, b.yield_processor)
        if thread == 0:
            record = _take_in(w, b, chunk, record)


@jitable
def _plan(
    w: Workspace, b: Blocks, chunk: Chunk, piece: int, index: int, record: int
) -> tuple[int, int]:
    """Fill the next batch, from a piece's stage `index` on. Returns where the one after begins."""
    control, steps = entries(b.control), entries(chunk.steps)
    size, beyond, looks_ahead = 0, steps[piece] + w.horizon, False
    while size < len(b.batch) and control[at.FAILED_AVERAGE] < 0:
        if index == 0 and not chunk.is_recorded[piece]:
            index = w.first_checking
        if index == w.first_checking:
            if piece == len(chunk.spans):
                break
            if entries(chunk.checks)[piece] == at.NO_CHECK:
                index = w.first_stepping
        stage, planned = row(b.stages, index), row(b.batch, size)
        if size and (stage[stages.WAITS] or steps[piece] >= beyond):
            break
        planned[at.STAGE], planned[at.PIECE], planned[at.TASK] = index, piece, stage[stages.TASK]
        _coefficients(w, b, chunk, piece, stage[stages.POINT], size)
        if index >= w.first_checking:
            _weigh(row(b.weights, size), chunk, piece, stage[stages.WEIGHTS])
        elif stage[stages.RESULT] == stages.RECORDED:
            columns, units = row(chunk.records, record), entries(b.units)
            for each in range(len(chunk.watched)):
                columns[w.quantities + each] = units[entries(chunk.watched)[each]]
        size, index, looks_ahead = size + 1, index + 1, stage[stages.TASK] == stages.BOTH_HALVES
        if index == len(b.stages):
            piece, index = piece + 1, 0
    if looks_ahead:
        _coefficients(w, b, chunk, row(b.batch, size - 1)[at.PIECE], stages.AT_END, size)
    control[at.BATCH_SIZE] = size
    for thread in range(b.threads):
        row(b.shares, thread)[at.NEXT] = row(b.shares, thread)[at.FIRST]
    return piece, index


@jitable
def _coefficients(
    w: Workspace, b: Blocks, chunk: Chunk, piece: int, point: int, number: int
) -> None:
    """What all units share at a point of a piece, or what is recorded there."""
    values, past = row(w.values, int(point >= stages.AT_PREDICTION)), entries(b.past)
    times, step = entries(chunk.times), entries(chunk.steps)[piece] - w.origin
    if point >= stages.AT_END:
        t, step, progress = times[piece + 1], step + 1, entries(chunk.progress)[piece]
        if point == stages.AT_TRIAL:
            t = times[piece] + CHECK_OVERSHOOT * entries(chunk.spans)[piece]
        is_stored = False
    else:
        t, progress = times[piece], entries(chunk.progress)[piece - 1] if piece else 1.0
        step, is_stored = step + (progress < 1), progress == 1
    for index in range(w.average_buffers):
        buffer = row(b.buffers, index)
        has_lag = is_stored or buffer[at.LAG] > 0
        value = past[buffers.average_slot(buffer, step)]
        if not (has_lag and progress == 1):
            early = past[buffers.average_slot(buffer, step - 1)]
            carried, present = past[buffer[at.START] + buffer[at.LENGTH]], values[buffer[at.SOURCE]]
            fraction = entries(b.fractions)[index]
            value = buffers.delayed(early, value, carried, present, has_lag, fraction, progress)
        values[w.averages + index] = value
    kernel, shared = w.report if point == stages.AT_RECORD else w.prepare, row(b.shared, number)
    call_point(kernel, t, address(values, 0), address(entries(w.parameters), 0), address(shared, 0))


@jitable
def _weigh(weights: Any, chunk: Chunk, piece: int, kind: int) -> None:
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


@jitable
def _take_in(w: Workspace, b: Blocks, chunk: Chunk, record: int) -> int:
    """Turn a batch's sums into averages, and record or store them. Returns the next record."""
    size = entries(b.control)[at.BATCH_SIZE]
    _add_blocks(b, size * b.sums_per_stage)
    for number in range(size):
        planned = row(b.batch, number)
        stage, piece = row(b.stages, planned[at.STAGE]), planned[at.PIECE]
        result = stage[stages.RESULT]
        values = row(w.values, int(result == stages.PREDICTED))
        for average in range(stage[stages.FIRST_AVERAGE], stage[stages.END_AVERAGE]):
            place = row(w.places, average)
            total = row(b.sums, place[at.BLOCK])[number * b.sums_per_stage + place[at.COLUMN]]
            values[average] = (0.0 + total) * entries(w.unit_shares)[average]
        if result == stages.RECORDED:
            _coefficients(w, b, chunk, piece, stages.AT_RECORD, number)
            for column in range(w.quantities):
                row(chunk.records, record)[column] = row(b.shared, number)[column]
            record += 1
        elif result == stages.STEPPED:
            _complete_step(w, b, chunk, piece, values)
    return record


@jitable
def _add_blocks(b: Blocks, count: int) -> None:
    """Add the sums of each population's blocks, in their order, to those of its first."""
    for population in range(len(b.populations)):
        kind = row(b.populations, population)
        totals = row(b.sums, kind[at.FIRST_BLOCK])
        for block in range(1, kind[at.BLOCKS]):
            sums = row(b.sums, kind[at.FIRST_BLOCK] + block)
            for index in range(count):
                totals[index] += sums[index]


@jitable
def _complete_step(w: Workspace, b: Blocks, chunk: Chunk, piece: int, values: Any) -> None:
    """Store the averages at a piece's end, if that ends its step, and see that they are finite."""
    control, step = entries(b.control), entries(chunk.steps)[piece] + 1 - w.origin
    for index in range(w.average_buffers if entries(chunk.progress)[piece] == 1 else 0):
        buffer, fraction = row(b.buffers, index), entries(b.fractions)[index]
        written = buffers.average_slot(buffer, step + buffer[at.LAG])
        carried = buffer[at.START] + buffer[at.LENGTH]
        buffers.store(entries(b.past), written, carried, fraction, values[buffer[at.SOURCE]])
    for average in range(w.stepped_averages):
        if not math.isfinite(values[average]) and control[at.FAILED_AVERAGE] < 0:
            control[at.FAILED_AVERAGE], control[at.FAILED_STEP] = average, piece + 1
