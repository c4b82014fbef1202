"""The layout of a whole network, from that of one node.

To the integrators and the searches it is a mean field like any other, with a statistic for each
node. Only its kernels need their programs' addresses before the parameters.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from popc.runtime.abi import CompiledFunction, FieldEvents, FieldLayout, Formulas, Statistic
from popc.runtime.arrays import Floats, Integers
from popc.runtime.field.network.plan import Group, Plan, starts_of
from popc.runtime.field.network.program import Entries, Program, entry, loop_address
from popc.runtime.native.calls import evaluate
from popc.runtime.nodes.network import Nodes
from popc.runtime.nodes.timing import timing_on

# For implicit steps: the unknowns, and the entries of the Jacobian by all values.
_MOST_IMPLICIT, _MOST_SLOPES = 600, 4 * 10**6


@dataclass(frozen=True)
class _Kernel:
    """Its program is written when it is first needed."""

    index: int
    prepare: Callable[[], Program]
    assembly: "Assembly"

    @cached_property
    def program(self) -> Program:
        program, addresses = self.prepare(), self.assembly.addresses
        addresses[1 + self.index] = program.finished(len(addresses) - 1 - self.index)
        return program

    @property
    def address(self) -> int:
        return entry(self.index).address


class SparseSlopes:
    """A group's derivatives by the values and then by the parameters."""

    def __init__(self, assembly: "Assembly", formulas: Any) -> None:
        self._assembly, self._formulas = assembly, formulas
        self._kernel = assembly.kernel(self._prepare)

    @cached_property
    def group(self) -> Group:
        return self._assembly.plan.group(self._formulas)

    def _prepare(self) -> Program:
        program = Program(self._assembly.plan, self.group)
        self._entries = entries = program.slopes()
        program.write_entries(entries, np.arange(len(entries.rows)), len(entries.rows))
        return program

    def pattern(self) -> tuple[CompiledFunction, Integers, Integers]:
        """The kernel, and the row and the column of each slope that it writes."""
        _ = self._kernel.program
        return self._kernel, self._entries.rows, self._entries.columns

    def at(
        self, values: Floats, parameters: Floats, t: float = 0.0
    ) -> tuple[Integers, Integers, Floats]:
        """Rows, columns and slopes. Those in one place have to be added."""
        inputs = self._assembly.inputs(parameters, self._kernel)
        rows, columns, *_ = self._entries
        return rows, columns, evaluate(self._kernel, rows.shape, values, inputs, t)

    @property
    def numbers(self) -> Floats:
        """The plan's list, as the last evaluation has left it."""
        return self._kernel.program.numbers[: len(self._assembly.plan.numbers)].copy()


