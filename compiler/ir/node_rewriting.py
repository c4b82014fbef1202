"""One node's equations, rewritten so that each symbol says which node it belongs to."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import sympy

from popc.compiler.ir.atoms import TIME, ZERO, Atom, Delayable, Expr, parameter
from popc.compiler.ir.nodes import Link, Pool, Sent, Topology
from popc.compiler.ir.queries import symbols_in
from popc.runtime.abi import Slot

# A node's number, or an index that runs over the nodes.
Node = Any


class NodeRewriter(ABC):
    """It leaves no Remote and no slot. Subclasses say what takes their place."""

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self._slots = {parameter(each.name): each for each in topology.slots}
        self._at_target = {source: own for own, source in topology.at_source.items()}

    def __call__(self, value: Expr, node: Node, source: Node = None, lag: Expr = ZERO) -> Expr:
        """At a node, or on the edge into it from a source, at the time t − lag."""
        symbols = sorted(symbols_in(value), key=sympy.default_sort_key)
        return value.xreplace({each: self._symbol(each, node, source, lag) for each in symbols})

    def _symbol(self, symbol: Expr, node: Node, source: Node, lag: Expr) -> Expr:
        if symbol in self._at_target:
            return self.entry(self._slots[self._at_target[symbol]], source)
        if symbol in self._slots:
            is_matrix = symbol in self.topology.edge_symbols
            return self.entry(self._slots[symbol], *((node, source) if is_matrix else (node,)))
        if not isinstance(symbol, Delayable):
            if isinstance(symbol, Atom):
                return self.variable(symbol, node, ZERO)
            return TIME - lag if symbol == TIME else symbol
        lag += self(symbol.delay, node, source)
        if isinstance(symbol, Sent):
            return self(symbol.body, source, lag=lag)
        if isinstance(symbol, Link):
            return self.summed(symbol.matrix, node, lambda j: self(symbol.body, node, j, lag))
        if isinstance(symbol, Pool) and symbol.node is not None:
            return self(symbol.body, symbol.node, lag=lag)
        if isinstance(symbol, Pool):
            return self.pooled(lambda k: self(symbol.body, k, lag=lag))
        return self.variable(symbol.now, node, lag)

    @abstractmethod
    def entry(self, slot: Slot, *nodes: Node) -> Expr:
        """A matrix has two nodes: the target, and then the source."""

    @abstractmethod
    def variable(self, atom: Atom, node: Node, delay: Expr) -> Expr:
        """It need not be one that each node has."""

    @abstractmethod
    def summed(self, matrix: str, target: Node, term: Callable[[Node], Expr]) -> Expr: ...

    @abstractmethod
    def pooled(self, term: Callable[[Node], Expr]) -> Expr: ...
