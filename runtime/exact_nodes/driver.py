"""The steps of a chunk on a network, one stage at a time.

The first thread computes the coefficients of all nodes, all threads take their blocks through the
stage, and the first takes in the averages and sums them over the edges.
"""

import math
from typing import Any

from popc.runtime.exact import stages
from popc.runtime.exact import workspace as base
from popc.runtime.exact.arrivals import extent
from popc.runtime.exact.planning import CHECK_OVERSHOOT, next_needed, weigh
from popc.runtime.exact.threads import barrier
from popc.runtime.exact.workspace import Blocks, Chunk, StepChecks
from popc.runtime.exact_nodes import workspace as at
from popc.runtime.exact_nodes.passes import run_stage
from popc.runtime.exact_nodes.spikes import receive, send
from popc.runtime.exact_nodes.sums import begin_step, operate, over_tiles, share
from popc.runtime.exact_nodes.workspace import Spikes, Sums, Workspace, place
from popc.runtime.native.intrinsics import address, entries, moved, row
from popc.runtime.native.jit import Driver, jitable
from popc.runtime.native.scalar import BLOCK_SIZE, ROW


def _advance(
    w: Workspace,
    s: Sums,
    k: Spikes | None,
    b: Blocks,
    checks: StepChecks,
    chunk: Chunk,
    thread: int,
) -> None:
    """Take the chunk's steps, or those before an average stops being finite."""
    control, planned = entries(b.control), row(b.batch, 0)
    piece, taken, index, record, is_begun = 0, 0, 0, 0, False
    if thread == 0:
        # The couplings may have been switched on. Otherwise this changes nothing.
        first, values = entries(chunk.steps)[0] - w.origin, address(row(w.values, 0), 0)
        _coefficients(w, w.constants, values, 0, entries(chunk.times)[0])
        _operate(w, s, False, values, first, 1.0)
    while True:
        if thread == 0:
            index = next_needed(w, chunk, piece, index) if control[base.FAILED_AVERAGE] < 0 else -1
            control[base.BATCH_SIZE] = index >= 0
            planned[base.STAGE], planned[base.PIECE], planned[base.TAKEN] = index, piece, taken
            if index >= w.first_checking and not is_begun:
                _begin_piece(w, s, k, chunk, piece, taken)
                is_begun = True
            if index >= 0:
                _plan(w, s, b, chunk)
        barrier(control, b.threads, b.yield_processor)
        if control[base.BATCH_SIZE] == 0 or control[base.ABANDONED]:
            break
        run_stage(w, b, checks, chunk, thread)
        barrier(control, b.threads, b.yield_processor)
        if thread == 0:
            record, index = _take_in(w, s, k, b, chunk, record), index + 1
            if index == len(b.stages):
                taken, index, is_begun = taken + 1, w.first_stepping, False
                if taken == entries(chunk.repeats)[piece]:
                    piece, taken, index = piece + 1, 0, 0


# Without events, nothing is compiled for spikes.
advance, advance_with_spikes = Driver(_advance), Driver(_advance)


@jitable
def _coefficients(w: Workspace, kernel: int, values: Any, first: int, t: float) -> None:
    """Into the rows from the `first` on."""
    entries(w.time)[0] = t
    if kernel:
        out = address(entries(w.coefficients), first * ROW)
        over_tiles(w, kernel, values, w.tile, w.nodes, out, w.coefficient_tile)


@jitable
def _operate(
    w: Workspace, s: Sums, is_for_record: bool, values: Any, step: int, progress: float
) -> None:
    end = len(s.operations) if is_for_record else w.stepped_operations
    operate(w, s, w.stepped_operations * is_for_record, end, values, step, progress)


@jitable
def _time(w: Workspace, chunk: Chunk, piece: int, taken: int, point: int) -> float:
    if point == stages.AT_TRIAL:
        return float(entries(chunk.times)[piece] + CHECK_OVERSHOOT * entries(chunk.spans)[piece])
    is_late = point >= stages.AT_END
    if entries(chunk.repeats)[piece] > 1:
        return float((entries(chunk.steps)[piece] + taken + is_late) * w.dt)
    return float(entries(chunk.times)[piece + is_late])


@jitable
def _begin_piece(
    w: Workspace, s: Sums, k: Spikes | None, chunk: Chunk, piece: int, taken: int
) -> None:
    step, values = entries(chunk.steps)[piece] + taken - w.origin, address(row(w.values, 0), 0)
    is_first = piece == 0 or entries(chunk.progress)[piece - 1] == 1
    if is_first:
        begin_step(s, values, step)
    if k is not None:
        start, end = extent(w, chunk, piece)
        entries(w.time)[0] = 0.0
        # Block by block, so that the kernel finds the arrivals in the cache.
        for first in range(0, w.nodes, BLOCK_SIZE):
            receive(w, k, first, step, start, end, is_first)
            read, count = moved(values, place(first, w.tile)), min(w.nodes - first, BLOCK_SIZE)
            out = address(entries(w.coefficients), place(first, w.coefficient_tile))
            over_tiles(w, k.arriving, read, 0, count * (k.arriving != 0), out, 0)


