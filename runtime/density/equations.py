"""The generated functions of a density system, with their derivatives."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from popc.runtime.abi import DensityLayout, Function, Kind
from popc.runtime.arrays import Complexes, Floats, stacked
from popc.runtime.delay_laws import DelayVariables
from popc.runtime.density.grids.mesh import Mesh, Points
from popc.runtime.density.inputs import Inputs, Site
from popc.runtime.native.dual import derivative

_FEW_SITES = 16


def with_slopes(points: Points, items: Sequence[Any], count: int) -> tuple[Floats, Floats]:
    """A table of values, and one for each of `count` directions."""
    return points.table(items, 0, 1).real, _slope_tables(points, items, count)


def _slope_tables(
    points: Points, items: Sequence[Any], count: int, nodes: tuple[int, ...] = ()
) -> Floats:
    shape = count, *nodes, len(items), points.shape[0], points.size
    return np.broadcast_to(points.table(items, 1, 1).real, shape)


class Tables(NamedTuple):
    """A population's functions on its mesh."""

    coefficients: Floats
    dissipation: Floats
    bodies: Floats
    # By direction: the values that the population reads, and then some parameters.
    coefficient_slopes: Floats
    body_slopes: Floats

    @staticmethod
    def of(
        mesh: Mesh, inputs: Inputs, varied: Sequence[int] = (), dissipation: Floats | None = None
    ) -> "Tables":
        """Left out, the dissipation is what these coefficients need."""
        unit, count = mesh.unit, len(mesh.unit.reads) + len(varied)
        arguments = inputs.varying(unit.reads, varied)
        items = mesh.coefficient_items(*arguments)
        coefficients, nodes = mesh.coefficients(items, 1), inputs.values.shape[1:2]
        if nodes:
            coefficients = np.broadcast_to(coefficients, (*nodes, *coefficients.shape[-3:]))
        own = mesh.dissipation(coefficients) if dissipation is None else dissipation
        bodies = mesh.body_items(arguments, items, own)
        slopes = (_slope_tables(mesh, each, count, nodes) for each in (items, bodies))
        return Tables(coefficients, own, mesh.table(bodies, 0, 1).real, *slopes)


def usual_sizes(bodies: Floats) -> Floats:
    """Of each averaged function over the cells, wherever the mass may be."""
    rows = bodies.reshape(*bodies.shape[:-2], bodies.shape[-2] * bodies.shape[-1])
    moduli = np.sort(np.abs(rows[..., ::3]), axis=-1)
    usual, most = moduli[..., int(0.8 * moduli.shape[-1])], moduli[..., -1]
    # A threshold is 0 in most cells. Unlike an exponential, it levels off beyond.
    is_threshold = (usual < 1e-6 * most) & (moduli[..., -2] > 0.5 * most)
    return np.where(is_threshold, 0.01 * most, usual)


def slopes_of(items: Sequence[Any], count: int) -> Floats:
    """Of single numbers, by item and direction."""
    return stacked([np.ravel(derivative(each, 1, 1)) for each in items], (count,))


