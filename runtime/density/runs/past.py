"""The averages and plain variables of a run so far, as a cubic for each step."""

from collections.abc import Callable

import numpy as np

from popc.runtime.arrays import Floats, Integers
from popc.runtime.density.equations import Equations
from popc.runtime.density.network.start import NetworkStart
from popc.runtime.density.start import Start

# Of a step: its start, and the three nodes of the Radau IIA rule.
NODES = np.array([0.0, (4 - np.sqrt(6)) / 10, (4 + np.sqrt(6)) / 10, 1.0])
_BASIS = np.linalg.inv(np.vander(NODES, increasing=True))


def inside(begin: float, length: float) -> Floats:
    """The nodes with the ends moved into the step, so that each sees its own side of a jump. In a
    very short step, they have to move by more than the rounding of the time.
    """
    margin = min(max(1e-9, 16 * np.spacing(abs(begin)) / length), 0.01)
    return np.asarray(np.clip(NODES, margin, 1 - margin))


def cubic_weights(shares: Floats) -> Floats:
    """By share of a step and by node."""
    return np.asarray(shares[..., None] ** np.arange(4) @ _BASIS)


def integral_weights(shares: Floats) -> Floats:
    """The same for the integral from a step's start, in lengths of the step."""
    powers = np.arange(1, 5)
    return np.asarray((shares[:, None] ** powers / powers) @ _BASIS)


class Past:
    """`history` gives the unknowns, by unknown and time, before the first step."""

    def __init__(
        self, equations: Equations, history: Callable[[Floats], Floats], begin: float
    ) -> None:
        self._equations, self._history, self.steps = equations, history, 0
        self._edges, self._values = np.full(65, begin), np.empty((64, 4, equations.total))

    @property
    def edges(self) -> Floats:
        return self._edges[: self.steps + 1]

    @property
    def values(self) -> Floats:
        """By step, node and value."""
        return self._values[: self.steps]

    @property
    def now(self) -> float:
        return float(self._edges[self.steps])

    def append(self, end: float, values: Floats) -> None:
        if self.steps == len(self._values):
            self._edges = np.resize(self._edges, 2 * self.steps + 1)
            self._values = np.concatenate([self._values, self._values])
        self._values[self.steps] = values[:, : self._equations.total]
        self._edges[self.steps + 1] = end
        self.steps += 1

    def _located(self, times: Floats) -> tuple[Integers, Floats]:
        """The step that each lies in, and its share of that step."""
        edges = self.edges
        steps = np.clip(np.searchsorted(edges, times) - 1, 0, self.steps - 1)
        return steps, (times - edges[steps]) / (edges[steps + 1] - edges[steps])

    def _stored(self, times: Floats) -> Floats:
        steps, shares = self._located(times)
        return np.asarray((cubic_weights(shares)[:, None] @ self._values[steps])[:, 0].T)

    def _count(self, index: int, times: Floats) -> Floats:
        """The integral of a firing rate, which is 0 before the first step."""
        rates, powers = self.values[..., index] * np.diff(self.edges)[:, None], np.arange(1, 5)
        totals = np.append(0, np.cumsum(rates @ (_BASIS.T @ (1 / powers))))
        steps, shares = self._located(np.maximum(times, self._edges[0]))
        weights = integral_weights(shares)
        return np.asarray(totals[steps] + (weights * rates[steps]).sum(axis=1))

    def unknowns(self, times: Floats) -> Floats:
        """By unknown and time."""
        found, is_early = np.empty((self._equations.size, len(times))), times <= self._edges[0]
        if is_early.any():
            found[:, is_early] = self._history(times[is_early])
        if not is_early.all():
            found[:, ~is_early] = self._stored(times[~is_early])[: len(found)]
        return found

    def picked(self, sources: Integers, times: Floats) -> Floats:
        """Each of these unknowns at its own time."""
        return self.unknowns(times)[sources, np.arange(len(times))]

    def at(self, times: Floats, lags: Floats, interval: float = 0.0) -> Floats:
        """All values, by value and time, within the steps.

        With an `interval`, a firing rate is its mean over that much time before.
        """
        equations, values = self._equations, self._stored(times)
        origins = equations.origins[: equations.total]
        for index in range(equations.size, equations.count):
            values[index] = self.picked(np.full(len(times), origins[index]), times - lags[index])
        for index in np.flatnonzero(np.isin(origins, equations.counted) & (interval > 0)).tolist():
            source, ends = origins[index], times - lags[index]
            counts = self._count(source, ends) - self._count(source, ends - interval)
            least = 0 if source in equations.layout.firing_rates else -np.inf
            values[index] = np.maximum(counts, least) / interval
        return values


class NetworkPast(Past):
    """It looks up only the unknown that each edge reads."""

    def __init__(self, equations: Equations, start: NetworkStart, begin: float) -> None:
        super().__init__(equations, lambda times: start.unknowns(times - begin), begin)
        self._start = start
        # By step and unknown: the integral up to its start.
        self._totals = np.zeros((65, equations.size))

    def append(self, end: float, values: Floats) -> None:
        own = values[:, : self._equations.size]
        total = self._totals[self.steps] + (end - self.now) * (integral_weights(np.ones(1)) @ own)
        super().append(end, values)
        if self.steps == len(self._totals):
            self._totals = np.concatenate([self._totals, self._totals])
        self._totals[self.steps] = total

    def integrals(self, sources: Integers, times: Floats) -> Floats:
        """Of each of these unknowns, from the first step on. The history counts as constant."""
        found = self._start.picked(sources, 0 * times) * (times - self._edges[0])
        is_late = times > self._edges[0]
        (steps, shares), own = self._located(times[is_late]), sources[is_late]
        a, b, c, d = _BASIS / np.arange(1, 5)[:, None] @ self._values[steps, :, own].T
        within = (((d * shares + c) * shares + b) * shares + a) * (
            times[is_late] - self._edges[steps]
        )
        found[is_late] = self._totals[steps, own] + within
        return np.asarray(found)

    def picked(self, sources: Integers, times: Floats) -> Floats:
        found, is_late = np.empty(len(times)), times > self._edges[0]
        if not is_late.all():
            found[~is_late] = self._start.picked(
                sources[~is_late], times[~is_late] - self._edges[0]
            )
        steps, shares = self._located(times[is_late])
        a, b, c, d = _BASIS @ self._values[steps, :, sources[is_late]].T
        found[is_late] = ((d * shares + c) * shares + b) * shares + a
        return found


def past_of(equations: Equations, start: Start, begin: float) -> Past:
    if isinstance(start, NetworkStart):
        return NetworkPast(equations, start, begin)
    return Past(equations, lambda times: start.unknowns(times - begin), begin)
