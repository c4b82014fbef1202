"""A run of a mean field."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from popc.runtime.arrays import Floats, stacked
from popc.runtime.errors import ArgumentError, warn
from popc.runtime.field.runs.control import Stops
from popc.runtime.field.runs.events import SolutionWithEvents
from popc.runtime.field.runs.history import breakpoints, distinct, history_edges
from popc.runtime.field.runs.radau import RADAU
from popc.runtime.field.runs.runge_kutta import DORMAND_PRINCE, EULER_STEPPER, HEUN_STEPPER
from popc.runtime.field.runs.sample_checks import SampleChecks
from popc.runtime.field.runs.scales import Scales, run_at_own_scales
from popc.runtime.field.runs.solution import Solution
from popc.runtime.field.runs.stepper import Stepper
from popc.runtime.field.runs.stiffness import SWITCHING, Switching, adaptive_steps
from popc.runtime.field.system import FieldSystem
from popc.runtime.filters.run import Filters
from popc.runtime.random.brownian import piece_normals
from popc.runtime.runs import recording as sampling
from popc.runtime.runs.interrupts import Interrupted
from popc.runtime.runs.options import RunOptions
from popc.runtime.runs.recording import Progress, Recording, no_progress
from popc.runtime.stepping import fixed_step
from popc.runtime.stepping.cuts import Cuts
from popc.runtime.stepping.inputs import find_inputs
from popc.runtime.stepping.limits import StepLimits, longest_adaptive_step, observed_interval
from popc.runtime.stepping.segments import History

DEFAULT_RTOL = 1e-8
STEPPERS: dict[str, Stepper] = {
    each.method.name: each
    for each in (SWITCHING, DORMAND_PRINCE, RADAU, HEUN_STEPPER, EULER_STEPPER)
}

# Steps times unknowns that are kept before the default recording interval is chosen from them.
_PILOT_WORK = 2**19
_VALUES_AT_ONCE = 2**24
# A search makes many runs, each with a budget of steps, and needs the Jacobian anyway.
_IN_A_SEARCH = SWITCHING._replace(least_steps=10_000)
# In the harmonics of the initial phases. A million units fluctuate by as much.
_LARGEST_MISFIT = 1e-3


@dataclass(frozen=True)
class Start:
    history: History
    # Where the history jumps, or changes within a short while; None if it is constant.
    jumps: Floats | None


def simulate_field(
    system: FieldSystem,
    parameters: Floats,
    options: RunOptions,
    progress: Progress = no_progress,
    adjust: Callable[[Start], Start] = lambda start: start,
    follow: Callable[[Solution], None] = lambda solution: None,
) -> Recording:
    """`follow` is shown the solution each time that it has grown, also in a repeated run."""
    is_noisy = bool(system.layout.common_noises)
    default = HEUN_STEPPER if is_noisy else SWITCHING
    stepper = STEPPERS[options.method] if options.method else default
    if stepper is SWITCHING and not system.has_jacobian:
        stepper = DORMAND_PRINCE
    method = stepper.method
    if method.needs_jacobian and not system.has_jacobian:
        raise ArgumentError(
            f"{method.name} needs a full matrix, for which this network, with {system.size} "
            "equations and their delayed values, is too large. Leave the method out."
        )
    if method.is_adaptive and is_noisy:
        raise ArgumentError("common noise makes this mean field stochastic: use heun or euler")
    if not method.is_adaptive and options.rtol is not None:
        raise ArgumentError(f"{method.name} takes fixed steps, so it has no rtol: set dt instead")
    for event in (x for x in system.events if x.is_noisy):
        warn(
            f"noise drives the condition of the event '{event.name}', and a mean field misses a "
            "crossing that the noise takes back within one step. That error falls only as the "
            "square root of dt, so check the result with a smaller one."
        )

    timing, limits = system.layout.timing, None
    if not method.is_adaptive:
        first = Filters(timing, parameters, options, step=options.dt or options.time / 1000)
        limits = StepLimits(timing, first.parameters, options)

    def run(
        dt: float | None, monitor: fixed_step.StepMonitor | None, scales: Scales | None = None
    ) -> Recording:
        cuts = Cuts(limits.drive, dt) if limits and dt else None
        filters = filters_for(system, parameters, options, stepper, dt)
        own, longest = filters.parameters, float(system.delays(filters.parameters).max(initial=0))
        integration = _Integration(own, options, stepper, dt, monitor, cuts, scales)
        with system.checking_accuracy():
            if options.history == "uncoupled" and longest:
                start = integration.after_lead(system, longest)
            else:
                start = _from_init(system, own, options.seed, 0.0)
            return filters.noted_in(integration.record(system, adjust(start), progress, follow))

    if limits is None:
        return run_at_own_scales(lambda scales: run(options.dt, None, scales))
    return fixed_step.run_with_fixed_step(run, method, options, limits, not is_noisy)


def filters_for(
    system: FieldSystem, parameters: Floats, options: RunOptions, stepper: Stepper, dt: float | None
) -> Filters:
    timing, method = system.layout.timing, stepper.method
    if not method.is_adaptive:
        return Filters(timing, parameters, options, step=dt)
    is_implicit = method.needs_jacobian or isinstance(stepper, Switching)
    rtol = options.rtol or DEFAULT_RTOL
    return Filters(timing, parameters, options, rtol=rtol, can_be_implicit=is_implicit)


def solve_freely(
    system: FieldSystem,
    parameters: Floats,
    history: History | None,
    time: float,
    rtol: float,
    stepper: Stepper = _IN_A_SEARCH,
) -> Iterator[Solution]:
    """The whole adaptive solution as it grows, from a smooth history or else from `init`."""
    start = (
        _from_init(system, parameters, 0, 0.0) if history is None else Start(history, np.empty(0))
    )
    integration = _Integration(parameters, RunOptions(time, 0, rtol=rtol), stepper)
    return integration.solve(system, start, 0.0, time)


def _from_init(system: FieldSystem, parameters: Floats, seed: int, start: float) -> Start:
    """The `init` lines, with their t = 0 at `start`."""
    layout, draws = system.layout, system.draws(seed)

    def history(times: Floats) -> Floats:
        return stacked(layout.history(times - start, parameters, draws), times.shape)

    misfits = layout.start_misfits(0.0, parameters, draws)
    for population, misfit in zip(layout.misfit_populations, misfits, strict=True):
        if misfit > _LARGEST_MISFIT**2:
            _warn_of_misfit(system, population, math.sqrt(misfit))
    if not system.layout.history_varies:
        return Start(history, None)
    longest = float(system.delays(parameters).max(initial=0))
    return Start(history, history_edges(layout.timing.history, parameters, longest) + start)


def _warn_of_misfit(system: FieldSystem, population: str, misfit: float) -> None:
    if any(each.variable.population == population for each in system.layout.firing_rates):
        warn(
            f"the units of {population} do not start in a Lorentzian distribution, and with no "
            "spread they need not approach one, so the mean field may not describe them. Draw "
            "their start from a Lorentzian, or simulate the exact system."
        )
    else:
        warn(
            f"the phases of {population} start off the Ott–Antonsen manifold (by {misfit:.2g} in "
            "their harmonics), and with no spread they need not approach it, so the mean field may "
            "not describe them. Start them together, uniform on the circle or from a Lorentzian, "
            "or simulate the exact system."
        )


@dataclass(frozen=True)
class _Integration:
    parameters: Floats
    options: RunOptions
    stepper: Stepper
    dt: float | None = None
    # For fixed steps only.
    monitor: fixed_step.StepMonitor | None = None
    cuts: Cuts | None = None
    # For adaptive steps only.
    scales: Scales | None = None

    @property
    def rtol(self) -> float | None:
        return None if self.monitor else self.options.rtol or DEFAULT_RTOL

    def after_lead(self, system: FieldSystem, lead: float) -> Start:
        uncoupled = FieldSystem(system.code._replace(main=system.code.uncoupled()))
        start = _from_init(uncoupled, self.parameters, self.options.seed, -lead)
        *_, solution = self.solve(uncoupled, start, -lead, 0.0)
        places = {each: index for index, each in enumerate(uncoupled.quantities)}
        columns = [places[each] for each in system.unknowns]

        def history(times: Floats) -> Floats:
            order = np.argsort(times)
            table = np.empty((len(columns), len(times)))
            table[:, order] = solution.sample(np.maximum(times[order], -lead))[1][:, columns].T
            return table

        if self.monitor and self.dt:
            edges = -self.dt * np.arange(lead / self.dt)
        else:
            edges = history_edges(uncoupled.layout.timing.drive, self.parameters, lead)
        return Start(history, distinct(np.append(edges, solution.firing_times), -lead, 0))

    def record(
        self,
        system: FieldSystem,
        start: Start,
        progress: Progress,
        follow: Callable[[Solution], None],
    ) -> Recording:
        time, every = self.options.time, self.options.every
        times = sampling.sample_times(time, every, len(system.quantities)) if every else None
        wanted, taken = every, 0
        table = np.empty((0 if times is None else len(times), len(system.quantities)))
        checks = SampleChecks(system, self.parameters)
        rows_at_once = 1 + _VALUES_AT_ONCE // len(system.sources)

        def recording() -> Recording:
            assert times is not None and every is not None
            return Recording(
                times[:taken],
                system.recorded(table[:taken]),
                "+".join(solution.methods),
                self.dt,
                every,
                self.rtol,
                phases=system.code.main.phases,
                truncations=system.layout.truncations,
                is_noisy=bool(system.layout.common_noises),
                is_unphysical=bool(checks.negative_variance),
                late_step=None if self.monitor else solution.recent_step,
            )

        columns = len(system.quantities) if system.network else 0
        try:
            for solution in self.solve(system, start, 0.0, time):
                progress(solution.now / time)
                is_done = solution.now >= time
                if times is None:
                    if not (is_done or self.monitor or solution.steps * system.size > _PILOT_WORK):
                        continue
                    wanted = self._default_every(solution)
                    every = sampling.thinned(time, wanted, columns)
                    times = sampling.sample_times(time, every, len(system.quantities))
                    table = np.empty((len(times), len(system.quantities)))
                end = len(times) if is_done else int(np.searchsorted(times, solution.now))
                for first in range(taken, max(end, taken + 1), rows_at_once):
                    part = slice(first, min(first + rows_at_once, end))
                    values, quantities = solution.sample(times[part], table[part])
                    checks.check(solution, times[part], values, quantities)
                taken = end
                if self.scales:
                    self.scales.review(solution, is_done)
                follow(solution)
                solution.forget_before(solution.now)
        except KeyboardInterrupt:
            if not taken:
                raise
            raise Interrupted(recording()) from None
        if self.options.every is None and wanted:
            sampling.warn_if_thinned(time, wanted, columns)
        checks.report()
        return recording()

    def _default_every(self, solution: Solution) -> float:
        if self.monitor and self.dt:
            return fixed_step.default_every(self.options.time, self.dt)
        # One step of a high-order method spans as much as ten of a low-order one.
        time = self.options.time
        observed = observed_interval(solution.system.layout.timing, self.parameters, time)
        return sampling.round_down(min(time / 1000, solution.now / solution.steps, observed))

    def solve(
        self, system: FieldSystem, start: Start, begin: float, end: float
    ) -> Iterator[Solution]:
        """The solution, each time that it has grown."""
        timing = system.layout.timing
        longest = self.dt or (end - begin) / (2000 if timing.is_driven else 10)
        if not self.monitor:
            longest = longest_adaptive_step(timing, self.parameters, begin, end, longest)
        stepper = DORMAND_PRINCE if isinstance(self.stepper, Switching) else self.stepper
        floors = self.scales.floors_of(system) if self.scales else None
        solution = (SolutionWithEvents if system.layout.events else Solution)(
            system, self.parameters, stepper, self.rtol or 0, longest, (begin, end), floors
        )
        pieces = solution.start_from(start.history, start.jumps)
        if self.scales:
            self.scales.watch(solution)
        kinks = np.array([begin, *(() if start.jumps is None else start.jumps)])
        if self.monitor:
            delays = solution.echo_delays(len(kinks))
            jumps = np.add.outer(kinks if start.jumps is not None else [], delays)
            yield from self._fixed_steps(solution, jumps.ravel(), begin, end)
            return
        drive = find_inputs(timing.drive, self.parameters, begin, end)
        kinks = np.concatenate([kinks, drive.jumps, drive.edges(longest)])
        times = breakpoints(kinks, solution.echo_delays(len(kinks)), begin, end)
        times = np.append(times, np.add.outer(pieces[::4], solution.echo_delays(len(pieces))))
        times = distinct(times, begin, end, solution.longest_delay)
        stops = Stops(
            np.append(times, end), np.ones(len(times) + 1, np.bool_), np.empty((len(times) + 1, 0))
        )
        yield from adaptive_steps(solution, stops, self.stepper)

    def _fixed_steps(
        self, solution: Solution, jumps: Floats, begin: float, end: float
    ) -> Iterator[Solution]:
        """Steps on the grid n·dt, cut around the drive and at the history's `jumps`."""
        assert self.monitor and self.cuts and self.dt
        system, dt = solution.system, self.dt
        sources = len(system.layout.common_noises)
        origin, last = math.floor(begin / dt + 1e-9), max(math.ceil(end / dt - 1e-9), end > 0)
        count, overall = 0, np.zeros((system.differential, 2))
        while origin + count < last:
            reviewed = min(fixed_step.next_review(count), last - origin)
            following = self.cuts.last_step(origin + count, origin + reviewed) - origin
            grid = (origin + np.arange(count, following + 1)) * dt
            grid[0], grid[-1] = solution.now, end if origin + following == last else grid[-1]
            inside = jumps[(jumps > solution.now) & (jumps < grid[-1])]
            is_off_grid = np.abs(inside / dt - np.round(inside / dt)) > 1e-6
            edges = np.union1d(self.cuts.times(grid), distinct(inside[is_off_grid], begin, end))
            noise = np.empty((len(edges) - 1, sources))
            for source in range(sources):
                normals = piece_normals(self.options.seed, source, grid, edges, dt)
                noise[:, source] = normals / np.sqrt(np.diff(edges))
            stops = Stops(edges[1:], np.full(len(noise), bool(sources or jumps.size)), noise)
            while not solution.advance(stops):
                yield solution
            count = following
            if count < reviewed:
                yield solution
                continue
            recent = _with_modes_pooled(system, solution.control.rate_change[: system.differential])
            # A filter's stages are as fast as the step allows, and show in what reads them.
            recent[[x.variable.is_hidden for x in system.unknowns[: system.differential]]] = 0
            solution.control.rate_change[:] = 0
            overall += recent
            is_settled = count >= fixed_step.SETTLING_STEPS or (end > 0 and origin + count == last)
            names = [each.name for each in system.unknowns]
            self.monitor.check(names, _rate_change(overall), _rate_change(recent), is_settled)
            yield solution


def _with_modes_pooled(system: FieldSystem, sums: Floats) -> Floats:
    """The Fourier modes of a phase are one density. A tiny one need not be accurate in itself."""
    sums, unknowns = sums.copy(), system.unknowns[: system.differential]
    for each in system.layout.truncations:
        is_own = np.array([x.at(None).variable == each.phase for x in unknowns], dtype=np.bool_)
        sums[is_own] = sums[is_own].sum(axis=0)
    return sums


def _rate_change(sums: Floats) -> Floats:
    return np.sqrt(sums[:, 0] / np.maximum(sums[:, 1], 1e-280))
