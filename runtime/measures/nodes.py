"""Measures of a run on a network.

Each node is measured as a run of its own, together with what exists only once. That in turn is
measured beside the averages over the nodes.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from popc.runtime.abi import ALL_NODES, Statistic, Variable
from popc.runtime.arrays import Complexes, Floats, Integers
from popc.runtime.errors import collecting_warnings, warn
from popc.runtime.measures.named import BY_NAME
from popc.runtime.measures.summary import MEASURES, MOMENTS_AND_EXTREMES, summarise_columns
from popc.runtime.measures.window import ROUNDING, Exponent, Window
from popc.runtime.runs.recording import Firings, Recording

# A class and a period take a millisecond or more for each signal. With more signals than this, a
# network has them only where they are asked for.
MOST_CLASSIFIED = 2000
_SAMPLES_AT_ONCE = 2**21

T = TypeVar("T")


class Windows:
    """Those of the nodes, and that of the whole. Without a network there is only the latter."""

    def __init__(
        self,
        recording: Recording,
        discard: float,
        threshold: float | None = None,
        exponent: Exponent | None = None,
    ) -> None:
        self.recording, self.discard = recording, discard
        self._window = partial(Window, discard=discard, threshold=threshold, exponent=exponent)
        self.by_node = {x: values for x, values in recording.quantities.items() if values.ndim == 2}
        self.count = max((each.shape[1] for each in self.by_node.values()), default=0)
        self.by_name = {each.name: each for each in recording.quantities}
        self._populations = {each.variable.population for each in self.by_node} - {""}
        self.times = self._window(replace(recording, quantities={})).times

    @cached_property
    def whole(self) -> Window:
        return self._window(self._averaged() if self.count else self.recording)

    @property
    def first(self) -> Window:
        """That of node 0, which has the sizes that are typical of a node, or else the only one."""
        return self.at(0 if self.count else None)

    def is_by_node(self, quantity: Statistic) -> bool:
        """Also for a statistic that is not recorded."""
        return quantity in self.by_node or quantity.variable.population in self._populations

    def order_parameters(self, phase: Variable) -> Complexes:
        """Z over the whole run, by time and by node."""
        return Window(replace(self.recording, counted=()), -math.inf).order_parameter(phase)

    @np.errstate(all="ignore")
    def _averaged(self) -> Recording:
        """A variance stays that within a node: differences between nodes are no fluctuation."""
        recording = self.recording
        # Averages of higher cumulants would give the whole a shape that no units have.
        averages = {
            each: values.mean(axis=1) for each, values in self.by_node.items() if each.order < 3
        }
        for phase in recording.phases:
            parts = Statistic.harmonics(phase)
            if Statistic.cumulant(phase) in self.by_node and parts[0] not in averages:
                order = self.order_parameters(phase).mean(axis=1)
                averages |= {parts[0]: order.real, parts[1]: order.imag}
        firing = {each.population for each in recording.events}
        sizes = {
            name: size * self.count
            for name, size in recording.sizes.items()
            if name in self._populations and (size > 1 or name in firing)
        }
        quantities = {x: y for x, y in (recording.quantities | averages).items() if y.ndim == 1}
        return replace(recording, quantities=quantities, sizes=recording.sizes | sizes)

    def at(self, node: int | None) -> Window:
        """Its statistics name no node. With None or ALL_NODES, it is that of the whole."""
        if node is None or node == ALL_NODES:
            return self.whole
        recording = self.recording
        quantities = recording.quantities | {x: y[:, node].copy() for x, y in self.by_node.items()}
        units = {}
        for variable, (indices, values) in recording.units.items():
            if indices[own := self._recorded_at(node, variable, indices)]:
                units[variable] = indices[own], values[:, own]
        firings = {}
        for event, (recorded, fired, times) in recording.firings.items():
            if own_units := recorded[self._recorded_at(node, event, recorded)]:
                order, in_order = self._firings_by_unit[event]
                first, end = np.searchsorted(in_order, [own_units[0], own_units[-1] + 1])
                kept = np.sort(order[first:end])
                firings[event] = Firings(own_units, fired[kept], times[kept])
        return self._window(replace(recording, quantities=quantities, units=units, firings=firings))

    def _recorded_at(self, node: int, variable: Variable, indices: list[int]) -> slice:
        """Unit k of node i has the index i·N + k."""
        size = self.recording.sizes.get(variable.population)
        if size is None or variable.population not in self._populations:
            return slice(0)
        return slice(bisect_left(indices, node * size), bisect_left(indices, (node + 1) * size))

    @cached_property
    def _firings_by_unit(self) -> dict[Variable, tuple[Integers, Integers]]:
        firings = self.recording.firings.items()
        return {event: (np.argsort(x.units), np.sort(x.units)) for event, x in firings}

    def each_node(self, find: Callable[[Window], T]) -> list[T]:
        """Of the warnings, which would be much alike, only the first node's are given."""
        found, has_warned = [], False
        for node in range(self.count):
            with collecting_warnings() as warnings:
                found.append(find(self.at(node)))
            for text in () if has_warned else warnings:
                warn(f"at node {node}, and perhaps at others, {text}")
                has_warned = True
        return found

    def measured(
        self, measures: Sequence[str], quantities: Iterable[Statistic]
    ) -> dict[str, dict[str, Any]]:
        """By the quantity's name, then by measure, and then in a list by node if it has those."""
        quantities = list(quantities)
        listed = [each for each in quantities if each in self.by_node]
        costly = [(x, key) for x in listed for key in measures if key not in MOMENTS_AND_EXTREMES]

        def row(window: Window) -> list[Any]:
            return [BY_NAME[key].of(window, x) for x, key in costly]

        rows = self.each_node(row) if costly else []
        columns = dict(zip(costly, map(list, zip(*rows, strict=True)), strict=True))
        for each in listed if set(measures) & set(MOMENTS_AND_EXTREMES) else ():
            columns |= {(each, key): x for key, x in self._summarised(each).items()}
        for each in (each for each in quantities if each not in listed):
            window = self.at(each.variable.node)
            columns |= {(each, key): BY_NAME[key].of(window, each.at(None)) for key in measures}
        return {x.name: {key: columns[x, key] for key in measures} for x in quantities}

    def signal(self, quantity: Statistic) -> Floats:
        """Over the whole run."""
        if quantity in self.recording.quantities:
            return self.recording.quantities[quantity]
        return self.at(quantity.variable.node).recording.quantities[quantity.at(None)]

    def late(self, quantity: Statistic, nodes: slice = slice(None)) -> Floats:
        """The columns that the nodes' windows would hold."""
        values = self.by_node[quantity][-len(self.times) :, nodes]
        if len(self.times) == len(self.recording.times) and self.whole.is_counted(quantity):
            return np.vstack([values[1:].mean(axis=0), values[1:]])
        return values

    def _summarised(self, quantity: Statistic) -> dict[str, list[float | None]]:
        width = max(8, _SAMPLES_AT_ONCE // len(self.times))
        blocks = (slice(first, first + width) for first in range(0, self.count, width))
        parts = [summarise_columns(self.late(quantity, each)) for each in blocks]
        return {key: [x for part in parts for x in part[key]] for key in MOMENTS_AND_EXTREMES}

    def summaries(self) -> dict[str, dict[str, Any]]:
        """Each quantity in MEASURES. With too many signals, None stands for a list of periods."""
        quantities = self.recording.quantities
        if self.count * len(self.by_node) <= MOST_CLASSIFIED:
            return self.measured(MEASURES, quantities)
        found = self.measured(MEASURES, (each for each in quantities if each not in self.by_node))
        for name, each in self.measured(MOMENTS_AND_EXTREMES, self.by_node).items():
            found[name] = each | {"period": None}
        return {each.name: found[each.name] for each in quantities}

    def averages(self) -> dict[str, dict[str, Any]]:
        """The summaries of the averages over the nodes."""
        return self.measured(MEASURES, (x.at(ALL_NODES) for x in self.by_node if x.order == 1))

    @np.errstate(all="ignore")
    def correlation(self, quantity: Statistic, nodes: slice = slice(None)) -> Floats:
        """Pearson's, of the nodes' signals, or the sines of mean phases. A constant has none."""
        values = self.late(quantity, nodes)
        values = np.sin(values) if self.whole.is_angle(quantity) else values
        varies = np.ptp(values, axis=0) > ROUNDING * np.abs(values).max(axis=0)
        scores = values - values.mean(axis=0)
        scores /= np.where(varies, np.linalg.norm(scores, axis=0), np.nan)
        return np.asarray(np.clip(scores.T @ scores, -1, 1))
