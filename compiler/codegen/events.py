"""The step of a population in a model with events. `StepLayout` says what each kernel does."""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import sympy

from popc.compiler.codegen.blocks import BlockWriter, in_row, takes_trapezoid
from popc.compiler.codegen.python import Inputs
from popc.compiler.codegen.rates import Counted, as_arriving, rates_in
from popc.compiler.ir.atoms import ONE, TIME, ZERO, Average, Expr, Local, Noise, Spread
from popc.compiler.ir.functions import CONDITIONS, Absolute, If, Maximum, Minimum
from popc.compiler.ir.network import Event, Population
from popc.compiler.ir.queries import atoms_of, has_any, is_constant
from popc.runtime import abi
from popc.runtime.abi import events as at

# The distance of a level that no white noise moves, and the margin of a unit that cannot fire.
_FAR = sympy.Float(1e100)
# The step checks see a drift f/(1 + (steepness·h/this)²), since steeper ones take shorter steps.
_CHECKED_STEEPNESS = sympy.Rational(1, 100)
_UNKNOWN = sympy.S.Half

_LESS, _AT_MOST, _EQUAL, _UNEQUAL = (CONDITIONS[sign] for sign in ("<", "<=", "==", "!="))


def kept_rows(population: Population, delayed: Sequence[Expr]) -> dict[Expr, Expr]:
    """What a unit keeps beside its variables, each with its value at the start: the clocks and the
    memories of its events, and its delayed values as they were at the step's start.
    """
    events = population.events
    return {
        **{_clock(each): -sympy.oo for each in events if each.refractory != 0},
        **{_memory(each): _UNKNOWN for each in events if not _moved_in_level(each)},
        **{_earlier(each): ZERO for each in delayed},
    }


def _clock(event: Event) -> Expr:
    return Spread(event.train.population, f"(clock of {event.train.label})")


def _memory(event: Event) -> Expr:
    return Spread(event.train.population, f"(memory of {event.train.label})")


def _earlier(delayed: Local) -> Expr:
    return Spread(delayed.population, f"(earlier {delayed.label} {delayed.delay})")


def _moved_in_level(event: Event) -> list[Local]:
    return [each.variable for each in event.jumps if has_any(event.condition, [each.variable])]


def _either(conditions: Iterable[Expr]) -> Expr:
    kept = [each for each in conditions if each != 0]
    return reduce(CONDITIONS["or"], kept) if kept else ZERO


def _both(conditions: Iterable[Expr]) -> Expr:
    kept = [each for each in conditions if each != 1]
    return reduce(CONDITIONS["and"], kept) if kept else ONE


class _Level(NamedTuple):
    holds: Expr
    level: Expr
    distance: Expr
    is_noisy: Expr
    direction: list[Expr]


