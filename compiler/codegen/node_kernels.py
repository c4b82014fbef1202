"""The kernels of a closure on a network, each written for one node or one edge."""

from collections.abc import Mapping, Sequence
from typing import Any

import sympy

from popc.compiler.algebra.derivatives import Differentiator, numbered
from popc.compiler.codegen.integrals import KernelWriter
from popc.compiler.codegen.modules import SetupWriter
from popc.compiler.codegen.python import Inputs
from popc.compiler.ir.atoms import Atom, Delayable, Expr, State, parameter
from popc.compiler.ir.delay_system import DelaySystem
from popc.compiler.ir.network import Network
from popc.compiler.ir.nodes import Link, Pool, Remote, Sent, Topology
from popc.compiler.ir.queries import atoms_of, has_any, reachable, shifted, symbols_in
from popc.runtime.abi import (
    Formula,
    Formulas,
    NodeDelay,
    NodeSum,
    Read,
    Readable,
    SparseDerivatives,
)

# By (row, column, …), with columns that do not decrease.
Derivatives = dict[tuple[int, ...], Expr]


def flattened(expression: Expr, topology: Topology) -> Expr:
    """With every delay on a State, and with only single States and constant Links Sent."""

    def flat(remote: Remote) -> Expr:
        if not isinstance(remote, Sent):
            body = flattened(shifted(remote.body, remote.delay), topology)
            return remote.now.changed(body=body)
        body, moved = flattened(remote.body, topology), dict(topology.at_source)
        for each in atoms_of(Delayable, body):
            delay = each.delay.xreplace(topology.at_source)
            is_own = topology.is_at_node(each)
            moved[each] = Sent(each.now, delay) if is_own else each.changed(delay=delay)
        late = shifted(body.xreplace(moved), remote.delay)
        return late.xreplace({x: x.now for x in atoms_of(Sent, late) if isinstance(x.body, Link)})

    return expression.xreplace({each: flat(each) for each in atoms_of(Remote, expression)})


def sums_in(expressions: Sequence[Expr]) -> list[Link | Pool]:
    """Each after those that it reads."""
    found = (x for each in reachable(expressions) for x in (each, each.body))
    return list(dict.fromkeys(each for each in found if isinstance(each, Link | Pool)))


class NodeKernelWriter:
    """It gathers the sums and the delays that its kernels read."""

    def __init__(self, name: str, system: DelaySystem, network: Network, inputs: Inputs) -> None:
        assert network.topology
        self.topology, self.kernels = network.topology, KernelWriter(name, inputs)
        self._shared_inputs, self._labels = inputs, system.labels
        self._unknowns = numbered([each.symbol for each in system.unknowns])
        self._slots = numbered([parameter(each.name) for each in self.topology.slots])
        self.parameters = list(map(parameter, network.parameters))
        self._differentiator = Differentiator()
        self.sums: dict[Link | Pool, NodeSum] = {}
        self._delays: dict[Expr, int] = {}

    def add(
        self,
        name: str,
        docstring: str,
        outputs: Mapping[int, Expr],
        overs: Sequence[str | None] | None = None,
        with_slopes: bool = False,
    ) -> Any:
        """`overs` has the Formula's `over` for each output. Left out, each has one value."""
        flat = {index: flattened(value, self.topology) for index, value in outputs.items()}
        self._add_sums(list(flat.values()))
        overs = overs or [None] * len(flat)
        formulas = []
        for number, over in enumerate(dict.fromkeys(overs)):
            own = {index: value for index, value in flat.items() if overs[index] == over}
            formulas.append(self._formula(f"{name}_{number}", docstring, own, over, with_slopes))
        return Formulas(tuple(formulas))

    def _add_sums(self, flat: list[Expr]) -> None:
        for each in (x for x in sums_in(flat) if x not in self.sums):
            is_link = isinstance(each, Link)
            said = f"One {'edge' if is_link else 'node'}'s term of a sum."
            over = each.matrix if isinstance(each, Link) else ""
            body = self._formula(f"sum_{len(self.sums)}", said, {0: each.body}, over, True)
            self.sums[each] = NodeSum(body, each.node if isinstance(each, Pool) else None)

    def _formula(
        self, name: str, said: str, outputs: dict[int, Expr], over: str | None, with_slopes: bool
    ) -> Formula:
        values = list(outputs.values())
        symbols = self.read_by(values)
        kernel = self.kernels.add(name, said, dict(enumerate(values)), self._inputs(symbols))
        slopes = None
        if with_slopes:
            first = self.raised({(row,): x for row, x in enumerate(values)}, symbols, True)
            slopes = self.sparse(f"{name}_slopes", first, symbols)
        return Formula(over, tuple(map(self._read, symbols)), kernel, tuple(outputs), slopes)

    def read_by(self, values: Sequence[Expr]) -> list[Expr]:
        slots = (each for each in self._slots if has_any(sympy.Tuple(*values), [each]))
        return [*atoms_of(Atom, *values), *slots]

    def raised(
        self, derivatives: Derivatives, symbols: list[Expr], by_parameters: bool
    ) -> Derivatives:
        """Those of the next order, by what moves among the symbols, and perhaps by parameters."""
        every = [*symbols, *(self.parameters if by_parameters else ())]
        columns = {x: column for column, x in enumerate(every) if x not in self._slots}
        return {
            (*key, column): slope
            for key, value in derivatives.items()
            for column, slope in self._differentiator.slopes(value, columns)
            if slope != 0 and column >= max(key[1:], default=0)
        }

    def sparse(self, name: str, derivatives: Derivatives, symbols: list[Expr]) -> SparseDerivatives:
        said, outputs = "Nonzero derivatives, as the layout lists them.", derivatives.values()
        kernel = self.kernels.add(name, said, dict(enumerate(outputs)), self._inputs(symbols))
        return SparseDerivatives(kernel, tuple(derivatives))

    def _inputs(self, symbols: list[Expr]) -> Inputs:
        return self._shared_inputs | Inputs.of("u", "values", symbols, map(self._label, symbols))

    def _label(self, symbol: Expr) -> str:
        if isinstance(symbol, Link | Pool):
            return "over edges" if isinstance(symbol, Link) else "over nodes"
        if not isinstance(symbol, Delayable):
            return str(symbol.name)
        is_sent = isinstance(symbol, Sent)
        own = f"pre {self._label(symbol.body)}" if is_sent else self._labels[symbol.now].text
        return own + (" past" if symbol.delay != 0 else "")

    def _read(self, symbol: Expr) -> Read:
        if symbol in self._slots:
            return Read(Readable.SLOT, self._slots[symbol], False, None)
        is_sent = isinstance(symbol, Sent)
        own = symbol.body if is_sent else symbol.now
        if not isinstance(own, State):
            return Read(Readable.SUM, list(self.sums).index(own), is_sent, None)
        delay = self._delays.setdefault(symbol.delay, len(self._delays)) if symbol.delay else None
        return Read(Readable.UNKNOWN, self._unknowns[own], is_sent, delay)

    def write_delays(self, setup: SetupWriter) -> tuple[NodeDelay, ...]:
        said, written = "A delay, and then its derivative by each parameter.", []
        for delay, index in self._delays.items():
            values = [delay, *map(delay.diff, self.parameters)]
            function = setup.list_function(f"delay_{index}", "p", said, self._shared_inputs, values)
            slots = sorted(self._slots[x] for x in symbols_in(delay) if x in self._slots)
            written.append(NodeDelay(tuple(slots), function))
        return tuple(written)
