"""One variable on a line, whose stationary density is p ∝ exp(∫ f/D dx) / D."""

from typing import Any

import numpy as np

from popc.runtime.abi import UnitLayout
from popc.runtime.arrays import Floats
from popc.runtime.density.equations import with_slopes
from popc.runtime.density.grids.coordinates import Coordinate, Walls
from popc.runtime.density.grids.fitting import TooWeakError
from popc.runtime.density.grids.mesh import Points
from popc.runtime.density.grids.profiles import Profile
from popc.runtime.density.inputs import Inputs
from popc.runtime.density.rough.outcome import MOST_ROUNDS, NoDensityError, Rough, spread_nodes

_POINTS = 400
# By how much ln p has fallen at the ends of the support and of the core, and by how much at least
# at the end of a density that can be normalised.
_SUPPORT, _CORE, _FADED = 42.0, 2.5, 12.0


def settle_on_a_line(unit: UnitLayout, walls: Walls, centre: float, inputs: Inputs) -> Rough:
    """The points close in on the mass. Far wells are kept in view until they can be weighed."""
    coordinate = Coordinate(walls, centre, abs(centre) or 1.0)
    (low, high), keeps_wells = coordinate.limits, True
    count = _POINTS * (2 if unit.spreads else 1)
    is_open = np.array([not (wall and wall.is_reached) for wall in walls])
    for _ in range(MOST_ROUNDS):
        edges = coordinate.at(np.linspace(low, high, 2 * count + 1))
        x, widths, edges = edges[1::2], np.diff(edges[::2]), edges[::2]
        points = Points(unit, [x], spread_nodes(unit, 15, 5))
        items = points.called(unit.coefficients, inputs.t, inputs.values, inputs.parameters)
        drift, diffusion = points.table(items).real
        if not (diffusion > 0).any():
            raise TooWeakError(unit, "there is none", inputs.parameters)
        masses = _masses(drift, np.maximum(diffusion, 1e-300), widths)
        pooled = points.weights @ masses
        levels = np.log(pooled / pooled.max())
        is_well = np.append(((drift[:, :-1] > 0) & (drift[:, 1:] <= 0)).any(axis=0), False)
        is_kept = (levels > -_SUPPORT) | (is_well & keeps_wells)
        first, last = _hull(is_kept, 1 + keeps_wells)
        inner = _hull((levels > -_CORE) | (is_well & is_kept), 1)
        core = float(edges[inner[0]]), float(edges[inner[1]])
        is_cut, is_piled = levels[[0, -1]] > -_SUPPORT, is_open & (levels[[0, -1]] > -_FADED)
        is_at_limit = np.equal((low, high), coordinate.limits)
        is_fitting = last - first > 0.4 * count and inner[1] - inner[0] > 10
        if is_fitting and not (keeps_wells or is_piled.any() or (is_cut & ~is_at_limit).any()):
            profile = Profile(x, pooled, (float(edges[first]), float(edges[last])), core)
            return _weighed(points, inputs, masses, widths, profile)
        if (is_piled & is_at_limit & [bool(each) for each in walls]).any():
            break
        keeps_wells &= not is_fitting and (is_kept & (levels <= -_SUPPORT)).any()
        if core[1] - core[0] < 1e-10 * abs(core[0]):
            raise TooWeakError(unit, "the density shrinks to a point", inputs.parameters)
        coordinate = Coordinate(walls, sum(core) / 2, core[1] - core[0])
        low, high = np.where(is_cut, coordinate.limits, coordinate.of(edges[[first, last]]))
        if not (low < high and np.isfinite(coordinate.at(np.array([low, high]))).all()):
            break
    raise NoDensityError(unit, 0, walls, int(levels[-1] > levels[0]))


def _hull(flags: Any, margin: int) -> tuple[int, int]:
    """The edges of the cells that are flagged, with a few more on each side."""
    cells = np.flatnonzero(flags)
    return max(int(cells[0]) - margin, 0), min(int(cells[-1]) + 1 + margin, len(flags))


def _integral(slopes: Floats, widths: Floats) -> Floats:
    """From the middle outwards, since far out it may be huge."""
    terms = slopes * widths
    steps, middle = (terms[..., 1:] + terms[..., :-1]) / 2, slopes.shape[-1] // 2
    left = -np.cumsum(steps[..., :middle][..., ::-1], axis=-1)[..., ::-1]
    return np.concatenate(
        [left, np.zeros_like(terms[..., :1]), np.cumsum(steps[..., middle:], axis=-1)], -1
    )


def _masses(drift: Floats, diffusion: Floats, widths: Floats) -> Floats:
    slopes = np.clip(drift / diffusion, -1e200, 1e200)
    levels = _integral(slopes, widths) + np.log(widths / diffusion)
    levels = np.nan_to_num(levels, nan=-1e300)
    masses = np.exp(levels - levels.max(axis=1, keepdims=True))
    return np.asarray(masses / masses.sum(axis=1, keepdims=True))


def _weighed(
    points: Points, inputs: Inputs, masses: Floats, widths: Floats, profile: Profile
) -> Rough:
    unit, count = points.unit, len(points.unit.reads)
    arguments = inputs.varying(unit.reads, ())
    (f, d), slopes = with_slopes(points, points.called(unit.coefficients, *arguments), count)
    bodies, body_slopes = with_slopes(points, points.called(unit.bodies, *arguments), count)
    bodies = np.where(masses > 0, bodies, 0.0)
    relative = slopes[:, 1] / d
    moves = _integral(np.nan_to_num((slopes[:, 0] - f * relative) / d * (masses > 1e-40)), widths)
    moves = masses * (moves - np.nan_to_num(relative))
    moves -= masses * moves.sum(axis=-1, keepdims=True)
    averages = points.averages(bodies, masses).real
    total = points.averages(bodies, moves) + points.averages(body_slopes, masses)
    deviations = points.averages(np.abs(bodies - averages[:, None, None]), masses).real
    return Rough(averages, total.real.T, deviations, [profile])
