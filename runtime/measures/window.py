"""The part of a recording that is measured."""

import math
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from popc.runtime.abi import Kind, Statistic, Variable
from popc.runtime.arrays import Complexes, Floats
from popc.runtime.errors import ArgumentError
from popc.runtime.measures import counts, rhythm
from popc.runtime.measures.baseline import without_baseline
from popc.runtime.measures.fluctuation import (
    ANY_FLUCTUATION,
    NORMAL_FLUCTUATION,
    Noise,
    follows,
    has_like_cycles,
    is_clean,
)
from popc.runtime.measures.waveform import Waveform
from popc.runtime.runs.recording import Recording

# Relative to a quantity's magnitude: its rounding, and what that and the like may add up to.
ROUNDING, _FAINT = 1e-11, 1e-6
# At a stable focus, an explicit adaptive method keeps up a clean oscillation of its own. That has a
# range of up to so many tolerances, and takes under so many steps a period.
_TOLERANCES, _STEPS_A_PERIOD = 3000, 8
# Relative to a quantity's magnitude. A larger range is motion, however loose the tolerance.
_LARGEST_ERROR = 1e-3
# Relative to the mean. Units with a smaller spread are taken for identical.
_IDENTICAL = 1e-7
# Squares of larger values overflow.
_LARGEST = 1e140
# A firing rate is noise up to this multiple of its shot noise, whatever its shape. Beyond that, it
# comes in volleys if it varies by more than this share of its mean.
_ANY_SHOT_NOISE, _DEEPEST_NOISE = 2.0, 0.4


class Exponent(NamedTuple):
    """The largest Lyapunov exponent of a run."""

    value: float
    error: float
    is_chaotic: bool


