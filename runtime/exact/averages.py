"""The population averages, from the sums of a batch: recorded, or stored for their delays."""

import math
from typing import Any

from popc.runtime.exact import buffers, stages
from popc.runtime.exact import workspace as at
from popc.runtime.exact.arrivals import send
from popc.runtime.exact.planning import coefficients
from popc.runtime.exact.workspace import Blocks, Chunk, Workspace
from popc.runtime.native.intrinsics import entries, row
from popc.runtime.native.jit import jitable


@jitable
def take_in(w: Workspace, b: Blocks, chunk: Chunk, record: int) -> int:
    """Returns the number of the next record."""
    control = entries(b.control)
    _add_blocks(b, control[at.PASSES] * b.sums_per_pass)
    for number in range(control[at.BATCH_SIZE]):
        planned = row(b.batch, number)
        stage, piece = row(b.stages, planned[at.STAGE]), planned[at.PIECE]
        result, first = stage[stages.RESULT], planned[at.FIRST_PASS]
        values = row(w.values, int(result == stages.PREDICTED))
        for repeat in range(planned[at.REPEATS]):
            start = (first + repeat) * b.sums_per_pass
            for average in range(stage[stages.FIRST_AVERAGE], stage[stages.END_AVERAGE]):
                place = row(w.places, average)
                total = 0.0 + row(b.sums, place[at.BLOCK])[start + place[at.COLUMN]]
                values[average] = total * entries(w.unit_shares)[average]
            if result == stages.STEPPED:
                _end_piece(w, b, chunk, piece, planned[at.TAKEN] + repeat + 1, values)
        if result == stages.RECORDED:
            coefficients(w, b, chunk, piece, 0, stages.AT_RECORD, first, 1, 0)
            for column in range(w.quantities):
                row(chunk.records, record)[column] = row(b.shared, first)[column]
            record += 1
    return record


@jitable
def _add_blocks(b: Blocks, count: int) -> None:
    """Add the sums of each population's blocks, in their order, to those of its first."""
    for population in range(len(b.populations)):
        kind = row(b.populations, population)
        totals = row(b.sums, kind[at.FIRST_BLOCK])
        for block in range(1, kind[at.BLOCKS]):
            sums = row(b.sums, kind[at.FIRST_BLOCK] + block)
            for index in range(count):
                totals[index] += sums[index]


@jitable
def _end_piece(w: Workspace, b: Blocks, chunk: Chunk, piece: int, taken: int, values: Any) -> None:
    """Store the averages, if the piece ends its step, and see that they are finite."""
    control, step = entries(b.control), entries(chunk.steps)[piece] + taken - w.origin
    if entries(chunk.progress)[piece] == 1:
        buffers.store_averages(w, b, step, values)
    if w.late:
        send(w, chunk, piece, step - 1, values)
    for average in range(w.stepped_averages):
        if not math.isfinite(values[average]) and control[at.FAILED_AVERAGE] < 0:
            control[at.FAILED_AVERAGE], control[at.FAILED_PIECE] = average, piece
            control[at.FAILED_REPEAT] = taken
