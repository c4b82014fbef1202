"""Passes over all units, and the averages and delayed values that follow from them.

Every thread runs the same code. Blocks are dealt out between two barriers, and thread 0 alone does
what is shared. Block sums are added in a fixed order, so the thread count changes no bit.
"""

from typing import NamedTuple

from popc.runtime import abi
from popc.runtime.arrays import Floats, Integers
from popc.runtime.exact import workspace as at
from popc.runtime.exact.workspace import Workspace
from popc.runtime.native import intrinsics
from popc.runtime.native.intrinsics import call_block, call_point, pointer
from popc.runtime.native.jit import inlined, jitable, merged
from popc.runtime.native.scalar import ROW
from popc.runtime.random.noise import GROUP, write_normals

# What a pass does with the units' own delay buffers.
LEAVE, LOOK_AHEAD, COMMIT = range(3)
# In place of a pass: only the sums that the recording needs.
RECORD = -1
# In doubles: a cache line, and a state that stays close to the core from step to step.
_CACHE_LINE, _CACHED = 8, 2**17
_SPINS_BEFORE_YIELDING = 2000


class Piece(NamedTuple):
    """A step or a piece of one, as in `Chunk`."""

    step: int
    noise_key: int
    progress: float


@inlined
def barrier(w: Workspace) -> None:
    if w.threads > 1:
        arrivals = pointer(w.control, at.ARRIVALS)
        everyone = (intrinsics.atomic_add(arrivals, 1) // w.threads + 1) * w.threads
        spins = 0
        while intrinsics.atomic_read(arrivals) < everyone:
            spins += 1
            if spins > _SPINS_BEFORE_YIELDING:
                if intrinsics.atomic_read(pointer(w.control, at.ABANDONED)):
                    break
                intrinsics.call_plain(w.yield_processor)


@inlined
def prepare(w: Workspace, kernel: int, t: float) -> None:
    call_point(kernel, t, pointer(w.values, 0), pointer(w.parameters, 0), pointer(w.shared, 0))


@jitable
def _feed_buffer(
    buffer: Integers,
    fraction: float,
    past: Floats,
    step: int,
    progress: float,
    first: int,
    count: int,
    data: Floats,
    source: int,
    target: int,
    commit: bool,
) -> None:
    """Give a delay buffer data[source:] as the values at `step`, and read it into data[target:].

    With τ = (lag + φ)·dt, the reader at step n + lag gets (1 − φ)·xₙ + φ·xₙ₋₁. A buffer has lag + 1
    slots, indexed by the reader's step, and one more that carries φ·xₙ₋₁. Before the step's end
    nothing is stored, and the value read lies on the line from the one at the step's start.
    """
    lag, width, start = buffer[at.LAG], buffer[at.WIDTH], buffer[at.START] + first
    slot = step % (lag + 1)
    read, carry = start + slot * width, start + (lag + 1) * width
    write = read - width if slot else start + lag * width
    if progress < 1:
        weight = progress if lag else progress / (progress + fraction)
        for i in range(count):
            ahead = past[read + i] if lag else data[source + i]
            data[target + i] = (1 - weight) * past[write + i] + weight * ahead
        return
    for i in range(count):
        value = data[source + i]
        past[write + i] = past[carry + i] + (1 - fraction) * value
        data[target + i] = past[read + i]
        if commit:
            past[carry + i] = fraction * value


@merged
def _feed_unit_buffers(
    w: Workspace, population: int, block: int, piece: Piece, commit: bool
) -> None:
    kind = w.populations[population]
    first, count = w.blocks[block, at.FIRST_UNIT], w.blocks[block, at.COUNT]
    offset = w.blocks[block, at.OFFSET]
    for index in range(kind[at.BUFFERS]):
        buffer = kind[at.FIRST_BUFFER] + index
        source = offset + (w.buffers[buffer, at.SOURCE] + (0 if commit else kind[at.MOVING])) * ROW
        target = offset + (kind[at.ROWS] - kind[at.BUFFERS] + index) * ROW
        row, fraction, since = w.buffers[buffer], w.fractions[buffer], piece.step + 1 - w.origin
        _feed_buffer(
            row,
            fraction,
            w.past,
            since,
            piece.progress,
            first,
            count,
            w.units,
            source,
            target,
            commit,
        )


@merged
def _run_pass(
    w: Workspace, thread: int, which: int, piece: Piece, buffers: int, predicted: bool
) -> None:
    """Run pass `which` on every block, and turn its sums into averages."""
    barrier(w)
    noise = thread * w.noise.shape[1]
    for population in range(len(w.populations)):
        kind, job = w.populations[population], w.passes[which, population]
        if job[at.ADDRESS] == 0:
            continue
        is_noisy = which < at.CORRECT or (which == at.CORRECT and kind[at.NOISY_CORRECTOR] != 0)
        rows = kind[at.MOVING] * (1 if which == at.EULER else 2) if len(w.units) > _CACHED else 0
        begin, end = 0, kind[at.BLOCKS]
        if w.threads > 1:
            begin, end = end * thread // w.threads, end * (thread + 1) // w.threads
        for block in range(kind[at.FIRST_BLOCK] + begin, kind[at.FIRST_BLOCK] + end):
            first, count = w.blocks[block, at.FIRST_UNIT], w.blocks[block, at.COUNT]
            offset = w.blocks[block, at.OFFSET]
            for source in range(kind[at.NOISES] if is_noisy else 0):
                stream = (population << 16) + source
                for group in range(0, count, GROUP):
                    # The units come in from memory while the processor is busy with their noise.
                    for row in range(rows if source == 0 else 0):
                        for part in range(0, GROUP, _CACHE_LINE):
                            intrinsics.prefetch(pointer(w.units, offset + row * ROW + group + part))
                    target = pointer(w.noise, noise + source * ROW + group)
                    write_normals(target, (first + group) >> 2, piece.noise_key, stream, w.seed)
            units, start = pointer(w.units, offset), kind[at.MOVING] * ROW if predicted else 0
            shared, weights = pointer(w.shared, job[at.COEFFICIENTS]), pointer(w.weights, 0)
            normals, sums = (
                pointer(w.noise, noise),
                pointer(w.block_sums, block * w.block_sums.shape[1]),
            )
            call_block(job[at.ADDRESS], units, count, start, shared, normals, weights, sums)
            if buffers != LEAVE and kind[at.BUFFERS]:
                _feed_unit_buffers(w, population, block, piece, buffers == COMMIT)
    barrier(w)
    if thread == 0:
        for population in range(len(w.populations)):
            kind, job = w.populations[population], w.passes[which, population]
            for index in range(job[at.AVERAGES]):
                total = 0.0
                for block in range(kind[at.FIRST_BLOCK], kind[at.FIRST_BLOCK] + kind[at.BLOCKS]):
                    total += w.block_sums[block, index]
                w.values[job[at.FIRST_AVERAGE] + index] = total * w.unit_shares[population]


@merged
def move(w: Workspace, thread: int, which: int, piece: Piece, t: float, buffers: int) -> None:
    """Run a pass, then those for the averages that read its results, level by level.

    After an update, averages, delayed values and coefficients are those of the step's end at `t`.
    For RECORD there is no update, and the coefficients are the recorded quantities.
    """
    is_update = which != RECORD
    first = at.FIRST_SUMS if is_update else w.first_recorded_pass
    end = w.first_recorded_pass if is_update else len(w.passes)
    for level in range(first - 1, end):
        if level >= first or is_update:
            is_sum = level >= first
            is_predicted = is_sum and is_update and buffers != COMMIT
            own, use = level if is_sum else which, LEAVE if is_sum else buffers
            _run_pass(w, thread, own, piece, use, is_predicted)
        if thread == 0:
            commit = buffers == COMMIT and level == end - 1
            first_delayed = len(w.values) - w.average_buffers
            for index in range(w.average_buffers if is_update else 0):
                buffer, since = w.buffers[index], piece.step + 1 - w.origin
                fraction, source, target = (
                    w.fractions[index],
                    buffer[at.SOURCE],
                    first_delayed + index,
                )
                _feed_buffer(
                    buffer,
                    fraction,
                    w.past,
                    since,
                    piece.progress,
                    0,
                    1,
                    w.values,
                    source,
                    target,
                    commit,
                )
            prepare(w, w.prepare if is_update else w.report, t)


@inlined
def set_weights(
    weights: Floats, drift: float, noise: float, kept_drift: float, trapezoid: float, kept: float
) -> None:
    weights[abi.DRIFT], weights[abi.NOISE], weights[abi.KEPT_DRIFT] = drift, noise, kept_drift
    weights[abi.KEPT_TRAPEZOID], weights[abi.KEPT_NOISE] = trapezoid, kept
