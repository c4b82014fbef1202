"""The loops that take a block of units through a step as if none fired.

They are Heun's step, and give each unit's margin from firing. A Brownian bridge between the
distances a and b from a level reaches it with the probability e^(−2ab/h), and the margin is 2ab/h.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial, reduce

import sympy

from popc.compiler.codegen.blocks import Hoister, in_row
from popc.compiler.codegen.events import (
    FAR,
    EventWriter,
    Level,
    clock_of,
    earlier,
    is_steady,
    memory_of,
)
from popc.compiler.ir.atoms import ONE, ZERO, Expr, PerUnit, Spread
from popc.compiler.ir.functions import CONDITIONS, Absolute, If, Maximum, Minimum
from popc.compiler.ir.queries import atoms_of, is_linear
from popc.runtime import abi
from popc.runtime.abi.events import NEVER, SAFE_MARGIN, SAME_TIME, STEEPEST

_LESS, _AT_MOST, _EQUAL, _UNEQUAL, _NOT = (CONDITIONS[x] for x in ("<", "<=", "==", "!=", "not"))
# The symbols of a loop at one point of the step.
_Point = dict[Expr, Expr]


class SweepWriter(EventWriter):
    """A sweep is a list of named values, each of which may read those before it."""

    @property
    def can_be_divided(self) -> bool:
        return bool(self._clocks) or self.has_impulses

    @property
    def is_always_divided(self) -> bool:
        """Where each unit is a node with impulses of its own, most steps have some."""
        return bool(self._varying) and self.has_impulses

    def whole_sweep(self) -> list[str]:
        """For a step without an impulse. It is wrong for a unit whose refractory time ends within
        the step, which it gives the margin −∞.
        """
        self._begin()
        free = [_all(_AT_MOST(x, self._time) for x in self._holders(each)) for each in self._state]
        ones, is_free = [ONE] * len(free), self._named("free", free)

        def unless_held(values: list[Expr]) -> list[Expr]:
            return [If(*each) for each in zip(is_free, values, self._state, strict=True)]

        guess, ends = self._heun(self._state, ones, ones, unless_held)
        start, end = self._at_start(self._state), self._at_end(ends)

        is_past = {x: _AT_MOST(x, self._time) for x in self._clocks}
        nearness = partial(self._bridge_margin, start, end)
        margin = self._margin([start, end], guess, is_free, is_past, nearness)
        return self._lines(ends, If(self._is_released(), -sympy.oo, margin))

    def _bridge_margin(self, start: _Point, end: _Point, level: Level) -> Expr:
        scales = 2 / self._span * level.scale.xreplace(start) * level.scale.xreplace(end)
        scale = self._name(f"scale{len(self._values)}", scales)
        before = level.gap.xreplace(start)
        return scale * If(_LESS(before, ZERO), before, ZERO) * level.gap.xreplace(end)

    def _is_released(self) -> Expr:
        """Whether a refractory time ends within the step."""
        return _any(
            _all([_NOT(_AT_MOST(x, self._time)), _LESS(x, self._end)]) for x in self._clocks
        )

    def divided_sweep(self) -> list[str]:
        """A variable whose hold ends within the step moves for the share of it that is left.

        An impulse at the share θ acts with the weight 1 − θ at the start and θ at the end, which is
        right to second order. The step is no single bridge, so its margins are only −1 or safe.
        """
        self._begin()
        inverse = self._name("inverse", 1 / self._span)
        released = {x: (x - self._time) * inverse for x in self._clocks}
        holds = (reduce(Maximum, map(released.get, self._holders(x)), ZERO) for x in self._state)
        held = self._named("held", holds)
        free = self._named("free", (Maximum(1 - each, ZERO) for each in held))
        roots = self._named("root_of_free", map(sympy.sqrt, free))
        arrival, start = Maximum(self._instant, ZERO) + SAME_TIME, self._at_start(self._state)
        sizes = zip(held, (each.xreplace(start) for each in self._impulses), strict=True)
        impulses = self._named(
            "impulse", (If(_AT_MOST(x, arrival), y, 0) if x else y for x, y in sizes)
        )

        def pushed(values: list[Expr], share: Expr) -> list[Expr]:
            return [x + share * each for x, each in zip(values, impulses, strict=True)]

        begun = self._named("begun", pushed(self._state, 1 - self._instant))
        guess, moved = self._heun(begun, free, roots, list)
        ends = self._named("last", pushed(moved, self._instant))
        points = [start, self._at_end(ends)]
        if self.has_impulses:
            points += [self._at_start(pushed(self._state, ONE)), self._at_end(pushed(ends, -ONE))]

        def nearness(level: Level) -> Expr:
            # Two such distances make a safe margin.
            safe = -math.sqrt(SAFE_MARGIN / 2) * self._weight("root", abi.NOISE)
            rough = If(_all(_LESS(level.distance.xreplace(x), safe) for x in points), FAR, -1)
            if not self.is_always_divided:
                return rough
            is_divided = _any([self._is_released(), _LESS(self._instant, sympy.Float(NEVER))])
            return If(is_divided, rough, self._bridge_margin(points[0], points[1], level))

        is_past = {x: _LESS(x, self._end) for x in self._clocks}
        return self._lines(ends, self._margin(points, guess, free, is_past, nearness))

    def _begin(self) -> None:
        self._values: list[tuple[Expr, Expr]] = []
        self._span = self._weight("span", abi.DRIFT)
        self._end = self._time + self._span

    def _named(self, name: str, values: Iterable[Expr]) -> list[Expr]:
        return [self._name(f"{name}{index}", each) for index, each in enumerate(values)]

    def _name(self, name: str, value: Expr) -> Expr:
        if value.is_Atom:
            return value
        symbol = self._own(name) if atoms_of(PerUnit, value) else self._local(name)
        self._values.append((symbol, value))
        return symbol

    def _own(self, name: str) -> Expr:
        """A local value that differs between units."""
        symbol = Spread(self._population.name, f"({name})")
        self._names[symbol] = name
        return symbol

    def _collected(self, name: str, values: Iterable[Expr]) -> list[Expr]:
        """With the step's weights in the coefficients. What is linear gets no name, so that it is
        collected again: the whole step of a leaky unit is then two multiplications and additions.
        """
        hoist = Hoister(f"{name}_factor")
        hoisted = list(map(hoist, values))
        names = {x: self._name(x.name.strip("()"), each) for each, x in hoist.coefficients.items()}
        named = enumerate(each.xreplace(names) for each in hoisted)
        return [
            x if is_linear(x, atoms_of(PerUnit, x)) else self._name(f"{name}{i}", x)
            for i, x in named
        ]

    def _at_start(self, state: list[Expr]) -> _Point:
        moved = dict(zip(self._state, state, strict=True))
        return moved | {x: earlier(x) for x in self._delayed} | dict.fromkeys(self._clocks, ONE)

    def _at_end(self, state: list[Expr]) -> _Point:
        late = {
            symbol: self._local(f"late{index}")
            for index, (value, symbol) in enumerate(self.hoist.coefficients.items())
            if not is_steady(value)
        }
        return dict(zip(self._state, state, strict=True)) | late | dict.fromkeys(self._clocks, ONE)

    def _heun(
        self,
        begun: list[Expr],
        free: list[Expr],
        roots: list[Expr],
        chosen: Callable[[list[Expr]], list[Expr]],
    ) -> tuple[list[Expr], list[Expr]]:
        """Euler's guess and the end, for variables that move in the shares `free` of the step."""
        root, rest = self._weight("root", abi.NOISE), self._weight("rest", abi.LATE_DRIFT)
        normals = {
            self._sources[x]: self._own(f"normal{i}") for i, x in enumerate(self._population.noises)
        }
        start, rows = self._at_start(begun) | normals, range(len(begun))
        drifts = self._collected("drift", (each.xreplace(start) for each in self._drifts))
        noise, trapezoid = self._noise_sums(), self._noise_sums(only_trapezoid=True)
        moves = (
            self._span * free[i] * drifts[i] + root * roots[i] * noise[i].xreplace(start)
            for i in rows
        )
        euler = self._collected("euler", (x + move for x, move in zip(begun, moves, strict=True)))
        guess = self._named("guess", chosen(euler))
        # A variable's own guess counts only if it moves.
        ends = [self._at_end([*guess[:i], euler[i], *guess[i + 1 :]]) | normals for i in rows]
        heun = (
            euler[i]
            + rest * free[i] * (self._drifts[i].xreplace(ends[i]) - drifts[i])
            + root * roots[i] / 2 * (trapezoid[i].xreplace(ends[i]) - trapezoid[i].xreplace(start))
            for i in rows
        )
        return guess, self._named("end", chosen(self._named("heun", self._collected("heun", heun))))

    def _margin(
        self,
        points: list[_Point],
        guess: list[Expr],
        free: list[Expr],
        is_past: dict[Expr, Expr],
        nearness: Callable[[Level], Expr],
    ) -> Expr:
        """The least of all events'. The `points` are the step's start, its end, and any others.
        `is_past` says of each clock whether its event may fire in the step.

        It is −1 where a memory has to change, and where the drift is too steep for the step.
        """
        margins = []
        for event, level in zip(self._events, self._levels, strict=True):
            holds, memory = [level.holds.xreplace(each) for each in points], memory_of(event)
            margin = nearness(level) if level.is_noisy != 0 else If(_any(holds), -1, FAR)
            if memory is not None:
                margin = If(_EQUAL(memory, ZERO), margin, FAR)
            if clock_of(event) is not None:
                margin = If(is_past[clock_of(event)], margin, FAR)
            if memory is not None:
                margin = If(_UNEQUAL(memory, If(holds[1], 1, 0)), -1, margin)
            margins.append(margin)
        is_gentle = _all(
            _AT_MOST(Absolute(each.xreplace(point)) * share * self._span, sympy.Float(STEEPEST))
            for each, share in zip(self._steepness, free, strict=True)
            for point in (points[0], self._at_end(guess))
            if each != 0
        )
        return If(is_gentle, reduce(Minimum, margins), -1) if margins else FAR

    def _lines(self, ends: list[Expr], margin: Expr) -> list[str]:
        values = [*self._values, (self._local("margin"), margin)]
        read = [*self._state, *ends, *(x for _, x in values)]
        _, before, loop = self._opening(read, "", [[each] for each in values])
        before.append("margins = as_singles(sums)")
        loop.append("margins[i] = margin")
        for row, (old, new) in enumerate(zip(self._state, ends, strict=True)):
            loop.append(f"sums[{in_row(row + 1)}] = {self._names[old]}")
            loop.append(f"units[{in_row(row)}] = {self._names[new]}")
        return [*before, "for i in range(count):", *(f"    {line}" for line in loop)]


def _any(conditions: Iterable[Expr]) -> Expr:
    listed = list(conditions)
    return reduce(CONDITIONS["or"], listed) if listed else ZERO


def _all(conditions: Iterable[Expr]) -> Expr:
    listed = list(conditions)
    return reduce(CONDITIONS["and"], listed) if listed else ONE
