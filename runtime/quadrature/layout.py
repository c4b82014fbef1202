"""Where the numbers of one average lie: its job, and the room in which each level works."""

from typing import Any

from popc.runtime.abi import POINTS
from popc.runtime.arrays import Floats
from popc.runtime.native.intrinsics import pointer
from popc.runtime.native.jit import inlined

TOLERANCE = 1e-8
# In standard deviations.
REACH, PANEL = 9.0, 4.5
MOST_PANELS, MOST_COMBS = 600, 16

# A job's entries. Those from MEAN on have room for three variables, and from POSITION on each has
# a row of nodes. The levels' own rooms follow the job, and ROOM says where each starts.
INTEGRAND, ITSELF, DIMENSION, ORDER, REFERENCE, SINGULAR, SUITS_GRID = range(7)
NODES, MOST_NODES, FAILURES = range(7, 10)
MEAN, LOW, HIGH, VARIABLE, VARIANCE, INNOVATION, ROOM, TOOK_GRID = range(10, 34, 3)
COVARIANCE, SLOPES, POSITION = 34, 43, 56
JOB_SIZE = POSITION + 3 * POINTS

# The rows of a level's work. After them come the samples: values, then as many errors.
PLACES, Z, DENSITY, PREVIOUS, HERMITE, POWERS, MOMENTS, SAMPLES = range(8)


@inlined
def room_for(width: int) -> int:
    """The numbers that a level works in, if each of its samples has this many values."""
    return (SAMPLES + 2 * width) * POINTS + (4 + 4 * MOST_COMBS) * width + 2 * MOST_PANELS


@inlined
def row_at(rows: Floats, index: int) -> Any:
    return pointer(rows, index * POINTS)


@inlined
def fill(table: Floats, value: float) -> None:
    entries = pointer(table, 0)
    for index in range(table.size):
        entries[index] = value
