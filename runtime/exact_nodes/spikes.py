"""The spikes on their way along a network's edges. Only a node that fires does any work.

Each target has a ring with a slot for each step. A spike adds its weight w there, and |w|, |w|·s
and |w|·s² for the share s of the step at which it arrives. What comes at all but one instant, as a
single spike does, is an impulse at its own time. Anything else arrives evenly over the step. The
spikes of many units in a node leave it as `runtime/exact/arrivals.py` says.
"""

import math
from typing import Any

from popc.runtime.abi import events as abi
from popc.runtime.exact.arrivals import SYNCHRONOUS
from popc.runtime.exact_nodes import workspace as at
from popc.runtime.exact_nodes.vectors import TARGETS_AT_ONCE, add_to_one, add_to_several
from popc.runtime.exact_nodes.workspace import Spikes, Workspace, place
from popc.runtime.native.intrinsics import (
    accumulate,
    address,
    either,
    entries,
    moved,
    prefetch,
    row,
)
from popc.runtime.native.jit import jitable
from popc.runtime.native.scalar import BLOCK_SIZE, CACHE_LINE, ROW

# A target's entries in a slot of each ring.
_WEIGHT, _SIZE, _SHARES, _SQUARED_SHARES, SUDDEN_ENTRIES = range(5)
_EVEN, _MADE_UP, EVEN_ENTRIES = range(3)
# Columns of `waiting`.
_EDGE, _END, _SLOT, WAITING_ENTRIES = range(4)
# Nodes that are searched together for a firing, and a long run's edges into a block of targets.
_GROUP, _LONG_RUN = 32, 16
# A run's targets are fetched from memory so many cache lines ahead.
_LINES_AHEAD = 4
_LINES_OF_BLOCK = BLOCK_SIZE * SUDDEN_ENTRIES // CACHE_LINE


@jitable
def send(w: Workspace, k: Spikes, step: int, start: float, end: float) -> int:
    """Count the spikes of the piece between two shares of a step, and put them on their way.

    Returns the row of an event that fires without end, or −1.
    """
    for number in range(len(k.events)):
        event = row(k.events, number)
        for first in range(0, event[at.SOURCES], _GROUP):
            values = address(row(w.values, 0), place(first, w.tile))
            tallies = moved(values, event[at.TALLIES] * ROW)
            for i in range(min(event[at.SOURCES] - first, _GROUP) if _has_any(tallies) else 0):
                count, returns = tallies[abi.FIRINGS * ROW + i], tallies[abi.RETURNS * ROW + i]
                if count + returns == 0:
                    continue
                if not math.isfinite(count):
                    entries(w.failed_node)[0] = first + i
                    return int(event[at.TALLIES])
                values[(event[at.TOTALS] + abi.ALL_FIRINGS) * ROW + i] += count
                values[(event[at.TOTALS] + abi.ALL_RETURNS) * ROW + i] += returns
                for index in range(len(k.arrivals)):
                    arrival = row(k.arrivals, index)
                    if arrival[at.EVENT] == number and count:
                        factor = arrival[at.FACTOR]
                        size = count * (values[factor * ROW + i] if factor >= 0 else 1.0)
                        _leave(k, arrival, first + i, moved(tallies, i), size, step, start, end)
                for part in range(abi.TALLIES):
                    tallies[part * ROW + i] = 0.0
    _deliver_waiting(k)
    return -1


@jitable
def _has_any(tallies: Any) -> bool:
    total = 0.0
    for i in range(_GROUP):
        total = accumulate(total, tallies[abi.FIRINGS * ROW + i] + tallies[abi.RETURNS * ROW + i])
    return total != 0


