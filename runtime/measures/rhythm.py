"""Spikes, amplitude, phase and the kind of motion, from one or two evenly sampled signals."""

import math
from dataclasses import dataclass

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.measures.fluctuation import REGULAR, is_only_noise
from popc.runtime.measures.spectra import autocorrelation
from popc.runtime.measures.summary import cycle_starts, upward_crossings

CLASSES = ("rest", "periodic", "bursting", "irregular")
# The shortest pause between bursts, over the longest interval within one.
_PAUSE = 2.0
_LONGEST_PATTERN = 16


def settled(times: Floats, signal: Floats) -> tuple[Floats, Floats]:
    """Without the start, as far as that further_seeds well outside the range of the second half."""
    late = signal[len(signal) // 2 :]
    margin = np.ptp(late) / 4
    outside = np.flatnonzero((signal < late.min() - margin) | (signal > late.max() + margin))
    first = int(outside[-1]) + 1 if outside.size else 0
    return times[first:], signal[first:]


def denoised(signal: Floats) -> Floats:
    """Smoothed if it is rough from sample to sample, over a small part of its own time scale."""
    if len(signal) < 50 or np.median(np.abs(np.diff(signal, 2))) <= 0.05 * signal.std():
        return signal
    from scipy.ndimage import gaussian_filter1d

    correlation = autocorrelation(signal)
    width = int((correlation[1:] < correlation[1] / 2).argmax()) / 8
    return np.asarray(gaussian_filter1d(signal, width, mode="nearest")) if width > 0.5 else signal


def spike_times(times: Floats, signal: Floats, threshold: float | None = None) -> Floats:
    """Upward crossings of a threshold, each after a fall a quarter of the way to the minimum.

    With no threshold, they are the settled signal's cycle starts.
    """
    if threshold is None:
        times, signal = settled(times, signal)
        return cycle_starts(times, denoised(signal))
    signal = denoised(signal)
    if not signal.min() < threshold:
        return np.empty(0)
    return upward_crossings(times, signal, threshold, threshold - (threshold - signal.min()) / 4)


def amplitude(times: Floats, signal: Floats) -> float:
    """Half the range within a cycle, averaged over the cycles: A for A sin t."""
    times, signal = settled(times, signal)
    signal = denoised(signal)
    edges = np.searchsorted(times, cycle_starts(times, signal))
    if len(edges) < 2:
        return float(np.ptp(signal) / 2)
    highs, lows = (each.reduceat(signal, edges)[:-1] for each in (np.maximum, np.minimum))
    return float((highs - lows).mean() / 2)


@dataclass(frozen=True)
class PhaseRelation:
    # In (−π, π]: by how much the second signal lags the first.
    phase: float
    # The modulus of the mean of e^(i·phase) over the cycles: 1 if the lag is constant.
    locking: float
    # "in-phase", "anti-phase", "out-of-phase" or "unlocked"
    relation: str


def phase_relation(first: Floats, second: Floats) -> PhaseRelation | None:
    """From two trains of spike times. The first's phase grows evenly between its spikes."""
    if len(first) < 2 or not (inside := second[(second >= first[0]) & (second <= first[-1])]).size:
        return None
    mean = np.exp(2j * np.pi * np.interp(inside, first, np.arange(len(first)))).mean()
    phase, locking = float(np.angle(mean)), float(abs(mean))
    relation = ("in-phase", "out-of-phase", "anti-phase")[
        (abs(phase) > math.pi / 6) + (abs(phase) > 5 * math.pi / 6)
    ]
    return PhaseRelation(phase, locking, relation if locking > 0.8 else "unlocked")


def classify(times: Floats, signal: Floats, fluctuation: float) -> str:
    """One of CLASSES. `fluctuation` is the size of the noise in it: 0 if none, inf if unknown."""
    if _is_dying_out(signal):
        return "rest"
    times, signal = settled(times, signal)
    smooth = denoised(signal)
    spikes = cycle_starts(times, smooth)
    if is_only_noise(signal, spikes, fluctuation):
        return "rest"
    intervals = np.diff(spikes)
    if len(intervals) < 2:
        return "irregular"
    if _has_bursts(intervals):
        return "bursting"
    if fluctuation and intervals.std() < REGULAR * intervals.mean():
        return "periodic"
    return "periodic" if _repeats(intervals[len(intervals) // 3 :]) else "irregular"


def _is_dying_out(signal: Floats) -> bool:
    """Whether the range shrinks from quarter to quarter, as it does on the way to rest."""
    if len(signal) < 8:
        return False
    ranges = np.array([np.ptp(part) for part in np.array_split(signal, 4)])
    is_shrinking = (ranges[1:] < 0.85 * ranges[:-1]).all()
    return bool(is_shrinking or np.ptp(signal[len(signal) // 2 :]) < 1e-4 * ranges[0])


def _has_bursts(intervals: Floats) -> bool:
    """Whether the intervals fall into short ones and pauses, with the short ones no fewer."""
    ordered = np.sort(intervals)
    ratios = (ordered[1:] / ordered[:-1])[max(len(ordered) // 2 - 1, 1) : -1]
    return bool((ratios > _PAUSE).any())


def _repeats(intervals: Floats) -> bool:
    """Whether the intervals come back after some number of them, to half a per cent."""
    return any(
        np.abs(intervals[shift:] - intervals[:-shift]).max() < 0.005 * intervals.mean()
        for shift in range(1, min(_LONGEST_PATTERN, max(1, len(intervals) // 2)) + 1)
    )
