"""Steps of the exact system.

Heun's step is x̃ = x + f(x) h + g(x) ΔW, then x + ½ (f(x) + f(x̃)) h + ḡ ΔW. The strength ḡ is g(x)
for Itô noise, and the mean of g(x) and g(x̃) for Stratonovich noise. It has order 2 without noise,
and strong order 1 and weak order 2 with additive noise.
"""

import math

from popc.runtime.exact import workspace as at
from popc.runtime.exact.passes import (
    COMMIT,
    LEAVE,
    LOOK_AHEAD,
    barrier,
    move,
    prepare,
    set_weights,
    sum_levels,
)
from popc.runtime.exact.workspace import Chunk, Probes, Workspace
from popc.runtime.intrinsics import call_block, pointer
from popc.runtime.jit import Driver, helper
from popc.runtime.noise import fill_normals
from popc.runtime.scalar import ROW

# A probe looks a little past the step's end, so that it sees a drive whose period divides the step.
_PROBE_OVERSHOOT = 1.06
# An increment this small beside the variable is rounding, and says nothing about the step.
_NEGLIGIBLE = 1e-10


@Driver
def advance(w: Workspace, probes: Probes, chunk: Chunk, thread: int) -> None:
    """Take the chunk's steps, or those before a signal stops being finite."""
    is_leader = thread == 0
    row = 0
    if is_leader:
        prepare(w, w.prepare, chunk.times[0])
    for index in range(len(chunk.times)):
        step, t = chunk.first_step + index, chunk.times[index]
        if chunk.is_recorded[index]:
            _record(w, chunk, thread, step, t, row)
            row += 1
        if index == len(chunk.spans):
            break
        h = chunk.spans[index]
        if is_leader:
            for source in range(chunk.common.shape[1]):
                w.weights[at.COMMON + source] = chunk.common[index, source]
        if chunk.probes[index] != at.NO_PROBE:
            _probe(w, probes, thread, chunk.probes[index], step, t, h)
        root = math.sqrt(h)
        share = chunk.shares[index] if w.scheme == at.HEUN_SCHEME else 1.0
        stages = (at.EULER, at.EULER) if w.scheme == at.EULER_SCHEME else (at.PREDICT, at.CORRECT)
        for which in range(stages[0], stages[1] + 1):
            if is_leader and which == at.CORRECT:
                set_weights(w, (1 - share) * h, root / 2, 0.0, 0.0, 0.0)
            elif is_leader:
                set_weights(w, h, root, share * h, root / 2, root)
            lines = LOOK_AHEAD if which == at.PREDICT else COMMIT
            move(w, thread, which, step, chunk.times[index + 1], lines)
        if is_leader:
            for signal in range(w.stepped_signals):
                if not math.isfinite(w.values[signal]):
                    w.control[at.FAILED_SIGNAL], w.control[at.FAILED_STEP] = signal, index + 1
                    break
        barrier(w)
        if w.control[at.FAILED_SIGNAL] >= 0:
            break


@helper
def _record(w: Workspace, chunk: Chunk, thread: int, step: int, t: float, row: int) -> None:
    sum_levels(w, thread, w.first_recorded_pass, len(w.passes), step, t, False)
    if thread == 0:
        prepare(w, w.report, t)
        quantities = chunk.records.shape[1] - len(chunk.watched)
        for column in range(quantities):
            chunk.records[row, column] = w.shared[column]
        for index in range(len(chunk.watched)):
            chunk.records[row, quantities + index] = w.units[chunk.watched[index]]
        prepare(w, w.prepare, t)


@helper
def _probe(
    w: Workspace, probes: Probes, thread: int, kind: int, step: int, t: float, h: float
) -> None:
    """Measure how much increments change across a trial step, and leave the run as it was."""
    root = math.sqrt(h)
    if thread == 0:
        for index in range(len(w.values)):
            probes.values[index] = w.values[index]
        for index in range(len(w.shared)):
            probes.shared[index] = w.shared[index]
        set_weights(w, h, 0.0 if kind == at.QUIET_DRIFT else root, 0.0, 0.0, 0.0)
    move(w, thread, at.PREDICT, step, t + _PROBE_OVERSHOOT * h, LEAVE)
    if thread == 0:
        is_strength = kind == at.STRENGTH
        set_weights(w, 0.0 if is_strength else h, root if is_strength else 0.0, 0.0, 0.0, 0.0)
        for population in range(len(w.populations)):
            _compare_increments(w, probes, population, kind, step)
        for index in range(len(w.values)):
            w.values[index] = probes.values[index]
        prepare(w, w.prepare, t)


@helper
def _compare_increments(
    w: Workspace, probes: Probes, population: int, kind: int, step: int
) -> None:
    table, job = w.populations[population], w.passes[at.EULER, population]
    variables, count, first = table[at.VARIABLES], table[at.SAMPLES], table[at.FIRST_SAMPLE]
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
    for row in range(variables):
        changes, sizes = 0.0, 0.0
        for i in range(count):
            place = probes.samples[first + i] + row * ROW
            early = probes.scratch[row * ROW + i] - w.units[place]
            late = probes.scratch[second + row * ROW + i] - w.units[place + variables * ROW]
            changes += (late - early) ** 2
            sizes += (early**2 + late**2) / 2 + (_NEGLIGIBLE * w.units[place]) ** 2
        if math.isfinite(changes + sizes):
            probes.sums[kind, table[at.FIRST_VARIABLE] + row, 0] += changes
            probes.sums[kind, table[at.FIRST_VARIABLE] + row, 1] += sizes
