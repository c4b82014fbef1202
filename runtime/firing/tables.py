"""What the step of a block with events is told of its population, as a row of integers."""

import numpy as np

from popc.runtime.abi import CompiledFunction, ExactLayout, PopulationLayout
from popc.runtime.abi.events import DIRECTION
from popc.runtime.arrays import Integers
from popc.runtime.native.scalar import CACHE_LINE, ROW
from popc.runtime.random.splitmix import exponentials, squared_normals

# The addresses of its kernels.
SWEEP, DIVIDED_SWEEP, SUMS, SLOPES, LEVELS, JUMPS = range(6)
VARIABLES, MOVING, ROWS, DELAYED, PRIVATE_NOISES, SOURCES, TERMS, EVENTS = range(6, 14)
# The number of its coefficients, how much further on they are for the step's end, and which of them
# are the time and the instant of an impulse.
COEFFICIENTS, LATE, TIME, INSTANT = range(14, 18)
# Its seed, its first block, the number of its first event, and the room for each vector of a unit.
SEED, FIRST_BLOCK, FIRST_EVENT, WIDTH = range(18, 22)
# Whether each unit is a node, whether a firing renews it, and whether its blocks have marks
# for predicted firings. Then two tables of random numbers.
IS_OF_NODES, IS_RENEWED, HAS_MARKS, EXPONENTIALS, SQUARED_NORMALS = range(22, 27)
# The addresses of the firing times, of their count, and of a bit for each unit that is recorded.
LOG, LOGGED, WATCHED, LOG_SIZE = range(27, 31)
# Then come three entries for each event, and three for each noise term.
HEADER, ENTRIES = 31, 3
CLOCK, MEMORY, HAS_JUMPS = range(ENTRIES)
VARIABLE, SOURCE, TAKES_TRAPEZOID = range(ENTRIES)
# A thread's scratch has a row for the margins, one for each variable as it was, spare ones for
# lists of units, and then the vectors of one unit's path.
SPARE_ROWS, VECTORS = 3, 20


def has_marks(kind: PopulationLayout, is_predicted: bool) -> bool:
    return is_predicted and kind.step is not None and any(x.has_jumps for x in kind.step.events)


def event_tables(
    layout: ExactLayout, seed: int, first_blocks: Integers, is_predicted: bool
) -> Integers:
    """A row for each population. The entries for firing times are left at 0."""
    rows, first_event = [], 0
    for index, kind in enumerate(layout.populations):
        if (step := kind.step) is None:
            return np.zeros((0, HEADER), dtype=np.int64)
        kernels = step.sweep, step.divided_sweep, step.sums, step.slopes, step.levels
        shape = len(kind.variables), kind.moving_rows, kind.rows, len(kind.delayed)
        own = np.random.SeedSequence([seed, index]).generate_state(1, np.uint64)
        late = layout.shared * (ROW if kind.is_of_nodes else 1)
        rows.append(
            [
                *map(_address, (*kernels, step.jumps)),
                *shape,
                *(kind.private_noises, step.sources, len(step.noise_terms), len(step.events)),
                *(step.coefficients, late, step.time, step.instant),
                *(own.view(np.int64)[0], first_blocks[index], first_event, _width(kind)),
                *(kind.is_of_nodes, step.is_renewed, has_marks(kind, is_predicted)),
                *(exponentials().ctypes.data, squared_normals().ctypes.data),
                *[0] * (HEADER - LOG),
                *(x for each in step.events for x in (each.clock, each.memory, each.has_jumps)),
                *(x for each in step.noise_terms for x in each),
            ]
        )
        first_event += len(step.events)
    length = max(map(len, rows))
    return np.array([each + [0] * (length - len(each)) for each in rows], dtype=np.int64)


def scratch_length(tables: Integers) -> int:
    lengths = (tables[:, VARIABLES] + 1 + SPARE_ROWS) * ROW + VECTORS * tables[:, WIDTH]
    # Whole cache lines, and one between threads.
    return int(lengths.max(initial=0) // CACHE_LINE + 2) * CACHE_LINE


def _address(kernel: CompiledFunction | None) -> int:
    return kernel.address if kernel else 0


def _width(kind: PopulationLayout) -> int:
    assert kind.step is not None
    step, variables = kind.step, len(kind.variables)
    return max(
        kind.rows,
        2 * step.coefficients,
        2 * variables + len(step.noise_terms),
        len(step.events) * (DIRECTION + step.sources),
        (len(step.events) + 1) * (variables + 1),
    )
