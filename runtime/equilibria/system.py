"""The protocol of a system whose equilibria can be found, followed and linearised."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Protocol

import numpy as np

from popc.runtime.abi import Statistic
from popc.runtime.arrays import Complexes, Flags, Floats
from popc.runtime.errors import ArgumentError
from popc.runtime.runs.grid_options import Discretisation
from popc.runtime.spectrum.matrix import CharacteristicMatrix


class SteadySystem(Protocol):
    """Equilibria are the solutions u of F(u, p) = 0, and Δ(0) = −∂F/∂u at each.

    For delay equations F is the rate on a constant state. It may as well be the gap between some
    averages and those of the stationary density that they induce. An implementation inherits from
    this class, and replaces a default where it knows better.
    """

    size: int
    parameter_names: tuple[str, ...]
    quantities: tuple[Statistic, ...]
    # The unknowns that are angles, and the pairs that are the parts of an order parameter.
    phases: list[int]
    order_parameters: list[list[int]]
    # By angle and unknown: what a whole turn of the angle adds to a delay variable that reads it.
    carried: Floats | None = None
    # Whether F is so costly that the search has to make do with few starts.
    is_costly: bool = False
    # Of its network, if it has one.
    node_count: int = 0
    # Whether the nodes are so many that they may have countless equilibria between them. The
    # searches then stop early, and say so.
    is_large: bool = False
    # Whether each value of F takes a good part of a second. Points and curves are then found to
    # fewer digits, and Hopf curves take longer steps and go without l1.
    is_slow: bool = False
    # Whether `candidates` come from a search of its own, which takes the place of the usual one.
    has_own_search: bool = False
    # Whether an unphysical solution of F = 0 is worth listing, or means nothing at all.
    lists_unphysical: bool = True
    # Whether `enclosed` looks only at states that can be physical.
    encloses_physical_only: bool = False
    # How many conserved totals are fixed. Each has a root at 0 that the matrix leaves out.
    conserved_totals: int = 0
    # The order of magnitude of ∂F/∂u, for where the Jacobian at hand vanishes. The unknowns
    # themselves are taken to be of order one.
    typical_rate: float = 1.0
    # Where the rounding of F does not vanish with the unknowns, it smears a branch point over about
    # its cube root. Nothing is told apart from one within this scaled distance.
    blur: float = 0.0
    # Where a search's starts have led, by the starts and the parameters, if it may be repeated.
    visits: dict[bytes, tuple[Floats, Floats]] | None = None

    @abstractmethod
    def residual(self, states: Floats, parameters: Floats) -> Floats:
        """F, at one state or at each row."""

    @abstractmethod
    def residual_jacobian(self, states: Floats, parameters: Floats) -> Floats:
        """∂F/∂u, at one state or at each row."""

    @abstractmethod
    def parameter_slopes(self, state: Floats, parameters: Floats) -> Floats:
        """∂F/∂p."""

    @abstractmethod
    def characteristic(self, state: Floats, parameters: Floats) -> CharacteristicMatrix:
        """The state need not be an equilibrium: Newton's method asks on its way to one."""

    @abstractmethod
    def quantities_at(self, state: Floats, parameters: Floats) -> Floats: ...

    @abstractmethod
    def starts(self, parameters: Floats, count: int) -> Floats:
        """Where a search starts: the initial state twice, and then `count` of a fixed sequence."""

    def response(self, state: Floats, parameters: Floats, varied: int, omegas: Floats) -> Complexes:
        """χ, by frequency and quantity, in the model's units: with δ e^(iωt) added to the parameter
        of this index, a quantity moves by χ δ e^(iωt) about this equilibrium, to first order.

        Every formula reads the parameter at the present time. χ is NaN where it does not exist.
        """
        raise ArgumentError("this system has no linear response. Use moments or reduced.")

    def far_starts(self, parameters: Floats) -> Floats:
        """Further ones, for equilibria that are tiny or huge."""
        return np.empty((0, self.size))

    def candidates(self, parameters: Floats) -> tuple[Floats, bool]:
        """States near equilibria that are known without a search, and whether they are all."""
        return np.empty((0, self.size)), False

    def enclosed(self, parameters: Floats, effort: int) -> tuple[Floats, bool]:
        """The same from a costlier method, which is not tried at every value of a parameter."""
        return np.empty((0, self.size)), False

    def term_sizes(self, states: Floats, parameters: Floats) -> Floats:
        """The size of the terms that make up each equation, to which its rounding is relative."""
        slopes = self.residual_jacobian(states, parameters)
        return sizes_by_slopes(slopes, np.abs(states) + 1e-3)

    def is_flattened(self, states: Floats, others: Floats, parameters: Floats) -> Flags:
        """Whether floating point hides a change of F between each state and the other one."""
        return np.zeros(len(states), dtype=bool)

    def moved_towards(self, states: Floats, goal: Floats, parameters: Floats) -> tuple[Floats, int]:
        """By the symmetries that the system knows, and how many of those move `goal`."""
        return states, 0

    def quantity_sizes(self) -> list[float]:
        """The usual size of each quantity."""
        return [1.0] * len(self.quantities)

    def unphysical(self, quantities: Floats) -> str | None:
        """Why no population has these quantities, if none does."""
        return None

    def why_spurious(self, state: Floats, parameters: Floats) -> str | None:
        """Why a solution of F = 0 is no part of the system, if it is none."""
        return None

    def warn_if_doubtful(self, state: Floats, parameters: Floats) -> None:
        """Of an assumption that fails at an equilibrium which is about to be reported."""

    def note_left_out(self, quantities: Floats, parameters: Floats) -> None:
        """Of an unphysical solution, in case it is a true equilibrium that F renders badly."""
        return None

    def checking_accuracy(self) -> AbstractContextManager[None]:
        """Warns at the end if F has been less accurate meanwhile than it should be."""
        return nullcontext()

    def discretisation(self, error: float = np.nan) -> Discretisation | None:
        """Its grid, if it has one."""
        return None

    def mode(self, vector: Complexes) -> dict[Statistic, complex]:
        """How the statistics move in an eigenvector, in the model's units."""
        return dict(zip(self.quantities, vector, strict=False))


