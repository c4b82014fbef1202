"""A thread's blocks, each taken through a whole batch of stages while it is in the cache."""

from typing import Any

from popc.runtime.exact import buffers, stages
from popc.runtime.exact import workspace as at
from popc.runtime.exact.checks import compare, draw_for_samples, gather
from popc.runtime.exact.threads import claimed
from popc.runtime.exact.workspace import Blocks, Chunk, StepChecks
from popc.runtime.native.intrinsics import (
    address,
    call_block,
    call_eventful,
    call_noise,
    entries,
    prefetch,
    row,
)
from popc.runtime.native.jit import jitable
from popc.runtime.native.scalar import CACHE_LINE, ROW

# In doubles: a state that stays close to the core from step to step.
_CACHED = 2**17


@jitable
def run_batch(b: Blocks, checks: StepChecks, chunk: Chunk, origin: int, thread: int) -> None:
    """A thread that has finished its own blocks helps the others, since cores differ in speed.

    For a single pass that would not repay moving a block from one core's cache to another's.
    """
    for turn in range(b.threads if entries(b.control)[at.PASSES] > 1 else 1):
        share = row(b.shares, thread + turn - (b.threads if thread + turn >= b.threads else 0))
        while True:
            place = claimed(share, b.threads)
            if place >= share[at.END]:
                break
            _run_block(b, checks, chunk, origin, thread, entries(b.dealt)[place])


@jitable
def _run_block(
    b: Blocks, checks: StepChecks, chunk: Chunk, origin: int, thread: int, index: int
) -> None:
    block = row(b.blocks, index)
    # The noise of these steps is at hand.
    first_drawn = end_drawn = 0
    for number in range(entries(b.control)[at.BATCH_SIZE]):
        planned = row(b.batch, number)
        job = row(b.passes, planned[at.STAGE] * len(b.populations) + block[at.POPULATION])
        if job[at.ADDRESS] == 0 or (
            planned[at.TASK] >= stages.IF_SAMPLED and not block[at.SAMPLES]
        ):
            continue
        if planned[at.TASK] >= stages.EARLY:
            _check(b, checks, chunk, thread, index, job, number)
        else:
            first_drawn, end_drawn = _run_stage(
                b, chunk, origin, thread, index, job, number, first_drawn, end_drawn
            )


@jitable
def _run_stage(
    b: Blocks,
    chunk: Chunk,
    origin: int,
    thread: int,
    index: int,
    job: Any,
    number: int,
    first_drawn: int,
    end_drawn: int,
) -> tuple[int, int]:
    """A stage's passes over a block. Takes and returns the steps whose noise is at hand."""
    block, planned, noise = row(b.blocks, index), row(b.batch, number), row(b.noise, thread)
    kind, units = row(b.populations, block[at.POPULATION]), entries(b.units)
    task, piece, passes = planned[at.TASK], planned[at.PIECE], entries(b.control)[at.PASSES]
    step = entries(chunk.steps)[piece] + planned[at.TAKEN]
    key, first = entries(chunk.noise_keys)[piece] + planned[at.TAKEN], planned[at.FIRST_PASS]
    # A large state comes in from memory while the processor is busy: the next block during a
    # batch of passes, and this one during the noise of a single pass.
    rows = kind[at.MOVING] * (len(b.units) > _CACHED)
    ahead, fetched = rows * (passes > 1), rows * (passes == 1) * (1 + (task != stages.COMMIT))
    is_fed = (kind[at.BUFFERS] > 0) & (task >= stages.LOOK_AHEAD) & (task <= stages.COMMIT)
    start, normals = address(units, block[at.OFFSET]), 0
    for repeat in range(planned[at.REPEATS]):
        if ahead:
            _fetch_next_block(b, index, ahead, first + repeat, passes)
        if job[at.IS_NOISY]:
            if (key < first_drawn) | (key >= end_drawn):
                most = entries(b.control)[at.LAST_STEP] - step + 1
                first_drawn, end_drawn = key, key + draw(b, block, kind, noise, key, most, fetched)
            normals = (key - first_drawn) * block[at.NOISE_STRIDE]
        if job[at.IS_EVENTFUL]:
            _eventful_pass(b, job, number, repeat, index, thread, key, address(noise, normals))
        else:
            _pass(b, job, number, repeat, index, start, block[at.COUNT], address(noise, normals))
        step, key = step + 1, key + 1
        if is_fed:
            progress = entries(chunk.progress)[piece]
            buffers.feed(b, block, kind, step - origin, progress, task == stages.COMMIT)
    return first_drawn, end_drawn