class StepWriter(BlockWriter):
    """All expressions are hoisted at once, so that every kernel has the same coefficients."""

    def __init__(
        self, population: Population, delayed: Sequence[Expr], common: Sequence[Noise]
    ) -> None:
        super().__init__(population, delayed, [], list(kept_rows(population, delayed)))
        variables, self._delayed, self._events = population.variables, delayed, population.events
        self._state = [each.symbol for each in variables]
        self._clocks = [_clock(each) for each in self._events if each.refractory != 0]
        has_common = any(noise in common for each in variables for noise in each.noise)
        self._sources = self._normals(common if has_common else ())
        self._time = self.hoist.shared(TIME)
        drifts = [each.drift / each.factor for each in variables]
        self._drifts = [self.hoist(as_arriving(each, at.EVEN_RATE)) for each in drifts]
        self._steepness = list(map(self._steepness_of, self._state, self._drifts))
        self._impulses, self._instant = self._impulses_of(drifts)
        self._noise = [
            {key: as_arriving(x, at.WHOLE_RATE) / each.factor for key, x in each.noise.items()}
            for each in variables
        ]
        self._terms = {
            abi.NoiseTerm(row, list(self._sources).index(key), takes_trapezoid(key, x)): (
                self.hoist(x)
            )
            for row, noise in enumerate(self._noise)
            for key, x in noise.items()
        }
        self._levels = [
            _Level(
                self._at_exact_time(x.condition),
                self._at_exact_time(x.level),
                *self._noisy(x.condition, x),
            )
            for x in self._events
        ]
        self._jumps = [
            {each.variable: self._at_exact_time(each.value) for each in event.jumps}
            for event in self._events
        ]
        self._refractory = [self.hoist(each.refractory) for each in self._events]

    @property
    def has_impulses(self) -> bool:
        return bool(self._instant != at.NEVER)

    def description(self) -> dict[str, Any]:
        """The fields of the layout that are not kernels."""
        rows, symbols = self._rows(), list(self.hoist.coefficients.values())
        return {
            "events": tuple(
                abi.EventLayout(
                    x.train.label, rows.get(_clock(x), -1), rows.get(_memory(x), -1), bool(x.jumps)
                )
                for x in self._events
            ),
            "sources": len(self._sources),
            "noise_terms": tuple(self._terms),
            "coefficients": len(symbols),
            "time": symbols.index(self._time),
            "instant": symbols.index(self._instant) if self.has_impulses else -1,
        }

    def _rows(self) -> dict[Expr, int]:
        return {each: row for row, each in enumerate(self._variables)} | self._fixed_rows

    def _steepness_of(self, variable: Local, drift: Expr) -> Expr:
        """∂f/∂x for a variable that may run away to the threshold at which it is reset."""
        if not any(variable in _moved_in_level(each) for each in self._events):
            return ZERO
        slope = drift.diff(variable)
        return slope if has_any(slope, [variable]) else ZERO

    def _impulses_of(self, drifts: list[Expr]) -> tuple[list[Expr], Expr]:
        """Each variable's jump by the spikes that arrive at one instant, and that instant.

        Impulses from several rates in one step are taken together, at their weighted mean time.
        """
        jumps, total, moment = [ZERO] * len(drifts), ZERO, ZERO
        for row, drift in enumerate(drifts):
            for rate in rates_in(drift):
                jump = drift.diff(rate) * Counted(rate, at.IMPULSE)
                size = sum(map(Absolute, self.hoist.collect(jump).values()))
                jumps[row] += jump
                total, moment = total + size, moment + size * Counted(rate, at.INSTANT)
        instant = If(_LESS(ZERO, total), moment / total, at.NEVER) if total != 0 else at.NEVER
        return list(map(self.hoist, jumps)), self.hoist.shared(sympy.sympify(instant))

    def _at_exact_time(self, expression: Expr) -> Expr:
        """Hoisted, but for the functions of time and of averages.

        Coefficients are interpolated within a step, which would not do for floor(t).
        """
        moving = [TIME] * has_any(expression, [TIME]) + atoms_of(Average, expression)
        stand_ins = {x: Spread(self._population.name, f"({x.name})") for x in moving}
        hoisted = self.hoist(expression.xreplace(stand_ins))
        return hoisted.xreplace({own: self.hoist.shared(x) for x, own in stand_ins.items()})

    def _noisy(self, condition: Expr, event: Event) -> tuple[Expr, Expr, list[Expr]]:
        """The distance, whether white noise moves it, and its direction.

        A comparison that no noise moves is far from its level on either side, so that within `and`
        and `or` it only opens or closes the way for the others.
        """
        if is_constant(condition):
            return self.hoist(If(condition, _FAR, -_FAR)), ZERO, [ZERO] * len(self._sources)
        if condition.sign == "not":
            distance, is_noisy, direction = self._noisy(condition.args[0], event)
            return -distance, is_noisy, [-each for each in direction]
        if condition.sign in ("and", "or"):
            first, second = (self._noisy(each, event) for each in condition.args)
            pair = (first[0], second[0]) if condition.sign == "and" else (second[0], first[0])
            distance, is_noisy, *direction = (
                If(_LESS(*pair), *each)
                for each in zip((*first[:2], *first[2]), (*second[:2], *second[2]), strict=True)
            )
            return distance, is_noisy, direction
        left, right = condition.args
        gap = left - right if condition.sign.startswith(">") else right - left
        slopes = [gap.diff(x) * sympy.Mul(*self._holders(x, event)) for x in self._state]
        loads = [
            sum(x * noise.get(key, ZERO) for x, noise in zip(slopes, self._noise, strict=True))
            for key in self._sources
        ]
        variance = sympy.Add(*(each**2 for each in loads))
        if variance == 0:
            return If(self._at_exact_time(condition), _FAR, -_FAR), ZERO, [ZERO] * len(loads)
        is_noisy = _LESS(ZERO, variance)
        inverse = If(is_noisy, sympy.Pow(variance, -sympy.S.Half, evaluate=False), _FAR)
        distance = self._at_exact_time(gap) * self.hoist(inverse)
        return distance, self.hoist(If(is_noisy, 1, 0)), [self.hoist(x * inverse) for x in loads]

    def _holders(self, variable: Local, other_than: Event | None = None) -> list[Expr]:
        """The clocks of the events that hold a variable while they are refractory."""
        return [
            _clock(event)
            for event in self._events
            if event.refractory != 0 and event is not other_than
            if any(each.is_reset and each.variable == variable for each in event.jumps)
        ]

    def checks(self, fused: Sequence[Expr]) -> dict[str, list[str]]:
        """Euler's step without events: in place, and into the predicted rows."""
        h, root = self._weight("span", abi.DRIFT), self._weight("root", abi.NOISE)
        stepped = [
            x + h * drift / (1 + (steepness * h / _CHECKED_STEEPNESS) ** 2) + root * noise
            for x, drift, steepness, noise in zip(
                self._state, self._drifts, self._steepness, self._noise_sums(), strict=True
            )
        ]
        sums = [self.hoist(each) for each in fused]
        in_place, predicted = (list(enumerate(stepped, x)) for x in (0, len(self._variables)))
        return {
            "euler": self._loop(in_place, in_place, [], ""),
            "predict": self._loop(predicted, predicted, sums, ""),
        }

    def _noise_sums(self, only_trapezoid: bool = False) -> list[Expr]:
        sums, normals = [ZERO] * len(self._state), list(self._sources.values())
        for term, strength in self._terms.items():
            if term.takes_trapezoid or not only_trapezoid:
                sums[term.variable] += strength * normals[term.source]
        return sums

    def sweep(self, with_impulse: bool) -> list[str]:
        """Heun's step. A variable whose hold ends within it moves for the share that is left.

        An impulse at the share θ acts with the weight 1 − θ at the start and θ at the end, which is
        right to second order.
        """
        h, root = self._weight("span", abi.DRIFT), self._weight("root", abi.NOISE)
        kept, late = self._weight("kept", abi.KEPT_DRIFT), self._weight("rest", abi.LATE_DRIFT)
        groups: list[list[tuple[Expr, Expr]]] = []

        def named(name: str, values: Iterable[Expr]) -> list[Expr]:
            pairs = [
                (x if x.is_Atom else self._local(f"{name}{i}"), x) for i, x in enumerate(values)
            ]
            groups.append([(symbol, x) for symbol, x in pairs if symbol != x])
            return [symbol for symbol, _ in pairs]

        def early(state: list[Expr], values: Iterable[Expr]) -> list[Expr]:
            return [each.xreplace(self._at_start(state)) for each in values]

        (inverse,) = named("inverse", [1 / h])
        released = named("released", ((x - self._time) * inverse for x in self._clocks))
        releases = dict(zip(self._clocks, released, strict=True))
        held = [reduce(Maximum, map(releases.get, self._holders(x)), ZERO) for x in self._state]
        free = named("free", (Maximum(1 - each, ZERO) for each in held))
        roots = [ONE if x == 1 else self._local(f"single_root({self._names[x]})") for x in free]
        impulses, instant = [ZERO] * len(free), ZERO
        if with_impulse:
            instant, arrival = self._instant, Maximum(self._instant, ZERO) + at.SAME_TIME
            sizes = zip(held, early(self._state, self._impulses), strict=True)
            impulses = named(
                "impulse", (If(_AT_MOST(x, arrival), y, 0) if x else y for x, y in sizes)
            )
        rows = range(len(free))
        begun = named("begun", (self._state[i] + (1 - instant) * impulses[i] for i in rows))
        drifts, noise = named("drift", early(begun, self._drifts)), self._noise_sums()
        shaken = named(
            "shaken", (begun[i] + root * roots[i] * early(begun, noise)[i] for i in rows)
        )
        guess = named("guess", (shaken[i] + h * free[i] * drifts[i] for i in rows))
        at_guess, trapezoid = self._at_end(guess), self._noise_sums(only_trapezoid=True)
        ends = named(
            "end",
            (
                shaken[i]
                + free[i] * (kept * drifts[i] + late * self._drifts[i].xreplace(at_guess))
                + root
                * roots[i]
                / 2
                * (trapezoid[i].xreplace(at_guess) - early(begun, trapezoid)[i])
                + instant * impulses[i]
                for i in rows
            ),
        )
        points = [self._at_start(self._state), self._at_end(ends)]
        if with_impulse:
            points.append(self._at_start([self._state[i] + impulses[i] for i in rows]))
            points.append(self._at_end([ends[i] - impulses[i] for i in rows]))
        is_gentle = _both(
            _AT_MOST(Absolute(each.xreplace(point)) * share * h, at.STEEPEST)
            for each, share in zip(self._steepness, free, strict=True)
            for point in (points[0], at_guess)
            if each != 0
        )
        margin = If(is_gentle, self._margin(points, releases, inverse), -1)
        groups.append([(self._local("margin"), margin)])
        read = [*self._state, *(value for group in groups for _, value in group)]
        _, before, loop = self._opening(read + ends, "", groups)
        if self._events:
            loop.append("sums[i] = margin")
        for row, (old, new) in enumerate(zip(self._state, ends, strict=True)):
            loop.append(f"sums[{in_row(row + 1)}] = {self._names[old]}")
            loop.append(f"units[{in_row(row)}] = {self._names[new]}")
        return [*before, "for i in range(count):", *(f"    {line}" for line in loop)]

    def _at_start(self, state: list[Expr]) -> dict[Expr, Expr]:
        moved = dict(zip(self._state, state, strict=True))
        return moved | {x: _earlier(x) for x in self._delayed} | dict.fromkeys(self._clocks, ONE)

    def _at_end(self, state: list[Expr]) -> dict[Expr, Expr]:
        late = {
            symbol: self._local(f"late{index}")
            for index, (value, symbol) in enumerate(self.hoist.coefficients.items())
            if not _is_steady(value)
        }
        return dict(zip(self._state, state, strict=True)) | late | dict.fromkeys(self._clocks, ONE)

    def _margin(
        self, points: list[dict[Expr, Expr]], releases: dict[Expr, Expr], inverse: Expr
    ) -> Expr:
        """A Brownian bridge between the distances a and b reaches 0 with probability e^(−2ab/h).

        That does not hold for a step that an impulse or the end of a hold divides. A unit that is
        near the level then gets a closer look for sure. The `points` are the step's start and end,
        and with an impulse the other sides of that.
        """
        is_divided = _either(_both([_LESS(ZERO, x), _LESS(x, ONE)]) for x in releases.values())
        margins = []
        for event, level in zip(self._events, self._levels, strict=True):
            holds = [level.holds.xreplace(each) for each in points]
            margin = _FAR
            if level.is_noisy != 0:
                first, second, *others = (level.distance.xreplace(each) for each in points)
                if others:
                    first = second = reduce(Maximum, [first, second, *others])
                margin = 2 * inverse * first * second
                is_near = _both([ONE if others else is_divided, _AT_MOST(margin, at.SAFE_MARGIN)])
                margin = If(is_near, -1, margin) if others or releases else margin
            memory = None if _moved_in_level(event) else _memory(event)
            may_fire = [_LESS(releases.get(_clock(event), ZERO), ONE)]
            may_fire += [_EQUAL(memory, ZERO)] if memory else []
            margin = If(_both(may_fire), If(_either(holds), -1, margin), _FAR)
            margins.append(
                If(_UNEQUAL(memory, If(holds[1], 1, 0)), -1, margin) if memory else margin
            )
        return reduce(Minimum, margins) if margins else _FAR

    def inputs(self) -> Inputs:
        """Of the point kernels, whose `t` is the share of the step."""
        rows, names = self._rows(), dict(self._names)
        places = {each: f"values[{row}]" for each, row in rows.items()}
        for each in self._delayed:
            early, late = places[_earlier(each)], places[each]
            places[each] = f"{early} + t * ({late} - {early})"
        for index, (value, symbol) in enumerate(self.hoist.coefficients.items()):
            change = "" if _is_steady(value) else f" + t * p[{2 * index + 1}]"
            names[symbol], places[symbol] = f"c{index}", f"p[{2 * index}]{change}"
        return Inputs(names, places)

    def point_outputs(self) -> dict[str, list[Expr]]:
        free = [sympy.Mul(*self._holders(each)) for each in self._state]

        def unless_held(values: list[Expr]) -> list[Expr]:
            return [x if y == 1 else If(y, x, 0) for x, y in zip(values, free, strict=True)]

        def after(jumps: dict[Local, Expr]) -> list[Expr]:
            pairs = zip(self._state, free, strict=True)
            return [If(is_free, jumps.get(x, x), x) for x, is_free in pairs]

        strengths = [free[term.variable] * each for term, each in self._terms.items()]
        pushed = {x: x + each for x, each in zip(self._state, self._impulses, strict=True)}
        jumps = zip([*self._jumps, pushed], [*self._refractory, ZERO], strict=True)
        return {
            "slopes": [*unless_held(self._drifts), *unless_held(self._steepness), *strengths],
            "levels": [x for each in self._levels for x in (*each[:-1], *each.direction)],
            "jumps": [x for each, refractory in jumps for x in (*after(each), refractory)],
        }


def _is_steady(coefficient: Expr) -> bool:
    """Whether it is the same at both ends of a step, as the arriving spikes are."""
    return not (has_any(coefficient, [TIME]) or atoms_of(Average, coefficient))
