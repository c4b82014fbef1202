"""The steps of the exact system, chunk by chunk: their times, common noise and checks."""

import numpy as np

from popc.runtime.arrays import Flags, Floats, Integers
from popc.runtime.exact import workspace as at
from popc.runtime.exact.driver import CHECK_OVERSHOOT
from popc.runtime.exact.ensemble import NUDGE, Ensemble
from popc.runtime.exact.recorder import Recorder
from popc.runtime.exact.workspace import Chunk
from popc.runtime.random.brownian import piece_normals
from popc.runtime.stepping.cuts import Cuts
from popc.runtime.stepping.fixed_step import SETTLING_STEPS
from popc.runtime.stepping.limits import StepLimits

# Steps between step checks: at first, with popc's own step, with the user's, and within a short
# input. All are prime.
_EARLY_STRIDE, _CHOOSING_STRIDE, _CHECKING_STRIDE, _INPUT_STRIDE = 7, 61, 251, 3
# A piece's noise is keyed by its step, plus this much for each piece before it in that step.
_KEYS_PER_PIECE = 2**41
# For a piece that does not end its step: the least and the most of it that is read.
_JUST_BEGUN, _ALL_BUT_DONE = 1e-300, 1 - 2**-53


class Schedule:
    def __init__(
        self,
        ensemble: Ensemble,
        limits: StepLimits,
        recorder: Recorder,
        dt: float,
        origin: int,
        is_heun: bool,
    ) -> None:
        self._is_heun = is_heun
        self._ensemble, self._recorder, self._dt, self._origin = ensemble, recorder, dt, origin
        self.cuts = Cuts(limits.drive, dt)
        # When the jumps of the history arrive through each delay. The run goes on from the value
        # at 0, so a jump just there has not yet happened.
        jumps, delays = limits.history_jumps, ensemble.delays[ensemble.delays > 0]
        early = jumps - dt * np.where(jumps < 0, NUDGE, NUDGE / 2)
        self._arrivals = np.sort(np.add.outer(early, delays - ensemble.lead).ravel())
        self._check_kinds = 1 + any(kind.is_noisy for kind in ensemble.populations)
        self._check_kinds += any(kind.noise_varies for kind in ensemble.populations)

    def chunk(self, first: int, end: int, watched: Integers) -> Chunk:
        ensemble, dt = self._ensemble, self._dt
        steps = np.arange(first, end + 1)
        grid = steps * dt
        grid[0] = max(grid[0], -ensemble.lead)
        times, spans = self.cuts.times(grid), np.full(end - first, dt)
        if first == self._origin < 0:
            spans[0] = grid[1] - grid[0]
        progress, flags = np.ones(len(times)), self._recorder.wanted(first, end)
        if len(times) == len(grid):
            keys, counts, positions = steps, steps, steps.astype(np.float64)
        else:
            starts = np.searchsorted(times, grid)
            own = np.repeat(np.arange(len(grid)), np.diff(starts, append=len(times)))
            numbers = np.arange(len(times)) - starts[own]
            steps, flags = steps[own], flags[own] & (numbers == 0)
            keys, counts = steps + _KEYS_PER_PIECE * numbers, steps + numbers
            inner = np.flatnonzero(numbers[1:])
            reached = (times[inner + 1] - grid[own[inner]]) / spans[own[inner]]
            progress[inner] = np.clip(reached, _JUST_BEGUN, _ALL_BUT_DONE)
            positions = steps + np.append(0.0, progress[:-1] % 1)
            flags |= self._recorder.wanted_pieces(positions)
            is_whole = (numbers[:-1] == 0) & (numbers[1:] == 0)
            spans = np.where(is_whole, spans[own[:-1]], np.diff(times))
        checks = self._checks(times, counts[:-1] - self._origin, self._stride(first - self._origin))
        shares = self._meet_arrivals(times, steps, progress, checks)
        if not self._is_heun:
            shares[:] = 1.0
        common = np.empty((len(spans), ensemble.layout.common_noises))
        for source in range(common.shape[1]):
            common[:, source] = piece_normals(ensemble.options.seed, source, grid, times, dt)
        records = np.empty((np.count_nonzero(flags), self._recorder.columns))
        return Chunk(
            steps,
            keys,
            progress,
            positions,
            times,
            spans,
            shares,
            common,
            checks,
            flags,
            watched,
            records,
        )

    def for_all_steps(self, sums: Floats, count: int) -> Floats:
        """The sums of the checks up to the step `count`, as if every step had been checked."""
        usual, within_inputs = sums[: at.WITHIN_INPUT], sums[at.WITHIN_INPUT :]
        return np.asarray(usual * self._stride(count - 1) + within_inputs * _INPUT_STRIDE)

    def _meet_arrivals(
        self, times: Floats, steps: Integers, progress: Floats, checks: Integers
    ) -> Floats:
        """The shares of the trapezoid rule. Alters the others where a delayed value jumps."""
        shares = np.full(len(times) - 1, 0.5)
        arrivals = self._arrivals[(self._arrivals > times[0]) & (self._arrivals <= times[-1])]
        if not arrivals.size:
            return shares
        pieces = np.searchsorted(times, arrivals) - 1
        shares[pieces] = (arrivals - times[pieces]) / (times[pieces + 1] - times[pieces])
        for piece in pieces:
            first, end = np.searchsorted(steps, [steps[piece], steps[piece] + 1])
            progress[first:piece], progress[piece : end - 1] = _JUST_BEGUN, _ALL_BUT_DONE
        # A jump is no sign of a coarse step. A step check also looks a little into the next one.
        checks[pieces] = checks[np.maximum(pieces - 1, 0)] = at.NO_CHECK
        return shares

    def _stride(self, count: int) -> int:
        if count < SETTLING_STEPS // 4:
            return _EARLY_STRIDE
        return _CHOOSING_STRIDE if self._ensemble.options.dt is None else _CHECKING_STRIDE

    def _checks(self, times: Floats, counts: Integers, stride: int) -> Integers:
        checks = np.full(len(counts), at.NO_CHECK)
        if self.cuts.are_none:
            evenly = slice((stride - 1 - counts[0]) % stride, None, stride)
            checks[evenly] = counts[evenly] // stride % self._check_kinds
            return checks
        is_watched = self.cuts.is_watched(times[:-1])

        def choose(where: Flags, stride: int, offset: int) -> None:
            chosen = np.flatnonzero(where & (counts % stride == stride - 1))
            starts = times[chosen]
            ends = starts + CHECK_OVERSHOOT * (times[chosen + 1] - starts)
            chosen = chosen[~self.cuts.meets_jump(starts, ends)]
            checks[chosen] = offset + counts[chosen] // stride % self._check_kinds

        choose(~is_watched, stride, 0)
        if is_watched.any():
            choose(is_watched, _INPUT_STRIDE, at.WITHIN_INPUT)
        return checks
