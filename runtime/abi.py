"""All that generated code tells the runtime.

The compiler fills these records and prints them into each generated module, where they also hold
that module's functions. This is the only part of the runtime that the compiler imports, so it needs
nothing but the standard library. In the signatures below, `p` is the array of parameter values.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, Literal, NamedTuple, Protocol

# The entries of a block kernel's `weights`. The values of the common noises follow them.
DRIFT, NOISE, KEPT_DRIFT, KEPT_TRAPEZOID, KEPT_NOISE, COMMON_NOISES = range(6)
# The name that messages give to an `init` line from outside the model's file.
INIT = "--init"

# A numpy function that returns a list of numbers or arrays.
Function = Callable[..., list[Any]]
Bound = Literal["whole", "nonnegative", "positive", "nonzero"]


class CompiledFunction(Protocol):
    @property
    def address(self) -> int: ...


@dataclass(frozen=True)
class SystemKind:
    """A way to describe a model's dynamics. Code asks for its abilities, and never for its name."""

    name: str
    # Whether it follows single units, which a run can record and go on from.
    has_units: bool = False
    # Whether it is a set of delay equations in formulas, which can be printed and exported.
    has_formulas: bool = False
    # Whether it has equilibria with a characteristic matrix, which the analyses need.
    can_be_linearised: bool = False
    # Whether the model's `adiabatic` line applies to it.
    is_adiabatic: bool = False
    # Whether it is solved on a grid, which popc has to choose.
    has_grid: bool = False


EXACT = SystemKind("exact", has_units=True)
MOMENTS = SystemKind("moments", has_formulas=True, can_be_linearised=True)
REDUCED = SystemKind("reduced", has_formulas=True, can_be_linearised=True, is_adiabatic=True)
DENSITY = SystemKind("density", can_be_linearised=True, has_grid=True)
SYSTEMS = {each.name: each for each in (EXACT, MOMENTS, REDUCED, DENSITY)}
CLOSURES = (MOMENTS, REDUCED)
# The mean fields that a comparison runs beside the exact system.
COMPARED = CLOSURES


class Part(StrEnum):
    """A system's code comes in parts, so that no command waits for one that it does not use."""

    MAIN = "main"
    # The exact system that records third and fourth cumulants too.
    CUMULANTS = "cumulants"
    # A mean field with all inputs at 0, which builds a history.
    UNCOUPLED = "uncoupled"
    HIGHER_DERIVATIVES = "higher"


class SystemKey(NamedTuple):
    system: SystemKind
    part: Part = Part.MAIN

    @property
    def prefix(self) -> str:
        """What the names in its generated code start with."""
        return self.system.name if self.part is Part.MAIN else f"{self.system.name}_{self.part}"


class Variable(NamedTuple):
    """A unit's variable or spread argument. A global one has the population ""."""

    population: str
    label: str

    @property
    def name(self) -> str:
        return f"{self.population}.{self.label}" if self.population else self.label


class Kind(StrEnum):
    MEAN = "mean"
    VARIANCE = "var"
    COVARIANCE = "cov"
    # Of the third order or higher.
    CUMULANT = "cumulant"
    # The means of the cosine and of the sine of a phase's multiple.
    COSINE = "cos"
    SINE = "sin"
    # The value of a global variable.
    GLOBAL = "global"
    OBSERVABLE = "observable"


