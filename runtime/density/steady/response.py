"""The linear response of a stationary density to a parameter p + δ e^(iωt).

The parameter is one more input of each population. A unit keeps the standard draw of each spread
argument, so a centre or a width is a parameter like any other.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from popc.runtime.arrays import Complexes
from popc.runtime.density.equations import with_slopes
from popc.runtime.density.inputs import Inputs
from popc.runtime.density.loop import Loop
from popc.runtime.density.stationary import Stationary


class Linearisation:
    """`inputs` hold the recorded averages too. The populations vary this one parameter, if any."""

    def __init__(
        self, loop: Loop, inputs: Inputs, densities: Sequence[Stationary], varied: int
    ) -> None:
        self._loop, self._densities, equations = loop, densities, loop.equations
        layout, total = equations.layout, equations.total
        self._driven = np.zeros(equations.size)
        self._driven[: layout.plain] = equations.linearised(layout.rates, inputs, 0, [varied])[1][
            :, 0
        ]
        now, self._reported = equations.linearised(layout.report, inputs, total, [varied])
        later = layout.report(np.sqrt(7) / loop.rate, inputs.values, inputs.parameters)
        self._reported[now != np.array(later, dtype=np.float64)] = np.nan
        self._bodies, self._nested = [], np.zeros((total, total + 1))
        for site, each in zip(equations.sites, densities, strict=True):
            mesh, count = each.mesh, len(site.places)
            arguments = site.local(inputs).varying(range(count), [varied])
            items = mesh.called(mesh.unit.recorded_bodies, *arguments)
            bodies, slopes = with_slopes(mesh, items, count + 1)
            self._bodies.append(bodies)
            places = site.recorded[:, None], np.append(site.places, total)
            self._nested[places] = mesh.averages(slopes, each.masses).real.T
        equations.recorded_slopes(inputs, varied, self._nested)
        self._driven[equations.core :] = loop.rate * equations.sum_slopes(inputs, [varied])[:, -1]
        self._lags = equations.all_lags(inputs.parameters)[: equations.count]
        # What the parameter adds to the delay variables while the state rests. No law filters it.
        self._unfiltered, has_law = np.zeros(equations.size), loop.laws.has_law
        for _ in loop.laws.laws:
            nested = loop.gathered(loop.direct).real @ self._unfiltered
            self._unfiltered = np.where(has_law, self._driven + nested, 0.0)
        self._driven[has_law] = 0.0

    @np.errstate(all="ignore")
    def at(self, omega: float) -> Complexes:
        """By quantity."""
        loop, equations, point = self._loop, self._loop.equations, 1j * omega
        moves = [each.solved(point, each.forcing) for each in self._densities]
        driven, susceptibilities = self._driven.astype(np.complex128), []
        for site, each, own in zip(equations.sites, self._densities, moves, strict=True):
            count, table = len(each.population.reads), each.mesh.averages(each.tables.bodies, own).T
            susceptibilities.append(table[:, :count])
            driven[site.averages] = loop.rate * (table + each.direct)[:, count:].sum(axis=1)
        unknowns = np.full(equations.size, complex(np.nan, np.nan))
        with suppress(np.linalg.LinAlgError):
            slopes, driven = loop.slopes(susceptibilities), driven / loop.units
            if loop.laws:
                felt = loop.gathered(slopes) @ (self._unfiltered / loop.units)
                driven += felt * ~loop.laws.has_law
            unknowns = np.linalg.solve(loop.value(np.asarray(point), slopes), driven) * loop.units
        own_parts = np.zeros(equations.total + 1, dtype=np.complex128)
        own_parts[: equations.count] = unknowns[equations.sources] * np.exp(-point * self._lags)
        own_parts[: equations.count] += self._unfiltered[equations.sources]
        own_parts[-1] = 1
        for site, each, own, bodies in zip(
            equations.sites, self._densities, moves, self._bodies, strict=True
        ):
            weights = own_parts[site.reads.tolist() + [-1] * len(each.population.varied)]
            moved = np.tensordot(weights, own, 1)
            own_parts[site.recorded] = each.mesh.averages(bodies, moved)
        values = own_parts
        for _ in range(equations.layout.levels[1]):
            values = own_parts + np.append(self._nested @ values, 0)
        return np.asarray(self._reported @ values)