def is_well_conditioned(matrix: Floats, least: float) -> bool:
    """A test, far cheaper for a large matrix than its singular values, that none is below this."""
    from scipy.linalg import lapack

    # Given a norm of 1, this estimates the reciprocal of the inverse's norm.
    return bool(lapack.dgecon(lapack.dgetrf(matrix)[0], 1.0)[0] > 10 * len(matrix) * least)


def sizes_by_slopes(slopes: Floats, values: Floats) -> Floats:
    """|slope| · |value|, summed over what each equation reads."""
    return np.asarray((np.nan_to_num(np.abs(slopes), posinf=0) @ np.abs(values)[..., None])[..., 0])


def kronecker_sequence(count: int, dimension: int) -> Floats:
    """Rows that fill the unit cube evenly, however many of them are taken."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    slopes = ratio ** -np.arange(1.0, dimension + 1)
    return (0.5 + np.arange(1, count + 1)[:, None] * slopes * (1 + np.arange(dimension))) % 1


def wrapped(system: SteadySystem, states: Floats) -> Floats:
    """With phases in [−π, π)."""
    states, phases = states.copy(), system.phases
    if phases:
        turns = np.floor(states[..., phases] / (2 * np.pi) + 0.5)
        states[..., phases] -= 2 * np.pi * turns
        if system.carried is not None:
            states[..., : system.size] -= turns @ system.carried
    return states


def carried_by_turns(
    phases: Sequence[int], state: Floats, completed: Callable[[Floats], Floats]
) -> Floats:
    """`completed` gives each delay variable of a state the value of its body."""
    first, turns = completed(state), 2 * np.pi * np.eye(len(state))[list(phases)]
    gains = np.nan_to_num([completed(state + each) - first - each for each in turns], posinf=0)
    return np.where(np.abs(gains) > 1e-9 * (1 + np.abs(first)), gains, 0.0)


def distance(system: SteadySystem, states: Floats, state: Floats) -> Floats:
    gaps = np.abs(wrapped(system, states - state)).max(axis=-1)
    return np.asarray(gaps / (np.abs(state).max() + 1e-3))
