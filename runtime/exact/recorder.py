"""Samples of the exact system at the user's times, from records taken at steps."""

import math

import numpy as np

from popc.runtime.arrays import Flags, Floats, Integers
from popc.runtime.exact.setup import Ensemble, evenly_spaced, moving_rows
from popc.runtime.runs.options import Recording, sample_times

# A mean phase is followed this closely, so that no turn is lost between distant samples.
_STEPS_BETWEEN_PHASES = 10
# An even rotation allows steps of many turns. The median of this many units' moves counts them.
_GUIDES = 5


class Recorder:
    """A sample between two steps is interpolated linearly, which is within the methods' order."""

    def __init__(self, ensemble: Ensemble, dt: float, every: float) -> None:
        self._dt, self._every = dt, every
        self._names = ensemble.layout["quantities"]
        self._units: dict[str, list[int]] = {}
        self._ensemble, self._spreads = ensemble, {}
        places = [np.empty(0, dtype=np.int64)]
        for population, kind in enumerate(ensemble.kinds):
            most = ensemble.settings.units if kind["name"] else 0
            units = evenly_spaced(ensemble.sizes[population], most)
            for row, name in enumerate(kind["variables"] if units.size else ()):
                self._units[name] = units.tolist()
                places.append(ensemble.places(population, units, row))
            if units.size:
                values = ensemble.start_of(population)[moving_rows(kind) :]
                for name, value in zip(kind["spreads"], values, strict=True):
                    self._spreads[name] = np.broadcast_to(value, ensemble.sizes[population])[units]
        # For each mean phase, the columns of its guides.
        self._guides: list[Integers] = []
        for name in ensemble.layout["wrapped"]:
            for population, kind in enumerate(ensemble.kinds):
                for row in (k for k, x in enumerate(kind["variables"]) if name == f"mean({x})"):
                    units = evenly_spaced(ensemble.sizes[population], _GUIDES)
                    self._guides.append(
                        len(self._names) + sum(map(len, places)) + np.arange(units.size)
                    )
                    places.append(ensemble.places(population, units, row))
        self.watched = np.concatenate(places)
        self.columns = len(self._names) + len(self.watched)
        self._times = sample_times(ensemble.settings.time, every, self.columns)
        positions = self._times / dt
        is_on_grid = np.abs(positions - np.round(positions)) <= 1e-12 * np.maximum(positions, 1)
        self._positions = np.where(is_on_grid, np.round(positions), positions)
        self.last_step = max(1, math.ceil(self._positions[-1]))
        self._samples: Floats = np.empty((len(self._times), self.columns))
        self._taken = 0
        self._angles = [self._names.index(name) for name in ensemble.layout["wrapped"]]
        self._last: tuple[int, Floats] | None = None
        # A phase's arithmetic mean at the start says which turn its circular mean is on.
        self._plain_means = [ensemble.layout["signals"].index(self._names[i]) for i in self._angles]

    def wanted(self, first: int, last: int) -> Flags:
        """Which of the steps first … last have to be recorded."""
        flags = np.zeros(last - first + 1, dtype=np.bool_)
        low, high = np.searchsorted(self._positions, [first - 1, last + 1])
        for rounded in (np.floor, np.ceil):
            steps = rounded(self._positions[low:high]).astype(np.int64)
            flags[steps[(steps >= first) & (steps <= last)] - first] = True
        if self._angles and last > 0:
            flags[max(-first, -first % _STEPS_BETWEEN_PHASES) :: _STEPS_BETWEEN_PHASES] = True
        flags[0] &= self._last is None or self._last[0] < first
        return flags

    def add(self, first: int, flags: Flags, records: Floats, signals: Floats) -> None:
        """`signals` are those at the step `first`."""
        if not len(records):
            return
        steps = first + np.flatnonzero(flags)
        turns = signals[self._plain_means]
        if self._last is not None:
            steps, records = np.append(self._last[0], steps), np.vstack([self._last[1], records])
            turns = self._last[1][self._angles]
        for column, guides, turn in zip(self._angles, self._guides, turns, strict=True):
            moves = np.median(
                np.diff(records[:, guides], axis=0, prepend=records[:1, guides]), axis=1
            )
            # Whole turns are added at once, so that no rounding depends on the chunks.
            missing = np.round((moves - np.diff(records[:, column], prepend=turn)) / (2 * np.pi))
            records[:, column] += 2 * np.pi * np.cumsum(missing)
        self._last = int(steps[-1]), records[-1].copy()
        end = int(np.searchsorted(self._positions, steps[-1], side="right"))
        positions = self._positions[self._taken : end]
        rows = np.searchsorted(steps, np.floor(positions))
        samples = records[rows]
        between = np.flatnonzero(positions % 1)
        with np.errstate(all="ignore"):
            rise = records[rows[between] + 1] - samples[between]
            samples[between] += (positions[between] % 1)[:, None] * rise
        self._samples[self._taken : end] = samples
        self._taken = end

    def position(self, step: int) -> dict[str, Floats]:
        """What `take_up` needs beside the samples."""
        assert self._last is not None
        return {"steps": np.array([step, self._last[0]], dtype=np.float64), "record": self._last[1]}

    def take_up(self, earlier: Recording) -> bool:
        """False if a sample that is still to come would need a step that has passed."""
        step, recorded = map(int, earlier.checkpoint["steps"])
        count = int(np.searchsorted(self._positions, recorded, side="right"))
        is_on_grid = np.array_equal(earlier.times[: count - 1], self._times[: count - 1])
        if not (is_on_grid and count <= len(earlier.times) and step < self.last_step):
            return False
        waiting = self._positions[count]
        if (waiting < step and math.floor(waiting) != recorded) or abs(
            earlier.times[count - 1] - self._times[count - 1]
        ) > 1e-9 * self._dt:
            return False
        columns = [*earlier.quantities.values(), *(values for _, values in earlier.units.values())]
        table = np.column_stack(columns)
        self._samples[:count, : table.shape[1]], self._taken = table[:count], count
        self._last = recorded, earlier.checkpoint["record"]
        return True

    def recording(self, method: str) -> Recording:
        samples = self._samples[: self._taken]
        column, units = len(self._names), {}
        for name, indices in self._units.items():
            units[name] = indices, samples[:, column : column + len(indices)]
            column += len(indices)
        quantities = {name: samples[:, index] for index, name in enumerate(self._names)}
        times = self._times[: self._taken]
        kinds = self._ensemble.kinds
        return Recording(
            times,
            quantities,
            method,
            self._dt,
            self._every,
            units=units,
            spreads=self._spreads,
            sizes={
                x["name"]: n for x, n in zip(kinds, self._ensemble.sizes, strict=True) if x["name"]
            },
            phases=tuple(self._ensemble.layout["phases"]),
            is_noisy=any(kind["is_noisy"] for kind in kinds),
        )
