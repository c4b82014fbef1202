"""The periodic orbits that runs approach, from the initial state and from beside equilibria."""

from collections.abc import Iterator

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.continuation.branches import typical_sizes
from popc.runtime.cycles.attractor import destination
from popc.runtime.cycles.orbit import Orbit
from popc.runtime.equilibria.search import find_equilibria
from popc.runtime.errors import ComputationError
from popc.runtime.field.steady.system import SteadyField
from popc.runtime.stepping.segments import History

_STEPS_PER_RUN = 40_000


def attracting_orbits(system: SteadyField, parameters: Floats, effort: int) -> Iterator[Orbit]:
    """Those that runs approach from `init`, and from kicks away from the equilibria."""
    for history in (None, *_kicks(system, parameters, effort)):
        try:
            orbit = destination(
                system, parameters, history, _STEPS_PER_RUN * effort, takes_any=True
            ).orbit
        except ComputationError:
            continue
        if orbit is not None and not orbit.why_inadmissible():
            yield orbit


def _kicks(system: SteadyField, parameters: Floats, effort: int) -> Iterator[History]:
    """Small and large, up and down, of all populations' first variables or of one's alone."""
    states = np.array(
        [each.state for each in find_equilibria(system, parameters).physical][: 3 * effort]
    )
    if not len(states):
        return
    owners = [each.variable.population for each in system.unknowns[: system.differential]]
    firsts = [owners.index(name) for name in dict.fromkeys(owners)]
    firsts = [each for each in firsts if not system.delay_variables.has_law[each]]
    sizes = typical_sizes(states)[firsts]
    together = 1 + 0.01 * np.arange(len(firsts))
    patterns = [together, *([np.eye(len(firsts))[0]] if len(firsts) > 1 else [])]
    longest = system.memory_time(parameters) or 1 / system.typical_rate
    for state in states:
        for amount in (0.01, 0.1, 0.6, -0.6):
            for pattern in patterns:
                kick = np.zeros(system.size)
                kick[firsts] = amount * pattern * sizes
                for pair in system.order_parameters:
                    z = (state + kick)[pair]
                    kick[pair] = z / max(1.0, 1.02 * float(np.linalg.norm(z))) - state[pair]
                kick -= system.conserved.T @ system.conserved @ kick

                def history(times: Floats, state: Floats = state, kick: Floats = kick) -> Floats:
                    return state[:, None] + np.outer(kick, np.exp(3 * times / longest))

                yield history
