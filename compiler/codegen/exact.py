"""The kernels of the exact system, and the tables by which the runtime drives them.

A point kernel's `values` are the present signals, then the taps.
"""

from dataclasses import replace
from typing import Any

import sympy

from popc.compiler.codegen.averages import plan_signals
from popc.compiler.codegen.blocks import BlockWriter, carried_terms, takes_trapezoid
from popc.compiler.codegen.python import (
    Generated,
    Inputs,
    VectorCode,
    function,
    list_function,
    module,
    point_kernel,
    table,
)
from popc.compiler.codegen.statistics import recorded_statistics, wrapped_means
from popc.compiler.codegen.timing import draw_table, step_limit_functions, timing_functions
from popc.compiler.ir.atoms import (
    COUPLED,
    TIME,
    Atom,
    Average,
    Expr,
    Local,
    Spread,
    atoms_of,
    qualified,
    shifted,
)
from popc.compiler.ir.network import Network, Population
from popc.compiler.notation.text import Notation

_BLOCK_HEADER = "(units, count, start, shared, noise, weights, sums)"
_PURPOSES = {
    "euler": "An Euler-Maruyama step of a block of units.",
    "predict": "The first half of Heun's step.",
    "correct": "The second half of Heun's step.",
    "sums": "Sums over a block of units.",
}


def generate_exact(network: Network, with_shape: bool) -> Generated:
    populations = tuple(map(_reading_own_past_as_signal, network.populations))
    return _ExactWriter(replace(network, populations=populations), with_shape).generate()


def _reading_own_past_as_signal(population: Population) -> Population:
    """One unit's variable is its population's mean, which has a history already."""
    if not population.is_single:
        return population

    def rewritten(value: Expr) -> Expr:
        past = [local for local in atoms_of(Local, value) if local.delay != 0]
        return value.xreplace({x: Average(x.population, x.now, x.delay) for x in past})

    variables = tuple(
        replace(
            each,
            drift=rewritten(each.drift),
            noise={noise: rewritten(strength) for noise, strength in each.noise.items()},
        )
        for each in population.variables
    )
    return replace(population, variables=variables)


