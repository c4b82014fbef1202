"""Every equilibrium: from the derivation's polynomials where it has them, and else by a search."""

from dataclasses import dataclass

import numpy as np

from popc.runtime.arrays import Flags, Floats
from popc.runtime.equilibria.newton import attempts, converge, is_at_rest, stationary
from popc.runtime.equilibria.polynomials import real_solutions
from popc.runtime.errors import ArgumentError, warn
from popc.runtime.field.steady.starts import far_starts, search_starts
from popc.runtime.field.system import FieldSystem

_STARTS, _DEAR_STARTS = 240, 24
# How many equilibria may have been found by a single start, and how often the starts may grow.
_FEW, _MOST_ROUNDS = 3, 16
_MOST_CANDIDATES = 4096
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
def find_equilibria(system: FieldSystem, parameters: Floats, effort: int = 1) -> Equilibria:
    refuse_drives(system, "equilibria")
    candidates, is_complete = _from_polynomials(system, parameters)
    states = converge(system, candidates, parameters)
    if not is_complete:
        count = _DEAR_STARTS if system.layout["has_nested_quadrature"] else _STARTS
        states = np.concatenate([_searched(system, parameters, count * effort), states])
    found: list[Equilibrium] = []
    while len(states):
        state, rest = _tidied(system, wrapped(system, states[0]), parameters), states[1:]
        states = rest[distance(system, rest, state) > _SAME]
        if any(is_same(system, state, other, parameters) for other in found):
            continue
        if is_on_stable_branch(system, state, parameters):
            each = described(system, state, parameters)
            # Such averages mean nothing at a negative variance, so this is no solution at all.
            if not (system.layout["needs_variances"] and each.unphysical):
                found.append(each)
            if each.freedom:
                states = states[~_slide_to(system, states, state, parameters)]
    found.sort(key=lambda each: np.round(each.quantities, 9).tolist())
    return Equilibria(found, is_complete)


def _searched(system: FieldSystem, parameters: Floats, count: int) -> Floats:
    """What the starts lead to.

    The share of the starts that alone found their equilibrium estimates the chance that one more
    would find a new one (Good 1953). While it is not small, the search goes on.
    """

    def reached(starts: Floats) -> Floats:
        states = converge(system, starts, parameters, np.arange(len(starts)) % 3 == 1)
        return _without_underflow(system, states, starts, parameters)

    states, used = reached(search_starts(system, parameters, count)), count
    while (alone := _found_once(system, states, parameters)) > _FEW and used < _MOST_ROUNDS * count:
        more = reached(search_starts(system, parameters, 2 * used)[used + 2 :])
        states, used = np.concatenate([states, more]), 2 * used
    if alone > _FEW:
        warn(
            "there are many equilibria, and the search still finds new ones. If a variable is an "
            "angle, declare it a phase. Otherwise raise the resolution."
        )
    if alone > _FEW or system.layout["has_nested_quadrature"]:
        return states
    far = reached(far_starts(system, parameters))
    return np.concatenate([states, _regular(system, far, parameters)])


def _found_once(system: FieldSystem, states: Floats, parameters: Floats) -> int:
    """The number of isolated, physical equilibria that only one of the states is at."""
    rounded = np.round(np.arcsinh(1e3 * wrapped(system, states)), 4) + 0.0
    _, first, counts = np.unique(rounded, axis=0, return_index=True, return_counts=True)
    lone = states[first[counts == 1]]
    if len(lone) <= _FEW:
        return len(lone)
    lone = _regular(system, lone, parameters)
    return sum(not system.unphysical(system.report(x[system.sources], parameters)) for x in lone)


def isolated_near(system: FieldSystem, state: Floats, parameters: Floats) -> list[Equilibrium]:
    """The equilibrium that a state leads to, if it is physical and no root is 0 there."""
    return [
        each
        for found in _regular(system, converge(system, state[None], parameters), parameters)
        if is_on_stable_branch(system, found, parameters)
        and not (each := described(system, found, parameters)).unphysical
    ]


def described(system: FieldSystem, state: Floats, parameters: Floats) -> Equilibrium:
    quantities = system.report(state[system.sources], parameters)
    freedom = len(free_directions(system, state, parameters))
    return Equilibrium(state, quantities, freedom, system.unphysical(quantities))


def refuse_drives(system: FieldSystem, what: str) -> None:
    if driven := system.layout["driven"]:
        raise ArgumentError(
            f"the equation of {driven[0]} depends on time itself, so there are no {what}. "
            "Replace the drive by a parameter."
        )


def _tidied(system: FieldSystem, state: Floats, parameters: Floats) -> Floats:
    """With 0 for what is only rounding, if that solves the equations as well."""
    tidy = np.where(np.abs(state) < 1e-15 * np.abs(state).max() + 1e-25, 0.0, state)
    before, after = (np.abs(system.rates(x[system.sources], parameters)) for x in (state, tidy))
    return tidy if (after <= 2 * before).all() else state


def is_on_stable_branch(system: FieldSystem, state: Floats, parameters: Floats) -> bool:
    """Algebraic equations have other solutions too, which are no part of the reduced system."""
    if system.size == system.differential:
        return True
    return bool(system.held_growth(state[system.sources], parameters) < 1e-9)


def wrapped(system: FieldSystem, states: Floats) -> Floats:
    """With phases in [−π, π)."""
    phases: list[int] = system.layout["phases"]
    states = states.copy()
    states[..., phases] -= 2 * np.pi * np.floor(states[..., phases] / (2 * np.pi) + 0.5)
    return states


