"""The step of a block of units, in a model with events.

A vector loop sweeps all units through the step as if none fired, and leaves each one's margin from
firing. A unit has crossed a level with the probability e^(−margin), which is to say if its margin
is below an exponential random number, its reach. Only those few are looked at again, one by one.

Where each unit is a node of a network, it has its own entry in rows of coefficients and of sums.
"""

import math
from typing import Any

import numpy as np

from popc.runtime import abi
from popc.runtime.abi.events import FIRINGS, NEVER, SAFE_MARGIN, TALLIES
from popc.runtime.firing import tables as at
from popc.runtime.firing.path import follow
from popc.runtime.firing.predictions import call_up_expected, marks_of, note_prediction, note_step
from popc.runtime.firing.unit import Unit, copy, unit_in
from popc.runtime.native.intrinsics import (
    as_integers,
    as_singles,
    bits_not_above,
    call_block,
    copy_doubles,
    counter_at,
    doubles_at,
    lowest_bit,
    moved,
)
from popc.runtime.native.jit import EVENTFUL, Kernel, jitable
from popc.runtime.native.scalar import BLOCK_SIZE, ROW
from popc.runtime.random.splitmix import TABLE_SIZE, hashed

# Units are compared with their reaches so many at once.
_GROUP = 64
# So many of each group are listed whether they exist or not, since a branch that depends on chance
# costs more than that.
_LISTED_AT_ONCE = 2


