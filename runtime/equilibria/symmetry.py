"""The detection of symmetry, and of the families of equilibria that it makes.

A continuous symmetry moves an equilibrium through a whole family, along directions in which the
Jacobian is singular. A singular direction counts only if there are equilibria along it, which tells
a symmetry from a fold.
"""

import numpy as np

from popc.runtime.arrays import Flags, Floats
from popc.runtime.equilibria.newton import attempts, settled, stationary
from popc.runtime.equilibria.system import SteadySystem, distance, is_well_conditioned, wrapped
from popc.runtime.spectrum.eigenvalues import ORTHOGONAL, small_eigenvalues


def _null_spaces(system: SteadySystem, states: Floats, parameters: Floats) -> Floats:
    """For each state, rows that span the Jacobian's null space; the others are 0."""
    jacobians = np.nan_to_num(stationary(system, states, parameters)[1], posinf=0, neginf=0)
    floor = 1e-14 * system.typical_rate
    if system.is_large and all(
        is_well_conditioned(each, 1e-10 * np.abs(each).max() + floor)
        for each in jacobians.reshape(-1, system.size, system.size)
    ):
        return np.zeros(jacobians.shape)
    left, values, vectors = np.linalg.svd(jacobians)
    is_null = values <= 1e-10 * values[..., :1] + floor
    overlaps = np.abs(vectors @ left * is_null[..., None, :]).max(axis=-1)
    for index in map(tuple, np.argwhere((is_null & (overlaps < ORTHOGONAL)).any(axis=-1))):
        is_null[index][: system.size - small_eigenvalues(jacobians[index], floor)] = False
    return np.asarray(vectors * is_null[..., None])


def regular(system: SteadySystem, states: Floats, parameters: Floats) -> Floats:
    """The states at which the Jacobian has no null space."""
    return np.asarray(states[~_null_spaces(system, states, parameters).any(axis=(1, 2))])


def free_directions(system: SteadySystem, state: Floats, parameters: Floats) -> Floats:
    """The directions along which there are more equilibria, as under a symmetry."""
    directions = _null_spaces(system, state, parameters)
    directions = directions[directions.any(axis=1)]
    step = 0.02 * (np.abs(state).max() + 1e-3)
    is_free = [_leads_on(system, state + step * each, each, parameters) for each in directions]
    return np.asarray(directions[np.array(is_free, dtype=bool)])


def _leads_on(system: SteadySystem, state: Floats, direction: Floats, parameters: Floats) -> bool:
    """Whether an equilibrium lies on the plane through the state, across the direction."""
    for _ in range(12):
        rates, jacobian = stationary(system, state, parameters)
        if not (np.isfinite(rates).all() and np.isfinite(jacobian).all()):
            return False
        across = jacobian - np.outer(jacobian @ direction, direction)
        step = np.linalg.lstsq(across, rates, rcond=1e-12)[0]
        state = state - step
        if np.abs(step).max() <= 1e-10 * (1 + np.abs(state).max()):
            return bool(settled(system, state[None], parameters, np.array([1e-10]))[1][0])
    return False


def on_plateau(system: SteadySystem, states: Floats, parameters: Floats) -> Flags:
    """Which equilibria belong to a family that only floating point makes.

    Far out, a rate like e^(−x²) or 1 − tanh x is exactly 0, and so is its slope. Or the rounding
    of (1 − x/3) eʸ hides all other terms. Newton's method then stays wherever it is put.
    """
    found = np.zeros(len(states), dtype=bool)
    directions = _null_spaces(system, states, parameters)
    owners, rows = np.nonzero(directions.any(axis=2))
    if not owners.size:
        return found
    steps = 0.02 * (np.abs(states[owners]).max(axis=1, keepdims=True) + 1e-3)
    moves = steps * directions[owners, rows]
    owners, moves = np.tile(owners, 2), np.concatenate([moves, -moves])
    is_suspect = system.is_flattened(states[owners], states[owners] + moves, parameters)
    owners, moves = owners[is_suspect], moves[is_suspect]
    others = attempts(system, states[owners] + moves, parameters, last_step=1e-7)[0]
    has_stayed = ((others - states[owners]) * moves).sum(axis=1) > 0.9 * (moves**2).sum(axis=1)
    found[owners[has_stayed]] = True
    return found


def joined_by_equilibria(
    system: SteadySystem, states: Floats, goal: Floats, parameters: Floats
) -> Flags:
    """From which of the states a path of equilibria leads to the goal."""
    states, known = system.moved_towards(states, goal, parameters)
    if known and known >= _null_spaces(system, goal, parameters).any(axis=1).sum():
        return np.asarray(distance(system, states, goal) <= 1e-6)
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


def flattest_directions(jacobian: Floats, count: int) -> Floats:
    """The free directions as rows, where their number is known already."""
    return np.asarray(np.linalg.svd(np.nan_to_num(jacobian, posinf=0, neginf=0))[2][-count:])
