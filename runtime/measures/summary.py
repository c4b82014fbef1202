"""A recorded signal in six numbers."""

import numpy as np

from popc.runtime.arrays import Floats

MEASURES = ("mean", "std", "min", "max", "final", "period")

# Relative to the signal's size. A smaller range is rest, up to the integrator's error.
_AT_REST = 1e-6
# Coefficients of variation of the intervals. A few can agree well by chance.
_REGULAR, _REGULAR_IF_FEW = 0.12, 0.02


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
    if not np.isfinite([low, high]).all() or high - low <= _AT_REST * max(abs(low), abs(high)):
        return np.empty(0)
    return upward_crossings(times, signal, (low + high) / 2, low + (high - low) / 4)


def period(times: Floats, signal: Floats) -> float | None:
    """The mean time between cycle starts; None where the signal rests or only fluctuates."""
    starts = cycle_starts(times, signal)
    if len(starts) < 2 or _has_died_out(times, signal, starts) or _fluctuates(signal, starts):
        return None
    return float(np.diff(starts).mean())


def _has_died_out(times: Floats, signal: Floats, starts: Floats) -> bool:
    """Whether the cycles were a transient, after which the signal lay still for long."""
    longest = np.diff(starts).max()
    if times[-1] - starts[-1] < 4 * longest:
        return False
    return bool(np.ptp(signal[times >= times[-1] - 2 * longest]) < np.ptp(signal) / 4)


def _fluctuates(signal: Floats, starts: Floats) -> bool:
    """Whether the signal is noise: distributed like a normal one, and crossing irregularly.

    A sinusoid's kurtosis is 1.5 and a spike train's far above 3, whatever their timing. Noise that
    a resonance has filtered looks regular over a few cycles, but its amplitude wanders.
    """
    centred = (signal - signal.mean()) / np.ptp(signal)
    kurtosis = np.mean(centred**4) / np.mean(centred**2) ** 2
    skewness = np.mean(centred**3) / np.mean(centred**2) ** 1.5
    looks_normal = 2.0 < kurtosis < 5 and abs(skewness) < 0.9
    intervals = np.diff(starts)
    if len(intervals) < 2:
        return bool(looks_normal)
    irregularity = intervals.std() / intervals.mean()
    return bool(
        looks_normal and irregularity > (_REGULAR_IF_FEW if len(intervals) < 5 else _REGULAR)
    )
