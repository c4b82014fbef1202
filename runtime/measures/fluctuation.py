"""The rule for whether a signal is only noise, or moves.

Noise around a rest state is distributed normally, whereas a sinusoid's kurtosis is 1.5 and a spike
train's far above 3. How much else can be said depends on what is known of the noise's size.
"""

import math

import numpy as np

from popc.runtime.arrays import Floats

# In units of the size of finite-N fluctuations: what is one whatever its shape, and what is one if
# it is distributed normally, as after amplification by a weakly damped mode.
ANY_FLUCTUATION, NORMAL_FLUCTUATION = 3.0, 15.0
# Relative to the signal's size. A smaller range is rest, up to the integrator's error.
_AT_REST = 1e-6
# The intervals' coefficient of variation, up to which a noisy signal is periodic. A few intervals
# can agree well by chance.
REGULAR, _REGULAR_IF_FEW = 0.12, 0.02


def is_constant(signal: Floats) -> bool:
    return bool(np.ptp(signal) <= _AT_REST * np.abs(signal).max())


def is_only_noise(signal: Floats, starts: Floats, size: float | None) -> bool:
    """`starts` are the times at which its cycles start, and `size` is that of the noise in it.

    The size is 0 if there is no noise, and infinite if there is some of unknown size. The shape may
    then stray from the normal one by what chance allows in so many cycles. For None, not even that
    is known, so the shape is judged strictly and the cycles have to be irregular as well: noise
    that a resonance has filtered looks regular over a few of them.
    """
    if is_constant(signal) or (
        size is not None and signal.std() <= ANY_FLUCTUATION * size < math.inf
    ):
        return True
    scores = (signal - signal.mean()) / np.ptp(signal)
    scores /= scores.std()
    skewness, excess = abs(np.mean(scores**3)), np.mean(scores**4) - 3
    if size is not None:
        chance = 1 / math.sqrt(len(starts) + 1)
        is_normal = (
            skewness < 0.4 + 3 * chance and -min(0.3 + 4 * chance, 1.2) < excess < 1 + 6 * chance
        )
        return bool(is_normal and signal.std() <= NORMAL_FLUCTUATION * size)
    intervals = np.diff(starts)
    limit = _REGULAR_IF_FEW if len(intervals) < 5 else REGULAR
    is_irregular = len(intervals) < 2 or intervals.std() > limit * intervals.mean()
    return bool(skewness < 0.9 and -1 < excess < 2 and is_irregular)
