"""The arrays that the exact system's driver works on."""

from typing import NamedTuple

from popc.runtime.arrays import Flags, Floats, Integers, Singles
from popc.runtime.native.numba_internals import by_reference

# Columns of `populations`. The moving rows are the variables and the terms carried with them.
VARIABLES, MOVING, ROWS, NOISES, FIRST_BLOCK, BLOCKS = range(6)
FIRST_BUFFER, BUFFERS, FIRST_OF_SAMPLES = range(6, 9)
# Columns of `blocks`. The normals of up to NOISE_STEPS steps are drawn at once, a stride apart. The
# sampled units are those on which the step is checked.
POPULATION, FIRST_UNIT, COUNT, OFFSET, FIRST_STATE, NOISE_STRIDE, NOISE_STEPS = range(7)
FIRST_SAMPLE, SAMPLES = range(7, 9)
# Columns of `passes`: the kernel, its first coefficient, its `start`, whether it reads noise, and
# whether it is the step of a model with events.
ADDRESS, COEFFICIENTS, START_OF_PASS, IS_NOISY, IS_EVENTFUL = range(5)
# Columns of `places`.
BLOCK, COLUMN = range(2)
# Columns of `buffers`.
SOURCE, LAG, START, WIDTH, LENGTH = range(5)
# Columns of `shares`, whose rows fill a cache line each.
FIRST, NEXT, END = range(3)
# Columns of `batch`. A stage takes a pass for each repeat, after those that have been TAKEN.
STAGE, TASK, PIECE, TAKEN, FIRST_PASS, REPEATS = range(6)
# Entries of `control`.
ARRIVALS, ABANDONED, BATCH_SIZE, PASSES, LAST_STEP = range(5)
FAILED_AVERAGE, FAILED_PIECE, FAILED_REPEAT = range(5, 8)
# What a step check compares: the drift without and with noise, or the noise's strength.
QUIET_DRIFT, NOISY_DRIFT, STRENGTH = range(3)
NO_CHECK = -1
# Added to the kind of a check within a short input, where checks are more frequent.
WITHIN_INPUT = 3


@by_reference
class Workspace(NamedTuple):
    """What the first thread alone needs, to plan a batch of stages and to take in its sums."""

    # The number of the first step. It is negative where the history is a run of its own.
    origin: int
    dt: float
    # How many steps a block can take before it needs the sums of the others. It may be 0.
    horizon: int
    prepare: int
    report: int
    averages: int
    stepped_averages: int
    quantities: int
    # How many of `buffers` are the averages'. They come first.
    average_buffers: int
    # Where the stages of a step check and of the step itself begin, after those of the recording.
    first_checking: int
    first_stepping: int
    # In a model with events: how much further on in a row of `shared` those of a step's end are.
    late: int
    # Where the totals of the events begin in `values`.
    first_total: int

    parameters: Floats
    # For each average: where its total is in `sums`, and 1/N, or 1 for the tally of an event.
    places: Integers
    unit_shares: Floats
    # The present averages and then the delayed ones: for the units' state, and for a prediction.
    values: Floats
    # Where each event's tallies are among the averages, and the delay buffers of the rates.
    tallies: Integers
    arrivals: Integers
    arrival_fractions: Floats
    spikes: Floats


@by_reference
class Blocks(NamedTuple):
    """What every thread needs, to take its blocks through a batch."""

    seed: int
    threads: int
    generator: int
    yield_processor: int
    sums_per_pass: int

    populations: Integers
    blocks: Integers
    # The blocks in the order of their threads, and the range of each thread's share in that.
    dealt: Integers
    shares: Integers
    stages: Integers
    # A row for each stage and population.
    passes: Integers
    control: Integers

    # Blocks, one after the other.
    units: Floats
    # For each thread, the normals of one block. For each block and source, the generator's state.
    noise: Singles
    states: Integers
    buffers: Integers
    fractions: Floats
    past: Floats
    # In a model with events: a table for each population, and room for each thread.
    events: Integers
    scratch: Floats

    # A row for each stage of a batch.
    batch: Integers
    weights: Floats
    # A row for each pass, and one more for the batch's end.
    shared: Floats
    # A row for each block, so that threads write to different cache lines. It runs over the passes.
    sums: Floats


@by_reference
class StepChecks(NamedTuple):
    # The generator of the numbers by which the noise's strength is compared.
    generator: int
    # Each sampled unit's column in its block, and by variable its increment at a step's start.
    samples: Integers
    early: Floats
    # For each thread, two blocks, and the normals of one.
    scratch: Floats
    noise: Singles
    # A row for each kind and block. It has two sums for each variable: of the squared change of the
    # increment, and of its square.
    sums: Floats


@by_reference
class Chunk(NamedTuple):
    """Consecutive steps, or pieces of them where they are cut.

    A whole step is repeated for those after it that differ only in their time and their private
    noise. Its record and its check come before the first of them.

    The first six arrays and `is_recorded` have one more entry, for the last one's end.
    """

    # The step that each belongs to, and the number by which its noise is drawn.
    steps: Integers
    noise_keys: Integers
    # How far through its step the delayed values are read at its end: 1 only at the step's end.
    progress: Floats
    # Where it starts, in steps and in time.
    positions: Floats
    times: Floats
    repeats: Integers
    spans: Floats
    # The weight of the drift at a step's start: 1 for Euler's method. For the trapezoid rule it is
    # ½, or where a delayed value jumps in the step.
    shares: Floats
    common: Floats
    checks: Integers
    is_recorded: Flags
    # Where the recorded units' variables are in `units`.
    watched: Integers
    records: Floats
