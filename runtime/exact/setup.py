"""The exact system's workspace at the start of a run."""

from typing import NamedTuple

import numpy as np

from popc.runtime import abi
from popc.runtime.abi.events import ARRIVAL_PARTS, TALLIES, TOTALS
from popc.runtime.arrays import Floats, Integers, Singles
from popc.runtime.exact import workspace as at
from popc.runtime.exact.arrivals import LAG
from popc.runtime.exact.blocks import MOST_NORMALS, BlockTables, aligned_zeros
from popc.runtime.exact.ensemble import Ensemble
from popc.runtime.exact.history import empty_arrivals, filled_buffers
from popc.runtime.exact.stages import StageTable, places_of_averages, stage_table
from popc.runtime.exact.threads import deal, thread_count, yield_address
from popc.runtime.exact.workspace import Blocks, StepChecks, Workspace
from popc.runtime.firing.tables import event_tables, scratch_length
from popc.runtime.native.scalar import CACHE_LINE, ROW
from popc.runtime.random.noise import GENERATORS
from popc.runtime.random.xoshiro import STATE_SIZE
from popc.runtime.runs.options import PHILOX

# The sums of a batch's blocks are all kept until its end, which limits its passes.
_MOST_SUMS, _PASSES_IN_A_BATCH = 2**21, (16, 256)
# In floats, so that each thread's normals begin on a cache line.
_NOISE_ROW = ROW + 8


class Setup(NamedTuple):
    workspace: Workspace
    blocks: Blocks
    checks: StepChecks
    tables: BlockTables


def set_up(
    ensemble: Ensemble, is_heun: bool, dt: float, origin: int, steps: int, spacing: float
) -> Setup:
    """For so many `steps` from the step `origin` on, with records `spacing` steps apart."""
    layout, options = ensemble.layout, ensemble.options
    buffers = filled_buffers(ensemble, dt, origin, steps)
    arrivals, arrival_fractions, spikes = empty_arrivals(ensemble, dt, steps)
    tallies = np.array([each.first_tally for each in layout.events], dtype=np.int64)
    lags = [*[0] * len(layout.averages), *buffers[0][: len(layout.delayed), at.LAG]]
    # No spike arrives within its own step.
    lags += [0] * TOTALS * len(tallies) + [*np.maximum(arrivals[:, LAG], 1).repeat(ARRIVAL_PARTS)]
    horizon = int(min((lags[each] for each in layout.read_in_steps), default=steps))
    owners, columns = places_of_averages(layout).T
    sources = [*range(len(layout.averages)), *(each.source for each in layout.delayed)]
    read_at_once = {owners[sources[each]] for each in layout.read_in_steps if lags[each] == 0}
    # Stored runs with Philox's noise are repeated bit for bit.
    table = stage_table(layout, is_heun, read_at_once, may_merge=options.generator != PHILOX)
    values = np.zeros((2, len(lags)))
    for average in range(layout.stepped_averages):
        values[:, average] = np.ravel(ensemble.average_history(average, np.zeros(1)))[0]
    tables = BlockTables(ensemble, table.predicts_all)
    unit_shares = 1 / np.array(ensemble.sizes, dtype=np.float64)[owners]
    unit_shares[np.add.outer(tallies, np.arange(TALLIES))] = 1.0
    workspace = Workspace(
        origin=origin,
        dt=dt,
        horizon=horizon,
        prepare=layout.prepare.address,
        report=layout.report.address,
        averages=len(layout.averages),
        stepped_averages=layout.stepped_averages,
        quantities=layout.reported,
        average_buffers=len(layout.delayed),
        first_checking=table.first_checking,
        first_stepping=table.first_stepping,
        late=layout.shared if layout.rates else 0,
        first_total=len(sources),
        parameters=ensemble.parameters.copy(),
        places=np.column_stack([tables.populations[owners, at.FIRST_BLOCK], columns]),
        unit_shares=unit_shares,
        values=values,
        tallies=tallies,
        arrivals=arrivals,
        arrival_fractions=arrival_fractions,
        spikes=spikes,
    )
    threads = thread_count(ensemble, min(horizon, spacing))
    blocks = set_up_blocks(ensemble, tables, table, buffers, threads, has_batches=horizon > 0)
    return Setup(
        workspace, blocks, step_checks(ensemble, tables, threads, len(tables.blocks)), tables
    )


def set_up_blocks(
    ensemble: Ensemble,
    tables: BlockTables,
    table: StageTable,
    filled: tuple[Integers, Floats, Floats],
    threads: int,
    has_batches: bool,
) -> Blocks:
    """With the buffers that have been `filled`."""
    layout, options, (buffers, fractions, past) = ensemble.layout, ensemble.options, filled
    dealt = deal(ensemble.blocks, tables.blocks[:, at.COUNT], threads)
    shares = aligned_zeros((threads, CACHE_LINE), np.int64)
    shares[:, at.END] = np.cumsum([len(each) for each in dealt])
    shares[1:, at.FIRST] = shares[:-1, at.END]
    sums_per_pass = int(places_of_averages(layout)[:, 1].max()) + 1
    sums = sums_per_pass * len(tables.blocks)
    longest = int(np.clip(_MOST_SUMS // sums, *_PASSES_IN_A_BATCH)) if has_batches else 1
    control = np.zeros(at.FAILED_REPEAT + 1, dtype=np.int64)
    control[at.FAILED_AVERAGE] = -1
    first_blocks = tables.populations[:, at.FIRST_BLOCK]
    events = event_tables(layout, options.seed, first_blocks, table.predicts_all)
    return Blocks(
        seed=int(options.seed),
        threads=threads,
        generator=GENERATORS[options.generator].address if tables.states else 0,
        yield_processor=yield_address() if threads > 1 else 0,
        sums_per_pass=sums_per_pass,
        populations=tables.populations,
        blocks=tables.blocks,
        dealt=np.concatenate(dealt),
        shares=shares,
        stages=table.stages,
        passes=table.passes,
        control=control,
        units=tables.initial_units(buffers, past),
        noise=_room_for_normals(tables, threads),
        states=aligned_zeros((tables.states, STATE_SIZE), np.int64),
        buffers=buffers,
        fractions=fractions,
        past=past,
        events=events,
        scratch=aligned_zeros((threads, scratch_length(events)), np.float64),
        batch=np.zeros((longest, at.REPEATS + 1), dtype=np.int64),
        shared=np.zeros((longest + 1, layout.shared * (2 if layout.rates else 1))),
        weights=np.zeros((longest, abi.COMMON_NOISES + layout.common_noises)),
        sums=np.empty((len(tables.blocks), longest * sums_per_pass)),
    )


def step_checks(ensemble: Ensemble, tables: BlockTables, threads: int, parts: int) -> StepChecks:
    """With sums for so many `parts` of the units."""
    variables, rows = tables.populations[:, [at.VARIABLES, at.ROWS]].max(axis=0)
    is_varying = any(kind.noise_varies for kind in ensemble.populations)
    return StepChecks(
        generator=GENERATORS[PHILOX].address if is_varying else 0,
        samples=tables.samples,
        early=np.zeros((variables, len(tables.samples))),
        scratch=aligned_zeros((threads, 2 * rows * ROW), np.float64),
        noise=_room_for_normals(tables, threads),
        sums=np.zeros((2 * at.WITHIN_INPUT * parts, 2 * variables)),
    )


def _room_for_normals(tables: BlockTables, threads: int) -> Singles:
    length = max(MOST_NORMALS, _NOISE_ROW * tables.populations[:, at.NOISES].max())
    room: Singles = aligned_zeros((threads, length), np.float32)
    return room
