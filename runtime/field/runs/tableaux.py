"""The coefficients of explicit Runge–Kutta methods whose last stage is at the new point."""

from typing import NamedTuple

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.field.runs.evaluation import DEGREE
from popc.runtime.native.numba_internals import by_reference


@by_reference
class Tableau(NamedTuple):
    nodes: Floats
    # The last row holds the weights of the step itself.
    weights: Floats
    # All 0 for a method with fixed steps.
    errors: Floats
    # u(t + θh) = u + h Σ_s k_s Σ_j dense[s, j] θ^(j+1).
    dense: Floats


def _padded(rows: list[list[float]], width: int) -> Floats:
    return np.array([row + [0.0] * (width - len(row)) for row in rows])


def _tableau(weights: list[list[float]], errors: list[float], dense: list[list[float]]) -> Tableau:
    matrix = _padded([[], *weights], len(weights) + 1)
    nodes = np.minimum(np.round(matrix.sum(axis=1), 15), 1.0)
    return Tableau(nodes, matrix, _padded([errors], len(matrix))[0], _padded(dense, DEGREE))


def _dormand_prince() -> Tableau:
    """Order 5 with an estimate of order 4, and Shampine's dense output of order 4.

    The dense output is the cubic Hermite interpolant plus θ²(1 − θ)² h Σ d_s k_s (Hairer, Nørsett
    and Wanner, Solving Ordinary Differential Equations I, sections II.5 and II.6).
    """
    weights = [
        [1 / 5],
        [3 / 40, 9 / 40],
        [44 / 45, -56 / 15, 32 / 9],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
    errors = [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40]
    bump = [
        -12715105075 / 11282082432,
        0,
        87487479700 / 32700410799,
        -10690763975 / 1880347072,
        701980252875 / 199316789632,
        -1453857185 / 822651844,
        69997945 / 29380423,
    ]
    dense = np.outer([*weights[-1], 0], [0, 3, -2, 0]) + np.outer(bump, [0, 1, -2, 1])
    dense[0] += [1, -2, 1, 0]
    dense[-1] += [0, -1, 1, 0]
    return _tableau(weights, errors, dense.tolist())


DORMAND_PRINCE = _dormand_prince()
HEUN = _tableau([[1], [1 / 2, 1 / 2]], [], [[1, -1 / 2], [0, 1 / 2], []])
EULER = _tableau([[1]], [], [[1], []])
