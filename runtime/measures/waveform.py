"""A signal without its transient, cut into cycles."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from popc.runtime.arrays import Flags, Floats
from popc.runtime.measures.spectra import autocorrelation
from popc.runtime.measures.summary import upward_crossings

# With fewer, the second half of a signal may not hold a whole cycle.
MANY_CYCLES = 4
# The longest pattern of unlike cycles that is looked for, as in a burst or a doubled period.
LONGEST_PATTERN = 16
# Relative to its variation: how closely a clean signal can be told from its past.
CLEAN = 0.05
# Relative to the amplitude. A transient is over once less than this is left of it.
_LEFTOVER = 0.02


def _strays(values: Floats, least: float) -> Flags:
    """Which lie outside the second half's range by a quarter of it, and by `least`."""
    late = values[len(values) // 2 :]
    margin = max(np.ptp(late) / 4, least)
    return np.asarray((values < late.min() - margin) | (values > late.max() + margin))


def settled_from(values: Floats, least: float = 0.0) -> int:
    """The index after the last value that strays."""
    return int(np.flatnonzero(_strays(values, least)).max(initial=-1)) + 1


def is_rough(signal: Floats) -> bool:
    """Whether it changes from sample to sample as only noise makes it."""
    return len(signal) >= 50 and bool(np.median(np.abs(np.diff(signal, 2))) > 0.05 * signal.std())


def denoised(signal: Floats) -> Floats:
    """Smoothed if it is rough, over a small part of its own time scale."""
    if not is_rough(signal):
        return signal
    correlation = autocorrelation(signal)
    width = int((correlation[1:] < correlation[1] / 2).argmax()) / 8
    if width <= 0.5:
        return signal
    # A Gaussian filter. scipy's would slow the start of every command that prints a summary.
    margin, mean = int(5 * width), signal.mean()
    padded = np.pad(signal - mean, margin, mode="edge")
    length = 1 << len(padded).bit_length()
    gains = np.exp(-2 * (np.pi * width * np.fft.rfftfreq(length)) ** 2)
    smooth = np.fft.irfft(np.fft.rfft(padded, length) * gains, length)
    return np.asarray(smooth[margin : margin + len(signal)] + mean)


def cycle_starts(times: Floats, signal: Floats, first: int = 0) -> Floats:
    """Upward crossings of the middle of the range, each after a visit to its lowest quarter.

    The range is that from the sample `first` on.
    """
    low, high = signal[first:].min(), signal[first:].max()
    return upward_crossings(times, signal, (low + high) / 2, low + (high - low) / 4)


@dataclass(frozen=True)
class Waveform:
    times: Floats
    signal: Floats
    smooth: Floats
    starts: Floats

    @staticmethod
    def of(times: Floats, signal: Floats, has_volleys: bool = False) -> "Waveform":
        """Without the start, as far as that strays from the second half.

        Many of a rate's volleys stay below the middle of its range, so those count from its mean.
        """
        first = settled_from(signal)
        smooth = denoised(signal[first:])
        # What is left of a transient would shift the middle of the whole range.
        late = len(signal) // 2 - first
        top = 2 * smooth[late:].mean() - smooth[late:].min() if has_volleys else np.inf
        starts = cycle_starts(times[first:], np.minimum(smooth, top), late)
        if len(starts) >= MANY_CYCLES:
            return Waveform(times[first:], signal[first:], smooth, starts)
        if first:
            whole = Waveform._whole(times, signal, denoised(signal))
            if whole.recurrence:
                return whole
        return Waveform._whole(times[first:], signal[first:], smooth)

    @staticmethod
    def _whole(times: Floats, signal: Floats, smooth: Floats) -> "Waveform":
        return Waveform(times, signal, smooth, cycle_starts(times, smooth))

    @cached_property
    def settled(self) -> "Waveform":
        """Without the first cycles, as long as their extremes stray from the later ones'."""
        lows, highs = (_strays(each, _LEFTOVER * self.amplitude) for each in self.extremes)
        count = int(np.argmin(lows | highs))
        if not count or len(self.starts) - count < MANY_CYCLES:
            return self
        first = int(np.searchsorted(self.times, self.starts[count])) - 1
        times, signal, smooth = (each[first:] for each in (self.times, self.signal, self.smooth))
        return Waveform(times, signal, smooth, self.starts[count:])

    @cached_property
    def intervals(self) -> Floats:
        return np.diff(self.starts)

    @cached_property
    def extremes(self) -> tuple[Floats, Floats]:
        """The lowest and the highest value of each cycle, or of the whole if there is no cycle."""
        edges = np.searchsorted(self.times, self.starts)
        if len(edges) < 2:
            return self.smooth.min(keepdims=True), self.smooth.max(keepdims=True)
        lows, highs = (each.reduceat(self.smooth, edges)[:-1] for each in (np.minimum, np.maximum))
        return lows, highs

    @property
    def amplitudes(self) -> Floats:
        """Half the range of each cycle: A for A sin t."""
        lows, highs = self.extremes
        return (highs - lows) / 2

    @property
    def amplitude(self) -> float:
        return float(self.amplitudes.mean())

    @cached_property
    def recurrence(self) -> float | None:
        """A time after which the whole shape comes back cleanly, if there is one.

        It is at least a quarter of the whole, since a resonance makes noise too repeat for a while.
        Under two periods may hold only one start, so the times between falls are tried then.
        """
        starts = self.starts if len(self.starts) > 1 else cycle_starts(self.times, -self.smooth)
        shifts, span = starts[1:] - starts[:1], np.ptp(self.times)
        stride = len(self.times) // 5000 + 1
        times, signal = self.times[::stride], self.smooth[::stride]
        limit = CLEAN * np.abs(signal - signal.mean()).mean()
        for shift in shifts[(shifts > span / 4) & (shifts < 3 * span / 4)][:LONGEST_PATTERN]:
            is_inside = times + shift <= self.times[-1]
            later = np.interp(times[is_inside] + shift, self.times, self.smooth)
            if np.abs(later - signal[is_inside]).mean() < limit:
                return float(shift)
        return None

    @property
    def has_stopped(self) -> bool:
        """Whether the cycles were a transient, after which the signal lay still for long."""
        if not self.intervals.size:
            return False
        longest, end = self.intervals.max(), self.times[-1]
        is_still = np.ptp(self.smooth[self.times >= end - 2 * longest]) < np.ptp(self.smooth) / 4
        return bool(is_still and end - self.starts[-1] > 4 * longest)

    @property
    def period(self) -> float | None:
        """The mean time between cycle starts."""
        if not self.intervals.size:
            return self.recurrence
        return None if self.has_stopped else float(self.intervals.mean())
