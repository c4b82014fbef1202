"""A run of the exact system on a network."""

from collections.abc import Callable
from functools import partial

import numpy as np

from popc.runtime.abi import ExactLayout, Row
from popc.runtime.abi.events import TOTALS
from popc.runtime.abi.exact_nodes import NODES
from popc.runtime.arrays import Floats
from popc.runtime.exact import workspace as base
from popc.runtime.exact.simulate import Ensembles, Run, simulate_with
from popc.runtime.exact.workspace import Chunk
from popc.runtime.exact_nodes import workspace as at
from popc.runtime.exact_nodes.driver import advance, advance_with_spikes
from popc.runtime.exact_nodes.ensemble import NodeEnsemble
from popc.runtime.exact_nodes.setup import set_up
from popc.runtime.exact_nodes.sum_tables import SumTables
from popc.runtime.nodes.network import Nodes
from popc.runtime.nodes.timing import timing_on
from popc.runtime.runs.options import RunOptions
from popc.runtime.runs.recording import Progress, Recording
from popc.runtime.stepping.limits import StepLimits

# In steps of one unit, for the length of a chunk: a node's own work in a step, and a spike's on an
# edge that is used in one step of so many.
_UNITS_FOR_A_NODE, _STEPS_FOR_A_SPIKE = 8, 100
# A node's rates may be near 0 at all its checks, so they count as at least this share of a typical
# node's. And the worst of many nodes may change so many times as much as all of them together.
_LEAST_MOTION, _ALLOWANCE = 0.3, 3


def simulate_exact_on_nodes(
    layout: ExactLayout,
    parameters: Floats,
    nodes: Nodes,
    options: RunOptions,
    progress: Progress,
    earlier: Recording | None,
) -> Recording:
    make = partial(NodeEnsemble, layout, nodes=nodes, options=options)
    units = Ensembles(make, layout, parameters, options)
    ensemble = units.latest
    matrices = [each for each in ensemble.network.tables if each != NODES]
    # Of the many delays, only the shortest and the longest limit the step.
    delays = ensemble.distinct_delays[ensemble.distinct_delays > 0]
    extremes = [*delays[:1], *delays[-1:]]
    timing = timing_on(layout.timing, ensemble.nodes, matrices)._replace(delays=lambda p: extremes)
    limits = StepLimits(timing, ensemble.parameters, options)
    return simulate_with(_NodeRun, units, limits, progress, earlier)


class _NodeRun(Run[NodeEnsemble]):
    def _set_up(self, is_heun: bool, steps: int, limits: StepLimits) -> None:
        ensemble, dt, origin = self._ensemble, self._dt, self._origin
        tables = SumTables(ensemble, dt, origin, steps, limits.history_jumps)
        self._sums, self._places = tables.sums, tables.tables.places
        arrays = set_up(ensemble, tables, is_heun, dt, origin, steps)
        self._workspace, self._spikes, self._blocks, self._checks, self._tables = arrays

    def _steps_by_work(self, work: int) -> int:
        ensemble = self._ensemble
        nodes = _UNITS_FOR_A_NODE * ensemble.nodes.count * len(ensemble.populations)
        edges = sum(len(each.sources) for each in ensemble.terms.values())
        spikes = sum(len(each.targets) for each in ensemble.routes)
        is_even = max(ensemble.node_sizes) > 1
        return work // (
            self._units + nodes + edges + spikes // (1 if is_even else _STEPS_FOR_A_SPIKE)
        )

    def _stepper(self, chunk: Chunk, is_coupled: bool) -> Callable[[int], None]:
        self._workspace.parameters[-1] = is_coupled
        driver = advance if self._spikes is None else advance_with_spikes
        arrays = self._workspace, self._sums, self._spikes, self._blocks, self._checks
        return partial(driver, *arrays, chunk)

    def _average(self, index: int) -> Floats:
        nodes = np.arange(self._workspace.averages[index, at.NODES])
        return np.asarray(self._workspace.values[0, self._places(Row(NODES, index), nodes)])

    def _totals(self) -> Floats:
        first, values = len(self._ensemble.layout.averages), self._workspace.values[0]
        rows = range(first, first + TOTALS * len(self._ensemble.layout.events))
        return np.array([values[self._places(Row(NODES, each))].sum() for each in rows])

    def _check_sums(self) -> Floats:
        """By kind, variable and node."""
        ensemble, kinds, found = self._ensemble, 2 * base.WITHIN_INPUT, []
        sums = self._checks.sums.reshape(kinds, self._workspace.checked, -1, 2)
        parts = np.split(sums, np.cumsum(ensemble.checked[:-1]), axis=1)
        for own, kind, nodes in zip(parts, ensemble.populations, ensemble.node_counts, strict=True):
            by_node = own.reshape(kinds, nodes, -1, *own.shape[2:]).sum(axis=2)
            by_variable = by_node[:, :, : len(kind.variables)].swapaxes(1, 2)
            found.append(
                np.broadcast_to(by_variable, (kinds, len(kind.variables), ensemble.nodes.count, 2))
            )
        return np.concatenate(found, axis=1)

    def _rate_changes(self, overall: Floats, recent: Floats) -> tuple[Floats, Floats]:
        """A fast node counts on its own, however many slow ones there are.

        That holds for the drift over the whole run, since one node has too few checks for the rest.
        With events, one jump that meets a check would outweigh all its others.
        """
        of_all, of_late = super()._rate_changes(overall.sum(axis=2), recent.sum(axis=2))
        if self._ensemble.layout.rates:
            return of_all, of_late
        changes, sizes = np.moveaxis(overall[base.QUIET_DRIFT], -1, 0)
        least = _LEAST_MOTION**2 * sizes.mean(axis=1, keepdims=True) + 1e-280
        worst = np.sqrt(changes / (sizes + least)).max(axis=1)
        return np.maximum(of_all, worst / _ALLOWANCE), of_late

    def _where(self, average: int) -> str:
        population = self._ensemble.populations[self._workspace.averages[average, at.POPULATION]]
        if population.name not in self._ensemble.network.populations:
            return ""
        node, labels = self._workspace.failed_node[0], self._ensemble.nodes.labels
        return f" at node {node}" + (f" ({labels[node]})" if labels else "")

    def _state(self) -> dict[str, Floats]:
        sums, blocks, spikes = self._sums, self._blocks, self._spikes
        lags = [
            blocks.buffers[:, base.LAG],
            sums.rings.ravel(),
            [sums.terms[at.LAG :: at.TERM_ENTRIES].sum()],
        ]
        return {
            "units": blocks.units,
            "past": blocks.past,
            "rings": sums.past,
            "lagged": sums.lagged.ravel(),
            "ahead": sums.ahead,
            "spikes": spikes.rings if spikes else np.empty(0),
            "values": self._workspace.values[0],
            "lags": np.concatenate([*lags, spikes.arrivals[:, at.SLOTS] if spikes else []]) * 1.0,
        }
