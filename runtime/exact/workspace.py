"""The arrays that the exact system's driver works on."""

from typing import NamedTuple

from popc.runtime.arrays import Flags, Floats, Integers, Singles

# Columns of `populations`. The moving rows are the variables and the terms carried with them.
MOVING, ROWS, NOISES, NOISY_CORRECTOR, FIRST_BLOCK, BLOCKS = range(6)
FIRST_BUFFER, BUFFERS, FIRST_SAMPLE, SAMPLES, FIRST_VARIABLE, VARIABLES = range(6, 12)
# Columns of `blocks`.
FIRST_UNIT, COUNT, OFFSET = range(3)
# Columns of `passes`: the fields of abi.Pass.
ADDRESS, COEFFICIENTS, FIRST_AVERAGE, AVERAGES = range(4)
# The first rows of `passes`. The stepped sums follow, and then the recorded ones.
EULER, PREDICT, CORRECT, FIRST_SUMS = range(4)
# Columns of `buffers`.
SOURCE, LAG, START, WIDTH = range(4)
# Entries of `control`.
ARRIVALS, ABANDONED, FAILED_AVERAGE, FAILED_STEP = range(4)
# What a step check compares: the drift without and with noise, or the noise's strength.
QUIET_DRIFT, NOISY_DRIFT, STRENGTH = range(3)
NO_CHECK = -1
# Added to the kind of a check within a short input, where checks are more frequent.
WITHIN_INPUT = 3
# How a step is taken. Euler–Heun is Euler's drift with Heun's noise, for Stratonovich noise.
EULER_SCHEME, HEUN_SCHEME, EULER_HEUN_SCHEME = range(3)


class Workspace(NamedTuple):
    scheme: int
    seed: int
    threads: int
    # The number of the first step. It is negative where the history is a run of its own.
    origin: int
    prepare: int
    report: int
    yield_processor: int
    stepped_averages: int
    first_recorded_pass: int
    # The first buffers are the averages'. The others belong to populations.
    average_buffers: int

    populations: Integers
    blocks: Integers
    passes: Integers
    parameters: Floats
    # Blocks, one after the other.
    units: Floats
    # For each thread, the normals of one block.
    noise: Singles
    # For each block, the sums of the last pass.
    block_sums: Floats
    # For each population, 1/N.
    unit_shares: Floats
    # The present averages, then the delayed ones.
    values: Floats
    shared: Floats
    weights: Floats
    control: Integers

    buffers: Integers
    fractions: Floats
    past: Floats


class StepChecks(NamedTuple):
    # Where the sampled units' first rows are in `units`.
    samples: Integers
    # Two blocks, for the increments at a step's start and end.
    scratch: Floats
    values: Floats
    shared: Floats
    # By kind and variable: the sums of the squared change of the increment, and of its square.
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
