"""The sums Σ weight · x(t − delay) over a network's edges, and the formulas between them.

With a delay of (lag + φ)·dt, step n reads (1 − φ)·x[n − lag] + φ·x[n − lag − 1], from a ring that
each source has. So a term whose lag is K or more gives the next K steps at once, from K + 1 numbers
that lie side by side. Only (1 − φ)·x of a term with no lag has to be summed at every stage.

Steps count from the run's first, and so do the groups of K. Chunks therefore change no bit.
"""

from typing import Any

from popc.runtime.exact_nodes import workspace as at
from popc.runtime.exact_nodes.vectors import add_far_terms, add_middle_terms
from popc.runtime.exact_nodes.workspace import FAR_STEPS, MIDDLE_STEPS, Sums, Workspace, place
from popc.runtime.native.intrinsics import (
    accumulate,
    address,
    as_singles,
    call_block,
    either,
    entries,
    moved,
    row,
)
from popc.runtime.native.jit import helper, jitable
from popc.runtime.native.scalar import BLOCK_SIZE


@jitable
def over_tiles(
    w: Workspace, kernel: int, values: Any, tile: int, width: int, out: Any, out_tile: int
) -> None:
    """A kernel of formulas, at the workspace's time."""
    time, p = address(entries(w.time), 0), address(entries(w.parameters), 0)
    for first in range(0, width, BLOCK_SIZE):
        read, written = moved(values, place(first, tile)), moved(out, place(first, out_tile))
        count = min(width - first, BLOCK_SIZE)
        call_block(kernel, read, count, 0, time, as_singles(time), p, written)


@jitable
def share(w: Workspace, own: Any) -> None:
    """Give all nodes the first entry of a row."""
    value = own[0]
    for first in range(0, w.nodes, BLOCK_SIZE):
        out = moved(own, place(first, w.tile))
        for i in range(min(w.nodes - first, BLOCK_SIZE)):
            out[i] = value


@helper
def operate(
    w: Workspace, s: Sums, first: int, end: int, values: Any, step: int, progress: float
) -> None:
    """Some operations, at the `progress` of the step that ends at `step`."""
    for number in range(first, end):
        job = row(s.operations, number)
        own = moved(values, job[at.PLACE])
        if job[at.KERNEL]:
            over_tiles(w, job[at.KERNEL], own, job[at.TILE], job[at.WIDTH], own, job[at.TILE])
        else:
            _sum(s, job, values, step, progress)
            if job[at.IS_SHARED]:
                share(w, own)


@jitable
def _sum(s: Sums, job: Any, values: Any, step: int, progress: float) -> None:
    """Short of a step's end, what the past gives lies on the line from its value at the start."""
    places, factors = entries(s.places), entries(s.factors)
    for first in range(0, job[at.WIDTH], BLOCK_SIZE):
        out = moved(values, job[at.PLACE] + place(first, job[at.TILE]))
        late = address(row(s.lagged, step & 1), job[at.LAGGED] + first)
        early = address(row(s.lagged, ~step & 1), job[at.LAGGED] + first)
        count = min(job[at.WIDTH] - first, BLOCK_SIZE)
        for i in range(count):
            out[i] = late[i] if progress == 1 else progress * late[i] + (1 - progress) * early[i]
        if job[at.INSTANT] >= 0:
            starts = address(entries(s.starts), job[at.INSTANT] + first)
            for i in range(count):
                total = 0.0
                for term in range(starts[i], starts[i + 1]):
                    total = accumulate(total, factors[term] * values[places[term]])
                out[i] += total


@jitable
def begin_step(s: Sums, values: Any, step: int) -> None:
    """Store the sources as they are at `step`, and sum what the past gives at the next."""
    for number in range(len(s.rings)):
        ring = row(s.rings, number)
        slot = step & (ring[at.LENGTH] - 1)
        for position in range(slot, ring[at.PITCH], ring[at.LENGTH]):
            past = address(entries(s.past), ring[at.START] + position)
            for node in range(ring[at.WIDTH]):
                past[node * ring[at.PITCH]] = values[ring[at.PLACE] + place(node, ring[at.TILE])]
    for number in range(len(s.operations)):
        job = row(s.operations, number)
        if job[at.RING_LENGTH]:
            if step % MIDDLE_STEPS == 0 and job[at.AHEAD] >= 0:
                _sum_ahead(s, job, step)
            _sum_lagged(s, job, step)


@jitable
def _sum_ahead(s: Sums, job: Any, step: int) -> None:
    past, mask, done = address(entries(s.past), 0), job[at.RING_LENGTH] - 1, step % FAR_STEPS
    for target in range(job[at.WIDTH]):
        out = address(entries(s.ahead), job[at.AHEAD] + FAR_STEPS * target + done)
        for i in range(0 if done else FAR_STEPS):
            out[i] = 0.0
        if not done and job[at.FAR] >= 0:
            terms, weights, count = _terms(s, job[at.FAR] + target)
            if count:
                add_far_terms(out, past, terms, weights, count, step, mask)
        if job[at.MIDDLE] >= 0:
            terms, weights, count = _terms(s, job[at.MIDDLE] + target)
            if count:
                add_middle_terms(out, past, terms, weights, count, step, mask)


@jitable
def _terms(s: Sums, index: int) -> tuple[Any, Any, int]:
    first, end = entries(s.starts)[index], entries(s.starts)[index + 1]
    weights = address(entries(s.weights), 2 * first)
    return address(entries(s.terms), at.TERM_ENTRIES * first), weights, end - first


@jitable
def _sum_lagged(s: Sums, job: Any, step: int) -> None:
    past, mask, width = entries(s.past), job[at.RING_LENGTH] - 1, job[at.WIDTH]
    out = address(row(s.lagged, ~step & 1), job[at.LAGGED])
    for target in range(width):
        ahead = job[at.AHEAD] + FAR_STEPS * target + step % FAR_STEPS
        out[target] = entries(s.ahead)[ahead] if job[at.AHEAD] >= 0 else 0.0
    if job[at.NEAR] >= 0:
        # In one loop for all targets, since a loop for each would mostly be mispredicted.
        starts, totals, total = address(entries(s.starts), job[at.NEAR]), entries(s.totals), 0.0
        for term in range(starts[0], starts[width]):
            own = address(entries(s.terms), at.TERM_ENTRIES * term)
            weight = address(entries(s.weights), 2 * term)
            oldest = own[at.RING] + ((step - own[at.LAG]) & mask)
            value = weight[at.EARLY] * past[oldest] + weight[at.LATE] * past[oldest + 1]
            total = totals[term + 1] = either(own[at.IS_FIRST] > 0, value, total + value)
        for target in range(width):
            end = starts[target + 1]
            out[target] += either(starts[target] < end, totals[end], 0.0)
    if step < job[at.CORRECTED]:
        for target in range(width):
            out[target] += entries(s.corrections)[job[at.CORRECTIONS] + step * width + target]
