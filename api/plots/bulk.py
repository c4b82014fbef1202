"""Where most of a density lies, and how high it usually is.

Its values are weights of a quadrature over the cells' widths. They ripple around a point, are
singular at some walls, and go on far into the tails, so their extremes say little.
"""

from functools import reduce
from typing import Literal

import numpy as np

from popc.runtime.arrays import Flags, Floats
from popc.runtime.runs.recording import Density

# The mass that may be cropped at each end. A heavy tail is cropped sooner, where it has fallen to
# this share of the usual height.
_TAIL, _FAINT = 5e-4, 1e-3
_MARGIN = 0.08
# A profile is narrower than its cells if it has more negative mass, or more mass in one cell.
_RIPPLE, _POINT = 0.01, 0.35
# In a plane: the negative mass that may stay, and the most passes that are spent on the rest.
_LOBES, _MOST_PASSES = 0.003, 6


def is_circle(nodes: Floats) -> bool:
    """Only a phase has even cells from −π to π."""
    return np.allclose(nodes, np.linspace(-np.pi, np.pi, 2 * len(nodes) + 1)[1::2], 0, 1e-9)


def edges(nodes: Floats) -> Floats:
    if is_circle(nodes):
        return np.linspace(-np.pi, np.pi, len(nodes) + 1)
    return np.concatenate([nodes[:1], (nodes[1:] + nodes[:-1]) / 2, nodes[-1:]])


def _areas(density: Density) -> Floats:
    widths = [np.diff(edges(each)) for each in density.nodes.values()]
    return np.asarray(reduce(np.multiply.outer, widths))


def _masses(density: Density) -> Floats:
    return density.values * _areas(density)


def without_lobes(density: Density) -> tuple[Density, Flags]:
    """Neighbours share their mass until the lobes beside a thin ridge cancel. A logarithmic scale
    would show the positive ones as ridges of their own. The flags tell which rows have changed.
    """
    masses, is_changed = _masses(density), np.zeros(len(density.values), bool)
    for _ in range(_MOST_PASSES):
        rows = np.minimum(masses, 0).reshape(len(masses), -1).sum(axis=1) < -_LOBES
        for axis, nodes in enumerate(density.nodes.values(), 1):
            own, cells = masses[rows], np.arange(len(nodes))
            mode: Literal["wrap", "clip"] = "wrap" if is_circle(nodes) else "clip"
            masses[rows] = own / 2 + sum(own.take(cells + x, axis, mode=mode) for x in (-1, 1)) / 4
        is_changed |= rows
    return density._replace(values=masses / _areas(density)), is_changed


def resolved(density: Density) -> Flags:
    """By time or equilibrium. On a coarse grid, what is no worse than usual counts too."""
    masses = _masses(density).reshape(len(density.values), -1)
    flaws = np.maximum(-np.minimum(masses, 0).sum(axis=1) / _RIPPLE, masses.max(axis=1) / _POINT)
    return np.asarray(flaws <= max(1, 1.5 * float(np.median(flaws))))


def _heights(values: Floats, masses: Floats, share: float) -> Floats:
    """By row: the value below which this share of the units find their density."""
    values, masses = (each.reshape(len(each), -1) for each in (values, masses))
    order = values.argsort(axis=1)
    sums = np.take_along_axis(np.maximum(masses, 0), order, 1).cumsum(axis=1)
    places = (sums >= share * sums[:, -1:]).argmax(axis=1)
    return np.asarray(np.take_along_axis(values, order, 1)[np.arange(len(values)), places])


def ceiling(density: Density, share: float = 1.0) -> float:
    """The top of a scale that holds this share of the peaks, unless they are singular."""
    rows = density.values.reshape(len(density.values), -1)
    peaks, places = (
        rows.max(axis=1),
        np.unravel_index(rows.argmax(axis=1), density.values.shape[1:]),
    )
    usual = _heights(density.values, _masses(density), 0.5)
    for nodes, cells in zip(density.nodes.values(), places, strict=True):
        is_at_wall = np.isin(cells, (0, len(nodes) - 1)) & (not is_circle(nodes))
        peaks = np.where(is_at_wall, np.minimum(peaks, 4 * usual), peaks)
    return float(np.quantile(peaks[resolved(density)], share))


def extent(density: Density, index: int) -> tuple[float, float]:
    """Of one variable, at all times or equilibria. A phase keeps its whole circle."""
    nodes = list(density.nodes.values())[index]
    if is_circle(nodes):
        return -np.pi, np.pi
    masses, bounds = _masses(density), edges(nodes)
    masses = masses.sum(axis=2 - index) if masses.ndim > 2 else masses
    values, masses = masses / np.diff(bounds), np.maximum(masses, 0)
    # Ripples reach further than the point that causes them.
    tails = np.where(resolved(density), _TAIL, 0.3)[:, None] * masses.sum(axis=1, keepdims=True)
    is_inside = (masses.cumsum(axis=1) > tails) & (masses[:, ::-1].cumsum(axis=1)[:, ::-1] > tails)
    is_inside &= values >= _FAINT * _heights(values, masses, 0.5)[:, None]
    cells = np.flatnonzero(is_inside.any(axis=0))
    low, high = bounds[[cells[0], cells[-1] + 1]] if len(cells) else bounds[[0, -1]]
    margin = _MARGIN * (high - low)
    return float(max(low - margin, bounds[0])), float(min(high + margin, bounds[-1]))
