"""The rows of the exact system on a network, and the operations that compute them.

Whatever is delayed, or comes from other nodes, is a sum of terms weight · row(t − delay). What
such a sum reads is a formula in other rows.
"""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import sympy

from popc.compiler.codegen.modules import SetupWriter
from popc.compiler.codegen.node_rates import Arriving
from popc.compiler.codegen.python import Inputs
from popc.compiler.ir.atoms import COUPLED, ONE, ZERO, Atom, Average, Expr, parameter
from popc.compiler.ir.nodes import Link, Pool, Sent, Topology
from popc.compiler.ir.queries import atoms_of, symbols_in
from popc.runtime.abi.exact_nodes import NODES, Row, RowFormulas, Spikes, Sum, Terms


class _Pending(NamedTuple):
    # The number of sums on the longest way to it. At one depth, the sums come first.
    depth: int
    is_formula: bool
    row: Row


class NodeRows:
    """A row is made when it is first asked for, after those that it reads."""

    def __init__(
        self, topology: Topology, setup: SetupWriter, parameters: Inputs, given: Sequence[Expr]
    ) -> None:
        """The runtime fills in the rows of those that are `given`."""
        self._topology, self._setup, self._parameters = topology, setup, parameters
        self._rows: dict[tuple[str, Expr], Row] = {
            (NODES, each): Row(NODES, index) for index, each in enumerate(given)
        }
        self.tables = {NODES: len(given)}
        self.formulas: dict[Row, Expr] = {}
        self.sums: dict[Row, Sum] = {}
        self.slots: dict[Row, int] = {}
        self.degrees: dict[Row, Terms] = {}
        self._depths: dict[Row, int] = {}
        self._pending: list[_Pending] = []
        self._functions: dict[tuple[Expr, Expr], Any] = {}

    def row(self, value: Expr, table: str = NODES) -> Row:
        if (table, value) not in self._rows:
            self._rows[table, value] = self._made(value, table)
        return self._rows[table, value]

    def read_by(self, values: Sequence[Expr], table: str = NODES) -> dict[Expr, Row]:
        slots = frozenset().union(*map(symbols_in, values)) & self._topology.slot_symbols
        return {x: self.row(x, table) for x in (*atoms_of(Atom, *values), *sorted(slots, key=str))}

    def operations(
        self, kernel: Callable[[str, dict[int, Expr]], Any]
    ) -> tuple[RowFormulas | Sum, ...]:
        """Those for the rows that have been made since the last call."""
        found: list[RowFormulas | Sum] = []
        pending, self._pending = sorted(self._pending), []
        for (_, is_formula, table), group in groupby(pending, lambda x: (*x[:2], x.row.table)):
            rows = [each.row for each in group]
            if is_formula:
                outputs = {each.number: self.formulas[each] for each in rows}
                found.append(RowFormulas(table, kernel(table, outputs)))
            else:
                found += [self.sums[each] for each in rows]
        return tuple(found)

    def spikes(self, rate: Average, is_read_whole: bool) -> Spikes:
        if not isinstance(rate, Arriving):
            return Spikes(self._delaying(rate), -1, is_read_whole)
        # A row of its own, which still holds the step's start when the averages have moved on.
        factor = -1 if rate.factor == 1 else self._formula(rate.factor, NODES).number
        reads_shared = rate.population not in self._topology.populations
        terms = self._through(rate.through, rate.weight, rate.delay, reads_shared)
        return Spikes(terms, factor, is_read_whole)

    def is_by_node(self, value: Average) -> bool:
        own = value.through if isinstance(value, Arriving) else value
        return self._topology.varies_by_node(own)

    def _made(self, value: Expr, table: str) -> Row:
        if value in self._topology.slot_symbols:
            row, names = self._new(table), [each.name for each in self._topology.slots]
            self.slots[row] = names.index(value.name)
            return row
        if not isinstance(value, Average):
            return self._formula(value, table)
        if table != NODES:
            source = value.body if isinstance(value, Sent) else value.now
            terms = Terms(
                table, self._values(ONE, value.delay), reads_shared=self._is_shared(source)
            )
            terms = terms._replace(reads_target=not isinstance(value, Sent))
            return self._sum(self.row(source), terms, table)
        if value.delay != 0:
            return self._sum(self.row(value.now), self._delaying(value))
        if isinstance(value, Pool):
            return self._sum(self.row(value.body), self._through(value, ONE, ZERO, False))
        assert isinstance(value, Link)
        if value.linear is None:
            on_edges = self.row(value.body, value.matrix)
            return self._sum(on_edges, self._through(value, ONE, ZERO, False))
        weight, sent = value.linear
        if sent is None:
            self.degrees[row := self._new(NODES)] = self._through(value, weight, ZERO, False)
            return row
        terms = self._through(value, weight, sent.delay, self._is_shared(sent.body))
        return self._sum(self.row(sent.body), terms)

    def _is_shared(self, value: Expr) -> bool:
        return not self._topology.varies_by_node(value)

    def _delaying(self, value: Average) -> Terms:
        terms = Terms(
            NODES, self._values(ONE, value.delay), reads_shared=self._is_shared(value.now)
        )
        return terms._replace(node=0, is_shared=True) if self._is_shared(value) else terms

    def _through(self, remote: Link | Pool, weight: Expr, delay: Expr, reads_shared: bool) -> Terms:
        if isinstance(remote, Link):
            values = self._values(parameter(remote.matrix) * weight, delay)
            return Terms(remote.matrix, values, reads_shared=reads_shared)
        values = self._values(weight, delay)
        return Terms(NODES, values, remote.node, True, remote.node is None, reads_shared)

    def _values(self, weight: Expr, delay: Expr) -> Any:
        """The switch of the couplings also stands outside each sum."""
        if (weight, delay) not in self._functions:
            name, said = f"terms_{len(self._functions)}", "The weights and the delays of a sum."
            values = [sympy.sympify(weight).xreplace({COUPLED: ONE}), delay]
            self._functions[weight, delay] = self._setup.list_function(
                name, "p", said, self._parameters, values
            )
        return self._functions[weight, delay]

    def _formula(self, value: Expr, table: str) -> Row:
        read = self.read_by([value], table).values()
        self.formulas[row := self._new(table)] = value
        return self._listed(row, max((self._depths.get(each, 0) for each in read), default=0))

    def _sum(self, source: Row, terms: Terms, table: str = NODES) -> Row:
        row = self._new(table)
        self.sums[row] = Sum(source, row, terms)
        return self._listed(row, self._depths.get(source, 0) + 1)

    def _listed(self, row: Row, depth: int) -> Row:
        self._depths[row] = depth
        self._pending.append(_Pending(depth, row in self.formulas, row))
        return row

    def _new(self, table: str) -> Row:
        self.tables[table] = self.tables.get(table, 0) + 1
        return Row(table, self.tables[table] - 1)
