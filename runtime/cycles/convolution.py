"""A distributed delay on the mesh of a periodic orbit.

With s = t/T, a delay variable is y(s) = ∫ g(u) b(s − u/T) du, and the body b is the piecewise
polynomial through its values at the points. For each point, the delays u are cut wherever b has a
joint and wherever g needs it. Each piece takes Gauss's rule, scaled to its exact mass.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse, special

from popc.runtime.arrays import Floats
from popc.runtime.cycles.mesh import DEGREE, Mesh, Stencil
from popc.runtime.delay_laws import Gamma, Law, Uniform
from popc.runtime.errors import ComputationError

# The share of a gamma law that is left out at either end.
TAIL = 1e-12
# Of the weights: how many there may be, and for how many rows and joints they are made at once.
MOST_WEIGHTS, _AT_ONCE = 2e7, 200_000
# Relative to the period: a law that is narrower is a fixed delay.
_NARROWEST = 1e-12
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(7)


def weight_count(law: Law, mesh: Mesh, period: float) -> float:
    """About how many a convolution holds."""
    width = law.length(TAIL) - _shortest(law) if law.deviation and law.mean > 0 else 0.0
    return len(mesh.points) ** 2 * width / period


class Convolution:
    """The sparse `weights` are by two points, of which the second runs through the periods `turns`,
    with 0 for the present one. `stretching` holds their derivatives by ln T.
    """

    def __init__(self, law: Law, mesh: Mesh, period: float) -> None:
        if not law.deviation > _NARROWEST * period or law.mean < 0:
            law = Uniform(law.mean, law.mean + _NARROWEST * (period + abs(law.mean)))
        if not weight_count(law, mesh, period) < MOST_WEIGHTS:
            raise ComputationError(
                f"a distributed delay reaches over {law.length(TAIL) / period:.3g} periods of an "
                f"orbit that needs {len(mesh.widths)} intervals, which is too much to solve for. "
                "Simulate the model."
            )
        self._law, self._mesh, self._period, self._cuts = law, mesh, period, _cuts(law)
        first, last = -math.ceil(self._cuts[-1] / period) - 1, -math.floor(self._cuts[0] / period)
        self.turns, count = np.arange(first, last + 1), len(mesh.points)
        self._joints = np.add.outer(self.turns, mesh.edges[1:]).ravel()
        chunks = np.array_split(mesh.points, 1 + count * len(self._joints) // _AT_ONCE)
        parts = zip(*map(self._rows, chunks), strict=True)
        self.weights, self.stretching = (sparse.vstack(each, "csr") for each in parts)

    def __call__(self, bodies: Floats) -> Floats:
        """Of periodic functions, by point."""
        return np.asarray(self.weights @ np.tile(bodies.T, len(self.turns)).T)

    def by_period(self, bodies: Floats) -> Floats:
        """The derivative of that by ln T."""
        return np.asarray(self.stretching @ np.tile(bodies.T, len(self.turns)).T)

    def _rows(self, points: Floats) -> list[Any]:
        cuts, period, count = self._cuts, self._period, len(self._mesh.points)
        joints = np.clip((points[:, None] - self._joints) * period, cuts[0], cuts[-1])
        ends = np.sort(np.hstack([joints, np.tile(cuts, (len(points), 1))]))
        row, piece = np.nonzero(np.diff(ends))
        low, high = ends[row, piece], ends[row, piece + 1]
        offsets = _NODES[:, None] * (high - low) / 2
        delays, middles = (low + high) / 2 + offsets, points[row] - (low + high) / (2 * period)
        masses = _masses(self._law, low, high, delays)
        masses /= np.bincount(row, masses.sum(axis=0))[row]
        own = self._mesh.stencil(middles)
        local = own.powers[1] - 2 * offsets / (period * own.widths)
        moments = np.empty((2, DEGREE + 1, len(row)))
        for degree in range(DEGREE + 1):
            moments[:, degree] = masses.sum(axis=0), (masses * delays).sum(axis=0) / period
            masses *= local
        values, slopes = (Stencil(own.points, each, own.widths) for each in moments)
        places = np.repeat(row, DEGREE + 1), own.points.ravel() - self.turns[0] * count
        shape = len(points), len(self.turns) * count
        return [
            sparse.csr_array((x.ravel(), places), shape) for x in (values.weights, slopes.slopes)
        ]


def _shortest(law: Law) -> float:
    if isinstance(law, Uniform):
        return law.low
    return law.mean / law.shape * float(special.gammaincinv(law.shape, TAIL))


def _cuts(law: Law) -> Floats:
    """Rising delays, between which the density is close to a polynomial, and that hold it all."""
    if isinstance(law, Uniform):
        return np.sort([law.low, law.high])
    first, last = _shortest(law), law.length(TAIL)
    step = 1.5 * max(law.deviation, law.mean / law.shape)
    even = np.linspace(first, last, 2 + int((last - first) / step))
    # Towards 0 the density goes as a power.
    near = even[1] / 2.5 ** np.arange(1, 20)
    return np.union1d(even, near[near > first])


def _masses(law: Law, low: Floats, high: Floats, delays: Floats) -> Floats:
    """By node and piece."""
    if not isinstance(law, Gamma):
        return np.asarray(_WEIGHTS[:, None] * (high - low))
    ratios, speed = delays / law.mean, law.shape / law.mean
    logarithms = (law.shape - 1) * np.log(ratios) - law.shape * (ratios - 1)
    shares = _WEIGHTS[:, None] * np.exp(logarithms - logarithms.max(axis=0))
    below, above = (special.gammainc(law.shape, speed * each) for each in (low, high))
    return np.asarray(shares * (above - below) / shares.sum(axis=0))
