"""The Lyapunov exponents of a closure, along the very run that `simulate` makes."""

from dataclasses import replace

import numpy as np

from popc.runtime.abi import Kind
from popc.runtime.arrays import Floats
from popc.runtime.errors import ComputationError, warn
from popc.runtime.field.runs.simulate import simulate_field
from popc.runtime.field.runs.solution import Solution
from popc.runtime.field.steady.conserved import warn_of_totals, with_totals_fixed
from popc.runtime.field.steady.system import SteadyField
from popc.runtime.field.system import FieldSystem
from popc.runtime.lyapunov import control
from popc.runtime.lyapunov.estimates import FEWEST_RECORDS, Growth, Span, is_off_attractor, masking
from popc.runtime.lyapunov.jumps import JumpError, Jumps, jumping_rate
from popc.runtime.lyapunov.vectors import Vectors
from popc.runtime.runs.interrupts import Interrupted
from popc.runtime.runs.options import RunOptions
from popc.runtime.runs.recording import Progress, Recording

# What a step may add to the logarithm of a vector's growth: over the tolerance of an adaptive run,
# and with fixed steps. The vectors' own tolerance is that, up to the last of these.
_OVER_RTOL, _WITH_FIXED_STEPS, _LOOSEST = 10, 1e-6, 1e-4
_FINEST_RTOL = 1e-13
# The share of an error bar up to which a bound on the steps' errors is simply added to it, and the
# factor on the tolerance of the run that is made otherwise.
_NEGLIGIBLE, _TIGHTER = 0.3, 100
# The samples of the run, which are checked as any run's are. It is a prime, unlike any period.
_SAMPLES = 1009


def _step_error(rtol: float | None) -> float:
    return _OVER_RTOL * max(rtol, _FINEST_RTOL) if rtol else _WITH_FIXED_STEPS


class _Follower:
    """It is shown each run as that grows. A run may be repeated, with other steps."""

    def __init__(self, count: int, span: Span, laws: Floats, progress: Progress) -> None:
        self._count, self._span, self._laws, self._progress = count, span, laws, progress
        self._solution: Solution | None = None
        # Those of the present run, and of the last one that has reached its end.
        self.vectors: Vectors | None = None
        self.finished: Vectors | None = None

    def __call__(self, solution: Solution) -> None:
        if solution is not self._solution:
            self._solution, self.vectors = solution, None
        if solution.now <= self._span.start:
            self._tell(solution.now)
            return
        if self.vectors is None:
            tolerance = min(_step_error(solution.control.rtol), _LOOSEST)
            self.vectors = Vectors(solution, self._count, self._span, tolerance, self._laws)
        for time, jump in Jumps(solution, self.vectors).ahead():
            self.vectors.advance(time, self._tell)
            jump()
        self.vectors.advance(solution.now, self._tell)
        if solution.now >= self._span.end:
            self.finished = self.vectors

    def _tell(self, time: float) -> None:
        self._progress(time / self._span.end)

    def growth(self, run: Recording) -> Growth:
        vectors = self.finished or self.vectors
        assert vectors and self._solution
        c, span = vectors.control, self._span
        kept = slice(c.counters[control.RECORDS])
        records = span.start, c.times[kept], c.records[kept], 0 * c.growth
        found = Growth(*records, run.method, run.dt, run.rtol)
        past = vectors.lags, vectors.strengths, vectors.tolerance
        errors = _step_error(run.rtol) * masking(found.estimate.exponents, *past)
        system, rate = self._solution.system, vectors.steps_in_unit_time
        is_shown = np.array([not each.variable.is_hidden for each in system.unknowns])
        states = _states(system, run)[:, run.times >= span.discard]
        is_off = is_off_attractor(states, vectors.present[0, is_shown], vectors.units[is_shown])
        found = replace(found, is_off_attractor=is_off).widened(errors * rate)
        return vectors.filters.allowed_for(found, run.delay_errors, rate, vectors.tolerance)

    def so_far(self, stop: KeyboardInterrupt) -> KeyboardInterrupt:
        """What to raise at Ctrl-C: with a result, if there is enough for one."""
        vectors, run = self.finished or self.vectors, getattr(stop, "recording", None)
        if run and vectors and vectors.control.counters[control.RECORDS] >= FEWEST_RECORDS:
            return Interrupted(result=self.growth(run))
        return KeyboardInterrupt()


