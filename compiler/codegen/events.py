"""A population's equations in a model with events, as the kernels of its `StepLayout` need them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import sympy

from popc.compiler.codegen.blocks import BlockWriter, takes_trapezoid
from popc.compiler.codegen.python import Inputs
from popc.compiler.codegen.rates import Counted, as_arriving, rates_in
from popc.compiler.ir.atoms import ONE, TIME, ZERO, Atom, Average, Expr, Local, Noise, Spread
from popc.compiler.ir.functions import CONDITIONS, Absolute, Connective, If
from popc.compiler.ir.network import Event, Population
from popc.compiler.ir.queries import atoms_of, has_any, is_constant
from popc.runtime import abi
from popc.runtime.abi import events as at

# The distance of a level that no white noise moves, and the margin of a unit that cannot fire.
FAR = sympy.Float(1e100)
# The step checks see a drift f/(1 + (steepness·h/this)²), since steeper ones take shorter steps.
_CHECKED_STEEPNESS = sympy.Rational(1, 100)
_UNKNOWN = sympy.S.Half

_LESS = CONDITIONS["<"]


def kept_rows(population: Population, delayed: Sequence[Expr]) -> dict[Expr, Expr]:
    """What a unit keeps beside its variables, each with its value at the start: the clocks and the
    memories of its events, and its delayed values as they were at the step's start.
    """
    events = population.events
    return {
        **dict.fromkeys(filter(None, map(clock_of, events)), -sympy.oo),
        **{memory_of(x): _first_memory(x.condition) for x in events if memory_of(x)},
        **{earlier(each): ZERO for each in delayed},
    }


def _first_memory(condition: Expr) -> Expr:
    """0 if time alone has kept the condition false until the start, as in t >= 0.

    Otherwise a unit that finds it true at the start takes it to have held before.
    """

    def may_hold(part: Expr) -> Expr:
        if not atoms_of(Atom, part):
            return part.xreplace({TIME: TIME - sympy.Float(at.AN_INSTANT)})
        return part.func(*map(may_hold, part.args)) if part.sign in ("and", "or") else ONE

    return If(may_hold(condition), _UNKNOWN, ZERO)


def compared_in(condition: Expr) -> list[Expr]:
    """What the choice of steps has to know of a condition.

    A comparison of time alone is a jump at which steps are cut. Any other is no input, and only
    its sides may hold one.
    """
    if isinstance(condition, Connective):
        return [part for each in condition.args for part in compared_in(each)]
    return list(condition.args) if atoms_of(Atom, condition) else [condition]


def clock_of(event: Event) -> Expr | None:
    label = f"(clock of {event.train.label})"
    return Spread(event.train.population, label) if event.refractory != 0 else None


def memory_of(event: Event) -> Expr | None:
    label = f"(memory of {event.train.label})"
    return None if _moved_in_level(event) else Spread(event.train.population, label)


def earlier(delayed: Local) -> Expr:
    return Spread(delayed.population, f"(earlier {delayed.label} {delayed.delay})")


def _moved_in_level(event: Event) -> list[Local]:
    return [each.variable for each in event.jumps if has_any(event.condition, [each.variable])]


class Level(NamedTuple):
    """Where a unit stands to a condition."""

    holds: Expr
    level: Expr
    # The distance is gap · scale, and the scale is positive.
    gap: Expr
    scale: Expr
    is_noisy: Expr
    direction: list[Expr]

    @property
    def distance(self) -> Expr:
        return self.gap * self.scale


class EventWriter(BlockWriter):
    """All expressions are hoisted at once, so that every kernel has the same coefficients."""

    def __init__(
        self,
        population: Population,
        delayed: Sequence[Expr],
        common: Sequence[Noise],
        varying: Callable[[Expr], bool] | None,
    ) -> None:
        super().__init__(population, delayed, [], list(kept_rows(population, delayed)), varying)
        variables, self._delayed, self._events = population.variables, delayed, population.events
        self._state = [each.symbol for each in variables]
        self._clocks = list(filter(None, map(clock_of, self._events)))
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
        self._levels = [self._level_of(each.condition, each) for each in self._events]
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

        def described(event: Event) -> abi.EventLayout:
            clock, memory = (rows.get(of(event), -1) for of in (clock_of, memory_of))
            return abi.EventLayout(event.train.label, clock, memory, bool(event.jumps))

        return {
            "events": tuple(map(described, self._events)),
            "is_renewed": self._is_renewed(),
            "sources": len(self._sources),
            "noise_terms": tuple(self._terms),
            "coefficients": len(symbols),
            "time": symbols.index(self._time),
            "instant": symbols.index(self._instant) if self.has_impulses else -1,
        }

    def _is_renewed(self) -> bool:
        jumps = [each for event in self._events for each in event.jumps if each.is_reset]
        fresh = [each for each in jumps if not has_any(each.value, self._state)]
        is_plain = len(self._sources) == len(self._population.noises) and not any(self._steepness)
        is_one = len(self._levels) == 1 and self._levels[0].is_noisy != 0
        return is_one and is_plain and len(fresh) == len(self._state)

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

    def _level_of(self, condition: Expr, event: Event) -> Level:
        """A comparison that no noise moves is far from its level on either side, so that within
        `and` and `or` it only opens or closes the way for the others.
        """
        gap = replace(event, condition=condition).level
        holds, level = self._at_exact_time(condition), self._at_exact_time(gap)
        quiet = Level(holds, level, If(holds, FAR, -FAR), ONE, ZERO, [ZERO] * len(self._sources))
        if is_constant(condition):
            return quiet
        if condition.sign == "not":
            inner = self._level_of(condition.args[0], event)
            direction = [-each for each in inner.direction]
            return Level(holds, level, -inner.gap, inner.scale, inner.is_noisy, direction)
        if condition.sign in ("and", "or"):
            first, second = (self._level_of(each, event) for each in condition.args)
            decides = CONDITIONS["<" if condition.sign == "and" else ">"]
            pick = partial(If, decides(first.distance, second.distance))
            direction = list(map(pick, first.direction, second.direction))
            gap = pick(first.distance, second.distance)
            return Level(holds, level, gap, ONE, pick(first.is_noisy, second.is_noisy), direction)
        slopes = [gap.diff(x) * sympy.Mul(*self._holders(x, event)) for x in self._state]
        loads = [
            sum(x * noise.get(key, ZERO) for x, noise in zip(slopes, self._noise, strict=True))
            for key in self._sources
        ]
        if (variance := sympy.Add(*(each**2 for each in loads))) == 0:
            return quiet
        is_noisy = _LESS(ZERO, variance)
        scale = If(is_noisy, sympy.Pow(variance, -sympy.S.Half, evaluate=False), FAR)
        direction = [self.hoist(each * scale) for each in loads]
        scale, is_noisy = self.hoist(scale), self.hoist(If(is_noisy, 1, 0))
        return Level(holds, level, level, scale, is_noisy, direction)

    def _holders(self, variable: Local, other_than: Event | None = None) -> list[Expr]:
        """The clocks of the events that hold a variable while they are refractory."""
        return [
            clock_of(event)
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

    def inputs(self) -> Inputs:
        """Of the point kernels, whose `t` is the share of the step."""
        rows, names = self._rows(), dict(self._names)
        places = {each: f"values[{row}]" for each, row in rows.items()}
        for each in self._delayed:
            early, late = places[earlier(each)], places[each]
            places[each] = f"{early} + t * ({late} - {early})"
        for index, (value, symbol) in enumerate(self.hoist.coefficients.items()):
            change = "" if is_steady(value) else f" + t * p[{2 * index + 1}]"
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
            "levels": [
                x
                for each in self._levels
                for x in (each.holds, each.level, each.distance, each.is_noisy, *each.direction)
            ],
            "jumps": [x for each, refractory in jumps for x in (*after(each), refractory)],
        }


def is_steady(coefficient: Expr) -> bool:
    """Whether it is the same at both ends of a step, as the arriving spikes are."""
    return not (has_any(coefficient, [TIME]) or atoms_of(Average, coefficient))
