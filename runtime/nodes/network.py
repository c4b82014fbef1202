"""A network's arrays, as the values of `p` at each node and on each edge."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from popc.runtime.abi import NodeOutline, Slot
from popc.runtime.arrays import Floats, Integers
from popc.runtime.nodes.data import Array, Sparse

_EDGES_AT_ONCE = 2**20


@dataclass(frozen=True, eq=False)
class Nodes:
    outline: NodeOutline
    # The place of the first slot in `p`.
    first_slot: int
    arrays: Mapping[str, Array]
    # How the arguments are drawn that are spread over single units.
    seed: int = 0
    sampling: str = "quantile"

    @property
    def count(self) -> int:
        return next(iter(self.arrays.values())).size

    @property
    def slot_places(self) -> range:
        """In `p`."""
        return range(self.first_slot, self.first_slot + len(self.outline.slots))

    @property
    def labels(self) -> tuple[str, ...] | None:
        return next((each.labels for each in self.arrays.values() if each.labels), None)

    def for_run(self, seed: int, sampling: str) -> "Nodes":
        return replace(self, seed=seed, sampling=sampling)

    def matrix(self, name: str) -> Sparse:
        """Its edges are numbered as it stores them: by target, and then by source."""
        values = self.arrays[name].values
        assert not isinstance(values, np.ndarray)
        return values

    @cached_property
    def _vectors(self) -> list[Floats | None]:
        """By slot. A matrix has none."""
        return list(map(self._vector, self.outline.slots))

    def _vector(self, slot: Slot) -> Floats | None:
        if slot.draw:
            from popc.runtime.random.draws import standard_draw

            return standard_draw(slot.draw, self.count, self.seed, self.sampling)
        if slot.array is None:
            return np.arange(self.count, dtype=np.float64)
        values = self.arrays[slot.array].values
        return values if isinstance(values, np.ndarray) else None

    def slot(self, index: int) -> Floats:
        """Its value at each node, which is NaN if it has one only on an edge."""
        vector, is_at_source = self._vectors[index], self.outline.slots[index].at_source
        return np.full(self.count, np.nan) if vector is None or is_at_source else vector

    def on_nodes(self, parameters: Floats) -> list[Any]:
        """`p` for a numpy function, with an array for each slot that has a value at the nodes."""
        values: list[Any] = list(parameters)
        for index, (slot, vector) in enumerate(zip(self.outline.slots, self._vectors, strict=True)):
            if vector is not None and not slot.at_source:
                values[self.first_slot + index] = vector
        return values

    def rows(self, parameters: Floats) -> Floats:
        """`p` for a kernel, in a row for each node."""
        return np.column_stack([np.broadcast_to(x, self.count) for x in self.on_nodes(parameters)])

    def edges(self, matrix: str) -> "Edges":
        if matrix not in self._edges:
            self._edges[matrix] = Edges(self, matrix, 0, self.count)
        return self._edges[matrix]

    @cached_property
    def _edges(self) -> "dict[str, Edges]":
        return {}

    def in_parts(self, matrix: str) -> "Iterator[Edges]":
        """The same, for a graph that may be too large to have arrays by edge all at once."""
        parts = 1 + self.matrix(matrix).nnz // _EDGES_AT_ONCE
        for first, end in pairwise(np.linspace(0, self.count, parts + 1).astype(int).tolist()):
            yield Edges(self, matrix, first, end) if parts > 1 else self.edges(matrix)


@dataclass(frozen=True, eq=False)
class Edges:
    """Those of a matrix that lead into the nodes from `first` up to `end`."""

    nodes: Nodes
    matrix: str
    first: int
    end: int

    @property
    def _stored(self) -> slice:
        return slice(*self.nodes.matrix(self.matrix).indptr[[self.first, self.end]])

    @property
    def weights(self) -> Floats:
        return self.nodes.matrix(self.matrix).data[self._stored]

    @cached_property
    def sources(self) -> Integers:
        return self.nodes.matrix(self.matrix).indices[self._stored].astype(np.int64)

    @cached_property
    def targets(self) -> Integers:
        degrees = np.diff(self.nodes.matrix(self.matrix).indptr[self.first : self.end + 1])
        return np.repeat(np.arange(self.first, self.end), degrees)

    @cached_property
    def _entries(self) -> dict[int, Floats]:
        return {}

    def slot(self, index: int) -> Floats:
        """Its value on each edge."""
        if index not in self._entries:
            slot, vector = self.nodes.outline.slots[index], self.nodes._vectors[index]
            if vector is not None:
                found = vector[self.sources if slot.at_source else self.targets]
            elif slot.array == self.matrix or not len(self.sources):
                found = self.weights
            else:
                assert slot.array is not None
                found = np.asarray(self.nodes.matrix(slot.array)[self.targets, self.sources])
            self._entries[index] = found.ravel()
        return self._entries[index]

    def parameters(self, parameters: Any) -> Any:
        """`p` for a numpy function. A slot's array is made only if the function reads it."""
        return _EdgeParameters(self, parameters)


@dataclass(frozen=True)
class _EdgeParameters:
    edges: Edges
    shared: Any

    def __getitem__(self, index: int) -> Any:
        nodes = self.edges.nodes
        is_slot = 0 <= index - nodes.first_slot < len(nodes.outline.slots)
        return self.edges.slot(index - nodes.first_slot) if is_slot else self.shared[index]
