"""Firing rates that are counts, and their shot noise.

N units record a rate r as a count in each interval Δ, whose shot noise has the variance r/(NΔ). A
triangular kernel smooths it until that noise is small, but no further than the rate itself stays
correlated.
"""

import math

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.measures.spectra import autocorrelation

# The spikes within the kernel that are enough, and the fewest kernels that fit into the window.
_ENOUGH_SPIKES, _FEWEST_KERNELS = 1000, 50
# By how much the variance of the rate itself has to exceed that of the shot noise that is left.
_FAINT_NOISE = 100
# In standard errors: a correlation between samples that shot noise alone would not give.
_SIGNIFICANT = 5
# More than the negative correlation that regular units bring about when they fire out of step.
_OPPOSED = 0.2


def half_width(signal: Floats, spikes: float) -> int:
    """The kernel's, in samples, of which each counts so many `spikes` on average."""
    most = len(signal) // _FEWEST_KERNELS
    if most < 2 or not np.ptp(signal):
        return 1
    # Shot noise is white, and shows only at the lag 0.
    correlation = autocorrelation(signal)[1:]
    lags = np.arange(1, len(correlation) + 1)
    average = np.cumsum(correlation) / lags
    is_past = (correlation < average / 2) & (average * np.sqrt(lags * len(signal)) > _SIGNIFICANT)
    # A rhythm of a few samples has no lasting correlation, and shows by a negative one.
    is_past |= correlation < -max(_OPPOSED, _SIGNIFICANT / math.sqrt(len(signal)))
    lasting = lags[is_past].min(initial=2 * most) / 2
    # Volleys that dwarf the shot noise need no smoothing, and a kernel as wide as their period
    # would level them.
    noise = signal.mean() ** 2 / spikes
    needed = _FAINT_NOISE * noise / max(signal.var() - noise, 1e-300)
    return max(1, int(min(_ENOUGH_SPIKES / spikes, needed, lasting, most)))


def smoothed(signal: Floats, width: int) -> Floats:
    return _averaged(_averaged(signal, width), width)


def noise_share(width: int) -> float:
    """Of the shot noise's variance, what is left: the sum of the squares of the kernel."""
    return (2 * width**2 + 1) / (3 * width**3)


def _averaged(signal: Floats, width: int) -> Floats:
    """Over so many samples."""
    sums = np.cumsum(np.pad(signal, (width - width // 2, width // 2), mode="reflect"))
    return np.asarray((sums[width:] - sums[:-width]) / width) if width > 1 else signal
