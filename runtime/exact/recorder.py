"""Samples of the exact system at the user's times, from records taken at steps."""

import math
from dataclasses import replace
from itertools import accumulate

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
        # Where each number of the report begins in a record, and where the last one ends.
        self._firsts = [0, *accumulate(ensemble.widths)]
        self._listed, self.columns = self._firsts[len(self._quantities)], self._firsts[-1]
        for population, kind in enumerate(ensemble.populations):
            most = ensemble.options.units if kind.name else 0
            units = evenly_spaced(ensemble.sizes[population], most)
            for row, each in enumerate(kind.variables if units.size else ()):
                if not each.is_hidden:
                    self._units[each] = units.tolist()
                    self._watch(population, units, row)
            if units.size:
                values = ensemble.start_of(population)[kind.moving_rows :]
                for each, value in zip(kind.spreads, values, strict=True):
                    whole = np.broadcast_to(value, ensemble.shapes[population])
                    self._spreads[each] = whole[np.divmod(units, whole.shape[1])]
        # A sample keeps the quantities and the recorded units.
        self._of_units = slice(self._firsts[-1], self.columns)
        kept = self._listed + self.columns - self._firsts[-1]
        # For each mean phase and node, the columns of the units that count its turns.
        self._turn_counters: list[Integers] = []
        for angle in ensemble.layout.mean_phases:
            nodes, size = ensemble.shapes[angle.population]
            units = np.add.outer(size * np.arange(nodes), evenly_spaced(size, _TURN_COUNTERS))
            self._turn_counters.append(self.columns + np.arange(units.size).reshape(nodes, -1))
            self._watch(angle.population, units.ravel(), angle.variable)
        self._times = sample_times(ensemble.options.time, every, kept)
        positions = self._times / dt
        is_on_grid = np.abs(positions - np.round(positions)) <= 1e-12 * np.maximum(positions, 1)
        self._positions = np.where(is_on_grid, np.round(positions), positions)
        self.last_step = max(1, math.ceil(self._positions[-1]))
        self._samples: Floats = np.empty((len(self._times), kept))
        # The columns of the report that are no quantities, in the last two samples.
        self._unlisted: Floats = np.empty((0, self._firsts[-1] - self._listed))
        self._taken = 0
        self._angles = [self._of(each.quantity) for each in ensemble.layout.mean_phases]
        # About how far apart the records are, in steps.
        self.spacing = min(every / dt, _STEPS_BETWEEN_PHASES if self._angles else math.inf)
        self._last: tuple[int, Floats] | None = None

    def _of(self, reported: int) -> slice:
        return slice(*self._firsts[reported : reported + 2])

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

    def add(self, steps: Floats, records: Floats, turns: list[Floats]) -> None:
        """`steps` are where the records were taken.

        Each phase's arithmetic mean at the chunk's start says which turn its circular mean is on.
        """
        if not len(records):
            return
        is_sample_waiting = np.searchsorted(self._positions, steps[0]) > self._taken
        if self._last is not None and (is_sample_waiting or self._angles):
            steps, records = np.append(self._last[0], steps), np.vstack([self._last[1], records])
            turns = [self._last[1][each] for each in self._angles]
        for column, counters, turn in zip(self._angles, self._turn_counters, turns, strict=True):
            moves = np.median(
                np.diff(records[:, counters], axis=0, prepend=records[:1, counters]), axis=2
            )
            # Whole turns are added at once, so that no rounding depends on the chunks.
            seen = np.diff(records[:, column], axis=0, prepend=turn[None])
            missing = np.round((moves - seen) / (2 * np.pi))
            records[:, column] += 2 * np.pi * np.cumsum(missing, axis=0)
        self._last = int(steps[-1]), records[-1].copy()
        end = int(np.searchsorted(self._positions, steps[-1], side="right"))
        positions = self._positions[self._taken : end]
        rows = np.searchsorted(steps, positions, side="right") - 1
        between = np.flatnonzero(positions > steps[rows])
        # A network's records are wide, so they are not copied where each is a sample.
        are_in_line = len(rows) and not len(between) and (np.diff(rows) == 1).all()
        samples = records[rows[0] : rows[-1] + 1] if are_in_line else records[rows]
        before, after = rows[between], rows[between] + 1
        shares = (positions[between] - steps[before]) / (steps[after] - steps[before])
        with np.errstate(all="ignore"):
            samples[between] += shares[:, None] * (records[after] - records[before])
        self._samples[self._taken : end, : self._listed] = samples[:, : self._listed]
        self._samples[self._taken : end, self._listed :] = samples[:, self._of_units]
        self._count_rates(self._taken, end, samples[:, self._listed : self._firsts[-1]])
        self._taken = end

    def _count_rates(self, first: int, end: int, unlisted: Floats) -> None:
        """Fill in the quantities that read a rate, in some samples."""
        ensemble, layout = self._ensemble, self._ensemble.layout
        if layout.rates is None or first == end:
            return
        whole = np.vstack([self._unlisted[-1:] if first else unlisted[:1], unlisted])
        self._unlisted = whole[-min(end, 2) :].copy()
        ends = np.array(self._firsts[len(self._quantities) + 1 : -1], dtype=np.int64)
        parts = np.split(whole, ends - self._listed, axis=1)
        before = np.maximum(np.arange(first, end) - 1, 0)
        spans = (self._positions[first:end] - self._positions[before])[:, None] * self._dt
        units = (ensemble.node_sizes[layout.events[x].population] for x in layout.rates.counts)
        rates = [
            np.diff(counts, axis=0) / (np.where(spans > 0, spans, 1.0) * size)
            for counts, size in zip(parts, units, strict=False)
        ]
        averages, times = [each[1:] for each in parts[len(rates) :]], self._times[first:end, None]
        values = layout.rates.values(times, ensemble.on_nodes(), rates, averages)
        for quantity, value in zip(layout.rates.quantities, values, strict=True):
            self._samples[first:end, self._of(quantity)] = value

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
        if self._unlisted.shape[1]:
            unlisted = earlier.checkpoint["unlisted"].reshape(-1, self._unlisted.shape[1])
            self._unlisted = unlisted[: len(unlisted) - (len(earlier.times) - count)]
        columns = [*earlier.quantities.values(), *(values for _, values in earlier.units.values())]
        self._samples[:count], self._taken = np.column_stack(columns)[:count], count
        self._last = recorded, earlier.checkpoint["record"]
        return True

    def recording(self, method: str) -> Recording:
        samples = self._samples[: self._taken]
        column, units = self._listed, {}
        for each, indices in self._units.items():
            units[each] = indices, samples[:, column : column + len(indices)]
            column += len(indices)
        quantities = {
            each: samples[:, self._of(i) if self._ensemble.is_by_node[i] else self._firsts[i]]
            for i, each in enumerate(self._quantities)
        }
        times = self._times[: self._taken]
        populations = self._ensemble.populations
        pairs = zip(populations, self._ensemble.node_sizes, strict=True)
        sizes = {x.name: n for x, n in pairs if x.name and not x.variables[0].is_hidden}
        recording = Recording(times, quantities, method, self._dt, self._every, sizes=sizes)
        if rates := self._ensemble.layout.rates:
            counted = tuple(self._quantities[each] for each in rates.quantities)
            recording = replace(recording, counted=counted)
        phases, is_noisy = self._ensemble.layout.phases, any(x.is_noisy for x in populations)
        return replace(
            recording, units=units, spreads=self._spreads, phases=phases, is_noisy=is_noisy
        )
