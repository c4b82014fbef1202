"""The history of a density system on a network.

Each edge reads its source at a time of its own, so an unknown is computed only at the times at
which it is asked for.
"""

from functools import cached_property
from typing import Any

import numpy as np

from popc.runtime.arrays import Floats, Integers, stacked
from popc.runtime.density.equations import Equations
from popc.runtime.density.inputs import OneNode
from popc.runtime.density.network.equations import NetworkEquations
from popc.runtime.density.start import Start
from popc.runtime.random.draws import standard_draw


def start_of(equations: Equations, parameters: Floats, seed: int = 0) -> Start:
    kind = NetworkStart if isinstance(equations, NetworkEquations) else Start
    return kind(equations, parameters, seed)


class NetworkStart(Start):
    _equations: NetworkEquations

    def _drawn(self, seed: int) -> list[Any]:
        """By node. After them comes the node's number, for a start that is not the model's own."""
        numbering = self._equations.numbering
        pairs = zip(numbering.layout.draws, numbering.by_node.draws, strict=True)
        draws = [standard_draw(row, numbering.count**own, seed, "") for row, own in pairs]
        return [*draws, np.arange(numbering.count)]

    def _given(self, site: int) -> tuple[Floats, list[Any]]:
        own = self._equations.sites[site]
        assert isinstance(own, OneNode)
        return own.parameters(self._parameters), [x[own.node % len(x)] for x in self._draws]

    @cached_property
    def _lags(self) -> Floats:
        lags = self._equations.all_lags(self._parameters)
        return lags if self._equations.layout.history_varies else 0 * lags

    @cached_property
    def _owners(self) -> Integers:
        """For each unknown: the index of its site, or after those of its sum. −1 if it is plain."""
        equations = self._equations
        rows = [*(x.averages for x in equations.sites), *(x.rows for x in equations.sums)]
        owners = np.full(equations.size, -1)
        for index, own in enumerate(rows):
            owners[own] = index
        return owners

    @cached_property
    def _at_zero(self) -> Floats:
        every, depth = np.arange(self._equations.size), self._equations.layout.levels[0]
        return self._picked(every, np.zeros(len(every)), depth, {})

    def unknowns(self, times: Floats) -> Floats:
        every = np.arange(self._equations.size)[:, None]
        sources, each = (x.ravel() for x in np.broadcast_arrays(every, times))
        return self.picked(sources, each).reshape(len(every), -1)

    def picked(self, sources: Integers, times: Floats) -> Floats:
        """Each of these unknowns at its own time."""
        if not (self._equations.layout.history_varies and times.any()):
            return self._at_zero[sources]
        return self._picked(sources, times, self._equations.layout.levels[0], {})

    def _picked(
        self, sources: Integers, times: Floats, depth: int, known: dict[Any, Floats]
    ) -> Floats:
        """Right for the unknowns that are nested at most `depth` deep."""
        found, owners = np.zeros(len(sources)), self._owners[sources]
        for owner in np.unique(owners if depth else owners[owners < 0]).tolist():
            own, columns = np.unique(times[owners == owner], return_inverse=True)
            if (key := (owner, depth, own.tobytes())) not in known:
                known[key] = self._table(owner, own, depth, known)
            rows = np.flatnonzero(self._owners == owner).searchsorted(sources[owners == owner])
            found[owners == owner] = known[key][rows, columns]
        return found

    def _table(self, owner: int, times: Floats, depth: int, known: dict[Any, Floats]) -> Floats:
        """Its unknowns, by time."""
        equations, parameters = self._equations, self._parameters

        def read(indices: Integers) -> Floats:
            earlier = times - self._lags[indices][..., None]
            sources = np.broadcast_to(equations.origins[indices][..., None], earlier.shape)
            found = self._picked(sources.ravel(), earlier.ravel(), depth - 1, known)
            return found.reshape(earlier.shape)

        if owner < 0:
            return stacked(equations.layout.start(times, parameters, self._draws), times.shape)
        if owner >= len(equations.sites):
            total = equations.sums[owner - len(equations.sites)]
            return total.of(times, read(total.reads), parameters)
        site = equations.sites[owner]
        values, reads = np.zeros((len(site.places), len(times))), list(site.unit.body_reads)
        values[reads] = read(site.places[reads])
        averages = self._averages(owner, times, values)
        return np.broadcast_to(averages, (len(site.averages), len(times)))
