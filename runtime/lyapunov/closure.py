"""The Lyapunov exponents of a closure, along the very run that `simulate` makes."""

from dataclasses import replace

import numpy as np

from popc.runtime.abi import Kind
from popc.runtime.arrays import Floats
from popc.runtime.errors import warn
from popc.runtime.field.runs.simulate import simulate_field
from popc.runtime.field.runs.solution import Solution
from popc.runtime.field.steady.conserved import warn_of_totals, with_totals_fixed
from popc.runtime.field.steady.system import SteadyField
from popc.runtime.lyapunov import control
from popc.runtime.lyapunov.estimates import FEWEST_RECORDS, Growth, Span, leads_out
from popc.runtime.lyapunov.jumps import JumpError, Jumps, jumping_rate
from popc.runtime.lyapunov.vectors import Vectors, too_many
from popc.runtime.runs.interrupts import Interrupted
from popc.runtime.runs.options import RunOptions
from popc.runtime.runs.recording import Progress, Recording

# The vectors' tolerance: over that of an adaptive run, at least, and beside fixed steps.
_LOOSER, _FINEST, _WITH_FIXED_STEPS = 3.0, 1e-12, 1e-6
# Relative to a vector. An exponent whose steps may err by more is not resolved.
_LOST = 1e-2
# The samples of the run, which are checked as any run's are. It is a prime, unlike any period.
_SAMPLES = 1009


class _Follower:
    """It is shown each run as that grows. A run may be repeated, with other steps."""

    def __init__(self, count: int, span: Span, laws: Floats) -> None:
        self._count, self._span, self._laws = count, span, laws
        self._solution: Solution | None = None
        # Those of the present run, and of the last one that has reached its end.
        self.vectors: Vectors | None = None
        self.finished: Vectors | None = None

    def __call__(self, solution: Solution) -> None:
        if solution is not self._solution:
            self._solution, self.vectors = solution, None
        if solution.now <= self._span.start:
            return
        if self.vectors is None:
            rtol = solution.control.rtol
            self.tolerance = max(_LOOSER * rtol, _FINEST) if rtol else _WITH_FIXED_STEPS
            self.vectors = Vectors(solution, self._count, self._span, self.tolerance, self._laws)
        for time, jump in Jumps(solution, self.vectors).ahead():
            self.vectors.advance(time)
            jump()
        self.vectors.advance(solution.now)
        if solution.now >= self._span.end:
            self.finished = self.vectors


def closure_growth(
    system: SteadyField,
    parameters: Floats,
    options: RunOptions,
    count: int,
    span: Span,
    progress: Progress,
) -> Growth:
    """Fixed steps have no tolerance, so their error is had from a second run, with half the step
    and the same noise.
    """
    _refuse_jumps_on_a_network(system, None)
    laws = _conserved(system, parameters)
    if count > system.differential - len(laws) and not system.delays(parameters).any():
        raise too_many(count, system.differential - len(laws), len(laws))
    options = replace(options, every=options.time / _SAMPLES)
    first = _along_a_run(system, parameters, options, _Follower(count, span, laws), span, progress)
    if first.rtol or not first.dt:
        return first
    options, follower = replace(options, dt=first.dt / 2), _Follower(count, span, laws)
    try:
        second = _along_a_run(system, parameters, options, follower, span, progress)
    except KeyboardInterrupt:
        raise Interrupted(result=first) from None
    gaps = np.abs(second.estimate.exponents - first.estimate.exponents)
    return replace(second, numerical_errors=second.numerical_errors + gaps)


def _along_a_run(
    system: SteadyField,
    parameters: Floats,
    options: RunOptions,
    follower: _Follower,
    span: Span,
    progress: Progress,
) -> Growth:
    def growth_of(vectors: Vectors, run: Recording) -> Growth:
        c = vectors.control
        kept = slice(c.counters[control.RECORDS])
        records = span.start, c.times[kept], c.records[kept], 0 * c.growth
        found = Growth(*records, run.method, run.dt, run.rtol)
        errors = follower.tolerance * vectors.masking(found.estimate.exponents)
        for index in np.flatnonzero(errors > max(_LOST, follower.tolerance))[:1]:
            warn(
                f"exponent {index + 1} lies so far below the first, for the length of the delays, "
                "that it is not resolved. It may be −∞. Lower count or rtol."
            )
        errors *= c.counters[control.STEPS] / (vectors.now - span.start)
        late = run.times >= span.discard
        columns = (
            run.quantities[each.at(None)] if system.network else run.quantities[each]
            for each in system.unknowns
        )
        states = [
            x[late, each.variable.node] if x.ndim > 1 else x[late]
            for x, each in zip(columns, system.unknowns, strict=True)
        ]
        is_confined = leads_out(np.array(states), vectors.present[0], vectors.units)
        return replace(found, numerical_errors=errors, is_confined=is_confined)

    try:
        run = simulate_field(system, parameters, options, progress, follow=follower)
    except Interrupted as stop:
        vectors = follower.finished or follower.vectors
        if not (vectors and stop.recording):
            raise KeyboardInterrupt from None
        if vectors.control.counters[control.RECORDS] < FEWEST_RECORDS:
            raise KeyboardInterrupt from None
        raise Interrupted(result=growth_of(vectors, stop.recording)) from None
    _refuse_jumps_on_a_network(system, run)
    assert follower.finished
    return growth_of(follower.finished, run)


def _conserved(system: SteadyField, parameters: Floats) -> Floats:
    """By total and unknown: the weights of those that the analyses hold at their initial values."""
    if system.network or system.events or system.layout.common_noises:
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
