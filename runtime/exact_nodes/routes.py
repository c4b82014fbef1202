"""The edges along which spikes travel, in the order of their sources."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from popc.runtime.abi import Terms
from popc.runtime.arrays import Floats, Integers
from popc.runtime.exact_nodes.terms import in_parts
from popc.runtime.native.jit import Driver
from popc.runtime.nodes.network import Nodes


class Routes(NamedTuple):
    """A run is some edges out of one source that have the same weight and delay.

    Where those depend on the source alone, an edge takes only the four bytes of its target.
    """

    targets: NDArray[np.int32]
    # For each source and after the last, its first run.
    first_runs: Integers
    # For each run: its first edge, and the one after its last.
    runs: Integers
    weights: Floats
    delays: Floats

    @property
    def typical_delay(self) -> float:
        edges = np.diff(self.runs)[:, 0]
        return float(np.average(self.delays, weights=edges)) if len(edges) else 0.0


def routes_of(terms: Terms, nodes: Nodes, parameters: Floats) -> Routes:
    degrees = np.zeros(nodes.count, dtype=np.int64)
    if terms.matrix and not terms.reads_shared:
        np.add.at(degrees, nodes.matrix(terms.matrix).indices, 1)
    else:
        for part in in_parts(terms, nodes, parameters):
            np.add.at(degrees, part.sources, 1)
    ends = np.cumsum(degrees)
    targets, places = np.empty(ends[-1], dtype=np.int32), ends - degrees
    latest, found = np.full((nodes.count, 2), np.nan), []
    for part in in_parts(terms, nodes, parameters):
        weights, delays = np.array(part.weights), np.array(part.delays)
        firsts = np.empty(len(part.sources), dtype=np.int64)
        _sort_in(part.sources, part.targets, weights, delays, places, latest, targets, firsts)
        new = np.flatnonzero(firsts >= 0)
        found.append((firsts[new], part.weights[new], part.delays[new]))
    firsts, weights, delays = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(firsts)
    runs = np.column_stack([firsts[order], np.append(firsts[order], ends[-1])[1:]])
    runs, order = runs[weights[order] != 0], order[weights[order] != 0]
    first_runs = np.searchsorted(runs[:, 0], np.append(0, ends))
    return Routes(targets, first_runs, runs, weights[order], delays[order])


@Driver
def _sort_in(
    sources: Integers,
    targets: Integers,
    weights: Floats,
    delays: Floats,
    places: Integers,
    latest: Floats,
    by_source: NDArray[np.int32],
    firsts: Integers,
) -> None:
    """Put each target at its source's next place. `firsts` gets that place where a run begins."""
    for edge in range(len(sources)):
        source = sources[edge]
        is_same = latest[source, 0] == weights[edge] and latest[source, 1] == delays[edge]
        latest[source, 0], latest[source, 1] = weights[edge], delays[edge]
        by_source[places[source]], firsts[edge] = targets[edge], -1 if is_same else places[source]
        places[source] += 1
