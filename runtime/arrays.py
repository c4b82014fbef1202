"""The arrays that the runtime passes around."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Always double precision. numpy's own annotations often lose the width.
Floats = NDArray[np.floating[Any]]
Singles = NDArray[np.float32]
Complexes = NDArray[np.inexact[Any]]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]


def stacked(items: Sequence[Any], shape: tuple[int, ...] = ()) -> Floats:
    """The list that a generated function returns, with each item broadcast to `shape`."""
    table = np.empty((len(items), *shape))
    for index, item in enumerate(items):
        table[index] = item
    return table


def distinct_rows(table: NDArray[Any]) -> tuple[NDArray[Any], Integers]:
    """In order, and for each row of the table which of them it is. NaN is equal to itself."""
    order = np.lexsort(table.T[::-1]) if table.shape[1] else np.arange(len(table))
    ordered = table[order]
    early, late, is_new = ordered[:-1], ordered[1:], np.ones(len(table), dtype=np.bool_)
    is_new[1:] = ((early != late) & ~(np.isnan(early) & np.isnan(late))).any(axis=1)
    which = np.empty(len(table), dtype=np.int64)
    which[order] = np.cumsum(is_new) - 1
    return ordered[is_new], which


def runs_of(keys: Integers, wanted: Integers) -> tuple[Integers, Integers]:
    """All pairs of an index into `wanted` and one into the sorted `keys`, where the two agree."""
    firsts = np.searchsorted(keys, wanted)
    counts = np.searchsorted(keys, wanted, side="right") - firsts
    which = np.repeat(np.arange(len(wanted)), counts)
    return which, np.arange(len(which)) + (firsts - np.cumsum(counts) + counts)[which]


def summed(places: Integers, terms: Complexes, length: int) -> Complexes:
    """A vector to whose places these terms are added."""
    total = np.zeros(length, dtype=np.result_type(terms, np.float64))
    np.add.at(total, places.ravel(), terms.ravel())
    return total
