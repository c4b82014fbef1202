"""The arrays that the exact system's driver works on."""

from typing import NamedTuple

from popc.runtime.arrays import Flags, Floats, Integers, Singles

# Columns of `populations`. The moving rows are the variables and the terms carried with them.
VARIABLES, MOVING, ROWS, NOISES, FIRST_BLOCK, BLOCKS, FIRST_BUFFER, BUFFERS = range(8)
# Columns of `blocks`. Its sampled units are those on which the step is checked.
POPULATION, FIRST_UNIT, COUNT, OFFSET, FIRST_STATE, FIRST_SAMPLE, SAMPLES = range(7)
# Columns of `passes`: the fields of abi.Pass, and whether it reads private noise.
ADDRESS, COEFFICIENTS, FIRST_AVERAGE, AVERAGES, IS_NOISY = range(5)
# Columns of `buffers`.
SOURCE, LAG, START, WIDTH = range(4)
# Columns of `batch`.
STAGE, PIECE = range(2)
# Entries of `control`.
ARRIVALS, ABANDONED, BATCH_SIZE, FAILED_AVERAGE, FAILED_STEP = range(5)
# What a step check compares: the drift without and with noise, or the noise's strength.
QUIET_DRIFT, NOISY_DRIFT, STRENGTH = range(3)
NO_CHECK = -1
# Added to the kind of a check within a short input, where checks are more frequent.
WITHIN_INPUT = 3


class Workspace(NamedTuple):
    """What the first thread alone needs, to plan a batch of stages and to take in its sums."""

    # The number of the first step. It is negative where the history is a run of its own.
    origin: int
    # How many steps a block can take before it needs the sums of the others. It may be 0.
    horizon: int
    prepare: int
    report: int
    stepped_averages: int
    # Where the stages of a step check and of the step itself begin, after those of the recording.
    first_checking: int
    first_stepping: int

    parameters: Floats
    # For each population, 1/N.
    unit_shares: Floats
    # The present averages and then the delayed ones: for the units' state, and for a prediction.
    values: Floats
    # How many of `buffers` are the averages'. They come first.
    average_buffers: int


class Blocks(NamedTuple):
    """What every thread needs, to take its blocks through a batch."""

    seed: int
    threads: int
    generator: int
    yield_processor: int

    populations: Integers
    blocks: Integers
    # The blocks in the order of their threads, and where those of each thread begin.
    dealt: Integers
    first_dealt: Integers
    passes: Integers
    stages: Integers
    control: Integers

    # Blocks, one after the other.
    units: Floats
    # For each thread, the normals of one block. For each block and source, the generator's state.
    noise: Singles
    states: Integers
    buffers: Integers
    fractions: Floats
    past: Floats

    # Each of these has a row for each stage of a batch. That of `sums` has one for each block.
    batch: Integers
    shared: Floats
    weights: Floats
    sums: Floats


class StepChecks(NamedTuple):
    # The generator of the numbers by which the noise's strength is compared.
    generator: int
    # For each sampled unit: its column in its block, and its increments at a step's start.
    samples: Integers
    early: Floats
    # For each thread, a block.
    scratch: Floats
    # By kind, block and variable: the sums of the squared change of the increment, and of its square.
    sums: Floats


class Chunk(NamedTuple):
    """Consecutive steps, or pieces of them where they are cut.

    The first five arrays and `is_recorded` have one more entry, for the last one's end.
    """

    # The step that each belongs to, and the number by which its noise is drawn.
    steps: Integers
    noise_keys: Integers
    # How far through its step the delayed values are read at its end: 1 only at the step's end.
    progress: Floats
    # Where it starts, in steps and in time.
    positions: Floats
    times: Floats
    spans: Floats
    # The weight of a step's start in the trapezoid rule: ½, or where a delayed value jumps in it.
    shares: Floats
    common: Floats
    checks: Integers
    is_recorded: Flags
    # Where the recorded units' variables are in `units`.
    watched: Integers
    records: Floats
