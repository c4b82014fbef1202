"""Firing rates in a form that can be compared.

N units record a rate r as a count in each interval Δ, whose shot noise has the variance r/(NΔ). So
every system's rate is smoothed by one kernel: until the noise is small, but no further than the
units' own rate stays correlated. The variance over the units of such a smoothed train then gives
the finite-N fluctuation, as a variable's variance does for its mean.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from popc.runtime.abi import Statistic
from popc.runtime.arrays import Floats
from popc.runtime.measures.spectra import autocorrelation
from popc.runtime.measures.window import Window

# The spikes within the kernel that are enough, and the fewest kernels that fit into the window.
_ENOUGH_SPIKES, _FEWEST_KERNELS = 1000, 50
# In standard errors: a correlation between samples that shot noise alone would not give.
_SIGNIFICANT = 5


def smoothing_of(exact: Window, counted: Sequence[Statistic]) -> dict[Statistic, int]:
    """The kernel's half-width in samples, for the rates and the observables that read one."""
    widths = {each: _half_width(exact, each) for each in counted if each.is_mean}
    return dict.fromkeys(counted, max(widths.values(), default=1)) | widths


def _half_width(exact: Window, rate: Statistic) -> int:
    signal = exact.signals[rate]
    most = len(signal) // _FEWEST_KERNELS
    if most < 2 or not np.ptp(signal):
        return 1
    spikes = exact.size(rate.variable) * exact.spacing * signal.mean()
    # Shot noise is white, and shows only at the lag 0.
    correlation = autocorrelation(signal)[1:]
    lags = np.arange(1, len(correlation) + 1)
    average = np.cumsum(correlation) / lags
    is_past = (correlation < average / 2) & (average * np.sqrt(lags * len(signal)) > _SIGNIFICANT)
    lasting = lags[is_past].min(initial=2 * most) / 2
    return max(1, int(min(_ENOUGH_SPIKES / spikes, lasting, most)))


def with_smooth_rates(window: Window, half_widths: Mapping[Statistic, int]) -> Window:
    recording = window.recording
    if not half_widths:
        return window
    quantities = dict(recording.quantities)
    for quantity in (each for each in half_widths if each in quantities):
        width, variable = half_widths[quantity], quantity.variable
        quantities[quantity] = _averaged(_averaged(quantities[quantity], width), width)
        if variable.population in recording.sizes:
            # The sum of the squares of a triangular kernel.
            share = (2 * width**2 + 1) / (3 * width**3)
            variance = quantities[quantity] * share / recording.every
            quantities[Statistic.cumulant(variable, variable)] = variance
    # They are no counts any more.
    return Window(replace(recording, quantities=quantities, events=()), window.discard)


def _averaged(signal: Floats, width: int) -> Floats:
    """Over so many samples."""
    sums = np.cumsum(np.pad(signal, (width - width // 2, width // 2), mode="reflect"))
    return np.asarray((sums[width:] - sums[:-width]) / width) if width > 1 else signal
