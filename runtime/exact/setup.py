"""The exact system's workspace at the start of a run: blocks, passes, and filled delay lines."""

import ctypes
import math
import os
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from popc.runtime.arrays import Floats, Integers
from popc.runtime.errors import ArgumentError
from popc.runtime.exact import workspace as at
from popc.runtime.exact.workspace import Probes, Workspace
from popc.runtime.generated import Code
from popc.runtime.native.scalar import BLOCK_SIZE, ROW
from popc.runtime.random.draws import standard_draws
from popc.runtime.runs.options import Settings

MOST_STATE_BYTES = 16 * 2**30
MOST_DELAY_BYTES = 4 * 2**30
# With fewer, a thread's share of a step is not worth waiting for.
UNITS_PER_THREAD = 8192
# In steps. Times are read this much later, so that a jump on the grid has happened by then.
NUDGE = 1e-9

_ELEMENTS_AT_ONCE = 2**21
_LINE_BYTES = 64
# In half-widths. A Lorentzian's far tails turn too fast for any step, and must not choose it.
_LORENTZIAN_BULK = 40


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_steps(delay: float, dt: float) -> tuple[int, float]:
    """Whole steps and a fraction. 0.3/0.1 is three steps, whatever the rounding."""
    steps = delay / dt
    if abs(steps - round(steps)) <= 1e-12 * max(steps, 1):
        return round(steps), 0.0
    return math.floor(steps), steps % 1


