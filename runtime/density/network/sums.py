"""The sums over a network's edges, and the means over its nodes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from popc.runtime.abi import SumLayout
from popc.runtime.arrays import Floats, Integers, stacked
from popc.runtime.density.inputs import Inputs, filled
from popc.runtime.native.dual import Dual, derivative
from popc.runtime.nodes.network import Nodes


class Sum:
    """Arrays by term have that axis last. A term belongs to an edge, or in a mean to a node."""

    def __init__(
        self,
        layout: SumLayout,
        nodes: Nodes,
        places: Integers,
        slots: Mapping[int, Floats],
        first_delayed: int,
    ) -> None:
        """`places` are by node and value. The values that it reads delayed, one for each reading
        and term, have the indices from `first_delayed` on.
        """
        self.layout, self._edges = layout, nodes.edges(layout.matrix) if layout.matrix else None
        if edges := self._edges:
            targets, sources, self._weights = edges.targets, edges.sources, edges.weights
        else:
            targets = sources = (
                np.arange(nodes.count) if layout.node is None else np.r_[layout.node]
            )
            self._weights = np.full(len(targets), 1 / len(targets))
            self._slots = {index: each[targets] for index, each in slots.items()}
        # Its own indices among the values, and for each term the one that it adds to.
        self.rows, self.owners = np.unique(places[:, layout.value]), places[targets, layout.value]
        count, ends = len(targets), (targets, sources)
        entries = self._weights, (self.owners - self.rows[0], np.arange(count))
        self._matrix = sparse.csr_array(entries, shape=(len(self.rows), count))
        # By reading and term: the value that it is a copy of, and its own index.
        origins = [places[ends[each.at_source], each.value] for each in layout.readings]
        self.origins = np.array(origins, dtype=np.int64).reshape(len(origins), count)
        self.is_delayed = np.array([each.is_delayed for each in layout.readings], dtype=np.bool_)
        self.reads, shape = self.origins.copy(), (int(self.is_delayed.sum()), count)
        self.reads[self.is_delayed] = first_delayed + np.arange(shape[0] * count).reshape(shape)

    def parameters(self, parameters: Any) -> Any:
        return (
            self._edges.parameters(parameters) if self._edges else filled(parameters, self._slots)
        )

    def term(self, t: Any, readings: Any, parameters: Any) -> Any:
        return self.layout.term(t, readings, self.parameters(parameters))[0]

    def total(self, terms: Any, first: tuple[int, ...] = ()) -> Floats:
        """By row, and then by the axis that the terms may have `first`."""
        return np.asarray(self._matrix @ np.broadcast_to(terms, (*first, len(self.owners))).T)

    def of(self, t: Any, readings: Floats, parameters: Floats) -> Floats:
        """From the values by reading and term, and by time if `t` has an axis."""
        terms = self.term(np.asarray(t)[..., None], readings.swapaxes(1, -1), parameters)
        return self.total(terms, readings.shape[2:])

    def linearised(self, inputs: Inputs, varied: Sequence[int] = ()) -> tuple[Floats, Floats]:
        """The weighted terms, and their slopes by each reading and then by some parameters."""
        count = len(self.reads) + len(varied)
        directions = iter(np.eye(count)[..., None])
        readings = [Dual(each, next(directions)) for each in inputs.values[self.reads]]
        parameters = filled(
            inputs.parameters,
            {i: Dual(inputs.parameters[i], x) for i, x in zip(varied, directions, strict=True)},
        )
        term = self.term(inputs.t, readings, parameters)
        slopes = np.broadcast_to(derivative(term, 1, 1), (count, len(self.owners)))
        return self._weights * derivative(term, 0, 1), self._weights * slopes

    def lags(self, parameters: Floats) -> Floats:
        """By reading and term."""
        return stacked(self.layout.delays(self.parameters(parameters)), self.owners.shape)
