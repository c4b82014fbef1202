"""How the populations move relative to each other in an oscillating mode."""

import math

import numpy as np

from popc.runtime.abi import Statistic, Variable
from popc.runtime.arrays import Complexes
from popc.runtime.equilibria.system import SteadySystem

# Relative to the mode's largest component, and in radians.
_SILENT, _ALIGNED = 1e-7, 1e-5
# The nodes of a real network are never exactly aligned.
_NODES_ALIGNED = math.pi / 6


def eigenvector(system: SteadySystem, vector: Complexes) -> dict[Statistic, complex]:
    """Of length 1 in the model's units, with the first statistic that moves at the phase 0."""
    mode = system.mode(vector)
    parts = np.array(list(mode.values()), dtype=np.complex128)
    if not parts.any():
        return mode
    first = int((np.abs(parts) > _SILENT * np.abs(parts).max()).argmax())
    parts /= np.sign(parts[first]) * np.linalg.norm(parts)
    parts[first] = parts[first].real
    return dict(zip(mode, parts.tolist(), strict=True))


def relative_phases(system: SteadySystem, vector: Complexes) -> dict[Variable, float | None]:
    """By how much each population's first variable leads the first population's, in (−π, π].

    None for a population that takes no part. Where no first variable moves, the second ones count.
    A key is a population at one node, with no label.
    """
    members: dict[Variable, list[tuple[complex, complex]]] = {}
    # The same with each unknown of order one.
    scales = system.mode(np.ones(len(vector)))
    for statistic, part in system.mode(vector).items():
        if statistic.variable.population:
            owner = statistic.variable._replace(label="")
            members.setdefault(owner, []).append((part, scales[statistic]))
    phases: dict[Variable, float | None] = dict.fromkeys(members)
    for rank in range(max(map(len, members.values()), default=0)):
        parts = {name: own[rank] for name, own in members.items() if rank < len(own)}
        least = _SILENT * np.abs(vector).max()
        moving = {name: x for name, (x, scale) in parts.items() if abs(x) > least * abs(scale)}
        for name, part in moving.items():
            angle = float(np.angle(part / next(iter(moving.values()))))
            angle = angle if abs(angle) > 1e-9 else 0.0
            phases[name] = np.pi if np.pi - abs(angle) < 1e-9 else angle
        if moving:
            break
    return phases


def mode_name(phases: dict[Variable, float | None]) -> str | None:
    """On a network it is about the nodes, which the first population that moves there shows."""
    moving = {key: angle for key, angle in phases.items() if angle is not None}
    within = _ALIGNED
    for first in [key for key in moving if key.node is not None][:1]:
        own = {x: y for x, y in moving.items() if x.population == first.population}
        moving = {x: math.remainder(y - own[first], math.tau) for x, y in own.items()}
        within = _NODES_ALIGNED
    angles = list(map(abs, moving.values()))
    if len(angles) < 2:
        return None
    if max(angles) < within:
        return "in-phase"
    if all(min(angle, np.pi - angle) < within for angle in angles):
        return "anti-phase"
    return "out-of-phase"
