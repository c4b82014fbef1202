"""Adiabatic reduction: replace the fast variables by their stable stationary values.

Fast variables that depend on each other form a block. A block that elimination brings down to one
linear or quadratic equation gets a closed form; any other stays as algebraic equations.

Of a quadratic's two roots at most one can be stable: n stable fast variables have a Jacobian whose
determinant has the sign (−1)ⁿ, and the two roots give it opposite signs.
"""

from collections.abc import Iterable
from dataclasses import replace

import sympy
from sympy.utilities.iterables import strongly_connected_components

from popc.compiler.algebra.elimination import (
    Elimination,
    coefficients,
    falling_root,
    sign_carrier,
    simplest,
)
from popc.compiler.ir.atoms import Expr, State
from popc.compiler.ir.delay_system import DelaySystem, FieldVariable, changed_state
from popc.compiler.ir.likeness import OncePerForm
from popc.compiler.ir.network import AdiabaticChoice
from popc.compiler.ir.nodes import Remote, Sent, Topology
from popc.compiler.ir.queries import atoms_of, has_any, reachable, symbols_within
from popc.dsl.diagnostics import error, suggestion

_LARGEST_CLOSED_BLOCK = 6


def eliminate(
    moments: DelaySystem, choice: AdiabaticChoice | None, topology: Topology | None = None
) -> DelaySystem:
    fast = _fast_variables(moments, choice) if choice else {}
    if choice is None or not fast:
        return moments
    _refuse_jumps(moments, fast, choice)
    _refuse_ties_between_nodes(moments, fast, choice)
    _refuse_renewal(moments, fast, choice)
    closed_forms: dict[State, Expr] = {}
    algebraic: list[FieldVariable] = []
    closed_form = OncePerForm(_closed_form)
    for block in _blocks(fast):
        _refuse_unfit(block, choice)
        parts = (sympy.Tuple(each.symbol, each.factor, each.rate) for each in block)
        if _may_have_closed_form(block) and (solution := closed_form(*parts)):
            closed_forms |= solution
        else:
            algebraic += block
    slow = tuple(each for each in moments.differential if each.symbol not in fast)
    if not slow:
        raise error(choice.place, "this leaves no variable to evolve", "Eliminate fewer variables.")
    reduced = replace(
        moments,
        differential=slow,
        algebraic=tuple(each for each in fast.values() if each in algebraic),
        solved=tuple(each for each in fast.values() if each.symbol in closed_forms),
        closed_forms=closed_forms,
        assumptions=_assumptions(fast, algebraic),
    )
    _refuse_neutral(reduced, choice)
    _refuse_mixed_constraints(reduced, topology, choice)
    return reduced


def _fast_variables(moments: DelaySystem, choice: AdiabaticChoice) -> dict[State, FieldVariable]:
    names = [each.name for each in moments.variables if not each.law]
    for name, place in choice.statistics.items():
        if name not in names:
            raise error(
                place,
                f"{name} is not a variable of the moment equations",
                suggestion(name, names) or f"They are: {', '.join(names)}.",
            )
    if choice.statistics:
        return {x.symbol: x for x in moments.differential if x.name in choice.statistics}
    higher = (x for x in moments.differential if x.statistic.order > 1 or x.statistic.harmonic > 1)
    return {x.symbol: x for x in higher}


def _blocks(fast: dict[State, FieldVariable]) -> list[list[FieldVariable]]:
    """Groups that have to be solved together, each after those that it reads."""
    variables = list(fast.values())
    position = {symbol: index for index, symbol in enumerate(fast)}
    read = [(each.symbol, state.now) for each in variables for state in atoms_of(State, each.rate)]
    edges = [(position[reader], position[state]) for reader, state in read if state in fast]
    groups = strongly_connected_components((list(range(len(fast))), edges))
    return [[variables[index] for index in sorted(group)] for group in groups]


def _refuse_jumps(
    moments: DelaySystem, fast: dict[State, FieldVariable], choice: AdiabaticChoice
) -> None:
    for event in moments.events:
        for state in (each for each in map(changed_state, event.jumps) if each in fast):
            raise error(
                choice.place,
                f"the event '{event.train.label}' makes {state.label} jump, so it does not keep "
                "its stationary value",
                f"Use the moments system, or leave {state.label} out of the adiabatic line.",
            )


