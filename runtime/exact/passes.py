"""A thread's blocks, each taken through a whole batch of stages while it is in the cache."""

from typing import Any

from popc.runtime.exact import buffers, stages
from popc.runtime.exact import workspace as at
from popc.runtime.exact.threads import claimed
from popc.runtime.exact.workspace import Blocks, Chunk, StepChecks
from popc.runtime.native.intrinsics import (
    accumulate,
    address,
    call_block,
    call_noise,
    entries,
    prefetch,
    row,
)
from popc.runtime.native.jit import jitable
from popc.runtime.native.scalar import CACHE_LINE, ROW
from popc.runtime.stepping.fixed_step import MOST_SQUARE

# In doubles: a state that stays close to the core from step to step.
_CACHED = 2**17
# An increment this small beside the variable is rounding, and says nothing about the step.
_NEGLIGIBLE = 1e-10


@jitable
def run_batch(b: Blocks, checks: StepChecks, chunk: Chunk, origin: int, thread: int) -> None:
    """A thread that has finished its own blocks helps the others, since cores differ in speed.

    For a single stage that would not repay moving a block from one core's cache to another's.
    """
    for turn in range(b.threads if entries(b.control)[at.BATCH_SIZE] > 1 else 1):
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
    size, keys = entries(b.control)[at.BATCH_SIZE], entries(chunk.noise_keys)
    noise, scratch = row(b.noise, thread), row(checks.scratch, thread)
    last_piece = row(b.batch, size - 1)[at.PIECE]
    block = row(b.blocks, index)
    population, count = block[at.POPULATION], block[at.COUNT]
    kind, units = row(b.populations, population), address(entries(b.units), block[at.OFFSET])
    # A large state comes in from memory while the processor is busy: the next block during a
    # batch of stages, and this one during the noise of a single stage.
    rows = kind[at.MOVING] if len(b.units) > _CACHED else 0
    ahead = row(b.blocks, min(index + 1, len(b.blocks) - 1))[at.OFFSET]
    lines = (rows * ROW // CACHE_LINE + size - 1) // size if size > 1 else 0
    # The noise of these steps is at hand.
    first_drawn = end_drawn = 0
    for number in range(size):
        for line in range(number * lines, (number + 1) * lines):
            prefetch(address(entries(b.units), ahead + line * CACHE_LINE))
        planned = row(b.batch, number)
        stage, piece = row(b.stages, planned[at.STAGE]), planned[at.PIECE]
        job = row(b.passes, planned[at.STAGE] * len(b.populations) + population)
        task, key = stage[stages.TASK], keys[piece]
        if job[at.ADDRESS] == 0 or (task >= stages.IF_SAMPLED and block[at.SAMPLES] == 0):
            continue
        moved, width, normals, generator = units, count, 0, 0
        first, most = block[at.FIRST_UNIT], last_piece - piece + 1
        if task >= stages.EARLY:
            _gather(b, checks, block, kind, task == stages.LATE, scratch)
            moved, width = address(scratch, 0), block[at.SAMPLES]
            if entries(chunk.checks)[piece] % at.WITHIN_INPUT == at.STRENGTH:
                generator, first = checks.generator, 0
                normals = block[at.FIRST_SAMPLE] - kind[at.FIRST_OF_SAMPLES]
        elif job[at.IS_NOISY]:
            if first_drawn <= key < end_drawn:
                normals = (key - first_drawn) * block[at.NOISE_STRIDE]
            else:
                generator = b.generator
        for source in range(kind[at.NOISES] if generator else 0):
            most = call_noise(
                generator,
                address(noise, source * ROW),
                address(row(b.states, block[at.FIRST_STATE] + source), 0),
                first,
                normals + width,
                key,
                most,
                (population << 16) + source,
                b.seed,
                units,
                rows * (1 if task == stages.COMMIT else 2) if size + source == 1 else 0,
            )
            first_drawn, end_drawn = key, key + most * (task < stages.EARLY)
        call_block(
            job[at.ADDRESS],
            moved,
            width,
            job[at.START_OF_PASS],
            address(row(b.shared, number), job[at.COEFFICIENTS]),
            address(noise, normals),
            address(row(b.weights, number), 0),
            address(row(b.sums, number), index * b.sums_per_block),
        )
        if task >= stages.EARLY:
            sums = row(checks.sums, entries(chunk.checks)[piece] * len(b.blocks) + index)
            _compare(checks, block, kind, task == stages.LATE, scratch, sums)
        elif kind[at.BUFFERS] and stages.LOOK_AHEAD <= task <= stages.COMMIT:
            step, progress = entries(chunk.steps)[piece], entries(chunk.progress)[piece]
            _feed_buffers(b, block, kind, step + 1 - origin, progress, task == stages.COMMIT)


@jitable
def _feed_buffers(
    b: Blocks, block: Any, kind: Any, step: int, progress: float, commit: bool
) -> None:
    """Read the units' own delayed variables, and store the present ones if the step is complete."""
    units, past, first = entries(b.units), entries(b.past), block[at.FIRST_UNIT]
    for index in range(kind[at.BUFFERS]):
        number = kind[at.FIRST_BUFFER] + index
        buffer, fraction = row(b.buffers, number), entries(b.fractions)[number]
        source = (buffer[at.SOURCE] + (0 if commit else kind[at.MOVING])) * ROW
        target = (kind[at.ROWS] - kind[at.BUFFERS] + index) * ROW
        late, early, written, carried = buffers.slots(buffer, step)
        has_lag, offset = buffer[at.LAG] > 0, block[at.OFFSET] - first
        for i in range(first, first + block[at.COUNT]):
            present = units[offset + source + i]
            units[offset + target + i] = buffers.delayed(
                past[early + i],
                past[late + i],
                past[carried + i],
                present,
                has_lag,
                fraction,
                progress,
            )
            if commit and progress == 1:
                buffers.store(past, written + i, carried + i, fraction, present)


@jitable
def _gather(
    b: Blocks, checks: StepChecks, block: Any, kind: Any, is_late: bool, scratch: Any
) -> None:
    """Copy the sampled units, as they are at the trial step's start or at its end.

    A second copy follows the rows, which the Euler step leaves alone.
    """
    units, samples, moving = entries(b.units), entries(checks.samples), kind[at.MOVING]
    first, copy = block[at.FIRST_SAMPLE], kind[at.ROWS] * ROW
    for number in range(kind[at.ROWS]):
        if not moving <= number < 2 * moving:
            start = block[at.OFFSET] + (number + is_late * moving * (number < moving)) * ROW
            for i in range(block[at.SAMPLES]):
                value = units[start + samples[first + i]]
                scratch[number * ROW + i] = scratch[copy + number * ROW + i] = value


@jitable
def _compare(
    checks: StepChecks, block: Any, kind: Any, is_late: bool, scratch: Any, sums: Any
) -> None:
    """Keep the early increments of the sampled units, or set the late ones against them."""
    first, copy = block[at.FIRST_SAMPLE], kind[at.ROWS] * ROW
    for variable in range(kind[at.VARIABLES]):
        changes, sizes, kept = 0.0, 0.0, row(checks.early, variable)
        for i in range(block[at.SAMPLES]):
            value, early = scratch[copy + variable * ROW + i], kept[first + i]
            kept[first + i] = late = scratch[variable * ROW + i] - value
            rounding = _NEGLIGIBLE * value
            changes = accumulate(changes, (late - early) * (late - early))
            sizes = accumulate(sizes, (early * early + late * late) / 2 + rounding * rounding)
        if is_late and changes + sizes < MOST_SQUARE:
            sums[2 * variable] += changes
            sums[2 * variable + 1] += sizes
