"""The tangent vectors of a closure: their equations, their units and their start.

Each unknown gets a unit that balances the Jacobian, by Osborne's iteration. So the vectors' norm,
their tolerance and their rounding suit variables of any size. No exponent depends on that choice.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from popc.runtime.abi import CompiledFunction
from popc.runtime.arrays import Flags, Floats, Integers
from popc.runtime.errors import ArgumentError, ComputationError
from popc.runtime.field.runs.evaluation import DEGREE, Past
from popc.runtime.field.runs.solution import MOST_PAST_BYTES, Solution
from popc.runtime.field.system import FieldSystem
from popc.runtime.lyapunov import control
from popc.runtime.lyapunov.collocation import Slopes, work_for
from popc.runtime.lyapunov.control import Control
from popc.runtime.lyapunov.delays import UsedFilters
from popc.runtime.lyapunov.estimates import Span
from popc.runtime.native.calls import evaluate, written_places
from popc.runtime.stepping.segments import FIT

_SAMPLES, _BALANCING_SWEEPS = 24, 60
# Steps times entries of the Jacobian and vectors, between two returns to Python.
_WORK_AT_ONCE = 2**17
# The steps after which their number is foreseen, and the most returns that they may still come to,
# which take about half an hour.
_TELLING_STEPS, _MOST_RETURNS = 2 * 10**4, 10**5
# The least weight of a history, where there are more vectors than variables.
_FAINTEST_PAST = 1e-6


class _Jacobian(NamedTuple):
    kernel: CompiledFunction
    parameters: Floats
    # That of the kernel's output. The rest is by entry.
    length: int
    places: Integers
    rows: Integers
    columns: Integers

    def moduli(self, solution: Solution, times: Floats) -> Floats:
        """Their means over some times."""
        total = np.zeros(len(self.places))
        for t in times[:, None]:
            out = evaluate(self.kernel, (self.length,), solution.sample(t)[0], self.parameters, t)
            total += np.nan_to_num(np.abs(out[0, self.places]), posinf=0)
        return total / len(times)


def _jacobian(system: FieldSystem, parameters: Floats) -> _Jacobian:
    """A value with the delay 0 gets the column of its unknown."""
    layout, width = system.layout, len(system.sources)
    noise = np.zeros(2 * len(layout.common_noises))
    # Along a path that is smooth within each step, the tangent equations are Stratonovich's.
    noise[1::2] = np.array(layout.common_noises) - 1.0
    if system.network:
        kernel, rows, columns = system.network.run_slopes.pattern()
        inputs, length = np.append(system.inputs(parameters, kernel), noise), len(rows)
        places = np.flatnonzero(columns < width)
        rows, columns = rows[places], columns[places]
    else:
        kernel = layout.tangent.noisy_jacobian or layout.jacobian
        inputs, length = np.append(parameters, noise), system.size * width
        places = written_places(kernel, length, np.ones(width), inputs)
        rows, columns = np.divmod(places, width)
    columns = np.where(system.lags(parameters)[columns] > 0, columns, system.sources[columns])
    return _Jacobian(kernel, inputs, length, places, rows, columns)


def balanced(moduli: sparse.csr_array, least_rate: float) -> Floats:
    """Units in which each variable acts on the others about as much as they act on it. What is
    weak beside a variable's own rate counts for little, or a one-way chain would never balance.
    """
    own, units = moduli.diagonal() + least_rate, np.ones(moduli.shape[0])
    others = moduli - sparse.diags_array(moduli.diagonal())
    for _ in range(_BALANCING_SWEEPS):
        felt, exerted = others @ units / units, others.T @ (1 / units) * units
        units *= ((felt + own) / (exerted + own)) ** 0.25
    return units


class Vectors:
    """They start at `span.start`, which the solution has passed and not yet forgotten."""

    def __init__(
        self, solution: Solution, count: int, span: Span, tolerance: float, laws: Floats
    ) -> None:
        """`laws` are the weights of the totals that are held, by total and unknown."""
        self._solution, self._start, system = solution, span.start, solution.system
        self.tolerance, self._end = tolerance, span.end
        self.filters = UsedFilters(system.layout.timing, solution.parameters)
        jacobian = _jacobian(system, self.filters.parameters)
        kernel, inputs, length, places, rows, columns = jacobian
        self.lags = lags = system.lags(solution.parameters)
        moduli = jacobian.moduli(solution, np.linspace(span.start, solution.now, _SAMPLES + 1)[1:])
        sources = system.sources[columns]
        matrix = sparse.csr_array((moduli, (rows, sources)), shape=(system.size,) * 2)
        self.units = balanced(matrix, 1 / span.end)
        factors = self.units[sources] / self.units[rows]
        entries = np.zeros((DEGREE + 1, len(places)))
        self._slopes = Slopes(
            kernel.address, inputs, np.zeros(length), places, rows, columns, factors, entries
        )
        # By value: how much of a change in it is passed on within its delay, up to 1.
        is_read = np.isin(np.arange(len(lags)), columns) & (lags > 0)
        strengths = np.minimum(np.bincount(columns, moduli * factors, len(lags)) * lags, 1.0)
        is_hidden = np.array([each.variable.is_hidden for each in system.unknowns])
        is_idle = is_hidden & (np.bincount(rows, moduli, system.size) == 0)
        free = system.differential - len(laws) - int(is_idle.sum())
        if count > free and not is_read.any():
            raise _too_many(count, free, len(laws))
        self.strengths = np.maximum(strengths, _FAINTEST_PAST * (count > free) * is_read)
        kept, slots = np.unique(system.delayed_unknowns, return_inverse=True)
        reaches, weights = np.zeros((2, len(kept)))
        np.maximum.at(reaches, slots, (lags * (self.strengths > 0))[system.size :])
        np.maximum.at(weights, slots, self.strengths[system.size :] ** 2)
        marks = span.marks()
        self.control = Control(
            # A step holds only so many independent histories.
            longest=min(span.longest_step, 2 * reaches.max() / count if count > free else np.inf),
            longest_delay=solution.longest_delay,
            horizon=solution.control.horizon,
            clock=np.array([span.start, 0.0, 1e-3 * span.longest_step]),
            counters=np.zeros(control.NOISE_ROW + 1, dtype=np.int64),
            kept=kept,
            reaches=reaches,
            weights=weights / np.where(reaches > 0, reaches, 1.0),
            laws=np.ascontiguousarray(np.linalg.qr((laws * self.units).T).Q.T),
            growth=np.zeros(count),
            swings=np.zeros((count, 2)),
            magnified=np.zeros((count, 2)),
            marks=np.append(marks, np.inf),
            times=np.zeros(len(marks)),
            records=np.zeros((len(marks), count)),
        )
        present, past = self._random_start(count, span.start, is_idle)
        self._work = work_for(solution.equations, len(places), count, past, slots, tolerance)
        self._work.nodes[:, 0] = present
        self._at_once = max(_WORK_AT_ONCE // (count * (len(places) + system.size)), 16)
        if system.layout.uses_quadrature:
            self._at_once = 64

    def _random_start(self, count: int, now: float, is_idle: Flags) -> tuple[Floats, Past]:
        """So no symmetry of the run is one of theirs. The past is a sum of smooth waves."""
        random, c, pieces = np.random.default_rng(0), self.control, 2 * count + 2
        present = random.standard_normal((count, len(self.units))) * ~is_idle
        present -= present @ c.laws.T @ c.laws
        shares = (np.arange(pieces)[:, None] + np.linspace(0, 1, DEGREE + 1)) / pieces
        waves = np.sin(np.pi / 2 * (1 - shares[..., None]) * np.arange(1, 2 * count + 1))
        values = waves @ random.standard_normal((2 * count, len(c.kept) * count))
        values *= np.repeat(~is_idle[c.kept], count)
        values += present[:, c.kept].T.ravel()
        spans = np.full(pieces, (c.longest_delay or 1.0) / pieces)
        starts = now - spans * np.arange(pieces, 0, -1)
        c.counters[control.SEGMENTS] = pieces
        cursors = np.zeros(len(self._solution.delays), dtype=np.int64)
        return present, Past(starts, spans, values.swapaxes(1, 2) @ FIT.T, cursors)

    @property
    def now(self) -> float:
        return float(self.control.clock[control.BEGUN] + self.control.clock[control.OFFSET])

    @property
    def present(self) -> Floats:
        """By vector and unknown, in the model's units."""
        return np.asarray(self._work.nodes[:, 0] * self.units)

    def move_to(self, present: Floats) -> None:
        self._work.nodes[:, 0] = present / self.units
        self.control.counters[control.INTERVAL] = 0

    def values(self) -> Floats:
        """The same with the delayed values."""
        work, sources = self._work, self._solution.system.sources
        found, count = self.present[:, sources], len(work.nodes)
        for index in np.flatnonzero(self.lags):
            own = work.slots[index - len(self.units)] * count + np.arange(count)
            at = np.full(count, self.now - self.lags[index])
            stored = read(work.past, self.control.counters[control.SEGMENTS], own, at)[0]
            found[:, index] = stored * self.units[sources[index]]
        return found

    def advance(self, until: float, tell: Callable[[float], None]) -> None:
        """`tell` is told the time now and then."""
        solution, c = self._solution, self.control
        stops, c.counters[control.NOISE_ROW] = solution.stops, 0
        run = solution.equations, solution.past, solution.segments - 1, until
        outcome = control.PAUSED
        while outcome == control.PAUSED:
            self._reserve()
            outcome = control.follow(
                self._work, self._slopes, c, *run, stops.times, stops.noise, self._at_once
            )
            tell(self.now)
            self._check_work()
        if outcome == control.NO_DERIVATIVE:
            raise ComputationError(
                f"at t = {self.now:.6g} the equations have no finite derivative, as a square root "
                "has none at 0, so there are no tangent equations. Smooth that term, or start "
                "where the run keeps clear of it."
            )
        if outcome == control.COLLAPSED:
            raise ComputationError(
                f"at t = {self.now:.6g} a tangent vector has vanished, so an exponent is −∞, as "
                "where a reset forgets a variable or a delayed term has no effect. "
                + ("Lower count." if len(c.growth) > 1 else "Every nearby run joins this one.")
            )

    def _check_work(self) -> None:
        """A vector that decays fast needs short steps, however long the run's are."""
        steps = self.control.counters[control.STEPS]
        if steps < _TELLING_STEPS or steps < 10 * self._solution.steps:
            return
        rate = float(self.control.growth.min()) / (self.now - self._start)
        to_go = (self._end - self.now) * self.steps_in_unit_time
        if to_go > _MOST_RETURNS * self._at_once:
            raise ComputationError(
                f"the tangent vectors would need {to_go:.0e} more steps, since one changes at the "
                f"rate {rate:.2g} and its steps have to resolve that. Shorten the run"
                + (", or lower count." if len(self.control.growth) > 1 else ".")
            )

    def _reserve(self) -> None:
        """Room for the next steps, in place of those that no delay reads any more."""
        counters, (*arrays, cursors) = self.control.counters, self._work.past
        count = counters[control.SEGMENTS]
        if count + self._at_once <= len(arrays[0]):
            return
        earliest = self.now - self.control.longest_delay
        first = max(int(np.searchsorted(arrays[0][:count], earliest)) - 2, 0)
        kept = [each[first:count].copy() for each in arrays]
        if (length := 2 * (count - first) + self._at_once) > len(arrays[0]):
            if 2 * length * arrays[2][0].nbytes > MOST_PAST_BYTES:
                raise ComputationError(
                    f"at t = {self.now:g}, the tangent vectors' past needs more than "
                    f"{MOST_PAST_BYTES // 2**30} GiB. Lower count, or raise rtol."
                )
            arrays = [np.empty((2 * length, *each.shape[1:])) for each in arrays]
        for array, own in zip(arrays, kept, strict=True):
            array[: len(own)] = own
        cursors[:], counters[control.SEGMENTS] = 0, count - first
        self._work = self._work._replace(past=Past(arrays[0], arrays[1], arrays[2], cursors))

    @property
    def magnification(self) -> Floats:
        """By vector. One that swells and then shrinks again, as in the jump of a relaxation
        oscillation, may keep the errors that it made while large. This is how many tolerances that
        may come to, in a unit of time.
        """
        return np.asarray(self.control.magnified.min(axis=1) / (self.now - self._start))

    @property
    def steps_in_unit_time(self) -> float:
        return float(self.control.counters[control.STEPS] / (self.now - self._start))


def _too_many(count: int, free: int, totals: int) -> ArgumentError:
    held = f", less {totals} conserved" if totals else ""
    return ArgumentError(
        f"count is {count}, and this system has only {free} exponent{'s' * (free != 1)}: it has no "
        f"delay, and {free + totals} differential equation{'s' * (free + totals != 1)}{held}"
    )


def read(past: Past, segments: int, which: Integers, times: Floats) -> tuple[Floats, Floats]:
    """Some stored polynomials, each just before its own time, and their slopes there."""
    places = np.maximum(np.searchsorted(past.starts[:segments], times) - 1, 0)
    spans, coefficients = past.spans[places], past.coefficients[places, which]
    powers = ((times - past.starts[places]) / spans)[:, None] ** np.arange(DEGREE + 1)
    slopes = coefficients[:, 1:] * np.arange(1, DEGREE + 1) * powers[:, :-1]
    return (coefficients * powers).sum(axis=1), slopes.sum(axis=1) / spans
