"""From a run to the periodic orbit that it approaches."""

from dataclasses import dataclass

import numpy as np

from popc.runtime.arrays import Floats, Integers
from popc.runtime.cycles.collocation import solve_orbit
from popc.runtime.cycles.floquet import Floquet, floquet
from popc.runtime.cycles.mesh import FEWEST_INTERVALS, MOST_INTERVALS, Mesh
from popc.runtime.cycles.orbit import Orbit
from popc.runtime.equilibria.newton import converge
from popc.runtime.equilibria.system import wrapped
from popc.runtime.field.runs.solution import Solution
from popc.runtime.field.steady.free_runs import free_run, values_of
from popc.runtime.field.steady.system import SteadyField
from popc.runtime.field.workload import GrowingRuns
from popc.runtime.measures.summary import upward_crossings
from popc.runtime.stepping.segments import History

ACCURACY = 1e-6
_RTOL = 1e-8
_MOST_RETURNS = 32
# From one run to the next.
_GROWTH = 4
# In the system's typical times.
_LONGEST_RUN = 1e10
# Relative to the ranges: how closely a run must repeat itself, and follow the orbit found.
_RETURNED, _FOLLOWED = 0.03, 0.05
# The same between the rounds of a shorter orbit.
_WIDEST_GAP = 1e-2


@dataclass(frozen=True)
class Destination:
    """Where a run went: to an orbit, to rest, or in the time given to neither."""

    time: float
    orbit: Orbit | None = None
    rest: Floats | None = None


def destination(
    system: SteadyField,
    parameters: Floats,
    history: History | None,
    most_steps: int,
    takes_any: bool = False,
) -> Destination:
    """Runs of growing length, until one settles. `history` is None for the `init` lines.

    With `takes_any`, a stable orbit near the last run will do, even if that has not reached it.
    """
    time = 20 * system.memory_time(parameters) or 1 / system.typical_rate
    longest = _LONGEST_RUN / system.typical_rate
    unscaled = history and (lambda times: system.units[:, None] * history(times))
    runs = GrowingRuns(system.layout)
    while True:
        for solution in free_run(system, parameters, unscaled, time, _RTOL):
            if solution.steps > most_steps:
                break
        times = solution.step_times[solution.step_times >= solution.now / 2]
        if len(times) > 30 or time > longest:
            times = np.append(times, solution.now)
            values = values_of(system, solution, times)
            rest = _rest(system, parameters, values[:, : system.size])
            is_last_try = takes_any and solution.steps > most_steps
            orbit = (
                _approached(system, solution, times, values, is_last_try) if rest is None else None
            )
            if rest is not None or orbit or solution.steps > most_steps or time > longest:
                return Destination(solution.now, orbit, rest)
        runs.check_next(time, _GROWTH)
        time *= _GROWTH


