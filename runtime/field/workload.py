"""Work that a quadrature over several variables would make far too long is refused early.

Work is counted in nodes, the points at which integrands are evaluated, so that a model is refused
on every machine or on none. How many an average takes depends on the spread of the units, and is
therefore counted on the way.
"""

import math
import os
from collections import Counter
from collections.abc import Callable

from popc.runtime.abi import FieldLayout
from popc.runtime.arrays import Floats
from popc.runtime.errors import ArgumentError

_SETTING = "POPC_MAX_NODES"
# About twenty seconds on one core.
_MOST_NODES = 4e9
# A run whose steps take less than this share of the limit is merely long, and shows its progress.
_DEAR_STEP = 1e-3
# The share after which a run's steps are taken to be typical, since the first ones are short.
_TELLING = 1 / 8
# The share that is spent on an estimate, and between two reviews of a run.
_AT_ONCE = 1 / 80
# By the number of varied parameters: about the least work of an analysis, in evaluations of the
# rates at the starts of its search.
_EVALUATIONS = (3000, 30_000, 100_000)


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
        f"{work} would take about {total:.0e} nodes of quadrature or more, and the limit is "
        f"{_most_nodes():g}. The closure has {len(layout.unknowns)} equations with Gaussian "
        f"averages ({averages}), which take {each}. {less}Do without averages: with closure "
        f"cumulants(1) in the model, by simulating with --system exact{density}. Or set "
        f"{_SETTING}=inf and wait: 1e9 nodes take 5 to 10 s."
    )


def check_analysis(
    layout: FieldLayout, rates: Callable[[Floats], object], states: Floats, varied: int
) -> None:
    """For one that varies so many parameters, and whose search starts at states like these."""
    from popc.runtime.quadrature.averages import giving_up_after

    count, most, before = _EVALUATIONS[varied], _most_nodes(), _nodes_so_far()
    if most == math.inf:
        return
    for done, state in enumerate(states, 1):
        with giving_up_after(_AT_ONCE * most):
            rates(state)
        used = _nodes_so_far() - before
        # A few more states make the estimate better, but cannot bring it below the limit again.
        is_enough = done == len(states) or used > _AT_ONCE * most
        if is_enough and used / len(states) * count > most:
            each = f"{used / done:.0e} nodes or more for each evaluation of the rates"
            raise _refusal(layout, "this analysis", used / done * count, each, "")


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