class _ExactWriter:
    def __init__(self, network: Network, with_shape: bool) -> None:
        self._network = network
        self._variables = [each for p in network.populations for each in p.variables]
        self._equations = [
            value for each in self._variables for value in (each.drift, *each.noise.values())
        ]
        self._recorded = recorded_statistics(network, with_shape)
        self._signals = plan_signals(network, self._equations, list(self._recorded.values()))
        self._equations += [signal.body for signal in self._signals.present]
        self._unit_taps = [each for each in atoms_of(Local, *self._equations) if each.delay != 0]
        taps: list[Expr] = [*self._signals.taps, *self._unit_taps]
        self._delays = list(dict.fromkeys(tap.delay for tap in taps))
        self._parameters = Inputs.of_parameters(network.parameters, COUPLED)
        self._carried = {
            p.name: carried_terms(
                p, [x.body for x in self._signals.fused if x.population == p.name]
            )
            for p in network.populations
        }
        self._loops: dict[tuple[str, ...], tuple[str, str]] = {}

    def generate(self) -> Generated:
        signals, populations = self._signals, self._network.populations
        shared: list[Expr] = []
        updates = [self._updates(population, shared) for population in populations]
        stepped = [self._sums(level, shared) for level in signals.stepped_levels]
        reported = list(self._recorded.values())
        recorded = [self._sums(level, reported) for level in signals.recorded_levels]
        values = signals.present + signals.taps
        labels = [Notation()(each.now) + "_past" * (each.delay != 0) for each in values]
        inputs = Inputs.of("a", "values", values, labels) | self._parameters
        kernels = [
            point_kernel(
                "exact_prepare",
                "The coefficients that all units of a population share during a step.",
                inputs,
                dict(enumerate(shared)),
            ),
            point_kernel(
                "exact_report",
                "The recorded quantities, then the coefficients of the sums that they need.",
                inputs,
                dict(enumerate(reported)),
            ),
            *(
                function(name + _BLOCK_HEADER, _PURPOSES[kind], body, "@numba_kernel(BLOCK)")
                for body, (name, kind) in self._loops.items()
            ),
        ]
        starts = [each.start for each in self._variables]
        starts += [spread.value for p in populations for spread in p.spreads]
        draws, draw_rows = draw_table(self._network, starts)
        layout = {
            "populations": [self._describe(population) for population in populations],
            "passes": {kind: [each[kind] for each in updates] for kind in updates[0]},
            "stepped_passes": stepped,
            "recorded_passes": recorded,
            "signals": [Notation()(signal) for signal in signals.present],
            "stepped_signals": signals.stepped_count,
            "taps": [
                (signals.present.index(tap.now), self._delays.index(tap.delay))
                for tap in signals.taps
            ],
            "shared": max(len(shared), len(reported)),
            "quantities": list(self._recorded),
            "phases": self._network.phases,
            "wrapped": wrapped_means(self._network),
            "common_noises": len(self._network.common_noises),
            "driven": any(TIME in each.free_symbols for each in self._equations),
            "stratonovich": any(
                noise.stratonovich and bool(atoms_of(Atom, strength))
                for each in self._variables
                for noise, strength in each.noise.items()
            ),
            "draws": draw_rows,
        }
        setup = [
            table("exact_layout", layout),
            list_function(
                "exact_sizes(p)",
                "Units in each population.",
                self._parameters,
                [population.size for population in populations],
            ),
            *timing_functions("exact", self._parameters, self._delays, starts, self._equations),
            *step_limit_functions("exact", self._parameters, self._network),
            *self._histories(self._parameters | draws),
        ]
        return Generated(module(*kernels), module(*setup))

    def _describe(self, population: Population) -> dict[str, Any]:
        symbols = [variable.symbol for variable in population.variables]
        terms = [term for each in population.variables for term in each.noise.items()]
        return {
            "name": population.name,
            "variables": [qualified(population.name, symbol.label) for symbol in symbols],
            "spreads": [each.symbol.name for each in population.spreads],
            "carried": len(self._carried[population.name]),
            "noises": len(population.noises),
            "is_noisy": bool(terms),
            "noise_varies": any(atoms_of(Atom, strength) for _, strength in terms),
            "corrector_needs_noise": any(takes_trapezoid(*term) for term in terms),
            "taps": [
                (symbols.index(tap.now), self._delays.index(tap.delay))
                for tap in self._taps_of(population)
            ],
        }

    def _taps_of(self, population: Population) -> list[Local]:
        return [tap for tap in self._unit_taps if tap.population == population.name]

    def _updates(self, population: Population, shared: list[Expr]) -> dict[str, tuple[Any, ...]]:
        writer = BlockWriter(population, self._taps_of(population), self._carried[population.name])
        fused = [each for each in self._signals.fused if each.population == population.name]
        bodies = writer.updates([each.body for each in fused], self._network.common_noises)
        passes = {kind: self._pass(kind, body, fused, shared) for kind, body in bodies.items()}
        shared += writer.hoist.coefficients
        return passes

    def _sums(self, level: list[Average], shared: list[Expr]) -> list[tuple[Any, ...] | None]:
        passes: list[tuple[Any, ...] | None] = []
        for population in self._network.populations:
            own = [each for each in level if each.population == population.name]
            writer = BlockWriter(
                population, self._taps_of(population), self._carried[population.name]
            )
            body = writer.sums([each.body for each in own])
            passes.append(self._pass("sums", body, own, shared) if own else None)
            shared += writer.hoist.coefficients
        return passes

    def _pass(
        self, kind: str, body: list[str], summed: list[Average], shared: list[Expr]
    ) -> tuple[Any, ...]:
        """(kernel, where its coefficients start, its first signal, how many it sums)."""
        number = sum(other == kind for _, other in self._loops.values())
        name, _ = self._loops.setdefault(tuple(body), (f"exact_{kind}_{number}", kind))
        return name, len(shared), self._signals.present.index(summed[0]), len(summed)

    def _histories(self, inputs: Inputs) -> list[str]:
        """Time runs along an array's first axis, and units along its last."""
        network, signals = self._network, self._signals
        starts = {each.symbol: each.start for each in self._variables}
        spreads = {each.symbol: each.value for p in network.populations for each in p.spreads}
        functions = [
            list_function(
                f"exact_start_{index}(t, p, draws)",
                "A population's variables for t <= 0, its carried terms, and its spread arguments.",
                inputs,
                [each.start for each in population.variables]
                + [each.xreplace(starts | spreads) for each in self._carried[population.name]]
                + [each.value for each in population.spreads],
            )
            for index, population in enumerate(network.populations)
        ]
        body = []
        for index, signal in enumerate(signals.present[: signals.stepped_count]):
            inner = {each: sympy.Dummy(real=True) for each in atoms_of(Average, signal.body)}
            value = signal.body.xreplace(
                inner
                | {x: shifted(starts[x.now], x.delay) for x in atoms_of(Local, signal.body)}
                | {each: spreads[each] for each in atoms_of(Spread, signal.body)}
            )
            code = VectorCode(inputs.names)
            for average, stand_in in inner.items():
                number, when = signals.present.index(average.now), code(TIME - average.delay)
                code.names[stand_in] = f"exact_signal_history({number}, {when}, p, draws)"
            lines = inputs.reads([value, *(each.delay for each in inner)])
            lines.append(f"return np.mean_over_units({code(value)})")
            body += [f"if signal == {index}:", *(f"    {line}" for line in lines)]
        header = "exact_signal_history(signal, t, p, draws)"
        return [*functions, function(header, "A population average for t <= 0.", body)]
