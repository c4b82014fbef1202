"""Where a variable's mass lies, and what the masses on a grid show of that grid."""

from dataclasses import dataclass

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.density.grids.axes import Axis
from popc.runtime.density.grids.coordinates import Walls


@dataclass(frozen=True, eq=False)
class Profile:
    """The distribution of one variable on a line, roughly."""

    # Rising points, and the mass that each stands for.
    points: Floats
    masses: Floats
    # All that matters, and the bulk.
    support: tuple[float, float]
    core: tuple[float, float]
    # What each point adds to a grid's error, where that is known.
    errors: Floats | None = None

    def mirrored(self, centre: float) -> "Profile":
        support, core = ((2 * centre - x[1], 2 * centre - x[0]) for x in (self.support, self.core))
        errors = None if self.errors is None else self.errors[::-1]
        return Profile(2 * centre - self.points[::-1], self.masses[::-1], support, core, errors)


def box(low: float, high: float, walls: Walls = (None, None)) -> Profile:
    """Even between two ends. It stops at a wall, or short of one that the units never reach."""
    left, right = walls
    if left and low <= left.place:
        low = left.place + 1e-2 * (high - left.place) * (not left.is_reached)
    if right and right.is_threshold:
        low, high = min(low, 0.0), right.place
    if right and high >= right.place:
        high = right.place - 1e-2 * (right.place - low) * (not right.is_reached)
    return Profile(np.linspace(low, high, 9), np.ones(9), (low, high), (low, high))


def smoothed(marginal: Floats) -> Floats:
    """Positive, and without the ripple that a tail has from where the grid no longer resolves it.

    That changes its sign every cell or two, so four positive cells in a row are no part of it.
    """
    is_true = np.abs(marginal) > 0.01
    runs = np.convolve(marginal > 0, np.ones(4), "valid") == 4
    is_true |= np.convolve(runs, np.ones(4)) > 0
    is_inside = np.logical_or.accumulate(is_true) & np.logical_or.accumulate(is_true[::-1])[::-1]
    padded = np.concatenate([marginal[:1], marginal, marginal[-1:]])
    return np.asarray(np.abs(padded[:-2] + 2 * marginal + padded[2:]) / 4 * is_inside)


def profile_on(axis: Axis, masses: Floats, tail: float) -> Profile:
    """From positive masses. The support leaves out the mass `tail` on each side."""
    count, edges, masses = axis.free, axis.edges, masses[: axis.free]

    def between(share: float) -> tuple[float, float]:
        first, last = (int(np.searchsorted(np.cumsum(x), share)) for x in (masses, masses[::-1]))
        return float(edges[first]), float(edges[count - last])

    low, high = between(tail)
    support = (min(low, 0.0), 1.0) if axis.held else (low, high)
    return Profile(axis.nodes[:count], masses, support, between(0.02 * masses.sum()))


def cut_masses(axis: Axis, marginal: Floats) -> Floats:
    """That of the outermost cell at each end that is only a cut."""
    if not axis.stretch:
        return np.zeros(2)
    is_true = (smoothed(marginal)[[0, -1]] > 0) * axis.stretch.open_ends
    return np.asarray(np.abs(marginal[[0, -1]]) * is_true)


def last_harmonics(marginal: Floats) -> float:
    """On a circle: the largest of the three highest."""
    return float(np.abs(np.fft.rfft(marginal)[-3:]).max())
