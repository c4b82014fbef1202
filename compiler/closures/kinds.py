"""Populations of one kind, whose closure is derived for the first and renamed for the others.

They are of one kind if they have the same closure, and the same equations, starts, spreads and
events but for the population's name and for which averages come in. To a closure, an average is a
constant.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

from popc.compiler.closures.base import ClosedPopulation, NoAverageError
from popc.compiler.ir.atoms import GLOBAL, Atom, Average, Expr, State
from popc.compiler.ir.likeness import form_of, renamed
from popc.compiler.ir.network import Population
from popc.runtime.abi import Variable

Closure = Callable[[Population], ClosedPopulation]


class _First(NamedTuple):
    name: str
    atoms: tuple[Atom, ...]
    closed: ClosedPopulation


class Kinds:
    """A closure that remembers the kinds it has met. One that fails is tried for each population,
    so that each has its own message.
    """

    def __init__(self, close: Closure) -> None:
        self._close = close
        self._firsts: dict[Hashable, _First] = {}

    def __call__(self, population: Population) -> ClosedPopulation:
        kind, atoms = _kind_of(population)
        if kind not in self._firsts:
            self._firsts[kind] = _First(population.name, atoms, self._close(population))
            return self._firsts[kind].closed
        first = self._firsts[kind]
        renaming = _Renaming(
            first.name, population.name, dict(zip(first.atoms, atoms, strict=True))
        )
        return _copied(first.closed, renaming, cache(partial(self._close, population)))


def _kind_of(population: Population) -> tuple[Hashable, tuple[Atom, ...]]:
    """The form of its equations, their places in the text, and whose each atom is."""
    expressions: list[Expr] = list(population.noises)
    facts: list[Hashable] = [
        population.closure.method,
        population.closure.order,
        len(population.noises),
    ]
    for x in population.variables:
        expressions += [x.symbol, x.factor, x.drift, x.start, *x.noise, *x.noise.values()]
        facts.append((x.is_phase, x.place, len(x.noise)))
    for spread in population.spreads:
        expressions += [spread.symbol, spread.centre, spread.width, spread.value]
        facts.append(spread.kind)
    for event in population.events:
        expressions += [event.train, event.condition, event.refractory]
        expressions += [x for jump in event.jumps for x in (jump.variable, jump.value)]
        facts.append((event.place, len(event.jumps)))
    key, atoms = form_of(expressions)
    owners = (
        getattr(each, "population", GLOBAL) for each in atoms if not isinstance(each, Average)
    )
    return (key, *facts, *(x == population.name or x for x in owners)), atoms


class _Renaming:
    """Of one population's own atoms to another's, and of the averages that they read."""

    def __init__(self, old: str, new: str, pairs: dict[Atom, Atom]) -> None:
        self._old, self._new = old, new
        self._known = {x: y for x, y in pairs.items() if isinstance(x, Average)}
        # The averages are permuted, so that it stays one-to-one for any that come in later.
        sources, targets = list(self._known), list(self._known.values())
        freed = (each for each in sources if each not in targets)
        self._known |= zip([each for each in targets if each not in sources], freed, strict=True)

    def inverse(self) -> "_Renaming":
        return _Renaming(self._new, self._old, {y: x for x, y in self._known.items()})

    def __call__(self, value: Any) -> Any:
        return renamed(value, self._atom)

    def variable(self, variable: Variable) -> Variable:
        is_own = variable.population == self._old
        return variable._replace(population=self._new) if is_own else variable

    def _atom(self, atom: Atom) -> Atom:
        if atom not in self._known:
            if isinstance(atom, State):
                variables = tuple(map(self.variable, atom.statistic.variables))
                self._known[atom] = State(atom.statistic._replace(variables=variables), atom.delay)
            elif not isinstance(atom, Average) and getattr(atom, "population", "") == self._old:
                self._known[atom] = atom.changed(population=self._new)
        return self._known.get(atom, atom)


def _copied(
    first: ClosedPopulation, rename: _Renaming, derive: Callable[[], ClosedPopulation]
) -> ClosedPopulation:
    back = rename.inverse()

    def expectation(body: Expr) -> Expr:
        try:
            return rename(first.expectation(back(body)))
        except NoAverageError:
            return derive().expectation(body)

    variables = tuple(
        replace(
            x,
            symbol=rename(x.symbol),
            factor=rename(x.factor),
            rate=rename(x.rate),
            start=rename(x.start),
            noise=rename(x.noise),
        )
        for x in first.variables
    )
    return ClosedPopulation(
        variables,
        expectation,
        first.assumptions,
        tuple(replace(x, value=rename(x.value)) for x in first.requirements),
        tuple((name, rename(factor)) for name, factor in first.kept_signs),
        tuple((name, rename(misfit)) for name, misfit in first.start_misfits),
        tuple(x._replace(phase=rename.variable(x.phase)) for x in first.truncations),
        first.steady_parameters,
    )
