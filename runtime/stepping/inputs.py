"""Where a drive or a history jumps, and where it changes within a short while.

Samples can miss a narrow pulse, however many they are. So time is cut into ever shorter cells, and
one is left alone only when interval arithmetic shows that nothing happens within it.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from popc.runtime.abi import Function, TimeFunctions
from popc.runtime.arrays import Flags, Floats, stacked
from popc.runtime.errors import ArgumentError, warn
from popc.runtime.intervals import Interval
from popc.runtime.stepping.arithmetic import BOUNDS, VALUES
from popc.runtime.tables import Interpolant, table_at

# Relative to the largest time. In a shorter cell, bounds show little but rounding.
_RESOLUTION = 1e-13
# Relative to their time: jumps that are one but for rounding, and that no step can part accurately.
_SAME_JUMP, _TOO_CLOSE = 4e-15, 1e-10
# Of a shape's whole range: the most that it moves in a cell, and the least in one that is kept.
_MOST_MOVE, _LEAST_MOVE = 1 / 4, 1 / 32
_FIRST_CELLS, _CELLS_IN_A_ROW = 64, 32
_MOST_CELLS, _MOST_JUMPS = 2**21, 2**23
# Cells times functions, in one call of a generated function.
_WORK_AT_ONCE = 2**18
# While cells are this few, it is the calls that cost, and each cell is cut into more pieces.
_FEW_CELLS, _PIECES_OF_FEW = 256, 16


class Inputs(NamedTuple):
    """What some functions of time do within an interval."""

    # Sorted: the times of their jumps and kinks.
    jumps: Floats
    # Rows (start, end), sorted: cells in which one moves by a fair part of its range.
    cells: Floats
    # The least time between two jumps, and the shortest cell that does not adjoin a pole.
    shortest_stretch: float
    shortest_cell: float
    # Sorted: where a table passes a row. These may be very many, so a step only ends at each.
    kinks: Floats = np.empty(0)

    def edges(self, longest_cell: float) -> Floats:
        """The kinks, and the ends of the cells that are shorter than some length."""
        return np.union1d(self.cells[np.diff(self.cells)[:, 0] < longest_cell], self.kinks)


def find_inputs(
    functions: TimeFunctions, parameters: Floats, start: float, end: float, is_rough: bool = False
) -> Inputs:
    """If it `is_rough`, a table has only its `rough_kinks`."""
    switches = _Functions(functions.switches, parameters)
    shapes = _Functions(functions.shapes, parameters)
    readings = _readings(functions, parameters)
    if end <= start or not (switches.count or shapes.count or readings):
        return Inputs(np.empty(0), np.empty((0, 2)), math.inf, math.inf)
    shortest = _RESOLUTION * max(abs(start), abs(end))
    # Cells with round ends are the same in a longer run.
    width = 2.0 ** math.floor(math.log2((end - start) / _FIRST_CELLS))
    inner = width * np.arange(math.floor(start / width) + 1, math.ceil(end / width))
    grid = np.concatenate([[start], inner, [end]])
    jumps = _find_jumps(switches, grid, shortest)
    table_jumps, kinks, narrowest = _of_tables(readings, grid, shortest, is_rough)
    jumps = _merged([jumps, *table_jumps], shortest)
    cells = _unresolved_by(kinks, _find_cells(shapes, grid, jumps, shortest))
    stretches, lengths = np.diff(jumps), np.diff(cells)[:, 0]
    for t in _unresolvable(switches, jumps)[:1]:
        _warn_too_short(t)
    return Inputs(
        jumps,
        cells,
        float(stretches[stretches > 1e3 * shortest].min(initial=math.inf)),
        float(lengths[lengths > 1e3 * shortest].min(initial=narrowest / 2)),
        kinks,
    )


class _Reading(NamedTuple):
    """One table, with its argument as a function of time."""

    table: Interpolant
    # (f, t)
    argument: Callable[[Any, Any], Any]
    at_zero: float
    speed: float

    @np.errstate(all="ignore")
    def times_at(self, arguments: Floats, grid: Floats, shortest: float) -> Floats:
        """Sorted: the times at which it passes one of these."""
        if math.isnan(self.speed):
            return self.search_for(arguments, grid, shortest)
        times = np.sort((arguments - self.at_zero) / self.speed)
        return np.asarray(times[(times > grid[0]) & (times <= grid[-1])])

    def search_for(self, arguments: Floats, grid: Floats, shortest: float) -> Floats:
        """The same for any argument, and with the very rounding that the equations have."""
        count = partial(np.searchsorted, arguments, side="right")

        def passed(f: Any, t: Any, _: Floats) -> list[Any]:
            own = self.argument(f, t)
            return [count(own) if f is VALUES else Interval(*map(count, own))]

        return (
            _find_jumps(_Functions(passed, grid), grid, shortest) if arguments.size else arguments
        )


def _readings(functions: TimeFunctions, parameters: Floats) -> list[_Reading]:
    def argument(index: int, f: Any, t: Any) -> Any:
        return functions.arguments(f, t, parameters)[index]

    parts = (functions.tables, functions.arguments, functions.speeds)
    rows = zip(*(_Functions(each, parameters).at(np.zeros(1))[:, 0] for each in parts), strict=True)
    return [
        _Reading(table_at(handle), partial(argument, index), at_zero, speed)
        for index, (handle, at_zero, speed) in enumerate(rows)
        if speed != 0
    ]


def _of_tables(
    readings: list[_Reading], grid: Floats, shortest: float, is_rough: bool
) -> tuple[list[Floats], Floats, float]:
    """The jumps, the kinks, and the width of the narrowest pulse."""
    jumps, kinks, narrowest = list[Floats](), list[Floats]([np.empty(0)]), math.inf
    for each in readings:
        table = each.table
        jumps.append(each.search_for(table.jumps, grid, shortest))
        kinks.append(each.times_at(table.rough_kinks if is_rough else table.kinks, grid, shortest))
        widths = np.diff(each.times_at(table.flanks, grid, shortest))
        narrowest = widths[widths > 1e3 * shortest].min(initial=narrowest)
        if sum(map(len, kinks)) > _MOST_JUMPS:
            raise ArgumentError(
                f"the equations pass more than {_MOST_JUMPS} rows of tables between t = "
                f"{grid[0]:g} and {grid[-1]:g}. Shorten the run, or give the tables fewer rows."
            )
    return jumps, np.unique(np.concatenate(kinks)), narrowest


def _unresolved_by(kinks: Floats, cells: Floats) -> Floats:
    """A function of a rough table moves at every row. Only much shorter moves need more steps."""
    after = np.searchsorted(kinks, cells.mean(axis=1))
    gaps = np.diff(kinks, prepend=-np.inf, append=np.inf)[after]
    is_kept: Flags = np.diff(cells)[:, 0] < gaps / _CELLS_IN_A_ROW
    return cells[is_kept]


class _Functions:
    """Each result has a row for each function."""

    def __init__(self, function: Function, parameters: Floats) -> None:
        self._function, self._parameters = function, parameters
        self.count = len(function(VALUES, np.zeros(1), parameters))

    def batches(self, cells: Floats) -> list[Floats]:
        return np.array_split(cells, math.ceil(len(cells) * self.count / _WORK_AT_ONCE))

    def at(self, times: Floats) -> Floats:
        return stacked(self._function(VALUES, times, self._parameters), times.shape)

    def levels(self, times: Floats) -> Floats:
        """For functions with whole values. Where one is undefined, it has a level of its own."""
        values = self.at(times)
        return np.where(np.isnan(values), 0.5, values)

    def over(self, cells: Floats) -> Interval:
        bounds = self._function(BOUNDS, Interval(*cells.T), self._parameters)
        return Interval(*(stacked(side, (len(cells),)) for side in zip(*bounds, strict=True)))


def _cut(cells: Floats, pieces: int) -> Floats:
    edges = cells[:, :1] + np.diff(cells) * (np.arange(pieces + 1) / pieces)
    edges[:, -1] = cells[:, 1]
    return np.column_stack([edges[:, :-1].ravel(), edges[:, 1:].ravel()])


def _find_jumps(switches: _Functions, grid: Floats, shortest: float) -> Floats:
    """A cell at whose ends a switch differs is split at a jump. One where it may, is cut up."""
    cells, trusts_bounds = np.column_stack([grid[:-1], grid[1:]]), True
    found: list[Floats] = [np.empty(0)]
    while switches.count and len(cells):
        beside, doubtful = [], []
        for batch in switches.batches(cells):
            differs = (switches.levels(batch[:, 0]) != switches.levels(batch[:, 1])).any(axis=0)
            starts, ends = batch[differs].T
            before, after = _bisected(switches, starts, ends, shortest)
            found.append(after)
            # Right beside a jump, rounding leaves the bounds undecided.
            early, late = np.maximum(before - shortest, starts), np.minimum(after + shortest, ends)
            parts = np.hstack([(starts, early), (early, before), (after, late), (late, ends)]).T
            beside.append(parts[parts[:, 0] < parts[:, 1]])
            others = batch[~differs & (np.diff(batch)[:, 0] > 100 * shortest) & trusts_bounds]
            bounds = switches.over(others)
            doubtful.append(others[(bounds.low < bounds.high).any(axis=0)])
        if sum(map(len, found)) > _MOST_JUMPS:
            raise ArgumentError(
                f"an input jumps more than {_MOST_JUMPS} times between t = {grid[0]:g} and "
                f"{grid[-1]:g}. Shorten the run, or replace the input by its average."
            )
        cells = np.concatenate(doubtful)
        if len(cells) > _MOST_CELLS:
            _warn_unchecked(cells)
            cells, trusts_bounds = cells[:0], False
        cells = np.concatenate([*beside, cells])
        cells = _cut(cells, _PIECES_OF_FEW if len(cells) < _FEW_CELLS else 2)
    return _merged(found, shortest)


def _merged(found: list[Floats], shortest: float) -> Floats:
    jumps = np.sort(np.concatenate(found))
    return jumps[np.diff(jumps, prepend=-np.inf) > _SAME_JUMP * np.maximum(np.abs(jumps), shortest)]


def _unresolvable(switches: _Functions, jumps: Floats) -> Floats:
    """The ends of pulses that no step can part accurately.

    Where a switch is crossed slowly, rounding makes it flicker, or stay at 0 on its way from −1
    to 1. That is one jump, and no pulse.
    """
    stretches, ends = np.diff(jumps), jumps[1:]
    is_close = stretches < _TOO_CLOSE * np.abs(ends)
    is_alone = np.convolve(np.append(is_close, 0), [1, 0, 1])[1:-2] == 0
    chosen = np.flatnonzero(is_close & is_alone & (stretches > _RESOLUTION * np.abs(ends)))
    if not chosen.size:
        return np.empty(0)
    before, within, after = (
        switches.levels(ends[chosen] + shift * stretches[chosen]) for shift in (-2, -0.5, 1)
    )
    return ends[chosen[~((within - before) * (after - within) > 0).any(axis=0)]]


def _bisected(
    switches: _Functions, before: Floats, after: Floats, shortest: float
) -> tuple[Floats, Floats]:
    """Two times that are neighbours in floating point, with a jump between them."""
    first = switches.levels(before)
    while (after - before > np.spacing(np.maximum(np.abs(after), shortest))).any():
        middle = (before + after) / 2
        is_early = (switches.levels(middle) == first).all(axis=0)
        before, after = np.where(is_early, middle, before), np.where(is_early, after, middle)
    return before, after


@np.errstate(all="ignore")
def _find_cells(shapes: _Functions, grid: Floats, jumps: Floats, shortest: float) -> Floats:
    """A shape's range is that of the values met so far, which grows as the cells near its peaks."""
    if not shapes.count:
        return np.empty((0, 2))
    is_apart = np.searchsorted(jumps, grid - shortest) == np.searchsorted(jumps, grid + shortest)
    edges = np.union1d(grid[is_apart], jumps)
    inset = shortest * np.isin(edges, jumps)
    cells = np.column_stack([(edges + inset)[:-1], (edges - inset)[1:]])
    cells = cells[cells[:, 0] < cells[:, 1]]
    least, most = np.full((shapes.count, 1), np.inf), np.full((shapes.count, 1), -np.inf)
    finished = []
    while len(cells):
        for batch in shapes.batches(cells):
            values = shapes.at(batch.ravel())
            values[~np.isfinite(values)] = np.nan
            least = np.fmin(least, np.fmin.reduce(values, axis=1, keepdims=True))
            most = np.fmax(most, np.fmax.reduce(values, axis=1, keepdims=True))
        moves = _moves(shapes, cells, most - least)
        is_coarse = (moves > _MOST_MOVE) & (np.diff(cells)[:, 0] > shortest)
        if is_coarse.sum() > _MOST_CELLS:
            _warn_unchecked(cells[is_coarse])
            is_coarse[:] = False
        finished.append(cells[~is_coarse & (moves > _LEAST_MOVE)])
        cells = _cut(cells[is_coarse], 2)
    cells = np.concatenate(finished)
    moves = _moves(shapes, cells, most - least)
    unresolved = cells[(moves > _MOST_MOVE) & (np.diff(cells)[:, 0] <= shortest)][:_FEW_CELLS]
    # A pole needs no resolving: it cancels, or its branch is not taken, or the run fails.
    near = shapes.over(unresolved + shortest * np.array([-100, 100]))
    for t in unresolved[np.isfinite(near.high - near.low).all(axis=0), 0][:1]:
        _warn_too_short(t)
    cells = cells[moves > _LEAST_MOVE]
    return cells[np.argsort(cells[:, 0])]


def _moves(shapes: _Functions, cells: Floats, ranges: Floats) -> Floats:
    """For each cell, a bound on the largest part of its range that any shape moves by."""
    parts = [np.empty(0)]
    for batch in shapes.batches(cells) if len(cells) else ():
        low, high = shapes.over(batch)
        rounding = 1e-12 * np.minimum(np.abs(low), np.abs(high))
        parts.append(np.where(high - low > rounding, (high - low) / ranges, 0.0).max(axis=0))
    return np.concatenate(parts)


def _warn_too_short(t: float) -> None:
    warn(
        f"an input near t = {t:.6g} is too short for double precision to resolve in a run this "
        "long, so its effect may be wrong. Widen it and keep its area, or shorten the run."
    )


def _warn_unchecked(cells: Floats) -> None:
    warn(
        f"an input varies too often between t = {cells.min():.6g} and {cells.max():.6g} to be "
        f"searched in full, so pulses shorter than {np.diff(cells).max():.1g} may not be resolved. "
        "Shorten the run, or check it with a dt below the shortest pulse."
    )
