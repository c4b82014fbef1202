"""What a network of nodes adds to the equations, which are written for one node.

At a node, a population's Average is the one within that node. An array's entry, the node's number
and their counterparts at an edge's source are symbols like parameters. All that comes from other
nodes is a Remote, which to a closure is one more average.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from popc.compiler.ir.atoms import ZERO, Atom, Average, Delayable, Expr, State, parameter
from popc.compiler.ir.queries import atoms_of, is_constant, symbols_in
from popc.dsl.diagnostics import Place
from popc.runtime.abi import Slot


class Remote(Average):
    """Its body is in Averages, or after a closure in States, and holds no single unit."""

    population = "(nodes)"


class Sent(Remote):
    """The body's value at an edge's source, at t − delay. It stands only in a Link.

    The delay may differ between edges. The body reads no Remote but Links that are constant.
    """

    def __new__(cls, body: Expr, delay: Expr = ZERO) -> Self:
        return cls._make(f"sent({body})", body=body, delay=delay)


class Link(Remote):
    """Σ_j W_ij · body at node i, for the matrix W.

    All in the body is the target node's, except for what is Sent and for the symbols of the edge.
    The delay of an Average there may differ between edges too.
    """

    matrix: str

    def __new__(cls, matrix: str, body: Expr, delay: Expr = ZERO) -> Self:
        return cls._make(f"sum({matrix}, {body})", matrix=matrix, body=body, delay=delay)

    @property
    def linear(self) -> tuple[Expr, Sent | None] | None:
        """The body as a constant weight, times one Sent or none. Most couplings have this form."""
        sent = atoms_of(Sent, self.body)[:1]
        weight, rest = self.body.as_independent(*sent, as_Add=False) if sent else (self.body, None)
        return (weight, rest) if is_constant(weight) and rest in (*sent, None) else None


def is_degree(value: Expr) -> bool:
    """Whether it is a sum of constants over a node's edges."""
    return isinstance(value, Link) and is_constant(value.body)


class Pool(Remote):
    """The mean of the body over all nodes, or its value at one `node`."""

    node: int | None

    def __new__(cls, body: Expr, node: int | None = None, delay: Expr = ZERO) -> Self:
        name = f"pool({body})" if node is None else f"at({node}, {body})"
        return cls._make(name, body=body, node=node, delay=delay)


@dataclass(frozen=True)
class DataLine:
    """An `array` or a `table` line, which has a file, or numbers, or a graph with its arguments."""

    name: str
    place: Place
    file: str | None = None
    numbers: tuple[float, ...] | tuple[tuple[float, ...], ...] | None = None
    graph: str | None = None
    arguments: tuple[Expr, ...] = ()
    as_vector: Place | None = None
    as_matrix: Place | None = None


@dataclass(frozen=True, eq=False)
class Topology:
    """What is at the nodes and on the edges. It holds no number of nodes, and no matrix."""

    populations: tuple[str, ...]
    slots: tuple[Slot, ...]
    # For each symbol that has a value at a node, the one for its value at an edge's source.
    at_source: dict[Expr, Expr]
    # The nodes that the text names, as in A[3].x.
    named: dict[int, Place]
    arrays: tuple[DataLine, ...] = ()

    @cached_property
    def slot_symbols(self) -> frozenset[Expr]:
        return frozenset(parameter(each.name) for each in self.slots)

    @cached_property
    def edge_symbols(self) -> frozenset[Expr]:
        return self.slot_symbols - self.at_source.keys()

    def is_at_node(self, atom: Atom) -> bool:
        """Whether each node has its own, whatever the delay."""
        owner = atom.statistic.variable if isinstance(atom, State) else atom
        return isinstance(atom, Link) or owner.population in self.populations

    def by_node(self, *expressions: Expr) -> list[Expr]:
        """The symbols that differ between nodes. On an edge, these are the target's."""
        return _in_order(
            x
            for x in frozenset().union(*map(symbols_in, expressions))
            if x in self.at_source
            or (isinstance(x, Atom) and self.is_at_node(x))
            or (isinstance(x, Delayable) and self.by_node(x.delay))
        )

    def by_edge(self, *expressions: Expr) -> list[Expr]:
        """The symbols that differ between the edges into one node."""
        return _in_order(
            x
            for x in frozenset().union(*map(symbols_in, expressions))
            if x in self.edge_symbols
            or isinstance(x, Sent)
            or (isinstance(x, Delayable) and self.by_edge(x.delay))
        )

    def varies_by_node(self, expression: Expr) -> bool:
        return bool(self.by_node(expression))


def _in_order(symbols: Iterable[Expr]) -> list[Expr]:
    return sorted(symbols, key=lambda each: (each.name, getattr(each, "source", "")))
