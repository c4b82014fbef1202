"""Rare, long excursions of units with two variables, such as the spikes of excitable ones.

A domain may hold all but a millionth of the mass, and yet cut off spikes that make up most of a
variance. So the drift is followed from the cells where it points out of the domain.
"""

from dataclasses import replace

import numpy as np

from popc.runtime.abi import UnitLayout
from popc.runtime.arrays import Floats
from popc.runtime.density.grids.mesh import Mesh, sharp
from popc.runtime.density.grids.profiles import Profile
from popc.runtime.density.grids.walls import functions_at
from popc.runtime.density.inputs import Inputs
from popc.runtime.native.dual import Dual, derivative

# How many times longer a unit may be away than it would stay at a reflecting end, and the share of
# a variance that may then be lost.
_LONGER, _LOST = 10.0, 2e-3
_MOST_PATHS, _MOST_STEPS = 24, 200
# In widths of the domain: what counts as an excursion, and where one is given up.
_FAR, _FURTHEST = 0.3, 1e3


def linearised_drift(
    unit: UnitLayout, inputs: Inputs, x: Floats, draws: Floats | float = 0.0
) -> tuple[Floats, Floats]:
    """At points that are given by variable: all coefficients, and the Jacobian of the drift."""
    first, second = np.eye(2)[..., None]
    coordinates = [Dual(x[0], first), Dual(x[1], second), *(draws for _ in unit.spreads)]
    items = unit.coefficients(inputs.t, inputs.values, inputs.parameters, coordinates, sharp)
    values = np.array([derivative(each, 0, 1) + np.zeros(x.shape[1]) for each in items])
    return values, np.array([derivative(each, 1, 1) + np.zeros(x.shape) for each in items[:2]])


def _reaches(unit: UnitLayout, inputs: Inputs, x: Floats, domain: Floats) -> Floats:
    """The least and the most of each variable on each path, by linearly implicit Euler steps."""
    low, high = domain.T[..., None]
    widths, reaches = np.where(np.isfinite(high - low), high - low, 2 * np.pi), np.array([x, x])
    for _ in range(_MOST_STEPS):
        (f, g, *_), ((a, b), (c, d)) = linearised_drift(unit, inputs, x)
        outside = np.maximum(np.maximum(low - x, x - high), 0)
        trace, determinant = a + d, a * d - b * c
        growth = np.maximum((trace + np.sqrt(trace**2 - 4 * determinant + 0j)).real / 2, 0)
        turning = np.sqrt(np.maximum(determinant - trace**2 / 4, 0))
        speeds = (np.abs([f, g]) / (widths + outside)).max(axis=0)
        h = 1 / (3 * growth + 20 * turning + 10 * speeds + 1e-300)
        step = np.array([(1 - h * d) * f + h * b * g, h * c * f + (1 - h * a) * g])
        moved = x + h * step / (1 - h * trace + h * h * determinant)
        is_away = (outside > 0).any(axis=0) & (outside < _FURTHEST * widths).all(axis=0)
        if not (is_away := is_away & np.isfinite(moved).all(axis=0)).any():
            break
        x = np.where(is_away, moved, x)
        reaches = np.array([np.minimum(reaches[0], x), np.maximum(reaches[1], x)])
    return reaches


@np.errstate(all="ignore")
def with_excursions(
    mesh: Mesh, masses: Floats, inputs: Inputs, profiles: list[Profile | None]
) -> list[Profile | None]:
    """With supports that hold every excursion which may matter. A threshold ends them all."""
    if mesh.unit.threshold:
        return profiles
    pooled, places = (
        np.abs(mesh.pooled(masses)),
        np.meshgrid(*(x.nodes for x in mesh.axes), indexing="ij"),
    )
    drift, points = functions_at(mesh.unit, inputs, list(places))[:2], np.array(places)
    domain = np.array([x.domain if x.stretch else (-np.inf, np.inf) for x in mesh.axes])
    is_leaving = np.zeros(pooled.shape, dtype=bool)
    for index, axis in enumerate(mesh.axes):
        for end, side in ((0, -1), (-1, 1)):
            if axis.stretch and axis.stretch.open_ends[end]:
                edge = (slice(None),) * index + (end,)
                is_leaving[edge] |= side * drift[index][edge] > 0
                points[index][edge] = domain[index, end] + side * 1e-3 * axis.widths[end]
    chosen = np.argsort(-(pooled * is_leaving).ravel())[: min(_MOST_PATHS, is_leaving.sum())]
    low, high = _reaches(mesh.unit, inputs, points.reshape(2, -1)[:, chosen], domain)
    beyond = np.maximum(np.maximum(domain[:, :1] - low, high - domain[:, 1:]), 0)
    # The core spans about four standard deviations.
    deviations = np.array([[np.ptp(each.core) / 4 if each else np.inf] for each in profiles])
    is_far = (beyond > _FAR * np.ptp(domain, axis=1, keepdims=True)).any(axis=0)
    lost = _LONGER * pooled.ravel()[chosen] * ((beyond / deviations) ** 2).max(axis=0) * is_far
    if not lost.sum() > _LOST:
        return profiles
    matters = lost > 1e-2 * lost.max()
    ends = zip(profiles, low[:, matters].min(axis=1), high[:, matters].max(axis=1), strict=True)
    return [
        x and replace(x, support=(min(x.support[0], y), max(x.support[1], z))) for x, y, z in ends
    ]
