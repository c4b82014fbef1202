"""Every equilibrium: from what the system knows of them, and else by a search."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.equilibria.copies import SAME, is_copy, tidied
from popc.runtime.equilibria.newton import attempts, converge, is_at_rest, stationary
from popc.runtime.equilibria.symmetry import (
    free_directions,
    joined_by_equilibria,
    on_plateau,
    regular,
)
from popc.runtime.equilibria.system import SteadySystem, distance, wrapped
from popc.runtime.errors import warn

_STARTS, _COSTLY_STARTS, _FEWEST = 240, 24, 12
_FEWEST_OF_A_NETWORK = 4
# With more unknowns than this, a step of Newton's method gets dear, and there are fewer starts.
_LARGE = 60
# How many equilibria may have been found by a single start, and how often the starts may grow.
_FEW, _MOST_ROUNDS = 3, 16
# The search between equilibria: the pairs, the starts on each chord, and how often it is narrowed.
_MOST_PAIRS, _SECTIONS, _NARROWINGS = 32, 10, 7


@dataclass(frozen=True)
class Equilibrium:
    state: Floats
    quantities: Floats
    # The dimension of the set of equilibria that this one stands for: 0 if it is isolated.
    freedom: int
    # Why it is left out, if it is: no population can be in this state, or it has no roots.
    unphysical: str | None


@dataclass(frozen=True)
class Equilibria:
    found: list[Equilibrium]
    # Whether algebra or bounds show that there are no others.
    is_complete: bool

    @property
    def physical(self) -> list[Equilibrium]:
        return [each for each in self.found if each.unphysical is None]


def find_equilibria(
    system: SteadySystem, parameters: Floats, effort: int = 1, is_thorough: bool = False
) -> Equilibria:
    """Where algebra does not list them all, `is_thorough` tries to rule out all other states."""
    return _find(system, parameters, effort, is_thorough, system.encloses_physical_only)


def physical_at_each(
    system: SteadySystem, rows: Iterable[Floats], effort: int
) -> Iterator[list[Equilibrium]]:
    """For rows of parameters. Ruling out all other states is dear where it fails, so after a
    failure it is tried only now and then.
    """
    is_complete = True
    for index, parameters in enumerate(rows):
        found = _find(system, parameters, effort, is_complete or index % 5 == 0, False)
        is_complete = found.is_complete
        yield found.physical


# Starts may lead anywhere, and what overflows drops out.
@np.errstate(all="ignore")
def _find(
    system: SteadySystem, parameters: Floats, effort: int, is_thorough: bool, seeks_unphysical: bool
) -> Equilibria:
    states, is_complete = _from_algebra(system, parameters)
    needs_search = not is_complete
    if is_thorough and not is_complete:
        more, is_complete = _from_enclosure(system, parameters, effort)
        states = np.concatenate([states, more])
        needs_search = not is_complete or seeks_unphysical
    if needs_search and not system.has_own_search:
        states = np.concatenate([_searched(system, parameters, effort), states])
    found = _listed(system, states, parameters, [])
    if not (is_complete or system.is_costly or system.size > _LARGE):
        found = _listed(system, _between(system, found, parameters, is_thorough), parameters, found)
    for each in (each for each in found if each.unphysical):
        system.note_left_out(each.quantities, parameters)
    if found:
        sizes = np.nan_to_num(np.abs([each.quantities for each in found])).max(axis=0) + 1e-300
        found.sort(key=lambda each: np.round(each.quantities / sizes, 9).tolist())
    return Equilibria(found, is_complete)


def _from_algebra(system: SteadySystem, parameters: Floats) -> tuple[Floats, bool]:
    """A candidate may be a complex solution. One that is real must not get lost unnoticed."""
    candidates, is_complete = system.candidates(parameters)
    candidates = candidates[np.isfinite(candidates).all(axis=1)]
    states, has_arrived = attempts(system, candidates, parameters)
    is_lost = is_at_rest(system, candidates[~has_arrived], parameters, 1e-14)
    return states[has_arrived], is_complete and not is_lost.any()


def _from_enclosure(system: SteadySystem, parameters: Floats, effort: int) -> tuple[Floats, bool]:
    """The list is complete only if an equilibrium explains each point that was not ruled out."""
    points, is_complete = system.enclosed(parameters, effort)
    states, has_arrived = attempts(system, points, parameters)
    gaps = np.abs(wrapped(system, states - points)) / (1 + np.abs(points))
    is_explained = has_arrived & (gaps.max(axis=1) < 1e-6)
    states = states[has_arrived]
    is_false = on_plateau(system, states, parameters)
    return states[~is_false], bool(is_complete and is_explained.all() and not is_false.any())


def _listed(
    system: SteadySystem, states: Floats, parameters: Floats, known: list[Equilibrium]
) -> list[Equilibrium]:
    """The known equilibria, and then each new one once."""
    found = list(known)
    isolated = np.array([x.state for x in found if not x.freedom]).reshape(-1, system.size)
    while len(states):
        state, rest = tidied(system, wrapped(system, states[0]), parameters), states[1:]
        states = rest[~is_copy(system, rest, state, parameters)]
        families = (x for x in found if x.freedom)
        if is_copy(system, isolated, state, parameters).any() or any(
            is_same(system, state, other, parameters) for other in families
        ):
            continue
        if not system.why_spurious(state, parameters):
            each = described(system, state, parameters)
            if system.lists_unphysical or not each.unphysical:
                found.append(each)
                isolated = isolated if each.freedom else np.vstack([isolated, state])
            if each.freedom:
                states = states[~joined_by_equilibria(system, states, state, parameters)]
    return found


def _between(
    system: SteadySystem, found: list[Equilibrium], parameters: Floats, is_thorough: bool
) -> Floats:
    """Equilibria that Newton's method reaches only from a thin layer, as in a steep sigmoid.

    Where the flow points inwards far out, the signs of the Jacobians' determinants add up to ±1
    (Poincaré and Hopf). A larger sum hints at saddles that are missing. They lie on the borders
    between the starts that lead to two of the known equilibria, so those borders are closed in on.
    """
    states = np.array([x.state for x in found if not (x.freedom or x.unphysical)])
    if len(states) < 2:
        return np.empty((0, system.size))
    signs = np.linalg.slogdet(stationary(system, states, parameters)[1]).sign
    states = states[signs * signs.sum() > 0]
    if len(states) < 2 or not (is_thorough or abs(signs.sum()) > 1):
        return np.empty((0, system.size))
    first, second = np.triu_indices(len(states), 1)
    chords = wrapped(system, states[second] - states[first])
    nearest = np.argsort(np.linalg.norm(chords, axis=1))[:_MOST_PAIRS]
    origins, chords = states[first[nearest]], chords[nearest]
    lows, reached, shares = origins.copy(), [], np.linspace(0, 1, _SECTIONS + 1)[1:, None]
    for _ in range(_NARROWINGS):
        starts = lows[:, None] + shares * chords[:, None]
        ends, has_arrived = attempts(system, starts.reshape(-1, system.size), parameters)
        reached.append(ends[has_arrived])
        gaps = np.abs(wrapped(system, ends.reshape(starts.shape) - origins[:, None])).max(axis=2)
        returns = has_arrived.reshape(gaps.shape) & (gaps < 1e-6)
        chords = chords / _SECTIONS
        lows = lows + np.cumprod(returns, axis=1).sum(axis=1, keepdims=True) * chords
    return regular(system, np.concatenate(reached), parameters)


def _searched(system: SteadySystem, parameters: Floats, effort: int) -> Floats:
    """What the starts lead to.

    The share of the starts that alone found their equilibrium estimates the chance that one more
    would find a new one (Good 1953). While it is not small, the search goes on.
    """

    def reached(starts: Floats) -> Floats:
        states = converge(system, starts, parameters, np.arange(len(starts)) % 3 == 1)
        return np.asarray(states[~on_plateau(system, states, parameters)])

    share = min(1.0, (_LARGE / system.size) ** 2)
    count = effort * (_COSTLY_STARTS if system.is_costly else max(int(share * _STARTS), _FEWEST))
    most = _MOST_ROUNDS * count
    if system.is_large:
        count = most = effort * max(_COSTLY_STARTS * _LARGE // system.size, _FEWEST_OF_A_NETWORK)
    states, used = reached(system.starts(parameters, count)), count
    while (alone := _found_once(system, states, parameters)) > _FEW and used < most:
        more = reached(system.starts(parameters, 2 * used)[used + 2 :])
        states, used = np.concatenate([states, more]), 2 * used
    if alone > _FEW:
        remedy = "If a variable is an angle, declare it a phase. Otherwise raise the resolution."
        if system.node_count:
            remedy = "Start the nodes near the state that you want, or raise the resolution."
        warn(f"there are many equilibria, and the search still finds new ones. {remedy}")
    if alone > _FEW or system.is_costly:
        return states
    far = reached(system.far_starts(parameters)[:: round(1 / share)])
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
    if not np.isfinite(stationary(system, state, parameters)[1]).all():
        return Equilibrium(state, quantities, 0, "the equations have no derivative")
    freedom = len(free_directions(system, state, parameters))
    return Equilibrium(state, quantities, freedom, system.unphysical(quantities))


def is_same(system: SteadySystem, state: Floats, other: Equilibrium, parameters: Floats) -> bool:
    if not other.freedom:
        return bool(is_copy(system, state[None], other.state, parameters)[0])
    is_near = distance(system, state, other.state) <= SAME
    return bool(is_near or joined_by_equilibria(system, state[None], other.state, parameters)[0])
