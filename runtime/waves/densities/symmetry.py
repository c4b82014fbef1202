"""Whether a density system is symmetric under a turn of its phases, from its functions.

As the phases advance and the unknowns turn, no coefficient of a Fokker–Planck equation may change,
each averaged function has to change as its average does, and the plain rates have to turn along.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from popc.runtime.abi import DensityLayout, Function, Statistic, UnitLayout, Variable
from popc.runtime.arrays import Floats, Integers, stacked
from popc.runtime.density.equations import Equations
from popc.runtime.density.grids.mesh import sharp
from popc.runtime.density.inputs import coupled
from popc.runtime.native.dual import Dual, derivative
from popc.runtime.waves.generators import (
    NOT_THROUGHOUT,
    Move,
    Moves,
    NotSoughtError,
    Role,
    allowed,
    condition,
    moves_of,
    only_rotation,
)
from popc.runtime.waves.rotation import Rotation

_TOLERANCE = 1e-10
# In each trial: the points at which a unit's functions are taken.
_POINTS = 12
_TWO_VARIABLES = "with two variables in a unit only a closure has them"


class Symmetry(NamedTuple):
    # In the model's units.
    rotation: Rotation
    # By population: how fast its phase advances, which is 0 if it has none.
    speeds: list[float]


def symmetry_over(layout: DensityLayout, samples: Floats, parameters: Floats) -> Symmetry | None:
    """The `samples` are rows from across the ranges, and `parameters` the model's own values."""
    found = _symmetry_of(layout, samples)
    if found is None and len(samples) > 1 and _symmetry_of(layout, parameters[None]):
        raise NotSoughtError(NOT_THROUGHOUT)
    return found


@np.errstate(all="ignore")
def _symmetry_of(layout: DensityLayout, samples: Floats) -> Symmetry | None:
    """The one that holds at all these rows of parameters."""
    phases = [
        x
        for each in layout.populations
        for x, y in zip(each.variables, each.is_phase, strict=True)
        if y
    ]
    phases += [x.variable for index in layout.plain_phases if (x := layout.unknowns[index])]
    if any(_turns_in_its_plane(layout, each, samples[0]) for each in layout.populations):
        raise NotSoughtError(_TWO_VARIABLES)
    if layout.nodes and phases:
        raise NotSoughtError("on a network only a closure has them")
    if layout.nodes or not (phases or layout.plain > 1):
        return None
    equations, size = Equations(layout), len(layout.unknowns)
    listed = moves_of(layout.unknowns, phases) + list(_unnamed_moves(layout))
    if not listed:
        return None
    moves = Moves(listed, np.ones(size))
    trials = [
        _Trial(equations, moves, coupled(row), number)
        for row in samples
        for number in range(moves.trial_count)
    ]
    weights = allowed(moves, (x for each in trials for x in each.conditions()), _TOLERANCE)
    found = only_rotation(moves, weights, np.isin(range(size), layout.plain_phases))
    if found is None or not all(each.is_unchanged(*found) for each in trials):
        return None
    if layout.delay_variables:
        raise NotSoughtError("with a distributed delay only a closure has them")
    if layout.dimension > 1:
        raise NotSoughtError(_TWO_VARIABLES)
    order = (layout.unknowns.index(x) for x in layout.quantities if x in layout.unknowns)
    rotation = replace(found[0], order=tuple(dict.fromkeys([*order, *range(size)])))
    return Symmetry(rotation, [found[1].get(x.variables[0], 0.0) for x in layout.populations])


def _turns_in_its_plane(layout: DensityLayout, unit: UnitLayout, parameters: Floats) -> bool:
    """Whether a nonlinear unit's own drift is symmetric, with all that it reads at 0."""
    if len(unit.variables) < 2 or any(unit.is_phase) or unit.threshold or layout.nodes:
        return False
    moves = Moves(moves_of([Statistic.cumulant(each) for each in unit.variables], ()), np.ones(2))
    points = np.random.default_rng(0).uniform(-1, 1, (_POINTS, 2))
    x = [*map(Dual, points.T, np.eye(2)[..., None]), *np.zeros(len(unit.spreads))]
    values = np.zeros(Equations(layout).total)
    drift = unit.coefficients(0.0, values, coupled(parameters), x, sharp)[:2]
    rates = stacked([derivative(each, 0, 1) for each in drift], (_POINTS,)).T
    slopes = np.moveaxis(stacked([derivative(each, 1, 1) for each in drift], (2, _POINTS)), -1, 0)
    rows = map(
        condition, slopes, map(moves.velocities, points), (moves.velocities(x, 0) for x in rates)
    )
    if (
        not np.ptp(slopes, axis=0).any()
        or (weights := allowed(moves, rows, _TOLERANCE)).shape[1] != 1
    ):
        return False
    return only_rotation(moves, weights, np.zeros(2, dtype=bool)) is not None