class Equations:
    """Those of a model with no network, for which all that concerns sums over edges is empty."""

    # Of its network, if it has one.
    node_count = 0

    def __init__(self, layout: DensityLayout) -> None:
        self.layout, self.size, self.plain = layout, len(layout.unknowns), layout.plain
        self.delay_variables = DelayVariables(layout.delay_variables, layout.unknowns)
        delayed = np.array([each.source for each in layout.delayed], dtype=np.int64)
        # For each of the `count` values that the equations read, the unknown that it is a copy of.
        self.sources = np.concatenate([np.arange(self.size), delayed])
        # The first `core` unknowns are no sums.
        self.count, self.core = len(self.sources), self.size
        self.total = self.count + sum(len(each.recorded) for each in layout.populations)
        # For every value, the one at the present time that it is a copy of.
        self.origins = np.append(self.sources, np.arange(self.count, self.total))
        # The values that a run records as their mean over the interval before a sample.
        self.counted = layout.firing_rates
        # One for each density, and one for each population with all its nodes.
        self.sites, self.batches = self._sites()
        read = [*layout.rate_reads, *(x for each in self.sites for x in each.reads.tolist())]
        # The averages that no equation reads, which only tell states and modes apart.
        self.unread = np.setdiff1d(np.arange(self.plain, self.size), self.sources[read])
        named = {each: index for index, each in enumerate(layout.unknowns) if each}
        self.order_parameters = [
            [index, named[each._replace(kind=Kind.SINE)]]
            for each, index in named.items()
            if each.kind is Kind.COSINE and each._replace(kind=Kind.SINE) in named
        ]
        self._pairs = np.array(self.order_parameters, dtype=np.int64).reshape(-1, 2)
        firsts = (layout.unknowns[index] for index in self._pairs[:, 0])
        self.harmonics = np.array([each.harmonic for each in firsts if each])

    def _sites(self) -> tuple[list[Site], list[Site]]:
        assert not self.layout.nodes
        sites = [Site(*each, np.arange(self.total)) for each in enumerate(self.layout.populations)]
        return sites, sites

    @property
    def is_large(self) -> bool:
        """Whether it is a network of so many densities that searches have to stop early."""
        return bool(self.layout.nodes) and len(self.sites) > _FEW_SITES

    def sites_of(self, population: int) -> list[int]:
        return [index for index, each in enumerate(self.sites) if each.population == population]

    def locals(self, inputs: Inputs, units: Floats | None = None) -> list[Inputs]:
        """By site. The `units` of the unknowns tell which differences are only rounding."""
        return [each.local(inputs) for each in self.sites]

    @cached_property
    def gather(self) -> Floats:
        return np.asarray(np.eye(self.size)[self.sources])

    def complex_parts(self, state: Floats) -> Complexes:
        """The order parameters."""
        return np.asarray(state[self._pairs] @ np.array([1, 1j]))

    def turned(self, state: Floats, angle: float) -> Floats:
        """With all phases turned alike."""
        z, state = self.complex_parts(state) * np.exp(1j * self.harmonics * angle), state.copy()
        state[self._pairs] = np.column_stack([z.real, z.imag])
        state[list(self.layout.plain_phases)] += angle
        return state

    def turned_towards(self, state: Floats, goal: Floats) -> Floats:
        overlaps = self.complex_parts(goal) * self.complex_parts(state).conj()
        return self.turned(state, float(np.angle(overlaps[self.harmonics == 1].sum())))

    def lags(self, parameters: Any) -> list[Any]:
        """The delay of each value that the equations read."""
        delays = self.layout.timing.delays(parameters)
        return [0.0] * self.size + [delays[each.delay] for each in self.layout.delayed]

    def all_lags(self, parameters: Floats) -> Floats:
        """By value."""
        return np.append(self.lags(parameters), np.zeros(self.total - self.count))

    def lag_slopes(self, parameters: Floats, varied: Sequence[int]) -> Floats:
        """By value that the equations read, and by varied parameter."""
        lags = self.lags(Inputs(np.empty(0), parameters).varying((), varied)[2])
        return slopes_of(lags, len(varied))

    def sum_values(self, t: Any, values: Floats, parameters: Floats) -> Floats:
        """What the sums among the unknowns have to equal."""
        return values[:0]

    def sum_slopes(self, inputs: Inputs, varied: Sequence[int] = ()) -> Floats:
        """Of those, on a constant state: by the unknowns, and then by some parameters."""
        return np.zeros((0, self.size + len(varied)))

    def record_sums(self, t: Any, values: Floats, parameters: Floats) -> None:
        """Fills in the sums that are only recorded."""

    def recorded_slopes(self, inputs: Inputs, varied: int, table: Floats) -> None:
        """Fills in the rows of those: their slopes by each value, and last by a parameter."""

    def size_sums(self, inputs: Inputs, sizes: Floats) -> None:
        """Fills in the sizes of the sums, from those of the values that they read."""

    def constant(self, state: Floats, parameters: Floats) -> Inputs:
        """Where the unknowns have always had these values."""
        return Inputs(np.append(state[self.sources], np.zeros(self.total - self.count)), parameters)

    def with_bodies(self, state: Floats, parameters: Floats) -> Inputs:
        """The same, with each delay variable at the value of its body."""
        inputs, has_law = self.constant(state, parameters), self.delay_variables.has_law
        for _ in self.delay_variables.listed:
            gaps = stacked(self.layout.rates(0.0, inputs.values, parameters))
            state = state + np.where(has_law[: len(state)], np.resize(gaps, len(state)), 0.0)
            inputs = self.constant(state, parameters)
        return inputs

    def linearised(
        self, function: Function, inputs: Inputs, count: int, varied: Sequence[int] = ()
    ) -> tuple[Floats, Floats]:
        """The rates or the report, with their slopes by `count` values and some parameters."""
        own = inputs._replace(values=inputs.values[: self.total])
        items = function(*own.varying(range(count), varied))
        values = np.array([derivative(each, 0, 1) for each in items], dtype=np.float64)
        return values, slopes_of(items, count + len(varied))

    def plain_slopes(self, inputs: Inputs) -> Floats:
        """By plain variable and value: those of its rate, or of its body if it has a law."""
        slopes = self.linearised(self.layout.rates, inputs, self.count)[1]
        own = np.flatnonzero(self.delay_variables.has_law)
        slopes[own, own] = 0.0
        return slopes

    def record(
        self,
        meshes: Sequence[Points],
        masses: Sequence[Floats],
        t: Any,
        values: Floats,
        parameters: Floats,
        sites: Sequence[Site] = (),
    ) -> list[Complexes]:
        """Fills in the recorded averages, and returns each site's table of their bodies. Left out,
        the sites are the batches.

        `values` may have a further axis of times, which then comes first in the masses.
        """
        bodies: list[Complexes] = []
        for _ in range(max(self.layout.levels[1], 1)):
            bodies = []
            for site, mesh, own in zip(sites or self.batches, meshes, masses, strict=True):
                arguments = site.arguments(t, values, parameters)
                bodies.append(mesh.table(mesh.called(mesh.unit.recorded_bodies, *arguments)))
                values.T[..., site.recorded] = mesh.averages(bodies[-1], own).real
            self.record_sums(t, values, parameters)
        return bodies

    def quantity_sizes(self, inputs: Inputs, sizes: Floats) -> Floats:
        """Each quantity's value, or what the `sizes` of the values that it reads add up to."""
        values, slopes = self.linearised(self.layout.report, inputs, self.total)
        found = np.fmax(np.abs(values), np.nan_to_num(np.abs(slopes), posinf=0) @ sizes)
        return np.where(found > 0, found, 1.0)