class Assembly:
    def __init__(self, node: FieldLayout, nodes: Nodes, is_steady: bool) -> None:
        assert node.network
        self.node, self.nodes, network = node, nodes, node.network
        self.copies = [nodes.count if each else 1 for each in network.populations]
        events = node.events
        kernels: list[Any] = [node.rates, node.jacobian, node.report, node.step_limiters]
        kernels += [node.relaxation, node.lorentzian_factors, network.constraints]
        kernels += [*events[1:], *(each.jumps for each in events.each)] if events else []
        counts = self._counts(node.unknowns)
        self.plan = Plan(network, nodes, counts, filter(None, kernels), is_steady)
        size, width = self.plan.size, self.plan.width
        self.has_jacobian = size <= _MOST_IMPLICIT and size * width <= _MOST_SLOPES
        self._kernels: list[_Kernel] = []
        self.layout = self._laid_out()
        self.constraints = network.constraints and self._values(network.constraints)
        self.rate_slopes = SparseSlopes(self, node.jacobian)
        # With the common noise.
        self.run_slopes = SparseSlopes(self, node.rates) if node.common_noises else self.rate_slopes
        self.report_slopes = SparseSlopes(self, node.report)
        # The loop's, and each program's once it is written.
        self.addresses = np.zeros(1 + len(self._kernels))

    def inputs(self, parameters: Floats, *kernels: CompiledFunction | None) -> Floats:
        """The `p` for these kernels."""
        for each in kernels:
            _ = isinstance(each, _Kernel) and each.program
        self.addresses[0] = loop_address()
        return np.concatenate([self.addresses, parameters])

    def kernel(self, prepare: Callable[[], Program]) -> _Kernel:
        self._kernels.append(_Kernel(len(self._kernels), prepare, self))
        return self._kernels[-1]

    def _counts(self, statistics: Sequence[Statistic]) -> list[int]:
        return [self.nodes.count if self.nodes.outline.is_by_node(x) else 1 for x in statistics]

    def at_nodes(self, statistics: Sequence[Statistic]) -> tuple[Statistic, ...]:
        is_by_node, every = self.nodes.outline.is_by_node, range(self.nodes.count)
        return tuple(y for x in statistics for y in (map(x.at, every) if is_by_node(x) else [x]))

    def _indices(self, indices: Sequence[int]) -> tuple[int, ...]:
        starts = self.plan.starts.tolist()
        return tuple(each for index in indices for each in range(*starts[index : index + 2]))

    def by_node(self, table: Floats) -> dict[Statistic, Floats]:
        """From a column for each quantity at each node."""
        statistics, is_by_node = self.node.quantities, self.nodes.outline.is_by_node
        parts = np.split(table, starts_of(self._counts(statistics))[1:-1], axis=1)
        return {x: y if is_by_node(x) else y[:, 0] for x, y in zip(statistics, parts, strict=True)}

    def _values(self, formulas: Any) -> CompiledFunction:
        def prepare() -> Program:
            program = Program(self.plan, self.plan.group(formulas))
            program.write_values()
            return program

        return self.kernel(prepare)

    def _full_slopes(self, first: int, width: int, count: int) -> CompiledFunction:
        """Of the rates by `count` columns from `first` on, in rows of some width."""

        def prepare() -> Program:
            program = Program(self.plan, self.rate_slopes.group)
            every: Entries = program.slopes()
            own = every.where((every.columns >= first) & (every.columns < first + count))
            places = own.rows * width + own.columns - first
            program.write_entries(own, places, self.plan.size * width)
            return program

        return self.kernel(prepare)

    def _laid_out(self) -> FieldLayout:
        node, plan, network = self.node, self.plan, self.node.network
        assert network
        phases = self.at_nodes([Statistic.cumulant(each) for each in node.phases])
        limiters: Any = node.step_limiters
        ends = plan.group(limiters).starts if isinstance(limiters, Formulas) else np.zeros(1, int)
        angles = int(ends[node.limiter_counts[0]])
        return replace(
            node,
            unknowns=self.at_nodes(node.unknowns),
            differential=int(plan.starts[node.differential]),
            quantities=self.at_nodes(node.quantities),
            eliminated=self.at_nodes(node.eliminated),
            phases=tuple(each.variable for each in phases),
            firing_rates=self.at_nodes(node.firing_rates),
            voltages=self.at_nodes(node.voltages),
            constant=self._indices(node.constant),
            driven=self._indices(node.driven),
            rates=self._values(node.rates),
            report=self._values(node.report),
            jacobian=self._full_slopes(0, plan.width, plan.width),
            sensitivity=self._full_slopes(plan.width, len(node.parameters), network.parameters),
            step_limiters=limiters and self._values(limiters),
            limiter_counts=(angles, int(ends[-1]) - angles),
            relaxation=node.relaxation and self._values(node.relaxation),
            lorentzian_factors=node.lorentzian_factors and self._values(node.lorentzian_factors),
            lorentzian_arguments=tuple(
                np.repeat(node.lorentzian_arguments, self.nodes.count).tolist()
            ),
            events=node.events and self._events(node.events),
            timing=timing_on(node.timing, self.nodes, self.matrices)._replace(delays=self._delays),
            history=self._history,
            start_misfits=partial(self._largest, node.start_misfits),
            network=None,
        )

    @property
    def matrices(self) -> list[str]:
        """Those that couplings run over."""
        assert self.node.network
        return list(dict.fromkeys(x.body.over for x in self.node.network.sums if x.body.over))

    def _delays(self, parameters: Floats) -> Any:
        return self.plan.delays(parameters)

    def _events(self, events: FieldEvents) -> FieldEvents:
        each = tuple(
            x._replace(changed=self._indices(x.changed), jumps=self._values(x.jumps))
            for x in events.each
        )
        return FieldEvents(each, *map(self._values, events[1:]))

    def _at_start(self, function: Any, t: Any, parameters: Floats, draws: list[Any]) -> list[Any]:
        """With the nodes along a first axis, before those of the times."""
        shape = (-1,) + (1,) * np.ndim(t)
        given = [self.nodes.on_nodes(parameters), draws]
        own = ([np.reshape(x, shape) if np.ndim(x) else x for x in each] for each in given)
        return list(function(t, *own))

    def _history(self, t: Any, parameters: Floats, draws: list[Any]) -> Any:
        items = self._at_start(self.node.history, t, parameters, draws)
        pairs = zip(items, np.diff(self.plan.starts), strict=True)
        return np.concatenate([np.broadcast_to(x, (count, *np.shape(t))) for x, count in pairs])

    def _largest(self, function: Any, t: float, parameters: Floats, draws: list[Any]) -> list[Any]:
        return list(map(np.max, self._at_start(function, t, parameters, draws)))

    def sparse_jacobian(self, values: Floats, parameters: Floats, t: float) -> Any:
        """By the values, with 0 for a slope that is not finite."""
        from scipy.sparse import csr_array

        rows, columns, slopes = self.rate_slopes.at(values, parameters, t)
        kept = (columns < self.plan.width) & np.isfinite(slopes)
        shape = self.plan.size, self.plan.width
        return csr_array((slopes[kept], (rows[kept], columns[kept])), shape=shape)