def _step_block(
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
        copy_doubles(moved(units, earlier * ROW), moved(units, present * ROW), count)
    is_of_nodes = table[at.IS_OF_NODES]
    instant = NEVER if is_of_nodes else _instant(table, shared, 1)
    sweep = table[at.DIVIDED_SWEEP if instant < NEVER else at.SWEEP]
    call_block(sweep, units, count, table[at.LATE], shared, noise, weights, scratch)
    spare = moved(scratch, (variables + 1) * ROW)
    u = unit_in(table, moved(spare, at.SPARE_ROWS * ROW), weights)
    u.stream[0] = hashed(table[at.SEED], key)
    if not is_of_nodes:
        _begin(u, shared, 1)
    # Units that have only common noise also share its path within the step.
    apart = int(table[at.PRIVATE_NOISES] > 0 or u.sources == 0)
    first = (block - table[at.FIRST_BLOCK]) * BLOCK_SIZE
    reaches, chosen = _reaches(u, first, apart, as_singles(spare)), as_integers(moved(spare, ROW))
    is_marked, marks = table[at.HAS_MARKS], marks_of(units)
    if is_marked and not is_prediction:
        call_up_expected(marks, as_singles(scratch))
    found = _within_reach(as_singles(scratch), reaches, apart, count if u.events else 0, chosen)
    is_endless, i = False, 0
    for index in range(_after_releases(u, units, shared, noise, weights, scratch, chosen, found)):
        i = chosen[index]
        column, before = moved(units, i), moved(scratch, ROW + i)
        if is_of_nodes:
            instant = _instant(table, moved(shared, i), ROW)
            _begin(u, moved(shared, i), ROW)
        is_logged = not is_prediction and _is_watched(table, block * BLOCK_SIZE + i)
        reach, logged_as = np.float64(reaches[apart * i]), first + i if is_logged else -1
        for attempt in range(2):
            u.stream[1] = apart * (first + i)
            _load(u, column, before, moved(noise, i), weights)
            is_endless = not (follow(u, instant, reach, logged_as, attempt > 0) or is_prediction)
            if is_endless or is_prediction or not (is_marked and note_step(u, marks, i)):
                break
        if is_endless:
            break
        if is_marked and is_prediction:
            note_prediction(u, marks, i, before)
        _store(u, column, is_prediction)
        for tally in range(TALLIES * u.events * is_of_nodes):
            sums[tally * ROW + i] = u.tallies[tally]
    call_block(table[at.SUMS], units, count, 0, shared, noise, weights, sums)
    copy(sums, u.tallies, 0 if is_of_nodes else TALLIES * u.events)
    if is_endless:
        _give_up(u, units, count, moved(sums, i * is_of_nodes), ROW if is_of_nodes else 1)
    for row in range(variables * is_prediction):
        copy_doubles(moved(units, (moving + row) * ROW), moved(units, row * ROW), count)
        copy_doubles(moved(units, row * ROW), moved(scratch, (row + 1) * ROW), count)


step_block = Kernel(_step_block, EVENTFUL, (), has_short_loops=True)


@jitable
def _instant(table: Any, shared: Any, stride: int) -> float:
    return float(shared[table[at.INSTANT] * stride] if table[at.INSTANT] >= 0 else NEVER)


@jitable
def _begin(u: Unit, shared: Any, stride: int) -> None:
    for index in range(TALLIES * u.events):
        u.tallies[index] = 0.0
    for index in range(u.table[at.COEFFICIENTS]):
        early = u.coefficients[2 * index] = shared[index * stride]
        u.coefficients[2 * index + 1] = shared[u.table[at.LATE] + index * stride] - early


@jitable
def _reaches(u: Unit, first: int, apart: int, room: Any) -> Any:
    """A stretch of the table from a random place on. Unless they are `apart`, one for a group."""
    place = hashed(u.stream[0], -1 - apart * first) & (TABLE_SIZE - 1)
    drawn = moved(as_singles(doubles_at(u.table[at.EXPONENTIALS])), place)
    for i in range(0 if apart else _GROUP):
        room[i] = drawn[0]
    return drawn if apart else room


@jitable
def _within_reach(margins: Any, reaches: Any, apart: int, count: int, chosen: Any) -> int:
    """List the units whose margin is not above their reach, and return their number."""
    found = 0
    for group in range(0, count, _GROUP):
        bits = bits_not_above(moved(margins, group), moved(reaches, apart * group))
        bits &= -1 if count - group >= _GROUP else (1 << (count - group)) - 1
        while True:
            for _ in range(_LISTED_AT_ONCE):
                chosen[found] = group + lowest_bit(bits)
                found, bits = found + (bits != 0), bits & (bits - 1)
            if not bits:
                break
    return found


@jitable
def _after_releases(
    u: Unit,
    units: Any,
    shared: Any,
    noise: Any,
    weights: Any,
    scratch: Any,
    chosen: Any,
    count: int,
) -> int:
    """Sweep those of the `chosen` again whose refractory time ends within the step.

    They stay in the list only if they may then have fired. Returns its new length.
    """
    released, kept, releases = moved(chosen, ROW), 0, 0
    for index in range(count):
        i = chosen[kept] = released[releases] = chosen[index]
        is_released = as_singles(scratch)[i] == -math.inf
        kept, releases = kept + (not is_released), releases + is_released
    for index in range(releases):
        i = chosen[kept] = released[index]
        column, own, normals = moved(units, i), moved(scratch, i), moved(noise, i)
        for row in range(u.variables):
            column[row * ROW] = own[(row + 1) * ROW]
        sweep, late = u.table[at.DIVIDED_SWEEP], u.table[at.LATE]
        coefficients = moved(shared, i * u.table[at.IS_OF_NODES])
        call_block(sweep, column, 1, late, coefficients, normals, weights, own)
        if not as_singles(own)[0] > SAFE_MARGIN:
            kept += 1
    return kept


@jitable
def _is_watched(table: Any, place: int) -> bool:
    return bool(table[at.WATCHED] and counter_at(table[at.WATCHED])[place >> 6] >> (place & 63) & 1)


@jitable
def _load(u: Unit, column: Any, before: Any, noise: Any, weights: Any) -> None:
    """The unit at the step's start, whose variables are in `before`, and the end of its sweep."""
    moving, private = u.table[at.MOVING], u.table[at.PRIVATE_NOISES]
    for row in range(u.variables):
        u.state[row], u.end[row] = before[row * ROW], column[row * ROW]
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
        entry = moved(u.event_table, at.ENTRIES * event)
        if entry[at.CLOCK] >= 0 and u.firings[event] >= 0:
            column[entry[at.CLOCK] * ROW] = start + u.releases[event] * u.h
        if entry[at.MEMORY] >= 0:
            column[entry[at.MEMORY] * ROW] = u.rows[entry[at.MEMORY]]


@jitable
def _give_up(u: Unit, units: Any, count: int, sums: Any, stride: int) -> None:
    """The event that fired last gets an infinite count, which stops the run after this batch.

    Until then, units that are not a number take no time.
    """
    last = 0
    for event in range(u.events):
        last = event if u.firings[event] > u.firings[last] else last
    sums[(TALLIES * last + FIRINGS) * stride] = math.inf
    for row in range(u.variables):
        for i in range(count):
            units[row * ROW + i] = math.nan
