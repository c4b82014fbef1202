"""What the layouts of all systems are made of."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from popc.runtime.abi.filters import FilterLayout
from popc.runtime.abi.statistics import Statistic

# A numpy function that returns a list of numbers or arrays.
Function = Callable[..., list[Any]]


class CompiledFunction(Protocol):
    @property
    def address(self) -> int: ...


class Delayed(NamedTuple):
    """A delayed value: the index of what is read, and that of its delay."""

    source: int
    delay: int


class DelayVariable(NamedTuple):
    """An unknown y(t) = ∫ g(s) b(t − s) ds, for a distributed delay with the density g.

    Its generated rate is b − y, which has the right equilibria. It is no equation of motion.
    """

    statistic: Statistic
    # The delay's name, and "Gamma" or "Uniform".
    name: str
    kind: str
    # (p): the law's first argument and its derivative by each parameter, and then the second.
    arguments: Function


class SparseDerivatives(NamedTuple):
    """The nonzero derivatives of one order. Columns count the values, and then the parameters."""

    kernel: CompiledFunction
    # For each number that it writes: the rate's row, and then columns that do not decrease.
    indices: tuple[tuple[int, ...], ...]


class DrawLayout(NamedTuple):
    """A random number for each unit, identified in the same way in every system."""

    population: int
    coordinate: int
    law: str
    # Which of the population's spread arguments it is; None for an initial value.
    spread: int | None


class TimeFunctions(NamedTuple):
    """All take (f, t, p), where `f` holds the operations: those on values, or those on bounds."""

    # Functions with whole values, of which one changes at each jump or kink.
    switches: Function
    # The nonlinear functions, one of which changes as fast as any smooth pulse does.
    shapes: Function
    # For each reading of a table: its handle, its argument, and the argument's speed if that is
    # constant, or else NaN. Where one differs between nodes, all three have a value for each.
    tables: Function
    arguments: Function
    speeds: Function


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
    # In a run, each law of a distributed delay has one. All else here reads their coefficients.
    filters: tuple[FilterLayout, ...] = ()