def distance(system: FieldSystem, states: Floats, state: Floats) -> Floats:
    gaps = np.abs(wrapped(system, states - state)).max(axis=-1)
    return np.asarray(gaps / (np.abs(state).max() + 1e-3))


def is_same(system: FieldSystem, state: Floats, other: Equilibrium, parameters: Floats) -> bool:
    gap = distance(system, state, other.state)
    if gap <= _SAME:
        return True
    if other.freedom:
        return bool(_slide_to(system, state[None], other.state, parameters)[0])
    # Rounding scatters a multiple root, but leaves the rates at 0 all over the cluster.
    middle = other.state + wrapped(system, state - other.state) * np.array([[0.3], [0.6]])
    return bool(gap < 1e-3 and is_at_rest(system, middle, parameters, 1e-13).all())


def _null_spaces(system: FieldSystem, states: Floats, parameters: Floats) -> Floats:
    """For each state, rows that span the Jacobian's null space; the others are 0."""
    jacobians = np.nan_to_num(stationary(system, states, parameters)[1], posinf=0, neginf=0)
    _, values, vectors = np.linalg.svd(jacobians)
    return np.asarray(vectors * (values <= 1e-10 * values[..., :1] + 1e-14)[..., None])


def _regular(system: FieldSystem, states: Floats, parameters: Floats) -> Floats:
    """The states at which the Jacobian has no null space."""
    return np.asarray(states[~_null_spaces(system, states, parameters).any(axis=(1, 2))])


def free_directions(system: FieldSystem, state: Floats, parameters: Floats) -> Floats:
    """The directions along which there are more equilibria, as under a symmetry."""
    directions = _null_spaces(system, state, parameters)
    directions = directions[directions.any(axis=1)]
    step = 0.02 * (np.abs(state).max() + 1e-3)
    is_free = [_leads_on(system, state + step * each, each, parameters) for each in directions]
    return np.asarray(directions[np.array(is_free, dtype=bool)])


def _leads_on(system: FieldSystem, state: Floats, direction: Floats, parameters: Floats) -> bool:
    """Whether an equilibrium lies on the plane through the state, across the direction."""
    for _ in range(12):
        rates, jacobian = stationary(system, state, parameters)
        if not (np.isfinite(rates).all() and np.isfinite(jacobian).all()):
            return False
        if np.abs(rates).max() <= 1e-10 * (np.abs(jacobian) @ np.abs(state)).max():
            return bool(is_at_rest(system, state[None], parameters, 1e-9)[0])
        across = jacobian - np.outer(jacobian @ direction, direction)
        state = state - np.linalg.lstsq(across, rates, rcond=1e-12)[0]
    return False


def _slide_to(system: FieldSystem, states: Floats, goal: Floats, parameters: Floats) -> Flags:
    """From which of the states a path of equilibria leads to the goal."""
    has_arrived, active = np.zeros(len(states), dtype=bool), np.arange(len(states))
    for _ in range(100):
        if not active.size:
            break
        directions, gaps = _null_spaces(system, states, parameters), wrapped(system, goal - states)
        is_free = directions[:, -1].any(axis=1)
        has_arrived[active] = is_free & (distance(system, states, goal) <= 1e-6)
        moves = np.einsum("sdu,sdv,sv->su", directions, directions, gaps)
        lengths = np.linalg.norm(gaps, axis=1)
        is_stuck = np.linalg.norm(moves, axis=1) < 1e-3 * lengths
        # At the far side of a circle, either way round will do.
        moves[is_stuck] = (0.1 * lengths[:, None] * directions[:, -1])[is_stuck]
        goes_on = is_free & ~has_arrived[active]
        goes_on &= ~is_stuck | (lengths >= 1.5 * np.linalg.norm(goal))
        limits = 0.3 * (np.linalg.norm(states, axis=1) + np.linalg.norm(goal) + 1e-3)
        moves *= (limits / np.maximum(np.linalg.norm(moves, axis=1), limits))[:, None]
        # Further steps would only be thrown about along the family.
        states, is_found = attempts(system, (states + moves)[goes_on], parameters, last_step=1e-7)
        states, active = states[is_found], active[goes_on][is_found]
    return has_arrived


def _from_polynomials(system: FieldSystem, parameters: Floats) -> tuple[Floats, bool]:
    """Candidates, and whether they are all. Special parameter values can void an elimination."""
    steps = system.layout["equilibrium_steps"]
    if steps is None:
        return np.empty((0, system.size)), False
    partial, is_complete = [np.zeros(len(system.quantities))], True
    for step, indices in enumerate(steps):
        extended = []
        for known in partial:
            polynomials = system.code.call("equilibrium_polynomials", step, known, parameters)
            solutions, is_regular = real_solutions(polynomials)
            is_complete &= is_regular
            for solution in solutions:
                extended.append(known.copy())
                extended[-1][indices] = solution
        partial = extended
        if len(partial) > _MOST_CANDIDATES:
            return np.empty((0, system.size)), False
    states = [system.code.table("equilibrium", (), known, parameters) for known in partial]
    table = np.array(states).reshape(-1, system.size)
    return table, is_complete and bool(np.isfinite(table).all())


def _without_underflow(
    system: FieldSystem, states: Floats, starts: Floats, parameters: Floats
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
