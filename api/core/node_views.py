"""An analysis of a network with one number for each statistic, as tables and plots show it."""

from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from popc.core.bound_model import BoundModel
from popc.core.node_tables import rows_of
from popc.core.quantities import Quantities
from popc.core.records import DiagramParts, EquilibriumResponse
from popc.io.stored_names import read_statistic
from popc.runtime.abi import ALL_NODES


class NodeView:
    """The averages over the nodes, and any single node that one of the `asked` names holds.

    Without a network it changes nothing.
    """

    def __init__(self, bound: BoundModel, asked: Iterable[str] = ()) -> None:
        self._nodes, self._asked = bound.nodes, list(asked)

    def is_by_node(self, name: str) -> bool:
        statistic = read_statistic(name)
        is_whole = statistic.variable.node is None
        return bool(self._nodes and is_whole and self._nodes.outline.is_by_node(statistic))

    def name(self, name: str) -> str:
        """What a quantity is called in this view."""
        return read_statistic(name).at(ALL_NODES).name if self.is_by_node(name) else name

    def require_among(self, names: list[str]) -> None:
        if self._nodes:
            by_node = list(filter(self.is_by_node, names))
            Quantities(names, by_node, self._nodes.count).require(self._asked)

    def values(self, values: Mapping[str, Any]) -> dict[str, Any]:
        found = {
            self.name(name): np.mean(x, axis=-1) if self.is_by_node(name) else x
            for name, x in values.items()
        }
        for statistic in map(read_statistic, self._asked if self._nodes else ()):
            node, name = statistic.variable.node, statistic.at(None).name
            if node not in (None, ALL_NODES) and name in values:
                found[statistic.name] = np.asarray(values[name])[..., node][()]
        return found

    def of(self, record: Any) -> Any:
        """A record that has a state and observables."""
        names = "state", "observables", *["response"] * isinstance(record, EquilibriumResponse)
        return replace(record, **{name: self.values(getattr(record, name)) for name in names})

    def diagram(self, diagram: DiagramParts) -> DiagramParts:
        if self._nodes is None:
            return diagram
        parts = DiagramParts(**{x.name: getattr(diagram, x.name) for x in fields(DiagramParts)})
        sizes = {self.name(name): size for name, size in diagram.sizes.items()}
        sizes |= {x: diagram.sizes.get(read_statistic(x).at(None).name, 1.0) for x in self._asked}
        points, branches = (list(map(self.of, each)) for each in (parts.points, parts.branches))
        return replace(parts, points=points, branches=branches, sizes=sizes)

    def rows(self, values: Mapping[str, Any]) -> list[list[Any]]:
        """A name and a value in each. Many nodes get their average and their extremes."""
        found, averages = (
            {name: {"value": x} for name, x in each.items()}
            for each in (values, self.values(values))
        )
        return rows_of(found, averages)
