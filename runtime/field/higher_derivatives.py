"""Second and third derivatives of a mean field's rates, as multilinear forms in the values."""

from dataclasses import dataclass
from itertools import permutations

import numpy as np

from popc.runtime.arrays import Complexes, Floats, Integers
from popc.runtime.generated import Code
from popc.runtime.native.calls import PointKernels


@dataclass(frozen=True)
class Form:
    """A sparse tensor. `indices` has a line for the rate, and one for each argument."""

    indices: Integers
    entries: Floats
    shape: tuple[int, int]

    def __call__(self, *arguments: Complexes) -> Complexes:
        """At some vectors of values."""
        kept = (self.indices[1:] < len(arguments[0])).all(axis=0)
        terms = self.entries[kept].astype(np.complex128)
        for columns, argument in zip(self.indices[1:], arguments, strict=True):
            terms *= argument[columns[kept]]
        total = np.zeros(self.shape[0], dtype=np.complex128)
        np.add.at(total, self.indices[0, kept], terms)
        return total

    def gradient(self, left: Complexes, right: Complexes) -> Complexes:
        """Of left · J · right, by the values and then the parameters."""
        rows, first, second = self.indices
        total = np.zeros(self.shape[1], dtype=np.complex128)
        np.add.at(total, second, self.entries * left[rows] * right[first])
        return total


class Curvature:
    def __init__(self, code: Code, shape: tuple[int, int, int], tap_delays: Integers) -> None:
        """`shape` counts the unknowns, the values and the parameters."""
        self._code, self._kernels = code, PointKernels(code)
        self._shape, self._tap_delays = shape, tap_delays
        self._tables = {}
        for name, order in (("second", 2), ("third", 3)):
            lines = [
                (entry, row, *columns)
                for entry, (row, *ordered) in enumerate(code.layout[name])
                for columns in sorted(set(permutations(ordered)))
                if columns[0] < shape[1]
            ]
            self._tables[name] = np.array(lines, dtype=np.int64).reshape(-1, 2 + order).T

    def form(self, name: str, values: Floats, parameters: Floats) -> Form:
        """`name` is "second" or "third"."""
        table, count = self._tables[name], len(self._code.layout[name])
        entries = self._kernels.evaluate(name, (count,), values, parameters)
        return Form(table[1:], entries[table[0]], (self._shape[0], sum(self._shape[1:])))

    def lag_slopes(self, parameters: Floats) -> Floats:
        """The derivatives of each value's delay by the parameters."""
        size, values, count = self._shape
        slopes = np.zeros((values, count))
        if count:
            table = np.array(self._code.call("delay_slopes", parameters), dtype=np.float64)
            slopes[size:] = table.reshape(-1, count)[self._tap_delays]
        return slopes
