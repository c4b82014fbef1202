"""The layout of a whole network, from that of one node.

Whatever each node has its own of is listed for all nodes in a row. The populations stay as they
are, in the terms of one node.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from popc.runtime.abi import Delayed, DensityLayout, Function, Statistic
from popc.runtime.arrays import Floats, Integers
from popc.runtime.density.inputs import filled
from popc.runtime.nodes.network import Nodes
from popc.runtime.nodes.timing import timing_on

T = TypeVar("T")


@dataclass(frozen=True)
class WholeLayout(DensityLayout):
    all_firing_rates: list[int]

    @property
    def firing_rates(self) -> list[int]:
        return self.all_firing_rates


class Numbering:
    def __init__(self, layout: DensityLayout, nodes: Nodes) -> None:
        assert layout.nodes
        self.layout, self.nodes, self.by_node, self.count = layout, nodes, layout.nodes, nodes.count
        # For each value of a node, and one more: the first of the indices that it takes.
        self.firsts = np.cumsum([0, *(self.count if x else 1 for x in self.by_node.values)])
        # By node and value.
        self.places: Integers = self.firsts[:-1] + np.outer(range(self.count), self.by_node.values)
        # The entries of `p` that are slots. One that only an edge has is 0 at a node.
        rows = np.nan_to_num(nodes.rows(np.zeros(len(layout.parameters))))
        self.slots = {i: rows[:, i] for i in nodes.slot_places}

    @cached_property
    def slots_by_node(self) -> list[dict[int, float]]:
        return [{i: x[node] for i, x in self.slots.items()} for node in range(self.count)]

    def every(self, indices: Sequence[int]) -> list[int]:
        """Of these values, at all nodes."""
        return [x for index in indices for x in range(*self.firsts[index : index + 2])]

    def _listed(self, by_node: Sequence[bool], item: Callable[[int, int | None], T]) -> Iterator[T]:
        for index, is_own in enumerate(by_node):
            yield from (item(index, node) for node in (range(self.count) if is_own else [None]))

    def _named(self, names: Sequence[Statistic | None], by_node: Sequence[bool]) -> tuple[Any, ...]:
        return tuple(self._listed(by_node, lambda i, node: (x := names[i]) and x.at(node)))

    def _spread(self, items: Sequence[Any], by_node: Sequence[bool]) -> list[Any]:
        """From items whose last axis, if they have one, is that of the nodes."""
        found: list[Any] = []
        for item, is_own in zip(items, by_node, strict=True):
            own = np.broadcast_to(item, (*np.shape(item)[:-1], self.count)).T
            found += list(own if is_own else own[:1])
        return found

    def _of_values(self, function: Function, by_node: Sequence[bool]) -> Function:
        def at_all_nodes(t: Any, values: Any, parameters: Any) -> list[Any]:
            if isinstance(values, np.ndarray):
                own = values[self.places.T].swapaxes(1, -1)
                arguments = np.asarray(t)[..., None], own, filled(parameters, self.slots)
                return self._spread(function(*arguments), by_node)
            # Dual numbers have axes of their own.
            rows = [
                function(t, [values[x] for x in places], filled(parameters, slots))
                for places, slots in zip(self.places.tolist(), self.slots_by_node, strict=True)
            ]
            return list(self._listed(by_node, lambda i, node: rows[node or 0][i]))

        return at_all_nodes if by_node else lambda *_: []

    def _start(self, t: Any, parameters: Floats, draws: Sequence[Floats]) -> list[Any]:
        items = self.layout.start(np.asarray(t)[..., None], filled(parameters, self.slots), draws)
        return self._spread(items, self.by_node.values[: self.layout.plain])

    def whole(self, delays: Function) -> WholeLayout:
        """`delays` gives the distinct ones, with those of the edges."""
        one, own, size = self.layout, self.by_node, len(self.layout.unknowns)
        quantities = self._named(one.quantities, own.quantities)
        timed = sorted({x.matrix for x in own.sums if x.is_timed and x.matrix})

        def delayed(index: int, node: int | None) -> Delayed:
            source, delay = one.delayed[index]
            return Delayed(int(self.places[node or 0, source]), delay)

        events = (
            each._replace(
                changed=tuple(self.every(each.changed)),
                jumps=self._of_values(each.jumps, [False] * len(each.changed)),
            )
            for each in one.events
        )
        changes: dict[str, Any] = {
            "unknowns": self._named(one.unknowns, own.values[:size]),
            "plain": int(self.firsts[one.plain]),
            "stages": tuple(
                x._replace(variables=tuple(self.every(x.variables))) for x in one.stages
            ),
            "plain_phases": tuple(self.every(one.plain_phases)),
            "delayed": tuple(self._listed(own.values[size : size + len(one.delayed)], delayed)),
            "quantities": quantities,
            "rates": self._of_values(one.rates, own.values[: one.plain]),
            "rate_reads": tuple(self.every(one.rate_reads)),
            "report": self._of_values(one.report, own.quantities),
            "events": tuple(events),
            "conditions": self._of_values(one.conditions, [False] * 2 * len(one.events)),
            "start": self._start,
            "timing": timing_on(one.timing, self.nodes, timed)._replace(delays=delays),
            "all_firing_rates": self.every(one.firing_rates),
        }
        return WholeLayout(**{x.name: getattr(one, x.name) for x in fields(one)} | changes)
