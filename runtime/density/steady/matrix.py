"""The characteristic matrix of a density system, in its averages and plain variables.

At single points it is exact for the grid. Its roots are sought in a reduced copy.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from popc.runtime.arrays import Complexes, Floats
from popc.runtime.density.equations import Equations, slopes_of, spread_out
from popc.runtime.density.inputs import Inputs
from popc.runtime.density.loop import Loop
from popc.runtime.density.stationary import Stationary
from popc.runtime.density.steady.gains import refuse_lasting_gain
from popc.runtime.density.steady.reduced_loop import TAIL, ReducedLoop
from popc.runtime.density.steady.reduction import Reducer
from popc.runtime.errors import ComputationError
from popc.runtime.native.dual import derivative, seeded
from popc.runtime.spectrum.matrix import CharacteristicMatrix, Mode


class Setting(NamedTuple):
    """What all matrices of one analysis share."""

    equations: Equations
    # What one of each unknown is in the model's units, and the order of magnitude of the rates.
    units: Floats
    rate: float
    # The parameters by which there are derivatives.
    varied: list[int]
    rtol: float
    # The further blocks of a reduced susceptibility, for roots that no coupling reaches.
    further: int
    # By population.
    reducers: Sequence[Reducer]


class _Move(NamedTuple):
    """Rows of changes of the values and of the varied parameters, times e^(exponent · t)."""

    values: Complexes
    parameters: Floats
    exponent: complex


class DensityMatrix(CharacteristicMatrix):
    def __init__(self, setting: Setting, inputs: Inputs, densities: Sequence[Stationary]) -> None:
        self._setting, self._inputs, self._densities = setting, inputs, densities
        nested = [each.direct for each in densities]
        self.loop = Loop.about(setting.equations, inputs, nested, setting.rate, setting.units)

    @property
    def rate(self) -> float:
        return self.loop.fastest_rate

    @property
    def memory_time(self) -> float:
        return self._reduced.memory_time

    def _slopes(self, points: Complexes, is_change: bool = False) -> Complexes:
        tables = [
            self.loop.slopes(
                [x.susceptibility(y, is_change) for x in self._densities], not is_change
            )
            for y in points.ravel().tolist()
        ]
        return np.reshape(tables, (*points.shape, *self.loop.direct.shape))

    def at(self, points: Complexes | complex) -> Complexes:
        return self.loop.value(np.asarray(points), self._slopes(np.asarray(points)))

    def slope(self, points: Complexes | complex) -> Complexes:
        points = np.asarray(points)
        return self.loop.slope(points, self._slopes(points), self._slopes(points, True))

    def norm(self, vector: Complexes) -> float:
        """In the model's units, which l1 is stated in."""
        return float(np.linalg.norm(vector * self._setting.units))

    @cached_property
    def _reduced(self) -> ReducedLoop:
        """Accurate up to the highest frequency at which an unstable root can lie."""
        setting, fires = self._setting, self._setting.equations.layout.firing_rates
        least = 2 * setting.rate
        if fires:
            # Their gain fades slowly, and more so on the way to the stable roots.
            own = 2.0 ** round(math.log2(max(each.rate for each in self._densities)))
            least = own * (32 if setting.further > 1 else 8)
        if not np.isfinite(self.at(0.0)).all():
            raise ComputationError(
                "the equations have no derivative at this equilibrium, so it has no characteristic "
                "roots. Move a parameter slightly."
            )

        refuse_lasting_gain(self.loop, self._densities)
        reducers, known = setting.reducers, [x for y in self._densities for x in y.reductions]
        most = least * (64 if fires else 4)
        top = max(least, *known, *(min(each.needed, most) for each in reducers))
        while True:
            parts = [x(each, top) for x, each in zip(reducers, self._densities, strict=True)]
            tail = self._slopes(1j * top * TAIL) if fires else None
            found = ReducedLoop(self.loop, parts, top, tail, 12 + setting.further)
            bound = min(found.needed_frequency, 1e6 * setting.rate)
            needed = least * 2 ** np.ceil(np.log2(max(bound / (1.25 * least), 1)))
            if needed <= top:
                for each in reducers:
                    each.needed = needed
                return found
            top = needed

    @property
    def factors(self) -> Sequence[CharacteristicMatrix]:
        return [self._reduced]

    def trusted(self, roots: Complexes) -> Complexes:
        return self._reduced.trusted(roots)

    def guesses(self, effort: int) -> Iterator[tuple[Complexes, float]]:
        return self._reduced.guesses(effort)

    def frequency_bound(self, sigma: float) -> float:
        return self._reduced.frequency_bound(sigma)

    def phase_past_bound(self, point: complex) -> float:
        return self._reduced.phase_past_bound(point)

    def _move(self, mode: Mode) -> _Move:
        setting = self._setting
        values = (mode.vector * setting.units)[setting.equations.sources]
        values = values * np.exp(-mode.exponent * self.loop.lags)
        return _Move(values[None], np.zeros((1, len(setting.varied))), mode.exponent)

    def nonlinear_term(self, *modes: Mode) -> Complexes:
        """It is 0 where it cancels to within the grid's error, as it does for linear units."""
        moves = list(map(self._move, modes))
        return np.asarray(self._derivative(moves, self._setting.rtol)[0])

    def gradient(self, left: Complexes, right: Mode) -> tuple[Complexes, Complexes]:
        equations, units, _, varied, *_ = self._setting
        size, own = equations.size, self._move(right)
        each = np.eye(size + len(varied))
        steady = _Move((each[:, :size] * units)[:, equations.sources], each[:, size:], 0)
        slopes = -self._derivative([own, steady]) @ left
        lags = equations.lags(self._inputs.varying((), varied)[2])
        felt = (
            left
            @ self._slopes(np.asarray(right.exponent))
            * own.values[0]
            / units[equations.sources]
        )
        by_parameters = np.zeros(len(equations.layout.parameters), dtype=slopes.dtype)
        by_parameters[varied] = slopes[size:] + right.exponent * felt @ slopes_of(lags, len(varied))
        return slopes[:size], by_parameters

    @np.errstate(all="ignore")
    def _derivative(self, moves: list[_Move], negligible: float = 0.0) -> Complexes:
        """The mixed derivative of the equations along some moves, by row and unknown.

        For each set S of the moves, the masses have a part m_S with the sum λ_S of their exponents:
        (λ_S − L) m_S = Σ L_T m_(S∖T), over the subsets T that are not empty. L_T is the derivative
        of L along T.
        """
        equations, units, rate, varied, *_ = self._setting
        depth, every = len(moves), 2 ** len(moves) - 1
        values: list[Any] = list(self._inputs.values)
        parameters: list[Any] = list(self._inputs.parameters)
        for index in range(equations.count):
            values[index] = seeded(values[index], [spread_out(x.values[:, index]) for x in moves])
        for column, index in enumerate(varied if any(x.parameters.any() for x in moves) else ()):
            slopes = [spread_out(x.parameters[:, column]) for x in moves]
            parameters[index] = seeded(parameters[index], slopes)
        kind = np.result_type(*(each.values for each in moves))
        found = np.zeros((max(len(x.values) for x in moves), equations.size), dtype=kind)
        for index, item in enumerate(equations.layout.rates(0.0, values, parameters)):
            found[:, index] = np.ravel(derivative(item, every, depth))
        for each in self._densities:
            mesh, unit = each.mesh, each.mesh.unit
            items = mesh.coefficient_items(0.0, values, parameters)
            bodies = mesh.body_items((0.0, values, parameters), items, each.tables.dissipation)
            changes = {x: mesh.table(items, x, depth) for x in range(1, every + 1)}
            masses: dict[int, Complexes] = {0: each.masses}
            for chosen in changes:
                parts = (x for x in changes if x & chosen == x)
                forcing = mesh.carried(
                    sum(changes[x] * masses[chosen ^ x][..., None, :, :] for x in parts)
                )
                exponent = sum(x.exponent for i, x in enumerate(moves) if chosen >> i & 1)
                masses[chosen] = each.solved(complex(exponent), forcing)
            pairs = [(mesh.table(bodies, x, depth), masses[every ^ x]) for x in masses]
            pairs[0] = pairs[0][0] - each.averages[:, None, None], pairs[0][1]
            total = sum(mesh.averages(*pair) for pair in pairs)
            terms = sum(np.abs(mesh.averages(*map(np.abs, pair))) for pair in pairs)
            found[:, list(unit.averages)] = rate * total * (np.abs(total) >= negligible * terms)
        return found / units
