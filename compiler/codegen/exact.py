"""The kernels of the exact system, and the layout by which the runtime drives them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import sympy

from popc.compiler.codegen import modules
from popc.compiler.codegen.averages import plan_averages
from popc.compiler.codegen.blocks import BlockWriter, carried_terms, takes_trapezoid
from popc.compiler.codegen.events import compared_in, kept_rows
from popc.compiler.codegen.modules import Generated, SetupWriter, point_kernel, reference
from popc.compiler.codegen.python import Inputs, VectorCode
from popc.compiler.codegen.rates import RateWriter, Tally, as_arriving, refuse_unfit_rates
from popc.compiler.codegen.statistics import recorded_statistics
from popc.compiler.codegen.sweeps import SweepWriter
from popc.compiler.codegen.timing import draw_table, write_timing
from popc.compiler.ir.atoms import COUPLED, TIME, ZERO, Atom, Average, Expr, Local, Spread
from popc.compiler.ir.network import Network, Population
from popc.compiler.ir.queries import atoms_of, shifted
from popc.compiler.notation.text import Notation
from popc.runtime.abi import (
    Delayed,
    ExactLayout,
    MeanPhase,
    Pass,
    PopulationLayout,
    Statistic,
    StepLayout,
)
from popc.runtime.abi.events import WHOLE_RATE

_BLOCK_HEADER = "(units, count, start, shared, noise, weights, sums)"
_PURPOSES = {
    "euler": "An Euler-Maruyama step of a block of units.",
    "predict": "The first half of Heun's step.",
    "correct": "The second half of Heun's step.",
    "heun": "Both halves of Heun's step.",
    "sums": "Sums over a block of units.",
    "sweep": "A step of a block of units as if none fired, with each one's margin from firing.",
    "slopes": "One unit's drifts, their steepness, and the strengths of its noise.",
    "levels": "Where one unit stands to the condition of each event.",
    "jumps": "One unit after each event, and after the spikes that arrive at one instant.",
}


def generate_exact(name: str, network: Network, with_shape: bool) -> Generated:
    refuse_unfit_rates(network)
    network = with_own_readings(network)
    recorded = recorded_statistics(network, with_shape)
    return ExactWriter(name, network, recorded, RateWriter(network, recorded)).generate()


def with_own_readings(network: Network) -> Network:
    populations = tuple(map(_reading_own_past_as_average, network.populations))
    if any(each.events for each in populations):
        populations = tuple(map(_reading_own_mean_as_variable, populations))
    return replace(network, populations=populations)


def _reading_own_past_as_average(population: Population) -> Population:
    """One unit's variable is its population's mean, which has a history already."""
    if not population.is_single:
        return population

    def rewritten(value: Expr) -> Expr:
        past = [local for local in atoms_of(Local, value) if local.delay != 0]
        return value.xreplace({x: Average(x.population, x.now, x.delay) for x in past})

    return population.rewritten(rewritten)


def _reading_own_mean_as_variable(population: Population) -> Population:
    """Unlike its mean, one unit's variable is known between the events of a step."""
    own = {Average(population.name, each.symbol): each.symbol for each in population.variables}
    return population.rewritten(lambda x: x.xreplace(own)) if population.is_single else population


def _readings(variable: Local) -> tuple[Expr, Expr]:
    return variable, Average(variable.population, variable)


