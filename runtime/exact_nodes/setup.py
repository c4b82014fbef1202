"""A network's workspace at the start of a run."""

from typing import NamedTuple

import numpy as np

from popc.runtime.abi import CompiledFunction, Row
from popc.runtime.abi.events import ARRIVAL_PARTS, TALLIES, TOTALS
from popc.runtime.abi.exact_nodes import NODES
from popc.runtime.arrays import Integers
from popc.runtime.exact import workspace as base
from popc.runtime.exact.blocks import BlockTables, aligned_zeros
from popc.runtime.exact.ensemble import all_in_steps
from popc.runtime.exact.history import filled_buffers, require_room
from popc.runtime.exact.setup import set_up_blocks, step_checks
from popc.runtime.exact.stages import places_of_averages, stage_table
from popc.runtime.exact.threads import thread_count
from popc.runtime.exact.workspace import Blocks, StepChecks
from popc.runtime.exact_nodes import workspace as at
from popc.runtime.exact_nodes.ensemble import NodeEnsemble
from popc.runtime.exact_nodes.spikes import EVEN_ENTRIES, SUDDEN_ENTRIES, WAITING_ENTRIES
from popc.runtime.exact_nodes.sum_tables import Packed, SumTables
from popc.runtime.exact_nodes.workspace import Spikes, Workspace, place
from popc.runtime.native.scalar import BLOCK_SIZE, ROW

_MOST_WAITING = 128


class Setup(NamedTuple):
    workspace: Workspace
    spikes: Spikes | None
    blocks: Blocks
    checks: StepChecks
    tables: BlockTables


