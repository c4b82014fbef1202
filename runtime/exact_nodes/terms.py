"""The terms of a sum, as numbers: which entries they read and write, their weights and delays."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from popc.runtime.abi import Sum, Terms
from popc.runtime.abi.exact_nodes import NODES
from popc.runtime.arrays import Floats, Integers
from popc.runtime.errors import ArgumentError
from popc.runtime.nodes.network import Edges, Nodes


class TermList(NamedTuple):
    """In the order of their targets."""

    sources: Integers
    targets: Integers
    weights: Floats
    delays: Floats

    def where(self, chosen: np.ndarray) -> "TermList":
        return TermList(*(each[chosen] for each in self))

    def totals(self, values: Floats, width: int) -> Floats:
        return np.bincount(self.targets, self.weights * values, width).astype(np.float64)


def listed(terms: Terms, nodes: Nodes, parameters: Floats, edges: Edges | None = None) -> TermList:
    """All, or those on some `edges`."""
    if terms.matrix == NODES:
        sources = targets = np.arange(nodes.count)
        values = terms.values(nodes.on_nodes(parameters))
    else:
        edges = edges or nodes.edges(terms.matrix)
        sources, targets = edges.sources, edges.targets
        values = terms.values(edges.parameters(parameters))
    weights, delays = (np.broadcast_to(np.asarray(x, np.float64), len(sources)) for x in values)
    found = TermList(sources, targets, weights / nodes.count if terms.is_mean else weights, delays)
    found = found if terms.node is None else found.where(np.array([terms.node]))
    if not (is_finite := np.isfinite(found.weights)).all():
        source, target = (each[is_finite.argmin()] for each in found[:2])
        edge = f"on the edge of {terms.matrix} from node {source} to node {target}"
        where = edge if terms.matrix else f"at node {source}"
        raise ArgumentError(f"the weight of a coupling is not a finite number {where}")
    read = found.targets if terms.reads_target else found.sources
    return found._replace(
        sources=np.zeros_like(read) if terms.reads_shared else read,
        targets=np.zeros_like(read) if terms.is_shared else found.targets,
    )


def in_parts(terms: Terms, nodes: Nodes, parameters: Floats) -> Iterator[TermList]:
    """For a graph that may be too large to have them all at once."""
    for edges in nodes.in_parts(terms.matrix) if terms.matrix else [None]:
        yield listed(terms, nodes, parameters, edges)


def of_sum(total: Sum, nodes: Nodes, parameters: Floats) -> TermList:
    """A term of weight 0 is left out, since what it reads may not be finite."""
    found = listed(total.terms, nodes, parameters)
    if total.source.table != NODES:
        found = found._replace(sources=np.arange(len(found.sources)))
    if total.target.table != NODES:
        found = found._replace(targets=np.arange(len(found.targets)))
    return found if found.weights.all() else found.where(found.weights != 0)
