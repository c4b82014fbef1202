"""The kernels of a DelaySystem: its rates, their derivatives, and what it reports.

A kernel's `values` are the unknowns at time t, then the taps: the delayed values that are read.
"""

import sympy

from popc.compiler.algebra.equilibria import Equilibria
from popc.compiler.codegen.integrals import KernelWriter
from popc.compiler.codegen.outline import requirement_rows
from popc.compiler.codegen.python import (
    Generated,
    Inputs,
    VectorCode,
    function,
    list_function,
    module,
    table,
)
from popc.compiler.codegen.step_limiters import gates
from popc.compiler.codegen.timing import draw_table, step_limit_functions, timing_functions
from popc.compiler.ir.atoms import TIME, ZERO, Expr, State, atoms_of, parameter
from popc.compiler.ir.delay_system import DelaySystem
from popc.compiler.ir.network import Network
from popc.compiler.ir.special import GaussianIntegral, NormalStep, WrappedPulse


def generate_field(
    name: str, system: DelaySystem, network: Network, equilibria: Equilibria | None
) -> Generated:
    unknowns = [variable.symbol for variable in system.unknowns]
    rates = [rate / each.factor for rate, each in zip(system.rates, system.unknowns, strict=True)]
    noisy_rates, noise_inputs = with_common_noise(system, rates)
    quantities = {each.name: system.resolved(each.symbol) for each in system.variables}
    quantities |= {key: system.resolved(value) for key, value in system.observables.items()}
    held = system.algebraic + system.eliminated
    values, delays = field_values(system)
    taps = values[len(unknowns) :]
    parameters = Inputs.of_parameters(system.parameters, *noise_inputs)
    inputs = field_inputs(system, values) | parameters

    kernels = KernelWriter(name, inputs)
    kernels.add(
        "rates",
        "du/dt; for an algebraic variable, the rate that is held at 0.",
        dict(enumerate(noisy_rates)),
    )
    kernels.add(
        "jacobian",
        "The nonzero derivatives of the rates by the values, row after row.",
        _derivatives(rates, values),
    )
    kernels.add(
        "sensitivity",
        "The nonzero derivatives of the rates by the parameters, row after row.",
        _derivatives(rates, [parameter(each) for each in system.parameters]),
    )
    kernels.add("report", "The recorded quantities.", dict(enumerate(quantities.values())))
    if held:
        slopes = _derivatives([x.rate / x.factor for x in held], [x.symbol for x in held])
        kernels.add(
            "relaxation",
            "The Jacobian of the held variables among themselves: they relax if it is stable.",
            {index: system.resolved(slope) for index, slope in slopes.items()},
        )
    angles, levels = gates(rates)
    if angles or levels:
        kernels.add("gates", "What a step may not leap over.", dict(enumerate(angles + levels)))
    if system.kept_signs:
        factors = [system.resolved(factor) for _, factor in system.kept_signs]
        kernels.add("signs", "What the Lorentzian arguments multiply.", dict(enumerate(factors)))
    starts = [variable.start for variable in system.unknowns]
    misfits = dict(system.start_misfits)
    draws, draw_rows = draw_table(network, starts)
    layout = {
        "unknowns": [variable.name for variable in system.unknowns],
        "differential": len(system.differential),
        "populations": [variable.population for variable in system.unknowns],
        "orders": [variable.order for variable in system.unknowns],
        "phases": [index for index, each in enumerate(system.unknowns) if each.is_phase],
        "phase_names": network.phases,
        "taps": [(unknowns.index(tap.now), delays.index(tap.delay)) for tap in taps],
        "quantities": list(quantities),
        "observables": list(system.observables),
        "held": [each.name for each in held],
        "covariances": system.covariances,
        "order_parameters": system.order_parameters,
        "gates": (len(angles), len(levels)),
        "kept_signs": [name for name, _ in system.kept_signs],
        "start_misfits": list(misfits),
        "uses_quadrature": kernels.uses_quadrature,
        "has_nested_quadrature": any(
            len(each.orders) > 1 for rate in rates for each in rate.atoms(GaussianIntegral)
        ),
        "constant": [index for index, rate in enumerate(rates) if rate == 0],
        "needs_variances": any(
            rate.has(NormalStep, WrappedPulse, GaussianIntegral) for rate in rates
        ),
        "requirements": requirement_rows(system.requirements),
        "driven": [variable.name for variable in system.driven],
        "history_varies": any(TIME in start.free_symbols for start in starts),
        "stratonovich": [noise.stratonovich for noise in system.common_noises]
        if noise_inputs
        else [],
        "draws": draw_rows,
        **_equilibrium_layout(system, equilibria),
    }
    setup = [
        table(f"{name}_layout", layout),
        *timing_functions(name, parameters, delays, starts, noisy_rates),
        *step_limit_functions(name, parameters, network),
        list_function(
            f"{name}_history(t, p, draws)", "The unknowns for t <= 0.", parameters | draws, starts
        ),
        list_function(
            f"{name}_start_misfits(t, p, draws)",
            "The squared size of what each closure drops from the start, if that need not decay.",
            parameters | draws,
            list(misfits.values()),
        ),
        list_function(
            f"{name}_required(p)",
            "The value of each requirement of the closure.",
            parameters,
            [each.value for each in system.requirements],
        ),
        *_equilibrium_functions(name, system, equilibria, parameters),
    ]
    return Generated(module(*kernels.source()), module(*setup))


