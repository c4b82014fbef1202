"""The values of a variable that no unit can pass, such as 0 under a noise √x or x."""

from collections.abc import Sequence

import numpy as np

from popc.runtime.abi import UnitLayout
from popc.runtime.arrays import Floats, stacked
from popc.runtime.density.grids.coordinates import Wall, Walls
from popc.runtime.density.grids.mesh import Mesh, sharp
from popc.runtime.density.grids.thresholds import place_of
from popc.runtime.density.inputs import Inputs
from popc.runtime.errors import ArgumentError, ComputationError, warn

# The share of the units that may start beyond a wall, and is then put at it.
_NEGLIGIBLE = 1e-9


def functions_at(unit: UnitLayout, inputs: Inputs, x: list[Floats], bodies: bool = False) -> Floats:
    """The coefficients, or the bodies, by item and point, for the median of each spread."""
    coordinates = [*x, *np.zeros(len(unit.spreads))]
    function = unit.bodies if bodies else unit.coefficients
    items = function(inputs.t, inputs.values, inputs.parameters, coordinates, sharp)
    return stacked(items, np.broadcast_shapes(*map(np.shape, x)))


def generic(inputs: Inputs) -> Inputs:
    """With values at which no term vanishes by chance."""
    shifts = 0.1 * np.sqrt(2.0 + np.arange(len(inputs.values))) % 0.3 + 0.1
    return inputs._replace(
        values=inputs.values + shifts * (np.abs(inputs.values) + (inputs.values == 0))
    )


@np.errstate(all="ignore")
def find_walls(unit: UnitLayout, inputs: Inputs, typical: Floats) -> list[Walls]:
    """For each variable, the nearest on either side of a unit's `typical` initial state.

    Units that fire come back to their reset, wherever they have started.
    """
    found: list[Walls] = []
    threshold = unit.threshold and Wall(1.0, True, tuple(inputs.parameters.tolist()))
    typical = np.append(0.0, typical[1:]) if threshold else typical
    for axis, places in enumerate(unit.singular_points(inputs.parameters)):
        sides: dict[int, list[Wall]] = {1: [], -1: []}
        for place in () if unit.is_phase[axis] else filter(np.isfinite, map(float, places)):
            apart = abs(typical[axis] - place) > 1e-12 * abs(place)
            for side in (int(np.sign(typical[axis] - place)),) if apart else (1, -1):
                if wall := _wall_at(unit, inputs, typical, axis, place, side):
                    sides[side].append(wall)
                    break
        found.append((max(sides[1], default=None), min(sides[-1], default=None)))
    if threshold:
        low, high = found[0]
        if high and high.place <= threshold.place:
            name, place = unit.variables[0].name, place_of(unit, (low, threshold), high.place)
            raise ComputationError(
                f"no unit passes {name} = {place:g}, where its noise vanishes, and so none gets "
                "from the reset to the threshold. Leave the event out, or use the exact system."
            )
        found[0] = low, threshold
    return found


def _wall_at(
    unit: UnitLayout, inputs: Inputs, typical: Floats, axis: int, place: float, side: int
) -> Wall | None:
    """For units on this side of the place. It is told by the powers that the coefficients go as."""
    near = place + side * (1e-7 * abs(place) or 1e-40) * np.array([1.0, 2.0, -1.0])

    def beside(inputs: Inputs, shift: float) -> tuple[Floats, Floats]:
        """The drift inwards and the diffusion: at two points inside, and at one beyond."""
        x = [near if i == axis else y + shift * (abs(y) or 1) for i, y in enumerate(typical)]
        table = functions_at(unit, inputs, x)
        has_noise = (axis, axis) in unit.diffusion
        own = table[len(x) + unit.diffusion.index((axis, axis))] if has_noise else 0 * near
        return side * table[axis], own

    drift, diffusion = beside(generic(inputs), 0.137)
    if not (np.isfinite(drift[0]) and diffusion[0] >= 0):
        return None
    drift_power, power = np.log2(np.abs([drift[1] / drift[0], diffusion[1] / diffusion[0]]))
    is_undefined = not (np.isfinite(drift[2]) and diffusion[2] >= 0) or drift_power < -0.5
    if abs(power - 1) < 0.1:
        return Wall(place, True) if is_undefined or beside(inputs, 0.0)[0][0] >= 0 else None
    if diffusion[0]:
        is_invariant = power > 1 and drift_power > 0.5
    else:
        # Where the drift only pulls towards the place, the units gather there: that needs no wall.
        is_invariant = drift_power > 0.5 and drift[0] != beside(generic(inputs), 0.291)[0][0]
    return Wall(place, False) if is_undefined or is_invariant else None


