"""The one rule for whether a signal is only noise, or moves.

Noise around a rest state is small or distributed normally, and does not repeat itself. Size and
shape alone cannot tell: over a few cycles, a skewed oscillation is as near to normal as noise is.
"""

import math
from typing import NamedTuple

import numpy as np

from popc.runtime.arrays import Floats
from popc.runtime.measures.waveform import CLEAN, Waveform, is_rough

# In units of the size of finite-N fluctuations: what is one whatever its shape, and what is one if
# it is distributed normally, as after amplification by a weakly damped mode.
ANY_FLUCTUATION, NORMAL_FLUCTUATION = 3.0, 15.0
# How much the cycles of a noisy oscillation may differ. A few cycles of noise can be alike by
# chance, so the limit grows with their number up to this.
REGULAR = 0.12
_SCATTER_FOR_EACH_CYCLE = 0.005
_MOST_PREDICTORS = 8
# The correlation from which one signal follows another.
_FOLLOWS = 0.7


class Noise(NamedTuple):
    """How far a signal may vary with no motion behind it. The defaults are for no noise at all."""

    # The range below which it shows nothing but rounding and the integrator's error.
    resolution: float
    # The range that those may reach as they add up, though never as a clean oscillation.
    faint: float = 0.0
    # The standard deviations up to which it is noise whatever its shape, and if it is normal.
    any_shape: float = 0.0
    if_normal: float = 0.0
    # Where nothing else speaks for noise, a smooth shape has to be seen over so many cycles.
    fewest_cycles: int = 0


def is_only_noise(wave: Waveform, noise: Noise) -> bool:
    size = wave.signal.std()
    if size > noise.any_shape:
        is_telling = len(wave.starts) >= noise.fewest_cycles or is_rough(wave.signal)
        if not (size <= noise.if_normal and is_telling and _is_normal(wave)):
            return False
    return not is_clean(wave)


def is_clean(wave: Waveform) -> bool:
    """Whether it oscillates more regularly than noise does, whatever its size and shape."""
    return has_like_cycles(wave.settled) or bool(wave.recurrence) or _is_predictable(wave)


def _is_normal(wave: Waveform) -> bool:
    """Within what chance allows in so many cycles. A sinusoid's excess kurtosis is −1.5."""
    scores = (wave.signal - wave.signal.mean()) / wave.signal.std()
    squares = scores**2
    skewness, excess = abs(np.mean(squares * scores)), np.mean(squares**2) - 3
    chance = 1 / math.sqrt(len(wave.starts) + 1)
    return bool(
        skewness < 0.4 + 3 * chance and -min(0.3 + 4 * chance, 1.2) < excess < 1 + 6 * chance
    )


def has_like_cycles(wave: Waveform) -> bool:
    """Whether cycles of one length and height fill the time. The height of noise wanders."""
    intervals = wave.intervals
    if len(intervals) < 3 or np.ptp(wave.times) - intervals.sum() > 3 * intervals.mean():
        return False
    scatters = [
        intervals.std() / intervals.mean(),
        *(x.std() / wave.amplitude for x in wave.extremes),
    ]
    return bool(max(scatters) < min(_SCATTER_FOR_EACH_CYCLE * len(intervals), REGULAR))


def _is_predictable(wave: Waveform) -> bool:
    """Whether it is a linear function of values a third of the time earlier, as a few tones are."""
    # More predictors than cycles would fit anything.
    count = min(len(wave.intervals), _MOST_PREDICTORS)
    if count < 3:
        return False
    times, signal = wave.times, (wave.smooth - wave.smooth.mean()) / wave.amplitude
    # The ratio to the period is far from simple fractions, which would repeat a phase.
    lags = np.ptp(times) / 3 + 0.382 * np.median(wave.intervals) * np.arange(count)
    if lags[-1] > 2 * np.ptp(times) / 3:
        return False
    at = np.linspace(times[0] + lags[-1], times[-1], 1009)
    past = np.column_stack([np.ones_like(at), *(np.interp(at - x, times, signal) for x in lags)])
    present = np.interp(at, times, signal)
    predicted = past @ np.linalg.lstsq(past, present, rcond=None)[0]
    return bool(np.std(predicted - present) < CLEAN * present.std())


def follows(signal: Floats, leader: Floats) -> bool:
    """Whether they are strongly correlated, at some lag up to a quarter of their length."""
    stride = len(signal) // 2**14 + 1
    one, other = (x[::stride] - x[::stride].mean() for x in (signal, leader))
    count, length = len(one), 1 << (2 * len(one)).bit_length()
    products = np.fft.irfft(np.fft.rfft(one, length) * np.fft.rfft(other, length).conj(), length)
    strongest = np.abs(products[np.arange(-(count // 4), count // 4 + 1)]).max()
    return bool(strongest > _FOLLOWS * np.linalg.norm(one) * np.linalg.norm(other))
