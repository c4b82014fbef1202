"""A recorded signal in six numbers."""

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.measures.fluctuation import is_constant, is_only_noise

MEASURES = ("mean", "std", "min", "max", "final", "period")


def summarise(times: Floats, signal: Floats, with_period: bool = True) -> dict[str, float | None]:
    with np.errstate(all="ignore"):
        numbers = (signal.mean(), signal.std(), signal.min(), signal.max(), signal[-1])
    values = [float(number) if np.isfinite(number) else None for number in numbers]
    return dict(
        zip(MEASURES, [*values, period(times, signal) if with_period else None], strict=True)
    )


def upward_crossings(times: Floats, signal: Floats, level: float, reset: float) -> Floats:
    """When the signal rises through `level`, each time after having been at or below `reset`."""
    marked = np.flatnonzero((signal <= reset) | (signal >= level))
    is_high = signal[marked] >= level
    after = marked[1:][is_high[1:] & ~is_high[:-1]]
    share = (level - signal[after - 1]) / (signal[after] - signal[after - 1])
    return np.asarray(times[after - 1] + share * (times[after] - times[after - 1]))


def cycle_starts(times: Floats, signal: Floats) -> Floats:
    """Upward crossings of the middle of the range, each after a visit to its lowest quarter."""
    low, high = signal.min(), signal.max()
    if not np.isfinite([low, high]).all() or is_constant(signal):
        return np.empty(0)
    return upward_crossings(times, signal, (low + high) / 2, low + (high - low) / 4)


def period(times: Floats, signal: Floats) -> float | None:
    """The mean time between cycle starts; None where the signal rests or only fluctuates."""
    starts = cycle_starts(times, signal)
    is_cyclic = len(starts) > 1 and not _has_died_out(times, signal, starts)
    if not is_cyclic or is_only_noise(signal, starts, None):
        return None
    return float(np.diff(starts).mean())


def _has_died_out(times: Floats, signal: Floats, starts: Floats) -> bool:
    """Whether the cycles were a transient, after which the signal lay still for long."""
    longest = np.diff(starts).max()
    if times[-1] - starts[-1] < 4 * longest:
        return False
    return bool(np.ptp(signal[times >= times[-1] - 2 * longest]) < np.ptp(signal) / 4)
