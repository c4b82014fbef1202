"""Every wave at some parameters, by Newton's method from many starts.

The state at the centre of the rotation solves the equations at every frequency, and would attract
most starts. So the equations of all that turns are divided by the amplitude. With a delay τ, waves
come in a row, about π/τ apart in frequency and with similar states. So each new wave gives starts
at the frequencies beside its own, which leads along the row however long that is.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from popc.runtime.arrays import Flags, Floats
from popc.runtime.equilibria.steps import shortest_steps
from popc.runtime.errors import warn
from popc.runtime.waves.frame import Section

_MOST_WAVES = 1000
# In radians of the longest delay's turn: a step, and the distances to the starts beside a wave.
_LONGEST_TURN, _BESIDE = 0.7, np.array([1.0, 2.1, 3.3, 4.7, 6.3])
# Where there is no wave, a start swings to and fro. This share of its steps may do so.
_MOST_SWINGS = 0.12
# Steps that follow the flow, and the amplitude at which a start has run into the centre.
_DAMPED_STEPS, _LOST = 12, 1e-7
# How often the starts may be doubled while they keep finding new waves.
_MOST_DOUBLINGS = 4


@dataclass(frozen=True)
class WaveSearch:
    """A row holds a state in units of order one, and then the frequency."""

    section: Section
    # F and its Jacobian at each row. They may be NaN.
    linearised: Callable[[Floats], tuple[Floats, Floats]]
    # From the number of the first and the count: rows of a fixed sequence.
    starts: Callable[[int, int], Floats]
    is_physical: Callable[[Floats], bool]
    # The longest delay, and the order of magnitude of the differences between frequencies.
    memory: float
    spread: float
    # The unknowns that are angles.
    angles: list[int]
    # The last step, relative to the amplitude. Solutions a hundred times as far apart are two.
    tolerance: float = 1e-8
    most_steps: int = 50
    # Of the starts beside a wave, every so many are made.
    stride: int = 1
    # For rows: what puts the unknowns right that follow from the others and from the frequency.
    completed: Callable[[Floats], Floats] = lambda rows: rows

    @property
    def _scales(self) -> Floats:
        size = len(self.section.normal)
        return np.append(np.ones(size), self.spread / (1 + self.spread * self.memory))

    @np.errstate(all="ignore")
    def run(self, count: int) -> Floats:
        """With at least `count` starts."""
        found, used = np.empty((0, len(self._scales))), 0
        for _ in range(1 + _MOST_DOUBLINGS):
            starts = self.starts(used, used or count)
            known, used = len(found), used + len(starts)
            starts[:, :-1] = self.section.without_lower(starts[:, :-1])
            found, lone = self._with_new(found, starts, np.arange(len(starts)) % 3 == 1)
            found = self._with_neighbours(found, known)
            if not lone or len(found) > _MOST_WAVES:
                break
        if lone > 3 or len(found) > _MOST_WAVES:
            warn("there are many waves, and the search still finds new ones. Raise the resolution.")
        return found

    def _with_neighbours(self, found: Floats, done: int) -> Floats:
        while self.memory * self.spread > 0.3 and done < len(found) <= _MOST_WAVES:
            new = found[done:][self._is_isolated(found[done:])]
            shifts = np.outer(
                np.outer([1, -1], _BESIDE[:: self.stride]), np.eye(found.shape[1])[-1]
            )
            starts = (new[:, None] + shifts / self.memory).reshape(-1, found.shape[1])
            done, found = len(found), self._with_new(found, starts, np.zeros(len(starts), bool))[0]
        return found

    def _is_isolated(self, rows: Floats) -> Flags:
        if not len(rows):
            return np.zeros(0, dtype=bool)
        matrices = self._equations(rows)[1] * self._scales
        matrices /= np.abs(matrices).max(axis=2, keepdims=True) + 1e-300
        return np.asarray(np.linalg.svd(np.nan_to_num(matrices), compute_uv=False)[:, -1] > 1e-11)

    def _with_new(self, known: Floats, starts: Floats, relaxing: Flags) -> tuple[Floats, int]:
        """And how many isolated waves only one of these starts has led to, of the new ones."""
        ends, new, counts = self._descended(starts, relaxing, known), [], []
        ends = ends[~self._is_among(ends, known, 100 * self.tolerance)]
        while len(ends):
            is_copy = self._is_among(ends, ends[:1], 100 * self.tolerance)
            if self.is_physical(ends[0]):
                new.append(ends[0])
                counts.append(is_copy.sum())
            ends = ends[1:][~is_copy[1:]]
        rows = np.reshape(new, (-1, known.shape[1]))
        return np.vstack([known, rows]), int(self._is_isolated(rows[np.equal(counts, 1)]).sum())

    def _is_among(self, rows: Floats, known: Floats, within: float) -> Flags:
        """A section of the harmonic k meets each wave k times."""
        found, harmonic = np.zeros(len(rows), dtype=bool), abs(self.section.harmonic)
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

    def _equations(self, rows: Floats) -> tuple[Floats, Floats]:
        """With the section's, and with the Jacobian of the quotient times the amplitude."""
        section, (count, size) = self.section, rows.shape
        rates, jacobians = np.zeros((count, size)), np.zeros((count, size, size))
        rates[:, :-1], jacobians[:, :-1] = self.linearised(rows)
        turning = rates[:, :-1] @ section.rotation.turning_part.T
        turning /= section.amplitude(rows[:, :-1])[:, None]
        jacobians[:, :-1, :-1] -= turning[..., None] * section.outward
        jacobians[:, -1, :-1] = self.spread * section.normal
        return rates, jacobians

    def _descended(self, starts: Floats, relaxing: Flags, known: Floats) -> Floats:
        """The solutions that the starts lead to. A start stops once it is bound for a known one."""
        section, scales, ends = self.section, self._scales, [known[:0]]
        rows = self.completed(starts) if len(starts) else starts
        rows = np.column_stack([section.onto(rows[:, :-1]), rows[:, -1]])
        mass = np.diag(np.append(np.ones(len(scales) - 1), 0.0))
        # For each start, its last step and its swings.
        last, swings = np.zeros(rows.shape), np.zeros(len(rows))
        for count in range(self.most_steps):
            amplitudes = section.amplitude(rows[:, :-1])
            is_kept = (amplitudes > _LOST) & (np.abs(rows / scales).max(axis=1) < 1e12)
            if not is_kept.any():
                break
            rows, relaxing, amplitudes = rows[is_kept], relaxing[is_kept], amplitudes[is_kept]
            last, swings = last[is_kept], swings[is_kept]
            rates, jacobians = self._equations(rows)
            is_lost = ~(np.isfinite(rates).all(axis=1) & np.isfinite(jacobians).all(axis=(1, 2)))
            rates[is_lost], jacobians[is_lost] = 0.0, np.eye(len(scales))
            is_damped = relaxing & (count < min(_DAMPED_STEPS, self.most_steps // 4))
            damping = is_damped * np.abs(jacobians[:, :-1, :-1]).max(axis=(1, 2)) * 0.5**count
            jacobians = (jacobians - damping[:, None, None] * mass) * scales
            steps = shortest_steps(jacobians, rates)
            left = np.abs(rates + (jacobians @ steps[..., None])[..., 0]).max(axis=1)
            moves, inward = np.abs(steps[:, :-1]).max(axis=1), -steps[:, :-1] @ section.outward
            reach = np.abs(rows[:, :-1] - section.rotation.centre)
            reach[:, self.angles] = 0.5
            excesses = [moves / (0.3 + 0.7 * reach.max(axis=1)), inward / (0.7 * amplitudes)]
            turns = np.abs(steps[:, -1]) * scales[-1] * self.memory
            excess = np.max([*excesses, turns / _LONGEST_TURN, np.ones(len(rows))], axis=0)
            rows = rows + steps * scales / excess[:, None]
            lengths = np.maximum(moves / (1 + reach.max(axis=1)), np.abs(steps[:, -1]))
            lengths = np.maximum(lengths, np.abs(inward) / amplitudes) + is_damped
            is_done = ~is_lost & (lengths < self.tolerance)
            # Where the Jacobian is singular, a short step may solve nothing.
            ends.append(rows[is_done & (left <= self.tolerance * self.spread * amplitudes)])
            swings = swings + ((steps * last).sum(axis=1) < 0) * (excess > 1)
            is_over = is_done | is_lost | (swings > _MOST_SWINGS * self.most_steps)
            is_close = np.flatnonzero(~is_over & (lengths < 0.02))
            is_over[is_close] = self._is_among(rows[is_close], known, 100 * self.tolerance)
            rows, relaxing, last, swings = (x[~is_over] for x in (rows, relaxing, steps, swings))
        return np.concatenate(ends)
