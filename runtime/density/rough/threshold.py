"""One variable below a threshold, by threshold integration (Richardson 2007, Phys. Rev. E 76,
021919).

For a unit of flux, q = D p obeys q′ = (f/D) q − 1 between the reset and the threshold, where it is
0, and q′ = (f/D) q below the reset. That is solved exactly for coefficients that are constant in
each cell, and in logarithms, so that neither steep drifts nor tiny rates matter.
"""

import numpy as np
from scipy import special

from popc.runtime.abi import UnitLayout
from popc.runtime.arrays import Floats
from popc.runtime.density.equations import with_slopes
from popc.runtime.density.grids.coordinates import Coordinate, Walls
from popc.runtime.density.grids.fitting import TooWeakError
from popc.runtime.density.grids.mesh import Points
from popc.runtime.density.grids.profiles import Profile
from popc.runtime.density.grids.thresholds import SLOW
from popc.runtime.density.inputs import Inputs
from popc.runtime.density.rough.outcome import MOST_ROUNDS, NoDensityError, Rough, spread_nodes

_CELLS = 300
# The mass below the support, that on each side of the core, and that which shows a cut.
_TAIL, _CORE, _PILED = 1e-17, 0.02, 1e-6
# Within one cell, q changes by at most this many powers of e.
_STEEPEST = 40.0
# Relative: the change of the coefficients from which a slope is taken.
_NUDGE = 1e-6


def settle_below_threshold(
    unit: UnitLayout, walls: Walls, inputs: Inputs, last: Profile | None
) -> Rough:
    """The cells close in on the mass, from where the `last` density lay. They always reach from
    the reset to the threshold.
    """
    core, least = (last.core, min(last.support[0], 0.0)) if last else ((0.0, 1.0), -2.0)
    coordinate = Coordinate(walls, sum(core) / 2, core[1] - core[0])
    low = max(coordinate.limits[0], 1.2 * float(coordinate.of(least)))
    for _ in range(MOST_ROUNDS):
        edges = coordinate.at(np.linspace(low, 0, _CELLS + 1))
        points = Points(unit, [(edges[1:] + edges[:-1]) / 2], spread_nodes(unit, 15, 5))
        items = points.called(unit.coefficients, inputs.t, inputs.values, inputs.parameters)
        drift, diffusion = points.table(items).real
        if not np.isfinite(drift + diffusion).all() or (diffusion < 0).any():
            return _undefined(unit)
        if not (diffusion > 0).any():
            raise TooWeakError(unit, "there is none", inputs.parameters)
        pooled = points.weights @ _solved(points, inputs, drift, diffusion, edges)[0]
        pooled = np.maximum(pooled, 0) / pooled.sum()
        first, *inner = np.searchsorted(np.cumsum(pooled), [_TAIL, _CORE, 1 - _CORE]).tolist()
        core = float(edges[inner[0]]), float(edges[inner[1] + 1])
        is_cut = not first and low > coordinate.limits[0]
        if not (first or is_cut) and pooled[0] > _PILED and not (walls[0] and walls[0].is_reached):
            break
        if not is_cut and inner[1] - inner[0] > 30 and min(first, (edges < 0).sum()) < 0.6 * _CELLS:
            profile = Profile(points.x[0].ravel(), pooled, (float(edges[first]), 1.0), core)
            return _weighed(points, inputs, edges, profile)
        if core[1] - core[0] < 1e-10:
            raise TooWeakError(unit, "the density shrinks to a point", inputs.parameters)
        coordinate = Coordinate(walls, sum(core) / 2, core[1] - core[0])
        least = min(edges[max(first - 1, 0)], 0.0)
        low = coordinate.limits[0] if is_cut else float(coordinate.of(least))
    raise NoDensityError(unit, 0, walls, 0)


def _undefined(unit: UnitLayout) -> Rough:
    """As under a negative rate in the square of the noise."""
    unknown = np.full(len(unit.averages), np.nan)
    return Rough(unknown, np.outer(unknown, np.ones(len(unit.reads))), unknown, [None])


def _solved(
    points: Points, inputs: Inputs, drift: Floats, diffusion: Floats, edges: Floats
) -> tuple[Floats, Floats]:
    """The masses of the units that are not held, and for each spread node the firing rate."""
    assert points.unit.threshold
    widths, diffusion = np.diff(edges), np.maximum(diffusion, 1e-200)
    steps = np.clip(drift / diffusion * widths, -_STEEPEST, 1e100)
    sources = np.log(np.clip(edges[1:], 0, widths))
    # What a cell's source adds to q at its lower edge, and to its mean of q.
    at_edge = special.exprel(-steps)
    in_cell = np.where(np.abs(steps) < 1e-6, 0.5, (1 - at_edge) / steps)
    falls = np.cumsum(np.minimum(steps, _STEEPEST)[..., ::-1], axis=-1)
    added = (sources + np.log(at_edge))[..., ::-1]
    lower = (np.logaddexp.accumulate(added + falls, axis=-1) - falls)[..., ::-1]
    upper = np.concatenate([lower[..., 1:], np.full_like(lower[..., :1], -np.inf)], axis=-1)
    means = np.logaddexp(upper + np.log(at_edge), sources + np.log(in_cell))
    levels = means + np.log(widths / diffusion)
    refractory_time = np.ravel(points.unit.threshold.places(inputs.parameters, points.draws)[-1])
    interval = np.logaddexp(np.logaddexp.reduce(levels, axis=-1), np.log(refractory_time))
    return np.exp(levels - interval[..., None]), np.exp(-interval)


def _weighed(points: Points, inputs: Inputs, edges: Floats, profile: Profile) -> Rough:
    unit, count = points.unit, len(points.unit.reads)
    assert unit.threshold
    arguments = inputs.varying(unit.reads, ())
    table, slopes = with_slopes(points, points.called(unit.coefficients, *arguments), count)
    # The rest of the mass is held at the reset.
    every = Points(unit, [np.append(profile.points, 0.0)], spread_nodes(unit, 15, 5))
    bodies, body_slopes = with_slopes(every, every.called(unit.bodies, *arguments), count)
    sizes = np.stack([np.abs(table[0]) + table[1], table[1] + 1e-300])
    nudges = _NUDGE / ((np.abs(slopes) / sizes).max(axis=(1, 2, 3), initial=0) + 1e-300)
    tables = np.concatenate([table[None], table + nudges[:, None, None, None] * slopes])
    masses, rates = _solved(points, inputs, tables[:, 0], tables[:, 1], edges)
    masses = np.concatenate([masses, 1 - masses.sum(axis=-1, keepdims=True)], axis=-1)
    bodies = np.where(masses[0] != 0, bodies, 0.0)
    found = every.averages(bodies, masses).real
    found[:, unit.threshold.rate] = rates @ points.weights
    total = (found[1:] - found[0]) / nudges[:, None] + every.averages(body_slopes, masses[0]).real
    deviations = every.averages(np.abs(bodies - found[0][:, None, None]), masses[0]).real
    drift, diffusion = points.averages(np.abs(table), masses[0, :, :-1]).real
    width = np.ptp(profile.core) / 5
    speed = max(drift / width, diffusion / width**2)
    deviations[unit.threshold.rate] = found[0, unit.threshold.rate] + SLOW * speed
    return Rough(found[0], total.T, deviations, [profile])
