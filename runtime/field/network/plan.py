"""Where each formula of a network finds its values, and where its results go.

All numbers have a place in one list: the unknowns, the delayed values, the parameters, the sums,
and the constants of nodes and edges. A variable's copies at the nodes are consecutive. Nothing here
depends on the parameters' values, so one plan serves a whole analysis.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from popc.runtime.abi import Formula, Formulas, NetworkLayout, Read, Readable
from popc.runtime.arrays import Floats, Integers, distinct_rows, stacked
from popc.runtime.errors import ArgumentError
from popc.runtime.nodes.network import Nodes

MOST_EDGES = 10**7


class Stage(NamedTuple):
    """A formula is evaluated for each row of `inputs`. Then each result that `terms` names, row
    after row, is added with its weight to its place.
    """

    formula: Formula
    inputs: Integers
    terms: Integers
    weights: Floats
    places: Integers


class Group(NamedTuple):
    """The stages that give one kernel's outputs, and before them the sums that those need."""

    sums: dict[int, Stage]
    stages: list[Stage]
    # Where the copies of each output begin, and at the end the number of all.
    starts: Integers

    @property
    def size(self) -> int:
        return int(self.starts[-1])


def starts_of(counts: Iterable[int]) -> Integers:
    return np.cumsum([0, *counts], dtype=np.int64)


class Plan:
    def __init__(
        self,
        layout: NetworkLayout,
        nodes: Nodes,
        copies: Sequence[int],
        groups: Iterable[Formulas],
        is_steady: bool,
    ) -> None:
        """`copies` says how many each unknown has. A steady plan reads the present for the past."""
        self._layout, self._nodes, self._copies = layout, nodes, copies
        self.starts = starts_of(copies)
        self.size = int(self.starts[-1])
        formulas = [*(x.body for x in layout.sums), *(x for y in groups for x in y.formulas)]
        for each in formulas:
            if each.over and (edges := nodes.matrix(each.over).nnz) > MOST_EDGES:
                raise ArgumentError(
                    f"{each.over} has {edges:.3g} edges, and a closure takes up to "
                    f"{MOST_EDGES:.0e}. Simulate the exact system."
                )
        reads = dict.fromkeys((x.over, read) for x in formulas for read in x.reads)
        # For each delay: the distinct rows of the slots that it holds.
        self._delay_rows: list[Floats] = []
        self._places = self._delayed(
            [] if is_steady else [x for x in reads if x[1].delay is not None]
        )
        self.width = self.size + len(self.delayed[0])
        first_sum = self.width + layout.parameters
        self.sum_starts = first_sum + starts_of(
            nodes.count if x.body.over else 1 for x in layout.sums
        )
        constants = [np.zeros(self.sum_starts[-1])]
        for over, read in (each for each in reads if each not in self._places):
            if read.kind is Readable.SLOT:
                values, which = np.unique(self._slot(over, read.number), return_inverse=True)
                self._places[over, read] = sum(map(len, constants)) + which
                constants.append(values)
            else:
                self._places[over, read] = self._present(over, read)
        # The list as it stands before anything is computed.
        self.numbers = np.concatenate(constants)
        self._sums = list(map(self._sum, range(len(layout.sums))))

    def _count(self, over: str | None) -> int:
        if over is None:
            return 1
        return int(self._nodes.matrix(over).nnz if over else self._nodes.count)

    def _slot(self, over: str | None, index: int) -> Floats:
        return self._nodes.edges(over).slot(index) if over else self._nodes.slot(index)

    def _present(self, over: str | None, read: Read) -> Integers:
        starts = self.starts if read.kind is Readable.UNKNOWN else self.sum_starts
        first, end = starts[read.number : read.number + 2]
        if end - first == 1:
            return np.full(self._count(over), first)
        if not over:
            return np.arange(first, end)
        edges = self._nodes.edges(over)
        return np.asarray(first + (edges.sources if read.at_source else edges.targets))

    def _delayed(
        self, reads: list[tuple[str | None, Read]]
    ) -> dict[tuple[str | None, Read], Integers]:
        """Edges that read one unknown with one delay share the value."""
        keys: dict[tuple[str | None, Read], Integers] = {}
        for index, delay in enumerate(self._layout.delays):
            own = [each for each in reads if each[1].delay == index]
            tables = [
                stacked([self._slot(over, x) for x in delay.slots], (self._count(over),)).T
                for over, _ in own
            ]
            rows, which = distinct_rows(np.concatenate([np.empty((0, len(delay.slots))), *tables]))
            parts = np.split(
                sum(map(len, self._delay_rows)) + which, starts_of(map(len, tables))[1:]
            )
            keys |= {x: y * self.size + self._present(*x) for x, y in zip(own, parts, strict=False)}
            self._delay_rows.append(rows)
        every = np.unique(np.concatenate([np.empty(0, dtype=np.int64), *keys.values()]))
        # For each delayed value, the unknown that it reads and the index of its delay.
        self.delayed: tuple[Integers, Integers] = every % self.size, every // self.size
        return {each: self.size + np.searchsorted(every, own) for each, own in keys.items()}

    def _stage(self, formula: Formula) -> Integers:
        columns = [self._places[formula.over, each] for each in formula.reads]
        table = np.array(columns, dtype=np.int64).reshape(len(columns), self._count(formula.over))
        return np.ascontiguousarray(table.T)

    def _sum(self, index: int) -> Stage:
        """A term that several edges have in common is computed once."""
        (formula, node), nodes = self._layout.sums[index], self._nodes
        inputs, first = self._stage(formula), self.sum_starts[index]
        if formula.over:
            edges = nodes.edges(formula.over)
            weights, places = np.array(edges.weights), first + edges.targets
        else:
            inputs = inputs if node is None else inputs[[node]]
            weights, places = np.full(len(inputs), 1 / len(inputs)), np.full(len(inputs), first)
        return Stage(formula, *distinct_rows(inputs), weights, places)

    def with_parameters(self, inputs: Integers) -> Integers:
        """A stage's inputs, with a further column for each parameter."""
        places = self.width + np.arange(self._layout.parameters)
        return np.hstack([inputs, np.tile(places, (len(inputs), 1))])

    def group(self, group: Formulas) -> Group:
        overs = {k: each.over for each in group.formulas for k in each.outputs}
        starts = starts_of(self._count(overs[k]) for k in range(len(overs)))
        stages = []
        for each in group.formulas:
            places = (
                starts[list(each.outputs)] + np.arange(self._count(each.over))[:, None]
            ).ravel()
            every = np.arange(len(places)), np.ones(len(places)), places
            stages.append(Stage(each, self._stage(each), *every))
        waiting = list(stages)
        needed: dict[int, Stage] = {}
        for stage in waiting:
            for index in (x.number for x in stage.formula.reads if x.kind is Readable.SUM):
                waiting += [] if index in needed else [self._sums[index]]
                needed[index] = self._sums[index]
        return Group(dict(sorted(needed.items())), stages, starts)

    def delays(self, parameters: Floats, with_slopes: bool = False) -> Floats:
        """The distinct ones. `with_slopes`, a row for each, with its derivatives after it."""
        columns = 1 + self._layout.parameters * with_slopes
        parts: list[Floats] = [np.empty((columns, 0))]
        for delay, rows in zip(self._layout.delays, self._delay_rows, strict=True):
            values: list[Any] = list(parameters)
            for slot, column in zip(delay.slots, rows.T, strict=True):
                values[self._nodes.first_slot + slot] = column
            parts.append(stacked(delay.value(values)[:columns], (len(rows),)))
        table = np.concatenate(parts, axis=1)
        return table.T if with_slopes else table[0]
