"""The protocol of a system whose equilibria can be found, followed and linearised."""

from abc import abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Protocol

import numpy as np

from popc.runtime.abi import Statistic
from popc.runtime.arrays import Complexes, Floats, Integers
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
    # Whether F is so costly that the search has to make do with few starts.
    is_costly: bool = False
    # Whether an unphysical solution of F = 0 is worth listing, or means nothing at all.
    lists_unphysical: bool = True
    # How many conserved totals are fixed. Each has a root at 0 that the matrix leaves out.
    conserved_totals: int = 0
    # The order of magnitude of ∂F/∂u, for where the Jacobian at hand vanishes. The unknowns
    # themselves are taken to be of order one.
    typical_rate: float = 1.0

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

    def far_starts(self, parameters: Floats) -> Floats:
        """Further ones, for equilibria that are tiny or huge."""
        return np.empty((0, self.size))

    def candidates(self, parameters: Floats) -> tuple[Floats, bool]:
        """States near equilibria that are known without a search, and whether they are all."""
        return np.empty((0, self.size)), False

    def term_sizes(self, states: Floats, parameters: Floats, shift: float) -> Floats:
        """The size of the terms that make up F, at a relative `shift` away from each state."""
        slopes = partial(self.residual_jacobian, parameters=parameters)
        return sizes_of_terms(slopes, states, np.arange(self.size), shift)

    def unphysical(self, quantities: Floats) -> str | None:
        """Why no population has these quantities, if none does."""
        return None

    def why_spurious(self, state: Floats, parameters: Floats) -> str | None:
        """Why a solution of F = 0 is no part of the system, if it is none."""
        return None

    def warn_if_doubtful(self, state: Floats, parameters: Floats) -> None:
        """Of an assumption that fails at an equilibrium which is about to be reported."""

    def checking_accuracy(self) -> AbstractContextManager[None]:
        """Warns at the end if F has been less accurate meanwhile than it should be."""
        return nullcontext()

    def mode(self, vector: Complexes) -> dict[Statistic, complex]:
        """How the statistics move in an eigenvector."""
        return dict(zip(self.quantities, vector, strict=False))


def sizes_of_terms(
    jacobian: Callable[[Floats], Floats], states: Floats, reads: Integers, shift: float
) -> Floats:
    """|slope| · |value|, summed over what is read. Infinite if shifted off the domain."""
    values = states[:, reads]
    sizes = np.abs(values) + 1e-3 * np.abs(values).max(axis=1, keepdims=True) + 1e-12
    slopes = jacobian(values + shift * sizes * (1 + np.cos(reads) / 2))
    terms = (np.nan_to_num(np.abs(slopes), posinf=0) @ sizes[..., None])[..., 0]
    if shift:
        terms[np.isnan(slopes).any(axis=(1, 2))] = np.inf
    return np.asarray(terms)


def wrapped(system: SteadySystem, states: Floats) -> Floats:
    """With phases in [−π, π)."""
    states, phases = states.copy(), system.phases
    if phases:
        states[..., phases] -= 2 * np.pi * np.floor(states[..., phases] / (2 * np.pi) + 0.5)
    return states


def distance(system: SteadySystem, states: Floats, state: Floats) -> Floats:
    gaps = np.abs(wrapped(system, states - state)).max(axis=-1)
    return np.asarray(gaps / (np.abs(state).max() + 1e-3))
