"""Which solutions are one equilibrium, as far as rounding lets one tell.

Rounding scatters a multiple root along a short arc, and leaves the rates at 0 all over it. Between
two different roots some rate is large for its terms, even if they differ only in a tiny unknown.
"""

import numpy as np

from popc.runtime.arrays import Flags, Floats
from popc.runtime.equilibria.newton import AT_REST, is_at_rest, refined, stationary
from popc.runtime.equilibria.system import SteadySystem, distance, is_well_conditioned, wrapped

# Relative. Equilibria that are closer count as one, and a multiple root is scattered no further.
SAME, _SCATTER = 1e-7, 1e-3


def is_copy(system: SteadySystem, states: Floats, state: Floats, parameters: Floats) -> Flags:
    gaps = wrapped(system, states - state)
    found = np.asarray((np.abs(gaps) <= SAME * np.abs(state)).all(axis=1))
    distances = distance(system, states, state)
    near = np.flatnonzero(~found & (distances < _SCATTER))
    if not near.size:
        return found
    gaps, tolerances = gaps[near], np.where(distances[near] <= SAME, 10 * AT_REST, 1e-13)
    found[near] = True
    for share in (0.3, 0.6):
        between = state + share * gaps
        rests = is_at_rest(system, between, parameters, tolerances)
        if (is_open := found[near] & ~rests).any():
            on_arc = _across_chords(system, between[is_open], gaps[is_open], parameters)
            rests[is_open] = is_at_rest(system, on_arc, parameters, tolerances[is_open])
        found[near] &= rests
    return found


@np.errstate(all="ignore")
def _across_chords(
    system: SteadySystem, states: Floats, chords: Floats, parameters: Floats
) -> Floats:
    """A Gauss–Newton step at right angles to each chord, which is much shorter than the chord."""
    rates, jacobians = stationary(system, states, parameters)
    terms = system.term_sizes(states, parameters)[..., None]
    lengths = np.linalg.norm(chords, axis=1, keepdims=True)
    across = np.eye(system.size) - (chords / lengths)[:, None] * (chords / lengths)[..., None]
    slopes = np.nan_to_num(jacobians @ across / terms, posinf=0, neginf=0)
    steps = (np.linalg.pinv(slopes, rcond=1e-10) @ np.nan_to_num(rates[..., None] / terms))[..., 0]
    return states - np.where(np.linalg.norm(steps, axis=1, keepdims=True) < lengths / 10, steps, 0)


def tidied(system: SteadySystem, state: Floats, parameters: Floats) -> Floats:
    """With 0 for what is only rounding or scatter, if that solves the equations as well."""
    reach = 1 + np.abs(state).max()
    tidy = np.where(np.abs(state) < 1e-15 * reach, 0.0, state)
    if (tidy != state).any() and is_at_rest(system, tidy[None], parameters, 1e-15)[0]:
        state = tidy
    is_kept = np.abs(state[None]) > _SCATTER * reach
    if state[~is_kept[0]].any() and _is_multiple(system, state, parameters):
        trial, is_done = refined(system, state * is_kept, parameters, np.array([1e-14]), is_kept)
        if is_done[0] and is_copy(system, trial, state, parameters)[0]:
            state = trial[0]
    return state + 0.0


def _is_multiple(system: SteadySystem, state: Floats, parameters: Floats) -> bool:
    jacobian = np.nan_to_num(stationary(system, state, parameters)[1], posinf=0, neginf=0)
    least = 1e-6 * max(np.abs(jacobian).max(), system.typical_rate)
    if system.is_large and is_well_conditioned(jacobian, least / system.size):
        return False
    values = np.linalg.svd(jacobian, compute_uv=False)
    return bool(values[-1] < 1e-6 * max(values[0], system.typical_rate))
