"""A thread's blocks, each taken through a whole batch of stages while it is in the cache."""

from popc.runtime.exact import buffers, stages
from popc.runtime.exact import workspace as at
from popc.runtime.exact.workspace import Blocks, Chunk, StepChecks
from popc.runtime.native.intrinsics import call_block, call_noise, pointer, prefetch
from popc.runtime.native.jit import merged
from popc.runtime.native.scalar import ROW
from popc.runtime.stepping.fixed_step import MOST_SQUARE

# In doubles: a cache line, and a state that stays close to the core from step to step.
_CACHE_LINE, _CACHED = 8, 2**17
# An increment this small beside the variable is rounding, and says nothing about the step.
_NEGLIGIBLE = 1e-10
_NO_KEY = -(2**63)


@merged
def run_batch(b: Blocks, checks: StepChecks, chunk: Chunk, origin: int, thread: int) -> None:
    size, noise = b.control[at.BATCH_SIZE], thread * b.noise.shape[1]
    for dealt in range(b.first_dealt[thread], b.first_dealt[thread + 1]):
        block = b.dealt[dealt]
        population, first = b.blocks[block, at.POPULATION], b.blocks[block, at.FIRST_UNIT]
        count, offset = b.blocks[block, at.COUNT], b.blocks[block, at.OFFSET]
        moving = b.populations[population, at.MOVING] * ROW
        # The next block comes in from memory while the processor is busy with this one.
        ahead = offset + b.populations[population, at.ROWS] * ROW
        lines = moving // (_CACHE_LINE * size) + 1 if len(b.units) > _CACHED else 0
        drawn = _NO_KEY
        for number in range(size):
            for line in range(number * lines, (number + 1) * lines):
                prefetch(pointer(b.units, ahead + line * _CACHE_LINE))
            stage, piece = b.batch[number, at.STAGE], b.batch[number, at.PIECE]
            task, kernel = b.stages[stage, stages.TASK], b.passes[stage, population, at.ADDRESS]
            if kernel == 0 or (task >= stages.IF_SAMPLED and b.blocks[block, at.SAMPLES] == 0):
                continue
            key, units, width = chunk.noise_keys[piece], pointer(b.units, offset), count
            generator, draws = b.generator, b.passes[stage, population, at.IS_NOISY] != 0
            normals, first_drawn, draws = noise, first, draws and key != drawn
            if task >= stages.EARLY:
                _gather(b, checks, block, task == stages.LATE, thread)
                units = pointer(checks.scratch, thread * checks.scratch.shape[1])
                width, drawn = b.blocks[block, at.SAMPLES], _NO_KEY
                generator, draws = (
                    checks.generator,
                    chunk.checks[piece] % at.WITHIN_INPUT == at.STRENGTH,
                )
                first_block = b.populations[population, at.FIRST_BLOCK]
                normals += b.blocks[block, at.FIRST_SAMPLE] - b.blocks[first_block, at.FIRST_SAMPLE]
                first_drawn = 0
            elif draws:
                drawn = key
            for source in range(b.populations[population, at.NOISES] if draws else 0):
                state = (b.blocks[block, at.FIRST_STATE] + source) * b.states.shape[1]
                call_noise(
                    generator,
                    pointer(b.noise, noise + source * ROW),
                    pointer(b.states, state),
                    first_drawn,
                    normals - noise + width,
                    key,
                    (population << 16) + source,
                    b.seed,
                )
            coefficients = number * b.shared.shape[1] + b.passes[stage, population, at.COEFFICIENTS]
            call_block(
                kernel,
                units,
                width,
                moving if b.stages[stage, stages.POINT] >= stages.AT_PREDICTION else 0,
                pointer(b.shared, coefficients),
                pointer(b.noise, normals),
                pointer(b.weights, number * b.weights.shape[1]),
                pointer(b.sums, (number * b.sums.shape[1] + block) * b.sums.shape[2]),
            )
            if task >= stages.EARLY:
                _compare(b, checks, block, task == stages.LATE, chunk.checks[piece], thread)
            elif stages.LOOK_AHEAD <= task <= stages.COMMIT:
                step = chunk.steps[piece] + 1 - origin
                _feed_buffers(b, block, step, chunk.progress[piece], task == stages.COMMIT)


@merged
def _feed_buffers(b: Blocks, block: int, step: int, progress: float, commit: bool) -> None:
    """Read the units' own delayed variables, and store the present ones if the step is complete."""
    population, offset = b.blocks[block, at.POPULATION], b.blocks[block, at.OFFSET]
    first, count = b.blocks[block, at.FIRST_UNIT], b.populations[population, at.BUFFERS]
    for index in range(count):
        buffer = b.populations[population, at.FIRST_BUFFER] + index
        row = b.buffers[buffer, at.SOURCE] + (0 if commit else b.populations[population, at.MOVING])
        source = offset + row * ROW - first
        target = offset + (b.populations[population, at.ROWS] - count + index) * ROW - first
        read, before, carried = buffers.slots(b.buffers, buffer, step)
        has_lag, fraction = b.buffers[buffer, at.LAG] > 0, b.fractions[buffer]
        for i in range(first, first + b.blocks[block, at.COUNT]):
            present = b.units[source + i]
            b.units[target + i] = buffers.delayed(
                b.past, read + i, before + i, carried + i, has_lag, fraction, progress, present
            )
            if commit and progress == 1:
                buffers.store(b.past, before + i, carried + i, fraction, present)


@merged
def _gather(b: Blocks, checks: StepChecks, block: int, is_late: bool, thread: int) -> None:
    """Copy the sampled units, as they are at the trial step's start or at its end."""
    population, first = b.blocks[block, at.POPULATION], b.blocks[block, at.FIRST_SAMPLE]
    moving = b.populations[population, at.MOVING]
    for row in range(b.populations[population, at.ROWS]):
        start = b.blocks[block, at.OFFSET] + (row + is_late * moving * (row < moving)) * ROW
        for i in range(b.blocks[block, at.SAMPLES]):
            checks.scratch[thread, row * ROW + i] = b.units[start + checks.samples[first + i]]


@merged
def _compare(
    b: Blocks, checks: StepChecks, block: int, is_late: bool, kind: int, thread: int
) -> None:
    """Keep the early increments of the sampled units, or set the late ones against them."""
    population, first = b.blocks[block, at.POPULATION], b.blocks[block, at.FIRST_SAMPLE]
    shift = is_late * b.populations[population, at.MOVING] * ROW
    for row in range(b.populations[population, at.VARIABLES]):
        changes, sizes = 0.0, 0.0
        for i in range(b.blocks[block, at.SAMPLES]):
            place = b.blocks[block, at.OFFSET] + row * ROW + checks.samples[first + i]
            increment = checks.scratch[thread, row * ROW + i] - b.units[place + shift]
            early, rounding = checks.early[first + i, row], _NEGLIGIBLE * b.units[place]
            checks.early[first + i, row] = increment
            changes += (increment - early) * (increment - early)
            sizes += (early * early + increment * increment) / 2 + rounding * rounding
        if is_late and changes + sizes < MOST_SQUARE:
            checks.sums[kind, block, row, 0] += changes
            checks.sums[kind, block, row, 1] += sizes