class Statistic(NamedTuple):
    """A macroscopic quantity. A cumulant lists a variable once for each order, so var has two."""

    kind: Kind
    variables: tuple[Variable, ...]
    harmonic: int = 1

    @staticmethod
    def cumulant(*variables: Variable) -> "Statistic":
        if len(variables) == 1:
            return Statistic(Kind.MEAN if variables[0].population else Kind.GLOBAL, variables)
        if len(variables) == 2:
            is_mixed = variables[0] != variables[1]
            return Statistic(Kind.COVARIANCE if is_mixed else Kind.VARIANCE, variables)
        return Statistic(Kind.CUMULANT, variables)

    @staticmethod
    def harmonics(phase: Variable, harmonic: int = 1) -> "tuple[Statistic, Statistic]":
        """The real and imaginary parts of the mean of e^(i·harmonic·phase)."""
        return Statistic(Kind.COSINE, (phase,), harmonic), Statistic(Kind.SINE, (phase,), harmonic)

    @staticmethod
    def observable(name: str) -> "Statistic":
        return Statistic(Kind.OBSERVABLE, (Variable("", name),))

    @property
    def variable(self) -> Variable:
        return self.variables[0]

    @property
    def order(self) -> int:
        return len(self.variables)

    @property
    def is_plain(self) -> bool:
        """Whether it is a value of its own, rather than an average."""
        return self.kind in (Kind.GLOBAL, Kind.OBSERVABLE)

    @property
    def is_mean(self) -> bool:
        """Whether it says where a population is: a mean, or a part of a phase's order parameter."""
        is_first_order = self.order == self.harmonic == 1
        return is_first_order and bool(self.variable.population)

    @property
    def name(self) -> str:
        if self.is_plain:
            return self.variable.name
        if self.kind in (Kind.COSINE, Kind.SINE):
            multiple = f"{self.harmonic}*" if self.harmonic > 1 else ""
            return f"mean({self.kind}({multiple}{self.variable.name}))"
        listed = self.variables[:1] if self.kind is Kind.VARIANCE else self.variables
        return f"{self.kind}({','.join(each.name for each in listed)})"


class Span(NamedTuple):
    """A place in the model's text, or in the text of an `init` line from outside it.

    It has no file name, which may differ the next time that the same text is loaded.
    """

    init: str | None
    start: int
    end: int


class Remark(NamedTuple):
    place: Span
    cause: str
    remedy: str


class ValueRule(NamedTuple):
    """A condition on an expression in the parameters."""

    condition: Bound
    # The subject of the message, such as "the delay".
    what: str
    place: Span
    parameters: tuple[str, ...]
    is_for_units_only: bool


class Requirements(NamedTuple):
    rules: tuple[ValueRule, ...]
    # (p): the value that each rule is about.
    values: Function


class Outline(NamedTuple):
    """What is known of a model before any of its systems is derived."""

    parameters: Mapping[str, float]
    constants: Mapping[str, float]
    latex: Mapping[str, str]
    has_adiabatic: bool
    # The parameters that set the size of a population.
    sizes: tuple[str, ...]
    warnings: tuple[Remark, ...]
    requirements: Requirements


class Delayed(NamedTuple):
    """A delayed value: the index of what is read, and that of its delay."""

    source: int
    delay: int


class DrawLayout(NamedTuple):
    """A random number for each unit, identified in the same way in every system."""

    population: int
    coordinate: int
    law: str
    # Which of the population's spread arguments it is; None for an initial value.
    spread: int | None


class TimeFunctions(NamedTuple):
    """Both take (f, t, p), where `f` holds the operations: those on values, or those on bounds."""

    # Functions with whole values, of which one changes at each jump or kink.
    switches: Function
    # The nonlinear functions, one of which changes as fast as any smooth pulse does.
    shapes: Function


class Timing(NamedTuple):
    """What a choice of steps has to know, in every system."""

    # Whether an equation holds t itself.
    is_driven: bool
    # (p): the distinct delays, and those in the strengths of Stratonovich noises.
    delays: Function
    noise_delays: Function
    # The parts of the history and of the equations that depend on time alone.
    history: TimeFunctions
    drive: TimeFunctions
    # The parts that depend on the state too, for a typical unit in its initial state.
    drive_by_state: TimeFunctions
    # (t, p): the angles that turn with time itself, in the equations and in observables.
    drive_angles: Function
    observed_angles: Function


class Pass(NamedTuple):
    """A loop over one population's units, which sums some consecutive population averages."""

    kernel: CompiledFunction
    first_coefficient: int
    first_average: int
    averages: int


@dataclass(frozen=True)
class PopulationLayout:
    name: str
    variables: tuple[Variable, ...]
    spreads: tuple[Variable, ...]
    # Functions of the variables that are stored beside them, such as a phase's cosine.
    carried: int
    private_noises: int
    is_noisy: bool
    noise_varies: bool
    corrector_needs_noise: bool
    # The values that each unit reads from its own past.
    delayed: tuple[Delayed, ...]
    euler: Pass
    predict: Pass
    correct: Pass
    # (t, p, draws): the variables for t ≤ 0, the carried terms, and the spread arguments.
    start: Function

    @property
    def moving_rows(self) -> int:
        return len(self.variables) + self.carried


