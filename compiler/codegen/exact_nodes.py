"""The kernels of the exact system on a network.

A node's units take the loops of any population, with coefficients of that node's own. Single units
are taken a block of nodes at a time, so their coefficients and their sums are rows.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from popc.compiler.codegen import modules
from popc.compiler.codegen.blocks import in_row
from popc.compiler.codegen.events import is_steady
from popc.compiler.codegen.exact import ExactWriter, with_own_readings
from popc.compiler.codegen.modules import Generated, reference
from popc.compiler.codegen.node_rates import Arriving, NodeRateWriter, as_arrivals, unpooled
from popc.compiler.codegen.node_rows import NodeRows
from popc.compiler.codegen.python import Inputs, LoopCode, VectorCode
from popc.compiler.codegen.rates import Counted, refuse_unfit_rates
from popc.compiler.codegen.statistics import recorded_statistics
from popc.compiler.ir.atoms import TIME, Atom, Average, Expr, Local
from popc.compiler.ir.network import Network, Population
from popc.compiler.ir.nodes import Link, Remote, Sent, Topology, is_degree
from popc.compiler.ir.queries import atoms_of, has_any, reachable, shifted
from popc.runtime.abi import ExactLayout, Kind, Statistic
from popc.runtime.abi.events import ALL_ARRIVED, WHOLE_RATE
from popc.runtime.abi.exact_nodes import NODES, Row, RowLayout

_HEADER = "(values, count, start, time, noise, p, out)"


def generate_exact_on_nodes(name: str, network: Network, with_shape: bool) -> Generated:
    topology = network.topology
    assert topology is not None
    singles = {x.name for x in network.populations if _is_of_single_nodes(x, topology)}

    def rewritten(value: Expr, is_observed: bool = False) -> Expr:
        return as_arrivals(_in_plain_means(value, singles), topology, is_observed)

    recorded = {
        key: rewritten(value, is_observed=True)
        for key, value in recorded_statistics(network, with_shape).items()
        if key.order == 1 or key.variable.population not in singles
    }
    observables = {
        key: replace(each, value=unpooled(recorded[Statistic.observable(key)]))
        for key, each in network.observables.items()
    }
    populations = tuple(each.rewritten(rewritten) for each in network.populations)
    refuse_unfit_rates(replace(network, populations=populations, observables=observables))
    network = with_own_readings(replace(network, populations=populations))
    return _NodeWriter(name, network, recorded).generate()


def _is_of_single_nodes(population: Population, topology: Topology) -> bool:
    return population.is_single and population.name in topology.populations


def _in_plain_means(value: Expr, singles: set[str]) -> Expr:
    """A function of a single unit is that function of its means, and needs no pass of its own."""

    def plain(average: Average) -> Expr:
        body = _in_plain_means(average.body, singles)
        if average.population not in singles or average.is_rate:
            return average.changed(body=body)
        means = {x: Average(x.population, x.now, x.delay) for x in atoms_of(Local, body)}
        return shifted(body.xreplace(means), average.delay)

    return value.xreplace({each: plain(each) for each in atoms_of(Average, value)})


def _reads_past(average: Average) -> bool:
    within = atoms_of(Average, average.body) if isinstance(average, Link) else []
    is_read = not (isinstance(average, Sent) or average.is_rate)
    return is_read and any(each.delay != 0 for each in (average, *within))


class _NodeWriter(ExactWriter):
    def __init__(self, name: str, network: Network, recorded: dict[Statistic, Expr]) -> None:
        assert network.topology is not None
        self._topology, self._node_rates = network.topology, NodeRateWriter(network, recorded)
        super().__init__(name, network, recorded, self._node_rates)
        given = [*self._plan.present, *self._rates.values]
        self._rows = NodeRows(self._topology, self._setup, self._parameters, given)
        self._sources: list[str] = []
        self._equations += [x.body for x in reachable(self._equations) if isinstance(x, Remote)]

    def _also_stepped(self) -> list[Expr]:
        """What is read after a delay needs a history, even if only a record reads it."""
        factors = [each.factor for each in self._rates.arrivals if isinstance(each, Arriving)]
        return [*factors, *filter(_reads_past, reachable(self._rates.reported))]

    def _varying(self, population: Population) -> Callable[[Expr], bool] | None:
        def varies(value: Expr) -> bool:
            return bool(atoms_of(Atom, value)) or has_any(value, self._topology.slot_symbols)

        return varies if _is_of_single_nodes(population, self._topology) else None

    def _finished(self, layout: ExactLayout, shared: list[Expr], reported: list[Expr]) -> Generated:
        rows, present = self._rows, self._plan.present
        parts = atoms_of(Counted, *shared, *reported)
        whole = {each.of for each in parts if each.part in (WHOLE_RATE, ALL_ARRIVED)}
        arrivals = tuple(rows.spikes(each, each in whole) for each in self._rates.arrivals)
        rows.read_by([*shared, *self._also_stepped()])
        stepped = rows.operations(self._formulas)
        rows.read_by(reported)
        recorded = rows.operations(self._formulas)
        moving = {i: x for i, x in enumerate(shared) if not is_steady(x)}
        arriving = {i: x for i, x in enumerate(shared) if i not in moving and atoms_of(Atom, x)}
        constant = {i: x for i, x in enumerate(shared) if i not in moving | arriving}
        self._kernel("prepare", "The coefficients that change within a step.", NODES, moving)
        said = "The recorded quantities, then the coefficients of the sums that they need."
        self._kernel("report", said, NODES, dict(enumerate(reported)))
        history, timed = self._history()
        network = RowLayout(
            populations=self._topology.populations,
            tables=rows.tables,
            slots=tuple(rows.slots.items()),
            degrees=tuple(rows.degrees.items()),
            stepped=stepped,
            recorded=recorded,
            arrivals=arrivals,
            constants=self._coefficients("constants", "are constant", constant),
            arriving=self._coefficients("arriving", "the arriving spikes set", arriving),
            is_by_node=(
                *map(self._is_by_node, self._recorded),
                *map(rows.is_by_node, self._node_rates.further_reported),
            ),
            history=history,
            timed=timed,
        )
        # A sum is brought to a step's end only along with a prediction, so one is asked for.
        read = [each for each in reachable(shared) if not is_degree(each)]
        indices = [present.index(each.now) for each in read if each.now in present]
        read_in_steps = tuple(sorted(set(indices))) or (0,) * bool(read)
        layout = replace(layout, delayed=(), read_in_steps=read_in_steps, network=network)
        source = modules.module(*self._sources, *self._loop_sources())
        return Generated(source, self._setup.source(layout))

    def _is_by_node(self, quantity: Statistic) -> bool:
        if quantity.kind is Kind.OBSERVABLE:
            value = self._network.observables[quantity.variable.label].value
            return self._topology.varies_by_node(value)
        return quantity.variable.population in self._topology.populations

    def _formulas(self, table: str, outputs: dict[int, Expr]) -> Any:
        said = "Values on the edges." if table else "Values at the nodes, which sums read."
        return self._kernel(f"formulas_{len(self._sources)}", said, table, outputs)

    def _coefficients(self, name: str, which: str, outputs: dict[int, Expr]) -> Any:
        said = f"The coefficients that {which}."
        return self._kernel(name, said, NODES, outputs) if outputs else None

    def _kernel(self, name: str, said: str, table: str, outputs: dict[int, Expr]) -> Any:
        values = list(outputs.values())
        rows = self._rows.read_by(values, table)
        own = Inputs.of("a", "values", list(rows), (each.name for each in rows))
        uniform = {x: place for x, place in self._parameters.places.items() if x not in rows}
        before = Inputs(self._parameters.names, uniform | {TIME: "time[0]"}).reads(values)
        loop = [f"{own.names[x]} = values[{in_row(row.number)}]" for x, row in rows.items()]
        # Through one address, so that the optimiser sees that the rows do not overlap.
        array = "values" if name.startswith("formulas") else "out"
        code = LoopCode(self._parameters.names | own.names)
        loop += code.assignments([(f"{array}[{in_row(i)}]", x) for i, x in outputs.items()])
        body = [*before, "for i in range(count):", *(f"    {x}" for x in loop)] if outputs else []
        name = f"{self._name}_{name}"
        self._sources.append(modules.function(name + _HEADER, said, body, "@numba_kernel(BLOCK)"))
        return reference(name)

    def _average_history(self) -> Any:
        return None

    def _history(self) -> tuple[Any, tuple[Row, ...]]:
        """Each pair of a time and a node is one place on an array's first axis."""
        stepped = enumerate(self._plan.present[: self._plan.stepped_count])
        values = {Row(NODES, i): self._at_start(x) for i, x in stepped} | self._rows.formulas
        inputs, body = self._parameters | self._draws, []
        reads = {row: [each.source] for row, each in self._rows.sums.items()}
        for row, value in values.items():
            read = {x: self._rows.row(x, row.table) for x in atoms_of(Average, value)}
            code = VectorCode(inputs.names | {x: f"read({tuple(y)!a}, t)" for x, y in read.items()})
            lines = [*inputs.reads([value]), f"return np.mean_over_units({code(value)})"]
            body += [f"if row == {tuple(row)!a}:", *(f"    {line}" for line in lines)]
            reads[row] = list(read.values())

        def is_timed(row: Row) -> bool:
            holds_time = row in values and has_any(values[row], [TIME])
            return holds_time or any(map(is_timed, reads.get(row, ())))

        said = "An average or a formula for t <= 0."
        function = self._setup.function("history", "row, t, p, draws, read", said, body)
        return function, tuple(filter(is_timed, reads))
