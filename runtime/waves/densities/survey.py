"""The waves of a density system, roughly, before one grid holds them all."""

from functools import partial

import numpy as np

from popc.runtime.abi import UnitLayout
from popc.runtime.arrays import Floats, stacked
from popc.runtime.density.equations import Equations
from popc.runtime.density.grids.fitting import TooWeakError
from popc.runtime.density.grids.mesh import Points
from popc.runtime.density.inputs import Inputs
from popc.runtime.density.network.start import start_of
from popc.runtime.density.rough.outcome import NoDensityError, Rough, spread_nodes
from popc.runtime.density.steady.survey import Sample, Survey, conditions
from popc.runtime.equilibria.system import kronecker_sequence
from popc.runtime.waves.densities.symmetry import Symmetry
from popc.runtime.waves.frame import Section, sections_of
from popc.runtime.waves.search import WaveSearch, twins_among
from popc.runtime.waves.system import Frequencies

# For each unit of resolution and each population or plain variable that turns, and the most that a
# long delay adds to those.
_STARTS, _MOST_FURTHER = 5, 15
_TOLERANCE, _MOST_STEPS = 1e-3, 20
# The last harmonics at which Newton's method still converges, and the share of its steps that may
# have larger ones.
_COARSENESS, _MOST_BLIND = 0.02, 0.25
_ANGLES = (np.arange(32) + 0.5) * np.pi / 16