class MeanPhase(NamedTuple):
    """A recorded angle, which has to be unwrapped in time."""

    quantity: int
    population: int
    variable: int
    # The phase's arithmetic mean, among the population averages.
    average: int


@dataclass(frozen=True)
class ExactLayout:
    """A point kernel's `values` are the present population averages, then the delayed ones."""

    populations: tuple[PopulationLayout, ...]
    # What a message calls each average. The first `stepped_averages` are summed at every step, and
    # the others only for a sample.
    averages: tuple[str, ...]
    stepped_averages: int
    delayed: tuple[Delayed, ...]
    # The sums that read other averages, by level and then by population.
    stepped_passes: tuple[tuple[Pass | None, ...], ...]
    recorded_passes: tuple[tuple[Pass | None, ...], ...]
    # The coefficients that all units share in a step; and the quantities, followed by the
    # coefficients of the recorded sums. Neither writes more than `shared` numbers.
    prepare: CompiledFunction
    report: CompiledFunction
    shared: int
    quantities: tuple[Statistic, ...]
    phases: tuple[Variable, ...]
    mean_phases: tuple[MeanPhase, ...]
    common_noises: int
    # Whether the strength of a Stratonovich noise depends on the state.
    is_stratonovich: bool
    draws: tuple[DrawLayout, ...]
    timing: Timing
    # (p): the number of units in each population.
    sizes: Function
    # (index, t, p, draws): a population average for t ≤ 0.
    average_history: Callable[..., Any]


class Truncation(NamedTuple):
    """A phase whose density is held as its first Fourier modes."""

    phase: Variable
    modes: int
    # The highest harmonic in the phase's equation: so many of the last modes read a dropped one.
    reach: int
    # Whether a pulse of it is averaged, which has all harmonics.
    has_pulse: bool = False


class EquilibriumAlgebra(NamedTuple):
    """Polynomial systems that fix all equilibria, one after the other.

    `known` holds what the earlier steps have found, and is indexed like the quantities.
    """

    # For each step, the quantities that it solves for.
    steps: tuple[tuple[int, ...], ...]
    # (step, known, p): the coefficients of its polynomials, by powers.
    polynomials: Function
    # (known, p): the unknowns.
    state: Function


class ExpressionGraph(NamedTuple):
    """The rates on a constant state, as elementary operations."""

    # Separated by ";": each node's operation, and the indices of its operands among earlier nodes.
    # The unknowns come first. This is text because a large table would slow every start.
    nodes: str
    # The node of each rate, and those of their Jacobian, row after row. There is no Jacobian if a
    # node is of the kind "other", whose value only a kernel knows.
    rates: tuple[int, ...]
    slopes: tuple[int, ...] | None
    # (p): the values of the nodes of the kind "constant".
    constants: Function


@dataclass(frozen=True)
class FieldLayout:
    """A kernel's `values` are the unknowns at one time, then the delayed values."""

    parameters: tuple[str, ...]
    # The first `differential` have a differential equation, and the others an algebraic one.
    unknowns: tuple[Statistic, ...]
    differential: int
    delayed: tuple[Delayed, ...]
    quantities: tuple[Statistic, ...]
    # What `adiabatic` has eliminated: the algebraic unknowns, then those with a closed form.
    eliminated: tuple[Statistic, ...]
    phases: tuple[Variable, ...]
    # The unknowns whose rate is 0, and those whose rate holds t itself.
    constant: tuple[int, ...]
    driven: tuple[int, ...]
    # For each common noise, whether it is read in Stratonovich's sense.
    common_noises: tuple[bool, ...]
    uses_quadrature: bool
    has_nested_quadrature: bool
    # Whether the rates mean nothing at a negative variance.
    needs_variances: bool

    rates: CompiledFunction
    # The derivatives of the rates by the values, and by the parameters.
    jacobian: CompiledFunction
    sensitivity: CompiledFunction
    report: CompiledFunction
    # The Jacobian of the eliminated variables among themselves.
    relaxation: CompiledFunction | None
    # The arguments that a step may not leap over: some angles, and then some others.
    step_limiters: CompiledFunction | None
    limiter_counts: tuple[int, int]
    # What each of these Lorentzian arguments multiplies, which has to keep its sign.
    lorentzian_factors: CompiledFunction | None
    lorentzian_arguments: tuple[str, ...]

    draws: tuple[DrawLayout, ...]
    timing: Timing
    # (t, p, draws): the unknowns for t ≤ 0.
    history: Function
    history_varies: bool
    # (t, p, draws): for each of these populations, the squared size of what its closure drops from
    # the start, where that need not decay.
    start_misfits: Function
    misfit_populations: tuple[str, ...]
    requirements: Requirements
    algebra: EquilibriumAlgebra | None
    graph: ExpressionGraph
    truncations: tuple[Truncation, ...]

    # The closures that drop something, and whether the units' density could be solved for instead.
    truncated_closures: tuple[str, ...]
    suits_density: bool
    # For those of them that have one: a closure that drops less, and fits the same units.
    higher_closures: tuple[str, ...]

    # For the linear response, the variables are the unknowns and then those with a closed form.
    # The kernel's values are those and then these delayed ones. It writes the derivatives of their
    # rates and then of the observables, by the values and the parameters. If nothing has a closed
    # form, it leaves the rates to `jacobian` and `sensitivity`.
    response_slopes: CompiledFunction | None
    response_delayed: tuple[Delayed, ...]
    # (p): the delay of each of those values.
    response_delays: Function
    # For each parameter, whether a right side or an observable holds it, other than as a delay.
    on_right_sides: tuple[bool, ...]
    # The observables that hold t itself.
    driven_observables: tuple[str, ...]
    # The spread arguments with their laws, and (p): each one's width, then its slopes by p.
    spreads: tuple[tuple[Variable, str], ...]
    spread_widths: Function


