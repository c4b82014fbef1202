"""A stage's pass over a thread's blocks, each with the coefficients of its own nodes."""

from typing import Any

from popc.runtime.exact import buffers, stages
from popc.runtime.exact import workspace as base
from popc.runtime.exact.checks import draw_for_samples, gather, squares
from popc.runtime.exact.passes import draw
from popc.runtime.exact.workspace import Blocks, Chunk, StepChecks
from popc.runtime.exact_nodes import workspace as at
from popc.runtime.exact_nodes.workspace import Workspace
from popc.runtime.native.intrinsics import address, call_block, call_eventful, entries, row
from popc.runtime.native.jit import jitable
from popc.runtime.native.scalar import ROW
from popc.runtime.stepping.fixed_step import MOST_SQUARE


@jitable
def run_stage(w: Workspace, b: Blocks, checks: StepChecks, chunk: Chunk, thread: int) -> None:
    planned, own = row(b.batch, 0), row(b.shares, thread)
    for number in range(own[base.FIRST], own[base.END]):
        index = entries(b.dealt)[number]
        block = row(b.blocks, index)
        job = row(b.passes, planned[base.STAGE] * len(b.populations) + block[base.POPULATION])
        if job[base.ADDRESS] and (planned[base.TASK] < stages.IF_SAMPLED or block[base.SAMPLES]):
            _run_block(w, b, checks, chunk, thread, index, job)


@jitable
def _run_block(
    w: Workspace, b: Blocks, checks: StepChecks, chunk: Chunk, thread: int, index: int, job: Any
) -> None:
    """A step check takes an Euler step of a copy of the sampled units."""
    planned, block, kind = row(b.batch, 0), row(b.blocks, index), row(w.kinds, index)
    task, piece, weights = planned[base.TASK], planned[base.PIECE], address(row(b.weights, 0), 0)
    key, check = entries(chunk.noise_keys)[piece] + planned[base.TAKEN], 0
    units, count = address(entries(b.units), block[base.OFFSET]), block[base.COUNT]
    scratch, noise = row(checks.scratch, thread), address(row(b.noise, thread), 0)
    if task >= stages.EARLY:
        check, room, first = entries(chunk.checks)[piece], row(checks.noise, thread), 0
        gather(b, checks, block, kind, task == stages.LATE, scratch)
        if check % base.WITHIN_INPUT == base.STRENGTH:
            first = draw_for_samples(b, checks, block, kind, key, room)
        units, count, noise = address(scratch, 0), block[base.SAMPLES], address(room, first)
    elif job[base.IS_NOISY]:
        draw(b, block, kind, row(b.noise, thread), key, 1, 0)
    shared, sums = _coefficients_and_sums(w, b, thread, index, job)
    if job[base.IS_EVENTFUL]:
        table, ahead = address(row(b.events, block[base.POPULATION]), 0), task == stages.LOOK_AHEAD
        own = address(row(b.scratch, thread), 0)
        kernel = job[base.ADDRESS]
        call_eventful(
            kernel, table, units, count, shared, noise, weights, sums, own, key, index, int(ahead)
        )
    else:
        start = job[base.START_OF_PASS]
        call_block(job[base.ADDRESS], units, count, start, shared, noise, weights, sums)
    if task >= stages.EARLY:
        _compare(w, checks, block, kind, row(w.homes, index), check, task == stages.LATE, scratch)
    elif kind[base.BUFFERS] and stages.LOOK_AHEAD <= task <= stages.COMMIT:
        step = entries(chunk.steps)[piece] + planned[base.TAKEN] + 1 - w.origin
        buffers.feed(b, block, kind, step, entries(chunk.progress)[piece], task == stages.COMMIT)


@jitable
def _compare(
    w: Workspace,
    checks: StepChecks,
    block: Any,
    kind: Any,
    home: Any,
    check: int,
    is_late: bool,
    scratch: Any,
) -> None:
    """Into a row for each block, or for each node where those are single units."""
    for i in range(block[base.SAMPLES]):
        sums = row(checks.sums, check * w.checked + home[at.CHECKED] + i * (home[at.SUMS] >= 0))
        for variable in range(kind[base.VARIABLES]):
            change, size = squares(checks, block, kind, scratch, variable, i)
            if is_late and change + size < MOST_SQUARE:
                sums[2 * variable] += change
                sums[2 * variable + 1] += size


@jitable
def _coefficients_and_sums(
    w: Workspace, b: Blocks, thread: int, index: int, job: Any
) -> tuple[Any, Any]:
    """A block of single nodes works on the rows themselves."""
    stage, home = row(b.stages, row(b.batch, 0)[base.STAGE]), row(w.homes, index)
    first = job[base.COEFFICIENTS] + 2 * w.shared * (stage[stages.POINT] == stages.AT_RECORD)
    shared = address(entries(w.coefficients), home[at.COEFFICIENTS] + first * ROW)
    spare, result = address(row(w.spare, thread), 0), stage[stages.RESULT]
    if home[at.SUMS] >= 0:
        sums = address(row(w.values, int(result == stages.PREDICTED)), home[at.SUMS])
        return shared, spare if result == stages.UNUSED else sums
    for number in range(w.shared * (1 + job[base.IS_EVENTFUL]) - job[base.COEFFICIENTS]):
        spare[number] = shared[number * ROW]
    return spare, address(row(b.sums, index), 0)