class ExactWriter:
    def __init__(
        self, name: str, network: Network, recorded: dict[Statistic, Expr], rates: RateWriter
    ) -> None:
        self._name, self._network, self._setup = name, network, SetupWriter(name)
        self._variables = [each for p in network.populations for each in p.variables]
        self._equations = [
            as_arriving(value, WHOLE_RATE)
            for each in self._variables
            for value in (each.drift, *each.noise.values())
        ]
        for event in (each for p in network.populations for each in p.events):
            self._equations += [
                *compared_in(event.condition),
                *(each.value for each in event.jumps),
            ]
        self._recorded, self._rates = recorded, rates
        self._has_events = bool(rates.tallies)
        stepped = [*self._equations, *self._also_stepped()]
        self._plan = plan_averages(network, stepped, rates.reported, rates.tallies)
        self._values = [*self._plan.present, *self._plan.delayed, *rates.values]
        self._equations += [average.body for average in self._plan.present]
        self._own_pasts = [each for each in atoms_of(Local, *self._equations) if each.delay != 0]
        delayed: list[Expr] = [*self._plan.delayed, *self._own_pasts, *rates.arrivals]
        self._delays = list(dict.fromkeys(each.delay for each in delayed))
        self._parameters = Inputs.of_parameters(network.inputs, COUPLED)
        self._carried = {
            p.name: [] if self._has_events else carried_terms(p, [x.body for x in self._fused(p)])
            for p in network.populations
        }
        self._spreads = {x.symbol: x.value for p in network.populations for x in p.spreads}
        self._starts = {each.symbol: each.start for each in self._variables}
        self._drawn = [*self._starts.values(), *self._spreads.values()]
        self._draws, self._draw_rows = draw_table(network, self._drawn)
        self._loops: dict[tuple[str, ...], tuple[str, str]] = {}
        # By their source with no name.
        self._points: dict[str, str] = {}

    def generate(self) -> Generated:
        plan, network = self._plan, self._network
        shared: list[Expr] = []
        populations = tuple(
            self._population(*each, shared) for each in enumerate(network.populations)
        )
        stepped = tuple(self._sums(level, shared) for level in plan.stepped_levels)
        reported = list(self._rates.reported)
        recorded = tuple(self._sums(level, reported) for level in plan.recorded_levels)
        is_driven = any(TIME in each.free_symbols for each in self._equations)
        sizes = [each.size for each in network.populations]
        read = set().union(*(each.free_symbols for each in shared))
        layout = ExactLayout(
            populations=populations,
            averages=tuple(map(_name_in_messages, plan.present)),
            stepped_averages=plan.stepped_count,
            delayed=self._indexed(plan.delayed, plan.present),
            read_in_steps=tuple(i for i, x in enumerate(self._values) if x in read),
            stepped_passes=stepped,
            recorded_passes=recorded,
            prepare=reference(f"{self._name}_prepare"),
            report=reference(f"{self._name}_report"),
            shared=max(len(shared), len(reported)),
            quantities=tuple(self._recorded),
            phases=network.phases,
            mean_phases=tuple(self._mean_phases()),
            common_noises=len(network.common_noises),
            is_stratonovich=any(
                noise.stratonovich and bool(atoms_of(Atom, strength))
                for each in self._variables
                for noise, strength in each.noise.items()
            ),
            draws=self._draw_rows,
            timing=write_timing(
                self._setup,
                self._parameters,
                network,
                self._delays,
                self._drawn,
                self._equations,
                is_driven,
                self._starts | self._spreads,
                {x: each.drift for each in self._variables for x in _readings(each.symbol)},
            ),
            sizes=self._setup.list_function(
                "sizes", "p", "Units in each population.", self._parameters, sizes
            ),
            average_history=self._average_history(),
            rates=self._rates.layout(self._setup, self._parameters, self._delays),
        )
        return self._finished(layout, shared, reported)

    def _also_stepped(self) -> list[Expr]:
        """What every step computes, though no equation reads it."""
        return []

    def _varying(self, population: Population) -> Callable[[Expr], bool] | None:
        """Where each unit of a population is a node, the test of which coefficients differ."""
        return None

    def _finished(self, layout: ExactLayout, shared: list[Expr], reported: list[Expr]) -> Generated:
        values = self._plan.present + self._plan.delayed
        labels = [_label(each.now) + ("_past" if each.delay != 0 else "") for each in values]
        labels += [each.name for each in self._rates.values]
        inputs = Inputs.of("a", "values", self._values, labels) | self._parameters
        prepare = "The coefficients that all units of a population share during a step."
        report = "The recorded quantities, then the coefficients of the sums that they need."
        kernels = modules.module(
            point_kernel(f"{self._name}_prepare", prepare, inputs, dict(enumerate(shared))),
            point_kernel(f"{self._name}_report", report, inputs, dict(enumerate(reported))),
            *self._loop_sources(),
        )
        return Generated(kernels, self._setup.source(layout))

    def _loop_sources(self) -> list[str]:
        loops = (
            modules.function(name + _BLOCK_HEADER, _PURPOSES[kind], body, "@numba_kernel(BLOCK)")
            for body, (name, kind) in self._loops.items()
        )
        return [*loops, *self._points.values()]

    def _population(
        self, index: int, population: Population, shared: list[Expr]
    ) -> PopulationLayout:
        symbols = [variable.symbol for variable in population.variables]
        terms = [term for each in population.variables for term in each.noise.items()]
        fused, common = self._fused(population), self._network.common_noises
        summed = [ZERO if isinstance(each.body, Tally) else each.body for each in fused]
        writer, step = self._writer(population), None
        if self._has_events:
            pasts, varying = self._own_pasts_of(population), self._varying(population)
            writer = SweepWriter(population, pasts, common, varying)
            bodies, step = writer.checks(summed), self._step(writer, summed, population)
        else:
            bodies = writer.updates(summed, common)
        passes = {kind: self._pass(kind, body, fused, shared) for kind, body in bodies.items()}
        shared += writer.hoist.coefficients
        carried = [*self._carried[population.name], *self._kept(population).values()]
        start = [
            *(each.start for each in population.variables),
            *(each.xreplace(self._starts | self._spreads) for each in carried),
            *(each.value for each in population.spreads),
        ]
        said = "A population's variables for t <= 0, its carried terms, and its spread arguments."
        return PopulationLayout(
            name=population.name,
            variables=tuple(each.variable for each in symbols),
            spreads=tuple(each.symbol.variable for each in population.spreads),
            carried=len(carried),
            private_noises=len(population.noises),
            is_noisy=bool(terms),
            noise_varies=any(atoms_of(Atom, strength) for _, strength in terms),
            corrector_needs_noise=any(takes_trapezoid(*term) for term in terms),
            delayed=self._indexed(self._own_pasts_of(population), symbols),
            start=self._setup.list_function(
                f"start_{index}", "t, p, draws", said, self._parameters | self._draws, start
            ),
            euler=passes["euler"],
            predict=passes["predict"],
            correct=passes.get("correct"),
            heun=passes.get("heun"),
            step=step,
            is_of_nodes=self._varying(population) is not None,
        )

    def _step(self, writer: SweepWriter, summed: list[Expr], population: Population) -> StepLayout:
        sums = self._loop("sums", writer.sums(summed))
        points: dict[str, Any] = {
            kind: self._point(kind, writer.inputs(), outputs) if population.events else None
            for kind, outputs in writer.point_outputs().items()
        }
        first = writer.divided_sweep if writer.is_always_divided else writer.whole_sweep
        sweep = self._loop("sweep", first())
        divided = self._loop("sweep", writer.divided_sweep()) if writer.can_be_divided else sweep
        return StepLayout(
            sweep=sweep,
            divided_sweep=divided,
            sums=sums,
            **points,
            **writer.description(),
        )

    def _point(self, kind: str, inputs: Inputs, outputs: list[Expr]) -> Any:
        nameless = point_kernel("", _PURPOSES[kind], inputs, dict(enumerate(outputs)))
        number = [*self._points, nameless].index(nameless)
        name = f"{self._name}_{kind}_{number}"
        self._points[nameless] = nameless.replace("def (", f"def {name}(", 1)
        return reference(name)

    def _fused(self, population: Population) -> list[Average]:
        return [each for each in self._plan.fused if each.population == population.name]

    def _kept(self, population: Population) -> dict[Expr, Expr]:
        return kept_rows(population, self._own_pasts_of(population)) if self._has_events else {}

    def _indexed(self, delayed: Sequence[Expr], present: Sequence[Expr]) -> tuple[Delayed, ...]:
        return tuple(Delayed(present.index(x.now), self._delays.index(x.delay)) for x in delayed)

    def _own_pasts_of(self, population: Population) -> list[Local]:
        return [each for each in self._own_pasts if each.population == population.name]

    def _writer(self, population: Population) -> BlockWriter:
        carried, kept = self._carried[population.name], list(self._kept(population))
        pasts = self._own_pasts_of(population)
        return BlockWriter(population, pasts, carried, kept, self._varying(population))

    def _mean_phases(self) -> Iterator[MeanPhase]:
        for index, population in enumerate(self._network.populations):
            for row, each in enumerate(population.variables):
                if each.is_phase and not population.is_single:
                    quantity = list(self._recorded).index(population.statistic((row,)))
                    average = self._plan.present.index(Average(population.name, each.symbol))
                    yield MeanPhase(quantity, index, row, average)

    def _sums(self, level: list[Average], shared: list[Expr]) -> tuple[Pass | None, ...]:
        passes = []
        for population in self._network.populations:
            own = [each for each in level if each.population == population.name]
            writer = self._writer(population)
            body = writer.sums([each.body for each in own])
            passes.append(self._pass("sums", body, own, shared) if own else None)
            shared += writer.hoist.coefficients
        return tuple(passes)

    def _pass(self, kind: str, body: list[str], summed: list[Average], shared: list[Expr]) -> Pass:
        first = self._plan.present.index(summed[0])
        return Pass(self._loop(kind, body), len(shared), first, len(summed))

    def _loop(self, kind: str, body: list[str]) -> Any:
        number = sum(other == kind for _, other in self._loops.values())
        name, _ = self._loops.setdefault(tuple(body), (f"{self._name}_{kind}_{number}", kind))
        return reference(name)

    def _average_history(self) -> Any:
        """Time runs along an array's first axis, and units along its last."""
        inputs, present, body = self._parameters | self._draws, self._plan.present, []
        for index, average in enumerate(present[: self._plan.stepped_count]):
            inner = {each: sympy.Dummy(real=True) for each in atoms_of(Average, average.body)}
            value, code = self._at_start(average).xreplace(inner), VectorCode(inputs.names)
            for each, stand_in in inner.items():
                number, when = present.index(each.now), code(TIME - each.delay)
                code.names[stand_in] = f"{self._name}_average_history({number}, {when}, p, draws)"
            lines = inputs.reads([value, *(each.delay for each in inner)])
            lines.append(f"return np.mean_over_units({code(value)})")
            body += [f"if index == {index}:", *(f"    {line}" for line in lines)]
        said = "A population average for t <= 0."
        return self._setup.function("average_history", "index, t, p, draws", said, body)

    def _at_start(self, average: Average) -> Expr:
        """Its body for t ≤ 0, in draws and other averages."""
        return average.body.xreplace(
            {x: shifted(self._starts[x.now], x.delay) for x in atoms_of(Local, average.body)}
            | {each: self._spreads[each] for each in atoms_of(Spread, average.body)}
            | dict.fromkeys(atoms_of(Tally, average.body), ZERO)
        )


def _name_in_messages(average: Average) -> str:
    """Where a variable's mean diverges, it is the variable that does."""
    is_variable = isinstance(average.body, Local) and average.body.delay == 0
    return str(average.body.name if is_variable else _label(average))


def _label(average: Average) -> str:
    body = average.body
    return f"the firing of {body.variable.name}" if isinstance(body, Tally) else Notation()(average)
