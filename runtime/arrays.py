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
