"""Second and third derivatives of a mean field's rates, as multilinear forms in the values."""

from dataclasses import dataclass
from itertools import permutations

import numpy as np

from popc.runtime.abi import DerivativeLayout, FieldLayout
from popc.runtime.arrays import Complexes, Floats, Integers
from popc.runtime.native.calls import evaluate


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


class HigherDerivatives:
    def __init__(self, layout: DerivativeLayout, field: FieldLayout, units: Floats) -> None:
        """The values, and the rates with them, are divided by `units`."""
        self._layout, self._size = layout, len(field.unknowns)
        self._values, self._parameters = self._size + len(field.delayed), len(field.parameters)
        self._delays = [each.delay for each in field.delayed]
        self._orders = {2: layout.second, 3: layout.third}
        self._tables = {order: self._in_full(order) for order in self._orders}
        self._units, columns = units, np.append(units, np.ones(self._parameters))
        self._factors = {
            order: columns[table[2:]].prod(axis=0) / units[table[1]]
            for order, table in self._tables.items()
        }

    def _in_full(self, order: int) -> Integers:
        """A column for each entry and each order of its arguments that starts with a value."""
        lines = [
            (entry, row, *columns)
            for entry, (row, *ordered) in enumerate(self._orders[order].indices)
            for columns in sorted(set(permutations(ordered)))
            if columns[0] < self._values
        ]
        return np.array(lines, dtype=np.int64).reshape(-1, 2 + order).T

    def form(self, order: int, values: Floats, parameters: Floats) -> Form:
        table, sparse = self._tables[order], self._orders[order]
        entries = evaluate(sparse.kernel, (len(sparse.indices),), values * self._units, parameters)
        scaled = entries[table[0]] * self._factors[order]
        return Form(table[1:], scaled, (self._size, self._values + self._parameters))

    def lag_slopes(self, parameters: Floats) -> Floats:
        """The derivatives of each value's delay by the parameters."""
        slopes = np.zeros((self._values, self._parameters))
        if self._parameters:
            table = np.array(self._layout.delay_slopes(parameters), dtype=np.float64)
            slopes[self._size :] = table.reshape(-1, self._parameters)[self._delays]
        return slopes
