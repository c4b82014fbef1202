"""The values of a variable that no unit can pass, such as 0 under a noise √x or x."""

import numpy as np

from popc.runtime.abi import UnitLayout
from popc.runtime.arrays import Floats, stacked
from popc.runtime.density.equations import Inputs
from popc.runtime.density.grids.coordinates import Wall, Walls
from popc.runtime.density.grids.mesh import sharp
from popc.runtime.errors import ArgumentError


def functions_at(unit: UnitLayout, inputs: Inputs, x: list[Floats], bodies: bool = False) -> Floats:
    """The coefficients, or the bodies, by item and point, for the median of each spread."""
    coordinates = [*x, *np.zeros(len(unit.spreads))]
    function = unit.bodies if bodies else unit.coefficients
    items = function(inputs.t, inputs.values, inputs.parameters, coordinates, sharp)
    return stacked(items, np.broadcast_shapes(*map(np.shape, x)))


def generic(inputs: Inputs) -> Inputs:
    """With values at which no term vanishes by chance."""
    shifts = 0.1 * np.sqrt(2.0 + np.arange(len(inputs.values))) % 0.3 + 0.1
    return inputs._replace(values=inputs.values + shifts * (np.abs(inputs.values) + (inputs.values == 0)))


@np.errstate(all="ignore")
def find_walls(unit: UnitLayout, inputs: Inputs, typical: Floats) -> list[Walls]:
    """For each variable, the nearest on either side of a unit's `typical` initial state."""
    _refuse_unless_periodic(unit, generic(inputs), typical)
    found: list[Walls] = []
    for axis, places in enumerate(unit.singular_points(inputs.parameters)):
        sides: dict[int, list[Wall]] = {1: [], -1: []}
        for place in () if unit.is_phase[axis] else filter(np.isfinite, map(float, places)):
            apart = abs(typical[axis] - place) > 1e-12 * abs(place)
            for side in (int(np.sign(typical[axis] - place)),) if apart else (1, -1):
                if wall := _wall_at(unit, inputs, typical, axis, place, side):
                    sides[side].append(wall)
                    break
        found.append((max(sides[1], default=None), min(sides[-1], default=None)))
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


def _refuse_unless_periodic(unit: UnitLayout, inputs: Inputs, typical: Floats) -> None:
    for axis in np.flatnonzero(unit.is_phase):
        angles = np.array([[-2.3, -0.4, 1.3]]) + np.array([[0], [2 * np.pi]])
        x = [angles if i == axis else y + 0.137 * (abs(y) or 1) for i, y in enumerate(typical)]
        table = np.concatenate([functions_at(unit, inputs, x, each) for each in (False, True)])
        if (np.ptp(table, axis=1).max(axis=1) > 1e-9 * np.abs(table).max(axis=(1, 2))).any():
            raise ArgumentError(
                f"the equations change when {unit.variables[axis].name} makes a whole turn, so "
                "its density does not live on a circle. Use it only inside sin and cos, with whole "
                "multiples, or use the exact system."
            )
