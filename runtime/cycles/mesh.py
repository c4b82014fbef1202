"""Periodic piecewise polynomials on [0, 1], and meshes that suit them.

A function is given by its values at the Radau points of each interval, the last of which is the
interval's end. Collocation there is the Radau IIA method: it damps stiff modes and holds algebraic
equations at the mesh points, so neither leaves spurious multipliers near the unit circle.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from popc.runtime.arrays import Floats, Integers

DEGREE = 6
FEWEST_INTERVALS, MOST_INTERVALS = 16, 600

# On [−1, 1]: the interval's start, then the Radau points.
_NODES = np.append(-1.0, np.sort(legendre.legroots([0.0] * (DEGREE - 1) + [-1.0, 1.0]).real))
_NODES[-1] = 1.0
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_TO_SLOPES = np.arange(1, DEGREE + 1)[:, None] * _TO_POWERS[1:]
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_NODES, DEGREE))
_QUADRATURE = np.linalg.inv(legendre.legvander(_NODES[1:], DEGREE - 1))[0]


@dataclass(frozen=True)
class Stencil:
    """For each position, the points that its polynomial passes through, and their weights.

    Points are numbered on through all periods: −1 is the last point of the period before.
    """

    points: Integers
    # Of the position within its interval, on [−1, 1], by power and position.
    powers: Floats
    widths: Floats

    @cached_property
    def weights(self) -> Floats:
        return self.powers.T @ _TO_POWERS

    @cached_property
    def slopes(self) -> Floats:
        return self.powers[:-1].T @ _TO_SLOPES * (2 / self.widths[:, None])


@dataclass(frozen=True, eq=False)
class Mesh:
    edges: Floats

    @staticmethod
    def uniform(count: int) -> "Mesh":
        return Mesh(np.linspace(0, 1, count + 1))

    @cached_property
    def widths(self) -> Floats:
        return np.diff(self.edges)

    @cached_property
    def points(self) -> Floats:
        return np.ravel(self.edges[:-1, None] + self.widths[:, None] * (_NODES[1:] + 1) / 2)

    @cached_property
    def quadrature(self) -> Floats:
        return np.outer(self.widths, _QUADRATURE).ravel()

    @cached_property
    def own(self) -> Stencil:
        """At the points themselves."""
        cells = np.repeat(np.arange(len(self.widths)), DEGREE)
        return self._stencil(cells, 0, np.tile(_NODES[1:], len(self.widths)))

    def stencil(self, positions: Floats) -> Stencil:
        turns = np.ceil(positions).astype(np.int64) - 1
        inside = positions - turns
        cells = np.searchsorted(self.edges[1:-1], inside)
        return self._stencil(
            cells, turns, 2 * (inside - self.edges[cells]) / self.widths[cells] - 1
        )

    def _stencil(self, cells: Integers, turns: Integers | int, local: Floats) -> Stencil:
        # np.vander takes several times as long.
        powers = np.ones((DEGREE + 1, len(local)))
        for degree in range(DEGREE):
            np.multiply(powers[degree], local, out=powers[degree + 1])
        first = cells * DEGREE + turns * len(self.points) - 1
        return Stencil(first[:, None] + np.arange(DEGREE + 1), powers, self.widths[cells])

    def subdivided(self, pieces: int) -> Floats:
        """The positions that cut each interval into equal pieces."""
        steps = np.arange(pieces * len(self.widths) + 1) / pieces
        return np.asarray(np.interp(steps, np.arange(len(self.edges)), self.edges))

    def halved(self) -> "Mesh":
        return Mesh(np.sort(np.append(self.edges, self.edges[:-1] + self.widths / 2)))


def weighted(weights: Floats, pieces: Floats) -> Floats:
    """For each position, the sum over its stencil. `pieces` are by position, point and variable."""
    return np.asarray((weights[:, None] @ pieces)[:, 0])


def coarseness(pieces: Floats) -> Floats:
    """For each interval, about the DEGREE-th root of its error, which goes as its width.

    `pieces` are the scaled values, by interval, node and variable.
    """
    top = np.abs(np.einsum("kn,inv->kiv", _TO_LEGENDRE[-2:], pieces)).max(axis=2)
    # A symmetric piece has no odd coefficients, so the one before the last has a say too.
    return np.asarray(np.maximum(top[1] ** (1 / DEGREE), top[0] ** (1 / (DEGREE - 1)) / 2))


def equidistributed(mesh: Mesh, pieces: Floats, fewest: int) -> Mesh:
    """The mesh that has about as many intervals within each old one as `pieces` says."""
    density = pieces / mesh.widths
    # A front that moves into the next interval must still find it fine enough.
    for _ in range(2):
        density = np.maximum(density, 0.6 * np.maximum(np.roll(density, 1), np.roll(density, -1)))
    total = np.append(0, np.cumsum(np.maximum(density, fewest) * mesh.widths))
    count = int(np.clip(np.ceil(total[-1]), fewest, MOST_INTERVALS))
    return Mesh(np.interp(np.linspace(0, total[-1], count + 1), total, mesh.edges))
