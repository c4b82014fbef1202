"""An array or a table with its numbers."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from popc.runtime.arrays import Floats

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

    @property
    def is_matrix(self) -> bool:
        return not isinstance(self.values, np.ndarray)

    @property
    def size(self) -> int:
        return int(self.values.shape[0])

    def entry(self, row: int, column: int) -> str:
        """Where a message finds an entry, which files count from 1."""
        place = f"{self.origin}, row {row + 1}"
        return f"{place}, column {column + 1}" if self.is_matrix else place


@dataclass(frozen=True, eq=False)
class Table:
    """A function's values at increasing arguments."""

    arguments: Floats
    values: Floats
    origin: str

    @cached_property
    def _packed(self) -> Floats:
        return np.concatenate([[len(self.values)], self.arguments, self.values])

    @property
    def handle(self) -> float:
        """What stands for it among the parameters."""
        return float(self._packed.ctypes.data)
