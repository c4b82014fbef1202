"""An oscillation on a baseline that drifts one way, as while a slow variable settles.

The drift can be far larger than the swing, which then crosses no fixed level. The average over
exactly one period holds nothing of the oscillation, and so is the baseline.
"""

import numpy as np
from numpy.polynomial import Chebyshev

from popc.runtime.arrays import Floats
from popc.runtime.measures.fluctuation import has_like_cycles
from popc.runtime.measures.waveform import MANY_CYCLES, Waveform

_DEGREE, _FITTED_SAMPLES = 4, 4001
# The share of a baseline's range that its net change has to make up.
_ONE_WAY = 0.9


def without_baseline(times: Floats, signal: Floats, least_range: float) -> Waveform | None:
    """The signal on the baseline's last level, if it then has like cycles of that range or more."""
    late = slice(len(times) // 2, None)
    stride = len(times[late]) // _FITTED_SAMPLES + 1
    if len(times[late]) < 8 * MANY_CYCLES or not np.isfinite(signal).all():
        return None
    some_times, some = times[late][::stride], signal[late][::stride]
    trend = Chebyshev.fit(some_times, some, _DEGREE)
    if np.ptp(trend(some_times)) < (some - trend(some_times)).std() / 2:
        return None
    found = Waveform.of(times[late], signal[late] - trend(times[late]))
    # The second pass has a period that the polynomial has not distorted.
    for _ in range(2):
        if len(found.starts) < MANY_CYCLES - 1:
            return None
        half = float(np.median(found.intervals)) / 2
        inside = (times >= times[0] + half) & (times <= times[-1] - half)
        baseline = _moving_average(times, signal, times[inside], half)
        ending = baseline[len(baseline) // 2 :]
        if abs(ending[-1] - ending[0]) < _ONE_WAY * np.ptp(ending):
            return None
        found = Waveform.of(times[inside], signal[inside] - baseline + baseline[-1])
    is_clear = has_like_cycles(found.settled) and 2 * found.amplitude > least_range
    return found if is_clear else None


def _moving_average(times: Floats, signal: Floats, at: Floats, half: float) -> Floats:
    areas = np.diff(times) * ((signal[1:] + signal[:-1]) / 2 - signal[-1])
    integral = np.append(0.0, np.cumsum(areas))
    before, after = (np.interp(at + shift, times, integral) for shift in (-half, half))
    return np.asarray((after - before) / (2 * half) + signal[-1])
