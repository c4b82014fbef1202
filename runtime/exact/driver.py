"""Steps of the exact system.

Heun's step is x̃ = x + f(x) h + g(x) ΔW, then x + ½ (f(x) + f(x̃)) h + ḡ ΔW. The strength ḡ is g(x)
for Itô noise, and the mean of g(x) and g(x̃) for Stratonovich noise. It has order 2 without noise,
and strong order 1 and weak order 2 with additive noise.
"""

import math

from popc.runtime import abi
from popc.runtime.arrays import Floats
from popc.runtime.exact import passes
from popc.runtime.exact import workspace as at
from popc.runtime.exact.workspace import Chunk, StepChecks, Workspace
from popc.runtime.native.intrinsics import call_block, pointer
from popc.runtime.native.jit import Driver, inlined, merged
from popc.runtime.native.scalar import ROW
from popc.runtime.random.noise import fill_normals
from popc.runtime.stepping.fixed_step import MOST_SQUARE

# A step check looks a little past the step's end, to see a drive whose period divides the step.
CHECK_OVERSHOOT = 1.06
# An increment this small beside the variable is rounding, and says nothing about the step.
_NEGLIGIBLE = 1e-10


# The stages of a step. All go through one call of `move`, since each call of it would be compiled.
_RECORDING, _CHECKING, _FIRST_HALF, _SECOND_HALF = range(4)


@Driver
def advance(w: Workspace, checks: StepChecks, chunk: Chunk, thread: int) -> None:
    """Take the chunk's steps, or those before an average stops being finite."""
    is_leader, row = thread == 0, 0
    if is_leader:
        passes.prepare(w, w.prepare, chunk.times[0])
    for index in range(len(chunk.times)):
        now, is_last = chunk.times[index], index == len(chunk.spans)
        piece = passes.Piece(chunk.steps[index], chunk.noise_keys[index], chunk.progress[index])
        for stage in range(_RECORDING if chunk.is_recorded[index] else _CHECKING, _SECOND_HALF + 1):
            which, t, buffers = passes.RECORD, now, passes.LEAVE
            if stage != _RECORDING:
                if is_last or (stage == _SECOND_HALF and w.scheme == at.EULER_SCHEME):
                    break
                if stage == _CHECKING and chunk.checks[index] == at.NO_CHECK:
                    continue
                which, t, buffers = _begin(w, checks, chunk, index, stage, is_leader)
            passes.move(w, thread, which, piece, t, buffers)
            if is_leader and stage <= _CHECKING:
                if stage == _RECORDING:
                    _record(w, chunk, row)
                    row += 1
                else:
                    _end_check(w, checks, chunk.checks[index], piece.noise_key, chunk.spans[index])
                passes.prepare(w, w.prepare, now)
        if is_leader and not is_last:
            for average in range(w.stepped_averages):
                if not math.isfinite(w.values[average]):
                    w.control[at.FAILED_AVERAGE], w.control[at.FAILED_STEP] = average, index + 1
                    break
        passes.barrier(w)
        if w.control[at.FAILED_AVERAGE] >= 0:
            break


@merged
def _begin(
    w: Workspace, checks: StepChecks, chunk: Chunk, index: int, stage: int, is_leader: bool
) -> tuple[int, float, int]:
    """Set a stage's weights. Returns its pass, the time that it reaches, and its use of buffers.

    A step check measures how much increments change in a trial step, and leaves the run as it was.
    """
    h, root = chunk.spans[index], math.sqrt(chunk.spans[index])
    share = chunk.shares[index] if w.scheme == at.HEUN_SCHEME else 1.0
    if is_leader:
        for source in range(chunk.common.shape[1]):
            w.weights[abi.COMMON_NOISES + source] = chunk.common[index, source]
        if stage == _CHECKING:
            _copy(w.values, checks.values)
            _copy(w.shared, checks.shared)
            is_quiet = chunk.checks[index] % at.WITHIN_INPUT == at.QUIET_DRIFT
            passes.set_weights(w.weights, h, 0.0 if is_quiet else root, 0.0, 0.0, 0.0)
        elif stage == _FIRST_HALF:
            passes.set_weights(w.weights, h, root, share * h, root / 2, root)
        else:
            passes.set_weights(w.weights, (1 - share) * h, root / 2, 0.0, 0.0, 0.0)
    if stage == _CHECKING:
        return at.PREDICT, chunk.times[index] + CHECK_OVERSHOOT * h, passes.LEAVE
    if stage == _FIRST_HALF and w.scheme != at.EULER_SCHEME:
        return at.PREDICT, chunk.times[index + 1], passes.LOOK_AHEAD
    return at.EULER if stage == _FIRST_HALF else at.CORRECT, chunk.times[index + 1], passes.COMMIT


@inlined
def _copy(source: Floats, target: Floats) -> None:
    for index in range(len(source)):
        target[index] = source[index]


@merged
def _record(w: Workspace, chunk: Chunk, row: int) -> None:
    quantities = chunk.records.shape[1] - len(chunk.watched)
    for column in range(quantities):
        chunk.records[row, column] = w.shared[column]
    for index in range(len(chunk.watched)):
        chunk.records[row, quantities + index] = w.units[chunk.watched[index]]


@merged
def _end_check(w: Workspace, checks: StepChecks, kind: int, key: int, h: float) -> None:
    drift, noise = (0.0, math.sqrt(h)) if kind % at.WITHIN_INPUT == at.STRENGTH else (h, 0.0)
    passes.set_weights(w.weights, drift, noise, 0.0, 0.0, 0.0)
    for population in range(len(w.populations)):
        _compare_increments(w, checks, population, kind, key)
    _copy(checks.values, w.values)


@merged
def _compare_increments(
    w: Workspace, checks: StepChecks, population: int, kind: int, key: int
) -> None:
    table, job = w.populations[population], w.passes[at.EULER, population]
    variables, count, first = table[at.MOVING], table[at.SAMPLES], table[at.FIRST_SAMPLE]
    second = table[at.ROWS] * ROW
    for source in range(table[at.NOISES] if kind % at.WITHIN_INPUT == at.STRENGTH else 0):
        fill_normals(w.noise, source * ROW, 0, count, key, (population << 16) + source, w.seed)
    for end in range(2):
        for row in range(table[at.ROWS]):
            origin = (row + end * variables if row < variables else row) * ROW
            for i in range(count):
                unit = checks.samples[first + i]
                checks.scratch[end * second + row * ROW + i] = w.units[unit + origin]
        units, sums = pointer(checks.scratch, end * second), pointer(w.block_sums, 0)
        shared = pointer(w.shared if end else checks.shared, job[at.COEFFICIENTS])
        noise, weights = pointer(w.noise, 0), pointer(w.weights, 0)
        call_block(job[at.ADDRESS], units, count, 0, shared, noise, weights, sums)
    for row in range(table[at.VARIABLES]):
        changes, sizes = 0.0, 0.0
        for i in range(count):
            place = checks.samples[first + i] + row * ROW
            early = checks.scratch[row * ROW + i] - w.units[place]
            late = checks.scratch[second + row * ROW + i] - w.units[place + variables * ROW]
            changes += (late - early) ** 2
            sizes += (early**2 + late**2) / 2 + (_NEGLIGIBLE * w.units[place]) ** 2
        if changes + sizes < MOST_SQUARE:
            checks.sums[kind, table[at.FIRST_VARIABLE] + row, 0] += changes
            checks.sums[kind, table[at.FIRST_VARIABLE] + row, 1] += sizes
