"""The values that differ between units: initial draws and spread arguments."""

import math
from collections.abc import Sequence

import numpy as np

from popc.runtime.abi import DrawLayout
from popc.runtime.arrays import Floats
from popc.runtime.random.noise import DRAW_STREAMS, normals


def standard_draws(
    rows: Sequence[DrawLayout], sizes: list[int], seed: int, sampling: str
) -> list[Floats]:
    """For each row of a layout's table: Normal(0, 1), Uniform(−1, 1) or Lorentzian(0, 1)."""
    return [standard_draw(row, sizes[row.population], seed, sampling) for row in rows]


def standard_draw(row: DrawLayout, size: int, seed: int, sampling: str) -> Floats:
    import scipy.special

    law = row.law
    if row.spread is None or (sampling == "random" and size > 1):
        normal = normals(seed, DRAW_STREAMS + row.population, row.coordinate, size)
        if law == "Normal":
            return normal
        levels = scipy.special.ndtr(normal)
    else:
        levels = (_shuffled(size, row.spread) + 0.5) / size
    if law == "Normal":
        return np.asarray(scipy.special.ndtri(levels))
    return np.asarray(2 * levels - 1 if law == "Uniform" else np.tan(math.pi * (levels - 0.5)))


def _shuffled(size: int, spread: int) -> Floats:
    """The ranks of a Kronecker sequence, which leave far less correlation than random ones."""
    order = np.arange(size, dtype=np.float64)
    if spread:
        squarefree = (n for n in range(2, 1000) if all(n % (k * k) for k in range(2, 32)))
        slope = math.sqrt([*squarefree][spread - 1])
        order[np.argsort((order + 0.5) * slope % 1, kind="stable")] = order.copy()
    return order