def field_values(system: DelaySystem) -> tuple[list[Expr], list[Expr]]:
    """The unknowns followed by the taps, and the distinct delays."""
    read = [*system.rates, *system.observables.values()]
    read += [strength for each in system.unknowns for strength in each.noise.values()]
    read += [value for each in system.eliminated for value in (each.symbol, each.rate)]
    taps = [each for each in atoms_of(State, *map(system.resolved, read)) if each.delay != 0]
    delays = list(dict.fromkeys(tap.delay for tap in taps))
    return [*(variable.symbol for variable in system.unknowns), *taps], delays


def field_inputs(system: DelaySystem, values: list[Expr]) -> Inputs:
    labels = system.labels
    texts = [labels[each.now].text + "_past" * (each.delay != 0) for each in values]
    return Inputs.of("u", "values", values, texts)


def _derivatives(rates: list[Expr], symbols: list[Expr]) -> dict[int, Expr]:
    return {
        row * len(symbols) + column: slope
        for row, rate in enumerate(rates)
        for present in [rate.free_symbols]
        for column, symbol in enumerate(symbols)
        if symbol in present and (slope := rate.diff(symbol)) != 0
    }


def with_common_noise(system: DelaySystem, rates: list[Expr]) -> tuple[list[Expr], list[Expr]]:
    """Rates with two more parameters for each noise: its value over the step, and a weight.

    The weight (0 or ±1) multiplies ½ g·∇g, which converts between the sense that the noise is
    declared in and the one that the method converges to.
    """
    if not any(variable.noise for variable in system.unknowns):
        return rates, []
    noisy, inputs = list(rates), []
    for index, noise in enumerate(system.common_noises):
        value, weight = (sympy.Symbol(f"({word} {index})") for word in ("noise", "conversion"))
        inputs += [value, weight]
        strengths = {
            each.symbol: system.resolved(each.noise.get(noise, ZERO)) / each.factor
            for each in system.unknowns
        }
        for row, strength in enumerate(strengths.values()):
            along = sympy.Add(*(other * strength.diff(key) for key, other in strengths.items()))
            noisy[row] += value * strength + weight * along / 2
    return noisy, inputs


def _equilibrium_layout(system: DelaySystem, equilibria: Equilibria | None) -> dict[str, object]:
    if equilibria is None or not equilibria.is_explicit:
        return {"equilibrium_steps": None}
    steps = [[system.names.index(u.label) for u in step.unknowns] for step in equilibria.steps]
    return {"equilibrium_steps": steps}


def _equilibrium_functions(
    name: str, system: DelaySystem, equilibria: Equilibria | None, parameters: Inputs
) -> list[str]:
    """`known` is indexed like the recorded quantities."""
    if equilibria is None or not equilibria.is_explicit:
        return []
    states = [State(each) for each in system.names]
    inputs = Inputs.of("u", "known", states, (system.labels[s].text for s in states)) | parameters
    code = VectorCode(inputs.names)
    body = []
    for index, step in enumerate(equilibria.steps):
        polynomials = [sympy.Poly(each, *step.unknowns, domain="EX") for each in step.equations]
        terms = [dict(polynomial.terms()) for polynomial in polynomials]
        lines = inputs.reads(value for each in terms for value in each.values())
        written = (
            ", ".join(f"{powers}: {code(value)}" for powers, value in each.items())
            for each in terms
        )
        lines.append(f"return [{', '.join(f'{{{each}}}' for each in written)}]")
        body += [f"if step == {index}:", *(f"    {line}" for line in lines)]
    return [
        function(
            f"{name}_equilibrium_polynomials(step, known, p)",
            "The coefficients, by powers, of the polynomials that fix this step's unknowns.",
            body,
        ),
        list_function(
            f"{name}_equilibrium(known, p)",
            "The unknowns at an equilibrium, given the roots of the polynomials.",
            inputs,
            [equilibria.linear.get(each.symbol, each.symbol) for each in system.unknowns],
        ),
    ]
