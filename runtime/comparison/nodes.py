"""The exact run as the standard for others, node by node if it is on a network.

Each node is judged as a run of its own. That cannot see whether the nodes move in step, so their
synchrony is judged too, as is all that exists only once.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from popc.runtime.abi import ALL_NODES, Statistic, Variable
from popc.runtime.arrays import Floats
from popc.runtime.comparison.errors import FINITE_SIZE, Error, by_size, errors_of, standard_error
from popc.runtime.comparison.frames import Structure, Voltage
from popc.runtime.measures.fluctuation import ANY_FLUCTUATION
from popc.runtime.measures.nodes import Windows
from popc.runtime.measures.window import Window

# Judging a node takes some tens of milliseconds for each run.
MOST_JUDGED = 100
# Relative to its magnitude. A smaller motion may be the integrator's error.
_LEAST_MOTION = 1e-3


class Standard:
    def __init__(
        self,
        windows: Windows,
        structure: Structure,
        voltages: Callable[[Window, int | None], Mapping[Statistic, Voltage]] = lambda *_: {},
    ) -> None:
        """`structure` has what all nodes share. `voltages` gives the rest, for a node's window."""
        self.windows, self.structure, self._voltages = windows, structure, voltages
        self.at = lru_cache(2 * MOST_JUDGED)(self._at)

    def _at(self, node: int | None) -> tuple[Window, Structure]:
        window = self.windows.at(node)
        own = self._voltages(window, node)
        expected = self.structure.fluctuations.items()
        here = {x.at(None): std for x, std in expected if x.variable.node == node}
        structure = replace(self.structure, smoothing=window.smoothing, voltages=own)
        return window, replace(structure, fluctuations=here)

    def expecting(self, fluctuations: Mapping[Statistic, float]) -> "Standard":
        """With these standard deviations, of which each names its node."""
        structure = replace(self.structure, fluctuations=fluctuations)
        return Standard(self.windows, structure, self._voltages)

    def errors(self, field: Windows, other: Windows | None = None) -> list[Error]:
        """Of a run beside the exact one, or beside an `other`. The largest comes first."""
        first, is_by_node = other or self.windows, self.windows.is_by_node

        def at(node: int | None) -> list[Error]:
            exact, structure = self.at(node)
            return errors_of(other.at(node) if other else exact, field.at(node), structure)

        if not first.count:
            return at(None)
        found = [
            replace(each, quantity=each.quantity.at(node))
            for node in _judged(first, field)
            for each in at(node)
            if is_by_node(each.quantity)
        ]
        if len(first.by_node) < len(first.by_name):
            found += (each for each in at(None) if not is_by_node(each.quantity))
        return by_size([*found, *_synchronies(first, field)])


def _judged(exact: Windows, field: Windows) -> list[int]:
    """Of too many nodes, those where some quantity's mean and deviation in time differ most."""
    if exact.count <= MOST_JUDGED:
        return list(range(exact.count))
    shared = [each for each in exact.by_node if each in field.by_node and each.order < 3]
    rankings = []
    for each in shared:
        ours, theirs = (
            np.array(list(x.measured(("mean", "std"), [each])[each.name].values()), dtype=float)
            for x in (exact, field)
        )
        sizes = np.abs(ours).sum(axis=0)
        gaps = np.abs(ours - theirs).sum(axis=0) / (sizes + np.median(sizes) + 1e-300)
        rankings.append(np.argsort(-np.nan_to_num(gaps, nan=np.inf), kind="stable"))
    in_turn = np.column_stack(rankings).ravel().tolist() if rankings else range(exact.count)
    return sorted(list(dict.fromkeys(in_turn))[:MOST_JUDGED])


def node_errors(errors: list[Error]) -> dict[int, Error]:
    """The largest at each node that was judged, with the worst node first."""
    found: dict[int, Error] = {}
    for each in sorted(errors, key=lambda x: (-x.size, -x.excess, x.allowance - x.measured)):
        if (node := each.quantity.variable.node) is not None and node != ALL_NODES:
            found.setdefault(node, each)
    return found


class _Synchrony(NamedTuple):
    # The squared size of the nodes' average, by time, and the size that a typical node has.
    squares: Floats
    own: float

    @property
    def ratio(self) -> float:
        return math.sqrt(self.squares.mean()) / self.own

    @property
    def doubt(self) -> float:
        """Two standard errors of the ratio."""
        higher = self.squares.mean() + 2 * standard_error(self.squares)
        return math.sqrt(higher) / self.own - self.ratio


def _synchronies(exact: Windows, field: Windows) -> Iterator[Error]:
    """From 0 to 1. Fluctuations of finite N can drive nodes apart, so it only raises a doubt."""
    for variable in exact.whole.variables if exact.count > 1 else ():
        mean = Statistic.cumulant(variable)
        if not exact.is_by_node(mean) or exact.whole.is_rate(mean):
            continue
        find = _of_phases if exact.whole.is_phase(variable) else _of_means
        ours, theirs = find(exact, variable), find(field, variable)
        if ours is None or theirs is None:
            continue
        noise = ANY_FLUCTUATION * exact.first.fluctuation(variable)
        if min(ours.own, theirs.own) > 2 * noise + _LEAST_MOTION * exact.whole.magnitude(mean):
            gap, allowed = (
                abs(ours.ratio - theirs.ratio),
                noise / ours.own + ours.doubt + theirs.doubt,
            )
            values = ours.ratio, theirs.ratio, gap, allowed
            yield Error("synchrony", mean.at(ALL_NODES), *values, FINITE_SIZE)


def _of_means(windows: Windows, variable: Variable) -> _Synchrony | None:
    """Golomb's χ is the standard deviation of the nodes' average, over that of a typical node."""
    if (mean := Statistic.cumulant(variable)) not in windows.by_node:
        return None
    values = windows.late(mean)
    average = values.mean(axis=1)
    return _Synchrony((average - average.mean()) ** 2, math.sqrt(values.var(axis=0).mean()))


def _of_phases(windows: Windows, phase: Variable) -> _Synchrony:
    """The same for Z, about 0, so that phases count also where they rest."""
    orders = windows.order_parameters(phase)[-len(windows.times) :]
    return _Synchrony(np.abs(orders.mean(axis=1)) ** 2, math.sqrt(np.mean(np.abs(orders) ** 2)))
