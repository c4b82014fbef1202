"""What tangent vectors need to pass the jumps of a mean field, and to feel its common noise."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import sympy

from popc.compiler.algebra.derivatives import Differentiator, numbered
from popc.compiler.codegen.integrals import KernelWriter
from popc.compiler.codegen.outline import span_of
from popc.compiler.ir.atoms import TIME, Atom, Expr, Local
from popc.compiler.ir.delay_system import DelaySystem
from popc.compiler.ir.fokker_planck import FokkerPlanck
from popc.compiler.ir.functions import Atan2, Comparison, Sign, Step, rounded_quotients
from popc.compiler.ir.queries import atoms_of, reachable
from popc.compiler.ir.special import NormalStep
from popc.dsl.diagnostics import Place
from popc.runtime.abi import JumpingRate, TangentLayout


def switches_of(value: Expr) -> list[Expr]:
    """Functions that change their sign wherever the value may jump. A kink, as of `abs` or `max`,
    is no jump.
    """
    found = {x.args[0] - x.args[1] for x in value.atoms(Comparison) if x.sign[0] in "<>"}
    found |= {each.args[0] for each in value.atoms(Step, Sign, Atan2)}
    found |= {sympy.sin(sympy.pi * each) for each in rounded_quotients(value)}
    return sorted(found, key=sympy.default_sort_key)


def _is_common(switch: Expr) -> bool:
    """Whether it moves, and all units pass it at once. A density averages over any other."""
    return _moves(switch) and not atoms_of(Local, switch)


def _moves(value: Expr) -> bool:
    return bool(atoms_of(Atom, value))


def _sharp_steps(value: Expr) -> list[Expr]:
    """The means at whose zeros a Gaussian average jumps if its variance is 0."""
    return sorted({each.args[1] for each in value.atoms(NormalStep)}, key=sympy.default_sort_key)


def jumping_rates(
    equations: Iterable[tuple[str, Place, Expr]], counts: Callable[[Expr], bool] = _moves
) -> tuple[JumpingRate, ...]:
    """Of some named right sides: those with a switch that `counts`."""
    return tuple(
        JumpingRate(name, span_of(place), not is_sharp)
        for name, place, value in equations
        if (is_sharp := any(map(counts, switches_of(value)))) or value.has(NormalStep)
    )


def jumping_in_densities(system: FokkerPlanck) -> tuple[JumpingRate, ...]:
    """An equation also jumps with the averages that it reads."""
    equations = [(each.name, each.place, [each.rate]) for each in system.plain]
    for each in system.densities:
        first = each.population.variables[0]
        equations.append((first.symbol.name, first.place, each.coefficients))
    whole = (
        (name, place, sympy.Tuple(*own, *(each.body for each in reachable(own))))
        for name, place, own in equations
    )
    return jumping_rates(whole, _is_common)


def write_tangent(
    kernels: KernelWriter,
    system: DelaySystem,
    values: list[Expr],
    rates: list[Expr],
) -> TangentLayout:
    """`rates` are those with the common noise."""
    differentiator, columns = Differentiator(), numbered([*values, TIME])

    def with_slopes(name: str, what: str, formulas: Sequence[Expr]) -> Any:
        outputs, width = dict[int, Expr](), 1 + len(columns)
        for row, formula in enumerate(formulas):
            slopes = differentiator.slopes(formula, columns)
            outputs |= {row * width: formula} | {row * width + 1 + k: x for k, x in slopes}
        said = f"{what}, each followed by its derivatives by the values and the time."
        return kernels.add(name, said, outputs) if formulas else None

    whole = sympy.Tuple(*rates)
    switches = list(filter(_moves, dict.fromkeys([*switches_of(whole), *_sharp_steps(whole)])))
    levels = [system.resolved(each.level) for each in system.events]
    jumps = ([system.resolved(x.value) for x in each.jumps] for each in system.events)
    return TangentLayout(
        jumping_rates((x.name, x.place, y) for x, y in zip(system.unknowns, rates, strict=True)),
        None,
        with_slopes("switches", "What changes its sign where a rate may jump", switches),
        len(switches),
        with_slopes("level_slopes", "The events' levels", levels),
        tuple(with_slopes(f"jump_slopes_{i}", "The new values", x) for i, x in enumerate(jumps)),
    )