class Window:
    def __init__(
        self,
        recording: Recording,
        discard: float,
        threshold: float | None = None,
        exponent: Exponent | None = None,
    ) -> None:
        first = int(np.searchsorted(recording.times, discard * (1 - 1e-12)))
        if first >= len(recording.times):
            raise ArgumentError(
                f"discard is {discard:g}, and the run ends at {recording.times[-1]:g}"
            )
        self.recording, self.threshold, self.discard = recording, threshold, discard
        self.times, self.exponent = recording.times[first:], exponent
        self.signals = {
            quantity: values[first:] for quantity, values in recording.quantities.items()
        }
        for each in filter(self.is_counted, self.signals) if first == 0 else ():
            # No interval ends at the first sample, whose 0 would pass for a pause.
            self.signals[each] = np.append(self.signals[each][1:].mean(), self.signals[each][1:])
        self.units = {quantity: values[first:] for quantity, (_, values) in recording.units.items()}
        self.spacing = float(self.times[1] - self.times[0]) if len(self.times) > 1 else math.nan
        self.kind, self.spikes = cache(self._kind), cache(self._spikes)
        self._levelled = cache(self._without_baseline)
        self._raw_waveform, self._own_kind = cache(self._as_recorded), cache(self._kind_on_its_own)

    @cached_property
    def by_name(self) -> dict[str, Statistic]:
        return {each.name: each for each in self.signals}

    def even(self, quantity: Statistic) -> Floats:
        """The settled signal, without a last sample that is off the grid."""
        is_off = not math.isclose(self.times[-1] - self.times[-2:][0], self.spacing, rel_tol=1e-6)
        signal = self.settled(quantity).signal
        if self.is_counted(quantity):
            # A spectrum needs it as it was counted.
            signal = self.signals[quantity][-len(signal) :]
        return signal[: -1 if is_off else None]

    def is_rate(self, quantity: Statistic) -> bool:
        return quantity.kind is Kind.MEAN and quantity.variable in self.recording.events

    def is_counted(self, quantity: Statistic) -> bool:
        return quantity in self.recording.counted and len(self.times) > 1

    @cached_property
    def smoothing(self) -> dict[Statistic, int]:
        """The kernel's half-width in samples, for the rates and the observables that read one."""
        counted, widths = list(filter(self.is_counted, self.signals)), {}
        for rate in filter(self.is_rate, counted):
            spikes = self.size(rate.variable) * self.spacing * self.signals[rate].mean()
            widths[rate] = counts.half_width(self.signals[rate], spikes)
        return dict.fromkeys(counted, max(widths.values(), default=1)) | widths

    def is_phase(self, variable: Variable) -> bool:
        return variable in self.recording.phases

    def is_angle(self, quantity: Statistic) -> bool:
        return quantity.kind is Kind.MEAN and self.is_phase(quantity.variable)

    def cumulant(self, variable: Variable, order: int) -> Floats | None:
        return self.signals.get(Statistic.cumulant(*[variable] * order))

    def harmonic(self, phase: Variable, harmonic: int) -> Complexes | None:
        real, imaginary = map(self.signals.get, Statistic.harmonics(phase, harmonic))
        return None if real is None or imaginary is None else real + 1j * imaginary

    def order_parameter(self, phase: Variable) -> Complexes:
        """Z, which under a cumulant closure is that of a wrapped normal distribution."""
        if (recorded := self.harmonic(phase, 1)) is not None:
            return recorded
        variance = self.signals.get(Statistic.cumulant(phase, phase), 0.0)
        return np.exp(1j * self.signals[Statistic.cumulant(phase)] - variance / 2)

    def spread(self, variable: Variable) -> float:
        """The standard deviation over the units: of cos θ and sin θ, for a phase."""
        if self.is_phase(variable):
            variances = (1 - np.abs(self.order_parameter(variable)) ** 2) / 2
        else:
            variances = self.signals.get(Statistic.cumulant(variable, variable), np.zeros(1))
        return math.sqrt(max(float(variances.mean()), 0.0))

    def size(self, variable: Variable) -> float:
        return self.recording.sizes.get(variable.population, math.inf)

    def moving(self, quantity: Statistic) -> Floats:
        """A mean phase is unwrapped, so its motion shows in a part of Z.

        A count is smoothed, unless it is one unit's own train.
        """
        if self.is_counted(quantity) and self.size(quantity.variable) > 1:
            return counts.smoothed(self.signals[quantity], self.smoothing[quantity])
        if self.is_angle(quantity) or quantity not in self.signals:
            order = self.order_parameter(quantity.variable)
            return order.real if quantity.kind is Kind.COSINE else order.imag
        return self.signals[quantity]

    def is_turning(self, quantity: Statistic) -> bool:
        """Whether it is a mean phase that goes round the circle."""
        return self.is_angle(quantity) and bool(np.ptp(self.signals[quantity]) > 2 * np.pi)

    @cached_property
    def means(self) -> list[Statistic]:
        return [each for each in self.signals if each.is_mean]

    @cached_property
    def _averaged(self) -> list[Statistic]:
        """The means over a finite number of units, and more than one."""
        return [each for each in self.means if 1 < self.size(each.variable) < math.inf]

    @cached_property
    def variables(self) -> list[Variable]:
        """Those of the populations."""
        return list(dict.fromkeys(each.variable for each in self.means))

    @cached_property
    def fluctuates(self) -> bool:
        """Whether there is noise, or a finite number of units that differ."""
        return self.recording.is_noisy or any(self._units_differ(x) for x in self.means)

    def _units_differ(self, mean: Statistic) -> bool:
        variable = mean.variable
        size = 1.0 if self.is_phase(variable) else np.abs(self.signals[mean]).max()
        return 1 < self.size(variable) < math.inf and self.spread(variable) > _IDENTICAL * size

    def fluctuation(self, variable: Variable) -> float:
        """σ/√N: by how much the mean of so many independent units varies.

        For a rate r that is counted over the time Δ, σ² is what smoothing leaves of r/Δ.
        """
        if self.is_counted(rate := Statistic.cumulant(variable)):
            left = counts.noise_share(self.smoothing[rate]) * self.signals[rate].mean()
            return math.sqrt(left / self.spacing / self.size(variable))
        return self.spread(variable) / math.sqrt(self.size(variable))

    def _peak(self, quantity: Statistic) -> float:
        """The largest absolute value in the whole run, or 1 for a part of a phase's harmonic."""
        if quantity.kind in (Kind.COSINE, Kind.SINE) or self.is_angle(quantity):
            return 1.0
        values = self.recording.quantities.get(quantity, np.zeros(1))
        return float(np.abs(values[np.isfinite(values)]).max(initial=0))

    def magnitude(self, quantity: Statistic) -> float:
        """The size of the numbers that it is computed from, even if those cancel."""
        spreads = (self.spread(each) for each in quantity.variables)
        return max(self._peak(quantity), 0.0 if quantity.is_plain else math.prod(spreads))

    @property
    def _wavering(self) -> float:
        """Relative to a quantity's magnitude: by how much the integrator may waver at rest."""
        return min(_TOLERANCES * (self.recording.rtol or 0.0), _LARGEST_ERROR)

    def resolution(self, quantity: Statistic) -> float:
        """A smaller range may be nothing but rounding and the integrator's error."""
        period, step = self.waveform(quantity).period, self.recording.late_step
        is_resolved = period and step and period > _STEPS_A_PERIOD * step
        return max(ROUNDING, 0.0 if is_resolved else self._wavering) * self.magnitude(quantity)

    def _noise(self, quantity: Statistic) -> Noise:
        variable, resolution = quantity.variable, self.resolution(quantity)
        faint = max(_FAINT, self._wavering) * self.magnitude(quantity)
        if quantity.order > 1:
            means = (self._peak(Statistic.cumulant(each)) for each in quantity.variables)
            faint = max(faint, math.prod(_IDENTICAL * each for each in means))
        if not self.fluctuates:
            return Noise(resolution, faint)
        averaged = self._averaged
        if quantity in averaged and (size := self.fluctuation(variable)):
            rates = [each for each in averaged if each.variable in self.recording.events]
            if quantity in rates:
                deepest = _DEEPEST_NOISE * float(self.signals[quantity].mean())
                most = min(NORMAL_FLUCTUATION * size, deepest)
                return Noise(resolution, faint, _ANY_SHOT_NOISE * size, most)
            # The noise of a count of spikes reaches all units alike, through strong couplings.
            is_driven = rates and self._all_rest(rates)
            most = math.inf if is_driven else NORMAL_FLUCTUATION * size
            return Noise(resolution, faint, ANY_FLUCTUATION * size, most)
        if quantity.is_mean or not averaged:
            return Noise(resolution, faint, if_normal=math.inf, fewest_cycles=2)
        if not self._all_rest(averaged):
            return Noise(resolution, faint, if_normal=math.inf, fewest_cycles=3)
        # What follows from means that only fluctuate need not be distributed normally.
        is_derived = not self.recording.is_noisy or not quantity.is_plain
        is_small = self.signals[quantity].std() < 0.7 * abs(self.signals[quantity].mean())
        return Noise(resolution, faint, math.inf if is_derived and is_small else 0.0, math.inf)

    def _all_rest(self, quantities: list[Statistic]) -> bool:
        return all(self._own_kind(each) == "rest" for each in quantities)

    def _as_recorded(self, quantity: Statistic) -> Waveform:
        return Waveform.of(self.times, self.moving(quantity), self.is_counted(quantity))

    def _without_baseline(self, quantity: Statistic) -> Waveform | None:
        signal = self.moving(quantity)
        if has_like_cycles(self._raw_waveform(quantity).settled) or np.ptp(signal) > _LARGEST:
            return None
        least = max(_FAINT, self._wavering) * self.magnitude(quantity)
        return without_baseline(self.times, signal, least)

    def waveform(self, quantity: Statistic) -> Waveform:
        return self._levelled(quantity) or self._raw_waveform(quantity)

    def settled(self, quantity: Statistic) -> Waveform:
        """The cycles that are measured."""
        return self.waveform(quantity).settled

    def _classified(self, quantity: Statistic, noise: Noise) -> str:
        wave = self.waveform(quantity)
        signal = wave.signal if self._levelled(quantity) else self.moving(quantity)
        return rhythm.classify(signal, wave, noise, self.fluctuates)

    def _kind_on_its_own(self, quantity: Statistic) -> str | None:
        signal = self.moving(quantity)
        if len(signal) < 8 or not (np.abs(signal) < _LARGEST).all():
            return None
        return self._classified(quantity, self._noise(quantity))

    @cached_property
    def _leaders(self) -> list[Floats]:
        """The means and plain values that oscillate beyond doubt."""
        leaders = []
        for each in (x for x in self.signals if x.is_mean or x.is_plain):
            if self._own_kind(each) in ("rest", None) or len(self.waveform(each).starts) < 3:
                continue
            # A plain value may only be the distorted fluctuation of a mean.
            is_doubtful = each.is_plain and self._averaged and self.fluctuates
            if not is_doubtful or is_clean(self.waveform(each)):
                leaders.append(self.moving(each))
        return leaders

    def _kind(self, quantity: Statistic) -> str | None:
        """What could be noise or error on its own is not, if it follows something that moves."""
        kind, signal = self._own_kind(quantity), self.moving(quantity)
        if kind == "rest" and any(follows(signal, each) for each in self._leaders):
            return self._classified(quantity, Noise(ROUNDING * self.magnitude(quantity)))
        return kind

    def _spikes(self, quantity: Statistic) -> Floats:
        if self.threshold is not None:
            return rhythm.spike_times(self.times, self.moving(quantity), self.threshold)
        is_moving = self.kind(quantity) not in ("rest", None)
        return self.settled(quantity).starts if is_moving else np.empty(0)

    def shape(self, variable: Variable) -> dict[str, Floats] | None:
        """Over the units, at each time: two cumulants, the skewness and the excess kurtosis."""
        mean, variance, third, fourth = (self.cumulant(variable, order) for order in (1, 2, 3, 4))
        if mean is None or variance is None or third is None or fourth is None:
            return None
        is_spread = variance > 1e-24 * mean**2 + 1e-150
        variance = np.where(is_spread, variance, np.nan)
        ratios = {"skewness": third / variance**1.5, "kurtosis": fourth / variance**2}
        return {"cumulant3": third, "cumulant4": fourth, **ratios}

    def unit_frequencies(self, variable: Variable) -> Floats:
        """Each recorded unit's turns, or spikes, in a unit of time."""
        table, span = self.units[variable], self.times[-1] - self.times[0]
        if self.is_phase(variable):
            return np.asarray((table[-1] - table[0]) / (2 * np.pi * span))
        level = (table.min() + table.max()) / 2 if self.threshold is None else self.threshold
        trains = [rhythm.spike_times(self.times, unit, level) for unit in table.T]
        return np.array([_rate(train, span) for train in trains])


def _rate(spikes: Floats, span: float) -> float:
    """From the intervals where those fill the window, which avoids counting in whole spikes."""
    if len(spikes) > 2 and span - np.ptp(spikes) < 2 * np.diff(spikes).max():
        return float(1 / np.diff(spikes).mean())
    return len(spikes) / span
