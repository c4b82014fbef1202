"""The `init` lines of a density system: its history, and its masses at the start."""

import copy
from typing import Any

import numpy as np

from popc.runtime.abi import UnitLayout
from popc.runtime.arrays import Floats, stacked
from popc.runtime.density.equations import Equations
from popc.runtime.density.grids.axes import product_rule
from popc.runtime.density.grids.mesh import Mesh, Points
from popc.runtime.density.grids.thresholds import refuse_unfit_places
from popc.runtime.density.inputs import Inputs, Site, spread_out
from popc.runtime.errors import ArgumentError
from popc.runtime.random.draws import standard_draw

# The nodes of the quadrature over each initial draw, and over each spread argument in the history,
# by how many of them there are.
_DRAW_NODES, _SPREAD_NODES = {0: 0, 1: 401, 2: 61}, {0: 0, 1: 101, 2: 25}


class _Units(Points):
    """The nodes of a quadrature over a population's draws, in the place of cells."""

    def __init__(self, unit: UnitLayout, counts: list[int]) -> None:
        laws = list(unit.start_draws)
        nodes, self.masses = product_rule(laws, [_DRAW_NODES[len(laws)]] * len(laws))
        super().__init__(unit, [self.masses], counts)
        self._standard = [*self.draws, *(each[None, :, None] for each in nodes)]

    def place(self, t: Any, parameters: Floats, draws: list[Any]) -> list[Floats]:
        """Moves to where the units are at this time, which is returned by spread node and draw."""
        variables = self.unit.start(t, parameters, draws, self._standard)
        self.x = [*variables, *self.draws]
        return [np.broadcast_to(x, np.shape(t)[:-3] + self.shape)[..., 0] for x in variables]


class Start:
    def __init__(self, equations: Equations, parameters: Floats, seed: int = 0) -> None:
        self._equations, self._parameters, layout = equations, parameters, equations.layout
        self._draws = self._drawn(seed)
        units = [
            _Units(x, [_SPREAD_NODES[len(x.spreads)]] * len(x.spreads)) for x in layout.populations
        ]
        # By site.
        self._units = [copy.copy(units[each.population]) for each in equations.sites]
        for index, site in enumerate(equations.sites):
            if site.unit.threshold:
                refuse_unfit_places(site.unit, self._given(index)[0])

    def _drawn(self, seed: int) -> list[Any]:
        return [standard_draw(row, 1, seed, "")[0] for row in self._equations.layout.draws]

    def _given(self, site: int) -> tuple[Floats, list[Any]]:
        """The parameters and the draws that a site's units start from."""
        return self._parameters, self._draws

    def unknowns(self, times: Floats) -> Floats:
        """By unknown and time, for t ≤ 0."""
        if not self._equations.layout.history_varies and len(times) > 1:
            return np.repeat(self.unknowns(np.zeros(1)), len(times), axis=1)
        return self._values(times, self._equations.layout.levels[0])[: self._equations.size]

    def _values(self, times: Floats, depth: int) -> Floats:
        """Right for the averages that are nested at most `depth` deep."""
        equations, parameters, layout = self._equations, self._parameters, self._equations.layout
        values: Floats = np.zeros((equations.total, len(times)))
        values[: layout.plain] = stacked(layout.start(times, parameters, self._draws), times.shape)
        if not depth:
            return values
        values, lags = self._values(times, depth - 1), equations.lags(parameters)
        for index in {x for each in layout.populations for x in each.reads if x >= equations.size}:
            values[index] = self._values(times - lags[index], depth - 1)[equations.sources[index]]
        found = values.copy()
        for index, site in enumerate(equations.sites):
            found[site.averages] = self._averages(index, times, values)
        return found

    def _averages(self, site: int, times: Floats, values: Floats) -> Floats:
        """By average and time, from the site's own values."""
        units, (parameters, draws) = self._units[site], self._given(site)
        units.place(spread_out(times), parameters, draws)
        items = units.called(units.unit.bodies, spread_out(times), spread_out(values), parameters)
        return np.atleast_2d(units.averages(units.table(items), units.masses[None]).real).T

    def inputs(self) -> Inputs:
        """Those of a past that has always been as it is at t = 0."""
        return self._equations.constant(self.unknowns(np.zeros(1))[:, 0], self._parameters)

    def values(self) -> Floats:
        """All of them at t = 0, for a history that is constant."""
        values, masses = self.inputs().values, [each.masses[None] for each in self._units]
        for index, units in enumerate(self._units):
            units.place(0.0, *self._given(index))
        equations = self._equations
        equations.record(self._units, masses, 0.0, values, self._parameters, equations.sites)
        return values

    def positions(self, site: int) -> tuple[list[Floats], Floats]:
        """The variables of typical units at t = 0, and the share that each stands for."""
        units = self._units[site]
        variables = units.place(0.0, *self._given(site))
        for variable, x in zip(units.unit.variables, variables, strict=True):
            if not np.isfinite(x).all():
                raise ArgumentError(f"the initial value of {variable.name} is not a finite number")
        return [x.ravel() for x in variables], np.outer(units.weights, units.masses).ravel()

    def typical(self, site: int) -> Floats:
        """The median of each variable at t = 0."""
        variables, shares = self.positions(site)
        return np.array(
            [np.quantile(x, 0.5, weights=shares, method="inverted_cdf") for x in variables]
        )

    def masses(self, batch: Site, mesh: Mesh) -> Floats:
        """Those that give any smooth function its average over the initial distribution."""
        units = _Units(mesh.unit, list(mesh.grid.cells[len(mesh.axes) :]))
        own = [self._masses(x, mesh, units) for x in self._equations.sites_of(batch.population)]
        return np.reshape(own, (*batch.places.shape[:-1], *own[0].shape))

    def _masses(self, site: int, mesh: Mesh, units: _Units) -> Floats:
        variables, rows = units.place(0.0, *self._given(site)), []
        is_shared = all((x == x[0]).all() for x in variables)
        for node in range(1 if is_shared else mesh.shape[0]):
            first, *second = (
                x.interpolation(y[node]) for x, y in zip(mesh.axes, variables, strict=True)
            )
            if mesh.unit.threshold:
                # What has passed the threshold is put just before it, so that its spikes count.
                last = mesh.axes[0].free - 1
                first[:, last], first[:, last + 1] = first[:, last] + first[:, last + 1], 0
            rows.append(((first.T * units.masses) @ second[0]) if second else units.masses @ first)
        return np.broadcast_to(np.reshape(rows, (-1, mesh.size)), (mesh.shape[0], mesh.size)).copy()
