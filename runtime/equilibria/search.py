"""Every equilibrium: from what the system knows of them, and else by a search."""

from dataclasses import dataclass

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.equilibria.newton import converge, is_at_rest, stationary
from popc.runtime.equilibria.symmetry import free_directions, joined_by_equilibria, regular
from popc.runtime.equilibria.system import SteadySystem, distance, wrapped
from popc.runtime.errors import warn

_STARTS, _COSTLY_STARTS = 240, 24
# How many equilibria may have been found by a single start, and how often the starts may grow.
_FEW, _MOST_ROUNDS = 3, 16

# Relative. Equilibria that are closer count as one.
_SAME = 1e-7


@dataclass(frozen=True)
class Equilibrium:
    state: Floats
    quantities: Floats
    # The dimension of the set of equilibria that this one stands for: 0 if it is isolated.
    freedom: int
    # Why no population can be in this state, if none can.
    unphysical: str | None


@dataclass(frozen=True)
class Equilibria:
    found: list[Equilibrium]
    # Whether algebra shows that there are no others.
    is_complete: bool

    @property
    def physical(self) -> list[Equilibrium]:
        return [each for each in self.found if each.unphysical is None]


# Starts may lead anywhere, and what overflows drops out.
@np.errstate(all="ignore")
def find_equilibria(system: SteadySystem, parameters: Floats, effort: int = 1) -> Equilibria:
    candidates, is_complete = system.candidates(parameters)
    states = converge(system, candidates, parameters)
    if not is_complete:
        count = _COSTLY_STARTS if system.is_costly else _STARTS
        states = np.concatenate([_searched(system, parameters, count * effort), states])
    found: list[Equilibrium] = []
    while len(states):
        state, rest = _tidied(system, wrapped(system, states[0]), parameters), states[1:]
        states = rest[distance(system, rest, state) > _SAME]
        if any(is_same(system, state, other, parameters) for other in found):
            continue
        if not system.why_spurious(state, parameters):
            each = described(system, state, parameters)
            if system.lists_unphysical or not each.unphysical:
                found.append(each)
            if each.freedom:
                states = states[~joined_by_equilibria(system, states, state, parameters)]
    found.sort(key=lambda each: np.round(each.quantities, 9).tolist())
    return Equilibria(found, is_complete)


def _searched(system: SteadySystem, parameters: Floats, count: int) -> Floats:
    """What the starts lead to.

    The share of the starts that alone found their equilibrium estimates the chance that one more
    would find a new one (Good 1953). While it is not small, the search goes on.
    """

    def reached(starts: Floats) -> Floats:
        states = converge(system, starts, parameters, np.arange(len(starts)) % 3 == 1)
        return _without_underflow(system, states, starts, parameters)

    states, used = reached(system.starts(parameters, count)), count
    while (alone := _found_once(system, states, parameters)) > _FEW and used < _MOST_ROUNDS * count:
        more = reached(system.starts(parameters, 2 * used)[used + 2 :])
        states, used = np.concatenate([states, more]), 2 * used
    if alone > _FEW:
        warn(
            "there are many equilibria, and the search still finds new ones. If a variable is an "
            "angle, declare it a phase. Otherwise raise the resolution."
        )
    if alone > _FEW or system.is_costly:
        return states
    far = reached(system.far_starts(parameters))
    return np.concatenate([states, regular(system, far, parameters)])


def _found_once(system: SteadySystem, states: Floats, parameters: Floats) -> int:
    """The number of isolated, physical equilibria that only one of the states is at."""
    rounded = np.round(np.arcsinh(1e3 * wrapped(system, states)), 4) + 0.0
    _, first, counts = np.unique(rounded, axis=0, return_index=True, return_counts=True)
    lone = states[first[counts == 1]]
    if len(lone) <= _FEW:
        return len(lone)
    lone = regular(system, lone, parameters)
    return sum(not system.unphysical(system.quantities_at(x, parameters)) for x in lone)


def isolated_near(system: SteadySystem, state: Floats, parameters: Floats) -> list[Equilibrium]:
    """The equilibrium that a state leads to, if it is physical and no root is 0 there."""
    states = regular(system, converge(system, state[None], parameters), parameters)
    found = (
        described(system, x, parameters) for x in states if not system.why_spurious(x, parameters)
    )
    return [each for each in found if not each.unphysical]


def described(system: SteadySystem, state: Floats, parameters: Floats) -> Equilibrium:
    quantities = system.quantities_at(state, parameters)
    freedom = len(free_directions(system, state, parameters))
    return Equilibrium(state, quantities, freedom, system.unphysical(quantities))


def _tidied(system: SteadySystem, state: Floats, parameters: Floats) -> Floats:
    """With 0 for what is only rounding, if that solves the equations as well."""
    tidy = np.where(np.abs(state) < 1e-15 * np.abs(state).max() + 1e-25, 0.0, state)
    before, after = (np.abs(system.residual(x, parameters)) for x in (state, tidy))
    return tidy if (after <= 2 * before).all() else state


def is_same(system: SteadySystem, state: Floats, other: Equilibrium, parameters: Floats) -> bool:
    gap = distance(system, state, other.state)
    if gap <= _SAME:
        return True
    if other.freedom:
        return bool(joined_by_equilibria(system, state[None], other.state, parameters)[0])
    # Rounding scatters a multiple root, but leaves the rates at 0 all over the cluster.
    middle = other.state + wrapped(system, state - other.state) * np.array([[0.3], [0.6]])
    return bool(gap < 1e-3 and is_at_rest(system, middle, parameters, 1e-13).all())


def _without_underflow(
    system: SteadySystem, states: Floats, starts: Floats, parameters: Floats
) -> Floats:
    """Far out, a rate like e^(−x²) is 0 in floating point, along with its slope."""
    if not len(states):
        return states
    usual, found = (
        np.nan_to_num(np.abs(stationary(system, each, parameters)[1]), posinf=0).max(axis=2)
        for each in (starts, states)
    )
    is_flat = ((found < 1e-30) & (usual.max(axis=0) > 0)).any(axis=1)
    return np.asarray(states[~(is_flat & (np.abs(states).max(axis=1) > 1))])
