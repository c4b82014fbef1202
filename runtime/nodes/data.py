"""An array or a table with its numbers."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.tables import Interpolant

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Sparse: TypeAlias = "csr_array[np.float64]"


@dataclass(frozen=True, eq=False)
class Array:
    """A vector, or a square matrix with a row for each target. All its entries are finite."""

    # A matrix has its columns in order, each once, and stores no 0.
    values: "Floats | Sparse"
    # What a message calls it, such as the name of its file.
    origin: str
    labels: tuple[str, ...] | None = None
    # In a text file, the line of each row.
    lines: tuple[int, ...] | None = None

    @property
    def is_matrix(self) -> bool:
        return not isinstance(self.values, np.ndarray)

    @property
    def size(self) -> int:
        return int(self.values.shape[0])

    def entry(self, row: int, column: int) -> str:
        return place_in(self.origin, self.lines, row, column if self.is_matrix else None)


def place_in(origin: str, lines: tuple[int, ...] | None, row: int, column: int | None) -> str:
    """Where a message finds an entry, which files count from 1."""
    if lines and len(lines) > 1 and lines[0] == lines[-1]:
        return f"{origin}, line {lines[0]}, entry {row + 1}"
    line = f" (line {lines[row]})" if lines and lines[row] != row + 1 else ""
    return f"{origin}, row {row + 1}{line}" + ("" if column is None else f", column {column + 1}")


@dataclass(frozen=True, eq=False)
class Table:
    """A function's values at arguments that never fall. Two rows at one argument are a jump."""

    arguments: Floats
    values: Floats
    origin: str

    @cached_property
    def _function(self) -> Interpolant:
        return Interpolant(self.arguments, self.values)

    @property
    def handle(self) -> float:
        """What stands for it among the parameters, in this process and for as long as it lives."""
        return self._function.handle