@jitable
def _leave(
    k: Spikes,
    arrival: Any,
    source: int,
    tallies: Any,
    size: float,
    step: int,
    start: float,
    end: float,
) -> None:
    count, now = tallies[abi.FIRINGS * ROW], step % arrival[at.SLOTS]
    mean = tallies[abi.SHARES * ROW] / count
    variance = (tallies[abi.SQUARED_SHARES * ROW] / count - mean * mean) * (end - start) ** 2
    first_runs = address(entries(k.first_runs), arrival[at.FIRST_SOURCE] + source)
    for number in range(first_runs[0], first_runs[1]):
        run, delay = row(k.runs, number), row(k.run_values, number)[at.DELAY]
        lag, weight = int(delay), row(k.run_values, number)[at.WEIGHT] * size
        if variance < SYNCHRONOUS or arrival[at.EVEN_RING] < 0:
            arrives = start + mean * (end - start) + (delay - lag)
            later = max(lag + (arrives >= 1 - abi.SAME_TIME / 2), 1)
            arrives, whole = arrives + (lag - later), abs(weight)
            slot = _slot(arrival, at.SUDDEN_RING, SUDDEN_ENTRIES, now + later)
            moments = weight, whole, whole * arrives, whole * (arrives * arrives + variance)
            if (run[1] - run[0]) * BLOCK_SIZE >= _LONG_RUN * max(arrival[at.TARGETS], BLOCK_SIZE):
                _wait(k, run, slot, moments)
            else:
                _deliver(k, run[0], run[1], arrival[at.TARGETS], slot, moments)
        else:
            beyond = weight * min(max((end + (delay - lag) - 1) / (end - start), 0.0), 1.0)
            _add_evenly(k, arrival, run, now + max(lag, 1), _EVEN, weight - beyond)
            _add_evenly(k, arrival, run, now + lag + 1, _EVEN, beyond)
            for later in range(1, 1 if lag else 3):
                made_up = (weight - beyond) * (1 if later == 1 else -1)
                _add_evenly(k, arrival, run, now + later, _MADE_UP, made_up)


@jitable
def _slot(arrival: Any, ring: int, length: int, number: int) -> int:
    """Where it begins in the `rings`. The `number` may go round the ring once."""
    number -= arrival[at.SLOTS] * (number >= arrival[at.SLOTS])
    return int(arrival[ring] + number * length * arrival[at.TARGETS])


@jitable
def _deliver(k: Spikes, edge: int, end: int, limit: int, slot: int, moments: Any) -> int:
    """Along the edges whose targets are below a `limit`, and a few more. Returns the next edge."""
    targets, own = address(entries(k.targets), 0), address(entries(k.rings), slot)
    while edge + TARGETS_AT_ONCE <= end:
        if targets[edge] >= limit:
            return edge
        add_to_several(own, moved(targets, edge), moments)
        edge += TARGETS_AT_ONCE
    for rest in range(edge, end):
        add_to_one(own, moved(targets, rest), moments)
    return end


@jitable
def _wait(k: Spikes, run: Any, slot: int, moments: Any) -> None:
    number = entries(k.waiting_count)[0]
    waiting, entries(k.waiting_count)[0] = row(k.waiting, number), number + 1
    waiting[_EDGE], waiting[_END], waiting[_SLOT] = run[0], run[1], slot
    for entry in range(SUDDEN_ENTRIES):
        row(k.waiting_moments, number)[entry] = moments[entry]
    _fetch_targets(k, run[0], 0)
    if number + 1 == len(k.waiting):
        _deliver_waiting(k)


@jitable
def _fetch_targets(k: Spikes, edge: int, first: int) -> None:
    """Some cache lines of them, from the `first` after an edge's own."""
    targets = address(entries(k.targets), edge)
    for line in range(first, first + _LINES_AHEAD):
        prefetch(moved(targets, 2 * CACHE_LINE * line))


