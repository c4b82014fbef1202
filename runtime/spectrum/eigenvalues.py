"""The eigenvalues of a network's matrix, which may be far from normal.

In a chain that couples more strongly one way than the other, the eigenvectors grow exponentially
along it, and rounding moves the computed eigenvalues by as much as they are large. A diagonal
similarity mends that. LAPACK's own balancing looks at one row at a time, and does not find it.
"""

from typing import NamedTuple

import numpy as np

from popc.runtime.arrays import Complexes, Floats

# Relative to the reach. Rounding moves a multiple zero by far more than it moves a simple one.
_SMALL = 1e-4
# Left and right null vectors that overlap by less may lie at the two ends of a chain.
ORTHOGONAL = 1e-4
_MOST_STEPS = 100
_STEP_LENGTHS = 2.0 ** np.arange(-10, 7)


class Eigenvalues(NamedTuple):
    values: Complexes
    # How far each moves if the nodes are taken in another order.
    errors: Floats
    # A norm of the matrix that does not depend on the units of the nodes.
    reach: float


def eigenvalues(matrix: Floats) -> Eigenvalues:
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(matrix != 0, connection="strong")
    blocks = (np.flatnonzero(labels == each) for each in range(count))
    values, errors, reaches = zip(*(_of_block(matrix[np.ix_(x, x)]) for x in blocks), strict=True)
    return Eigenvalues(np.concatenate(values), np.concatenate(errors), max(reaches))


def small_eigenvalues(matrix: Floats, floor: float = 0.0) -> int:
    """How many may be 0. A chain that amplifies has none, though it has a tiny singular value."""
    values, errors, reach = eigenvalues(matrix)
    return int((np.abs(values) <= _SMALL * reach + 3 * errors + floor).sum())


def _of_block(matrix: Floats) -> Eigenvalues:
    is_symmetric = np.allclose(matrix, matrix.T, rtol=1e-14, atol=0)
    matrix = matrix if is_symmetric else _balanced(matrix)
    reach = float(np.abs(matrix).sum(axis=1).max())
    if is_symmetric:
        return Eigenvalues(np.linalg.eigvalsh(matrix) + 0j, np.zeros(len(matrix)), reach)
    order = np.random.default_rng(0).permutation(len(matrix))
    values, others = (np.linalg.eigvals(x) + 0j for x in (matrix, matrix[np.ix_(order, order)].T))
    return Eigenvalues(values, np.abs(values[:, None] - others).min(axis=1), reach)


def _balanced(matrix: Floats) -> Floats:
    """The diagonal similarity with the least Frobenius norm, for a strongly connected matrix.

    The squared norm is convex in the logarithms of the diagonal, and its Hessian is a Laplacian.
    """
    size, (rows, columns) = len(matrix), np.nonzero(matrix - np.diag(matrix.diagonal()))
    logarithms = own = np.log(np.abs(matrix[rows, columns]))
    for _ in range(_MOST_STEPS):
        squares = np.zeros((size, size))
        squares[rows, columns] = np.exp(2 * (logarithms - logarithms.max()))
        both = squares + squares.T
        hessian = np.diag((1 + 1e-13) * both.sum(axis=1) + 1e-300) - both
        step = np.linalg.solve(hessian, (squares.sum(axis=1) - squares.sum(axis=0)) / 2)
        if np.ptp(step) < 0.1:
            break
        moves = step[columns] - step[rows]
        norms = [np.logaddexp.reduce(2 * (logarithms + x * moves)) for x in (0, *_STEP_LENGTHS)]
        if not (best := int(np.argmin(norms))):
            break
        logarithms = logarithms + _STEP_LENGTHS[best - 1] * moves
    found = matrix.copy()
    found[rows, columns] *= np.exp(logarithms - own)
    return found
