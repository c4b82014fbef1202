"""What a network's dependence on time asks of the steps: all that any node or edge asks."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from popc.runtime.abi import Function, TimeFunctions, Timing
from popc.runtime.arrays import Floats, distinct_rows, stacked
from popc.runtime.intervals import Interval
from popc.runtime.nodes.network import Nodes


def timing_on(timing: Timing, nodes: Nodes, matrices: Sequence[str]) -> Timing:
    """Each function lists its results for all values that its slots take, at the nodes and on the
    edges of these matrices.
    """

    def everywhere(part: Any) -> Any:
        if isinstance(part, TimeFunctions):
            return TimeFunctions(*map(everywhere, part))
        return _Everywhere(part, nodes, matrices) if callable(part) else part

    return Timing(*map(everywhere, timing))


class _Watched:
    """A `p` that notes which places are read."""

    def __init__(self, parameters: Floats) -> None:
        self._parameters, self.read = parameters, set[int]()

    def __getitem__(self, index: int) -> Any:
        self.read.add(index)
        return self._parameters[index]


class _Everywhere:
    """For a function whose last argument is `p`, and whose last but one, if any, is the time."""

    def __init__(self, function: Function, nodes: Nodes, matrices: Sequence[str]) -> None:
        self._function, self._nodes, self._matrices = function, nodes, matrices
        self._slots: list[int] | None = None

    @cached_property
    def _rows(self) -> Floats:
        """The distinct values of the slots that it reads. An edge's own are NaN at a node."""
        nodes, slots = self._nodes, self._slots or []
        table = stacked([nodes.slot(each) for each in slots], (nodes.count,))
        tables = [table.T]
        for name in self._matrices if np.isnan(table).any() else ():
            tables += [
                stacked([x.slot(k) for k in slots], x.weights.shape).T for x in nodes.in_parts(name)
            ]
        return distinct_rows(np.concatenate([distinct_rows(each)[0] for each in tables]))[0]

    def __call__(self, *arguments: Any) -> list[Any]:
        *first, parameters = arguments
        if self._slots is None:
            self._function(*first, watched := _Watched(parameters))
            slots = (index - self._nodes.first_slot for index in sorted(watched.read))
            self._slots = [each for each in slots if 0 <= each < len(self._nodes.outline.slots)]
        if not self._slots:
            return self._function(*arguments)
        time = first[-1] if first else 0.0
        axes, values = np.ndim(time.low if isinstance(time, Interval) else time), list(parameters)
        for slot, column in zip(self._slots, self._rows.T, strict=True):
            values[self._nodes.first_slot + slot] = column.reshape(-1, *[1] * axes)
        found = [each for item in self._function(*first, values) for each in _split(item, axes)]
        return found if first else [each for each in found if not np.isnan(each)]


def _split(item: Any, axes: int) -> list[Any]:
    """Along its first axis, if it has one more than the time."""
    if not isinstance(item, Interval):
        return list(item) if np.ndim(item) > axes else [item]
    low, high = np.broadcast_arrays(*item)
    return list(map(Interval, low, high)) if low.ndim > axes else [item]
