"""A recorded signal in six numbers."""

import math

import numpy as np

from popc.runtime.arrays import Floats

MOMENTS_AND_EXTREMES = ("mean", "std", "min", "max", "final")
MEASURES = (*MOMENTS_AND_EXTREMES, "period")


def summarise(signal: Floats) -> dict[str, float | None]:
    """All but the period."""
    return {key: values[0] for key, values in summarise_columns(signal).items()}


@np.errstate(all="ignore")
def summarise_columns(table: Floats) -> dict[str, list[float | None]]:
    numbers = table.mean(axis=0), table.std(axis=0), table.min(axis=0), table.max(axis=0), table[-1]
    return {
        key: [float(x) if math.isfinite(x) else None for x in np.ravel(row)]
        for key, row in zip(MOMENTS_AND_EXTREMES, numbers, strict=True)
    }


def upward_crossings(times: Floats, signal: Floats, level: float, reset: float) -> Floats:
    """When the signal rises through `level`, each time after having been at or below `reset`."""
    marked = np.flatnonzero((signal <= reset) | (signal >= level))
    is_high = signal[marked] >= level
    after = marked[1:][is_high[1:] & ~is_high[:-1]]
    share = (level - signal[after - 1]) / (signal[after] - signal[after - 1])
    return np.asarray(times[after - 1] + share * (times[after] - times[after - 1]))
