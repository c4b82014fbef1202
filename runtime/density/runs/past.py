"""The averages and plain variables of a run so far, as a cubic for each step."""

from collections.abc import Callable

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.density.equations import Equations

# Of a step: its start, and the three nodes of the Radau IIA rule.
NODES = np.array([0.0, (4 - np.sqrt(6)) / 10, (4 + np.sqrt(6)) / 10, 1.0])
# The same with the ends moved inside the step, so that each sees its own side of a jump.
INSIDE = np.clip(NODES, 1e-9, 1 - 1e-9)
_BASIS = np.linalg.inv(np.vander(NODES, increasing=True))


def cubic_weights(shares: Floats) -> Floats:
    """By share of a step and by node."""
    return np.asarray(shares[..., None] ** np.arange(4) @ _BASIS)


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
        self._values[self.steps], self._edges[self.steps + 1] = values, end
        self.steps += 1

    def _stored(self, times: Floats) -> Floats:
        edges = self.edges
        steps = np.clip(np.searchsorted(edges, times) - 1, 0, self.steps - 1)
        shares = (times - edges[steps]) / (edges[steps + 1] - edges[steps])
        return np.asarray((cubic_weights(shares)[:, None] @ self._values[steps])[:, 0].T)

    def unknowns(self, times: Floats) -> Floats:
        """By unknown and time."""
        found, is_early = np.empty((self._equations.size, len(times))), times <= self._edges[0]
        if is_early.any():
            found[:, is_early] = self._history(times[is_early])
        if not is_early.all():
            found[:, ~is_early] = self._stored(times[~is_early])[: len(found)]
        return found

    def at(self, times: Floats, lags: Floats) -> Floats:
        """All values, by value and time, within the steps."""
        equations, values = self._equations, self._stored(times)
        for index in range(equations.size, equations.count):
            values[index] = self.unknowns(times - lags[index])[equations.sources[index]]
        return values