def _refuse_ties_between_nodes(
    moments: DelaySystem, fast: dict[State, FieldVariable], choice: AdiabaticChoice
) -> None:
    """Each node has to find its stationary values on its own, from the slow variables alone."""

    def states_in(remote: Iterable[Remote]) -> list[State]:
        within = symbols_within(sympy.Tuple(*(each.body for each in remote)))
        return [each.now for each in atoms_of(State, sympy.Tuple(*within))]

    inputs = {x: states_in(atoms_of(Remote, variable.rate)) for x, variable in fast.items()}
    for block in _blocks(fast):
        read = (x.now for variable in block for x in atoms_of(State, variable.rate))
        own = [state for each in read for state in inputs.get(each, [])]
        inputs |= {each.symbol: own + inputs[each.symbol] for each in block}
    values = [*(each.rate for each in moments.differential), *moments.observables.values()]
    sent = states_in(each for each in reachable(values) if isinstance(each, Sent))
    for state, own in inputs.items():
        if any(each in fast for each in own) or (own and state in sent):
            raise error(
                choice.place,
                f"the stationary value of {state.label} depends on other nodes, and what they send "
                "depends on eliminated variables, so no node can be reduced on its own",
                f"Use the moments system, or leave {state.label} out of the adiabatic line.",
            )


def _refuse_renewal(
    moments: DelaySystem, fast: dict[State, FieldVariable], choice: AdiabaticChoice
) -> None:
    """A loop through a distributed delay has to pass a variable that keeps its equation."""
    own = fast | {each.symbol: each for each in moments.differential if each.law}
    if len(own) == len(fast):
        return
    reads = ((x, y) for x, each in own.items() for y in symbols_within(each.rate))
    edges = [(x, y.now) for x, y in reads if isinstance(y, State) and y.now in own]
    for group in strongly_connected_components((list(own), edges)):
        names = [each.label for each in fast if each in group]
        for law in filter(None, (own[each].law for each in group if names)):
            raise error(
                choice.place,
                f"the stationary value of {names[0]} depends on its own past, through the "
                f"distributed delay {law.name}",
                f"Use the moments system, or leave {names[0]} out of the adiabatic line.",
            )


def _refuse_mixed_constraints(
    reduced: DelaySystem, topology: Topology | None, choice: AdiabaticChoice
) -> None:
    if topology and len({topology.is_at_node(each.symbol) for each in reduced.algebraic}) > 1:
        raise error(
            choice.place,
            "this leaves algebraic equations both on the network and off it",
            "Use the moments system, or eliminate variables of only one of the two.",
        )


def _refuse_unfit(block: list[FieldVariable], choice: AdiabaticChoice) -> None:
    for variable in block:
        if variable.noise:
            raise error(
                choice.place,
                f"common noise drives {variable.name}, so it has no stationary value",
                "Use the moments system, or eliminate only what the noise does not enter.",
            )
        if not has_any(variable.rate, [each.symbol for each in block]):
            raise error(
                choice.place,
                f"nothing makes {variable.name} relax, so it has no stationary value",
                "Use the moments system, or name the fast variables: adiabatic var(A.x), ...",
            )


def _may_have_closed_form(block: list[FieldVariable]) -> bool:
    symbols = [variable.symbol for variable in block]
    read = atoms_of(State, *(variable.rate for variable in block))
    reads_own_past = any(each.delay != 0 and each.now in symbols for each in read)
    return len(block) <= _LARGEST_CLOSED_BLOCK and not reads_own_past


def _closed_form(*block: Expr) -> dict[State, Expr] | None:
    """Each variable is given as (symbol, factor, rate)."""
    elimination = Elimination({symbol: rate for symbol, _, rate in block})
    elimination.solve_linear()
    if len(elimination.unknowns) > 1:
        return None
    if elimination.unknowns:
        ((key, equation),), (unknown,) = elimination.equations.items(), elimination.unknowns
        factors = sympy.Mul(*(factor for _, factor, _ in block))
        # With this sign, the equation falls at a stable root.
        sign = sign_carrier((-1) ** (len(block) - 1) * elimination.determinant_factor / factors)
        terms = coefficients(sign * equation, unknown, 2)
        if terms is None or len(terms) < 2:
            return None
        root = simplest(-terms[0] / terms[1]) if len(terms) == 2 else falling_root(*terms)
        elimination.assign(key, unknown, root)
    return elimination.in_dependency_order()


def _refuse_neutral(reduced: DelaySystem, choice: AdiabaticChoice) -> None:
    algebraic = {variable.symbol: variable for variable in reduced.algebraic}
    for variable in reduced.algebraic:
        for state in atoms_of(State, reduced.resolved(variable.rate)):
            if state.delay != 0 and state.now in algebraic:
                raise error(
                    choice.place,
                    f"the stationary value of {variable.name} depends on the past of "
                    f"{state.label}, which is eliminated too: the system would be of neutral type",
                    f"Use the moments system, or leave {state.label} out of the adiabatic line.",
                )


def _assumptions(
    fast: dict[State, FieldVariable], algebraic: list[FieldVariable]
) -> tuple[str, ...]:
    said = [
        f"{', '.join(each.name for each in fast.values())} are taken to relax much faster than "
        "the other variables, and are eliminated: they take their stable stationary values. Their "
        "own relaxation, and any lag behind the slow variables, is dropped."
    ]
    if algebraic:
        said.append(
            f"No closed form was found for {', '.join(each.name for each in algebraic)}: their "
            "equations stay as algebraic ones, solved numerically on the stable, physical branch."
        )
    return tuple(said)
