"""The firing times of the recorded units, which threads write into one log in any order."""

import numpy as np

from popc.runtime.abi import Variable
from popc.runtime.arrays import Floats, Integers
from popc.runtime.errors import ArgumentError
from popc.runtime.exact.ensemble import Ensemble, evenly_spaced
from popc.runtime.firing import tables as at
from popc.runtime.native.scalar import BLOCK_SIZE
from popc.runtime.runs.recording import Firings

# Only the part of a log that is written to takes memory.
_LEAST_ENTRIES, _FEWEST_STEPS = 2**22, 16
# The log has room for each recorded unit to fire this often in each step of a chunk.
_FIRINGS_IN_A_STEP = 4


class FiringLog:
    """An entry is the number of an event, a unit's as if all blocks were full, and a time."""

    def __init__(self, ensemble: Ensemble, tables: Integers) -> None:
        """Puts its own addresses into the `tables`."""
        self._ensemble = ensemble
        self._kept: list[Floats] = [np.empty((0, 3))]
        self._units = {
            number: evenly_spaced(ensemble.sizes[each.population], ensemble.options.units)
            for number, each in enumerate(ensemble.layout.events)
            if each.train.population and ensemble.options.units
        }
        room = _FIRINGS_IN_A_STEP * sum(map(len, self._units.values()))
        self._log = np.empty((max(_LEAST_ENTRIES, _FEWEST_STEPS * room) if room else 0, 3))
        self._count = np.zeros(1, dtype=np.int64)
        self._watched = np.zeros(sum(ensemble.blocks) * BLOCK_SIZE // 64 * bool(room), np.int64)
        self.most_steps = len(self._log) // room if room else None
        for number, units in self._units.items():
            population = ensemble.layout.events[number].population
            table, padded = tables[population], ensemble.padded(population, units)
            words, bits = np.divmod(table[at.FIRST_BLOCK] * BLOCK_SIZE + padded, 64)
            np.bitwise_or.at(self._watched, words, 1 << bits)
            addresses = (each.ctypes.data for each in (self._log, self._count, self._watched))
            table[at.LOG : at.HEADER] = *addresses, len(self._log)

    @property
    def has_overflowed(self) -> bool:
        return bool(self._count[0] > len(self._log))

    def empty(self) -> None:
        """After each chunk."""
        if self.has_overflowed:
            raise ArgumentError(
                "the recorded units fire many times in each step, and their times cannot all be "
                "kept. Lower dt."
            )
        if self._count[0]:
            self._kept.append(self._log[: self._count[0]].copy())
            self._count[0] = 0

    def firings(self, end: float) -> dict[Variable, Firings]:
        """From t = 0 up to the `end`."""
        entries, found = self._in_order(), {}
        entries = entries[(entries[:, 2] >= 0) & (entries[:, 2] <= end)]
        for number, recorded in self._units.items():
            _, units, times = entries[entries[:, 0] == number].T
            train, population, _ = self._ensemble.layout.events[number]
            own = np.searchsorted(self._ensemble.padded(population, recorded), units)
            found[train] = Firings(recorded.tolist(), recorded[own], times.copy())
        return found

    def after(self, end: float) -> Floats:
        """The entries that a run has made past its last sample, flattened."""
        entries = self._in_order()
        return entries[entries[:, 2] > end].ravel()

    def take_up(self, firings: dict[Variable, Firings], later: Floats) -> None:
        self._kept = [later.reshape(-1, 3)]
        for number in self._units:
            train, population, _ = self._ensemble.layout.events[number]
            _, units, times = firings[train]
            padded = self._ensemble.padded(population, units)
            self._kept.append(np.column_stack([np.full(len(times), number), padded, times]))

    def _in_order(self) -> Floats:
        entries = np.concatenate(self._kept)
        return entries[np.lexsort(entries.T)]
