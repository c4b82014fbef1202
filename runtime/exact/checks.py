"""The step check of a block: its sampled units' increments at a trial step's start and end."""

from typing import Any

from popc.runtime.exact import workspace as at
from popc.runtime.exact.workspace import Blocks, StepChecks
from popc.runtime.native.intrinsics import accumulate, address, call_noise, entries, row
from popc.runtime.native.jit import jitable
from popc.runtime.native.scalar import ROW
from popc.runtime.stepping.fixed_step import MOST_SQUARE

# An increment this small beside the variable is rounding, and says nothing about the step.
_NEGLIGIBLE = 1e-10


@jitable
def gather(
    b: Blocks, checks: StepChecks, block: Any, kind: Any, is_late: bool, scratch: Any
) -> None:
    """Copy the sampled units, as they are at the trial step's start or at its end.

    A second copy follows the rows, which the Euler step leaves alone.
    """
    units, samples, moving = entries(b.units), entries(checks.samples), kind[at.MOVING]
    first, copy = block[at.FIRST_SAMPLE], kind[at.ROWS] * ROW
    for number in range(kind[at.ROWS]):
        if not moving <= number < 2 * moving:
            start = block[at.OFFSET] + (number + is_late * moving * (number < moving)) * ROW
            for i in range(block[at.SAMPLES]):
                value = units[start + samples[first + i]]
                scratch[number * ROW + i] = scratch[copy + number * ROW + i] = value


@jitable
def draw_for_samples(
    b: Blocks, checks: StepChecks, block: Any, kind: Any, key: int, noise: Any
) -> int:
    """The normals by which the noise's strength is compared. Returns where the block's begin.

    They are numbered by a population's sampled units, so that they do not depend on its blocks.
    """
    first = block[at.FIRST_SAMPLE] - kind[at.FIRST_OF_SAMPLES]
    for source in range(kind[at.NOISES]):
        out, stream = address(noise, source * ROW), (block[at.POPULATION] << 16) + source
        # This generator keeps no state and fetches no units, so any addresses will do.
        state, units = address(entries(b.control), 0), address(entries(b.units), 0)
        count = first + block[at.SAMPLES]
        call_noise(checks.generator, out, state, 0, count, key, 1, stream, b.seed, units, 0)
    return int(first)


@jitable
def compare(
    checks: StepChecks, block: Any, kind: Any, is_late: bool, scratch: Any, sums: Any
) -> None:
    """Keep the early increments of the sampled units, or set the late ones against them."""
    for variable in range(kind[at.VARIABLES]):
        changes, sizes = 0.0, 0.0
        for i in range(block[at.SAMPLES]):
            change, size = squares(checks, block, kind, scratch, variable, i)
            changes, sizes = accumulate(changes, change), accumulate(sizes, size)
        if is_late and changes + sizes < MOST_SQUARE:
            sums[2 * variable] += changes
            sums[2 * variable + 1] += sizes


@jitable
def squares(
    checks: StepChecks, block: Any, kind: Any, scratch: Any, variable: int, i: int
) -> tuple[float, float]:
    """Of the change in one sampled unit's increment, and of its size. The increment is kept."""
    kept, sample = row(checks.early, variable), block[at.FIRST_SAMPLE] + i
    value, early = scratch[(kind[at.ROWS] + variable) * ROW + i], kept[sample]
    kept[sample] = late = scratch[variable * ROW + i] - value
    rounding = _NEGLIGIBLE * value
    return (late - early) * (late - early), (early * early + late * late) / 2 + rounding * rounding
