"""Arrays and tables, from files and from numbers."""

from pathlib import Path
from typing import Any

import numpy as np

from popc.runtime.errors import ArgumentError
from popc.runtime.nodes.data import Array, Table


def read_array(name: str, folder: Path) -> Array:
    """`name` is "file" or "file:member", and starts at the folder."""
    return as_array(np.loadtxt(folder / name), name)


def read_table(name: str, folder: Path) -> Table:
    return as_table(np.loadtxt(folder / name, delimiter=","), name)


def as_array(numbers: Any, origin: str) -> Array:
    from scipy.sparse import csr_array, issparse

    values: Any = numbers if issparse(numbers) else np.array(numbers, dtype=np.float64)
    if values.ndim == 1:
        return Array(values, origin)
    if values.shape[0] != values.shape[1]:
        raise ArgumentError(f"{origin} is not square")
    return Array(csr_array(values, dtype=np.float64), origin)


def as_table(numbers: Any, origin: str) -> Table:
    arguments, values = np.array(numbers, dtype=np.float64).T
    return Table(arguments, values, origin)