def _rest(system: SteadyField, parameters: Floats, states: Floats) -> Floats | None:
    late = states[len(states) // 2 :]
    if np.ptp(late, axis=0).max() > 1e-6 * np.abs(late).max() + 1e-12:
        return None
    found = converge(system, late[-1:], parameters)
    is_there = len(found) and np.abs(found[0] - late[-1]).max() <= 1e-5 * np.abs(late).max() + 1e-11
    return found[0] if is_there else None


def _approached(
    system: SteadyField, solution: Solution, times: Floats, values: Floats, takes_any: bool
) -> Orbit | None:
    """The orbit near the run's last return, if the run is closing in on it."""
    angles = np.isin(system.sources, system.phases)
    is_turning = angles & (np.ptp(values, axis=0) > 2 * np.pi)
    seen = np.where(is_turning, np.sin(values), values)
    ranges = np.maximum(np.ptp(seen, axis=0), 1e-3 * np.ptp(seen, axis=0).max())
    signal = seen[:, int(ranges[: system.differential].argmax())]
    level = signal.min() + 0.55 * np.ptp(signal)
    starts = upward_crossings(times, signal, level, signal.min() + 0.3 * np.ptp(signal))
    if len(starts) < 4:
        return None
    returns = values_of(system, solution, starts)
    late_misses, early_misses = (
        np.abs(np.where(angles, np.angle(np.exp(1j * gaps)), gaps) / ranges).max(axis=1)
        for gaps in (returns[-1] - returns[-2::-1], returns[1:] - returns[0])
    )
    misses = late_misses[: min(_MOST_RETURNS, len(starts) // 3)]
    # On a torus some later return is close too, but it comes no closer with time.
    is_closing = misses < np.maximum(early_misses[: len(misses)] / 2, 1e-4)
    is_closing[0] = True
    # Past a period doubling, the first return is close as well. The true period's is far closer.
    candidates = np.flatnonzero(
        is_closing & (misses < _RETURNED) & (misses <= np.minimum.accumulate(misses))
    )
    for count in candidates[:3] + 1:
        begin, end = starts[-1 - count], starts[-1]
        guess = _sampled(system, solution, times, begin, end)
        orbit = settled(guess)
        if orbit is None or rounds_in(orbit) > 1:
            continue
        late = _distance(orbit, guess)
        early = _distance(orbit, _sampled(system, solution, times, starts[0], starts[count]))
        is_on_it = late < 1e-4
        if is_on_it or (
            (takes_any or late < min(early, _FOLLOWED)) and floquet(orbit).unstable == 0
        ):
            return orbit
    return None


def _sampled(
    system: SteadyField, solution: Solution, times: Floats, begin: float, end: float
) -> Orbit:
    """A stretch of the run, on a mesh that is fine where the integrator's steps were."""
    steps = np.concatenate([[begin], times[(times > begin) & (times < end)], [end]])
    count = int(np.clip(len(steps) // 2, 2 * FEWEST_INTERVALS, MOST_INTERVALS))
    edges = np.interp(np.linspace(0, len(steps) - 1, count + 1), np.arange(len(steps)), steps)
    mesh = Mesh((edges - begin) / (end - begin))
    states = values_of(system, solution, begin + np.append(0, mesh.points) * (end - begin))
    states = states[:, : system.size]
    gain = states[-1] - states[0]
    winding = gain - wrapped(system, gain)
    whole_turns = states[0] - wrapped(system, states[0])
    profile = states[1:] - whole_turns - np.outer(mesh.points, gain - winding)
    parameters = solution.parameters[: len(system.parameter_names)]
    orbit = Orbit(system, parameters, mesh, profile, float(end - begin), winding)
    if not system.delay_variables:
        return orbit
    # The filters have set the steps, and a convolution is dear on so fine a mesh.
    return orbit.on(orbit.suited_mesh(100 * ACCURACY, FEWEST_INTERVALS)).with_delay_variables()


def _distance(orbit: Orbit, stretch: Orbit) -> float:
    """How far the stretch strays from the orbit as a set, at a few of its points.

    The delayed values count too: in its present values alone, a scalar orbit is an interval.
    """
    system, grid = orbit.system, np.append(0, orbit.mesh.points)
    some = stretch.values_at(stretch.mesh.points[:: max(1, len(stretch.profile) // 24)])
    positions = np.interp(np.linspace(0, len(grid) - 1, 4 * len(grid)), np.arange(len(grid)), grid)
    path, ranges = orbit.values_at(positions), orbit.ranges[system.sources]
    offsets, angles = some[:, None] - path[:-1], np.isin(system.sources, system.phases)
    offsets[..., angles] = np.angle(np.exp(1j * offsets[..., angles]))
    offsets /= ranges
    chords = np.diff(path, axis=0) / ranges
    shares = np.clip((offsets * chords).sum(axis=2) / ((chords**2).sum(axis=1) + 1e-300), 0, 1)
    return float(np.abs(offsets - shares[..., None] * chords).max(axis=2).min(axis=1).max())


def rounds_in(orbit: Orbit) -> int:
    """How often it goes round a shorter orbit. At a fast jump, a slight lag is a large gap."""
    some = np.linspace(0, 1, 101)
    counts, here = np.arange(_MOST_RETURNS, 1, -1), orbit.at(some)

    def gaps(counts: Integers, every: int) -> Floats:
        positions = some[::every] + 1 / counts[:, None]
        there = orbit.at(positions.ravel()).reshape(*positions.shape, orbit.system.size)
        return np.asarray(
            np.abs(wrapped(orbit.system, there - here[::every]) / orbit.ranges).max(2)
        )

    # A few of the positions rule most counts out.
    counts = counts[gaps(counts, 20).max(axis=1) < _WIDEST_GAP]
    for count, sizes in zip(counts.tolist(), gaps(counts, 1), strict=True):
        if np.quantile(sizes, 0.8) < 1e-4 and sizes.max() < _WIDEST_GAP:
            return int(count)
    return 1


def settled(
    guess: Orbit, accuracy: float = ACCURACY, fewest: int = FEWEST_INTERVALS
) -> Orbit | None:
    """The orbit near a guess, on a mesh that suits it."""
    orbit = solve_orbit(guess)
    for _ in range(4):
        orbit = orbit and solve_orbit(orbit.on(orbit.suited_mesh(accuracy, fewest)))
        if orbit is None or orbit.error < 3 * accuracy:
            break
    return orbit


def resolved(orbit: Orbit, count: int, tolerance: float) -> tuple[Orbit, Floquet, float]:
    """The orbit and its multipliers, on a mesh that is halved until they stop changing.

    A mesh that suits the orbit need not suit its perturbations. The last result is the error: the
    larger of the trivial multiplier's, and of the leading ones' last change.
    """
    found, error = floquet(orbit, count), np.inf
    while len(orbit.mesh.widths) <= 2 * MOST_INTERVALS and not error < tolerance:
        if not orbit.may_be_refined:
            return orbit, found, error if error < np.inf else found.trivial_error
        finer = solve_orbit(orbit.on(orbit.mesh.halved()))
        if finer is None:
            break
        before, orbit, found = found, finer, floquet(finer, count)
        leading = min(3, len(before.others), len(found.others))
        sizes = [np.abs(each.others[:leading]) for each in (before, found)]
        change = float((np.abs(sizes[0] - sizes[1]) / np.maximum(sizes[1], 1)).max(initial=0))
        error = change if found.is_exact else max(change, found.trivial_error)
    return orbit, found, error
