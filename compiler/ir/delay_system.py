"""The DelaySystem: what every closure and reduction yields, and every analysis takes."""

from dataclasses import dataclass, field
from functools import cached_property

from popc.compiler.ir.atoms import TIME, Expr, Label, Noise, State
from popc.compiler.ir.delay_laws import DelayLaw
from popc.compiler.ir.functions import with_roots_by_branch
from popc.compiler.ir.network import Event, Jump, Requirement
from popc.compiler.ir.nodes import Remote
from popc.compiler.ir.queries import atoms_of, substituted, symbols_within
from popc.dsl.diagnostics import Place
from popc.runtime.abi import Statistic, Truncation


@dataclass(frozen=True)
class FieldVariable:
    """factor · du/dt = rate + Σ noise[ξ] · ξ, with common noises ξ."""

    symbol: State
    label: Label
    factor: Expr
    rate: Expr
    # The history for t ≤ 0.
    start: Expr
    place: Place
    noise: dict[Noise, Expr] = field(default_factory=dict)
    is_phase: bool = False
    # A delay variable has one, and its rate is then its body less itself.
    law: DelayLaw | None = None

    @property
    def name(self) -> str:
        return self.symbol.label

    @property
    def statistic(self) -> Statistic:
        return self.symbol.statistic

    @property
    def is_stage(self) -> bool:
        """Of the filter that stands for a delay variable in a run."""
        return self.statistic.variable.is_hidden and not self.law

    @property
    def population(self) -> str:
        return self.statistic.variable.population


def changed_state(jump: Jump) -> State:
    """Of a global variable."""
    return State(Statistic.cumulant(jump.variable.variable))


def _throughout(expression: Expr, values: dict[Expr, Expr]) -> Expr:
    """With States replaced, also in what comes from other nodes."""
    remote = atoms_of(Remote, expression) if values else []
    inner = {x: x.changed(body=with_roots_by_branch(_throughout(x.body, values))) for x in remote}
    return substituted(expression.xreplace(inner), values)


@dataclass(frozen=True)
class DelaySystem:
    """M u′ = f(u(t), u(t − τ₁), …, p).

    M is diagonal: the `differential` variables' factors, then zeros for the `algebraic` ones, which
    keep the factors that they had so that their stable branch can be told from the others. The
    `solved` variables still appear in rates; `closed_forms` gives their values. The algebraic and
    the solved variables are those that `adiabatic` has eliminated.
    """

    parameters: tuple[str, ...]
    differential: tuple[FieldVariable, ...]
    observables: dict[str, Expr]
    # What was assumed and dropped, as sentences.
    assumptions: tuple[str, ...]
    # The names of all variables, in the order of the moment equations.
    names: tuple[str, ...]
    common_noises: tuple[Noise, ...] = ()
    # The top level's events that have jumps, with their conditions and values in States.
    events: tuple[Event, ...] = ()
    requirements: tuple[Requirement, ...] = ()
    # By Lorentzian argument: what it multiplies, which has to keep its sign as time goes on.
    kept_signs: tuple[tuple[str, Expr], ...] = ()
    # By population: the squared size of the start's part that is dropped and need not decay.
    start_misfits: tuple[tuple[str, Expr], ...] = ()
    truncations: tuple[Truncation, ...] = ()
    # The parameters that the equations hold for only while they are at rest.
    steady_parameters: tuple[str, ...] = ()
    algebraic: tuple[FieldVariable, ...] = ()
    solved: tuple[FieldVariable, ...] = ()
    # Each may use those before it.
    closed_forms: dict[State, Expr] = field(default_factory=dict)
    # Whether the stages of its filters are among its quantities.
    reports_stages: bool = False

    @property
    def unknowns(self) -> tuple[FieldVariable, ...]:
        return self.differential + self.algebraic

    @property
    def variables(self) -> list[FieldVariable]:
        places = {name: place for place, name in enumerate(self.names)}
        return sorted(self.unknowns + self.solved, key=lambda each: places[each.name])

    @property
    def reported(self) -> list[FieldVariable]:
        return [x for x in self.variables if self.reports_stages or not x.is_stage]

    @property
    def labels(self) -> dict[Expr, Label]:
        return {
            variable.symbol: Label(variable.label.text, variable.label.latex, rank)
            for rank, variable in enumerate(self.variables)
        }

    @cached_property
    def _resolved_forms(self) -> dict[Expr, Expr]:
        resolved: dict[Expr, Expr] = {}
        for symbol, value in self.closed_forms.items():
            resolved[symbol] = _throughout(value, resolved)
        return resolved

    def resolved(self, expression: Expr) -> Expr:
        """The expression in the unknowns alone."""
        return _throughout(expression, self._resolved_forms)

    @cached_property
    def rates(self) -> list[Expr]:
        """f, in the unknowns alone."""
        return [with_roots_by_branch(self.resolved(variable.rate)) for variable in self.unknowns]

    @property
    def driven(self) -> list[FieldVariable]:
        """The variables whose equations hold t itself."""
        pairs = zip(self.unknowns, self.rates, strict=True)
        return [variable for variable, rate in pairs if TIME in symbols_within(rate)]

    @property
    def delays(self) -> list[Expr]:
        return list(dict.fromkeys(s.delay for s in atoms_of(State, *self.rates) if s.delay != 0))
