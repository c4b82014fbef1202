"""Equilibria that differ only by a turn of all phases, where the equations allow one.

A turn by φ takes Zₖ to Zₖ e^(ikφ). With many modes that is a winding curve, along which a walk from
one equilibrium to another is slow and can get stuck. So the turn is computed instead.
"""

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.field.system import FieldSystem

# Relative to the largest slope: the rate up to which a turned equilibrium is still one.
_AT_REST = 1e-10
_SMALLEST_MODE = 1e-7


def turned_towards(
    system: FieldSystem, states: Floats, goal: Floats, parameters: Floats
) -> tuple[Floats, int]:
    """Each state as near to the equilibrium `goal` as turns take it, and the number of independent
    turns that move `goal` through equilibria.
    """
    slope = np.abs(system.jacobian(goal[system.sources], parameters)).max()
    count = 0
    for group in _independent_groups(system, parameters):
        pairs = [pair for pair in system.order_parameters if pair[0] in group]
        x, y = max(pairs, key=lambda pair: float(np.hypot(*goal[pair])), default=(0, 0))
        if not pairs or np.hypot(goal[x], goal[y]) < _SMALLEST_MODE:
            continue
        moved = _turned(system, group, goal[None], np.ones(1))[0]
        if not np.abs(system.rates(moved[system.sources], parameters)).max() <= _AT_REST * slope:
            continue
        # The largest mode fixes the turn up to a kth part of the circle.
        k = system.unknowns[x].harmonic
        lag = np.arctan2(goal[y], goal[x]) - np.arctan2(states[:, y], states[:, x])
        turns = [_turned(system, group, states, (lag + 2 * np.pi * j) / k) for j in range(k)]
        gaps = np.abs(np.array(turns) - goal)[..., np.ravel(pairs)].max(axis=-1)
        states, count = np.array(turns)[gaps.argmin(axis=0), np.arange(len(states))], count + 1
    return states, count


def _independent_groups(system: FieldSystem, parameters: Floats) -> list[set[int]]:
    """Unknowns that no equation ties to those of another group."""
    from scipy.sparse.csgraph import connected_components

    general = 0.3 + 0.2 * np.cos(np.arange(system.size))
    slopes = np.abs(system.jacobian(general[system.sources], parameters)) @ system.gather
    owners = np.array([each.variable.population for each in system.unknowns])
    ties = (slopes != 0) | (owners[:, None] == owners) & (owners != "")
    count, labels = connected_components(ties, directed=False)
    return [set(np.flatnonzero(labels == each).tolist()) for each in range(count)]


def _turned(system: FieldSystem, group: set[int], states: Floats, angles: Floats) -> Floats:
    states = states.copy()
    states[:, [index for index in system.phases if index in group]] += angles[:, None]
    for x, y in (pair for pair in system.order_parameters if pair[0] in group):
        z = (states[:, x] + 1j * states[:, y]) * np.exp(1j * system.unknowns[x].harmonic * angles)
        states[:, x], states[:, y] = z.real, z.imag
    return states
