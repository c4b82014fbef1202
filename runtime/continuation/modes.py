"""How the populations move relative to each other in an oscillating mode."""

import numpy as np

from popc.runtime.arrays import Complexes
from popc.runtime.equilibria.system import SteadySystem

# Relative to the mode's largest component, and in radians.
_SILENT, _ALIGNED = 1e-7, 1e-5


def relative_phases(system: SteadySystem, vector: Complexes) -> dict[str, float | None]:
    """By how much each population's first variable leads the first population's, in (−π, π].

    None for a population that takes no part. Where no first variable moves, the second ones count.
    """
    members: dict[str, list[complex]] = {}
    for statistic, part in system.mode(vector).items():
        if population := statistic.variable.population:
            members.setdefault(population, []).append(part)
    phases: dict[str, float | None] = dict.fromkeys(members)
    for rank in range(max(map(len, members.values()), default=0)):
        parts = {name: own[rank] for name, own in members.items() if rank < len(own)}
        moving = {k: v for k, v in parts.items() if abs(v) > _SILENT * np.abs(vector).max()}
        for name, part in moving.items():
            angle = float(np.angle(part / next(iter(moving.values()))))
            angle = angle if abs(angle) > 1e-9 else 0.0
            phases[name] = np.pi if np.pi - abs(angle) < 1e-9 else angle
        if moving:
            break
    return phases


def mode_name(phases: dict[str, float | None]) -> str | None:
    angles = [abs(angle) for angle in phases.values() if angle is not None]
    if len(angles) < 2:
        return None
    if max(angles) < _ALIGNED:
        return "in-phase"
    if all(min(angle, np.pi - angle) < _ALIGNED for angle in angles):
        return "anti-phase"
    return "out-of-phase"