class WaveSurvey(Survey):
    """The equations are those of the turning frame. Each sample has its own frequency among its
    parameters, just before the factor on the inputs, in place of the one that is asked for.
    """

    def __init__(
        self,
        symmetry: Symmetry,
        samples: Floats,
        equations: Equations,
        parameters: Floats,
        effort: int,
    ) -> None:
        """The `samples` are rows of parameters like `parameters`, from across the ranges."""
        self._index, self._speeds = len(parameters) - 2, symmetry.speeds
        super().__init__(equations, parameters, effort, [self._index])
        for each in self._settling:
            each.coarseness = _COARSENESS
        self.rotation = symmetry.rotation
        self._units: Floats = np.ones(equations.size)
        self._moved = self.rotation.turning_part.any(axis=1) | (self.rotation.drift != 0)
        read = np.setdiff1d(np.arange(equations.size), equations.unread)
        self.harmonics = [k for k, x in self.rotation.projectors.items() if x[read].any()]
        rows = np.vstack([self._starts(1, x, 0, 16) for x in samples])
        self._units = self._typical_sizes(rows[0], samples[0])
        memory = max(max(equations.lags(each)) for each in samples)
        low, high = np.quantile(rows[np.isfinite(rows[:, -1]), -1], [0.02, 0.98]).tolist()
        rate = self._typical_rate(rows[0], samples[0])
        self.frequencies = Frequencies((low + high) / 2, max(high - low, rate), float(memory))
        # For each evaluation of one search: a population that was too narrow, if there was one.
        self._blind: list[UnitLayout | None] = []
        # By the parameters' key and the section's place: rows of unknowns, and then the frequency.
        self._waves: dict[bytes, list[Floats]] = {}

    def waves(self, parameters: Floats, section: int) -> Floats:
        self.states(parameters)
        return self._waves[self.key(parameters)][section]

    def _inputs(self, x: Floats, parameters: Floats) -> Inputs:
        own = parameters.copy()
        own[self._index] = x[-1]
        return self.equations.constant(x[:-1] * self._units, own)

    def _typical_sizes(self, x: Floats, parameters: Floats) -> Floats:
        """Angles and the averages of a phase are of order one as they are."""
        equations, inputs = self.equations, self._inputs(x, parameters)
        sizes = np.abs(x[:-1]) + self.sample(inputs).scales
        sizes[
            [*equations.layout.plain_phases, *(x for y in equations.order_parameters for x in y)]
        ] = 1
        return np.asarray(2 ** np.round(np.log2(np.where(sizes > 0, sizes, 1.0))))

    def _typical_rate(self, x: Floats, parameters: Floats) -> float:
        """That of the diffusion and of the drift's variation, or of the plain variables."""
        equations, rates = self.equations, [0.0]
        inputs = self._inputs(np.append(x[:-1] / self._units, x[-1]), parameters)
        for unit in (
            x for x, y in zip(equations.layout.populations, self._speeds, strict=True) if y
        ):
            points = Points(unit, [_ANGLES], spread_nodes(unit, 3, 3))
            drift, *rest = points.table(points.called(unit.coefficients, 0.0, *inputs[:2])).real
            rates += [float(np.ptp(drift)) / 2, *(float(np.abs(each).max()) for each in rest)]
        slopes = equations.linearised(equations.layout.rates, inputs, equations.plain)[1]
        return max(rates) or float(np.abs(slopes).max(initial=0)) or 1.0

    @np.errstate(all="ignore")
    def _starts(self, harmonic: int, parameters: Floats, first: int, count: int) -> Floats:
        """The averages of densities with `harmonic` peaks. Each start comes with the rate at which
        those move, if their past lags by chance angles.
        """
        equations, layout = self.equations, self.equations.layout
        shares = kronecker_sequence(first + count, 1 + 2 * len(self._speeds) + layout.plain)[first:]
        initial = start_of(equations, parameters).inputs().values[: equations.size]
        lags, rows = np.array(equations.lags(parameters)), []
        for rank, own in enumerate(shares, first):
            state = initial.copy()
            plain = np.flatnonzero(self._moved[: layout.plain])
            reach = np.where(self.rotation.drift[plain], np.pi, self._units[plain])
            state[plain] = self.rotation.centre[plain] + reach * (2 * own[::-1][plain] - 1)
            frequency = 2 * np.pi * own[0] / lags[lags > 0].min(initial=np.inf)
            x, moving = np.append(state / self._units, frequency), []
            for index in np.flatnonzero(self._speeds).tolist():
                unit, (height, angle) = (
                    layout.populations[index],
                    own[1 + 2 * index : 3 + 2 * index],
                )
                points = Points(unit, [_ANGLES], spread_nodes(unit, 3, 3))
                if rank % 2 == 0:
                    # These have all populations alike: in step, or evenly round the circle.
                    height, angle = 1 - own[1] ** 2, rank % 4 / 2 * index / len(self._speeds)
                turn = 2 * np.pi * angle
                masses = np.exp(0.3 * 40**height * np.cos(harmonic * _ANGLES - turn))[None]
                moving.append((points, masses / masses.sum(), self._speeds[index]))
                bodies = points.called(unit.bodies, 0.0, *self._inputs(x, parameters)[:2])
                averages = points.averages(points.table(bodies), moving[-1][1]).real
                x[list(unit.averages)] = averages / self._units[list(unit.averages)]
            inputs = self._inputs(x, parameters)
            if moving:
                points, masses, speed = moving[rank % len(moving)]
                drift = points.called(points.unit.coefficients, 0.0, *inputs[:2])[:1]
                x[-1] += points.averages(points.table(drift), masses).real[0] / speed
            else:
                velocity = self.rotation.velocity(state)[: layout.plain]
                x[-1] += stacked(layout.rates(0.0, *inputs[:2])) @ velocity / (velocity @ velocity)
            rows.append(x)
        return np.array(rows)

    def _confined(self, rows: Floats) -> Floats:
        """With each order parameter inside the unit circle. Coarse grids have solutions beyond."""
        for pair in self.equations.order_parameters:
            moduli = np.linalg.norm(rows[:, pair], axis=1, keepdims=True)
            rows[:, pair] /= np.maximum(moduli, 1.0)
        return rows

    def _note_resolution(self, rough: list[Rough], parameters: Floats) -> None:
        """A wave may hide where the search is blind, unless that is only here and there."""
        pairs = zip(self.equations.sites, rough, strict=True)
        self._blind.append(narrow := next((x.unit for x, y in pairs if not y.is_resolved), None))
        if narrow and sum(map(bool, self._blind)) > _MOST_BLIND * max(len(self._blind), 40):
            raise TooWeakError(narrow, "a wave is narrower than any grid", parameters)

    def _linearised(self, parameters: Floats, rows: Floats) -> tuple[Floats, Floats]:
        equations, size, plain = self.equations, self.equations.size, self.equations.plain
        rates, slopes = np.full((len(rows), size), np.nan), np.zeros((len(rows), size, size + 1))
        for index, x in enumerate(rows):
            inputs = self._inputs(x, parameters)
            try:
                rough = self.settled(inputs)
            except (NoDensityError, TooWeakError):
                continue
            self._note_resolution(rough, parameters)
            if found := conditions(equations, inputs, rough):
                rates[index], slopes[index, :, :-1] = found.residual, found.jacobian * self._units
                by_frequency = equations.linearised(
                    equations.layout.rates, inputs, 0, [self._index]
                )
                slopes[index, :plain, -1] = by_frequency[1][:, 0]
                for site, each in zip(equations.sites, rough, strict=True):
                    slopes[index, site.averages, -1] = each.slopes[:, len(site.reads) :].sum(axis=1)
        factors = np.where(np.arange(size) < plain, 1.0, self.frequencies.spread) / self._units
        return rates * factors, slopes * factors[:, None]

    def _searched(self, parameters: Floats) -> list[Sample]:
        sections = sections_of(self.rotation.in_units(self._units), self.harmonics)
        self._blind.clear()
        found = [self._search(each, parameters) for each in sections]
        self._waves[self.key(parameters)] = [x * np.append(self._units, 1) for x in found]
        samples = []
        for inputs in (self._inputs(x, parameters) for rows in found for x in rows):
            for site, each in zip(self.equations.sites, self.settled(inputs), strict=True):
                if not each.is_resolved:
                    raise TooWeakError(site.unit, "a wave is narrower than any grid", parameters)
            samples.append(self.sample(inputs)._replace(is_family=True))
        return samples

    def _search(self, section: Section, parameters: Floats) -> Floats:
        (_, spread, memory), layout = self.frequencies, self.equations.layout
        turning = int(np.count_nonzero(self._speeds) + self._moved[: layout.plain].sum())
        count = _STARTS * turning + min(int(spread * memory / 2), _MOST_FURTHER)

        def starts(first: int, count: int) -> Floats:
            rows = self._starts(section.harmonic, parameters, first, count)
            return np.column_stack([section.without_lower(rows[:, :-1]), rows[:, -1]])

        search = WaveSearch(
            section,
            partial(self._linearised, parameters),
            starts,
            lambda _: True,
            max(self.equations.lags(parameters)) if memory else 0.0,
            spread,
            list(layout.plain_phases),
            twins_among(layout.unknowns),
            _TOLERANCE,
            _MOST_STEPS,
            stride=2,
            confined=self._confined,
        )
        return search.run(count * self._effort)
