"""A population's stationary density for any inputs, roughly, on a grid that is found for it.

With one variable on a line it has the closed form p ∝ exp(∫ f/D dx) / D. With two, a box grows from
the points where the drift vanishes until it holds the mass.
"""

from typing import Any, NamedTuple

import numpy as np

from popc.runtime.abi import UnitLayout
from popc.runtime.arrays import Floats
from popc.runtime.density.dual import Dual, derivative
from popc.runtime.density.equations import with_slopes
from popc.runtime.density.grids import fitting
from popc.runtime.density.grids.coordinates import Coordinate, Walls
from popc.runtime.density.grids.fitting import TooWeakError
from popc.runtime.density.grids.mesh import Grid, Mesh, Points, sharp
from popc.runtime.density.grids.profiles import (
    Profile,
    box,
    cut_masses,
    last_harmonics,
    profile_on,
    smoothed,
)
from popc.runtime.density.inputs import Inputs
from popc.runtime.density.steady.stationary import Population, Stationary
from popc.runtime.equilibria.system import kronecker_sequence
from popc.runtime.errors import ComputationError

# On a line: the points, and by how much ln p has fallen at the ends of the support and the core.
_POINTS, _SUPPORT, _CORE = 400, 42.0, 2.5
# In the plane: the cells of each variable, the mass outside the support, and that at a cut.
_CELLS, PLANE_TAIL, _CUT = 36, 2e-5, 1e-4
_MOST_ROUNDS = 20


class NoDensityError(ComputationError):
    def __init__(self, unit: UnitLayout, axis: int, wall: float | None) -> None:
        name = unit.variables[axis].name
        cause = "spread without bound" if wall is None else f"gather at {name} = {wall:g}"
        super().__init__(
            f"{name} has no stationary density, since the units {cause}. Simulate to see where "
            "they go" + (". If it is an angle, declare it a phase." if wall is None else ".")
        )


class Rough(NamedTuple):
    averages: Floats
    # By average and by value that is read.
    slopes: Floats
    # The mean absolute deviation of each averaged function, which exists whenever its mean does.
    deviations: Floats
    # For each variable; None for a phase.
    profiles: list[Profile | None]
    is_resolved: bool = True


