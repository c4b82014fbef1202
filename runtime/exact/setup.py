"""The exact system's workspace at the start of a run: blocks, passes, and filled delay buffers."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from popc.runtime import abi
from popc.runtime.abi import ExactLayout
from popc.runtime.arrays import Floats, Integers, stacked
from popc.runtime.errors import ArgumentError
from popc.runtime.exact import workspace as at
from popc.runtime.exact.buffers import ring_length
from popc.runtime.exact.stages import stage_table
from popc.runtime.exact.threads import deal, yield_address
from popc.runtime.exact.workspace import Blocks, StepChecks, Workspace
from popc.runtime.native.scalar import BLOCK_SIZE, ROW
from popc.runtime.random.draws import standard_draws
from popc.runtime.random.noise import GENERATORS
from popc.runtime.random.xoshiro import GROUP, STATE_SIZE
from popc.runtime.runs.cores import available_cores
from popc.runtime.runs.options import PHILOX, RunOptions
from popc.runtime.stepping.methods import HEUN, Method

MOST_STATE_BYTES = 16 * 2**30
MOST_DELAY_BYTES = 4 * 2**30
# With fewer, a thread's share of a step is not worth waiting for.
UNITS_PER_THREAD = 8192
# In steps. A history is read this much later, so that a jump on the grid has happened by then.
NUDGE = 1e-9

_ELEMENTS_AT_ONCE = 2**21
_LINE_BYTES = 64
# The sums of a batch's blocks are all kept until its end, which limits its stages.
_MOST_SUMS, _STAGES_IN_A_BATCH = 2**21, (16, 256)
# The generators write whole groups, and each thread's normals begin on a cache line.
_NOISE_ROW = ROW + 8
# In half-widths. A Lorentzian's far tails turn too fast for any step, and must not choose it.
_LORENTZIAN_BULK = 40


def in_steps(delay: float, dt: float) -> tuple[int, float]:
    """Whole steps and a fraction. 0.3/0.1 is three steps, whatever the rounding."""
    steps = delay / dt
    if abs(steps - round(steps)) <= 1e-12 * max(steps, 1):
        return round(steps), 0.0
    return math.floor(steps), steps % 1


class Ensemble:
    """All units of a model, for one choice of parameters and seed."""

    def __init__(self, layout: ExactLayout, parameters: Floats, options: RunOptions) -> None:
        self.layout, self.options = layout, options
        # The last one switches the couplings.
        self.parameters = np.append(parameters, 1.0)
        self.sizes = [round(size) for size in layout.sizes(self.parameters)]
        self.delays = stacked(layout.timing.delays(self.parameters))
        self.lead = float(self.delays.max(initial=0)) if options.history == "uncoupled" else 0.0
        self.populations = self.layout.populations
        self.variables = [x.name for each in self.populations for x in each.variables]
        self._rows = [2 * x.moving_rows + len(x.spreads) + len(x.delayed) for x in self.populations]
        self._blocks = [-(-size // BLOCK_SIZE) for size in self.sizes]
        lengths = [rows * ROW * count for rows, count in zip(self._rows, self._blocks, strict=True)]
        if 8 * sum(lengths) > MOST_STATE_BYTES:
            raise ArgumentError(
                f"{sum(self.sizes):.3g} units would take {8 * sum(lengths) / 2**30:.3g} GiB, and "
                f"the limit is {MOST_STATE_BYTES // 2**30} GiB. Use fewer, or the moments system."
            )
        self._starts = np.cumsum([0, *lengths])
        self._draws = standard_draws(self.layout.draws, self.sizes, options.seed, options.sampling)

    def places(self, population: int, units: Integers, row: int = 0) -> Integers:
        """Where one row of some units is in the workspace."""
        block, column = np.divmod(units, BLOCK_SIZE)
        places: Integers = self._starts[population] + (block * self._rows[population] + row) * ROW
        return places + column

    def workspace(
        self, method: Method, dt: float, origin: int, steps: int
    ) -> tuple[Workspace, Blocks, StepChecks]:
        layout, options = self.layout, self.options
        cores = options.threads or available_cores()
        threads = int(max(1, min(cores, sum(self.sizes) // UNITS_PER_THREAD)))
        buffers, fractions, past = self._delay_buffers(dt, origin, steps)
        lags = [*[0] * len(layout.averages), *buffers[: len(layout.delayed), at.LAG]]
        horizon = int(min((lags[each] for each in layout.read_in_steps), default=steps))
        # Stored runs with Philox's noise are repeated bit for bit.
        table = stage_table(layout, method is HEUN, horizon == 0, options.generator != PHILOX)
        values = np.zeros((2, len(lags)))
        for average in range(layout.stepped_averages):
            values[:, average] = np.ravel(self._average_history(average, np.zeros(1)))[0]
        samples = [self._sample(index) for index in range(len(self.populations))]
        block_table = self._block_table(samples)
        sums = len(block_table), int(table.passes[..., at.AVERAGES].max())
        longest = int(np.clip(_MOST_SUMS // math.prod(sums), *_STAGES_IN_A_BATCH)) if horizon else 1
        noises = [kind.private_noises for kind in self.populations]
        states = int(np.dot(noises, self._blocks))
        workspace = Workspace(
            origin=origin,
            horizon=horizon,
            prepare=layout.prepare.address,
            report=layout.report.address,
            averages=len(layout.averages),
            stepped_averages=layout.stepped_averages,
            quantities=len(layout.quantities),
            first_checking=table.first_checking,
            first_stepping=table.first_stepping,
            parameters=self.parameters.copy(),
            unit_shares=1 / np.array(self.sizes, dtype=np.float64),
            values=values,
            average_buffers=len(layout.delayed),
        )
        dealt = deal(self._blocks, block_table[:, at.COUNT], threads)
        blocks = Blocks(
            seed=int(options.seed),
            threads=threads,
            generator=GENERATORS[options.generator].address if states else 0,
            yield_processor=yield_address() if threads > 1 else 0,
            sums_per_block=sums[1],
            populations=self._population_table(samples),
            blocks=block_table,
            dealt=np.concatenate(dealt),
            first_dealt=np.cumsum([0, *map(len, dealt)]),
            passes=table.passes,
            stages=table.stages,
            control=np.array([0, 0, 0, -1, 0], dtype=np.int64),
            units=self._initial_units(buffers, past),
            noise=_aligned_zeros((threads, (max(noises) + 1) * _NOISE_ROW), np.float32),
            states=_aligned_zeros((states, STATE_SIZE), np.int64),
            buffers=buffers,
            fractions=fractions,
            past=past,
            batch=np.zeros((longest, 2), dtype=np.int64),
            shared=np.zeros((longest + 1, layout.shared)),
            weights=np.zeros((longest, abi.COMMON_NOISES + layout.common_noises)),
            sums=np.zeros((longest, math.prod(sums))),
        )
        variables = max(len(kind.variables) for kind in self.populations)
        is_varying = any(kind.noise_varies for kind in self.populations)
        checks = StepChecks(
            generator=GENERATORS[PHILOX].address if is_varying else 0,
            samples=np.concatenate(samples) % BLOCK_SIZE,
            early=np.zeros((variables, sum(map(len, samples)))),
            scratch=_aligned_zeros((threads, 2 * max(self._rows) * ROW), np.float64),
            sums=np.zeros((2 * at.WITHIN_INPUT * len(block_table), 2 * variables)),
        )
        return workspace, blocks, checks

    def by_variable(self, sums: Floats) -> Floats:
        """The sums of the step checks, added over each population's blocks."""
        sums = sums.reshape(2 * at.WITHIN_INPUT, sum(self._blocks), -1, 2)
        totals = np.add.reduceat(sums, np.cumsum([0, *self._blocks[:-1]]), axis=1)
        own = [totals[:, k, : len(kind.variables)] for k, kind in enumerate(self.populations)]
        return np.concatenate(own, axis=1)

    def start_of(self, population: int) -> list[Any]:
        """The variables at t = 0, the carried terms, and the spread arguments."""
        return self.populations[population].start(np.float64(0), self.parameters, self._draws)

    def history_times(self, readers: Integers, delay: float, dt: float) -> Floats:
        """The times of `init` that a delayed value reads at some steps. They stop at 0."""
        nudge = NUDGE if delay > 0 else 0.0
        times = np.maximum(readers * dt, -self.lead) + nudge * dt - delay + self.lead
        return np.asarray(np.minimum(times, 0.0))

    def _sample(self, population: int) -> Integers:
        """The units on which the step is reviewed: evenly spaced, and those drawn furthest out."""
        units = evenly_spaced(self.sizes[population], BLOCK_SIZE // 2)
        for row, draw in zip(self.layout.draws, self._draws, strict=True):
            if row.population == population and row.law == "Lorentzian":
                bulk = units[np.abs(draw[units]) < _LORENTZIAN_BULK]
                units = bulk if bulk.size else units
        extremes = [
            pick(draw)
            for row, draw in zip(self.layout.draws, self._draws, strict=True)
            if row.population == population and row.law != "Lorentzian"
            for pick in (np.argmin, np.argmax)
        ]
        units = np.union1d(units, np.array(extremes[: BLOCK_SIZE // 2], dtype=np.int64))
        return units

    def _population_table(self, samples: list[Integers]) -> Integers:
        rows, block, buffer, sample = [], 0, len(self.layout.delayed), 0
        for index, (kind, blocks) in enumerate(zip(self.populations, self._blocks, strict=True)):
            shape = len(kind.variables), kind.moving_rows, self._rows[index], kind.private_noises
            rows.append([*shape, block, blocks, buffer, len(kind.delayed), sample])
            block, buffer = block + blocks, buffer + len(kind.delayed)
            sample += len(samples[index])
        return np.array(rows, dtype=np.int64)

    def _block_table(self, samples: list[Integers]) -> Integers:
        tables, state, sample = [], 0, 0
        for population, (size, sampled) in enumerate(zip(self.sizes, samples, strict=True)):
            first = np.arange(0, size, BLOCK_SIZE, dtype=np.int64)
            noises = self.populations[population].private_noises
            before, counts = np.searchsorted(sampled, first), np.minimum(size - first, BLOCK_SIZE)
            columns = (
                np.full(len(first), population),
                first,
                counts,
                self.places(population, first),
                state + noises * np.arange(len(first)),
                -(-counts // GROUP) * GROUP,
                sample + before,
                np.diff(before, append=len(sampled)),
            )
            tables.append(np.column_stack(columns))
            state, sample = state + noises * len(first), sample + len(sampled)
        return np.concatenate(tables)

    def _average_history(self, average: int, times: Floats) -> Any:
        return self.layout.average_history(average, times, self.parameters, self._draws)

    def _unit_history(self, population: int, variable: int, times: Floats) -> Any:
        return self.populations[population].start(times, self.parameters, self._draws)[variable]

    def _delay_buffers(self, dt: float, origin: int, steps: int) -> tuple[Integers, Floats, Floats]:
        delayed: list[tuple[int, float, int, Callable[[Floats], Any]]] = [
            (average, self.delays[delay], 1, partial(self._average_history, average))
            for average, delay in self.layout.delayed
        ]
        for index, (kind, size) in enumerate(zip(self.populations, self.sizes, strict=True)):
            delayed += [
                (variable, self.delays[delay], size, partial(self._unit_history, index, variable))
                for variable, delay in kind.delayed
            ]
        buffers, fractions = np.zeros((len(delayed), 5), dtype=np.int64), np.zeros(len(delayed))
        length = 0
        for buffer, (source, delay, width, _) in enumerate(delayed):
            # What is written more than a whole run ahead is never read.
            lag, fractions[buffer] = in_steps(min(delay, (steps + 1) * dt), dt)
            buffers[buffer] = source, lag, length, width, ring_length(lag, width)
            length += (ring_length(lag, width) + 1) * width
            if 8 * length > MOST_DELAY_BYTES:
                raise ArgumentError(
                    f"at dt = {dt:g} the delay {delay:g} needs {8 * length / 2**30:.3g} GiB of "
                    f"history, and the limit is {MOST_DELAY_BYTES // 2**30} GiB. Raise dt, or "
                    "use fewer units."
                )
        past = np.zeros(length)
        for row, fraction, (_, delay, _, history) in zip(buffers, fractions, delayed, strict=True):
            _, lag, start, width, ring = row
            slots = past[start : start + (ring + 1) * width].reshape(ring + 1, width)
            times = self.history_times(origin + np.arange(lag + 1), delay, dt)
            _tabulate(history, np.append(times, 0.0), slots[: lag + 2], max(self.sizes))
            slots[-1] = fraction * slots[lag + 1]
        return buffers, fractions, past

    def _initial_units(self, buffers: Integers, past: Floats) -> Floats:
        units: Floats = _aligned_zeros((self._starts[-1],), np.float64)
        buffer = len(self.layout.delayed)
        for index, (kind, size) in enumerate(zip(self.populations, self.sizes, strict=True)):
            blocks = units[self._starts[index] : self._starts[index + 1]]
            blocks = blocks.reshape(-1, self._rows[index], ROW)[:, :, :BLOCK_SIZE]
            values = self.start_of(index)
            for variable, value in zip(kind.variables, values, strict=False):
                if not np.isfinite(value).all():
                    raise ArgumentError(
                        f"the initial value of {variable.name} is not a finite number"
                    )
            for start in buffers[buffer : buffer + len(kind.delayed), at.START]:
                values.append(past[start : start + size])
            buffer += len(kind.delayed)
            count, whole = kind.moving_rows, size // BLOCK_SIZE
            for number, value in enumerate(values):
                row, flat = (
                    number if number < count else number + count,
                    np.broadcast_to(value, size),
                )
                blocks[:whole, row] = flat[: whole * BLOCK_SIZE].reshape(whole, BLOCK_SIZE)
                blocks[whole:, row, : size % BLOCK_SIZE] = flat[whole * BLOCK_SIZE :]
        return units


def _aligned_zeros(shape: tuple[int, ...], kind: type) -> Any:
    """numpy aligns to 16 bytes, where every vector load and store would span two cache lines."""
    memory = np.zeros(math.prod(shape) * np.dtype(kind).itemsize + _LINE_BYTES, dtype=np.uint8)
    skipped = -memory.ctypes.data % _LINE_BYTES
    return memory[skipped : skipped + memory.size - _LINE_BYTES].view(kind).reshape(shape)


def evenly_spaced(size: int, most: int) -> Integers:
    count = min(size, most)
    return ((np.arange(count) + 0.5) * size / count).astype(np.int64)


def _tabulate(history: Callable[[Floats], Any], times: Floats, table: Floats, units: int) -> None:
    at_start = history(np.zeros((1, 1)))
    if np.ndim(at_start) < 2:
        table[:] = at_start
        return
    rows = max(1, _ELEMENTS_AT_ONCE // units)
    for first in range(0, len(times), rows):
        table[first : first + rows] = history(times[first : first + rows, None])
