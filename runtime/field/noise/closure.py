"""The linear noise about an equilibrium of a closure.

It is read off the closure's equations with further unknowns. The column of a deviation says how it
drives the others, and the row of an observer says how its observable follows them.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from popc.runtime.abi import CumulantNoise, Kind, ModeNoise, NoiseLayout, Statistic
from popc.runtime.arrays import Complexes, Floats
from popc.runtime.field.noise import intensities
from popc.runtime.field.noise.averages import PROBES, SampledAverages
from popc.runtime.field.steady.system import SteadyField, Units
from popc.runtime.fluctuations.linear import LinearNoise, Terms, matrix_cost
from popc.runtime.fluctuations.lorentzian import LorentzianPhases

# Relative: how far on either side the derivatives are compared, and by how much they may differ.
_BESIDE, _KINK = 1e-12, 1e-3


class _Coloured(NamedTuple):
    """The deviations of one population at one node."""

    unknowns: list[int]
    size: float
    free: LorentzianPhases | SampledAverages


class ClosureNoise(LinearNoise):
    """Its sources are the white noises of the closure's own unknowns, and then the deviations."""

    def __init__(
        self, field: SteadyField, state: Floats, parameters: Floats, layout: NoiseLayout
    ) -> None:
        self._field, self._parameters, self._layout = field, parameters, layout
        self._system = system = _extended(field, layout)
        self._places = {each: place for place, each in enumerate(system.unknowns)}
        self._state = np.pad(state, (0, system.size - field.size))
        self._matrix = system.characteristic(self._state, parameters)
        self._white, self._coloured = np.zeros((field.size, field.size)), list[_Coloured]()
        self._rows = [self._places[each] for each in _holders(field, layout)]
        # By quantity: the deviation that is added to a Fourier mode.
        self._added: dict[int, int] = {}
        self._known: dict[bytes, LorentzianPhases | SampledAverages] = {}
        sizes = layout.sizes(parameters)
        for name, source, size in zip(layout.populations, layout.sources, sizes, strict=True):
            for node in self._nodes_of(name) if source else ():
                if isinstance(source, ModeNoise):
                    self._add_modes(source, node, float(size))
                elif source:
                    self._add_cumulants(source, node, float(size))
        self._deviations = [x for each in self._coloured for x in each.unknowns]
        self.delays, self.width = system.unscaled.delays(parameters), system.size
        self.is_counted = np.zeros(len(field.quantities), dtype=bool)
        self.cost = matrix_cost(system.size) + 1e-4 * bool(system.network)
        self.cost += 1e-6 * len(self._coloured)

    def _nodes_of(self, population: str) -> Sequence[int | None]:
        nodes = self._field.code.nodes
        return range(nodes.count) if nodes and population in nodes.outline.populations else [None]

    def _reported(self, probes: Floats) -> dict[Statistic, Floats]:
        system, states = self._system, np.tile(self._state, (len(probes), 1))
        assert self._layout.probe
        states[:, self._places[self._layout.probe]] = probes
        table = system.report(states[:, system.sources], self._parameters)
        return dict(zip(system.quantities, table.T, strict=True))

    @cached_property
    def _at_rest(self) -> dict[Statistic, Floats]:
        return self._reported(np.zeros(1))

    @cached_property
    def _probed(self) -> dict[Statistic, Floats]:
        return self._reported(PROBES)

    def _value(self, name: str, node: int | None) -> Statistic:
        return Statistic.observable(name).at(node if name in self._layout.by_node else None)

    def _values(self, node: int | None) -> dict[str, float]:
        """A population that is off the nodes has none that differ between them."""
        names = (x.name for x in self._system.code.main.quantities if _is_observable(x))
        found = ((name, self._at_rest.get(self._value(name, node))) for name in names)
        return {name: float(x[0]) for name, x in found if x is not None}

    def _add_white(self, statistics: list[Statistic], intensity: Floats) -> None:
        places = [self._places[each] for each in statistics]
        units = self._field.units[places]
        self._white[np.ix_(places, places)] = intensity / np.outer(units, units)

    def _add_coloured(
        self,
        deviations: list[Statistic],
        size: float,
        kind: Callable[..., LorentzianPhases | SampledAverages],
        *arguments: Complexes,
    ) -> None:
        """Nodes in one state share their spectra."""
        key = b"".join(each.astype(np.complex64).tobytes() for each in arguments)
        if key not in self._known:
            self._known[key] = kind(*arguments)
        places = [self._places[each] for each in deviations]
        self._coloured.append(_Coloured(places, size, self._known[key]))

    def _add_cumulants(self, source: CumulantNoise, node: int | None, size: float) -> None:
        values, kept = self._values(node), [each.at(node) for _, each in source.kept]
        self._add_white(kept, intensities.of_cumulants(source, values) / size)
        if not source.averages:
            return
        count = len(source.drift[0])
        covariance, drift = np.zeros((2, count, count))
        for powers, name in source.cumulants:
            i, j = np.repeat(np.arange(count), powers)
            covariance[i, j] = covariance[j, i] = values[name]
        drift[: len(source.drift)] = [[values[x] for x in row] for row in source.drift]
        weights = np.array([[values[x] for x in each.weights] for each in source.averages])
        bodies = np.array([self._probed[self._value(x.body, node)] for x in source.averages])
        deviations = [each.deviation.at(node) for each in source.averages]
        self._add_coloured(deviations, size, SampledAverages, covariance, drift, weights, bodies)

    def _add_modes(self, source: ModeNoise, node: int | None, size: float) -> None:
        values, kept = self._values(node), [each.at(node) for each in source.kept]
        diffusion = _series(source.diffusion, values)
        if not source.deviations:
            modes = np.array([self._at_rest[each][0] for each in kept])
            self._add_white(kept, intensities.of_modes(modes, diffusion) / size)
            return
        deviations = [each.at(node) for each in source.deviations]
        pairs = zip(kept, deviations, strict=True)
        self._added |= {self._field.quantities.index(x): self._places[y] for x, y in pairs}
        bodies = np.kron(np.eye(len(kept) // 2 + 1)[1:], np.array([[0.5], [-0.5j]]))
        unit = _series(source.drift, values), _series(source.spread, values), diffusion
        self._add_coloured(deviations, size, LorentzianPhases, *unit, bodies)

    @cached_property
    @np.errstate(all="ignore")
    def _scales(self) -> Floats:
        """What turns each quantity into the model's units. At a kink or a jump it is NaN."""
        system, parameters, point = self._system, self._parameters, 1j * self._field.typical_rate
        step = _BESIDE * np.cos(1.0 + np.arange(system.size))
        sides = np.array([self._state + step, self._state - step])
        sides[:, system.variances] = np.abs(sides[:, system.variances])
        above, below = (system.characteristic(x, parameters).at(point) for x in sides)
        # An observer's own term would hide the slopes of an observable that is small.
        own = np.diag(np.arange(system.size) >= self._field.size) * (1 + point)
        slopes = np.abs(above + below - 2 * own).sum(axis=1)
        rates = np.array([system.residual(each, parameters) for each in sides])
        is_smooth = np.abs(above - below).sum(axis=1) <= _KINK * slopes + 1e-6 * own.any(axis=1)
        is_smooth &= np.abs(rates[0] - rates[1]) <= 1e3 * _BESIDE * (slopes + 1 + np.abs(rates[0]))
        is_smooth &= is_smooth[: self._field.size].all()
        is_smooth[list(system.layout.driven)] = False
        return np.asarray(np.where(is_smooth, system.units, np.nan)[self._rows])

    def terms(self, omegas: Floats) -> Terms:
        size, deviations, rows = self._field.size, self._deviations, np.array(self._rows)
        whole, count = self._matrix.at(1j * omegas), size + len(deviations)
        forcing = np.zeros((len(omegas), size, count), dtype=np.complex128)
        forcing[..., :size], forcing[..., size:] = np.eye(size), -whole[:, :size, deviations]
        read = np.where(rows[:, None] < size, np.eye(self.width)[rows], -whole[:, rows])
        read[:, list(self._added), list(self._added.values())] = 1
        read *= self._scales[:, None]
        direct = np.concatenate([0 * read[..., :size], read[..., deviations]], axis=-1)
        if not deviations:
            return Terms(whole[:, :size, :size], forcing, read[..., :size], direct, self._white)
        sources = np.zeros((len(omegas), count, count), dtype=np.complex128)
        sources[:, :size, :size], first = self._white, size
        spectra = {each: each.spectra(omegas) for each in self._known.values()}
        for unknowns, population, free in self._coloured:
            own, first = slice(first, first + len(unknowns)), first + len(unknowns)
            sources[:, own, own] = spectra[free] / population
        return Terms(whole[:, :size, :size], forcing, read[..., :size], direct, sources)


def _is_observable(statistic: Statistic) -> bool:
    return statistic.kind is Kind.OBSERVABLE


def _holders(field: SteadyField, layout: NoiseLayout) -> list[Statistic]:
    """For each quantity, the unknown that it is or that observes it."""
    observers = dict(layout.observers)
    return [
        observers[x.variable.label].at(x.variable.node) if _is_observable(x) else x
        for x in field.quantities
    ]


def _extended(field: SteadyField, layout: NoiseLayout) -> SteadyField:
    """The closure's unknowns keep their units, and an observer takes that of its observable."""
    assert layout.field
    nodes = field.code.nodes
    nodes = nodes and replace(nodes, outline=nodes.outline._replace(observables=layout.by_node))
    code = field.code._replace(main=layout.field, nodes=nodes)
    plain = SteadyField(code)
    known = dict(zip(_holders(field, layout), field.quantity_units, strict=True))
    known |= zip(field.unknowns, field.units, strict=True)
    units = np.array([known.get(each, 1.0) for each in plain.unknowns])
    return SteadyField(code, Units(units, plain.quantity_units, field.typical_rate))


def _series(harmonics: tuple[tuple[int, str, str], ...], values: Mapping[str, float]) -> Complexes:
    """The coefficients of e^(inθ), from n = 0 up."""
    series = np.zeros(1 + max((n for n, *_ in harmonics), default=0), dtype=np.complex128)
    for n, cosine, sine in harmonics:
        series[n] = complex(values[cosine], -values[sine]) / (2 if n else 1)
    return series
