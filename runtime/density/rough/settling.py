"""Where a population settles, whatever its variables."""

from collections.abc import Sequence

import numpy as np

from popc.runtime.abi import UnitLayout
from popc.runtime.arrays import Floats
from popc.runtime.density.grids.coordinates import Walls
from popc.runtime.density.grids.mesh import Grid, Mesh
from popc.runtime.density.grids.profiles import Profile, last_harmonics
from popc.runtime.density.inputs import Inputs
from popc.runtime.density.rough.line import settle_on_a_line
from popc.runtime.density.rough.outcome import Rough, spread_nodes
from popc.runtime.density.rough.plane import first_boxes, settle_in_the_plane
from popc.runtime.density.rough.threshold import settle_below_threshold
from popc.runtime.density.stationary import Population


class Settling:
    """`typical` is a unit's initial state. One phase also has slopes by the `varied` parameters."""

    def __init__(
        self, unit: UnitLayout, walls: list[Walls], typical: Floats, varied: Sequence[int] = ()
    ) -> None:
        self._unit, self._walls, self._typical, self._varied = unit, walls, typical, varied
        # How large the last harmonics of a phase may be on the finer grids, which are dear.
        self.coarseness = 0.2
        self._circles: dict[int, Population] = {}
        self._last: list[Profile | None] = [None, None]

    @np.errstate(all="ignore")
    def at(self, inputs: Inputs) -> Rough:
        """It raises NoDensityError or TooWeakError where it cannot tell."""
        unit, walls, typical = self._unit, self._walls, self._typical
        if len(unit.variables) > 1:
            boxes = first_boxes(unit, walls, typical, inputs, self._last)
            found = settle_in_the_plane(unit, walls, boxes, inputs)
            self._last = found.profiles
            return found
        if unit.threshold:
            found = settle_below_threshold(unit, walls[0], inputs, self._last[0])
            self._last = found.profiles
            return found
        if unit.is_phase[0]:
            return self._on_a_circle(inputs)
        return settle_on_a_line(unit, walls[0], float(typical[0]), inputs)

    def _on_a_circle(self, inputs: Inputs) -> Rough:
        for cells in (17, 33, 65, 129, 257):
            if cells not in self._circles:
                grid = Grid((None,), (cells, *spread_nodes(self._unit, 25, 7)))
                self._circles[cells] = Population(Mesh(self._unit, grid), None, self._varied)
            found = self._circles[cells].stationary(inputs)
            # An average is off by about the square of the last harmonics.
            tail = last_harmonics(found.mesh.pooled(found.masses))
            if is_resolved := tail < (0.02 if cells < 100 else self.coarseness):
                break
        return Rough(found.averages, found.slopes, found.deviations, [None], is_resolved)
