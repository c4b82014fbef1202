"""A recorded signal in six numbers."""

import numpy as np

from popc.runtime.arrays import Floats

MEASURES = ("mean", "std", "min", "max", "final", "period")


def summarise(signal: Floats) -> dict[str, float | None]:
    """All but the period."""
    with np.errstate(all="ignore"):
        numbers = (signal.mean(), signal.std(), signal.min(), signal.max(), signal[-1])
    values = [float(number) if np.isfinite(number) else None for number in numbers]
    return dict(zip(MEASURES, values, strict=False))


def upward_crossings(times: Floats, signal: Floats, level: float, reset: float) -> Floats:
    """When the signal rises through `level`, each time after having been at or below `reset`."""
    marked = np.flatnonzero((signal <= reset) | (signal >= level))
    is_high = signal[marked] >= level
    after = marked[1:][is_high[1:] & ~is_high[:-1]]
    share = (level - signal[after - 1]) / (signal[after] - signal[after - 1])
    return np.asarray(times[after - 1] + share * (times[after] - times[after - 1]))
