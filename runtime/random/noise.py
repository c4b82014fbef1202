"""The streams of normal numbers, and the generators of private noise."""

import ctypes
from functools import cache

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.random import philox, xoshiro
from popc.runtime.runs.options import PHILOX, XOSHIRO

# Private noise has the stream 2¹⁶·population + source. The other uses start far above.
COMMON_STREAMS = 1 << 30
DRAW_STREAMS = 1 << 31

GENERATORS = {XOSHIRO: xoshiro.fill, PHILOX: philox.fill}

filler_at = cache(ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 2, *[ctypes.c_int64] * 8))


def normals(seed: int, stream: int, step: int, count: int, first: int = 0) -> Floats:
    """Philox's numbers for `count` units, from the unit `first` on."""
    skipped = first % philox.GROUP
    out = np.empty(skipped + count + philox.GROUP, dtype=np.float32)
    fill = filler_at(philox.fill.address)
    fill(out.ctypes.data, None, first - skipped, skipped + count, step, 1, stream, seed, 0, 0)
    return out[skipped : skipped + count].astype(np.float64)
