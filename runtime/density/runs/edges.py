"""The delays of a network's edges, where they are too many for the steps to stop at each echo.

A step reads the past only at its nodes, and could leap over a short pulse on its way along an edge.
So the integral of what each edge carries is also taken exactly, from the past's own cubics, and
what the step has missed of it counts as its error.
"""

import numpy as np

from popc.runtime.arrays import Floats, summed
from popc.runtime.density.equations import Equations
from popc.runtime.density.loop import Loop
from popc.runtime.density.network.loop import SparseLoop
from popc.runtime.density.runs.past import NetworkPast, Past, integral_weights
from popc.runtime.field.runs.history import breakpoints

# The most distinct delays of edges whose kinks are stopped at, and the stops that they make.
_MOST_DELAYS, _MOST_ECHOES = 64, 100
# The most stops for a history that varies, which has no cubics.
_MOST_FOR_HISTORY = 20_000
# Radau's rule, which gives the step's start no weight.
_WEIGHTS = np.array([0, 16 - np.sqrt(6), 16 + np.sqrt(6), 4]) / 36


def are_many(equations: Equations, lags: Floats) -> bool:
    """`lags` are by value."""
    return len(np.unique(lags[equations.total :])) > _MOST_DELAYS


def echoes(equations: Equations, kinks: Floats, delays: Floats, begin: float, end: float) -> Floats:
    """The kinks, and the times at which they come back. A network's `delays` are by value."""
    if not equations.layout.nodes:
        return breakpoints(kinks, delays, begin, end)
    own = delays[: equations.total] if are_many(equations, delays) else delays
    return breakpoints(kinks, np.unique(own), begin, end, _MOST_ECHOES)


def through_history(kinks: Floats, lead: float) -> Floats:
    """Times from 0 to `lead`, so close that no pulse between these kinks of the history is lost."""
    shortest = max(np.diff(kinks).min(initial=np.inf), lead / _MOST_FOR_HISTORY)
    return np.linspace(0, lead, 1 + int(np.ceil(lead / shortest)))


def missed(
    loop: Loop, past: Past, lags: Floats, unknowns: Floats, values: Floats, length: float
) -> Floats:
    """By unknown: the error of each sum's mean over a step, from the `unknowns` by node and the
    `values` by value and node.
    """
    assert isinstance(loop, SparseLoop) and isinstance(past, NetworkPast)
    equations, now = loop.equations, past.now
    read = np.flatnonzero(lags[equations.total :]) + equations.total
    if equations.layout.history_varies:
        read = read[now - lags[read] > past.edges[0]]
    sources, own = equations.origins[read], lags[read]
    ends = now - own, now + np.minimum(length - own, 0)
    exact = (past.integrals(sources, ends[1]) - past.integrals(sources, ends[0])) / length
    recent = own < length
    weights = integral_weights(1 - own[recent] / length)
    exact[recent] += (weights * unknowns.T[sources[recent]]).sum(axis=1)
    gaps = np.zeros(len(lags))
    gaps[read] = exact - values[read] @ _WEIGHTS
    return summed(loop.rows, loop.direct * gaps[loop.reads], equations.size).real
