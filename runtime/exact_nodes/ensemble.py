"""The units and the edges of a network, before there is a step."""

from functools import cached_property
from typing import Any

import numpy as np

from popc.runtime.abi import ExactLayout, Row, Sum, Terms
from popc.runtime.abi.exact_nodes import NODES
from popc.runtime.arrays import Floats, Integers, stacked
from popc.runtime.exact.ensemble import Ensemble
from popc.runtime.exact_nodes.routes import routes_of
from popc.runtime.exact_nodes.terms import in_parts, of_sum
from popc.runtime.nodes.network import Nodes
from popc.runtime.random.draws import standard_draw
from popc.runtime.runs.options import RunOptions


class NodeEnsemble(Ensemble):
    def __init__(
        self, layout: ExactLayout, parameters: Floats, nodes: Nodes, options: RunOptions
    ) -> None:
        assert layout.network is not None
        self.network, self.nodes = layout.network, nodes.for_run(options.seed, options.sampling)
        self.operations = [*self.network.stepped, *self.network.recorded]
        sums = [each for each in self.operations if isinstance(each, Sum)]
        self.terms = {each.target: of_sum(each, self.nodes, parameters) for each in sums}
        self.routes = [routes_of(x.terms, self.nodes, parameters) for x in self.network.arrivals]
        super().__init__(layout, parameters, options)
        self.widths = [nodes.count if each else 1 for each in self.network.is_by_node]
        self.is_by_node = list(self.network.is_by_node)
        # By population: the blocks or the single nodes for which the step checks keep sums.
        pairs = zip(self.populations, self.blocks, strict=True)
        self.checked = [nodes.count if kind.is_of_nodes else blocks for kind, blocks in pairs]

    def width(self, table: str) -> int:
        return self.nodes.count if table == NODES else int(self.nodes.matrix(table).nnz)

    @cached_property
    def constant_rows(self) -> dict[Row, Floats]:
        on_nodes, first = self.on_nodes(), self.nodes.first_slot
        rows = {
            row: self.nodes.edges(row.table).slot(slot) if row.table else on_nodes[first + slot]
            for row, slot in self.network.slots
        }
        return rows | {row: self._degrees(terms) for row, terms in self.network.degrees}

    def _degrees(self, terms: Terms) -> Floats:
        parts = in_parts(terms, self.nodes, self.parameters)
        return np.asarray(sum(each.totals(np.ones(1), self.nodes.count) for each in parts))

    def _node_counts(self) -> list[int]:
        return [
            self.nodes.count if x.name in self.network.populations else 1 for x in self.populations
        ]

    def _delays(self) -> tuple[Floats, Floats]:
        """A delay that differs between edges stands for their mean, where it is one of spikes."""
        typical = stacked(self.layout.timing.delays(self.parameters))
        read = self.layout.rates.arrivals if self.layout.rates else ()
        for arrival, routes in zip(read, self.routes, strict=True):
            if np.isnan(typical[arrival.delay]):
                typical[arrival.delay] = routes.typical_delay
        own = [self._delays_at_nodes[x.delay] for kind in self.populations for x in kind.delayed]
        found = [*own, *(x.delays for x in self.terms.values()), *(x.delays for x in self.routes)]
        return typical, np.unique(np.concatenate([np.empty(0), *found]))

    @cached_property
    def _delays_at_nodes(self) -> Floats:
        delays = self.layout.timing.delays(self.on_nodes())
        return stacked(delays, (self.nodes.count,))

    def on_nodes(self) -> list[Any]:
        return self.nodes.on_nodes(self.parameters)

    def delay_at(self, delay: int, node: int) -> float:
        return float(self._delays_at_nodes[delay, node])

    def _drawn(self) -> list[Floats]:
        """By node and unit. Each node has the same quantiles."""
        draws, options = [], self.options
        for row in self.layout.draws:
            shape = self.node_counts[row.population], self.node_sizes[row.population]
            is_alike = row.spread is not None and options.sampling == "quantile"
            size = shape[1] if is_alike else self.sizes[row.population]
            drawn = standard_draw(row, size, options.seed, options.sampling)
            draws.append(np.broadcast_to(drawn.reshape(-1, shape[1]), shape))
        return draws

    def at_nodes(self, nodes: Integers) -> tuple[list[Any], "_Draws"]:
        """`p` and the draws, with these nodes along the first axis."""
        p = self.on_nodes()
        return [x[nodes, None] if np.ndim(x) else x for x in p], _Draws(self.draws, nodes)

    def start_of(self, population: int) -> list[Any]:
        kind, nodes = self.populations[population], np.arange(self.node_counts[population])
        values = kind.start(np.float64(0), *self.at_nodes(nodes))
        return [np.transpose(x) for x in values] if kind.is_of_nodes else values

    def unit_history(self, population: int, node: int, variable: int, times: Floats) -> Any:
        values = self.populations[population].start(times, *self.at_nodes(np.array([node])))
        return values[variable]

    def sample(self, population: int) -> Integers:
        """Single nodes are all reviewed, since each has coefficients of its own."""
        if self.populations[population].is_of_nodes:
            return np.arange(self.nodes.count)
        firsts = self.node_sizes[population] * np.arange(self.node_counts[population])
        own = self._sample_of(population, [each[0] for each in self.draws])
        return np.asarray(np.add.outer(firsts, own).ravel())


class _Draws:
    """Those of some nodes, which are gathered only if they are read."""

    def __init__(self, draws: list[Floats], nodes: Integers) -> None:
        self._draws, self._nodes = draws, nodes

    def __getitem__(self, index: int) -> Floats:
        own = self._draws[index]
        return own[self._nodes] if len(own) > 1 else own