class Settling:
    """Where a population settles. It raises NoDensityError or TooWeakError where it cannot tell."""

    def __init__(self, unit: UnitLayout, walls: list[Walls], typical: Floats) -> None:
        self._unit, self._walls, self._typical = unit, walls, typical
        self._circles: dict[int, Population] = {}
        self._last: list[Profile | None] = [None, None]

    @np.errstate(all="ignore")
    def at(self, inputs: Inputs) -> Rough:
        if len(self._unit.variables) > 1:
            return self._in_the_plane(inputs)
        return self._on_a_circle(inputs) if self._unit.is_phase[0] else self._on_a_line(inputs)

    def _spread_nodes(self, alone: int, each_of_two: int) -> list[int]:
        count = len(self._unit.spreads)
        return [alone if count == 1 else each_of_two] * count

    def _on_a_circle(self, inputs: Inputs) -> Rough:
        for cells in (17, 33, 65, 129, 257):
            if cells not in self._circles:
                grid = Grid((None,), (cells, *self._spread_nodes(25, 7)))
                self._circles[cells] = Population(Mesh(self._unit, grid))
            found = self._circles[cells].stationary(inputs)
            # An average is off by about the square of the last harmonics.
            tail = last_harmonics(found.mesh.pooled(found.masses))
            if is_resolved := tail < (0.02 if cells < 100 else 0.2):
                break
        return Rough(found.averages, found.slopes, found.deviations, [None], is_resolved)

    def _on_a_line(self, inputs: Inputs) -> Rough:
        """The points close in on the mass. Far wells are kept in view until they can be weighed."""
        unit, walls, centre = self._unit, self._walls[0], float(self._typical[0])
        coordinate = Coordinate(walls, centre, abs(centre) or 1.0)
        (low, high), keeps_wells = coordinate.limits, True
        count = _POINTS * (2 if unit.spreads else 1)
        for _ in range(_MOST_ROUNDS):
            edges = coordinate.at(np.linspace(low, high, 2 * count + 1))
            x, widths, edges = edges[1::2], np.diff(edges[::2]), edges[::2]
            points = Points(unit, [x], self._spread_nodes(15, 5))
            drift, diffusion = points.table(
                points.called(unit.coefficients, *inputs.varying((), ()))
            ).real
            if not (diffusion > 0).any():
                raise TooWeakError(unit, "there is none", inputs.parameters)
            diffusion = np.maximum(diffusion, 1e-300)
            masses = _masses(drift / diffusion, diffusion, widths)
            pooled = points.weights @ masses
            levels = np.log(pooled / pooled.max())
            is_well = np.append(((drift[:, :-1] > 0) & (drift[:, 1:] <= 0)).any(axis=0), False)
            is_kept = (levels > -_SUPPORT) | (is_well & keeps_wells)
            first, last = _hull(is_kept, 1 + keeps_wells)
            inner = _hull((levels > -_CORE) | (is_well & is_kept), 1)
            core = float(edges[inner[0]]), float(edges[inner[1]])
            is_cut = np.array([levels[0], levels[-1]]) > -_SUPPORT
            is_at_limit = np.array([low, high]) == coordinate.limits
            is_fitting = last - first > 0.4 * count and inner[1] - inner[0] > 10
            is_open = [not (wall and wall.is_reached) for wall in walls]
            is_piled = is_open & (np.array([levels[0], levels[-1]]) > -12)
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
        wall = walls[int(levels[-1] > levels[0])]
        raise NoDensityError(unit, 0, wall.place if wall else None)

    def _in_the_plane(self, inputs: Inputs) -> Rough:
        unit, side, axis = self._unit, 0, 0
        profiles = self._around_rest_points(inputs)
        narrowings = [0, 0]
        for _ in range(_MOST_ROUNDS):
            stretches = tuple(
                x and fitting.stretch_around(walls, [x], 2)
                for x, walls in zip(profiles, self._walls, strict=True)
            )
            grid = Grid(stretches, (_CELLS, _CELLS, *self._spread_nodes(3, 3)))
            found = Stationary(Population(Mesh(unit, grid)), inputs)
            if not found.is_defined:
                break
            own = plane_profiles(found)
            marginals = zip(found.mesh.axes, found.mesh.marginals(found.masses), strict=True)
            cuts = np.array([cut_masses(*each) for each in marginals])
            is_done = cuts.max() <= _CUT
            axis, side = map(int, np.unravel_index(cuts.argmax(), cuts.shape))
            for index, (stretch, profile) in enumerate(zip(stretches, own, strict=True)):
                if not (stretch and profile):
                    continue
                if cuts[index].max() > _CUT:
                    wider = stretch.widened(
                        *np.where(cuts[index] > _CUT, 0.3 + (cuts[index] > 0.2), 0)
                    )
                    profiles[index] = box(*wider.domain)
                    continue
                share = np.ptp(profile.support) / np.ptp(stretch.domain)
                # A variable that the noise does not reach would be closed in on for ever.
                if share < 0.6 and narrowings[index] < 4 and cuts.max() <= _CUT:
                    profiles[index], is_done = box(*profile.support), False
                    narrowings[index] += 1
            if is_done:
                self._last = own
                return Rough(found.averages, found.slopes, found.deviations, own)
        wall = self._walls[axis][side]
        raise NoDensityError(unit, axis, wall.place if wall else None)

    def _around_rest_points(self, inputs: Inputs) -> list[Profile | None]:
        """Boxes that hold each with five standard deviations of its linearised equations."""
        places, deviations = _rest_points(self._unit, inputs, self._typical, self._walls)
        found: list[Profile | None] = []
        for axis, centre in enumerate(self._typical):
            reach = np.fmax(5 * deviations[axis], 1e-3 * np.abs(places[axis]))
            ends = np.append(places[axis] - reach, places[axis] + reach)
            if not np.ptp(np.append(ends, ends[:1] if ends.size else 0)) > 0:
                ends = np.array([-1, 1]) * (abs(centre) or 1.0) + (ends[0] if ends.size else centre)
            if (last := self._last[axis]) and last.core[0] < ends.mean() < last.core[1]:
                ends = np.append(ends, last.support)
            found.append(
                None
                if self._unit.is_phase[axis]
                else box(ends.min(), ends.max(), self._walls[axis])
            )
        return found


def plane_profiles(found: Stationary) -> list[Profile | None]:
    pairs = zip(found.mesh.axes, found.mesh.marginals(found.masses), strict=True)
    return [x.stretch and profile_on(x, smoothed(marginal), PLANE_TAIL) for x, marginal in pairs]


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


def _masses(slopes: Floats, diffusion: Floats, widths: Floats) -> Floats:
    levels = _integral(np.clip(slopes, -1e200, 1e200), widths) + np.log(widths / diffusion)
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
    first, second = np.eye(2)[..., None]
    for _ in range(30):
        coordinates = [Dual(x[0], first), Dual(x[1], second), *(draws for _ in unit.spreads)]
        items = unit.coefficients(inputs.t, inputs.values, inputs.parameters, coordinates, sharp)
        f, g, *diffusions = (derivative(each, 0, 1) for each in items)
        (a, b), (c, d) = (derivative(each, 1, 1) + 0 * x for each in items[:2])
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
