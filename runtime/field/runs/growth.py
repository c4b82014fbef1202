"""Implicit steps are kept short enough for the modes that grow.

A long L-stable step damps every mode, the unstable ones too. While such a mode is smaller than the
tolerance no error estimate sees it, and the run would rest on an unstable state for ever. The modes
are the Jacobian's eigenvalues, so one that only a long delay makes unstable is not among them.
"""

import numpy as np

from popc.runtime.arrays import Complexes, Floats
from popc.runtime.field.runs.control import Stops
from popc.runtime.field.runs.solution import Solution

# A step h spoils a mode λ if h·Re λ and h·|λ| both exceed these.
_FELT_GROWTH, _RESOLVED = 0.05, 2.0
# Relative to the fastest rate. A smaller growth is the rounding of a conserved quantity's 0.
_ROUNDING = 1e-13
_STEPS_PER_CHECK = 8


def follow_growth(solution: Solution, count: int, stops: Stops, longest: float) -> bool:
    """Check the last `count` steps, and limit the next. False if some had to be taken back."""
    if not count:
        return True
    times, spans, _ = solution.last_steps(count)
    firsts = np.arange(0, count, max(_STEPS_PER_CHECK, solution.system.size))
    checked = [
        first + int(group.argmax())
        for first, group in zip(firsts, np.split(spans, firsts[1:]), strict=True)
    ]
    modes, steps = _modes(solution, times[checked] + spans[checked] / 2), spans[checked, None]
    speeds = np.abs(modes)
    grows = modes.real > _ROUNDING * speeds.max(axis=1, keepdims=True)
    is_spoilt = grows & (steps * modes.real > _FELT_GROWTH) & (steps * speeds > _RESOLVED)
    for group in np.flatnonzero(is_spoilt.any(axis=1))[:1]:
        limit = max(1 / speeds[group, is_spoilt[group]].max(), steps[group, 0] / 100)
        if limit > 1e-12 * abs(solution.now):
            solution.limit_steps(limit)
            solution.take_back(count - int(firsts[group]), stops)
            return False
    # A limit holds for as long as its mode grows.
    fastest = speeds[-1, grows[-1]].max(initial=0)
    is_needed = solution.control.longest < longest and fastest * longest > 1
    solution.limit_steps(max(1 / fastest, solution.control.longest) if is_needed else longest)
    return True


def _modes(solution: Solution, times: Floats) -> Complexes:
    """A delay counts as none where it is shorter than the time in which its term acts."""
    system, parameters = solution.system, solution.parameters
    slopes = system.jacobians_along(solution.sample(times)[0], parameters, times)
    own_rates = np.abs(slopes[:, system.sources, np.arange(len(system.sources))])
    is_prompt = system.lags(parameters) * own_rates < 1
    is_prompt &= system.lags(parameters) < solution.recent_step
    matrix = (slopes * is_prompt[:, None]) @ system.gather
    slow, fast = slice(system.differential), slice(system.differential, None)
    following = np.linalg.pinv(matrix[:, fast, fast]) @ matrix[:, fast, slow]
    return np.linalg.eigvals(matrix[:, slow, slow] - matrix[:, slow, fast] @ following)
