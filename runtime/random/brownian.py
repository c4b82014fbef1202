"""Common noise: one Brownian path for each seed, whatever the step that samples it.

Lévy's construction fixes the path at ever finer dyadic times, each midpoint by a counter-based
normal. So the exact system and the mean field see the same signal even with different steps.
"""

import math

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.random.noise import COMMON_STREAMS, normals

# The path is built on [−2³², 2³²].
_TOP = 32
_NORMALS_PER_STEP_WORD = 2**24
# The cells have the levels below this one.
_BRIDGE_LEVEL = 200


def brownian_normals(seed: int, source: int, times: Floats, dt: float) -> Floats:
    """The path's increments between increasing times, each divided by the root of its span.

    Cells are refined to dt/8 or less. Within one, a time takes a draw from the Brownian bridge, so
    increments have their exact law as long as no cell holds two times.
    """
    stream = COMMON_STREAMS + source
    width, first = 2.0**_TOP, -1
    ends = normals(seed, stream, 0, 2) * math.sqrt(width)
    path = np.array([ends[0], 0.0, ends[1]])
    for level in range(1, _BRIDGE_LEVEL):
        low, high = (math.floor(time / width) - first for time in (times[0], times[-1]))
        path, first = path[low : high + 2], first + low
        draws = _cell_normals(seed, stream, level, first, len(path) - 1)
        if width <= dt / 8:
            break
        finer = np.empty(2 * len(path) - 1)
        finer[::2] = path
        finer[1::2] = (path[:-1] + path[1:] + draws * math.sqrt(width)) / 2
        path, first, width = finer, 2 * first, width / 2
    whole, share = np.divmod(times / width, 1.0)
    cells = whole.astype(np.int64) - first
    values = path[cells] + share * (path[cells + 1] - path[cells])
    values += draws[cells] * np.sqrt(width * share * (1 - share))
    increments: Floats = np.diff(values) / np.sqrt(np.diff(times))
    return increments


def piece_normals(seed: int, source: int, grid: Floats, times: Floats, dt: float) -> Floats:
    """The same between `times`, which are those of the `grid` of steps, and cuts within them.

    The pieces of a step follow a Brownian bridge, so they add up to the step's own increment.
    """
    whole = brownian_normals(seed, source, grid, dt)
    edges = np.searchsorted(times, grid)
    counts = np.diff(edges)
    pieces = np.repeat(whole, counts)
    for step in np.flatnonzero(counts > 1):
        first, end = edges[step : step + 2]
        roots = np.sqrt(np.diff(times[first : end + 1]) / (grid[step + 1] - grid[step]))
        key = (_BRIDGE_LEVEL << 48) + math.floor((grid[step] + grid[step + 1]) / (2 * dt))
        free = normals(seed, COMMON_STREAMS + source, key, len(roots))
        pieces[first:end] = free + roots * (whole[step] - free @ roots)
    return pieces


def _cell_normals(seed: int, stream: int, level: int, first: int, count: int) -> Floats:
    parts = []
    while count:
        word, offset = divmod(first, _NORMALS_PER_STEP_WORD)
        taken = min(count, _NORMALS_PER_STEP_WORD - offset)
        parts.append(normals(seed, stream, (level << 48) + word, taken, offset))
        first, count = first + taken, count - taken
    return np.concatenate(parts)