class SparseDerivatives(NamedTuple):
    """The nonzero derivatives of one order. Columns count the values, and then the parameters."""

    kernel: CompiledFunction
    # For each number that it writes: the rate's row, and then columns that do not decrease.
    indices: tuple[tuple[int, ...], ...]


class DerivativeLayout(NamedTuple):
    second: SparseDerivatives
    third: SparseDerivatives
    # (p): the derivatives of the delays by the parameters, row after row.
    delay_slopes: Function


class UnitLayout(NamedTuple):
    """A population that has a density.

    Its coefficients and bodies are functions of (t, values, p, x, step). `x` lists the unit's
    variables, and then the standard draw of each spread argument. `step(u)` is the share of each
    cell in which u ≥ 0.
    """

    name: str
    place: Span
    variables: tuple[Variable, ...]
    is_phase: tuple[bool, ...]
    # Each with its law. One that has moved to its pole is not among them.
    spreads: tuple[tuple[Variable, str], ...]
    # The entries (i, j), i ≤ j, of the diffusion that are not 0.
    diffusion: tuple[tuple[int, int], ...]
    has_pole: bool
    # The drift of each variable, those entries, and the damping by a pole if there is one.
    coefficients: Function
    # The indices among the values of its averages, and what is averaged: first for those that are
    # unknowns, and then for those that are only recorded.
    averages: tuple[int, ...]
    bodies: Function
    recorded: tuple[int, ...]
    recorded_bodies: Function
    # The indices of the values and of the parameters that its coefficients and bodies read.
    reads: tuple[int, ...]
    parameters: tuple[int, ...]
    # (p): for each variable, a list of the values that it may be unable to pass.
    singular_points: Function
    # (t, p, draws, z): its variables for t ≤ 0. `z` lists the standard draws of the spread
    # arguments, and then those with the laws `start_draws`.
    start: Function
    start_draws: tuple[str, ...]


@dataclass(frozen=True)
class DensityLayout:
    """`values` are the unknowns, the delayed values, and then the averages that are only recorded.

    After the parameters, `p` holds the factor on all inputs, which is 1 or 0.
    """

    parameters: tuple[str, ...]
    populations: tuple[UnitLayout, ...]
    # The first `plain` have differential equations, and the others are averages. None stands for
    # an average that is not recorded.
    unknowns: tuple[Statistic | None, ...]
    plain: int
    plain_phases: tuple[int, ...]
    delayed: tuple[Delayed, ...]
    # How deeply averages are nested, among the unknowns and among the recorded ones.
    levels: tuple[int, int]
    quantities: tuple[Statistic, ...]
    # (t, values, p): the rates of the plain variables, and the quantities.
    rates: Function
    rate_parameters: tuple[int, ...]
    report: Function
    # (t, p, draws): the plain variables for t ≤ 0.
    start: Function
    draws: tuple[DrawLayout, ...]
    history_varies: bool
    timing: Timing
