"""Every equilibrium: from the derivation's polynomials where it has them, and else by a search."""

from dataclasses import dataclass

import numpy as np

from popc.runtime.analysis.newton import attempts, converge, is_at_rest, stationary
from popc.runtime.analysis.polynomials import real_solutions
from popc.runtime.arrays import Flags, Floats
from popc.runtime.errors import ArgumentError
from popc.runtime.field.system import FieldSystem

_STARTS = 240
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


def find_equilibria(system: FieldSystem, parameters: Floats, effort: int = 1) -> Equilibria:
    refuse_drives(system, "equilibria")
    candidates, is_complete = _from_polynomials(system, parameters)
    states = converge(system, candidates, parameters)
    if not is_complete:
        starts = _starts(system, parameters, _STARTS * effort)
        more = converge(system, starts, parameters, np.arange(len(starts)) % 3 == 1)
        states = np.concatenate([_without_underflow(system, more, starts, parameters), states])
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


def free_directions(system: FieldSystem, state: Floats, parameters: Floats) -> Floats:
    """The directions along which there are more equilibria, as under a symmetry."""
    directions = _null_spaces(system, state, parameters)
    directions = directions[directions.any(axis=1)]
    step = 0.02 * (np.abs(state).max() + 1e-3)
    is_free = []
    for direction in directions:
        reached = converge(system, (state + step * direction)[None], parameters)
        is_free.append(bool(len(reached)) and (reached[0] - state) @ direction > 0.9 * step)
    return np.asarray(directions[np.array(is_free, dtype=bool)])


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
        limits = 0.3 * (np.linalg.norm(states, axis=1) + np.linalg.norm(goal))
        moves *= np.minimum(1, limits / (np.linalg.norm(moves, axis=1) + 1e-300))[:, None]
        states, is_found = attempts(system, (states + moves)[goes_on], parameters)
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


def _starts(system: FieldSystem, parameters: Floats, count: int) -> Floats:
    """The initial state, and a Kronecker sequence around it at several scales."""
    draws = [0.0] * len(system.layout["draws"])
    centre = np.nan_to_num(system.code.table("history", (), 0.0, parameters, draws), posinf=0)
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (system.size + 2))
    slopes = ratio ** -np.arange(1.0, system.size + 2)
    uniform = (0.5 + np.arange(1, count + 1)[:, None] * slopes * (1 + np.arange(len(slopes)))) % 1
    reach = 10 ** (3 * uniform[:, -1:] ** 2 - 0.5)
    uniform = uniform[:, :-1]
    starts = centre * (np.arange(count) % 2)[:, None] + (2 * uniform - 1) * reach
    starts[:, np.array(system.layout["orders"]) > 1] = 0
    for index in system.variance_unknowns:
        starts[:, index] = reach[:, 0] ** 2 * 10 ** (-4 * uniform[:, index])
    phases = system.layout["phases"]
    starts[:, phases] = 2 * np.pi * uniform[:, phases]
    for pair in system.layout["order_parameters"]:
        if set(pair) <= set(system.unknowns):
            x, y = map(system.unknowns.index, pair)
            z = np.sqrt(uniform[:, x]) * np.exp(2j * np.pi * uniform[:, y])
            starts[:, x], starts[:, y] = z.real, z.imag
    return np.vstack([centre, centre, starts])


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
