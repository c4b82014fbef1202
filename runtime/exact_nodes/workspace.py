"""The arrays that the driver of a network works on, beside the blocks of its units."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from popc.runtime.arrays import Floats, Integers
from popc.runtime.native.jit import jitable
from popc.runtime.native.numba_internals import by_reference
from popc.runtime.native.scalar import BLOCK_SIZE

# The first columns of `operations` and of `rings`: where some entries begin in the `values`, how
# far their tiles are apart, and how many they are.
PLACE, TILE, WIDTH = range(3)
# Further columns of `operations`. One without a kernel is a sum, which may be copied to all nodes.
# INSTANT and the three from NEAR on say where the `starts` of such terms begin, or are −1.
KERNEL, IS_SHARED, INSTANT, NEAR, MIDDLE, FAR = range(3, 9)
# Where it begins in `lagged`, in `ahead` and in `corrections`; the steps of those; and the length
# of the rings that it reads.
LAGGED, AHEAD, CORRECTIONS, CORRECTED, RING_LENGTH = range(9, 14)
# Further columns of `rings`. After its LENGTH, each node's ring repeats its start up to the PITCH.
START, LENGTH, PITCH = range(3, 6)
# Columns of `terms`, of which the last says whether it begins its target's, and of `weights`.
RING, LAG, IS_FIRST, TERM_ENTRIES = range(4)
LATE, EARLY = range(2)
# Columns of `averages`: its population, its place among that one's sums, the nodes that have their
# own, and whether it is a tally of an event.
POPULATION, COLUMN, NODES, IS_TALLY = range(4)
# Columns of `homes`: where a block's coefficients are, and for single nodes its sums, or else −1.
# Then its first row among the sums of a kind of step check.
COEFFICIENTS, SUMS, CHECKED = range(3)
# The steps that are summed at once for a term whose delay is at least so long.
MIDDLE_STEPS, FAR_STEPS = 8, 32


@jitable
def place(entry: Any, tile: Any) -> Any:
    """Of an entry in its row, in a table whose tiles are so far apart."""
    return entry // BLOCK_SIZE * tile + entry % BLOCK_SIZE


@by_reference
class Sums(NamedTuple):
    """The operations, with the terms of their sums, by target."""

    operations: Integers
    starts: Integers
    # The terms that read the present.
    places: Integers
    factors: Floats
    # Those that read the past, between two steps.
    terms: Integers
    weights: Floats
    # Room for the running totals of the near ones.
    totals: Floats
    rings: Integers
    past: Floats
    # What the past gives at the even steps and at the odd ones, and at the next FAR_STEPS.
    lagged: Floats
    ahead: Floats
    # What interpolation misses of a history that jumps, by step and target.
    corrections: Floats


@by_reference
class Workspace(NamedTuple):
    origin: int
    dt: float
    nodes: int
    # How far apart the tiles of the nodes' values are, and those of the coefficients.
    tile: int
    coefficient_tile: int
    # The coefficients have so many rows for a step's start, then for its end, and for the report.
    shared: int
    constants: int
    prepare: int
    report: int
    stepped_operations: int
    stepped_averages: int
    first_checking: int
    first_stepping: int
    # 1 if the coefficients at a step's end read a prediction, and otherwise 0.
    prediction: int
    # The rows that each kind of step check has in its sums.
    checked: int

    parameters: Floats
    time: Floats
    # All tables: for the units' state, and for a prediction.
    values: Floats
    coefficients: Floats
    averages: Integers
    unit_shares: Floats
    # The entries that a record takes of each row of the report.
    widths: Integers
    # For each block: its row of `populations`, as it is at its own node.
    kinds: Integers
    homes: Integers
    # For each thread: one node's coefficients side by side, or the sums that nothing reads.
    spare: Floats
    failed_node: Integers


# Columns of `events`: the rows of its tallies and of its totals, and the nodes that have their own.
TALLIES, TOTALS, SOURCES = range(3)
# Columns of `arrivals`. The ring of even spikes is −1 if each source is a single unit.
EVENT, FACTOR, UNITS, FIRST_SOURCE, PARTS, TARGETS, SLOTS, SUDDEN_RING, EVEN_RING = range(9)
# Whether its whole rate or its count is read, which a drift alone does not do.
IS_READ_WHOLE = 9
# Columns of `run_values`. The delay is in steps.
WEIGHT, DELAY = range(2)


@by_reference
class Spikes(NamedTuple):
    """The edges out of each source lie side by side, in runs that have one weight and one delay."""

    arriving: int
    events: Integers
    arrivals: Integers
    # For each source, its first run. For each run, its first edge and the one after its last.
    first_runs: Integers
    runs: Integers
    run_values: Floats
    targets: NDArray[np.int32]
    rings: Floats
    # The long runs that have yet to be delivered, with what they add to each target.
    waiting_count: Integers
    waiting: Integers
    waiting_moments: Floats
