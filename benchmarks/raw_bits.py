"""The words behind the private noise, without end, for a battery of statistical tests:

    python benchmarks/raw_bits.py | dieharder -a -g 200 -Y 1 -k 2

They come as a population of 4096 units draws them: lane by lane, block by block and step by step.
"""

import itertools
import sys
from contextlib import suppress

import numba
import numpy as np

from popc.runtime.native.intrinsics import pointer
from popc.runtime.native.scalar import BLOCK_SIZE
from popc.runtime.random.lanes import LANES
from popc.runtime.random.philox import write_words
from popc.runtime.random.xoshiro import STEPS_PER_SEEDING, draw_words

BLOCKS, SEED = 8, 1


@numba.njit
def draw(words, lanes, first_step):
    state = pointer(lanes, 0)
    for block in range(BLOCKS):
        write_words(state, 0, block * LANES, first_step, 0, SEED)
        for step in range(STEPS_PER_SEEDING):
            out = pointer(words, (step * BLOCKS + block) * BLOCK_SIZE)
            draw_words(out, BLOCK_SIZE, state, 0, 0, state, 0)


if __name__ == "__main__":
    words = np.empty(STEPS_PER_SEEDING * BLOCKS * BLOCK_SIZE, dtype=np.uint32)
    lanes = np.empty(4 * LANES, dtype=np.uint32)
    with suppress(BrokenPipeError), open(sys.stdout.fileno(), "wb", closefd=False) as output:
        for step in itertools.count(0, STEPS_PER_SEEDING):
            draw(words, lanes, step)
            output.write(words)
