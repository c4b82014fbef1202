"""The delay buffers of firing rates, which hold the spikes on their way.

The spikes of one step are taken to be spread evenly over it, unless they come at all but one
instant, as a single spike or a synchronous volley does. That one arrives as an impulse at its own
time. A buffer is a ring with a slot for each step, and every spike is put into it exactly once.

What would arrive within its own step goes to the next, and is made up for to second order. An
impulse gets a negative share of that step. Even spikes count twice in its drift, and once
negatively in that of the step after it.
"""

from typing import Any

from popc.runtime.abi import events as abi
from popc.runtime.exact.workspace import Chunk, Workspace
from popc.runtime.native.intrinsics import address, entries, row
from popc.runtime.native.jit import jitable

# Columns of `arrivals`: where its event's tallies are, the units that it comes from, its delay in
# whole steps, and its ring, whose length is a power of 2.
TALLY, UNITS, LAG, START, LENGTH = range(5)
# Columns of `spikes`: those that arrive evenly and what makes up for their lateness, and those in
# an impulse and the sum of their shares.
_EVEN, _MADE_UP, _SUDDEN, _SHARES, SLOT = range(5)
# The variance of the shares in a step, below which its spikes are an impulse. Even ones have 1/12.
SYNCHRONOUS = 1 / 200


@jitable
def _slot(w: Workspace, arrival: Any, step: int) -> Any:
    return address(row(w.spikes, arrival[START] + (step & (arrival[LENGTH] - 1))), 0)


@jitable
def _parts(w: Workspace, values: Any, index: int) -> Any:
    return address(values, w.first_total + abi.TOTALS * len(w.tallies) + abi.ARRIVAL_PARTS * index)


@jitable
def extent(w: Any, chunk: Chunk, piece: int) -> tuple[float, float]:
    """Where a piece begins and ends, as shares of its step."""
    times, start = entries(chunk.times), entries(chunk.steps)[piece] * w.dt
    is_last = entries(chunk.progress)[piece] == 1
    return (times[piece] - start) / w.dt, 1.0 if is_last else (times[piece + 1] - start) / w.dt


@jitable
def send(w: Workspace, chunk: Chunk, piece: int, step: int, values: Any) -> None:
    """Count the spikes of the piece that has just been taken, and put them on their way."""
    for event in range(len(w.tallies)):
        tallies = address(values, entries(w.tallies)[event])
        totals = address(values, w.first_total + abi.TOTALS * event)
        totals[abi.ALL_FIRINGS] += tallies[abi.FIRINGS]
        totals[abi.ALL_RETURNS] += tallies[abi.RETURNS]
    start, end = extent(w, chunk, piece)
    for index in range(len(w.arrivals)):
        arrival, fraction = row(w.arrivals, index), entries(w.arrival_fractions)[index]
        tallies, lag = address(values, arrival[TALLY]), arrival[LAG]
        count = tallies[abi.FIRINGS]
        if count > 0:
            mean = tallies[abi.SHARES] / count
            if (tallies[abi.SQUARED_SHARES] / count - mean * mean) * (
                end - start
            ) ** 2 < SYNCHRONOUS:
                share = start + mean * (end - start) + fraction
                later = max(lag + (share >= 1 - abi.SAME_TIME / 2), 1)
                slot = _slot(w, arrival, step + later)
                slot[_SUDDEN] += count
                slot[_SHARES] += count * (share + (lag - later))
            else:
                beyond = count * min(max((end + fraction - 1) / (end - start), 0.0), 1.0)
                _slot(w, arrival, step + max(lag, 1))[_EVEN] += count - beyond
                _slot(w, arrival, step + lag + 1)[_EVEN] += beyond
                if lag == 0:
                    _slot(w, arrival, step + 1)[_MADE_UP] += count - beyond
                    _slot(w, arrival, step + 2)[_MADE_UP] -= count - beyond
        if entries(chunk.progress)[piece] == 1:
            slot = _slot(w, arrival, step)
            _parts(w, values, index)[abi.ALL_ARRIVED] += slot[_EVEN] + slot[_SUDDEN]
            slot[_EVEN] = slot[_MADE_UP] = slot[_SUDDEN] = slot[_SHARES] = 0.0


@jitable
def receive(w: Workspace, chunk: Chunk, piece: int, step: int, values: Any) -> None:
    """Put what arrives in a piece of a step into the `values`."""
    for index in range(len(w.arrivals)):
        arrival, parts = row(w.arrivals, index), _parts(w, values, index)
        slot, units = _slot(w, arrival, step), arrival[UNITS]
        parts[abi.EVEN_RATE] = (slot[_EVEN] + slot[_MADE_UP]) / (units * w.dt)
        parts[abi.WHOLE_RATE] = (slot[_EVEN] + slot[_SUDDEN]) / (units * w.dt)
        parts[abi.IMPULSE] = parts[abi.INSTANT] = 0.0
        if slot[_SUDDEN] > 0:
            share, (start, end) = slot[_SHARES] / slot[_SUDDEN], extent(w, chunk, piece)
            is_first = piece == 0 or entries(chunk.progress)[piece - 1] == 1
            is_last = entries(chunk.progress)[piece] == 1
            if (is_first or share >= start) and (is_last or share < end):
                parts[abi.IMPULSE] = slot[_SUDDEN] / units
                parts[abi.INSTANT] = min(max((share - start) / (end - start), -1.0), 1.0)
