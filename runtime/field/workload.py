"""Work that a quadrature over several variables would make far too long is refused early.

Work is counted in nodes, the points at which integrands are evaluated, so that a model is refused
on every machine or on none. How many an average takes depends on the spread of the units, and is
therefore counted on the way.
"""

import math
import os
from collections import Counter
from collections.abc import Callable
from itertools import cycle

import numpy as np

from popc.runtime.abi import FieldLayout
from popc.runtime.arrays import Floats
from popc.runtime.equilibria.newton import converge
from popc.runtime.equilibria.system import SteadySystem
from popc.runtime.errors import ArgumentError

_SETTING = "POPC_MAX_NODES"
# About twenty seconds on one core.
_MOST_NODES = 2e9
# A run whose steps take less than this share of the limit is merely long, and shows its progress.
_DEAR_STEP = 1e-3
# The share after which a run's steps are taken to be typical, since the first ones are short.
_TELLING = 1 / 8
# The share that is spent on an estimate, and between two reviews of a run.
_AT_ONCE = 1 / 80
# The work of a search for equilibria, with all that follows from it: at least so many evaluations
# of the rates, and about as much as Newton's method from so many starts.
_EVALUATIONS_IN_A_SEARCH, _STARTS_IN_A_SEARCH, _TRIED_STARTS = 2000, 90, 8
# The searches that an analysis is worth, by the number of varied parameters, and a factor on those.
_SEARCHES, _WITH_CYCLES = (1, 5, 13), 20


def _nodes_so_far() -> int:
    from popc.runtime.quadrature.averages import nodes_so_far

    return nodes_so_far()


def _most_nodes() -> float:
    text = os.environ.get(_SETTING) or _MOST_NODES
    try:
        if (most := float(text)) > 0:
            return most
    except ValueError:
        pass
    raise ArgumentError(f"{_SETTING} must be a positive number such as 1e11, and is {text!r}")


def _refusal(layout: FieldLayout, work: str, total: float, each: str, less: str) -> ArgumentError:
    """No ComputationError, which a comparison or a search would take for the mean field's own."""
    counts = sorted(Counter(layout.average_dimensions).items(), reverse=True)
    averages = ", ".join(f"{n} over {size} variable{'s' * (size > 1)}" for size, n in counts)
    density = ", or with --system density" if layout.suits_density else ""
    return ArgumentError(
        f"{work} would take about {total:.2g} nodes of quadrature or more, and the limit is "
        f"{_most_nodes():g}. The closure has {len(layout.unknowns)} equations with Gaussian "
        f"averages ({averages}), which take {each}. {less}Do without averages: with closure "
        f"cumulants(1) in the model, by simulating with --system exact{density}. Or set "
        f"{_SETTING}=inf and wait: 1e9 nodes take about 10 s."
    )


def searches_in(varied: int, follows_cycles: bool, resolution: int) -> int:
    """The work of an analysis that varies so many parameters, in searches for equilibria."""
    return resolution * _SEARCHES[varied] * (_WITH_CYCLES if follows_cycles else 1)


def check_analysis(
    system: SteadySystem, layout: FieldLayout, samples: Floats, searches: int
) -> None:
    """For one that is as much work as so many searches, at parameters like the rows of `samples`.

    The rates at a few starts of the search give a first estimate, which is low. If that passes,
    Newton's method from those starts is cheap enough to try, and gives a closer one.
    """
    from popc.runtime.quadrature.averages import giving_up_after

    most = _most_nodes()
    if most == math.inf:
        return
    states = system.starts(samples[0], _TRIED_STARTS)[1:]

    def estimate(work: Callable[[Floats, Floats], object], times: int, each: str) -> None:
        before = _nodes_so_far()
        for done, (state, parameters) in enumerate(zip(states, cycle(samples)), 1):
            with giving_up_after(_AT_ONCE * most):
                work(state, parameters)
            used = _nodes_so_far() - before
            # A few more states make the estimate better, but cannot bring it below the limit again.
            is_enough = done == len(states) or used > _AT_ONCE * most
            if is_enough and used / len(states) * times > most:
                said = f"{used / done:.0e} nodes or more for each {each}"
                raise _refusal(layout, "this analysis", used / done * times, said, "")

    # As in the search, a third of the starts follow the flow at first, one for each sample.
    relaxes = cycle([True, False, False, False, True, False, False, False, True])

    def searched(state: Floats, parameters: Floats) -> Floats:
        return converge(system, state[None], parameters, np.array([next(relaxes)]))

    estimate(system.residual, searches * _EVALUATIONS_IN_A_SEARCH, "evaluation of the rates")
    estimate(searched, searches * _STARTS_IN_A_SEARCH, "start of the search for equilibria")


class GrowingRuns:
    """Runs that popc repeats, each time longer, until one has settled."""

    def __init__(self, layout: FieldLayout) -> None:
        self._layout = layout
        self._first = self._last = _nodes_so_far() if layout.has_nested_quadrature else 0

    def check_next(self, time: float, growth: float) -> None:
        """After a run up to `time`, for one that is longer by the factor `growth`."""
        if not self._layout.has_nested_quadrature:
            return
        nodes = _nodes_so_far()
        used, self._last = nodes - self._last, nodes
        if (total := nodes - self._first + growth * used) > _most_nodes():
            said = f"{used:.0e} nodes for a run to t = {time:.3g}, which has not yet settled"
            raise _refusal(self._layout, "the search for the cycle", total, said, "")


class RunWork:
    """The work of one run, which it reports every few steps."""

    def __init__(self, layout: FieldLayout, end: float) -> None:
        self._layout, self._end, self._most = layout, end, _most_nodes()
        self._first = self._last = _nodes_so_far()
        self.steps_at_once = 1

    def review(self, now: float, steps: Floats) -> None:
        """After steps of these lengths. The rest of the run is taken to go as the longest did."""
        nodes = _nodes_so_far()
        each, self._last = (nodes - self._last) / len(steps), nodes
        affordable = _AT_ONCE * self._most / max(each, 1)
        self.steps_at_once = math.ceil(min(2 * len(steps), affordable))
        used, to_come = nodes - self._first, each * (self._end - now) / steps.max()
        if min(to_come, each / _DEAR_STEP, used / _TELLING) > self._most:
            less = "Shorten the run, or raise its rtol or its dt. "
            said = f"{each:.0e} nodes for each step at t = {now:.3g}"
            raise _refusal(self._layout, "this run", used + to_come, said, less)
