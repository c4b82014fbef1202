"""Where each block of units lies in memory, and its state at the start."""

import math
from typing import Any

import numpy as np

from popc.runtime.arrays import Floats, Integers
from popc.runtime.errors import ArgumentError
from popc.runtime.exact import workspace as at
from popc.runtime.exact.ensemble import Ensemble
from popc.runtime.firing.tables import has_marks
from popc.runtime.native.scalar import BLOCK_SIZE, CACHE_LINE, ROW
from popc.runtime.random.xoshiro import GROUP

# Drawn at once for a block with one source of noise. Those of several sources lie a row apart.
MOST_NORMALS = 4 * BLOCK_SIZE
_LINE_BYTES = 8 * CACHE_LINE


def aligned_zeros(shape: tuple[int, ...], kind: type) -> Any:
    """numpy aligns to 16 bytes, where every vector load and store would span two cache lines."""
    memory = np.zeros(math.prod(shape) * np.dtype(kind).itemsize + _LINE_BYTES, dtype=np.uint8)
    skipped = -memory.ctypes.data % _LINE_BYTES
    return memory[skipped : skipped + memory.size - _LINE_BYTES].view(kind).reshape(shape)


class BlockTables:
    """Unless the method `predicts_all` units, only the step checks need the predicted rows.

    A block without sampled units then ends before those rows, if it has no others after them.
    One whose jumps are predicted has a row of marks before its offset.
    """

    def __init__(self, ensemble: Ensemble, predicts_all: bool) -> None:
        self._ensemble = ensemble
        populations, tables, samples = [], [], []
        block = offset = state = sample = 0
        buffer = len(ensemble.layout.delayed)
        for index, (kind, (nodes, size)) in enumerate(
            zip(ensemble.populations, ensemble.shapes, strict=True)
        ):
            first = BLOCK_SIZE * np.arange(ensemble.blocks[index], dtype=np.int64)
            counts = np.tile(np.minimum(size - first[first < size], BLOCK_SIZE), nodes)
            sampled = ensemble.padded(index, ensemble.sample(index))
            before = np.searchsorted(sampled, first)
            own_samples = np.diff(before, append=len(sampled))
            is_whole = (own_samples > 0) | (kind.rows > 2 * kind.moving_rows)
            # The clocks and the memories of events are never predicted.
            predicted = len(kind.variables) if kind.step else kind.moving_rows
            marks = ROW * has_marks(kind, predicts_all)
            lengths = marks + ROW * np.where(
                is_whole, kind.rows, kind.moving_rows + predicts_all * predicted
            )
            strides = -(-counts // GROUP) * GROUP
            columns = (
                np.full(len(first), index),
                first,
                counts,
                offset + np.cumsum(lengths) - lengths + marks,
                state + kind.private_noises * np.arange(len(first)),
                strides,
                (MOST_NORMALS if kind.private_noises == 1 else BLOCK_SIZE) // strides,
                sample + before,
                own_samples,
            )
            shape = len(kind.variables), kind.moving_rows, kind.rows, kind.private_noises
            populations.append([*shape, block, len(first), buffer, len(kind.delayed), sample])
            tables.append(np.column_stack(columns))
            samples.append(sampled % BLOCK_SIZE)
            block, offset = block + len(first), offset + int(lengths.sum())
            state, sample = state + kind.private_noises * len(first), sample + len(sampled)
            buffer += nodes * len(kind.delayed)
        self.populations = np.array(populations, dtype=np.int64)
        self.blocks, self.samples = np.concatenate(tables), np.concatenate(samples)
        # The generator's states, one for each block and source of noise.
        self.states = state
        self._length = offset

    def places(self, population: int, units: Integers, row: int) -> Integers:
        """Where one row of some units is."""
        block, column = np.divmod(self._ensemble.padded(population, units), BLOCK_SIZE)
        offsets = self.blocks[self.populations[population, at.FIRST_BLOCK] + block, at.OFFSET]
        return np.asarray(offsets + row * ROW + column)

    def initial_units(self, buffers: Integers, past: Floats) -> Floats:
        units: Floats = aligned_zeros((self._length,), np.float64)
        rows, ensemble = units.reshape(-1, ROW)[:, :BLOCK_SIZE], self._ensemble
        for index, (kind, (nodes, size)) in enumerate(
            zip(ensemble.populations, ensemble.shapes, strict=True)
        ):
            values = ensemble.start_of(index)
            for variable, value in zip(kind.variables, values, strict=False):
                if not np.isfinite(value).all():
                    raise ArgumentError(
                        f"the initial value of {variable.name} is not a finite number"
                    )
            block, buffer = self.populations[index, [at.FIRST_BLOCK, at.FIRST_BUFFER]]
            starts = buffers[buffer : buffer + nodes * len(kind.delayed), at.START]
            for own_starts in starts.reshape(nodes, -1).T:
                values.append(np.stack([past[start : start + size] for start in own_starts]))
            offsets = self.blocks[block : block + ensemble.blocks[index], at.OFFSET]
            first_rows = offsets.reshape(nodes, -1) // ROW
            whole, rest = divmod(size, BLOCK_SIZE)
            for number, value in enumerate(values):
                own = first_rows + number + (kind.moving_rows if number >= kind.moving_rows else 0)
                each = np.broadcast_to(value, (nodes, size))
                rows[own[:, :whole]] = each[:, : size - rest].reshape(nodes, whole, BLOCK_SIZE)
                rows[own[:, whole:], :rest] = each[:, None, size - rest :]
        return units

    def by_variable(self, sums: Floats) -> Floats:
        """The sums of the step checks, by kind and variable."""
        sums = sums.reshape(2 * at.WITHIN_INPUT, len(self.blocks), -1, 2)
        totals = np.add.reduceat(sums, self.populations[:, at.FIRST_BLOCK], axis=1)
        is_variable = np.arange(sums.shape[2]) < self.populations[:, at.VARIABLES, None]
        return np.asarray(totals[:, is_variable])