def closure_growth(
    system: SteadyField,
    parameters: Floats,
    options: RunOptions,
    count: int,
    span: Span,
    progress: Progress,
) -> Growth:
    """Where no bound shows the steps to be fine enough, a run with finer ones has to."""
    _refuse_jumps_on_a_network(system, None)
    laws = _conserved(system, parameters)
    options, earlier = replace(options, every=options.time / _SAMPLES), None
    while True:
        follower = _Follower(count, span, laws, progress)
        try:
            run = simulate_field(system, parameters, options, follow=follower)
        except KeyboardInterrupt as stop:
            raise (earlier and Interrupted(result=earlier)) or follower.so_far(stop) from None
        except ComputationError:
            if not (earlier and earlier.rtol):
                raise
            return _unresolved(earlier)
        _refuse_jumps_on_a_network(system, run)
        vectors = follower.finished
        assert vectors
        found, doubts = follower.growth(run), _step_error(run.rtol) * vectors.magnification
        exponents, errors = found.estimate
        if run.rtol and (doubts < _NEGLIGIBLE * errors).all():
            return found.widened(doubts)
        gaps = np.abs(exponents - earlier.estimate.exponents) if earlier else np.inf
        if earlier and not (run.rtol and (gaps > errors + earlier.estimate.errors).any()):
            return found.widened(gaps)
        if run.rtol and run.rtol < 2 * _FINEST_RTOL:
            return _unresolved(found.widened(gaps if earlier else 0.0))
        if run.rtol:
            options = replace(options, rtol=max(run.rtol / _TIGHTER, _FINEST_RTOL))
        else:
            options = replace(options, dt=run.dt and run.dt / 2)
        earlier = found


def _unresolved(growth: Growth) -> Growth:
    warn(
        "the tangent vectors swell and shrink so much, as on a canard or in very fast jumps, that "
        "no tolerance shows the exponents to be resolved. Their bars are widened to take in 0."
    )
    return growth.widened(np.abs(growth.estimate.exponents))


def _states(system: FieldSystem, run: Recording) -> Floats:
    """By time, for each unknown that is no filter's, at each node."""
    shown = (each for each in system.code.main.unknowns if not each.variable.is_hidden)
    return np.column_stack([run.quantities[each] for each in shown]).T


def _conserved(system: SteadyField, parameters: Floats) -> Floats:
    """By total and unknown: the weights of those that the analyses hold at their initial values."""
    layout = system.layout
    if system.network or system.events or layout.common_noises or layout.timing.filters:
        return np.empty((0, system.size))
    fixed = with_totals_fixed(system, parameters[None])
    warn_of_totals(fixed)
    return np.reshape(fixed.conserved, (-1, system.size))


def _refuse_jumps_on_a_network(system: SteadyField, run: Recording | None) -> None:
    """Only a `run` shows whether a variance is 0."""
    if not system.network:
        return
    for event in system.events:
        cause = f"on a network, no tangent vector follows the event '{event.name}'"
        raise JumpError(event.place, cause, "Write it as a short pulse in an equation.")
    variances = (x for key, x in run.quantities.items() if key.kind is Kind.VARIANCE) if run else ()
    has_point_mass = any((each[-1] == 0).any() for each in variances)
    for rate in system.layout.tangent.jumping:
        if has_point_mass or not rate.needs_point_mass:
            raise jumping_rate(rate.name, rate.place, "on a network")
