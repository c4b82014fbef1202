"""Passes over all units, and the averages and delayed values that follow from them.

Every thread runs the same code. Blocks are dealt out between two barriers, and thread 0 alone does
what is shared. Block sums are added in a fixed order, so the thread count changes no bit.
"""

from popc.runtime.arrays import Floats
from popc.runtime.exact import workspace as at
from popc.runtime.exact.workspace import Workspace
from popc.runtime.intrinsics import (
    atomic_add,
    atomic_read,
    call_block,
    call_plain,
    call_point,
    pointer,
)
from popc.runtime.jit import helper, inlined
from popc.runtime.noise import fill_normals
from popc.runtime.scalar import ROW

# What a pass does with the units' own delay lines.
LEAVE, LOOK_AHEAD, COMMIT = range(3)
_SPINS_BEFORE_YIELDING = 2000


@inlined
def barrier(w: Workspace) -> None:
    if w.threads > 1:
        arrivals = pointer(w.control, at.ARRIVALS)
        everyone = (atomic_add(arrivals, 1) // w.threads + 1) * w.threads
        spins = 0
        while atomic_read(arrivals) < everyone:
            spins += 1
            if spins > _SPINS_BEFORE_YIELDING:
                if atomic_read(pointer(w.control, at.ABANDONED)):
                    break
                call_plain(w.yield_processor)


@inlined
def prepare(w: Workspace, kernel: int, t: float) -> None:
    call_point(kernel, t, pointer(w.values, 0), pointer(w.parameters, 0), pointer(w.shared, 0))


@inlined
def feed_line(
    w: Workspace,
    line: int,
    step: int,
    first: int,
    count: int,
    data: Floats,
    source: int,
    target: int,
    commit: bool,
) -> None:
    """Give a delay line data[source:] as the values at `step`, and read it into data[target:].

    With τ = (lag + φ)·dt, the reader at step n + lag gets (1 − φ)·xₙ + φ·xₙ₋₁. A line has lag + 1
    slots, indexed by the reader's step, and one more that carries φ·xₙ₋₁.
    """
    lag, width, fraction = w.lines[line, at.LAG], w.lines[line, at.WIDTH], w.fractions[line]
    slot = (step - w.origin) % (lag + 1)
    start = w.lines[line, at.START] + first
    read, carry = start + slot * width, start + (lag + 1) * width
    write = read - width if slot else start + lag * width
    for i in range(count):
        value = data[source + i]
        w.past[write + i] = w.past[carry + i] + (1 - fraction) * value
        data[target + i] = w.past[read + i]
        if commit:
            w.past[carry + i] = fraction * value


@inlined
def feed_signal_lines(w: Workspace, step: int, commit: bool) -> None:
    first_tap = w.values.size - w.signal_lines
    for line in range(w.signal_lines):
        feed_line(w, line, step, 0, 1, w.values, w.lines[line, at.SOURCE], first_tap + line, commit)


@helper
def _feed_unit_lines(w: Workspace, population: int, block: int, step: int, commit: bool) -> None:
    kind = w.populations[population]
    first, count, offset = w.blocks[block]
    for index in range(kind[at.LINES]):
        line = kind[at.FIRST_LINE] + index
        source = w.lines[line, at.SOURCE] + (0 if commit else kind[at.VARIABLES])
        target = kind[at.ROWS] - kind[at.LINES] + index
        feed_line(
            w,
            line,
            step,
            first,
            count,
            w.units,
            offset + source * ROW,
            offset + target * ROW,
            commit,
        )


@inlined
def sweep(w: Workspace, thread: int, which: int, step: int, lines: int, predicted: bool) -> None:
    """Run pass `which` of step `step` on every block, and turn its sums into signals."""
    barrier(w)
    noise = thread * w.noise.shape[1]
    for population in range(len(w.populations)):
        kind, job = w.populations[population], w.passes[which, population]
        if job[at.ADDRESS] == 0:
            continue
        is_noisy = which < at.CORRECT or (which == at.CORRECT and kind[at.NOISY_CORRECTOR] != 0)
        begin, end = 0, kind[at.BLOCKS]
        if w.threads > 1:
            begin, end = end * thread // w.threads, end * (thread + 1) // w.threads
        for block in range(kind[at.FIRST_BLOCK] + begin, kind[at.FIRST_BLOCK] + end):
            first, count = w.blocks[block, at.FIRST_UNIT], w.blocks[block, at.COUNT]
            for source in range(kind[at.NOISES] if is_noisy else 0):
                stream = (population << 16) + source
                fill_normals(w.noise, noise + source * ROW, first, count, step, stream, w.seed)
            call_block(
                job[at.ADDRESS],
                pointer(w.units, w.blocks[block, at.OFFSET]),
                count,
                kind[at.VARIABLES] * ROW if predicted else 0,
                pointer(w.shared, job[at.COEFFICIENTS]),
                pointer(w.noise, noise),
                pointer(w.weights, 0),
                pointer(w.block_sums, block * w.block_sums.shape[1]),
            )
            if lines != LEAVE and kind[at.LINES]:
                _feed_unit_lines(w, population, block, step + 1, lines == COMMIT)
    barrier(w)
    if thread == 0:
        for population in range(len(w.populations)):
            kind, job = w.populations[population], w.passes[which, population]
            for index in range(job[at.SIGNALS]):
                total = 0.0
                for block in range(kind[at.FIRST_BLOCK], kind[at.FIRST_BLOCK] + kind[at.BLOCKS]):
                    total += w.block_sums[block, index]
                w.values[job[at.FIRST_SIGNAL] + index] = total * w.unit_shares[population]


@helper
def sum_levels(
    w: Workspace, thread: int, begin: int, end: int, step: int, t: float, predicted: bool
) -> None:
    """The passes for averages that read other averages, each after those that it reads."""
    is_stepped = begin < w.first_recorded_pass
    for which in range(begin, end):
        if thread == 0:
            if is_stepped:
                feed_signal_lines(w, step, False)
            prepare(w, w.prepare if is_stepped else w.report, t)
        sweep(w, thread, which, step, LEAVE, predicted)


@inlined
def move(w: Workspace, thread: int, which: int, step: int, t: float, lines: int) -> None:
    """Update all units, and bring signals, taps and coefficients to the step's end at `t`."""
    sweep(w, thread, which, step, lines, False)
    if w.first_recorded_pass > at.FIRST_SUMS:
        sum_levels(w, thread, at.FIRST_SUMS, w.first_recorded_pass, step + 1, t, lines != COMMIT)
    if thread == 0:
        feed_signal_lines(w, step + 1, lines == COMMIT)
        prepare(w, w.prepare, t)


@inlined
def set_weights(
    w: Workspace, drift: float, noise: float, kept_drift: float, trapezoid: float, kept: float
) -> None:
    w.weights[at.DRIFT], w.weights[at.NOISE] = drift, noise
    w.weights[at.KEPT_DRIFT], w.weights[at.KEPT_TRAPEZOID] = kept_drift, trapezoid
    w.weights[at.KEPT_NOISE] = kept
