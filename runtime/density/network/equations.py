"""The equations of a density system on a network.

Each sum that the equations read is an unknown of its own, after the averages. So a density depends
on a few summed inputs, however many edges lead to its node. What the sums read delayed, on each
edge, follows all other values.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from popc.runtime.abi import DensityLayout
from popc.runtime.arrays import Floats, Integers
from popc.runtime.density.equations import Equations
from popc.runtime.density.inputs import AllNodes, Inputs, OneNode, Site, filled
from popc.runtime.density.network.layout import Numbering
from popc.runtime.density.network.sums import Sum
from popc.runtime.native.dual import Dual, derivative
from popc.runtime.nodes.network import Nodes

# Relative to their units: inputs that differ by less are the same but for rounding.
_ALIKE = 2.0**-44
# Relative to their values: the same for a rough density, where no units are known.
_ROUGHLY = 2.0**-28


def equations_of(layout: DensityLayout, nodes: Nodes | None) -> Equations:
    return NetworkEquations(layout, nodes) if nodes else Equations(layout)


class NetworkEquations(Equations):
    def __init__(self, layout: DensityLayout, nodes: Nodes) -> None:
        self.numbering = numbering = Numbering(layout, nodes)
        self.node_count = nodes.count
        self.sums, self._recorded_sums = list[Sum](), list[Sum]()
        total = width = int(numbering.firsts[-1])
        for each in numbering.by_node.sums:
            own = Sum(each, nodes, numbering.places, numbering.slots, width)
            (self.sums if each.value < len(layout.unknowns) else self._recorded_sums).append(own)
            width += own.reads[own.is_delayed].size
        super().__init__(numbering.whole(lambda p: np.unique(self.all_lags(p)).tolist()))
        self.total, self.core = total, self.size - sum(len(each.rows) for each in self.sums)
        delayed = (each.origins[each.is_delayed].ravel() for each in self.sums)
        self.origins = np.concatenate([self.sources, np.arange(self.count, total), *delayed])
        counted = (x.rows for x in (*self.sums, *self._recorded_sums) if x.layout.is_counted)
        self.counted = [*self.counted, *(x for each in counted for x in each.tolist())]
        reads = [*(x.reads for x in self.sites), *(x.reads.ravel() for x in self.sums)]
        read = np.concatenate([self.layout.rate_reads, *reads]).astype(int)
        self.unread = np.setdiff1d(np.arange(self.plain, self.core), self.origins[read])

    def _sites(self) -> tuple[list[Site], list[Site]]:
        numbering, places = self.numbering, self.numbering.places
        sites: list[Site] = []
        batches: list[Site] = []
        for index, unit in enumerate(self.layout.populations):
            is_on_nodes = numbering.by_node.values[unit.averages[0]]
            for node in range(numbering.count if is_on_nodes else 1):
                sites.append(
                    OneNode(index, unit, places[node], node, numbering.slots_by_node[node])
                )
            batches.append(
                AllNodes(index, unit, places, numbering.slots) if is_on_nodes else sites[-1]
            )
        return sites, batches

    def locals(self, inputs: Inputs, units: Floats | None = None) -> list[Inputs]:
        """Nodes that are alike get the very same inputs, and so share a stationary density."""
        values = inputs.values[: self.count]
        steps = (
            _ROUGHLY * 2.0 ** np.frexp(values)[1] if units is None else _ALIKE * units[self.sources]
        )
        rounded = np.round(values / steps) * steps + 0.0
        firsts: dict[tuple[int, bytes, bytes], Inputs] = {}
        found = []
        for site in self.sites:
            own = site.local(inputs)
            parameters = own.parameters[list(site.unit.parameters)]
            key = site.unit.twin, rounded[site.reads].tobytes(), parameters.tobytes()
            found.append(firsts.setdefault(key, own))
        return found

    def _lags_by(self, parameters: Any, chosen: int, first: tuple[int, ...]) -> Floats:
        """By value, or their slopes by the directions that come `first`."""
        numbering = self.numbering
        one, lags = numbering.layout, np.zeros((*first, len(self.origins)))
        delays = one.timing.delays(filled(parameters, numbering.slots))
        for index, each in enumerate(one.delayed, len(one.unknowns)):
            lags[..., slice(*numbering.firsts[index : index + 2])] = derivative(
                delays[each.delay], chosen, 1
            )
        for total in self.sums:
            own = total.layout.delays(total.parameters(parameters))
            for index in np.flatnonzero(total.is_delayed).tolist():
                lags[..., total.reads[index]] = derivative(own[index], chosen, 1)
        return lags

    def all_lags(self, parameters: Floats) -> Floats:
        return self._lags_by(parameters, 0, ())

    def lags(self, parameters: Any) -> list[Any]:
        return list(self.all_lags(parameters)[: self.count])

    def lag_slopes(self, parameters: Floats, varied: Sequence[int]) -> Floats:
        pairs = zip(varied, np.eye(len(varied))[..., None], strict=True)
        duals = filled(parameters, {index: Dual(parameters[index], x) for index, x in pairs})
        return self._lags_by(duals, 1, (len(varied),)).T

    def constant(self, state: Floats, parameters: Floats) -> Inputs:
        """A state that ends before the sums gets those that belong to it."""
        values = np.append(state, np.zeros(self.total - len(state)))
        for each in self.sums if len(state) < self.size else ():
            values[each.rows] = each.of(0.0, values[each.origins], parameters)
        return Inputs(values[self.origins], parameters)

    def sum_values(self, t: Any, values: Floats, parameters: Floats) -> Floats:
        parts = [each.of(t, values[each.reads], parameters) for each in self.sums]
        return np.concatenate([values[:0], *parts])

    def sum_slopes(self, inputs: Inputs, varied: Sequence[int] = ()) -> Floats:
        table = np.zeros((self.size, self.size + len(varied)))
        for each in self.sums:
            own = self.size + np.arange(len(varied))[:, None] + 0 * each.owners
            columns = np.concatenate([each.origins, own])
            np.add.at(table, (each.owners, columns), each.linearised(inputs, varied)[1])
        return table[self.core :]

    def record_sums(self, t: Any, values: Floats, parameters: Floats) -> None:
        for each in self._recorded_sums:
            values[each.rows] = each.of(t, values[each.reads], parameters)

    def recorded_slopes(self, inputs: Inputs, varied: int, table: Floats) -> None:
        for each in self._recorded_sums:
            columns = np.vstack([each.origins, np.full_like(each.owners, -1)])
            np.add.at(table, (each.owners, columns), each.linearised(inputs, [varied])[1])

    @np.errstate(all="ignore")
    def size_sums(self, inputs: Inputs, sizes: Floats) -> None:
        for each in (*self.sums, *self._recorded_sums):
            if each.rows[0] < len(sizes):
                terms, slopes = (np.nan_to_num(abs(x), posinf=0) for x in each.linearised(inputs))
                own = np.fmax(terms, (slopes * sizes[each.origins]).sum(axis=0))
                sizes[each.rows] = np.bincount(each.owners - each.rows[0], own, len(each.rows))

    @cached_property
    def at_first_node(self) -> Integers:
        """For each unknown, the same one at node 0."""
        firsts = self.numbering.firsts
        return np.asarray(np.repeat(firsts[:-1], np.diff(firsts))[: self.size])
