"""Readings of distributed delays, as delay variables.

While an expression is evaluated, a distributed delay is a symbol like any fixed one. It is then
integrated out: at once in x(t - tau), and inside a mean only with that mean, since each link has
a delay of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import sympy

from popc.compiler.ir.atoms import (
    GLOBAL,
    ONE,
    TIME,
    ZERO,
    Atom,
    Average,
    Delayable,
    Expr,
    Local,
    PerUnit,
    Train,
)
from popc.compiler.ir.delay_laws import NODE_DELAYS, DelayLaw, as_read
from popc.compiler.ir.network import Population, UnitVariable, with_variables
from popc.compiler.ir.nodes import Sent, Topology
from popc.compiler.ir.queries import (
    atoms_of,
    is_constant,
    shifted,
    symbols_in,
    symbols_within,
)
from popc.compiler.lowering.averages import InseparableError, TooManyTermsError, sources_in
from popc.compiler.lowering.delays import refuse_varying_law
from popc.compiler.lowering.separation import inverse, separated
from popc.compiler.notation.text import in_model_terms
from popc.dsl.diagnostics import ModelError, Place, error
from popc.dsl.syntax import Call

_ALIKE = "Delay all of it alike, as in let r = f(x) and r(t - {0}), or take it out of the mean."


@dataclass
class DistributedDelays:
    topology: Topology
    # By the symbol that stands for the delay.
    laws: dict[Expr, DelayLaw] = field(default_factory=dict)
    _variables: dict[tuple[Expr, DelayLaw], UnitVariable] = field(default_factory=dict)

    def within(self, *values: Expr) -> list[Expr]:
        """The delays that have yet to be integrated out."""
        if not self.laws:
            return []
        held = frozenset().union(*map(symbols_within, values))
        return [each for each in self.laws if each in held]

    def parts(self, value: Expr, delay: Expr, place: Place) -> list[Expr]:
        """The factor of each distributed delay in a sum, and then the fixed rest."""
        symbols = self.within(delay)
        for symbol in (each for each in self.within(value) if each in symbols):
            cause = f"this is delayed by {symbol} twice within one mean"
            raise error(place, cause, "Declare a second delay with the same law.")
        for train in atoms_of(Train, value) if symbols else ():
            if not train.source:
                cause = f"the event '{train.label}' can be delayed only as a firing rate"
                raise error(place, cause, "Let the event change a variable, and delay that.")
        factors = [delay.diff(each) for each in symbols]
        for symbol, factor in zip(symbols, factors, strict=True):
            if self.within(factor) or factor.is_negative:
                remedy = "It may be multiplied by a positive number, and added to other delays."
                raise error(place, f"this is no sum with the distributed delay {symbol}", remedy)
            refuse_varying_law(factor, symbol.name, self.topology, place)
        return [*factors, delay.xreplace(dict.fromkeys(symbols, ZERO))]

    def integrated(self, value: Expr, symbols: Sequence[Expr], place: Place) -> Expr:
        for symbol in symbols:
            value = self._integrated(value, symbol, place)
        return value

    def averaged(self, call: Call, value: Expr) -> Expr:
        """A statistic's value, once it has run over the delays too."""
        symbols = self.within(value)
        if symbols and (call.callee.text != "mean" or sources_in(value)):
            what = "a mean over two indices" if call.callee.text == "mean" else call.callee.text
            raise error(
                call.place,
                f"{what} cannot run over the distributed delay {symbols[0]}",
                f"Name the statistic, as in let m = var(A.x), and write m(t - {symbols[0]}).",
            )
        return self.integrated(value, symbols, call.place)

    def refuse_loose(self, value: Expr, place: Place) -> None:
        for symbol in self.within(value):
            raise _no_one_value(symbol, place)

    def added_to(self, populations: list[Population], observed: list[Expr]) -> list[Population]:
        """With the delay variables that are read."""
        values = [*observed, *(x for each in populations for x in each.expressions)]
        return with_variables(populations, self._read_by(values))

    def _read_by(self, values: Sequence[Expr]) -> list[UnitVariable]:
        """Those that the values read, each after those that it reads itself."""
        known, needed = {x.symbol: x for x in self._variables.values()}, set[Local]()
        waiting = list(values) if known else []
        while waiting:
            read = (x.now for x in symbols_within(waiting.pop()) if isinstance(x, Local))
            for symbol in {x for x in read if x in known} - needed:
                needed.add(symbol)
                waiting.append(known[symbol].drift)
        return [each for symbol, each in known.items() if symbol in needed]

    def _integrated(self, value: Expr, symbol: Expr, place: Place) -> Expr:
        """What takes the delay is separated from what does not, and has to enter linearly."""
        atoms = atoms_of(Atom, value)
        late = [x for x in atoms if isinstance(x, Delayable) and symbol in symbols_in(x.delay)]
        for each in (
            x for x in atoms if isinstance(x, Average) and symbol in symbols_within(x.body)
        ):
            raise _mixed(each, symbol, place)
        late += [TIME, symbol] if symbol in symbols_in(value) else []
        present = [x for x in atoms if x not in late and isinstance(x, Delayable | PerUnit)]
        present += [TIME] if TIME not in late and TIME in symbols_in(value) else []
        if any(isinstance(each, Sent) for each in late):
            at_source = self.topology.at_source.values()
            slots = (
                x for x in symbols_in(value) & self.topology.slot_symbols if x not in at_source
            )
            present += sorted(slots, key=str)
        if all(isinstance(x, PerUnit) and not isinstance(x, Delayable) for x in present) and any(
            isinstance(each, Local) for each in late
        ):
            present = []
        try:
            terms = separated(value, late, present) if present else [(ONE, value)]
        except (InseparableError, TooManyTermsError) as failure:
            raise _mixed(getattr(failure, "term", value), symbol, place) from None
        return sympy.Add(*(outer * self._reading(inner, symbol, place) for outer, inner in terms))

    def _reading(self, value: Expr, symbol: Expr, place: Place) -> Expr:
        """For a value of which all takes the delay."""
        if symbol not in symbols_within(value):
            return value
        atoms = atoms_of(Delayable, value)
        factors = {x.delay.diff(symbol) for x in atoms} or {_factor_in_time(value, symbol)}
        factor = factors.pop()
        body = shifted(value, -factor * symbol)
        body = body.xreplace({x: sympy.expand_mul(x) for x in _with_time(body, symbol)})
        if factors:
            raise _mixed(value, symbol, place)
        if symbol in symbols_within(body):
            raise _no_one_value(symbol, place)
        # Another distributed delay, or one that differs between edges, comes after this one.
        late = {x.delay for x in atoms_of(Delayable, body) if self._comes_after(x.delay)}
        after = late.pop() if late else ZERO
        if after != 0 and any(each.delay != after for each in atoms_of(Delayable, body)):
            raise _mixed(value, symbol, place)
        body, law = shifted(body, -after), self.laws[symbol].scaled(factor)
        if not self.topology.by_edge(body):
            return shifted(self._variable(body, law, place), after)
        sent = {x: shifted(x.body, x.delay) for x in atoms_of(Sent, body)}
        body = body.xreplace(sent | inverse(self.topology.at_source))
        if self.topology.by_edge(body):
            raise _mixed(value, symbol, place)
        return Sent(self._variable(body, law, place), after)

    def _comes_after(self, delay: Expr) -> bool:
        return bool(self.within(delay) or self.topology.by_edge(delay))

    def _variable(self, body: Expr, law: DelayLaw, place: Place) -> Expr:
        if any(isinstance(each, sympy.Dummy) for each in symbols_in(body)) or self.within(body):
            cause = (
                f"the distributed delay {law.name} cannot be applied to this function's argument"
            )
            raise error(place, cause, "Write the function's formula out here.")
        own = atoms_of(PerUnit, body)
        population = own[0].population if own else GLOBAL
        population = NODE_DELAYS if not own and self.topology.by_node(body) else population
        if (body, law) not in self._variables:
            symbol = Local(population, f"({law.name} {len(self._variables) + 1})")
            drift = body - as_read(symbol)
            self._variables[body, law] = UnitVariable(
                symbol, ONE, drift, {}, ZERO, False, place, law
            )
        return as_read(self._variables[body, law].symbol, by_others=not own)


def _with_time(value: Expr, symbol: Expr) -> list[Expr]:
    """The sums and products in which a shift of t may not have cancelled by itself."""
    return [
        x
        for x in value.atoms(sympy.Add)
        if symbol in x.free_symbols and is_constant(x.subs(TIME, 0))
    ]


def _factor_in_time(value: Expr, symbol: Expr) -> Expr:
    """The c in a function of t − c · delay."""
    sums = (x for x in sympy.ordered(value.atoms(sympy.Add)) if {TIME, symbol} <= x.free_symbols)
    ratios = (sympy.cancel(-each.diff(symbol) / each.diff(TIME)) for each in sums)
    return next((x for x in ratios if is_constant(x) and symbol not in x.free_symbols), ONE)


def _no_one_value(symbol: Expr, place: Place) -> ModelError:
    return error(
        place,
        f"{symbol} is a distributed delay, so it has no one value",
        f"It can stand only in a time, as in x(t - {symbol}). For its mean, use a parameter.",
    )


def _mixed(term: Expr, symbol: Expr, place: Place) -> ModelError:
    return error(
        place,
        f"in {in_model_terms(term)}, what takes the distributed delay {symbol} cannot be separated "
        "from what does not",
        _ALIKE.format(symbol),
    )
