"""Measures of the firing of units, which apply to the rate of an event, such as mean(A.spike)."""

import numpy as np

from popc.runtime.abi import Statistic
from popc.runtime.errors import warn
from popc.runtime.measures.window import Window

# Intervals of a typical unit. With fewer, those that fit into the window are too much alike.
_ENOUGH_INTERVALS = 10


def mean_rate(window: Window, quantity: Statistic) -> float | None:
    """The spikes of one unit in a unit of time, from the window's first sample to its last."""
    if not window.is_rate(quantity) or len(window.times) < 2:
        return None
    rates = window.signals[quantity]
    in_intervals = rates[1:] if window.is_counted(quantity) else (rates[:-1] + rates[1:]) / 2
    return float(np.average(in_intervals, weights=np.diff(window.times)))


def interval_variation(window: Window, quantity: Statistic) -> float | None:
    """The standard deviation of a unit's intervals between spikes, over their mean.

    It is averaged over the recorded units that have two intervals or more, so that a difference
    between the units' rates adds nothing.
    """
    firings = window.recording.firings.get(quantity.variable) if window.is_rate(quantity) else None
    if firings is None:
        return None
    trains = [each for each in firings.by_unit(window.discard).values() if each.size]
    intervals = [np.diff(each) for each in trains if len(each) > 2 and np.ptp(each) > 0]
    if not intervals:
        return None
    if (typical := np.median([len(each) - 1 for each in trains])) < _ENOUGH_INTERVALS:
        warn(
            f"a typical unit has only {typical:.0f} intervals between the spikes of "
            f"{quantity.variable.name}, so their cv comes out too low. Lengthen the run."
        )
    return float(np.mean([each.std(ddof=1) / each.mean() for each in intervals]))