@jitable
def _deliver_waiting(k: Spikes) -> None:
    """All long runs go through a block of targets while that stays in the first-level cache."""
    count, limit = entries(k.waiting_count)[0], 0
    entries(k.waiting_count)[0] = 0
    # Each run fetches its part of the next block.
    is_left, lines = count > 0, min(_LINES_OF_BLOCK // max(count, 1) + 1, _LONG_RUN)
    while is_left:
        is_left, limit = False, limit + BLOCK_SIZE
        for number in range(count):
            own, m = row(k.waiting, number), row(k.waiting_moments, number)
            moments = m[0], m[1], m[2], m[3]
            _fetch_targets(k, own[_EDGE], _LINES_AHEAD)
            following = address(entries(k.rings), own[_SLOT])
            for line in range(number * lines, (number + 1) * lines):
                prefetch(moved(following, SUDDEN_ENTRIES * limit + CACHE_LINE * line))
            own[_EDGE] = _deliver(k, own[_EDGE], own[_END], limit, own[_SLOT], moments)
            is_left |= own[_EDGE] < own[_END]


@jitable
def _add_evenly(k: Spikes, arrival: Any, run: Any, number: int, entry: int, weight: float) -> None:
    slot = address(entries(k.rings), _slot(arrival, at.EVEN_RING, EVEN_ENTRIES, number))
    for edge in range(run[0], run[1]):
        slot[EVEN_ENTRIES * entries(k.targets)[edge] + entry] += weight


@jitable
def receive(
    w: Workspace, k: Spikes, first: int, step: int, start: float, end: float, is_first: bool
) -> None:
    """Put what arrives between two shares of a step into the rows of the block of nodes from the
    `first` on. A step's last piece ends at 1.
    """
    for index in range(len(k.arrivals)):
        arrival = row(k.arrivals, index)
        targets, now = arrival[at.TARGETS], step % arrival[at.SLOTS]
        if first < targets:
            parts = address(row(w.values, 0), arrival[at.PARTS] * ROW + place(first, w.tile))
            count, per_time = min(targets - first, BLOCK_SIZE), 1 / (arrival[at.UNITS] * w.dt)
            sudden = _slot(arrival, at.SUDDEN_RING, SUDDEN_ENTRIES, now)
            slot = address(entries(k.rings), sudden + SUDDEN_ENTRIES * first)
            _take_sudden(parts, slot, count, 1 / arrival[at.UNITS], per_time, start, end, is_first)
            for i in range(count * arrival[at.IS_READ_WHOLE]):
                weight = slot[SUDDEN_ENTRIES * i + _WEIGHT]
                parts[abi.WHOLE_RATE * ROW + i] = weight * per_time
                parts[abi.ALL_ARRIVED * ROW + i] += weight if end == 1 else 0.0
            for i in range(SUDDEN_ENTRIES * count * (end == 1)):
                slot[i] = 0.0
            if arrival[at.EVEN_RING] >= 0:
                even = _slot(arrival, at.EVEN_RING, EVEN_ENTRIES, now)
                slot = address(entries(k.rings), even + EVEN_ENTRIES * first)
                _take_even(parts, slot, count, per_time, end == 1)
        for part in range(abi.ARRIVAL_PARTS):
            _hand_on(w, (arrival[at.PARTS] + part) * ROW, first, targets < w.nodes)


@jitable
def _take_sudden(
    parts: Any,
    slot: Any,
    count: int,
    per_unit: float,
    per_time: float,
    start: float,
    end: float,
    is_first: bool,
) -> None:
    earliest, latest = -math.inf if is_first else start, math.inf if end == 1 else end
    per_span = 1 / (end - start)
    for i in range(count):
        own = moved(slot, SUDDEN_ENTRIES * i)
        weight, size, mean = own[_WEIGHT], own[_SIZE], own[_SHARES] / own[_SIZE]
        is_sudden = own[_SQUARED_SHARES] < size * (mean * mean + SYNCHRONOUS)
        is_now = is_sudden & (mean >= earliest) & (mean < latest)
        instant = min(max((mean - start) * per_span, -1.0), 1.0)
        parts[abi.EVEN_RATE * ROW + i] = either(is_sudden, 0.0, weight * per_time)
        parts[abi.IMPULSE * ROW + i] = either(is_now, weight * per_unit, 0.0)
        parts[abi.INSTANT * ROW + i] = either(is_now, instant, 0.0)


@jitable
def _take_even(parts: Any, slot: Any, count: int, per_time: float, is_last: bool) -> None:
    for i in range(count):
        own = moved(slot, EVEN_ENTRIES * i)
        parts[abi.EVEN_RATE * ROW + i] += (own[_EVEN] + own[_MADE_UP]) * per_time
        parts[abi.WHOLE_RATE * ROW + i] += own[_EVEN] * per_time
        if is_last:
            parts[abi.ALL_ARRIVED * ROW + i] += own[_EVEN]
            own[_EVEN] = own[_MADE_UP] = 0.0


@jitable
def _hand_on(w: Workspace, start: int, first: int, is_shared: bool) -> None:
    """A row of a block: from node 0 if all share it, and to the prediction if there is one."""
    own = address(row(w.values, 0), start + place(first, w.tile))
    predicted = address(row(w.values, 1), start + place(first, w.tile))
    count, shared = min(w.nodes - first, BLOCK_SIZE), row(w.values, 0)[start]
    for i in range(count * is_shared):
        own[i] = shared
    for i in range(count * w.prediction):
        predicted[i] = own[i]
