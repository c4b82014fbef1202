"""A run of a mean field."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.errors import ArgumentError, ComputationError, warn
from popc.runtime.field.runs.control import Stops
from popc.runtime.field.runs.history import History, breakpoints, distinct
from popc.runtime.field.runs.sample_checks import Watch
from popc.runtime.field.runs.solution import Solution
from popc.runtime.field.system import FieldSystem
from popc.runtime.generated import Progress, no_progress
from popc.runtime.random.brownian import brownian_normals
from popc.runtime.random.draws import standard_draws
from popc.runtime.runs.interrupts import Interrupted
from popc.runtime.runs.options import (
    Recording,
    Settings,
    round_down,
    sample_times,
    thinned,
    warn_if_thinned,
)
from popc.runtime.stepping.fixed_step import (
    SETTLING_STEPS,
    StepJudge,
    default_every,
    largest_step,
    next_checkpoint,
    observed_interval,
    run_with_fixed_step,
)
from popc.runtime.stepping.jumps import jumps_within, switches_of

DEFAULT_RTOL = 1e-8
ADAPTIVE = "dopri5"

# Steps times unknowns that are kept before the default recording interval is chosen from them.
_PILOT_WORK = 2**19
_MOST_ADAPTIVE_STEPS = 10**10
# In the harmonics of the initial phases. A million units fluctuate by as much.
_LARGEST_MISFIT = 1e-3


def simulate_field(
    system: FieldSystem,
    parameters: Floats,
    settings: Settings,
    progress: Progress = no_progress,
    adjust: "Callable[[Start], Start]" = lambda start: start,
) -> Recording:
    is_noisy = bool(system.layout["stratonovich"])
    method = settings.method or ("heun" if is_noisy else ADAPTIVE)
    if method == ADAPTIVE and is_noisy:
        raise ArgumentError("common noise makes this mean field stochastic: use heun or euler")
    if method != ADAPTIVE and settings.rtol is not None:
        raise ArgumentError(f"{method} takes fixed steps, so it has no rtol: set dt instead")
    longest = float(system.delays(parameters).max(initial=0))

    def run(dt: float | None, judge: StepJudge | None) -> Recording:
        plan = _Plan(parameters, settings, method, dt, judge)
        with system.watching():
            if settings.history == "uncoupled" and longest:
                start = plan.after_lead(system.uncoupled, system, longest)
            else:
                start = _from_init(system, parameters, settings.seed, 0.0)
            return plan.record(system, adjust(start), progress)

    if method == ADAPTIVE:
        return run(settings.dt, None)
    largest = largest_step(system.code, parameters, settings, longest)
    return run_with_fixed_step(run, method, settings.dt, settings.time, largest)


def solve_freely(
    system: FieldSystem, parameters: Floats, history: History | None, time: float, rtol: float
) -> Iterator[Solution]:
    """The whole adaptive solution as it grows, from a smooth history or else from `init`."""
    start = (
        _from_init(system, parameters, 0, 0.0) if history is None else Start(history, np.empty(0))
    )
    plan = _Plan(parameters, Settings(time, 0, rtol=rtol), ADAPTIVE, None, None)
    return plan.solve(system, start, 0.0, time)


@dataclass(frozen=True)
class Start:
    history: History
    # Where the history jumps; None if it is constant.
    jumps: Floats | None


def _from_init(system: FieldSystem, parameters: Floats, seed: int, start: float) -> Start:
    """The `init` lines, with their t = 0 at `start`."""
    code, rows = system.code, system.layout["draws"]
    draws = standard_draws(
        rows, [1] * (1 + max((r["population"] for r in rows), default=0)), seed, ""
    )

    def history(times: Floats) -> Floats:
        return code.table("history", times.shape, times - start, parameters, draws)

    misfits = code.call("start_misfits", 0.0, parameters, draws)
    for population, misfit in zip(system.layout["start_misfits"], misfits, strict=True):
        if misfit > _LARGEST_MISFIT**2:
            warn(
                f"the phases of {population} start off the Ott–Antonsen manifold (by "
                f"{math.sqrt(misfit):.2g} in their harmonics), and with no spread they need not "
                "approach it, so the mean field may not describe them. Start them together, "
                "uniform on the circle or from a Lorentzian, or simulate the exact system."
            )
    if not system.layout["history_varies"]:
        return Start(history, None)
    longest = float(system.delays(parameters).max(initial=0))
    jumps = jumps_within(switches_of(code, "history", parameters), -longest, 0)
    return Start(history, distinct(jumps, -longest, 0) + start)


@dataclass(frozen=True)
class _Plan:
    parameters: Floats
    settings: Settings
    method: str
    dt: float | None
    # For fixed steps only.
    judge: StepJudge | None

    @property
    def rtol(self) -> float | None:
        return None if self.judge else self.settings.rtol or DEFAULT_RTOL

    def after_lead(self, uncoupled: FieldSystem, system: FieldSystem, lead: float) -> Start:
        start = _from_init(uncoupled, self.parameters, self.settings.seed, -lead)
        *_, solution = self.solve(uncoupled, start, -lead, 0.0)
        columns = [uncoupled.quantities.index(name) for name in system.unknowns]

        def history(times: Floats) -> Floats:
            order = np.argsort(times)
            table = np.empty((len(columns), len(times)))
            table[:, order] = solution.sample(np.maximum(times[order], -lead))[1][:, columns].T
            return table

        if self.judge and self.dt:
            return Start(history, distinct(-self.dt * np.arange(lead / self.dt), -lead, 0))
        drive = switches_of(uncoupled.code, "drive", self.parameters)
        return Start(history, distinct(jumps_within(drive, -lead, 0), -lead, 0))

    def record(self, system: FieldSystem, start: Start, progress: Progress) -> Recording:
        time, every = self.settings.time, self.settings.every
        times = sample_times(time, every, len(system.quantities)) if every else None
        wanted, taken = every, 0
        parts: list[Floats] = []
        watch = Watch(system, self.parameters)

        def recording() -> Recording:
            assert times is not None and every is not None
            table = np.concatenate(parts)
            return Recording(
                times[: len(table)],
                dict(zip(system.quantities, table.T, strict=True)),
                self.method,
                self.dt,
                every,
                self.rtol,
                phases=tuple(system.layout["phase_names"]),
                is_noisy=bool(system.layout["stratonovich"]),
            )

        try:
            for solution in self.solve(system, start, 0.0, time):
                progress(solution.now / time)
                is_done = solution.now >= time
                if times is None:
                    if not (is_done or self.judge or solution.steps * system.size > _PILOT_WORK):
                        continue
                    wanted = self._default_every(solution)
                    every = thinned(time, wanted)
                    times = sample_times(time, every, len(system.quantities))
                end = len(times) if is_done else int(np.searchsorted(times, solution.now))
                values, quantities = solution.sample(times[taken:end])
                watch.check(solution, times[taken:end], values, quantities)
                parts.append(quantities)
                taken = end
                solution.forget_before(solution.now)
        except KeyboardInterrupt:
            if not taken:
                raise
            raise Interrupted(recording()) from None
        if self.settings.every is None and wanted:
            warn_if_thinned(time, wanted)
        watch.report()
        return recording()

    def _default_every(self, solution: Solution) -> float:
        if self.judge and self.dt:
            return default_every(self.settings.time, self.dt)
        # One step of a high-order method spans as much as ten of a low-order one.
        time = self.settings.time
        observed = observed_interval(solution.system.code, self.parameters, time)
        return round_down(min(time / 1000, solution.now / solution.steps, observed))

    def solve(
        self, system: FieldSystem, start: Start, begin: float, end: float
    ) -> Iterator[Solution]:
        """The solution, each time that it has grown."""
        # At rest, steps would grow until they leap over a drive's next pulse.
        longest = self.dt or (end - begin) / (2000 if system.layout["driven"] else 10)
        solution = Solution(
            system, self.parameters, self.method, self.rtol or 0, longest, (begin, end)
        )
        pieces = solution.start_from(start.history, start.jumps)
        drive = jumps_within(switches_of(system.code, "drive", self.parameters), begin, end)
        rough = np.array([begin, *(() if start.jumps is None else start.jumps)])
        if self.judge:
            jumps = np.add.outer(rough if start.jumps is not None else [], solution.delays)
            yield from self._fixed_steps(solution, np.append(jumps, drive), begin, end)
            return
        times = breakpoints(np.append(rough, drive), solution.delays, begin, end)
        times = distinct(np.append(times, np.add.outer(pieces[::4], solution.delays)), begin, end)
        stops = Stops(
            np.append(times, end), np.ones(len(times) + 1, np.bool_), np.empty((len(times) + 1, 0))
        )
        while not solution.advance(stops):
            _refuse_crawling(solution, begin, end)
            yield solution
        yield solution

    def _fixed_steps(
        self, solution: Solution, jumps: Floats, begin: float, end: float
    ) -> Iterator[Solution]:
        """Steps on the grid n·dt, cut where the rates jump."""
        assert self.judge and self.dt
        system, dt = solution.system, self.dt
        sources = len(system.layout["stratonovich"])
        origin, last = math.floor(begin / dt + 1e-9), max(math.ceil(end / dt - 1e-9), end > 0)
        count, overall = 0, np.zeros((system.differential, 2))
        while origin + count < last:
            following = min(next_checkpoint(count), last - origin)
            grid = (origin + np.arange(count + 1, following + 1)) * dt
            grid[-1] = end if origin + following == last else grid[-1]
            inside = jumps[(jumps > solution.now) & (jumps < grid[-1])]
            is_off_grid = np.abs(inside / dt - np.round(inside / dt)) > 1e-6
            times = np.union1d(grid, distinct(inside[is_off_grid], begin, end))
            edges, noise = np.append(solution.now, times), np.empty((len(times), sources))
            for source in range(sources):
                normals = brownian_normals(self.settings.seed, source, edges, dt)
                noise[:, source] = normals / np.sqrt(np.diff(edges))
            stops = Stops(times, np.full(len(times), bool(sources or jumps.size)), noise)
            while not solution.advance(stops):
                yield solution
            count, recent = following, solution.stepper.roughness[: system.differential].copy()
            solution.stepper.roughness[:] = 0
            overall += recent
            roughness = _roughness(overall)
            self.judge.judge(
                (float(roughness.max()), system.unknowns[int(roughness.argmax())]),
                float(_roughness(recent).max()),
                is_settled=count >= SETTLING_STEPS or (end > 0 and origin + count == last),
            )
            yield solution


def _roughness(sums: Floats) -> Floats:
    return np.sqrt(sums[:, 0] / np.maximum(sums[:, 1], 1e-280))


def _refuse_crawling(solution: Solution, begin: float, end: float) -> None:
    recent = solution.recent_step
    if solution.steps > 10**6 and (end - solution.now) / recent > _MOST_ADAPTIVE_STEPS:
        raise ComputationError(
            f"at t = {solution.now:.6g} the steps are only {recent:.1e} long, so the run from "
            f"{begin:g} to {end:g} would not finish. The equations are very stiff, or slide along "
            "a jump: hold the fast variables with adiabatic, or use the method heun with a dt."
        )