def _unnamed_moves(layout: DensityLayout) -> Iterator[Move]:
    """An average that is no statistic may turn into any other of its population."""
    for unit in (each for each in layout.populations if any(each.is_phase)):
        unnamed = [index for index in unit.averages if layout.unknowns[index] is None]
        for row, column in product(unnamed, unit.averages):
            yield Move(Role.STRETCH if row == column else Role.TURN, [(row, column, 1.0)])
        yield from (Move(Role.SHIFT, [(row, len(layout.unknowns), 1.0)]) for row in unnamed)


class _Trial:
    """Unrelated states for the present and the past, and some points of each unit."""

    def __init__(self, equations: Equations, moves: Moves, parameters: Floats, number: int) -> None:
        self._equations, self._moves, self._parameters = equations, moves, parameters
        self._lags: Integers = np.unique(equations.lags(parameters), return_inverse=True)[1]
        self._states = moves.trial_states(number, self._lags.max() + 1)
        self._states[:, list(equations.layout.plain_phases)] *= np.pi / np.abs(self._states).max()
        self._points = np.random.default_rng(number).uniform(-np.pi, np.pi, (4, _POINTS))

    def _values(self, states: Floats) -> list[Any]:
        equations = self._equations
        return [
            *states[self._lags, equations.sources],
            *np.zeros(equations.total - equations.count),
        ]

    def _coordinates(self, unit: UnitLayout) -> list[Any]:
        return list(self._points[: len(unit.variables) + len(unit.spreads)])

    def _slopes(self, function: Function, unit: UnitLayout | None) -> tuple[Floats, Floats]:
        """By item and point: the values, and the slopes by each value and each coordinate."""
        values, x = self._values(self._states), self._coordinates(unit) if unit else []
        count = self._equations.count
        directions = np.eye(count + len(x))[..., None]
        values[:count] = map(Dual, values[:count], directions)
        own = (list(map(Dual, x, directions[count:])), sharp) if unit else ()
        items = function(0.0, values, self._parameters, *own)
        shape = len(directions), _POINTS if unit else 1
        table = stacked([derivative(each, 0, 1) for each in items], shape[1:])
        return table, stacked([derivative(each, 1, 1) for each in items], shape).swapaxes(1, 2)

    def conditions(self) -> Iterator[Floats]:
        equations, moves, layout = self._equations, self._moves, self._equations.layout
        read = moves.on_values(self._states, self._lags, equations.sources)
        parts: list[tuple[Function, UnitLayout | None, list[int]]] = [
            (layout.rates, None, list(range(layout.plain)))
        ]
        for unit in layout.populations:
            parts += [(unit.coefficients, unit, []), (unit.bodies, unit, list(unit.averages))]
        for function, own, rows in parts[not layout.plain :]:
            table, slopes = self._slopes(function, own)
            velocities = np.vstack([read, np.zeros((slopes.shape[-1] - len(read), moves.count))])
            for axis, variable in enumerate(own.variables if own else ()):
                velocities[len(read) + axis] = [
                    x.phase == variable for x in moves.moves
                ] / moves.norms
            for point in range(table.shape[1]):
                turned: Floats = np.zeros((len(table), moves.count))
                if rows:
                    state = np.zeros(moves.size)
                    state[rows] = table[:, point]
                    turned = moves.velocities(state, float(bool(own)))[rows]
                yield condition(slopes[:, point], velocities, turned)

    def is_unchanged(self, rotation: Rotation, speeds: dict[Variable, float]) -> bool:
        """By a whole turn of some angle, since slopes do not show the jumps of a function."""
        layout, angle = self._equations.layout, float(self._points[0, 0])
        tables = []
        for each, back in ((0.0, np.eye(len(rotation.drift))), (angle, rotation.matrix(-angle))):
            arguments = 0.0, self._values(rotation.turned(self._states, each)), self._parameters
            found = [back[: layout.plain, : layout.plain] @ stacked(layout.rates(*arguments))]
            for unit in layout.populations:
                x = self._coordinates(unit)
                for axis, variable in enumerate(unit.variables):
                    x[axis] = x[axis] + each * speeds.get(variable, 0.0)
                found += list(stacked(unit.coefficients(*arguments, x, sharp), (_POINTS,)))
            tables.append(list(map(np.nan_to_num, found)))
        return all(
            np.abs(x - y).max(initial=0) <= 1e-7 * np.abs(x).max(initial=0)
            for x, y in zip(*tables, strict=True)
        )
