"""Dense linear systems in compiled code, which can neither allocate nor call LAPACK."""

from popc.runtime.arrays import Floats, Integers
from popc.runtime.native.jit import helper


@helper
def solve_in_place(system: Floats) -> float:
    """Gauss–Jordan elimination on [A | B], which leaves A⁻¹B in place of B.

    Returns sign(det A).
    """
    (count, width), sign = system.shape, 1.0
    for pivot in range(count):
        if _swap_up_largest(system, pivot) != pivot:
            sign = -sign
        if system[pivot, pivot] <= 0:
            sign = -sign if system[pivot, pivot] < 0 else 0.0
        for row in range(count):
            if row != pivot and sign != 0:
                factor = system[row, pivot] / system[pivot, pivot]
                for column in range(pivot, width):
                    system[row, column] -= factor * system[pivot, column]
    for row in range(count):
        for column in range(count, width):
            system[row, column] /= system[row, row]
    return sign


@helper
def factorise(matrix: Floats, swaps: Integers) -> None:
    """The LU factors in place, for several solves. Rows that need no elimination cost nothing."""
    count = len(matrix)
    for pivot in range(count):
        swaps[pivot] = _swap_up_largest(matrix, pivot)
        for row in range(pivot + 1, count):
            if matrix[row, pivot] != 0:
                factor = matrix[row, pivot] = matrix[row, pivot] / matrix[pivot, pivot]
                for column in range(pivot + 1, count):
                    matrix[row, column] -= factor * matrix[pivot, column]


@helper
def solve_factorised(matrix: Floats, swaps: Integers, vector: Floats) -> None:
    """Turns b into A⁻¹b, given what `factorise` made of A."""
    count = len(matrix)
    for pivot in range(count):
        vector[pivot], vector[swaps[pivot]] = vector[swaps[pivot]], vector[pivot]
        for row in range(pivot + 1, count):
            vector[row] -= matrix[row, pivot] * vector[pivot]
    for row in range(count - 1, -1, -1):
        total = vector[row]
        for column in range(row + 1, count):
            total -= matrix[row, column] * vector[column]
        vector[row] = total / matrix[row, row]


@helper
def _swap_up_largest(matrix: Floats, pivot: int) -> int:
    """Partial pivoting, in the columns from `pivot` on. Returns the row that was swapped up."""
    best = pivot
    for row in range(pivot + 1, len(matrix)):
        if abs(matrix[row, pivot]) > abs(matrix[best, pivot]):
            best = row
    if best != pivot:
        for column in range(pivot, matrix.shape[1]):
            kept = matrix[pivot, column]
            matrix[pivot, column], matrix[best, column] = matrix[best, column], kept
    return best
