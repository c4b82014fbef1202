"""Fixed steps, cut into pieces where a drive jumps or is too short for them.

A jump gets a piece of its own, a few roundings long, so that no other piece sees both its sides.
Short pulses get many pieces, which grow back to the whole step gradually, since a smooth pulse has
tails. A step also ends at each kink of a table. The cuts depend on the drive and on dt alone,
so all systems make the same.
"""

import math

import numpy as np

from popc.runtime.arrays import Flags, Floats
from popc.runtime.stepping.inputs import Inputs

# Relative to the time: half the length of a jump's piece.
_CLEARANCE = 1e-14
# In steps: a cell, and a stretch between two jumps, are cut if they are shorter than this.
_SHORT_CELL, _SHORT_STRETCH = 4, 16
_PIECES = 32
# This many times longer, they could still fall between a run's checks of its step.
_WATCHED = 4
_MOST_INPUTS_AT_ONCE = 2**12


def has_short_inputs(drive: Inputs, dt: float) -> bool:
    return drive.shortest_stretch < _SHORT_STRETCH * dt or drive.shortest_cell < _SHORT_CELL * dt


class Cuts:
    def __init__(self, drive: Inputs, dt: float) -> None:
        self._dt, self._jumps = dt, drive.jumps
        stretches = np.column_stack([drive.jumps[:-1], drive.jumps[1:]])
        self._stretches = _shorter(stretches, _SHORT_STRETCH * dt)
        self._cells = _shorter(drive.cells, _SHORT_CELL * dt)
        self._watched = [
            _shorter(stretches, _WATCHED * _SHORT_STRETCH * dt),
            _shorter(drive.cells, _WATCHED * _SHORT_CELL * dt),
        ]
        self._kinks = _apart_from_steps(drive.kinks, dt)
        # With no jump and no short input, every step is whole, and none needs watching.
        self.are_none = not (self._jumps.size or self._watched[1].size or self._kinks.size)

    def reach_past(self, time: float) -> bool:
        """Whether the cuts before this time may depend on what the drive does after it.

        Cells always may: they are measured against a function's range over the whole run.
        """
        return bool(self._cells.size or _overlapping(self._stretches, time, time).size)

    def last_step(self, first: int, end: int) -> int:
        """`end`, or an earlier step up to which the pieces are not too many to hold."""
        for times in (self._jumps, self._cells[:, 0], self._kinks):
            index = np.searchsorted(times, first * self._dt) + _MOST_INPUTS_AT_ONCE
            if index < len(times):
                end = min(end, max(first + 1, math.floor(times[index] / self._dt)))
        return end

    def times(self, grid: Floats) -> Floats:
        """Consecutive times of the steps, with the cuts between them."""
        if self.are_none:
            return grid
        start, end, dt = grid[0], grid[-1], self._dt
        first, last = np.searchsorted(self._jumps, [start - dt, end + dt])
        jumps = self._jumps[first:last]
        stretches = _overlapping(self._stretches, start, end)
        reach = 4 * _PIECES * dt
        cells = _overlapping(self._cells, start - reach, end + reach)
        kinks = self._kinks[slice(*np.searchsorted(self._kinks, [start, end]))]
        if not (jumps.size or stretches.size or cells.size or kinks.size):
            return grid
        even = stretches[:, :1] + np.diff(stretches) * (np.arange(1, _PIECES) / _PIECES)
        clearance = self._clearance(jumps)
        cuts = np.concatenate(
            [jumps - clearance, jumps + clearance, even.ravel(), dt * _graded(cells / dt), kinks]
        )
        return np.union1d(grid, cuts[(cuts > start) & (cuts < end)])

    def meets_jump(self, starts: Floats, ends: Floats) -> Flags:
        """For each interval, whether it holds a jump, or a part of a jump's piece."""
        first = np.searchsorted(self._jumps, starts - self._clearance(starts) / 2)
        return np.searchsorted(self._jumps, ends + self._clearance(ends) / 2) > first

    def is_watched(self, times: Floats) -> Flags:
        """Which times lie within an input so short that it needs checks of its own."""
        found = np.zeros(len(times), dtype=np.bool_)
        for each in self._watched:
            near = _overlapping(each, times[0], times[-1])
            if near.size:
                started = np.searchsorted(near[:, 0], times, side="right")
                found |= started > np.searchsorted(near[:, 1], times, side="right")
        return found

    def _clearance(self, times: Floats) -> Floats:
        return _CLEARANCE * np.maximum(np.abs(times), self._dt)


def _apart_from_steps(times: Floats, dt: float) -> Floats:
    """Those that no step ends at anyway, but for rounding."""
    steps = times / dt
    return np.compress(np.abs(steps - np.round(steps)) > 10 * _CLEARANCE * np.abs(steps), times)


def _shorter(intervals: Floats, length: float) -> Floats:
    """By columns in memory, for the searches."""
    return np.asfortranarray(intervals[np.diff(intervals)[:, 0] < length])


def _overlapping(intervals: Floats, start: float, end: float) -> Floats:
    first = np.searchsorted(intervals[:, 1], start)
    return intervals[first : np.searchsorted(intervals[:, 0], end, side="right")]


def _graded(cells: Floats) -> Floats:
    """In steps: cuts that resolve some cells, and lie further apart the further they are from one.

    Each cell is covered by blocks about as long as itself, whose length is a power of 2. The blocks
    twice as long that hold those are added with their neighbours, and so on. Each is cut evenly.
    """
    if not cells.size:
        return np.empty(0)
    levels = np.floor(np.log2(np.diff(cells)[:, 0])).astype(np.int64)
    blocks, cuts = np.empty(0), []
    for level in range(levels.min(), round(math.log2(_PIECES))):
        length, own = 2.0**level, cells[levels == level]
        covering = np.floor(np.append(own, own.mean(axis=1)) / length)
        blocks = np.unique(
            np.concatenate([blocks // 2 - 1, blocks // 2, blocks // 2 + 1, covering])
        )
        cuts.append(length * np.add.outer(blocks, np.arange(_PIECES + 1) / _PIECES).ravel())
    return np.concatenate(cuts)
