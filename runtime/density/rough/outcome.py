"""What is known of a rough density, or why there is none."""

from typing import NamedTuple

from popc.runtime.abi import UnitLayout
from popc.runtime.arrays import Floats
from popc.runtime.density.grids.coordinates import Walls
from popc.runtime.density.grids.profiles import Profile
from popc.runtime.density.grids.thresholds import place_of
from popc.runtime.errors import ComputationError

MOST_ROUNDS = 20


class NoDensityError(ComputationError):
    def __init__(self, unit: UnitLayout, axis: int, walls: Walls, side: int) -> None:
        name, wall, cause = unit.variables[axis].name, walls[side], "spread without bound"
        if wall:
            cause = f"gather at {name} = {place_of(unit, walls, wall.place):g}"
        super().__init__(
            f"{name} has no stationary density, since the units {cause}. Simulate to see where "
            "they go." + " If it is an angle, declare it a phase." * (not (wall or unit.threshold))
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


def spread_nodes(unit: UnitLayout, alone: int, each_of_two: int) -> list[int]:
    return [alone if len(unit.spreads) == 1 else each_of_two] * len(unit.spreads)
