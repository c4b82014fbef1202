"""Every wave at some parameters, by Newton's method from many starts.

The state at the centre of the rotation solves the equations at every frequency, and would attract
most starts. So the equations of all that turns are divided by the amplitude. With a delay τ, waves
come in a row, about π/τ apart in frequency and with similar states. So each new wave gives starts
at the frequencies beside its own, which leads along the row however long that is. A start gets
near the row by `settled`, which holds the angles by which its past lags.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from popc.runtime.abi import Statistic
from popc.runtime.arrays import Flags, Floats
from popc.runtime.equilibria.steps import shortest_steps
from popc.runtime.errors import warn
from popc.runtime.waves.frame import Section

# In radians of the longest delay's turn: a step, and the distances to the starts beside a wave.
_LONGEST_TURN, _BESIDE = 0.7, np.array([0.15, 1.0, 2.1, 3.3, 4.7, 6.3])
# The share of its amplitude that the nearest of those starts give up.
_SHRINKING = 0.25
# Where there is no wave, a start swings to and fro. This share of its steps may do so.
_MOST_SWINGS = 0.12
# How far the damping falls while a start follows the flow, and the amplitude at which it is lost.
_EASING, _LOST = 1e-3, 1e-7
# How often the starts may be doubled while they keep finding new waves.
_MOST_DOUBLINGS = 4


def twins_among(unknowns: Sequence[Statistic | None]) -> list[tuple[list[int], list[int]]]:
    """For each population and the next one that has the same statistics: their unknowns."""
    members: dict[str, list[tuple[int, Statistic]]] = {}
    for index, each in enumerate(unknowns):
        if each and each.variable.population:
            members.setdefault(each.variable.population, []).append((index, each))
    kinds: dict[object, list[list[int]]] = {}
    for own in members.values():
        kind = tuple((x.kind, x.harmonic, x.order, x.variable.label) for _, x in own)
        kinds.setdefault(kind, []).append([index for index, _ in own])
    return [pair for each in kinds.values() for pair in pairwise(each)]


@dataclass(frozen=True)
class WaveSearch:
    """A row holds a state in units of order one, and then the frequency."""

    section: Section
    # F and its Jacobian at each row, which may be NaN. Further frequencies, if they are given, take
    # the place of the rows' own in all that is delayed.
    linearised: Callable[..., tuple[Floats, Floats]]
    # From the number of the first and the count: rows of a fixed sequence.
    starts: Callable[[int, int], Floats]
    is_physical: Callable[[Floats], bool]
    # The longest delay, and the order of magnitude of the differences between frequencies.
    memory: float
    spread: float
    # The unknowns that are angles.
    angles: list[int]
    # Pairs of lists of unknowns, which belong to two populations of one kind.
    twins: list[tuple[list[int], list[int]]]
    # The last step, relative to the amplitude. Solutions a hundred times as far apart are two.
    tolerance: float = 1e-8
    most_steps: int = 50
    most_waves: int = 1000
    # Of the starts beside a wave, every so many are made.
    stride: int = 1
    # For rows: what puts the unknowns right that follow from the others and from the frequency.
    completed: Callable[[Floats], Floats] = lambda rows: rows
    # And what brings them back after a step, if they have bounds.
    confined: Callable[[Floats], Floats] = lambda rows: rows

    @property
    def _scales(self) -> Floats:
        size = len(self.section.normal)
        return np.append(np.ones(size), self.spread / (1 + self.spread * self.memory))

    @np.errstate(all="ignore")
    def run(self, count: int) -> Floats:
        """With at least `count` starts."""
        found: Floats = np.empty((0, len(self._scales)))
        used = 0
        for _ in range(1 + _MOST_DOUBLINGS):
            starts = self.starts(used, used or count)
            known, used = len(found), used + (used or count)
            found, lone = self._with_new(found, starts, self._relaxing(len(starts)))
            found = self._with_neighbours(found, known)
            related = self._related(found, known)
            known, found = (
                len(found),
                self._with_new(found, related, np.zeros(len(related), bool))[0],
            )
            found = self._with_neighbours(found, known)
            if not lone or len(found) > self.most_waves:
                break
        if lone > 3 or len(found) > self.most_waves:
            warn(
                "there are many waves, and the search still finds new ones. Start near the one "
                "that you want, or raise the resolution."
            )
        return found[: self.most_waves]

    def _relaxing(self, count: int) -> Flags:
        """Which starts first follow the flow. Where few waves can be listed, the stable matter."""
        return np.asarray((np.arange(count) % 3 == 1) | (self.most_waves < count))

    def _related(self, found: Floats, done: int) -> Floats:
        """Starts from the new waves: each with two like populations swapped, and half way to the
        wave of the nearest frequency on either side, where a saddle may lie.
        """
        new, starts = found[done:][self._is_isolated(found[done:])], [found[:0]]
        for first, second in self.twins:
            starts.append(new.copy())
            starts[-1][:, first + second] = new[:, second + first]
        ranks = np.argsort(found[:, -1])
        is_new = np.maximum(ranks[1:], ranks[:-1]) >= done
        return np.vstack([*starts, (found[ranks[1:]] + found[ranks[:-1]])[is_new] / 2])

    def _with_neighbours(self, found: Floats, done: int) -> Floats:
        """Where a row of waves turns back, a close partner of less amplitude is easily missed."""
        rotation, turns = self.section.rotation, _BESIDE[:: self.stride]
        while self.memory * self.spread > 0.3 and done < len(found) <= self.most_waves:
            new = found[done:][self._is_isolated(found[done:])]
            starts = np.repeat(new[:, None], 2 * len(turns), axis=1)
            starts[..., -1] += np.append(turns, -turns) / self.memory
            shrunk = starts[:, :: len(turns), :-1]
            shrunk -= _SHRINKING * (shrunk - rotation.centre) @ rotation.turning_part.T
            starts, done = starts.reshape(-1, found.shape[1]), len(found)
            found = self._with_new(found, starts, np.zeros(len(starts), dtype=bool))[0]
        return found

    def _is_isolated(self, rows: Floats) -> Flags:
        if not len(rows):
            return np.zeros(0, dtype=bool)
        matrices = self._equations(rows)[1] * self._scales
        matrices /= np.abs(matrices).max(axis=2, keepdims=True) + 1e-300
        return np.asarray(np.linalg.svd(np.nan_to_num(matrices), compute_uv=False)[:, -1] > 1e-8)

    def _with_new(self, known: Floats, starts: Floats, relaxing: Flags) -> tuple[Floats, int]:
        """And how many isolated waves only one of these starts has led to, of the new ones."""
        ends, has_arrived = self._descended(starts, relaxing, known)
        ends, new, counts = ends[has_arrived], list[Floats](), list[int]()
        ends = ends[~self._is_among(ends, known, 100 * self.tolerance)]
        while len(ends) and len(known) + len(new) <= self.most_waves:
            is_copy = self._is_among(ends, ends[:1], 100 * self.tolerance)
            if self.is_physical(ends[0]):
                new.append(ends[0])
                counts.append(is_copy.sum())
            ends = ends[1:][~is_copy[1:]]
        rows = np.reshape(new, (-1, known.shape[1]))
        return np.vstack([known, rows]), int(self._is_isolated(rows[np.equal(counts, 1)]).sum())

    def _is_among(self, rows: Floats, known: Floats, within: float) -> Flags:
        """A section of the harmonic k meets each wave k times."""
        found, harmonic = np.zeros(len(rows), dtype=bool), self.section.harmonic
        near = np.abs(rows[:, None, -1] - known[:, -1]) < within * self._scales[-1]
        own, other = np.nonzero(near)
        for turn in range(harmonic if len(own) else 0):
            goals = known[other, :-1]
            goals = self.section.rotation.turned(goals, 2 * np.pi * turn / harmonic)
            gaps = rows[own, :-1] - goals
            gaps[:, self.angles] = (gaps[:, self.angles] + np.pi) % (2 * np.pi) - np.pi
            reach = np.minimum(np.abs(self.section.amplitude(goals)), 1) * np.abs(goals).max(
                axis=1, initial=1
            )
            found[own[np.abs(gaps).max(axis=1) < within * reach]] = True
        return found

    def _equations(self, rows: Floats, *lagging: Floats) -> tuple[Floats, Floats]:
        """With the section's, and with the Jacobian of the quotient times the amplitude."""
        section, (count, size) = self.section, rows.shape
        rates, jacobians = np.zeros((count, size)), np.zeros((count, size, size))
        rates[:, :-1], jacobians[:, :-1] = self.linearised(rows, *lagging)
        turning = rates[:, :-1] @ section.rotation.turning_part.T
        turning /= section.amplitude(rows[:, :-1])[:, None]
        jacobians[:, :-1, :-1] -= turning[..., None] * section.outward
        jacobians[:, -1, :-1] = self.spread * section.normal
        return rates, jacobians

    @np.errstate(all="ignore")
    def settled(self, starts: Floats, lagging: Floats) -> tuple[Floats, Flags]:
        """Where each start leads if its past keeps the lags of another frequency, and whether it
        has arrived. No delay then makes the equations oscillate in the frequency.
        """
        relaxing, rough = self._relaxing(len(starts)), replace(self, tolerance=1e-4, memory=0.0)
        ends, has_arrived = rough._descended(starts, relaxing, starts[:0], lagging)
        return np.where(has_arrived[:, None], ends, starts), has_arrived

    def _descended(
        self, starts: Floats, relaxing: Flags, known: Floats, *lagging: Floats
    ) -> tuple[Floats, Flags]:
        """Where each start leads, and whether that is a solution, unless it is a known one."""
        section, ends = (
            self.section,
            starts if lagging or not len(starts) else self.completed(starts),
        )
        ends = np.column_stack([section.onto(ends[:, :-1]), ends[:, -1]])
        active, has_arrived = np.arange(len(ends)), np.zeros(len(ends), dtype=bool)
        last, swings = np.zeros(ends.shape), np.zeros(len(ends))
        damped_steps = self.most_steps // (2 if relaxing.all() else 4)
        for count in range(self.most_steps):
            is_near = np.abs(ends[active] / self._scales).max(axis=1) < 1e12
            active = active[is_near & (section.amplitude(ends[active, :-1]) > _LOST)]
            if not active.size:
                break
            is_damped = relaxing[active] & (count < damped_steps)
            own = (each[active] for each in lagging)
            steps, is_solving = self._newton_steps(
                ends[active], is_damped * _EASING ** (count / damped_steps), *own
            )
            lengths, excess = self._lengths(ends[active], steps)
            ends[active] = self.confined(ends[active] + steps * self._scales / excess[:, None])
            swings[active] += ((steps * last[active]).sum(axis=1) < 0) * (excess > 1)
            last[active], lengths = steps, lengths + is_damped
            has_arrived[active] = is_solving & (lengths < self.tolerance)
            goes_on = (lengths >= self.tolerance) & (
                swings[active] <= _MOST_SWINGS * self.most_steps
            )
            close = np.flatnonzero(goes_on & (lengths < 0.02))
            goes_on[close] = ~self._is_among(ends[active[close]], known, 100 * self.tolerance)
            active = active[goes_on]
        return ends, has_arrived

    def _newton_steps(
        self, rows: Floats, damping: Floats, *lagging: Floats
    ) -> tuple[Floats, Flags]:
        """In the scales, and whether each solves the linear equations, which may be singular.

        A step with `damping` follows the flow implicitly, which finds a stable wave from afar.
        """
        rates, jacobians = self._equations(rows, *lagging)
        is_lost = ~(np.isfinite(rates).all(axis=1) & np.isfinite(jacobians).all(axis=(1, 2)))
        rates[is_lost], jacobians[is_lost] = 0.0, np.eye(rows.shape[1])
        own = jacobians[:, :-1, :-1]
        own -= (damping * np.abs(own).max(axis=(1, 2)))[:, None, None] * np.eye(own.shape[1])
        jacobians *= self._scales
        steps = shortest_steps(jacobians, rates)
        left = np.abs(rates + (jacobians @ steps[..., None])[..., 0]).max(axis=1)
        allowed = self.tolerance * self.spread * self.section.amplitude(rows[:, :-1])
        return steps, ~is_lost & (left <= allowed)

    def _lengths(self, rows: Floats, steps: Floats) -> tuple[Floats, Floats]:
        """Of each step: the relative length, and how many times too long it is, if it is."""
        section, states = self.section, rows[:, :-1]
        reach = np.abs(states - section.rotation.centre)
        reach[:, self.angles] = 0.5
        moves = np.abs(steps[:, :-1]).max(axis=1) / (0.3 + 0.7 * reach.max(axis=1))
        inward = -steps[:, :-1] @ section.outward / section.amplitude(states)
        turns = np.abs(steps[:, -1]) * self._scales[-1] * self.memory
        excess = np.max([moves, inward / 0.7, turns / _LONGEST_TURN], axis=0, initial=1)
        return np.max([moves, np.abs(inward), np.abs(steps[:, -1])], axis=0), excess
