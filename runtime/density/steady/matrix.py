"""The characteristic matrix of a density system, in its averages and plain variables.

At single points it is exact for the grid. Its roots are sought in a reduced copy.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from popc.runtime.arrays import Complexes, Floats
from popc.runtime.density.equations import Equations
from popc.runtime.density.inputs import Inputs, Site, spread_out
from popc.runtime.density.network.equations import NetworkEquations
from popc.runtime.density.network.loop import SparseLoop, loop_about
from popc.runtime.density.stationary import Stationary
from popc.runtime.density.steady.gains import refuse_lasting_gain
from popc.runtime.density.steady.node_factors import Piece
from popc.runtime.density.steady.node_roots import NetworkRoots
from popc.runtime.density.steady.reduced_loop import TAIL, ReducedLoop
from popc.runtime.density.steady.reduction import Reduced, Reducer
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
    # By site.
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
        equations, units, rate, *_ = setting
        self.loop = loop_about(equations, equations.sites, inputs, nested, rate, units)

    @property
    def rate(self) -> float:
        return self.loop.fastest_rate

    @property
    def memory_time(self) -> float:
        return self._reduced.memory_time

    @cached_property
    def abscissa(self) -> float:  # type: ignore[override]
        return max(each.abscissa for each in self.factors)

    @property
    def cost(self) -> float:
        return len(self._densities) / 40 if self._setting.equations.is_large else 0.0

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
        """In the model's units, which l1 is stated in, and without the unknowns that popc adds."""
        is_own = ~(self.loop.is_sum | self.loop.laws.has_law)
        return float(np.linalg.norm((vector * self._setting.units)[is_own]))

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
            found = self._with_parts(parts, top, tail)
            bound = min(found.needed_frequency, 1e6 * setting.rate)
            needed = least * 2 ** np.ceil(np.log2(max(bound / (1.25 * least), 1)))
            if needed <= top:
                for each in reducers:
                    each.needed = needed
                return found
            top = needed

    def _with_parts(self, parts: list[Reduced], top: float, tail: Complexes | None) -> ReducedLoop:
        most = 12 + self._setting.further
        if not isinstance(self.loop, SparseLoop):
            return ReducedLoop(self.loop, parts, top, tail, most)
        piece = Piece(self.loop, parts, tail, [each.identity for each in self._densities])
        return NetworkRoots(piece, top, most, self.rate)

    @property
    def factors(self) -> Sequence[CharacteristicMatrix]:
        return self._reduced.factors

    def trusted(self, roots: Complexes) -> Complexes:
        return self._reduced.trusted(roots)

    def guesses(self, effort: int) -> Iterator[tuple[Complexes, float]]:
        return self._reduced.guesses(effort)

    def frequency_bound(self, sigma: float) -> float:
        return self._reduced.frequency_bound(sigma)

    def phase_past_bound(self, point: complex) -> float:
        return self._reduced.phase_past_bound(point)

    def _as_values(self, rows: Complexes) -> Complexes:
        """From changes of the unknowns that are constant in time."""
        equations, units, *_ = self._setting
        others = np.zeros((len(rows), equations.total - equations.size))
        return np.hstack([rows * units, others])[:, equations.origins]

    def _move(self, mode: Mode) -> _Move:
        lags = self._setting.equations.all_lags(self._inputs.parameters)
        values = self._as_values(mode.vector[None]) * np.exp(-mode.exponent * lags)
        return _Move(values, np.zeros((1, len(self._setting.varied))), mode.exponent)

    def nonlinear_term(self, *modes: Mode) -> Complexes:
        """It is 0 where it cancels to within the grid's error, as it does for linear units."""
        moves = list(map(self._move, modes))
        term = self._derivative(moves, self._setting.rtol)[0]
        return np.asarray(term * self._transforms(sum(each.exponent for each in modes)))

    def _transforms(self, point: complex) -> Complexes | float:
        return self.loop.laws.transforms(point) if self.loop.laws else 1.0

    def gradient(self, left: Complexes, right: Mode) -> tuple[Complexes, Complexes]:
        equations, varied = self._setting.equations, self._setting.varied
        size, own = equations.size, self._move(right)
        each = np.eye(size + len(varied))
        steady = _Move(self._as_values(each[:, :size]), each[:, size:], 0)
        point = np.asarray(right.exponent)
        filtered, table = left * self._transforms(right.exponent), self._slopes(point)
        slopes = -self._derivative([own, steady]) @ filtered
        lags = equations.lag_slopes(self._inputs.parameters, varied)
        felt = self.loop.felt(filtered, table, own.values[0])
        by_parameters = np.zeros(len(equations.layout.parameters), dtype=slopes.dtype)
        by_parameters[varied] = slopes[size:] + right.exponent * felt @ lags
        if variables := equations.delay_variables:
            bodies = self.loop.gathered(self.loop.delayed(table, point)) @ right.vector
            moved = variables.gradient(left * bodies, right.exponent, self._inputs.parameters)
            by_parameters[varied] = by_parameters[varied] - moved[varied]
        return slopes[:size], by_parameters

    def _seeded(
        self, moves: list[_Move], indices: Any, room: Callable[[Any], Any] = spread_out
    ) -> tuple[list[Any], list[Any]]:
        """Some values, and the parameters, as dual numbers. `room` adds axes to a move's."""
        known, parameters = self._inputs.values, list[Any](self._inputs.parameters)
        values = [seeded(known[x], [room(each.values[:, x]) for each in moves]) for x in indices]
        varied = self._setting.varied if any(x.parameters.any() for x in moves) else ()
        for column, index in enumerate(varied):
            parameters[index] = seeded(
                parameters[index], [room(x.parameters[:, column]) for x in moves]
            )
        return values, parameters

    @np.errstate(all="ignore")
    def _derivative(self, moves: list[_Move], negligible: float = 0.0) -> Complexes:
        """The mixed derivative of the equations along some moves, by row and unknown. Only the last
        move may have several rows.
        """
        equations, units, rate, *_ = self._setting
        depth, every, count = len(moves), 2 ** len(moves) - 1, len(moves[-1].values)
        found = np.zeros((count, equations.size), np.result_type(*(x.values for x in moves)))
        if equations.plain:
            items = equations.layout.rates(0.0, *self._seeded(moves, range(equations.total)))
            for index, item in enumerate(items):
                found[:, index] = np.ravel(derivative(item, every, depth))
        for site, each in zip(equations.sites, self._densities, strict=True):
            last = moves[-1]
            rows = np.flatnonzero(
                last.values[:, site.reads].any(axis=1) | last.parameters.any(axis=1)
            )
            if rows.size:
                own = [*moves[:-1], _Move(last.values[rows], last.parameters[rows], last.exponent)]
                total, terms = self._of_density(site, each, own)
                found[rows[:, None], site.averages] = (
                    rate * total * (np.abs(total) >= negligible * terms)
                )
        for edges in equations.sums if isinstance(equations, NetworkEquations) else ():
            term = edges.term(
                0.0, *self._seeded(moves, edges.reads, lambda x: x.reshape(len(x), -1))
            )
            found[:, edges.rows] = rate * edges.total(derivative(term, every, depth), (count,)).T
        return found * equations.delay_variables.paces(rate) / units

    def _of_density(self, site: Site, found: Stationary, moves: list[_Move]) -> tuple[Any, Any]:
        """The mixed derivative of its averages, and the size of the terms that make that up.

        For each set S of the moves, the masses have a part m_S with the sum λ_S of their exponents:
        (λ_S − L) m_S = Σ L_T m_(S∖T), over the subsets T that are not empty. L_T is the derivative
        of L along T.
        """
        mesh, depth, every = found.mesh, len(moves), 2 ** len(moves) - 1
        values, parameters = self._seeded(moves, site.places)
        arguments = 0.0, values, site.parameters(parameters)
        items = mesh.coefficient_items(*arguments)
        bodies = mesh.body_items(arguments, items, found.tables.dissipation)
        changes = {x: mesh.table(items, x, depth) for x in range(1, every + 1)}
        masses: dict[int, Complexes] = {0: found.masses}
        for chosen in changes:
            parts = (x for x in changes if x & chosen == x)
            forcing = mesh.carried(
                sum(changes[x] * masses[chosen ^ x][..., None, :, :] for x in parts)
            )
            exponent = sum(x.exponent for i, x in enumerate(moves) if chosen >> i & 1)
            masses[chosen] = found.solved(complex(exponent), forcing)
        pairs = [(mesh.table(bodies, x, depth), masses[every ^ x]) for x in masses]
        pairs[0] = pairs[0][0] - found.averages[:, None, None], pairs[0][1]
        total = sum(mesh.averages(*pair) for pair in pairs)
        return total, sum(np.abs(mesh.averages(*map(np.abs, pair))) for pair in pairs)
