"""The steps of a chunk, in batches of stages.

Coupling arrives late. If the shortest delay of an average is K steps, the coefficients of the next
K steps are known at once, and a block of units takes them all while it stays in the first-level
cache. The first thread plans such a batch, all threads take their blocks through it, and the first
takes in the sums. Those are added in a fixed order, so neither threads nor batches change a bit.
"""

from popc.runtime.exact import workspace as at
from popc.runtime.exact.averages import take_in
from popc.runtime.exact.passes import run_batch
from popc.runtime.exact.planning import plan
from popc.runtime.exact.threads import barrier
from popc.runtime.exact.workspace import Blocks, Chunk, StepChecks, Workspace
from popc.runtime.native.intrinsics import entries
from popc.runtime.native.jit import Driver


@Driver
def advance(w: Workspace, b: Blocks, checks: StepChecks, chunk: Chunk, thread: int) -> None:
    """Take the chunk's steps, or those before an average stops being finite."""
    piece, taken, stage, record, control = 0, 0, 0, 0, entries(b.control)
    while True:
        if thread == 0:
            piece, taken, stage = plan(w, b, chunk, piece, taken, stage, record)
        barrier(control, b.threads, b.yield_processor)
        if control[at.BATCH_SIZE] == 0 or control[at.ABANDONED]:
            break
        run_batch(b, checks, chunk, w.origin, thread)
        barrier(control, b.threads, b.yield_processor)
        if thread == 0:
            record = take_in(w, b, chunk, record)
