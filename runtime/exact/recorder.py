"""Samples of the exact system at the user's times, from records taken at steps."""

import math
from dataclasses import replace

import numpy as np

from popc.runtime.abi import Variable
from popc.runtime.arrays import Flags, Floats, Integers
from popc.runtime.exact.ensemble import Ensemble, evenly_spaced
from popc.runtime.runs.recording import Recording, sample_times

# A mean phase is followed this closely, so that no turn is lost between distant samples.
_STEPS_BETWEEN_PHASES = 10
# An even rotation allows steps of many turns. The median of this many units' moves counts them.
_TURN_COUNTERS = 5


class Recorder:
    """A sample between two steps is interpolated linearly, which is within the methods' order.

    A firing rate is the count in the interval that ends at a sample, and 0 in the first sample.
    """

    def __init__(self, ensemble: Ensemble, dt: float, every: float) -> None:
        self._dt, self._every = dt, every
        self._quantities = ensemble.layout.quantities
        self._units: dict[Variable, list[int]] = {}
        self._ensemble, self._spreads = ensemble, {}
        # The populations, units and rows whose values follow the report in a record.
        self.watched: list[tuple[int, Integers, int]] = []
        self.columns = ensemble.layout.reported
        for population, kind in enumerate(ensemble.populations):
            most = ensemble.options.units if kind.name else 0
            units = evenly_spaced(ensemble.sizes[population], most)
            for row, each in enumerate(kind.variables if units.size else ()):
                self._units[each] = units.tolist()
                self._watch(population, units, row)
            if units.size:
                values = ensemble.start_of(population)[kind.moving_rows :]
                for each, value in zip(kind.spreads, values, strict=True):
                    self._spreads[each] = np.broadcast_to(value, ensemble.sizes[population])[units]
        # For each mean phase, the columns of the units that count its turns.
        self._turn_counters: list[Integers] = []
        for angle in ensemble.layout.mean_phases:
            units = evenly_spaced(ensemble.sizes[angle.population], _TURN_COUNTERS)
            self._turn_counters.append(self.columns + np.arange(units.size))
            self._watch(angle.population, units, angle.variable)
        self._times = sample_times(ensemble.options.time, every, self.columns)
        positions = self._times / dt
        is_on_grid = np.abs(positions - np.round(positions)) <= 1e-12 * np.maximum(positions, 1)
        self._positions = np.where(is_on_grid, np.round(positions), positions)
        self.last_step = max(1, math.ceil(self._positions[-1]))
        self._samples: Floats = np.empty((len(self._times), self.columns))
        self._taken = 0
        self._angles = [each.quantity for each in ensemble.layout.mean_phases]
        # About how far apart the records are, in steps.
        self.spacing = min(every / dt, _STEPS_BETWEEN_PHASES if self._angles else math.inf)
        self._last: tuple[int, Floats] | None = None
        # A phase's arithmetic mean at the start says which turn its circular mean is on.
        self._plain_means = [each.average for each in ensemble.layout.mean_phases]

    def _watch(self, population: int, units: Integers, row: int) -> None:
        self.watched.append((population, units, row))
        self.columns += len(units)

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

    def wanted_pieces(self, positions: Floats) -> Flags:
        """Which of these rising positions, in steps, are next to a sample between two steps."""
        low, high = np.searchsorted(self._positions, positions[[0, -1]])
        samples = self._positions[low:high]
        following = np.searchsorted(positions, samples[samples % 1 > 0], side="right")
        flags = np.zeros(len(positions), dtype=np.bool_)
        flags[following - 1] = flags[following] = True
        return flags & (positions % 1 > 0)

    def add(self, steps: Floats, records: Floats, averages: Floats) -> None:
        """`steps` are where the records were taken. `averages` are those at the chunk's start."""
        if not len(records):
            return
        turns = averages[self._plain_means]
        if self._last is not None:
            steps, records = np.append(self._last[0], steps), np.vstack([self._last[1], records])
            turns = self._last[1][self._angles]
        for column, counters, turn in zip(self._angles, self._turn_counters, turns, strict=True):
            moves = np.median(
                np.diff(records[:, counters], axis=0, prepend=records[:1, counters]), axis=1
            )
            # Whole turns are added at once, so that no rounding depends on the chunks.
            missing = np.round((moves - np.diff(records[:, column], prepend=turn)) / (2 * np.pi))
            records[:, column] += 2 * np.pi * np.cumsum(missing)
        self._last = int(steps[-1]), records[-1].copy()
        end = int(np.searchsorted(self._positions, steps[-1], side="right"))
        positions = self._positions[self._taken : end]
        rows = np.searchsorted(steps, positions, side="right") - 1
        samples = records[rows]
        between = np.flatnonzero(positions > steps[rows])
        before, after = rows[between], rows[between] + 1
        shares = (positions[between] - steps[before]) / (steps[after] - steps[before])
        with np.errstate(all="ignore"):
            samples[between] += shares[:, None] * (records[after] - records[before])
        self._samples[self._taken : end] = samples
        self._count_rates(self._taken, end)
        self._taken = end

    def _count_rates(self, first: int, end: int) -> None:
        """Fill in the quantities that read a rate, in some samples."""
        layout, sizes = self._ensemble.layout, self._ensemble.sizes
        if layout.rates is None or first == end:
            return
        samples, before = self._samples[first:end], np.maximum(np.arange(first, end) - 1, 0)
        counts = slice(len(self._quantities), len(self._quantities) + len(layout.rates.counts))
        spans = (self._positions[first:end] - self._positions[before]) * self._dt
        units = [sizes[layout.events[each].population] for each in layout.rates.counts]
        spikes = samples[:, counts] - self._samples[before, counts]
        rates = spikes / np.outer(np.where(spans > 0, spans, 1.0), units)
        averages, parameters = samples[:, counts.stop : layout.reported], self._ensemble.parameters
        values = layout.rates.values(self._times[first:end], parameters, rates.T, averages.T)
        for column, value in zip(layout.rates.quantities, values, strict=True):
            samples[:, column] = value

    @property
    def _unlisted(self) -> Floats:
        """The columns of the report that are no quantities, in the last two samples."""
        columns = slice(len(self._quantities), self._ensemble.layout.reported)
        return self._samples[max(self._taken - 2, 0) : self._taken, columns]

    def position(self, step: int) -> dict[str, Floats]:
        """What `take_up` needs beside the samples."""
        assert self._last is not None
        steps = np.array([step, self._last[0]], dtype=np.float64)
        return {"steps": steps, "record": self._last[1], "unlisted": self._unlisted.ravel()}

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
        self._taken, reported = len(earlier.times), self._ensemble.layout.reported
        self._unlisted[:] = earlier.checkpoint["unlisted"].reshape(self._unlisted.shape)
        columns = [*earlier.quantities.values(), *(values for _, values in earlier.units.values())]
        table = np.column_stack(columns)
        places = np.arange(table.shape[1])
        places[len(self._quantities) :] += reported - len(self._quantities)
        self._samples[:count, places], self._taken = table[:count], count
        self._last = recorded, earlier.checkpoint["record"]
        return True

    def recording(self, method: str) -> Recording:
        samples = self._samples[: self._taken]
        column, units = self._ensemble.layout.reported, {}
        for each, indices in self._units.items():
            units[each] = indices, samples[:, column : column + len(indices)]
            column += len(indices)
        quantities = {each: samples[:, index] for index, each in enumerate(self._quantities)}
        times = self._times[: self._taken]
        populations = self._ensemble.populations
        sizes = {
            x.name: n for x, n in zip(populations, self._ensemble.sizes, strict=True) if x.name
        }
        recording = Recording(times, quantities, method, self._dt, self._every, sizes=sizes)
        if rates := self._ensemble.layout.rates:
            counted = tuple(self._quantities[each] for each in rates.quantities)
            recording = replace(recording, counted=counted)
        phases, is_noisy = self._ensemble.layout.phases, any(x.is_noisy for x in populations)
        return replace(
            recording, units=units, spreads=self._spreads, phases=phases, is_noisy=is_noisy
        )