@jitable
def _pass(
    b: Blocks, job: Any, number: int, repeat: int, index: int, units: Any, count: int, noise: Any
) -> None:
    """A kernel's loop over some units, as the block `index` in the stage `number` of the batch."""
    place = row(b.batch, number)[at.FIRST_PASS] + repeat
    call_block(
        job[at.ADDRESS],
        units,
        count,
        job[at.START_OF_PASS],
        address(row(b.shared, place), job[at.COEFFICIENTS]),
        noise,
        address(row(b.weights, number), 0),
        address(row(b.sums, index), place * b.sums_per_pass),
    )


@jitable
def _eventful_pass(
    b: Blocks, job: Any, number: int, repeat: int, index: int, thread: int, key: int, noise: Any
) -> None:
    block, planned = row(b.blocks, index), row(b.batch, number)
    place = planned[at.FIRST_PASS] + repeat
    call_eventful(
        job[at.ADDRESS],
        address(row(b.events, block[at.POPULATION]), 0),
        address(entries(b.units), block[at.OFFSET]),
        block[at.COUNT],
        address(row(b.shared, place), job[at.COEFFICIENTS]),
        noise,
        address(row(b.weights, number), 0),
        address(row(b.sums, index), place * b.sums_per_pass),
        address(row(b.scratch, thread), 0),
        key,
        index,
        int(planned[at.TASK] == stages.LOOK_AHEAD),
    )


@jitable
def draw(b: Blocks, block: Any, kind: Any, noise: Any, key: int, most: int, fetched: int) -> int:
    """The normals of up to `most` steps. Returns how many. Meanwhile some rows are `fetched`."""
    most = min(most, block[at.NOISE_STEPS])
    for source in range(kind[at.NOISES]):
        most = call_noise(
            b.generator,
            address(noise, source * ROW),
            address(row(b.states, block[at.FIRST_STATE] + source), 0),
            block[at.FIRST_UNIT],
            block[at.COUNT],
            key,
            most,
            (block[at.POPULATION] << 16) + source,
            b.seed,
            address(entries(b.units), block[at.OFFSET]),
            0 if source else fetched,
        )
    return int(most)


@jitable
def _fetch_next_block(b: Blocks, index: int, rows: int, part: int, parts: int) -> None:
    start = row(b.blocks, min(index + 1, len(b.blocks) - 1))[at.OFFSET]
    lines = (rows * ROW // CACHE_LINE + parts - 1) // parts
    for line in range(part * lines, (part + 1) * lines):
        prefetch(address(entries(b.units), start + line * CACHE_LINE))


@jitable
def _check(
    b: Blocks, checks: StepChecks, chunk: Chunk, thread: int, index: int, job: Any, number: int
) -> None:
    """An Euler step of a copy of the block's sampled units, which leaves the run as it was."""
    block, planned = row(b.blocks, index), row(b.batch, number)
    kind, is_late = row(b.populations, block[at.POPULATION]), planned[at.TASK] == stages.LATE
    scratch, noise = row(checks.scratch, thread), row(checks.noise, thread)
    check, first = entries(chunk.checks)[planned[at.PIECE]], 0
    gather(b, checks, block, kind, is_late, scratch)
    if check % at.WITHIN_INPUT == at.STRENGTH:
        key = entries(chunk.noise_keys)[planned[at.PIECE]]
        first = draw_for_samples(b, checks, block, kind, key, noise)
    _pass(b, job, number, 0, index, address(scratch, 0), block[at.SAMPLES], address(noise, first))
    compare(checks, block, kind, is_late, scratch, row(checks.sums, check * len(b.blocks) + index))
