"""Spikes, phase and the kind of motion, from one or two evenly sampled signals."""

import math
from dataclasses import dataclass

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.measures.fluctuation import REGULAR, Noise, is_only_noise
from popc.runtime.measures.summary import upward_crossings
from popc.runtime.measures.waveform import (
    LONGEST_PATTERN,
    MANY_CYCLES,
    Waveform,
    cycle_starts,
    denoised,
    settled_from,
)

CLASSES = ("rest", "periodic", "bursting", "irregular")
# No signal shows this class by its shape. It takes a Lyapunov exponent.
CHAOTIC = "chaotic"
# The shortest pause between bursts, over the longest interval within one.
_PAUSE = 2.0
# Relative to a transient's range. What is left after it may be the integrator's error.
_DIED_OUT = 1e-4
# In radians. A lag has settled once it is this near to the late ones.
_SETTLED_LAG = 1e-4


def spike_times(times: Floats, signal: Floats, threshold: float) -> Floats:
    """Upward crossings of a threshold, each after a fall a quarter of the way to the minimum."""
    signal = denoised(signal)
    if not signal.min() < threshold:
        return np.empty(0)
    return upward_crossings(times, signal, threshold, threshold - (threshold - signal.min()) / 4)


@dataclass(frozen=True)
class PhaseRelation:
    # In (−π, π]: by how much the second signal lags the first, once that has settled.
    phase: float
    # The modulus of the mean of e^(i·phase) over the cycles: 1 if the lag is constant.
    locking: float
    # "in-phase", "anti-phase", "out-of-phase" or "unlocked"
    relation: str


def phase_relation(first: Floats, second: Floats) -> PhaseRelation | None:
    """From two trains of spike times. The first's phase grows evenly between its spikes."""
    if len(first) < 2 or not (inside := second[(second >= first[0]) & (second <= first[-1])]).size:
        return None
    turns = np.exp(2j * np.pi * np.interp(inside, first, np.arange(len(first))))
    locking = float(abs(turns.mean()))
    deviations = np.angle(turns * turns[len(turns) // 2 :].mean().conjugate())
    phase = float(np.angle(turns[settled_from(deviations, _SETTLED_LAG) :].mean()))
    relation = ("in-phase", "out-of-phase", "anti-phase")[
        (abs(phase) > math.pi / 6) + (abs(phase) > 5 * math.pi / 6)
    ]
    return PhaseRelation(phase, locking, relation if locking > 0.8 else "unlocked")


def classify(signal: Floats, wave: Waveform, noise: Noise, fluctuates: bool) -> str:
    """One of CLASSES, for a signal and its waveform. If it `fluctuates`, cycles may differ."""
    late = np.ptp(signal[len(signal) // 2 :])
    if late <= noise.resolution:
        return "rest"
    # Of a few periods, each quarter may hold a smaller part of the swing than the one before.
    if _is_dying_out(signal) and not (len(wave.starts) < MANY_CYCLES and wave.recurrence):
        return "rest"
    if late <= noise.faint or late <= _DIED_OUT * np.ptp(signal):
        noise = noise._replace(any_shape=math.inf)
    if is_only_noise(wave, noise):
        return "rest"
    return _class_of_motion(wave.settled, fluctuates)


def _class_of_motion(wave: Waveform, fluctuates: bool) -> str:
    intervals = wave.intervals
    if len(intervals) < 2:
        return "periodic" if wave.recurrence else "irregular"
    if wave.has_stopped:
        return "irregular"
    if _has_bursts(intervals):
        return "bursting"
    if fluctuates and intervals.std() < REGULAR * intervals.mean():
        return "periodic"
    return "periodic" if _repeats(wave) else "irregular"


def _is_dying_out(signal: Floats) -> bool:
    """Whether the range shrinks from quarter to quarter, and not towards that of a cycle."""
    quarters = np.array_split(signal, 4)
    ranges = np.array([np.ptp(part) for part in quarters])
    if not (ranges[1:] < 0.85 * ranges[:-1]).all():
        return False
    if len(cycle_starts(np.arange(len(quarters[-1]), dtype=np.float64), quarters[-1])) < 2:
        return True
    # If the losses shrink geometrically, those to come add up to last² / (before − last).
    before, last = -np.diff(ranges)[1:]
    return bool(last**2 > (before - last) * ranges[-1] / 2)


def _has_bursts(intervals: Floats) -> bool:
    """Whether the intervals fall into short ones and pauses, with the short ones no fewer."""
    ordered = np.sort(intervals)
    ratios = (ordered[1:] / ordered[:-1])[max(len(ordered) // 2 - 1, 1) : -1]
    return bool((ratios > _PAUSE).any())


def _repeats(wave: Waveform) -> bool:
    """Whether the late intervals come back after some number of them, to half a per cent."""
    intervals = wave.intervals[len(wave.intervals) // 3 :]
    tolerance = 0.005 * intervals.mean()
    # A jump is timed only to the sample.
    if np.diff(wave.smooth).max() > wave.amplitude:
        tolerance = max(tolerance, min(2 * (wave.times[1] - wave.times[0]), 10 * tolerance))
    return any(
        np.abs(intervals[shift:] - intervals[:-shift]).max() < tolerance
        for shift in range(1, min(LONGEST_PATTERN, max(1, len(intervals) // 2)) + 1)
    )