def set_up(
    ensemble: NodeEnsemble, sums: SumTables, is_heun: bool, dt: float, origin: int, steps: int
) -> Setup:
    """For so many `steps` from the step `origin` on."""
    layout, network, count = ensemble.layout, ensemble.network, ensemble.nodes.count
    owners, columns = places_of_averages(layout).T
    # Without events, a prediction costs no more than the step that it is a part of.
    read_at_once = set(owners[list(layout.read_in_steps)] if layout.rates else owners)
    table = stage_table(layout, is_heun, read_at_once, may_merge=False)
    tables, threads = BlockTables(ensemble, table.predicts_all), thread_count(ensemble, 1)
    buffers = filled_buffers(ensemble, dt, origin, steps)
    blocks = set_up_blocks(ensemble, tables, table, buffers, threads, has_batches=False)
    values = aligned_zeros((2, sums.tables.length), np.float64)
    for row, constant in ensemble.constant_rows.items():
        values[:, sums.tables.places(row)] = constant
    for row in (Row(NODES, each) for each in range(layout.stepped_averages)):
        values[:, sums.tables.places(row)] = sums.history.at(row, np.zeros(count), np.arange(count))
    is_tally = np.zeros(len(owners), dtype=np.int64)
    for each in layout.events:
        is_tally[each.first_tally : each.first_tally + TALLIES] = 1
    tile, coefficient_tile = sums.tables.tile(), 3 * layout.shared * ROW
    kinds, homes = _by_block(ensemble, blocks, tile, coefficient_tile)
    workspace = Workspace(
        origin=origin,
        dt=dt,
        nodes=count,
        tile=tile,
        coefficient_tile=coefficient_tile,
        shared=layout.shared,
        constants=_address(network.constants),
        prepare=layout.prepare.address,
        report=layout.report.address,
        stepped_operations=len(network.stepped),
        stepped_averages=layout.stepped_averages,
        first_checking=table.first_checking,
        first_stepping=table.first_stepping,
        prediction=int(bool(read_at_once)),
        checked=sum(ensemble.checked),
        parameters=ensemble.parameters.copy(),
        time=np.zeros(1),
        values=values,
        coefficients=aligned_zeros((coefficient_tile * -(-count // BLOCK_SIZE),), np.float64),
        averages=np.column_stack(
            [owners, columns, np.array(ensemble.node_counts)[owners], is_tally]
        ),
        unit_shares=np.where(is_tally, 1.0, 1 / np.array(ensemble.node_sizes)[owners]),
        widths=np.array(ensemble.widths, dtype=np.int64),
        kinds=kinds,
        homes=homes,
        spare=aligned_zeros((threads, ROW * max(blocks.sums_per_pass, layout.shared)), np.float64),
        failed_node=np.zeros(1, dtype=np.int64),
    )
    spikes = _spikes(ensemble, dt, steps) if layout.rates else None
    checks = step_checks(ensemble, tables, threads, workspace.checked)
    return Setup(workspace, spikes, blocks, checks, tables)


def _address(kernel: CompiledFunction | None) -> int:
    return kernel.address if kernel else 0


def _by_block(
    ensemble: NodeEnsemble, b: Blocks, tile: int, coefficient_tile: int
) -> tuple[Integers, Integers]:
    """The `kinds` and the `homes`. A node's own buffers are made to begin at its first unit."""
    kinds = b.populations[b.blocks[:, base.POPULATION]]
    homes = np.full((len(kinds), at.CHECKED + 1), -1, dtype=np.int64)
    for index, kind in enumerate(ensemble.populations):
        first, count = b.populations[index, [base.FIRST_BLOCK, base.BLOCKS]]
        own, numbers = slice(first, first + count), np.arange(count)
        if kind.is_of_nodes:
            nodes, leading = numbers * BLOCK_SIZE, numbers
            homes[own, at.SUMS] = place(nodes, tile) + kind.euler.first_average * ROW
        else:
            nodes, within = np.divmod(numbers, count // ensemble.node_counts[index])
            leading = numbers - within
            kinds[own, base.FIRST_BUFFER] += nodes * len(kind.delayed)
            for number in range(len(kind.delayed)):
                buffers = kinds[own, base.FIRST_BUFFER][within == 0] + number
                b.buffers[buffers, base.START] -= leading[within == 0] * BLOCK_SIZE
        homes[own, at.COEFFICIENTS] = place(nodes, coefficient_tile)
        kinds[own, base.FIRST_OF_SAMPLES] = b.blocks[first + leading, base.FIRST_SAMPLE]
    rows = np.where(homes[:, at.SUMS] < 0, 1, b.blocks[:, base.COUNT])
    homes[:, at.CHECKED] = np.cumsum(rows) - rows
    return kinds, homes


def _spikes(ensemble: NodeEnsemble, dt: float, steps: int) -> Spikes:
    """No spike is on its way at the start."""
    layout, arrivals, length = ensemble.layout, [], 0
    assert layout.rates is not None
    events = [
        (each.first_tally, len(layout.averages) + TOTALS * i, ensemble.node_counts[each.population])
        for i, each in enumerate(layout.events)
    ]
    first_runs, runs, values, targets = map(Packed, (np.int64, np.int64, np.float64, np.int32))
    read = zip(layout.rates.arrivals, ensemble.network.arrivals, ensemble.routes, strict=True)
    for index, ((event, _), (terms, factor, is_whole), routes) in enumerate(read):
        # What is sent more than a whole run ahead never arrives.
        lags, fractions = all_in_steps(np.minimum(routes.delays, (steps + 1) * dt), dt)
        first = first_runs.add(routes.first_runs + runs.length // 2)
        runs.add(routes.runs + targets.add(routes.targets))
        values.add(np.column_stack([routes.weights, lags + fractions]))
        units = ensemble.node_sizes[layout.events[event].population]
        width, slots = 1 if terms.is_shared else ensemble.nodes.count, int(lags.max(initial=0)) + 3
        parts = len(layout.averages) + TOTALS * len(events) + ARRIVAL_PARTS * index
        sudden, even = length, length + SUDDEN_ENTRIES * width * slots
        # The next ring begins on a whole vector, too.
        length = even + 2 * EVEN_ENTRIES * -(-width * slots // 2) * (units > 1)
        require_room(8 * length, routes.delays.max(initial=0), dt)
        even = even if units > 1 else -1
        arrivals.append((event, factor, units, first, parts, width, slots, sudden, even, is_whole))
    return Spikes(
        arriving=_address(ensemble.network.arriving),
        events=np.array(events, dtype=np.int64),
        arrivals=np.array(arrivals, dtype=np.int64).reshape(-1, at.IS_READ_WHOLE + 1),
        first_runs=first_runs.whole(),
        runs=runs.whole().reshape(-1, 2),
        run_values=values.whole().reshape(-1, 2),
        targets=targets.whole(),
        rings=aligned_zeros((length,), np.float64),
        waiting_count=np.zeros(1, dtype=np.int64),
        waiting=np.zeros((_MOST_WAITING, WAITING_ENTRIES), dtype=np.int64),
        waiting_moments=np.zeros((_MOST_WAITING, SUDDEN_ENTRIES)),
    )