class Ensemble:
    """All units of a model, for one choice of parameters and seed."""

    def __init__(self, code: Code, parameters: Floats, settings: Settings) -> None:
        self.code, self.layout, self.settings = code, code.layout, settings
        # The last one switches the couplings.
        self.parameters = np.append(parameters, 1.0)
        self.sizes = [round(size) for size in code.call("sizes", self.parameters)]
        self.delays = code.table("delays", (), self.parameters)
        self.lead = float(self.delays.max(initial=0)) if settings.history == "uncoupled" else 0.0
        self.kinds = self.layout["populations"]
        self.variables = [name for kind in self.kinds for name in kind["variables"]]
        self._rows = [
            2 * moving_rows(kind) + len(kind["spreads"]) + len(kind["taps"]) for kind in self.kinds
        ]
        self._blocks = [-(-size // BLOCK_SIZE) for size in self.sizes]
        lengths = [rows * ROW * count for rows, count in zip(self._rows, self._blocks, strict=True)]
        if 8 * sum(lengths) > MOST_STATE_BYTES:
            raise ArgumentError(
                f"{sum(self.sizes):.3g} units would take {8 * sum(lengths) / 2**30:.3g} GiB, and "
                f"the limit is {MOST_STATE_BYTES // 2**30} GiB. Use fewer, or the moments system."
            )
        self._starts = np.cumsum([0, *lengths])
        self._draws = standard_draws(
            self.layout["draws"], self.sizes, settings.seed, settings.sampling
        )

    def places(self, population: int, units: Integers, row: int = 0) -> Integers:
        """Where one row of some units is in the workspace."""
        block, column = np.divmod(units, BLOCK_SIZE)
        places: Integers = self._starts[population] + (block * self._rows[population] + row) * ROW
        return places + column

    def workspace(self, method: str, dt: float, origin: int, steps: int) -> Workspace:
        layout, code = self.layout, self.code
        scheme = at.EULER_HEUN_SCHEME if layout["stratonovich"] else at.EULER_SCHEME
        scheme = at.HEUN_SCHEME if method == "heun" else scheme
        cores = self.settings.threads or available_cores()
        threads = max(1, min(cores, sum(self.sizes) // UNITS_PER_THREAD))
        passes = self._passes(scheme)
        lines, fractions, past = self._delay_lines(dt, origin, steps)
        values = np.zeros(len(layout["signals"]) + len(layout["taps"]))
        for signal in range(layout["stepped_signals"]):
            values[signal] = np.ravel(self._signal_history(signal, np.zeros(1)))[0]
        first_taps = past[lines[: len(layout["taps"]), at.START]]
        values[len(layout["signals"]) :] = first_taps
        most_noises = max(kind["noises"] for kind in self.kinds)
        return Workspace(
            scheme=scheme,
            seed=int(self.settings.seed),
            threads=int(threads),
            origin=origin,
            prepare=code.address("prepare"),
            report=code.address("report"),
            yield_processor=_yield_address() if threads > 1 else 0,
            stepped_signals=layout["stepped_signals"],
            first_recorded_pass=at.FIRST_SUMS + len(layout["stepped_passes"]),
            signal_lines=len(layout["taps"]),
            populations=self._population_table(),
            blocks=self._block_table(),
            passes=passes,
            parameters=self.parameters.copy(),
            units=self._initial_units(lines, past),
            noise=_aligned_zeros(threads * max(1, most_noises) * ROW, np.float32).reshape(
                threads, -1
            ),
            block_sums=np.zeros((sum(self._blocks), int(passes[..., at.SIGNALS].max()))),
            unit_shares=1 / np.array(self.sizes, dtype=np.float64),
            values=values,
            shared=np.zeros(max(1, layout["shared"])),
            weights=np.zeros(at.COMMON + layout["common_noises"]),
            control=np.array([0, 0, -1, 0], dtype=np.int64),
            lines=lines,
            fractions=fractions,
            past=past,
        )

    def probes(self, workspace: Workspace) -> Probes:
        samples = [self.places(index, self._sample(index)) for index in range(len(self.kinds))]
        return Probes(
            samples=np.concatenate(samples),
            scratch=np.zeros(2 * max(self._rows) * ROW),
            values=workspace.values.copy(),
            shared=workspace.shared.copy(),
            sums=np.zeros((3, len(self.variables), 2)),
        )

    def start_of(self, population: int) -> list[Any]:
        """The variables at t = 0, the carried terms, and the spread arguments."""
        return list(
            self.code.call(f"start_{population}", np.float64(0), self.parameters, self._draws)
        )

    def history_times(self, readers: Integers, delay: float, dt: float) -> Floats:
        """The times of `init` that a tap reads at some steps. They stop at 0."""
        nudge = NUDGE if delay > 0 else 0.0
        times = np.maximum(readers * dt, -self.lead) + nudge * dt - delay + self.lead
        return np.asarray(np.minimum(times, 0.0))

    def _sample(self, population: int) -> Integers:
        """The units on which the step is judged: evenly spaced, and those drawn furthest out."""
        units = evenly_spaced(self.sizes[population], BLOCK_SIZE // 2)
        for row, draw in zip(self.layout["draws"], self._draws, strict=True):
            if row["population"] == population and row["kind"] == "Lorentzian":
                bulk = units[np.abs(draw[units]) < _LORENTZIAN_BULK]
                units = bulk if bulk.size else units
        extremes = [
            pick(draw)
            for row, draw in zip(self.layout["draws"], self._draws, strict=True)
            if row["population"] == population and row["kind"] != "Lorentzian"
            for pick in (np.argmin, np.argmax)
        ]
        units = np.union1d(units, np.array(extremes[: BLOCK_SIZE // 2], dtype=np.int64))
        return units

    def _population_table(self) -> Integers:
        rows, block, line, sample, variable = [], 0, len(self.layout["taps"]), 0, 0
        for index, kind in enumerate(self.kinds):
            variables, blocks = len(kind["variables"]), self._blocks[index]
            lines, samples = len(kind["taps"]), len(self._sample(index))
            shape = [
                moving_rows(kind),
                self._rows[index],
                kind["noises"],
                kind["corrector_needs_noise"],
            ]
            rows.append([*shape, block, blocks, line, lines, sample, samples, variable, variables])
            block, line = block + blocks, line + lines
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
        layout = self.layout
        unused = [None] * len(self.kinds)
        correct = unused if scheme == at.EULER_SCHEME else layout["passes"]["correct"]
        passes = [layout["passes"]["euler"], layout["passes"]["predict"], correct]
        passes += layout["stepped_passes"] + layout["recorded_passes"]
        return np.array(
            [
                [(self.code.kernels[job[0]].address, *job[1:]) if job else (0,) * 4 for job in jobs]
                for jobs in passes
            ],
            dtype=np.int64,
        )

    def _signal_history(self, signal: int, times: Floats) -> Any:
        return self.code.call("signal_history", signal, times, self.parameters, self._draws)

    def _unit_history(self, population: int, variable: int, times: Floats) -> Any:
        return self.code.call(f"start_{population}", times, self.parameters, self._draws)[variable]

    def _delay_lines(self, dt: float, origin: int, steps: int) -> tuple[Integers, Floats, Floats]:
        taps: list[tuple[int, float, int, Callable[[Floats], Any]]] = [
            (signal, self.delays[delay], 1, partial(self._signal_history, signal))
            for signal, delay in self.layout["taps"]
        ]
        for index, (kind, size) in enumerate(zip(self.kinds, self.sizes, strict=True)):
            taps += [
                (variable, self.delays[delay], size, partial(self._unit_history, index, variable))
                for variable, delay in kind["taps"]
            ]
        lines, fractions = np.zeros((len(taps), 4), dtype=np.int64), np.zeros(len(taps))
        length = 0
        for line, (source, delay, width, _) in enumerate(taps):
            # What is written more than a whole run ahead is never read.
            lag, fractions[line] = in_steps(min(delay, (steps + 1) * dt), dt)
            lines[line] = source, lag, length, width
            length += (lag + 2) * width
            if 8 * length > MOST_DELAY_BYTES:
                raise ArgumentError(
                    f"at dt = {dt:g} the delay {delay:g} needs {8 * length / 2**30:.3g} GiB of "
                    f"history, and the limit is {MOST_DELAY_BYTES // 2**30} GiB. Raise dt, or "
                    "use fewer units."
                )
        past = np.empty(length)
        for (_, lag, start, width), fraction, tap in zip(lines, fractions, taps, strict=True):
            slots = past[start : start + (lag + 2) * width].reshape(lag + 2, width)
            times = self.history_times(origin + np.arange(lag + 1), tap[1], dt)
            _tabulate(tap[3], np.append(times, 0.0), slots, max(self.sizes))
            slots[-1] *= fraction
        return lines, fractions, past

    def _initial_units(self, lines: Integers, past: Floats) -> Floats:
        units: Floats = _aligned_zeros(self._starts[-1], np.float64)
        line = len(self.layout["taps"])
        for index, (kind, size) in enumerate(zip(self.kinds, self.sizes, strict=True)):
            blocks = units[self._starts[index] : self._starts[index + 1]]
            blocks = blocks.reshape(-1, self._rows[index], ROW)[:, :, :BLOCK_SIZE]
            values = self.start_of(index)
            for name, value in zip(kind["variables"], values, strict=False):
                if not np.isfinite(value).all():
                    raise ArgumentError(f"the initial value of {name} is not a finite number")
            for start in lines[line : line + len(kind["taps"]), at.START]:
                values.append(past[start : start + size])
            line += len(kind["taps"])
            count, whole = moving_rows(kind), size // BLOCK_SIZE
            for number, value in enumerate(values):
                row, flat = number + count * (number >= count), np.broadcast_to(value, size)
                blocks[:whole, row] = flat[: whole * BLOCK_SIZE].reshape(whole, BLOCK_SIZE)
                blocks[whole:, row, : size % BLOCK_SIZE] = flat[whole * BLOCK_SIZE :]
        return units


def _aligned_zeros(count: int, kind: type) -> Any:
    """numpy aligns to 16 bytes, where every vector load and store would span two cache lines."""
    memory = np.zeros(count * np.dtype(kind).itemsize + _LINE_BYTES, dtype=np.uint8)
    skipped = -memory.ctypes.data % _LINE_BYTES
    return memory[skipped : skipped + memory.size - _LINE_BYTES].view(kind)


def moving_rows(kind: dict[str, Any]) -> int:
    return int(len(kind["variables"]) + kind["carried"])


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
