"""A history as polynomial segments, and the times at which the solution is not smooth."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from popc.runtime.abi import Statistic, TimeFunctions
from popc.runtime.arrays import Floats
from popc.runtime.errors import ArgumentError, warn
from popc.runtime.field.runs.evaluation import DEGREE, FIT
from popc.runtime.stepping.inputs import find_inputs

# From times to a table with one row for each unknown.
History = Callable[[Floats], Floats]
# Starts, spans and coefficients.
Segments = tuple[Floats, Floats, Floats]

FIRST_PIECES = 64
_MOST_PIECES = 2**17
_MOST_BREAKPOINTS = 20_000
# Each passage through a delay smooths a jump by one order. Past this, the method cannot tell.
_FELT_PASSAGES = 5


def fit_history(
    history: History, edges: Floats, unknowns: Sequence[Statistic], tolerance: float
) -> Segments:
    """Quartics that hold a history to a relative tolerance, with none across one of the `edges`."""
    grid = np.linspace(edges[0], edges[-1], FIRST_PIECES + 1)
    margin = 1e-13 * max(abs(edges[0]), abs(edges[-1]))
    cuts = np.union1d(edges, grid[np.abs(grid[:, None] - edges).min(axis=1) > 1e3 * margin])
    starts, spans = cuts[:-1], np.diff(cuts)
    theta = np.linspace(0, 1, 2 * DEGREE + 1)
    between = np.vander(theta[1::2], DEGREE + 1, increasing=True)
    done: list[Segments] = []
    scale = np.zeros((len(unknowns), 1))
    while starts.size:
        inset = np.minimum(margin, spans / 4)[:, None]
        offsets = np.clip(spans[:, None] * theta, inset, spans[:, None] - inset)
        times = starts[:, None] + offsets
        values = history(times.ravel()).reshape(len(unknowns), *times.shape)
        if not np.isfinite(values).all():
            unknown, piece, node = np.argwhere(~np.isfinite(values))[0]
            raise ArgumentError(
                f"the history of {unknowns[unknown].name} is not a finite number at "
                f"t = {times[piece, node]:g}. It has to be defined back to the longest delay."
            )
        scale = np.maximum(scale, np.abs(values).max(axis=(1, 2))[:, None])
        coefficients = (values[..., ::2] - values[..., :1]) @ FIT.T
        coefficients[..., 0] = values[..., 0]
        misfit = np.abs(coefficients @ between.T - values[..., 1::2]).max(axis=2)
        is_good = (misfit <= tolerance * scale).all(axis=0) | (spans < 1e4 * margin)
        if starts.size > _MOST_PIECES:
            warn("the history varies too fast to be followed to the tolerance")
            is_good[:] = True
        done.append((starts[is_good], spans[is_good], coefficients[:, is_good].swapaxes(0, 1)))
        halves = spans[~is_good] / 2
        starts, spans = np.append(starts[~is_good], starts[~is_good] + halves), np.tile(halves, 2)
    starts, spans, coefficients = (np.concatenate(parts) for parts in zip(*done, strict=True))
    order = np.argsort(starts)
    return starts[order], spans[order], coefficients[order]


def history_edges(functions: TimeFunctions, parameters: Floats, length: float) -> Floats:
    """The times before 0 that no polynomial of a history may span, lest it miss something."""
    inputs = find_inputs(functions, parameters, -length, 0.0)
    return distinct(np.append(inputs.jumps, inputs.edges(length / FIRST_PIECES)), -length, 0)


def breakpoints(
    kinks: Floats, delays: Floats, start: float, end: float, most: int = _MOST_BREAKPOINTS
) -> Floats:
    """The times in (start, end) that the `kinks` reach through the delays, and those given.

    Passages after the first are left out where they would make many more than `most`.
    """
    delays = delays[delays > 0]
    longest, most = delays.max(initial=0), max(most, 8 * kinks.size)
    found = level = kinks
    for passage in range(_FELT_PASSAGES):
        if passage and found.size + level.size * delays.size > most:
            break
        level = distinct(np.add.outer(level, delays).ravel(), start, end, longest)
        found = np.append(found, level)
    return distinct(found, start, end, longest)


def distinct(times: Floats, start: float, end: float, longest_delay: float = math.inf) -> Floats:
    """Sorted, inside (start, end), and apart by more than rounding, which is less close to 0."""
    times = np.sort(times)
    margins = 1e-13 * np.minimum(max(abs(start), abs(end)), 1e3 * (np.abs(times) + longest_delay))
    is_inside = (times > start + margins) & (times < end - margins)
    times, margins = times[is_inside], margins[is_inside]
    return times[np.diff(times, prepend=-np.inf) > margins]
