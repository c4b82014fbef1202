"""What generated kernels call."""

import math

from popc.runtime.intrinsics import accumulate
from popc.runtime.jit import helper

__all__ = ["ROW", "accumulate", "atan2", "quadratic_root"]

# Units in a block: few enough that its state and its noise stay in the first-level cache.
BLOCK_SIZE = 512
# The distance between a block's rows. Rows a multiple of 4096 bytes apart would make the processor
# take each store for a conflict with the loads that follow it.
ROW = BLOCK_SIZE + 24

atan2 = math.atan2


@helper
def quadratic_root(a: float, k: float, d: float) -> float:
    """The root (R − k)/(2a) of a s² + k s − d, R = √(k² + 4ad), in a form that does not cancel."""
    radical = math.sqrt(k * k + 4 * a * d)
    return 2 * d / (radical + k) if k > 0 else (radical - k) / (2 * a)
