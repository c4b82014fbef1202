"""Two variables: a box grows from the points where the drift vanishes, until it holds the mass."""

import numpy as np

from popc.runtime.abi import UnitLayout
from popc.runtime.arrays import Floats
from popc.runtime.density.grids.coordinates import Walls
from popc.runtime.density.grids.fitting import TooWeakError, stretch_around
from popc.runtime.density.grids.mesh import Grid, Mesh
from popc.runtime.density.grids.profiles import Profile, box, profile_on, smoothed
from popc.runtime.density.inputs import Inputs
from popc.runtime.density.rough.excursions import linearised_drift
from popc.runtime.density.rough.outcome import MOST_ROUNDS, NoDensityError, Rough, spread_nodes
from popc.runtime.density.stationary import Population, Stationary
from popc.runtime.equilibria.system import kronecker_sequence

# The cells of each variable, the mass outside the support, and that at a cut.
_CELLS, _TAIL, _CUT = 36, 2e-5, 1e-4
_MOST_NARROWINGS = 6


def settle_in_the_plane(
    unit: UnitLayout, walls: list[Walls], boxes: list[Profile | None], inputs: Inputs
) -> Rough:
    """From these first `boxes`, of which a phase has none."""
    narrowings = [0, 0]
    for _ in range(MOST_ROUNDS):
        pairs = zip(walls, boxes, strict=True)
        stretches = tuple(stretch_around(x, [y], 2) if y else None for x, y in pairs)
        mesh = Mesh(unit, Grid(stretches, (_CELLS, _CELLS, *spread_nodes(unit, 3, 3))))
        found = Stationary(Population(mesh), inputs)
        if not found.is_defined:
            raise TooWeakError(unit, "no grid gives it a stationary density", inputs.parameters)
        own, cuts = plane_profiles(found), mesh.cuts(found.masses)
        is_done = cuts.max() <= _CUT
        for axis, (stretch, profile) in enumerate(zip(stretches, own, strict=True)):
            if not (stretch and profile):
                continue
            if cuts[axis].max() > _CUT:
                shares = np.where(cuts[axis] > _CUT, 0.3 + (cuts[axis] > 0.2), 0)
                boxes[axis] = box(*stretch.widened(*shares).domain)
            is_wide = np.ptp(profile.support) < 0.6 * np.ptp(stretch.domain)
            if is_wide and cuts.max() <= _CUT and narrowings[axis] < _MOST_NARROWINGS:
                boxes[axis], is_done = box(*profile.support), False
                narrowings[axis] += 1
        if is_done:
            return Rough(found.averages, found.slopes, found.deviations, own)
    axis, side = map(int, np.unravel_index(cuts.argmax(), cuts.shape))
    raise NoDensityError(unit, axis, walls[axis], side)


def plane_profiles(found: Stationary) -> list[Profile | None]:
    pairs = zip(found.mesh.axes, found.mesh.marginals(found.masses), strict=True)
    return [profile_on(x, smoothed(own), _TAIL) if x.stretch else None for x, own in pairs]


def first_boxes(
    unit: UnitLayout,
    walls: list[Walls],
    typical: Floats,
    inputs: Inputs,
    last: list[Profile | None],
) -> list[Profile | None]:
    """They hold each rest point with five standard deviations of its linearised equations, and the
    `last` density if that lay there.
    """
    places, deviations = _rest_points(unit, inputs, typical, walls)
    if unit.threshold and unit.threshold.landing:
        # Units that keep firing have no rest point, and then only the jump gives a scale.
        (landed,) = unit.threshold.landing(inputs.parameters, typical[1:])
        places = np.column_stack([places, (0.0, landed)])
        deviations = np.column_stack([deviations, (0.0, 0.4 * abs(landed - typical[1]))])
    found: list[Profile | None] = []
    for axis, (centre, before) in enumerate(zip(typical, last, strict=True)):
        reach = np.fmax(5 * deviations[axis], 1e-3 * np.abs(places[axis]))
        ends = np.append(places[axis] - reach, places[axis] + reach)
        if not (ends.size and np.ptp(ends) > 0):
            ends = np.array([-1, 1]) * (abs(centre) or 1.0) + (ends[0] if ends.size else centre)
        if before and before.core[0] < ends.mean() < before.core[1]:
            ends = np.append(ends, before.support)
        found.append(None if unit.is_phase[axis] else box(ends.min(), ends.max(), walls[axis]))
    return found


def _rest_points(
    unit: UnitLayout, inputs: Inputs, typical: Floats, walls: list[Walls]
) -> tuple[Floats, Floats]:
    """By variable and point: where the drift vanishes, and the standard deviations there.

    Those solve the Lyapunov equation A Σ + Σ Aᵀ + 2D = 0, up to their sign.
    """
    uniform = kronecker_sequence(32, 3).T
    sizes = np.where(typical == 0, 1.0, np.abs(typical))[:, None]
    x = typical[:, None] + sizes * (2 * uniform[:2] - 1) * 10 ** (4 * uniform[2] - 2)
    draws = np.resize([0.0, 1.0, -1.0], 32)
    for _ in range(30):
        (f, g, *diffusions), ((a, b), (c, d)) = linearised_drift(unit, inputs, x, draws)
        step = np.array([d * f - b * g, a * g - c * f]) / (a * d - b * c)
        x = x - step
        is_found = (np.abs(step) <= 1e-6 * np.abs(x) + 1e-12 * sizes).all(axis=0)
        if (is_found | np.isnan(step).any(axis=0)).all():
            break
    noise = dict(zip(unit.diffusion, diffusions, strict=True))
    p, q, r = (noise.get(pair, 0.0) for pair in ((0, 0), (0, 1), (1, 1)))
    determinant = np.abs(a * d - b * c)
    damping = np.maximum(np.abs(a + d), 0.05 * np.sqrt(determinant)) * determinant
    variances = np.array(
        [
            determinant * p + d * d * p - 2 * b * d * q + b * b * r,
            determinant * r + c * c * p - 2 * a * c * q + a * a * r,
        ]
    )
    for own, (low, high) in zip(x, walls, strict=True):
        is_found &= (own > (low.place if low else -np.inf)) & (
            own < (high.place if high else np.inf)
        )
    return x[:, is_found], np.sqrt(np.abs(variances / damping))[:, is_found]
