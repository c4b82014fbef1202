"""The rows of a network for t ≤ 0."""

from typing import Any

import numpy as np

from popc.runtime.abi import Row, Sum
from popc.runtime.abi.exact_nodes import NODES
from popc.runtime.arrays import Floats, Integers, runs_of
from popc.runtime.exact.stages import places_of_averages
from popc.runtime.exact_nodes.ensemble import NodeEnsemble

_ELEMENTS_AT_ONCE = 2**20


class History:
    def __init__(self, ensemble: NodeEnsemble) -> None:
        self._ensemble, self._known = ensemble, dict(ensemble.constant_rows)
        self._sums = {each.target: each for each in ensemble.operations if isinstance(each, Sum)}
        owners = enumerate(places_of_averages(ensemble.layout)[:, 0].tolist())
        self._owners: dict[Row, int] = {
            Row(NODES, average): population for average, population in owners
        }

    def is_timed(self, row: Row) -> bool:
        return row in self._ensemble.network.timed

    def at(self, row: Row, times: Floats, entries: Integers) -> Floats:
        """For each pair of a time and an entry."""
        is_shared = self._is_shared(row)
        if not self.is_timed(row):
            if row not in self._known:
                every = np.arange(1 if is_shared else self._ensemble.width(row.table))
                self._known[row] = self._in_parts(row, np.zeros(len(every)), every)
            return self._known[row][entries * (not is_shared)]
        if not is_shared:
            return self._in_parts(row, times, entries)
        distinct, places = np.unique(times, return_inverse=True)
        return self._in_parts(row, distinct, np.zeros(len(distinct), dtype=np.int64))[places]

    def _is_shared(self, row: Row) -> bool:
        if row in self._owners:
            return self._ensemble.node_counts[self._owners[row]] == 1
        return row in self._sums and self._sums[row].terms.is_shared

    def _in_parts(self, row: Row, times: Floats, entries: Integers) -> Floats:
        evaluate, work = self._formula, 1
        if row in self._sums:
            evaluate, work = (
                self._sum,
                np.bincount(self._ensemble.terms[row].targets).max(initial=1),
            )
        elif row in self._owners:
            work = self._ensemble.node_sizes[self._owners[row]]
        length = max(1, _ELEMENTS_AT_ONCE // work)
        parts = (slice(first, first + length) for first in range(0, len(times), length))
        return np.concatenate([np.empty(0), *(evaluate(row, times[x], entries[x]) for x in parts)])

    def _sum(self, row: Row, times: Floats, entries: Integers) -> Floats:
        terms = self._ensemble.terms[row]
        owners, chosen = runs_of(terms.targets, entries)
        own = terms.where(chosen)
        values = self.at(self._sums[row].source, times[owners] - own.delays, own.sources)
        return own._replace(targets=owners).totals(values, len(entries))

    def _formula(self, row: Row, times: Floats, entries: Integers) -> Floats:
        def read(other: tuple[str, int], _: Any) -> Floats:
            return self.at(Row(*other), times, entries)[:, None]

        ensemble, draws = self._ensemble, None
        if row.table == NODES:
            p, draws = ensemble.at_nodes(entries)
        else:
            p = list(ensemble.parameters)
            for own, slot in (x for x in ensemble.network.slots if x[0].table == row.table):
                p[ensemble.nodes.first_slot + slot] = read(own, times)
        values = ensemble.network.history(row, times[:, None], p, draws, read)
        return np.broadcast_to(values, (len(times), 1))[:, 0].astype(np.float64)
