"""Steps of the exact system.

Heun's step is x̃ = x + f(x) h + g(x) ΔW, then x + ½ (f(x) + f(x̃)) h + ḡ ΔW. The strength ḡ is g(x)
for Itô noise, and the mean of g(x) and g(x̃) for Stratonovich noise. It has order 2 without noise,
and strong order 1 and weak order 2 with additive noise.
"""

import math

from popc.runtime.arrays import Floats
from popc.runtime.exact import workspace as at
from popc.runtime.exact.passes import (
    COMMIT,
    LEAVE,
    LOOK_AHEAD,
    RECORD,
    barrier,
    move,
    prepare,
    set_weights,
)
from popc.runtime.exact.workspace import Chunk, Probes, Workspace
from popc.runtime.native.intrinsics import call_block, pointer
from popc.runtime.native.jit import Driver, inlined, spliced
from popc.runtime.native.scalar import ROW
from popc.runtime.random.noise import fill_normals
from popc.runtime.stepping.fixed_step import MOST_SQUARE

# A probe looks a little past the step's end, so that it sees a drive whose period divides the step.
_PROBE_OVERSHOOT = 1.06
# An increment this small beside the variable is rounding, and says nothing about the step.
_NEGLIGIBLE = 1e-10


# The stages of a step. All go through one call of `move`, since each call of it would be compiled.
_RECORDING, _PROBING, _FIRST_HALF, _SECOND_HALF = range(4)


@Driver
def advance(w: Workspace, probes: Probes, chunk: Chunk, thread: int) -> None:
    """Take the chunk's steps, or those before a signal stops being finite."""
    is_leader, row = thread == 0, 0
    if is_leader:
        prepare(w, w.prepare, chunk.times[0])
    for index in range(len(chunk.times)):
        step, now, is_last = chunk.first_step + index, chunk.times[index], index == len(chunk.spans)
        for stage in range(_RECORDING if chunk.is_recorded[index] else _PROBING, _SECOND_HALF + 1):
            which, t, lines = RECORD, now, LEAVE
            if stage != _RECORDING:
                if is_last or (stage == _SECOND_HALF and w.scheme == at.EULER_SCHEME):
                    break
                if stage == _PROBING and chunk.probes[index] == at.NO_PROBE:
                    continue
                which, t, lines = _begin(w, probes, chunk, index, stage, is_leader)
            move(w, thread, which, step, t, lines)
            if is_leader and stage <= _PROBING:
                if stage == _RECORDING:
                    _record(w, chunk, row)
                    row += 1
                else:
                    _end_probe(w, probes, chunk.probes[index], step, chunk.spans[index])
                prepare(w, w.prepare, now)
        if is_leader and not is_last:
            for signal in range(w.stepped_signals):
                if not math.isfinite(w.values[signal]):
                    w.control[at.FAILED_SIGNAL], w.control[at.FAILED_STEP] = signal, index + 1
                    break
        barrier(w)
        if w.control[at.FAILED_SIGNAL] >= 0:
            break


@spliced
def _begin(
    w: Workspace, probes: Probes, chunk: Chunk, index: int, stage: int, is_leader: bool
) -> tuple[int, float, int]:
    """Set a stage's weights. Returns its pass, the time that it reaches, and its use of lines.

    A probe measures how much increments change across a trial step, and leaves the run as it was.
    """
    h, root = chunk.spans[index], math.sqrt(chunk.spans[index])
    share = chunk.shares[index] if w.scheme == at.HEUN_SCHEME else 1.0
    if is_leader:
        for source in range(chunk.common.shape[1]):
            w.weights[at.COMMON + source] = chunk.common[index, source]
        if stage == _PROBING:
            _copy(w.values, probes.values)
            _copy(w.shared, probes.shared)
            set_weights(w.weights, h, root * (chunk.probes[index] != at.QUIET_DRIFT), 0.0, 0.0, 0.0)
        elif stage == _FIRST_HALF:
            set_weights(w.weights, h, root, share * h, root / 2, root)
        else:
            set_weights(w.weights, (1 - share) * h, root / 2, 0.0, 0.0, 0.0)
    if stage == _PROBING:
        return at.PREDICT, chunk.times[index] + _PROBE_OVERSHOOT * h, LEAVE
    if stage == _FIRST_HALF and w.scheme != at.EULER_SCHEME:
        return at.PREDICT, chunk.times[index + 1], LOOK_AHEAD
    return at.EULER if stage == _FIRST_HALF else at.CORRECT, chunk.times[index + 1], COMMIT


@inlined
def _copy(source: Floats, target: Floats) -> None:
    for index in range(len(source)):
        target[index] = source[index]


@spliced
def _record(w: Workspace, chunk: Chunk, row: int) -> None:
    quantities = chunk.records.shape[1] - len(chunk.watched)
    for column in range(quantities):
        chunk.records[row, column] = w.shared[column]
    for index in range(len(chunk.watched)):
        chunk.records[row, quantities + index] = w.units[chunk.watched[index]]


@spliced
def _end_probe(w: Workspace, probes: Probes, kind: int, step: int, h: float) -> None:
    is_strength = kind == at.STRENGTH
    set_weights(w.weights, h * (not is_strength), math.sqrt(h) * is_strength, 0.0, 0.0, 0.0)
    for population in range(len(w.populations)):
        _compare_increments(w, probes, population, kind, step)
    _copy(probes.values, w.values)


@spliced
def _compare_increments(
    w: Workspace, probes: Probes, population: int, kind: int, step: int
) -> None:
    table, job = w.populations[population], w.passes[at.EULER, population]
    variables, count, first = table[at.MOVING], table[at.SAMPLES], table[at.FIRST_SAMPLE]
    second = table[at.ROWS] * ROW
    for source in range(table[at.NOISES] if kind == at.STRENGTH else 0):
        fill_normals(w.noise, source * ROW, 0, count, step, (population << 16) + source, w.seed)
    for end in range(2):
        for row in range(table[at.ROWS]):
            origin = (row + end * variables if row < variables else row) * ROW
            for i in range(count):
                unit = probes.samples[first + i]
                probes.scratch[end * second + row * ROW + i] = w.units[unit + origin]
        call_block(
            job[at.ADDRESS],
            pointer(probes.scratch, end * second),
            count,
            0,
            pointer(w.shared if end else probes.shared, job[at.COEFFICIENTS]),
            pointer(w.noise, 0),
            pointer(w.weights, 0),
            pointer(w.block_sums, 0),
        )
    for row in range(table[at.VARIABLES]):
        changes, sizes = 0.0, 0.0
        for i in range(count):
            place = probes.samples[first + i] + row * ROW
            early = probes.scratch[row * ROW + i] - w.units[place]
            late = probes.scratch[second + row * ROW + i] - w.units[place + variables * ROW]
            changes += (late - early) ** 2
            sizes += (early**2 + late**2) / 2 + (_NEGLIGIBLE * w.units[place]) ** 2
        if changes + sizes < MOST_SQUARE:
            probes.sums[kind, table[at.FIRST_VARIABLE] + row, 0] += changes
            probes.sums[kind, table[at.FIRST_VARIABLE] + row, 1] += sizes
