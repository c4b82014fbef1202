"""The waves of a symmetric system, as the equilibria of a SteadySystem."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from popc.runtime.abi import Statistic
from popc.runtime.arrays import Complexes, Floats
from popc.runtime.continuation.line import Event, ScannedBranch
from popc.runtime.equilibria.newton import attempts
from popc.runtime.equilibria.system import SteadySystem, sizes_by_slopes, wrapped
from popc.runtime.runs.grid_options import Discretisation
from popc.runtime.waves.frame import Frame, Section
from popc.runtime.waves.matrix import WaveMatrix

SHRINKS_TO_CENTRE = "its amplitude falls to 0"
GAINS_HARMONIC = "it gains a lower harmonic"
_LEAST_AMPLITUDE = 1e-4
# Relative to the spread of frequencies: rounding all along a branch, and at a pitchfork's turn.
STANDING, _AT_PITCHFORK = 1e-7, 1e-3


class Frequencies(NamedTuple):
    """Where the waves' frequencies lie, in order of magnitude, and the longest delay."""

    middle: float
    spread: float
    memory: float


class WaveSystem(SteadySystem):
    """Its unknowns are a state on the section, and (Ω − middle)/spread. Its last equation is that
    of the section. The quantities are those of the state in the rotation's standard position.
    """

    is_costly, has_own_search, lists_unphysical = True, True, False

    def __init__(
        self,
        frame: Frame,
        section: Section,
        frequencies: Frequencies,
        search: Callable[[Floats], Floats],
    ) -> None:
        """`search` gives, for some parameters, rows of the frame's unknowns near each wave."""
        self.frame, self.section, self.frequencies, own = frame, section, frequencies, frame.system
        self.size, self.quantities, self.phases = own.size + 1, own.quantities, own.phases
        self.order_parameters, self.blur = own.order_parameters, own.blur
        self.is_large = own.is_large
        self.conserved_totals, self.typical_rate = own.conserved_totals, own.typical_rate
        self.parameter_names, self.node_count = own.parameter_names, own.node_count
        # Below it, rounding hides the root that tells a wave from the state that it surrounds.
        self.least_amplitude = max(_LEAST_AMPLITUDE, self.blur)
        self._search, self._found = search, dict[bytes, Floats]()
        self._last: tuple[object, tuple[Floats, Floats]] | None = None
        self._row = self.typical_rate * section.normal

    def frequency(self, states: Floats) -> Floats:
        return np.asarray(self.frequencies.middle + self.frequencies.spread * states[..., -1])

    def is_standing(self, states: Floats, within: float = 0.0) -> bool:
        """Whether they do not turn, and so are equilibria. A grid keeps a symmetry less well."""
        within = within or (1e-8 if self.blur else 1e-11)
        return bool(np.abs(self.frequency(states)).max() <= within * self.frequencies.spread)

    def in_frame(self, states: Floats) -> Floats:
        """The frame's unknowns."""
        return np.concatenate([states[..., :-1], self.frequency(states)[..., None]], axis=-1)

    def standard(self, state: Floats) -> Floats:
        """Those in the standard position, with 0 for what the turn leaves of it."""
        rotation, x = self.frame.rotation, self.in_frame(state)
        turned = rotation.turned(x[:-1], self.section.angle_to_standard(x[:-1]))
        is_rounding = np.abs(turned) < 1e-14 * np.abs(turned).max()
        return wrapped(self, np.append(np.where(is_rounding, 0.0, turned), x[-1]))

    def _linearised(self, states: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        """F and its Jacobian are asked for one after the other."""
        key = states.shape, states.tobytes(), parameters.tobytes()
        if self._last is None or self._last[0] != key:
            self._last = key, self.frame.linearised(self.in_frame(states), parameters)
        return self._last[1]

    def residual(self, states: Floats, parameters: Floats) -> Floats:
        gaps = -self.typical_rate * self.section.gap(states[..., :-1])
        return np.concatenate([self._linearised(states, parameters)[0], gaps[..., None]], axis=-1)

    def residual_jacobian(self, states: Floats, parameters: Floats) -> Floats:
        found = np.zeros((*states.shape, self.size))
        found[..., :-1, :] = self._linearised(states, parameters)[1]
        found[..., -1] *= self.frequencies.spread
        found[..., -1, :-1] = -self._row
        return found

    def parameter_slopes(self, state: Floats, parameters: Floats) -> Floats:
        slopes = self.frame.parameter_slopes(self.in_frame(state), parameters)
        return np.vstack([slopes, np.zeros(len(parameters))])

    def term_sizes(self, states: Floats, parameters: Floats) -> Floats:
        """The frame's own turning cancels terms of the equations, which the slopes then hide."""
        reach = 1 + np.abs(states[:, :-1]).max(axis=1, keepdims=True)
        rates = self.typical_rate + np.abs(self.frequency(states))[:, None]
        slopes = self.residual_jacobian(states, parameters)
        return np.asarray(sizes_by_slopes(slopes, np.abs(states)) + rates * reach)

    def characteristic(self, state: Floats, parameters: Floats) -> WaveMatrix:
        _, spread, memory = self.frequencies
        inner = self.frame.characteristic(self.in_frame(state), parameters)
        pace = spread / (1 + spread * memory)
        return WaveMatrix(inner, self.section, state[:-1], self._row, spread, pace)

    def quantities_at(self, state: Floats, parameters: Floats) -> Floats:
        return self.frame.quantities_at(self.standard(state), parameters)

    def candidates(self, parameters: Floats) -> tuple[Floats, bool]:
        """Those that stand still are left to the search for equilibria."""
        if (key := parameters.tobytes()) not in self._found:
            rows = self._search(parameters).copy()
            rows[:, -1] = (rows[:, -1] - self.frequencies.middle) / self.frequencies.spread
            states, has_arrived = attempts(self, rows, parameters)
            turning = [x for x in states[has_arrived] if not self.is_standing(x)]
            self._found[key] = np.reshape(turning, (-1, self.size))
        return self._found[key], False

    def starts(self, parameters: Floats, count: int) -> Floats:
        """The known waves, over and over."""
        known = [x for each in self._found.values() for x in each]
        known = known or [np.append(self.frame.rotation.centre + self.section.outward / 4, 0.0)]
        return np.array(known)[np.arange(count + 2) * 7 % len(known)]

    def quantity_sizes(self) -> list[float]:
        return self.frame.system.quantity_sizes()

    def unphysical(self, quantities: Floats) -> str | None:
        return self.frame.system.unphysical(quantities)

    def why_spurious(self, state: Floats, parameters: Floats) -> str | None:
        if not self.section.amplitude(state[:-1]) >= self.least_amplitude:
            return SHRINKS_TO_CENTRE
        if self.section.largest_lower(state[:-1]) >= _LEAST_AMPLITUDE:
            return GAINS_HARMONIC
        return self.frame.why_spurious(self.in_frame(state), parameters)

    def warn_if_doubtful(self, state: Floats, parameters: Floats) -> None:
        self.frame.warn_if_doubtful(self.in_frame(state), parameters)

    def checking_accuracy(self) -> AbstractContextManager[None]:
        return self.frame.system.checking_accuracy()

    def discretisation(self, error: float = np.nan) -> Discretisation | None:
        return self.frame.system.discretisation(error)

    def mode(self, vector: Complexes) -> dict[Statistic, complex]:
        return self.frame.system.mode(vector[: self.size - 1])


def turning(found: list[ScannedBranch]) -> list[ScannedBranch]:
    """The branches that turn, without the points at which they leave one that stands.

    Those belong to the diagram of the equilibria.
    """
    kept = []
    for each in found:
        system = each.branch.problem.system
        assert isinstance(system, WaveSystem)
        states = np.array([node.x[:-1] for node in each.branch.curve.nodes])
        if not system.is_standing(states, STANDING):
            events = [x for x in each.events if not _starts_to_drift(system, each, x)]
            kept.append(replace(each, events=events))
    return kept


def _starts_to_drift(system: WaveSystem, found: ScannedBranch, event: Event) -> bool:
    """Two branches pass only where the equations lose rank even together with the parameter."""
    if event.kind == "hopf" or not system.is_standing(event.x[:-1], _AT_PITCHFORK):
        return False
    problem, node = found.branch.problem, event.crossing.node
    slopes = problem.linearise(node.x, node)[1] * problem.scale(node)
    values = np.linalg.svd(np.nan_to_num(slopes), compute_uv=False)
    return event.kind == "branch_point" or bool(values[-1] < 1e-3 * system.frequencies.spread)