def common_walls(unit: UnitLayout, by_node: Sequence[list[Walls]]) -> list[Walls]:
    """The nodes of a network share a grid, and so its ends."""
    places = [[x and x[:2] for own in each for x in own] for each in by_node]
    for node in (index for index, each in enumerate(places) if each != places[0]):
        name = unit.variables[0].name
        raise ArgumentError(
            f"the range of {name} ends at other places at node {node} than at node 0, and all "
            f"nodes share one grid. Measure {name} from its end, and in units of its range if it "
            "has two. Or use a closure, or the exact system."
        )
    return by_node[0]


def _beyond(walls: Walls, x: Floats, shares: Floats) -> list[Floats]:
    """For each end: where units start beyond its wall, if more than a negligible share does."""
    low, high = walls
    top = high.place if high and not high.is_threshold else np.inf
    sides = x < (low.place if low else -np.inf), x > top
    return [x[each & (shares[each].sum() > _NEGLIGIBLE)] for each in sides]


@np.errstate(all="ignore")
def holding_the_start(
    unit: UnitLayout, inputs: Inputs, walls: list[Walls], positions: list[Floats], shares: Floats
) -> list[Walls]:
    """A run does without a wall that has units on both sides."""
    found: list[Walls] = []
    for axis, own in enumerate(walls):
        ends = list(own)
        for end, outside in enumerate(_beyond(own, positions[axis], shares)):
            x = [
                outside if i == axis else np.median(y, keepdims=True)
                for i, y in enumerate(positions)
            ]
            table = functions_at(unit, inputs, x)
            noises = [len(x) + k for k, (i, j) in enumerate(unit.diffusion) if i == j]
            if (wall := own[end]) and not (np.isfinite(table).all() and (table[noises] >= 0).all()):
                name, place = unit.variables[axis].name, place_of(unit, own, wall.place)
                raise ArgumentError(
                    f"some units start beyond {name} = {place:g}, where their equations are "
                    "undefined. Narrow the initial distribution, or cut it off with max or min."
                )
            ends[end] = None if outside.size else own[end]
        found.append((ends[0], ends[1]))
    return found


def warn_of_other_side(
    unit: UnitLayout, walls: list[Walls], positions: list[Floats], shares: Floats
) -> None:
    for name, own, x in zip(unit.variables, walls, positions, strict=True):
        for wall, outside, side in zip(own, _beyond(own, x, shares), (1, -1), strict=True):
            if wall and not wall.is_reached and outside.size:
                place, inside = (place_of(unit, own, wall.place + each) for each in (0, side))
                sign = ">" if inside > place else "<"
                warn(
                    f"no unit passes {name.name} = {place:g}, and some start on each side. Only "
                    f"states with {name.name} {sign} {place:g} are sought: start on the other "
                    "side for the rest."
                )


def refuse_crossing(mesh: Mesh, coefficients: Floats, masses: Floats) -> None:
    """Where the noise vanishes linearly, only the drift keeps the units on their side."""
    if masses.ndim > 2:
        for each in zip(coefficients, masses, strict=True):
            refuse_crossing(mesh, *each)
        return
    for index, axis in enumerate(mesh.axes):
        for end, side in ((0, 1), (1, -1)):
            if not axis.stretch or axis.stretch.open_ends[end] or (end and axis.held):
                continue
            drift, weights, x = (
                np.moveaxis(each.reshape(mesh.shape), 1 + index, 0)[::side][:2]
                for each in (
                    coefficients[index],
                    np.abs(masses),
                    mesh.x[index] + np.zeros(mesh.shape),
                )
            )
            place = axis.domain[end]
            at_wall = drift[0] + (drift[1] - drift[0]) * (place - x[0]) / (x[1] - x[0])
            is_outward = side * at_wall < -0.1 * np.abs(drift[1] - drift[0])
            if mesh.weights @ (weights[0] * is_outward).sum(axis=1) > 1e-4:
                name = mesh.unit.variables[index].name
                place = place_of(mesh.unit, axis.stretch.coordinate.walls, place)
                raise ComputationError(
                    f"the drift takes units across {name} = {place:g}, where their noise vanishes, "
                    "and the grid ends there. Keep the drift inward, or use the exact system."
                )
