"""Partial pivoting, for the compiled loops that eliminate in small complex matrices."""

from popc.runtime.arrays import Complexes
from popc.runtime.native.jit import inlined


@inlined
def pivot_of(work: Complexes, column: int, size: int) -> tuple[int, float]:
    """The row of the largest |Re| + |Im| from the diagonal down, and that value."""
    best, largest = column, 0.0
    for i in range(column, size):
        length = abs(work[i, column].real) + abs(work[i, column].imag)
        if not length <= largest:
            best, largest = i, length
    return best, largest