@jitable
def _plan(w: Workspace, s: Sums, b: Blocks, chunk: Chunk) -> None:
    planned = row(b.batch, 0)
    stage, piece = row(b.stages, planned[base.STAGE]), planned[base.PIECE]
    planned[base.TASK] = stage[stages.TASK]
    if stage[stages.POINT] == stages.AT_RECORD:
        if stage[stages.END_AVERAGE]:
            _report(w, s, chunk, piece)
        return
    weigh(row(b.weights, 0), chunk, piece, stage[stages.WEIGHTS])
    for end in range(1 + (stage[stages.LATE_POINT] != stages.NOWHERE)):
        point = stage[stages.LATE_POINT if end else stages.POINT]
        values = address(row(w.values, w.prediction * (point >= stages.AT_PREDICTION)), 0)
        t = _time(w, chunk, piece, planned[base.TAKEN], point)
        _coefficients(w, w.prepare, values, end * w.shared, t)


@jitable
def _report(w: Workspace, s: Sums, chunk: Chunk, piece: int) -> None:
    values, t = address(row(w.values, 0), 0), entries(chunk.times)[piece]
    entries(w.time)[0] = t
    _operate(w, s, True, values, 0, 1.0)
    _coefficients(w, w.report, values, 2 * w.shared, t)


@jitable
def _take_in(w: Workspace, s: Sums, k: Spikes | None, b: Blocks, chunk: Chunk, record: int) -> int:
    """Returns the number of the next record."""
    planned = row(b.batch, 0)
    index, piece, taken = planned[base.STAGE], planned[base.PIECE], planned[base.TAKEN]
    stage, step = row(b.stages, index), entries(chunk.steps)[piece] + taken - w.origin
    result, failed = stage[stages.RESULT], -1
    values = address(row(w.values, int(result == stages.PREDICTED)), 0)
    for average in range(stage[stages.FIRST_AVERAGE], stage[stages.END_AVERAGE]):
        _add_blocks(w, b, index, average, moved(values, average * ROW))
    if result == stages.RECORDED:
        _report(w, s, chunk, piece)
        _record(w, b, chunk, address(row(chunk.records, record), 0))
        return record + 1
    if k is not None and stage[stages.TASK] == stages.COMMIT:
        start, end = extent(w, chunk, piece)
        failed = send(w, k, step, start, end)
    if index >= w.first_checking and result != stages.UNUSED:
        point = stages.AT_END if index >= w.first_stepping else stages.AT_TRIAL
        entries(w.time)[0] = _time(w, chunk, piece, taken, point)
        _operate(w, s, False, values, step + 1, entries(chunk.progress)[piece])
    if result == stages.STEPPED and failed < 0:
        failed = _not_finite(w, values)
    if failed >= 0:
        control = entries(b.control)
        control[base.FAILED_AVERAGE], control[base.FAILED_PIECE] = failed, piece
        control[base.FAILED_REPEAT] = taken + 1
    return record


@jitable
def _add_blocks(w: Workspace, b: Blocks, stage: int, average: int, out: Any) -> None:
    """Each node's, in their order. Single nodes have written their own."""
    own = row(w.averages, average)
    kind, nodes = row(b.populations, own[at.POPULATION]), own[at.NODES]
    job = row(b.passes, stage * len(b.populations) + own[at.POPULATION])
    if job[base.ADDRESS] and row(w.homes, kind[base.FIRST_BLOCK])[at.SUMS] < 0:
        blocks = kind[base.BLOCKS] // nodes
        for node in range(nodes):
            total, first = 0.0, kind[base.FIRST_BLOCK] + node * blocks
            for block in range(first, first + blocks):
                total += row(b.sums, block)[own[at.COLUMN]]
            out[place(node, w.tile)] = total * entries(w.unit_shares)[average]
        if nodes < w.nodes:
            share(w, out)


@jitable
def _record(w: Workspace, b: Blocks, chunk: Chunk, out: Any) -> None:
    for number in range(len(w.widths)):
        own, width = (2 * w.shared + number) * ROW, entries(w.widths)[number]
        for first in range(0, width, BLOCK_SIZE):
            reported = address(entries(w.coefficients), own + place(first, w.coefficient_tile))
            for i in range(min(width - first, BLOCK_SIZE)):
                out[first + i] = reported[i]
        out = moved(out, width)
    for each in range(len(chunk.watched)):
        out[each] = entries(b.units)[entries(chunk.watched)[each]]


@jitable
def _not_finite(w: Workspace, values: Any) -> int:
    """The first average that is not finite at some node, or −1."""
    for average in range(w.stepped_averages):
        own = row(w.averages, average)
        for first in range(0, 0 if own[at.IS_TALLY] else own[at.NODES], BLOCK_SIZE):
            found, are_finite = moved(values, average * ROW + place(first, w.tile)), True
            count = min(own[at.NODES] - first, BLOCK_SIZE)
            for i in range(count):
                are_finite &= math.isfinite(found[i])
            for i in range(0 if are_finite else count):
                if not math.isfinite(found[i]):
                    entries(w.failed_node)[0] = first + i
                    return average
    return -1
