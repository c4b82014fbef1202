"""A branch of periodic orbits in one parameter: its multipliers, and where it ends."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from popc.runtime.continuation.arclength import CLOSED, Node
from popc.runtime.cycles.floquet import Floquet, floquet
from popc.runtime.cycles.overlap import Track
from popc.runtime.cycles.problem import CycleProblem

AT_HOPF = "it meets a Hopf point"
AT_BRANCH_POINT = "it meets a branch point of cycles"
JOINS = "it runs into orbits that are listed already"
HOMOCLINIC = "its period diverges, at a homoclinic orbit"
PERIOD_DIVERGES = "its period diverges"
LONG_CANARD = (
    "it is given up while the parameter stands still, as in a canard explosion; a higher "
    "resolution follows it further"
)
# The trivial multiplier's error that the mesh is refined for, and how far it may go.
_TARGET, _COARSEST, _FINEST = 1e-3, 1e-6, 1e-9
# Relative to the range. A parameter that moves less stands still, as far as the mesh can tell.
STILL = 1e-7
# The same for a turn, which on a canard is made by the least error.
JITTER = 1e-5
# Steps at a standing parameter that every branch may take.
_FREE_STILL_STEPS = 20


@dataclass
class CycleBranchProblem(CycleProblem):
    tick: Callable[[], None] = lambda: None
    # The branches that are finished.
    known: Sequence[Track] = ()
    _repeated_nodes: int = field(default=0, init=False)
    _measured: dict[int, tuple[Node, Floquet]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.track = Track(self)

    def multipliers(self, node: Node) -> Floquet:
        if id(node.x) not in self._measured:
            self._measured[id(node.x)] = node, floquet(self.orbit_of(node), 4)
            self.tick()
        return self._measured[id(node.x)][1]

    def wanted_accuracy(self, node: Node) -> float:
        found = self.multipliers(node)
        # Where rounding has spoilt the multipliers, a finer mesh does not help.
        is_mendable = not found.is_exact and _TARGET < found.trivial_error < 1
        factor = (
            0.3 if is_mendable else 1.0 if _TARGET / 5 < found.trivial_error <= _TARGET else 2.0
        )
        return float(np.clip(node.anchor.accuracy * factor, _FINEST, _COARSEST))

    def may_end_at(self, node: Node) -> bool:
        found = self.multipliers(node)
        return found.unstable is None or np.abs(found.others - 1).min(initial=1.0) < 0.3

    def ending(self, nodes: list[Node]) -> str | None:
        self.track.add(nodes[-2], nodes[-1])
        tails = np.array([node.x[-2:] for node in nodes])
        longer = tails[:, 0] > tails[-1, 0] - 0.2
        stretch = (
            tails[len(tails) - int(longer[::-1].argmin()) - 1 :] if not longer.all() else tails[:0]
        )
        if len(stretch) > 2 and np.ptp(stretch[:, 1]) < STILL * self.widths[0]:
            nearest = self.orbit_of(nodes[-1]).nearest_equilibrium()
            if nearest is not None and nearest[1] < 1e-3:
                return HOMOCLINIC
        if tails[-1, 0] > tails[:, 0].min() + np.log(300):
            return PERIOD_DIVERGES
        recent = tails[-_FREE_STILL_STEPS:, 1]
        if len(recent) == _FREE_STILL_STEPS and np.ptp(recent) < JITTER * self.widths[0]:
            self.budget.still_work -= len(nodes[-1].x)
            if self.budget.still_work < 0:
                return LONG_CANARD
        return self._repetition(nodes) or super().ending(nodes)

    def _repetition(self, nodes: list[Node]) -> str | None:
        if len(nodes) > 4 and self._back_at_start(nodes):
            return CLOSED
        orbit = self.orbit_of(nodes[-1])
        is_repeated = self.track.find(orbit, slice(-3)) or any(x.find(orbit) for x in self.known)
        # A single node may lie where two branches cross.
        self._repeated_nodes = self._repeated_nodes + 1 if is_repeated and len(nodes) > 2 else 0
        return JOINS if self._repeated_nodes > 1 else None

    def closed(self, nodes: list[Node]) -> list[Node]:
        """The first node itself may be shifted in time against its new neighbour."""
        return [*nodes[:-1], self._back_at_start(nodes) or nodes[-1]]

    def _back_at_start(self, nodes: list[Node]) -> Node | None:
        """The first orbit as a node of the latest step, if it lies on that."""
        return self.track.find(self.orbit_of(nodes[0]), slice(-1, None))
