"""The step of a block of units, in a model with events.

A vector loop sweeps all units through the step as if none fired, and leaves each one's margin from
firing. Only the few with a small margin draw a random number, and only those that may then have
fired are taken through the step again, one by one.
"""

import math
from typing import Any

from popc.runtime import abi
from popc.runtime.abi.events import FIRINGS, NEVER, SAFE_MARGIN, SAME_TIME, TALLIES
from popc.runtime.firing import tables as at
from popc.runtime.firing.path import follow
from popc.runtime.firing.unit import Unit, copy, unit_in
from popc.runtime.native import elementary
from popc.runtime.native.intrinsics import (
    address,
    bits_not_above,
    call_block,
    counter_at,
    lowest_bit,
)
from popc.runtime.native.jit import EVENTFUL, jitable, numba_kernel
from popc.runtime.native.scalar import BLOCK_SIZE, ROW
from popc.runtime.random.splitmix import as_uniform, hashed


@numba_kernel(EVENTFUL)
def step_block(
    table: Any,
    units: Any,
    count: int,
    shared: Any,
    noise: Any,
    weights: Any,
    sums: Any,
    scratch: Any,
    key: int,
    block: int,
    is_prediction: int,
) -> None:
    """A prediction goes into the predicted rows, and leaves the units as they were."""
    variables, moving, delayed = table[at.VARIABLES], table[at.MOVING], table[at.DELAYED]
    for index in range(delayed * is_prediction):
        earlier, present = moving - delayed + index, table[at.ROWS] - delayed + index
        copy(address(units, earlier * ROW), address(units, present * ROW), count)
    instant = shared[table[at.INSTANT]] if table[at.INSTANT] >= 0 else NEVER
    sweep = table[at.SWEEP_WITH_IMPULSE if instant < NEVER else at.SWEEP]
    call_block(sweep, units, count, table[at.LATE], shared, noise, weights, scratch)
    u = unit_in(table, address(scratch, (variables + 1) * ROW), weights)
    tallies = address(u.coefficients, (at.VECTORS - 1) * table[at.WIDTH])
    for index in range(TALLIES * u.events):
        tallies[index] = 0.0
    first, is_ready, is_endless = (block - table[at.FIRST_BLOCK]) * BLOCK_SIZE, False, False
    seed, instant = (
        hashed(table[at.SEED], key),
        instant if instant == NEVER else min(instant, 1 - SAME_TIME),
    )
    for group in range(0, count if u.events else 0, 64):
        bits = bits_not_above(address(scratch, group), SAFE_MARGIN)
        bits &= -1 if count - group >= 64 else (1 << (count - group)) - 1
        while bits and not is_endless:
            i, bits = group + lowest_bit(bits), bits & (bits - 1)
            # Units that have only common noise also share its path within the step.
            state = hashed(seed, first + i if table[at.PRIVATE_NOISES] else 0)
            if as_uniform(hashed(state, 1)) >= elementary.exp(-scratch[i]):
                continue
            if not is_ready:
                is_ready = _take_coefficients(u, shared)
            u.stream[0], u.stream[1] = state, 0
            _load(u, address(units, i), address(scratch, ROW + i), address(noise, i), weights)
            is_logged = not is_prediction and _is_watched(table, block * BLOCK_SIZE + i)
            is_done = follow(u, instant, tallies, first + i if is_logged else -1)
            is_endless = not (is_done or is_prediction)
            _store(u, address(units, i), is_prediction)
    call_block(table[at.SUMS], units, count, 0, shared, noise, weights, sums)
    copy(sums, tallies, TALLIES * u.events)
    if is_endless:
        _give_up(u, units, count, sums)
    for row in range(variables * is_prediction):
        copy(address(units, (moving + row) * ROW), address(units, row * ROW), count)
        copy(address(units, row * ROW), address(scratch, (row + 1) * ROW), count)


@jitable
def _take_coefficients(u: Unit, shared: Any) -> bool:
    for index in range(u.table[at.COEFFICIENTS]):
        u.coefficients[2 * index] = shared[index]
        u.coefficients[2 * index + 1] = shared[u.table[at.LATE] + index] - shared[index]
    return True


@jitable
def _is_watched(table: Any, place: int) -> bool:
    return bool(table[at.WATCHED] and counter_at(table[at.WATCHED])[place >> 6] >> (place & 63) & 1)


@jitable
def _load(u: Unit, column: Any, before: Any, noise: Any, weights: Any) -> None:
    """The unit at the step's start. `before` has its variables as they were before the sweep."""
    moving, private = u.table[at.MOVING], u.table[at.PRIVATE_NOISES]
    for row in range(u.variables):
        u.state[row] = before[row * ROW]
    for row in range(u.variables, moving):
        u.rows[row] = column[row * ROW]
    for row in range(2 * moving, u.table[at.ROWS]):
        u.rows[row] = column[row * ROW]
    for source in range(u.sources):
        common = abi.COMMON_NOISES + source - private
        drawn = noise[source * ROW] if source < private else weights[common]
        u.remaining[source] = weights[abi.NOISE] * drawn
    start = u.coefficients[2 * u.table[at.TIME]]
    for event in range(u.events):
        clock = u.event_table[at.ENTRIES * event + at.CLOCK]
        u.releases[event] = (u.rows[clock] - start) / u.h if clock >= 0 else -math.inf
        u.firings[event] = -math.inf


@jitable
def _store(u: Unit, column: Any, is_prediction: int) -> None:
    for row in range(u.variables):
        column[row * ROW] = u.state[row]
    start = u.coefficients[2 * u.table[at.TIME]]
    for event in range(0 if is_prediction else u.events):
        entry = address(u.event_table, at.ENTRIES * event)
        if entry[at.CLOCK] >= 0 and u.firings[event] >= 0:
            column[entry[at.CLOCK] * ROW] = start + u.releases[event] * u.h
        if entry[at.MEMORY] >= 0:
            column[entry[at.MEMORY] * ROW] = u.rows[entry[at.MEMORY]]


@jitable
def _give_up(u: Unit, units: Any, count: int, sums: Any) -> None:
    """The event that fired last gets an infinite count, which stops the run after this batch.

    Until then, units that are not a number take no time.
    """
    last = 0
    for event in range(u.events):
        last = event if u.firings[event] > u.firings[last] else last
    sums[TALLIES * last + FIRINGS] = math.inf
    for row in range(u.variables):
        for i in range(count):
            units[row * ROW + i] = math.nan
