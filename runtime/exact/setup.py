"""The exact system's workspace at the start of a run: blocks, passes, and filled delay buffers."""

import ctypes
import math
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from popc.runtime import abi
from popc.runtime.abi import ExactLayout, Pass
from popc.runtime.arrays import Floats, Integers, stacked
from popc.runtime.errors import ArgumentError
from popc.runtime.exact import workspace as at
from popc.runtime.exact.workspace import StepChecks, Workspace
from popc.runtime.native.scalar import BLOCK_SIZE, ROW
from popc.runtime.random.draws import standard_draws
from popc.runtime.runs.cores import available_cores
from popc.runtime.runs.options import RunOptions
from popc.runtime.stepping.methods import HEUN, Method

MOST_STATE_BYTES = 16 * 2**30
MOST_DELAY_BYTES = 4 * 2**30
# With fewer, a thread's share of a step is not worth waiting for.
UNITS_PER_THREAD = 8192
# In steps. A history is read this much later, so that a jump on the grid has happened by then.
NUDGE = 1e-9

_ELEMENTS_AT_ONCE = 2**21
_LINE_BYTES = 64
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

    def workspace(self, method: Method, dt: float, origin: int, steps: int) -> Workspace:
        layout = self.layout
        scheme = at.EULER_HEUN_SCHEME if layout.is_stratonovich else at.EULER_SCHEME
        scheme = at.HEUN_SCHEME if method is HEUN else scheme
        cores = self.options.threads or available_cores()
        threads = max(1, min(cores, sum(self.sizes) // UNITS_PER_THREAD))
        passes = self._passes(scheme)
        buffers, fractions, past = self._delay_buffers(dt, origin, steps)
        values = np.zeros(len(layout.averages) + len(layout.delayed))
        for average in range(layout.stepped_averages):
            values[average] = np.ravel(self._average_history(average, np.zeros(1)))[0]
        first_delayed = past[buffers[: len(layout.delayed), at.START]]
        values[len(layout.averages) :] = first_delayed
        most_noises = max(kind.private_noises for kind in self.populations)
        return Workspace(
            scheme=scheme,
            seed=int(self.options.seed),
            threads=int(threads),
            origin=origin,
            prepare=layout.prepare.address,
            report=layout.report.address,
            yield_processor=_yield_address() if threads > 1 else 0,
            stepped_averages=layout.stepped_averages,
            first_recorded_pass=at.FIRST_SUMS + len(layout.stepped_passes),
            average_buffers=len(layout.delayed),
            populations=self._population_table(),
            blocks=self._block_table(),
            passes=passes,
            parameters=self.parameters.copy(),
            units=self._initial_units(buffers, past),
            noise=_aligned_zeros(threads * max(1, most_noises) * ROW, np.float32).reshape(
                threads, -1
            ),
            block_sums=np.zeros((sum(self._blocks), int(passes[..., at.AVERAGES].max()))),
            unit_shares=1 / np.array(self.sizes, dtype=np.float64),
            values=values,
            shared=np.zeros(max(1, layout.shared)),
            weights=np.zeros(abi.COMMON_NOISES + layout.common_noises),
            control=np.array([0, 0, -1, 0], dtype=np.int64),
            buffers=buffers,
            fractions=fractions,
            past=past,
        )

    def checks(self, workspace: Workspace) -> StepChecks:
        samples = [
            self.places(index, self._sample(index)) for index in range(len(self.populations))
        ]
        return StepChecks(
            samples=np.concatenate(samples),
            scratch=np.zeros(2 * max(self._rows) * ROW),
            values=workspace.values.copy(),
            shared=workspace.shared.copy(),
            sums=np.zeros((2 * at.WITHIN_INPUT, len(self.variables), 2)),
        )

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

    def _population_table(self) -> Integers:
        rows, block, buffer, sample, variable = [], 0, len(self.layout.delayed), 0, 0
        for index, kind in enumerate(self.populations):
            variables, blocks = len(kind.variables), self._blocks[index]
            buffers, samples = len(kind.delayed), len(self._sample(index))
            shape = (
                kind.moving_rows,
                self._rows[index],
                kind.private_noises,
                kind.corrector_needs_noise,
            )
            rows.append(
                [*shape, block, blocks, buffer, buffers, sample, samples, variable, variables]
            )
            block, buffer = block + blocks, buffer + buffers
            sample, variable = sample + samples, variable + variables
        return np.array(rows, dtype=np.int64)

    def _block_table(self) -> Integers:
        tables = []
        for population, size in enumerate(self.sizes):
            first = np.arange(0, size, BLOCK_SIZE, dtype=np.int64)
            counts = np.minimum(size - first, BLOCK_SIZE)
            tables.append(np.column_stack([first, counts, self.places(population, first)]))
        return np.concatenate(tables)

    def _passes(self, scheme: int) -> Integers:
        passes: list[Sequence[Pass | None]] = [
            [each.euler for each in self.populations],
            [each.predict for each in self.populations],
            [None if scheme == at.EULER_SCHEME else each.correct for each in self.populations],
            *self.layout.stepped_passes,
            *self.layout.recorded_passes,
        ]
        table = np.zeros((len(passes), len(self.populations), len(Pass._fields)), dtype=np.int64)
        for which, population in np.ndindex(table.shape[:2]):
            if job := passes[which][population]:
                table[which, population] = job.kernel.address, *job[1:]
        return table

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
        buffers, fractions = np.zeros((len(delayed), 4), dtype=np.int64), np.zeros(len(delayed))
        length = 0
        for buffer, (source, delay, width, _) in enumerate(delayed):
            # What is written more than a whole run ahead is never read.
            lag, fractions[buffer] = in_steps(min(delay, (steps + 1) * dt), dt)
            buffers[buffer] = source, lag, length, width
            length += (lag + 2) * width
            if 8 * length > MOST_DELAY_BYTES:
                raise ArgumentError(
                    f"at dt = {dt:g} the delay {delay:g} needs {8 * length / 2**30:.3g} GiB of "
                    f"history, and the limit is {MOST_DELAY_BYTES // 2**30} GiB. Raise dt, or "
                    "use fewer units."
                )
        past = np.empty(length)
        for (_, lag, start, width), fraction, each in zip(buffers, fractions, delayed, strict=True):
            slots = past[start : start + (lag + 2) * width].reshape(lag + 2, width)
            times = self.history_times(origin + np.arange(lag + 1), each[1], dt)
            _tabulate(each[3], np.append(times, 0.0), slots, max(self.sizes))
            slots[-1] *= fraction
        return buffers, fractions, past

    def _initial_units(self, buffers: Integers, past: Floats) -> Floats:
        units: Floats = _aligned_zeros(self._starts[-1], np.float64)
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


def _aligned_zeros(count: int, kind: type) -> Any:
    """numpy aligns to 16 bytes, where every vector load and store would span two cache lines."""
    memory = np.zeros(count * np.dtype(kind).itemsize + _LINE_BYTES, dtype=np.uint8)
    skipped = -memory.ctypes.data % _LINE_BYTES
    return memory[skipped : skipped + memory.size - _LINE_BYTES].view(kind)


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


def _yield_address() -> int:
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0
